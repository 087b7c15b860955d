"""CreditPortfolioView Macro: sector PDs that follow autoregressive macro factors.

    p_jt = 1 / (1 + exp(-Y_jt))                                     (49)
    Y_jt = beta_j0 + beta_j1 X_1t + ... + beta_jM X_Mt + v_jt       (50)
    X_it = gamma_i0 + gamma_i1 X_i(t-1) + gamma_i2 X_i(t-2) + e_it  (51)

Equation (50) may also hold lags of Y itself. The shocks (v_t, e_t) are jointly normal and independent over time, so
Y is normal at every horizon. The numbers are those of Fantazzini, Econometric analysis of financial data in
risk management, part 5.
"""

import html
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    exact,
    resolve_precision,
)
from toricrisk.distribution.continuous import ContinuousDistribution
from toricrisk.distribution.grid import infinite_sign
from toricrisk.distribution.law import as_array, elementwise, level_label
from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview.coefficients import read_factor, read_index, read_sector
from toricrisk.portfolioview.covariance import read_covariance
from toricrisk.portfolioview.dynamics import Dynamics, MacroSampler
from toricrisk.portfolioview.economy import Economy
from toricrisk.portfolioview.fan import BANDS, band_levels, plot_fan
from toricrisk.portfolioview.logit_normal import logit_normal
from toricrisk.portfolioview.macro_fit import MacroEstimates
from toricrisk.portfolioview.names import (
    INTERCEPT,
    for_each,
    named,
    periods,
    position,
)
from toricrisk.portfolioview.paths import read_history, read_stress
from toricrisk.progress import track

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MacroModel(Economy):
    """Sector PDs whose logits are linear in macro factors. Any number may be a symbol.

    A `horizon` is a number of periods, a symbol, or None for the long run; a `sector` may be left out if
    there is only one. `stress` is as in `simulate`.

    Parameters
    ----------
    sectors : mapping
        For each sector the beta of (50): a list that starts with the intercept, or a mapping by factor with
        the intercept under ``"intercept"``. There, ``"lag 1"``, ``"lag 2"``, ... weigh the sector's own past logits.
    factors : mapping
        For each factor the gamma of (51): the constant, then a coefficient for each lag.
    covariance : mapping, DataFrame or rows
        Of the shocks. A mapping takes each name's variance, and the covariance of any pair of names. Rows
        without labels run through the sectors, then the factors.
    history : mapping or DataFrame, optional
        Each factor's latest values: by date, or else the oldest first. Without it, factors start from their
        long-run means. So does a sector with lags, unless its latest default rates are given here too.
    mean_pd : number or mapping, optional
        The PD at which a sector's risk index is 1; by default its long-run mean.

    Examples
    --------
    >>> model = MacroModel({"retail": [-3, -2]}, {"growth": [0, "1/2"]}, {"retail": "0.1", "growth": "0.03"})
    >>> model.index_variance("retail", 2, precision="exact")
    1/4
    >>> model.default_rate("retail", 2, precision=20).value_at_risk("0.5")
    0.047425873177566780879
    """

    def __init__(
        self, sectors: Any, factors: Any, covariance: Any, *, history: Any = None, mean_pd: Any = None
    ) -> None:
        betas = named(sectors, "sectors", "{'retail': [-3, -0.9]}")
        gammas = named(factors, "factors", "{'growth': [0.1, 0.4, -0.2]}")
        self.sectors, self.factors = tuple(betas), tuple(gammas)
        if not betas:
            raise InputError("sectors is empty. Give at least one.")
        if both := [name for name in gammas if name in betas or name == INTERCEPT]:
            raise InputError(
                f"{listed(both)} cannot be a factor, as a sector or the intercept has that name."
            )
        rows, own_lags = zip(*(read_sector(self.factors, *item) for item in betas.items()), strict=True)
        beta = np.array(rows, dtype=object)
        lagged = [name for name, lags in zip(self.sectors, own_lags, strict=True) if lags]
        pasts, self._dates = read_history(history, (*self.factors, *lagged))
        self._processes = tuple(read_factor(name, gamma, pasts.get(name)) for name, gamma in gammas.items())
        shocks = read_covariance(covariance, self.sectors + self.factors, "covariance")
        indices = tuple(
            read_index(self._processes, name, row, lags, pasts.get(name))
            for name, row, lags in zip(self.sectors, rows, own_lags, strict=True)
        )
        self._free = Dynamics(indices, beta[:, 1:], self._processes, shocks, ((),) * len(gammas))
        self._mean_pds, self._is_mean_stated = None, mean_pd is not None
        if mean_pd is not None:
            given = zip(self.sectors, for_each(mean_pd, self.sectors, "mean_pd", "sector"), strict=True)
            self._mean_pds = [
                between(x, f"The mean_pd of {shown(name)}", 0, 1, ends="()") for name, x in given
            ]

    def _dynamics(self, stress: Any) -> Dynamics:
        if stress is None:
            return self._free
        paths = read_stress(stress, self.factors, self._dates)
        return replace(self._free, stress=tuple(tuple(paths.get(name, ())) for name in self.factors))

    def _sampler(self, horizon: int, stress: Any) -> MacroSampler:
        return MacroSampler(self._dynamics(stress), horizon)

    def __repr__(self) -> str:
        return f"<MacroModel of {listed(self.sectors)} on {listed(self.factors) or 'no factors'}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=40)}"

    @property
    def covariance(self) -> sympy.ImmutableMatrix:
        """The exact covariance of the shocks: those of the sectors, then those of the factors."""
        return sympy.ImmutableMatrix(self._free.covariance.tolist())

    def to_frame(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return every coefficient, by equation and term."""
        free = self._free
        terms: dict[tuple[Hashable, Hashable], sympy.Expr] = {}
        for sector, index, weights in zip(self.sectors, free.indices, free.weights, strict=True):
            terms[sector, INTERCEPT] = index.constant
            terms |= {(sector, name): x for name, x in zip(self.factors, weights, strict=True)}
            terms |= {(sector, f"lag {k}"): x for k, x in enumerate(index.lags, 1)}
        for name, process in zip(self.factors, self._processes, strict=True):
            terms[name, INTERCEPT] = process.constant
            terms |= {(name, f"lag {k}"): x for k, x in enumerate(process.lags, 1)}
        values = evaluate(lambda K: K.array(terms.values()), resolve_precision(precision, terms.values()))
        return pd.DataFrame(
            {"coefficient": values}, pd.MultiIndex.from_tuples(terms, names=["equation", "term"])
        )

    def equations(self) -> list[sympy.Eq]:
        """Return (49) and (50) for each sector, then (51) for each factor. Both are numbered from 1."""
        t, equations = sympy.Symbol("t", integer=True), []

        def at(letter: str, number: int, lag: int = 0) -> sympy.Expr:
            return sympy.Function(f"{letter}_{number}")(t - lag)

        for j, (own, weights) in enumerate(zip(self._free.indices, self._free.weights, strict=True), 1):
            index = own.constant + sum(beta * at("X", i) for i, beta in enumerate(weights, 1)) + at("v", j)
            index += sum(phi * at("Y", j, lag) for lag, phi in enumerate(own.lags, 1))
            equations += [sympy.Eq(at("p", j), 1 / (1 + sympy.exp(-at("Y", j)))), sympy.Eq(at("Y", j), index)]
        for i, process in enumerate(self._processes, 1):
            past = sum(gamma * at("X", i, lag) for lag, gamma in enumerate(process.lags, 1))
            equations.append(sympy.Eq(at("X", i), process.constant + past + at("epsilon", i)))
        return equations

    def _moments(self, sector: Hashable, horizon: Number, stress: Any, precision: Precision | None) -> Any:
        """Return the kernels of an index's mean and variance, and the precision to run them at."""
        j, dynamics = position(sector, self.sectors, "sector"), self._dynamics(stress)
        if horizon is None or infinite_sign(horizon) > 0:
            self._require_stationary(j, "so it has no long run. Give a number of periods")
            steps = None
        elif not (steps := exact(horizon, "horizon")).free_symbols:
            steps = periods(horizon)
        elif any(dynamics.stress):
            raise InputError("A stress path needs a number of periods for the horizon, not a symbol.")
        if isinstance(steps, int):
            kernels = [partial(_entry, path, -1) for path in dynamics.paths(j, steps)]
        else:
            kernels = [
                partial(_formula, f, j, steps) for f in (dynamics.mean_formula, dynamics.variance_formula)
            ]
        return *kernels, resolve_precision(precision, [*dynamics.parameters, steps])

    def _require_stationary(self, sector: int, consequence: str) -> None:
        if self._free.indices[sector].is_stationary is False:
            raise InputError(f"The lags of {shown(self.sectors[sector])} are non-stationary, {consequence}.")
        for name, process, weight in zip(
            self.factors, self._processes, self._free.weights[sector], strict=True
        ):
            if weight != 0 and process.is_stationary is False:
                raise InputError(
                    f"Sector {shown(self.sectors[sector])} follows the non-stationary {shown(name)}, "
                    f"{consequence}."
                )

    def _moment(
        self, which: int, sector: Hashable, stress: Any, precision: Precision | None, horizon: Number
    ) -> Value:
        *kernels, chosen = self._moments(sector, horizon, stress, precision)
        return evaluate(kernels[which], chosen)

    def index_mean(
        self,
        sector: Hashable = None,
        horizon: Number = 1,
        *,
        stress: Any = None,
        precision: Precision | None = None,
    ) -> Value:
        """Return E[Y], the mean logit of a sector's PD, at one horizon or several."""
        return elementwise(partial(self._moment, 0, sector, stress, precision), horizon)

    def index_variance(
        self,
        sector: Hashable = None,
        horizon: Number = 1,
        *,
        stress: Any = None,
        precision: Precision | None = None,
    ) -> Value:
        """Return the variance of Y at one horizon or several."""
        return elementwise(partial(self._moment, 1, sector, stress, precision), horizon)

    def default_rate(
        self,
        sector: Hashable = None,
        horizon: Number = 1,
        *,
        stress: Any = None,
        precision: Precision | None = None,
    ) -> ContinuousDistribution:
        """Return the law of a sector's PD for the one period that ends at `horizon`. Nothing is simulated."""
        return logit_normal(*self._moments(sector, horizon, stress, precision))

    def mean_pd(self, sector: Hashable = None, *, precision: Precision | None = None) -> Value:
        j = position(sector, self.sectors, "sector")
        if self._mean_pds is None:
            self._require_stationary(j, "so it has no mean PD for a risk index. Give the model mean_pd=")
            return self.default_rate(sector, None, precision=precision).mean()
        given = self._mean_pds[j]
        return evaluate(lambda K: K.number(given), resolve_precision(precision, [given]))

    def forecast(
        self,
        sector: Hashable = None,
        horizon: Number = 1,
        *,
        levels: Iterable[Number] = ("0.05", "0.5", "0.95"),
        stress: Any = None,
        precision: Precision | None = None,
    ) -> pd.DataFrame:
        """Return the mean and the quantiles of a sector's PD, with a row for each period up to `horizon`."""
        wanted, index = list(as_array(levels).flat), pd.RangeIndex(1, periods(horizon) + 1, name="period")
        laws = self._laws(sector, len(index), stress, precision)
        rows = [[law.mean(), *law.value_at_risk(wanted)] for law in track(laws, "Forecasting")]
        return pd.DataFrame(rows, index, ["mean", *map(level_label, wanted)])

    def _laws(
        self, sector: Hashable, horizon: int, stress: Any, precision: Precision | None
    ) -> list[ContinuousDistribution]:
        j, dynamics = position(sector, self.sectors, "sector"), self._dynamics(stress)
        chosen = resolve_precision(precision, dynamics.parameters)
        means, variances = dynamics.paths(j, horizon)
        return [
            logit_normal(partial(_entry, means, t), partial(_entry, variances, t), chosen)
            for t in range(horizon)
        ]

    def plot(
        self,
        sector: Hashable = None,
        horizon: Number = 12,
        *,
        bands: Iterable[Number] = BANDS,
        stress: Any = None,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the fan chart of a sector's PD: the median, inside central `bands`. Return the axes."""
        laws, levels = self._laws(sector, periods(horizon), stress, "float64"), band_levels(bands)
        quantiles = np.column_stack([law.value_at_risk(levels) for law in laws])
        name = self.sectors[position(sector, self.sectors, "sector")]
        return plot_fan(quantiles, name, is_pd=True, ax=ax, label=label)

    @staticmethod
    def fit(
        table: pd.DataFrame,
        sectors: Any,
        factors: Any = None,
        *,
        lags: Any = 2,
        method: str = "least-squares",
        dates: Hashable = None,
        newey_west: int | None = None,
        rate_lags: int = 0,
        obligors: Any = None,
    ) -> "MacroFit":
        """Fit the model to a table with a row for each period.

        Parameters
        ----------
        sectors : name, list or mapping
            The columns of default rates, between 0 and 1, or with `obligors` of counts. A mapping lists the
            factors of each.
        factors : name or list
            The columns of the macro series.
        lags : int or mapping by factor
        method : "least-squares" or "maximum-likelihood"
            Least squares assumes that the sectors' shocks are uncorrelated with the factors'.
        dates : name, optional
            The column of dates, if they are neither the index nor a column that looks like dates.
        newey_west : int, optional
            Makes the standard errors of least squares robust to autocorrelation up to this lag.
        rate_lags : int
            How many of its own past logits each sector's equation holds.
        obligors : name, int or mapping by sector, optional
            The column with the number of obligors, or that number. The defaults are then binomial given the
            sector's PD, which is not seen, and the sectors are fitted by that likelihood.
        """
        return MacroFit(
            MacroEstimates(table, sectors, factors, lags, method, dates, newey_west, rate_lags, obligors)
        )


class MacroFit(MacroModel):
    """A fitted `MacroModel`, whose forecasts start from the table's last period.

    Attributes
    ----------
    method : str
    estimates : pandas.DataFrame
        By equation and term: the estimate, its standard error, test against 0 and 95% interval.
    residuals : pandas.DataFrame
        By date. Those of a sector are on the scale of the logit; from counts, they hold the binomial noise too.
    diagnostics : pandas.DataFrame
        By equation: `r_squared`, and the p-values behind the warnings.
    log_likelihood : float
        Of the logits (or the counts) and the factors, given the periods that serve as lags.
    """

    def __init__(self, found: MacroEstimates) -> None:
        super().__init__(**found.arguments)
        self._dates, self._is_mean_stated, self._histories = found.timeline, False, found.histories
        self.method, self.log_likelihood = found.method, found.log_likelihood
        self.estimates, self.residuals, self.diagnostics = found.estimates, found.residuals, found.diagnostics
        if found.start_covariance is not None:
            doubts = np.frompyfunc(partial(exact, name="The covariance of the last logits"), 1, 1)
            self._free = replace(self._free, start_covariance=doubts(found.start_covariance))
        processes = zip(self.sectors + self.factors, self._free.indices + self._processes, strict=True)
        found.warn_of_doubts([name for name, process in processes if not process.is_stationary])

    def _repr_html_(self) -> str:
        return str(self.estimates.to_html(max_rows=60))


def _entry(path: Any, period: int, K: Arithmetic) -> Scalar:
    return path(K)[period]


def _formula(formula: Any, sector: int, horizon: sympy.Expr | None, K: Arithmetic) -> Scalar:
    return K.number(formula(sector, horizon))
