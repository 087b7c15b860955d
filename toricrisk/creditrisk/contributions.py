"""Risk contributions. Each measure is a sum of weight x PD x a factor of the obligor's row and band.

With G_k the law of row k, E[L_A; L = n] = nu_A p_A sum_k w_Ak G_k[n - nu_A].
"""

from fractions import Fraction

import numpy as np
import pandas as pd

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits
from toricrisk.creditrisk.bands import Bands, group_sums
from toricrisk.creditrisk.compound import Compound
from toricrisk.creditrisk.law import CompoundLaw
from toricrisk.distribution.quantile import FLOAT64_TAIL
from toricrisk.errors import InputError
from toricrisk.portfolio import Portfolio

MEASURES = ("mean", "std", "value_at_risk", "expected_shortfall")
GROUPS = ("obligor", "sector", "rating")


def mean_factors(K: Arithmetic, compound: Compound) -> np.ndarray:
    """Return nu_j for every row."""
    return np.tile(K.array(compound.sizes), (len(compound.variances(K)), 1))


def variance_factors(K: Arithmetic, compound: Compound) -> np.ndarray:
    """Return nu_j (nu_j + v_k EL_k)."""
    sizes = K.array(compound.sizes)
    return sizes * np.add.outer(compound.variances(K) * compound.power_sums(K, 1), sizes)


def quantile_factors(K: Arithmetic, law: CompoundLaw, point: int) -> np.ndarray:
    """Return the factors of E[L_A given L = point]."""
    sizes, rows = law.compound.sizes, range(len(law.compound.variances(K)))
    atom = law.mass(K, np.array([point]))[0]
    if K is FLOAT64 and atom < FLOAT64_TAIL:
        raise NeedsMoreDigits
    return np.array([law.answer(K, "mass", point - sizes, row) for row in rows]) * (K.array(sizes) / atom)


def shortfall_factors(K: Arithmetic, law: CompoundLaw, point: int, level: Fraction) -> np.ndarray:
    """Return the factors of the shortfall, which takes only part of the atom at the VaR, `point`."""
    sizes, rows, tail = law.compound.sizes, range(len(law.compound.variances(K))), K.number(1 - level)
    at = np.array([point])
    is_low = level < Fraction(1, 2)  # the smaller side is the accurate one
    part = law.at_most(K, at)[0] - K.number(level) if is_low else tail - law.above(K, at)[0]
    atom = law.mass(K, at)[0]
    share = part / atom
    # The two tails differ by the atom, so no small mass has to be found by itself.
    tails = np.array(
        [law.answer(K, "above", np.append(point - sizes, point - sizes - 1), row) for row in rows]
    )
    beyond, onward = np.split(tails, 2, axis=1)
    factors = beyond * (1 - share) + onward * share
    side = K.number(min(level, 1 - level))
    if K is FLOAT64 and (atom < FLOAT64_TAIL or np.any((onward - beyond) * side > 1e3 * factors * atom)):
        raise NeedsMoreDigits  # the rounding error of `part` would show
    return factors * (K.array(sizes) / tail)


def allocate(K: Arithmetic, bands: Bands, factors: np.ndarray, by: str, book: Portfolio) -> np.ndarray:
    """Add up weight x PD x factor for each obligor, row or rating."""
    if by == "sector":
        return np.sum(bands.compound.rates(K) * factors, axis=1) + K.number(0)
    shares = K.zeros(len(bands))
    for row, obligors, positions, rates in bands.parts(K):
        shares[obligors] += rates * factors[row][positions]
    if by == "obligor":
        return shares
    codes, ratings = _ratings(book)
    return group_sums(K, codes, shares, len(ratings))


def labels(bands: Bands, by: str, book: Portfolio) -> pd.Index:
    """Return the index of a Series of contributions."""
    if by == "obligor":
        return book.names
    names = bands.sectors.labels() if by == "sector" else _ratings(book)[1]
    return pd.Index(list(names), name=by, tupleize_cols=False)


def _ratings(book: Portfolio) -> tuple[np.ndarray, np.ndarray]:
    if book.rating is None:
        raise InputError('by is "rating", but the portfolio has no ratings. Give rating, or use "sector".')
    return pd.factorize(book.rating, use_na_sentinel=False)
