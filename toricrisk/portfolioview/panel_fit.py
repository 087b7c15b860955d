"""What a fit of the panel logit needs: data whose likelihood has a peak, and that peak."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview import series
from toricrisk.portfolioview.random_intercept import Expansion, Panel, separating_direction


def best_peak(panel: Panel) -> tuple[np.ndarray, Expansion, float]:
    """Return the higher of the peaks at variance 0 and inside, and the log-likelihood at 0."""
    start = np.zeros(panel.design.shape[1] + 1)
    start[0] = special.logit(panel.outcome.mean())
    pooled, at_zero = panel.maximize(start, hold_sigma=True)
    peak, inside = panel.maximize(np.append(pooled[:-1], 1))
    if inside[0] <= at_zero[0] + 1e-11 * abs(at_zero[0]):
        return pooled, at_zero, at_zero[0]
    mirror = np.append(np.ones(len(peak) - 1), np.sign(peak[-1]))
    return peak * mirror, (inside[0], inside[1] * mirror, inside[2] * np.outer(mirror, mirror)), at_zero[0]


def responses(table: pd.DataFrame, response: Hashable) -> np.ndarray:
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


def standardized(covariates: np.ndarray, names: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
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


def require_overlap(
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
