"""`SectorModel`: the toric model of groups of alike firms."""

import math
from collections.abc import Hashable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import sympy

from toricrisk.arithmetic import Number, Precision, resolve_precision
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.distribution.formula import whole_or_symbol
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.immutable import Immutable
from toricrisk.toric import bounds
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.arguments import by_name, by_pair, checked, sector_amounts
from toricrisk.toric.calibration.sector import MAX_STATES, SectorEngine
from toricrisk.toric.calibration.sector_problem import SectorProblem, SectorSolution, check_sectors
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.firms import LINK_KINDS
from toricrisk.toric.formulas import SectorFormulas
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.sector_fit import SectorFit
from toricrisk.toric.stated import Stated
from toricrisk.toric.stated_laws import StatedSectorLaw
from toricrisk.toric.stated_solution import StatedSolution
from toricrisk.toric.statistics.sectors import SectorStatistics

MAX_SECTOR = 100_000


class SectorModel(SectorStatistics, Immutable):
    """Sectors of alike firms, every firm linked to every other.

    Parameters
    ----------
    sizes : mapping
        The number of firms in each sector. For `law` it may be a symbol.

    Examples
    --------
    >>> fit = SectorModel({"B": 6}).fit(pd="0.05", default_correlation="0.01", precision=15)
    >>> fit.defaults().var()
    0.299250000000000
    """

    def __init__(self, sizes: Mapping[Hashable, int]) -> None:
        if not hasattr(sizes, "items") or not len(sizes):
            raise InputError("sizes must map each sector to its number of firms, like {'BB': 20, 'B': 30}.")
        given = {
            name: whole_or_symbol(size, f"The size of sector {shown(name)}", 1)
            for name, size in sizes.items()
        }
        self._sizes: dict[Hashable, Any] = {name: int(n) if n.is_Integer else n for name, n in given.items()}
        if len(self._sizes) != len(sizes):
            raise InputError("sizes names a sector twice. Keep one size for each.")
        if (largest := max((int(n) for n in given.values() if n.is_Integer), default=0)) > MAX_SECTOR:
            raise LimitError(f"A sector has {largest:,} firms; the limit is {MAX_SECTOR:,}.")

    def _whole_sizes(self) -> dict[Hashable, int]:
        for name, size in self._sizes.items():
            if not isinstance(size, int):
                raise InputError(
                    f"The size of sector {shown(name)} is {size}, but only law(fields, couplings) gives formulas "
                    "in a size. Give a number."
                )
        return self.sizes

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The number of firms in each sector."""
        return dict(self._sizes)

    def __repr__(self) -> str:
        return f"SectorModel({self._sizes})"

    def fit(
        self,
        pd: Any,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        between: Number = None,
        precision: Precision | None = None,
    ) -> SectorFit:
        """Return the one law with these marginals, warning if it has a second mode.

        Parameters
        ----------
        pd : mapping or one value for all
        joint, default_correlation : mapping by pair of sectors, labelled matrix or one value for all
            The value for two different firms, one from each sector: ``("B", "B")`` is within B.
            Every pair needs one of the two; in a mapping, None leaves a pair unlinked.
        between : number, optional
            One value, of the kind of the others, for all pairs of different sectors. Those pairs then share one
            coupling, ``couplings["between"]``, which matches the sum of their joint PDs. The others are one
            value, or a mapping by sector. There is then no limit on states.
        precision : "float64" or int
        """
        sizes = self._whole_sizes()
        if between is not None:
            from toricrisk.toric.book.sectors import solve_between

            precision = _numeric(resolve_precision(precision))
            return SectorFit(sizes, *solve_between(sizes, pd, joint, default_correlation, between), precision)
        if len(sizes) > 40:
            raise _too_many(math.prod(size + 1 for size in sizes.values()))
        marginals = self._marginals(pd, {"joint": joint, "default_correlation": default_correlation})
        precision = _numeric(resolve_precision(precision, marginals.inputs()))
        return SectorFit(sizes, marginals, self._solve(marginals), precision)

    def law(
        self, fields: Any, couplings: Any, *, spins: bool = False, precision: Precision | None = None
    ) -> StatedSectorLaw | SectorFormulas:
        """Return the law with these parameters, as `ToricModel.law` does. Symbols for sizes give formulas in them.

        Parameters
        ----------
        fields : mapping or one value for all
            That of one firm.
        couplings : mapping by pair of sectors, labelled matrix or one value for all
            That of two different firms, one from each sector. In a mapping, None leaves a pair unlinked.
        spins : bool
            Read the parameters for the states -1 and +1, the latter a default.
        precision : "exact", "float64" or int
        """
        names, sizes = list(self._sizes), list(self._sizes.values())
        is_formula = not all(isinstance(size, int) for size in sizes)
        if not is_formula and (states := math.prod(size + 1 for size in sizes)) > MAX_STATES:
            raise _too_many(states, "")
        links = {pair: value for pair, _, value in self._links({"couplings": couplings})}
        own = by_name(fields, names, "fields", None, "sector", low=None)
        stated = Stated(names, list(links), own, list(links.values()), spins, sizes)
        precision = resolve_precision(precision, [*sizes, *stated.inputs()])
        if is_formula:
            return SectorFormulas([sympy.S(size) for size in sizes], stated)
        solved = StatedSolution(stated, SectorEngine(sizes, stated.links))
        return StatedSectorLaw(self.sizes, stated, solved, precision)

    def _solve(self, marginals: Marginals) -> Solution:
        engine = SectorEngine(list(self._sizes.values()), marginals.links)
        check_sectors(marginals, engine)
        if (states := math.prod(engine.shape)) > MAX_STATES:
            raise _too_many(states)
        problem = SectorProblem(engine, marginals)
        problem.enter_known_face()
        solution = SectorSolution(problem)
        solution.settle()
        return solution

    def tail_bounds(
        self,
        pd: Any,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        defaults_above: Number = None,
        loss_above: Number = None,
        exposure: Any = None,
        lgd: Any = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> sympy.Set:
        """Return the exact range of a tail probability over all laws with these marginals, toric or not.

        The marginals are those of `fit`. The event is more than `defaults_above` defaults, or a loss of more
        than `loss_above` with the `exposure` and `lgd` of one firm of each sector.
        """
        return self.tail_certificates(
            pd,
            joint,
            default_correlation=default_correlation,
            defaults_above=defaults_above,
            loss_above=loss_above,
            exposure=exposure,
            lgd=lgd,
            time_limit=time_limit,
        ).bounds

    def tail_certificates(
        self,
        pd: Any,
        joint: Any = None,
        *,
        default_correlation: Any = None,
        defaults_above: Number = None,
        loss_above: Number = None,
        exposure: Any = None,
        lgd: Any = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> bounds.TailCertificates:
        """Return, for each end of `tail_bounds`, a law that attains it and the inequality that proves it."""
        bounds.check_size(sizes := list(self._whole_sizes().values()))
        marginals = self._marginals(pd, {"joint": joint, "default_correlation": default_correlation})
        amounts = partial(sector_amounts, list(self._sizes))
        tail = bounds.Tail.of(sizes, defaults_above, loss_above, amounts, exposure, lgd)
        return bounds.certificates(marginals, sizes, tail, self._solve, time_limit)

    def _links(self, arguments: dict[str, Any]) -> Iterator[tuple[tuple[int, int], str, ExactValue]]:
        """Yield each linked pair of sectors, with the argument that gives its value, and that value."""
        names, sizes = list(self._sizes), list(self._sizes.values())
        pairs = [(s, t) for s in range(len(names)) for t in range(s, len(names)) if s < t or sizes[s] != 1]
        positions = {name: position for position, name in enumerate(names)}
        tables = {
            what: by_pair(given, positions, what, "sector")
            if is_array(given)
            else dict.fromkeys(pairs, given)
            for what, given in arguments.items()
            if given is not None
        }
        for pair in pairs:
            name = " - ".join(shown(names[end]) for end in pair)
            kinds = [what for what, table in tables.items() if pair in table]
            if len(kinds) != 1:
                problem = (
                    f"{'both' if kinds else 'neither'} of joint and default_correlation. Give it one of them"
                )
                if "couplings" in arguments:
                    problem = "no value in couplings. Give it one"
                raise InputError(f"The pair {name} has {problem}; None leaves it unlinked.")
            if (value := tables[what := kinds[0]][pair]) is not None:
                ends = (LINK_KINDS[what], 1) if what in LINK_KINDS else (None, None)
                yield pair, what, checked(value, lambda: f"{what} of {name}", *ends)  # noqa: B023

    def _marginals(self, pd: Any, arguments: dict[str, Any]) -> Marginals:
        names, found = list(self._sizes), list(self._links(arguments))
        links, values = [pair for pair, _, _ in found], [value for _, _, value in found]
        by_correlation = [what != "joint" for _, what, _ in found]
        within = [value for (s, t), value in zip(links, values, strict=True) if s == t]
        if hasattr(arguments["default_correlation"], "columns") and set(within) == {1}:
            warn(
                "The diagonal of default_correlation is 1, so all firms of a sector default together. "
                "That diagonal is the correlation of two different firms of one sector."
            )
        return Marginals(names, links, by_name(pd, names, "pd", 1, "sector"), values, by_correlation)

    def marginals_from(
        self, history: Any, *, columns: Mapping[str, Hashable] | None = None
    ) -> dict[str, dict[Any, Fraction]]:
        """Estimate `pd` and `joint` for this model's sectors by moments: ``model.fit(**marginals)``.

        Each is the mean over the periods of the share of firms, or of pairs of firms, that defaulted.

        Parameters
        ----------
        history : pandas.DataFrame
            A row for each period and sector, in the columns ``period`` (or ``year``), ``sector``
            (or ``rating``), ``obligors`` and ``defaults``.
        columns : mapping, optional
            The headings of those columns, where they differ: ``{"defaults": "Bankruptcies"}``.
        """
        counts = _counts(history, columns, list(self._sizes))

        def mean(shares: list[Fraction], what: str) -> Fraction:
            if not shares:
                raise InputError(f"The history has no period with enough obligors in {what}.")
            return sum(shares, Fraction(0)) / len(shares)

        rates = {
            s: {when: Fraction(k, n) for when, (n, k) in rows.items() if n} for s, rows in counts.items()
        }
        pd, joint = {s: mean(list(rates[s].values()), shown(s)) for s in counts}, {}
        for number, s in enumerate(counts):
            joint[s, s] = mean(
                [Fraction(k * (k - 1), n * (n - 1)) for n, k in counts[s].values() if n > 1], shown(s)
            )
            for t in list(counts)[number + 1 :]:
                both = [rate * rates[t][when] for when, rate in rates[s].items() if when in rates[t]]
                joint[s, t] = mean(both, f"both {shown(s)} and {shown(t)}")
        return {"pd": pd, "joint": joint}


def _numeric(precision: Precision) -> Precision:
    if precision == "exact":
        raise InputError(
            "Sectors are fitted numerically: give numbers, and a number of digits as precision. For formulas, "
            "use law(fields, couplings)."
        )
    return precision


def _too_many(states: int, way_out: str = "give between=, ") -> LimitError:
    count = f"{states:,}" if states < 10**15 else f"about 1e{math.log10(states):.0f}"
    return LimitError(
        f"These sectors have {count} states of their default counts; the limit is {MAX_STATES:,}. Merge sectors, "
        f"make them smaller, {way_out}or use HubModel."
    )


def _counts(
    history: Any, columns: Mapping[str, Hashable] | None, sectors: list[Hashable]
) -> dict[Hashable, dict[Hashable, tuple[int, int]]]:
    """Return each sector's obligors and defaults by period."""
    from toricrisk.mixture.counts import count_table

    table, _ = count_table(history, columns, period="period", grade="sector")
    counts: dict[Hashable, dict[Hashable, tuple[int, int]]] = {sector: {} for sector in sectors}
    rows = zip(*(table[key].tolist() for key in ("period", "sector", "obligors", "defaults")), strict=True)
    for period, sector, obligors, defaults in rows:
        if sector in counts:
            counts[sector][period] = obligors, defaults
    if absent := [sector for sector in sectors if not counts[sector]]:
        raise InputError(
            f"history has no rows for {listed(absent)}; it has {listed(dict.fromkeys(table['sector']))}."
        )
    return counts
