"""The mean default correlation over a book's pairs, and the parameter that gives it.

A pair weighs as the product of its two losses' standard deviations. Models with equal PDs and an equal
mean then have equal variances of the loss.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

PairCorrelation = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NODES = 10
_LARGEST_PARAMETER = 0.99


@dataclass(frozen=True)
class Achieved:
    """A model's default correlations over the book's pairs."""

    mean: float
    lowest: float | None = None
    highest: float | None = None


class Pairs:
    """Many different PDs are stood for by a few, between which correlations are interpolated."""

    def __init__(self, pd: np.ndarray, loss: np.ndarray) -> None:
        risky = (pd > 0) & (pd < 1) & (loss > 0)
        pd, self._scale = pd[risky], loss.max(initial=0) or 1.0
        deviations = loss[risky] / self._scale * np.sqrt(pd * (1 - pd))
        self.count, self._own = len(pd), deviations @ deviations
        self._shared = 2 * deviations[1:] @ np.cumsum(deviations[:-1])
        self._pds, which, counts = np.unique(pd, return_inverse=True, return_counts=True)
        sums = np.array([np.bincount(which, deviations), np.bincount(which, deviations**2)])
        if len(counts) > _NODES:
            scores = ndtri(self._pds)
            nodes = np.interp(-np.cos(np.linspace(0, np.pi, _NODES)), [-1, 1], scores[[0, -1]])
            sums = sums @ BarycentricInterpolator(nodes, np.eye(_NODES))(scores)
            self._pds, counts = ndtr(nodes), np.full(_NODES, 2)
        self._first, self._second = np.nonzero(np.triu(np.ones((len(counts),) * 2), 1) + np.diag(counts > 1))
        weights = 2 * np.outer(sums[0], sums[0]) - np.diag(sums[0] ** 2 + sums[1])
        self._weights = weights[self._first, self._second]

    def achieved(self, correlation: PairCorrelation) -> Achieved | None:
        """Return the mean and range of `correlation(pds, other_pds)`; None if there is no pair."""
        if self.count < 2:
            return None
        values = correlation(self._pds[self._first], self._pds[self._second])
        return Achieved(
            float(self._weights @ values / self._shared), float(values.min()), float(values.max())
        )

    def from_variance(self, variance: float) -> Achieved | None:
        """Return the mean correlation that a loss variance implies."""
        return None if self.count < 2 else Achieved((variance / self._scale**2 - self._own) / self._shared)

    def solve(self, family: Callable[[float], PairCorrelation], target: float) -> str:
        """Return the asset correlation whose mean default correlation is nearest the target, as a decimal."""

        def gap(parameter: float) -> float:
            achieved = self.achieved(family(parameter))
            return 0.0 if achieved is None else achieved.mean - target

        if gap(0.0) >= 0:
            return "0"
        if gap(_LARGEST_PARAMETER) <= 0:
            return str(_LARGEST_PARAMETER)
        return f"{brentq(gap, 0.0, _LARGEST_PARAMETER, xtol=1e-300, rtol=1e-13):.12g}"
