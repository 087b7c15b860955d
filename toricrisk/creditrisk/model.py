"""`CreditRiskPlus`: Poisson defaults whose rates follow gamma factors."""

import html
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    choice,
    evaluate,
    resolve_precision,
)
from toricrisk.arithmetic.vectors import Vector, objects, readable
from toricrisk.creditrisk import formulas, slopes
from toricrisk.creditrisk.bands import Bands
from toricrisk.creditrisk.contributions import CompoundJoint
from toricrisk.creditrisk.draws import poisson_draws
from toricrisk.creditrisk.generating import GeneratingModel
from toricrisk.creditrisk.given import SignedLaw, Terms
from toricrisk.creditrisk.law import CompoundDistribution, CompoundLaw
from toricrisk.creditrisk.paper_routes import PaperLaw
from toricrisk.creditrisk.sectors import Sectors
from toricrisk.creditrisk.spreadsheet import Spreadsheet, spreadsheet_unit
from toricrisk.distribution import Distribution, FiniteLaw, IntegerLaw
from toricrisk.distribution.continuous import without_float64
from toricrisk.distribution.law import of_exposures
from toricrisk.errors import InputError, LimitError, shown, warn
from toricrisk.joint.evidence import Evidence
from toricrisk.joint.groups import Groups
from toricrisk.joint.model import SPARE_BITS, Slopes, require_portfolio
from toricrisk.joint.simulation import Defaults, Simulation
from toricrisk.portfolio import Banding, Portfolio, round_unit
from toricrisk.portfolio.severities import Severities

METHODS = ("auto", "positive", "recursion", "fft")
_COARSE = 0.75


class CreditRiskPlus(GeneratingModel):
    """The CreditRisk+ model of a portfolio. Any parameter may be a symbol.

    Obligor A defaults a Poisson number of times, with mean p_A (w_A0 + sum_k w_Ak X_k). The factors X_k
    are gammas of mean 1. Losses are banded, and p_A is the PD rescaled to keep the expected loss.
    In `given`, `joint_pd` and `default_probabilities`, to default is to do so at least once.

    Parameters
    ----------
    portfolio : Portfolio
    variance : number or mapping by sector, optional
        The variance of each factor; 0 is a fixed rate. A sector without one takes it from the portfolio's
        `pd_std`. One number, for a portfolio without sectors, puts every obligor in one sector.
    volatility : number or mapping by sector, optional
        The standard deviation of each factor, in place of `variance`.
    sector_correlation : number or labelled matrix, optional
        The correlation of the factors, which are independent by default. Correlated sectors share
        independent gammas: see `gammas` and `matched_covariance`.
    single_sector : bool
        Put all sectors on one gamma, whose variance keeps that of the loss, as Bürgisser and others do.
    unit : number, optional
        The size of a band. By default `Portfolio.band` chooses it.
    rounding : "up", "nearest" or "split"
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

    banding: Banding
    unit: Fraction
    _severities: Severities

    def __init__(
        self,
        portfolio: Portfolio,
        variance: Any = None,
        *,
        volatility: Any = None,
        sector_correlation: Any = None,
        single_sector: bool = False,
        unit: Number = None,
        rounding: str = "up",
        counted_pd: str | None = None,
    ) -> None:
        super().__init__(portfolio)
        if not isinstance(single_sector, bool | np.bool_):
            raise InputError(f"single_sector is {shown(single_sector)}; give True or False.")
        self._sectors = Sectors(portfolio, variance, volatility, sector_correlation, single_sector)
        self._counts_are_implied = counted_pd is None
        if counted_pd is None:
            counted_pd = "given" if unit is None else "banded"
        self.counted_pd = choice(counted_pd, "counted_pd", ("given", "banded"))
        losses = portfolio.loss
        if not losses.free_symbols:
            self._use(portfolio.band(unit, rounding))
            if unit is None:
                self._review_unit()
            else:
                self.banding.warn_if_too_coarse()
            return
        if rounding == "split" or len(portfolio.loans.random):
            raise InputError(
                'A symbolic loss cannot be shared among points. Leave out lgd_std and rounding="split".'
            )
        # With a symbolic loss there is no grid, so only a chosen unit rounds the other losses.
        unknown = np.isnan(losses.floats) | (unit is None)
        numeric = Portfolio(np.where(unknown, np.array(0), losses.exact), portfolio.pd, names=portfolio.names)
        self._use(numeric.band(1 if unit is None else unit, rounding))
        units = np.where(unknown, losses.exact / self.unit, self.banding.units.astype(object))
        self._severities = Severities(objects(map(EXACT.number, units)))

    def _use(self, banding: Banding) -> None:
        vars(self).update(banding=banding, unit=banding.unit)
        self._severities, self._kept = banding.severities, {}

    def _review_unit(self) -> None:
        """Widen an automatic unit that the tail would not fit, and say so if it is coarse."""
        float_law = self._terms("loss").laws[0].float_law() if self.bands else None
        if float_law is not None and float_law.crowding() > 1:
            self._use(self.portfolio.band(self._wider_unit(float_law.crowding()), self.banding.rounding))
        live = self.banding.units > 0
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
        if self._counts_are_implied and (rescaled := int(np.sum(self.banding.rescaled & given.nonzero))):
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
        book = require_portfolio(portfolio).with_fixed_lgds("The spreadsheet")
        model = cls(book, variance, volatility=volatility, unit=spreadsheet_unit(book))
        unscaled = Bands(model._sectors, model._severities, book.require_pd())
        return Spreadsheet(model, model._terms("loss"), unscaled, model._precision(precision))

    @property
    def variance(self) -> dict[Hashable, sympy.Expr]:
        """The exact variance of each sector's factor, whether it was given or implied."""
        return dict(zip(self._sectors.names, self._sectors.variances(EXACT)[1:], strict=True))

    def gammas(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return a row for each independent gamma of mean 1: its variance, and each sector's weight on it.

        What a sector's weights leave of 1 is a fixed rate.
        """
        gammas, size = self._sectors.gammas, len(self._sectors.members)

        def kernel(K: Arithmetic) -> np.ndarray:
            return np.column_stack([gammas.variances(K), gammas.onto(K, np.diag(K.ones(size)))[:, 1:]])[1:]

        labels = (gammas.names, ["variance", *self._sectors.names])
        return _table(evaluate(kernel, self._precision(precision)), *labels)

    def _by_pairs(self, matrix: np.ndarray, precision: Precision | None) -> pd.DataFrame:
        values = evaluate(lambda K: K.array(matrix), self._precision(precision))
        return _table(values, self._sectors.names, self._sectors.names)

    def matched_covariance(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return the covariances that the sectors' factors have in this model, before `given`."""
        return self._by_pairs(self._sectors.matched(), precision)

    def unmatched_covariance(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return the covariances that were asked for, less `matched_covariance`."""
        return self._by_pairs(self._sectors.unmatched(), precision)

    @property
    def bands(self) -> list[Any]:
        """The distinct losses, in units, in the order that `joint_pgf` takes them."""
        return self._terms("loss").bands[0].compound.sizes.tolist()

    def _terms(self, quantity: str) -> Terms:
        def make() -> Terms:
            if quantity == "defaults":
                return self._counting(self._counted_pds(), self._evidence)
            return Terms(self._sectors, self._severities, self.banding.pd, self._evidence)

        return self._keep(choice(quantity, "quantity", ("loss", "defaults")), make)

    def _counting(self, pds: Vector, evidence: Evidence) -> Terms:
        return Terms(self._sectors, Severities(np.ones(len(pds), dtype=np.int64)), pds, evidence)

    def _precision(self, precision: Precision | None) -> Precision:
        return resolve_precision(precision, [*self.portfolio.free_symbols, *self._sectors.parameters])

    def default_correlation(
        self, *pair: Hashable, definition: str = "counts", precision: Precision | None = None
    ) -> Value:
        """Return the default correlation of two named obligors; without names, a DataFrame of all pairs.

        The covariance is p_A p_B sum_k w_Ak w_Bk v_k. `definition` chooses the variances that scale it:
        the model's own for ``"counts"``, p (1 - p) for ``"indicators"``, and p for ``"first-order"``.
        """
        choice(definition, "definition", formulas.DEFINITIONS)
        names, pds = self.portfolio.names, self._counted_pds()
        if len(pair) not in (0, 2):
            raise InputError("Name two obligors, or none for the whole matrix.")
        if self._evidence and not pair:
            raise InputError("Name two obligors. The whole matrix is of the model before given().")
        rows = np.array([self.portfolio.position(name) for name in pair] or range(len(names)), dtype=int)
        for row in rows[pds.floats[rows] > 0.99] if definition == "indicators" else []:
            if (EXACT.number(pds[row]) - 1).is_nonnegative:
                raise InputError(f'The PD of {self.portfolio.describe(row)} is not below 1. Use "counts".')

        if self._evidence:
            if definition == "indicators" and set(rows) & set(self._evidence.rows(1)):
                raise InputError('An obligor that is given to default has a PD of 1. Use "counts".')
            given = partial(
                formulas.given_correlation, terms=self._terms("defaults"), pair=rows, definition=definition
            )
            return evaluate(without_float64(given), self._precision(precision), spare_bits=SPARE_BITS)

        def kernel(K: Arithmetic) -> Scalar:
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
        chosen = self._precision(precision)
        law = self._law(quantity, chosen, method)
        kind = CompoundDistribution if isinstance(law, CompoundLaw) else Distribution
        return kind(law, chosen, unit=self._scale(quantity), quantity=quantity)

    def _law(self, quantity: str, precision: Precision, method: str = "auto") -> IntegerLaw:
        if choice(method, "method", METHODS) == "fft" and precision == "exact":
            raise InputError('method "fft" has no exact form. Ask for digits, or use another method.')
        terms = self._terms(quantity)
        law = terms.laws[0]
        if law.compound.sizes.dtype == object and len(law.compound.sizes):
            raise InputError("A symbolic loss has no place on the grid. Use pgf, mgf or cumulant instead.")
        if terms.bands[0].is_empty:
            return FiniteLaw(_certain, 1)
        if precision != "exact" and (float_law := law.float_law()) and float_law.crowding() > 1:
            raise self._too_fine(quantity, float_law.crowding())
        if method in ("recursion", "fft"):
            return self._keep(
                (quantity, method), lambda: PaperLaw(self._compound(quantity, "this method"), method)
            )
        if not terms.is_plain:
            return SignedLaw(terms)
        return (
            law
            if method == "auto"
            else self._keep((quantity, method), lambda: CompoundLaw(law.compound, False))
        )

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
        return sum(self.banding.units.tolist())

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
        float_law = self._terms("loss").laws[0].float_law()
        log_bound = (
            0
            if float_law is None or not self._terms("loss").is_plain
            else float_law.bounds.log_bound(total + 1)
        )
        return float(f"1e{math.ceil(max(log_bound / math.log(10), -300))}")

    def _joint(self, groups: Groups, precision: Precision) -> CompoundJoint:
        return CompoundJoint(self._terms("loss"), partial(self._law, "loss", precision), self.unit, groups)

    def _groups(self, by: str) -> Groups:
        return Groups(self.portfolio, by, self._sectors.labels())

    def _factors(self) -> dict[Hashable, int]:
        return self._sectors.gammas.positions()

    def given(self, *, defaulted: Any = (), survived: Any = (), factor: Any = None) -> Self:
        """Return the model given that these obligors (one, or a list) default and those survive.

        Its losses include theirs. `factor` puts a factor at a level: "99%" is the worst year in a hundred.
        For one of several, give a mapping by sector, or by the names of the `gammas`. A sector that shares
        gammas holds them at their means given its level, which keeps the conditional expected loss only.
        """
        model = super().given(defaulted=defaulted, survived=survived, factor=factor)
        if factor is not None:
            self._sectors.gammas.question(model._evidence.factors)
        return model

    def _is_possible(self, row: int, state: int) -> bool:
        return not state or bool(self.portfolio.require_pd().nonzero[row])

    def _chance(self, K: Arithmetic, evidence: Evidence) -> Scalar:
        return self._counting(self._keep("counted", self._counted_pds), evidence).chance(K)

    def _pds(self, K: Arithmetic) -> np.ndarray:
        terms = self._terms("defaults")
        return terms.mix(K, (bands.default_probabilities(K) for bands in terms.bands))

    def _simulated(self, groups: Groups | None = None) -> Simulation:
        if groups is not None and groups.by == "sector" and self.portfolio.sector is None:
            raise InputError('With weights on sectors, by="sector" is computed only. Leave out samples.')
        return super()._simulated()

    def _draws(self) -> Defaults:
        survivals = replace(self._evidence, named=tuple(pair for pair in self._evidence.named if not pair[1]))
        return poisson_draws(
            self._counting(self.portfolio.require_pd(), survivals).bands[0], self._evidence.rows(1)
        )

    def _excess_slopes(self, threshold: int) -> Slopes:
        law = self._terms("loss").laws[0]
        return Slopes(
            partial(slopes.to_pds, self._sectors, self.banding, law, threshold),
            partial(slopes.to_variances, law, threshold),
            self._sectors.gammas.names,
            np.zeros(len(self.portfolio), dtype=bool),
        )

    def to_frame(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return the variance and the expected loss of the specific share, and then of each sector."""
        losses = self.contributions("mean", by="sector", precision=precision)
        variances = evaluate(self._sectors.variances, self._precision(precision))
        return pd.DataFrame({"variance": variances, "expected_loss": losses}, index=losses.index)

    def __repr__(self) -> str:
        gammas = self._sectors.gammas.names
        sharing = (
            "" if gammas == self._sectors.names else f" on {len(gammas):,} gamma{'s' * (len(gammas) > 1)}"
        )
        return (
            f"<CreditRiskPlus: {len(self.portfolio):,} obligors, {len(self._sectors.names):,} sectors{sharing}, "
            f"unit {readable(self.unit)}{self._fates()}>"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=20)}"


def _table(values: np.ndarray, rows: Sequence[Hashable], columns: Sequence[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(values, *(pd.Index(list(labels), tupleize_cols=False) for labels in (rows, columns)))


def _certain(K: Arithmetic) -> np.ndarray:
    return K.ones(1)
