"""The positive solution and its algebraic conjugates, to any number of bits.

The conjugates are regular solutions of the same equations, so they are among the ends of the paths that
start from a generic fibre. For special marginals other paths diverge or collide, and those are dropped.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import flint
import numpy as np
from flint import acb, acb_mat, arb, fmpq, fmpq_mat

from toricrisk.arithmetic import working_bits
from toricrisk.progress import counter, track
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.homotopy import Fibre, follow, row_products
from toricrisk.toric.algebra.lattices import pivots, short_kernel

Point = list[acb]
"""The parameters theta of one solution."""

_NEWTON_STEPS = 16


class Equations:
    """A p = b with p a monomial in theta, at flint's working precision.

    A has full row rank and a last row of ones. States that are known to be equally likely share a column,
    and `columns` gives each state's.
    """

    def __init__(self, matrix: np.ndarray, marginals: list[fmpq], columns: list[int], budget: Budget) -> None:
        self.matrix, self.marginals, self._budget = matrix, marginals, budget
        self._columns, self._weights = columns, np.bincount(columns)
        self.height = math.lcm(*(int(x.q) for x in marginals)).bit_length()
        self.least_bits = 128 + 4 * self.height
        products, entry = row_products(matrix, self._weights)
        self._products, self._entry = acb_mat(flint.fmpz_mat(products.tolist())), entry.tolist()
        self._powers = [
            [(row, power) for row, power in enumerate(column) if power] for column in matrix.T.tolist()
        ]

    @classmethod
    def of(
        cls, matrix: np.ndarray, marginals: Sequence[Fraction], near: Sequence[Fraction], budget: Budget
    ) -> "Equations":
        """Return the smallest system that holds the positive solution, which is `near`, and its conjugates.

        Cells that are equal in one of these are equal in all. Merging them leaves few solutions, and
        makes symmetric marginals generic.
        """
        rows = [*(row - 1 for row in pivots(np.roll(matrix, 1, axis=0).T)[1:]), len(matrix) - 1]
        matrix, targets = matrix[rows], [fmpq(*marginals[row].as_integer_ratio()) for row in rows]
        whole = cls(matrix, targets, list(range(len(near))), budget)
        theta = whole.through(near)
        with working_bits(4 * whole.least_bits):
            cells = whole.cells(whole.refined(theta, 4 * whole.least_bits) or theta)
            firsts = [
                next(v for v in range(w + 1) if _close([cells[v]], [x], 3 * whole.least_bits))
                for w, x in enumerate(cells)
            ]
        columns = np.unique(firsts, return_inverse=True)[1]
        if columns.max() + 1 == len(near):
            return whole
        merge = np.eye(columns.max() + 1, dtype=np.int64)[columns]
        moves = np.array(short_kernel(matrix), dtype=np.int64).reshape(-1, len(near)) @ merge
        merged = np.array(
            [*short_kernel(np.vstack([moves, merge[np.argmax(np.array(near))]])), [1] * merge.shape[1]]
        )
        # The new rows are combinations of the old, so any p with A p = b gives their marginals.
        p = _right_inverse(matrix) * fmpq_mat(len(targets), 1, targets)
        return cls(merged, (fmpq_mat((merged @ merge.T).tolist()) * p).entries(), columns.tolist(), budget)

    def _monomials(self, theta: Point) -> list[acb]:
        return [math.prod(theta[row] ** power for row, power in powers) for powers in self._powers]

    def cells(self, theta: Point) -> list[acb]:
        monomials = self._monomials(theta)
        return [monomials[column] for column in self._columns]

    def _solve(self, theta: Point, target: Sequence[acb], *more: Sequence[acb]) -> list[list[acb]]:
        """Return Newton's correction of log theta, then the Jacobian's inverse times each of `more`."""
        size, cells = len(theta), self._monomials(theta)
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
        """Return the solution near these positive cells."""
        inverse = _right_inverse(self.matrix[:, self._columns]).transpose()
        with working_bits(2 * self.least_bits) as K:
            eta = acb_mat(inverse) * acb_mat([[K.number(cell).log()] for cell in cells])
            theta = [x.exp().mid() for x in eta.entries()]
        return self.refined(theta, self.least_bits) or theta

    def solution_sets(self, known: list[Point]) -> Iterator[list[Point]]:
        """Yield ever fuller lists of solutions, which begin with `known`, for as long as the budget lasts."""
        found, fibre = list(known), Fibre(self.matrix, self._weights)
        while True:
            with counter("Complex solutions") as advance:
                fibre.grow(3, self._budget, advance)
            start, end = fibre.random_marginals(), np.array([int(x.p) / int(x.q) for x in self.marginals])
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
        """Add the solution near `eta`, unless there is none, or it is known, or it is singular."""
        bits = self.least_bits * 3 // 4
        with working_bits(2 * self.least_bits):
            theta = self.refined([acb(x).mid().exp() for x in eta], self.least_bits)
            if theta is None or any(_close(theta, other, bits) for other in found):
                return False
            # Newton's method also converges onto a curve of solutions, whose points are no conjugates.
            _, response = self._solve(
                theta, self.marginals, [acb(k + 2).log() ** k for k in range(len(theta))]
            )
            if not all(abs(x) < arb(2) ** bits for x in response):
                return False
        found.append(theta)
        return True


def _close(first: Sequence[acb], second: Sequence[acb], bits: int) -> bool:
    return all(abs(x - y) < abs(x) * arb(2) ** -bits for x, y in zip(first, second, strict=True))


def _right_inverse(matrix: np.ndarray) -> fmpq_mat:
    exact = fmpq_mat(matrix.tolist())
    return (exact * exact.transpose()).solve(exact).transpose()
