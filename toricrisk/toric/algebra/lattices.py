"""Exact linear algebra on small integer matrices."""

import flint
import numpy as np


def pivots(matrix: np.ndarray) -> list[int]:
    """Return the columns that are independent of those before them."""
    echelon, _, rank = flint.fmpz_mat(matrix.tolist()).rref()
    return [next(k for k, entry in enumerate(row) if entry) for row in echelon.tolist()[:rank]]


def short_kernel(matrix: np.ndarray) -> list[list[int]]:
    """Return a Z-basis of the kernel with small entries, by lattice reduction."""
    size = matrix.shape[1]
    reduced = flint.fmpz_mat(np.hstack([np.eye(size, dtype=np.int64), 2**40 * matrix.T]).tolist()).lll()
    kernel = [[int(x) for x in row[:size]] for row in reduced.tolist() if not any(row[size:])]
    assert len(kernel) == size - len(pivots(matrix))
    return kernel
