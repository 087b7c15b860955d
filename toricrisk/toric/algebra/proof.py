"""The fitted probabilities in one algebraic number, guessed from approximations and then proved.

The guess is a polynomial f with a root alpha, and p_w = g_w(alpha) / f'(alpha). The proof checks in
integers that these meet the linear equations, and the lattice's binomials modulo f, and in balls that all
are positive at one real root. Only one positive solution exists, so nothing rests on the approximations.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from flint import acb, arb, arb_poly, fmpq, fmpq_poly, fmpz, fmpz_poly

from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.lattices import pivots, short_kernel
from toricrisk.toric.algebra.surds import Surd

# A fraction is believed once the ball is this many bits narrower than it takes to find one by chance.
_EVIDENCE = 24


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


def narrowed(f: arb_poly, root: arb) -> arb:
    """Narrow a ball that holds a root by the interval Newton method, at the working precision."""
    slope = f.derivative()
    while (better := root.mid() - f(root.mid()) / slope(root)).rad() < root.rad() / 4:
        root = better
    return root


class Roots:
    """Balls for the roots of a real polynomial. One whose imaginary part is not 0 stands for its conjugate too."""

    def __init__(self, values: Sequence[acb]) -> None:
        self.values = values
        level = [
            arb_poly([-x.real, 1] if x.imag.is_zero() else [x.real**2 + x.imag**2, -2 * x.real, 1])
            for x in values
        ]
        self._tree = [level]
        while len(level) > 1:
            level = [math.prod(level[k + 1 : k + 2], start=level[k]) for k in range(0, len(level), 2)]
            self._tree.append(level)

    @property
    def degree(self) -> int:
        return int(self._tree[-1][0].degree())

    def polynomial(self) -> fmpz_poly | None:
        """Guess the primitive integer polynomial with these roots."""
        fractions = recognised(self._tree[-1][0].coeffs()[::-1])
        return None if fractions is None else fmpq_poly(fractions[::-1]).numer()

    def numerator(self, values: Sequence[acb], leading: fmpz) -> fmpq_poly | None:
        """Guess the g for which g / f' takes these values: the sum of value f(x) / (x - root)."""
        sums = [
            arb_poly([y.real] if x.imag.is_zero() else [-2 * (y * x.conjugate()).real, 2 * y.real])
            for x, y in zip(self.values, values, strict=True)
        ]
        for level in self._tree[:-1]:
            pairs = range(0, len(level) - 1, 2)
            sums = [sums[k] * level[k + 1] + sums[k + 1] * level[k] for k in pairs] + sums[2 * len(pairs) :]
        fractions = recognised((sums[0] * arb(leading)).coeffs()[::-1])
        return None if fractions is None else fmpq_poly(fractions[::-1])


@dataclass(frozen=True)
class Representation:
    """Cell k is numerators[k](alpha) / denominator(alpha), where alpha is a root of `polynomial` in `root`."""

    polynomial: fmpz_poly
    numerators: list[fmpz_poly]
    denominator: fmpz_poly
    root: arb

    def at_root(self, numerator: fmpz_poly) -> arb:
        return arb_poly(numerator)(self.root) / arb_poly(self.denominator)(self.root)

    def vanishes(self, polynomial: fmpz_poly) -> bool:
        """Say whether a polynomial is 0 at alpha. By Gauss's lemma the division stays in the integers."""
        return bool(polynomial % self.polynomial == 0)

    def is_alpha(self, cell: int) -> bool:
        return self.vanishes(self.numerators[cell] - self.denominator.left_shift(1))

    def is_root(self, cell: int, polynomial: fmpz_poly, budget: Budget) -> bool:
        """Say whether a cell is a root of a polynomial."""
        total, power = fmpz_poly([]), fmpz_poly([1])
        for coefficient in reversed(polynomial.coeffs()):
            budget.check()
            total, power = total * self.numerators[cell] + coefficient * power, power * self.denominator
        return self.vanishes(total)


class Conditions:
    """What the fitted law alone satisfies, when state w has the probability of cell columns[w].

    Attributes
    ----------
    matrix : A, on the cells.
    """

    def __init__(self, matrix: np.ndarray, marginals: Sequence[Surd], columns: Sequence[int]) -> None:
        merge = np.eye(max(columns) + 1, dtype=np.int64)[list(columns)]
        self.matrix, self.marginals = matrix @ merge, marginals
        moves = np.array(short_kernel(matrix), dtype=np.int64).reshape(-1, len(columns)) @ merge
        # For positive cells the binomials are linear in the logarithms, so independent ones suffice.
        self._moves = moves[pivots(moves.T)].tolist() if len(moves) else []

    def are_met(self, guess: Representation, budget: Budget) -> bool:
        """Check that the representation gives positive cells which meet every equation."""
        f, g = arb_poly(guess.polynomial), guess.numerators
        if not f(guess.root.lower()) * f(guess.root.upper()) < 0:
            return False
        if not all(guess.at_root(numerator) > 0 for numerator in g):
            return False
        for row, value in zip(self.matrix.tolist(), self.marginals, strict=True):
            total = sum((x * g[cell] for cell, x in enumerate(row) if x), fmpz_poly([]))
            if not _equals(guess, total, value):
                return False
        for move in self._moves:  # both sides have one degree, so the denominator cancels
            budget.check()
            first, second = (
                math.prod(g[w] ** (s * x) for w, x in enumerate(move) if s * x > 0) for s in (1, -1)
            )
            if not guess.vanishes(first - second):
                return False
        return True


def _equals(guess: Representation, numerator: fmpz_poly, value: Surd) -> bool:
    rational, factor, radicand = value
    rest = numerator * rational.denominator - guess.denominator * rational.numerator
    if not factor:
        return guess.vanishes(rest)
    rest, unit = rest * factor.denominator, guess.denominator * (rational.denominator * factor.numerator)
    return guess.vanishes(rest**2 - radicand * unit**2) and bool(guess.at_root(rest) * factor.numerator > 0)
