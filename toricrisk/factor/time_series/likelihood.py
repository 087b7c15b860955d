"""The likelihood of Poisson counts whose log intensities are jointly normal."""

import math
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.special import gammaln, logsumexp, xlogy

from toricrisk.arithmetic import FLOAT64, NeedsMoreDigits, Number, choice, integer
from toricrisk.arithmetic.quadrature import integrate, normal_density
from toricrisk.distribution import Estimate
from toricrisk.distribution.law import as_array
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.errors import InputError, LimitError, PrecisionError, warn
from toricrisk.factor.time_series.memory import Memory

MAX_PERIODS = 1_000
MAX_QUADRATURE_PERIODS = 3
MAX_DRAWN_NUMBERS = 20_000_000
FEWEST_EFFECTIVE = 20
_NEWTON_STEPS = 200
_POOL = 200


class Laplace:
    """The normal approximation, at its mode, of the log intensities given the counts.

    Attributes
    ----------
    log_likelihood : float
        Laplace's approximation.
    """

    def __init__(self, counts: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> None:
        try:
            root = cholesky(covariance, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # a memory that hardly decays
            eigenvalues, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(eigenvalues.clip(0))

        def height(z: np.ndarray) -> float:
            logs = means + root @ z
            return float(counts @ logs - np.exp(np.minimum(logs, 600)).sum() - z @ z / 2)

        def curvature(weights: np.ndarray) -> np.ndarray:
            return cholesky(np.eye(len(counts)) + (root.T * weights) @ root, lower=True, check_finite=False)

        # The log intensities are means + root z, for a standard normal z. Start from a weighted regression.
        z = cho_solve(
            (curvature(counts + 0.5), True), root.T @ ((counts + 0.5) * (np.log(counts + 0.5) - means))
        )
        for _ in range(_NEWTON_STEPS):
            self._intensities = np.exp(means + root @ z)
            factor, slope = curvature(self._intensities), root.T @ (counts - self._intensities) - z
            step = cho_solve((factor, True), slope, check_finite=False)
            if slope @ step < 1e-20 * (1 + counts.sum()):
                break
            while slope @ step > 1e-3 and height(z + step) < height(z):
                step /= 2
            z = z + step
        else:
            raise PrecisionError("The mode of the likelihood was not found. The parameters are too extreme.")
        self._root, self._factor, self._mode = root, factor, means + root @ z
        self.log_likelihood = float(height(z) - gammaln(counts + 1).sum() - np.log(np.diag(factor)).sum())

    def _spread(self) -> np.ndarray:
        return solve_triangular(self._factor, self._root.T, lower=True, check_finite=False)

    def _log_ratio(self, u: np.ndarray) -> np.ndarray:
        """Return the log of the true density over the normal one, at offsets u of the log intensities."""
        return -(np.expm1(np.minimum(u, 600)) - u - u * u / 2) @ self._intensities

    def log_weights(self, noise: np.ndarray) -> np.ndarray:
        """Return, for each row of standard normals and its mirror image, a log estimate of the likelihood."""
        u = noise @ self._spread()
        return self.log_likelihood + np.logaddexp(self._log_ratio(u), self._log_ratio(-u)) - math.log(2)

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        """Return log intensities given the counts, by resampling a larger pool from the approximation."""
        u = generator.standard_normal((_POOL + 2 * size, len(self._mode))) @ self._spread()
        logs = self._log_ratio(u)
        return self._mode + u[generator.choice(len(u), size, p=np.exp(logs - logsumexp(logs)))]

    def by_quadrature(self) -> float:
        """Return the log likelihood by one nested integral for each period."""
        spread = self._spread()

        def over(axis: int, u: np.ndarray, squares: np.ndarray) -> Any:
            if axis == len(spread):
                return np.exp(self._log_ratio(u) - squares / 2) * normal_density(FLOAT64, 0.0) ** axis

            def inner(t: np.ndarray) -> np.ndarray:
                t = t.reshape(-1, *[1] * axis)
                return over(axis + 1, u + t[..., np.newaxis] * spread[axis], squares + t * t)

            # The added bell spares the corners, which add nothing to the whole, a relative accuracy.
            def lifted(t: np.ndarray) -> np.ndarray:
                return inner(t) + 1e-6 * normal_density(FLOAT64, t).reshape(-1, *[1] * axis)

            return integrate(FLOAT64, lifted, (-7, 7), 0.5) - 1e-6

        return self.log_likelihood + math.log(over(0, np.zeros(len(spread)), np.zeros(())))


def normal_draws(samples: Any, periods: int, rng: Seed) -> np.ndarray:
    """Return half of `samples` rows of standard normals; their mirror images are the other half."""
    pairs = sample_count(samples, 4) // 2
    if pairs * periods > MAX_DRAWN_NUMBERS:
        raise LimitError(
            f"With {periods:,} periods, samples is limited to {2 * MAX_DRAWN_NUMBERS // periods:,}."
        )
    return np.random.default_rng(seed_sequence(rng)).standard_normal((pairs, periods))


def log_mean(log_weights: np.ndarray) -> tuple[Estimate, float]:
    """Return the log of the mean weight, and the share of the samples that is effective."""
    value = float(logsumexp(log_weights)) - math.log(len(log_weights))
    weights = np.exp(log_weights - value)
    return Estimate(value, float(weights.std(ddof=1)) / math.sqrt(len(weights))), float(
        1 / np.mean(weights**2)
    )


def warn_if_collapsed(share: float, pairs: int) -> None:
    """Say when so few samples carry the weight that their standard error cannot be trusted."""
    if share * pairs < min(FEWEST_EFFECTIVE, pairs / 2):
        warn(
            f"Only {share:.2%} of the samples are effective, so the likelihood is less sure than its "
            "standard error says. Raise samples."
        )


def log_likelihood(
    median: Number, alpha: Number, memory: Memory, counts: Any, method: str, samples: Number, rng: Seed
) -> Any:
    """Return `LognormalProcess.log_likelihood`."""
    choice(method, "method", ("importance", "laplace", "quadrature"))
    given = as_array(counts)
    if given.ndim != 1 or not len(given):
        raise InputError("counts must be a list with one count for each period.")
    limit = MAX_QUADRATURE_PERIODS if method == "quadrature" else MAX_PERIODS
    if len(given) > limit:
        raise LimitError(f'counts has {len(given):,} periods; method="{method}" takes {limit:,}.')
    k = np.array([integer(count, f"The count in row {i}", 0, 10**9) for i, count in enumerate(given)], float)
    median = FLOAT64.number(median)
    if 0 in (median, alpha):
        value = float(np.sum(xlogy(k, median) - median - gammaln(k + 1)))
        return Estimate(value, 0.0) if method == "importance" else value
    covariance = float(alpha) ** 2 * memory.matrix(len(k), precision="float64")
    laplace = Laplace(k, np.full(len(k), math.log(median)), covariance)
    if method == "laplace":
        return laplace.log_likelihood
    if method == "quadrature":
        try:
            return laplace.by_quadrature()
        except NeedsMoreDigits:
            raise PrecisionError('The quadrature did not settle. Use method="importance".') from None
    noise = normal_draws(samples, len(k), rng)
    estimate, share = log_mean(laplace.log_weights(noise))
    warn_if_collapsed(share, len(noise))
    return estimate
