"""The fit of any design matrix in algebraic numbers: one proof at once, and each cell's polynomial on demand."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import sympy
from flint import acb, acb_poly, arb, arb_poly, fmpq, fmpq_poly, fmpz_poly

from toricrisk.arithmetic import Balls, Kernel, working_bits
from toricrisk.arithmetic.balls import PRECISION_LOCK, widened
from toricrisk.errors import LimitError
from toricrisk.progress import track
from toricrisk.toric.algebra import surds
from toricrisk.toric.algebra.algebraic import Algebraic
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.conjugates import Equations, Point
from toricrisk.toric.algebra.factoring import irreducible_factors
from toricrisk.toric.algebra.proof import Conditions, Representation, Roots, narrowed, recognised
from toricrisk.toric.algebra.reduction import LinearPart
from toricrisk.toric.algebra.surds import Surd

T = TypeVar("T")
Table = list[list[acb]]
"""The cells of each solution."""


def start_digits(marginals: Iterable[Fraction | Surd]) -> int:
    """Return how many digits `ExactCells` needs of the approximate solution."""
    return 30 + surds.height(_as_surds(marginals)) // 2


def _as_surds(marginals: Iterable[Fraction | Surd]) -> list[Surd]:
    return [value if isinstance(value, Surd) else Surd(Fraction(value)) for value in marginals]


def rational_cells(matrix: np.ndarray, marginals: Sequence[Fraction], cells: Kernel) -> list[Fraction] | None:
    """Return the fitted cells, which the kernel encloses, if they prove to be fractions of modest size."""
    sides = _as_surds(marginals)
    with working_bits(192 + 16 * surds.height(sides)) as K:
        balls = [arb(cell) for cell in cells(K)]
        support = [state for state, ball in enumerate(balls) if not ball.is_zero()]
        if (fractions := recognised(balls)) is None:
            return None
        scale = math.lcm(*(int(x.q) for x in fractions))
        numerators = [fmpz_poly([(fractions[state] * scale).p]) for state in support]
        guess = Representation(fmpz_poly([0, 1]), numerators, fmpz_poly([scale]), arb(0, 1))
        is_proved = Conditions(matrix[:, support], sides, range(len(support))).are_met(
            guess, Budget(None, "")
        )
    return [Fraction(int(x.p), int(x.q)) for x in fractions] if is_proved else None


class ExactCells:
    """The one non-negative p with A p = b on the closure of the model, solved and proved.

    The last row of A is ones. `near` is p to `start_digits`, and exactly 0 off the face that holds b. Each
    polynomial that is asked for later gets as much time as the `budget` had.
    """

    def __init__(
        self, matrix: np.ndarray, marginals: Sequence[Fraction | Surd], near: Sequence[Any], budget: Budget
    ) -> None:
        self.support = [state for state, value in enumerate(near) if value != 0]
        start = [Fraction(x.p, x.q) for x in (sympy.Rational(near[state]) for state in self.support)]
        self._problem = (np.asarray(matrix, dtype=np.int64)[:, self.support], _as_surds(marginals), start)
        self._seconds = budget.remaining()
        self._solved: _Solved | None = _Solved(*self._problem, budget)
        self._cells = dict(zip(self.support, self._solved.columns, strict=True))
        self._linear, self._numbers = self._solved.linear, self._solved.known()
        self._roots: dict[int, sympy.Expr] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solved": None}  # balls do not pickle; they are found again

    def number(self, state: int) -> Algebraic:
        """Return a state's probability, with its minimal polynomial."""
        return self._number(self._cells[state]) if state in self._cells else Algebraic.rational(Fraction(0))

    def _number(self, cell: int) -> Algebraic:
        with PRECISION_LOCK:
            if cell not in self._numbers:
                budget = Budget(max(self._seconds, 1e-3), "The minimal polynomial", " It is that of the fit.")
                self._solved = self._solved or _Solved(*self._problem, budget)
                self._numbers[cell] = self._solved.number(cell, budget)
        return self._numbers[cell]

    def expression(self, state: int) -> sympy.Expr:
        """Return it as a linear form in the roots of the free cells, so that sums which b fixes are rational."""
        if state not in self._cells:
            return sympy.S.Zero
        if (cell := self._cells[state]) in self._numbers and self._numbers[cell].degree == 1:
            return self._root(cell)
        return self._linear.formula(cell, [value.as_expr() for value in self._problem[1]], self._root)

    def _root(self, cell: int) -> sympy.Expr:
        if cell not in self._roots:
            self._roots[cell] = self._number(cell).as_expr()
        return self._roots[cell]


class _Solved:
    """The positive solution's conjugates, the positive one first, and a proved representation."""

    def __init__(
        self, matrix: np.ndarray, marginals: list[Surd], near: list[Fraction], budget: Budget
    ) -> None:
        self._equations, positive = Equations.of(matrix, marginals, near, budget)
        self.columns, self._rng = self._equations.columns, np.random.default_rng(0)
        self._conditions = Conditions(matrix, marginals, self.columns)
        self.linear, self._numbers = LinearPart(self._conditions.matrix), dict[int, Algebraic]()
        for points, attempt in chain([([positive], 0)], self._equations.solution_sets(positive, budget)):
            self._points = points
            # Heights come to nearly twice the degree times that of the marginals.
            degree = sum(2 - point.is_real for point in points)
            self._bits = max(self._equations.least_bits, 96 + 2 * degree * self._equations.height)
            if common := self._with_more_bits(self._first_proof, 3 + 2 * attempt, budget):
                self._common = common
                break

    def _with_more_bits(
        self, job: Callable[[Table, Balls, Budget], T | None], tries: int, budget: Budget
    ) -> T | None:
        """Return the job's result, or None if no precision helps, as when a conjugate is missing."""
        for _ in range(tries):
            positive, bits = self._points[0], self._bits
            refined = [
                x for x in track(self._points, "Conjugates") if self._equations.refine(x, bits, budget)
            ]
            if not refined or refined[0] is not positive:
                return None
            self._points = refined
            with working_bits(bits + 64) as K:
                real = acb(arb(1, arb(2) ** -bits))
                error = real + acb(0, arb(0, arb(2) ** -bits))
                table = [
                    [
                        x.real * real if point.is_real else x * error
                        for x in self._equations.cells(point.theta)
                    ]
                    for point in refined
                ]
                if (result := job(table, K, budget)) is not None:
                    return result
            self._bits = bits * 3 // 2
        return None

    def _first_proof(self, table: Table, K: Balls, budget: Budget) -> Representation | None:
        """Keep the solutions that share the positive one's irreducible factor, and represent them."""
        values = self._separating(table)
        roots = Roots(values)
        if (whole := roots.polynomial()) is None:
            return None
        factors = irreducible_factors(whole, budget)
        factor = next((f for f in factors if acb_poly(f)(values[0]).contains(0)), None)
        if factor is None:
            return None
        members = list(range(len(values)))
        if factor.degree() < roots.degree:
            members = [k for k in members if acb_poly(factor)(values[k]).contains(0)]
            roots = Roots([values[k] for k in members])
        points = [self._points[k] for k in members]
        guess = self._represented(roots, factor, [table[k] for k in members], points, K, budget)
        if guess is not None:
            self._points = points
            for cell in range(len(table[0])):
                if guess.is_alpha(cell) and (number := _root_of(guess, [factor], K)):
                    self._numbers[cell] = number
        return guess

    def _separating(self, table: Table) -> list[acb]:
        """Return the values of a linear form that tells the solutions apart: the last state if it does."""
        values = [row[self.columns[-1]] for row in table]
        for spread in range(1, 12):
            if self._separates(values):
                break
            weights = self._rng.integers(-spread, spread + 1, len(table[0])).tolist()
            values = [sum(weight * cell for weight, cell in zip(weights, row, strict=True)) for row in table]
        return values

    def _separates(self, values: list[acb]) -> bool:
        pairs = zip(values, self._points, strict=True)
        looks_real = any(value.imag.contains(0) and not point.is_real for value, point in pairs)
        return not looks_real and len(_distinct(values)) == len(values)

    def _represented(
        self, roots: Roots, f: fmpz_poly, table: Table, points: list[Point], K: Balls, budget: Budget
    ) -> Representation | None:
        """Guess the representation in which alpha has these conjugates, and return it if it is proved."""
        if roots.degree != f.degree():
            return None
        slope, leading = fmpq_poly(f.derivative()), f.leading_coefficient()
        sides = [
            roots.numerator([acb(point.marginals[row].ball()) for point in points], leading)
            if value.factor
            else slope * fmpq(*value.rational.as_integer_ratio())
            for row, value in enumerate(self._conditions.marginals)
        ]
        if any(side is None for side in sides):
            return None
        free = {}
        for cell in self.linear.free:
            budget.check()
            free[cell] = roots.numerator([row[cell] for row in table], leading)
            if free[cell] is None:
                return None
        numerators = [
            sum(
                (weight * term for weight, term in self.linear.terms(cell, sides, free.__getitem__)),
                fmpq_poly(),
            )
            for cell in range(len(table[0]))
        ]
        scale, alpha = math.lcm(*(int(numerator.denom()) for numerator in numerators)), roots.values[0].real
        root = widened(alpha.mid(), abs(alpha) * arb(2) ** -(K.bits * 3 // 4 - 32))
        guess = Representation(f, [(g * scale).numer() for g in numerators], f.derivative() * scale, root)
        with working_bits(2 * K.bits):
            return guess if self._conditions.are_met(guess, budget) else None

    def known(self) -> dict[int, Algebraic]:
        """Return the cells that need no more work: alpha itself, and those that are rational."""
        bottom = self._common.denominator
        for cell, top in enumerate(self._common.numerators):
            above, below = top.leading_coefficient(), bottom.leading_coefficient()
            if top * below == bottom * above:
                self._numbers[cell] = Algebraic.rational(Fraction(int(above), int(below)))
        return dict(self._numbers)

    def number(self, cell: int, budget: Budget) -> Algebraic:
        def prove(table: Table, K: Balls, budget: Budget) -> Algebraic | None:
            values = [row[cell] for row in table]
            is_primitive = self._separates(values)
            roots = Roots(values if is_primitive else _distinct(values))
            if (polynomial := roots.polynomial()) is None:
                return None
            if is_primitive:  # then a proof with this cell as alpha is much the shorter
                own = self._represented(roots, polynomial, table, self._points, K, budget)
                is_proved = own is not None and own.is_alpha(cell)
                return (
                    _root_of(own, irreducible_factors(polynomial, budget), K) if own and is_proved else None
                )
            if not self._common.is_root(cell, polynomial, budget):
                return None
            common = replace(
                self._common, root=narrowed(arb_poly(self._common.polynomial), self._common.root)
            )
            return Algebraic.within(polynomial, common.at_root(common.numerators[cell]), K)

        if (number := self._with_more_bits(prove, 12, budget)) is None:
            raise LimitError(
                "This cell's minimal polynomial was not found. A fit to some digits gives its value."
            )
        return number


def _root_of(proved: Representation, factors: list[fmpz_poly], K: Balls) -> Algebraic | None:
    return Algebraic.within(proved.polynomial, proved.root, K, factors=factors)


def _distinct(values: list[acb]) -> list[acb]:
    """Keep one of any that are equal or conjugate, and make real those that look it."""
    upper = [acb(x.real, 0 if x.imag.contains(0) else abs(x.imag)) for x in values]
    return [value for k, value in enumerate(upper) if not any(map(value.overlaps, upper[:k]))]
