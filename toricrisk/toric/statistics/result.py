"""`ToricEstimate`: a toric model fitted to data, with its standard errors and its tests."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy
from scipy.special import chdtrc, ndtr

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    NeedsMoreDigits,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
)
from toricrisk.distribution import Estimate
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InputError, LimitError, PrecisionError, listed, shown, warn
from toricrisk.figures import figure_text
from toricrisk.immutable import Immutable
from toricrisk.joint.model import SPARE_BITS
from toricrisk.tables.reading import Reading
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.statistics.conditional import DEFAULT_STEPS, ExactTest, Question
from toricrisk.toric.statistics.likelihood import Likelihood
from toricrisk.toric.statistics.summary import Summary

_SECONDS_TO_PROVE_ZERO = 2
_FEW = 5  # expected in a cell


def _chi_square_tail(statistic: float, dof: int) -> float:
    return float(chdtrc(float(min(dof, 10**300)), statistic)) if dof else 1.0


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """A test of a model within a larger one.

    Attributes
    ----------
    statistic : number
        Twice the gain in log-likelihood.
    dof : int
        The parameters that the larger model adds, on the cells that the smaller one's estimate allows.
    p_value : float
        By the chi-square approximation.
    """

    statistic: Value
    dof: int
    p_value: float


class ToricEstimate(Immutable):
    """What `estimate` gives. Figures that rest on a normal or chi-square approximation are floats.

    Attributes
    ----------
    model : ToricModel, SectorModel or LogLinearModel
    precision : "exact", "float64" or int
    observations : int
    reading : Reading or None
        For a DataFrame, what became of each column.
    """

    def __init__(
        self, model: Any, likelihood: Likelihood, precision: Precision, time_limit: float | None = None
    ) -> None:
        self.model, self._likelihood, self.precision = model, likelihood, precision
        self.observations = likelihood.observations
        self.reading: Reading | None = likelihood.sample.reading
        if precision == "exact":
            likelihood.law(precision, time_limit)

    def __repr__(self) -> str:
        size = f"{len(self._likelihood.names):,} parameters from {self.observations:,} observations"
        return f"<{type(self).__name__}: {size}{', on the boundary' * self.on_boundary}, precision={self.precision!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Value:
        return evaluate(kernel, self.precision, spare_bits=SPARE_BITS)

    @property
    def _full(self) -> Likelihood:
        return self._likelihood.in_full()

    @cached_property
    def _in_floats(self) -> "ToricEstimate":
        return self if self.precision == "float64" else ToricEstimate(self.model, self._likelihood, "float64")

    def _series(self, values: Any, name: str) -> pd.Series:
        index = pd.Index(self._likelihood.names, name="parameter", tupleize_cols=False)
        with np.errstate(invalid="ignore"):  # older NumPy warns when it casts SymPy's NaN
            return pd.Series(values, index, float if self.precision == "float64" else object, name)

    @property
    def law(self) -> Any:
        """The fitted law, as the model's `fit` gives it for the sample's marginals."""
        return self._likelihood.law(self.precision)

    @property
    def on_boundary(self) -> bool:
        """Whether some cells get probability exactly 0, so that no finite parameters are best."""
        return self._likelihood.on_boundary

    @cached_property
    def _limits(self) -> list[sympy.Expr | None]:
        return [self._likelihood.solution.limit(k) for k in range(len(self._likelihood.names))]

    @cached_property
    def _parameters(self) -> list[Value]:
        exact = self._likelihood.exact_parameters(self.law) if self.precision == "exact" else None
        values = [
            limit if limit is not None else self._parameter(k) if exact is None else exact[k]
            for k, limit in enumerate(self._limits)
        ]
        if lost := [name for name, x in zip(self._likelihood.names, values, strict=True) if x is None]:
            warn(f"The estimate of {listed(lost)} cannot be told from 0, so it is NaN.")
        return [sympy.nan if value is None else value for value in values]

    def _parameter(self, k: int) -> Value:
        likelihood = self._likelihood
        try:
            return self._evaluate(
                lambda K: K.number(0) if likelihood.is_idle(k) else likelihood.solution.parameter(K, k)
            )
        except PrecisionError as error:
            if error.enclosure is None:
                raise
        with suppress(InputError, LimitError):
            if likelihood.exact_parameters(likelihood.law("exact", _SECONDS_TO_PROVE_ZERO))[k] == 0:
                return sympy.S.Zero
        return None

    @property
    def parameters(self) -> pd.Series:
        """The estimates. On the boundary some are infinite, and those that the data leave open are NaN."""
        return self._series(self._parameters, "estimate")

    @cached_property
    def _finite(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters that are estimated, and their places among the solution's active ones."""
        finite = np.flatnonzero([limit is None for limit in self._limits])
        return finite, np.searchsorted(self._likelihood.solution.active, finite)

    @property
    def standard_errors(self) -> pd.Series:
        """From the inverse of the information; NaN for a parameter that has no finite estimate."""
        finite, places = self._finite
        errors = np.full(len(self._limits), sympy.nan, dtype=object)
        errors[finite] = self._evaluate(lambda K: K.sqrt(self._likelihood.covariance(K).diagonal()[places]))
        return self._series(errors, "standard_error")

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, in floats."""
        (finite, places), index = self._finite, self._series(math.nan, "").index

        def kernel(K: Arithmetic) -> np.ndarray:
            matrix = self._likelihood.covariance(K)[np.ix_(places, places)]
            return matrix if K is FLOAT64 else _settled(K, matrix)

        matrix = np.full((len(index), len(index)), math.nan)
        matrix[np.ix_(finite, finite)] = evaluate(kernel, "float64")
        return pd.DataFrame(matrix, index, index)

    def to_frame(self, level: Number = "0.95") -> pd.DataFrame:
        """Return each estimate with its standard error, z, two-sided p-value and Wald interval."""
        rough = self._in_floats
        values, errors = rough.parameters, rough.standard_errors
        width = Estimate(0, 1).confidence_interval(level)[1] * errors
        z = values / errors
        more = {"z": z, "p_value": 2 * ndtr(-abs(z)), "lower": values - width, "upper": values + width}
        return pd.DataFrame({"estimate": self.parameters, "standard_error": self.standard_errors, **more})

    @property
    def log_likelihood(self) -> Value:
        """The sum of the observations' log probabilities. A table of counts adds no multinomial coefficient."""
        return self._evaluate(self._full.log_likelihood)

    @property
    def deviance(self) -> Value:
        """G^2: twice the log-likelihood that is lost against the sample's own frequencies."""
        return self._evaluate(self._full.deviance)

    @property
    def pearson(self) -> Value:
        """X^2: the sum of (observed - fitted)^2 / fitted, over the cells that are possible."""
        return self._evaluate(self._full.pearson)

    @property
    def dof(self) -> int:
        """The degrees of freedom of those two. On the boundary only possible cells, and their parameters, count."""
        return self._full.dof

    @property
    def p_value(self) -> float:
        """The deviance's, by the chi-square approximation, which is poor for sparse data: see `exact_test`."""
        return _chi_square_tail(self._in_floats.deviance, self.dof)

    def _penalised(self, price: Callable[[Arithmetic], Scalar]) -> Value:
        return self._evaluate(lambda K: len(self._full.names) * price(K) - 2 * self._full.log_likelihood(K))

    @property
    def aic(self) -> Value:
        """2 k - 2 log-likelihood, for all k parameters, finite or not."""
        return self._penalised(lambda K: K.number(2))

    @property
    def bic(self) -> Value:
        """k log(observations) - 2 log-likelihood."""
        return self._penalised(lambda K: K.log(K.number(self.observations)))

    def counts(self) -> pd.DataFrame:
        """Return each cell's observed and fitted count, and its Pearson residual as a float."""
        likelihood = self._full
        cells, possible = likelihood.all_cells("The table of counts"), likelihood.possible

        def kernel(K: Arithmetic) -> np.ndarray:
            if K == EXACT:
                return self.law.probabilities().to_numpy() * self.observations
            fitted = K.zeros(len(cells))
            fitted[possible] = K.exp(likelihood.log_chances_of(K, cells[possible])) * self.observations
            return fitted

        observed, rough = likelihood.sample.table(), evaluate(kernel, "float64")
        residuals = np.divide(observed - rough, np.sqrt(rough), out=np.zeros(len(cells)), where=rough > 0)
        columns = {"observed": observed, "fitted": self._evaluate(kernel), "residual": residuals}
        return pd.DataFrame(columns, likelihood.sample.cells.index())

    def likelihood_ratio_test(self, other: "ToricEstimate") -> LikelihoodRatioTest:
        """Test the smaller of two nested models, estimated from the same data, within the larger."""
        if not isinstance(other, ToricEstimate):
            raise InputError(f"other is {shown(other)}. Give what another model's estimate() returned.")
        small, large = sorted((self._full, other._full), key=lambda likelihood: len(likelihood.names))
        if not small.has_same_data(large):
            raise InputError(
                "These estimates are not from the same data, with the same variables and levels. Estimate both "
                "models from one table; a firm without links must still be in the graph."
            )
        if not small.lies_in(large):
            raise InputError("Neither model lies within the other. Compare them by their aic or bic instead.")
        dof = (small.dimension_of(large) if small.on_boundary else len(large.names)) - len(
            small.solution.active
        )

        def kernel(K: Arithmetic) -> Scalar:
            if not dof or small.fits_perfectly:
                return K.number(0)
            first, second = small.deviance(K), large.deviance(K)
            K.escalate_if(lambda: first - second < 1e-4 * (first + self.observations))
            return first - second

        if self.precision == "exact":
            other._full.law("exact", DEFAULT_SECONDS)
        rough = evaluate(kernel, "float64", spare_bits=SPARE_BITS)
        return LikelihoodRatioTest(self._evaluate(kernel), dof, _chi_square_tail(rough, dof))

    def exact_test(
        self,
        *,
        statistic: str = "probability",
        method: str = "auto",
        steps: int = DEFAULT_STEPS,
        rng: Seed = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> ExactTest:
        """Return the model's `exact_test` of these data."""
        return Question(statistic, method, steps, rng, time_limit).answer(self._full)

    def summary(self, level: Number = "0.95") -> Summary:
        """Return a report: the fit as a whole, each parameter with its interval, and what to beware of."""
        if self.precision == "exact":
            return self._in_floats.summary(level)
        likelihood, frame = self._likelihood, self.to_frame(level)
        figures: dict[str, Any] = {"Observations": self.observations, "Parameters": len(frame)}
        if not likelihood.is_by_moments:
            figures |= {"Log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
            figures |= {"Deviance": self.deviance, "Pearson chi-square": self.pearson}
            figures["Degrees of freedom"] = shown(self.dof, 10**4)
            if self.observations >= likelihood.possible_count:
                figures["P(chi-square > deviance)"] = f"{self.p_value:.4g}"
        tail = float(ndtr(Estimate(0, 1).confidence_interval(level)[0]))
        table = [["", "coef", "std err", "z", "P>|z|", f"[{tail:.6g}", f"{1 - tail:.6g}]"]]
        for name, (value, error, *rest) in zip(frame.index, frame.itertuples(index=False), strict=True):
            ends = ("" if math.isnan(x) else format(x, form) for x, form in zip(rest, _FORMATS, strict=True))
            table.append([str(name), _text(value) or "nan", _text(error), *ends])
        how = "by moments" if likelihood.is_by_moments else "by maximum likelihood"
        rows = [[name, figure_text(value)] for name, value in figures.items()]
        return Summary(f"{likelihood.title}, {how}", rows, table, self._notes())

    def _notes(self) -> list[str]:
        likelihood, notes = self._likelihood, []
        if self.on_boundary:
            notes.append(
                f"On the boundary: {shown(likelihood.sample.cells.size - likelihood.possible_count)} of the "
                f"{shown(likelihood.sample.cells.size)} cells get probability 0. A parameter shown as nan is not "
                "fixed by the data."
            )
        if likelihood.is_by_moments:
            notes.append(
                "The cohorts differ from the model's sizes, so there is no likelihood. The standard errors come from "
                "the spread between periods, and are too small if those are few."
            )
        elif self.dof and (
            self.observations < _FEW * likelihood.possible_count
            or (
                likelihood.is_listable
                and self._in_floats.counts()["fitted"][likelihood.possible].min() < _FEW
            )
        ):
            notes.append(
                f"Some cells expect fewer than {_FEW} observations, so the chi-square law may be far off. The exact "
                "test needs no such approximation."
            )
        if self.reading is not None and self.reading.unused:
            notes.append(f"Columns not used: {listed(self.reading.unused, 24)}.")
        return notes


_FORMATS = (".3f", ".3g", ".5g", ".5g")


def _text(value: Value) -> str:
    return (
        ""
        if value is sympy.nan or value != value
        else f"{value:.6g}"
        if isinstance(value, float)
        else str(value)
    )


def _settled(K: Arithmetic, matrix: np.ndarray) -> np.ndarray:
    """Drop the radii of a covariance matrix once they are negligible, since an entry may be exactly 0."""
    sizes = K.sqrt(matrix.diagonal())
    if not all(entry.rad() < 1e-17 for entry in (matrix / np.outer(sizes, sizes)).flat):
        raise NeedsMoreDigits
    return np.frompyfunc(lambda entry: K.number(0) if entry.contains(0) else entry.mid(), 1, 1)(matrix)
