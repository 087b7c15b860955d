"""Users' numbers made exact and checked. `name` says in a message where the value came from."""

import math
import numbers
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import mpmath
import numpy as np
import sympy

from toricrisk.arithmetic.numerals import parse_number
from toricrisk.errors import InputError, listed, shown

Number: TypeAlias = Any
"""An int, Fraction, Decimal, text, float, or a NumPy, mpmath or SymPy value."""


ExactValue: TypeAlias = Fraction | sympy.Expr
"""An exact input: a fraction wherever it is one, since those are many times faster."""


def simplest(value: ExactValue) -> ExactValue:
    """Return a SymPy rational as a fraction, and anything else as it is."""
    return Fraction(int(value.p), int(value.q)) if isinstance(value, sympy.Rational) else value


def square_root(value: ExactValue) -> ExactValue:
    if isinstance(value, Fraction):
        root = Fraction(math.isqrt(value.numerator), math.isqrt(value.denominator))
        if root * root == value:
            return root
    try:
        return sympy.sqrt(sympy.sympify(value, strict=True))
    except OverflowError:  # SymPy's search for square factors fails on some numbers past 1e308
        return sympy.sqrt(sympy.UnevaluatedExpr(sympy.sympify(value, strict=True)))


def rational(value: Number, name: str) -> Fraction:
    """Return `value` as a fraction. A float means the decimal that it prints as."""
    if isinstance(value, Fraction):
        return value
    if isinstance(value, float) and math.isfinite(value):  # first, as there may be millions
        return Fraction(*Decimal(float.__repr__(value)).as_integer_ratio())
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if value is None:
        raise InputError(f"{name} is missing.")
    if isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value}, which is not a number.")
    if isinstance(value, str):
        return parse_number(value, name)
    if isinstance(value, float | np.floating | Decimal | sympy.Float):
        return _printed(str(value), name)
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, sympy.Basic):
        value = exact(value, name)
        if value.is_Rational:
            return Fraction(int(value.p), int(value.q))
        raise InputError(f"{name} is {shown(value)}, but must be a decimal or a fraction here.")
    if type(value).__name__ in ("fmpz", "fmpq"):
        return Fraction(int(value.numerator), int(value.denominator))
    if type(value).__name__ == "arb":
        if not (value.is_finite() and (value.is_exact() or value.rel_accuracy_bits() >= 40)):
            raise InputError(
                f"{name} is {shown(value)}, a ball too wide to stand for one number. Give its mid()."
            )
        return _printed(value.str(max(15, math.floor(value.bits() * math.log10(2))), radius=False), name)
    if hasattr(value, "_mpf_"):
        # An mpf keeps its digits after the context that made it has dropped back.
        digits = max(value.context.dps, mpmath.libmp.prec_to_dps(value._mpf_[3]))
        return _printed(mpmath.libmp.to_str(value._mpf_, digits), name)
    raise InputError(f"{name} is {shown(value)}, which is not a real number.")


def _printed(text: str, name: str) -> Fraction:
    if text.lower().lstrip("+-").startswith(("nan", "inf", "snan")):
        raise InputError(f"{name} is {'NaN' if 'nan' in text.lower() else text}; give a finite number.")
    return parse_number(text, name)


def exact(value: Number, name: str) -> sympy.Expr:
    """Return `value` as a SymPy expression without floats; symbols and constants stay as they are."""
    if not isinstance(value, sympy.Basic) or isinstance(value, sympy.Float):
        fraction = rational(value, name)
        return sympy.Rational(fraction.numerator, fraction.denominator)
    if value.is_Rational:
        return value
    if not isinstance(value, sympy.Expr) or value.is_Matrix or value.is_extended_real is False:
        raise InputError(f"{name} is {shown(value)}, which is not a real number.")
    if value is sympy.nan or value.is_infinite:
        raise InputError(f"{name} is {'NaN' if value is sympy.nan else value}; give a finite number.")
    return value.xreplace({atom: exact(atom, name) for atom in value.atoms(sympy.Float)})


def _is_outside(gap: sympy.Expr, is_open: bool) -> bool:
    if gap.is_Rational:  # SymPy's assumptions would take half a millisecond over each new fraction
        return bool(gap.p < 0 or (is_open and gap.p == 0))
    return bool(gap.is_negative or (is_open and gap.is_zero))


def between(
    value: Number, name: str, low: Number = None, high: Number = None, *, ends: str = "[]"
) -> sympy.Expr:
    """Return `value` made exact, unless it is known to lie outside the interval.

    `ends` gives the brackets, such as ``"(]"``, and ``None`` leaves a side unbounded.
    """
    number = exact(value, name)
    gaps = [
        (None if low is None else number - low, ends[0] == "("),
        (None if high is None else high - number, ends[1] == ")"),
    ]
    if any(gap is not None and _is_outside(gap, is_open) for gap, is_open in gaps):
        if high is None:
            allowed = f"be {'above' if ends[0] == '(' else 'at least'} {low}"
        elif low is None:
            allowed = f"be {'below' if ends[1] == ')' else 'at most'} {high}"
        else:
            allowed = f"lie in {ends[0]}{low}, {high}{ends[1]}"
        hint = ""
        if (low, high) == (0, 1) and number.is_Rational and 1 < number <= 100 and "%" not in str(value):
            hint = f" For a percentage, write '{float(number):.12g}%'."
        raise InputError(f"{name} is {shown(value)}, but must {allowed}.{hint}")
    return number


def probability(value: Number, name: str) -> sympy.Expr:
    """Return an exact value in [0, 1]."""
    return between(value, name, 0, 1)


def positive(value: Number, name: str) -> sympy.Expr:
    """Return an exact value above 0."""
    return between(value, name, 0, ends="()")


def non_negative(value: Number, name: str) -> sympy.Expr:
    """Return an exact value of at least 0."""
    return between(value, name, 0)


def integer(value: Number, name: str, low: int | None = 0, high: int | None = None) -> int:
    """Return a whole number from `low` to `high`."""
    number = between(value, name, low, high)
    if not number.is_Integer:
        raise InputError(f"{name} is {shown(value)}, but must be a whole number.")
    return int(number)


def choice(value: object, name: str, options: Collection[str]) -> str:
    """Return `value` if it is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {shown(value)}; choose one of {listed(options, 20)}.")
    return value
