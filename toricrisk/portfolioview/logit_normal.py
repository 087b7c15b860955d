"""The law of p = 1 / (1 + exp(-Y)) for a normal Y: a sector's PD in the Macro model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import oo

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Number,
    Precision,
    Scalar,
    cached,
    evaluate,
    exact,
)
from toricrisk.arithmetic.integrals import enclosed_integral
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.quadrature import integrate, normal_density, normal_mean, rough
from toricrisk.arithmetic.trapezoid import proved_bits, proved_normal_mean, strip_rule
from toricrisk.distribution.continuous import ContinuousDistribution, ContinuousLaw, TransformedNormal
from toricrisk.distribution.grid import infinite_sign

Kernel = Callable[[Arithmetic], Scalar]

_STEEP = 10
_U, _START, _SPREAD, _Z = sympy.symbols("u start spread z", real=True, cls=sympy.Dummy)


def logistic(K: Arithmetic, y: Scalar) -> Scalar:
    """Equation (49)."""
    return 1 / (1 + K.exp(-y))


def logistic_mean(K: Arithmetic, mean: Any, variance: Scalar, power: int = 1) -> Scalar:
    """Return E[p^power] for one mean of Y, or for an array of them."""
    if variance == 0:
        return logistic(K, mean) ** power
    spread = K.sqrt(variance)

    def weighted_sum(z: np.ndarray, weights: np.ndarray) -> Any:
        return weights @ logistic(K, np.add.outer(z * spread, mean)) ** power

    if K is EXACT:
        return normal_mean(K, weighted_sum, 1)
    if not variance > 0:
        raise NeedsMoreDigits
    if not isinstance(K, Balls):
        width = 1 / max(spread, 1)
        steep = None if np.ndim(mean) or width == 1 else (-mean * width, width)
        return normal_mean(K, weighted_sum, width, steep=steep)
    if spread > _STEEP:
        function, limits = (
            logistic(EXACT, _START + _SPREAD * _U) ** power * normal_density(EXACT, _U),
            (_U, -oo, oo),
        )
        return np.frompyfunc(
            lambda m: enclosed_integral(K, function, limits, {_START: m, _SPREAD: spread}), 1, 1
        )(mean)
    # Off the real line, |logistic(x + iv)| <= logistic(x) / cos(v / 2).
    highest = math.pi / max(rough(spread), 1 / math.sqrt(K.bits))
    rule = strip_rule(lambda a: a * a / 2 - power * (a * spread / 2).cos().log(), highest, proved_bits(K))
    return proved_normal_mean(K, weighted_sum, rule)


def logit_normal(mean: Kernel, variance: Kernel, precision: Precision) -> ContinuousDistribution:
    """Return the law of the default rate, from the kernels of the mean and the variance of its logit."""
    mean, variance = cached(mean), cached(variance)
    if evaluate(variance, "exact" if precision == "exact" else 1) == 0:
        return _Certain(_Point(logistic(EXACT, mean(EXACT))), precision, quantity="default rate")
    return ContinuousDistribution(_LogitNormal(mean, variance), precision, quantity="default rate")


class _LogitNormal(TransformedNormal):
    high = sympy.S.One

    def __init__(self, mean: Kernel, variance: Kernel) -> None:
        self._mean, self._variance = mean, variance

    def _normal(self, K: Arithmetic) -> tuple[Scalar, Scalar]:
        """Return the mean and the standard deviation of Y. Its tails cancel, so float64 goes to balls."""
        K.escalate()
        mean, variance = self._mean(K), self._variance(K)
        if K is not EXACT and not (mean.rad() < 1e-6 * (1 + abs(mean)) and variance > 0):
            raise NeedsMoreDigits
        return mean, K.sqrt(variance)

    def normal_score(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        mean, spread = self._normal(K)
        return (K.log(K.number(x / (1 - x))) - mean) / spread

    def density(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return normal_density(K, self.normal_score(K, x)) / self._normal(K)[1] / K.number(x * (1 - x))

    def density_at_end(self, end: sympy.Expr) -> sympy.Expr:
        return sympy.S.Zero

    def excess(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return _excess_past(K, *self._normal(K), self.normal_score(K, x))

    def quantile(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        mean, spread = self._normal(K)
        return logistic(K, mean + spread * K.number(NormalQuantile(level)))

    def tail_mean(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        excess = _excess_past(K, *self._normal(K), K.number(NormalQuantile(level)))
        return self.quantile(K, level) + excess / K.number(1 - level)

    def mean(self, K: Arithmetic) -> Scalar:
        return logistic_mean(K, self._normal(K)[0], self._variance(K))

    def variance(self, K: Arithmetic) -> Scalar:
        mean, variance = self._normal(K)[0], self._variance(K)
        if K is not EXACT and mean > 0:  # 1 - p has the same variance, and its moments do not cancel
            mean = -mean
        return logistic_mean(K, mean, variance, 2) - logistic_mean(K, mean, variance) ** 2


def _excess_past(K: Arithmetic, mean: Scalar, spread: Scalar, z: Scalar) -> Scalar:
    """Return E[max(p - x, 0)], where x is the rate that lies z standard deviations above the median."""
    start = mean + spread * z

    def beyond(K: Arithmetic, u: Any, start: Scalar, spread: Scalar, z: Scalar) -> Any:
        rise = (
            -K.expm1(-u * spread) * logistic(K, u * spread + start) * logistic(K, -start)
        )  # p - x, uncancelled
        return rise * normal_density(K, u + z)

    if not isinstance(K, Balls):
        return integrate(K, lambda t: beyond(K, K.exp(t), start, spread, z) * K.exp(t), (0, 0), 1)
    if z.mid() < -1:  # the shortfall below x is an excess of 1 - p, and is the shorter tail
        whole = logistic_mean(K, mean, spread * spread) - logistic(K, start)
        return whole + _excess_past(K, -mean, spread, -z)
    if not z.rad() < 1e-6:
        raise NeedsMoreDigits
    known = {_START: start, _SPREAD: spread, _Z: z}
    return enclosed_integral(K, beyond(EXACT, _U, *known), (_U, sympy.S.Zero, oo), known)


class _Point(ContinuousLaw):
    """A default rate without variance, as when every shock that drives it is given."""

    def __init__(self, value: sympy.Expr) -> None:
        self.low = self.high = value

    def density(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return sympy.DiracDelta(x - self.low)

    def density_at_end(self, end: sympy.Expr) -> sympy.Expr:
        return sympy.oo

    def at_most(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return K.number(sympy.Heaviside(x - self.low, 1))

    def above(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return 1 - self.at_most(K, x)

    def excess(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return K.number(sympy.Max(self.low - x, 0))

    def mean(self, K: Arithmetic, level: Any = None) -> Scalar:
        return K.number(self.low)

    quantile = tail_mean = mean

    def variance(self, K: Arithmetic) -> Scalar:
        return K.number(0)


class _Certain(ContinuousDistribution):
    def __repr__(self) -> str:
        return f"<The certain {self.quantity} {self.mean()}>"

    def _located(self, x: Number, name: str = "x") -> tuple[sympy.Expr, int]:
        """Count the point itself as past the end, since all the probability lies on it."""
        if infinite_sign(x):
            return super()._located(x, name)
        value = exact(x, name)
        gap = value - self._law.low
        return value, 0 if gap.free_symbols else 1 if sign(gap) >= 0 else -1
