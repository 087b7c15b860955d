"""The lognormal intensity, median x exp(alpha Y), and the law of a Poisson count with that intensity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy
from flint import acb, arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.gauss import Part, concave_tail, gauss, upper
from toricrisk.arithmetic.integrals import enclosed_integral
from toricrisk.arithmetic.quadrature import (
    from_floats,
    integrate,
    normal_density,
    normal_mean,
)
from toricrisk.distribution.continuous import TransformedNormal
from toricrisk.distribution.moments import moments_from_factorial
from toricrisk.errors import InputError, LimitError
from toricrisk.factor.correlation import threshold
from toricrisk.mixture.poisson import MixedPoissonLaw, Question, poisson_given, poisson_log_size

MAX_COUNT = 10**100
_FLOAT64_COUNT = 10**9
_LARGE_COUNT = 20_000
_STIRLING_FROM = 100
_Y, _GAP = sympy.symbols("y gap", real=True, cls=sympy.Dummy)


@dataclass(frozen=True)
class Lognormal(TransformedNormal):
    """The law of the intensity."""

    median: sympy.Expr
    alpha: sympy.Expr

    def normal_score(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        K.escalate_if(lambda: K.number(self.alpha) < 1e-3)
        return K.log(K.number(x / self.median)) / K.number(self.alpha)

    def density(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        bell = normal_density(K, self.normal_score(K, x))
        K.escalate_if(lambda: bell < 1e-290)
        return bell / K.number(self.alpha * x)

    def density_at_end(self, end: sympy.Expr) -> sympy.Expr:
        return sympy.S.Zero

    def excess_at(self, K: Arithmetic, x: Scalar, score: Any) -> Scalar:
        """Return E[max(X - x, 0)], given x and its normal score."""
        return K.normal_cdf(K.number(self.alpha) - score) * self.mean(K) - x * K.normal_cdf(-score)

    def excess(self, K: Arithmetic, x: sympy.Expr) -> Scalar:
        return self.excess_at(K, K.number(x), self.normal_score(K, x))

    def quantile(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        return K.number(self.median) * K.exp(K.number(self.alpha) * threshold(K, level))

    def tail_mean(self, K: Arithmetic, level: sympy.Expr) -> Scalar:
        return self.mean(K) * K.normal_cdf(K.number(self.alpha) - threshold(K, level)) / K.number(1 - level)

    def mean(self, K: Arithmetic) -> Scalar:
        return K.number(self.median) * K.exp(K.number(self.alpha**2 / 2))

    def variance(self, K: Arithmetic) -> Scalar:
        return self.mean(K) ** 2 * K.expm1(K.number(self.alpha**2))


class PoissonLognormalLaw(MixedPoissonLaw):
    """The count exceeds k when the intensity exceeds a gamma variable of shape k + 1.

    So each answer is an integral over either of the two. Taking the narrower one, with nodes centred on it,
    makes a count of a million cost no more than a count of one.
    """

    def __init__(self, median: sympy.Expr, alpha: sympy.Expr) -> None:
        self._intensity = Lognormal(median, alpha)

    def mean(self, K: Arithmetic) -> Scalar:
        return self._intensity.mean(K)

    def variance(self, K: Arithmetic) -> Scalar:
        return self.mean(K) + self._intensity.variance(K)

    def _averaged(self, K: Arithmetic, question: Question, k: np.ndarray) -> np.ndarray:
        median, alpha = K.number(self._intensity.median), K.number(self._intensity.alpha)

        def given(y: np.ndarray, counts: np.ndarray) -> np.ndarray:
            return poisson_given(K, question, counts, K.exp(y[:, np.newaxis] * alpha) * median)

        if K is EXACT:
            return normal_mean(K, lambda y, weights: weights @ given(y, k), 1)
        if k[-1] > MAX_COUNT:
            raise LimitError(f"This question reaches past {MAX_COUNT:.0e} defaults, which is the limit.")
        K.escalate_if(lambda: k[-1] > _FLOAT64_COUNT)
        if isinstance(K, Balls) and K.bits < 48 + int(k[-1]).bit_length():  # logarithms of that size cancel
            raise NeedsMoreDigits
        # The ratio of the two widths. A large count avoids the incomplete gamma function, which is then slow.
        ratios = float(alpha) * np.sqrt((k + 1).astype(float))
        values, by_gamma = K.zeros(len(k)), ratios >= np.where(k < _LARGE_COUNT, 0.5, 0.01)
        if not by_gamma.all():
            low = k[~by_gamma]
            values[~by_gamma] = _integral(
                K,
                lambda y: given(y, low) * normal_density(K, y)[:, np.newaxis],
                lambda y: poisson_log_size(K, question, low, (y * alpha).exp() * median) + _log_bell(y),
                0.8,
            )
        if by_gamma.any():
            values[by_gamma] = _integral(
                K,
                partial(self._over_gamma, K, question, k[by_gamma]),
                partial(self._log_size, K, question, k[by_gamma]),
                min(0.3, 0.8 * ratios[by_gamma].min()),
            )
        return values

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        median, alpha = self._intensity.median, self._intensity.alpha
        powers = [K.number(median) ** n * K.exp(K.number(n * n * alpha**2 / 2)) for n in range(order + 1)]
        return moments_from_factorial(K, powers)

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        if (sympy.Abs(z) - 1).is_positive if K is EXACT else abs(z) > 1:
            raise InputError(
                "With a lognormal intensity, the generating function is infinite beyond |z| = 1."
            )
        intensity = self._intensity.median * sympy.exp(self._intensity.alpha * _Y)
        if not isinstance(K, Balls):
            return normal_mean(
                K, lambda y, weights: weights[0] * K.exp(intensity.subs(_Y, y[0]) * (z - 1)), 1
            )
        function = normal_density(EXACT, _Y) * sympy.exp(-intensity * _GAP)
        return enclosed_integral(K, function, (_Y, -sympy.oo, sympy.oo), {_GAP: 1 - z})

    def _log_size(self, K: Arithmetic, question: Question, k: np.ndarray, t: acb) -> np.ndarray:
        """Bound `_over_gamma` on a complex ball, factor by factor."""
        law, sizes, whole = self._intensity, [], k if question == "excess" else k + 1
        alpha, log_median, shapes = K.number(law.alpha), K.log(K.number(law.median)), K.array(whole)
        scales = from_floats(K, whole.astype(float) ** -0.5)
        for shape, scale, log_peak in zip(shapes, scales, _log_peak(K, shapes), strict=True):
            v = t * scale
            nearest, turn = v.real.lower().max(arb(0)).min(v.real.upper()), v.imag.abs_upper() ** 2 / 2
            density = (
                log_peak + scale.log() - shape * (nearest.expm1() - nearest - v.real.upper().exp() * turn)
            )
            score, log_x = (v + (shape.log() - log_median)) / alpha, v.real + shape.log()
            if question == "mass":
                factor = _log_bell(score) + upper(-log_x - alpha.log())
            elif question == "excess":
                terms = upper(law.mean(K).log()) + _log_cdf(alpha - score), upper(log_x) + _log_cdf(-score)
                factor = np.logaddexp(*terms)
            else:
                factor = _log_cdf(score if question == "at_most" else -score)
            sizes.append(upper(density) + factor)
        return np.array(sizes)

    def _over_gamma(self, K: Arithmetic, question: Question, k: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the integrand where the gamma variable is its shape times exp(t / sqrt(shape))."""
        whole = k if question == "excess" else k + 1
        shape, scale = K.array(whole), from_floats(K, whole.astype(float) ** -0.5)
        alpha, v = K.number(self._intensity.alpha), t[:, np.newaxis] * scale
        density = K.exp(_log_peak(K, shape) - (K.expm1(v) - v) * shape) * scale
        score = (K.log(shape / K.number(self._intensity.median)) + v) / alpha
        if question == "mass":
            return density * normal_density(K, score) / (K.exp(v) * shape * alpha)
        if question == "excess":
            K.escalate_if(lambda: alpha < 1e-4)  # the two terms of the excess then cancel
            return density * self._intensity.excess_at(K, K.exp(v) * shape, score)
        return density * K.normal_cdf(score if question == "at_most" else -score)


def _integral(
    K: Arithmetic, integrand: Callable[[np.ndarray], np.ndarray], log_size: Callable[[acb], Any], width: float
) -> np.ndarray:
    """Integrate a table of log-concave functions over the real line."""
    if K is FLOAT64:  # it must look wherever a peak might be, as all else underflows
        return integrate(K, integrand, (-40, 40), width)
    total, tail = lambda t, weights: weights @ integrand(t), concave_tail(integrand)
    return gauss(K, [Part(total, lambda piece, box: log_size(box), -math.inf, math.inf, tail)])


def _log_bell(z: acb) -> float:
    """Bound the logarithm of the normal density."""
    return upper((z.imag.abs_upper() ** 2 - z.real.abs_lower() ** 2) / 2)


def _log_cdf(z: acb) -> float:
    """Bound the logarithm of Phi."""
    return _log_bell(acb(z.real.upper().min(arb(0)), z.imag))


def _log_peak(K: Arithmetic, shape: np.ndarray) -> np.ndarray:
    """Return ln(shape^shape exp(-shape) / Gamma(shape))."""
    direct = shape * K.log(shape) - shape - K.log_gamma(shape)
    if K is not FLOAT64:
        return direct
    stirling = (
        np.log(shape / (2 * np.pi)) / 2 - (1 / 12 - (1 / 360 - 1 / (1260 * shape**2)) / shape**2) / shape
    )
    return np.where(shape < _STIRLING_FROM, direct, stirling)
