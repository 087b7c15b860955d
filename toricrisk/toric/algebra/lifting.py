"""Generators of a lattice ideal by project-and-lift.

Each step brings a row that is positive on the columns that no earlier row touches. One of those columns
is *lifted*: the row fixes it, and bounds it on every fibre. The others join as free variables, in which
the lattice has full rank. A Groebner basis in which the side with less of the lifted column leads still
connects every fibre once that column must be non-negative too.
"""

import numpy as np

from toricrisk.progress import track
from toricrisk.toric.algebra import faces, groebner, kernels
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.completion import MAX_WEIGHT
from toricrisk.toric.algebra.lattices import coordinates, hermite, kernel_basis, patiently, shortened


def generators(rows: np.ndarray, budget: Budget, lattice: np.ndarray | None = None) -> np.ndarray:
    """Return a reduced Groebner basis, for some order, given the rows as `faces.flag` gives them.

    The lattice is their kernel, unless a basis of a part of it with the same rank is given.
    """
    kernels.run.expect(rows.shape[1])
    first_row = (rows != 0).argmax(axis=0)
    groups = [np.flatnonzero(first_row == step) for step in range(len(rows))]
    lifted = [int(group[row[group].argmin()]) for row, group in zip(rows, groups, strict=True)]
    free = np.setdiff1d(np.arange(rows.shape[1]), lifted)
    columns, joined = np.concatenate([free, lifted]), np.argsort(first_row[free], kind="stable")
    if not len(free):
        return np.zeros((0, len(columns)), dtype=np.int64)
    if lattice is None and (rows[np.arange(len(rows)), lifted] != 1).any():
        lattice = patiently(kernel_basis, rows, budget)
    triangle = (
        np.eye(len(free), dtype=np.int64)
        if lattice is None
        else patiently(hermite, lattice[:, free[joined]], budget)
    )

    vectors, grade = np.zeros((0, len(free)), dtype=np.int64), np.zeros(len(columns), dtype=object)
    start = 0
    for step, row in enumerate(track(rows[:, columns], "Lifting")):
        letter, end = len(free) + step, start + len(groups[step]) - 1
        weight = groebner.machine_integers(row[: letter + 1], MAX_WEIGHT)
        vectors = _with_joining(vectors, triangle[:end, :end], joined[:end], start, weight, budget)
        if len(vectors):
            vectors = groebner.completed(vectors, grade[:letter], weight[:-1], budget)
        vectors = np.column_stack(
            [vectors, groebner.machine_integers(-(vectors @ weight[:-1]) // weight[-1])]
        )
        row, start = row.astype(object), end
        grade = (1 + max(-row[row < 0] // grade[row < 0], default=0)) * grade + row
    return vectors[:, np.argsort(columns)]


def _with_joining(
    vectors: np.ndarray,
    triangle: np.ndarray,
    letters: np.ndarray,
    start: int,
    weight: np.ndarray,
    budget: Budget,
) -> np.ndarray:
    """Extend the vectors to the `letters` from `start` on, and add the moves that change only those.

    `triangle` is the lattice's Hermite basis on the `letters`. Its rows are not negative, so they make each
    new variable a unit and generate with the rest. But they can be very long, and a short basis speeds the work.
    """
    corner, new = triangle[start:, start:], letters[start:]
    moves = corner
    if (corner.diagonal() > 1).any():
        scale = weight[new].astype(object)
        moves = np.vstack([corner, patiently(shortened, corner * scale, budget) // scale])
        if len(vectors):
            lifts = (
                coordinates(vectors[:, letters[:start]], triangle[:start, :start]) @ triangle[:start, start:]
            )
            for place, move in enumerate(corner):
                lifts -= np.outer(lifts[:, place] // move[place], move)
            vectors[:, new] = groebner.machine_integers(faces.nearest(lifts, moves[len(corner) :]))
    added = np.zeros((len(moves), vectors.shape[1]), dtype=np.int64)
    added[:, new] = groebner.machine_integers(moves)
    return np.vstack([vectors, added]) if len(added) else vectors


def matrix_moves(matrix: np.ndarray, grade: np.ndarray, budget: Budget) -> np.ndarray:
    """Return a Markov basis of any integer matrix with as few moves as any, given its `faces.grading`."""
    bounded = grade != 0
    if bounded.all():
        return groebner.minimal_generators(
            generators(faces.flag(matrix, grade, budget), budget), grade, budget
        )

    # A positive move frees the unbounded cells of their signs, so only the projection to the rest is work.
    units = faces.unit_generators(patiently(kernel_basis, matrix[:, ~bounded], budget))
    order, count = np.argsort(~bounded, kind="stable"), int(bounded.sum())
    moves = np.hstack([np.zeros((len(units), count), dtype=object), units])
    basis = patiently(hermite, patiently(kernel_basis, matrix, budget)[:, order], budget)
    if len(outer := basis[: len(basis) - len(units)]):
        rows = faces.flag(faces.vanishing_on(matrix, ~bounded), grade[bounded], budget)
        found = groebner.minimal_generators(
            generators(rows, budget, outer[:, :count]), grade[bounded], budget
        )
        moves = np.vstack(
            [moves, faces.nearest(coordinates(found, outer[:, :count]) @ outer, shortened(moves))]
        )
    return groebner.machine_integers(moves[:, np.argsort(order)])


def graver_moves(matrix: np.ndarray, budget: Budget) -> np.ndarray:
    """Return the Graver basis, which is every reduced Groebner basis of the Lawrence lifting."""
    size, identity = matrix.shape[1], np.eye(matrix.shape[1], dtype=np.int64)
    lawrence = np.block([[identity, identity], [matrix, 0 * matrix]])
    rows, basis = (
        faces.flag(lawrence, np.ones(2 * size, dtype=np.int64), budget),
        patiently(kernel_basis, matrix, budget),
    )
    return generators(rows, budget, np.hstack([basis, -basis]))[:, :size]
