"""Power series by recurrences that only add and multiply, so positive terms never cancel."""

import numpy as np

from toricrisk.arithmetic.base import Arithmetic, Scalar

_DIRECT_TERMS = 24


def quotient(K: Arithmetic, top: np.ndarray, feedback: np.ndarray) -> np.ndarray:
    """Return top / (1 - feedback), to the length of `top`. The constant term of `feedback` is ignored."""
    return _solve(K, top, feedback, integrate=False)


def exponential(K: Arithmetic, constant: Scalar, slopes: np.ndarray) -> np.ndarray:
    """Return the series G with G(0) = `constant` and z G'(z) / G(z) = `slopes`, to the same length."""
    source = K.zeros(len(slopes))
    source[0] = constant
    return _solve(K, source, slopes, integrate=True)


def _solve(K: Arithmetic, source: np.ndarray, kernel: np.ndarray, *, integrate: bool) -> np.ndarray:
    """Solve x[n] = source[n] + sum_j kernel[j] x[n - j], divided by n if `integrate`.

    Each finished half passes its terms to the next by one polynomial product, for n log(n)^2 work.
    """
    x = source.copy()
    terms = [(j, value) for j, value in enumerate(kernel[: len(x)].tolist()) if j and not value == 0]  # noqa: SIM201
    reach = terms[-1][0] if terms else 0

    def directly(start: int, stop: int) -> None:
        block = x[start:stop].tolist()
        for offset, total in enumerate(block):
            for j, value in terms:
                if j > offset:
                    break
                total = total + value * block[offset - j]
            block[offset] = total / (start + offset) if integrate and start + offset else total
        x[start:stop] = block

    def by_halves(start: int, stop: int) -> None:
        if min(stop - start, len(terms)) <= _DIRECT_TERMS:
            return directly(start, stop)
        middle = (start + stop) // 2
        by_halves(start, middle)
        first, last = max(start, middle - reach), min(stop, middle + reach)
        x[middle:last] += K.convolve(x[first:middle], kernel[: last - first])[middle - first : last - first]
        by_halves(middle, stop)

    by_halves(0, len(x))
    return x
