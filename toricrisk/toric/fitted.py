"""What every fitted toric law answers, whether its members are single firms or sectors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    NeedsMoreDigits,
    Number,
    Precision,
    cached,
    choice,
    evaluate,
    working_bits,
)
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import floor, integer_array, position
from toricrisk.distribution.law import exact_level
from toricrisk.distribution.quantile import quantile
from toricrisk.errors import InputError, LimitError
from toricrisk.montecarlo import sample_count, seed_sequence
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import Fixed, Measure, Solved

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLED = 10**9
SPARE_BITS = 1500
"""Each rise in precision refits the model, so a value is declared indistinguishable from 0 early."""


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of one probability in each marginal, the other PDs and joint probabilities held fixed.

    Attributes
    ----------
    pd : mapping by firm
    joint, default_correlation : mapping by link
    """

    pd: Mapping[Hashable, Any]
    joint: Mapping[Hashable, Any]
    default_correlation: Mapping[Hashable, Any]


class FittedLaw(ABC):
    """The loss laws, their shares and their derivatives.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    def __init__(self, marginals: Marginals, solved: Solved, precision: Precision, given: Fixed = ()) -> None:
        self._marginals, self._solved, self.precision, self._given = marginals, solved, precision, given
        self._laws: dict[tuple[int, ...], FiniteLaw] = {}

    @abstractmethod
    def _grid(
        self, exposure: Any = None, lgd: Any = None, unit: Number = None, rounding: str = "up"
    ) -> LossGrid:
        """Return the grid for the arguments of `losses`."""

    def _multiplicity(self, feature: int) -> int:
        """Return how many firms or pairs of firms a feature counts."""
        return 1

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Any:
        return evaluate(kernel, self.precision, spare_bits=SPARE_BITS)

    def _measure(self, K: Arithmetic, grid: LossGrid | None = None) -> Measure:
        return self._solved.measure(K, self._given, by_state=grid is not None and grid.has_gaps)

    def _masses(self, grid: LossGrid, K: Arithmetic) -> np.ndarray:
        return self._measure(K, grid).loss_masses(grid.units, grid.points)

    def _law(self, grid: LossGrid) -> FiniteLaw:
        """The last few laws are kept, so that shares and repeated calls need no second summation."""
        key = tuple(grid.units.tolist())
        if (law := self._laws.get(key)) is None:
            law = FiniteLaw(partial(self._masses, grid), grid.points)
            self._laws = {**dict(list(self._laws.items())[-1:]), key: law}
        return law

    def _distribution(self, grid: LossGrid, quantity: str) -> Distribution:
        return Distribution(
            self._law(grid), self.precision, unit=grid.unit, quantity=quantity, spare_bits=SPARE_BITS
        )

    def _index(self) -> "pd.Index":
        import pandas as pd

        return pd.Index(self._marginals.names, tupleize_cols=False)

    def defaults(self) -> Distribution:
        """Return the law of the number of defaults."""
        return self._distribution(self._grid(1, 1), "defaults")

    def losses(
        self, exposure: Any = None, lgd: Any = None, *, unit: Number = None, rounding: str = "up"
    ) -> Distribution:
        """Return the law of the loss.

        Parameters
        ----------
        exposure, lgd : mapping, sequence or one value for all
            By default the graph's attributes of these names; `lgd` is 1 if there are none.
        unit : number, optional
            Round each firm's loss to a multiple of this. Without it, nothing is rounded.
        rounding : "up" or "nearest"
        """
        return self._distribution(self._grid(exposure, lgd, unit, rounding), "loss")

    def contributions(
        self,
        measure: str = "expected_shortfall",
        level: Number = None,
        *,
        exposure: Any = None,
        lgd: Any = None,
        unit: Number = None,
        rounding: str = "up",
    ) -> "pd.Series":
        """Return each firm's share of a risk figure of `losses`; the shares add up to it.

        `measure` is "expected_shortfall", "value_at_risk" (the mean loss given that the total is the
        VaR) or "std" (the covariance with the total, over its standard deviation; takes no `level`).
        """
        import pandas as pd

        choice(measure, "measure", ("expected_shortfall", "value_at_risk", "std"))
        if (level is None) != (measure == "std"):
            raise InputError(
                f"{measure} takes no level." if measure == "std" else f"{measure} needs a level, like '0.99'."
            )
        grid = self._grid(exposure, lgd, unit, rounding)
        shares = (
            self._std_shares(grid)
            if measure == "std"
            else self._tail_shares(grid, measure, exact_level(level))
        )
        values = self._evaluate(
            lambda K: shares(K)[: len(grid.units)] * K.array(grid.units) * K.number(grid.unit)
        )
        return pd.Series(values, index=self._index(), name=measure)

    def _std_shares(self, grid: LossGrid) -> Callable[[Arithmetic], np.ndarray]:
        def shares(K: Arithmetic) -> np.ndarray:
            loss = np.concatenate([K.array(grid.units), K.zeros(len(self._marginals.links))])
            loss[self._certain()] = K.number(0)
            covariances = self._measure(K).covariance_times(loss)
            covariances[self._certain()] = K.number(0)
            variance = covariances @ loss
            if K is FLOAT64 and variance < 1e-5 * (self._measure(K).moments @ loss**2) and loss.any():
                raise NeedsMoreDigits
            return covariances if variance == 0 else covariances / K.sqrt(variance)

        return shares

    def _certain(self) -> list[int]:
        """Return the members whose state is known."""
        return [k for k, pd in enumerate(self._marginals.pd) if pd in (0, 1)] + [
            firm for firm, _ in self._given
        ]

    def _tail_shares(
        self, grid: LossGrid, measure: str, level: Fraction
    ) -> Callable[[Arithmetic], np.ndarray]:
        law = self._law(grid)
        threshold = quantile(law, level, self.precision)

        def shares(K: Arithmetic) -> np.ndarray:
            beyond, atom = (table(K, integer_array([threshold]))[0] for table in (law.above, law.mass))
            if measure == "value_at_risk":
                above, at = K.number(0), 1 / atom
            else:  # the atom at the VaR counts for as much of it as lies above the level
                above = 1 / K.number(1 - level)
                at = (1 - beyond * above) / atom
            return self._measure(K, grid).tail_moments(
                grid.units, threshold, above, max(at, 0) if K is FLOAT64 else at
            )

        return shares

    def sample(self, samples: int, *, rng: Any = None) -> "pd.DataFrame":
        """Return independent draws, one a row, with each firm's (or sector's) number of defaults."""
        import pandas as pd

        count, names = sample_count(samples, fewest=1), len(self._marginals.names)
        if count * (names + 40) > MAX_SAMPLED:
            raise LimitError(
                f"{count:,} samples do not fit; draw up to {MAX_SAMPLED // (names + 40):,} at a time."
            )
        generator = np.random.default_rng(seed_sequence(rng))
        try:
            draws = self._measure(FLOAT64).sample(generator, count)
        except NeedsMoreDigits:
            with working_bits(256) as K:
                draws = self._measure(K).sample(generator, count)
        return pd.DataFrame(draws, columns=self._index())

    def _derivatives_above(self, defaults: Number, loss: Number, losses: dict[str, Any]) -> Derivatives:
        if loss is None:
            grid, x, name = self._grid(1, 1), defaults, "defaults_above"
        else:
            grid, x, name = self._grid(**losses), loss, "loss_above"
        threshold = floor(position(x, grid.unit, name))

        def covariance(K: Arithmetic) -> np.ndarray:
            if not 0 <= threshold < grid.points[-1]:
                return K.zeros(len(self._marginals))
            measure, tail = self._measure(K, grid), self._law(grid).above(K, integer_array([threshold]))[0]
            if K is FLOAT64 and tail > 0.9999:
                raise NeedsMoreDigits
            return (
                measure.tail_moments(grid.units, threshold, K.number(1), K.number(0)) - tail * measure.moments
            )

        return self._derivatives(covariance)

    def _derivatives(self, covariance: Callable[[Arithmetic], np.ndarray]) -> Derivatives:
        """A probability moves with the marginals by Cov(T)^-1 times the covariance of T and its event."""
        marginals, firms = self._marginals, len(self._marginals.names)
        if any(self._solved.limit(feature) is not None for feature in range(len(marginals))):
            raise InputError(
                "These marginals lie on the boundary of what is feasible, where they cannot move freely, so "
                "there are no derivatives. Move them slightly inside it."
            )
        gradient = cached(lambda K: self._solved.solve_covariance(K, covariance(K)))

        def entry(feature: int, factor: Any = 1) -> Any:
            return self._evaluate(
                lambda K: gradient(K)[feature] * K.number(factor * self._multiplicity(feature))
            )

        return Derivatives(
            Keyed(marginals.names, entry),
            Keyed(self._link_names, lambda link: entry(firms + link), pairs=True),
            Keyed(self._link_names, lambda link: entry(firms + link, marginals.spread(link)), pairs=True),
        )

    @cached_property
    def _link_names(self) -> list[Hashable]:
        names = self._marginals.names
        return [(names[u], names[v]) for u, v in self._marginals.links]

    def _parameter(self, offset: int, number: int) -> Any:
        limit = self._solved.limit(offset + number)
        if limit is not None:
            return float(limit) if self.precision == "float64" else limit
        is_zero = offset > 0 and number in self._idle_links
        return self._evaluate(
            lambda K: K.number(0) if is_zero else self._solved.parameter(K, offset + number)
        )

    @cached_property
    def _idle_links(self) -> set[int]:
        """The links whose coupling is proved to be 0: those in a block that is independent throughout."""
        import networkx as nx

        links = self._marginals.links
        independent = {number for number in range(len(links)) if self._marginals.is_independent(number)}
        if len(independent) in (0, len(links)) or any(u == v for u, v in links):
            return independent if len(independent) == len(links) else set()
        graph = nx.Graph((u, v, {"number": number}) for number, (u, v) in enumerate(links))
        blocks = (
            {graph.edges[edge]["number"] for edge in block} for block in nx.biconnected_component_edges(graph)
        )
        return set().union(*(block for block in blocks if block <= independent))

    def enclosures(self) -> Self:
        """Return this law with every answer as the `sympy.Interval` that is proved to hold it.

        The intervals are the balls from which the digits of an N-digit fit are read.
        """
        if not isinstance(self.precision, int):
            raise InputError(
                f"A fit with precision={self.precision!r} has no enclosures. Fit with precision=30, say."
            )
        view = copy.copy(self)
        view.__dict__.pop("fields", None)
        view.__dict__.pop("couplings", None)
        view.precision = Enclosed(self.precision)
        return view


class Parameters(FittedLaw):
    """A fit before any conditioning, which has parameters."""

    @cached_property
    def fields(self) -> Mapping[Hashable, Any]:
        """eta_i for each firm. On the boundary it may be infinite, or NaN where the law does not fix it."""
        return Keyed(self._marginals.names, partial(self._parameter, 0))

    @cached_property
    def couplings(self) -> Mapping[Hashable, Any]:
        """eta_uv for each link, under either order of the pair."""
        return Keyed(self._link_names, partial(self._parameter, len(self._marginals.names)), pairs=True)
