"""Elimination along one branch of a system's solutions. It may run in a process of its own, so it loads only FLINT.

A resultant vanishes wherever the system does. So one of its factors vanishes on the whole branch, which is
analytic, and a factor that balls show to be non-zero at one of the branch's points is not that one.
"""

import math
from collections.abc import Iterable, Sequence

import flint
from flint import arb, fmpq_mpoly, fmpz_mpoly, fmpz_mpoly_ctx

BITS = 1024

Terms = dict[tuple[int, ...], int]
Packed = tuple[tuple[int, int], tuple[int, int]]
"""A ball's centre and radius, each as a mantissa and an exponent."""


def packed(ball: arb) -> Packed:
    (a, b), (c, d) = ball.mid().man_exp(), ball.rad().man_exp()
    return (int(a), int(b)), (int(c), int(d))


def integer_terms(polynomial: fmpq_mpoly | fmpz_mpoly) -> Terms:
    """Return the terms of a multiple with whole coefficients."""
    scale = math.lcm(*(int(c.denominator) for c in polynomial.coeffs()))
    return {tuple(map(int, powers)): int((c * scale).numerator) for powers, c in polynomial.terms()}


def value_at(polynomial: fmpq_mpoly | fmpz_mpoly, point: Sequence[arb]) -> arb:
    used = [
        (k, [point[k] ** power if power else arb(1) for power in range(degree + 1)])
        for k, degree in enumerate(polynomial.degrees())
        if degree > 0
    ]
    terms = (
        math.prod((table[powers[k]] for k, table in used), start=arb(c)) for powers, c in polynomial.terms()
    )
    return sum(terms, arb(0))


def eliminate(system: list[Terms], unknowns: list[int], points: list[list[Packed]]) -> list[Terms]:
    """Return the irreducible polynomials, without the unknowns, of which one vanishes at each of the points.

    The points are solutions. The list is empty if the equations run out first.
    """
    before, flint.ctx.prec = flint.ctx.prec, BITS
    try:
        balls = [[arb(*ball) for ball in point] for point in points]
        ring = fmpz_mpoly_ctx.get(("v", len(points[0])), "lex")
        equations = _pruned(map(ring.from_dict, system), balls)
        while equations:
            if done := [f for f in equations if not any(f.degrees()[k] for k in unknowns)]:
                return [integer_terms(factor) for factor, _ in min(done, key=len).factor()[1]]
            k, pivot = min(
                ((k, f) for f in equations for k in unknowns if f.degrees()[k]),
                key=lambda choice: _cost(choice[0], choice[1], equations),
            )
            rest = [f for f in equations if f is not pivot]
            equations = [f for f in rest if not f.degrees()[k]]
            fresh = _pruned((pivot.resultant(f, k) for f in rest if f.degrees()[k]), balls)
            equations += [f for f in fresh if f not in equations]
        return []
    finally:
        flint.ctx.prec = before


def _cost(k: int, pivot: fmpz_mpoly, equations: list[fmpz_mpoly]) -> tuple[int, float]:
    """Prefer a low degree, and then resultants with few terms before they cancel."""
    degree = int(pivot.degrees()[k])
    sizes = (
        int(f.degrees()[k]) * math.log(len(pivot)) + degree * math.log(len(f))
        for f in equations
        if f is not pivot and f.degrees()[k]
    )
    return degree, sum(sizes)


def _pruned(polynomials: Iterable[fmpz_mpoly], points: list[list[arb]]) -> list[fmpz_mpoly]:
    kept: list[fmpz_mpoly] = []
    for polynomial in polynomials:
        factors = [] if polynomial.is_zero() else [factor for factor, _ in polynomial.factor()[1]]
        if len(factors) > 1:
            factors = [f for f in factors if any(value_at(f, point).contains(0) for point in points)]
        if factors and (product := math.prod(factors)) not in kept:
            kept.append(product)
    return kept
