"""The test of a history against independent years.

A likelihood ratio has no chi-squared law here: no memory is the edge of both kernels, and without a factor
the memory has no meaning at all. So the law of the statistic is simulated under independence.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from toricrisk.distribution import Estimate
from toricrisk.factor.time_series.process import poisson_counts


@dataclass(frozen=True)
class MemoryTest:
    """What `MemoryFit.no_memory_test` finds.

    Attributes
    ----------
    statistic : float
        The correlation of successive years' default rates, as normal scores of their ranks.
    p_value : Estimate
        The chance of so high a correlation if the years are independent.
    log_bayes_factor : dict
        Of ``"exponential"`` and of ``"power"`` memory over none, as `Estimate`s.
    """

    statistic: float
    p_value: Estimate
    log_bayes_factor: dict[str, Estimate]


def serial_correlation(counts: np.ndarray, offsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the statistic for each row of counts. Two years count for less the further apart they are."""
    expected = counts.sum(axis=1, keepdims=True) * np.exp(offsets) / np.exp(offsets).sum()
    ranks = rankdata((counts + 0.5) / (expected + 0.5), axis=1)  # a year without defaults must not decide it
    rates = ndtri(ranks / (len(times) + 1))
    rates -= rates.mean(axis=1, keepdims=True)
    gaps, squares = np.diff(times), np.sum(rates**2, axis=1)
    products = (rates[:, 1:] * rates[:, :-1]) @ (gaps.min() / gaps)
    return np.divide(products, squares, out=np.zeros(len(counts)), where=squares > 1e-20)


def independent_years(
    counts: np.ndarray,
    offsets: np.ndarray,
    levels: np.ndarray,
    alphas: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return a history without memory for each level and alpha; with a constant pool, the years shuffled."""
    if np.ptp(offsets) == 0:
        return generator.permuted(np.tile(counts, (len(levels), 1)), axis=1)
    logs = levels[:, None] + offsets + alphas[:, None] * generator.standard_normal((len(levels), len(counts)))
    return poisson_counts(generator, np.exp(np.minimum(logs, 40))).astype(float)


def p_value(statistic: float, simulated: np.ndarray) -> Estimate:
    """Count the history itself among the samples, which keeps the test valid however few they are."""
    share = (1 + np.count_nonzero(simulated >= statistic - 1e-12)) / (1 + len(simulated))
    return Estimate(float(share), math.sqrt(share * (1 - share) / len(simulated)))
