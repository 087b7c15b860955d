"""Obligors given by their PDs and asset correlations: Merton's model, and the t-copula."""

from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, cached
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.vectors import Listed, objects
from toricrisk.distribution import FiniteLaw
from toricrisk.errors import InputError
from toricrisk.factor.book import ALWAYS, NEVER, FactorBook
from toricrisk.factor.correlation import pair_covariance, threshold
from toricrisk.factor.latent import Latent
from toricrisk.factor.sectors.book import SectorBook
from toricrisk.factor.sectors.nesting import Nesting
from toricrisk.factor.thresholds import Thresholds
from toricrisk.joint.evidence import Fixed
from toricrisk.portfolio.severities import Severities

_FEW_GRADES = 8  # with more, the variance comes quicker from the law than from every pair


class GradedBook:
    """A grade is a PD inside (0, 1) with an asset correlation. `level` puts the factor at a bad quantile.

    With a `nesting`, each obligor's factor is its sector's.
    """

    def __init__(
        self,
        pds: Iterable[ExactValue],
        correlations: Iterable[ExactValue],
        severities: Severities,
        sizes: np.ndarray | None = None,
        dof: sympy.Expr = sympy.oo,
        named: Fixed = (),
        level: Fraction | None = None,
        nesting: Nesting | None = None,
    ) -> None:
        self._nesting = nesting
        self._severities, self._dof, self._named, self._level = severities, dof, named, level
        self._sizes = np.ones(len(severities), dtype=np.int64) if sizes is None else sizes
        matters = (severities.highest > 0) & (self._sizes > 0)
        matters[[row for row, _ in named]] = True
        found: dict[tuple[ExactValue, ExactValue], int] = {}
        self.grades = np.array(
            [
                NEVER
                if pd == 0 or not counts
                else ALWAYS
                if pd == 1
                else found.setdefault((pd, rho), len(found))
                for pd, rho, counts in zip(pds, correlations, matters.tolist(), strict=True)
            ],
            dtype=np.intp,
        )
        self.pds, self.correlations = [pd for pd, _ in found], [rho for _, rho in found]
        self.thresholds = cached(self._thresholds)

    def _thresholds(self, K: Arithmetic) -> np.ndarray:
        if self._dof is sympy.oo:
            return np.array([threshold(K, pd) for pd in self.pds], dtype=K.dtype)
        return -Thresholds(Listed(objects(self.pds), str), self._dof, sympy.S.One).array(K)

    def roots(self, K: Arithmetic) -> np.ndarray:
        """Return the grades' weights on the factor, and those on their own terms."""
        roots = {rho: (K.sqrt(K.number(rho)), K.sqrt(K.number(1 - rho))) for rho in set(self.correlations)}
        return np.array([roots[rho] for rho in self.correlations], dtype=K.dtype).reshape(-1, 2).T

    def _barriers(self, K: Arithmetic) -> np.ndarray:
        return -self.thresholds(K) / self.roots(K)[1]

    def _slopes(self, K: Arithmetic) -> np.ndarray:
        return np.divide(*self.roots(K))

    @cached_property
    def book(self) -> FactorBook:
        if 1 in self.correlations:
            raise InputError(
                "An asset correlation of 1 has no smooth integral, which this needs. Use simulate_losses, "
                "or a value such as 0.999."
            )
        has_slope = any(rho != 0 for rho in self.correlations)
        dof = self._dof if any(2 * pd != 1 for pd in self.pds) else sympy.oo
        z = NormalQuantile(EXACT.number(self._level)) if has_slope and self._level is not None else None
        if has_slope and self._nesting is not None:
            is_given = any(value is not None for value in self._nesting.sites.values)
            kernels = cached(self._barriers), cached(self._slopes)
            latent = Latent(*kernels, dof, True, marginals=None if is_given else self.pds)
            return SectorBook(latent, self.grades, self._severities, self._named, self._nesting)
        latent = Latent(
            cached(self._barriers),
            cached(self._slopes),
            dof,
            has_slope,
            has_one_score=has_slope and z is None and dof is not sympy.oo and len(self.pds) == 1,
            z=z,
            bad_side=-1,
            marginals=self.pds if z is None else None,
        )
        return FactorBook(latent, self.grades, self._severities, self._sizes, self._named)

    def law(self) -> FiniteLaw:
        """Return the law of the loss, in units."""
        is_plain = self._severities.is_certain and not (self._named or self._nesting) and self._level is None
        if is_plain and set(self.correlations) == {1}:
            return self._in_order_of_pds()
        has_symbols = any(getattr(value, "free_symbols", None) for value in (*self.pds, *self.correlations))
        by_pairs = is_plain and self._dof is sympy.oo and (len(self.pds) <= _FEW_GRADES or has_symbols)
        return self.book.law(self._variance if by_pairs else None)

    def _power_sums(self, order: int) -> Counter[int]:
        sums: Counter[int] = Counter()
        for grade, count, loss in zip(
            *(x.tolist() for x in (self.grades, self._sizes, self._severities.lowest)), strict=True
        ):
            sums[grade] += count * loss**order
        return sums

    def _in_order_of_pds(self) -> FiniteLaw:
        try:
            ranked = sorted(range(len(self.pds)), key=self.pds.__getitem__, reverse=True)
        except TypeError:
            raise InputError("An asset correlation of 1 needs PDs that can be put in order.") from None
        losses, pds = self._power_sums(1), [self.pds[grade] for grade in ranked]
        masses = [high - low for high, low in zip([1, *pds], [*pds, 0], strict=True)]
        return FiniteLaw(
            partial(_converted, masses), np.cumsum([losses[grade] for grade in (ALWAYS, *ranked)])
        )

    def _variance(self, K: Arithmetic) -> Scalar:
        totals, squares = self._power_sums(1), self._power_sums(2)
        pds, rhos = (list(map(EXACT.number, values)) for values in (self.pds, self.correlations))
        variance = K.number(sum(squares[g] * pd * (1 - pd) for g, pd in enumerate(pds)))
        for g, h in combinations_with_replacement(range(len(pds)), 2):
            if pairs := totals[g] ** 2 - squares[g] if g == h else 2 * totals[g] * totals[h]:
                r = rhos[g] if rhos[g] == rhos[h] else sympy.sqrt(rhos[g] * rhos[h])
                variance = variance + K.number(pairs) * pair_covariance(K, pds[g], pds[h], r)
        return variance


def like_obligors(count: int, pd: ExactValue, asset_correlation: ExactValue) -> FiniteLaw:
    """Return the law of the number of defaults among like obligors, under one normal factor."""
    return GradedBook(
        [pd], [asset_correlation], Severities(np.ones(1, dtype=np.int64)), np.array([count])
    ).law()


def _converted(values: list[ExactValue], K: Arithmetic) -> np.ndarray:
    return K.array(values)
