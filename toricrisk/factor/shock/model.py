"""The common-shock model: latent variables (loading Z + sqrt(1 - loading^2) eta_i) / W, with a t copula."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import (
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    integer,
    positive,
    resolve_precision,
)
from toricrisk.arithmetic.vectors import Vector, repeated
from toricrisk.distribution import Distribution
from toricrisk.distribution.law import as_array, elementwise, is_array
from toricrisk.distribution.montecarlo import Seed
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.errors import InputError, shown, warn
from toricrisk.factor.copula import Copula
from toricrisk.factor.shock.asymptotics import Asymptotes, require_asymptote
from toricrisk.factor.shock.book import Book, whole_sizes
from toricrisk.factor.shock.columns import class_columns, classes_of
from toricrisk.factor.shock.law import quadrature_law
from toricrisk.factor.shock.sampling.estimation import Run, TailEstimate
from toricrisk.factor.shock.sampling.plain import simulated_law
from toricrisk.factor.student import degrees_of_freedom
from toricrisk.factor.thresholds import Probabilities, Thresholds
from toricrisk.mixture.rounding import banded, warn_if_rounded
from toricrisk.portfolio import Portfolio
from toricrisk.tracing import Traced, with_recorded_fields


@with_recorded_fields
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CommonShock(Traced):
    """Classes of obligors whose latent variables share a factor Z and are divided by one shock W.

    An obligor defaults when (loading Z + sqrt(1 - loading^2) eta) / W exceeds its threshold times `scale`,
    where dof W^2 is chi-squared. Any number may be a symbol.

    Parameters
    ----------
    sizes, exposures, thresholds : sequence, or one value for all
        For each class: its number of obligors, the loss at one default, and the threshold.
    scale : number
        The factor on every threshold. The asymptotes hold as it grows with the book.
    loading : number
        The weight of Z, from 0 to below 1. It is not the `asset_correlation`.
    idiosyncratic_sd : number
        The standard deviation of each obligor's own term, eta.
    dof : number
        The degrees of freedom; ``math.inf`` gives the Gaussian copula.

    References
    ----------
    .. [1] F. Ghorbanloo, Modelling and measuring credit portfolio risk with extremal dependence.

    Examples
    --------
    >>> shock = CommonShock(sizes=[250], exposures=[1], thresholds=["0.5"], scale=sympy.sqrt(250),
    ...                     loading="0.25", idiosyncratic_sd=3, dof=12)
    >>> f"{shock.losses().sf(62.5):.6e}, {shock.asymptotic_sf(62.5):.6e}"
    '1.070119e-05, 8.804902e-06'
    """

    sizes: Any
    exposures: Any = 1
    thresholds: Any
    scale: Number = 1
    loading: Number
    idiosyncratic_sd: Number = 1
    dof: Number

    def __post_init__(self) -> None:
        checked = class_columns(self.sizes, self.exposures, self.thresholds) | {
            "scale": positive(self.scale, "scale"),
            "loading": between(self.loading, "loading", 0, 1, ends="[)"),
            "idiosyncratic_sd": positive(self.idiosyncratic_sd, "idiosyncratic_sd"),
            "dof": degrees_of_freedom(self.dof),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_portfolio(cls, portfolio: Portfolio, *, asset_correlation: Number, dof: Number) -> "CommonShock":
        """Return the model with a portfolio's PDs and losses at default. Its sectors play no part.

        Obligors with the same PD and loss form a class; classes come in the order of their first obligors.
        """
        sizes, losses, pd = classes_of(portfolio)
        loading = sympy.sqrt(between(asset_correlation, "asset_correlation", 0, 1, ends="[)"))
        thresholds = Thresholds(pd, degrees_of_freedom(dof), sympy.S.One)
        return cls(sizes=sizes, exposures=losses, thresholds=thresholds, loading=loading, dof=dof)

    def with_dof(self, dof: Number) -> "CommonShock":
        """Return the model with other degrees of freedom, and the same PDs and asset correlation."""
        return replace(self, dof=dof, thresholds=Thresholds(self._pd, degrees_of_freedom(dof), self._spread))

    def __repr__(self) -> str:
        obligors = sum(self.sizes) if self.sizes.free_symbols else f"{self.sizes.floats.sum():,.0f}"
        classes = "1 class" if len(self.sizes) == 1 else f"{len(self.sizes):,} classes"
        rho = shown(self.asset_correlation, 40)
        return f"<CommonShock: {obligors} obligors, {classes}, asset_correlation={rho}, dof={self.dof}>"

    def _repr_latex_(self) -> str:
        z, eta = sympy.symbols("Z eta_i")
        latent, dof, scale = map(sympy.latex, (self.loading * z + self._noise * eta, self.dof, self.scale))
        shock = "W = 1" if self.dof is sympy.oo else rf"W^2 \sim \chi^2_{{{dof}}} / {dof}"
        event = rf"\frac{{{latent}}}{{W}} > {'' if self.scale == 1 else scale}\,a_i"
        return rf"$L = \sum_i e_i \mathbf{{1}}\left\{{{event}\right\}},\quad Z, \eta_i \sim N(0, 1),\quad {shock}$"

    @property
    def _noise(self) -> sympy.Expr:
        return self.idiosyncratic_sd * sympy.sqrt(1 - self.loading**2)

    @property
    def _spread(self) -> sympy.Expr:
        """A threshold over this is a quantile of Student's t."""
        return sympy.sqrt(self.loading**2 + self._noise**2) / self.scale

    @property
    def asset_correlation(self) -> sympy.Expr:
        """The correlation parameter of any two latent variables, exactly."""
        return self.loading**2 / (self.loading**2 + self._noise**2)

    @property
    def copula(self) -> Copula:
        """The copula of any two latent variables."""
        return Copula(asset_correlation=self.asset_correlation, dof=self.dof)

    @cached_property
    def _pd(self) -> Vector:
        given = self.thresholds
        if isinstance(given, Thresholds) and (given.dof, given.spread) == (self.dof, self._spread):
            return given.source
        return Probabilities(given, self.dof, self._spread)

    def _precision(self, precision: Precision | None, *others: Any) -> Precision:
        return resolve_precision(
            precision, [*(getattr(self, name) for name in self.__dataclass_fields__), *others]
        )

    def default_probabilities(self, *, precision: Precision | None = None) -> np.ndarray:
        """Return the PD of each class."""
        return evaluate(self._pd.array, self._precision(precision))

    def default_correlation(
        self, first: int = 0, second: int | None = None, *, precision: Precision | None = None
    ) -> Any:
        """Return the default correlation of two obligors, given the positions of their classes."""
        last = len(self.sizes) - 1
        i, j = (
            integer(first, "first", 0, last),
            integer(first if second is None else second, "second", 0, last),
        )
        for index in (i, j):
            if self._pd[index] in (0, 1):
                raise InputError(f"The PD of class {index} is {self._pd[index]}, so it has no correlation.")
        return self.copula.default_correlation(self._pd[i], self._pd[j], precision=self._precision(precision))

    def _book_of(self, exposures: Vector) -> Book:
        return Book.of(
            self.sizes, exposures, self.thresholds, self.scale, self.loading, self._noise, self.dof
        )

    @cached_property
    def _book(self) -> Book:
        return self._book_of(self.exposures)

    def _mean(self, exposures: Vector, K: Arithmetic) -> Scalar:
        return np.sum(self.sizes.array(K) * exposures.array(K) * self._pd.array(K))

    def losses(
        self, *, unit: Number = None, rounding: str = "up", precision: Precision | None = None
    ) -> Distribution:
        """Return the law of the loss, by quadrature. A book too mixed for that raises `LimitError` at once.

        Losses are rounded to whole multiples of `unit`, as `Portfolio.band` does, and the PDs of those
        that move are rescaled to keep each expected loss. An automatic unit that moves any gives a warning.
        """
        model, chosen = self, self._precision(precision)
        if rounding == "split":
            raise InputError('rounding="split" needs single obligors. Use FactorModel with dof, or "up".')
        sizes = whole_sizes(self.sizes)
        banding = banded(Portfolio(self.exposures, self._pd), unit, rounding, "class {}".format, sizes)
        if banding.changed.any():
            exposures = [units * banding.unit for units in banding.units.tolist()]
            model = replace(
                self, exposures=exposures, thresholds=Thresholds(banding.pd, self.dof, self._spread)
            )
        law = quadrature_law(model._book, partial(self._mean, self.exposures), chosen, "loss")
        if unit is None:
            warn_if_rounded(banding, chosen)
        return law

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults, by quadrature."""
        ones = repeated(1, "", len(self.sizes))
        return quadrature_law(
            self._book_of(ones), partial(self._mean, ones), self._precision(precision), "defaults"
        )

    def simulate_losses(
        self, *, samples: Number = 100_000, rng: Seed = None, executor: Executor | None = None
    ) -> SimulatedDistribution:
        """Return the law of the loss from plain samples, for a book of any mix."""
        self._precision("float64")
        return simulated_law(self._book.in_floats, samples, rng=rng, executor=executor)

    def asymptotic_sf(self, x: Number, *, precision: Precision | None = None) -> Value:
        """Return the sharp asymptote of P(L > x), for a large book and a large `scale`. It is not a bound."""
        return elementwise(partial(self._asymptote, precision, False), x)

    def asymptotic_mean_excess(self, x: Number, *, precision: Precision | None = None) -> Value:
        """Return the sharp asymptote of E[L - x given L > x]."""
        return elementwise(partial(self._asymptote, precision, True), x)

    def _asymptote(self, precision: Precision | None, of_excess: bool, x: Number) -> Value:
        (level, side), book = self._book.level(x, of_excess), self._book
        precision = self._precision(precision, level)
        if side > 0:
            return evaluate(lambda K: K.number(0), precision)
        has_numbers = self._precision(None, level) != "exact"
        mean = evaluate(partial(self._mean, self.exposures), "float64") if has_numbers else None
        require_asymptote(book, x, level, mean)
        if of_excess:
            return evaluate(lambda K: Asymptotes(K, book, level).mean_excess(), precision, spare_bits=600)
        value = evaluate(lambda K: Asymptotes(K, book, level).sf(), precision, spare_bits=600)
        if isinstance(value, float | sympy.Float) and value > 1:
            warn(f"The asymptote is {float(value):.3g}, above 1: this model is far from the limit.")
        return value

    def estimate_sf(
        self,
        x: Number,
        *,
        method: str | None = None,
        samples: int | None = None,
        relative_error: Number = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> Value:
        """Estimate P(L > x), with its standard error and variance reduction.

        Parameters
        ----------
        method : str, optional
            ``"plain"``, ``"exponential-twist"``, ``"hazard-twist"``, ``"conditional"``, ``"cross-entropy"``
            or ``"mixture"``. By default the last, whose weights are bounded; for like obligors, cross-entropy.
        samples, relative_error : optional
            Draw that many samples, or stop once the standard error is that share of the value. With both,
            `samples` is the most to draw. With neither, the run stops at 1%.

        Raises
        ------
        PrecisionError
            If the run had too few hits, or its weights collapsed.
        """
        run = Run.of(method, samples, relative_error, rng, executor)
        return elementwise(partial(self._estimate, run, False), x)

    def estimate_mean_excess(
        self,
        x: Number,
        *,
        method: str | None = None,
        samples: int | None = None,
        relative_error: Number = None,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> Value:
        """Estimate E[L - x given L > x]. The options are those of `estimate_sf`."""
        run = Run.of(method, samples, relative_error, rng, executor)
        return elementwise(partial(self._estimate, run, True), x)

    def _estimate(self, run: Run, of_excess: bool, x: Number) -> TailEstimate:
        (level, side), book = self._book.level(x, of_excess), self._book
        self._precision("float64", level)
        if side and not of_excess:
            return run.certain(float(side < 0))
        if side:
            return run.certain(evaluate(partial(self._mean, self.exposures), "float64") - float(level))
        if of_excess and level >= book.total - min(book.exposures):  # only the loss of everything exceeds x
            return run.certain(float(book.total - level))
        return run.estimate(book, level, of_excess=of_excess)

    def compare_copulas(
        self, x: Number, dofs: Iterable[Number] | None = None, *, precision: Precision | None = None
    ) -> pandas.DataFrame:
        """Return one row for each of `dofs`, at this model's PDs and asset correlation.

        By default the rows are this model and the Gaussian copula. The columns are the tail dependence,
        the default correlation within the first class whose PD is not 0 or 1, P(L > x) and the mean excess over x.
        """
        if is_array(x):
            raise InputError("x holds several levels. Give one.")
        rows, precision = {}, self._precision(precision)
        first = int(np.argmin(np.isinf(self.thresholds.floats)))
        for dof in map(degrees_of_freedom, as_array([self.dof, math.inf] if dofs is None else dofs).flat):
            model = self if dof == self.dof else self.with_dof(dof)
            law = model.losses(precision=precision)
            rows[float(dof) if dof.is_number else dof] = {
                "tail_dependence": model.copula.tail_dependence(precision=precision),
                "default_correlation": model.default_correlation(first, precision=precision),
                "sf": law.sf(x),
                "mean_excess": law.mean_excess(x),
            }
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("dof")
