"""The fitted probabilities as algebraic numbers, guessed from approximations and then proved.

The guess is a polynomial f with a root alpha, and p_w = g_w(alpha) / f'(alpha). The proof checks in
integers that these meet the linear equations, and the lattice's binomials modulo f, and in balls that all
are positive at one real root. Only one positive solution exists, so nothing rests on the approximations.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain

import numpy as np
from flint import acb, acb_poly, arb, arb_mat, arb_poly, fmpq, fmpq_poly, fmpz, fmpz_poly

from toricrisk.arithmetic import Balls, working_bits
from toricrisk.arithmetic.balls import widened
from toricrisk.progress import track
from toricrisk.toric.algebra.algebraic import Algebraic
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.conjugates import Equations, Point
from toricrisk.toric.algebra.lattices import short_kernel

# A fraction is believed once the ball is this many bits narrower than it takes to find one by chance.
_EVIDENCE = 24


def start_digits(marginals: Iterable[Fraction]) -> int:
    """Return how many digits `solve` needs of the approximate solution."""
    return 30 + math.lcm(*(x.denominator for x in marginals)).bit_length() // 2


def solve(
    matrix: np.ndarray, marginals: Sequence[Fraction], near: Sequence[Fraction], budget: Budget
) -> list[Algebraic]:
    """Return each state's probability, for A_G, its rational right-hand side and an approximate solution.

    On the boundary, `near` must be exactly 0 for the states off the face that holds the marginals.
    """
    support = [state for state, value in enumerate(near) if value]
    start = [near[state] for state in support]
    equations = Equations.of(matrix[:, support], marginals, start, budget)
    prover, positive = Prover(matrix[:, support], marginals, equations, budget), equations.through(start)
    candidates = chain([[positive]], equations.solution_sets([positive]))
    cells = dict(zip(support, next(filter(None, map(prover.attempt, candidates))), strict=True))
    return [cells.get(state, Algebraic.rational(Fraction(0))) for state in range(len(near))]


def recognised(balls: Iterable[arb]) -> list[fmpq] | None:
    """Return the fractions that the balls stand for, or None. Denominators are mostly shared."""
    fractions, denominator = [], fmpz(1)
    for ball in balls:
        fraction = _simplest(ball * denominator)
        if fraction is None:
            return None
        fractions.append(fraction / denominator)
        denominator *= fraction.q
    return fractions


def _simplest(ball: arb) -> fmpq | None:
    """Return the first convergent of the centre that lies in the ball, unless that could be chance."""
    if not ball.rad() < 2.0**-_EVIDENCE:
        return None
    if (whole := ball.unique_fmpz()) is not None:
        return fmpq(whole)
    (centre, exponent), (radius, radius_exponent) = ball.mid().man_exp(), ball.rad().man_exp()
    lowest = int(min(exponent, radius_exponent, 0))
    top, bottom, allowed = (
        centre << int(exponent - lowest),
        fmpz(1) << -lowest,
        radius << int(radius_exponent - lowest),
    )
    scale, p, q, p_before, q_before = bottom, fmpz(1), fmpz(0), fmpz(0), fmpz(1)
    while bottom:
        quotient, rest = divmod(top, bottom)
        top, bottom = bottom, rest
        p, q, p_before, q_before = quotient * p + p_before, quotient * q + q_before, p, q
        if rest <= allowed * q:
            break
    return fmpq(p, q) if (allowed * q * q) << _EVIDENCE < scale else None


@dataclass(frozen=True)
class Representation:
    """p_w = numerators[w](alpha) / denominator(alpha), where alpha is a root of `polynomial` in `root`."""

    polynomial: fmpz_poly
    numerators: list[fmpz_poly]
    denominator: fmpz_poly
    root: arb

    def enclosure(self, state: int) -> arb:
        return arb_poly(self.numerators[state])(self.root) / arb_poly(self.denominator)(self.root)

    def vanishes(self, polynomial: fmpz_poly) -> bool:
        """Say whether a polynomial is 0 at alpha. By Gauss's lemma the division stays in the integers."""
        return bool(polynomial % self.polynomial == 0)

    def is_alpha(self, state: int) -> bool:
        return self.vanishes(self.numerators[state] - self.denominator.left_shift(1))

    def is_root(self, state: int, polynomial: fmpz_poly) -> bool:
        """Say whether p_w is a root of a polynomial."""
        total, power = fmpz_poly([]), fmpz_poly([1])
        for coefficient in reversed(polynomial.coeffs()):
            total, power = total * self.numerators[state] + coefficient * power, power * self.denominator
        return self.vanishes(total)


class Prover:
    """Turns sets of approximate solutions, the positive one first, into proved algebraic numbers."""

    def __init__(
        self, matrix: np.ndarray, marginals: Sequence[Fraction], equations: Equations, budget: Budget
    ) -> None:
        self._matrix, self._marginals, self._equations, self._budget = matrix, marginals, equations, budget
        self._kernel, self._rng = short_kernel(matrix), np.random.default_rng(0)

    def attempt(self, points: list[Point]) -> list[Algebraic] | None:
        """Return the cells, or None if no precision helps, as when a conjugate is missing."""
        bits = self._equations.least_bits
        most = 16 * (len(points) + 4) * (self._equations.height + 8)
        proved: dict[int, Algebraic] = {}
        while bits < 2 * most:
            refined = [self._equations.refined(point, bits) for point in points]
            points = [point for point in refined if point is not None]
            if refined[0] is None:
                return None
            with working_bits(bits + 64) as K:
                error = acb(arb(1, arb(2) ** -bits), arb(0, arb(2) ** -bits))
                cells = [[cell * error for cell in self._equations.cells(point)] for point in points]
                if conjugates := self._conjugates(cells):
                    points, cells = [points[k] for k in conjugates], [cells[k] for k in conjugates]
                    if self._prove_cells(cells, proved, K):
                        return [proved[state] for state in range(len(cells[0]))]
            bits *= 2
        return None

    def _conjugates(self, cells: list[list[acb]]) -> list[int] | None:
        """Pick out the solutions that share the positive one's irreducible factor."""
        values = self._separating(cells)
        polynomial = _polynomial_of(values)
        factors = [] if polynomial is None else [acb_poly(factor) for factor, _ in polynomial.factor()[1]]
        for factor in factors:
            members = [k for k, value in enumerate(values) if factor(value).contains(0)]
            if members[:1] == [0] and len(members) == factor.degree():
                return members
        return None

    def _separating(self, cells: list[list[acb]]) -> list[acb]:
        """Return the values of a linear form that tells the solutions apart: the last cell if it does."""
        values = [row[-1] for row in cells]
        for spread in range(1, 12):
            if len(_distinct(values)) == len(values):
                break
            weights = self._rng.integers(-spread, spread + 1, len(cells[0])).tolist()
            values = [sum(weight * cell for weight, cell in zip(weights, row, strict=True)) for row in cells]
        return values

    def _prove_cells(self, cells: list[list[acb]], proved: dict[int, Algebraic], K: Balls) -> bool:
        common = self._represent(self._separating(cells), cells, K)
        if common is None:
            return False
        for state in track(range(len(cells[0])), "Minimal polynomials"):
            twin = common.numerators.index(common.numerators[state])
            number = proved.get(twin) or self._prove_cell(state, cells, common, K)
            if number is None:
                return False
            proved[state] = number
        return True

    def _prove_cell(
        self, state: int, cells: list[list[acb]], common: Representation, K: Balls
    ) -> Algebraic | None:
        values = _distinct([row[state] for row in cells])
        if len(values) == len(cells):  # then a proof with this cell as alpha is much the shorter
            own = self._represent(values, cells, K)
            if own is None or not own.is_alpha(state):
                return None
            return Algebraic.within(own.polynomial, own.root, K)
        polynomial = _polynomial_of(values)
        if polynomial is None or not common.is_root(state, polynomial):
            return None
        return Algebraic.within(polynomial, common.enclosure(state), K)

    def _represent(self, values: list[acb], cells: list[list[acb]], K: Balls) -> Representation | None:
        """Guess the representation in which alpha has these conjugates, and return it if it is proved."""
        self._budget.check()
        polynomial = _polynomial_of(values)
        if polynomial is None:
            return None
        numerators = _numerators(polynomial, values, cells, K)
        if numerators is None:
            return None
        scale = math.lcm(*(int(numerator.denom()) for numerator in numerators))
        root = widened(values[0].real.mid(), abs(values[0].real) * arb(2) ** -(K.bits // 2))
        guess = Representation(
            polynomial, [(g * scale).numer() for g in numerators], polynomial.derivative() * scale, root
        )
        return guess if self.is_proved(guess) else None

    def is_proved(self, guess: Representation) -> bool:
        """Check that the representation gives positive cells which meet every equation."""
        f, g = arb_poly(guess.polynomial), guess.numerators
        if not f(guess.root.lower()) * f(guess.root.upper()) < 0:
            return False
        if not all(guess.enclosure(state) > 0 for state in range(len(g))):
            return False
        for row, value in zip(self._matrix, self._marginals, strict=True):
            total = sum((g[state] for state in np.flatnonzero(row)), fmpz_poly([]))
            if total * value.denominator != guess.denominator * value.numerator:
                return False
        for move in self._kernel:  # both sides have one degree, so the denominator cancels
            self._budget.check()
            first, second = (
                math.prod(g[w] ** (s * x) for w, x in enumerate(move) if s * x > 0) for s in (1, -1)
            )
            if not guess.vanishes(first - second):
                return False
        return True


def _polynomial_of(roots: list[acb]) -> fmpz_poly | None:
    """Guess the primitive integer polynomial with these roots."""
    coefficients = acb_poly.from_roots(roots).coeffs()[::-1]
    fractions = (
        recognised(c.real for c in coefficients) if all(c.imag.contains(0) for c in coefficients) else None
    )
    return None if fractions is None else fmpq_poly(fractions[::-1]).numer()


def _numerators(
    polynomial: fmpz_poly, roots: list[acb], cells: list[list[acb]], K: Balls
) -> list[fmpq_poly] | None:
    """Guess each g_w as the sum of p_w f(x) / (x - alpha) over the solutions, in which conjugates pair off."""
    whole, degree, left, right = acb_poly(polynomial), len(roots), [], []
    for root, row in zip(roots, cells, strict=True):
        if not root.imag < 0:
            quotient = (whole // acb_poly([-root, 1])).coeffs()
            left.append([(2 if root.imag > 0 else 1) * cell.real for cell in row])
            right.append([c.real for c in quotient])
            if root.imag > 0:
                left.append([-2 * cell.imag for cell in row])
                right.append([c.imag for c in quotient])
    # These coefficients are nearly whole numbers, so they usually need fewer bits than f's fractions did.
    for bits in (min(polynomial.height_bits() * 9 // 8 + 128, K.bits), K.bits):
        with working_bits(bits):
            fractions = recognised((arb_mat(left).transpose() * arb_mat(right)).entries())
        if fractions is not None:
            return [fmpq_poly(fractions[at : at + degree]) for at in range(0, len(fractions), degree)]
    return None


def _distinct(values: list[acb]) -> list[acb]:
    return [value for k, value in enumerate(values) if not any(map(value.overlaps, values[:k]))]
