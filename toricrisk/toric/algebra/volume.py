"""The degree of a toric variety: the normalised volume of the convex hull of its matrix's columns.

Random heights give a regular triangulation, whose simplices are the bases of a linear program. Pivoting
by Bland's rule leads from each to one root, so walking that tree backwards meets every simplex once
and remembers none. The tableaux are kept in integers, which makes the sum of the determinants exact.
"""

from typing import NamedTuple

import numpy as np

from toricrisk.progress import counter
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.lattices import coordinates, from_flint, hermite, pivots, to_flint

_BATCH_ENTRIES = 2**17
_HEIGHT = 2**36


class _Simplices(NamedTuple):
    """Tableaux times their determinants, with a row for each vertex and a column for each other point.

    A last row holds the points' heights above the simplex, and a last column a point inside the root.
    """

    tableaux: np.ndarray
    determinants: np.ndarray
    vertices: np.ndarray
    others: np.ndarray


def normalised_volume(matrix: np.ndarray, budget: Budget) -> int:
    """Take a matrix whose rows span the ones, and measure in the lattice that its columns generate."""
    columns = np.unique(matrix.T, axis=0)
    points = coordinates(columns, hermite(columns)).T
    vertices = pivots(points)
    others = sorted(set(range(len(columns))) - set(vertices))
    root, rng = to_flint(points[:, vertices]), np.random.default_rng(0)
    determinant = abs(int(root.det()))
    if not others:
        return determinant
    tableau = np.zeros((len(vertices) + 1, len(others) + 1), dtype=object)
    tableau[:-1, :-1] = from_flint((root.solve(to_flint(points[:, others])) * determinant).numer_denom()[0])
    tableau[:-1, -1] = determinant
    while True:
        tableau[-1, :-1] = determinant * rng.integers(1, _HEIGHT, len(others)).astype(object)
        start = tableau[None], np.array([determinant], dtype=object), np.array([vertices]), np.array([others])
        if (volume := _walk(_Simplices(*start), budget)) is not None:
            return volume


def _walk(root: _Simplices, budget: Budget) -> int | None:
    """Sum the determinants, or return None if the heights turn out not to be generic."""
    volume, waiting, batch = 0, [root], max(1, _BATCH_ENTRIES // root.tableaux.size)
    with counter("Simplices") as advance:
        while waiting:
            budget.check()
            simplices = waiting.pop()
            if (simplices.tableaux[:, -1, :-1] <= 0).any():
                return None
            volume += sum(simplices.determinants.tolist())
            advance(len(simplices.determinants))
            children = _children(simplices)
            for start in range(0, len(children.determinants), batch):
                waiting.append(_Simplices(*(part[start : start + batch] for part in children)))
    return volume


def _children(simplices: _Simplices) -> _Simplices:
    tableaux, determinants, vertices, others = simplices
    sizes = abs(tableaux)
    is_small = max(int(sizes[:, :-1].max()), int(determinants.max())) * int(sizes.max()) < 2**62
    tableaux, determinants = (x.astype(np.int64 if is_small else object) for x in (tableaux, determinants))
    body, heights, inside = tableaux[:, :-1, :-1], tableaux[:, -1:, :-1], tableaux[:, :-1, -1]

    # Across the facet opposite a vertex, the point with the least ratio enters. Floats propose it.
    entering = (body / heights).astype(float).argmin(axis=2)
    while True:
        pivot = np.take_along_axis(body, entering[:, :, None], axis=2)
        better = body * np.take_along_axis(heights[:, 0], entering, axis=1)[:, :, None] < pivot * heights
        if not better.any():
            break
        entering = np.where(better.any(axis=2), better.argmax(axis=2), entering)
    parent, row = np.nonzero((pivot[:, :, 0] < 0) & (inside > 0))
    column, pivot = entering[parent, row], pivot[parent, row]
    # It is a child if Bland's rule would send that point out again: no earlier vertex turns negative.
    negative = inside[parent] * pivot > body[parent, :, column] * inside[parent, row][:, None]
    is_child = ~(negative & (vertices[parent] < others[parent, column][:, None])).any(axis=1)
    parent, row, column, pivot = parent[is_child], row[is_child], column[is_child], pivot[is_child]

    each, old = np.arange(len(parent)), determinants[parent]
    across, down = tableaux[parent, row], tableaux[parent, :, column]
    new = (down[:, :, None] * across[:, None] - tableaux[parent] * pivot[:, None]) // old[:, None, None]
    new[each, row], new[each, :, column], new[each, row, column] = -across, down, -old
    new[:, -1, -1] = 0  # which is never read, and would be the first to overflow
    vertices, others = vertices[parent], others[parent]
    vertices[each, row], others[each, column] = others[each, column], vertices[each, row]
    return _Simplices(new, -pivot[:, 0], vertices, others)
