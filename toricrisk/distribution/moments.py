"""Moments, cumulants and factorial moments from each other. Each list is indexed by the order, from 0."""

import math
from collections.abc import Sequence

import numpy as np
from sympy.functions.combinatorial.numbers import stirling

from toricrisk.arithmetic import Arithmetic, Scalar

# Float64 terms are right to about 1e-13, and a result must be right to 1e-9.
_LEAST_SHARE = 1e-4
_UNDERFLOW = 1e-280


def signed_sum(K: Arithmetic, terms: Sequence[Scalar] | np.ndarray) -> Scalar:
    """Add terms of either sign, leaving float64 if they cancel."""
    total = np.sum(np.asarray(terms, dtype=K.dtype)) + K.number(0)
    K.escalate_if(lambda: abs(total) < _LEAST_SHARE * np.abs(terms).sum())
    return total


def require_no_underflow(K: Arithmetic, masses: np.ndarray, values: np.ndarray) -> None:
    """Leave float64 if masses too small for it could matter to the mean of these values."""
    K.escalate_if(lambda: masses @ np.abs(values) < np.sum(_UNDERFLOW * np.abs(values[masses < _UNDERFLOW])))


def weighted_sum(K: Arithmetic, masses: np.ndarray, values: np.ndarray) -> Scalar:
    """Return the mean of values with these masses."""
    require_no_underflow(K, masses, values)
    return signed_sum(K, masses * values)


def moments_from_cumulants(K: Arithmetic, cumulants: Sequence[Scalar]) -> list[Scalar]:
    moments = [K.number(1)]
    for n in range(1, len(cumulants)):
        terms = [K.number(math.comb(n - 1, j)) * cumulants[j + 1] * moments[n - 1 - j] for j in range(n)]
        moments.append(signed_sum(K, terms))
    return moments


def cumulants_from_moments(K: Arithmetic, moments: Sequence[Scalar]) -> list[Scalar]:
    cumulants, sizes = [K.number(0)], [0.0]
    for n in range(1, len(moments)):
        weights = [K.number(math.comb(n - 1, j)) * moments[n - 1 - j] for j in range(n - 1)]
        cumulants.append(moments[n] - sum(w * c for w, c in zip(weights, cumulants[1:], strict=True)))
        if K.dtype is not object:  # each cumulant inherits the cancellation of those before it
            sizes.append(abs(moments[n]) + np.abs(weights) @ sizes[1:])
    K.escalate_if(lambda: np.any(np.abs(cumulants) < _LEAST_SHARE * np.array(sizes)))
    return cumulants


def moments_from_factorial(K: Arithmetic, factorial: Sequence[Scalar]) -> list[Scalar]:
    """Return the moments of N from 1, E[N], E[N (N - 1)], and so on."""
    return [
        signed_sum(K, [K.number(stirling(n, j)) * factorial[j] for j in range(n + 1)])
        for n in range(len(factorial))
    ]
