"""Means over the sectors' factors and the shock: proved in balls, and with the same steps in float64."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, Scalar
from toricrisk.arithmetic.gauss import log_upper
from toricrisk.arithmetic.quadrature import normal_mean, rough
from toricrisk.arithmetic.trapezoid import widened_unless_zero
from toricrisk.factor.latent import Latent, Nodes
from toricrisk.factor.sectors.grids import ExactGrid, Grid, Rules, Sites
from toricrisk.factor.sectors.sweep import Sector, Sweep
from toricrisk.factor.shock_rule import shock_mean, shock_rule

Measure: TypeAlias = Callable[[Sweep], np.ndarray]
"""A sum of products as `ProvedMean` takes them, whose factor Z may be a sector's, or two of their own terms."""

_SPARE_RANGE = 28  # bits: the first range of nodes serves entries this far below their bound
_SMALLEST = 1e-303
_FAINT_SCORE = 21  # a PD of 1e-98
_USUAL_SHOCKS = 100


class NestedMean:
    """`afford` is told the numbers of nodes of the common factor, of a sector's and of the shock, and may refuse."""

    def __init__(
        self,
        K: Arithmetic,
        latent: Latent,
        sites: Sites,
        sectors: Sequence[Sector],
        afford: Callable[[int, int, float], None],
        signed: bool = False,
    ) -> None:
        self._K, self._latent, self._sites, self._sectors = K, latent, sites, sectors
        self._afford, self._signed, self._grids = afford, signed, dict[int, Grid]()
        if K is not EXACT:
            self._slopes, self._barriers = rough(latent.slopes(K)), rough(latent.barriers(K))
            self._rules = Rules(K, sites, self._sums(self._slopes**2), signed)
            self._reach = math.ceil(self._rules.reach(-(self._rules.bits + _SPARE_RANGE) * math.log(2)))
            self._require_room(self._reach)

    def _sums(self, by_grade: np.ndarray) -> list[float]:
        """Add up for each sector what its obligors cost, and two more."""
        costs = (by_grade[sector.grades] for sector in self._sectors)
        return [float(cost.sum() + 2 * cost.max(initial=0)) * (1 + 1e-12) for cost in costs]

    def _require_room(self, reach: int) -> None:
        shocks = _USUAL_SHOCKS * self._rules.bits / 40 if self._latent.has_shock else 1
        outer, inner = self._rules.counts(reach)
        self._afford(2 * outer + 1, 2 * inner + 1, shocks)

    def of(self, measure: Measure, bound: Scalar) -> np.ndarray:
        """Return the mean of a measure that is at most `bound` times its linear factors."""
        K, latent, found = self._K, self._latent, 0
        if not latent.has_shock:
            return self._given_shock(measure, bound, K.number(1), 0)

        def weighted_sum(shocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
            nonlocal found
            total: Scalar = K.number(0)
            for w, weight in zip(shocks, weights, strict=True):
                if K is EXACT:
                    total = self._given_shock(measure, bound, w, 0) * weight + total
                elif weight != 0:
                    # Else most nodes would go to entries that this value of W adds nothing to.
                    enough = found * (K.number(2) ** -int(self._rules.bits + 4) / abs(weight))
                    row = self._given_shock(measure, bound * (1 + w), w, enough) * weight
                    total, found = row + total, np.maximum(found, _least(K, row))
            return total

        if isinstance(K, Balls):
            return self._over_shock(K, weighted_sum, bound)

        def total(nodes: Nodes) -> np.ndarray:
            return weighted_sum(nodes.w[:, 0], nodes.weights)

        # The sectors' factors blur the shock, so it starts on a coarse grid, which is halved as needed.
        return replace(latent, has_slope=False, marginals=None).mean(K, total, np.ones(1), 2 * bound)

    def _over_shock(
        self, K: Balls, weighted_sum: Callable[[np.ndarray, np.ndarray], np.ndarray], bound: Scalar
    ) -> np.ndarray:
        """A given factor does not turn with the others. Its density counts as one more obligor's."""
        dof, spread = K.number(self._latent.dof), float(self._sites.spread(K))
        shifts = sum(
            float(K.number(value)) ** 2 * (squares + spread**-2) * (1 + 1e-12)
            for value, squares in zip(self._sites.values, self._sums(self._slopes**2), strict=True)
            if value is not None
        )
        dimension = sum(self._sums(np.ones(len(self._slopes)))) + len(self._sectors) + float(dof) + 5
        signed = self._signed or shifts > 0
        rule = shock_rule(dimension, self._rules.bits + (_SPARE_RANGE if shifts else 0), shifts)
        curvature = sum(self._sums(self._barriers**2))
        return shock_mean(K, weighted_sum, rule, dof, curvature, bound=8 * bound, signed=signed)

    def _given_shock(self, measure: Measure, bound: Scalar, w: Scalar, enough: Scalar) -> np.ndarray:
        K = self._K
        if K is EXACT:
            return self._unevaluated(measure, w)
        reach = self._reach
        while True:
            if reach not in self._grids:
                self._require_room(reach)
                self._grids[reach] = Grid(K, self._sites, self._rules, reach)
            values = measure(Sweep(K, self._latent, self._sectors, self._grids[reach], w))
            K.escalate_if(lambda values=values: not np.isfinite(values).all())  # type: ignore[misc]
            if (needed := self._range_for(values, bound, enough, w, reach)) <= reach:
                break
            reach = 2 * math.ceil(min(needed, 2 * reach) / 2)
        if K is FLOAT64:
            return values
        cut_off = bound * self._rules.cut_off(reach)
        size = 4 * bound if self._signed else abs(values) + cut_off
        return widened_unless_zero(values, size * self._rules.error() + cut_off)

    def _range_for(self, values: np.ndarray, bound: Scalar, enough: Scalar, w: Scalar, reach: int) -> float:
        """Return the range of nodes beyond which the rest is negligible beside every entry."""
        K, log_tolerance = self._K, -self._rules.bits * math.log(2)
        with np.errstate(all="ignore"):
            if K is FLOAT64:
                logs = [np.log(np.abs(x)) for x in (values, bound, np.maximum(enough, _SMALLEST))]
                # A zero may have underflowed, if some fate is remote at every node.
                is_faint = np.any(np.abs(self._barriers) * w - self._slopes * reach > _FAINT_SCORE)
                counts = (values != 0) | is_faint
            else:
                logs = [log_upper(x * arb(1)) for x in (values, bound, enough)]
                counts = np.array([not value.is_zero() for value in values], dtype=bool)
            allowed = np.maximum(logs[0] + log_tolerance, logs[2]) - logs[1]
        least = np.min(allowed[counts & ~np.isnan(allowed)], initial=0)
        return self._rules.reach(max(least, 2 * log_tolerance) if self._signed else least)

    def _unevaluated(self, measure: Measure, w: sympy.Expr) -> np.ndarray:
        def given_common(common: sympy.Expr) -> np.ndarray:
            return measure(Sweep(EXACT, self._latent, self._sectors, ExactGrid(self._sites, common), w))

        if self._sites.share == 0:
            return given_common(sympy.S.Zero)
        return normal_mean(EXACT, lambda y, weights: given_common(y[0]) * weights[0], 1)


def _least(K: Arithmetic, values: np.ndarray) -> np.ndarray:
    return np.abs(values) if K is FLOAT64 else np.frompyfunc(arb.abs_lower, 1, 1)(values)
