"""The panel logit, fitted by maximum likelihood."""

from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from toricrisk.arithmetic import (
    Number,
)
from toricrisk.distribution.law import exact_level
from toricrisk.errors import InputError, listed, shown
from toricrisk.montecarlo import Seed
from toricrisk.portfolioview import series
from toricrisk.portfolioview.names import INTERCEPT
from toricrisk.portfolioview.panel import PanelLogit, number_firms
from toricrisk.portfolioview.random_intercept import LARGEST_SIGMA, Expansion, Panel, separating_direction


class PanelFit(PanelLogit):
    """A fitted `PanelLogit`.

    Attributes
    ----------
    estimates : pandas.DataFrame
        By term: the estimate, its standard error, z test and 95% interval.
    log_likelihood : float
    variance_standard_error : float
        NaN when the variance is 0, where only `variance_interval` has a meaning.
    variance_p_value : float
        Of the likelihood-ratio test of variance 0, whose law is half an atom at 0 and half a chi-square.
    firm_effects : pandas.Series
        The likeliest intercept of each firm, given its responses.
    """

    def __init__(self, table: pd.DataFrame, response: Hashable, covariates: Any, firm: Hashable) -> None:
        series.require_table(table)
        names = series.column_names(covariates, "covariates")
        if clash := [name for name in names if name in (response, INTERCEPT)]:
            raise InputError(
                f"{listed(clash)} cannot be a covariate: it names the response or the intercept."
            )
        (codes, firms), outcome = number_firms(table, firm), _responses(table, response)
        design, back = _standardized(series.numbers(table, names), names)
        _require_overlap(design, outcome, codes, names)
        order = np.argsort(codes, kind="stable")
        self._panel = panel = Panel(design[order], outcome[order], codes[order])
        self._data, self._names = table.copy(), (response, names, firm)
        self._peak, (self.log_likelihood, _, hessian), self._pooled = _best(panel)
        sigma = self._peak[-1]
        free = len(self._peak) - (sigma == 0)
        covariance = np.linalg.inv(-hessian[:free, :free])
        estimates, errors = (
            back @ self._peak[:-1],
            np.sqrt((back @ covariance[: len(back), : len(back)] @ back.T).diagonal()),
        )
        super().__init__(dict(zip((INTERCEPT, *names), estimates, strict=True)), sigma**2)
        self.estimates = series.coefficient_table(self.coefficients.index, estimates, errors)
        self.variance_standard_error = float(2 * sigma * np.sqrt(covariance[-1, -1])) if sigma else np.nan
        gain = max(self.log_likelihood - self._pooled, 0)
        self.variance_p_value = float(special.chdtrc(1, 2 * gain) / 2) if sigma else 1.0
        self.firm_effects = pd.Series(sigma * panel.modes(self._peak)[0] + 0.0, firms, name="intercept")

    def _table(self) -> pd.DataFrame:
        return self.estimates

    def variance_interval(self, level: Number = "0.95") -> tuple[float, float]:
        """Return the profile-likelihood interval of the variance. An end past 225 is given as infinity."""
        from scipy.optimize import brentq

        floor = self.log_likelihood - special.chdtri(1, float(1 - exact_level(level))) / 2

        start = self._peak.copy()

        @cache
        def height(sigma: float) -> float:
            start[-1] = sigma
            start[:], expansion = self._panel.maximize(start, hold_sigma=True)
            return expansion[0] - floor

        peak = inside = outside = self._peak[-1]
        low = 0.0 if self._pooled >= floor else brentq(height, 0, peak, xtol=1e-8) ** 2
        while height(outside := min(1.5 * outside + 0.5, LARGEST_SIGMA)) > 0:
            if outside == LARGEST_SIGMA:
                return low, np.inf
            inside = outside
        return low, brentq(height, inside, outside, xtol=1e-8) ** 2

    def simulate(
        self, table: pd.DataFrame | None = None, *, firm: Hashable = None, rng: Seed = None
    ) -> pd.Series:
        """Draw new intercepts and responses, by default for the rows that were fitted."""
        own = self._data if table is None else table
        return super().simulate(own, firm=self._names[2] if firm is None else firm, rng=rng)

    def refit(self, *, rng: Seed = None) -> "PanelFit":
        """Fit the same model again, to the responses that `simulate` draws."""
        table = self._data.copy()
        table[self._names[0]] = self.simulate(rng=rng).to_numpy()
        return PanelFit(table, *self._names)


def _best(panel: Panel) -> tuple[np.ndarray, Expansion, float]:
    """Return the higher of the peaks at variance 0 and inside, and the log-likelihood at 0."""
    start = np.zeros(panel.design.shape[1] + 1)
    start[0] = special.logit(panel.outcome.mean())
    pooled, at_zero = panel.maximize(start, hold_sigma=True)
    peak, inside = panel.maximize(np.append(pooled[:-1], 1))
    if inside[0] <= at_zero[0] + 1e-11 * abs(at_zero[0]):
        return pooled, at_zero, at_zero[0]
    mirror = np.append(np.ones(len(peak) - 1), np.sign(peak[-1]))
    return peak * mirror, (inside[0], inside[1] * mirror, inside[2] * np.outer(mirror, mirror)), at_zero[0]


def _responses(table: pd.DataFrame, response: Hashable) -> np.ndarray:
    outcome = series.numbers(table, [response])[:, 0]
    for row in np.flatnonzero((outcome != 0) & (outcome != 1))[:1]:
        raise InputError(
            f"{shown(response)} is {outcome[row]:g} at {shown(table.index[row])}, but must be 0 or 1."
        )
    if len(np.unique(outcome)) < 2:
        raise InputError(
            f"{shown(response)} never varies, so there is nothing to fit. It needs both 0 and 1."
        )
    return outcome


def _standardized(covariates: np.ndarray, names: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """Return a design of centred unit columns, and the matrix that takes its coefficients back."""
    ones = np.ones((len(covariates), 1))
    if (place := series.dependent_column(np.hstack([ones, covariates]))) is not None:
        raise InputError(
            f"{shown(names[place - 1])} is constant or a combination of other covariates. Leave it out."
        )
    centres, scales = covariates.mean(axis=0), covariates.std(axis=0)
    back = np.diag(np.append(1, 1 / scales))
    back[0, 1:] = -centres / scales
    return np.hstack([ones, (covariates - centres) / scales]), back


def _require_overlap(
    design: np.ndarray, outcome: np.ndarray, codes: np.ndarray, names: list[Hashable]
) -> None:
    """Refuse data whose likelihood has no maximum."""
    if (direction := separating_direction(design, outcome)) is not None:
        weights = np.abs(direction[1:])
        culprits = [
            name for name, weight in zip(names, weights, strict=True) if weight > 1e-6 * weights.max()
        ]
        raise InputError(
            f"There is perfect separation: a threshold on {listed(culprits)} has no 0 on one side and "
            "no 1 on the other, so the coefficients are infinite. Drop it, or merge its rare values."
        )
    rows, ones = np.bincount(codes), np.bincount(codes, outcome)
    if len(rows) < 2 or rows.max() < 2:
        raise InputError(
            f"The panel has {'one firm' if len(rows) < 2 else 'one row for each firm'}, which cannot show a "
            "variance between firms. It needs several firms, some seen more than once."
        )
    if np.all((ones == 0) | (ones == rows)):
        raise InputError(
            "There is perfect separation by firm: no firm ever changes its response, so the variance is "
            "infinite. The response must mark the period of a default, not the firms that ever default."
        )
