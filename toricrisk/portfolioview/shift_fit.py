"""Shift coefficients, fitted to yearly matrices under their constraints."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import non_negative
from toricrisk.errors import InputError, listed, shown
from toricrisk.migration.matrices.matrix import MigrationMatrix
from toricrisk.portfolioview.names import exact_list, floats, for_each, labels, named
from toricrisk.portfolioview.reference_rate import RateHistory
from toricrisk.portfolioview.shift import MigrationShift, require_rating_scale
from toricrisk.tables.timeline import Timeline, timeline_of

FEWEST_MATRICES = 3


class ShiftFit(MigrationShift):
    """A fitted `MigrationShift`.

    Attributes
    ----------
    risk_index : pandas.Series
        By year.
    reference_rate : float
        The mean default rate of those years, at which the risk index is 1.
    unconstrained, standard_errors : pandas.DataFrame
        The ordinary least-squares slopes, and their standard errors.
    r_squared : float
        The share of the matrices' squared departures from `matrix` that (52) explains.
    """

    def __init__(self, matrices: Any, default_rates: Any, matrix: MigrationMatrix | None) -> None:
        years, observed, rates = _history(matrices, default_rates)
        self._history, self.reference_rate = (
            RateHistory(rates, _dates(years, default_rates)),
            float(rates.mean()),
        )
        risk = rates / self.reference_rate
        first = observed[0]
        if matrix is None:
            mean = sum((one.entries for one in observed[1:]), first.entries) / len(observed)
            matrix = MigrationMatrix(mean, first.states, default=first.default, withdrawn="keep")
        require_rating_scale(matrix, "matrix")
        if matrix.states != first.states:
            raise InputError(
                f"matrix is on {listed(matrix.states)}, but the years on {listed(first.states)}."
            )
        values = np.array([one.to_numpy(precision="float64") for one in observed])
        gaps, excess = values - matrix.to_numpy(precision="float64"), risk - 1
        slopes = np.tensordot(excess, values - values[0], 1) / (excess @ excess)
        seen = values.max(axis=0) > 0
        alpha = np.array([_nearest_allowed(row, s, seen[s]) for s, row in enumerate(slopes)])
        super().__init__(matrix, alpha)
        noise = values - values.mean(axis=0) - np.multiply.outer(excess, slopes)
        errors = np.sqrt((noise**2).sum(axis=0) / (len(years) - 2) / (excess @ excess))
        axes = labels(self.states, "from"), labels(self.states, "to")
        self.risk_index = pd.Series(risk, labels(years), name="risk_index")
        self.unconstrained, self.standard_errors = pd.DataFrame(slopes, *axes), pd.DataFrame(errors, *axes)
        left, whole = ((gaps - np.multiply.outer(excess, alpha)) ** 2).sum(), (gaps**2).sum()
        self.r_squared = float(1 - left / whole) if whole else 1.0


def _nearest_allowed(slopes: np.ndarray, s: int, seen: np.ndarray) -> np.ndarray:
    """Project a row of slopes on the constraints. As all share one regressor, that is the constrained fit.

    A move that was never `seen` keeps the slope 0, and takes no share of what the constraints cut off.
    """
    from scipy.optimize import nnls

    identity = np.eye(len(slopes))
    moves = np.array([np.sign(h - s) * (identity[h] - identity[s]) for h in np.flatnonzero(seen) if h != s]).T
    return moves @ nnls(moves, slopes)[0] if len(moves) else np.zeros(len(slopes))


def _history(matrices: Any, default_rates: Any) -> tuple[list[Hashable], list[MigrationMatrix], np.ndarray]:
    is_listed = isinstance(matrices, list | tuple)
    by_year = dict(enumerate(matrices)) if is_listed else named(matrices, "matrices", "{2001: matrix}")
    years, observed = list(by_year), list(by_year.values())
    if len(years) < FEWEST_MATRICES:
        raise InputError(
            f"{len(years)} matrices are too few to fit a shift. Give at least {FEWEST_MATRICES}."
        )
    for year, one in by_year.items():
        require_rating_scale(one, f"The matrix of {shown(year)}")
        if one.states != observed[0].states:
            raise InputError(
                f"The matrix of {shown(year)} is on {listed(one.states)}, and the first is on "
                f"{listed(observed[0].states)}. Use one rating scale."
            )
    if isinstance(default_rates, Mapping | pd.Series) and not is_listed:
        known = named(default_rates, "default_rates", "")
        default_rates = for_each({y: known[y] for y in years if y in known}, years, "default_rates", "year")
    given = exact_list(default_rates, "default_rates")
    if len(given) != len(years):
        raise InputError(
            f"There are {len(years)} matrices but {len(given)} default rates. Give one for each."
        )
    rates = floats(
        [non_negative(x, f"The default rate of {shown(y)}") for y, x in zip(years, given, strict=True)]
    )
    if rates.min() == rates.max():
        raise InputError(
            "The default rate is the same in every year, so the matrices show no response to it."
        )
    return years, observed, rates


def _dates(years: list[Hashable], default_rates: Any) -> Timeline | None:
    """Return the dates of the matrices, which a list of them takes from its rates."""
    with suppress(InputError):  # any label may name a year
        found = timeline_of(pd.Series(0, labels(years)))
        if found is None and isinstance(default_rates, pd.Series) and len(default_rates) == len(years):
            found = timeline_of(default_rates)
        return found
    return None


def history_of(shift: ShiftFit) -> RateHistory:
    return shift._history
