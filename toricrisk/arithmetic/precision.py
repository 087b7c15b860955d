"""One formula at three precisions: `evaluate` runs a kernel and hands out only digits it has earned."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import mpmath
import numpy as np
import sympy
from flint import arb, fmpz

from toricrisk.arithmetic.balls import PRECISION_LOCK, Balls, midpoint, working_bits
from toricrisk.arithmetic.base import EXACT, FLOAT64, Arithmetic, NeedsMoreDigits, require_number
from toricrisk.errors import InputError, LimitError, PrecisionError, shown

Precision: TypeAlias = Literal["exact", "float64"] | int

MAX_DIGITS = 100_000
SPARE_BITS = 16_384
"""How many bits a kernel may lose to cancellation before its value counts as indistinguishable from 0."""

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


def digits_to_bits(digits: int) -> int:
    """Return the bits of accuracy that make `digits` right, with room for the final rounding."""
    return math.ceil((digits + 3) * math.log2(10))


def bit_ladder(digits: int, spare_bits: int = SPARE_BITS) -> Iterator[int]:
    """Yield the working precisions to try. They repeat from call to call, so cached tables are reused."""
    needed, guard = digits_to_bits(digits), 48
    while guard <= max(spare_bits, 48):
        yield -(-(needed + guard) // 32) * 32
        guard = 3 * guard + 16


def evaluate(
    kernel: Callable[[Arithmetic], Any], precision: Precision, *, spare_bits: int = SPARE_BITS
) -> Any:
    """Run `kernel(K)` at `precision`, and return its result as users get it.

    The result may be a scalar, a list or array (returned as an array), or a tuple or dict of those.
    A float64 kernel that raises `NeedsMoreDigits`, or gives NaN or an overflow, is rerun in balls.
    """
    if precision == "exact":
        with PRECISION_LOCK:
            return _map(_printable, kernel(EXACT), object)
    if precision != "float64":
        balls = _enclose(kernel, precision, spare_bits, allow_zero=isinstance(precision, Enclosed))
        if isinstance(precision, Enclosed):
            return _map(interval, balls, object)
        with working_bits(digits_to_bits(precision) + 32):
            return _map(lambda ball: _as_float(ball, precision), balls, object)
    try:
        with np.errstate(all="ignore"):
            result = _map(float, kernel(FLOAT64), np.float64)
        if all(np.isfinite(part).all() for part in _arrays(result)):
            return result
    except (NeedsMoreDigits, OverflowError):
        pass
    return _map(_as_double, _enclose(kernel, _FLOAT64_DIGITS, spare_bits, for_double=True), np.float64)


def _enclose(
    kernel: Callable[[Arithmetic], Any],
    digits: int,
    spare_bits: int,
    *,
    allow_zero: bool = False,
    for_double: bool = False,
) -> Any:
    """Raise the working precision until every ball of the result is narrow enough."""
    needed, wide = digits_to_bits(digits), None

    def is_narrow(ball: arb) -> bool:
        if not ball.is_finite():
            return False
        underflows = for_double and ball.abs_upper() < arb(2) ** -1080
        return bool(ball.rel_accuracy_bits() >= needed or ball.is_zero() or underflows)

    for bits in bit_ladder(digits, spare_bits):
        with working_bits(bits) as K:
            try:
                result = _map(lambda value: _as_ball(K, value), kernel(K), object)
            except NeedsMoreDigits:
                continue
            wide = [ball for part in _arrays(result) for ball in part.flat if not is_narrow(ball)]
            if not wide:
                return result
    if not wide or not all(ball.is_finite() for ball in wide):
        raise PrecisionError(
            f"{digits} digits could not be earned with {bits:,} working bits: the value may be infinite, "
            'undefined or too ill-conditioned. Try precision="exact", or inputs further from the extreme.'
        )
    if allow_zero:
        return result
    enclosure = interval(wide[0])
    problem = "cannot be told from zero" if wide[0].contains(0) else f"cannot be given to {digits} digits"
    raise PrecisionError(
        f"The value {problem}: with {bits:,} working bits it lies in {wide[0].str(20)}. The error's "
        '`enclosure` holds that interval; more digits narrow it, and precision="exact" may settle it.',
        enclosure,
    )


class _LongInteger(int):
    """Python refuses to print a plain integer of over 4,300 digits."""

    def __repr__(self) -> str:
        return str(fmpz(int(self)))


class Rational(sympy.Rational):
    """A fraction of such integers. It has SymPy's name for it, and so SymPy's hash."""

    __slots__ = ()

    def _latex(self, printer: Any) -> str:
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


def _as_ball(K: Balls, value: Any) -> arb:
    return value if type(value) is arb else K.number(value)


def _map(convert: Callable[[Any], Any], result: Any, dtype: Any) -> Any:
    if isinstance(result, dict):
        return {key: _map(convert, value, dtype) for key, value in result.items()}
    if isinstance(result, tuple):
        return tuple(_map(convert, value, dtype) for value in result)
    if not isinstance(result, list | np.ndarray):
        return convert(result)
    if convert is float:
        return np.asarray(result, dtype=np.float64)
    source = np.asarray(result, dtype=object)
    converted = np.empty(source.size, dtype=dtype)
    converted[:] = [convert(value) for value in source.flat]
    return converted.reshape(source.shape)


def _arrays(result: Any) -> Iterator[np.ndarray]:
    if isinstance(result, dict | tuple):
        for part in result.values() if isinstance(result, dict) else result:
            yield from _arrays(part)
    else:
        yield np.asarray(result)


def _as_float(ball: arb, digits: int) -> sympy.Expr:
    if ball.is_zero():
        return sympy.S.Zero
    # Round to decimal first: printing a rounded binary number would round the last digit twice.
    mantissa, exponent = arb(ball.mid().str(digits, radius=False)).mid().man_exp()
    bits = mpmath.libmp.dps_to_prec(digits)
    return sympy.Float(mpmath.libmp.from_man_exp(int(mantissa), int(exponent), bits, "n"), precision=bits)


def _as_double(ball: arb) -> float:
    value = 0.0 if ball.contains(0) else float(ball)
    if math.isinf(value):
        raise PrecisionError(f"The value is {ball.str(5)}, too large for float64. Ask for digits instead.")
    return value


def interval(ball: arb) -> sympy.Set:
    """Return a finite ball as a SymPy interval with exact rational ends."""
    centre, radius = midpoint(ball), midpoint(ball.rad())
    return sympy.Interval(EXACT.number(centre - radius), EXACT.number(centre + radius))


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
