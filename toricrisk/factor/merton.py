"""`Merton`, the one-factor normal model of defaults, and the two models that turn back into it."""

from concurrent.futures import Executor
from typing import Any

import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    between,
    evaluate,
    exact,
    integer,
    non_negative,
    probability,
    resolve_precision,
)
from toricrisk.arithmetic.quadrature import normal_density
from toricrisk.distribution import Distribution
from toricrisk.distribution.continuous import infinity, without_float64
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.distribution.montecarlo import Seed
from toricrisk.distribution.simulated import SimulatedDistribution
from toricrisk.errors import InputError, shown
from toricrisk.factor.assets import asset_correlations
from toricrisk.factor.conditional import binomial_mixture, conditional_pd, conditional_score
from toricrisk.factor.correlation import pair_covariance, threshold
from toricrisk.factor.grades import like_obligors
from toricrisk.factor.limits.logistic import LogisticPool
from toricrisk.factor.limits.poisson_lognormal import LognormalCounts
from toricrisk.factor.limits.vasicek import Vasicek
from toricrisk.factor.model import FactorModel
from toricrisk.factor.parameters import Parametrized, asset_correlation_from, equation
from toricrisk.factor.states import by_state, symbols_in
from toricrisk.factor.time_series.factor_process import MertonProcess
from toricrisk.factor.time_series.memory import Memory
from toricrisk.mixture.custom import BetaMixture
from toricrisk.mixture.laws import IntegralDistribution, count_distance
from toricrisk.portfolio import Portfolio


class PoissonLognormal(LognormalCounts):
    """A count of defaults that is Poisson with the intensity median x exp(alpha Y), Y standard normal.

    A high factor is a bad year here, as in the notes after their change of sign.

    Parameters
    ----------
    median : number
        The median intensity. The mean is exp(alpha^2 / 2) times as large.
    alpha : number
        The standard deviation of the log intensity.

    Examples
    --------
    >>> PoissonLognormal(median=3, alpha="1.4").defaults(precision=22).pmf(1000)
    5.230081461979622221296e-8
    """

    def merton(self, obligors: Number) -> "Merton":
        """Return the Merton model for this many obligors; the inverse of `Merton.poisson_lognormal`."""
        score, slope = self._probit_line(obligors)
        if self._is_constant:
            return Merton(self.median / between(obligors, "obligors", 1), 0)
        return Merton(EXACT.normal_cdf(score / sympy.sqrt(1 + slope**2)), slope**2 / (1 + slope**2))


class LogisticMerton(LogisticPool):
    """The mixture with logit G(y) = logit(pd) / sqrt(1 - rho) - alpha y, as `Merton.logistic` gives it."""

    def poisson_lognormal(self, obligors: Number) -> PoissonLognormal:
        """Return the limit in which obligors x pd ** (1 / sqrt(1 - rho)) keeps its present value."""
        power = 1 / sympy.sqrt(1 - self.asset_correlation)
        return PoissonLognormal(between(obligors, "obligors", 1) * self.pd**power, self.alpha)


class Merton(Parametrized):
    """The one-factor normal model of defaults. A high factor is a good year.

    Parameters
    ----------
    pd : number, optional
        The mean PD of like obligors. A portfolio brings its own.
    asset_correlation : number, sequence, mapping or matrix
        One value for every pair. For a portfolio it may be one for each obligor, rating or sector (a pair
        then has the geometric mean), or a full matrix, which only `simulate_losses` takes.
    default_correlation : number
        In place of `asset_correlation`, which is then solved for.

    Attributes
    ----------
    pd, asset_correlation : sympy.Expr
        Exact; ``evalf(n)`` gives the digits of a solved asset correlation.

    Examples
    --------
    >>> merton = Merton(pd="0.01", asset_correlation="0.2")
    >>> merton.defaults(100, precision=22).pmf(100)
    1.023913868838391548780e-18
    >>> merton.default_correlation(precision=10)
    0.02413304839
    """

    _fields = ("pd", "asset_correlation")

    def __init__(
        self, pd: Number = None, asset_correlation: Any = None, *, default_correlation: Number = None
    ) -> None:
        self.pd = None if pd is None else probability(pd, "pd")
        if default_correlation is None and asset_correlation is not None:
            self.asset_correlation: Any = asset_correlations(asset_correlation)
        else:
            self.asset_correlation = asset_correlation_from(self.pd, asset_correlation, default_correlation)
        self._default_correlation = None if default_correlation is None else exact(default_correlation, "")

    def _rho(self) -> sympy.Expr:
        if not isinstance(self.asset_correlation, sympy.Expr):
            raise InputError("This needs one asset correlation for all obligors; the model has several.")
        return self.asset_correlation

    def _like(self) -> tuple[sympy.Expr, sympy.Expr]:
        if self.pd is None:
            raise InputError("This needs the PD of like obligors. Give pd, or ask for losses(portfolio).")
        return self.pd, self._rho()

    def _formula(self) -> Any:
        if self.pd is None or not isinstance(self.asset_correlation, sympy.Expr):
            return None
        y = sympy.Symbol("y", real=True)
        return equation("G", y, self.conditional_pd(y))

    def conditional_pd(self, y: Number, *, precision: Precision | None = None) -> Value:
        """Return G(y), the PD given the factor; a formula if y or a parameter is a symbol."""
        pd, rho = self._like()
        chosen = self._precision(precision, *as_array(y).flat)
        return elementwise(lambda y: evaluate(lambda K: conditional_pd(K, pd, rho, exact(y, "y")), chosen), y)

    def binomial_mixture(self, obligors: Number, defaults: Number) -> sympy.Expr:
        """Return P(that many defaults) as a formula, in which both counts may be symbols."""
        pd, rho = self._like()
        n, k = non_negative(obligors, "obligors"), non_negative(defaults, "defaults")
        for count, name in ((n, "obligors"), (k, "defaults")):
            if count.is_number:
                integer(count, name)
        return binomial_mixture(pd, rho, n, k)

    def defaults(self, obligors: Number | Portfolio, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults among this many like obligors, or in a portfolio."""
        if isinstance(obligors, Portfolio):
            return self._of(obligors).defaults(precision=self._precision(precision, obligors.require_pd()))
        law = like_obligors(integer(obligors, "obligors"), *self._like())
        return IntegralDistribution(law, self._precision(precision), quantity="defaults")

    def _of(self, portfolio: Portfolio, **options: Any) -> FactorModel:
        if not isinstance(portfolio, Portfolio):
            raise InputError(f"portfolio is {shown(portfolio)}; give a Portfolio.")
        return FactorModel(portfolio, self.asset_correlation, **options)

    def losses(
        self,
        portfolio: Portfolio,
        *,
        unit: Number = None,
        rounding: str = "up",
        precision: Precision | None = None,
    ) -> Distribution:
        """Return the law of a portfolio's loss, at the portfolio's own PDs.

        Losses are rounded to whole multiples of `unit`, as `Portfolio.band` does, and the PDs of those
        that move are rescaled to keep each expected loss. An automatic unit that moves any gives a warning.
        """
        model = self._of(portfolio, unit=unit, rounding=rounding)
        return model.losses(precision=self._precision(precision, portfolio.pd, portfolio.lgd_std))

    def simulate_losses(
        self,
        portfolio: Portfolio,
        *,
        samples: Number = 100_000,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> SimulatedDistribution:
        """Simulate a portfolio's loss without rounding; this also takes a matrix of asset correlations."""
        return self._of(portfolio).simulate_losses(samples=samples, rng=rng, executor=executor)

    def default_correlation(self, other_pd: Number = None, *, precision: Precision | None = None) -> Value:
        """Return the correlation of two default indicators; the second obligor may have another PD.

        Where a PD is 0 or 1 this gives the limit: 0, or 1 for equal PDs at an asset correlation of 1.
        """
        pd, rho = self._like()
        chosen = self._precision(precision, *as_array(other_pd).flat)

        def at(other_pd: Number) -> Value:
            other = pd if other_pd is None else probability(other_pd, "other_pd")
            known = sympy.S.One if rho == 1 else self._default_correlation
            if other == pd and known is not None:
                return evaluate(lambda K: K.number(known), chosen)
            return evaluate(lambda K: pair_covariance(K, pd, other, rho, scaled=True), chosen)

        return elementwise(at, other_pd)

    def joint_pd(self, obligors: Number = 2, *, precision: Precision | None = None) -> Value:
        """Return the probability that this many given obligors all default."""
        (pd, rho), n = self._like(), integer(obligors, "obligors", 1, 100_000)

        def kernel(K: Arithmetic) -> Scalar:
            if n == 1 or rho == 1:
                return K.number(pd)
            if n == 2:
                return K.number(pd**2) + pair_covariance(K, pd, pd, rho)
            return K.number(self.binomial_mixture(n, n))

        return evaluate(kernel, self._precision(precision))

    @staticmethod
    def thresholds(probabilities: Any, *, precision: Precision | None = None) -> Value:
        """Return, for states listed from the best to default, the highest asset value that leads to each.

        `probabilities` is a row of a migration matrix (a mapping, Series or list), or the whole matrix.
        """
        chosen = resolve_precision(precision, symbols_in(probabilities))

        def top(worse: sympy.Expr, at_most: sympy.Expr) -> Value:
            if at_most in (0, 1):
                return infinity(chosen, 1 if at_most == 1 else -1)
            return evaluate(lambda K: threshold(K, at_most), chosen)

        return by_state(probabilities, top, "threshold")

    def conditional_migration(
        self, probabilities: Any, y: Number, *, precision: Precision | None = None
    ) -> Value:
        """Return the probability of each state given the factor; `probabilities` is as for `thresholds`."""
        rho, factor = self._rho(), exact(y, "y")
        chosen = self._precision(precision, factor, *symbols_in(probabilities))

        def share(worse: sympy.Expr, at_most: sympy.Expr) -> Value:
            def kernel(K: Arithmetic) -> Scalar:
                if at_most == worse:
                    return K.number(0)
                if at_most == 1 and rho != 1:  # by symmetry, with no difference to cancel
                    return conditional_pd(K, 1 - worse, rho, -factor)
                return conditional_pd(K, at_most, rho, factor) - conditional_pd(K, worse, rho, factor)

            return evaluate(without_float64(kernel), chosen)

        return by_state(probabilities, share, "probability")

    def vasicek(self) -> Vasicek:
        """Return the limit of the default rate as the number of obligors grows."""
        return Vasicek(*self._like())

    def beta_binomial(self) -> BetaMixture:
        """Return the beta mixture with the same PD and default correlation."""
        return BetaMixture(self._like()[0], self.default_correlation(precision="exact"))

    def logistic(self, beta: Number = "1.702") -> LogisticMerton:
        """Return the model with 1 / (1 + exp(-beta x)) in place of Phi(x). The default fits Phi best."""
        return LogisticMerton(*self._like(), beta)

    def poisson_lognormal(self, obligors: Number) -> PoissonLognormal:
        """Return the model whose log intensity is the tangent of ln(obligors G) at the median year.

        It is not a limit at a fixed asset correlation, and approaches only as that shrinks.
        """
        return _from_probit(*self._like(), obligors)

    def distance(self, other: Any, obligors: Number) -> float:
        """Return the total variation distance from the defaults of a mixture or another `Merton`."""
        return count_distance(self, other, obligors)

    def over_time(self, memory: Memory, obligors: Number) -> MertonProcess:
        """Return the yearly defaults of a pool of constant size, when the factor has this memory."""
        return MertonProcess(self, *self._like(), memory, obligors)


def _from_probit(pd: sympy.Expr, rho: sympy.Expr, obligors: Number) -> PoissonLognormal:
    """Match the value and the slope of the log intensity at the median year."""
    n = between(obligors, "obligors", 1)
    if pd == 1 or rho == 1:
        raise InputError("A PD or an asset correlation of 1 has no Poisson-lognormal counterpart.")
    if pd == 0 or rho == 0:
        return PoissonLognormal(n * pd, 0)
    score = conditional_score(EXACT, pd, rho, 0)
    median_pd = EXACT.normal_cdf(score)
    return PoissonLognormal(
        n * median_pd, sympy.sqrt(rho / (1 - rho)) * normal_density(EXACT, score) / median_pd
    )
