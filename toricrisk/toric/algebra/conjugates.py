"""The positive solution and its algebraic conjugates, to any number of bits.

The conjugates are regular solutions of the same equations, or of their conjugates if the marginals are
irrational. So they are among the ends of the paths that start from a generic fibre. For special marginals
other paths diverge or collide, and those are dropped. Of two complex conjugates only one is kept.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import count, pairwise

import numpy as np
from flint import acb, acb_mat, arb, fmpq_mat, fmpz_mat

from toricrisk.arithmetic import working_bits
from toricrisk.progress import counter, track
from toricrisk.toric.algebra import surds
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.homotopy import SAME, Fibre, PointSet
from toricrisk.toric.algebra.lattices import pivots, short_kernel
from toricrisk.toric.algebra.surds import Surd
from toricrisk.toric.algebra.tracker import follow, row_products

_NEWTON_STEPS = 24
_SETTLED = 1e-9  # the float64 error below which a point is taken to be a regular solution


@dataclass
class Point:
    """One solution, whose parameters theta have about `bits` bits.

    Attributes
    ----------
    marginals : the conjugate of the right-hand side that it meets.
    loss : by how many bits a step of Newton's method falls short of doubling them.
    """

    theta: list[acb]
    marginals: tuple[Surd, ...]
    bits: int
    is_real: bool = True
    loss: int = 12


@lru_cache(maxsize=16)
def _generic_fibre(rows: tuple[tuple[int, ...], ...], weights: tuple[int, ...], thread: int) -> Fibre:
    """A fibre depends on the matrix alone, and grows in place, so each thread has its own."""
    return Fibre(np.array(rows), np.array(weights))


class Equations:
    """A p = b with p a monomial in theta.

    A has full row rank and a last row of ones. States that are known to be equally likely share a column,
    and `columns` gives each state's. `mixing` takes the marginals as given to b.
    """

    def __init__(
        self, matrix: np.ndarray, columns: list[int], mixing: fmpq_mat, marginals: Sequence[Surd]
    ) -> None:
        self.matrix, self.columns, self._weights = matrix, columns, np.bincount(columns)
        self._mixing, self._sides = mixing, surds.conjugates(marginals)
        self.height = surds.height(marginals)
        self.least_bits = 128 + 4 * self.height
        products, entry = row_products(matrix, self._weights)
        self._products, self._entry = acb_mat(fmpz_mat(products.tolist())), entry.tolist()
        self._recipes = _recipes(matrix)
        self._targets: dict[tuple[int, int], list[acb]] = {}

    @classmethod
    def of(
        cls, matrix: np.ndarray, marginals: Sequence[Surd], near: Sequence[Fraction], budget: Budget
    ) -> tuple["Equations", Point]:
        """Return the smallest system that holds the positive solution, which is `near`, and that solution.

        Cells that are equal in it are equal in its conjugates. Merging them leaves few solutions, and
        makes symmetric marginals generic.
        """
        rows = [*(row - 1 for row in pivots(np.roll(matrix, 1, axis=0).T)[1:]), len(matrix) - 1]
        mixing = fmpq_mat(np.eye(len(matrix), dtype=np.int64)[rows].tolist())
        matrix = matrix[rows]
        whole = cls(matrix, list(range(len(near))), mixing, marginals)
        positive, ordered = whole._through(near, budget), sorted(near)
        if all(high - low > high / 10**20 for low, high in pairwise(ordered)):
            return whole, positive
        whole.refine(positive, 4 * whole.least_bits, budget)
        with working_bits(4 * whole.least_bits):
            cells = whole.cells(positive.theta)
            firsts = [
                next(v for v in range(w + 1) if _close([cells[v]], [x], 3 * whole.least_bits))
                for w, x in enumerate(cells)
            ]
        columns = np.unique(firsts, return_inverse=True)[1]
        if columns.max() + 1 == len(near):
            return whole, positive
        merge = np.eye(columns.max() + 1, dtype=np.int64)[columns]
        moves = np.array(short_kernel(matrix), dtype=np.int64).reshape(-1, len(near)) @ merge
        merged = np.array(
            [*short_kernel(np.vstack([moves, merge[np.argmax(np.array(near))]])), [1] * merge.shape[1]]
        )
        # The new rows are combinations of the old, so any p with A p = b gives their marginals.
        mixing = fmpq_mat((merged @ merge.T).tolist()) * _right_inverse(matrix) * mixing
        smaller = cls(merged, columns.tolist(), mixing, marginals)
        return smaller, smaller._through(near, budget)

    def _target(self, marginals: tuple[Surd, ...], bits: int) -> list[acb]:
        if (key := (id(marginals), bits)) not in self._targets:
            with working_bits(bits):
                given = acb_mat([[surd.ball()] for surd in marginals])
                self._targets[key] = (acb_mat(self._mixing) * given).mid().entries()
        return self._targets[key]

    def cells(self, theta: list[acb]) -> list[acb]:
        """Return the cell of each column, at flint's working precision."""
        cells: list[acb] = []
        for parent, powers in self._recipes:
            cell = theta[-1] if parent is None else cells[parent]
            for row, power in powers:
                cell = cell * (theta[row] if power == 1 else theta[row] ** power)
            cells.append(cell)
        return cells

    def _solve(
        self, theta: list[acb], target: Sequence[acb], bits: int, *more: Sequence[acb]
    ) -> list[list[acb]]:
        """Return Newton's correction of log theta, then the Jacobian's inverse times each of `more`.

        The residual has the working precision, and the linear system is solved with `bits`.
        """
        size, cells = len(theta), self.cells(theta)
        moments = (self._products * acb_mat(len(cells), 1, cells)).entries()
        jacobian = [moments[k] for k in self._entry]
        residual = [goal - value for goal, value in zip(target, jacobian[-size:], strict=True)]
        with working_bits(bits):
            sides = acb_mat([residual, *more]).transpose()
            solved = acb_mat(size, size, jacobian).solve(sides, nonstop=True, algorithm="approx")
        return solved.mid().transpose().tolist()

    def refine(self, point: Point, bits: int, budget: Budget) -> bool:
        """Bring a point to `bits` bits, with a step for each doubling. False if that does not converge."""
        budget.check()
        for _ in range(_NEWTON_STEPS + bits.bit_length()):
            if point.bits >= bits:
                return True
            goal = bits
            while goal > max(2 * point.bits - point.loss, 2 * point.loss + 32):
                goal = (goal + point.loss + 1) // 2
            goal = max(goal, min(point.bits + 16, bits))
            guard = self.least_bits // 2 + point.loss
            with working_bits(working := (goal + guard + 63) // 64 * 64):
                target = self._target(point.marginals, working)
                (step,) = self._solve(point.theta, target, goal - point.bits + guard)
                size = sum((abs(x) for x in step), arb(0))
                if not size < 4 * len(step):
                    return False
                point.theta = [(value + value * x).mid() for value, x in zip(point.theta, step, strict=True)]
            mantissa, exponent = size.upper().man_exp()
            had = -int(exponent) - mantissa.bit_length() if mantissa else working
            if had < point.bits:  # the last step gave less than it promised
                point.loss += point.bits - max(had, 0) + 4
            point.bits = min(goal, max(2 * had - point.loss, had, 0), goal - point.bits + had + 16)
        return point.bits >= bits

    def _through(self, cells: Sequence[Fraction], budget: Budget) -> Point:
        """Return the solution near these positive cells."""
        inverse = _right_inverse(self.matrix[:, self.columns]).transpose()
        with working_bits(2 * self.least_bits) as K:
            eta = acb_mat(inverse) * acb_mat([[K.number(cell).log()] for cell in cells])
            point = Point([x.exp().mid() for x in eta.entries()], self._sides[0], 80, loss=12 + self.height)
        self.refine(point, self.least_bits, budget)
        return point

    def solution_sets(self, positive: Point, budget: Budget) -> Iterator[tuple[list[Point], int]]:
        """Yield ever fuller lists of solutions, each with the number of its round, while the budget lasts."""
        rows, weights = tuple(map(tuple, self.matrix.tolist())), tuple(self._weights.tolist())
        fibre = _generic_fibre(rows, weights, threading.get_ident())
        found = {side: [positive] if side is positive.marginals else [] for side in self._sides}
        for attempt in count():
            with counter("Complex solutions") as advance:
                fibre.grow(2 + 3 * attempt, budget, advance)
            eta, start = fibre.points, fibre.marginals
            if attempt:  # other paths may not stall where the first did
                start = fibre.random_marginals()
                eta, arrived = fibre.system.moved(eta, start, budget)
                eta = eta[arrived]
            unsettled = [
                (marginals, path)
                for marginals, points in found.items()
                for path in self._approach(fibre, eta, start, marginals, points, budget)
            ]
            yield (everything := [point for points in found.values() for point in points]), attempt
            for marginals, (point, time, direction) in track(unsettled, "Paths in high precision"):
                self._add(
                    found[marginals],
                    marginals,
                    self._followed(marginals, point, time, direction, fibre, budget),
                    budget,
                )
            if sum(map(len, found.values())) > len(everything):
                yield [point for points in found.values() for point in points], attempt

    def _approach(
        self,
        fibre: Fibre,
        eta: np.ndarray,
        start: np.ndarray,
        marginals: tuple[Surd, ...],
        found: list[Point],
        budget: Budget,
    ) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """Add the ends of the paths from `start`, and return where float64 left those that it cannot finish."""
        system, end = fibre.system, np.array([complex(x) for x in self._target(marginals, 192)])

        def steps(points: np.ndarray, _: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gap = np.exp(-times)[:, None] * (start - end)
            return system.steps(points, end + gap, -gap, budget)

        eta, times = follow(steps, eta, np.zeros(len(eta)), 30.0, system.scale, budget, at_rest=1e-3)
        ends, errors = system.polished(eta, end, budget)
        is_settled = (errors < _SETTLED) & (abs(ends - eta).max(axis=1) < 0.01)
        seen = PointSet(system)
        with working_bits(64):
            for point in found:
                known = np.array([complex(x.log()) for x in point.theta])
                seen.place(known)
                seen.place(known.conj())
            for settled, error in zip(ends[is_settled], errors[is_settled], strict=True):
                size = len(seen.points)
                if (number := seen.place(settled)) == size:
                    is_real = seen.place(settled.conj()) == number
                    theta = [acb(x).exp().mid() for x in settled.tolist()]
                    found.append(Point(theta, marginals, int(-math.log2(error + 1e-15)) - 4, is_real))
        return [
            (eta[path], times[path], start - end)
            for path in np.flatnonzero(~is_settled)
            if not self._add(found, marginals, eta[path], budget)
        ]

    def _followed(
        self,
        marginals: tuple[Surd, ...],
        eta: np.ndarray,
        time: float,
        direction: np.ndarray,
        fibre: Fibre,
        budget: Budget,
    ) -> np.ndarray:
        """Take one path on from where float64 could not tell what it does."""
        bits = 2 * self.least_bits

        def steps(points: np.ndarray, _: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gap = [arb(-times[0]).exp() * acb(x) for x in direction]
            target = [b + x for b, x in zip(self._target(marginals, bits), gap, strict=True)]
            solved = self._solve([x.mid().exp() for x in points[0]], target, bits, [-x for x in gap])
            return np.array(solved[:1], dtype=object), np.array(solved[1:], dtype=object)

        with working_bits(bits):
            start, end = np.array([[acb(x) for x in eta]], dtype=object), 30.0 + 2 * self.height
            rest = max(2.0 ** -(self.height + 20), 1e-300)
            return follow(steps, start, np.array([time]), end, fibre.system.scale, budget, rest)[0][0]

    def _add(self, found: list[Point], marginals: tuple[Surd, ...], eta: np.ndarray, budget: Budget) -> bool:
        """Add the solution near `eta` if it is new. False if there is none, or it is singular."""
        bits, least = self.least_bits * 3 // 4, self.least_bits
        with working_bits(2 * least):
            point = Point([acb(x).mid().exp() for x in eta], marginals, 0, loss=least // 2)
            if not self.refine(point, least, budget):
                return False
            # Newton's method also converges onto a curve of solutions, whose points are no conjugates.
            probe = [acb(k + 2).log() ** k for k in range(len(eta))]
            _, response = self._solve(point.theta, self._target(marginals, 2 * least), 2 * least, probe)
            if not all(abs(x) < arb(2) ** bits for x in response):
                return False
            cells = self.cells(point.theta)
            mirrored = [cell.conjugate() for cell in cells]
            for other in found:
                is_near = abs(abs(other.theta[-1] / point.theta[-1]) - 1) < SAME
                if is_near and self.refine(other, least, budget):
                    theirs = self.cells(other.theta)
                    if _close(cells, theirs, bits) or _close(mirrored, theirs, bits):
                        return True
            point.is_real = _close(cells, mirrored, bits)
        found.append(point)
        return True


def _recipes(matrix: np.ndarray) -> list[tuple[int | None, list[tuple[int, int]]]]:
    """Write each monomial as an earlier one, or the last parameter, times few powers of the others."""
    columns, recipes = matrix[:-1].T, []
    for number, column in enumerate(columns):
        gaps = column - np.vstack([0 * column, columns[:number]])
        best = int((abs(gaps) + 4 * (gaps < 0)).sum(axis=1).argmin())
        powers = [(row, power) for row, power in enumerate(gaps[best].tolist()) if power]
        recipes.append((best - 1 if best else None, powers))
    return recipes


def _close(first: Sequence[acb], second: Sequence[acb], bits: int) -> bool:
    return all(abs(x - y) < abs(x) * arb(2) ** -bits for x, y in zip(first, second, strict=True))


def _right_inverse(matrix: np.ndarray) -> fmpq_mat:
    exact = fmpq_mat(matrix.tolist())
    return (exact * exact.transpose()).solve(exact).transpose()
