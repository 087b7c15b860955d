"""Draws of who defaults, from every obligor's asset value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import special

from toricrisk.errors import InputError
from toricrisk.joint.evidence import Fixed
from toricrisk.joint.posterior import Posterior
from toricrisk.joint.simulation import Defaults


def at_levels(root: np.ndarray, levels: Sequence[tuple[int, Fraction]]) -> tuple[np.ndarray, np.ndarray]:
    """Put some factors, whose coefficients on independent normals are rows of `root`, at their bad quantiles.

    Return the mean of those normals, and the directions in which they are still free.
    """
    factors = root[[factor for factor, _ in levels]]
    values = [special.ndtri(float(1 - x)) if 2 * x > 1 else -special.ndtri(float(x)) for _, x in levels]
    left, sizes, right = np.linalg.svd(factors)
    rank = int(np.sum(sizes > 1e-7))
    centre = right[:rank].T @ (left[:, :rank].T @ values / sizes[:rank])
    if not np.allclose(factors @ centre, values, 0, 1e-6):
        raise InputError(
            "These factors determine one another, so they cannot stand at these levels. Give fewer."
        )
    return centre, right[rank:].T


@dataclass(frozen=True, eq=False)
class AssetDraws:
    """An obligor defaults when loadings . factors + residual x noise + shift <= threshold x W."""

    thresholds: np.ndarray
    loadings: np.ndarray
    residuals: np.ndarray
    dof: float
    shifts: np.ndarray | float = 0.0
    posterior: Posterior | None = None

    def __call__(self, generator: np.random.Generator, size: int) -> np.ndarray:
        count, has_shock = self.loadings.shape[1], not math.isinf(self.dof)
        if self.posterior is None:
            factors = generator.standard_normal((size, count))
            w = np.sqrt(generator.chisquare(self.dof, (size, 1)) / self.dof) if has_shock else 1
        else:
            factors, w = np.hsplit(self.posterior.draw(generator, size), [count])
        assets = factors @ self.loadings.T + self.shifts
        if self.residuals.any():
            assets += generator.standard_normal(assets.shape) * self.residuals
        return assets <= (self.thresholds * w if has_shock else self.thresholds)

    def given_factors(self, centre: np.ndarray, free: np.ndarray) -> "AssetDraws":
        """Take the results of `at_levels`."""
        return replace(self, shifts=self.loadings @ centre, loadings=self.loadings @ free)

    def given(self, named: Fixed) -> Defaults:
        draws, known = self, [pair for pair in named if np.isfinite(self.thresholds[pair[0]])]
        if known:
            rows, states = np.array(known).T
            if not self.residuals[rows].all():
                raise InputError(
                    "An obligor needs an asset correlation below 1, not a matrix, to be named in given()."
                )
            signs, thresholds = 2 * states - 1, self.thresholds.copy()
            thresholds[rows], scales = signs * np.inf, signs / self.residuals[rows]
            shifts = np.broadcast_to(draws.shifts, len(thresholds))[rows]
            scores = _Scores(
                draws.loadings[rows].T * scales, self.thresholds[rows] * scales, shifts * scales, self.dof
            )
            shapes = np.array([] if math.isinf(self.dof) else [self.dof])
            posterior = Posterior(scores, draws.loadings.shape[1], shapes, 0 * shapes)
            draws = replace(draws, thresholds=thresholds, posterior=posterior)
        return Defaults(draws, draws.thresholds == np.inf, draws.thresholds > -np.inf)


@dataclass(frozen=True, eq=False)
class _Scores:
    """The log-likelihood of the named states, with the part of W's density that is not a power."""

    loadings: np.ndarray
    thresholds: np.ndarray
    shifts: np.ndarray
    dof: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        factors, shock = np.hsplit(points, [len(self.loadings)])
        w, prior = (1, 0) if math.isinf(self.dof) else (shock, -self.dof / 2 * shock[:, 0] ** 2)
        return (
            special.log_ndtr(self.thresholds * w - self.shifts - factors @ self.loadings).sum(axis=1) + prior
        )
