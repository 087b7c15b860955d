"""Each obligor's part in the tail of a one-factor book, and the slopes of that tail."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Precision, Scalar
from toricrisk.arithmetic.quadrature import normal_density
from toricrisk.distribution import IntegerLaw
from toricrisk.errors import InputError
from toricrisk.factor.book import FactorBook
from toricrisk.factor.grades import GradedBook
from toricrisk.factor.latent import Nodes
from toricrisk.factor.student import log_density
from toricrisk.joint.groups import Groups
from toricrisk.joint.shares import Joint
from toricrisk.mixture.laws import integral_quantile
from toricrisk.mixture.tails import NOISE, Payoff

_REACH = 2000  # bounds the mean of Z and of W over any tail that float64 cuts off


class FactorJoint(Joint):
    def __init__(
        self, book: FactorBook, law: Callable[[], IntegerLaw], unit: Fraction, groups: Groups
    ) -> None:
        super().__init__(law, unit)
        self._book, self._groups = book, groups

    def quantile(self, level: Fraction, precision: Precision) -> int:
        return integral_quantile(self.law, level, precision)

    def means(self, K: Arithmetic) -> np.ndarray:
        return self._groups.total(K, self._book.loss_means(K))

    def covariances(self, K: Arithmetic) -> np.ndarray:
        return self._groups.total(K, self._book.covariances(K))

    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        book, scale, results = self._book, above + at, K.zeros(len(self._book.grades))
        rows = np.flatnonzero(book.can_lose)
        if len(rows):
            is_felt = (book.severities.lowest[rows] <= threshold) | (not above == 0)  # noqa: SIM201
            bound = K.array(book.severities.highest[rows] * is_felt)

            def total(nodes: Nodes, shares: np.ndarray, gains: np.ndarray) -> np.ndarray:
                return nodes.weights @ (shares * nodes.p[:, book.grades[rows]])

            payoff = Payoff(threshold, at / scale, above / scale, K.number(0))
            means = book.mean_effect(K, payoff, total, bound)
            if K is FLOAT64:
                means[np.abs(means) < 1e-300] = 0
                if scale > 1e100 or np.any((means > 0) & (means < 1e20 * NOISE * bound)):
                    raise NeedsMoreDigits
            results[rows] = means * scale
        return self._groups.total(K, results)


class ExcessSlopes:
    """The derivatives of E[max(L - threshold, 0)] in the PDs and in the asset correlations."""

    def __init__(self, graded: GradedBook, dof: sympy.Expr, threshold: int) -> None:
        self._graded, self._dof, self._threshold, plain = graded, dof, threshold, graded.book
        self._book = plain.apart()
        self._losers = np.flatnonzero(plain.can_lose)
        self._moving = plain.grades[self._losers] >= 0
        self._rows = self._losers[self._moving]

    def _mean(
        self,
        K: Arithmetic,
        pull: Callable[[Nodes], Any],
        summed: Callable[[Any], Any],
        steepest: Any,
        signed: bool = False,
    ) -> np.ndarray:
        """Return the mean of each default's gain times the density of its score times `pull`, then `summed`."""
        grades, reach = self._book.grades[self._rows], _REACH if K is FLOAT64 else 1

        def total(nodes: Nodes, shares: np.ndarray, gains: np.ndarray) -> np.ndarray:
            slopes = normal_density(K, nodes.scores) * pull(nodes)
            return summed(nodes.weights @ (gains[:, self._moving] * slopes[:, grades]))

        bound = summed(K.array(self._book.severities.highest[self._rows]) * steepest[grades] * reach)
        payoff = Payoff(self._threshold, K.number(0), K.number(0), K.number(1))
        return self._book.mean_effect(K, payoff, total, bound, signed)

    def to_pds(self, K: Arithmetic) -> np.ndarray:
        graded, results = self._graded, K.zeros(len(self._book.grades))
        if len(self._rows):
            densities = K.exp(log_density(K, graded.thresholds(K), self._dof))
            scales, mean_shock = 1 / (densities * graded.roots(K)[1]), K.number(1)
            if not self._book.latent.has_shock and self._dof is not sympy.oo:  # every PD is 1/2
                mean_shock = densities[0] * K.sqrt(2 * K.pi)
            results[self._rows] = self._mean(
                K, lambda nodes: scales * nodes.w * mean_shock, np.asarray, scales * mean_shock
            )
        return results

    def to_correlations(self, labels: np.ndarray, count: int, K: Arithmetic) -> np.ndarray:
        """Obligors with one label share their asset correlation."""
        book = self._book
        if len(self._rows) < 2 or not book.certain < self._threshold < book.certain + book.classes.points - 1:
            return K.zeros(count)
        if 0 in self._graded.correlations:
            raise InputError("There is no derivative here in an asset correlation of 0. Give a small one.")
        loadings, residuals = self._graded.roots(K)
        own, common = 1 / (2 * residuals * residuals), 1 / (2 * loadings * residuals)

        def summed(values: np.ndarray) -> np.ndarray:
            sums = K.zeros(count)
            np.add.at(sums, labels[self._rows], values)
            return sums

        steepest = (book.latent.slopes(K) + abs(book.latent.barriers(K))) * own + common
        return self._mean(K, lambda nodes: nodes.scores * own + common * nodes.z, summed, steepest, True)
