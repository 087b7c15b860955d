"""The law by one FFT on a circle of radius exp(tilt), with a bound on the error of every answer.

Section 1.5 of Fantazzini is the case of no tilt. Three things keep digits that a plain FFT loses:
Q(z) is formed without cancelling near z = 1; the power is taken through a complex log1p; and the tilt
lifts the tail above the rounding noise. In a large book only a few low frequencies matter, and the
others are never computed.
"""

import math
from typing import Any

import numpy as np
from numpy.fft import irfft, rfft

from toricrisk.arithmetic.vectors import blocks
from toricrisk.creditrisk.chernoff import Chernoff
from toricrisk.creditrisk.masses import Masses, Question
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
    wrapped = np.min((bounds.psi[0, steep] - slopes * mean + 30) / (slopes - tilt))
    return max(math.ceil(wrapped), bounds.reach(-44), int(bounds.sizes[-1]) + 1)


def fast_length(least: int) -> int:
    """Return a length of at least `least` with only small prime factors."""
    return min(odd << max((-(-least // odd) - 1).bit_length(), 1) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


class Spectrum:
    """G on the circle, at the frequencies where it is not negligible, divided by its peak."""

    def __init__(self, bounds: Chernoff, tilt: float, length: int) -> None:
        self.bounds, self.tilt, self.length = bounds, tilt, length
        self.kept = self._frequencies()
        self._waves = None
        if len(self.kept) * len(bounds.sizes) <= min(2 * length, 2**21):  # cheaper than transforming
            self._waves = self._power_less_one(bounds.sizes.astype(np.int64)[:, None])
        self._steps = self._power_less_one(1)
        logs = np.zeros(len(self.kept), complex)
        for row in track(np.flatnonzero(bounds.rates.any(axis=1)).tolist(), "Sectors"):
            q, v = self._exponent(row), bounds.variances[row]
            logs += q if v == 0 else _log1p(-v * q) / -v
        self.log_peak = float(logs[0].real)
        self.values = np.exp(logs - self.log_peak)
        # Rounding moves each Q(z) by some epsilons of |z - 1| times this.
        self._scales = bounds.rates @ (bounds.sizes * np.exp(tilt * bounds.sizes))

    def _frequencies(self) -> np.ndarray:
        """Rule out frequencies by bounding |G| between the points of a coarse transform."""
        sizes = self.bounds.sizes
        coarse = fast_length(32 * int(sizes[-1]))
        if 4 * coarse > self.length:
            return np.arange(self.length // 2 + 1)
        drop = np.zeros(coarse // 2 + 1)
        for rates, v in zip(self.bounds.rates, self.bounds.variances, strict=True):
            tilted = rates * np.exp(self.tilt * sizes)
            values = rfft(np.bincount(sizes.astype(np.intp), tilted), coarse)
            # |1 - v Q| is least at frequency 0, and Q moves by at most `slack` to the nearest point.
            slack, least = (tilted @ sizes) * math.pi / coarse, 1 - v * (tilted.sum() - rates.sum())
            real = np.maximum(tilted.sum() - values.real - slack, 0) / least
            imaginary = np.maximum(np.abs(values.imag) - slack, 0) / least
            drop += real if v == 0 else _log1p(v * (real + 1j * imaginary)).real / v
        near, ratio = np.flatnonzero(drop < -_NEGLIGIBLE), self.length / coarse
        starts = np.clip(np.ceil((near - 0.5) * ratio), 0, self.length // 2 + 1).astype(int)
        stops = np.clip(np.ceil((near + 0.5) * ratio), 0, self.length // 2 + 1).astype(int)
        return np.concatenate(list(map(np.arange, starts, stops)))

    def _power_less_one(self, power: Any) -> np.ndarray:
        """Return z^power - 1 at the kept frequencies, without cancelling."""
        turns = (power * self.kept + self.length // 2) % self.length - self.length // 2
        half_angles, radius = turns * (math.pi / self.length), np.exp(self.tilt * power)
        real = np.expm1(self.tilt * power) - 2 * radius * np.sin(half_angles) ** 2
        return real - 1j * radius * np.sin(2 * half_angles)

    def _exponent(self, row: int) -> np.ndarray:
        """Return Q of a row: as a sum, or as (z - 1) T(z), where T has positive coefficients."""
        rates, sizes = self.bounds.rates[row], self.bounds.sizes
        if self._waves is not None:
            return rates @ self._waves
        tails = np.cumsum(rates[::-1], dtype=np.longdouble)[::-1].astype(float)
        terms = np.repeat(tails, np.diff(sizes, prepend=0).astype(np.intp))
        return rfft(terms * np.exp(self.tilt * np.arange(len(terms))), self.length)[self.kept] * self._steps

    def table(self, row: int) -> "FourierMasses":
        """Invert the transform of the law of a row."""
        values, mean, v = self.values, self._scales.sum(), self.bounds.variances[row]
        if v > 0:
            values, mean = values / (1 - v * self._exponent(row)), mean + v * self._scales[row]
        roundings = _ROUNDINGS + self.tilt * self.bounds.sizes[-1]
        epsilons = 1.5 * roundings * mean * np.abs(self._steps) + 2 * _ROUNDINGS + abs(self.log_peak)
        noise = 2 * _EPSILON * float(np.abs(values) @ epsilons) / self.length + 2 * math.exp(_NEGLIGIBLE)
        return FourierMasses(self, row, self._inverse(values), noise)

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        """Transform back. Low frequencies alone need only a short transform for each residue of n."""
        low = np.zeros(self.kept[-1] + 1, complex)
        low[self.kept] = values
        short = self.length
        while short % 4 == 0 and short >= 32 * len(low):
            short //= 2
        masses = np.empty((short, self.length // short))
        for block in blocks(masses.shape[1], 8):
            turns = np.outer(np.arange(block.start, block.stop), np.arange(len(low))) / self.length
            masses[:, block] = irfft(low * np.exp(2j * math.pi * turns) / masses.shape[1], short).T
        return masses.ravel()


class FourierMasses(Masses):
    """Masses whose error is `noise` before the tilt is undone, plus whatever wrapped round."""

    def __init__(self, spectrum: Spectrum, row: int, tilted: np.ndarray, noise: float) -> None:
        self._spectrum, self._row, self._noise = spectrum, row, noise
        for block in blocks(len(tilted)):
            tilted[block] = np.maximum(tilted[block], 0) * self._untilt(np.arange(block.start, block.stop))
        super().__init__(tilted, spectrum.bounds.log_bound(len(tilted), row))

    def _untilt(self, k: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._spectrum.log_peak - self._spectrum.tilt * k, 300))

    def crossing(self, question: Question, target: float) -> int:
        return super().crossing("above", target if question == "above" else 1 - target)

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
        return self._values(question, k), errors + self._cut_off(question)


def _log1p(w: np.ndarray) -> np.ndarray:
    """NumPy's complex log1p forms 1 + w first, which loses a small w."""
    x, y = w.real, w.imag
    return 0.5 * np.log1p(x * (2 + x) + y * y) + 1j * np.arctan2(y, 1 + x)
