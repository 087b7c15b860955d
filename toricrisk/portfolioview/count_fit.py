"""The sectors' equations (50), fitted to counts of defaults, so that binomial noise is not taken for a shock."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar

from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.mixture.counts import whole_numbers
from toricrisk.portfolioview import series
from toricrisk.portfolioview.latent_index import Counts, LatentIndex
from toricrisk.portfolioview.names import for_each
from toricrisk.portfolioview.regression import Equation, least_squares
from toricrisk.progress import counter, track

MAX_PERIODS, MAX_COUNTS = 600, 4000
_FLATTEST = 1e-5  # of the likelihood's curvatures, in units of the errors of least squares
_LEAST_EIGENVALUE = 1e-6
_CLEAR_SHOCK = 3.0  # its estimate, in standard errors


def obligor_columns(obligors: Any, sectors: Sequence[Hashable]) -> list[Hashable]:
    """Return for each sector the name of its column of obligors, or their constant number."""
    given = for_each(obligors, sectors, "obligors", "sector") if isinstance(obligors, Mapping) else None
    if not all(isinstance(each, Hashable) for each in given or [obligors]):
        raise InputError("obligors must be a column's name or a number, or a mapping of those by sector.")
    return given or [obligors] * len(sectors)


def read_counts(table: pd.DataFrame, sectors: Sequence[Hashable], obligors: Sequence[Hashable]) -> Counts:
    if len(table) > MAX_PERIODS or len(table) * len(sectors) > MAX_COUNTS:
        raise LimitError(
            f"A fit to counts takes {MAX_PERIODS} periods, and {MAX_COUNTS:,} counts in all. Merge periods or sectors."
        )
    rows = [f"the row of {shown(label)}" for label in table.index]
    defaults, sizes = np.empty((2, len(table), len(sectors)))
    for j, (sector, pool) in enumerate(zip(sectors, obligors, strict=True)):
        is_column = isinstance(pool, str) or pool in list(table.columns)
        given = series.column(table, pool) if is_column else [pool] * len(table)
        defaults[:, j] = whole_numbers(series.column(table, sector), f"The count of {shown(sector)}", rows)
        sizes[:, j] = whole_numbers(given, f"The number of obligors of {shown(sector)}", rows, 1)
        for row in np.flatnonzero(defaults[:, j] > sizes[:, j])[:1]:
            raise InputError(
                f"{shown(sector)} has {defaults[row, j]:.0f} defaults in {rows[row]}, but only "
                f"{sizes[row, j]:.0f} obligors."
            )
        if not 0 < defaults[:, j].sum() < sizes[:, j].sum():
            raise InputError(
                f"{shown(sector)} has no defaults, or nothing else, so it has no logit. Leave it out."
            )
    return Counts(defaults, sizes)


@dataclass(frozen=True, eq=False)
class _Sector:
    """One sector's counts, and the intercept and factors of each period. The lags' coefficients come last."""

    counts: Counts
    design: np.ndarray

    def parts(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = self.design.shape[1]
        return self.design @ coefficients[:width], coefficients[width:]

    def index(self, coefficients: np.ndarray, spread: float) -> LatentIndex:
        drift, lags = self.parts(coefficients)
        return LatentIndex(self.counts, drift[:, None], lags[:, None], np.array([[spread**2]]))


class _Maximum(NamedTuple):
    coefficients: np.ndarray
    errors: np.ndarray
    spread: float
    is_clear: bool
    """Whether the counts pin down the shock's deviation, `spread`."""


def _maximum(sector: _Sector, equation: Equation) -> _Maximum:
    """Maximise the likelihood, in coordinates that least squares scales."""
    from statsmodels.tools.numdiff import approx_hess3

    start = least_squares(equation)[0]
    scale, width = float(np.std(equation.residuals(start))), len(start)
    back = np.linalg.inv(np.linalg.qr(equation.design, mode="r")) * scale
    unit = scale / math.sqrt(2 * len(equation.outcome))

    def loss(x: np.ndarray) -> float:
        advance(1)
        try:
            return -sector.index(start + back @ x[:width], unit * x[width]).log_ratio
        except np.linalg.LinAlgError:
            return 1e12

    with np.errstate(all="ignore"), counter("Fitting the counts") as advance:
        # The likelihood is even in the deviation, so 0 is always a stationary point. Start away from it.
        first = np.append(np.zeros(width), 0.9 * scale / unit)
        best = minimize(loss, first, method="BFGS", jac="3-point", options={"gtol": 1e-6, "maxiter": 300})
        x, is_flat = best.x, loss(np.append(best.x[:width], 0)) <= best.fun + 1e-9
        x[width] = 0 if is_flat else abs(x[width])
        free = slice(width + (not is_flat))
        hessian = approx_hess3(x, loss, epsilon=np.full(width + 1, 0.01))[free, free]
    slope = best.jac[free]
    if not (np.linalg.eigvalsh(hessian)[0] > _FLATTEST and slope @ np.linalg.solve(hessian, slope) < 1e-6):
        raise InputError(
            f"The counts of {shown(equation.name)} are too few to estimate {listed(equation.terms)}: the "
            "likelihood has no clear maximum. Use fewer factors or lags, or merge sectors."
        )
    inverse = np.linalg.inv(hessian)
    errors = np.sqrt((back @ inverse[:width, :width] @ back.T).diagonal())
    is_clear = not is_flat and x[width] > _CLEAR_SHOCK * math.sqrt(inverse[width, width])
    return _Maximum(start + back @ x[:width], errors, unit * x[width], is_clear)


class CountEstimates:
    """Each sector by its own likelihood, and then each correlation by that of its pair.

    Variances are raised by periods / degrees of freedom, so that large counts give least squares.

    Parameters
    ----------
    equations : list of Equation
        The same equations in the empirical logits.
    designs : list of array
        Their intercept and factors, in all periods.
    """

    def __init__(self, counts: Counts, equations: Sequence[Equation], designs: Sequence[np.ndarray]) -> None:
        self._counts, self._depth = counts, len(counts.defaults) - len(equations[0].outcome)
        self._sectors = [_Sector(counts.of([j]), design) for j, design in enumerate(designs)]
        self._found = [_maximum(*pair) for pair in zip(self._sectors, equations, strict=True)]
        self.faint = [e.name for e, each in zip(equations, self._found, strict=True) if not each.is_clear]
        inflation = np.sqrt([len(equation.outcome) / equation.dof for equation in equations])
        self.found = [
            (b, errors * more) for (b, errors, *_), more in zip(self._found, inflation, strict=True)
        ]
        spreads, correlations = np.array([each.spread for each in self._found]), np.eye(len(equations))
        for i, j in track(list(combinations(np.flatnonzero(spreads).tolist(), 2)), "Correlating the sectors"):
            correlations[i, j] = correlations[j, i] = self._correlation([i, j], spreads[[i, j]])
        correlations = _definite(correlations)
        self.covariance = correlations * np.outer(spreads * inflation, spreads * inflation)
        whole = self._index(list(range(len(equations))), correlations * np.outer(spreads, spreads))
        self.log_likelihood = whole.log_ratio + counts.log_probability()
        self.logits, self.latest_covariance = whole.mode, whole.latest_covariance
        alone = [
            sector.index(b, spread).prediction_errors()
            for sector, (b, _, spread, _) in zip(self._sectors, self._found, strict=True)
        ]
        self.residuals = [errors for errors, _ in alone]
        self.scores = [errors / deviations for errors, deviations in alone]

    def _index(self, chosen: list[int], covariance: np.ndarray) -> LatentIndex:
        drifts, lags = zip(
            *(self._sectors[j].parts(self._found[j].coefficients) for j in chosen), strict=True
        )
        return LatentIndex(self._counts.of(chosen), np.array(drifts).T, np.array(lags).T, covariance)

    def _correlation(self, pair: list[int], spreads: np.ndarray) -> float:
        def loss(r: float) -> float:
            return -self._index(pair, np.array([[1, r], [r, 1]]) * np.outer(spreads, spreads)).log_ratio

        return float(minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-6}).x)


def _definite(correlations: np.ndarray) -> np.ndarray:
    """Correlations found pair by pair need not fit together. Then lift the eigenvalues that fall short."""
    eigenvalues, vectors = np.linalg.eigh(correlations)
    if eigenvalues[0] >= _LEAST_EIGENVALUE:
        return correlations
    lifted = (vectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ vectors.T
    return (lifted + lifted.T) / 2 / np.sqrt(np.outer(lifted.diagonal(), lifted.diagonal()))
