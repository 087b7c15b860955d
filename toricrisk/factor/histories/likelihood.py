"""The float64 likelihood of yearly counts in independent years, with its gradient.

Each family is in terms of the normal quantile c of each grade's mean PD, and a dependence v >= 0, for which
v / (1 + v) is the family's own correlation.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr

from toricrisk.arithmetic import FLOAT64
from toricrisk.arithmetic.quadrature import integrate
from toricrisk.errors import LimitError
from toricrisk.estimation.random_effect import LOG_ROOT_TAU, Link, RandomEffect, logit, probit

MAX_BETA_OBLIGORS = 2_000_000


class Likelihood(ABC):
    """`defaults` and `obligors` have a row for each year, and a column for each grade."""

    correlation = "asset_correlation"
    scale: float
    """About the smallest v that one year can detect."""

    def __init__(self, defaults: np.ndarray, obligors: np.ndarray) -> None:
        self.defaults, self.obligors = defaults.astype(float), obligors.astype(float)
        k, n = self.defaults, self.obligors
        self.log_ways = float(np.sum(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)))
        self.scale = 1 / (1 + 4 * np.minimum(k, n - k).sum() / len(k))

    @abstractmethod
    def __call__(self, c: np.ndarray, v: float) -> tuple[float, np.ndarray, float]:
        """Return the log likelihood, and its derivatives in c and in v."""


class Beta(Likelihood):
    """The beta-binomial of one grade, as sums of logarithms that stay accurate as v tends to 0."""

    correlation = "default_correlation"

    def __init__(self, defaults: np.ndarray, obligors: np.ndarray) -> None:
        super().__init__(defaults, obligors)
        if obligors.max() > MAX_BETA_OBLIGORS:
            raise LimitError(f'mixing="beta" takes {MAX_BETA_OBLIGORS:,} obligors a year. Use "probit".')
        self.scale = 1 / obligors.mean()
        # For each i, how many years have more than i defaults, survivors and obligors.
        parts = (defaults, obligors - defaults, obligors)
        self._years = [len(part) - np.cumsum(np.bincount(part[:, 0]))[:-1] for part in parts]

    def __call__(self, c: np.ndarray, v: float) -> tuple[float, np.ndarray, float]:
        value, by_pd, by_v = self.log_ways, 0.0, 0.0
        terms = zip(self._years, (ndtr(c[0]), ndtr(-c[0]), 1), (1, 1, -1), (1, -1, 0), strict=True)
        for years, start, power, direction in terms:
            i = np.arange(len(years))
            factors = start + i * v
            value += power * float(years @ np.log(factors))
            by_pd += direction * (years @ (1 / factors))
            by_v += power * (years @ (i / factors))
        return value, by_pd * np.exp(-c * c / 2 - LOG_ROOT_TAU), by_v


class _NormalFactor(Likelihood):
    """The PD of a grade is F(location + sigma Y), with one Y for all the grades."""

    noise_variance: float
    link: Link

    @abstractmethod
    def locations(self, c: np.ndarray, v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the locations that give these mean PDs, and their derivatives in c and in v."""

    def _yearly(self, k: np.ndarray, n: np.ndarray, locations: np.ndarray, v: float) -> list[np.ndarray]:
        """Return each year's log likelihood, and its derivatives in the locations and in v."""
        sigma = math.sqrt(v * self.noise_variance)

        years, grades = k.shape
        effect = RandomEffect(self.link, k.ravel(), (n - k).ravel(), np.repeat(np.arange(years), grades))
        index = np.tile(locations, years)
        mode, width = effect.modes(index, sigma, 0.01)
        peak = effect.total(effect.terms(index, sigma, mode).logs) - mode**2 / 2
        # All nodes end with one weight, so plain sums over them give the posterior means.
        sums = [0.0, 0.0, 0.0]

        def integrand(t: np.ndarray) -> np.ndarray:
            y = mode + width * t
            logs, slopes, bends = effect.terms(index, sigma, y)
            weights = np.exp(effect.total(logs) - y * y / 2 - peak)
            sums[0] += weights.sum(axis=1)
            sums[1] += np.einsum("yt,ygt->yg", weights, slopes.reshape(years, grades, -1))
            sums[2] += np.sum(weights * (effect.total(slopes) ** 2 + effect.total(bends)), axis=1)
            return weights.T

        # A year without defaults ends in a cliff, which is steeper than its peak.
        cliff = 1 / max(1, 2 * sigma * width.max())
        area = integrate(FLOAT64, integrand, (-7, 7), 0.8 * cliff) * width[:, 0]
        by_v = (
            np.divide(sums[2], sums[0]) * self.noise_variance / 2
        )  # the heat equation, which holds at 0 too
        return [peak[:, 0] + np.log(area) - LOG_ROOT_TAU, sums[1] / np.reshape(sums[0], (-1, 1)), by_v]

    def __call__(self, c: np.ndarray, v: float) -> tuple[float, np.ndarray, float]:
        locations, by_c, by_v = self.locations(c, v)
        value, slopes, direct = (
            part.sum(axis=0) for part in self._yearly(self.defaults, self.obligors, locations, v)
        )
        return self.log_ways + float(value), slopes * by_c, float(direct + slopes @ by_v)


class Probit(_NormalFactor):
    """Merton's model."""

    noise_variance, link = 1.0, staticmethod(probit)

    def locations(self, c: np.ndarray, v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        root = math.sqrt(1 + v)
        return c * root, np.full(len(c), root), c / (2 * root)


class Logit(_NormalFactor):
    """Assets with a normal factor and logistic noise."""

    noise_variance, link = math.pi**2 / 3, staticmethod(logit)

    def locations(self, c: np.ndarray, v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A mean PD is the likelihood of one default out of one. By symmetry, solve for the smaller side.
        ones, side, target = np.eye(len(c)), np.where(c > 0, -1, 1), log_ndtr(-np.abs(c))
        locations = target - log_ndtr(np.abs(c))
        for _ in range(100):
            logs, slopes, by_v = self._yearly(ones, ones, locations, v)
            step = (target - logs) / np.diag(slopes)
            locations = locations + step
            if np.all(np.abs(step) < 1e-7):
                break
        by_c = np.exp(-c * c / 2 - LOG_ROOT_TAU - target) / np.diag(slopes)
        return side * locations, by_c, -side * by_v / np.diag(slopes)


FAMILIES: dict[str, type[Likelihood]] = {"probit": Probit, "logit": Logit, "beta": Beta}
