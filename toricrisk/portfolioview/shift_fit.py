"""What a fit of shift coefficients needs: checked yearly matrices, and the projection on the constraints."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import non_negative
from toricrisk.errors import InputError, listed, shown
from toricrisk.migration.matrices.matrix import MigrationMatrix
from toricrisk.portfolioview.names import exact_list, floats, for_each, labels, named
from toricrisk.tables.grades import agency_rank
from toricrisk.tables.timeline import Timeline, timeline_of

FEWEST_MATRICES = 3


def require_rating_scale(matrix: Any, what: str) -> None:
    """Refuse a matrix whose states do not run from the best grade to default."""
    if not isinstance(matrix, MigrationMatrix):
        raise InputError(f"{what} is {shown(matrix)}; give a MigrationMatrix.")
    ranks: list[Any] = [agency_rank(state) for state in matrix.states[:-1]]
    is_disordered = all(ranks) and ranks != sorted(ranks)
    if is_disordered or len(matrix.states) < 2 or matrix.default != matrix.states[-1]:
        raise InputError(
            f"{what} has the states {listed(matrix.states, 24)}, but a shift tells downgrades by their "
            "order. Put the best grade first and an absorbing default last."
        )


def nearest_allowed(slopes: np.ndarray, s: int, seen: np.ndarray) -> np.ndarray:
    """Project a row of slopes on the constraints. As all share one regressor, that is the constrained fit.

    A move that was never `seen` keeps the slope 0, and takes no share of what the constraints cut off.
    """
    from scipy.optimize import nnls

    identity = np.eye(len(slopes))
    moves = np.array([np.sign(h - s) * (identity[h] - identity[s]) for h in np.flatnonzero(seen) if h != s]).T
    return moves @ nnls(moves, slopes)[0] if len(moves) else np.zeros(len(slopes))


def read_years(matrices: Any, default_rates: Any) -> tuple[list[Hashable], list[MigrationMatrix], np.ndarray]:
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


def dates_of(years: list[Hashable], default_rates: Any) -> Timeline | None:
    """Return the dates of the matrices, which a list of them takes from its rates."""
    with suppress(InputError):  # any label may name a year
        found = timeline_of(pd.Series(0, labels(years)))
        if found is None and isinstance(default_rates, pd.Series) and len(default_rates) == len(years):
            found = timeline_of(default_rates)
        return found
    return None
