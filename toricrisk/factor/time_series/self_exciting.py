"""Hawkes and self-exciting negative binomial counts, in which past defaults raise the intensity.

A count is its intensity plus a surprise that is uncorrelated with the past. Let R(t) be the expected
defaults, over t periods, that stem from one. Then the total of T periods has the mean baseline x the sum of
R(t), and the variance (1 + dispersion) x baseline x the sum of R(t) R(T + 1 - t)^2.
"""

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
    evaluate,
    non_negative,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.distribution.continuous import without_float64
from toricrisk.errors import InputError, LimitError
from toricrisk.factor.time_series.memory import ExponentialMemory, Memory, evaluated, require_memory
from toricrisk.factor.time_series.process import CountProcess, poisson_counts
from toricrisk.factor.time_series.sums import power

MAX_RECURSION = {"float64": 70_000, "digits": 2_000, "exact": 12}
"""Power memory has no closed form, and its recursion costs the square of the number of periods."""

_NEGLIGIBLE_WEIGHT = 1e-18


def _critical_forms(first: sympy.Expr, T: sympy.Expr) -> dict[str, sympy.Expr]:
    """Return the closed forms at a branching ratio of 1, where each period's echo is `first`."""
    pairs, triples = T * (T - 1) / 2, T * (T - 1) * (T - 2) / 6
    variance = T + 3 * first * pairs + first**2 * (pairs + 4 * triples) + first**3 * triples * (T - 1) / 2
    return {"last": 1 + first * (T - 1), "mean": T + first * pairs, "variance": variance}


class SelfExciting(CountProcess):
    """Counts with the intensity baseline + excitation x the sum over past periods of d(lag) x their count.

    The first period has no past. Given the past, a count is Poisson (a Hawkes process), or negative binomial
    with the variance (1 + dispersion) x the intensity.

    Parameters
    ----------
    baseline, excitation, dispersion : number
    memory : ExponentialMemory or PowerMemory

    Examples
    --------
    >>> hawkes = SelfExciting(baseline=2, excitation="0.5", memory=ExponentialMemory("0.5"))
    >>> hawkes.branching_ratio(), hawkes.impact()
    (0.5, 2.0)
    """

    _fields = ("baseline", "excitation", "memory", "dispersion")

    def __init__(
        self, baseline: Number, excitation: Number, memory: Memory, *, dispersion: Number = 0
    ) -> None:
        self.baseline = non_negative(baseline, "baseline")
        self.excitation = non_negative(excitation, "excitation")
        self.memory, self.dispersion = require_memory(memory), non_negative(dispersion, "dispersion")

    def _branching(self) -> sympy.Expr:
        return self.excitation and self.excitation * (self.memory.lag_sum(sympy.oo) - 1)

    def branching_ratio(self, *, precision: Precision | None = None) -> Any:
        """Return the defaults that one causes directly. The counts settle only if it is below 1."""
        return evaluated(self._branching(), self._precision(precision))

    def _closed_forms(self, T: sympy.Expr) -> dict[str, sympy.Expr] | None:
        """Return R(T), the sum of R and the sum in the variance, if the memory is exponential."""
        if self.excitation == 0:
            return {"last": sympy.S.One, "mean": T, "variance": T}
        if not isinstance(self.memory, ExponentialMemory):
            return None
        if self.memory.theta == 0:
            return {"last": sympy.S.One, "mean": T, "variance": T}
        first = self.excitation * self.memory.theta
        b = first + self.memory.theta  # the ratio of each period's echo to the last
        if b == 1:
            return _critical_forms(first, T)
        if T.is_Integer and MAX_RECURSION["exact"] >= T and b.free_symbols:
            return None  # the recursion gives polynomials, which hold at b = 1 too
        B = first / (1 - b)  # R(t) = A - B b^(t - 1)
        A, last = 1 + B, power(b, T - 1)
        once, twice = (1 - b * last) / (1 - b), (1 - (b * last) ** 2) / (1 - b**2)
        variance = A**3 * T - 3 * A**2 * B * once + A * B**2 * (twice + 2 * T * last) - B**3 * last * once
        forms = {"last": A - B * last, "mean": A * T - B * once, "variance": variance}
        return {
            name: continued(forms[name], (b - 1, edge)) for name, edge in _critical_forms(first, T).items()
        }

    def _figure(self, K: Arithmetic, periods: sympy.Expr, name: str) -> Scalar:
        if forms := self._closed_forms(periods):
            return without_float64(lambda K: K.number(forms[name]))(K)
        limit = MAX_RECURSION["float64" if K is FLOAT64 else "exact" if K is EXACT else "digits"]
        if periods.free_symbols:
            raise InputError(
                "Self-excitation with power memory has no closed form. Give a number of periods."
            )
        if periods > limit:
            raise LimitError(f"With power memory at this precision, the limit is {limit:,} periods.")
        T = int(periods)
        weights = self.memory.at(K, K.array(np.arange(T - 1, 0, -1))) * K.number(self.excitation)
        echoes = K.ones(T)
        for t in range(1, T):
            echoes[t] = np.dot(weights[-t:], echoes[:t])
        R = np.cumsum(echoes)
        return R[-1] if name == "last" else R.sum() if name == "mean" else np.sum(R * R[::-1] ** 2)

    def _mean(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        return K.number(self.baseline) * self._figure(K, periods, "mean")

    def _variance(self, K: Arithmetic, periods: sympy.Expr) -> Scalar:
        return K.number(self.baseline * (1 + self.dispersion)) * self._figure(K, periods, "variance")

    def _leading_variance(self, periods: sympy.Expr) -> sympy.Expr:
        room = 1 - self._branching()
        if room.is_extended_nonpositive:
            raise InputError(
                f"The branching ratio is {float(1 - room):.6g}, so the counts grow without end. It is below 1 "
                "only with a small enough excitation and, for power memory, gamma above 1."
            )
        return periods * self.baseline * (1 + self.dispersion) / room**3

    def _impact(self, shock: sympy.Expr, periods: sympy.Expr, precision: Precision) -> Value:
        if periods is not sympy.oo:
            return evaluate(lambda K: K.number(shock) * self._figure(K, periods, "last"), precision)
        room = 1 - self._branching()
        return evaluated(shock * sympy.Piecewise((1 / room, room > 0), (sympy.oo, True)), precision)

    def _draw(self, periods: int, generator: np.random.Generator, size: int) -> np.ndarray:
        baseline, dispersion = float(self.baseline), float(self.dispersion)
        weights = self.memory.at(FLOAT64, np.arange(periods - 1.0, 0, -1)) * float(self.excitation)
        weights = weights[weights > _NEGLIGIBLE_WEIGHT * weights.max(initial=0)]
        if len(weights) > MAX_RECURSION["float64"]:
            raise LimitError(f"With so long a memory, the limit is {MAX_RECURSION['float64']:,} periods.")
        counts, past = np.zeros((periods, size), dtype=np.int64), np.zeros((periods, size))
        for t in range(periods):
            reach = min(t, len(weights))
            intensity = baseline + weights[len(weights) - reach :] @ past[t - reach : t]
            if dispersion:
                intensity = generator.gamma(intensity / dispersion, dispersion)
            past[t] = counts[t] = poisson_counts(generator, intensity)
        return counts.T
