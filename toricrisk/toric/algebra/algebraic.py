"""Real algebraic numbers, as a minimal polynomial and an interval that holds just one of its roots."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import flint
import sympy
from flint import acb, acb_poly, arb, arb_poly, fmpz_poly, nmod_poly
from sympy.polys.polyerrors import NotAlgebraic

from toricrisk.arithmetic import Balls, working_bits
from toricrisk.arithmetic.balls import midpoint
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.progress import track
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.factoring import irreducible_factors
from toricrisk.toric.algebra.root import FIRST_BITS, RealRoot, all_roots

MAX_PRODUCT_DEGREE = 2000
VARIABLE = sympy.Symbol("x")

_INTERVAL_DIGITS = 20
_MAX_RADICALS = 4
_MAX_PLAIN_DEGREE = 16  # sympy.minimal_polynomial knows CRootOf itself, but no subclass
_PRIMES = (10**9, 10**9 + 1000)


@dataclass(frozen=True)
class Algebraic:
    """The one root in [low, high] of an irreducible integer polynomial, whose constant term comes first."""

    coefficients: tuple[int, ...]
    low: Fraction
    high: Fraction

    @classmethod
    def rational(cls, value: Fraction) -> "Algebraic":
        return cls((-value.numerator, value.denominator), value, value)

    @classmethod
    def within(
        cls, polynomial: fmpz_poly, ball: arb, K: Balls, *, factors: Sequence[fmpz_poly] = ()
    ) -> "Algebraic | None":
        """Name the positive root of `polynomial` that `ball` is known to hold; None if it is too wide.

        `factors` are the polynomial's irreducible ones, if they are known.
        """
        factors = factors or irreducible_factors(polynomial)
        factors = [factor for factor in factors if arb_poly(factor)(ball).contains(0)]
        if len(factors) != 1 or not ball > 0:
            return None
        coefficients = tuple(int(c) for c in factors[0].coeffs())
        if len(coefficients) == 2:
            return cls.rational(Fraction(-coefficients[0], coefficients[1]))
        # Expanded about the ball, the derivative can be bounded nearby without cancellation.
        slope = arb_poly(factors[0].derivative())(arb_poly([ball.mid(), 1]))
        centre, radius, digits = midpoint(ball), midpoint(ball.rad()), _INTERVAL_DIGITS
        magnitude = math.ceil(math.log10(centre.numerator) - math.log10(centre.denominator))
        while (unit := Fraction(10) ** (magnitude - digits)) > radius:
            low, high = (
                math.floor((centre - radius) / unit) * unit,
                math.ceil((centre + radius) / unit) * unit,
            )
            if not slope(arb(0, K.number(high - low).upper())).contains(0):
                return cls(coefficients, low, high)
            digits *= 2
        return None

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def polynomial(self, variable: sympy.Symbol = VARIABLE) -> sympy.Poly:
        return sympy.Poly(self.coefficients[::-1], variable, domain=sympy.ZZ)

    def interval(self) -> sympy.Set:
        return sympy.Interval(sympy.Rational(self.low), sympy.Rational(self.high))

    def as_expr(self) -> sympy.Expr:
        """Return a SymPy rational or `CRootOf`."""
        if self.degree == 1:
            return sympy.Rational(self.low)
        kind = sympy.CRootOf if self.degree <= _MAX_PLAIN_DEGREE else RealRoot
        return kind(self.polynomial(), self._roots(FIRST_BITS)[1])

    def _roots(self, bits: int) -> tuple[list[acb], int]:
        """Return all the roots, the real ones first and in increasing order, and the place of this one."""
        while True:
            with working_bits(bits) as K:
                roots = all_roots(self.coefficients, bits)
                span = K.number(self.low).union(K.number(self.high))
                places = [
                    k for k, root in enumerate(roots) if root.imag.is_zero() and root.real.overlaps(span)
                ]
            if len(places) == 1:
                return roots, places[0]
            bits *= 2


def of_radicals(value: sympy.Expr) -> Algebraic:
    """Return a positive or rational number that is written with square roots, as correlations give them."""
    if value.is_Rational:
        return Algebraic.rational(Fraction(value.p, value.q))
    if len({power.base for power in value.atoms(sympy.Pow) if not power.exp.is_Integer}) > _MAX_RADICALS:
        raise LimitError(
            f"This probability has more than {_MAX_RADICALS} different radicals, which is the limit for a "
            "minimal polynomial. probability() gives it exactly."
        )
    try:
        polynomial = fmpz_poly(
            [int(c) for c in sympy.minimal_polynomial(value, polys=True).all_coeffs()[::-1]]
        )
    except NotAlgebraic:
        raise InputError(f"{shown(value)} is not algebraic, so it has no minimal polynomial.") from None
    bits = 128
    while True:
        with working_bits(bits) as K:
            if number := Algebraic.within(polynomial, K.number(value), K):
                return number
        bits *= 2


def multiplied(numbers: Sequence[Algebraic], budget: Budget) -> Algebraic:
    """Return the product of non-negative numbers.

    The products of all their conjugates are the roots of a resultant, which balls give exactly.
    """
    scale = math.prod((number.low for number in numbers if number.degree == 1), start=Fraction(1))
    numbers = [number for number in numbers if number.degree > 1]
    if not numbers or not scale:
        return Algebraic.rational(scale)
    if len(numbers) == 1 and scale == 1:
        return numbers[0]
    powers = Counter(numbers)  # equal parts often give equal numbers, whose conjugates move together
    numbers = list(powers)
    degree = math.prod(number.degree for number in numbers)
    if degree > MAX_PRODUCT_DEGREE:
        raise LimitError(
            f"This probability is a product of {len(numbers)} algebraic numbers, and its degree may pass "
            f"{MAX_PRODUCT_DEGREE:,}, which is the limit. probability() gives it exactly, as that product."
        )
    leading = math.prod(
        flint.fmpz(number.coefficients[-1]) ** (power * degree // number.degree)
        for number, power in powers.items()
    )
    bits = int(leading.bit_length()) + 4 * degree + 256
    while True:
        with working_bits(bits) as K:
            conjugates, value = [], K.number(scale)
            for number, power in powers.items():
                budget.check()
                roots, place = number._roots(bits)
                conjugates.append([root**power for root in roots])
                value *= roots[place].real ** power
            resultant = (
                _from_roots([*map(math.prod, product(*conjugates))], budget) * leading
            ).unique_fmpz_poly()
            if resultant is not None:
                scaled = flint.fmpq_poly(resultant)(flint.fmpq_poly([0, scale.denominator], scale.numerator))
                whole = scaled.numer() // scaled.numer().content()
                factors = (
                    [whole] if _is_irreducible(resultant, numbers) else irreducible_factors(whole, budget)
                )
                if found := Algebraic.within(whole, value, K, factors=factors):
                    return found
        bits *= 2


def _from_roots(roots: list[acb], budget: Budget) -> acb_poly:
    """Multiply the linear factors in pairs, with a look at the clock between products."""
    waiting = deque(acb_poly([-root, 1]) for root in roots)
    for _ in track(range(len(roots) - 1), "Minimal polynomial"):
        budget.check()
        waiting.append(waiting.popleft() * waiting.popleft())
    return waiting[0]


def _is_irreducible(resultant: fmpz_poly, numbers: Sequence[Algebraic]) -> bool:
    """Try to prove it from the numbers' own polynomials, which are far quicker to factor.

    Modulo a prime, factors of degrees d and e give the products gcd(d, e) factors of degree lcm(d, e). The
    degree of a rational factor must be a sum of such degrees for every prime.
    """
    degree = resultant.degree()
    possible, is_squarefree = (1 << degree) - 2, False  # the set of proper degrees, as bits
    for prime in sympy.primerange(*_PRIMES):
        reduced = [nmod_poly(list(number.coefficients), prime) for number in numbers]
        if not all(_stays_squarefree(f, number.degree) for f, number in zip(reduced, numbers, strict=True)):
            continue
        is_squarefree = is_squarefree or _stays_squarefree(nmod_poly(resultant, prime), degree)
        sums = 1
        for degrees in product(*([factor.degree() for factor, _ in f.factor()[1]] for f in reduced)):
            for _ in range(math.prod(degrees) // math.lcm(*degrees)):
                sums |= sums << math.lcm(*degrees)
        possible &= sums
        if is_squarefree and not possible:
            return True
    return False


def _stays_squarefree(reduced: nmod_poly, degree: int) -> bool:
    return bool(reduced.degree() == degree and reduced.gcd(reduced.derivative()).degree() == 0)
