"""Fantazzini's own routes: the recursions (7) and (27)-(29), and the FFT of section 1.5.

Both can lose digits in float64. Each answer is therefore checked against the default route, and if it is
off, the same route is run again in balls.
"""

import math
from contextlib import suppress
from fractions import Fraction

import numpy as np
import sympy
from flint import acb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, evaluate
from toricrisk.arithmetic.balls import widened
from toricrisk.creditrisk import fourier
from toricrisk.creditrisk.chernoff import Chernoff
from toricrisk.creditrisk.compound import Compound, sums_of
from toricrisk.creditrisk.expansion import dense, require_room
from toricrisk.creditrisk.float_law import MAX_POINTS
from toricrisk.creditrisk.law import CompoundLaw
from toricrisk.creditrisk.masses import Question
from toricrisk.distribution import UnboundedLaw
from toricrisk.distribution.quantile import FLOAT64_ERROR
from toricrisk.errors import InputError, LimitError
from toricrisk.progress import track

_MAX_TERMS = {FLOAT64: 20_000_000_000, EXACT: 20_000}
_MAX_BALL_TERMS = 50_000_000


def log_derivative(K: Arithmetic, compound: Compound) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of A and B in G'/G = A/B, (27) and (29), with B(0) = 1."""
    sizes, v = compound.sizes, compound.variances(K)
    width = int(sizes.max(initial=1)) + 1
    _require_work(K, (width * len(v)) ** 2 // 2)
    top, bottom = K.zeros(width - 1), K.ones(1)
    for rates, variance in zip(compound.rates(K), v, strict=True):
        rates = rates / (1 + variance * np.sum(rates))
        own_top = K.convolve(dense(K, sizes, rates * K.array(sizes), width)[1:], bottom)
        if variance == 0:
            top = top + own_top
            continue
        own_bottom = dense(K, sizes, -rates * variance, width)
        own_bottom[0] = K.number(1)
        top = K.convolve(top, own_bottom) + np.append(own_top, K.zeros(width - 1))
        bottom = K.convolve(bottom, own_bottom)
    return top, bottom


def recursion_masses(K: Arithmetic, compound: Compound, length: int) -> np.ndarray:
    """Apply (28), which is (7) when no sector has a variance."""
    top, bottom = log_derivative(K, compound)
    _require_work(K, length * len(top))
    masses, weighted = K.zeros(length), K.zeros(length)
    masses[0] = K.number(1) if K is EXACT else compound.value(K, -compound.counts(K))
    K.escalate_if(lambda: masses[0] < 1e-300)
    for n in track(range(length - 1), "Recursion"):
        r, s = min(len(top), n + 1), min(len(bottom) - 1, n)
        total = top[:r].dot(masses[n::-1][:r]) - bottom[1 : s + 1].dot(weighted[n::-1][:s])
        weighted[n + 1] = sympy.cancel(total) if K is EXACT else total
        masses[n + 1] = weighted[n + 1] / (n + 1)
    return masses * compound.value(K, -compound.counts(K)) if K is EXACT else masses


def _require_work(K: Arithmetic, terms: int) -> None:
    most = _MAX_BALL_TERMS / max(1, K.bits / 500) if isinstance(K, Balls) else _MAX_TERMS[K]
    if terms > most:
        raise LimitError(
            f"The paper's recursion would need {terms:,} terms here, which is past its limit. "
            "Use the default method, or a larger unit."
        )


def fourier_balls(K: Balls, compound: Compound, length: int) -> np.ndarray:
    """Apply the steps of section 1.5 in balls, each widened by a bound on what wraps round."""
    bounds = Chernoff(compound)
    log_wrapped = math.floor(bounds.log_bound(length) - K.bits * math.log(2))
    grid = 1 << max(bounds.reach(log_wrapped), length, int(compound.sizes[-1]) + 1).bit_length()
    require_room(K, 2 * grid * (len(bounds.variances) + 1))
    logs = [acb(0)] * grid
    for rates, v in zip(compound.rates(K), compound.variances(K), strict=True):
        exponent = dense(K, compound.sizes, rates, grid)
        exponent[0] = -np.sum(rates)
        values = acb.dft(exponent.tolist())
        logs = [log + (q if v == 0 else -(-v * q).log1p() / v) for log, q in zip(logs, values, strict=True)]
    masses, wrapped = acb.dft([log.exp() for log in logs], inverse=True), K.exp(K.number(log_wrapped))
    possible = sums_of(compound.sizes.tolist(), length)
    return np.array([widened(masses[n].real, wrapped) * (possible >> n & 1) for n in range(length)])


class PaperLaw(CompoundLaw):
    """The law by the paper's ``"recursion"`` or ``"fft"``."""

    def __init__(self, compound: Compound, method: str) -> None:
        super().__init__(compound)
        self._method = method
        self._own = UnboundedLaw(self._masses, compound.moments, self._fourier_rest, MAX_POINTS)

    def _fourier_table(self, length: int) -> np.ndarray:
        bounds = self._float_law(FLOAT64).bounds
        grid = fourier.fast_length(max(fourier.grid_length(bounds, 0), length + 1))
        return fourier.Spectrum(bounds, 0, grid).table(0).masses

    def _masses(self, K: Arithmetic, length: int) -> np.ndarray:
        if self._method == "recursion":
            return recursion_masses(K, self.compound, length)
        if K is FLOAT64:
            return self._fourier_table(length)[:length]
        if not isinstance(K, Balls) or self.float_law() is None:
            raise InputError(
                'method "fft" needs numbers within the range of float64. Use the default method.'
            )
        return fourier_balls(K, self.compound, length)

    def _fourier_rest(self, K: Arithmetic, n: int) -> tuple[Scalar, Scalar] | None:
        if self._method != "fft" or K is not FLOAT64:
            return None
        # Past this point the cells hold only rounding noise.
        masses = self._fourier_table(n)[n : self._float_law(K).bounds.reach(-36)]
        return masses.sum(), masses @ np.arange(len(masses))

    def answer(self, K: Arithmetic, question: Question, k: np.ndarray, row: int = 0) -> np.ndarray:
        values = getattr(self._own, question)(K, k)
        if K is FLOAT64:
            trusted = super().answer(K, question, k)
            if not np.all(np.abs(values - trusted) <= trusted * FLOAT64_ERROR / 2):
                raise NeedsMoreDigits
        return values

    def screened_quantile(self, level: Fraction) -> int | None:
        """Take the default route's quantile as a guess, and keep it if this route's own table agrees."""
        guess = super().screened_quantile(level)
        if guess is None:
            return None
        with suppress(NeedsMoreDigits), np.errstate(all="ignore"):
            before, at = self._own.at_most(FLOAT64, np.array([guess - 1, guess]))
            if before < level <= at:
                return guess
        # Going straight to the guess meets any limit at once, rather than after a long search.
        evaluate(lambda K: self._own.at_most(K, np.array([guess]))[0], 17)
        return None
