"""The positive solution and its algebraic conjugates, to any number of bits.

The conjugates are regular solutions of the same equations, so they are among the ends of the paths that
start from a generic fibre. For special marginals other paths diverge or collide, and those are dropped.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import flint
import numpy as np
from flint import acb, acb_mat, arb

from toricrisk.arithmetic import working_bits
from toricrisk.progress import counter, track
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.homotopy import Fibre, follow, row_products

Point = list[acb]
"""The parameters theta of one solution."""

_NEWTON_STEPS = 16


class Equations:
    """A p = b with p a monomial in theta, at flint's working precision.

    A has entries 0 and 1, full row rank and a last row of ones.
    """

    def __init__(self, matrix: np.ndarray, marginals: Sequence[Fraction], budget: Budget) -> None:
        self.matrix, self._budget = matrix, budget
        self.marginals = [flint.fmpq(x.numerator, x.denominator) for x in marginals]
        self.height = math.lcm(*(x.denominator for x in marginals)).bit_length()
        self.least_bits = 128 + 4 * self.height
        products, entry = row_products(matrix)
        self._products, self._entry = acb_mat(flint.fmpz_mat(products.tolist())), entry.tolist()
        self._columns = [np.flatnonzero(column).tolist() for column in matrix.T]

    def cells(self, theta: Point) -> list[acb]:
        return [math.prod(theta[row] for row in rows) for rows in self._columns]

    def _solve(self, theta: Point, target: Sequence[acb], *more: Sequence[acb]) -> list[list[acb]]:
        """Return Newton's correction of log theta, then the Jacobian's inverse times each of `more`."""
        size, cells = len(theta), self.cells(theta)
        moments = (self._products * acb_mat(len(cells), 1, cells)).entries()
        jacobian = [moments[k] for k in self._entry]
        residual = [goal - value for goal, value in zip(target, jacobian[-size:], strict=True)]
        sides = acb_mat([residual, *more]).transpose()
        solved = acb_mat(size, size, jacobian).solve(sides, nonstop=True, algorithm="approx")
        return solved.mid().transpose().tolist()

    def refined(self, theta: Point, bits: int) -> Point | None:
        """Return a solution to about `bits` bits, or None if Newton's method does not converge quickly."""
        self._budget.check()
        spare = self.least_bits // 2
        with working_bits(bits + 2 * spare):
            for _ in range(_NEWTON_STEPS):
                (step,) = self._solve(theta, self.marginals)
                if not all(abs(x) < 4 for x in step):
                    return None
                theta = [(value * (1 + x)).mid() for value, x in zip(theta, step, strict=True)]
                if all(abs(x) < arb(2) ** -((bits + spare) // 2) for x in step):
                    return theta
        return None

    def through(self, cells: Sequence[Fraction]) -> Point:
        """Return the parameters that come closest to these positive cells."""
        matrix = flint.fmpq_mat(self.matrix.tolist())
        inverse = (matrix * matrix.transpose()).solve(matrix)
        with working_bits(2 * self.least_bits) as K:
            eta = acb_mat(inverse) * acb_mat([[K.number(cell).log()] for cell in cells])
            return [x.exp().mid() for x in eta.entries()]

    def solution_sets(self, known: list[Point]) -> Iterator[list[Point]]:
        """Yield ever fuller lists of solutions, which begin with `known`, for as long as the budget lasts."""
        found, fibre = list(known), Fibre(self.matrix)
        while True:
            with counter("Complex solutions") as advance:
                fibre.grow(3, self._budget, advance)
            start, end = fibre.random_marginals(), np.array([float(x) for x in self.marginals])
            eta = fibre.system.moved(fibre.points, start, self._budget)

            def steps(points: np.ndarray, _: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                gap = np.exp(-times)[:, None] * (start - end)  # noqa: B023
                return fibre.system.steps(points, end + gap, -gap)  # noqa: B023

            eta, times, _ = follow(steps, eta, np.zeros(len(eta)), 30.0, self._budget, at_rest=1e-5)
            count = len(found)
            unsettled = [path for path, point in enumerate(eta) if not self._add(found, point)]
            if len(found) > count:
                yield list(found)
            count = len(found)
            for path in track(unsettled, "Paths in high precision"):
                self._add(found, self._followed(eta[path], times[path], start - end))
            if len(found) > count:
                yield list(found)

    def _followed(self, eta: np.ndarray, time: float, direction: np.ndarray) -> np.ndarray:
        """Take one path on from where float64 could not tell what it does."""

        def steps(points: np.ndarray, _: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gap = [arb(-times[0]).exp() * acb(x) for x in direction]
            target = [b + x for b, x in zip(self.marginals, gap, strict=True)]
            solved = self._solve([x.mid().exp() for x in points[0]], target, [-x for x in gap])
            return np.array(solved[:1], dtype=object), np.array(solved[1:], dtype=object)

        with working_bits(2 * self.least_bits):
            start, end = np.array([[acb(x) for x in eta]], dtype=object), 30.0 + 2 * self.height
            rest = max(2.0 ** -(self.height + 20), 1e-300)
            return follow(steps, start, np.array([time]), end, self._budget, at_rest=rest)[0][0]

    def _add(self, found: list[Point], eta: np.ndarray) -> bool:
        """Add the solution near `eta`, unless there is none or it is known."""
        with working_bits(2 * self.least_bits):
            theta = self.refined([acb(x).mid().exp() for x in eta], self.least_bits)
            near = arb(2) ** -(self.least_bits * 3 // 4)
            if theta is None or any(
                all(abs(x - y) < near * abs(x) for x, y in zip(theta, other, strict=True)) for other in found
            ):
                return False
        found.append(theta)
        return True
