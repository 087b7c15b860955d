"""Bounds on the binomial law at complex PDs, for the proof of its mean."""

import numpy as np
from flint import acb, arb

from toricrisk.arithmetic import FLOAT64
from toricrisk.arithmetic.gauss import log_upper, upper


class BinomialSizes:
    """Bounds the logarithm of the modulus of each mass, given balls of p and of q = 1 - p."""

    def __init__(self, n: int) -> None:
        k = np.arange(n + 1.0)
        log_factorials = FLOAT64.log_gamma(k + 1)
        self._n, self._terms = (
            n,
            np.array([k, n - k, log_factorials[n] - log_factorials - log_factorials[::-1]]),
        )

    def __call__(self, p: acb, q: acb) -> np.ndarray:
        n, p_low, q_low = self._n, p.real.lower(), q.real.lower()
        if not (p_low > 0 and q_low > 0):
            sizes = self._terms[2].copy()
            sizes[1:] += self._terms[0, 1:] * log_upper(p)
            sizes[:-1] += self._terms[1, :-1] * log_upper(q)
            return sizes
        # On the real line a mass is largest at the PD nearest to k / n. Each factor gains a little off it.
        height = min(p.imag.abs_upper(), q.imag.abs_upper())
        tilts = np.array([*(upper(((height / low) ** 2).log1p() / 2) for low in (p_low, q_low)), 0])
        sizes = tilts @ self._terms
        few, many = slice(_below(n, p_low)), slice(n + 1 - _below(n, q_low), None)
        sizes[few] += [upper(p_low.log()), upper((-p_low).log1p()), 1] @ self._terms[:, few]
        sizes[many] += [upper((-q_low).log1p()), upper(q_low.log()), 1] @ self._terms[:, many]
        return sizes


def _below(n: int, share: arb) -> int:
    """Count the k with k / n <= share. Rounding may drop the last one, which only loosens its bound."""
    return min(int(float(share) * n * (1 - 1e-15)), n) + 1
