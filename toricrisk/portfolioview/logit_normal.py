"""The law of p = 1 / (1 + exp(-Y)) for a normal Y: a sector's PD in the Macro model."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    NeedsMoreDigits,
    Number,
    Precision,
    Scalar,
    cached,
    evaluate,
    exact,
)
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.quadrature import integrate, normal_density, normal_mean, rough
from toricrisk.distribution.grid import infinite_sign
from toricrisk.distribution.law import Law, elementwise, exact_level
from toricrisk.errors import InputError, shown
from toricrisk.plotting import plot_tail

Kernel = Callable[[Arithmetic], Scalar]

_TABLE_LEVELS = ("0.001", "0.01", "0.05", "0.25", "0.5", "0.75", "0.95", "0.99", "0.999", "0.9999")


def logistic(K: Arithmetic, y: Any) -> Any:
    """Equation (49)."""
    return 1 / (1 + K.exp(-y))


def logistic_mean(K: Arithmetic, mean: Any, variance: Scalar, power: int = 1) -> Any:
    """Return E[p^power] for one mean of Y, or for an array of them."""
    if variance == 0:
        return logistic(K, mean) ** power
    spread, width, steep = K.sqrt(variance), 1.0, None
    if K is not EXACT:
        if not variance > 0:
            raise NeedsMoreDigits
        width = 1 / max(rough(spread), 1)
        steep = None if np.ndim(mean) or width == 1 else (-rough(mean) * width, width)

    def weighted_sum(z: np.ndarray, weights: np.ndarray) -> Any:
        return weights @ logistic(K, np.add.outer(z * spread, mean)) ** power

    return normal_mean(K, weighted_sum, width, steep=steep)


class LogitNormal(Law):
    """The continuous law of a default rate whose logit is normal. With variance 0 it is one point.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    quantity = "default rate"

    def __init__(self, mean: Kernel, variance: Kernel, precision: Precision) -> None:
        self._mean, self._variance, self.precision = cached(mean), cached(variance), precision

    def __repr__(self) -> str:
        return f"<LogitNormal law of the {self.quantity}, precision={self.precision!r}>"

    def _evaluate(self, kernel: Callable[[Arithmetic, Scalar, Scalar], Any]) -> Any:
        """Run ``kernel(K, mean of Y, its standard deviation)``; in balls for float64 too, as tails cancel."""

        def run(K: Arithmetic) -> Any:
            if K is FLOAT64:
                raise NeedsMoreDigits
            mean, variance = self._mean(K), self._variance(K)
            if K is not EXACT and not (mean.is_finite() and (variance > 0 or variance == 0)):
                raise NeedsMoreDigits
            return kernel(K, mean, K.sqrt(variance))

        return evaluate(run, self.precision)

    def _at(self, kernel: Callable[..., Scalar], x: Number) -> Any:
        """Run ``kernel(K, mean, spread, x)`` at each exact x."""
        return elementwise(lambda x: self._evaluate(lambda *state: kernel(*state, _point(x, "x"))), x)

    def pdf(self, x: Number) -> Any:
        """Return the density."""

        def kernel(K: Arithmetic, mean: Scalar, spread: Scalar, x: sympy.Expr) -> Scalar:
            if spread == 0:
                raise InputError("This default rate is certain, so it has no density. Use mean or cdf.")
            if _side(x):
                return K.number(0)
            return normal_density(K, (_logit(K, x) - mean) / spread) / spread / K.number(x * (1 - x))

        return self._at(kernel, x)

    def cdf(self, x: Number) -> Any:
        return self._at(lambda *state: _probability(*state, above=False), x)

    def sf(self, x: Number) -> Any:
        return self._at(lambda *state: _probability(*state, above=True), x)

    def mean(self) -> Any:
        return self._evaluate(lambda K, mean, spread: logistic_mean(K, mean, self._variance(K)))

    def _var(self, K: Arithmetic, mean: Scalar, spread: Scalar) -> Scalar:
        if spread == 0:
            return K.number(0)
        if K is not EXACT and mean > 0:  # 1 - p has the same variance, and its moments do not cancel
            mean = -mean
        return logistic_mean(K, mean, self._variance(K), 2) - logistic_mean(K, mean, self._variance(K)) ** 2

    def var(self) -> Any:
        return self._evaluate(self._var)

    def std(self) -> Any:
        return self._evaluate(lambda K, mean, spread: K.sqrt(self._var(K, mean, spread)))

    def value_at_risk(self, level: Number) -> Any:
        def at(level: Number) -> Any:
            share = exact_level(level, "(]")

            def kernel(K: Arithmetic, mean: Scalar, spread: Scalar) -> Scalar:
                if share == 1:
                    return logistic(K, mean) if spread == 0 else K.number(1)
                return logistic(K, mean + spread * _score(K, share))

            return self._evaluate(kernel)

        return elementwise(at, level)

    def expected_shortfall(self, level: Number) -> Any:
        def at(level: Number) -> Any:
            share = exact_level(level, "[)")

            def kernel(K: Arithmetic, mean: Scalar, spread: Scalar) -> Scalar:
                if share == 0 or spread == 0:
                    return logistic_mean(K, mean, self._variance(K))
                z = _score(K, share)
                return logistic(K, mean + spread * z) + _excess_past(K, mean, spread, z) / K.number(1 - share)

            return self._evaluate(kernel)

        return elementwise(at, level)

    def mean_excess(self, x: Number) -> Any:
        def kernel(K: Arithmetic, mean: Scalar, spread: Scalar, x: sympy.Expr) -> Scalar:
            above = _probability(K, mean, spread, x, above=True)
            if above == 0:
                raise InputError(f"The {self.quantity} cannot exceed {shown(x)}, so it has no excess.")
            return _excess(K, mean, spread, x) / above

        return self._at(kernel, x)

    def tranche_loss(self, attach: Number, detach: Number) -> Any:
        def at(attach: Number, detach: Number) -> Any:
            low, high = _point(attach, "attach"), _point(detach, "detach")
            if (high - low).is_negative:
                raise InputError(f"detach is {shown(detach)}, below attach, {shown(attach)}. Swap them.")
            return self._evaluate(
                lambda K, *law: K.number(0) if low == high else _excess(K, *law, low) - _excess(K, *law, high)
            )

        return elementwise(at, attach, detach)

    def to_frame(self, *, numeric: bool = False) -> pd.DataFrame:
        """Return the quantiles at the usual levels; `numeric` turns them into floats."""
        law = LogitNormal(self._mean, self._variance, "float64") if numeric else self
        index = pd.Index([float(level) for level in _TABLE_LEVELS], name="level")
        return pd.DataFrame({"value_at_risk": law.value_at_risk(_TABLE_LEVELS)}, index)

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        z = np.linspace(-3.5, 4.75, 200)
        mean, spread = LogitNormal(self._mean, self._variance, "float64")._evaluate(lambda K, *law: law)
        with np.errstate(over="ignore"):
            x = logistic(FLOAT64, mean + spread * z)
        return plot_tail(x, FLOAT64.normal_cdf(-z), quantity=self.quantity, steps=False, ax=ax, label=label)


def _point(x: Number, name: str) -> sympy.Expr:
    return infinite_sign(x) * sympy.oo if infinite_sign(x) else exact(x, name)


def _side(x: sympy.Expr) -> int:
    """Return -1 at or below 0, 1 at or above 1, and 0 between them or for a symbol."""
    return -1 if x.is_extended_nonpositive else int(bool((x - 1).is_extended_nonnegative))


def _logit(K: Arithmetic, x: sympy.Expr) -> Scalar:
    return K.log(K.number(x / (1 - x)))


def _score(K: Arithmetic, level: Fraction) -> Scalar:
    if 2 * level == 1:
        return K.number(0)
    return K.normal_quantile(K.number(level)) if 2 * level < 1 else -K.normal_quantile(K.number(1 - level))


def _exceeds(K: Arithmetic, mean: Scalar, x: sympy.Expr) -> bool:
    """Say whether a certain default rate is above x. What agrees to 600 digits counts as equal."""
    gap = mean - _logit(K, x)
    if K is EXACT:
        if gap.free_symbols:
            raise InputError(
                "A certain default rate needs an ordering, which symbols lack. Give them numbers."
            )
        return sign(gap) > 0
    if gap.contains(0) and gap.rad() > K.number(Fraction(1, 10**600)):
        raise NeedsMoreDigits
    return bool(gap > 0)


def _probability(K: Arithmetic, mean: Scalar, spread: Scalar, x: sympy.Expr, *, above: bool) -> Scalar:
    if _side(x) or spread == 0:
        return K.number(int(above == (_side(x) < 0 if _side(x) else _exceeds(K, mean, x))))
    z = (_logit(K, x) - mean) / spread
    return K.normal_cdf(-z if above else z)


def _excess(K: Arithmetic, mean: Scalar, spread: Scalar, x: sympy.Expr) -> Scalar:
    """Return E[max(p - x, 0)]."""
    if x is -sympy.oo:
        raise InputError("An excess over minus infinity is infinite. Give a finite number.")
    if _side(x) > 0 or (spread == 0 and not _side(x) and not _exceeds(K, mean, x)):
        return K.number(0)
    if _side(x) < 0 or spread == 0:
        return logistic_mean(K, mean, spread * spread) - K.number(x)
    return _excess_past(K, mean, spread, (_logit(K, x) - mean) / spread)


def _excess_past(K: Arithmetic, mean: Scalar, spread: Scalar, z: Scalar) -> Scalar:
    """Return E[max(p - x, 0)], where x is the rate that lies z standard deviations above the median."""
    start, span, width = mean + spread * z, (0.0, 0.0), 0.5
    if K is not EXACT:
        if z.mid() < -1:  # the shortfall below x is an excess of 1 - p, and is the shorter tail
            whole = logistic_mean(K, mean, spread * spread) - logistic(K, start)
            return whole + _excess_past(K, -mean, spread, -z)
        if not z.rad() < 1e-6:
            raise NeedsMoreDigits
        span = (-3 - rough(K.log(abs(z) + spread + 1)), math.log(min(rough(spread), 1e3) + 10))

    def integrand(t: np.ndarray) -> Any:
        u = K.exp(t)
        rise = (
            -K.expm1(-u * spread) * logistic(K, u * spread + start) * logistic(K, -start)
        )  # p - x, uncancelled
        return rise * normal_density(K, u + z) * u

    return integrate(K, integrand, span, width)
