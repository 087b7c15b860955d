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

from toricrisk.arithmetic import FLOAT64
from toricrisk.portfolio import Banding

PairCorrelation = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""Gives the default correlations of pairs of PDs, whose sectors' factors have one correlation."""

_NODES = 10
_SECTOR_NODES = 5
_LARGEST_PARAMETER = 0.99


@dataclass(frozen=True)
class Achieved:
    """A model's default correlations over the book's pairs."""

    mean: float
    lowest: float | None = None
    highest: float | None = None


def _stand_ins(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most so many points, and for each of the increasing values its weights on them."""
    if len(values) <= most:
        return values, np.eye(len(values))
    nodes = np.interp(-np.cos(np.linspace(0, np.pi, most)), [-1, 1], values[[0, -1]])
    return nodes, BarycentricInterpolator(nodes, np.eye(most))(values)


class Pairs:
    """Many different PDs are stood for by a few, between which correlations are interpolated.

    Obligor i is of the sector `sectors[i]`, and `matrix` holds the correlations of the sectors' factors.
    """

    def __init__(
        self,
        pd: np.ndarray,
        loss: np.ndarray,
        sectors: np.ndarray | None = None,
        matrix: np.ndarray | None = None,
    ) -> None:
        risky = (pd > 0) & (pd < 1) & (loss > 0)
        if sectors is None or matrix is None:
            sectors, matrix = np.zeros(len(pd), dtype=np.intp), np.ones((1, 1))
        pd, self._scale = pd[risky], loss.max(initial=0) or 1.0
        deviations = loss[risky] / self._scale * np.sqrt(pd * (1 - pd))
        self.count, self._shared = len(pd), 2 * deviations[1:] @ np.cumsum(deviations[:-1])
        pds, which = np.unique(pd, return_inverse=True)
        scores, to_scores = _stand_ins(ndtri(pds), _NODES)
        self._pds = pds if len(scores) == len(pds) else ndtr(scores)
        sums, squares, counts = tables = np.zeros((3, len(matrix), len(pds)))
        for table, terms in zip(tables, (deviations, deviations**2, 1), strict=True):
            np.add.at(table, (sectors[risky], which), terms)
        sums, squares, counts = sums @ to_scores, squares.sum(axis=0) @ to_scores, counts @ np.abs(to_scores)
        values, places = np.unique(matrix, return_inverse=True)
        nodes, to_nodes = _stand_ins(values, _SECTOR_NODES)
        self._terms = []
        for node, shares in zip(
            nodes, to_nodes[places.reshape(matrix.shape)].transpose(2, 0, 1), strict=True
        ):
            is_own = shares[0, 0]  # no obligor is paired with itself
            weights = sums.T @ shares @ sums - is_own * np.diag(squares)
            occurs = counts.T @ np.abs(shares) @ counts - is_own * np.diag(counts.sum(axis=0)) > 1e-9
            first, second = np.nonzero(np.triu(occurs | (len(scores) < len(pds))))
            if len(first):
                self._terms.append(
                    (first, second, node, weights[first, second] * np.where(first == second, 1, 2))
                )

    def achieved(self, correlation: PairCorrelation) -> Achieved | None:
        """Return the mean and range of a correlation; None if there is no pair."""
        if self.count < 2:
            return None
        values = np.concatenate([correlation(self._pds[i], self._pds[j], r) for i, j, r, _ in self._terms])
        mean = np.concatenate([weights for *_, weights in self._terms]) @ values / self._shared
        return Achieved(float(mean), float(values.min()), float(values.max()))

    def from_variance(self, variance: float, banding: Banding) -> Achieved | None:
        """Return the mean correlation that the variance of a banded loss implies."""
        if self.count < 2:
            return None
        pds, (means, squares) = banding.pd.floats, (banding.severities.moments(FLOAT64, k) for k in (1, 2))
        own = pds @ (squares - pds * means**2) * float(banding.unit) ** 2
        return Achieved((variance - own) / self._scale**2 / self._shared)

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
