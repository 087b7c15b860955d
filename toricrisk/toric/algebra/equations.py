"""The model as SymPy formulas: its parametrization, its mixed system, and that system's linear part solved."""

from collections.abc import Sequence

import numpy as np
import sympy

from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.notation import state_symbols
from toricrisk.toric.firms import FirmGraph


def mixed_system(graph: FirmGraph, marginals: Sequence[sympy.Expr]) -> list[sympy.Eq]:
    """Return A_G p = (P_i, P_uv, 1), then T' ln p = 0."""
    p = state_symbols(len(graph))
    logs = [sympy.log(symbol) for symbol in p]
    sides = [
        *zip((_combination(row, p) for row in design.design(graph)), [*marginals, 1], strict=True),
        *((_combination(row, logs), 0) for row in design.lattice(graph)),
    ]
    return [sympy.Eq(left, right, evaluate=False) for left, right in sides]


def all_cells(
    graph: FirmGraph, marginals: Sequence[sympy.Expr], free: Sequence[sympy.Expr]
) -> list[sympy.Expr]:
    """Return every state's probability, from the marginals and those of the free states."""
    cells = dict(zip(design.free_states(graph), free, strict=True))
    targets = [*marginals, sympy.S.One]
    for face, inverse, entries in zip(
        design.faces(graph), design.face_inverse(graph), design.face_entries(graph), strict=True
    ):
        cells[face] = _combination(inverse, targets) + _combination(entries, free)
    return [cells[state] for state in range(2 ** len(graph))]


def _combination(row: np.ndarray, terms: Sequence[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(int(row[k]) * terms[k] for k in np.flatnonzero(row).tolist()))
