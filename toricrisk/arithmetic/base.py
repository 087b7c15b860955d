"""The arithmetic `K` that a formula is written against, in float64 and in SymPy."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import sympy

from toricrisk.errors import InputError, listed

Scalar: TypeAlias = Any
"""A float, a ball or a SymPy expression, according to the arithmetic."""

T = TypeVar("T")


class NeedsMoreDigits(Exception):
    """Raised by a kernel whose arithmetic is too coarse; `evaluate` reruns it in finer balls."""


class Arithmetic(ABC):
    """Numbers of one kind. Their operators are Python's, and the functions here also map over arrays."""

    dtype: ClassVar[Any] = object

    @abstractmethod
    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        """Convert an exact value."""

    @abstractmethod
    def _function(self, name: str) -> Callable[[Scalar], Scalar]:
        """Return the scalar function of this name."""

    def _apply(self, name: str, x: Any) -> Any:
        function = self._function(name)
        return np.frompyfunc(function, 1, 1)(x) if isinstance(x, np.ndarray) else function(x)

    def array(self, values: Iterable[Any]) -> np.ndarray:
        """Convert exact values, keeping the shape of an array."""
        source = values if isinstance(values, np.ndarray) else np.array(list(values), dtype=object)
        converted = np.empty(source.size, dtype=self.dtype)
        converted[:] = [self.number(value) for value in source.ravel().tolist()]
        return converted.reshape(source.shape)

    def zeros(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self.number(0), dtype=self.dtype)

    def ones(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self.number(1), dtype=self.dtype)

    def convolve(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Multiply two polynomials, keeping the relative accuracy of small coefficients."""
        return np.convolve(first, second)

    def at_most_one(self, chances: Any) -> Any:
        """Undo the rounding that lifts a float64 probability above 1."""
        return chances

    @property
    def pi(self) -> Scalar:
        return self.number(sympy.pi)

    def exp(self, x: Any) -> Any:
        return self._apply("exp", x)

    def expm1(self, x: Any) -> Any:
        return self._apply("expm1", x)

    def log(self, x: Any) -> Any:
        return self._apply("log", x)

    def log1p(self, x: Any) -> Any:
        return self._apply("log1p", x)

    def sqrt(self, x: Any) -> Any:
        return self._apply("sqrt", x)

    def sin(self, x: Any) -> Any:
        return self._apply("sin", x)

    def cos(self, x: Any) -> Any:
        return self._apply("cos", x)

    def log_gamma(self, x: Any) -> Any:
        return self._apply("log_gamma", x)

    def normal_cdf(self, x: Any) -> Any:
        """Phi(x), accurate in the far left tail."""
        return self._apply("normal_cdf", x)

    def normal_quantile(self, p: Any) -> Any:
        """The inverse of Phi, accurate for tiny `p`. Near 1, pass the exact 1 - p and negate."""
        return self._apply("normal_quantile", p)


def require_number(value: sympy.Expr) -> None:
    """Refuse to give digits of an expression that holds symbols."""
    if value.free_symbols:
        raise InputError(
            f"No digits can be given while {listed(sorted(value.free_symbols, key=str))} has no value. "
            'Give numbers for the symbols, or ask for precision="exact".'
        )


@dataclass(frozen=True)
class Float64(Arithmetic):
    """NumPy's doubles."""

    dtype: ClassVar[Any] = np.float64

    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        if isinstance(value, sympy.Expr):
            if not value.is_Rational:
                from toricrisk.arithmetic.precision import evaluate

                return self.number(Fraction(str(evaluate(lambda K: K.number(value), 20))))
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

    def at_most_one(self, chances: Any) -> Any:
        return np.minimum(chances, 1)

    @property
    def pi(self) -> Scalar:
        return math.pi


@dataclass(frozen=True)
class Exact(Arithmetic):
    """SymPy expressions."""

    def number(self, value: int | Fraction | sympy.Expr) -> Scalar:
        return sympy.sympify(value, strict=True)

    def _function(self, name: str) -> Callable[[Scalar], Scalar]:
        from toricrisk.arithmetic.erfc import erfc
        from toricrisk.arithmetic.normal import NormalQuantile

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


Kernel: TypeAlias = Callable[[Arithmetic], np.ndarray]
"""Gives some values in any arithmetic."""


class cached(Generic[T]):
    """A function of the arithmetic, computed once for each. Pickling drops the values, as balls have none."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self._values: dict[Arithmetic, T] = {}

    def __call__(self, K: Arithmetic) -> T:
        if K not in self._values:
            self._values[K] = self._function(K)
        return self._values[K]

    def __getstate__(self) -> dict[str, Any]:
        return {"_function": self._function, "_values": {}}
