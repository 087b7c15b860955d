"""The compiled loop of a large book's tables."""

from functools import partial

import numpy as np

from toricrisk.arithmetic.compiled import compiled

_SCALE = 2.0**500  # keeps the products of two tails clear of subnormal numbers, which are slow
_SMALLEST = 1e-307

_compiled = partial(compiled, fastmath={"contract"}, error_model="numpy")


@_compiled
def _band(row: np.ndarray) -> tuple[int, int]:
    low, high = 0, len(row)
    while low < high and row[low] == 0:
        low += 1
    while low < high and row[high - 1] == 0:
        high -= 1
    return low, high


@_compiled
def add_convolved(
    out: np.ndarray, rows: np.ndarray, taps: np.ndarray, weights: np.ndarray, start: int
) -> None:
    """As `tables.add_convolved`. Each row is copied with zeros around it, so that four taps share a pass."""
    padded, sums = np.zeros(rows.shape[1] + 6), np.empty(out.shape[1])
    own = np.zeros(taps.shape[1] + 3)
    for r in range(len(out)):
        if weights[r] == 0:
            continue
        low, high = _band(rows[r])
        first, last = _band(taps[r % len(taps)])
        begin, end = max(low + first - start, 0), min(high + last - 1 - start, out.shape[1])
        if low == high or first == last or begin >= end:
            continue
        for x in range(low, high):
            padded[x + 3] = rows[r, x]
        padded[low : low + 3], padded[high + 3 : high + 6] = 0, 0
        for j in range(first, last):
            own[j] = taps[r % len(taps), j] * _SCALE
        own[last : last + 3], sums[begin:end] = 0, 0
        for j in range(first, last, 4):
            left, right = max(low + j - start, begin), min(high + j + 3 - start, end)
            if left < right:
                at, target = left + start - j, sums[left:right]
                x0, x1, x2, x3 = padded[at + 3 :], padded[at + 2 :], padded[at + 1 :], padded[at:]
                a0, a1, a2, a3 = own[j], own[j + 1], own[j + 2], own[j + 3]
                for i in range(right - left):
                    target[i] = target[i] + a0 * x0[i] + a1 * x1[i] + a2 * x2[i] + a3 * x3[i]
        weight, least = weights[r], _SMALLEST * _SCALE / weights[r]
        for x in range(begin, end):
            out[r, x] += (sums[x] if sums[x] > least else 0.0) * weight * (1 / _SCALE)
