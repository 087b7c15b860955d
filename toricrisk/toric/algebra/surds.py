"""Numbers a + b sqrt(n), which is what a default correlation makes of a joint PD, and their conjugates."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import sympy
from flint import arb, fmpq


class Surd(NamedTuple):
    """The number rational + factor * sqrt(radicand)."""

    rational: Fraction
    factor: Fraction = Fraction(0)
    radicand: int = 1

    def ball(self) -> arb:
        rational, factor = (arb(fmpq(x.numerator, x.denominator)) for x in self[:2])
        return rational + factor * arb(self.radicand).sqrt() if self.factor else rational

    def as_expr(self) -> sympy.Expr:
        return sympy.Rational(self.rational) + sympy.Rational(self.factor) * sympy.sqrt(self.radicand)


def as_surd(value: Fraction | sympy.Expr) -> Surd | None:
    """Return a number in that form, if it has it."""
    if not isinstance(value, sympy.Expr):
        return Surd(Fraction(value))
    rational, rest = sympy.expand(value).as_coeff_Add()
    factor, root = rest.as_coeff_Mul()
    if rest == 0:
        return Surd(Fraction(rational.p, rational.q))
    if root.is_Pow and root.base.is_Integer and root.exp == sympy.S.Half:
        return Surd(Fraction(rational.p, rational.q), Fraction(factor.p, factor.q), int(root.base))
    return None


def height(surds: Sequence[Surd]) -> int:
    """Return about how many bits it takes to write them over a common denominator."""
    denominator = math.lcm(*(x.denominator for surd in surds for x in surd[:2]))
    return denominator.bit_length()


def conjugates(surds: Sequence[Surd]) -> list[tuple[Surd, ...]]:
    """Return the list under each automorphism of the field that it generates, the identity first."""
    base = {surd.radicand for surd in surds} - {1}
    while pair := next(((a, b) for a, b in combinations(base, 2) if math.gcd(a, b) > 1), None):
        common = math.gcd(*pair)
        base = (base - set(pair) | {pair[0] // common, pair[1] // common, common}) - {1}
    found = [tuple(surds)]
    for number in sorted(
        base
    ):  # they are coprime, so the roots of those that are not squares are independent
        if math.isqrt(number) ** 2 != number:
            flipped = [
                tuple(
                    x._replace(factor=x.factor * (-1) ** sympy.multiplicity(number, x.radicand)) for x in row
                )
                for row in found
            ]
            found = list(dict.fromkeys(found + flipped))
    return found
