"""Counts driven by a normal factor with memory.

The covariance of two periods is a power series in their factors' correlation d, with coefficients a_j.
So V(T) = T Var K + the sum over j of a_j times the sum of d**j over pairs of periods, which each memory
has in closed form.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Number, Precision, Scalar, Value, evaluate, exact
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.quadrature import normal_density
from toricrisk.distribution.continuous import without_float64
from toricrisk.distribution.law import as_array, elementwise
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InputError, LimitError
from toricrisk.factor.correlation import covariance, pair_covariance, threshold
from toricrisk.factor.parameters import Parametrized
from toricrisk.factor.time_series.memory import Memory, count_or_symbol, evaluated, require_memory
from toricrisk.factor.time_series.process import CountProcess, poisson_counts
from toricrisk.factor.time_series.sums import Series

_SUMMED_DIRECTLY = 200


class FactorProcess(CountProcess):
    """A subclass gives the moments of one period, and the covariance at a factor correlation."""

    memory: Memory
    _is_independent: bool

    @abstractmethod
    def _one_period(self, K: Arithmetic) -> Scalar:
        """Return the variance of one count."""

    @abstractmethod
    def _covariances(self, K: Arithmetic, d: np.ndarray) -> np.ndarray:
        """Return the covariance of two counts whose factors have each of these correlations."""

    @abstractmethod
    def _coefficient(self, j: sympy.Expr) -> sympy.Expr:
        """Return a_j."""

    @abstractmethod
    def _sensitivity(self) -> sympy.Expr:
        """Return how far one unit of the factor moves the log intensity, or the normal score of the PD."""

    def _series(self, weight: Any) -> sympy.Expr:
        taken = {symbol.name for symbol in weight(sympy.Integer(2)).free_symbols | self.free_symbols}
        j = (sympy.Dummy if "j" in taken else sympy.Symbol)("j", integer=True, positive=True)
        term = 0 if self._is_independent else self._coefficient(j) * weight(j)
        return sympy.S.Zero if term == 0 else Series(term, (j, 1, sympy.oo))

    def _variance(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        alone = K.number(periods) * self._one_period(K)
        if self._is_independent or periods == 1:
            return alone
        if periods.free_symbols or periods > _SUMMED_DIRECTLY:
            series = self._series(lambda j: self.memory.pair_sum(periods, j))
            return alone + without_float64(lambda K: K.number(series))(K)
        lags = K.array(np.arange(1, int(periods)))
        return alone + 2 * np.sum((int(periods) - lags) * self._covariances(K, self.memory.at(K, lags)))

    def _leading_variance(self, periods: sympy.Expr) -> sympy.Expr:
        def linear() -> sympy.Expr:
            later = self._series(lambda j: self.memory.lag_sum(sympy.oo, j) - 1)
            return periods * (self._one_period(EXACT) + 2 * later)

        if self._is_independent:
            return linear()
        return self.memory.growth(periods, linear, self._coefficient(sympy.S.One))

    def _impact(self, shock: sympy.Expr, periods: sympy.Expr, precision: Precision) -> Any:
        slope = self._sensitivity()
        return evaluated(slope if slope == 0 else slope * shock * self.memory.lag_sum(periods), precision)

    def autocovariance(self, lag: Number, *, precision: Precision | None = None) -> Value:
        """Return the covariance of two counts this many periods apart; a symbol stands for 1 or more."""
        chosen = self._precision(precision, *as_array(lag).flat)

        def kernel(K: Arithmetic, lag: sympy.Expr) -> Scalar:
            if lag == 0:
                return self._one_period(K)
            d = K.array([self.memory.decay(lag)])
            return K.number(0) if self._is_independent else self._covariances(K, d)[0]

        def at(lag: Number) -> Value:
            apart = count_or_symbol(abs(exact(lag, "lag")), "lag", 0)
            return evaluate(lambda K: kernel(K, apart), chosen)

        return elementwise(at, lag)


class LognormalProcess(FactorProcess):
    """Poisson counts with a lognormal intensity, as `PoissonLognormal.over_time` gives them."""

    _fields = ("model", "memory")

    def __init__(self, model: Parametrized, median: sympy.Expr, alpha: sympy.Expr, memory: Memory) -> None:
        self.model, self.memory = model, require_memory(memory)
        self._median, self._alpha, self._level = median, alpha, median * sympy.exp(alpha**2 / 2)
        self._is_independent = 0 in (median, alpha)

    def _mean(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        return K.number(periods * self._level)

    def _leading_variance(self, periods: sympy.Expr) -> sympy.Expr:
        return continued(super()._leading_variance(periods), (self._alpha, periods * self._median))

    def _one_period(self, K: Arithmetic) -> Scalar:
        return K.number(self._level) + self._covariances(K, K.ones(1))[0]

    def _covariances(self, K: Arithmetic, d: np.ndarray) -> np.ndarray:
        return K.expm1(d * K.number(self._alpha**2)) * K.number(self._level**2)

    def _coefficient(self, j: sympy.Expr) -> sympy.Expr:
        return self._level**2 * self._alpha ** (2 * j) / sympy.factorial(j)

    def _sensitivity(self) -> sympy.Expr:
        return self._alpha

    def _draw(self, periods: int, generator: np.random.Generator, size: int) -> np.ndarray:
        logs = float(self._alpha) * self.memory.draw(periods, generator, size)
        return poisson_counts(generator, float(self._median) * np.exp(np.minimum(logs, 600)))

    def log_likelihood(
        self, counts: Any, *, method: str = "importance", samples: Number = 4000, rng: Seed = None
    ) -> Any:
        """Return the log probability of these counts in successive periods, in float64.

        ``"importance"`` corrects Laplace's approximation by sampling, and gives an `Estimate`.
        ``"laplace"`` is that approximation alone. ``"quadrature"`` is accurate, for up to three periods.
        """
        from toricrisk.factor.time_series.likelihood import log_likelihood

        self._precision("float64")
        return log_likelihood(self._median, self._alpha, self.memory, counts, method, samples, rng)


class MertonProcess(FactorProcess):
    """The defaults of a pool that is refilled each period, as `Merton.over_time` gives them."""

    _fields = ("model", "memory", "obligors")

    def __init__(
        self, model: Parametrized, pd: sympy.Expr, rho: sympy.Expr, memory: Memory, obligors: Number
    ) -> None:
        self.model, self.memory = model, require_memory(memory)
        self.obligors = count_or_symbol(obligors, "obligors")
        self._pd, self._rho = pd, rho
        self._is_independent = self._pd in (0, 1) or self._rho == 0

    def _mean(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        return K.number(periods * self.obligors * self._pd)

    def _variance(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        return continued(super()._variance(K, periods), (self._pd, 0), (self._pd - 1, 0))

    def _leading_variance(self, periods: sympy.Expr) -> sympy.Expr:
        return continued(super()._leading_variance(periods), (self._pd, 0), (self._pd - 1, 0))

    def _one_period(self, K: Arithmetic) -> Scalar:
        n, pd = self.obligors, self._pd
        return K.number(n * pd * (1 - pd)) + K.number(n * (n - 1)) * pair_covariance(K, pd, pd, self._rho)

    def _covariances(self, K: Arithmetic, d: np.ndarray) -> np.ndarray:
        c, r = threshold(K, self._pd), d * K.number(self._rho)
        return covariance(K, c, c, r, 1 - r) * K.number(self.obligors**2)

    def _coefficient(self, j: sympy.Expr) -> sympy.Expr:
        """Return the term of the tetrachoric series."""
        c = threshold(EXACT, self._pd)
        size = self.obligors * normal_density(EXACT, c) * sympy.hermite_prob(j - 1, c)
        return size**2 * self._rho**j / sympy.factorial(j)

    def _sensitivity(self) -> sympy.Expr:
        if self._rho == 1 or self._pd in (0, 1):
            raise InputError(
                "With a PD of 0 or 1, or an asset correlation of 1, the normal score is infinite."
            )
        return sympy.sqrt(self._rho / (1 - self._rho))

    def _draw(self, periods: int, generator: np.random.Generator, size: int) -> np.ndarray:
        if self.obligors > 10**18:
            raise LimitError(
                "A simulated pool may have 1e18 obligors. Use PoissonLognormal for a larger one."
            )
        if self._is_independent:
            return generator.binomial(int(self.obligors), float(self._pd), (size, periods))
        c, rho = evaluate(lambda K: threshold(K, self._pd), "float64"), float(self._rho)
        room = c - np.sqrt(rho) * self.memory.draw(periods, generator, size)
        pds = room >= 0 if rho == 1 else FLOAT64.normal_cdf(room / np.sqrt(1 - rho))
        return generator.binomial(int(self.obligors), pds)
