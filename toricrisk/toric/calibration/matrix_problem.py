"""The calibration problem of any design matrix, and its solution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import Arithmetic
from toricrisk.errors import InfeasibleError
from toricrisk.toric.calibration.engine import Inequality
from toricrisk.toric.calibration.faces import NormalCone, smallest_face
from toricrisk.toric.calibration.matrix import MatrixEngine, MatrixEvaluation
from toricrisk.toric.calibration.problem import EXACT_IN_FLOAT64, MomentProblem
from toricrisk.toric.calibration.reasons import stated_in
from toricrisk.toric.calibration.solution import Solution

_TELLING_GAP = 2  # in the logarithms of the cells' probabilities


@dataclass(frozen=True)
class Means:
    """The mean that each row of the matrix must have."""

    means: Sequence[Fraction]

    def __len__(self) -> int:
        return len(self.means)

    def value(self, feature: int) -> Fraction:
        return self.means[feature]

    def values(self, K: Arithmetic) -> np.ndarray:
        return K.array(self.means)


class MatrixProblem(MomentProblem):
    """The rows, with the ones, are independent. `names` has a symbol's name for the mean of each."""

    engine: MatrixEngine

    def __init__(self, rows: np.ndarray, means: Sequence[Fraction], names: Sequence[str]) -> None:
        # The driver measures relative errors, so each row is moved to start at 0. That changes only Z.
        self._lowest, self._names = rows.min(axis=1), names
        self._suspected: set[bytes] = set()
        moved = [mean - low for mean, low in zip(means, self._lowest.tolist(), strict=True)]
        super().__init__(MatrixEngine(rows - self._lowest[:, None]), Means(moved))

    def enter_known_face(self, occupied: np.ndarray | None) -> None:
        """Try the smallest face that holds some cells, and those at which a row is at an end of its range."""
        if occupied is not None and occupied.any() and (normal := self._normal(occupied)) is not None:
            self.test_direction(normal)
        for row, span in enumerate(self.whole.spans.astype(np.int64).tolist()):
            if not 0 < (mean := self.marginals.value(row)) < span and row in self.active:
                normal = np.zeros(len(self.marginals), dtype=np.int64)
                normal[row] = 1 if mean > 0 else -1
                self.test_direction(normal)

    def strides(self) -> np.ndarray:
        return self.whole.spans

    def suspect_normals(self, position: np.ndarray) -> Iterator[np.ndarray]:
        # The cells of the face stay within a bounded depth below the likeliest, and the others sink.
        energies = position @ self.engine.floats
        depths = energies.max() - energies
        ordered = np.sort(depths)
        gaps = np.diff(ordered)
        for place in np.argsort(-gaps / (1 + ordered[:-1]))[:4]:
            afloat = depths <= ordered[place]
            if gaps[place] > _TELLING_GAP and (key := afloat.tobytes()) not in self._suspected:
                self._suspected.add(key)
                if (normal := self._normal(afloat)) is not None:
                    yield normal

    def _normal(self, occupied: np.ndarray) -> np.ndarray | None:
        """Return a normal of the smallest face that holds some of the cells that are still possible."""
        if (found := smallest_face(self.engine.columns[self.active], occupied)) is None:
            return None
        normal = np.zeros(len(self.marginals), dtype=object)
        normal[self.active] = found
        is_long = np.abs(normal) @ self.whole.spans > EXACT_IN_FLOAT64
        return (
            None
            if is_long and not self._is_level(normal, int(occupied.argmax()))
            else self._within_reach(normal)
        )

    def _is_level(self, normal: np.ndarray, cell: int) -> bool:
        """Say whether the targets lie as far in a direction as one of the possible cells."""
        terms = zip(normal, self.engine.columns[:, cell].tolist(), strict=True)
        return not sum(
            weight * (self.marginals.value(k) - x) for k, (weight, x) in enumerate(terms) if weight
        )

    def _require_relation(self, normal: np.ndarray) -> None:
        if not self._is_level(normal, 0):  # this test, unlike the general one, takes coefficients of any size
            super()._require_relation(normal)

    def infeasible(self, inequality: Inequality) -> InfeasibleError:
        weights = {int(k): int(inequality.normal[k]) for k in np.flatnonzero(inequality.normal)}
        level = inequality.level + sum(weight * int(self._lowest[k]) for k, weight in weights.items())
        text, relation = stated_in(self._names.__getitem__, weights, level)
        return InfeasibleError(
            f"No law has these marginals. Every law obeys {text}, and they do not. Change one of the values "
            "named in it.",
            relation,
        )


class MatrixSolution(Solution):
    problem: MatrixProblem

    def __init__(self, problem: MatrixProblem, occupied: np.ndarray | None = None) -> None:
        """Fit, or raise `InfeasibleError`. `occupied` is a guess at cells that span the targets' face."""
        super().__init__(problem)
        problem.enter_known_face(occupied)
        self.settle()

    def cells(self, K: Arithmetic) -> np.ndarray:
        """Return every cell's probability."""
        point = self.evaluation(K)
        assert isinstance(point, MatrixEvaluation)
        return point.state_table()

    @cached_property
    def _cone(self) -> NormalCone:
        return NormalCone(self.problem.engine.features, self.problem.engine.possible)

    def _can_oppose(self, feature: int, sign: int) -> bool:
        return not self._cone.has_one_sign(feature, sign)
