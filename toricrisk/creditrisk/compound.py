"""The generating function that every route expands.

With Q_k(z) = sum_j rates[k, j] (z^sizes[j] - 1), Fantazzini's (4), (25) and (35) are

    G(z) = prod_k (1 - v_k Q_k(z))^(-1 / v_k),    where v_k = 0 gives exp(Q_k(z)).

Row 0 is the specific share, with v_0 = 0. "The law of row k" is G_k = G / (1 - v_k Q_k), in which that
sector's gamma shape is raised by 1; so the law of row 0 is G itself.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, cached
from toricrisk.creditrisk.gamma import gamma_mgf


class Compound:
    """Bands of losses, with each sector's expected defaults in each band and the variance of its factor.

    `sizes` are positive and increasing, unless they hold symbols.
    """

    def __init__(
        self,
        sizes: np.ndarray,
        rates: Callable[[Arithmetic], np.ndarray],
        variances: Callable[[Arithmetic], np.ndarray],
    ) -> None:
        self.sizes, self.rates, self.variances = sizes, cached(rates), cached(variances)

    def counts(self, K: Arithmetic) -> np.ndarray:
        """Return mu_k, the expected number of defaults in each row."""
        return self.power_sums(K, 0)

    def power_sums(self, K: Arithmetic, order: int) -> np.ndarray:
        """Return sum_j rates[k, j] sizes[j]^order for each row."""
        return np.sum(self.rates(K) * K.array(self.sizes) ** order, axis=1) + K.number(0)

    def moments(self, K: Arithmetic, row: int = 0) -> tuple[Scalar, Scalar]:
        """Return the mean and the variance of the law of a row."""
        means, squares, v = self.power_sums(K, 1), self.power_sums(K, 2), self.variances(K)
        spreads = squares + v * means * means
        return np.sum(means) + v[row] * means[row], np.sum(spreads) + v[row] * spreads[row]

    def cumulant(self, K: Arithmetic, order: int) -> Scalar:
        """Return a cumulant. Each row's C(t) obeys C' = Q' + v Q C', whose terms are all positive."""
        sums, v = [self.power_sums(K, n) for n in range(order + 1)], self.variances(K)
        cumulants = [sums[0]]
        for n in range(1, order + 1):
            mixed = sum(sums[i] * cumulants[n - i] * K.number(math.comb(n - 1, i)) for i in range(1, n))
            current = sums[n] + v * mixed
            cumulants.append(np.frompyfunc(sympy.expand, 1, 1)(current) if K is EXACT else current)
        return np.sum(cumulants[order])

    def value(self, K: Arithmetic, exponents: np.ndarray) -> Scalar:
        """Return G, given the value of each Q_k."""
        pairs = list(zip(exponents, self.variances(K), strict=True))
        if K is EXACT:
            return sympy.Mul(*(gamma_mgf(q, v) for q, v in pairs))
        return K.exp(log_value(K, pairs))


def log_value(K: Arithmetic, pairs: Any) -> Scalar:
    """Return ln G from the pairs (Q_k, v_k)."""
    return sum(q if v == 0 else -K.log1p(-v * q) / v for q, v in pairs)


def sums_of(sizes: list[int], length: int, bits: int = 1) -> int:
    """Return, as bits, the points below `length` that are one of `bits` plus a sum of the sizes."""
    mask, sums = (1 << length) - 1, 1
    for size in sizes:
        for power in range(0 if sums >> size & 1 else (length // size).bit_length()):
            bits, sums = (bits | bits << (size << power)) & mask, (sums | sums << (size << power)) & mask
    return bits & mask
