"""The posterior of a memory kernel's parameters, on a grid that is uniform in d(1) and in ln alpha."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from toricrisk.factor.time_series.likelihood import Laplace
from toricrisk.progress import track

KERNELS = {"exponential": "theta", "power": "gamma"}
NO_MEMORY = "none"
LEVEL_MEAN, LEVEL_VARIANCE = 2.0, 25.0
"""The normal prior of the log median count."""
ALPHA_LIMITS = (0.02, 16.0)
CELL_MASS = 0.25

_EDGE_MASS, _ROUNDS = 0.05, 3
_SAMPLED_WITHIN = 10  # of the best log likelihood; the other cells keep Laplace's value


def gamma_of(first_lag: Any) -> Any:
    return -np.log2(first_lag)


def _covariance(kernel: str, first_lag: float, log_alpha: float, times: np.ndarray) -> np.ndarray:
    """Return that of the log intensities, the unknown level included."""
    lags = np.abs(times - times[:, np.newaxis]).astype(float)
    if kernel == NO_MEMORY:
        decay = np.eye(len(times))
    else:
        decay = first_lag**lags if kernel == "exponential" else (lags + 1) ** -gamma_of(first_lag)
    return math.exp(2 * log_alpha) * decay + LEVEL_VARIANCE


class Draws(NamedTuple):
    """Samples of the posterior, by row. Logarithms are of intensities at the mean pool size."""

    alphas: np.ndarray
    levels: np.ndarray
    later: np.ndarray


class Grid:
    """Cells between edges in d(1) and in ln alpha, each represented by its middle."""

    def __init__(self, counts: np.ndarray, offsets: np.ndarray, times: np.ndarray, edges: list[np.ndarray]):
        self.counts, self.offsets, self.times, self.edges = counts, offsets, times, edges
        self._known: dict[tuple[str, float, float], float] = {}

    def middles(self, axis: int) -> np.ndarray:
        return ((self.edges[axis][1:] + self.edges[axis][:-1]) / 2).round(12)

    def laplace(self, kernel: str, first_lag: float, log_alpha: float) -> Laplace:
        return Laplace(
            self.counts, LEVEL_MEAN + self.offsets, _covariance(kernel, first_lag, log_alpha, self.times)
        )

    def draw(
        self, kernel: str, masses: np.ndarray, later: np.ndarray, generator: np.random.Generator, size: int
    ) -> Draws:
        """Draw parameters from these posterior masses, and the log intensities at later times along with them."""
        past, parts = len(self.times), [np.empty((0, 2 + len(later)))]
        drawn = generator.multinomial(size, masses.ravel() / masses.sum()).reshape(masses.shape)
        for i, j in track(np.argwhere(drawn), "Drawing from the posterior"):
            cell, count = (kernel, self.middles(0)[i], self.middles(1)[j]), drawn[i, j]
            # The level is one more normal variable, and it comes first among those that are not seen.
            whole = np.insert(_covariance(*cell, np.append(self.times, later)), past, LEVEL_VARIANCE, axis=0)
            whole = np.insert(whole, past, LEVEL_VARIANCE, axis=1)
            gain = np.linalg.solve(whole[:past, :past], whole[:past, past:])
            variances, directions = np.linalg.eigh(whole[past:, past:] - whole[past:, :past] @ gain)
            left = np.sqrt(variances.clip(0))[:, None] * directions.T
            seen = self.laplace(*cell).draw(generator, count) - LEVEL_MEAN - self.offsets
            means = LEVEL_MEAN + seen @ gain
            logs = means + generator.standard_normal(means.shape) @ left
            parts.append(np.column_stack([np.full(count, math.exp(cell[2])), logs]))
        table = np.concatenate(parts)
        return Draws(table[:, 0], table[:, 1], table[:, 2:])

    def log_prior(self) -> np.ndarray:
        return np.log(np.outer(*(np.diff(edges) / np.ptp(edges) for edges in self.edges)))

    def log_joint(self, kernel: str) -> np.ndarray:
        """Return the log of each cell's prior mass times Laplace's likelihood."""
        cells = [(kernel, d, a) for d in self.middles(0) for a in self.middles(1)]
        for cell in track([cell for cell in cells if cell not in self._known], "Fitting the memory"):
            self._known[cell] = self.laplace(*cell).log_likelihood
        return self.log_prior() + np.reshape([self._known[cell] for cell in cells], self.log_prior().shape)

    def heaviest(self, axis: int) -> np.ndarray:
        """Return the posterior mass of each cell along an axis, under the kernel that gives it more."""
        joints = map(self.log_joint, KERNELS)
        return np.max([np.exp(joint - logsumexp(joint)).sum(axis=1 - axis) for joint in joints], axis=0)

    def widen(self) -> None:
        """Extend the range of alpha until little mass lies at either end."""
        step = self.edges[1][1] - self.edges[1][0]
        while True:
            joint, edges = np.logaddexp(*map(self.log_joint, KERNELS)), self.edges[1]
            masses = np.exp(joint - logsumexp(joint)).sum(axis=0)
            if masses[0] > _EDGE_MASS and edges[0] > math.log(ALPHA_LIMITS[0]):
                self.edges[1] = np.append(edges[0] - step * np.arange(3, 0, -1), edges)
            elif masses[-1] > _EDGE_MASS and edges[-1] < math.log(ALPHA_LIMITS[1]):
                self.edges[1] = np.append(edges, edges[-1] + step * np.arange(1, 4))
            else:
                return

    def refine(self) -> None:
        """Cut each cell that holds much of the mass in three, and its neighbours too."""
        for axis in (0, 1) * _ROUNDS:
            heavy = np.convolve(self.heaviest(axis) > CELL_MASS, [1, 1, 1], "same") > 0
            cuts = [
                np.linspace(*ends, 4)[1:3]
                for ends, cut in zip(pairwise(self.edges[axis]), heavy, strict=True)
                if cut
            ]
            self.edges[axis] = np.sort(np.concatenate([self.edges[axis], *cuts]))

    def corrected(self, kernel: str, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior masses, and each sample's log estimate of the evidence."""
        joint, prior = self.log_joint(kernel), self.log_prior()
        sampled = joint > joint.max() - _SAMPLED_WITHIN
        evidence = np.full(len(noise), logsumexp(joint[~sampled]) if not sampled.all() else -np.inf)
        for i, j in track(np.argwhere(sampled), "Sampling the likelihood"):
            weights = prior[i, j] + self.laplace(kernel, self.middles(0)[i], self.middles(1)[j]).log_weights(
                noise
            )
            joint[i, j], evidence = logsumexp(weights) - math.log(len(noise)), np.logaddexp(evidence, weights)
        return np.exp(joint - logsumexp(joint)), evidence
