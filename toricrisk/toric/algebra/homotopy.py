"""All complex solutions of A (c exp(A' eta)) = b, by monodromy and path tracking.

Nothing here is proved, and nothing needs to be: `proof` checks exactly what it builds on these points.
A has full row rank and a last row of ones, and the weights c count the states that each column stands for.
"""

from collections.abc import Callable

import numpy as np

from toricrisk.toric.algebra.budget import Budget

Steps = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Given points, their paths' numbers and their times, return Newton's corrections and the tangents."""

_NEWTON_TOLERANCE = 1e-5
_SAME = 1e-6
_MAX_STEPS = 400


def row_products(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct products of two rows, and which of them gives each entry of the Jacobian."""
    pairs = (matrix[:, None] * matrix * weights).reshape(-1, matrix.shape[1])
    products, entry = np.unique(pairs, axis=0, return_inverse=True)
    return products, entry.ravel()


class System:
    """The equations of one matrix, solved for many points at once in float64."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.matrix, self._weights = matrix, weights
        self._columns = matrix.T.astype(complex)
        products, self._entry = row_products(matrix, weights)
        self._products = products.T.astype(complex)

    def cells(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta @ self._columns.T)

    def marginals(self, eta: np.ndarray) -> np.ndarray:
        return (self.cells(eta) * self._weights) @ self._columns

    def steps(
        self, eta: np.ndarray, target: np.ndarray, velocity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's corrections towards `target`, and the tangents as it moves with `velocity`."""
        size = len(self.matrix)
        jacobians = (self.cells(eta) @ self._products)[:, self._entry].reshape(-1, size, size)
        sides = np.stack([target - jacobians[:, -1], velocity], axis=2)
        try:
            solved = np.linalg.solve(jacobians, sides)
        except np.linalg.LinAlgError:
            solved = np.full_like(sides, np.nan)
            regular = abs(np.linalg.slogdet(jacobians)[0]) > 0
            solved[regular] = np.linalg.solve(jacobians[regular], sides[regular])
        return solved[:, :, 0], solved[:, :, 1]

    def moved(self, eta: np.ndarray, end: np.ndarray, budget: Budget) -> np.ndarray:
        """Follow solutions along a straight line to the marginals `end`, and return those that arrive."""
        start = self.marginals(eta)

        def steps(points: np.ndarray, paths: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            velocity = end - start[paths]
            return self.steps(points, start[paths] + times[:, None] * velocity, velocity)

        eta, times, _ = follow(steps, eta, np.zeros(len(eta)), 1.0, budget)
        return eta[times == 1]


def follow(
    steps: Steps, eta: np.ndarray, times: np.ndarray, end: float, budget: Budget, at_rest: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Track paths until the time `end`, or until they stall or move more slowly than `at_rest`.

    Return the last points, their times and their speeds. The predictor is Hermite's cubic through a path's
    last two points, and a step counts only if Newton's method then contracts at once.
    """
    with np.errstate(all="ignore"):
        eta, times, paths = eta.copy(), times.copy(), np.arange(len(eta))
        correction, tangent = steps(eta, paths, times)
        eta += correction
        square, cube = np.zeros_like(eta), np.zeros_like(eta)
        stride = np.minimum(0.1 / _norm(tangent), 0.05)
        for _ in range(_MAX_STEPS if not at_rest else 4 * _MAX_STEPS):
            paths = np.flatnonzero((times < end) & (stride > 1e-7) & (_norm(tangent) > at_rest))
            if not len(paths):
                break
            budget.check()
            later = np.minimum(times[paths] + stride[paths], end)
            h = (later - times[paths])[:, None]
            point = eta[paths] + h * (tangent[paths] + h * (square[paths] + h * cube[paths]))
            sizes = []
            for _ in range(3):
                correction, slope = steps(point, paths, later)
                point = point + correction
                sizes.append(_norm(correction))
            # Paths that come to rest near each other are about as far apart as they are fast.
            first, second, third = np.array(sizes) / (np.minimum(_norm(tangent[paths]), 1) if at_rest else 1)
            good = (first < 0.25) & (second < 0.2 * first + _NEWTON_TOLERANCE) & (third < _NEWTON_TOLERANCE)
            growth = np.clip((0.02 / (first + 1e-9)) ** 0.25, 0.6, 2)
            stride[paths] = np.minimum(h[:, 0] * np.where(good, growth, 0.4), 4)
            paths, point, slope, h = paths[good], point[good], slope[good], h[good]
            secant = (point - eta[paths]) / h
            square[paths] = (2 * slope + tangent[paths] - 3 * secant) / h
            cube[paths] = (slope + tangent[paths] - 2 * secant) / h**2
            eta[paths], tangent[paths], times[paths] = point, slope, later[good]
        return eta, times, _norm(tangent)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return abs(vectors.astype(complex)).max(axis=1)


class Fibre:
    """The solutions found so far for random complex marginals, which are generic."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.system, self._rng = System(matrix, weights), np.random.default_rng(0)
        self.points = self._random_point()
        self.marginals = self.system.marginals(self.points)[0]

    def _random_point(self) -> np.ndarray:
        shape = (1, len(self.system.matrix))
        return self._rng.normal(scale=0.3, size=shape) + 1j * self._rng.uniform(-np.pi, np.pi, shape)

    def random_marginals(self) -> np.ndarray:
        return self.system.marginals(self._random_point())[0]

    def grow(self, quiet_loops: int, budget: Budget, advance: Callable[[int], object]) -> None:
        """Carry the solutions round random loops, until that many in a row bring back nothing new."""
        quiet = 0
        while quiet < quiet_loops:
            there = self.system.moved(self.points, self.random_marginals(), budget)
            there[:, -1] += 1j * self._rng.uniform(0.5 * np.pi, 1.5 * np.pi)  # turns the marginals
            known = len(self.points)
            for point in self.system.moved(there, self.marginals, budget):
                if abs(np.exp(self.points - point) - 1).max(axis=1).min() > _SAME:
                    self.points = np.vstack([self.points, point])
            advance(len(self.points) - known)
            quiet = quiet + 1 if len(self.points) == known else 0
