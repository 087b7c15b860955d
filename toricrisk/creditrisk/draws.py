"""Draws of each obligor's number of defaults."""

from functools import partial

import numpy as np
from scipy import sparse

from toricrisk.arithmetic import FLOAT64
from toricrisk.creditrisk.bands import Bands
from toricrisk.joint.posterior import Posterior
from toricrisk.joint.simulation import Defaults


def poisson_draws(counted: Bands, defaulted: np.ndarray) -> Defaults:
    """`counted` is the model of the number of defaults, given the survivors and the factors."""
    variances = counted.compound.variances(FLOAT64)
    rates = sparse.lil_array((len(variances), len(counted)))
    for row, obligors, own in counted.parts_by_row(FLOAT64):
        rates[row, obligors] = own
    is_random, rates = variances > 0, rates.tocsr()
    fixed, random, shapes = rates[~is_random].sum(axis=0), rates[is_random], 1 / variances[is_random]
    likelihood = partial(_log_likelihood, fixed[defaulted], random[:, defaulted].toarray())
    draw = partial(_counts, Posterior(likelihood, 0, shapes, shapes), fixed, random, defaulted)
    return Defaults(
        draw, np.isin(np.arange(len(counted)), defaulted), np.where(rates.sum(axis=0) > 0, np.inf, 0)
    )


def _log_likelihood(fixed: np.ndarray, random: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(-fixed - factors @ random)).sum(axis=1)


def _counts(
    factors: Posterior,
    fixed: np.ndarray,
    random: sparse.csr_array,
    defaulted: np.ndarray,
    generator: np.random.Generator,
    size: int,
) -> np.ndarray:
    means = factors.draw(generator, size) @ random + fixed
    # A defaulter's first default comes within the period, and the others in what is left of it.
    own = means[:, defaulted]
    means[:, defaulted] = np.maximum(own + np.log1p(generator.random(own.shape) * np.expm1(-own)), 0)
    counts = generator.poisson(means)
    counts[:, defaulted] += 1
    return counts
