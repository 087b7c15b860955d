"""Vasicek's law: the default rate of Merton's model as the number of obligors grows."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    choice,
    evaluate,
    integer,
    probability,
    rational,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import repeated
from toricrisk.distribution import Distribution
from toricrisk.distribution.continuous import (
    ContinuousDistribution,
    TransformedNormal,
    without_float64,
)
from toricrisk.distribution.law import as_array, elementwise, of_exposures
from toricrisk.errors import InputError
from toricrisk.factor.conditional import conditional_score
from toricrisk.factor.correlation import covariance, pair_covariance, threshold
from toricrisk.factor.grades import like_obligors
from toricrisk.factor.limits.derivations import Derivation, derive_vasicek
from toricrisk.factor.limits.large_book import MEASURES, LargeBook
from toricrisk.factor.loadings import Loadings
from toricrisk.factor.parameters import Parametrized, asset_correlation_from, equation
from toricrisk.mixture.laws import IntegralDistribution
from toricrisk.portfolio import Portfolio


@dataclass(frozen=True)
class _VasicekLaw(TransformedNormal):
    pd: sympy.Expr
    rho: sympy.Expr
    high = sympy.S.One

    def stress(self, K: Arithmetic, score: Any) -> Scalar:
        """Return minus the factor at which the conditional PD is Phi(score)."""
        K.escalate_if(lambda: K.number(self.rho) < 1e-6)
        return (K.sqrt(K.number(1 - self.rho)) * score - threshold(K, self.pd)) / K.sqrt(K.number(self.rho))

    def score(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        """Return the normal quantile of the value at risk."""
        return conditional_score(K, self.pd, self.rho, -threshold(K, level))

    def density(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        z = threshold(K, x)
        a = self.stress(K, z)
        value = K.sqrt(K.number((1 - self.rho) / self.rho)) * K.exp((z * z - a * a) / 2)
        return continued(value, (self.rho,), (self.rho - 1,))

    def density_at_end(self, end: sympy.Expr) -> sympy.Expr:
        # The exponent is quadratic in the score, and its leading term decides.
        terms = 2 * self.rho - 1, (self.pd - sympy.S.Half) * (2 * end - 1)
        cases = [case for term in terms for case in ((sympy.oo, term > 0), (0, term < 0))]
        return sympy.Piecewise(*cases, (1, True))

    def normal_score(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return self.stress(K, threshold(K, x))

    def _covariance(self, K: Arithmetic, y: Scalar, log_scale: Any = 0) -> Scalar:
        """Return the covariance of one default and the event that the factor is below y."""
        loading = K.sqrt(K.number(self.rho))
        gap = 1 - loading if K is EXACT else K.number(1 - self.rho) / (1 + loading)
        return covariance(K, threshold(K, self.pd), y, loading, gap, log_scale)

    def excess(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        y = -self.stress(K, threshold(K, x))
        return self._covariance(K, y) + K.number(self.pd - x) * K.normal_cdf(y)

    def quantile(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        return K.normal_cdf(self.score(K, level))

    def tail_mean(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        y, tail = -threshold(K, level), K.number(1 - level)
        if K is FLOAT64:
            return min(1, K.number(self.pd) + self._covariance(K, y, np.log(tail)))
        value, pd = K.number(self.pd) + self._covariance(K, y) / tail, self.pd
        return continued(value, (pd, 0), (pd - 1, 1), (self.rho - 1, sympy.Min(1, pd / (1 - level))))

    def mean(self, K: Arithmetic) -> Scalar:
        return K.number(self.pd)

    def variance(self, K: Arithmetic) -> Scalar:
        return pair_covariance(K, self.pd, self.pd, self.rho)


class Vasicek(Parametrized):
    """The share of an infinitely fine portfolio that defaults in Merton's model.

    Parameters
    ----------
    pd : number
    asset_correlation, default_correlation : number
        Give one of them.

    Examples
    --------
    >>> Vasicek(pd="0.01", asset_correlation="0.2").losses(precision=22).value_at_risk("0.999")
    0.1455252661310713334144
    """

    _fields = ("pd", "asset_correlation")

    def __init__(
        self, pd: Number, asset_correlation: Number = None, *, default_correlation: Number = None
    ) -> None:
        self.pd = probability(pd, "pd")
        self.asset_correlation = asset_correlation_from(self.pd, asset_correlation, default_correlation)
        self._law = _VasicekLaw(self.pd, self.asset_correlation)
        self._is_discrete = self.pd in (0, 1) or self.asset_correlation in (0, 1)

    def _formula(self) -> Any:
        x = sympy.Symbol("x", positive=True)
        return None if self._is_discrete else equation("F", x, self._law.at_most(EXACT, x))

    def losses(self, *, precision: Precision | None = None) -> ContinuousDistribution | Distribution:
        """Return the law of the loss as a share of the total. It is discrete if a parameter is 0 or 1."""
        chosen = self._precision(precision)
        if not self._is_discrete:
            return ContinuousDistribution(self._law, chosen)
        constant = self.asset_correlation == 0 and self.pd != 0
        unit = rational(self.pd, "With no correlation the loss is constant. pd") if constant else Fraction(1)
        law = like_obligors(1, 1 if constant else self.pd, 1)
        return of_exposures(Distribution(law, chosen, unit=unit), [1])

    def granularity_adjustment(
        self,
        obligors: Any,
        level: Number,
        *,
        measure: str = "value_at_risk",
        precision: Precision | None = None,
    ) -> Value:
        """Return what a finite portfolio adds to a risk measure of the loss share, to order 1 / obligors.

        `obligors` is a number, or a `Portfolio`, whose own PDs and random LGDs are used; the share is then of
        the sum of its losses at default. `measure` may also be ``"expected_shortfall"``.
        """
        choice(measure, "measure", MEASURES)
        law, book, is_own = self._law, Portfolio([1], self.pd), False
        if isinstance(obligors, Portfolio):
            if not obligors.loss.nonzero.any():
                raise InputError("The portfolio can lose nothing, so it has no loss share.")
            pds = obligors.pd or repeated(self.pd, "pd", len(obligors))
            losses = obligors.loss.exact
            if is_own := bool(len(obligors.loans.random) or any(pds.exact[losses != 0] != law.pd)):
                book, obligors = obligors if obligors.pd else obligors.with_pds(pds), sum(losses)
            else:  # it counts as one over its Herfindahl index
                obligors = sum(losses) ** 2 / sum(losses**2)
        n = EXACT.number(obligors) if is_own else between(obligors, "obligors", 1)
        chosen = self._precision(precision, n, book, book.lgd_std, *as_array(level).flat)
        if law.rho == 0 and law.pd not in (0, 1):
            raise InputError(
                "With no correlation the gap is of order 1 / sqrt(obligors), so this expansion does not "
                "apply. Read the finite law from Merton.defaults."
            )

        def at(level: Number) -> Value:
            share = between(level, "level", 0, 1, ends="()")
            is_even = measure == "value_at_risk" and law.pd == share == sympy.S.Half
            if (law.rho == 1 and not len(book.loans.random)) or (
                not is_own and (self._is_discrete or is_even)
            ):
                return evaluate(lambda K: K.number(0), chosen)
            large = LargeBook(book, [law.rho] * len(book), Loadings.single(len(book)))
            terms = large.terms(measure, share, with_limit=False)

            def kernel(K: Arithmetic) -> Scalar:
                return terms(K)[2] / K.number(n)

            if is_own:
                large.question_sizes(share)
            value = evaluate(kernel if is_own else without_float64(kernel), chosen)
            edges = [] if is_own else [(law.pd, 0), (law.pd - 1, 0), (law.rho - 1, 0)]
            return continued(value, *edges, (law.rho,))

        return elementwise(at, level)

    def distance(self, obligors: Number) -> float:
        """Return the largest gap between the cdf of this law and that of a finite pool's default rate."""
        n = integer(obligors, "obligors", 1)
        finite = IntegralDistribution(
            like_obligors(n, self.pd, self.asset_correlation), self._precision("float64")
        )
        if self.pd in (0, 1) or self.asset_correlation == 1:
            return 0.0
        if self.asset_correlation == 0:
            last_below = sympy.ceiling(n * self.pd) - 1
            return max(finite.cdf(last_below), finite.sf(n * self.pd))
        steps, scores = finite.cdf(np.arange(n)), FLOAT64.normal_quantile(np.arange(1, n) / n)
        if sign(self.asset_correlation - sympy.Rational(2, 10**6)) > 0:
            inner = FLOAT64.normal_cdf(self._law.stress(FLOAT64, scores))
        else:
            inner = self.losses(precision="float64").cdf([Fraction(k, n) for k in range(1, n)])
        limit = np.concatenate([[0], inner, [1]])
        return float(max(np.abs(steps - limit[:-1]).max(), np.abs(steps - limit[1:]).max()))

    @staticmethod
    def derivation() -> Derivation:
        """Derive the limit, its density, its risk measures and the adjustment, step by step in SymPy."""
        return derive_vasicek()
