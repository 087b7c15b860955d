"""Products of arrays of balls, in pieces short enough for Ctrl-C to be heard between them."""

import flint
import numpy as np

_PIECE = 3e9  # multiplications times bits: under a second


def to_arb_mat(array: np.ndarray) -> flint.arb_mat:
    return flint.arb_mat(*array.shape, array.ravel().tolist())


def from_flint(matrix: flint.arb_mat | flint.fmpq_mat) -> np.ndarray:
    entries = np.empty(matrix.nrows() * matrix.ncols(), dtype=object)
    entries[:] = matrix.entries()
    return entries.reshape(matrix.nrows(), matrix.ncols())


def ball_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    (rows, inner), columns = first.shape, second.shape[1]
    longest = max(rows, inner, columns)
    if rows * inner * columns * flint.ctx.prec * (1 + flint.ctx.prec / 5000) <= _PIECE or longest == 1:
        return from_flint(to_arb_mat(first) * to_arb_mat(second))
    halves = slice(longest // 2), slice(longest // 2, None)
    if longest == rows:
        return np.vstack([ball_product(first[half], second) for half in halves])
    if longest == columns:
        return np.hstack([ball_product(first, second[:, half]) for half in halves])
    return np.add(*(ball_product(first[:, half], second[half]) for half in halves))
