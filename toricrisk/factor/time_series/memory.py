"""How the correlation of the factor decays with the lag: section 2 of the notes on Hisakado and Mori."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Value,
    between,
    evaluate,
    exact,
    integer,
    positive,
)
from toricrisk.distribution.continuous import infinity, without_float64
from toricrisk.distribution.grid import infinite_sign
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.parameters import Parametrized, equation
from toricrisk.factor.time_series.sums import PowerSum, power

MAX_MATRIX_PERIODS = 2_000


def count_or_symbol(value: Number, name: str, low: int = 1) -> sympy.Expr:
    """Return a whole number from `low` up, or an expression in symbols."""
    number = between(value, name, low)
    return number if number.free_symbols else sympy.Integer(integer(value, name, low))


def horizon_of(horizon: Number) -> sympy.Expr:
    """Return a number of periods, with None for all time."""
    return sympy.oo if horizon is None or infinite_sign(horizon) > 0 else count_or_symbol(horizon, "horizon")


def evaluated(formula: sympy.Expr, precision: Precision) -> Value:
    """Return a closed form at a precision. It may cancel, or be infinite."""
    if formula.is_infinite and precision != "exact":
        return infinity(precision, 1 if formula.is_extended_positive else -1)
    return evaluate(without_float64(lambda K: K.number(formula)), precision)


class Memory(Parametrized, ABC):
    """The correlation d(i) of a stationary standard normal factor with itself, i periods later."""

    @abstractmethod
    def at(self, K: Arithmetic, lags: np.ndarray) -> np.ndarray:
        """Return d at an array of lags in `K`."""

    @abstractmethod
    def decay(self, lag: sympy.Expr) -> sympy.Expr:
        """Return d(lag)."""

    @abstractmethod
    def lag_sum(self, periods: sympy.Expr, exponent: Any = 1) -> sympy.Expr:
        """Return the sum of d(i)**exponent over the lags 0 to periods - 1; periods may be infinite."""

    @abstractmethod
    def pair_sum(self, periods: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        """Return the sum of d**exponent over all ordered pairs of different periods."""

    @abstractmethod
    def growth(self, periods: sympy.Expr, linear: Any, first_order: sympy.Expr) -> sympy.Expr:
        """Return the leading term of a variance.

        ``linear()`` is that term under short memory, and `first_order` the part of a covariance linear in d.
        """

    def _formula(self) -> Any:
        i = sympy.Symbol("i", integer=True, nonnegative=True)
        return equation("d", i, self.decay(i))

    def autocorrelation(self, lag: Number, *, precision: Precision | None = None) -> Value:
        """Return d(lag)."""
        chosen = self._precision(precision, *as_array(lag).flat)

        def at(lag: Number) -> Any:
            return evaluated(self.decay(count_or_symbol(abs(exact(lag, "lag")), "lag", 0)), chosen)

        return elementwise(at, lag)

    def matrix(self, periods: Number, *, precision: Precision | None = None) -> np.ndarray:
        """Return the factor's correlation matrix over this many periods."""
        lags = np.arange(min(integer(periods, "periods", 1), MAX_MATRIX_PERIODS + 1))
        if len(lags) > MAX_MATRIX_PERIODS:
            raise LimitError(f"periods is {shown(periods)}; a matrix may have {MAX_MATRIX_PERIODS:,} rows.")
        row = evaluate(lambda K: self.at(K, K.array(lags)), self._precision(precision))
        return row[np.abs(lags - lags[:, np.newaxis])]

    def impact(self, horizon: Number = None, *, precision: Precision | None = None) -> Any:
        """Return how far a unit shock moves the expected factor, summed from its own period on."""
        periods = horizon_of(horizon)
        return evaluated(self.lag_sum(periods), self._precision(precision, periods))

    def draw(self, periods: int, generator: np.random.Generator, size: int) -> np.ndarray:
        """Draw paths by circulant embedding, which is exact because d is convex and falling."""
        row = self.at(FLOAT64, np.arange(periods + 1.0))
        spectrum = np.fft.rfft(np.concatenate([row, row[-2:0:-1]])).real
        noise = np.fft.rfft(generator.standard_normal((size, 2 * periods)))
        return np.fft.irfft(noise * np.sqrt(spectrum.clip(0)))[:, :periods]


def require_memory(memory: Any) -> Memory:
    """Return `memory`, if it is one."""
    if not isinstance(memory, Memory):
        raise InputError(f"memory is {shown(memory)}; give ExponentialMemory(theta) or PowerMemory(gamma).")
    return memory


class ExponentialMemory(Memory):
    """Short memory: d(i) = theta**i, with theta in [0, 1).

    Examples
    --------
    >>> ExponentialMemory("0.9").impact(precision="exact")
    10
    """

    _fields = ("theta",)

    def __init__(self, theta: Number) -> None:
        self.theta = between(theta, "theta", 0, 1, ends="[)")

    def at(self, K: Arithmetic, lags: np.ndarray) -> np.ndarray:
        return K.number(self.theta) ** lags

    def decay(self, lag: sympy.Expr) -> sympy.Expr:
        return power(self.theta, lag)

    def lag_sum(self, periods: sympy.Expr, exponent: Any = 1) -> sympy.Expr:
        if self.theta == 0:
            return sympy.S.One
        return (1 - (0 if periods is sympy.oo else power(self.theta, exponent * periods))) / (
            1 - self.theta**exponent
        )

    def pair_sum(self, periods: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        ratio = self.theta**exponent
        return 2 * ratio * (periods - self.lag_sum(periods, exponent)) / (1 - ratio)

    def growth(self, periods: sympy.Expr, linear: Any, first_order: sympy.Expr) -> sympy.Expr:
        return linear()


class PowerMemory(Memory):
    """d(i) = (i + 1)**-gamma, with gamma above 0. The memory is long if gamma is at most 1.

    Examples
    --------
    >>> PowerMemory("0.5").impact(100, precision=22)
    18.58960382478415342236
    """

    _fields = ("gamma",)

    def __init__(self, gamma: Number) -> None:
        self.gamma = positive(gamma, "gamma")

    def at(self, K: Arithmetic, lags: np.ndarray) -> np.ndarray:
        return (lags + 1) ** -K.number(self.gamma)

    def decay(self, lag: sympy.Expr) -> sympy.Expr:
        return (lag + 1) ** -self.gamma

    def lag_sum(self, periods: sympy.Expr, exponent: Any = 1) -> sympy.Expr:
        s = exponent * self.gamma
        if periods is not sympy.oo:
            return PowerSum(periods, s)
        return sympy.zeta(s) if exponent != 1 else sympy.Piecewise((sympy.zeta(s), s > 1), (sympy.oo, True))

    def pair_sum(self, periods: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        s = exponent * self.gamma
        return 2 * ((periods + 1) * PowerSum(periods, s) - PowerSum(periods, s - 1) - periods)

    def growth(self, periods: sympy.Expr, linear: Any, first_order: sympy.Expr) -> sympy.Expr:
        gamma = self.gamma
        regimes = [
            (lambda: 2 * first_order * periods ** (2 - gamma) / ((1 - gamma) * (2 - gamma)), gamma < 1),
            (lambda: 2 * first_order * periods * sympy.log(periods), sympy.Eq(gamma, 1)),
            (linear, sympy.true if gamma.free_symbols else gamma > 1),
        ]
        return sympy.Piecewise(*((term(), holds) for term, holds in regimes if holds is not sympy.false))
