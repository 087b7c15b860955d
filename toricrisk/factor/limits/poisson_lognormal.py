"""The Poisson-lognormal model: equations (10) to (14) of the notes on Hisakado and Mori.

It is the limit of the logistic model at a fixed asset correlation. Merton's own, probit, model has no such
limit, and approaches this law only if its asset correlation shrinks like alpha^2 / (2 ln N).
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Number, Precision, between, choice, integer, non_negative
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import integrate, normal_density
from toricrisk.distribution import Distribution
from toricrisk.distribution.continuous import ContinuousDistribution
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.limits.lognormal import Lognormal, PoissonLognormalLaw
from toricrisk.factor.parameters import Parametrized, equation
from toricrisk.factor.time_series.factor_process import LognormalProcess
from toricrisk.factor.time_series.memory import Memory
from toricrisk.mixture.custom import PoissonMixture
from toricrisk.mixture.laws import IntegralDistribution, total_variation

if TYPE_CHECKING:
    from toricrisk.factor.limits.derivations import Derivation

_POOLED_LEVEL = "0.9999999"
_MOST_COMPARED = 50_000


class LognormalCounts(Parametrized):
    """What a `PoissonLognormal` does without `Merton`."""

    _fields = ("median", "alpha")

    def __init__(self, median: Number, alpha: Number) -> None:
        self.median, self.alpha = non_negative(median, "median"), non_negative(alpha, "alpha")
        self._is_constant = 0 in (self.median, self.alpha)

    def _formula(self) -> Any:
        y = sympy.Symbol("y", real=True)
        return equation("lambda", y, self.median * sympy.exp(self.alpha * y))

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults."""
        chosen = self._precision(precision)
        if self._is_constant:
            return PoissonMixture({self.median: 1}).defaults(precision=chosen)
        return IntegralDistribution(PoissonLognormalLaw(self.median, self.alpha), chosen, quantity="defaults")

    def intensity(self, *, precision: Precision | None = None) -> ContinuousDistribution:
        """Return the lognormal law of the intensity."""
        if self._is_constant:
            raise InputError(f"The intensity is always {shown(self.median)}, so it has no density.")
        law = Lognormal(self.median, self.alpha)
        return ContinuousDistribution(law, self._precision(precision), quantity="intensity")

    def _probit_line(self, obligors: Number) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the probit score at the median year, and the slope that gives ln G the slope alpha."""
        n = between(obligors, "obligors", 1)
        if (n - self.median).is_nonpositive:
            raise InputError(
                f"obligors is {shown(obligors)}, but must exceed the median, {shown(self.median)}."
            )
        score = NormalQuantile(self.median / n)
        return score, self.alpha * self.median / n / normal_density(EXACT, score)

    def distance(self, obligors: Number, *, link: str = "logistic") -> float:
        """Return the total variation distance from the defaults of a finite model.

        With ``link="logistic"`` that model has the odds intensity / obligors; with ``"probit"`` it is
        `merton(obligors)`. Counts beyond this law's last 1e-7 of probability are pooled.
        """
        from scipy.special import log_expit, log_ndtr

        n, law = integer(obligors, "obligors", 1, 10**300), self.defaults(precision="float64")
        log_cdf = log_ndtr if choice(link, "link", ("logistic", "probit")) == "probit" else log_expit
        if self.median == 0:
            return 0.0
        line = self._probit_line(n) if link == "probit" else (sympy.log(self.median / n), self.alpha)
        (score, slope), last = map(FLOAT64.number, line), min(n, int(law.value_at_risk(_POOLED_LEVEL)))
        if last > _MOST_COMPARED:
            raise LimitError(f"The distance needs {last:,} counts, and the limit is {_MOST_COMPARED:,}.")
        k = np.arange(last + 1.0)
        log_ways = np.append(0, np.cumsum(np.log((float(n) - k[:-1]) / k[1:]), dtype=np.longdouble)).astype(
            float
        )

        def finite_masses(y: np.ndarray) -> np.ndarray:
            z = (score + slope * y)[:, np.newaxis]
            masses = np.exp(log_ways + k * log_cdf(z) + (float(n) - k) * log_cdf(-z))
            return normal_density(FLOAT64, y) @ (masses + 1e-6)  # only an absolute error matters here

        width = 1 / math.sqrt(1 + last * float(self.alpha) ** 2)
        finite = integrate(FLOAT64, finite_masses, (-8, 8), width, summed=True) - 1e-6
        limit = law.pmf(np.arange(last + 1))
        return total_variation(np.append(finite, 1 - finite.sum()), np.append(limit, law.sf(last)))

    def over_time(self, memory: Memory) -> LognormalProcess:
        """Return the yearly counts when the factor has this memory."""
        return LognormalProcess(self, self.median, self.alpha, memory)

    @staticmethod
    def derivation() -> "Derivation":
        """Derive this limit from the logistic model in SymPy, and show that the probit model lacks it."""
        from toricrisk.factor.limits.derivations import derive_poisson_lognormal

        return derive_poisson_lognormal()
