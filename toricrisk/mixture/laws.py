"""What the laws of all mixtures share: moments in closed form, quick quantiles, and their distance."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.arithmetic import Arithmetic, Number, Scalar, integer
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.quantile import quantile
from toricrisk.errors import InputError, PrecisionError, shown

_TIE_DIGITS = 30
_SMALLEST_DISTANCE = 1e-9


class MixedLaw(FiniteLaw):
    """A finite law whose mean, and perhaps variance, are known without its masses."""

    def __init__(
        self,
        masses: Callable[[Arithmetic], Any],
        points: int | np.ndarray,
        mean: Callable[[Arithmetic], Scalar],
        variance: Callable[[Arithmetic], Scalar] | None = None,
    ) -> None:
        super().__init__(masses, points)
        self._mean, self._variance = mean, variance

    def mean(self, K: Arithmetic) -> Scalar:
        return self._mean(K)

    def variance(self, K: Arithmetic) -> Scalar:
        return super().variance(K) if self._variance is None else self._variance(K)


class IntegralDistribution(Distribution):
    """A law whose exact values are integrals. Its quantiles are found in numbers, all integrals at once."""

    def _quantile(self, level: Fraction) -> int:
        return quantile(self._law, level, _TIE_DIGITS if self.precision == "exact" else self.precision)


def total_variation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the most by which two laws, given as float64 masses, differ on any event."""
    distance = float(np.abs(first - second).sum() / 2)
    if 0 < distance < _SMALLEST_DISTANCE:
        raise PrecisionError(
            f"The distance is below {_SMALLEST_DISTANCE:g}, which float64 cannot measure. "
            "Compare the two laws' pmf with a precision in digits."
        )
    return distance


def count_distance(model: Any, other: Any, obligors: Number) -> float:
    """Return the total variation distance between two models' laws of defaults."""
    if not hasattr(other, "joint_pd"):
        raise InputError(
            f"other is {shown(other)}; give a Merton or a BernoulliMixture. Vasicek and PoissonLognormal "
            "have their own distance(obligors)."
        )
    n = integer(obligors, "obligors")
    laws = [each.defaults(n, precision="float64") for each in (model, other)]
    return total_variation(*(law.pmf(np.arange(n + 1)) for law in laws))
