"""`CreditRiskPlus`: Poisson defaults whose rates follow independent gamma factors."""

import html
import math
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    choice,
    evaluate,
    integer,
    resolve_precision,
)
from toricrisk.arithmetic.vectors import Vector, objects, readable
from toricrisk.creditrisk import contributions as split
from toricrisk.creditrisk import formulas
from toricrisk.creditrisk.bands import Bands, Sectors
from toricrisk.creditrisk.law import CompoundDistribution, CompoundLaw
from toricrisk.creditrisk.paper_routes import PaperLaw
from toricrisk.creditrisk.spreadsheet import Spreadsheet, spreadsheet_unit
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.law import exact_level, of_exposures
from toricrisk.errors import InputError, LimitError, shown, warn
from toricrisk.portfolio import Banding, Portfolio, round_unit

METHODS = ("auto", "positive", "recursion", "fft")
MAX_ORDER = 200
_COARSE = 0.75


class CreditRiskPlus:
    """The CreditRisk+ model of a portfolio. Any parameter may be a symbol.

    Obligor A defaults a Poisson number of times, with mean p_A (w_A0 + sum_k w_Ak X_k). The factors X_k
    are independent gammas of mean 1. Losses are banded, and p_A is the PD rescaled to keep the expected loss.

    Parameters
    ----------
    portfolio : Portfolio
    variance : number or mapping by sector, optional
        The variance of each factor; 0 is a fixed rate. A sector without one takes it from the portfolio's
        `pd_std`. One number, for a portfolio without sectors, puts every obligor in one sector.
    volatility : number or mapping by sector, optional
        The standard deviation of each factor, in place of `variance`.
    unit : number, optional
        The size of a band. By default `Portfolio.band` chooses it.
    rounding : "up" or "nearest"
    counted_pd : "given" or "banded", optional
        The PDs behind the number of defaults and the default correlations: the portfolio's own, or those
        that banding rescaled, as in the paper's (2). By default they are "banded" if `unit` is chosen,
        with a warning where that makes a difference, and otherwise "given".

    Attributes
    ----------
    portfolio : Portfolio
    unit : fractions.Fraction
    counted_pd : str
    banding : Banding
        What the rounding changed. Losses that a symbol keeps from being rounded count there as 0.

    References
    ----------
    .. [1] D. Fantazzini, Econometric analysis of financial data in risk management, part 5, section 1.

    Examples
    --------
    >>> plus = CreditRiskPlus(Portfolio(exposure=[100, 200], pd="0.1"), variance="1/2")
    >>> plus.pgf(sympy.Symbol("z"))
    (-z**2/20 - z/20 + 11/10)**(-2)
    >>> plus.losses(precision="exact").pmf(100)
    100/1331
    """

    def __init__(
        self,
        portfolio: Portfolio,
        variance: Any = None,
        *,
        volatility: Any = None,
        unit: Number = None,
        rounding: str = "up",
        counted_pd: str | None = None,
    ) -> None:
        _require_portfolio(portfolio)
        self.portfolio, pds = portfolio, portfolio.require_pd()
        self._sectors = Sectors(portfolio, variance, volatility)
        self._counts_are_implied = counted_pd is None
        if counted_pd is None:
            counted_pd = "given" if unit is None else "banded"
        self.counted_pd = choice(counted_pd, "counted_pd", ("given", "banded"))
        losses = portfolio.loss
        if not losses.free_symbols:
            self._use(portfolio.band(unit, rounding))
            if unit is None:
                self._review_unit()
            return
        # With a symbolic loss there is no grid, so only a chosen unit rounds the other losses.
        unknown = np.isnan(losses.floats) | (unit is None)
        numeric = Portfolio(np.where(unknown, np.array(0), losses.exact), pds, names=portfolio.names)
        self._use(numeric.band(1 if unit is None else unit, rounding))
        units = np.where(unknown, losses.exact / self.unit, self._units.astype(object))
        self._units: np.ndarray = objects(map(EXACT.number, units))

    def _use(self, banding: Banding) -> None:
        self.banding, self._units = banding, banding.units
        self.unit: Fraction = banding.unit
        self._banded: dict[str, Bands] = {}
        self._laws: dict[tuple[str, str], CompoundLaw] = {}

    def _review_unit(self) -> None:
        """Widen an automatic unit that the tail would not fit, and say so if it is coarse."""
        float_law = self._law("loss").float_law() if self.bands else None
        if float_law is not None and float_law.crowding() > 1:
            self._use(self.portfolio.band(self._wider_unit(float_law.crowding()), self.banding.rounding))
        live = self._units > 0
        before, after = (pds.floats[live].sum() for pds in (self.portfolio.require_pd(), self.banding.pd))
        if after < _COARSE * before:
            warn(
                f"The automatic unit, {readable(self.unit)}, is large beside most losses: it turns "
                f"{before:.4g} expected defaults into {after:.4g} larger ones. Check that a smaller unit "
                "gives the same figures, or pass this one as unit to accept it."
            )

    def _wider_unit(self, crowding: float) -> Fraction:
        return round_unit(self.unit * Fraction(2 * crowding))

    def _counted_pds(self) -> Vector:
        given = self.portfolio.require_pd()
        if self.counted_pd == "given":
            return given
        if self._counts_are_implied and (rescaled := int(np.sum(self.banding.changed & given.nonzero))):
            before, after = given.floats.sum(), self.banding.pd.floats.sum()
            effect = "" if np.isnan(before) else f" ({after:.6g} expected defaults, not {before:.6g})"
            warn(
                f"Banding rescaled {rescaled:,} of the PDs, and counts and correlations use the rescaled "
                f'ones{effect}. Pass counted_pd="given" for the portfolio\'s own PDs, or "banded" to accept these.'
            )
        return self.banding.pd

    @classmethod
    def spreadsheet_1997(
        cls,
        portfolio: Portfolio,
        variance: Any = None,
        *,
        volatility: Any = None,
        precision: Precision | None = None,
    ) -> Spreadsheet:
        """Return the figures of Credit Suisse First Boston's spreadsheet, for reconciling with it."""
        _require_portfolio(portfolio)
        return Spreadsheet(
            cls(portfolio, variance, volatility=volatility, unit=spreadsheet_unit(portfolio)), precision
        )

    @property
    def variance(self) -> dict[Hashable, sympy.Expr]:
        """The exact variance of each sector's factor, whether it was given or implied."""
        return dict(zip(self._sectors.names, self._sectors.variances(EXACT)[1:], strict=True))

    @property
    def bands(self) -> list[Any]:
        """The distinct losses, in units, in the order that `joint_pgf` takes them."""
        return self._bands("loss").compound.sizes.tolist()

    def _bands(self, quantity: str) -> Bands:
        if choice(quantity, "quantity", ("loss", "defaults")) not in self._banded:
            units, pds = self._units, self.banding.pd
            if quantity == "defaults":
                units, pds = np.ones(len(units), dtype=np.int64), self._counted_pds()
            self._banded[quantity] = Bands(self._sectors, units, pds)
        return self._banded[quantity]

    def _scale(self, quantity: str) -> Fraction:
        return self.unit if quantity == "loss" else Fraction(1)

    def _precision(self, precision: Precision | None) -> Precision:
        return resolve_precision(precision, [*self.portfolio.free_symbols, *self._sectors.parameters])

    def pgf(self, z: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[z^N], where N is the ``"loss"`` in units or the number of ``"defaults"``."""
        z, compound = formulas.argument(z, "z"), self._bands(quantity).compound
        if z.is_number and compound.sizes.dtype != object and compound.sizes.max(initial=0) > 10**6:
            raise LimitError("Powers of z above a million are too long to write out. Use a larger unit.")
        return formulas.generating_function(compound, [z**size for size in compound.sizes.tolist()])

    def mgf(self, t: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[exp(t L)], with the loss in currency."""
        compound = self._bands(quantity).compound
        slope = formulas.argument(t, "t") * EXACT.number(self._scale(quantity))
        return formulas.generating_function(compound, [sympy.exp(slope * n) for n in compound.sizes.tolist()])

    def characteristic_function(self, t: Any, quantity: str = "loss") -> sympy.Expr:
        """Return E[exp(i t L)], with the loss in currency."""
        return self.mgf(sympy.I * formulas.argument(t, "t"), quantity)

    def joint_pgf(self, t: Any) -> sympy.Expr:
        """Return E[prod_j t_j^N_j], eq. (47), where N_j counts the defaults in band j.

        `t` is a sequence in the order of `bands`, or a mapping by band in which those left out get 1.
        """
        compound = self._bands("loss").compound
        return formulas.generating_function(compound, formulas.band_marks(compound, t))

    def log_derivative(self, z: sympy.Symbol, quantity: str = "loss") -> tuple[sympy.Expr, sympy.Expr]:
        """Return the polynomials A(z) and B(z) of G'/G = A/B, eq. (27), with B(0) = 1."""
        return formulas.log_derivative(self._bands(quantity).compound, z)

    def cumulant(self, order: int, quantity: str = "loss", *, precision: Precision | None = None) -> Any:
        """Return a cumulant, in currency: the first is the mean, and the second the variance."""
        n, compound = integer(order, "order", 1), self._bands(quantity).compound
        precision = self._precision(precision)
        most = MAX_ORDER if precision != "exact" or not self._has_symbols() else 12
        if n > most:
            raise LimitError(f"order is {shown(order)}; the limit here is {most}.")
        return evaluate(lambda K: compound.cumulant(K, n) * K.number(self._scale(quantity) ** n), precision)

    def _has_symbols(self) -> bool:
        return self._precision(None) == "exact"

    def default_correlation(
        self, *pair: Hashable, definition: str = "counts", precision: Precision | None = None
    ) -> Any:
        """Return the default correlation of two named obligors; without names, a DataFrame of all pairs.

        The covariance is p_A p_B sum_k w_Ak w_Bk v_k. `definition` chooses the variances that scale it:
        the model's own for ``"counts"``, p (1 - p) for ``"indicators"``, and p for ``"first-order"``.
        """
        choice(definition, "definition", formulas.DEFINITIONS)
        names, pds = self.portfolio.names, self._counted_pds()
        if len(pair) not in (0, 2):
            raise InputError("Name two obligors, or none for the whole matrix.")
        rows = np.array([self.portfolio.position(name) for name in pair] or range(len(names)), dtype=int)
        for row in rows[pds.floats[rows] > 0.99] if definition == "indicators" else []:
            if (EXACT.number(pds[row]) - 1).is_nonnegative:
                raise InputError(f'The PD of {self.portfolio.describe(row)} is not below 1. Use "counts".')

        def kernel(K: Arithmetic) -> Any:
            matrix = formulas.correlations(K, self._sectors, pds, rows, definition)
            return matrix[0, 1] if pair else matrix

        result = evaluate(kernel, self._precision(precision))
        return result if pair else pd.DataFrame(result, index=names, columns=names)

    def defaults(self, *, method: str = "auto", precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults, with the PDs of `counted_pd`. See `losses` for `method`."""
        return self._distribution("defaults", method, precision)

    def losses(self, *, method: str = "auto", precision: Precision | None = None) -> Distribution:
        """Return the law of the loss.

        `method` is ``"auto"``, ``"positive"`` (the recursion of positive terms alone), or one of the
        paper's own: ``"recursion"`` or ``"fft"``. All keep the promise of the precision.
        """
        return of_exposures(self._distribution("loss", method, precision), self.portfolio.exposure)

    def _distribution(self, quantity: str, method: str, precision: Precision | None) -> Distribution:
        precision, unit = self._precision(precision), self._scale(quantity)
        if choice(method, "method", METHODS) == "fft" and precision == "exact":
            raise InputError('method "fft" has no exact form. Ask for digits, or use another method.')
        compound = self._bands(quantity).compound
        if not len(compound.sizes):
            return Distribution(FiniteLaw(_certain, 1), precision, unit=unit, quantity=quantity)
        if compound.sizes.dtype == object:
            raise InputError("A symbolic loss has no place on the grid. Use pgf, mgf or cumulant instead.")
        law = self._law(quantity, method)
        if precision != "exact" and (float_law := law.float_law()) and float_law.crowding() > 1:
            raise self._too_fine(quantity, float_law.crowding())
        return CompoundDistribution(law, precision, unit=unit, quantity=quantity)

    def _law(self, quantity: str, method: str = "auto") -> CompoundLaw:
        if (quantity, method) not in self._laws:
            compound, by_paper = self._bands(quantity).compound, method in ("recursion", "fft")
            law = PaperLaw(compound, method) if by_paper else CompoundLaw(compound, method == "auto")
            self._laws[quantity, method] = law
        return self._laws[quantity, method]

    def _quantile(self, level: Fraction, precision: Precision) -> int:
        """Return the value at risk in units, within the limits of `losses`."""
        self.losses(precision=precision)
        return self._law("loss").quantile(level, precision) if self.bands and level else 0

    def _too_fine(self, quantity: str, crowding: float) -> LimitError:
        if quantity == "defaults":
            return LimitError(
                f"The law of the defaults would be {crowding:.3g} times as long as the limit allows. Check "
                "the variances; cumulant and pgf have no such limit."
            )
        return LimitError(
            f"With unit {readable(self.unit)}, the grid of losses would be {crowding:.3g} times as long as "
            f"the limit allows. Use unit={readable(self._wider_unit(crowding))} or more."
        )

    def _total_units(self) -> int:
        self.portfolio.loss.require_numbers()
        return sum(self._units.tolist())

    def probability_above_exposure(self, *, precision: Precision | None = None) -> Any:
        """Return the chance of losing more than all the banded losses together.

        That is impossible in fact, but a Poisson obligor can default twice.
        """
        return self.losses(precision=precision).sf(self._total_units() * self.unit)

    def probability_above_exposure_at_most(self) -> float:
        """Return a power of ten that bounds `probability_above_exposure`, at once on any book of numbers."""
        total = self._total_units()
        self._precision("float64")  # refuses symbols
        if not self.bands:
            return 0.0
        float_law = self._law("loss").float_law()
        log_bound = 0 if float_law is None else float_law.bounds.log_bound(total + 1)
        return float(f"1e{math.ceil(max(log_bound / math.log(10), -300))}")

    def contributions(
        self, measure: str, level: Number = None, *, by: str = "obligor", precision: Precision | None = None
    ) -> pd.Series:
        """Split a measure of the loss into parts that add up to it.

        Parameters
        ----------
        measure : "mean", "std", "value_at_risk" or "expected_shortfall"
        level : number
            Needed by the last two.
        by : "obligor", "sector" or "rating"
            A sector gets the losses that arise through the weights on it, and ``"specific"`` the rest.
        """
        is_moment = choice(measure, "measure", split.MEASURES) in ("mean", "std")
        if is_moment != (level is None):
            need = "takes no level" if is_moment else "needs a level, such as level='0.99'"
            raise InputError(f"{shown(measure)} {need}.")
        precision, bands = self._precision(precision), self._bands("loss")
        compound, share, point = bands.compound, Fraction(0), 0
        if not is_moment:
            share = exact_level(level, "[)" if measure == "expected_shortfall" else "()")
            point = self._quantile(share, precision)

        def factors(K: Arithmetic) -> np.ndarray:
            if not len(compound.sizes) or (measure != "std" and share == 0):
                return split.mean_factors(K, compound)
            if measure == "std":
                return split.variance_factors(K, compound) / K.sqrt(compound.moments(K)[1])
            if measure == "value_at_risk":
                return split.quantile_factors(K, self._law("loss"), point)
            return split.shortfall_factors(K, self._law("loss"), point, share)

        def kernel(K: Arithmetic) -> np.ndarray:
            return split.allocate(K, bands, factors(K) * K.number(self.unit), by, self.portfolio)

        return self._series(kernel, measure, by, precision)

    def _series(self, kernel: Callable[[Arithmetic], Any], name: str, by: str, precision: Precision) -> Any:
        index = split.labels(self._bands("loss"), choice(by, "by", split.GROUPS), self.portfolio)
        return pd.Series(evaluate(kernel, precision), index=index, name=name)

    def to_frame(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return the variance and the expected loss of the specific share, and then of each sector."""
        bands = self._bands("loss")

        def kernel(K: Arithmetic) -> dict[str, Any]:
            losses = bands.compound.power_sums(K, 1) * K.number(self.unit)
            return {"variance": self._sectors.variances(K), "expected_loss": losses}

        index = split.labels(bands, "sector", self.portfolio)
        return pd.DataFrame(evaluate(kernel, self._precision(precision)), index=index)

    def __repr__(self) -> str:
        return (
            f"<CreditRiskPlus: {len(self.portfolio):,} obligors, {len(self._sectors.names):,} sectors, "
            f"unit {readable(self.unit)}>"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=20)}"


def _require_portfolio(portfolio: Any) -> None:
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"portfolio is a {type(portfolio).__name__}. Make one with Portfolio(...), "
            "Portfolio.from_frame(table) or read_portfolio(path)."
        )


def _certain(K: Arithmetic) -> np.ndarray:
    return K.ones(1)
