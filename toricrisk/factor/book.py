"""Obligors whose defaults are independent given a `Latent`: their loss law, and what is known of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Precision, Scalar, cached
from toricrisk.arithmetic.balls import working_bits
from toricrisk.arithmetic.enclosure import bit_ladder
from toricrisk.arithmetic.trapezoid import MAX_NODES
from toricrisk.errors import LimitError
from toricrisk.factor.latent import Latent, Nodes
from toricrisk.joint.evidence import Fixed
from toricrisk.mixture.classes import Classes, Spread
from toricrisk.mixture.laws import LongLaw, MixedLaw
from toricrisk.mixture.tails import Payoff, affordable_nodes, effects
from toricrisk.portfolio.severities import Severities

NEVER, ALWAYS = -2, -1
"""The grades of obligors whose fate is known."""

_LONG_FROM = 50  # classes


class FactorBook:
    """Each row stands for `sizes` like obligors, or for one. The states of the `named` rows are given."""

    def __init__(
        self,
        latent: Latent,
        grades: np.ndarray,
        severities: Severities,
        sizes: np.ndarray | None = None,
        named: Fixed = (),
        way_out: str = "Use a larger unit, or simulate: simulate_losses(), or contributions with samples=.",
    ) -> None:
        self.latent, self.severities, self._way_out = latent, severities, way_out
        self.sizes = np.ones(len(grades), dtype=np.int64) if sizes is None else sizes
        self.known = [(int(grades[row]), state) for row, state in named if grades[row] >= 0]
        self._counts = np.bincount(grades[grades >= 0], self.sizes[grades >= 0])
        self.grades = grades.copy()
        for row, state in named:
            self.grades[row] = ALWAYS if state else NEVER
        self.can_lose = (self.grades != NEVER) & (severities.highest > 0) & (self.sizes > 0)
        self._is_sure = self.can_lose & (self.grades == ALWAYS) & (severities.counts == 1)
        self.certain = sum(
            map(int.__mul__, *(x[self._is_sure].tolist() for x in (self.sizes, severities.lowest)))
        )
        self.chance, self.pds = cached(self._chance), cached(self._pds)

    def _weighed(self, K: Arithmetic, total: Callable[[Nodes], np.ndarray], nodes: Nodes) -> np.ndarray:
        weights, ends = nodes.weights, np.tile(K.array([0, 1]), (len(nodes.weights), 1))
        for grade, state in self.known:
            weights = weights * (nodes.p if state else nodes.q)[:, grade]
        return total(
            nodes._replace(
                weights=weights, p=np.hstack([nodes.p, ends]), q=np.hstack([nodes.q, ends[:, ::-1]])
            )
        )

    def _sharpness(self, K: Arithmetic, start_coarse: bool) -> np.ndarray:
        """Uneven losses tell far less of the factor than a count does. Float64 halves its steps as needed."""
        if K is not FLOAT64:
            return self._counts
        return self._counts * (min(1, max(1 / 64, 256 / max(self._counts.sum(), 1))) if start_coarse else 1)

    def _chance(self, K: Arithmetic) -> Scalar:
        """Return the probability of the named states."""
        if not self.known:
            return K.number(1)
        sizes = np.bincount([grade for grade, _ in self.known], minlength=len(self._counts))
        chance = self.latent.mean(
            K, partial(self._weighed, K, lambda nodes: nodes.weights.sum(keepdims=True)), sizes
        )[0]
        K.escalate_if(lambda: chance < 1e-200)
        return chance

    def mean(
        self,
        K: Arithmetic,
        total: Callable[[Nodes], np.ndarray],
        bound: Scalar = 1,
        max_nodes: float = MAX_NODES,
        start_coarse: bool = True,
        signed: bool = False,
    ) -> np.ndarray:
        """Return a mean given the named states. Its nodes have columns for `NEVER` and `ALWAYS` too."""
        if self.latent.has_shock and K is not EXACT:
            self._afford(K, max_nodes, start_coarse)
        weighed = partial(self._weighed, K, total)
        sums = self.latent.mean(K, weighed, self._sharpness(K, start_coarse), bound, max_nodes, signed)
        return sums / self.chance(K) if self.known else sums

    def mean_effect(
        self,
        K: Arithmetic,
        payoff: Payoff,
        total: Callable[[Nodes, np.ndarray, np.ndarray], np.ndarray],
        bound: np.ndarray,
        signed: bool = False,
    ) -> np.ndarray:
        """Return the mean of a `total` of the two `effects`, which it gets for the rows that can lose."""
        rows = np.flatnonzero(self.can_lose)
        laws, grades = self.severities.take(rows), self.grades[rows]

        def weighted_sum(nodes: Nodes) -> np.ndarray:
            columns = laws.lowest, laws.starts, laws.chances(K), nodes.p[:, grades], nodes.q[:, grades]
            return total(nodes, *effects(K, payoff, *columns, self.latent.has_shock))

        most = math.inf if K is EXACT else affordable_nodes(K, payoff, laws.starts)
        return self.mean(K, weighted_sum, bound, most, signed=signed)

    def apart(self) -> "FactorBook":
        """Return the book on nodes that have Z and W apart, as its slopes need even where its PDs do not."""
        return FactorBook(replace(self.latent, has_one_score=False), self.grades, self.severities)

    def _afford(self, K: Arithmetic, max_nodes: float, start_coarse: bool) -> None:
        if (nodes := self.latent.nodes_needed(K, self._sharpness(K, start_coarse))) > max_nodes:
            digits = "Ask for float64 or fewer digits. " if isinstance(K, Balls) else ""
            raise LimitError(
                f"This book is too mixed for quadrature: its {len(self.columns):,} classes and "
                f"{self.classes.points:,} possible losses need about {nodes:,.0f} nodes, and the limit for "
                f"that size is {max_nodes:,.0f}. {digits}{self._way_out}"
            )

    def require_affordable(self, precision: Precision, cut: int | None = None) -> None:
        """Refuse a law whose nodes, roughly counted, would take more than some minutes."""
        if precision == "float64":
            self._afford(FLOAT64, self._max_nodes(FLOAT64, cut), cut is not None)
        elif precision != "exact":
            with working_bits(next(bit_ladder(precision))) as K:
                self._afford(K, self._max_nodes(K), False)

    def _max_nodes(self, K: Arithmetic, cut: int | None = None) -> float:
        return self.classes.max_nodes(K, cut) * (4 if isinstance(K, Balls) and self.latent.has_shock else 1)

    def _pds(self, K: Arithmetic) -> np.ndarray:
        """Return each row's PD."""
        if self.latent.marginals is not None and not self.known:
            pds = K.array(self.latent.marginals)
        else:
            pds = self.mean(K, lambda nodes: nodes.weights @ nodes.p[:, :NEVER])
        return np.append(pds, K.array([0, 1]))[self.grades]

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a row of each class of like obligors, the classes' sizes, and the rows whose loss is a law."""
        severities, varies = self.severities, self.can_lose & ~self._is_sure
        fixed, spread = (
            np.flatnonzero(varies & side) for side in (severities.counts == 1, severities.counts > 1)
        )
        keys = (
            np.unique(severities.lowest[fixed], return_inverse=True)[1] * len(self._counts)
            + self.grades[fixed]
        )
        firsts, members = np.unique(keys, return_index=True, return_inverse=True)[1:]
        sizes = np.zeros(len(firsts), dtype=self.sizes.dtype)
        np.add.at(sizes, members, self.sizes[fixed])
        return fixed[firsts], sizes, spread[np.argsort(severities.highest[spread], kind="stable")]

    @cached_property
    def columns(self) -> np.ndarray:
        """The grade of each of the `classes`."""
        return self.grades[np.append(self._parts[0], self._parts[2])]

    @cached_property
    def classes(self) -> Classes:
        """The obligors whose loss is uncertain."""
        (fixed, sizes, rows), spread = self._parts, None
        if len(rows):
            laws = self.severities.take(rows)
            spread = Spread(laws.lowest, laws.starts, laws.chances)
        return Classes(sizes, self.severities.lowest[fixed], spread)

    def masses(
        self, K: Arithmetic, kept: np.ndarray | slice = slice(None), cut: int | None = None
    ) -> np.ndarray:
        """Return the law of the uncertain loss at the `kept` points, or up to a `cut` as `Classes.mixed` does."""
        classes, columns = self.classes, self.columns
        if classes.points == 1:
            return K.ones(1)
        if (
            len(columns) == 1
            and classes.sizes.sum() <= 1
            and self.latent.marginals is not None
            and not self.known
        ):
            pd = (*self.latent.marginals, 0, 1)[columns[0]]
            return classes.law(K, K.array([pd]), K.array([1 - pd]))[kept]

        def total(nodes: Nodes) -> np.ndarray:
            return classes.mixed(K, nodes.weights, nodes.p[:, columns], nodes.q[:, columns], cut)[kept]

        bound = 1 if cut is None else np.append(np.ones(cut + 1), classes.points)
        masses = self.mean(
            K, total, bound, math.inf if K is EXACT else self._max_nodes(K, cut), cut is not None
        )
        if K is not FLOAT64:
            return masses
        if self.chance(K) < 1e-10 and masses[-1] * self.chance(K) < 1e-300:  # the far tail underflowed
            raise NeedsMoreDigits
        return np.where(masses < np.finfo(float).tiny, 0, np.minimum(masses, bound))

    def loss_means(self, K: Arithmetic) -> np.ndarray:
        """Return each row's mean loss."""
        return self.severities.moments(K, 1) * K.array(self.sizes) * self.pds(K)

    def _loss_mean(self, K: Arithmetic) -> Scalar:
        return np.sum(self.loss_means(K)) + K.number(0)

    def covariances(self, K: Arithmetic) -> np.ndarray:
        """Return the covariance of each row's loss with the whole."""
        sizes, pds, grades = K.array(self.sizes), self.pds(K), self.grades
        means, rows = self.severities.moments(K, 1), np.flatnonzero(grades >= 0)
        by_grade = K.zeros(len(self._counts) + 2)
        by_grade[grades] = pds
        stakes = K.zeros(len(by_grade))
        np.add.at(stakes, grades[rows], (sizes * means)[rows])

        def total(nodes: Nodes) -> np.ndarray:
            gaps = nodes.p - by_grade
            # The two parts of a covariance are added here, since the second alone may be 0.
            own, common = nodes.weights @ (nodes.p * nodes.q), (nodes.weights * (gaps @ stakes)) @ gaps
            return own[grades[rows]] * means[rows] + common[grades[rows]]

        live, results = self.can_lose[rows], pds * self.severities.variances(K)
        if len(rows := rows[live]):
            results[rows] += means[rows] * self.mean(K, total, 5 * np.sum(stakes), signed=True)
        return results * sizes

    def _loss_variance(self, K: Arithmetic) -> Scalar:
        return np.sum(self.covariances(K)) + K.number(0)

    def law(self, variance: Callable[[Arithmetic], Scalar] | None = None) -> MixedLaw:
        """Return the law of the loss, in units."""
        points = np.arange(self.classes.points) + self.certain
        if len(self.columns) < _LONG_FROM:
            return MixedLaw(self.masses, points, self._loss_mean, variance)
        return LongLaw(self.masses, points, self._loss_mean, variance or self._loss_variance)
