"""The law by one FFT on a circle of radius exp(tilt), with a bound on the error of every answer.

Section 1.5 of Fantazzini is the case of no tilt. Three things keep digits that a plain FFT loses:
Q(z) is taken as (z - 1) T(z), where T has positive coefficients, so it does not cancel near z = 1; the
power is taken through a complex log1p; and the tilt lifts the tail above the rounding noise.
"""

import math

import numpy as np
from numpy.fft import irfft, rfft

from toricrisk.creditrisk.chernoff import Chernoff
from toricrisk.creditrisk.table import Question, Table
from toricrisk.progress import track

_EPSILON = np.finfo(float).eps
_ROUNDINGS = 8  # the error of one transform, in epsilons of the sum of its terms
_NEGLIGIBLE = -60.0  # a frequency this far below the peak, in logarithms, is dropped


def usual_tilt(bounds: Chernoff) -> float:
    """Return a tilt that serves the levels from about 0.1 to 1 - 1e-7."""
    return min(bounds.saddle(-3.5), bounds.limit / 3)


def grid_length(bounds: Chernoff, tilt: float) -> int:
    """Return a length at which what wraps round is lost in the rounding error."""
    mean = float(np.sum(bounds.rates @ bounds.sizes))
    steep = bounds.slopes > tilt
    slopes = bounds.slopes[steep]
    with np.errstate(over="ignore"):
        wrapped = np.min((bounds.psi[0, steep] - slopes * mean + 30) / (slopes - tilt))
    return max(math.ceil(min(wrapped, 1e300)), bounds.reach(-44), int(bounds.sizes[-1]) + 1)


def fast_length(least: int) -> int:
    """Return a length of at least `least` with only small prime factors."""
    return min(odd << max((-(-least // odd) - 1).bit_length(), 1) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


class Spectrum:
    """G on the circle, at the frequencies where it is not negligible, divided by its peak."""

    def __init__(self, bounds: Chernoff, tilt: float, length: int) -> None:
        self.bounds, self.tilt, self.length = bounds, tilt, length
        self._powers = np.exp(tilt * np.arange(int(bounds.sizes[-1])))
        self.kept = np.arange(length // 2 + 1)
        half_angles = self.kept * (math.pi / length)
        sines, radius = np.sin(half_angles), math.exp(tilt)
        self._steps = (math.expm1(tilt) - 2 * radius * sines**2) - 1j * radius * np.sin(2 * half_angles)
        logs, self._mean = np.zeros(len(self.kept), complex), 0.0
        for row in track(np.flatnonzero(bounds.rates.any(axis=1)), "Sectors"):
            q, mean = self._exponent(row)
            v = bounds.variances[row]
            logs += q if v == 0 else _log1p(-v * q) / -v
            self._mean += mean
            # No factor is larger than at frequency 0, so what is negligible now stays so.
            alive = logs.real > logs[0].real + _NEGLIGIBLE
            if not alive.all():
                logs, self.kept, self._steps = logs[alive], self.kept[alive], self._steps[alive]
        self.log_peak = float(logs[0].real)
        self.values = np.exp(logs - self.log_peak)

    def _exponent(self, row: int) -> tuple[np.ndarray, float]:
        """Return Q of a row at the kept frequencies, and T at frequency 0."""
        tails = np.cumsum(self.bounds.rates[row, ::-1], dtype=np.longdouble)[::-1].astype(float)
        terms = np.repeat(tails, np.diff(self.bounds.sizes, prepend=0).astype(np.intp)) * self._powers
        return rfft(terms, self.length)[self.kept] * self._steps, float(terms.sum())

    def table(self, row: int) -> "FourierTable":
        """Invert the transform of the law of a row."""
        values, mean, v = self.values, self._mean, self.bounds.variances[row]
        if v > 0:
            q, own = self._exponent(row)
            values, mean = values / (1 - v * q), mean + v * own
        full = np.zeros(self.length // 2 + 1, complex)
        full[self.kept] = values
        roundings = _ROUNDINGS + self.tilt * self.bounds.sizes[-1]
        slips = 1.5 * roundings * mean * np.abs(self._steps) + 2 * _ROUNDINGS + abs(self.log_peak)
        noise = 2 * _EPSILON * float(np.abs(values) @ slips) / self.length + 2 * math.exp(_NEGLIGIBLE)
        return FourierTable(self, row, irfft(full, self.length), noise)


class FourierTable(Table):
    """Masses whose error is `noise` before the tilt is undone, plus whatever wrapped round."""

    def __init__(self, spectrum: Spectrum, row: int, tilted: np.ndarray, noise: float) -> None:
        self._spectrum, self._row, self._noise = spectrum, row, noise
        masses = np.maximum(tilted, 0) * self._untilt(np.arange(len(tilted)))
        super().__init__(masses, spectrum.bounds.log_bound(len(tilted), row))

    def _untilt(self, k: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._spectrum.log_peak - self._spectrum.tilt * k, 300))

    def read(self, question: Question, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if question == "at_most":
            values, errors = self.read("above", k)
            return 1 - values, errors + _EPSILON
        tilt, bounds = self._spectrum.tilt, self._spectrum.bounds
        sums = ("mass", "above", "excess").index(question)
        span = min(len(self), 1 / math.expm1(tilt) + 1) if tilt else len(self)
        # Mass at n + length lands on n, multiplied by exp(tilt * length).
        best = np.argmin(bounds.psi[self._row] - bounds.slopes * (len(self) + np.max(k, initial=0)))
        slope, psi = bounds.slopes[best], bounds.psi[self._row, best]
        gap = (slope - tilt) * len(self)
        wrapped = 2 * np.exp(np.minimum(psi - gap - slope * k, 300)) if gap > 1 else np.inf
        errors = self._noise * self._untilt(k) * span**sums + wrapped * (1 + (sums == 2) / slope)
        values = (self.masses if question == "mass" else getattr(self, question))[k]
        return values, errors + self._cut_off(question)


def _log1p(w: np.ndarray) -> np.ndarray:
    """NumPy's complex log1p forms 1 + w first, which loses a small w."""
    x, y = w.real, w.imag
    return 0.5 * np.log1p(x * (2 + x) + y * y) + 1j * np.arctan2(y, 1 + x)
