"""Counts that are Poisson given an intensity, each read by its own integral and not from a table."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import flint
import numpy as np
import sympy
from flint import acb, arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.gauss import log_upper, upper
from toricrisk.distribution import IntegerLaw
from toricrisk.errors import LimitError

Question: TypeAlias = Literal["mass", "at_most", "above", "excess"]

MAX_EXACT_COUNT = 2_000
_FLOAT64_COUNT = 50_000  # beyond it the logarithms, and SciPy's incomplete gamma function, lose digits
_MAX_SUMMED_COUNT = 10**8
_BATCH = 512


def poisson_given(K: Arithmetic, question: Question, k: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Answer a question of `IntegerLaw` for Poisson counts; `k` broadcasts, and is positive for "excess"."""
    K.escalate_if(lambda: k.max() > _FLOAT64_COUNT)
    if K is EXACT and k.max() > MAX_EXACT_COUNT:
        raise LimitError(f"Exact values reach {MAX_EXACT_COUNT:,} defaults. Ask for float64 or for digits.")
    if question == "excess":
        at_least, beyond = (poisson_given(K, "above", count, intensity) for count in (k - 1, k))
        if K is not FLOAT64:
            return intensity * at_least - K.array(k) * beyond
        direct = intensity * at_least - k * beyond
        # Far in the tail that cancels by a factor of about k, but there the series is short.
        from scipy.special import hyp1f1

        series = poisson_given(K, "mass", k + 1, intensity) * hyp1f1(2, k + 2, np.minimum(intensity, k / 2))
        return np.where(intensity < k / 2, series, np.maximum(direct, 0))
    if K is FLOAT64:
        from scipy import special

        k = k.astype(float)
        if question == "mass":
            return np.exp(special.xlogy(k, intensity) - intensity - special.gammaln(k + 1))
        return (special.gammainc if question == "above" else special.gammaincc)(k + 1, intensity)
    return np.frompyfunc((_EXACT if K is EXACT else _BALLS)[question], 2, 1)(k.astype(object), intensity)


def poisson_log_size(K: Arithmetic, question: Question, k: np.ndarray, box: acb) -> np.ndarray:
    """Bound the logarithm of the modulus of `poisson_given` on a complex ball of intensities.

    These are Chernoff's bounds. A tail is an integral of a mass along the ray through the intensity.
    """
    low, high, radius, height = box.real.lower(), box.real.upper(), box.abs_upper(), box.imag.abs_upper()
    if height.is_zero():
        low = low.max(arb(0))
    if radius.is_zero():
        return np.where((question == "at_most") | ((question == "mass") & (k == 0)), 0.0, -math.inf)
    tilt = (height / low * (height / low)).log1p() / 2 if low > 0 else None
    if K is FLOAT64 and 1e-250 < radius < 1e250:
        tilt = None if tilt is None or low < 1e-250 else float(tilt)
        low, high, radius = float(low), float(high), float(radius)
    else:
        K = Balls(flint.ctx.prec)
    counts = K.array(k)

    def bounded(values: np.ndarray) -> np.ndarray:
        return values if K is FLOAT64 else np.array([upper(value) for value in values])

    def power(j: np.ndarray, x: Any) -> np.ndarray:
        """This bounds ln(x^j / j!), and for x >= j the sum of all such terms up to j."""
        return j + j * K.log(1 / np.maximum(j, K.number(1)) * x)

    def least(anywhere: np.ndarray, j: np.ndarray, x: np.ndarray) -> np.ndarray:
        on_ray = math.inf if tilt is None else bounded(power(j, x) - x + (j + 1) * tilt)
        return np.minimum(bounded(anywhere), on_ray)

    def tails(j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = least(power(j, np.maximum(j, radius)) - low, j, np.maximum(j, low))
        above = least(power(j + 1, radius) - min(low, 0), j + 1, np.minimum(j + 1, high))
        return np.minimum(below, np.logaddexp(0, above)), np.minimum(above, np.logaddexp(0, below))

    if question == "mass":
        return least(power(counts, radius) - low, counts, np.clip(counts, low, high))
    if question != "excess":
        return tails(counts)[question == "above"]
    return np.logaddexp(log_upper(box) + tails(counts - 1)[1], np.log(k.astype(float)) + tails(counts)[1])


def _exact_mass(k: int, x: sympy.Expr) -> sympy.Expr:
    return x**k * sympy.exp(-x) / sympy.factorial(k)


def _exact_at_most(k: int, x: sympy.Expr) -> sympy.Expr:
    return sympy.exp(-x) * sympy.Add(*(x**j / sympy.factorial(j) for j in range(k + 1)))


_EXACT: dict[str, Callable[..., sympy.Expr]] = {
    "mass": _exact_mass,
    "at_most": _exact_at_most,
    "above": lambda k, x: 1 - _exact_at_most(k, x),
}


def _ball_mass(k: int, x: arb) -> arb:
    return x**k * (-x).exp() * arb(k + 1).rgamma()


def _ball_tail(k: int, x: arb, upper: bool) -> arb:
    """Add up the smaller tail outward from k. Arb's incomplete gamma function loses its bits at large k."""
    if k > _MAX_SUMMED_COUNT and not 2 * x < k:  # far above the intensity, the sum is short
        raise LimitError(f"This question reaches past {_MAX_SUMMED_COUNT:,} defaults, which is the limit.")
    is_upper = bool(x.mid() < k + 1)
    j = k + is_upper
    term = tail = _ball_mass(j, x)
    small = abs(term.mid()) * arb(2) ** -flint.ctx.prec
    while True:
        ratio, j = (x / (j + 1), j + 1) if is_upper else (j / x, j - 1)
        term *= ratio
        if not term.mid() > small:  # later ratios are smaller still
            tail = widened(tail, term / (1 - ratio))
            return tail if is_upper == upper else 1 - tail
        tail += term


_BALLS: dict[str, Callable[..., arb]] = {
    "mass": _ball_mass,
    "at_most": partial(_ball_tail, upper=False),
    "above": partial(_ball_tail, upper=True),
}


class MixedPoissonLaw(IntegerLaw):
    """A subclass gives the moments, and the mean of `poisson_given` over its intensity."""

    size: int | None = None

    @abstractmethod
    def _averaged(self, K: Arithmetic, question: Question, k: np.ndarray) -> np.ndarray:
        """Answer for increasing counts inside the support."""

    def _answer(self, K: Arithmetic, question: Question, k: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill in `values`, which already holds the answers below the support."""
        inside = k >= (question == "excess")
        counts, back = np.unique(k[inside], return_inverse=True)
        if len(counts):
            batches = [counts[start : start + _BATCH] for start in range(0, len(counts), _BATCH)]
            values[inside] = np.concatenate([self._averaged(K, question, batch) for batch in batches])[back]
        return values if question == "excess" else K.at_most_one(values)

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "mass", k, K.zeros(len(k)))

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "at_most", k, K.zeros(len(k)))

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "above", k, K.ones(len(k)))

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self._answer(K, "excess", k, -K.array(k) + self.mean(K))
