"""Estimates of PDs and one correlation from the counts of independent years, with their intervals."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri, stdtrit, xlogy

from toricrisk.arithmetic import NeedsMoreDigits
from toricrisk.errors import InputError, PrecisionError, warn
from toricrisk.estimation.profile import allowed_drop, profile_end
from toricrisk.factor.correlation import default_correlations
from toricrisk.factor.histories.likelihood import FAMILIES

MAX_CORRELATION = 0.999
"""The likelihood is searched up to here; an interval that gets this far ends at 1."""

_FARTHEST = 9.0  # the normal quantile that stands for a PD of 0 or 1

Interval = tuple[float, float]


class Estimator(ABC):
    """The fit of grades that share one correlation; NaN means that the counts say nothing of it."""

    pds: np.ndarray
    correlation: float
    log_likelihood = math.nan

    @abstractmethod
    def intervals(self, level: float) -> tuple[list[Interval], Interval]:
        """Return the interval of each PD, and that of the correlation."""


def _says_nothing(defaults: np.ndarray, obligors: np.ndarray) -> bool:
    total = defaults.sum(axis=0)
    varying = (total > 0) & (total < obligors.sum(axis=0))
    return bool(obligors[:, varying].sum(axis=1).max() < 2)


class MaximumLikelihood(Estimator):
    """Its intervals come from the profile likelihood."""

    def __init__(self, defaults: np.ndarray, obligors: np.ndarray, mixing: str) -> None:
        self._likelihood = likelihood = FAMILIES[mixing](defaults, obligors)
        self._years, pooled = (obligors > 0).sum(axis=0), defaults.sum(axis=0) / obligors.sum(axis=0)
        self._is_certain = (pooled == 0) | (pooled == 1)
        # The search runs in c and in ln(1 + v / scale), where the likelihood bends about equally.
        top = self._searched(MAX_CORRELATION)
        self._bounds = [(-_FARTHEST, _FARTHEST)] * len(pooled) + [(0.0, top)]
        start = ndtri(pooled).clip(-_FARTHEST, _FARTHEST)
        climbs = [self._climb(np.append(start, min(s, top))) for s in (0, 1, 3)]
        highest = max(height for height, _ in climbs)
        self.log_likelihood, self._best = next(climb for climb in climbs if climb[0] > highest - 1e-10)
        self.pds, self.correlation = (
            np.where(self._is_certain, pooled, ndtr(self._best[:-1])),
            self._natural(self._best[-1]),
        )
        if _says_nothing(defaults, obligors) or self.correlation == 0:
            self.pds, self.correlation = pooled, math.nan if _says_nothing(defaults, obligors) else 0.0
            rest = xlogy(obligors - defaults, 1 - pooled)
            self.log_likelihood = likelihood.log_ways + float(np.sum(xlogy(defaults, pooled) + rest))
        elif len(pooled) == 1 and np.all((defaults == 0) | (defaults == obligors)):
            bad, years = np.count_nonzero(defaults), len(defaults)
            self.pds, self.correlation = np.array([bad / years]), 1.0
            self.log_likelihood = float(xlogy(bad, bad / years) + xlogy(years - bad, 1 - bad / years))
        elif self._best[-1] >= top:
            warn(f"The likelihood still rises at a correlation of {MAX_CORRELATION}, where the search ends.")

    def _searched(self, correlation: float) -> float:
        return math.log1p(correlation / (1 - correlation) / self._likelihood.scale)

    def _natural(self, searched: float) -> float:
        v = self._likelihood.scale * math.expm1(searched)
        return v / (1 + v)

    def _climb(self, start: np.ndarray, fixed: int | None = None) -> tuple[float, np.ndarray]:
        """Return the highest log likelihood, with one parameter held at its start, and where it is."""
        scale = self._likelihood.scale

        def depth(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, by_c, by_v = self._likelihood(x[:-1], scale * math.expm1(x[-1]))
            return -value, -np.append(by_c, by_v * scale * math.exp(x[-1]))

        # The first step of the search has length 1, so shrink it to about a standard error.
        stretch = np.append(np.full(len(start) - 1, 10.0), 2.0)
        bounds = [(start[i],) * 2 if i == fixed else ends for i, ends in enumerate(self._bounds)]

        def stretched(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = depth(x / stretch)
            return value, gradient / stretch

        options = {"ftol": 1e-15, "gtol": 1e-8} if fixed is None else {"ftol": 1e-12, "gtol": 1e-5}
        try:
            found = minimize(
                stretched,
                start * stretch,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds * stretch[:, None],
                options=options,
            )
        except NeedsMoreDigits:
            raise PrecisionError(
                'These counts are too large for the likelihood. Use method="moments".'
            ) from None
        return -float(found.fun), found.x / stretch

    def _edge(self, index: int, side: int, level: float) -> float:
        latest = self._best.copy()

        def fall(value: float) -> float:
            latest[index] = value
            height, latest[:] = self._climb(latest, index)
            return self.log_likelihood - height

        step = 0.15 if index < len(self.pds) else 0.8
        return profile_end(fall, self._best[index], self._bounds[index][side > 0], side * step, level)

    def intervals(self, level: float) -> tuple[list[Interval], Interval]:
        drop, pds = allowed_drop(level), []
        for i, pd in enumerate(self.pds):
            if self._is_certain.all():  # with all obligors failing together, each year is one trial
                reach = -math.expm1(-drop / self._years[i])
                pds.append((0.0, reach) if pd == 0 else (1 - reach, 1.0))
            else:
                low, high = (ndtr(self._edge(i, side, level)) for side in (-1, 1))
                pds.append((0.0 if pd == 0 else low, 1.0 if pd == 1 else high))
        if math.isnan(self.correlation):
            return pds, (0.0, 1.0)
        low, high = (self._edge(len(pds), side, level) for side in (-1, 1))
        return pds, (self._natural(max(low, 0)), 1.0 if math.isinf(high) else self._natural(high))


def asset_correlation_for(pd: float, default_correlation: float) -> float:
    """Invert `default_correlations` for equal PDs, in float64."""
    if not 0 < default_correlation < 1:
        return default_correlation

    def gap(r: float) -> float:
        return float(default_correlations(pd, pd, r)) - default_correlation

    return 1.0 if gap(1) <= 0 else brentq(gap, 0, 1, xtol=1e-300, rtol=1e-13)


class Moments(Estimator):
    """Unbiased estimates of the PD and the joint PD of one grade. Intervals are by the jackknife."""

    def __init__(self, defaults: np.ndarray, obligors: np.ndarray, mixing: str) -> None:
        self._k, self._n, self._mixing = defaults[:, 0].astype(float), obligors[:, 0].astype(float), mixing
        if mixing == "logit":
            raise InputError('method="moments" takes mixing="probit" or "beta".')
        pd, self.joint_pd, self._excess = self._figures(self._k, self._n)
        self.pds = np.array([pd])
        self.correlation = self._own(self._excess)

    @staticmethod
    def _figures(k: np.ndarray, n: np.ndarray) -> tuple[float, float, float]:
        """Return the PD, the joint PD, and the default correlation, which may be negative."""
        pd, pairs = float(np.mean(k / n)), n > 1
        joint = float(np.mean((k * (k - 1))[pairs] / (n * (n - 1))[pairs])) if pairs.any() else math.nan
        return pd, joint, (joint - pd**2) / (pd * (1 - pd)) if 0 < pd < 1 else math.nan

    def _own(self, default_correlation: float) -> float:
        value = float(np.clip(default_correlation, 0, 1))
        return value if self._mixing == "beta" else asset_correlation_for(self.pds[0], value)

    def intervals(self, level: float) -> tuple[list[Interval], Interval]:
        years, pd = len(self._k), self.pds[0]
        left_out: Any = np.array(
            [self._figures(np.delete(self._k, i), np.delete(self._n, i)) for i in range(years)]
        )
        reach = stdtrit(years - 1, (1 + level) / 2) * np.sqrt(years - 1) * left_out.std(axis=0)
        if pd in (0, 1):  # no spread to go by; with all obligors failing together, each year is one trial
            bound = 1 - (1 - level) ** (1 / years)
            return [(0.0, bound) if pd == 0 else (1 - bound, 1.0)], (0.0, 1.0)
        # Never claim less noise than independent defaults have. Odds keep the interval inside (0, 1).
        floor = ndtri((1 + level) / 2) * math.sqrt(pd * (1 - pd) * np.sum(1 / self._n)) / years
        odds = pd / (1 - pd) * np.exp(np.array([-1, 1]) * min(max(reach[0], floor) / (pd * (1 - pd)), 300))
        pds = [(odds[0] / (1 + odds[0]), odds[1] / (1 + odds[1]))]
        if math.isnan(reach[2]):
            return pds, (0.0, 1.0)
        floor = (
            ndtri((1 + level) / 2) * math.sqrt(2 * np.sum(1 / (self._n * (self._n - 1))[self._n > 1])) / years
        )
        half = max(reach[2], floor)
        return pds, (self._own(self._excess - half), self._own(max(self._excess, 0) + half))
