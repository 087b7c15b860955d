"""Means and cumulants of a sample, given as distinct values and their counts, with their standard errors."""

import math

import numpy as np

from toricrisk.distribution.estimate import Estimate
from toricrisk.errors import PrecisionError

_FEWEST_DECIDING = 10


def sample_mean(values: np.ndarray, counts: np.ndarray, *, is_certain: bool = False) -> Estimate:
    """Return the mean, unless it rests on so few samples that an error bar would mislead."""
    n = int(counts.sum())
    with np.errstate(all="ignore"):
        mean = float(values[0] + counts @ (values - values[0]) / n)
        largest = float(np.abs(values - mean).max())
    if largest == 0 and is_certain:
        return Estimate(mean, 0.0)
    if 0 < largest < math.inf:
        deviations = (values - mean) / largest
        squares = counts @ deviations**2
        # For an event seen k times this ratio is 1 / k. It is the skewness of the mean, squared.
        if _FEWEST_DECIDING * (counts @ deviations**3) ** 2 <= squares**3:
            return Estimate(mean, largest * math.sqrt(squares / n / (n - 1)))
    raise PrecisionError(
        f"This mean rests on too few of the {n:,} samples to have an error bar. Raise samples, or use a law "
        "that is computed."
    )


def shape_and_influence(
    values: np.ndarray, weights: np.ndarray, order: int, *, cumulant: bool
) -> tuple[float, np.ndarray]:
    """Return a central moment or a cumulant of order 2 or more, and how each value's weight moves it."""
    deviations = values - weights @ values
    with np.errstate(all="ignore"):
        moments = [weights @ deviations**n for n in range(order + 1)]
        if cumulant:  # the derivative of a cumulant by a moment is a coefficient of 1 / M(t)
            inverse = [1.0]
            for n in range(1, order + 1):
                inverse.append(-sum(math.comb(n, j) * moments[j] * inverse[n - j] for j in range(1, n + 1)))
            value = sum(
                math.comb(order - 1, j) * moments[j + 1] * inverse[order - 1 - j] for j in range(order)
            )
            influence = sum(
                math.comb(order, j) * inverse[order - j] * deviations**j for j in range(1, order + 1)
            )
        else:
            value, influence = moments[order], deviations**order - order * moments[order - 1] * deviations
    return float(value), np.asarray(influence)
