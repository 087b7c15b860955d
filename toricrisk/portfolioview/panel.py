"""The panel logit of a lender who cannot split its book into sectors.

P(y_it = 1 given u_i) = 1 / (1 + exp(-(b'x_it + u_i))), where each firm's u_i is normal with mean 0. See
section 2.4 of Fantazzini, Econometric analysis of financial data in risk management, part 5.
"""

import html
from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import (
    Arithmetic,
    Number,
    Precision,
    evaluate,
    exact,
    non_negative,
    resolve_precision,
)
from toricrisk.arithmetic.quadrature import from_floats
from toricrisk.errors import listed, shown
from toricrisk.montecarlo import Seed, seed_sequence
from toricrisk.portfolioview import series
from toricrisk.portfolioview.logit_normal import logistic_mean
from toricrisk.portfolioview.names import INTERCEPT, floats, for_each, labels, named

if TYPE_CHECKING:
    from toricrisk.portfolioview.panel_fit import PanelFit

_ROWS_AT_ONCE = 4096


class PanelLogit:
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
    def variance(self) -> Any:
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

    def _probability(self, values: list[Number], precision: Precision | None) -> Any:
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
        from toricrisk.portfolioview.panel_fit import PanelFit

        return PanelFit(table, response, covariates, firm)


def _mean_of_floats(index: np.ndarray, variance: float, K: Arithmetic) -> np.ndarray:
    return logistic_mean(K, from_floats(K, index), from_floats(K, variance))


def number_firms(table: pd.DataFrame, firm: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Return the number of each row's firm, and the firms."""
    if firm is not None and firm in table.index.names and firm not in table.columns:
        table = table.index.to_frame()
    codes, firms = pd.factorize(series.column(table, firm))
    return codes, pd.Index(firms, name=firm)
