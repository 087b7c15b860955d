"""One formula at three precisions: `evaluate` runs a kernel and hands out only digits it has earned."""

import math
import numbers
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy as np
import sympy
from flint import arb, fmpz
from sympy.printing.printer import Printer

from toricrisk.arithmetic.balls import PRECISION_LOCK, working_bits
from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, require_number
from toricrisk.arithmetic.enclosure import SPARE_BITS, arrays_in, enclose, interval, mapped, to_digits
from toricrisk.arithmetic.kinds import EXACT, FLOAT64
from toricrisk.errors import InputError, LimitError, PrecisionError, shown

Precision: TypeAlias = Literal["exact", "float64"] | int
Value: TypeAlias = Any
"""A result as users get it: a float or a SymPy value, according to the precision; or an array of them."""

MAX_DIGITS = 100_000
_FLOAT64_DIGITS = 17


class Enclosed(int):
    """A number of digits at which results come as the intervals that prove them."""


def resolve_precision(precision: Any, parameters: Iterable[Any] = ()) -> Precision:
    """Check a user's `precision`; `None` means exact if a parameter holds a symbol, else float64."""
    symbolic = [value for value in parameters if getattr(value, "free_symbols", None)]
    if precision is None:
        return "exact" if symbolic else "float64"
    if isinstance(precision, str) and precision == "exact":
        return "exact"
    is_count = isinstance(precision, numbers.Integral) and not isinstance(precision, bool)
    if not (int(precision) >= 1 if is_count else isinstance(precision, str) and precision == "float64"):
        raise InputError(
            f'precision is {shown(precision)}; give "exact", "float64" or a positive whole number of digits.'
        )
    if is_count and precision > MAX_DIGITS:
        raise LimitError(f"precision is {shown(precision)} digits; the limit is {MAX_DIGITS:,}.")
    for value in symbolic:
        require_number(value)
    return int(precision) if is_count and not isinstance(precision, Enclosed) else precision


def evaluate(
    kernel: Callable[[Arithmetic], Any], precision: Precision, *, spare_bits: int = SPARE_BITS
) -> Any:
    """Run `kernel(K)` at `precision`, and return its result as users get it.

    The result may be a scalar, a list or array (returned as an array), or a tuple or dict of those.
    A float64 kernel that raises `NeedsMoreDigits`, or gives NaN or an overflow, is rerun in balls.
    """
    if precision == "exact":
        with PRECISION_LOCK:
            return mapped(_printable, kernel(EXACT), object)
    if isinstance(precision, Enclosed):
        return mapped(interval, enclose(kernel, precision, spare_bits, allow_zero=True), object)
    if precision != "float64":
        return to_digits(kernel, precision, spare_bits)
    try:
        with np.errstate(all="ignore"):
            result = mapped(float, kernel(FLOAT64), np.float64)
        if all(np.isfinite(part).all() for part in arrays_in(result)):
            return result
    except (NeedsMoreDigits, OverflowError):
        pass
    return mapped(_as_double, enclose(kernel, _FLOAT64_DIGITS, spare_bits, for_double=True), np.float64)


class _LongInteger(int):
    """Python refuses to print a plain integer of over 4,300 digits."""

    def __repr__(self) -> str:
        return str(fmpz(int(self)))


class Rational(sympy.Rational):
    """A fraction of such integers. It has SymPy's name for it, and so SymPy's hash."""

    __slots__ = ()

    def _latex(self, printer: Printer) -> str:
        return "- " * (self.p < 0) + rf"\frac{{{fmpz(abs(self.p))}}}{{{fmpz(int(self.q))}}}"


def _printable(value: Any) -> sympy.Expr:
    number = EXACT.number(value)
    if not isinstance(number, sympy.Rational) or max(number.p.bit_length(), number.q.bit_length()) < 14_000:
        return number
    long = sympy.Expr.__new__(sympy.Integer if number.is_Integer else Rational)
    long.p = _LongInteger(number.p)
    if not number.is_Integer:
        long.q = _LongInteger(number.q)
    return long


def _as_double(ball: arb) -> float:
    value = 0.0 if ball.contains(0) else float(ball)
    if math.isinf(value):
        raise PrecisionError(f"The value is {ball.str(5)}, too large for float64. Ask for digits instead.")
    return value


def sign(value: sympy.Expr | Fraction) -> int:
    """Return the sign of an exact number. One that agrees with 0 to 1,500 digits counts as 0."""
    if isinstance(value, Fraction | int | sympy.Rational):
        return bool(value > 0) - bool(value < 0)
    for bits in (128, 640, 5120):
        with working_bits(bits) as K:
            try:
                ball = K.number(value)
            except NeedsMoreDigits:
                continue
            if ball > 0 or ball < 0:
                return 1 if ball > 0 else -1
    return 0
