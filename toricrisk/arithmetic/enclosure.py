"""Digits earned by balls: the working precision rises until each enclosure is narrow enough."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import mpmath
import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic.balls import Balls, midpoint, working_bits
from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits
from toricrisk.errors import PrecisionError

SPARE_BITS = 16_384
"""How many bits a kernel may lose to cancellation before its value counts as indistinguishable from 0."""


def digits_to_bits(digits: int) -> int:
    """Return the bits of accuracy that make `digits` right, with room for the final rounding."""
    return math.ceil((digits + 3) * math.log2(10))


def bit_ladder(digits: int, spare_bits: int = SPARE_BITS) -> Iterator[int]:
    """Yield the working precisions to try. They repeat from call to call, so cached tables are reused."""
    needed, guard = digits_to_bits(digits), 48
    while guard <= max(spare_bits, 48):
        yield -(-(needed + guard) // 32) * 32
        guard = 3 * guard + 16


def to_digits(kernel: Callable[[Arithmetic], Any], digits: int, spare_bits: int = SPARE_BITS) -> Any:
    """Return a kernel's result as SymPy floats, each proved to this many digits."""
    balls = enclose(kernel, digits, spare_bits)
    with working_bits(digits_to_bits(digits) + 32):
        return mapped(lambda ball: _as_float(ball, digits), balls, object)


def enclose(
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
                result = mapped(lambda value: _as_ball(K, value), kernel(K), object)
            except NeedsMoreDigits:
                continue
            wide = [ball for part in arrays_in(result) for ball in part.flat if not is_narrow(ball)]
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


def _as_ball(K: Balls, value: Any) -> arb:
    return value if type(value) is arb else K.number(value)


def mapped(convert: Callable[[Any], Any], result: Any, dtype: Any) -> Any:
    if isinstance(result, dict):
        return {key: mapped(convert, value, dtype) for key, value in result.items()}
    if isinstance(result, tuple):
        return tuple(mapped(convert, value, dtype) for value in result)
    if not isinstance(result, list | np.ndarray):
        return convert(result)
    if convert is float:
        return np.asarray(result, dtype=np.float64)
    source = np.asarray(result, dtype=object)
    converted = np.empty(source.size, dtype=dtype)
    converted[:] = [convert(value) for value in source.flat]
    return converted.reshape(source.shape)


def arrays_in(result: Any) -> Iterator[np.ndarray]:
    if isinstance(result, dict | tuple):
        for part in result.values() if isinstance(result, dict) else result:
            yield from arrays_in(part)
    else:
        yield np.asarray(result)


def _as_float(ball: arb, digits: int) -> sympy.Expr:
    if ball.is_zero():
        return sympy.S.Zero
    # Round to decimal first: printing a rounded binary number would round the last digit twice.
    mantissa, exponent = arb(ball.mid().str(digits, radius=False)).mid().man_exp()
    bits = mpmath.libmp.dps_to_prec(digits)
    return sympy.Float(mpmath.libmp.from_man_exp(int(mantissa), int(exponent), bits, "n"), precision=bits)


def interval(ball: arb) -> sympy.Set:
    """Return a finite ball as a SymPy interval with exact rational ends."""
    centre, radius = midpoint(ball), midpoint(ball.rad())
    return sympy.Interval(sympy.Rational(centre - radius), sympy.Rational(centre + radius))
