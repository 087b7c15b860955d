"""The polynomial that a probability satisfies, with the marginals' symbols in its coefficients."""

import math
from collections.abc import Mapping, Sequence

import sympy
from flint import arb

from toricrisk.arithmetic import Balls, working_bits
from toricrisk.errors import InputError, LimitError
from toricrisk.toric.algebra.apart import run_apart
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.reduction import Reduction
from toricrisk.toric.roots.family import Family, Sample, no_samples
from toricrisk.toric.roots.resultants import BITS, eliminate, integer_terms, packed
from toricrisk.toric.roots.tower import Tower, by_power

X = sympy.Dummy("x")

_STAND_INS = sympy.symbols("a:32", cls=sympy.Dummy)
_SAMPLES = 6
_QUICK_TERMS = 2000
_KEPT = 64
_found: dict[tuple[Family, int], sympy.Expr] = {}


def cell_polynomial(family: Family, state: int, budget: Budget) -> sympy.Expr:
    """Return a polynomial in X and the marginals that vanishes at a state's probability.

    Marginals that are not linear in the symbols are treated as symbols themselves. The feasible values are then
    a convex set, on which the probability is one analytic function, so one sample decides for all.
    """
    others = [value for value in dict.fromkeys(family.marginals) if not _is_linear(value)]
    stand_ins = dict(zip(others, _STAND_INS, strict=False))
    linear = Family(family.links, tuple(stand_ins.get(value, value) for value in family.marginals))
    if (polynomial := _found.get((linear, state))) is None:
        if len(_found) >= _KEPT:
            _found.clear()
        polynomial = _found[linear, state] = _by_elimination(linear, state, budget)
    return polynomial.xreplace({symbol: value for value, symbol in stand_ins.items()})


def _is_linear(value: sympy.Expr) -> bool:
    return all(
        c.is_Rational and (term == 1 or term.is_Symbol) for term, c in value.as_coefficients_dict().items()
    )


def _by_elimination(family: Family, state: int, budget: Budget) -> sympy.Expr:
    if not family.symbols:
        solved = family.exact_cells(budget)
        assert solved is not None  # constants that are linear are rational
        return solved.number(state).polynomial(X).as_expr()
    if not (samples := family.samples(1)):
        raise no_samples(family.symbols)
    point = family.at(samples[0])
    reduction = Reduction(family.links, family.marginals, point.impossible())
    unknowns = {reduction.states[cell]: sympy.Dummy() for cell in reduction.linear.free}
    cells = [reduction.formula(w, unknowns.__getitem__) for w in reduction.states]
    system = [X - reduction.formula(state, unknowns.__getitem__)]
    for move in reduction.moves():
        first, second = (
            math.prod(cells[k] ** (s * x) for k, x in enumerate(move) if s * x > 0) for s in (1, -1)
        )
        system.append(first - second)
    with working_bits(BITS) as K:
        balls = point.cells(K)
        known = {X: balls[state], **{unknown: balls[w] for w, unknown in unknowns.items()}}
    return _eliminated(system, [(samples[0], known)], budget)


def minimal_polynomial(
    factors: Sequence[tuple[Family, int]], scale: sympy.Expr, whole: Family, budget: Budget
) -> sympy.Poly:
    """Return the irreducible polynomial of `scale` times some states' probabilities, all from the graph `whole`."""
    unknowns = {factor: sympy.Dummy() for factor in factors}
    system = [cell_polynomial(*factor, budget).xreplace({X: unknown}) for factor, unknown in unknowns.items()]
    value = scale * math.prod(unknowns[factor] for factor in factors)
    if not (samples := whole.samples(_SAMPLES)):
        raise no_samples(whole.symbols)
    with working_bits(BITS) as K:
        points = [(sample, _enclosed(K, unknowns, value, sample)) for sample in samples]
    polynomial = _eliminated([*system, X - value], points, budget)
    taken = {str(symbol) for symbol in whole.symbols}
    variable = next((sympy.Symbol(name) for name in "xyzw" if name not in taken), X)
    return sympy.Poly(polynomial, X).replace(X, variable)


def _enclosed(
    K: Balls, unknowns: Mapping[tuple[Family, int], sympy.Expr], value: sympy.Expr, sample: Sample
) -> dict[sympy.Expr, arb]:
    known = {unknown: family.at(sample).cells(K)[state] for (family, state), unknown in unknowns.items()}
    return {X: K.substituted(value.xreplace(sample), dict(known)), **known}


def _eliminated(
    system: list[sympy.Expr], points: list[tuple[Sample, dict[sympy.Expr, arb]]], budget: Budget
) -> sympy.Expr:
    """Eliminate the radicals and all the unknowns but X. Each point has the symbols' values and the unknowns'."""
    tower = Tower(system)
    polynomials = [*(tower.element(equation).top for equation in system), *tower.relations.values()]
    unknowns = [k for k, meaning in enumerate(tower.meanings) if meaning in points[0][1] and meaning != X]
    with working_bits(BITS) as K:
        balls = [[packed(ball) for ball in tower.balls(K, *point)] for point in points]
        problem = ([integer_terms(f) for f in polynomials], [*unknowns, *tower.relations], balls)
        is_quick = (
            len(polynomials) <= 2 and max(map(len, polynomials)) < _QUICK_TERMS and len(polynomials[-1]) <= 8
        )
        factors = eliminate(*problem) if is_quick else []
    factors = factors or run_apart(eliminate, *problem, budget=budget)
    if not factors:
        raise LimitError(
            "Elimination did not lead to a polynomial for these marginals. Give some symbols values."
        )
    if len(factors) > 1:
        raise InputError(
            "This probability has different polynomials for different values of the symbols. Give them "
            "assumptions, such as positive=True, or values."
        )
    polynomial = tower.ring.from_dict(factors[0])
    coefficients = by_power(polynomial, tower.meanings.index(X))
    budget.check()
    return tower.expanded(
        polynomial if coefficients[max(coefficients)].leading_coefficient() > 0 else -polynomial
    )
