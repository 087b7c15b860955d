"""The panel logit of a lender who cannot split its book into sectors.

P(y_it = 1 given u_i) = 1 / (1 + exp(-(b'x_it + u_i))), where each firm's u_i is normal with mean 0. See
section 2.4 of Fantazzini, Econometric analysis of financial data in risk management, part 5.
"""

import html
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from toricrisk.arithmetic import (
    Arithmetic,
    Number,
    Precision,
    Value,
    evaluate,
    exact,
    non_negative,
    resolve_precision,
)
from toricrisk.arithmetic.quadrature import from_floats
from toricrisk.distribution.law import exact_level
from toricrisk.distribution.montecarlo import Seed, seed_sequence
from toricrisk.errors import InputError, listed, shown
from toricrisk.estimation.profile import profile_end
from toricrisk.immutable import Immutable
from toricrisk.portfolioview import series
from toricrisk.portfolioview.logit_normal import logistic_mean
from toricrisk.portfolioview.names import INTERCEPT, floats, for_each, labels, named
from toricrisk.portfolioview.panel_fit import best_peak, require_overlap, responses, standardized
from toricrisk.portfolioview.random_intercept import LARGEST_SIGMA, Panel

_ROWS_AT_ONCE = 4096


class PanelLogit(Immutable):
    """A logit with a random intercept for each firm.

    Parameters
    ----------
    coefficients : mapping
        By covariate, with the constant under ``"intercept"``.
    variance : number
        That of the firms' intercepts; it may be 0.

    Examples
    --------
    >>> PanelLogit({"intercept": -2, "leverage": 4}, variance=0).default_probability({"leverage": "0.5"})
    0.5
    """

    def __init__(self, coefficients: Any, variance: Number = 0) -> None:
        given = {INTERCEPT: 0, **named(coefficients, "coefficients", "{'intercept': -3, 'leverage': 1.5}")}
        self._exact = [exact(value, f"The coefficient of {shown(name)}") for name, value in given.items()]
        self._variance = non_negative(variance, "variance")
        self.covariates = tuple(given)[1:]

    @property
    def coefficients(self) -> pd.Series:
        """The intercept, then one for each covariate."""
        values = evaluate(lambda K: K.array(self._exact), resolve_precision(None, self._exact))
        return pd.Series(values, labels((INTERCEPT, *self.covariates), "term"), name="coefficient")

    @property
    def variance(self) -> Value:
        """The variance of the firms' intercepts."""
        return evaluate(lambda K: K.number(self._variance), resolve_precision(None, [self._variance]))

    def __repr__(self) -> str:
        variance = shown(self.variance) if self._variance.free_symbols else f"{self.variance:.4g}"
        return f"<PanelLogit on {listed(self.covariates) or 'an intercept'}: variance {variance}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self._table().to_html(max_rows=40)}"

    def _table(self) -> pd.DataFrame:
        return self.coefficients.to_frame()

    def default_probability(self, covariates: Any, *, precision: Precision | None = None) -> Any:
        """Return P(y = 1) for a new firm, averaged over its intercept. A table gives one for each row."""
        if isinstance(covariates, pd.DataFrame):
            if resolve_precision(precision, [*self._exact, self._variance]) == "float64":
                index, variance = self._index(covariates), self.variance
                parts = np.array_split(index, len(index) // _ROWS_AT_ONCE + 1) if len(index) else []
                means = [evaluate(partial(_mean_of_floats, part, variance), "float64") for part in parts]
                return pd.Series(np.concatenate([[], *means]), covariates.index, name="pd")
            columns = [series.column(covariates, name).to_numpy() for name in self.covariates]
            columns = [x.astype(int) if x.dtype == bool else x for x in columns]
            rows = [[x[row] for x in columns] for row in range(len(covariates))]
            return pd.Series([self._probability(row, precision) for row in rows], covariates.index, name="pd")
        given = named(covariates, "covariates", "{'leverage': 0.4}")
        return self._probability(for_each(given, self.covariates, "covariates", "covariate"), precision)

    def _index(self, table: pd.DataFrame) -> np.ndarray:
        coefficients = floats(self._exact)
        return coefficients[0] + series.numbers(table, self.covariates) @ coefficients[1:]

    def _probability(self, values: list[Number], precision: Precision | None) -> Value:
        terms = zip(self.covariates, self._exact[1:], values, strict=True)
        index = self._exact[0] + sum(b * exact(x, f"Covariate {shown(name)}") for name, b, x in terms)
        return evaluate(
            lambda K: logistic_mean(K, K.number(index), K.number(self._variance)),
            resolve_precision(precision, [index, self._variance]),
        )

    def simulate(self, table: pd.DataFrame, *, firm: Hashable, rng: Seed = None) -> pd.Series:
        """Draw a new intercept for each firm, and a response of 0 or 1 for each row of the table."""
        series.require_table(table)
        generator, (codes, firms) = np.random.default_rng(seed_sequence(rng)), number_firms(table, firm)
        effects = np.sqrt(floats([self._variance])[0]) * generator.standard_normal(len(firms))
        index = self._index(table) + effects[codes]
        return pd.Series(
            (generator.logistic(size=len(table)) < index).astype(int), table.index, name="response"
        )

    @staticmethod
    def fit(table: pd.DataFrame, response: Hashable, covariates: Any = (), *, firm: Hashable) -> "PanelFit":
        """Fit by maximum likelihood. `firm` names a column or a level of the index; `response` is 0 or 1."""
        return PanelFit(table, response, covariates, firm)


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
        (codes, firms), outcome = number_firms(table, firm), responses(table, response)
        design, back = standardized(series.numbers(table, names), names)
        require_overlap(design, outcome, codes, names)
        order = np.argsort(codes, kind="stable")
        self._panel = panel = Panel(design[order], outcome[order], codes[order])
        self._data, self._names = table.copy(), (response, names, firm)
        self._peak, (self.log_likelihood, _, hessian), pooled = best_peak(panel)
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
        gain = max(self.log_likelihood - pooled, 0)
        self.variance_p_value = float(special.chdtrc(1, 2 * gain) / 2) if sigma else 1.0
        self.firm_effects = pd.Series(sigma * panel.modes(self._peak)[0][:, 0] + 0.0, firms, name="intercept")

    def _table(self) -> pd.DataFrame:
        return self.estimates

    def variance_interval(self, level: Number = "0.95") -> tuple[float, float]:
        """Return the profile-likelihood interval of the variance. An end past 225 is given as infinity."""
        share, start = float(exact_level(level)), self._peak.copy()

        def fall(sigma: float) -> float:
            start[-1] = sigma
            start[:], expansion = self._panel.maximize(start, hold_sigma=True)
            return self.log_likelihood - expansion[0]

        low, high = (
            profile_end(fall, self._peak[-1], *way, share) for way in ((0, -0.5), (LARGEST_SIGMA, 0.5))
        )
        return float(max(low, 0) ** 2), float(high**2)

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


def _mean_of_floats(index: np.ndarray, variance: float, K: Arithmetic) -> np.ndarray:
    return logistic_mean(K, from_floats(K, index), from_floats(K, variance))


def number_firms(table: pd.DataFrame, firm: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Return the number of each row's firm, and the firms."""
    if firm is not None and firm in table.index.names and firm not in table.columns:
        table = table.index.to_frame()
    codes, firms = pd.factorize(series.column(table, firm))
    return codes, pd.Index(firms, name=firm)
