"""Bounds on the tail, which size every grid: P(N >= n) <= exp(psi(s) - s n), where psi(s) = ln G(e^s)."""

import math

import numpy as np

from toricrisk.arithmetic import FLOAT64, NeedsMoreDigits
from toricrisk.creditrisk.compound import Compound, log_value

# Any s gives a bound, so a fixed ladder below the largest one serves every question.
_LADDER = np.concatenate([2.0 ** -np.arange(30, 0.4, -0.25), 1 - 2.0 ** -np.arange(2, 16, 0.5)])
_LARGEST_EXPONENT = 600
_SAFETY = 1.0  # added to psi, far more than its rounding error


class Chernoff:
    """psi on a ladder of `slopes`, for the law of each row."""

    def __init__(self, compound: Compound) -> None:
        self.sizes, self.rates = compound.sizes.astype(float), compound.rates(FLOAT64)
        # Below 1e-100 a variance changes no double, and its products would underflow.
        self.variances = np.where(compound.variances(FLOAT64) < 1e-100, 0, compound.variances(FLOAT64))
        if self.variances.max() > 1e100:
            raise NeedsMoreDigits
        self.limit = self._largest_slope()
        self.slopes = self.limit * _LADDER
        exponents = self._exponents(self.slopes)
        psi = log_value(FLOAT64, zip(exponents, self.variances, strict=True))
        self.psi = psi - np.log1p(-self.variances[:, None] * exponents) + _SAFETY

    def _exponents(self, slopes: np.ndarray) -> np.ndarray:
        return self.rates @ np.expm1(np.multiply.outer(self.sizes, slopes))

    def _largest_slope(self) -> float:
        """Find where G(e^s) stops converging, or else where it nears overflow."""

        def converges(slope: float) -> bool:
            with np.errstate(over="ignore"):
                return bool(np.all(self.variances * self._exponents(np.array(slope)) < 1))

        low = _LARGEST_EXPONENT / self.sizes[-1]
        if converges(low):
            return low
        while not converges(low):
            low /= 2
        step = low
        for _ in range(20):
            step /= 2
            low += step * converges(low + step)
        return low

    def log_bound(self, n: float, row: int = 0) -> float:
        """Return the logarithm of a bound on P(N >= n)."""
        return min(float(np.min(self.psi[row] - self.slopes * n)), 0.0)

    def reach(self, log_tail: float, row: int = 0) -> int:
        """Return an n for which ln P(N >= n) is at most `log_tail`."""
        return math.ceil(np.min((self.psi[row] - log_tail) / self.slopes))

    def saddle(self, log_tail: float) -> float:
        """Return the slope that gives the best bound where that bound is exp(`log_tail`)."""
        return float(self.slopes[np.argmin((self.psi[0] - _SAFETY - log_tail) / self.slopes)])
