"""The arithmetic `K` that a formula is written against."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import sympy

from toricrisk.errors import InputError, listed

Scalar: TypeAlias = Any
"""A float, a ball or a SymPy expression, according to the arithmetic; or an array of them."""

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

    def _apply(self, name: str, x: Scalar) -> Scalar:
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

    def at_most_one(self, chances: Scalar) -> Scalar:
        """Undo the rounding that lifts a float64 probability above 1."""
        return chances

    def at_least_zero(self, values: Scalar) -> Scalar:
        """Undo the rounding that takes a float64 difference below 0."""
        return values

    def escalate_if(self, is_unresolved: Callable[[], object]) -> None:  # noqa: B027
        """In float64, which cannot see its own errors, hand the kernel over to balls if this holds."""

    def escalate(self) -> None:
        """Hand over to balls a kernel that float64 never resolves."""
        self.escalate_if(lambda: True)

    @property
    def pi(self) -> Scalar:
        return self.number(sympy.pi)

    def exp(self, x: Scalar) -> Scalar:
        return self._apply("exp", x)

    def expm1(self, x: Scalar) -> Scalar:
        return self._apply("expm1", x)

    def log(self, x: Scalar) -> Scalar:
        return self._apply("log", x)

    def log1p(self, x: Scalar) -> Scalar:
        return self._apply("log1p", x)

    def sqrt(self, x: Scalar) -> Scalar:
        return self._apply("sqrt", x)

    def sin(self, x: Scalar) -> Scalar:
        return self._apply("sin", x)

    def cos(self, x: Scalar) -> Scalar:
        return self._apply("cos", x)

    def log_gamma(self, x: Scalar) -> Scalar:
        return self._apply("log_gamma", x)

    def normal_cdf(self, x: Scalar) -> Scalar:
        """Phi(x), accurate in the far left tail."""
        return self._apply("normal_cdf", x)

    def normal_quantile(self, p: Scalar) -> Scalar:
        """The inverse of Phi, accurate for tiny `p`. Near 1, pass the exact 1 - p and negate."""
        return self._apply("normal_quantile", p)


def require_number(value: sympy.Expr) -> None:
    """Refuse to give digits of an expression that holds symbols."""
    if value.free_symbols:
        raise InputError(
            f"No digits can be given while {listed(sorted(value.free_symbols, key=str))} has no value. "
            'Give numbers for the symbols, or ask for precision="exact".'
        )


Kernel: TypeAlias = Callable[[Arithmetic], np.ndarray]
"""Gives some values in any arithmetic."""


class cached(Generic[T]):
    """A function of the arithmetic, computed once for each. Pickling drops the values, as balls have none."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self.known: dict[Arithmetic, T] = {}

    def __call__(self, K: Arithmetic) -> T:
        if K not in self.known:
            self.known[K] = self._function(K)
        return self.known[K]

    def __getstate__(self) -> dict[str, Any]:
        return {"_function": self._function, "known": {}}
