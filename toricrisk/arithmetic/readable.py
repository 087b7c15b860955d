"""Shorter forms of a formula, tried only where they are sure to be quick."""

import math

import sympy

_MOST_TERMS = 2000
_MOST_FACTORED_TERMS = 60
_MOST_FACTORED_SYMBOLS = 4


def _terms(expression: sympy.Basic, known: dict[sympy.Basic, int]) -> int:
    """Bound the number of terms of the expansion, or of any expansion inside it."""
    if expression not in known:
        counts = [_terms(part, known) for part in expression.args]
        if expression.is_Pow and expression.exp.is_Rational:  # type: ignore[attr-defined]
            power = min(math.ceil(abs(expression.exp)), _MOST_TERMS)  # type: ignore[attr-defined]
            count = math.comb(counts[0] + power - 1, power)
        else:
            count = math.prod(counts) if expression.is_Mul else max(sum(counts), 1)
        known[expression] = min(count, _MOST_TERMS + 1)
    return known[expression]


def shortest(expression: sympy.Expr) -> sympy.Expr:
    """Return the expression as it is, multiplied out or factored, whichever takes the fewest operations."""
    if (
        expression.is_Atom
        or _terms(expression, {}) > _MOST_TERMS
        or expression.has(sympy.Integral, sympy.Sum)
    ):
        return expression
    expanded = sympy.expand(expression, power_base=False, power_exp=False, log=False)
    forms = [expression, expanded]
    is_small = len(sympy.Add.make_args(expanded)) <= _MOST_FACTORED_TERMS
    if (
        is_small
        and 0 < len(expanded.free_symbols) <= _MOST_FACTORED_SYMBOLS
        and expanded.is_rational_function()
    ):
        forms.append(sympy.factor(expanded))
    return min(forms, key=sympy.count_ops)
