"""The recursion of positive terms, which keeps the relative accuracy of every probability.

With P_k(z) = sum_j rates[k, j] z^sizes[j] and mu_k = P_k(1), the laws G_k of the rows obey

    G' = sum_k P_k' G_k,        (1 + v_k mu_k) G_k = G + v_k P_k G_k.
"""

import math
import sys
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.arithmetic import working_bits
from toricrisk.creditrisk.chernoff import Chernoff
from toricrisk.creditrisk.compound import log_value
from toricrisk.progress import counter

# Masses are held times a power of two, between these sizes, so that P(0) cannot underflow.
_START_BITS, _RESCALE_BITS = 200, 400
_CEILING = 2.0 ** (_START_BITS + _RESCALE_BITS)
_BLOCK = 8192
_SECONDS_TO_LOAD_NUMBA = 0.5


def step(
    earlier: np.ndarray, n: int, sizes: np.ndarray, rates: np.ndarray, v: np.ndarray, divisor_errors: Any = 0
) -> np.ndarray:
    """Return (1 + v_k mu_k) G_k[n] for each row, given ``earlier[j, k]`` = G_k[n - sizes[j]].

    `rates` is indexed like `earlier`. `divisor_errors` makes up for the rounding of 1 + v_k mu_k in float64.
    """
    terms = rates * earlier
    sums = terms.sum(axis=0)
    return v * sums + (np.array([sizes.dot(terms).sum() / n]) - divisor_errors * sums)


def float_masses(bounds: Chernoff, length: int, rows: int) -> np.ndarray:
    """Return the first `length` masses of the laws of the first `rows` rows."""
    v, masses = bounds.variances, np.zeros((rows, length))
    divisors, divisor_errors, first, shift = _constants(bounds)
    sizes = bounds.sizes[bounds.sizes < length].astype(np.int64)
    rates = np.ascontiguousarray(bounds.rates[:, : len(sizes)].T)
    memory = int(sizes.max(initial=1))
    window = np.zeros((memory + max(memory, _BLOCK), len(v)))
    window[memory - 1] = first / divisors
    masses[:, 0] = _unscaled(window[memory - 1, :rows], shift)
    fill = _fill
    if length * (1e-5 + 4e-9 * rates.size) > (0.02 if "numba" in sys.modules else _SECONDS_TO_LOAD_NUMBA):
        from toricrisk.creditrisk.compiled import fill
    n, at = 1, memory
    with counter("Recursion", length) as advance:
        while n < length:
            if at == len(window):
                window[:memory], at = window[-memory:], memory
            stop = min(len(window), at + min(length - n, _BLOCK))
            done = fill(window, at, stop, n, sizes, rates, v, divisors, divisor_errors, _CEILING) - at
            masses[:, n : n + done] = _unscaled(window[at : at + done, :rows].T, shift)
            n, at = n + done, at + done
            if window[at - 1, 0] > _CEILING:
                window[at - memory : at] *= 2.0**-_RESCALE_BITS
                shift += _RESCALE_BITS
            advance(done)
    return masses


def _unscaled(values: np.ndarray, shift: int) -> np.ndarray:
    return np.ldexp(values, max(shift, -4000))


def _constants(bounds: Chernoff) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Return each 1 + v mu and its rounding error, and P(0) as a double and a power of two.

    An error in one of these would count once for every default, so they come from exact sums.
    """
    counts = []
    for rates in bounds.rates.tolist():
        total = math.fsum(rates)
        counts.append(Fraction(total) + Fraction(math.fsum([*rates, -total])))
    variances = [Fraction(v) for v in bounds.variances]
    exact = [1 + v * mu for v, mu in zip(variances, counts, strict=True)]
    divisor_errors = [float(v * (1 - Fraction(float(d)) / d)) for v, d in zip(variances, exact, strict=True)]
    with working_bits(128) as K:
        log_first = log_value(K, zip(-K.array(counts), K.array(variances), strict=True))
        shift = math.floor(float(log_first) / math.log(2)) - _START_BITS
        first = float(K.exp(log_first - shift * K.log(2)))
    return np.array(exact, dtype=float), np.array(divisor_errors), first, shift


def _fill(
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
    """Fill the window from point `n` on, and return where it stopped: early, once past `ceiling`."""
    weights = sizes.astype(float)
    for at in range(start, stop):
        window[at] = step(window[at - sizes], n + at - start, weights, rates, v, divisor_errors) / divisors
        if window[at, 0] > ceiling:
            return at + 1
    return stop
