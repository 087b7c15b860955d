"""All complex solutions of A (c exp(A' eta)) = b for generic b, by monodromy."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.tracker import System

SAME = 1e-6
"""Points whose cells agree this closely are one solution."""

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_BATCH = 2500  # paths that stay in the processor's cache
_FEW = 100  # paths that cost little more to track than one
_PATHS_TO_A_FIBRE = 4


class PointSet:
    """Distinct solutions, told apart by their cells and filed under a random mean of the logarithms."""

    def __init__(self, system: System) -> None:
        self._system, self._files = system, defaultdict[int, list[int]](list)
        self._mix = np.random.default_rng(0).dirichlet(np.ones(system.matrix.shape[1])) / (4 * SAME)
        self.points: list[np.ndarray] = []

    def place(self, eta: np.ndarray) -> int:
        """Return the number of a point, which is added if it is new."""
        key = int(self._system.logs(eta).real @ self._mix // 1)
        for number in (number for near in (key, key - 1, key + 1) for number in self._files.get(near, ())):
            if abs(np.expm1(self._system.logs(self.points[number] - eta))).max() < SAME:
                return number
        self._files[key].append(len(self.points))
        self.points.append(eta)
        return len(self.points) - 1


class _Path:
    """A way from the first fibre to another, with the points of each whose partners are known."""

    def __init__(self, far: int, angle: float) -> None:
        self.ends, self.angle = (0, far), angle
        self.done: tuple[set[int], set[int]] = (set(), set())


class Fibre:
    """The solutions found so far for random complex marginals, which are generic.

    A few other fibres are joined to the first by several paths each, and every solution is tracked once on
    every path. A path is the straight line to the far marginals times a phase, which only turns the cells.
    """

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.system, self._rng = System(matrix, weights), np.random.default_rng(0)
        first = self._random_point()
        self._fibres = [(PointSet(self.system), self.system.marginals(first))]
        self._fibres[0][0].place(first)
        self._paths: list[_Path] = []
        self._quiet = 0

    def _fullest(self) -> tuple[PointSet, np.ndarray]:
        """A fibre may have a few solutions too near infinity for float64, which another has not."""
        return max(self._fibres, key=lambda fibre: len(fibre[0].points))

    @property
    def count(self) -> int:
        return len(self._fullest()[0].points)

    @property
    def points(self) -> np.ndarray:
        return np.array(self._fullest()[0].points)

    @property
    def marginals(self) -> np.ndarray:
        return self._fullest()[1]

    def _random_point(self) -> np.ndarray:
        size = len(self.system.matrix)
        return self._rng.normal(scale=0.3 / self.system.scale**2) + 1j * self._rng.uniform(
            -np.pi, np.pi, size
        )

    def random_marginals(self) -> np.ndarray:
        return self.system.marginals(self._random_point())

    def grow(self, quiet_paths: int, budget: Budget, advance: Callable[[int], object]) -> None:
        """Add paths until the last so many have closed loops that brought back nothing new.

        A loop says little when few solutions go round it, so then more are asked for.
        """
        while self._quiet < (needed := max(quiet_paths, 30 / self.count)):
            known, loops = self.count, 0
            # Every solution found later goes down all these paths, so their number at most doubles.
            wanted = max(1, min(needed - self._quiet, _FEW // known, len(self._paths) or 2))
            while loops < wanted:
                if len(self._paths) % _PATHS_TO_A_FIBRE == 0:
                    self._fibres.append((PointSet(self.system), self.random_marginals()))
                else:
                    loops += 1
                self._paths.append(_Path(len(self._fibres) - 1, _GOLDEN_ANGLE * len(self._paths)))
            while self._cross(0, budget, advance) + self._cross(1, budget, advance):
                self._quiet *= self.count == known
            self._quiet += loops * (self.count == known)

    def _cross(self, side: int, budget: Budget, advance: Callable[[int], object]) -> int:
        """Track the points that wait at one end of any path, and return how many there were."""
        waiting = [
            (path, number)
            for path in self._paths
            for number in range(len(self._fibres[path.ends[side]][0].points))
            if number not in path.done[side]
        ]
        for at in range(0, len(waiting), _BATCH):
            batch, known = waiting[at : at + _BATCH], self.count
            eta = np.array([self._fibres[path.ends[side]][0].points[number] for path, number in batch])
            eta[:, -1] += [(-1j if side else 1j) * path.angle for path, _ in batch]
            targets = np.array([self._fibres[path.ends[1 - side]][1] for path, _ in batch])
            for (path, number), point, arrived in zip(
                batch, *self.system.moved(eta, targets, budget), strict=True
            ):
                path.done[side].add(number)
                if arrived:
                    path.done[1 - side].add(self._fibres[path.ends[1 - side]][0].place(point))
            advance(self.count - known)
        return len(waiting)
