"""The loss law of a book under one normal factor."""

from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Scalar
from toricrisk.errors import InputError
from toricrisk.factor.correlation import pair_covariance, threshold
from toricrisk.mixture import Classes, probit_mixture
from toricrisk.mixture.laws import MixedLaw

_FEW_GRADES = 8  # with more, the variance comes quicker from the law than from every pair


class OneFactorBook:
    """Groups of like obligors, each given as (count, loss in whole units, PD, asset correlation), exactly."""

    def __init__(self, groups: Iterable[tuple[int, int, Any, Any]]) -> None:
        self.groups = [group for group in groups if group[0] and group[1] and group[2] != 0]
        self.certain = sum(count * loss for count, loss, pd, _ in self.groups if pd == 1)
        self.groups = [group for group in self.groups if group[2] != 1]
        self.comonotone = bool(self.groups) and all(group[3] == 1 for group in self.groups)
        if not self.comonotone and any(group[3] == 1 for group in self.groups):
            raise InputError(
                "An asset correlation of 1 beside smaller ones has no smooth integral. Use simulate_losses, "
                "or a value such as 0.999."
            )

    def law(self) -> MixedLaw:
        """Return the law of the loss, in units."""
        if self.comonotone:
            losses: Counter[Any] = Counter()
            for count, loss, pd, _ in self.groups:
                losses[pd] += count * loss
            try:
                self.ranked = sorted(losses, reverse=True)
            except TypeError:
                raise InputError("An asset correlation of 1 needs PDs that can be put in order.") from None
            points = np.cumsum([0, *(losses[pd] for pd in self.ranked)])
        else:
            self.classes = Classes([group[0] for group in self.groups], [group[1] for group in self.groups])
            points = np.arange(self.classes.points)
        grades = {(pd, rho) for _, _, pd, rho in self.groups}
        symbolic = any(getattr(value, "free_symbols", None) for grade in grades for value in grade)
        variance = self._variance if len(grades) <= _FEW_GRADES or symbolic else None
        return MixedLaw(self._masses, points + self.certain, self._mean, variance)

    def _masses(self, K: Arithmetic) -> np.ndarray:
        if self.comonotone:  # obligors fail in the order of their PDs
            return K.array(high - low for high, low in zip([1, *self.ranked], [*self.ranked, 0], strict=True))
        pds, correlations = [group[2] for group in self.groups], [group[3] for group in self.groups]
        if all(rho == 0 for rho in correlations) or self.classes.sizes.sum() == 1:
            return self.classes.law(K, K.array(pds), K.array(1 - pd for pd in pds))
        roots = {rho: (K.sqrt(K.number(rho)), K.sqrt(K.number(1 - rho))) for rho in set(correlations)}
        loadings, residuals = np.array([roots[rho] for rho in correlations], dtype=K.dtype).T
        thresholds = np.array([threshold(K, pd) for pd in pds], dtype=K.dtype)
        masses = probit_mixture(K, self.classes, thresholds / residuals, -loadings / residuals)
        return np.where(masses < np.finfo(float).tiny, 0, np.minimum(masses, 1)) if K is FLOAT64 else masses

    def _mean(self, K: Arithmetic) -> Scalar:
        return K.number(
            sum((count * loss * pd for count, loss, pd, _ in self.groups), Fraction(self.certain))
        )

    def _variance(self, K: Arithmetic) -> Scalar:
        totals: Counter[Any] = Counter()
        squares: Counter[Any] = Counter()
        for count, loss, pd, rho in self.groups:
            grade = EXACT.number(pd), EXACT.number(rho)
            totals[grade] += count * loss
            squares[grade] += count * loss**2
        variance = K.number(sum(square * pd * (1 - pd) for (pd, _), square in squares.items()))
        for first, second in combinations_with_replacement(totals, 2):
            pairs = totals[first] * totals[second]
            pairs = pairs - squares[first] if first == second else 2 * pairs
            r = first[1] if first[1] == second[1] else sympy.sqrt(first[1] * second[1])
            if pairs:
                variance = variance + K.number(pairs) * pair_covariance(K, first[0], second[0], r)
        return variance
