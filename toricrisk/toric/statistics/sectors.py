"""Sectors from a history of their default counts.

If every period has the model's own firms, the estimate is the maximum-likelihood one. Otherwise each period
gives the shares of its firms and of its pairs that defaulted, which have the same means whatever the cohort's
size. The law matches the means of those shares, and their spread gives the standard errors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import Arithmetic, Precision, resolve_precision
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InfeasibleError, InputError, listed, shown
from toricrisk.mixture.counts import count_table
from toricrisk.tables.reading import Reading
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.calibration.numerics import product
from toricrisk.toric.calibration.sector import SectorEngine
from toricrisk.toric.calibration.solution import Solution
from toricrisk.toric.cells import Cells
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.sector_fit import SectorFit
from toricrisk.toric.statistics.conditional import DEFAULT_STEPS, ExactTest, Question
from toricrisk.toric.statistics.likelihood import Likelihood
from toricrisk.toric.statistics.result import ToricEstimate
from toricrisk.toric.statistics.sample import Sample, read_sample
from toricrisk.tracing import Traced

Links = list[tuple[int, int]]
Solve = Callable[[Marginals], Solution]


def _features(counts: np.ndarray, links: Links) -> np.ndarray:
    """Return the firms, then the pairs, that rows of counts by sector hold."""
    k = counts.T.astype(np.int64)
    return np.array([*k, *(k[s] * (k[s] - 1) // 2 if s == t else k[s] * k[t] for s, t in links)])


class SectorLikelihood(Likelihood):
    def __init__(self, sample: Sample, links: Links, solve: Solve) -> None:
        super().__init__(sample)
        sectors, self._links = sample.cells.variables, links
        self._sizes = [len(levels) - 1 for levels in sample.cells.levels]
        groups = [*((sector,) for sector in sectors), *((sectors[s], sectors[t]) for s, t in links)]
        self.names = [":".join(map(str, group)) for group in groups]
        self.terms = frozenset(frozenset([len(group), *((x,) for x in group)]) for group in groups)
        self.title = (
            f"Toric model of {sum(self._sizes):,} firms in {len(sectors)} sector{'s' * (len(sectors) > 1)}"
        )
        self._wholes = _features(np.array([self._sizes]), links)[:, 0].tolist()
        shares = [mean / whole for mean, whole in zip(self.means(), self._wholes, strict=True)]
        self._marginals = Marginals(
            sectors, links, shares[: len(sectors)], shares[len(sectors) :], [False] * len(links)
        )
        self.solution = solve(self._marginals)

    def features(self, cells: np.ndarray) -> np.ndarray:
        return _features(cells, self._links)

    def arrangements(self, cells: np.ndarray) -> list[int]:
        ways = np.ones(len(cells), dtype=object)
        for size, counts in zip(self._sizes, cells.T, strict=True):
            distinct, places = np.unique(counts, return_inverse=True)
            ways *= np.array([math.comb(size, k) for k in distinct.tolist()], dtype=object)[places]
        return ways.tolist()

    def is_idle(self, feature: int) -> bool:
        return feature - len(self._sizes) in self._marginals.idle_links

    @cached_property
    def possible_count(self) -> int:
        engine = self.solution.engine
        assert isinstance(engine, SectorEngine)
        if not self.on_boundary:
            return self.sample.cells.size
        return sum(int(np.asarray(engine.allowed(block)).sum()) for block in engine.blocks)

    def _law(self, precision: Precision, time_limit: float | None) -> SectorFit:
        if precision == "exact":
            raise InputError("Sectors are estimated numerically: give a number of digits as precision.")
        sizes = dict(zip(self.sample.cells.variables, self._sizes, strict=True))
        return SectorFit(sizes, self._marginals, self.solution, precision)

    def dimension_of(self, larger: Likelihood) -> int:
        assert isinstance(larger, SectorLikelihood)
        order, support = self.order_of(larger) or [], self.solution.engine.support
        theirs = {(min(order[s], order[t]), max(order[s], order[t])) for s, t in larger._links}
        added = sorted(theirs - set(self._links))
        face = None if support.face is None else support.face.padded(len(added))
        engine = SectorEngine(self._sizes, [*self._links, *added], replace(support, face=face))
        return int(engine.uniform_covariance(np.arange(len(engine.spans))).rank())


class CohortMoments(SectorLikelihood):
    """The periods' cohorts are not the model's firms. `sample` only counts the periods."""

    is_by_moments = True

    def __init__(
        self, sample: Sample, links: Links, solve: Solve, obligors: np.ndarray, defaults: np.ndarray
    ) -> None:
        self._shares = np.frompyfunc(Fraction, 2, 1)(_features(defaults, links), _features(obligors, links))
        try:
            super().__init__(sample, links, solve)
        except InfeasibleError as error:
            raise InfeasibleError(
                f"{error} These are the history's means, so use sectors no larger than its cohorts.",
                error.inequality,
            ) from None

    def means(self) -> list[Fraction]:
        return list(self._shares.sum(axis=1) * self._wholes / self.observations)

    def _covariance(self, K: Arithmetic) -> np.ndarray:
        periods, active = self.observations, self.solution.active
        if not len(active):
            return K.zeros((0, 0))
        gaps = self._shares * np.array(self._wholes, dtype=object)[:, None] - np.array(self.means())[:, None]
        influences = product(self.inverse_information(K), K.array(gaps[active]))
        return product(influences, influences.T) / (periods * (periods - 1))


class SectorStatistics(Traced, ABC):
    """The members of `SectorModel` that take data."""

    @abstractmethod
    def _whole_sizes(self) -> dict[Hashable, int]: ...

    @abstractmethod
    def _solve(self, marginals: Marginals) -> Solution: ...

    def estimate(
        self,
        history: Any,
        *,
        links: Any = None,
        columns: Mapping[str, Hashable] | None = None,
        frequency: Hashable | None = None,
        precision: Precision | None = None,
    ) -> ToricEstimate:
        """Estimate the fields and couplings from independent periods.

        If every period has this model's numbers of firms, this is maximum likelihood. Otherwise the law is
        that of `marginals_from`, with standard errors but no likelihood.

        Parameters
        ----------
        history : DataFrame or DefaultHistory
            As for `marginals_from`; or a row for each period, with each sector's defaults in its own column.
        links : list of pairs of sectors, optional
            The pairs that have a coupling, by default all. ``("B", "B")`` is within B.
        columns : mapping, optional
            As for `marginals_from`.
        frequency : heading, optional
            Beside a column for each sector, the one that says how often each row occurred.
        precision : "float64" or int
        """
        precision = resolve_precision(precision)
        return ToricEstimate(self, self._likelihood(history, links, columns, frequency), precision)

    def exact_test(
        self,
        history: Any,
        *,
        statistic: str = "probability",
        links: Any = None,
        columns: Mapping[str, Hashable] | None = None,
        frequency: Hashable | None = None,
        method: str = "auto",
        steps: int = DEFAULT_STEPS,
        rng: Seed = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> ExactTest:
        """Test the fit, as `ToricModel.exact_test` does. A cell is a default count for each sector.

        The history is that of `estimate`, and must have this model's numbers of firms in every period.
        """
        question = Question(statistic, method, steps, rng, time_limit)
        return question.answer(self._likelihood(history, links, columns, frequency).in_full())

    def _likelihood(
        self, history: Any, links: Any, columns: Mapping[str, Hashable] | None, frequency: Hashable | None
    ) -> SectorLikelihood:
        named = self._whole_sizes()
        sectors, sizes = list(named), list(named.values())
        cells, pairs = Cells(sectors, [range(size + 1) for size in sizes]), _links(named, links)
        if hasattr(history, "ratings") and hasattr(history, "to_frame"):
            history = history.to_frame()
        if not isinstance(history, pd.DataFrame):
            raise InputError(f"history is {shown(history)}. Give a DataFrame or a DefaultHistory.")
        if not columns and set(map(str, sectors)) & set(map(str, history.columns)):
            return SectorLikelihood(read_sample(cells, history, frequency), pairs, self._solve)
        if frequency is not None:
            raise InputError("frequency needs a table with a column for each sector.")
        obligors, defaults, reading = _cohorts(history, columns, sectors, pairs)
        ones = np.ones(len(defaults), dtype=np.int64)
        if np.all(obligors == sizes):
            return SectorLikelihood(Sample.of(cells, defaults, ones, reading), pairs, self._solve)
        if len(defaults) < 2:
            raise InputError("The history has one period, and standard errors need at least two.")
        return CohortMoments(
            Sample.of(cells, 0 * defaults, ones, reading), pairs, self._solve, obligors, defaults
        )


def _links(sizes: dict[Hashable, int], given: Any) -> Links:
    sectors, counts = list(sizes), list(sizes.values())
    pairs = [(s, t) for s in range(len(sizes)) for t in range(s, len(sizes)) if s < t or counts[s] > 1]
    if given is None:
        return pairs
    if isinstance(given, str | Mapping) or not hasattr(given, "__iter__"):
        raise InputError(f"links is {shown(given)}. Give a list of pairs of sectors, like [('B', 'B')].")
    chosen = set()
    for pair in given:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(end in sectors for end in pair):
            raise InputError(
                f"links holds {shown(pair)}, which is not a pair of the sectors {listed(sectors)}."
            )
        first, second = sorted(map(sectors.index, pair))
        if (first, second) not in pairs:
            raise InputError(f"{shown(pair[0])} has one firm, so it has no link within. Drop that pair.")
        chosen.add((first, second))
    return sorted(chosen)


def _cohorts(
    history: Any, columns: Mapping[str, Hashable] | None, sectors: list[Hashable], links: Links
) -> tuple[np.ndarray, np.ndarray, Reading]:
    """Return the obligors and the defaults, by period and sector."""
    table, reading = count_table(history, columns, period="period", grade="sector")
    if absent := [sector for sector in sectors if sector not in set(table["sector"])]:
        raise InputError(
            f"history has no rows for {listed(absent)}; it has {listed(dict.fromkeys(table['sector']))}."
        )
    is_used = np.array([sector in sectors for sector in table["sector"]])
    rows, periods = pd.factorize(table["period"][is_used])
    counts = np.zeros((2, len(periods), len(sectors)), dtype=np.int64)
    used = table[is_used]
    counts[:, rows, [*map(sectors.index, used["sector"])]] = used[["obligors", "defaults"]].T
    fewest = [1 + ((s, s) in links) for s in range(len(sectors))]
    for period, sector in np.argwhere(counts[0] < fewest)[:1].tolist():
        raise InputError(
            f"The history has {counts[0, period, sector]} obligors in {shown(sectors[sector])} for the period "
            f"{shown(periods[period])}, and needs at least {fewest[sector]}. Fill that in, or drop the period."
        )
    numbers = np.array(reading.rows)
    others = dict.fromkeys(numbers[~is_used].tolist(), "not a sector of the model")
    return (
        counts[0],
        counts[1],
        replace(reading, rows=numbers[is_used].tolist(), skipped={**reading.skipped, **others}),
    )
