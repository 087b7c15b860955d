"""A pair's joint PD as a sum of products u_k(p) u_k(q) w_k, so that sums over many pairs factor.

For an asset correlation r that is the tetrachoric series: w_k = r^k, and u_k is the k-th Hermite coefficient
of a default. Their squares add up to p (1 - p), which bounds the rest of the series; the last term holds that
bound. A default correlation needs only the standard deviations.
"""

import math
from collections.abc import Sequence

import numpy as np
from flint import arb

from toricrisk.arithmetic import Balls
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.memory import require_memory
from toricrisk.factor.correlation import threshold

JOINT, DEFAULT, ASSET = "joint", "default_correlation", "asset_correlation"


class PairSeries:
    """For some PDs inside (0, 1), and values of one `kind` that are no larger in size than `reach`.

    Attributes
    ----------
    factors, slopes : u_k(p) and its derivative, with a row for each k.
    """

    def __init__(self, K: Balls, pds: Sequence[ExactValue], kind: str, reach: float) -> None:
        self._K, self._kind = K, kind
        p, q, one = K.array(pds), K.array([1 - pd for pd in pds]), K.ones(len(pds))
        spreads = K.sqrt(p * q)
        if kind == JOINT:
            factors, slopes = [one], [0 * one]
        elif kind == DEFAULT:
            factors, slopes = [p, spreads], [one, (q - p) / (2 * spreads)]
        else:
            rarest = -float(min(spreads).log()) / math.log(2)
            terms = math.ceil((K.bits + 4 * rarest) / -math.log2(reach) + 2 / (1 - reach)) if reach else 1
            require_memory(K, 4 * terms * len(p), "The joint PDs", "Give default_correlation instead.")
            c = np.array([threshold(K, pd) for pd in pds])
            density = K.exp(-c * c / 2) / K.sqrt(2 * K.pi)
            factors, slopes, before, hermite = [p], [one], 0 * one, one
            for k in range(1, terms + 1):
                root = arb(k).sqrt()
                factors.append(density * hermite / root)
                before, hermite = hermite, (c * hermite - before * arb(k - 1).sqrt()) / root
                slopes.append(-hermite)
            factors.append(spreads)
            slopes.append(K.exp(c * c / 4) * (2 / (1 - arb(reach))))  # by Cramer's bound on the polynomials
        self.factors, self.slopes = np.array(factors), np.array(slopes)

    def weights(self, value: ExactValue) -> tuple[np.ndarray, np.ndarray]:
        """Return the w_k of a value, and their derivatives."""
        K, r, count = self._K, self._K.number(value), len(self.factors)
        if self._kind == JOINT:
            return np.array([r]), K.ones(1)
        powers = np.cumprod(np.append(K.ones(1), np.full(count - 1, r)))
        slopes = np.append(K.zeros(1), powers[:-1] * K.array(np.arange(1, count)))
        if self._kind == ASSET:
            powers[-1], slopes[-1] = (arb(0, x[-1].abs_upper()) for x in (powers, slopes))
        return powers, slopes
