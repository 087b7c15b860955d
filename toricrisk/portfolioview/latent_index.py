"""Binomial defaults whose logits follow (50), with lags: Laplace's likelihood, corrected.

With A the lag operator, A Y = drift + shock. Near the mode the counts act as observations of Y with variances
1 / w, so A times them has the covariance M = shocks + A diag(1 / w) A'. That stays regular when a shock's
variance is 0. Series are interleaved: position t S + s is period t of sector s.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.special import expit, gammaln, log_expit, logit

START_VARIANCE = 4.0
"""Of the logits that serve only as lags, about the logit of the sector's overall rate."""
_MOST_STEPS = 200
_NODES, _WEIGHTS = hermegauss(40)
_HERMITE = hermevander(_NODES, 3)[:, 1:]


@dataclass(frozen=True, eq=False)
class Counts:
    """Defaults and obligors, by period and sector."""

    defaults: np.ndarray
    obligors: np.ndarray

    def of(self, sectors: list[int]) -> "Counts":
        return Counts(self.defaults[:, sectors], self.obligors[:, sectors])

    @property
    def logits(self) -> np.ndarray:
        return np.log((self.defaults + 0.5) / (self.obligors - self.defaults + 0.5))

    def log_probability(self) -> float:
        """Return that of the counts at their own `logits`."""
        k, n, y = self.defaults, self.obligors, self.logits
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return float(np.sum(ways + k * log_expit(y) + (n - k) * log_expit(-y)))


class LatentIndex:
    """The logits given the counts. Raises `numpy.linalg.LinAlgError` if their mode is not found.

    Parameters
    ----------
    drift : array, by period and sector
        The intercept plus the factors' part.
    lags : array, by lag and sector
    covariance : array
        Of one period's shocks.

    Attributes
    ----------
    mode : numpy.ndarray
    latest_covariance : numpy.ndarray
        Of the logits that the next period takes as lags, in their interleaved order.
    log_ratio : float
        The log likelihood, less `Counts.log_probability`, which holds all the large terms.
    """

    def __init__(self, counts: Counts, drift: np.ndarray, lags: np.ndarray, covariance: np.ndarray) -> None:
        (periods, self._sectors), self._depth = drift.shape, len(lags)
        self._size, first = drift.size, self._depth * self._sectors
        self._lags = np.tile(np.vstack([np.ones(self._sectors), -lags]), periods)
        self._lags[1:, :first] = 0
        drift = drift.copy()
        drift[: self._depth] = logit(counts.defaults.sum(axis=0) / counts.obligors.sum(axis=0))
        shocks = np.zeros((max(first + 1, self._sectors), self._size))
        for gap in range(self._sectors):
            shocks[gap] = np.tile(np.append(covariance.diagonal(gap), np.zeros(gap)), periods)
        shocks[:, :first] = 0
        shocks[0, :first] = START_VARIANCE
        k, n, seen = counts.defaults.ravel(), counts.obligors.ravel(), counts.logits.ravel()
        y = seen
        for _ in range(_MOST_STEPS):
            self._noise = 1 / (n * expit(y) * expit(-y))
            working = y + (k - n * expit(y)) * self._noise
            self._root = cholesky_banded(
                shocks + self._noise_bands(len(shocks)), lower=True, check_finite=False
            )
            self._surprise = self._lagged(working) - drift.ravel()
            pull = cho_solve_banded((self._root, True), self._surprise, check_finite=False)
            step = working - self._noise * self._led(pull) - y
            y = y + np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-9:
                break
        else:
            raise np.linalg.LinAlgError
        self.mode = y.reshape(drift.shape)
        fit = np.sum(k * (y - seen) - n * np.log1p(expit(seen) * np.expm1(y - seen)))
        squares = shocks[0] @ pull**2 + 2 * sum(
            shocks[gap, :-gap] @ (pull[:-gap] * pull[gap:]) for gap in range(1, self._sectors)
        )
        self.log_ratio = float(fit - squares / 2 - np.log(self._root[0] / np.sqrt(self._noise)).sum())
        posterior = self._posterior()
        self.latest_covariance = posterior[self._size - first :, self._size - first :].copy()
        self.log_ratio += self._correction(n, posterior)
        if not math.isfinite(self.log_ratio):
            raise np.linalg.LinAlgError

    def _lagged(self, x: np.ndarray) -> np.ndarray:
        """Return A x."""
        result = x.copy()
        for lag in range(1, self._depth + 1):
            gap = lag * self._sectors
            result[gap:] += self._lags[lag, gap:] * x[:-gap]
        return result

    def _led(self, x: np.ndarray) -> np.ndarray:
        """Return A' x, for a vector or for each row."""
        result = x.copy()
        for lag in range(1, self._depth + 1):
            gap = lag * self._sectors
            result[..., :-gap] += self._lags[lag, gap:] * x[..., gap:]
        return result

    def _noise_bands(self, count: int) -> np.ndarray:
        """Return A diag(1 / w) A', as its diagonals from the main one down."""
        bands, step = np.zeros((count, self._size)), self._sectors
        for near in range(self._depth + 1):
            for far in range(near, self._depth + 1):
                length, rows = self._size - far * step, slice(near * step, self._size - (far - near) * step)
                product = self._lags[near, rows] * self._lags[far, far * step :] * self._noise[:length]
                bands[(far - near) * step, rows] += product
        return bands

    def prediction_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """For one sector, return each period's logit less its prediction, and that error's standard deviation."""
        scores = solve_banded((len(self._root) - 1, 0), self._root, self._surprise)
        return (scores * self._root[0])[self._depth :], self._root[0, self._depth :]

    def _posterior(self) -> np.ndarray:
        """Return the covariance of the normal approximation at the mode."""
        loads = np.diag(self._noise)
        for lag in range(1, self._depth + 1):
            rows = np.arange(lag * self._sectors, self._size)
            loads[rows, rows - lag * self._sectors] = self._lags[lag, rows] * self._noise[: len(rows)]
        pulls = cho_solve_banded((self._root, True), loads, overwrite_b=True, check_finite=False)
        return np.diag(self._noise) - (self._led(pulls.T) * self._noise).T

    def _correction(self, obligors: np.ndarray, covariance: np.ndarray) -> float:
        """Return the log of the mean ratio of the binomial likelihoods to their normal approximations.

        Each count's own mean is a Gauss-Hermite sum, which is all there is for one sector without lags. Two
        counts are tied by the first terms of Mehler's series in the correlation of their logits.
        """
        spreads, chance = np.sqrt(covariance.diagonal().clip(0)), expit(self.mode.reshape(-1, 1))
        u = spreads[:, None] * _NODES
        logs = (
            obligors[:, None] * (chance * u - np.log1p(chance * np.expm1(u)))
            + u * u / 2 / self._noise[:, None]
        )
        weights = np.exp(logs + np.log(_WEIGHTS / _WEIGHTS.sum()))
        means = weights.sum(axis=1)
        scales = np.divide(1, spreads, out=np.zeros(self._size), where=spreads > 1e-5)
        correlations = covariance * scales * scales[:, None]
        np.fill_diagonal(correlations, 0)
        total, power = np.log(means).sum(), np.ones_like(correlations)
        for order, shape in enumerate((weights @ _HERMITE / means[:, None]).T, 1):
            power *= correlations
            total += shape @ power @ shape / (2 * math.factorial(order))
        return float(total)
