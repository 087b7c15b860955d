"""The inner loop of `recursion`, compiled. It is imported only for jobs that repay loading Numba."""

import numpy as np

from toricrisk.arithmetic.compiled import compiled


@compiled
def fill(
    window: np.ndarray,
    start: int,
    stop: int,
    n: int,
    sizes: np.ndarray,
    rates: np.ndarray,
    v: np.ndarray,
    divisors: np.ndarray,
    divisor_errors: np.ndarray,
    ceiling: float,
) -> int:
    """Do what `recursion._fill` does."""
    for at in range(start, stop):
        total = 0.0
        for k in range(len(v)):
            plain, weighted = 0.0, 0.0
            for j in range(len(sizes)):
                term = rates[j, k] * window[np.uint64(at - sizes[j]), k]
                plain += term
                weighted += sizes[j] * term
            window[at, k] = plain
            total += weighted
        total /= n + at - start
        for k in range(len(v)):
            window[at, k] = (v[k] * window[at, k] + (total - divisor_errors[k] * window[at, k])) / divisors[k]
        if total > ceiling:
            return at + 1
    return stop
