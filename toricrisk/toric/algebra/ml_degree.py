"""The ML degree: how many complex solutions the mixed system has for generic marginals."""

import numpy as np

from toricrisk.progress import counter
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.homotopy import Fibre
from toricrisk.toric.algebra.parts import decompose
from toricrisk.toric.firms import FirmGraph

MAX_PART_FIRMS = 7
_QUIET_LOOPS = 16


class MLDegree(int):
    """An integer that also says whether it is `proved`, or was counted numerically and could be too low."""

    proved: bool

    def __new__(cls, value: int, proved: bool = False) -> "MLDegree":
        degree = super().__new__(cls, value)
        degree.proved = proved
        return degree

    def __repr__(self) -> str:
        return f"{self} ({'proved' if self.proved else 'counted numerically'})"

    def __str__(self) -> str:
        return int.__repr__(self)


def ml_degree(graph: FirmGraph, budget: Budget) -> MLDegree:
    """A firm or a link has one solution, and a triangle the three of its cubic. Other parts are counted."""
    parts = [part.graph for part in decompose(graph)]
    for part in parts:
        design.require_size(
            part, "The ML degree of a part that is not glued from smaller ones", MAX_PART_FIRMS
        )
    degree, counts = 3 ** sum(len(part) == 3 for part in parts), {}
    for part in parts:
        if len(part) > 3:
            if (shape := tuple(part.links)) not in counts:
                fibre = Fibre(design.design(part), np.ones(2 ** len(part), dtype=np.int64))
                with counter("Complex solutions") as advance:
                    fibre.grow(_QUIET_LOOPS, budget, advance)
                counts[shape] = len(fibre.points)
            degree *= counts[shape]
    return MLDegree(degree, proved=not counts)
