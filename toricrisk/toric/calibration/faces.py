"""Faces of the polytope that a matrix's columns span: guessed by linear programs, and checked in integers."""

import math
from fractions import Fraction

import flint
import numpy as np

_EXACT_IN_FLOAT64 = 2**52
_PRIME = 2**61 - 1
_LONG, _MAX_REDUCED = 1000, 40


def whole_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply arrays of whole numbers without overflow. Large results are Python's integers."""
    largest = float(np.abs(first).max(initial=0)) * float(
        np.abs(second).sum(axis=0, dtype=float).max(initial=0)
    )
    if largest < _EXACT_IN_FLOAT64:
        return (first.astype(float) @ second.astype(float)).astype(np.int64)
    return first.astype(object) @ second.astype(object)


def scatter(columns: np.ndarray) -> flint.fmpz_mat:
    """Return a square matrix whose kernel holds the combinations of rows that are the same in every column."""
    gaps = columns - columns[:, :1]
    return flint.fmpz_mat(len(gaps), len(gaps), whole_product(gaps, gaps.T).ravel().tolist())


def dimension(columns: np.ndarray) -> int:
    """Return the dimension of the polytope that the columns span."""
    square = scatter(columns)
    return len(columns) if flint.nmod_mat(square, _PRIME).rank() == len(columns) else int(square.rank())


def basis(matrix: np.ndarray) -> tuple[list[int], np.ndarray]:
    """For independent rows, return the first columns that are independent, and their inverse in fractions."""
    width = len(matrix)
    while True:  # the first few columns mostly do
        width *= 4
        echelon, rank = flint.nmod_mat(matrix[:, :width].tolist(), _PRIME).rref()
        if rank == len(matrix) or width >= matrix.shape[1]:
            break
    columns = [-1]
    for row in range(rank):
        columns.append(next(k for k in range(columns[-1] + 1, matrix.shape[1]) if int(echelon[row, k])))
    inverse = flint.fmpz_mat(matrix[:, columns[1:]].tolist()).inv().tolist()
    return columns[1:], np.array([[Fraction(int(x.p), int(x.q)) for x in row] for row in inverse])


def _flat_directions(columns: np.ndarray) -> np.ndarray:
    """Return, as rows, a basis of the whole vectors d for which d . column is constant."""
    square = scatter(columns)
    if flint.nmod_mat(square, _PRIME).rank() == len(columns):
        return np.zeros((0, len(columns)), dtype=object)
    kernel, count = square.nullspace()
    rows = [np.array([*map(int, row)], dtype=object) for row in kernel.transpose().tolist()[:count]]
    directions = np.array([row // math.gcd(*row) for row in rows]).reshape(count, len(columns))
    if count > 1 and len(columns) <= _MAX_REDUCED and (largest := np.abs(directions).max()) > _LONG:
        # Weighted so heavily, every vector outside the kernel is longer than those that LLL finds in it.
        heavy = np.array(square.tolist(), dtype=object) * (int(largest) << 2 * len(columns))
        reduced = flint.fmpz_mat(np.hstack([np.eye(len(columns), dtype=int), heavy]).tolist()).lll().tolist()
        return np.array([[*map(int, row[: len(columns)])] for row in reduced[:count]], dtype=object)
    return directions


def _heights(directions: np.ndarray, matrix: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return how far each direction rises from the columns `inside` to each other column, one a row."""
    return whole_product(directions, matrix[:, ~inside] - matrix[:, inside][:, :1]).T


def _to_unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)


def smallest_face(matrix: np.ndarray, occupied: np.ndarray) -> np.ndarray | None:
    """Return a normal of the smallest face that holds the `occupied` columns; None if none was found."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack

    if occupied.all() or not len(directions := _flat_directions(matrix[:, occupied])):
        return None
    heights = _heights(directions, matrix, occupied).astype(float)
    distinct, places = np.unique(heights, axis=0, return_inverse=True)
    count, free = distinct.shape
    # Push as many columns as can go at least 1 below the occupied ones, and let none rise above them.
    pushed = linprog(
        np.append(np.zeros(free), -np.ones(count)),
        A_ub=hstack([csr_array(_to_unit(distinct)), eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * free + [(0, 1)] * count,
    )
    if not pushed.success:
        return None
    inside = occupied.copy()
    inside[~occupied] = (pushed.x[free:] < 0.5)[places.ravel()]
    return None if inside.all() else _short_normal(matrix, inside)


def _short_normal(matrix: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
    from scipy.optimize import linprog

    if not len(directions := _flat_directions(matrix[:, inside])):
        return None
    heights = _heights(directions, matrix, inside)
    distinct = np.unique(heights.astype(float), axis=0)
    distinct /= max(np.abs(distinct).max() / _LONG, 1)
    found = linprog(np.ones(2 * len(directions)), np.hstack([distinct, -distinct]), -np.ones(len(distinct)))
    if not found.success:
        return None
    weights = found.x[: len(directions)] - found.x[len(directions) :]
    for scale in (1, 2, 6, 60, *(2.0**bits for bits in range(8, 44, 4))):
        rounded = np.array([round(scale * weight) for weight in weights], dtype=object)
        if np.all(whole_product(heights, rounded) < 0):
            normal = rounded @ directions
            return normal // math.gcd(*normal)
    return None


class NormalCone:
    """The directions in which the parameters can run off while the law tends to one on a face."""

    def __init__(self, matrix: np.ndarray, inside: np.ndarray) -> None:
        directions = _flat_directions(matrix[:, inside])
        self._directions = _to_unit(directions.T.astype(float))
        self._heights = _to_unit(np.unique(_heights(directions, matrix, inside).astype(float), axis=0))

    def has_one_sign(self, row: int, sign: int) -> bool:
        """Say whether no direction moves a parameter against `sign`. Only then must it be infinite."""
        from scipy.optimize import linprog

        along = sign * self._directions[row]
        limits = np.append(np.zeros(len(self._heights)), 1)
        return bool(
            linprog(along, np.vstack([self._heights, -along]), limits, bounds=(None, None)).fun > -0.5
        )
