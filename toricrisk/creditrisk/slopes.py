"""The derivatives of E[max(L - threshold, 0)] in the PDs and in the gammas' variances."""

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits
from toricrisk.creditrisk.expansion import dense, raised
from toricrisk.creditrisk.law import CompoundLaw
from toricrisk.creditrisk.sectors import Sectors
from toricrisk.portfolio import Banding


def to_pds(sectors: Sectors, banding: Banding, law: CompoundLaw, threshold: int, K: Arithmetic) -> np.ndarray:
    """One more default of size nu, through row k, gains the sum of that row's tails at the nu points below."""
    slopes = K.zeros(len(banding.units))
    points = threshold - 1 - np.arange(min(threshold, banding.severities.units.max(initial=0)))
    tails = K.zeros((len(sectors.gammas), len(points) + 1))
    for row in range(len(tails)) if len(points) else ():
        tails[row, 1:] = law.answer(K, "above", points, row)
    by_sector = sectors.gammas.mean_by_sector(K, np.cumsum(tails, axis=1))
    for (members, weights), sums in zip(sectors.members, by_sector, strict=True):
        losses = banding.severities.take(members)
        gains = sums[np.minimum(losses.units, threshold)] + K.array(np.maximum(losses.units - threshold, 0))
        slopes[members] += weights.array(K) * losses.means_of(K, gains)
    return slopes * banding.scales.array(K)


def to_variances(law: CompoundLaw, threshold: int, K: Arithmetic) -> np.ndarray:
    """The mean does not move, so this is the slope of E[max(threshold - L, 0)], a finite sum that cancels.

    The derivative of ln G in v is ln(1 - v Q) / v^2 + Q / (v (1 - v Q)), and Q^2 / 2 at v = 0.
    """
    compound, variances = law.compound, law.compound.variances(K)
    slopes, n = K.zeros(len(variances)), np.arange(threshold)
    if threshold and K is FLOAT64:
        raise NeedsMoreDigits
    for row in range(1, len(variances)) if threshold else ():
        v, q = variances[row], dense(K, compound.sizes, compound.rates(K)[row], threshold)
        q[0] = -compound.counts(K)[row]
        if v == 0:
            series = K.convolve(q, q)[:threshold] / 2
        else:
            logarithm = raised(K, compound, q * K.array(n), row) * -v / K.array(np.maximum(n, 1))
            logarithm[0] = K.log1p(-v * q[0])
            series = (logarithm / v + raised(K, compound, q, row)) / v
        slopes[row] = series @ np.cumsum(law.at_most(K, n))[::-1]
    return slopes[1:]
