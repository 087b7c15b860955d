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
        if expression.is_Pow and expression.exp.is_Rational:
            power = min(math.ceil(abs(expression.exp)), _MOST_TERMS)
            count = math.comb(counts[0] + power - 1, power)
        else:
            count = math.prod(counts) if expression.is_Mul else max(sum(counts), 1)
        known[expression] = min(count, _MOST_TERMS + 1)
    return known[expression]


def _factored(expression: sympy.Expr) -> sympy.Expr:
    """`factor` leaves 2 (x + 1) in a form that SymPy itself would not rebuild."""
    return sympy.Mul(*sympy.Mul.make_args(sympy.factor(expression)))


def _divisors(expression: sympy.Expr) -> set[sympy.Expr]:
    bases = (
        power.base for power in expression.atoms(sympy.Pow) if power.exp.is_negative and power.free_symbols
    )
    return {factor for base in bases for factor, _ in sympy.factor_list(sympy.numer(sympy.together(base)))[1]}


def cancelled(expression: sympy.Expr) -> sympy.Expr:
    """Return a small fraction in lowest terms, if it divides by something that cancels. That would give 0 / 0."""
    is_small = (
        0 < len(expression.free_symbols) <= _MOST_FACTORED_SYMBOLS and _terms(expression, {}) <= _MOST_TERMS
    )
    if not (is_small and expression.is_rational_function() and expression.atoms(sympy.Function) == set()):
        return expression
    if any(not power.exp.is_Integer for power in expression.atoms(sympy.Pow)) or not (
        divisors := _divisors(expression)
    ):
        return expression
    field = sympy.QQ.frac_field(
        *sorted(expression.atoms(sympy.Symbol, sympy.NumberSymbol), key=sympy.default_sort_key)
    )
    try:
        lowest = _factored(field.to_sympy(field.from_sympy(expression)))
    except ValueError:  # it holds a constant such as a root of a polynomial
        return expression
    return lowest if len(_divisors(lowest)) < len(divisors) else expression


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
        forms.append(_factored(expanded))
    return min(forms, key=sympy.count_ops)
