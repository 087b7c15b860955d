"""Risk contributions. Each is a sum of weight x PD x a factor of the obligor's row and band.

With G_k the law of row k, E[L_A; L = n] = nu_A p_A sum_k w_Ak G_k[n - nu_A].
"""

from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Precision, Scalar
from toricrisk.creditrisk.compound import Compound, reduced
from toricrisk.creditrisk.given import Terms
from toricrisk.creditrisk.law import CompoundLaw
from toricrisk.distribution import IntegerLaw
from toricrisk.joint.groups import Groups
from toricrisk.joint.shares import Joint


def mean_factors(K: Arithmetic, compound: Compound) -> np.ndarray:
    """Return nu_j for every row."""
    return np.tile(K.array(compound.sizes), (len(compound.variances(K)), 1))


def variance_factors(K: Arithmetic, compound: Compound, shift: Scalar = 0) -> np.ndarray:
    """Return nu_j (nu_j + v_k EL_k + shift)."""
    sizes, v = K.array(compound.sizes), compound.variances(K)
    return sizes * np.add.outer(reduced(v, v * compound.power_sums(K, 1)) + shift, sizes)


def _tail_factors(K: Arithmetic, law: CompoundLaw, point: int, above: Scalar, at: Scalar) -> np.ndarray:
    sizes, rows = law.compound.sizes, range(len(law.compound.variances(K)))
    if above == 0:
        return np.array([law.answer(K, "mass", point - sizes, row) for row in rows]) * (K.array(sizes) * at)
    # The two tails differ by the atom, so no small mass has to be found by itself.
    tails = np.array(
        [law.answer(K, "above", np.append(point - sizes, point - sizes - 1), row) for row in rows]
    )
    beyond, onward = np.split(tails, 2, axis=1)
    factors = beyond * (above - at) + onward * at
    # The rounding error of `at` would show.
    K.escalate_if(lambda: np.any(onward - beyond > 1e3 * factors * law.mass(K, np.array([point]))[0]))
    return factors * K.array(sizes)


class CompoundJoint(Joint):
    """A sector's part is what arises through the weights on it, so it is not a sum over obligors."""

    def __init__(self, terms: Terms, law: Callable[[], IntegerLaw], unit: Fraction, groups: Groups) -> None:
        super().__init__(law, unit)
        self._terms, self._groups = terms, groups
        self._by_sector = groups.by == "sector"

    def quantile(self, level: Fraction, precision: Precision) -> int:
        if isinstance(self.law, CompoundLaw):
            return self.law.quantile(level, precision)
        return super().quantile(level, precision)

    def _shared(
        self, K: Arithmetic, factors: Iterable[np.ndarray], possible: np.ndarray | int = 1
    ) -> np.ndarray:
        terms = zip(self._terms.bands, factors, strict=True)
        parts = self._terms.mix(
            K, (bands.allocate(K, own, self._by_sector) * possible for bands, own in terms)
        )
        return parts if self._by_sector else self._groups.total(K, parts)

    def means(self, K: Arithmetic) -> np.ndarray:
        return self._shared(K, (mean_factors(K, bands.compound) for bands in self._terms.bands))

    def covariances(self, K: Arithmetic) -> np.ndarray:
        compounds = [bands.compound for bands in self._terms.bands]
        means = [K.number(0)] if self._terms.is_plain else [each.moments(K)[0] for each in compounds]
        shifts = [mean - self._terms.mix(K, means) for mean in means]
        return self._shared(K, (variance_factors(K, *pair) for pair in zip(compounds, shifts, strict=True)))

    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        terms, first = self._terms, self._terms.bands[0]
        if first.is_empty:
            return self.means(K)
        possible: np.ndarray | int = 1
        if above == 0 and not (terms.is_plain or self._by_sector):  # the others' terms would cancel exactly
            fits = terms.is_possible(threshold - first.compound.sizes) * mean_factors(FLOAT64, first.compound)
            possible = (first.allocate(FLOAT64, fits, False) > 0).astype(int)
            possible[terms.defaulted] = 1
            possible = K.array(possible)
        return self._shared(K, (_tail_factors(K, law, threshold, above, at) for law in terms.laws), possible)
