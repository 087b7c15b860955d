"""The law of a `Compound` in any arithmetic, by the route that keeps each precision's promise."""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Precision, Scalar, cached
from toricrisk.arithmetic.balls import widened
from toricrisk.creditrisk import expansion
from toricrisk.creditrisk.compound import Compound
from toricrisk.creditrisk.float_law import MAX_POINTS, FloatLaw
from toricrisk.creditrisk.masses import Question
from toricrisk.distribution import Distribution, IntegerLaw, UnboundedLaw
from toricrisk.distribution.moments import moments_from_cumulants
from toricrisk.distribution.quantile import quantile
from toricrisk.errors import InputError

_LOG_FAR_TAIL = -100.0  # beyond this, summing the tail is cheaper than the bits that 1 - cdf would lose


class CompoundLaw(IntegerLaw):
    """A loss in units, or a number of defaults."""

    size = None

    def __init__(self, compound: Compound, use_fourier: bool = True) -> None:
        self.compound, self._use_fourier = compound, use_fourier
        self._float_law = cached(self._new_float_law)
        self._heads = cached(self._new_heads)
        self._rows: dict[int, UnboundedLaw] = {}

    def _new_float_law(self, K: Arithmetic) -> FloatLaw:
        return FloatLaw(self.compound, self._use_fourier)

    def _new_heads(self, K: Arithmetic) -> list[np.ndarray]:
        return [K.zeros(0)]

    def float_law(self) -> FloatLaw | None:
        """Return the float64 engine, unless a parameter is a symbol or lies outside float64's range."""
        try:
            return self._float_law(FLOAT64)
        except (InputError, NeedsMoreDigits):
            return None

    def answer(self, K: Arithmetic, question: Question, k: np.ndarray, row: int = 0) -> np.ndarray:
        """Answer one of `IntegerLaw`'s questions about the law of a row."""
        if K is FLOAT64:
            return self._float_law(K).answer(question, k, row)
        row = 0 if self.compound.variances(K)[row] == 0 else row
        if row not in self._rows:
            moments = partial(self.compound.moments, row=row)
            self._rows[row] = UnboundedLaw(
                partial(self._head, row), moments, partial(self._rest, row), MAX_POINTS
            )
        return getattr(self._rows[row], question)(K, k)

    def _head(self, row: int, K: Arithmetic, length: int) -> np.ndarray:
        if not isinstance(K, Balls):
            return expansion.exact_masses(self.compound, length, row)
        longest = self._heads(K)
        if len(longest[0]) < length:
            longest[0] = expansion.ball_masses(K, self.compound, length)
        masses = longest[0][:length]
        return expansion.raised(K, self.compound, masses, row) if row else masses

    def _rest(self, row: int, K: Arithmetic, n: int) -> tuple[Scalar, Scalar] | None:
        """Sum a far tail directly, and widen it by a bound on what is left out."""
        float_law = self.float_law()
        if (
            not isinstance(K, Balls)
            or float_law is None
            or float_law.bounds.log_bound(n, row) > _LOG_FAR_TAIL
        ):
            return None
        log_rest = float_law.bounds.log_bound(n, row) - K.bits * math.log(2)
        length = float_law.bounds.reach(log_rest, row)
        masses, left_out = self._head(row, K, length)[n:], K.exp(K.number(math.ceil(log_rest)))
        excess = np.sum(masses * K.array(np.arange(len(masses))))
        return widened(np.sum(masses), left_out), widened(excess, 2 * length * left_out)

    def _negligible_from(self, K: Arithmetic) -> tuple[float, Scalar]:
        """Return the point from which the tail and its excess lie within rounding of 0, and that ball."""
        float_law = self.float_law() if isinstance(K, Balls) else None
        if not isinstance(K, Balls) or float_law is None:
            return math.inf, None
        # Summing the bound over all later points divides it by no less than its slope.
        log_tail = min(math.log(float_law.bounds.slopes[0]), 0) - K.bits
        return float_law.bounds.reach(log_tail), widened(K.number(0), K.exp(K.number(-K.bits)))

    def negligible_tail(self, K: Arithmetic, k: int) -> Scalar | None:
        start, ball = self._negligible_from(K)
        return ball if k >= start else None

    def screened_quantile(self, level: Fraction) -> int | None:
        """Return the quantile if float64 leaves no doubt about it."""
        float_law = self.float_law()
        return None if float_law is None else float_law.quantile(level)

    def quantile(self, level: Fraction, precision: Precision) -> int:
        """Return the value at risk in units, without probing the far tail, which is slow to reach."""
        found = self.screened_quantile(level)
        return quantile(self, level, precision) if found is None else found

    def mass(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self.answer(K, "mass", k)

    def at_most(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        start, ball = self._negligible_from(K)
        if ball is None:
            return self.answer(K, "at_most", k)
        return np.where(k >= start, 1 - ball, self.answer(K, "at_most", np.where(k >= start, 0, k)))

    def above(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self.answer(K, "above", k)

    def excess(self, K: Arithmetic, k: np.ndarray) -> np.ndarray:
        return self.answer(K, "excess", k)

    def mean(self, K: Arithmetic) -> Scalar:
        return self.compound.moments(K)[0]

    def variance(self, K: Arithmetic) -> Scalar:
        return self.compound.moments(K)[1]

    def generating(self, K: Arithmetic, z: Scalar) -> Scalar:
        return self.compound.generating(K, z)

    def cumulants(self, K: Arithmetic, order: int) -> list[Scalar]:
        return [K.number(0), *self.compound.cumulants(K, order)]

    def moments(self, K: Arithmetic, order: int) -> list[Scalar]:
        return moments_from_cumulants(K, self.cumulants(K, order))


class CompoundDistribution(Distribution):
    """Leaves the search for a quantile to the law."""

    _law: CompoundLaw

    def _quantile(self, level: Fraction) -> int:
        return self._law.quantile(level, self.precision)
