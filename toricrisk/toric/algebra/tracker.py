"""Paths of solutions of A (c exp(A' eta)) = b as b moves, many at once in float64.

Nothing here is proved, and nothing needs to be: `proof` checks exactly what it builds on these points.
A has full row rank and a last row of ones, and the weights c count the states that each column stands for.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from toricrisk.arithmetic.compiled import compiled
from toricrisk.toric.algebra.budget import Budget

Steps = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Given points, their paths' numbers and their times, return Newton's corrections and the tangents."""

_NEWTON_TOLERANCE = 1e-5
_WORK_BEFORE_COMPILING = 4_000_000  # entries of Jacobians, which take NumPy about as long as loading numba


def row_products(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct products of two rows, and which of them gives each entry of the Jacobian."""
    pairs = (matrix[:, None] * matrix * weights).reshape(-1, matrix.shape[1])
    places: dict[bytes, int] = {}
    entry = np.array([places.setdefault(pair.tobytes(), len(places)) for pair in pairs])
    return pairs[np.unique(entry, return_index=True)[1]], entry


class System:
    """The equations of one matrix.

    Attributes
    ----------
    scale : what a change of each eta counts for, since a large exponent magnifies it.
    """

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.matrix, self._weights = matrix, weights
        self.scale = np.maximum(abs(matrix).max(axis=1) / 2, 1)
        self._columns = matrix.T.astype(complex)
        products, self._entry = row_products(matrix, weights)
        self._products, self._work = products.T.astype(complex), 0

    def logs(self, eta: np.ndarray) -> np.ndarray:
        """Return the logarithms of the cells."""
        return eta @ self._columns.T

    def marginals(self, eta: np.ndarray) -> np.ndarray:
        return (np.exp(self.logs(eta)) * self._weights) @ self._columns

    def steps(
        self, eta: np.ndarray, target: np.ndarray, velocity: np.ndarray, budget: Budget
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's corrections towards `target`, and the tangents as it moves with `velocity`."""
        size, moments = len(self.matrix), np.exp(self.logs(eta)) @ self._products
        sides = np.empty((len(eta), size, 2), dtype=complex)
        sides[:, :, 0], sides[:, :, 1] = target - moments[:, self._entry[-size:]], velocity
        self._work += len(eta) * size * size
        if self._work > _WORK_BEFORE_COMPILING:
            _compiled_solver(budget)(moments, self._entry, sides)
            return sides[:, :, 0], sides[:, :, 1]
        jacobians = moments[:, self._entry].reshape(-1, size, size)
        try:
            solved = np.linalg.solve(jacobians, sides)
        except np.linalg.LinAlgError:
            solved = np.full_like(sides, np.nan)
            regular = abs(np.linalg.slogdet(jacobians)[0]) > 0
            solved[regular] = np.linalg.solve(jacobians[regular], sides[regular])
        return solved[:, :, 0], solved[:, :, 1]

    def polished(self, eta: np.ndarray, target: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Return the points after Newton's method, and their errors, which are large near a singular one."""
        with np.errstate(all="ignore"):
            terms = (np.exp(self.logs(eta).real) * self._weights) @ abs(self.matrix.T)
            rounding = 1e-15 * terms * np.exp(1j * np.arange(len(self.matrix)) ** 2)
            for _ in range(3):
                correction, noise = self.steps(eta, target, rounding, budget)
                eta = eta + correction
            return eta, np.nan_to_num(_norm(correction * self.scale) + _norm(noise * self.scale), nan=np.inf)

    def moved(self, eta: np.ndarray, end: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Follow solutions along straight lines to the marginals `end`, and say which of them arrive."""
        start = self.marginals(eta)
        velocity = end - start

        def steps(points: np.ndarray, paths: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along = velocity[paths]
            return self.steps(points, start[paths] + times[:, None] * along, along, budget)

        eta, times = follow(steps, eta, np.zeros(len(eta)), 1.0, self.scale, budget)
        eta, errors = self.polished(eta, end, budget)
        return eta, (times == 1) & (errors < 1e-7)


def follow(
    steps: Steps,
    eta: np.ndarray,
    times: np.ndarray,
    end: float,
    scale: np.ndarray,
    budget: Budget,
    at_rest: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Track paths until the time `end`, or until they stall or move more slowly than `at_rest`.

    Return the last points and their times. The predictor is Hermite's cubic through a path's last two
    points, and a step counts only if Newton's method then contracts at once.
    """
    with np.errstate(all="ignore"):
        eta, times, paths = eta.copy(), times.copy(), np.arange(len(eta))
        correction, tangent = steps(eta, paths, times)
        eta, tangent, speed = eta + correction, tangent.copy(), _norm(tangent) * scale.max()
        square, cube = np.zeros_like(eta), np.zeros_like(eta)
        stride = np.minimum(0.1 / speed, 0.05)
        # Monodromy can spare a path, since others lead to the same point.
        least, most = (1e-7, 1600) if at_rest else (1e-5, 300)
        for _ in range(most):
            paths = np.flatnonzero((times < end) & (stride > least) & (speed > at_rest))
            if not len(paths):
                break
            budget.check()
            later = np.minimum(times[paths] + stride[paths], end)
            h = (later - times[paths])[:, None]
            point = eta[paths] + h * (tangent[paths] + h * (square[paths] + h * cube[paths]))
            sizes = []
            for _ in range(2):
                correction, slope = steps(point, paths, later)
                point = point + correction
                sizes.append(_norm(correction, scale))
            # Paths that come to rest near each other are about as far apart as they are fast.
            first, second = np.array(sizes) / (np.minimum(speed[paths], 1) if at_rest else 1)
            third = second * (second / first) ** 2  # if the convergence is quadratic
            contracts = (second < 0.2 * first) & (third < _NEWTON_TOLERANCE)
            good = (first < 0.25) & (contracts | (second < _NEWTON_TOLERANCE))
            growth = np.clip((0.02 / (first + 1e-9)) ** 0.25, 0.6, 2)
            stride[paths] = np.minimum(h[:, 0] * np.where(good, growth, 0.4), 4)
            paths, point, slope, h = paths[good], point[good], slope[good], h[good]
            secant, before = (point - eta[paths]) / h, tangent[paths]
            square[paths] = (2 * slope + before - 3 * secant) / h
            cube[paths] = (slope + before - 2 * secant) / h**2
            eta[paths], tangent[paths], times[paths] = point, slope, later[good]
            speed[paths] = _norm(slope, scale)
        return eta, times


def _norm(vectors: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    return (abs(vectors.astype(complex, copy=False)) * scale).max(axis=1)


def _solve_in_place(moments: np.ndarray, entry: np.ndarray, sides: np.ndarray) -> None:
    """Gaussian elimination on each point's Jacobian, with real and imaginary parts apart so that it vectorises."""
    size = sides.shape[1]
    width = size + 2
    re, im = np.empty((size, width)), np.empty((size, width))
    for point in range(len(sides)):
        for i in range(size):
            for j in range(width):
                value = moments[point, entry[i * size + j]] if j < size else sides[point, i, j - size]
                re[i, j], im[i, j] = value.real, value.imag
        for k in range(size):
            best, largest = k, 0.0
            for i in range(k, size):
                if re[i, k] ** 2 + im[i, k] ** 2 > largest:
                    best, largest = i, re[i, k] ** 2 + im[i, k] ** 2
            a, b = re[best, k] / largest, -im[best, k] / largest
            for j in range(k, width):
                x, y = re[best, j], im[best, j]
                re[best, j], im[best, j] = re[k, j], im[k, j]
                re[k, j], im[k, j] = a * x - b * y, a * y + b * x
            for i in range(k + 1, size):
                a, b = re[i, k], im[i, k]
                for column in range(np.uint64(k + 1), np.uint64(width)):  # unsigned, so no test for negatives
                    x, y = re[k, column], im[k, column]
                    re[i, column] -= a * x - b * y
                    im[i, column] -= a * y + b * x
        for side in range(2):
            for i in range(size - 1, -1, -1):
                value = complex(re[i, size + side], im[i, size + side])
                for j in range(i + 1, size):
                    value -= complex(re[i, j], im[i, j]) * sides[point, j, side]
                sides[point, i, side] = value


@cache
def _solver() -> Callable[..., None]:
    return compiled(_solve_in_place, error_model="numpy", fastmath={"contract"})


def _compiled_solver(budget: Budget) -> Callable[..., None]:
    if not _solver.cache_info().currsize:
        with budget.excused():
            _solver()(
                np.ones((1, 1), dtype=complex), np.zeros(1, dtype=np.int64), np.ones((1, 1, 2), dtype=complex)
            )
    return _solver()
