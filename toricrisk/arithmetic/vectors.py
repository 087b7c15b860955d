"""Columns of numbers that are screened in float64 and made exact only on demand."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, require_number
from toricrisk.arithmetic.inputs import ExactValue, between, exact, rational, simplest
from toricrisk.arithmetic.kinds import FLOAT64

"""A fraction if the value is rational, and else a SymPy expression."""

Place: TypeAlias = Callable[[int], str]
"""Names an entry in a message."""

_BLOCK = 2**15
_TINY = np.finfo(float).tiny
_SAFE_INTEGER = 2**62
_FAITHFUL = 1e15  # decimals of up to 15 digits survive the round trip through a double


def exact_value(value: Any, name: str) -> ExactValue:
    """Return a user's number as a fraction, or as an expression if it is not rational."""
    if not isinstance(value, sympy.Basic):
        return rational(value, name)
    return simplest(exact(value, name))


def objects(values: Any) -> np.ndarray:
    """Return a flat array of Python objects; tuples stay whole."""
    return np.fromiter(values, dtype=object)


class Vector(ABC):
    """An immutable column of numbers. ``np.asarray`` gives its floats, and indexing its exact values."""

    floats: np.ndarray
    """Within a few roundings of the exact values; NaN where there is a symbol."""
    nonzero: np.ndarray
    """Which entries are not exactly zero."""
    free_symbols: frozenset[sympy.Symbol] = frozenset()

    @staticmethod
    def of(values: Any, place: Place, *, copy: bool = True) -> "Vector":
        """Take a flat array or a list of users' numbers, refusing what is not a finite number."""
        values = as_numbers(values)
        if values.dtype.kind not in "iuf" or values.dtype.itemsize > 8:
            return Listed(values, place)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            index = int(np.argmin(np.isfinite(values)))
            rational(values[index], place(index))
        return Packed(values.copy() if copy else values)

    @abstractmethod
    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return the exact values at these positions."""

    @cached_property
    def exact(self) -> np.ndarray:
        """Every exact value."""
        return _frozen(self.at(np.arange(len(self))))

    def ratios(self, indices: np.ndarray) -> tuple[np.ndarray, int] | None:
        """Return some entries as int64 numerators over one denominator, if that is quick."""
        return None

    def array(self, K: Arithmetic) -> np.ndarray:
        """Return the values in an arithmetic."""
        if K is not FLOAT64:
            return K.array(self.exact)
        if not self.fits_float64:
            self.require_numbers()
            raise NeedsMoreDigits
        return self.floats

    @cached_property
    def fits_float64(self) -> bool:
        """Whether every entry is 0 or a number that a double holds to full precision."""
        if self.floats.min(initial=1) >= _TINY and self.floats.max(initial=1) < math.inf:
            return True
        normal = np.count_nonzero(np.abs(self.floats) >= _TINY)
        return bool(normal == np.count_nonzero(self.nonzero) and np.isfinite(self.floats).all())

    def require_numbers(self) -> None:
        """Refuse symbols."""
        require_number(sympy.Tuple(*self.free_symbols))

    def require_between(self, low: int, high: int | None, place: Place) -> None:
        """Refuse the first entry that is known to lie outside [low, high]."""
        for index in self._suspects(low, math.inf if high is None else high).tolist():
            value = self[index]
            if not isinstance(value, Fraction) or value < low or (high is not None and value > high):
                between(readable(value), place(index), low, high)

    def _suspects(self, low: float, high: float) -> np.ndarray:
        return np.flatnonzero(~((self.floats > low) & (self.floats < high)) & (self.nonzero | (low > 0)))

    def take(self, indices: np.ndarray) -> "Vector":
        """Return the entries at these positions."""
        return Selected(self, indices)

    def __mul__(self, other: "Vector") -> "Vector":
        if isinstance(other, Packed) and other.values.strides == (0,) and other.values[:1].tolist() == [1]:
            return self
        return Derived(operator.mul, self, other, nonzero=self.nonzero & other.nonzero)

    def __len__(self) -> int:
        return len(self.floats)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return self.at(np.array([index]))[0]
        return self.take(np.arange(len(self))[index])

    def __iter__(self) -> Iterator[ExactValue]:
        return iter(self.exact)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype == np.dtype(object) or (dtype is None and self.free_symbols):
            return self.exact.copy()
        self.require_numbers()
        return np.array(self.floats, dtype=dtype)

    def __repr__(self) -> str:
        first = ", ".join(str(readable(value)) for value in self.at(np.arange(min(len(self), 6))))
        return f"[{first}]" if len(self) <= 6 else f"[{first}, ... {len(self):,} values]"


class Packed(Vector):
    """An array of integers or floats that nobody else holds, kept as it came."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = _frozen(values)
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:  # float32(0.1) prints as 0.1
            distinct, back = np.unique(values, return_inverse=True)
            self.values = _frozen(distinct.astype(str).astype(np.float64)[back])
        self.nonzero = self.values != 0

    @cached_property
    def floats(self) -> np.ndarray:  # type: ignore[override]
        return _frozen(self.values.astype(np.float64, copy=False))

    def at(self, indices: np.ndarray) -> np.ndarray:
        distinct, back = np.unique(self.values[indices], return_inverse=True)
        return objects(Fraction(str(value)) for value in distinct.tolist())[back]

    def ratios(self, indices: np.ndarray) -> tuple[np.ndarray, int] | None:
        floats = self.floats[indices]
        largest = np.abs(floats).max(initial=0)
        for denominator in (1, 10**2, 10**4, 10**6, 10**9):
            if largest < _FAITHFUL / denominator:
                numerators = np.rint(floats * denominator)
                if np.array_equal(numerators / denominator, floats):
                    return numerators.astype(np.int64), denominator
        return None

    def _suspects(self, low: float, high: float) -> np.ndarray:
        if low <= self.floats.min(initial=low) and self.floats.max(initial=low) <= high:
            return np.arange(0)
        return np.flatnonzero((self.floats < low) | (self.floats > high))


class Listed(Vector):
    """Numbers of any kind, made exact at once."""

    def __init__(self, values: np.ndarray, place: Place) -> None:
        self.had_floats = any(isinstance(value, float | np.floating) for value in values)
        self.values = objects(
            value if type(value) is Fraction else exact_value(value, place(index))
            for index, value in enumerate(values)
        )
        self.floats = _nearest_floats(self.values)
        self.nonzero = self.values != 0
        self.free_symbols = frozenset().union(
            *(value.free_symbols for value in self.values[np.isnan(self.floats)])
        )

    def at(self, indices: np.ndarray) -> np.ndarray:
        return self.values[indices]


class Selected(Vector):
    """Some entries of another vector, possibly repeated."""

    def __init__(self, source: Vector, indices: np.ndarray) -> None:
        self.source, self.indices = source, indices
        self.floats, self.nonzero = _frozen(source.floats[indices]), source.nonzero[indices]
        if source.free_symbols:
            self.free_symbols = _symbols_in(self.exact)

    def at(self, indices: np.ndarray) -> np.ndarray:
        return self.source.at(self.indices[indices])

    def ratios(self, indices: np.ndarray) -> tuple[np.ndarray, int] | None:
        return self.source.ratios(self.indices[indices])


class Derived(Vector):
    """A formula of other vectors, entry by entry. It must not cancel, and `nonzero` must be exact."""

    def __init__(self, formula: Callable[..., np.ndarray], *operands: Vector, nonzero: np.ndarray) -> None:
        self.formula, self.operands, self.nonzero = formula, operands, nonzero
        if all(operand.fits_float64 for operand in operands):
            with np.errstate(all="ignore"):
                self.floats = _frozen(formula(*(operand.floats for operand in operands)))
        else:
            values = self.at(np.arange(len(nonzero)))
            self.floats = _nearest_floats(values)
            self.free_symbols = _symbols_in(values)

    def at(self, indices: np.ndarray) -> np.ndarray:
        whole = len(indices) == len(self.nonzero)  # worth keeping, as other vectors share the operands
        values = self.formula(*(v.exact[indices] if whole else v.at(indices) for v in self.operands))
        return _canonical(values)

    def ratios(self, indices: np.ndarray) -> tuple[np.ndarray, int] | None:
        if self.formula is not operator.mul:
            return None
        first, second = (operand.ratios(indices) for operand in self.operands)
        if first is None or second is None or _largest(first[0]) * _largest(second[0]) >= _SAFE_INTEGER:
            return None
        return first[0] * second[0], first[1] * second[1]


def repeated(value: Any, name: str, count: int) -> Vector:
    """Return a user's number `count` times."""
    single = Vector.of([value], lambda index: name)
    if np.isfinite(single.floats[0]) and Packed(single.floats)[0] == single[0]:
        return Packed(np.broadcast_to(single.floats, count))
    return single.take(np.zeros(count, dtype=np.intp))


class Scattered(Vector):
    """The sum of non-negative vectors, each laid at its own increasing positions."""

    def __init__(self, parts: list[tuple[np.ndarray, Vector]], count: int) -> None:
        self.parts, floats = parts, np.zeros(count)
        for positions, part in parts:
            np.add.at(floats, positions, part.floats)
        self.floats, self.nonzero = _frozen(floats), floats != 0
        if not all(part.fits_float64 for _, part in parts):
            self.nonzero, self.free_symbols = self.exact != 0, _symbols_in(self.exact)
            self.floats = _nearest_floats(self.exact)

    def at(self, indices: np.ndarray) -> np.ndarray:
        sums = np.full(len(indices), Fraction(0), dtype=object)
        for positions, part in self.parts:
            inside = np.isin(indices, positions)
            sums[inside] += part.at(np.searchsorted(positions, indices[inside]))
        return _canonical(sums)


def blocks(count: int, size: int = _BLOCK) -> Iterator[slice]:
    """Cut a long job into pieces whose temporary arrays stay in the processor's cache."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def group_sums(K: Arithmetic, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up non-negative values by group; in float64, to the last bit however many there are."""
    if K is not FLOAT64:
        sums = K.zeros(count)
        np.add.at(sums, groups, values)
        return sums
    # Parts rounded to the spacing of doubles at twice the group's total add up without error.
    groups = groups.astype(np.intp, copy=False)
    pivots = (2 * np.bincount(groups, values, count))[groups]
    coarse = (values + pivots) - pivots
    return np.bincount(groups, coarse, count) + np.bincount(groups, values - coarse, count) + 0.0


def spans(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row r owns the positions from `starts[r]` to the next. Return those of `rows`, and whose each one is."""
    counts = starts[rows + 1] - starts[rows]
    whose = np.repeat(np.arange(len(rows)), counts)
    return whose, np.arange(len(whose)) + (starts[rows] - (np.cumsum(counts) - counts))[whose]


def readable(value: ExactValue) -> Any:
    """Return an exact value in the form that a person would type, for a message."""
    if not isinstance(value, Fraction):
        return value
    if value.denominator == 1:
        return value.numerator
    rounded = nearest_float(value)
    return rounded if math.isfinite(rounded) and Fraction(str(rounded)) == value else value


def as_numbers(values: Any) -> np.ndarray:
    """Return users' values as an array: of integers or floats where that loses nothing, else of objects."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values
    items = list(values)
    kinds = set(map(type, items))
    if kinds <= {float, np.float64}:
        return np.array(items, dtype=np.float64)
    if kinds <= {int, np.int64, float, np.float64} and all(abs(item) < _FAITHFUL for item in items):
        return np.array(items)
    return objects(items)


def nearest_float(value: ExactValue) -> float:
    """Round an exact value, to 0 or infinity if need be; a symbol gives NaN."""
    if not isinstance(value, Fraction) and value.free_symbols:
        return math.nan
    try:
        return float(value if isinstance(value, Fraction) else FLOAT64.number(value))
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    except NeedsMoreDigits:
        return float(value)


def _nearest_floats(values: np.ndarray) -> np.ndarray:
    return _frozen(np.fromiter(map(nearest_float, values), float, len(values)))


def _canonical(values: np.ndarray) -> np.ndarray:
    return objects(value if type(value) is Fraction else exact_value(value, "A value") for value in values)


def _symbols_in(values: np.ndarray) -> frozenset[sympy.Symbol]:
    return frozenset().union(*(value.free_symbols for value in values if type(value) is not Fraction))


def _largest(integers: np.ndarray) -> int:
    return max(int(np.abs(integers).max(initial=0)), 1)


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
