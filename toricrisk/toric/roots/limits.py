"""Series and limits of fractions in fitted roots, which are 0/0 at special values of the marginals."""

import math
from typing import Any

import sympy

from toricrisk.arithmetic import exact
from toricrisk.arithmetic.continued import Continued
from toricrisk.errors import InputError, LimitError
from toricrisk.toric.roots.taylor import OnBoundary
from toricrisk.toric.roots.tower import Element, Tower, by_power, leaves_of

HIGHEST_ORDER = 16


class ContinuedByLimit(Continued):
    """A formula for which `subs` takes the limit where one of the gaps, its denominators, becomes 0."""

    @classmethod
    def of(cls, value: sympy.Expr) -> sympy.Expr:
        formula = value.replace(lambda part: isinstance(part, cls), lambda part: part.args[0])
        gaps = dict.fromkeys(_gaps(formula))
        return cls(formula, *((gap,) for gap in gaps))

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> Any:
        formula, *cases = self.args
        if old.is_Symbol and not formula.has(sympy.log):
            point = exact(new, "The value")
            is_singular = any(sympy.expand(gap.subs(old, point)) == 0 for (gap,) in cases)
            if is_singular and (limit := limit_of(formula, old, point)) is not None:
                return limit
        gaps = (gap.subs(old, new) for (gap,) in cases)
        return self.func(formula.subs(old, new), *((0 if sympy.expand(gap) == 0 else gap,) for gap in gaps))


def _gaps(value: sympy.Expr) -> list[sympy.Expr]:
    """Return the denominators, and the factors under a logarithm."""
    if isinstance(value, sympy.log):
        return [factor.as_base_exp()[0] for factor in sympy.Mul.make_args(value.args[0])]
    if value.is_Pow and value.exp.is_negative:
        return [value.base, *_gaps(value.base)]
    parts = value.args if value.is_Add or value.is_Mul or value.is_Pow else ()
    return [gap for part in parts for gap in _gaps(part)]


def limit_of(fraction: sympy.Expr, symbol: sympy.Symbol, point: sympy.Expr) -> sympy.Expr | None:
    """Return the limit from a side on which the marginals are feasible, or None if there is no such side."""
    gap = sympy.Dummy(positive=True)
    for side in (1, -1):
        try:
            terms = fraction_terms(
                fraction.xreplace({symbol: point + side * gap}), gap, sympy.Rational(1, 1000)
            )
        except InputError:
            continue
        if min(terms, default=0) < 0:
            raise InputError(f"This formula is infinite at {symbol} = {point}. series() shows how it grows.")
        return terms.get(sympy.S.Zero, sympy.S.Zero)
    return None


def fraction_terms(
    fraction: sympy.Expr, gap: sympy.Symbol, order: sympy.Expr
) -> dict[sympy.Expr, sympy.Expr]:
    """Return the coefficients of the powers of a small positive `gap` below `order`.

    SymPy's own series are slow to tell when a sum of roots is 0. Here both sides of the fraction are
    polynomials in some series, so each is known as far as those are.
    """
    tower, known = Tower([fraction]), 3
    lowest_terms = tower.element(fraction)
    sides = tower.factored(lowest_terms.top), tower.factored(lowest_terms.bottom)
    while known <= HIGHEST_ORDER:
        step, top, bottom = _cut(sides, gap, known)
        if not bottom:
            known += 3
            continue
        lowest = min(bottom)
        needed = order * step + lowest + max(0, lowest - min(top, default=lowest))
        if needed > known * step:
            known = int(sympy.ceiling(needed / step))
            continue
        terms = {}
        while top and (power := min(top) - lowest) < order * step:
            terms[sympy.Rational(power, step)] = c = top[min(top)] / bottom[lowest]
            for k, part in bottom.items():
                top[k + power] = -c * part + top.get(k + power, 0)
            top = {k: part for k, part in top.items() if part}
        return {power: c.as_expr() for power, c in terms.items()}
    raise LimitError(
        "This needs too long a series of the root. Take the series first, and differentiate that."
    )


def _cut(
    sides: tuple[sympy.Expr, sympy.Expr], gap: sympy.Symbol, order: int
) -> tuple[int, dict[int, Element], dict[int, Element]]:
    """Return n, and each side's coefficients as a polynomial in gap^(1/n), below gap^order."""
    moving = {leaf for side in sides for leaf in leaves_of(side) if leaf.has(gap)} - {gap}
    series = {leaf: leaf.nseries(gap, n=order).removeO() for leaf in moving}
    powers = [
        term.as_coeff_exponent(gap)[1] for value in series.values() for term in sympy.Add.make_args(value)
    ]
    if any(power < 0 for power in powers):
        raise OnBoundary
    step, s = math.lcm(*(power.q for power in powers)), sympy.Dummy(positive=True)
    cut = [side.xreplace(series).xreplace({gap: s**step}) for side in sides]
    tower = Tower([*cut, s])
    place = tower.meanings.index(s)
    tower.relations[place] = tower.ring.gen(place) ** (order * step)
    top, bottom = (
        {k: Element(tower, part, whole.bottom) for k, part in by_power(whole.top, place).items()}
        for whole in map(tower.element, cut)
    )
    return step, top, bottom
