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
from toricrisk.arithmetic.vectors import objects
from toricrisk.creditrisk.gamma import gamma_mgf
from toricrisk.errors import InputError, LimitError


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
        spreads = squares + reduced(v, v * means * means)
        return np.sum(means) + reduced(v, v[row] * means[row]), np.sum(spreads) + reduced(
            v, v[row] * spreads[row]
        )

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        """Return the cumulants from the first on. A row's C(t) obeys C' = Q' + v Q C', all in positive terms."""
        sums, v = [self.power_sums(K, n) for n in range(order + 1)], self.variances(K)
        cumulants = [sums[0]]
        for n in range(1, order + 1):
            mixed = sum(sums[i] * cumulants[n - i] * K.number(math.comb(n - 1, i)) for i in range(1, n))
            current = sums[n] + reduced(v, v * mixed)
            cumulants.append(np.frompyfunc(sympy.expand, 1, 1)(current) if K is EXACT else current)
        return [np.sum(by_row) for by_row in cumulants[1:]]

    def exponents(self, K: Arithmetic, marks: list[Scalar]) -> np.ndarray:
        """Return each Q_k, with a mark for each band in place of z^size."""
        terms = self.rates(K) * (objects(marks) - 1)
        return objects(sympy.Add(*row) if K is EXACT else row.sum() + K.number(0) for row in terms)

    def marked(self, K: Arithmetic, marks: list[Scalar]) -> Scalar:
        """Return E[prod_j marks[j]^N_j], where N_j counts the defaults in band j: (25) and (47)."""
        if K is not EXACT or all(
            mark.is_number for mark in marks
        ):  # it converges where that of the moduli does
            for room in 1 - self.variances(K) * self.exponents(K, list(map(abs, marks))):
                if room.is_nonpositive if K is EXACT else room <= 0:
                    raise InputError(
                        "The expectation is infinite there. Give a smaller argument, or a symbol."
                    )
        return self.value(K, self.exponents(K, marks))

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        """Return G(z), exactly or as a ball."""
        if K is EXACT and z.is_number and self.sizes.dtype != object and self.sizes.max(initial=0) > 10**6:
            raise LimitError("Powers of z above a million are too long to write out. Use a larger unit.")
        return self.marked(K, [z**size for size in self.sizes.tolist()])

    def value(self, K: Arithmetic, exponents: np.ndarray) -> Scalar:
        """Return G, given the value of each Q_k."""
        pairs = list(zip(exponents, self.variances(K), strict=True))
        if K is EXACT:
            return sympy.Mul(*(gamma_mgf(q, v) for q, v in pairs))
        return K.exp(log_value(K, pairs))


def reduced(variances: np.ndarray, values: Scalar) -> Scalar:
    """Cancel a symbolic correlation r. A gamma of weight r has the variance v / r, which is no number at r = 0."""
    if variances.dtype != object or not any(
        isinstance(v, sympy.Expr) and sympy.denom(v).free_symbols for v in variances
    ):
        return values
    return np.frompyfunc(sympy.factor, 1, 1)(values)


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
