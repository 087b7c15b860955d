"""Covariance matrices by name: read, checked, factored and conditioned."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import exact
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.portfolioview.names import floats, position

MAX_SERIES = 200
_NOISE = 1e-12


def read_covariance(
    given: Any, names: Sequence[Hashable], what: str, diagonal: int | None = None
) -> np.ndarray:
    """Return a symmetric, positive semi-definite matrix of exact values, in the order of `names`.

    `given` is a labelled DataFrame, rows in that order, or a mapping from a name to its variance and from a
    pair to its covariance. `diagonal` is the value that the whole diagonal must have.
    """
    size = len(names)
    if size > MAX_SERIES:
        raise LimitError(f"There are {size:,} sectors and factors; the limit is {MAX_SERIES}. Merge some.")
    rows = (
        _from_pairs(given, names, what, diagonal) if isinstance(given, Mapping) else _rows(given, names, what)
    )
    matrix = np.empty((size, size), dtype=object)
    for i, j in np.ndindex(size, size):
        matrix[i, j] = exact(rows[i][j], f"{what} at ({shown(names[i])}, {shown(names[j])})")
    for i in range(size):
        if diagonal is not None:
            if not _agree(matrix[i, i], sympy.Integer(diagonal), diagonal):
                raise InputError(f"{what} has {shown(rows[i][i])} for {shown(names[i])} with itself, not 1.")
            matrix[i, i] = sympy.Integer(diagonal)
        if matrix[i, i].is_negative:
            raise InputError(
                f"{what} is not positive semi-definite: {shown(names[i])} has variance {shown(rows[i][i])}."
            )
    for i, j in combinations(range(size), 2):
        if not _agree(matrix[i, j], matrix[j, i], matrix[i, i] * matrix[j, j]):
            raise InputError(
                f"{what} is not symmetric: for {shown(names[i])} and {shown(names[j])} it has both "
                f"{shown(rows[i][j])} and {shown(rows[j][i])}. Make them equal."
            )
        matrix[j, i] = matrix[i, j]
    numeric = [i for i in range(size) if not any(entry.free_symbols for entry in matrix[i])]
    _require_semidefinite(matrix[np.ix_(numeric, numeric)], [names[i] for i in numeric], what)
    matrix.flags.writeable = False
    return matrix


def _agree(first: sympy.Expr, second: sympy.Expr, square_of_scale: Any) -> bool:
    """Allow for the last bits, in which `numpy.corrcoef` is neither symmetric nor 1 on the diagonal."""
    gap = sympy.expand(first - second)
    return gap == 0 or (gap**2 <= square_of_scale * sympy.Rational(_NOISE) ** 2) is sympy.true


def _rows(given: Any, names: Sequence[Hashable], what: str) -> list[list[Any]]:
    if isinstance(given, pd.DataFrame):
        for labels in (given.index, given.columns):
            if len(labels) != len(names) or set(labels) != set(names):
                raise InputError(
                    f"{what} is labelled {listed(labels)}, but must be labelled {listed(names)}."
                )
        return [[given.at[row, column] for column in names] for row in names]
    table = given.tolist() if isinstance(given, sympy.MatrixBase | np.matrix) else given
    rows = [list(row) if is_array(row) else [] for row in table] if is_array(table) else []
    if len(rows) != len(names) or any(len(row) != len(names) for row in rows):
        raise InputError(f"{what} must be {len(names)} by {len(names)}, in the order {listed(names, 20)}.")
    return rows


def _from_pairs(given: Mapping[Any, Any], names: Sequence[Hashable], what: str, diagonal: Any) -> Any:
    cells = {}
    for key, value in given.items():
        pair = key if key not in names and isinstance(key, tuple) and len(key) == 2 else (key, key)
        cells[tuple(position(name, names, "series") for name in pair)] = value
    for i, name in enumerate(names):
        if cells.setdefault((i, i), diagonal) is None:
            raise InputError(f"{what} has no variance for {shown(name)}. Give one; it may be 0.")
    return [[cells.get((i, j), cells.get((j, i), 0)) for j in range(len(names))] for i in range(len(names))]


def _scaled(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard deviations, with 1 for 0, and the matrix divided by them."""
    values = floats(matrix)
    scale = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), 1))
    return scale, values / scale / scale[:, None]


def _require_semidefinite(matrix: np.ndarray, names: Sequence[Hashable], what: str) -> None:
    if not len(matrix):
        return
    scaled = _scaled(matrix)[1]
    eigenvalues, vectors = np.linalg.eigh(scaled)
    if eigenvalues[0] > 1e-9 or (eigenvalues[0] > -1e-9 and _is_semidefinite(matrix)):
        return
    for i, j in combinations(range(len(names)), 2):
        room = scaled[i, i] * scaled[j, j]
        if scaled[i, j] ** 2 > room * (1 + _NOISE):
            cause = (
                f"have a correlation of {scaled[i, j]:.6g}" if room else "covary, though one has variance 0"
            )
            raise InputError(
                f"{what} is not positive semi-definite: {shown(names[i])} and {shown(names[j])} "
                f"would {cause}."
            )
    involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > 0.05]
    if eigenvalues[0] > -_NOISE:
        advice = "by no more than rounding. Give exact values, or raise each variance by a part in 1e12."
    else:
        advice = f"(eigenvalue {eigenvalues[0]:.3g} of the correlations). Weaken the dependence among them."
    raise InputError(
        f"{what} is not positive semi-definite: a combination of {listed(involved)} would have a negative "
        f"variance {advice}"
    )


def _is_semidefinite(matrix: np.ndarray) -> bool:
    while len(matrix):
        pivot = sign(matrix[0, 0])
        if pivot < 0 or (pivot == 0 and any(sign(entry) for entry in matrix[0])):
            return False
        rest = matrix[1:, 1:]
        matrix = rest - np.outer(matrix[0, 1:], matrix[0, 1:] / matrix[0, 0]) if pivot else rest
    return True


def conditioned(covariance: np.ndarray, known: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return G and C such that a centred normal vector e is N(G e, C), given its `known` entries."""
    size = len(covariance)
    gain, rest = np.full((size, size), sympy.S.Zero, dtype=object), covariance.copy()
    for k in known:
        unit = np.array([sympy.Integer(i == k) for i in range(size)], dtype=object)
        pivot = rest[k, k]
        # An entry that the earlier ones determine is set as asked, and tells nothing of the others.
        is_void = pivot == 0 if pivot.free_symbols else sign(pivot) == 0
        slope = unit if is_void else rest[:, k] / pivot
        gain, rest = gain + np.outer(slope, unit - gain[k]), rest - np.outer(slope, rest[k])
        rest[k, :] = rest[:, k] = sympy.S.Zero
    return gain, rest


def root(covariance: np.ndarray) -> np.ndarray:
    """Return a float A with A A' = covariance: the Cholesky factor, unless the matrix is singular."""
    scale, scaled = _scaled(covariance)
    live = np.ix_(*[scaled.diagonal() > 0] * 2)
    factor = np.zeros_like(scaled)
    try:
        factor[live] = np.linalg.cholesky(scaled[live])
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(scaled[live])
        factor[live] = vectors * np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, 0))
    return scale[:, None] * factor
