"""`SectorBook`: obligors whose defaults are independent given their sectors' factors and the shock."""

from collections.abc import Callable
from functools import partial

import numpy as np

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Precision,
    Scalar,
    working_bits,
)
from toricrisk.arithmetic.enclosure import bit_ladder
from toricrisk.arithmetic.memory import require_memory
from toricrisk.errors import LimitError
from toricrisk.factor.book import NEVER, FactorBook
from toricrisk.factor.latent import Latent, Nodes
from toricrisk.factor.sectors.cut_laws import folded
from toricrisk.factor.sectors.mean import Measure, NestedMean
from toricrisk.factor.sectors.nesting import WAY_OUT, Nesting
from toricrisk.factor.sectors.sweep import Sector, Sweep
from toricrisk.joint.evidence import Fixed
from toricrisk.mixture.tails import Payoff, effects
from toricrisk.portfolio.severities import Severities

_BUDGET = 8e11  # in float64 multiplications: a few minutes
_BALL_COST = 700
_FUNCTION_COST = 300
_CANCELLED = 1e4


class SectorBook(FactorBook):
    """The latent's Z stands for each obligor's own sector's factor."""

    def __init__(
        self, latent: Latent, grades: np.ndarray, severities: Severities, named: Fixed, nesting: Nesting
    ) -> None:
        super().__init__(latent, grades, severities, None, named)
        self._sites, self._sectors = nesting.sites, list[Sector]()
        for k in range(len(nesting.sites.values)):
            rows = np.flatnonzero(nesting.homes == k)
            own = tuple(
                (int(np.searchsorted(rows, row)), state) for row, state in named if nesting.homes[row] == k
            )
            book = FactorBook(latent, grades[rows], severities.take(rows), None, own)
            self._sectors.append(Sector(rows, book, grades[rows][grades[rows] >= 0]))

    def _require_room(
        self, K: Arithmetic, cut: int, passes: int, outer: int, inner: int, shocks: float
    ) -> None:
        """Refuse a job by a rough count of its multiplications. It goes through each sector `passes` times."""
        grades, sectors = len(self.latent.slopes(K)), self._sectors
        lengths = [min(sector.book.classes.points, cut) + 2 if cut else 2 for sector in sectors]
        tables = sum(map(int.__mul__, lengths, (sector.steps for sector in sectors))) * passes / 2
        products = sum(lengths) * min(sum(lengths), cut + 2) * min(passes, 3) / 4 * (len(sectors) > 1)
        work = inner * (tables + _FUNCTION_COST * grades) + outer * (products + inner * sum(lengths) / 8)
        work = work * shocks + _FUNCTION_COST * outer * inner
        if not work * (_BALL_COST * (1 + K.bits / 400) if isinstance(K, Balls) else 1) <= _BUDGET:
            digits = "Ask for float64 or fewer digits. " if isinstance(K, Balls) else ""
            raise LimitError(
                f"This book is too large for a nested integral: its {len(sectors):,} sectors need {inner:,} nodes "
                f"each{f', at {shocks:,.0f} shocks' if shocks > 1 else ''}, over {max(cut, 1):,} possible losses. "
                f"{digits}A larger unit may do. {WAY_OUT}"
            )
        held = (inner + 3 * outer) * (sum(lengths) + passes * cut) + inner * (4 * outer + 8 * grades)
        require_memory(K, held + (passes > 1) * 4 * inner * len(self.grades), "The nested integral", WAY_OUT)

    def _nested(self, K: Arithmetic, cut: int, passes: int = 1, signed: bool = False) -> NestedMean:
        afford = partial(self._require_room, K, cut, passes)
        return NestedMean(K, self.latent, self._sites, self._sectors, afford, signed)

    def _given(
        self,
        K: Arithmetic,
        measure: Measure,
        bound: Scalar,
        cut: int = 0,
        passes: int = 1,
        signed: bool = False,
    ) -> np.ndarray:
        return self._nested(K, cut, passes, signed).of(measure, bound) / self._weight(K)

    def require_affordable(self, precision: Precision, cut: int | None = None) -> None:
        if precision == "float64":
            self._nested(FLOAT64, cut or self.classes.points)
        elif precision != "exact":
            with working_bits(next(bit_ladder(precision))) as K:
                self._nested(K, self.classes.points)

    def _weight(self, K: Arithmetic) -> Scalar:
        """Return the weight of all the nodes, which holds the density of the given factors."""
        weight = self.chance(K) * self._sites.density(K)
        K.escalate_if(lambda: not weight > 1e-200)
        return weight

    def _chance(self, K: Arithmetic) -> Scalar:
        if not self.known:
            return K.number(1)
        weight = self._nested(K, 0).of(lambda sweep: sweep.law(0)[:1], 1)[0]
        K.escalate_if(lambda: weight < 1e-200)
        return weight / self._sites.density(K)

    def _by_obligor(
        self, sweep: Sweep, by_grade: Callable[[int, Nodes, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return rows of sums for each obligor. `by_grade` gets the weight and the others' mean loss by node."""
        parts = []
        for k, (sector, nodes, others) in enumerate(
            zip(self._sectors, sweep.nodes, sweep.others(0), strict=True)
        ):
            parts.append(sweep.grid.summed(k, by_grade(k, nodes, others)[:, sector.book.grades]))
        return np.hstack(parts)[
            :, np.argsort(np.concatenate([sector.rows for sector in self._sectors]))
        ].ravel()

    def _pds(self, K: Arithmetic) -> np.ndarray:
        if not self.known and self.latent.marginals is not None:
            return super()._pds(K)
        pds = self._given(
            K, lambda sweep: self._by_obligor(sweep, lambda k, nodes, others: others.T[:1] @ nodes.p), 1
        )
        return np.where(self.grades < 0, K.array([0, 1])[np.minimum(self.grades, -1) - NEVER], pds)

    def covariances(self, K: Arithmetic) -> np.ndarray:
        def by_grade(k: int, nodes: Nodes, others: np.ndarray) -> np.ndarray:
            weights = others[:, 0]
            losses = others[:, 1] + weights * self._sectors[k].means(K, nodes.p)
            return np.array([weights @ (nodes.p * nodes.q), losses @ nodes.p])

        means, pds, rows = self.severities.moments(K, 1), self.pds(K), self.can_lose & (self.grades >= 0)
        results = pds * self.severities.variances(K)
        if rows.any():
            sums = self._given(K, partial(self._by_obligor, by_grade=by_grade), np.sum(means) + 1)
            own, both = sums.reshape(2, -1)
            gaps = (own * means + both - pds * np.sum(means * pds))[rows]
            K.escalate_if(lambda: np.any(both[rows] > _CANCELLED * np.abs(gaps)))
            results[rows] += means[rows] * gaps
        return results

    def masses(
        self, K: Arithmetic, kept: np.ndarray | slice = slice(None), cut: int | None = None
    ) -> np.ndarray:
        points = self.classes.points
        if points == 1:
            return K.ones(1)
        bound, taken = (1, slice(-2)) if cut is None else (np.append(np.ones(cut + 1), points), slice(None))
        masses = self._given(K, lambda sweep: sweep.law(cut or points)[taken][kept], bound, cut or points)
        if K is not FLOAT64:
            return masses
        if self._weight(K) < 1e-10 and masses[-1] * self._weight(K) < 1e-300:  # the far tail underflowed
            raise NeedsMoreDigits
        return np.where(masses < np.finfo(float).tiny, 0, np.minimum(masses, bound))

    def mean_effect(
        self,
        K: Arithmetic,
        payoff: Payoff,
        total: Callable[[Nodes, np.ndarray, np.ndarray], np.ndarray],
        bound: np.ndarray,
        signed: bool = False,
    ) -> np.ndarray:
        """Each sector's obligors come last, after the other sectors' loss."""
        losers, size = np.flatnonzero(self.can_lose), payoff.threshold + 1
        cut = max(size - self.certain, 1)

        def part(sector: Sector, nodes: Nodes, others: np.ndarray) -> np.ndarray:
            rows = sector.rows[sector.book.can_lose]
            laws, grades, count = self.severities.take(rows), self.grades[rows], len(others)
            shifted = folded(
                K, np.hstack([K.zeros((count, self.certain - sector.book.certain)), others[:, :-2]]), size
            )
            start = K.zeros((count, size + 1))
            start[:, : shifted.shape[1] - 2], start[:, size] = shifted[:, :-2], shifted[:, -2] + others[:, -2]
            columns = laws.lowest, laws.starts, laws.chances(K), nodes.p[:, grades], nodes.q[:, grades]
            found = K.zeros((2, count, len(losers)))
            found[:, :, np.searchsorted(losers, rows)] = effects(
                K, payoff, *columns, self.latent.has_shock, start
            )
            return total(nodes._replace(weights=K.ones(count)), *found)

        def measure(sweep: Sweep) -> np.ndarray:
            parts = enumerate(zip(self._sectors, sweep.nodes, sweep.others(cut), strict=True))
            return np.sum(
                [sweep.grid.summed(k, part(*each)) for k, each in parts if each[0].book.can_lose.any()], 0
            )

        return self._given(K, measure, bound, cut, 9, signed)

    def apart(self) -> "SectorBook":
        return self

    def excess_slope(self, K: Arithmetic, threshold: int) -> Scalar:
        """Return the derivative of E[max(L - threshold, 0)] in the correlation of the sectors."""
        cut, moving = threshold - self.certain, sum(len(sector.grades) > 0 for sector in self._sectors)
        if moving < 2 or not 0 < cut < self.classes.points - 1:
            return K.number(0)
        bound = self.classes.points * len(self._sectors) ** 2 / self._sites.spread(K) ** 2
        return self._given(K, lambda sweep: np.array([sweep.excess_slope(cut)]), bound, cut, 3, True)[0]
