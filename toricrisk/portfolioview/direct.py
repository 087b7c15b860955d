"""CreditPortfolioView Direct: each sector's PD is a gamma variable, matched to its mean and deviation.

Section 2.2 of Fantazzini, Econometric analysis of financial data in risk management, part 5, leaves the
dependence between sectors open. Here it is a Gaussian copula, and periods are independent.
"""

import html
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from operator import methodcaller
from typing import Any

import numpy as np
import pandas
import sympy
from scipy import special
from sympy.printing.printer import Printer

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    non_negative,
    resolve_precision,
)
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview import series
from toricrisk.portfolioview.covariance import read_covariance, root
from toricrisk.portfolioview.economy import Economy, Paths
from toricrisk.portfolioview.names import floats, for_each, labels, named, position
from toricrisk.portfolioview.reference_rate import RateHistory
from toricrisk.tables.timeline import timeline_of

_LEAST_KEPT = 0.01
_REACH, _KNOTS = 6.0, 2001
_SPLINED_SHAPES = (0.04, 1e4)  # a smaller shape underflows at -_REACH


class uppergamma(sympy.uppergamma):
    """SymPy's own has no code for NumPy."""

    def _numpycode(self, printer: Printer) -> str:
        gamma, share = (printer._module_format(f"scipy.special.{name}") for name in ("gamma", "gammaincc"))
        shape, x = map(printer._print, self.args)
        return f"({gamma}({shape}) * {share}({shape}, {x}))"


class DirectModel(Economy):
    """Sector PDs drawn from gamma laws. A draw in which any PD is above 1 is discarded, and counted.

    Parameters
    ----------
    pd : mapping
        Each sector's mean PD.
    pd_std : number or mapping
        Its standard deviation.
    copula_correlation : number, matrix or mapping by pair
        The correlation of the normal variables behind the sectors' PDs.

    Examples
    --------
    >>> DirectModel({"retail": "2%"}, pd_std="1%").to_frame(precision="exact").loc["retail", "shape"]
    4
    """

    def __init__(self, pd: Any, pd_std: Any, *, copula_correlation: Any = 0) -> None:
        means = named(pd, "pd", "{'retail': 0.02}")
        if not means:
            raise InputError("pd is empty. Give at least one sector.")
        self.sectors = tuple(means)
        self._means = [between(x, f"The pd of {shown(name)}", 0, 1, ends="()") for name, x in means.items()]
        spreads = zip(self.sectors, for_each(pd_std, self.sectors, "pd_std", "sector"), strict=True)
        self._stds = [non_negative(x, f"The pd_std of {shown(name)}") for name, x in spreads]
        for name, mean, std in zip(self.sectors, self._means, self._stds, strict=True):
            if (std**2 - mean * (1 - mean)).is_positive:
                raise InputError(
                    f"The pd_std of {shown(name)} is {float(std):g}, but no probability with mean "
                    f"{float(mean):g} has more than {float(mean * (1 - mean)) ** 0.5:.4g}. Use the PD's units."
                )
        given = copula_correlation
        if not (is_array(given) or isinstance(given, Mapping | sympy.MatrixBase)):
            common, size = between(given, "copula_correlation", -1, 1), len(means)
            given = [[1 if i == j else common for j in range(size)] for i in range(size)]
        self._correlation = read_covariance(given, self.sectors, "copula_correlation", diagonal=1)

    def __repr__(self) -> str:
        return f"<DirectModel of {listed(self.sectors)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=20)}"

    @property
    def copula_correlation(self) -> sympy.ImmutableMatrix:
        """The exact correlations of the copula, in the order of `sectors`."""
        return sympy.ImmutableMatrix(self._correlation.tolist())

    def mean_pd(self, sector: Hashable = None, *, precision: Precision | None = None) -> Value:
        mean = self._means[position(sector, self.sectors, "sector")]
        return evaluate(lambda K: K.number(mean), resolve_precision(precision, [mean]))

    def _gamma(self, j: int) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the shape and the scale that match the two moments, as in (15) and (16)."""
        return (self._means[j] / self._stds[j]) ** 2, self._stds[j] ** 2 / self._means[j]

    def to_frame(self, *, precision: Precision | None = None) -> pandas.DataFrame:
        """Return each sector's moments, and the shape and scale of its gamma law; a fixed PD has none."""
        chosen, rows = resolve_precision(precision, self._means + self._stds), []
        for j, moments in enumerate(zip(self._means, self._stds, strict=True)):
            row = [*moments, *(self._gamma(j) if self._stds[j] != 0 else ())]
            rows.append([*evaluate(methodcaller("array", row), chosen), np.nan, np.nan][:4])
        return pandas.DataFrame(rows, labels(self.sectors, "sector"), ["pd", "pd_std", "shape", "scale"])

    def discard_probability(self, sector: Hashable = None, *, precision: Precision | None = None) -> Value:
        """Return the probability that a sector's gamma variable is above 1."""
        j = position(sector, self.sectors, "sector")

        def kernel(K: Arithmetic) -> Scalar:
            if self._stds[j] == 0:
                return K.number(0)
            K.escalate()
            shape, scale = map(K.number, self._gamma(j))
            if K is EXACT:
                return uppergamma(shape, 1 / scale, evaluate=False) / sympy.gamma(shape, evaluate=False)
            return (1 / scale).gamma_upper(shape, regularized=1)

        return evaluate(kernel, resolve_precision(precision, [self._means[j], self._stds[j]]))

    def _sampler(self, horizon: int, stress: Any) -> "DirectSampler":
        if stress is not None:
            raise InputError(
                "The Direct model has no macro factors to stress. Raise its pd, or use MacroModel."
            )
        return DirectSampler(floats(self._means), floats(self._stds), root(self._correlation), horizon)

    @staticmethod
    def fit(table: pandas.DataFrame, sectors: Any = None) -> "DirectModel":
        """Match the moments of a table of default rates, with a row a period; `sectors` picks its columns.

        The copula takes the correlations of the rates' normal scores.
        """
        series.require_table(table)
        names = series.column_names(table.columns if sectors is None else sectors, "sectors")
        if len(table) < 3:
            raise InputError(f"The series are too short: there are {len(table)} periods, and a fit needs 3.")
        rates = series.default_rates(table, names, for_logit=False)
        scores = special.ndtri(pandas.DataFrame(rates).rank().to_numpy() / (len(table) + 1))
        scores -= scores.mean(axis=0)
        lengths = np.linalg.norm(scores, axis=0)
        scores /= np.where(lengths > 0, lengths, 1)
        # Shrunk by a hair, so that rounding cannot leave a singular matrix indefinite.
        correlation = scores.T @ scores * (1 - 1e-12)
        np.fill_diagonal(correlation, 1)
        spreads = (rates - rates[0]).std(axis=0, ddof=1)
        pd, pd_std = (dict(zip(names, figures, strict=True)) for figures in (rates.mean(axis=0), spreads))
        model = DirectModel(pd, pd_std, copula_correlation=correlation)
        model._remember(table, names, rates)
        return model

    def _remember(self, table: pandas.DataFrame, names: Any, rates: np.ndarray) -> None:
        with suppress(InputError):  # the moments need no dates
            self._dates = timeline_of(table, names)
        self._histories = [RateHistory(column, self._dates) for column in rates.T]


class DirectSampler:
    """Draws scenarios, redrawing each period in which a PD is above 1."""

    def __init__(self, means: np.ndarray, stds: np.ndarray, factor: np.ndarray, horizon: int) -> None:
        self.means, self.stds, self.factor = means, stds, factor
        self.horizon, self.width = horizon, horizon * len(means)

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        normals = self.factor @ generator.standard_normal((len(self.means), count))
        pd = np.empty_like(normals)
        for j, (mean, std) in enumerate(zip(self.means, self.stds, strict=True)):
            pd[j] = (
                mean if std < 1e-15 * mean else std**2 / mean * gamma_of_normal((mean / std) ** 2, normals[j])
            )
        return pd

    def __call__(self, generator: np.random.Generator, size: int) -> Paths:
        pd = self._draw(generator, self.horizon * size)
        again, discarded = np.flatnonzero((pd > 1).any(axis=0)), 0
        while len(again):
            discarded += len(again)
            if _LEAST_KEPT * discarded > pd.shape[1] + 20:
                raise InputError(
                    f"Over {1 - _LEAST_KEPT:.0%} of the draws have a PD above 1. Lower pd or pd_std."
                )
            pd[:, again] = self._draw(generator, len(again))
            again = again[(pd[:, again] > 1).any(axis=0)]
        by_period = pd.reshape(-1, self.horizon, size).swapaxes(0, 1)
        return Paths(by_period, np.empty((self.horizon, 0, size)), discarded)


def _exact_gamma_of_normal(shape: float, z: np.ndarray) -> np.ndarray:
    result, upper = np.empty_like(z), z > 0
    result[upper] = special.gammainccinv(shape, special.ndtr(-z[upper]))
    result[~upper] = special.gammaincinv(shape, special.ndtr(z[~upper]))
    return result


@lru_cache(maxsize=256)
def _spline(shape: float) -> Any:
    from scipy.interpolate import CubicSpline

    knots = np.linspace(-_REACH, _REACH, _KNOTS)
    return CubicSpline(knots, np.log(_exact_gamma_of_normal(shape, knots))).c


def gamma_of_normal(shape: float, z: np.ndarray) -> np.ndarray:
    """Return the standard gamma variable that has the rank of each normal z, to about ten digits.

    Inverting the gamma law costs as much as all the rest of a simulation, so its logarithm is interpolated.
    """
    if not _SPLINED_SHAPES[0] <= shape <= _SPLINED_SHAPES[1]:
        return _exact_gamma_of_normal(shape, z)
    step, far = 2 * _REACH / (_KNOTS - 1), np.abs(z) >= _REACH
    offset = np.where(far, 0, z) + _REACH
    piece = np.minimum((offset / step).astype(np.intp), _KNOTS - 2)
    offset -= piece * step
    a, b, c, d = (row[piece] for row in _spline(shape))
    result = np.exp(((a * offset + b) * offset + c) * offset + d)
    result[far] = _exact_gamma_of_normal(shape, z[far])
    return result
