"""Amounts as whole numbers of a unit, decided by their exact decimals."""

import math
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import sympy

from toricrisk.arithmetic import Number, exact, rational
from toricrisk.errors import InputError, shown

ROUNDINGS = ("up", "nearest", "split")

_SAFE_INTEGER = 2**62


def common_unit(amounts: Iterable[Fraction]) -> Fraction:
    """Return the largest amount of which all are whole multiples; 1 if all are zero."""
    distinct = set(amounts)
    top = math.gcd(*(amount.numerator for amount in distinct))
    return Fraction(top, math.lcm(*(amount.denominator for amount in distinct))) if top else Fraction(1)


def integer_array(values: Iterable[int]) -> np.ndarray:
    """Return integers as int64 where their differences fit, and as Python integers otherwise."""
    items = list(values)
    return np.array(items, dtype=np.int64 if max(map(abs, items), default=0) < _SAFE_INTEGER else object)


def float_points(k: Iterable[int], unit: Fraction) -> np.ndarray:
    """Return each k x unit as the least float that is not read back as lying below it.

    A float means the decimal that it prints as, so `cdf` at the nearest one could miss the point's own mass.
    """
    whole = list(k)
    values = np.array([point * unit.numerator / unit.denominator for point in whole], dtype=float)
    largest, shifts = max(map(abs, whole), default=0), (unit * 10**places for places in range(16))
    # Decimals of up to 15 digits print as themselves.
    if not any(shifted.denominator == 1 and largest * shifted < 10**15 for shifted in shifts):
        low = [Fraction(repr(x)) < point * unit for x, point in zip(values.tolist(), whole, strict=True)]
        np.nextafter(values, np.inf, out=values, where=np.array(low, dtype=bool))
    return values


def infinite_sign(x: Number) -> int:
    """Return 1 for plus infinity, -1 for minus infinity and 0 for anything else."""
    if isinstance(x, float | np.floating) and math.isinf(x):
        return 1 if x > 0 else -1
    if (isinstance(x, Decimal) and x.is_infinite()) or (isinstance(x, mpmath.mpf) and mpmath.isinf(x)):
        return 1 if x > 0 else -1
    return int(x is sympy.oo) - int(x is -sympy.oo)


def is_percentage(x: Number) -> bool:
    return isinstance(x, str) and x.rstrip().endswith("%")


def require_amount(x: Number, name: str) -> None:
    if is_percentage(x):
        raise InputError(
            f"{name} is {shown(x)}, but there is no exposure here for it to be a share of. Give the amount."
        )


def position(x: Number, unit: Fraction, name: str = "x") -> Fraction | sympy.Expr:
    """Return x / unit exactly."""
    require_amount(x, name)
    if isinstance(x, sympy.Expr) and not x.is_Number:
        if x.free_symbols:
            raise InputError(f"{name} is {shown(x)}, but a symbol has no place on the grid. Give a number.")
        return exact(x, name) / exact(unit, "unit")
    return rational(x, name) / unit


def floor(place: Fraction | sympy.Expr) -> int:
    """Return the last grid point at or below an exact position."""
    return math.floor(place) if isinstance(place, Fraction) else int(sympy.floor(place))


def floors(x: np.ndarray, unit: Fraction) -> tuple[np.ndarray, np.ndarray]:
    """Return floor(x / unit) for a flat array of finite values, and which of them are on the grid."""
    if x.dtype.kind in "iu" and unit == 1 and np.all(np.abs(x.astype(float)) < _SAFE_INTEGER):
        return x.astype(np.int64), np.ones(len(x), dtype=bool)
    positions = [position(value, unit) for value in x]
    whole = [floor(value) for value in positions]
    return integer_array(whole), np.array([k == p for k, p in zip(whole, positions, strict=True)], dtype=bool)
