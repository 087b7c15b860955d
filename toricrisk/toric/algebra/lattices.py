"""Exact linear algebra on integer matrices. What may be large comes back as an array of Python integers."""

from collections.abc import Callable

import flint
import numpy as np

from toricrisk.toric.algebra.apart import run_apart
from toricrisk.toric.algebra.budget import Budget

_QUICK = 2e7  # columns times the squared bits of a minor, up to which a reduction takes about a second


def patiently(job: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray, budget: Budget) -> np.ndarray:
    """Return ``job(matrix)``, from a process of its own if it could be too long to wait for."""
    bits = sum(int(square).bit_length() for square in (matrix.astype(object) ** 2).sum(axis=1)) / 2
    is_quick = matrix.shape[1] * bits**2 <= _QUICK or matrix.shape[1] <= 32
    return job(matrix) if is_quick else run_apart(job, matrix, budget=budget)


def to_flint(matrix: np.ndarray) -> flint.fmpz_mat:
    return flint.fmpz_mat(*matrix.shape, matrix.ravel().tolist())


def from_flint(matrix: flint.fmpz_mat) -> np.ndarray:
    return np.array(list(map(int, matrix.entries())), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def leading_columns(rows: np.ndarray) -> list[int]:
    return (rows != 0).argmax(axis=1).tolist() if rows.size else []


def primitive(rows: np.ndarray) -> np.ndarray:
    """Divide a vector, or each row, by the greatest common divisor of its entries."""
    return rows // np.maximum(abs(np.gcd.reduce(rows, axis=-1, keepdims=True)), 1) if rows.size else rows


def echelon(matrix: np.ndarray) -> np.ndarray:
    """Return the reduced echelon form without its zero rows, each row primitive and positive at its pivot."""
    form, scale, rank = to_flint(matrix).rref()
    return primitive(from_flint(form if scale > 0 else -form)[:rank])


def pivots(matrix: np.ndarray) -> list[int]:
    """Return the columns that are independent of those before them."""
    form, _, rank = to_flint(matrix).rref()
    found = [-1]
    for row in range(rank):
        found.append(next(k for k in range(found[-1] + 1, form.ncols()) if form[row, k]))
    return found[1:]


def hermite(rows: np.ndarray) -> np.ndarray:
    """Return the Hermite basis of the lattice that the rows generate."""
    form = from_flint(to_flint(rows).hnf())
    return form[(form != 0).any(axis=1)]


def shortened(basis: np.ndarray) -> np.ndarray:
    """Return a basis of the same lattice with small entries."""
    return from_flint(to_flint(basis).lll()) if basis.size else basis


def short_kernel(matrix: np.ndarray) -> list[list[int]]:
    """Return a Z-basis of the kernel with small entries, by lattice reduction."""
    size, rank, scale = matrix.shape[1], len(pivots(matrix)), 2**40
    while True:
        reduced = shortened(np.hstack([np.eye(size, dtype=object), scale * matrix.T.astype(object)]))
        kernel = [row[:size] for row in reduced.tolist() if not any(row[size:])]
        if len(kernel) == size - rank:  # part of a basis of Z^n, so all of the kernel
            return kernel
        scale *= scale


def kernel_basis(matrix: np.ndarray) -> np.ndarray:
    """Return `short_kernel` as the rows of an array."""
    return np.array(short_kernel(matrix), dtype=object).reshape(-1, matrix.shape[1])


def coordinates(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Write vectors of a lattice in its echelon `basis`."""
    columns = leading_columns(basis)
    solved = to_flint(basis[:, columns].T).solve(to_flint(vectors[:, columns].T))
    return from_flint(solved.numer_denom()[0]).T
