"""Whether a computed value agrees with what is printed."""

import math
import random
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import evaluate, exact, rational
from toricrisk.arithmetic.numerals import parse_decimal, parse_number
from toricrisk.distribution import Estimate
from toricrisk.errors import InputError, shown

_TRIAL_POINTS = 4
_TRIAL_DIGITS = 40
_TRUTHS = (bool, np.bool_, sympy.logic.boolalg.BooleanAtom)
# Formulas with these can agree on a whole interval, and differ beyond it.
_PIECEWISE = (
    *(sympy.Abs, sympy.sign, sympy.Min, sympy.Max, sympy.Heaviside),
    *(sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod),
    *(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge),  # the conditions of a Piecewise
)
_SCALES = (1, 10, 1000, 10**6, sympy.Rational(1, 1000))


def check_printed(printed: Any, name: str) -> None:
    """Refuse a printed value that has no tolerance."""
    if isinstance(printed, str):
        parse_number(printed, name)
    elif isinstance(printed, float | np.floating | sympy.Float):
        raise InputError(f"{name} is a float, which loses trailing zeros. Give it as text: '{printed}'.")
    elif printed is not None and not isinstance(
        printed, (*_TRUTHS, int, np.integer, Fraction, sympy.Basic, sympy.MatrixBase)
    ):
        raise InputError(f"{name} is {shown(printed)}; give text, an integer, True or a SymPy value.")


def printed_digits(printed: Any) -> int:
    """Return how many significant digits a printed figure has; 0 if it is not a decimal."""
    if not isinstance(printed, str) or "/" in printed:
        return 0
    return len(parse_decimal(printed, "printed").as_tuple().digits)


def agrees(printed: Any, computed: Any, standard_error: float, sigmas: float) -> bool:
    """Compare a figure to its last digit, rounded or cut, and anything else exactly."""
    if isinstance(printed, _TRUTHS) or isinstance(computed, _TRUTHS):
        return (
            isinstance(printed, _TRUTHS) and isinstance(computed, _TRUTHS) and bool(printed) == bool(computed)
        )
    if isinstance(computed, Estimate):
        computed, standard_error = computed.value, math.hypot(standard_error, computed.standard_error)
    noise = rational(sigmas * standard_error, "the standard error")
    digits = printed_digits(printed)
    if not digits and not noise:
        return _identical(exact(printed, "printed") if isinstance(printed, str) else printed, computed)
    figure, value = rational(printed, "printed"), _as_fraction(computed, digits + 20)
    last = (
        Fraction(10) ** int(parse_decimal(printed, "printed").as_tuple().exponent) if digits else Fraction(0)
    )
    was_cut = figure * value >= 0 and 0 <= abs(value) - abs(figure) < last
    return abs(value - figure) <= last / 2 + noise or was_cut


def _as_fraction(computed: Any, digits: int) -> Fraction:
    number = exact(computed, "the computed value")
    if not number.is_Rational:
        number = evaluate(lambda K: K.number(number), digits)
    return rational(number, "the computed value")


def _identical(printed: Any, computed: Any) -> bool:
    if isinstance(printed, sympy.MatrixBase):
        other = sympy.Matrix(computed)
        return printed.shape == other.shape and all(map(_identical, printed, other))
    if isinstance(printed, sympy.Equality):
        if not isinstance(computed, sympy.Equality):
            return False
        return any(_identical(printed.lhs - printed.rhs, s * (computed.lhs - computed.rhs)) for s in (1, -1))
    printed, computed = (x.as_expr() if isinstance(x, sympy.Poly) else x for x in (printed, computed))
    if isinstance(printed, sympy.Basic) and not (
        isinstance(printed, sympy.Expr) and printed.is_finite is not False
    ):
        return bool(printed == computed)
    if isinstance(computed, float | np.floating | sympy.Float):
        # An exact printed value beside a rounded computation: compare at the computation's accuracy.
        bits = computed._prec - 7 if isinstance(computed, sympy.Float) else 30
        target = _as_fraction(printed, bits // 3 + 5)
        value = rational(computed, "the computed value")
        if (
            isinstance(computed, float)
            and target.denominator == value.denominator == 1
            and abs(value) < 2**53
        ):
            return value == target  # counts, which a float holds exactly
        return abs(value - target) <= abs(target) / 2 ** max(bits, 10)
    first, second = (x if isinstance(x, sympy.Expr) else exact(x, "the value") for x in (printed, computed))
    gap = first - second
    if gap.is_Rational:
        return bool(gap == 0)
    if gap.free_symbols and gap.is_rational_function() and sympy.cancel(gap) == 0:
        return True
    verdicts = [verdict for verdict in _trials(first, second) if verdict is not None]
    return all(verdicts) if len(verdicts) >= _TRIAL_POINTS or not all(verdicts) else sympy.simplify(gap) == 0


def _trials(first: sympy.Expr, second: sympy.Expr) -> list[bool | None]:
    """Compare two formulas at seeded points that suit their symbols; None where one has no value."""
    rng, symbols = random.Random(0), sorted((first - second).free_symbols, key=str)
    verdicts: list[bool | None] = []
    for trial in range(2 * _TRIAL_POINTS if symbols else 1):
        point = {symbol: _trial_value(symbol, rng, wide=trial % 2 == 1) for symbol in symbols}
        verdicts.append(_agree_at(first, second, point))
    moving = _kink_symbols(first - second)
    for trial in range(6 * len(_SCALES) if moving else 0):
        point = {symbol: _trial_value(symbol, rng, wide=False) for symbol in symbols}
        for symbol in symbols:
            if symbol in moving:
                point[symbol] = _moved(symbol, point[symbol], _SCALES[trial % len(_SCALES)], rng)
        verdicts.append(_agree_at(first, second, point, only_real=True))
    return verdicts if symbols else verdicts * _TRIAL_POINTS


def _kink_symbols(formula: sympy.Expr) -> set[sympy.Symbol]:
    """Return the symbols that choose a formula's piece, but for those of sums, which are slow far out."""
    kinks = formula.atoms(*_PIECEWISE)
    summed = formula.atoms(sympy.Sum, sympy.Product, sympy.Integral)
    return {s for kink in kinks for s in kink.free_symbols} - {
        s for part in summed for s in part.free_symbols
    }


def _agree_at(
    first: sympy.Expr, second: sympy.Expr, point: dict[Any, Any], only_real: bool = False
) -> bool | None:
    def values(digits: int) -> list[sympy.Expr]:
        at = {symbol: sympy.Float(x, digits + 30) if x.is_Float else x for symbol, x in point.items()}
        return [side.subs(at).doit().evalf(digits, maxn=2 * digits) for side in (first, second)]

    try:
        a, b = values(_TRIAL_DIGITS + 10)
    except (TypeError, ValueError):
        if only_real:  # SymPy refuses to order the complex numbers that arise outside a formula's domain
            return None
        raise
    if not all(part.is_Number and part.is_finite for side in (a, b) for part in side.as_real_imag()):
        return None
    if only_real and not (a.is_real and b.is_real):
        return None
    if abs(a - b) <= (abs(a) + abs(b)) / 10**_TRIAL_DIGITS:
        return True
    # Where terms cancel, as beside a printed 0, a gap may be mere rounding. Then it shrinks with more digits.
    c, d = values(4 * _TRIAL_DIGITS)
    return bool(abs(c - d) <= abs(a - b) / 10**_TRIAL_DIGITS)


def _moved(symbol: sympy.Symbol, value: sympy.Expr, scale: Any, rng: random.Random) -> sympy.Expr:
    """Take a trial value to another size and sign. Integers stay small, since they are often exponents."""
    value = value + 2 * rng.randint(0, 60) * sympy.sign(value) if symbol.is_integer else value * scale
    is_signed = symbol.is_nonnegative or symbol.is_nonpositive
    return -value if not is_signed and rng.random() < 0.5 else value


def _trial_value(symbol: sympy.Symbol, rng: random.Random, wide: bool) -> sympy.Expr:
    """Fractions are floats here, or SymPy would multiply out their radicals."""
    if symbol.is_integer:
        value = sympy.Integer(rng.randint(1, 9))
        value = 2 * value - bool(symbol.is_odd) if symbol.is_even or symbol.is_odd else value
    else:  # most symbols here are probabilities or correlations
        value = sympy.Float(sympy.Rational(rng.randint(1, 1008), 1009), 2 * _TRIAL_DIGITS)
    may_be_negative = symbol.is_real and not symbol.is_nonnegative and not symbol.is_integer
    return -value if symbol.is_nonpositive or (wide and may_be_negative and rng.random() < 0.5) else value
