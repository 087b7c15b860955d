"""`FactorModel`: Merton's model and the t-copula of a book."""

import math
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    choice,
    positive,
    resolve_precision,
)
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import ROUNDINGS
from toricrisk.distribution.law import of_exposures
from toricrisk.errors import InputError, shown
from toricrisk.factor.assets import AssetCorrelations, asset_correlations
from toricrisk.factor.copula import Copula
from toricrisk.factor.draws import AssetDraws, at_levels
from toricrisk.factor.grades import GradedBook
from toricrisk.factor.limits.derivations import Derivation, derive_adjustments
from toricrisk.factor.limits.large_book import LargeBook
from toricrisk.factor.loadings import of_sectors, of_table
from toricrisk.factor.sampling.planning import plan
from toricrisk.factor.sampling.scores import Scores
from toricrisk.factor.sectors.book import SectorBook
from toricrisk.factor.sectors.nesting import UnequalCorrelationsError, nesting_of
from toricrisk.factor.shares import ExcessSlopes, FactorJoint
from toricrisk.factor.student import degrees_of_freedom
from toricrisk.factor.thresholds import Thresholds
from toricrisk.factor.unnested import MeansOnly, pds_by_kind, stressed_pds
from toricrisk.joint.aim import Aim
from toricrisk.joint.correlations import is_matrix
from toricrisk.joint.evidence import Evidence
from toricrisk.joint.groups import Groups
from toricrisk.joint.model import BookModel, Slopes
from toricrisk.joint.shares import Joint
from toricrisk.joint.simulation import Defaults, Sampler, Simulation
from toricrisk.mixture.laws import IntegralDistribution, LongLaw
from toricrisk.mixture.rounding import banded, warn_if_rounded
from toricrisk.portfolio import Banding, Portfolio
from toricrisk.portfolio.severities import Severities


class FactorModel(BookModel):
    """Obligor i defaults when (sqrt(rho_i) F_i + sqrt(1 - rho_i) e_i) / W is below the threshold of its PD.

    F_i is its sector's factor, or the weighted sum of several scaled to variance 1. The factors and the e_i are
    standard normal, and dof W^2 is chi-squared. Any parameter may be a symbol. The law is computed if all the
    distinct F_i have one correlation, and can always be simulated.

    Parameters
    ----------
    portfolio : Portfolio
    asset_correlation : number, sequence or mapping
        One rho for all, or one for each obligor, rating or sector.
    sector_correlation : number, DataFrame or mapping by pairs
        The correlations of the sectors' factors, aligned by name. At 1 there is one factor.
    loadings : array, DataFrame or mapping by factor
        In place of both correlations, the coefficients on independent factors: a row for each obligor, rating
        or sector. The squares of a row sum to its rho.
    dof : number
        The degrees of freedom of the t-copula. By default W = 1, which is Merton's model.
    unit : number, optional
        The step of the grid of losses. By default it divides every loss, if that grid is short enough.
    rounding : "split", "up" or "nearest"
        As in `Portfolio.band`.

    Attributes
    ----------
    portfolio : Portfolio
    asset_correlation, dof

    Examples
    --------
    >>> book = Portfolio(exposure=[8, 5, 4], pd=["0.023", "0.103", "0.089"], names=["Acme", "Bolt", "Cork"])
    >>> model = FactorModel(book, asset_correlation="0.25")
    >>> model.given(defaulted="Acme").default_probabilities(precision=10)["Bolt"]
    0.2445090433
    """

    def __init__(
        self,
        portfolio: Portfolio,
        asset_correlation: Any = None,
        *,
        sector_correlation: Any = 1,
        loadings: Any = None,
        dof: Number = math.inf,
        unit: Number = None,
        rounding: str = "split",
    ) -> None:
        super().__init__(portfolio)
        if loadings is not None:
            if (
                asset_correlation is not None
                or is_matrix(sector_correlation)
                or str(sector_correlation) not in ("1", "None")
            ):
                raise InputError(
                    "loadings settle every correlation, so leave out asset_correlation and sector_correlation."
                )
            self._loadings, shares = of_table(portfolio, loadings)
            asset_correlation = shares[self._loadings.kinds] if len(portfolio) else 0
        elif asset_correlation is None:
            raise InputError("Give asset_correlation, such as 0.2, or loadings.")
        else:
            self._loadings = of_sectors(portfolio, 1 if sector_correlation is None else sector_correlation)
        self.asset_correlation = rho = asset_correlations(asset_correlation)
        self._has_table, self._is_matrix = (
            loadings is not None,
            isinstance(rho, AssetCorrelations) and rho.is_matrix,
        )
        if self._is_matrix and not self._loadings.is_single:
            raise InputError(
                "A matrix in asset_correlation settles every pair of obligors, so leave out sector_correlation."
            )
        self.dof = degrees_of_freedom(math.inf if dof is None else dof)
        self._rows = (
            rho.rows(portfolio) if isinstance(rho, AssetCorrelations) else np.zeros(len(portfolio), np.intp)
        )
        self._unit = None if unit is None else positive(unit, "unit")
        self._rounding = choice(rounding, "rounding", ROUNDINGS)

    def __repr__(self) -> str:
        correlation, shock = self._loadings.correlation, "" if self.dof is sympy.oo else f", dof={self.dof}"
        factors = f"asset_correlation={shown(self.asset_correlation, 40)}"
        if self._has_table:
            factors = f"loadings=<{len(self.portfolio):,} x {len(correlation.sectors)} values>"
        elif not self._loadings.is_single:
            factors += f", sector_correlation={shown(correlation, 40)}"
        return f"<FactorModel: {len(self.portfolio):,} obligors, {factors}{shock}{self._fates()}>"

    @property
    def sector_correlation(self) -> Any:
        """The sectors' one correlation, or else their matrix, exactly. It is None if `loadings` were given."""
        correlation = self._loadings.correlation
        if self._has_table:
            return None
        return correlation.to_frame() if correlation.common is None else EXACT.number(correlation.common)

    @cached_property
    def banding(self) -> Banding:
        """What the grid of losses changed."""
        return banded(
            self.portfolio, self._unit, self._rounding, lambda row: shown(self.portfolio.names[row])
        )

    @property
    def unit(self) -> Fraction:
        """The step of the grid of losses."""
        return self.banding.unit

    def _precision(self, precision: Precision | None) -> Precision:
        return resolve_precision(
            precision,
            [self.portfolio.pd, self.portfolio.lgd_std, self.asset_correlation, self.dof, self._loadings],
        )

    def _correlations(self, rows: np.ndarray | slice = slice(None)) -> Sequence[ExactValue]:
        rho, rows = self.asset_correlation, self._rows[rows]
        if not isinstance(rho, AssetCorrelations):
            return [rho] * len(rows)
        if rho.is_matrix:
            raise InputError("A matrix of asset correlations has more than one factor. Use simulate_losses.")
        return rho.values.exact[rows].tolist()

    def _book_of(
        self, rows: np.ndarray, pds: Iterable[ExactValue], severities: Severities, evidence: Evidence
    ) -> GradedBook:
        """Return the obligors at some rising rows, which include the named ones."""
        named = tuple((int(np.searchsorted(rows, row)), state) for row, state in evidence.named)
        book = partial(GradedBook, pds, self._correlations(rows), severities, None, self.dof, named)
        if self._loadings.is_single:
            return book(dict(evidence.factors).get(0))
        return book(None, nesting_of(self._loadings, rows, evidence.factors))

    def _counted(self, rows: np.ndarray, evidence: Evidence) -> GradedBook:
        ones = Severities(np.ones(len(rows), np.int64))
        return self._book_of(rows, self.portfolio.require_pd().at(rows), ones, evidence)

    def _graded(self, quantity: str) -> GradedBook:
        def make() -> GradedBook:
            rows = np.arange(len(self.portfolio))
            if quantity == "defaults":
                return self._counted(rows, self._evidence)
            if not self._loadings.is_single:  # refuses before the losses are put on a grid
                nesting_of(self._loadings, rows, self._evidence.factors)
            return self._book_of(rows, self.banding.pd, self.banding.severities, self._evidence)

        return self._keep(quantity, make)

    def _law(self, quantity: str, precision: Precision) -> FiniteLaw:
        graded = self._graded(quantity)
        law = self._keep((quantity, "law"), graded.law)
        is_costly = self.dof is not sympy.oo or not self._loadings.is_single
        if is_costly and 1 not in graded.correlations and graded.book.classes.points > 1:
            is_long = isinstance(law, LongLaw) and precision == "float64"
            graded.book.require_affordable(precision, law.usual_cut if is_long else None)
        if quantity == "loss" and self._unit is None:
            warn_if_rounded(self.banding, precision)
        return law

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        chosen = self._precision(precision)
        return IntegralDistribution(self._law("defaults", chosen), chosen, quantity="defaults")

    def losses(self, *, precision: Precision | None = None) -> Distribution:
        chosen = self._precision(precision)
        law = IntegralDistribution(self._law("loss", chosen), chosen, unit=self.unit)
        return of_exposures(law, self.portfolio.exposure)

    def _joint(self, groups: Groups, precision: Precision) -> Joint:
        try:
            book = self._graded("loss").book
        except UnequalCorrelationsError:
            return MeansOnly(lambda K: groups.total(K, self.portfolio.loss.array(K) * self._settled_pds(K)))
        return FactorJoint(book, partial(self._law, "loss", precision), self.unit, groups)

    def _factors(self) -> dict[Hashable, int]:
        if self._loadings.is_single and not self._has_table:
            return dict.fromkeys(self.portfolio.sectors or ["general"], 0)
        return {name: k for k, name in enumerate(self._loadings.correlation.sectors)}

    def _is_possible(self, row: int, state: int) -> bool:
        return bool(self.portfolio.require_pd()[row] != 1 - state)

    def _are_independent(self, first: int, second: int) -> bool:
        if self.dof is not sympy.oo:
            return False
        rows, evidence = np.array([first, second]), self._evidence
        if 0 in self._correlations(rows) or self._loadings.is_single:
            return bool(evidence.factors) or 0 in self._correlations(rows)
        named = np.array([row for row, _ in evidence.named], dtype=np.intp)
        sites, homes = nesting_of(self._loadings, np.append(rows, named), evidence.factors)
        is_given = any(sites.values[home] is not None for home in homes[:2])
        return bool(is_given or (homes[0] != homes[1] and sites.correlation == 0))

    def _chance(self, K: Arithmetic, evidence: Evidence) -> Scalar:
        rows = np.array([row for row, _ in evidence.named], dtype=np.intp)
        if len(rows) == 1 and not evidence.factors:
            pd = self.portfolio.require_pd()[rows[0]]
            return K.number(pd if evidence.named[0][1] else 1 - pd)
        return self._counted(rows, evidence).book.chance(K)

    def _copula(self, first: Hashable, second: Hashable) -> tuple[Copula, ExactValue, ExactValue] | None:
        """Return the copula of two obligors and their PDs, where that is all that their defaults depend on."""
        rows, rho = np.array([*map(self.portfolio.position, (first, second))]), self.asset_correlation
        pds = self.portfolio.require_pd().at(rows)
        if self._evidence or rows[0] == rows[1] or any(pd in (0, 1) for pd in pds):
            return None
        r = rho.between(*self._rows[rows]) if isinstance(rho, AssetCorrelations) else rho
        return Copula(asset_correlation=r * self._loadings.between(*rows), dof=self.dof), pds[0], pds[1]

    def joint_pd(self, first: Hashable, second: Hashable, *, precision: Precision | None = None) -> Any:
        if (pair := self._copula(first, second)) is None:
            return super().joint_pd(first, second, precision=precision)
        return pair[0].cdf(*pair[1:], precision=self._precision(precision))

    def default_correlation(
        self, first: Hashable, second: Hashable, *, precision: Precision | None = None
    ) -> Any:
        if (pair := self._copula(first, second)) is None:
            return super().default_correlation(first, second, precision=precision)
        return pair[0].default_correlation(*pair[1:], precision=self._precision(precision))

    def _pds(self, K: Arithmetic) -> np.ndarray:
        evidence, pds = self._evidence, self.portfolio.require_pd()
        if not evidence:
            return pds.array(K)
        if not (evidence.named or self._loadings.is_single):
            if not self._loadings.free_symbols:
                at_levels(self._loadings.correlation.root, evidence.factors)
            graded = GradedBook(
                pds, self._correlations(), Severities(np.ones(len(pds), np.int64)), None, self.dof
            )
            return stressed_pds(K, graded, self._loadings, evidence.factors)
        try:
            return self._graded("defaults").book.pds(K)
        except UnequalCorrelationsError:
            return pds_by_kind(K, self._loadings, evidence, lambda rows: self._counted(rows, evidence))

    def _assets(self) -> AssetDraws:
        """Return the asset values, given the levels of any factors."""
        rho = self.asset_correlation
        if isinstance(rho, AssetCorrelations) and rho.is_matrix:
            if self._evidence.factors:
                raise InputError("A matrix of asset correlations has no one factor to give a level to.")
            loadings, residuals = rho.root[self._rows], np.zeros(len(self._rows))
        else:
            shares = rho.values.floats if isinstance(rho, AssetCorrelations) else FLOAT64.array([rho])
            loadings = np.sqrt(shares)[self._rows, None] * self._loadings.independent()[self._loadings.kinds]
            residuals = np.sqrt(1 - shares)[self._rows]
        thresholds = -Thresholds(self.portfolio.require_pd(), self.dof, sympy.S.One).floats
        draws = AssetDraws(thresholds, loadings, residuals, float(self.dof))
        levels = self._evidence.factors
        return draws.given_factors(*at_levels(self._loadings.correlation.root, levels)) if levels else draws

    def _draws(self) -> Defaults:
        return self._keep("assets", self._assets).given(self._evidence.named)

    def _sampler(self, simulation: Simulation, aim: Aim, is_required: bool) -> Sampler | None:
        if self._is_matrix and is_required:
            raise InputError(
                'A matrix of asset correlations has no factors to shift. Give loadings, or use method="plain".'
            )
        if self._is_matrix or not (is_required or aim or not self._loadings.is_single):
            return None

        def planned() -> Sampler | None:
            book = Scores.of(self._keep("assets", self._assets), self._evidence.named, self.portfolio)
            return plan(book, simulation, aim) if np.any(book.bands >= 0) else None

        return self._keep(aim, planned)

    def _large_book(self) -> LargeBook:
        if self.dof is not sympy.oo or self._evidence:
            raise InputError(
                "The approximation is for normal factors, before given(). Use losses or simulate_losses."
            )
        return self._keep("large", lambda: LargeBook(self.portfolio, self._correlations(), self._loadings))

    def approximate_value_at_risk(self, level: Number, *, precision: Precision | None = None) -> Value:
        """Return the large-book limit of the value at risk, plus Pykhtin's two adjustments."""
        return self._large_book().total("value_at_risk", level, precision)

    def approximate_expected_shortfall(self, level: Number, *, precision: Precision | None = None) -> Value:
        """Return the same for the expected shortfall."""
        return self._large_book().total("expected_shortfall", level, precision)

    def approximation(
        self, measure: str, level: Number, *, precision: Precision | None = None
    ) -> pandas.Series:
        """Return either of those in its parts: the limit, the multi-factor and granularity terms, and the total."""
        return self._large_book().table(measure, level, precision)

    @staticmethod
    def derivation() -> Derivation:
        """Derive the limit and the adjustments, step by step in SymPy."""
        return derive_adjustments()

    def _excess_slopes(self, threshold: int) -> Slopes:
        graded, rho = self._graded("loss"), self.asset_correlation
        slopes = ExcessSlopes(graded, self.dof, threshold)
        names = rho.names(self.portfolio) if isinstance(rho, AssetCorrelations) else ["asset_correlation"]
        to_assets = partial(slopes.to_correlations, self._rows, len(names))
        has_sectors = (
            isinstance(book := graded.book, SectorBook)
            and not self._has_table
            and self._loadings.has_one_factor_each
        )

        def to_dependence(K: Arithmetic) -> np.ndarray:
            if has_sectors and isinstance(book, SectorBook):
                return np.append(to_assets(K), book.excess_slope(K, threshold))
            return to_assets(K)

        return Slopes(
            lambda K: slopes.to_pds(K) * self.banding.scales.array(K),
            to_dependence,
            [*names, "sector_correlation"] if has_sectors else names,
            (book.grades < 0) & self.portfolio.loss.nonzero,
        )
