"""Formulas, series and equations compared as a reader would compare them."""

from typing import Any, Literal

import sympy

from toricrisk.verification.sampling import TRIAL_POINTS, Closeness, trials

Evidence = Literal["proved", "sampled", "statistical"]


def by_name(printed: Any, computed: Any) -> tuple[Any, Any]:
    """Make symbols of one name one symbol: the one of which most is assumed."""
    sides = [
        side if isinstance(side, sympy.Basic | sympy.MatrixBase) else sympy.S.Zero
        for side in (printed, computed)
    ]
    symbols = {symbol for side in sides for symbol in side.free_symbols if not symbol.is_Dummy}
    ranked = sorted(symbols, key=lambda symbol: (len(symbol.assumptions0), sympy.srepr(symbol)))
    chosen = {str(symbol): symbol for symbol in ranked}
    changes = {symbol: chosen[str(symbol)] for symbol in symbols if chosen[str(symbol)] != symbol}
    printed, computed = (
        x.xreplace(changes) if changes and hasattr(x, "xreplace") else x for x in (printed, computed)
    )
    return printed, computed


def same_value(first: sympy.Expr, second: sympy.Expr, is_close: Closeness | None = None) -> Evidence | None:
    """Say how two expressions were found equal; None if they are not."""
    if first.getO() is not None or second.getO() is not None:
        return _same_series(first, second)
    gap = first - second
    if gap == 0 or (gap.free_symbols and gap.is_rational_function() and sympy.cancel(gap) == 0):
        return "proved"
    if gap.is_Rational and not is_close:
        return None
    agreed = 0
    for verdict in trials(first, second, is_close):
        if verdict is False:
            return None
        agreed += bool(verdict)
    return "sampled" if agreed >= TRIAL_POINTS else "proved" if sympy.simplify(gap) == 0 else None


def _same_series(printed: sympy.Expr, computed: sympy.Expr) -> Evidence | None:
    """The computed value must be known as far as the printed terms go."""
    order, known = printed.getO(), computed.getO()
    if order is None:
        return same_value(printed, computed.removeO())
    if known is not None and not order.contains(known):
        return None
    (variable,), (point,) = order.variables, order.point
    depth = abs(order.expr.as_coeff_exponent(variable if point.is_infinite else variable - point)[1])
    gap = sympy.series(computed.removeO() - printed.removeO(), variable, point, int(sympy.ceiling(depth)) + 1)
    return same_value((gap + order).removeO(), sympy.S.Zero)


def same_equation(printed: sympy.Equality, computed: sympy.Equality) -> Evidence | None:
    """Equations are one if they differ by a denominator, or by a factor that does not add a solution."""
    first, second = (sympy.numer(sympy.cancel(x.lhs - x.rhs)) for x in (printed, computed))
    ratio = sympy.cancel(first / second) if second != 0 else sympy.S.Zero

    def is_harmless(factor: sympy.Expr, own: sympy.Equality, other: sympy.Equality) -> bool:
        """A symbol that multiplies both sides, and is not in the other equation, is taken for a parameter."""
        is_a_parameter = (
            factor.is_Symbol and own.lhs.has(factor) and own.rhs.has(factor) and not other.has(factor)
        )
        return bool(factor.is_nonzero or is_a_parameter)

    sides = zip(sympy.fraction(sympy.factor(ratio)), [(printed, computed), (computed, printed)], strict=True)
    is_one = all(
        is_harmless(x.as_base_exp()[0], *pair) for side, pair in sides for x in sympy.Mul.make_args(side)
    )
    if is_one and not first.is_nonzero and first.has(*second.free_symbols):
        return "proved"
    # Perhaps the sides are equal only by some identity: then any one point gives the factor.
    first, second = (x.lhs - x.rhs for x in (printed, computed))
    symbols = sorted(sympy.Tuple(first, second).free_symbols, key=str)
    point = {
        x: 2 * i + 2 if x.is_integer else sympy.Rational(i + 2, 3 * i + 7) for i, x in enumerate(symbols)
    }
    a, b = first.subs(point), second.subs(point)
    factors = [1, -1, *([a / b] if symbols and a.is_nonzero and b.is_nonzero else [])]
    return next(filter(None, (same_value(first, factor * second) for factor in factors)), None)
