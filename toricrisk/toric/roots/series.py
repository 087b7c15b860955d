"""The series of a fitted probability: Taylor's where it is analytic, and Puiseux's on the boundary."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement

import sympy

from toricrisk.errors import InputError, LimitError
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.roots import taylor
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.puiseux import puiseux
from toricrisk.toric.roots.tower import Tower, leaves_of

RootOf = Callable[[Family, int, taylor.Directions], sympy.Expr]
"""Gives the formula of a state's probability, or of its derivative."""

_T = sympy.Dummy("t", positive=True)


class _SeriesBudget(Budget):
    """SymPy's `series` takes no time_limit."""

    def exceeded(self) -> LimitError:
        return LimitError(
            f"The series was not finished within {DEFAULT_SECONDS} s. Ask for fewer terms, or give some symbols values."
        )


@lru_cache(maxsize=128)
def _cached_series(
    root_of: RootOf, family: Family, state: int, directions: tuple[tuple[int, ...], ...], order: int
) -> dict[Fraction, sympy.Expr]:
    """The marginals are polynomials in `_T`."""
    budget, base = _SeriesBudget(DEFAULT_SECONDS, ""), family.at({_T: sympy.S.Zero})
    root = root_of(family, state, directions)
    if not (root.has(_T) and root.args[3:] == family.marginals and root.args[0] == family.bits(state)):
        return _by_powers(root.series(_T, 0, order).removeO())  # cutting the marginals has simplified it
    samples = base.samples(3)
    if samples and all(base.at(sample).impossible() == family.impossible() for sample in samples):
        with suppress(taylor.OnBoundary):  # the marginals may keep to a face only by moving together
            terms = _taylor(root_of, family, state, directions, order, budget)
            return {Fraction(k): c for k, c in enumerate(terms) if c != 0}
    if directions:
        raise taylor.OnBoundary
    return puiseux(family, state, _T, Fraction(order), root_of(base, state, ()), budget)


def _by_powers(series: sympy.Expr) -> dict[Fraction, sympy.Expr]:
    terms: dict[Fraction, sympy.Expr] = {}
    whole = {leaf: sympy.Dummy() for leaf in leaves_of(series) if not (leaf.is_Symbol or leaf.has(_T))}
    back = {stand_in: leaf for leaf, stand_in in whole.items()}
    for term in sympy.Add.make_args(sympy.expand(series.xreplace(whole))):
        c, power = term.xreplace(back).as_coeff_exponent(_T)
        if c.has(_T) or not power.is_Rational or power < 0:
            raise InputError(
                "A marginal has no series in non-negative powers at this point, so the fit has none."
            )
        terms[Fraction(power.p, power.q)] = terms.get(Fraction(power.p, power.q), 0) + c
    return {power: c for power, c in terms.items() if c != 0}


def series_terms(
    root_of: RootOf, family: Family, state: int, directions: taylor.Directions, x: sympy.Symbol, order: int
) -> dict[sympy.Expr, sympy.Expr]:
    """Return the coefficients of the powers of x below `order`.

    The fit is Lipschitz in the marginals, up to the boundary, so their own series may be cut at that order.
    """
    expansions = {}
    for value in family.groups():
        moving = value.xreplace({x: _T})
        cut = moving if moving.is_polynomial(_T) else moving.series(_T, 0, order).removeO()
        expansions[value] = _by_powers(cut)
    step = math.lcm(*(power.denominator for terms in expansions.values() for power in terms))
    moved = tuple(
        value
        if not value.has(x)
        else sympy.Add(*(c * _T ** int(power * step) for power, c in expansions[value].items()))
        for value in family.marginals
    )
    terms = _cached_series(root_of, Family(family.links, moved), state, tuple(directions), order * step)
    return {sympy.Rational(power / step): c for power, c in terms.items()}


def _taylor(
    root_of: RootOf, family: Family, state: int, directions: taylor.Directions, order: int, budget: Budget
) -> list[sympy.Expr]:
    """Return the coefficients about marginals at which the fit is analytic."""
    base, powers = family.at({_T: sympy.S.Zero}), {value: _by_powers(value) for value in family.groups()}
    if not directions and not base.impossible() and base.is_independent():
        tower = Tower(family.marginals)
        moves = [
            [tower.element(powers[value].get(Fraction(k), sympy.S.Zero)) for value in family.marginals]
            for k in range(1, order)
        ]
        return [
            cells[state].as_expr() for cells in taylor.about_independence(base, tower).along(moves, budget)
        ]
    gaps = {
        rows: sympy.Poly(value - value.xreplace({_T: 0}), _T)
        for value, rows in family.groups().items()
        if value.has(_T)
    }
    terms: list[list[sympy.Expr]] = [[] for _ in range(order)]
    for degree in range(order):
        for chosen in combinations_with_replacement(gaps, degree):
            budget.check()
            gap = math.prod((gaps[rows] for rows in chosen), start=sympy.Poly(1, _T))
            slope = root_of(base, state, [*directions, *chosen])
            for (k,), c in gap.terms():
                if k < order:
                    terms[k].append(c * slope / math.prod(map(math.factorial, Counter(chosen).values())))
    return [sympy.Add(*row) for row in terms]
