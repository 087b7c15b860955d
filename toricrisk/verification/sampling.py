"""Two formulas compared at seeded points that suit their symbols."""

import random
from collections.abc import Callable, Iterator
from typing import Any

import sympy

TRIAL_POINTS = 4

Closeness = Callable[[sympy.Expr, sympy.Expr], bool]

_DIGITS = 40
# Formulas with these can agree on a whole interval, and differ beyond it.
_PIECEWISE = (
    *(sympy.Abs, sympy.sign, sympy.Min, sympy.Max, sympy.Heaviside),
    *(sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod),
    *(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge),  # the conditions of a Piecewise
)
_SUMMED = (sympy.Sum, sympy.Product, sympy.Integral)
_SCALES = (1, 10, 1000, 10**6, sympy.Rational(1, 1000))
_FARTHEST_INTEGER, _FARTHEST_IN_A_SUM = 10_000, 30


def trials(first: sympy.Expr, second: sympy.Expr, is_close: Closeness | None = None) -> Iterator[bool | None]:
    """Yield whether the formulas agree at each point; None where one has no value."""
    both = sympy.Tuple(first, second)
    rng, symbols = random.Random(0), sorted(both.free_symbols, key=str)
    if not symbols:
        yield from [_agree_at(first, second, {}, is_close)] * TRIAL_POINTS
        return

    def usual(wide: bool = False) -> dict[Any, sympy.Expr]:
        return {symbol: _trial_value(symbol, rng, wide) for symbol in symbols}

    for trial in range(2 * TRIAL_POINTS):
        yield _agree_at(first, second, usual(trial % 2 == 1), is_close)
    # A binomial coefficient or a sum may be 0 until one integer outgrows the others and the constants.
    constants = [
        abs(int(x)) for part in both.atoms(sympy.Function, *_SUMMED) for x in part.atoms(sympy.Integer)
    ]
    reach = min(max(constants, default=0), _FARTHEST_IN_A_SUM if both.has(*_SUMMED) else _FARTHEST_INTEGER)
    for symbol in (symbol for symbol in symbols if symbol.is_integer and both.has(sympy.Function, *_SUMMED)):
        for step in (reach // 2 + 5, 5 * reach + 20)[: 2 - both.has(*_SUMMED)]:
            point = usual()
            point[symbol] += 2 * step * sympy.sign(point[symbol])
            yield _agree_at(first, second, point, is_close, only_real=True)
    moving = _kink_symbols(both)
    for trial in range(6 * len(_SCALES) if moving else 0):
        point = usual()
        for symbol in (symbol for symbol in symbols if symbol in moving):
            point[symbol] = _moved(symbol, point[symbol], _SCALES[trial % len(_SCALES)], rng)
        yield _agree_at(first, second, point, is_close, only_real=True)


def _kink_symbols(formula: sympy.Basic) -> set[sympy.Symbol]:
    """Return the symbols that choose a formula's piece, but for those of sums, which are slow far out."""
    kinks, summed = formula.atoms(*_PIECEWISE), formula.atoms(*_SUMMED)
    return {s for kink in kinks for s in kink.free_symbols} - {
        s for part in summed for s in part.free_symbols
    }


def _agree_at(
    first: sympy.Expr,
    second: sympy.Expr,
    point: dict[Any, Any],
    is_close: Closeness | None,
    only_real: bool = False,
) -> bool | None:
    def value(side: sympy.Expr, digits: int) -> sympy.Expr:
        at = {symbol: sympy.Float(x, digits + 30) if x.is_Float else x for symbol, x in point.items()}
        # Our own integrals enclose themselves far sooner than SymPy finds that they have no closed form.
        is_ours = any(hasattr(part, "_as_ball") for part in side.atoms(sympy.Integral))
        return side.subs(at).doit(integrals=not is_ours).evalf(digits, maxn=2 * digits)

    try:
        a, b = value(first, _DIGITS + 10), value(second, _DIGITS + 10)
    except (TypeError, ValueError):
        if only_real:  # SymPy refuses to order the complex numbers that arise outside a formula's domain
            return None
        raise
    if not all(part.is_Number and part.is_finite for side in (a, b) for part in side.as_real_imag()):
        return None
    if only_real and not (a.is_real and b.is_real):
        return None
    if abs(a - b) <= (abs(a) + abs(b)) / 10**_DIGITS or (is_close and is_close(a, b)):
        return True
    if abs(a - b) > 10 ** (-_DIGITS / 2) and (first - second).has(sympy.Integral):
        return False
    # Where terms cancel, as beside a printed 0, a gap may be mere rounding. Then it shrinks with more digits.
    return bool(abs(value(first, 4 * _DIGITS) - value(second, 4 * _DIGITS)) <= abs(a - b) / 10**_DIGITS)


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
        value = sympy.Float(sympy.Rational(rng.randint(1, 1008), 1009), 2 * _DIGITS)
    may_be_negative = symbol.is_real and not symbol.is_nonnegative and not symbol.is_integer
    return -value if symbol.is_nonpositive or (wide and may_be_negative and rng.random() < 0.5) else value
