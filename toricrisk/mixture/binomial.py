"""Bounds on the binomial law at complex PDs, for the proof of its mean."""

import numpy as np
from flint import acb

from toricrisk.arithmetic import FLOAT64
from toricrisk.arithmetic.gauss import log_upper, upper


class BinomialSizes:
    """Bounds the logarithm of the modulus of each mass, given balls of p and of q = 1 - p."""

    def __init__(self, n: int) -> None:
        self._k = k = np.arange(n + 1.0)
        self._rest, self._shares = k[::-1], k / max(n, 1)
        log_factorials = FLOAT64.log_gamma(k + 1)
        self._log_ways = log_factorials[n] - log_factorials - log_factorials[::-1]

    def _log_powers(self, log_p: float, log_q: float) -> np.ndarray:
        return np.where(self._k > 0, self._k * log_p, 0) + np.where(self._rest > 0, self._rest * log_q, 0)

    def __call__(self, p: acb, q: acb) -> np.ndarray:
        apart = self._log_ways + self._log_powers(log_upper(p), log_upper(q))
        p_low, q_low = p.real.lower(), q.real.lower()
        if not (p_low > 0 and q_low > 0):
            return apart
        # Since p and q cannot both be large, a mass is largest at the end nearest its share, or else below 1.
        left = self._log_ways + self._log_powers(upper(p_low.log()), upper((-p_low).log1p()))
        right = self._log_ways + self._log_powers(upper((-q_low).log1p()), upper(q_low.log()))
        real = np.where(
            self._shares < float(p_low), left, np.where(self._shares[::-1] < float(q_low), right, 0)
        )
        height = min(p.imag.abs_upper(), q.imag.abs_upper())
        tilts = (upper(((height / low) ** 2).log1p() / 2) for low in (p_low, q_low))
        return np.minimum(apart, real + self._log_powers(*tilts))
