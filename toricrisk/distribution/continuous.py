"""`ContinuousDistribution`: a law with a density, read at the precision of the call that made it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    exact,
)
from toricrisk.arithmetic.base import require_number
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.readable import shortest
from toricrisk.distribution.functions import USE_SYMPY, UserFunction, undefined_at
from toricrisk.distribution.grid import infinite_sign
from toricrisk.distribution.law import Law, as_array, elementwise
from toricrisk.distribution.moments import cumulants_from_moments
from toricrisk.distribution.normal_means import estimated_mean, formula_mean
from toricrisk.errors import InputError, PrecisionError, ToricRiskError, shown
from toricrisk.plotting import plot_tail

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_TABLE_LEVELS = ("0.01", "0.05", "0.25", "0.5", "0.75", "0.9", "0.95", "0.99", "0.999", "0.9999", "0.999999")


class ContinuousLaw(ABC):
    """What a model supplies. Each `x` is exact and inside the support, and each `level` inside (0, 1)."""

    low: sympy.Expr = sympy.S.Zero
    high: sympy.Expr = sympy.oo

    @abstractmethod
    def density(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        """Return the density."""

    @abstractmethod
    def density_at_end(self, end: sympy.Expr) -> sympy.Expr:
        """Return the limit of the density at a finite end of the support, which may be infinite."""

    @abstractmethod
    def at_most(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        """Return P(X <= x)."""

    @abstractmethod
    def above(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        """Return P(X > x)."""

    @abstractmethod
    def excess(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        """Return E[max(X - x, 0)]. It may cancel, as it is never run in float64."""

    @abstractmethod
    def quantile(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        """Return the x with P(X <= x) = level."""

    @abstractmethod
    def tail_mean(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        """Return the mean of X above that quantile."""

    @abstractmethod
    def mean(self, K: Arithmetic) -> Scalar:
        """Return E[X]."""

    @abstractmethod
    def variance(self, K: Arithmetic) -> Scalar:
        """Return the variance of X."""

    def of_normal(self, y: sympy.Symbol) -> sympy.Expr:
        """Return X as a function of a standard normal variable: its quantile at the level Phi(y)."""
        level = sympy.Dummy("level", positive=True)
        formula = self.quantile(EXACT, level).xreplace({NormalQuantile(level): y})
        return formula.xreplace({level: EXACT.normal_cdf(y)})


class TransformedNormal(ContinuousLaw):
    """The law of an increasing function of one standard normal variable."""

    @abstractmethod
    def normal_score(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        """Return the value of that variable at which the function is x."""

    def at_most(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return K.normal_cdf(self.normal_score(K, x))

    def above(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return K.normal_cdf(-self.normal_score(K, x))


def infinity(precision: Precision, direction: int = 1) -> Any:
    """Return plus or minus infinity as users get it."""
    return direction * (math.inf if precision == "float64" else sympy.oo)


def without_float64(kernel: Callable[[Arithmetic], Any]) -> Callable[[Arithmetic], Any]:
    """Return a kernel that cancels, so that `evaluate` runs it in balls even for a float64 result."""

    def careful(K: Arithmetic) -> Scalar:
        K.escalate()
        return kernel(K)

    return careful


class ContinuousDistribution(Law):
    """A law with a density. A symbol given for x or a level stands for a value inside its range.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    def __init__(self, law: ContinuousLaw, precision: Precision, *, quantity: str = "loss") -> None:
        self._law, self.precision, self.quantity = law, precision, quantity

    def __repr__(self) -> str:
        support = f"({self._law.low}, {self._law.high})"
        return f"<ContinuousDistribution of {self.quantity} on {support}, precision={self.precision!r}>"

    def _constant(self, value: Any) -> Value:
        if value is sympy.oo:
            return infinity(self.precision)
        return evaluate(lambda K: K.number(value), self.precision)

    def _located(self, x: Number, name: str = "x") -> tuple[sympy.Expr, int]:
        """Return x exactly, and -1 or 1 if it lies at or beyond an end of the support."""
        if infinite_sign(x):
            return infinite_sign(x) * sympy.oo, infinite_sign(x)
        value, law = exact(x, name), self._law
        if value.free_symbols:
            return value, 0
        if sign(value - law.low) <= 0:
            return value, -1
        return value, int(law.high is not sympy.oo and sign(value - law.high) >= 0)

    def _read(self, formula: Callable[..., Scalar], x: Number, limits: tuple[int, int]) -> Value:
        value, side = self._located(x)
        if side:
            return self._constant(limits[side > 0])
        return evaluate(lambda K: formula(K, value), self.precision)

    def pdf(self, x: Number) -> Value:
        """Return the density; at an end of the support, its limit."""

        def at(x: Number) -> Any:
            value = self._located(x)[0]
            if value.is_finite and value in (self._law.low, self._law.high):
                return self._constant(self._law.density_at_end(value))
            return self._read(self._law.density, x, (0, 0))

        return elementwise(at, x)

    def cdf(self, x: Number) -> Value:
        return elementwise(lambda x: self._read(self._law.at_most, x, (0, 1)), x)

    def sf(self, x: Number) -> Value:
        return elementwise(lambda x: self._read(self._law.above, x, (1, 0)), x)

    def mean(self) -> Value:
        return evaluate(self._law.mean, self.precision)

    def var(self) -> Value:
        return evaluate(self._law.variance, self.precision)

    def std(self) -> Value:
        return evaluate(without_float64(lambda K: K.sqrt(self._law.variance(K))), self.precision)

    def support(self) -> tuple[Value, Value]:
        return self._constant(self._law.low), self._constant(self._law.high)

    def _mean_of(self, formula: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
        y = sympy.Dummy("y", real=True)
        return formula_mean(formula.xreplace({x: self._law.of_normal(y)}), y)

    def _moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        x, mean = sympy.Dummy("x"), self._law.mean(K)
        higher = (K.number(self._mean_of(x**n, x)) for n in range(3, order + 1))
        return [K.number(1), mean, self._law.variance(K) + mean * mean, *higher]

    def _tidied(self, kernel: Callable[[Arithmetic], Scalar]) -> Value:
        if self._law.low == self._law.high:  # only exact work shows that a certain value has no spread
            return self._constant(shortest(kernel(EXACT)))
        value = evaluate(without_float64(kernel), self.precision)
        return shortest(value) if self.precision == "exact" else value

    def _moment(self, order: int, central: bool) -> Value:
        def kernel(K: Arithmetic) -> Scalar:
            x = sympy.Dummy("x")
            if not central and order > 2:
                return K.number(self._mean_of(x**order, x))
            moments = self._moments(K, order)
            if not central:
                return moments[order]
            return sum(
                math.comb(order, j) * moments[j] * (-moments[1]) ** (order - j) for j in range(order + 1)
            )

        return self._tidied(kernel)

    def _cumulant(self, order: int) -> Value:
        return self._tidied(lambda K: cumulants_from_moments(K, self._moments(K, order))[order])

    def _expect(self, f: UserFunction) -> Value:
        may_estimate = self.precision == "float64" and f.is_python
        formula = f.confirmed(Fraction(k, 7) ** 3 for k in range(1, 7))
        if formula is not None:
            try:
                return self._constant(self._mean_of(formula, f.x))
            except PrecisionError as error:
                if not may_estimate:
                    raise PrecisionError(
                        "The mean of f could not be proved: it may be 0, infinite or undefined. A float64 law "
                        "estimates it if f is a Python function.",
                        error.enclosure,
                    ) from error
            except ToricRiskError:
                if not may_estimate:
                    raise
        if not may_estimate:
            raise InputError(f"f takes no symbol, so its mean cannot be proved. {USE_SYMPY}, or use float64.")
        transform = self._float_transform()

        def values(y: np.ndarray) -> np.ndarray:
            x = transform(y)
            found = f.floats(x.tolist())
            if not np.isfinite(found).all():
                raise undefined_at(x[~np.isfinite(found)][0])
            return found

        return estimated_mean(values)

    def _float_transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return `of_normal` for arrays. Values that round to an end of the support are kept just inside."""
        y = sympy.Dummy("y", real=True)
        formula = self._law.of_normal(y)
        require_number(formula.xreplace({y: sympy.S.Zero}))
        function = sympy.lambdify(y, formula.evalf(17), "scipy")
        low, high = self._in_float64().support()

        def transform(scores: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = function(scores) + np.zeros(len(scores))
            return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))

        return transform

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self._float_transform()(generator.standard_normal(count))

    def value_at_risk(self, level: Number) -> Value:
        def at(level: Number) -> Value:
            share = between(level, "level", 0, 1, ends="(]")
            if share == 1:
                return self._constant(self._law.high)
            return evaluate(lambda K: self._law.quantile(K, share), self.precision)

        return elementwise(at, level)

    def expected_shortfall(self, level: Number) -> Value:
        def at(level: Number) -> Value:
            share = between(level, "level", 0, 1, ends="[)")
            if share == 0:
                return self.mean()
            return evaluate(lambda K: self._law.tail_mean(K, share), self.precision)

        return elementwise(at, level)

    def _excess(self, K: Arithmetic, value: sympy.Expr, side: int) -> Scalar:
        if side:
            return K.number(0) if side > 0 else self._law.mean(K) - K.number(value)
        return self._law.excess(K, value)

    def mean_excess(self, x: Number) -> Value:
        def at(x: Number) -> Value:
            value, side = self._located(x)
            if side > 0:
                raise InputError(f"The {self.quantity} cannot exceed {shown(x)}, so it has no excess.")
            exact(value, "x")

            def kernel(K: Arithmetic) -> Scalar:
                return self._excess(K, value, side) / (1 if side else self._law.above(K, value))

            return evaluate(without_float64(kernel), self.precision)

        return elementwise(at, x)

    def tranche_loss(self, attach: Number, detach: Number) -> Value:
        def at(attach: Number, detach: Number) -> Value:
            low, high = self._located(exact(attach, "attach")), self._located(detach, "detach")
            if (high[0] - low[0]).is_extended_negative:
                raise InputError(f"detach is {shown(detach)}, below attach, {shown(attach)}. Swap them.")
            if low == high:
                return self._constant(0)
            return evaluate(
                without_float64(lambda K: self._excess(K, *low) - self._excess(K, *high)), self.precision
            )

        return elementwise(at, attach, detach)

    def _in_float64(self) -> "ContinuousDistribution":
        return ContinuousDistribution(self._law, "float64", quantity=self.quantity)

    def to_frame(self, *, at: Any = None, numeric: bool = False) -> "pd.DataFrame":
        """Return `pdf`, `cdf` and `sf` at the points `at`, or else at round numbers across the law."""
        import pandas as pd

        if at is None:
            at = np.unique([float(f"{x:.2g}") for x in self._in_float64().value_at_risk(_TABLE_LEVELS)])
        x, law = as_array(at).ravel(), self._in_float64() if numeric else self
        columns = {"pdf": law.pdf(x), "cdf": law.cdf(x), "sf": law.sf(x)}
        return pd.DataFrame(columns, index=pd.Index(x, name=self.quantity))

    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        law = self._in_float64()
        x = np.linspace(0, 1, 300) ** 2 * (law.value_at_risk(1 - least) - float(self._law.low))
        x += float(self._law.low)
        return plot_tail(x, law.sf(x), quantity=self.quantity, steps=False, ax=ax, label=label)
