"""Bernoulli and Poisson mixtures over a law of the user's own."""

from functools import partial
from typing import Any

import numpy as np
import sympy
from flint import acb

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    Scalar,
    Value,
    evaluate,
    integer,
    probability,
    resolve_precision,
)
from toricrisk.arithmetic.balls import midpoint
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.gauss import log_upper, upper
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.formula import CountFormula, whole_or_symbol
from toricrisk.distribution.moments import moments_from_factorial
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.immutable import Immutable
from toricrisk.mixture.arguments import mixing_of
from toricrisk.mixture.beta import beta_binomial
from toricrisk.mixture.binomial import BinomialSizes
from toricrisk.mixture.classes import MAX_EXACT_POINTS, Classes
from toricrisk.mixture.laws import IntegralDistribution, MixedLaw, count_distance
from toricrisk.mixture.mixing import Averaged
from toricrisk.mixture.poisson import MixedPoissonLaw, Question, poisson_given, poisson_log_size


class BernoulliMixture(Immutable):
    """Like obligors that default independently once a common, random PD has been drawn.

    Parameters
    ----------
    pd
        The law of that PD: a mapping from values to probabilities, an expression in one `sympy.stats`
        variable, or a frozen continuous law of `scipy.stats` (float64 only).

    Examples
    --------
    >>> BernoulliMixture({"1%": "0.9", "10%": "0.1"}).defaults(2, precision="exact").pmf(2)
    109/100000
    """

    def __init__(self, pd: Any) -> None:
        self._mixing = mixing_of(pd, "PD", 1)
        self._parameters = self._mixing.parameters
        self._text = shown(pd.dist.name if hasattr(pd, "dist") else pd)

    def __repr__(self) -> str:
        return f"BernoulliMixture({self._text})"

    @staticmethod
    def beta(pd: Number, default_correlation: Number) -> "BetaMixture":
        """Return the beta-binomial model with this mean PD and default correlation."""
        return BetaMixture(pd, default_correlation)

    def _moment(self, K: Arithmetic, order: int) -> Scalar:
        return self._mixing.moment(K, order)

    def _spread(self, K: Arithmetic) -> tuple[Scalar, Scalar]:
        """Return the variance of the PD, and the mean of PD (1 - PD)."""
        spread = Averaged(
            lambda weights, p, q: np.sum(weights * p * q), lambda p, q: log_upper(p) + log_upper(q)
        )
        return self._mixing.variance(K), self._mixing.mean_of(K, spread)

    def _masses(self, classes: Classes, K: Arithmetic) -> np.ndarray:
        def weighted_sum(weights: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
            return classes.mixed(K, weights, p[:, np.newaxis], q[:, np.newaxis])

        n = classes.points - 1
        if classes.max_nodes(K) < 30 * n**0.5:
            raise LimitError(f"{n:,} obligors are too many at this precision. Ask for float64, or for fewer.")
        return self._mixing.mean_of(K, Averaged(weighted_sum, BinomialSizes(n), n))

    def _mean(self, n: int, K: Arithmetic) -> Scalar:
        return n * self._moment(K, 1)

    def _variance(self, n: int, K: Arithmetic) -> Scalar:
        between, within = self._spread(K)
        return n * n * between + n * within

    def defaults(self, obligors: Number, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults among this many obligors."""
        n, precision = integer(obligors, "obligors"), resolve_precision(precision, self._parameters)
        masses = partial(self._masses, Classes([n], [1]))
        law = MixedLaw(masses, n + 1, partial(self._mean, n), partial(self._variance, n))
        return IntegralDistribution(law, precision, quantity="defaults")

    def joint_pd(self, obligors: Number = 2, *, precision: Precision | None = None) -> Value:
        """Return the probability that this many given obligors all default; for one, the mean PD."""
        order = integer(obligors, "obligors", 1, 100_000)
        return evaluate(lambda K: self._moment(K, order), resolve_precision(precision, self._parameters))

    def default_correlation(self, *, precision: Precision | None = None) -> Value:
        """Return the correlation of two obligors' default indicators."""

        def kernel(K: Arithmetic) -> Scalar:
            between, within = self._spread(K)
            K.escalate_if(lambda: between + within == 0)
            if between + within == 0:
                raise InputError("With a PD of 0 or 1 nothing varies, so there is no default correlation.")
            share = between / (between + within)
            return (
                continued(share, (between + within,)) if K is EXACT and share.has(sympy.Integral) else share
            )

        return evaluate(kernel, resolve_precision(precision, self._parameters))

    def distance(self, other: Any, obligors: Number) -> float:
        """Return the total variation distance from the defaults of a `Merton` or another mixture."""
        return count_distance(self, other, obligors)


class BetaMixture(BernoulliMixture):
    """The beta-binomial model, in closed form. A default correlation of 0 or 1 gives its limit."""

    def __init__(self, pd: Number, default_correlation: Number) -> None:
        self._parameters = probability(pd, "pd"), probability(default_correlation, "default_correlation")

    def __repr__(self) -> str:
        pd, correlation = map(shown, self._parameters)
        return f"BernoulliMixture.beta(pd={pd}, default_correlation={correlation})"

    def defaults(self, obligors: Number, *, precision: Precision | None = None) -> Any:
        """Return the law of the number of defaults. With a symbol for `obligors`, its answers are formulas."""
        n = whole_or_symbol(obligors, "obligors")
        if not n.free_symbols:
            return super().defaults(n, precision=precision)
        resolve_precision(precision, [n])
        pd, correlation = self._parameters
        variance = n * pd * (1 - pd) * (1 + (n - 1) * correlation)
        mass = partial(beta_binomial, pd, correlation, n)
        return CountFormula(n, mass, n * pd, variance, joint=self._all_default)

    def _all_default(self, count: int) -> sympy.Expr:
        return self._moment(EXACT, count) if count else sympy.S.One

    def _steps(self, K: Arithmetic, share: sympy.Expr, count: int) -> np.ndarray:
        """Return the rising factors of a beta shape, times the default correlation."""
        correlation = self._parameters[1]
        return K.array(np.arange(count)) * K.number(correlation) + K.number(share) * K.number(1 - correlation)

    def _moment(self, K: Arithmetic, order: int) -> Scalar:
        pd = self._parameters[0]
        return np.prod(self._steps(K, pd, order)[1:] / self._steps(K, 1, order)[1:]) * K.number(pd)

    def _spread(self, K: Arithmetic) -> tuple[Scalar, Scalar]:
        pd, correlation = self._parameters
        variance = K.number(pd) * K.number(1 - pd)
        return variance * K.number(correlation), variance * K.number(1 - correlation)

    def _masses(self, classes: Classes, K: Arithmetic) -> np.ndarray:
        (pd, correlation), n = self._parameters, classes.points - 1
        if n == 0 or correlation == 1 or pd in (0, 1):
            masses = K.zeros(n + 1)
            masses[0] += K.number(1 - pd)
            masses[n] += K.number(pd)
            return masses
        if K is not FLOAT64 and n >= (MAX_EXACT_POINTS if K is EXACT else 10**6):
            raise LimitError(f"{n:,} obligors are too many at this precision. Ask for float64, or for fewer.")
        defaults, survivals, either = (self._steps(K, share, n) for share in (pd, 1 - pd, 1))
        k = K.array(np.arange(n))
        if K is FLOAT64:
            return _from_ratios((n - k) / (k + 1) * defaults / survivals[::-1])
        first, second = (np.cumprod(np.append(K.ones(1), part / (k + 1))) for part in (defaults, survivals))
        return first * second[::-1] / np.prod(either / (k + 1))


def _from_ratios(ratios: np.ndarray) -> np.ndarray:
    """Return the law with these ratios of each mass to the last, working outward from its mode."""
    mode = int(np.argmax(np.append(0, np.cumsum(np.log(ratios)))))
    masses = np.concatenate([np.cumprod(1 / ratios[:mode][::-1])[::-1], [1], np.cumprod(ratios[mode:])])
    masses[masses < np.finfo(float).tiny] = 0  # a product can stick among the subnormal numbers
    return masses / masses.sum()


class PoissonMixture(Immutable):
    """A count of defaults that is Poisson once a random intensity has been drawn.

    Parameters
    ----------
    intensity
        The law of the expected count, in any form that `BernoulliMixture` takes.

    Examples
    --------
    >>> from sympy.stats import Gamma
    >>> PoissonMixture(Gamma("S", 2, 1.5)).defaults(precision=20).pmf(1)
    0.19200000000000000000
    """

    def __init__(self, intensity: Any) -> None:
        self._mixing = mixing_of(intensity, "intensity", None)
        self._text = shown(intensity.dist.name if hasattr(intensity, "dist") else intensity)

    def __repr__(self) -> str:
        return f"PoissonMixture({self._text})"

    def defaults(self, *, precision: Precision | None = None) -> Distribution:
        """Return the law of the number of defaults."""
        precision = resolve_precision(precision, self._mixing.parameters)
        law = FiniteLaw(_certain, 1) if self._mixing.is_zero else _UserPoissonLaw(self._mixing)
        return IntegralDistribution(law, precision, quantity="defaults")


def _certain(K: Arithmetic) -> np.ndarray:
    return K.ones(1)


class _UserPoissonLaw(MixedPoissonLaw):
    def __init__(self, mixing: Any) -> None:
        self._mixing = mixing

    def _averaged(self, K: Arithmetic, question: Question, k: np.ndarray) -> np.ndarray:
        def weighted_sum(weights: np.ndarray, intensity: np.ndarray, rest: np.ndarray) -> np.ndarray:
            return weights @ poisson_given(K, question, k, intensity[:, np.newaxis])

        def log_size(intensity: acb, rest: acb) -> np.ndarray:
            return poisson_log_size(K, question, k, intensity)

        envelope = (lambda intensity: 1 + intensity) if question == "excess" else None
        return self._mixing.mean_of(K, Averaged(weighted_sum, log_size, 2 * int(k[-1]), envelope))

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        return moments_from_factorial(
            K, [K.number(1), *(self._mixing.moment(K, n + 1) for n in range(order))]
        )

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        rate = sympy.S.Zero if K is EXACT else sympy.Rational(midpoint((abs(z) - 1).upper()))
        f = Averaged(
            lambda weights, x, rest: np.sum(weights * K.exp(x * (z - 1))),
            lambda x, rest: upper((x * (z - 1)).real),
            envelope=(lambda x: sympy.exp(rate * x)) if rate > 0 else None,
        )
        return self._mixing.mean_of(K, f)

    def mean(self, K: Arithmetic) -> Scalar:
        return self._mixing.moment(K, 1)

    def variance(self, K: Arithmetic) -> Scalar:
        return self.mean(K) + self._mixing.variance(K)
