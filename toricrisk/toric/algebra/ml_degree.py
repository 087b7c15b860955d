"""The ML degree: how many complex solutions the likelihood equations have for generic data."""

import math
from collections.abc import Iterable

import numpy as np

from toricrisk.errors import LimitError, shown
from toricrisk.progress import counter
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.homotopy import Fibre
from toricrisk.toric.algebra.lattices import coordinates, hermite, shortened
from toricrisk.toric.algebra.matrix import Design

MAX_PART_CELLS = 256
MAX_SPREAD = 100
_QUIET_LOOPS = range(2, 17)
_QUIET_PATHS = 6_000


class MLDegree(int):
    """An integer that also says whether it is `proved`, or was counted numerically and could be too low."""

    proved: bool

    def __new__(cls, value: int, proved: bool = False) -> "MLDegree":
        degree = super().__new__(cls, value)
        degree.proved = proved
        return degree

    def stored(self) -> dict[str, int]:
        return {"value": int(self), "proved": self.proved}

    def __repr__(self) -> str:
        return f"{self} ({'proved' if self.proved else 'counted numerically'})"

    def __str__(self) -> str:
        return int.__repr__(self)


def ml_degree(designs: Iterable[Design], budget: Budget) -> MLDegree:
    """Multiply over the parts of the designs. A saturated part has one solution, and a triangle three."""
    parts = [part for design in designs for part in design.parts() if part.rank < part.size]
    others = [part for part in parts if not (isinstance(part, Hierarchy) and part.shape == (2, 2, 2))]
    for part in others:
        if part.size > MAX_PART_CELLS:
            raise LimitError(
                f"The ML degree of a part that is not glued from smaller ones is limited to {MAX_PART_CELLS} "
                f"cells, or 8 firms, and this model has one of {shown(part.size)} cells."
            )
    keys = [(part.matrix.shape, part.matrix.tobytes()) for part in others]
    counts = {key: _count(part, budget) for key, part in dict(zip(keys, others, strict=True)).items()}
    return MLDegree(3 ** (len(parts) - len(others)) * math.prod(map(counts.__getitem__, keys)), not others)


def _count(design: Design, budget: Budget) -> int:
    matrix = design.matrix if isinstance(design, Hierarchy) else _small_matrix(design.matrix)
    fibre = Fibre(matrix, np.ones(design.size, dtype=np.int64))
    with counter("Complex solutions") as advance:
        for loops in _QUIET_LOOPS:  # a loop that many solutions survive says more than one of a few
            fibre.grow(loops, budget, advance)
            if loops * fibre.count >= _QUIET_PATHS:
                break
    return fibre.count


def _small_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return independent rows with the same span and small entries, the last of them all ones."""
    steps = (matrix - matrix[:, :1]).T
    ones = np.ones((1, len(steps)), dtype=np.int64)
    if not steps.any():
        return ones
    rows = coordinates(steps, hermite(steps)).T
    rows = shortened(len(steps) * rows - rows.sum(axis=1, keepdims=True))  # centred, so that shifts are free
    rows = (rows - rows[:, :1]) // len(steps)
    low, high = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
    if (high - low).max() > MAX_SPREAD:
        raise LimitError(
            f"The ML degree is counted in floating point, for exponents that differ by at most {MAX_SPREAD}. "
            f"This matrix needs {shown((high - low).max())}. degree() is an upper bound."
        )
    return np.vstack([(rows - (low + high) // 2).astype(np.int64), ones])
