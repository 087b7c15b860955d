"""Which parameters of a law on the boundary must be infinite.

A face's normal is one way for the parameters to run off, and there may be others. A parameter has that normal's
sign in all of them just when its marginal can move against that sign while the other marginals stay.
"""

import math
from collections.abc import Sequence

import numpy as np

from toricrisk.toric.calibration.faces import NormalCone, whole_product
from toricrisk.toric.calibration.problem import Problem
from toricrisk.toric.marginals import Marginals

_MAX_STATES = 2**16
# The slopes of a pair's four cells in the first PD, the second PD and the joint PD.
_SLOPES = np.array([[[-1, 0], [1, 0]], [[-1, 1], [0, 0]], [[1, -1], [-1, 1]]])


def breaks_a_cell(marginals: Marginals, feature: int, step: int) -> bool:
    """Say whether a small step in one marginal would make an empty cell of some pair negative."""
    if (link := feature - len(marginals.names)) >= 0:
        return bool(np.any((marginals.cell_signs[link] == 0) & (step * _SLOPES[2] < 0)))
    links = np.flatnonzero((marginals.ends == feature).any(axis=0))
    slopes = np.tensordot((marginals.ends[:, links] == feature).T, _SLOPES[:2], 1)
    return bool(np.any((marginals.cell_signs[links] == 0) & (step * slopes < 0)))


class ListedCone:
    """The normal cone of a problem's face, from the states of the firms or sectors that the face involves."""

    def __init__(self, problem: Problem, sizes: Sequence[int]) -> None:
        self._features = sorted(problem.dependent)
        links = [problem.marginals.links[k - len(sizes)] for k in self._features if k >= len(sizes)]
        singles = [k for k in self._features if k < len(sizes)]
        involved = sorted({*singles, *(end for link in links for end in link)})
        self._cone, shape = None, [sizes[s] + 1 for s in involved]
        if involved and math.prod(shape) <= _MAX_STATES:
            k = dict(zip(involved, np.indices(shape).reshape(len(shape), -1), strict=True))
            pairs = (k[s] * (k[s] - 1) // 2 if s == t else k[s] * k[t] for s, t in links)
            matrix, face = np.array([*(k[s] for s in singles), *pairs]), problem.face
            self._cone = NormalCone(matrix, whole_product(face.normal[self._features], matrix) == face.level)

    def can_oppose(self, feature: int, sign: int) -> bool:
        """Say whether some direction is found to move a parameter against `sign`."""
        if self._cone is None or feature not in self._features:
            return False
        return not self._cone.has_one_sign(self._features.index(feature), sign)
