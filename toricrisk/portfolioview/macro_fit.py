"""The Macro model, fitted to a table of default rates and macro series."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from toricrisk.arithmetic import choice, integer
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolioview import series
from toricrisk.portfolioview.count_fit import CountEstimates, obligor_columns, read_counts
from toricrisk.portfolioview.names import INTERCEPT, MAX_LAGS, for_each, labels, lag_terms, position
from toricrisk.portfolioview.reference_rate import RateHistory
from toricrisk.portfolioview.regression import Equation, least_squares, log_likelihood, maximum_likelihood

METHODS = ("least-squares", "maximum-likelihood")
_SPARE_PERIODS = 4
_SIGNIFICANT = 0.01
_UNIT_ROOT_STANDS = 0.10
_LJUNG_BOX_LAGS = 10


class MacroEstimates:
    """The estimates behind a `MacroFit`, and the `arguments` of the model that they make."""

    def __init__(
        self,
        table: pd.DataFrame,
        sectors: Any,
        factors: Any,
        lags: Any,
        method: str,
        dates: Hashable,
        newey_west: Any,
        rate_lags: Any,
        obligors: Any,
    ) -> None:
        self.method = choice(method, "method", METHODS)
        is_joint = method == "maximum-likelihood"
        if newey_west is not None:
            newey_west = integer(newey_west, "newey_west", 0, 1000)
            if is_joint:
                raise InputError('newey_west applies to method="least-squares" alone. Leave it out.')
        if obligors is not None and (is_joint or newey_west is not None):
            raise InputError(
                "Counts are fitted by their own likelihood, with shocks that are uncorrelated with the factors'. "
                "Leave out method and newey_west."
            )
        drivers, names = _layout(sectors, factors)
        own = integer(rate_lags, "rate_lags", 0, MAX_LAGS)
        if taken := [name for name in names if name in lag_terms(own)]:
            raise InputError(f"{listed(taken)} cannot be a factor, as a lagged rate has that name.")
        orders = [integer(x, "lags", 0, MAX_LAGS) for x in for_each(lags, names, "lags", "factor")]
        if is_joint and 0 in orders:
            raise InputError(
                "Maximum likelihood needs a lag of every factor, to identify its weight. Raise lags."
            )
        pools = [] if obligors is None else obligor_columns(obligors, list(drivers))
        table, timeline = series.in_time_order(table, dates, [*drivers, *names, *pools])
        counts = read_counts(table, list(drivers), pools) if pools else None
        if counts is None:
            rates = series.default_rates(table, list(drivers), for_logit=True)
            logits = special.logit(rates)
        else:
            rates, logits = counts.defaults / counts.obligors, counts.logits
        levels = series.numbers(table, names)
        _require_length(len(table), drivers, orders, own, is_joint)
        equations = _equations(logits, levels, drivers, names, orders, own)
        common, count = len(table) - max([own, *orders]), len(drivers)
        if is_joint:
            equations = [equation.last(common) for equation in equations]
        for equation in equations:
            equation.require_identified()
        ordinary = [least_squares(equation, newey_west) for equation in equations]
        found = maximum_likelihood(equations) if is_joint else ordinary
        residuals = [equation.residuals(b) for equation, (b, _) in zip(equations, found, strict=True)]
        shared = np.column_stack([r[-common:] for r in residuals])
        # Counts may repeat another sector's by chance, and do not need its errors to differ.
        first = 0 if counts is None else count
        covariance = _block_covariance(equations[first:], [b for b, _ in ordinary[first:]], count - first)
        if is_joint:
            covariance = shared.T @ shared / common
        self.log_likelihood = log_likelihood(shared[:, first:], covariance) if covariance.size else 0.0
        self.start_covariance, latest, scores = None, rates, residuals
        self._faint: list[Hashable] = []
        if counts is not None:
            designs = [_design(levels, names, each) for each in drivers.values()]
            latent = CountEstimates(counts, equations[:count], designs)
            self._faint = latent.faint
            found, covariance = latent.found + found[count:], block_diag(latent.covariance, covariance)
            scores, residuals = latent.scores + residuals[count:], latent.residuals + residuals[count:]
            latest, self.log_likelihood = (
                special.expit(latent.logits),
                self.log_likelihood + latent.log_likelihood,
            )
            if own:  # from interleaved and the oldest first, to by sector and the latest first
                order = np.arange(own * count).reshape(own, count)[::-1].T.ravel()
                self.start_covariance = latent.latest_covariance[np.ix_(order, order)]
        terms = {
            e.name: dict(zip(e.terms, b, strict=True)) for e, (b, _) in zip(equations, found, strict=True)
        }
        self.sectors, self.factors, self.timeline = tuple(drivers), tuple(names), timeline
        self._own_lags, self._is_counted = own, counts is not None
        history = {name: levels[len(table) - orders[i] :, i] for i, name in enumerate(names)}
        self.arguments: dict[str, Any] = {
            "sectors": {sector: terms[sector] for sector in drivers},
            "factors": {name: list(terms[name].values()) for name in names},
            "covariance": covariance,
            "history": history | (dict(zip(drivers, latest[-own:].T, strict=True)) if own else {}),
            "mean_pd": dict(zip(drivers, rates.mean(axis=0), strict=True)),
        }
        self.histories = [RateHistory(column, timeline) for column in rates.T]
        self.estimates = series.coefficient_table(
            pd.MultiIndex.from_tuples(
                [(e.name, t) for e in equations for t in e.terms], names=["equation", "term"]
            ),
            np.concatenate([b for b, _ in found]),
            np.concatenate([errors for _, errors in found]),
            dof=np.inf if is_joint else np.array([e.dof for e in equations for _ in e.terms]),
        )
        padded = [np.concatenate([np.full(len(table) - len(r), np.nan), r]) for r in residuals]
        self.residuals = pd.DataFrame(np.column_stack(padded), table.index, labels(terms))
        self.diagnostics = self._diagnose(equations, scores, levels)
        for j in range(first):  # of the unseen logit, which has no binomial noise
            past = special.logit(latest[:, j])
            explained = np.var(_regressors(designs[j], past, own) @ found[j][0])
            self.diagnostics.iloc[j, 0] = (
                explained / (explained + covariance[j, j]) if explained > 1e-20 else 0
            )

    def _diagnose(
        self, equations: list[Equation], residuals: list[np.ndarray], levels: np.ndarray
    ) -> pd.DataFrame:
        shocks, rows = dict(zip(self.factors, residuals[len(self.sectors) :], strict=True)), []
        for place, (equation, errors) in enumerate(
            zip(equations, residuals, strict=True), -len(self.sectors)
        ):
            order = len(equation.terms) - 1 if place >= 0 else self._own_lags
            row = {"r_squared": 1 - np.mean(errors**2) / equation.outcome.var()}
            row["autocorrelation_p_value"] = _ljung_box(errors, order)
            if place >= 0:
                row["unit_root_p_value"] = _dickey_fuller(levels[:, place], order)
            elif not self._is_counted:
                drivers = equation.terms[1 : len(equation.terms) - order]
                row["exogeneity_p_value"] = _exogeneity(equation, [shocks[name] for name in drivers])
            rows.append(row)
        columns = ["r_squared", "autocorrelation_p_value", "unit_root_p_value", "exogeneity_p_value"]
        return pd.DataFrame(rows, labels(self.sectors + self.factors, "equation"), columns)

    def warn_of_doubts(self, explosive: list[Hashable]) -> None:
        tests = self.diagnostics
        doubtful = list(tests.index[tests["unit_root_p_value"] > _UNIT_ROOT_STANDS])
        if self._faint:
            warn(
                f"The counts of {listed(self._faint)} hardly tell a shock from binomial noise: its deviation is "
                "within three standard errors of 0. The intervals and the forecasts' bands may be much too narrow. "
                "Merge sectors, or use a longer history."
            )
        if drifting := [name for name in self.sectors if name in explosive]:
            warn(
                f"The fitted lags of {listed(drifting)} explode, and so do far forecasts. Use fewer rate_lags."
            )
        if wandering := [name for name in self.factors if name in explosive + doubtful]:
            warn(
                f"{listed(wandering)} may be non-stationary: a unit root is not rejected at "
                f"{_UNIT_ROOT_STANDS:.0%}, or the fitted lags explode. The regression may be spurious. "
                "Use changes or growth rates."
            )
        if len(lingering := tests.index[tests["autocorrelation_p_value"] < _SIGNIFICANT]):
            warn(
                f"The residuals of {listed(lingering)} are autocorrelated (Ljung-Box, p < {_SIGNIFICANT}), "
                "which the forecasts ignore, and plain standard errors are then too small. Add factors or lags "
                "(for a sector, rate_lags=); newey_west= corrects the errors of least squares."
            )
        entangled = tests.index[tests["exogeneity_p_value"] < _SIGNIFICANT]
        if len(entangled) and self.method == "least-squares":
            warn(
                f"The errors of {listed(entangled)} are correlated with the factors' shocks (Wu-Hausman, p < "
                f'{_SIGNIFICANT}), which biases least squares. Use method="maximum-likelihood".'
            )


def _layout(sectors: Any, factors: Any) -> tuple[dict[Hashable, list[Hashable]], list[Hashable]]:
    """Return the factors of each sector, and all the factors."""
    names = None if factors is None else series.column_names(factors, "factors")
    if isinstance(sectors, Mapping):
        drivers = {name: series.column_names(own, f"Sector {shown(name)}") for name, own in sectors.items()}
        wanted = [name for own in drivers.values() for name in own]
        names = list(dict.fromkeys(wanted)) if names is None else names
        for name in wanted:
            position(name, names, "factor")
    elif names is None:
        raise InputError("factors is missing. Name the columns of the macro series.")
    else:
        drivers = dict.fromkeys(series.column_names(sectors, "sectors"), names)
    if not drivers:
        raise InputError("sectors is empty. Name the columns of the default rates.")
    if both := [name for name in names if name in drivers or name == INTERCEPT]:
        raise InputError(f"{listed(both)} cannot be a factor, as a sector or the intercept has that name.")
    return drivers, names


def _require_length(
    length: int, drivers: dict[Hashable, list[Hashable]], orders: list[int], own: int, is_joint: bool
) -> None:
    depth, equations = max([own, *orders]), len(drivers) + len(orders)
    widest = 1 + max(depth, *(own + len(each) for each in drivers.values()))
    # With fewer periods than series and lags together, the likelihood is unbounded.
    needed = depth + max(
        widest + _SPARE_PERIODS, equations + (sum(orders) + own * len(drivers) + 2 if is_joint else widest)
    )
    if length < needed:
        raise InputError(
            f"The series are too short: there are {length} periods, and this model needs at least {needed}. "
            "Use a longer history, or fewer sectors, factors or lags."
        )


def _design(levels: np.ndarray, names: list[Hashable], own: list[Hashable]) -> np.ndarray:
    return np.column_stack([np.ones(len(levels)), levels[:, [names.index(name) for name in own]]])


def _regressors(design: np.ndarray, logits: np.ndarray, lags: int) -> np.ndarray:
    return np.column_stack([design[lags:], *(logits[lags - k : -k] for k in range(1, lags + 1))])


def _equations(
    logits: np.ndarray,
    levels: np.ndarray,
    drivers: dict[Hashable, list[Hashable]],
    names: list[Hashable],
    orders: list[int],
    rate_lags: int,
) -> list[Equation]:
    """Return (50) for each sector, then (51) for each factor."""
    depth, ones, equations = max(orders, default=0), np.ones(len(levels)), []
    for outcome, (sector, own) in zip(logits.T, drivers.items(), strict=True):
        design = _regressors(_design(levels, names, own), outcome, rate_lags)
        equations.append(
            Equation(sector, (INTERCEPT, *own, *lag_terms(rate_lags)), outcome[rate_lags:], design)
        )
    for x, name, order in zip(levels.T, names, orders, strict=True):
        steps = range(1, order + 1)
        design = np.column_stack([ones[depth:], *(x[depth - k : -k] for k in steps)])
        equations.append(Equation(name, (INTERCEPT, *lag_terms(order)), x[depth:], design))
    return equations


def _block_covariance(equations: list[Equation], coefficients: list[np.ndarray], sectors: int) -> np.ndarray:
    """Return the covariances among sectors and among factors. Least squares assumes none between."""
    scaled = [e.residuals(b) / np.sqrt(e.dof) for e, b in zip(equations, coefficients, strict=True)]
    blocks = []
    for part in (slice(sectors), slice(sectors, None)):
        if scaled[part]:
            errors = np.column_stack(scaled[part])
            if (place := series.dependent_column(errors)) is not None:
                raise InputError(
                    f"The errors of {shown(equations[part][place].name)} are a combination of those of the "
                    "series before it. Leave it out."
                )
            blocks.append(errors.T @ errors)
    return block_diag(*blocks) if blocks else np.zeros((0, 0))


def _ljung_box(errors: np.ndarray, order: int) -> float:
    from statsmodels.stats.diagnostic import acorr_ljungbox

    lags = max(min(_LJUNG_BOX_LAGS, len(errors) // 5), order + 1)
    return float(acorr_ljungbox(errors, lags=[lags], model_df=order)["lb_pvalue"].iloc[0])


def _dickey_fuller(x: np.ndarray, order: int) -> float:
    """Test for a unit root in the fitted autoregression, written in differences."""
    from statsmodels.tsa.adfvalues import mackinnonp

    order, change = max(order, 1), np.diff(x, prepend=np.nan)
    past = [x[order - 1 : -1], *(change[order - k : -k] for k in range(1, order))]
    design = np.column_stack([*past, np.ones(len(x) - order)])
    slopes, errors = least_squares(Equation(None, (), change[order:], design))
    return float(mackinnonp(slopes[0] / errors[0]))


def _exogeneity(equation: Equation, shocks: list[np.ndarray]) -> float:
    """Test whether the factors' shocks explain the logit beyond the factors themselves; NaN if none can."""
    if not shocks:
        return np.nan
    part = equation.last(len(shocks[0]))
    design = np.column_stack([part.design, *(shock[-len(part.outcome) :] for shock in shocks)])
    dof = len(design) - design.shape[1]
    if dof < 1 or series.dependent_column(design) is not None:
        return np.nan
    triangle: Any = np.linalg.qr(np.column_stack([design, part.outcome]), mode="r")
    gained, left = np.sum(triangle[len(part.terms) : -1, -1] ** 2), triangle[-1, -1] ** 2
    return float(special.betainc(dof / 2, len(shocks) / 2, left / (left + gained)))
