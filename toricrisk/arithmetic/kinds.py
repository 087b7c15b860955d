"""The arithmetics beside balls: NumPy's doubles, and SymPy's expressions."""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
import sympy

from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.enclosure import to_digits
from toricrisk.arithmetic.erfc import erfc
from toricrisk.arithmetic.functions import Unprovable
from toricrisk.arithmetic.normal import NormalQuantile


@dataclass(frozen=True)
class Float64(Arithmetic):
    """NumPy's doubles."""

    dtype: ClassVar[Any] = np.float64

    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        if isinstance(value, sympy.Expr):
            if not value.is_Rational:
                return self.number(Fraction(str(_nearest_decimal(value))))
            value = Fraction(int(value.p), int(value.q))
        try:
            rounded = float(value)
        except OverflowError:
            raise NeedsMoreDigits from None
        if abs(rounded) < sys.float_info.min and value != 0:
            raise NeedsMoreDigits
        return np.float64(rounded)

    def array(self, values: Iterable[Any]) -> np.ndarray:
        if isinstance(values, np.ndarray) and values.dtype != object:
            return values.astype(np.float64)
        return super().array(values)

    def zeros(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.zeros(shape)

    def ones(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.ones(shape)

    def _function(self, name: str) -> Callable[[Scalar], Scalar]:
        special = {"log_gamma": "gammaln", "normal_cdf": "ndtr", "normal_quantile": "ndtri"}
        if name not in special:
            return getattr(np, name)
        import scipy.special

        return getattr(scipy.special, special[name])

    def _apply(self, name: str, x: Any) -> Any:
        return self._function(name)(x)

    def at_most_one(self, chances: Scalar) -> Scalar:
        return np.minimum(chances, 1)

    def at_least_zero(self, values: Scalar) -> Scalar:
        return np.maximum(values, 0)

    def escalate_if(self, is_unresolved: Callable[[], object]) -> None:
        if is_unresolved():
            raise NeedsMoreDigits

    @property
    def pi(self) -> Scalar:
        return math.pi


def _nearest_decimal(value: sympy.Expr) -> sympy.Expr:
    try:
        return to_digits(lambda K: K.number(value), 20)
    except Unprovable:  # float64 promises no proof, so SymPy's estimate will do
        if not (estimate := value.evalf(20)).is_Float:
            raise
        return estimate


@dataclass(frozen=True)
class Exact(Arithmetic):
    """SymPy expressions."""

    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        return sympy.sympify(value, strict=True)

    def _function(self, name: str) -> Callable[[Scalar], Scalar]:
        composed = {
            "expm1": lambda x: sympy.exp(x) - 1,
            "log1p": lambda x: sympy.log(1 + x),
            "log_gamma": sympy.loggamma,
            "normal_cdf": lambda x: erfc(-x / sympy.sqrt(2)) / 2,
            "normal_quantile": NormalQuantile,
        }
        return composed[name] if name in composed else getattr(sympy, name)


FLOAT64 = Float64()
EXACT = Exact()
