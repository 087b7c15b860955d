"""What the laws of all mixtures share: moments in closed form, quick quantiles, and their distance."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Number, Precision, Scalar, evaluate, integer
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.integer_laws import IntegerLaw, Sums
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


class LongLaw(MixedLaw):
    """A law on consecutive points whose far tail is costly. In float64 it is tabulated as far as it is asked.

    ``masses(K, cut=n)`` gives the first n masses, and then the mass and the excess beyond them.
    """

    _head: Sums | None = None
    _is_whole = False

    @cached_property
    def usual_cut(self) -> int | None:
        """A length that holds the usual quantiles; None if that is most of the law."""
        reach = evaluate(lambda K: self.mean(K) + 10 * K.sqrt(self.variance(K)), "float64") - self._points[0]
        return math.ceil(reach) + 1 if 2 * reach + 4 < len(self._points) else None

    def first_probe(self, K: Arithmetic) -> int:
        return self.usual_cut - 1 if K is FLOAT64 and self.usual_cut else super().first_probe(K)

    def tabulated(self) -> list[tuple[Arithmetic, Sums]]:
        return super().tabulated() + ([(FLOAT64, self._head)] if self._head and not self._is_whole else [])

    def restore(self, K: Arithmetic, masses: np.ndarray, rest: tuple[Scalar, Scalar] | None) -> None:
        super().restore(K, masses, rest)
        if K is FLOAT64 and rest is not None:
            self._head = Sums.of(K, self._points[: len(masses)], masses, rest)
        self._is_whole |= K is FLOAT64 and rest is None

    def _reaching(self, K: Arithmetic, k: np.ndarray) -> Sums:
        if K is not FLOAT64 or self._is_whole or self.usual_cut is None:
            return self._sums(K)
        needed, have = (
            int(k.max(initial=0) - self._points[0]) + 1,
            len(self._head.masses) - 1 if self._head else 0,
        )
        if self._head is None or needed > have:
            cut = max(needed + 1, 2 * have, self.usual_cut)
            if 2 * cut > len(self._points):
                whole, self._is_whole = self._sums(K), True
                return whole
            *masses, rest, excess = self._masses(K, cut=cut)
            self._head = Sums.of(K, self._points[:cut], np.array(masses), (rest, excess))
        return self._head


def integral_quantile(law: IntegerLaw, level: Fraction, precision: Precision) -> int:
    """Find a quantile in numbers, all integrals at once, even for an exact law."""
    return quantile(law, level, _TIE_DIGITS if precision == "exact" else precision)


class IntegralDistribution(Distribution):
    """A law whose exact values are integrals."""

    def _quantile(self, level: Fraction) -> int:
        return integral_quantile(self._law, level, self.precision)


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
