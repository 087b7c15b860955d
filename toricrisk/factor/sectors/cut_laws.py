"""Laws by node that stop at a cut: the masses below it, then the mass from it on, and the excess over it.

A law that cannot reach the cut is shorter. Every operation is bilinear, and keeps positive numbers apart.
"""

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls
from toricrisk.arithmetic.matrices import ball_product

_LIFT = 2.0**400  # keeps products of two tails clear of subnormal numbers, which are slow
_SHORT = 40


def product(K: Arithmetic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply two matrices."""
    if K is FLOAT64:
        return (first * _LIFT) @ (second * _LIFT) / _LIFT**2
    return ball_product(first, second) if isinstance(K, Balls) else first @ second


def _sums(K: Arithmetic, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's total, and its mean position times that."""
    zero = K.number(0)
    return masses.sum(axis=1) + zero, (masses * K.array(np.arange(masses.shape[1]))).sum(axis=1) + zero


def folded(K: Arithmetic, masses: np.ndarray, cut: int) -> np.ndarray:
    """Return whole laws in the form that stops at a cut."""
    return np.column_stack([masses[:, :cut], *_sums(K, masses[:, cut:])])


def nothing(K: Arithmetic, weights: np.ndarray, cut: int) -> np.ndarray:
    """Return the law of no loss, times each weight."""
    return folded(K, weights[:, None], cut)


def _convolved(K: Arithmetic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = sorted([first, second], key=lambda laws: laws.shape[1])
    result = K.zeros((len(first), max(first.shape[1] + second.shape[1] - 1, 0)))
    if first.shape[1] <= (2 if isinstance(K, Balls) else _SHORT) or not (
        K is FLOAT64 or isinstance(K, Balls)
    ):
        for k in range(first.shape[1]):
            result[:, k : k + second.shape[1]] += first[:, [k]] * second
        return result
    for row, a, b in zip(result, first, second, strict=True):
        row[:] = np.convolve(a * _LIFT, b * _LIFT) / _LIFT**2 if K is FLOAT64 else K.convolve(a, b)
    return result


def added(K: Arithmetic, first: np.ndarray, second: np.ndarray, cut: int) -> np.ndarray:
    """Return, node by node, the law of the sum of two independent losses."""
    (a, a_rest, a_excess), (b, b_rest, b_excess) = ((x[:, :-2], x[:, -2], x[:, -1]) for x in (first, second))
    (a_total, a_mean), (b_total, b_mean) = _sums(K, a), _sums(K, b)
    result = folded(K, _convolved(K, a, b), cut)
    result[:, -2] += a_rest * (b_total + b_rest) + b_rest * a_total
    result[:, -1] += a_excess * (b_total + b_rest) + a_rest * (b_mean + b_excess + b_rest * cut)
    result[:, -1] += b_excess * a_total + b_rest * a_mean
    return result
