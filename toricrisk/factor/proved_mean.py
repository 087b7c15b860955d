"""Enclosures of means over the normal factor Z and the shock W, for scores ``slopes * Z - barriers * W``.

The function must be a sum of products. Each has at most `sizes[g]` factors Phi(score), Phi(-score) or
phi(score) of grade g, two more of any grades, and perhaps a factor W. Its coefficients are not negative,
unless the mean is called `signed`, which also allows a factor Z. With the coefficients' moduli, the sum must
be at most ``bound * (1 + |Z|) * (1 + |W|)`` at any real scores.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from flint import acb, arb

from toricrisk.arithmetic import Balls, Scalar
from toricrisk.arithmetic.gauss import Part, gauss, log_upper, upper
from toricrisk.arithmetic.quadrature import normal_density, rough
from toricrisk.arithmetic.trapezoid import (
    MAX_NODES,
    Rule,
    normal_rule,
    normal_tail,
    proved_bits,
    proved_normal_mean,
    trapezoid,
)
from toricrisk.factor.partial_moment import HIGH_ORDER
from toricrisk.factor.shock_rule import shock_mean, shock_rule
from toricrisk.factor.student import shock_tail_bound

At: TypeAlias = Callable[[np.ndarray, Scalar, Scalar], np.ndarray]
"""Takes weights and the nodes of Z and W, of which one may be a single value, and gives the weighted sum."""

_SIGNED_BITS = 24  # a mean is often that far below its bound
_STEEP = 20
_EVEN_NODES = 200_000
_PIECE_BUDGET = 2e10  # nodes times bits squared: some seconds
_SPLITS = (0.1, 0.3, 0.5, 0.7, 0.9)


@dataclass(frozen=True, eq=False)
class ProvedMean:
    K: Balls
    slopes: np.ndarray
    barriers: np.ndarray
    sizes: np.ndarray
    bound: Scalar = 1
    signed: bool = False
    max_nodes: float = MAX_NODES

    @property
    def _bits(self) -> int:
        return proved_bits(self.K) + _SIGNED_BITS * self.signed

    @property
    def _reach(self) -> float:
        return math.sqrt(2 * math.log(2) * self._bits)

    def _total(self, by_grade: np.ndarray) -> float:
        """Add up what each factor of a product costs, at most."""
        return float(self.sizes @ by_grade + 2 * by_grade.max(initial=0))

    def _squares(self, balls: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._total(np.exp(2 * log_upper(balls)))

    @property
    def _curvature(self) -> float:
        return 1 + self.signed + self._squares(self.slopes)

    @property
    def _is_steep(self) -> bool:
        """Would an even grid spend nearly all its nodes where every PD is 0 or 1?"""
        return not math.sqrt(self._curvature) < _STEEP * (np.sqrt(self.sizes).sum() + 1)

    def over_factor(self, at: At, w: arb, enough: Scalar | None = None) -> np.ndarray:
        """Return the mean given W. In an inner integral, an absolute error of `enough` does not matter."""
        bound, most = self.bound * (1 + w), min(self.max_nodes, MAX_NODES)
        is_inner, enough = enough is not None, 0 if enough is None else enough
        if self._is_steep:
            # Pieces resolve no entry far below the bound. The even grid does, if it can be afforded.
            sums = self._in_pieces(at, w, bound, enough)
            is_sharp = all(value.is_zero() or value.rel_accuracy_bits() > self._bits / 2 for value in sums)
            if is_inner or is_sharp or not self._even_nodes() < min(most, _EVEN_NODES):
                return sums
        return proved_normal_mean(
            self.K,
            lambda z, weights: at(weights, z, w),
            normal_rule(self._curvature, self._bits),
            bound=bound * 2 if self.signed else bound,  # 1 + |v| < 2 exp(v^2 / 2)
            signed=self.signed,
            enough=enough,
            max_nodes=most,
        )

    def _in_pieces(self, at: At, w: arb, bound: Scalar, enough: Scalar) -> np.ndarray:
        K, log_bound = self.K, log_upper(bound * arb(1))

        def log_size(piece: arb, box: acb) -> Any:
            """|p| + |q| is at most exp(v^2 / 2), and far from the middle one of the two is nearly 0."""
            scores = zip(self.slopes * box.real - self.barriers * w, self.slopes * box.imag, strict=True)
            rises = [(v.abs_upper() ** 2 / 2, u.abs_lower() ** 2 / 2) for u, v in scores]
            each = np.array([min(upper(rise), np.logaddexp(0, upper(rise - fall))) for rise, fall in rises])
            bell = (box.imag.abs_upper() ** 2 - box.real.abs_lower() ** 2) / 2 + box.abs_upper().log1p()
            return log_bound + upper(bell) + self._total(each)

        def total(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return at(weights * normal_density(K, z), z, w)

        part = Part(
            total, log_size, -math.inf, math.inf, lambda z: log_bound + log_upper(normal_tail(arb(abs(z))))
        )
        floor = np.maximum(log_bound - (2 * self._bits + 32) * math.log(2), log_upper(enough * arb(1)))
        sums = gauss(K, [part], log_floor=floor, max_nodes=min(self.max_nodes, _PIECE_BUDGET / K.bits**2))
        is_zero = [value.is_zero() for value in at(K.ones(1), np.array([arb(0, 1)]), w)]  # and so everywhere
        return np.where(is_zero, K.zeros(1), sums)

    def _shock_rule(self, dof: arb, z: arb | None) -> Rule:
        dimension = self._total(np.ones(len(self.sizes))) + float(dof) + 3
        return shock_rule(dimension, self._bits, 0 if z is None else self._squares(self.slopes * z))

    def over_shock(self, at: At, dof: arb, z: arb | None) -> np.ndarray:
        """Return the mean over W, and over Z too unless `z` gives its value."""
        K, found = self.K, arb(0)
        tolerance = arb(2) ** -(self._bits + 8)

        def over_both(shocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
            nonlocal found
            sums = arb(0)
            for w, weight in zip(shocks, weights, strict=True):
                # Else most nodes would go to entries that this value of W adds nothing to.
                row = self.over_factor(at, w, found * (tolerance / weight.abs_upper())) * weight
                sums, found = row + sums, np.maximum(np.frompyfunc(arb.abs_lower, 1, 1)(row), found)
            return sums

        if z is not None:
            return shock_mean(
                K,
                lambda w, weights: at(weights, z, w),
                self._shock_rule(dof, z),
                dof,
                self._squares(self.barriers),
                bound=self.bound * (1 + abs(z)),
                signed=self.signed or not all(shift.is_zero() for shift in self.slopes * z),
                max_nodes=self.max_nodes,
            )
        # Moving Z off the real line along with W offsets much of what W does to the scores.
        pull = (self.sizes * self.slopes) @ self.barriers / ((self.sizes * self.slopes) @ self.slopes + 2)
        curvature = self._squares(self.barriers - self.slopes * pull.mid()) + 2 * float(pull) ** 2
        rule = self._shock_rule(dof, None)
        return shock_mean(K, over_both, rule, dof, curvature, bound=3 * self.bound, signed=self.signed)

    def _score_rule(self) -> Rule:
        """The one score's density is a mixture of normal ones, whose standard deviation is the slope."""
        return normal_rule(float(1 / self.slopes[0] ** 2) + self._total(np.ones(1)), self._bits)

    def over_score(self, total: Callable[[np.ndarray], np.ndarray], dof: arb) -> np.ndarray:
        """Return the mean of a function of one score. `total` sums it over some scores, times their density."""
        K, (slope,), (barrier,) = self.K, self.slopes, self.barriers

        def tail(u: arb, side: int) -> Scalar:
            """The rule's terms add up to less than three times the probability beyond."""
            beyond = side * u
            if side * barrier > 0:  # the shock moves the score the other way
                return self.bound * (3 * K.normal_cdf(-beyond / slope))
            chances = (
                K.normal_cdf(-beyond * share / slope)
                + shock_tail_bound(K, dof, (beyond * (1 - arb(share)) / abs(barrier)).log(), 1)
                for share in _SPLITS
            )
            return self.bound * (3 * min(chance.upper() for chance in chances))

        rule, middle = self._score_rule(), -float(barrier)
        span = (min(middle, 0) - rule.step, max(middle, 0) + rule.step)
        majorant = self.bound * arb(1) if self.signed else None
        return trapezoid(K, total, rule, span, tail, majorant=majorant, max_nodes=3 * self.max_nodes)

    def factor_nodes(self) -> float:
        """Count roughly the nodes of `over_factor`."""
        if self._is_steep:
            return self._bits * (20 + 2 * float(np.sqrt(self.sizes).sum()))
        return self._even_nodes()

    def _even_nodes(self) -> float:
        return 0.35 * self._reach**2 * math.sqrt(self._curvature)

    def shock_nodes(self, dof: arb) -> float:
        """Count roughly the nodes of `over_shock`, in W."""
        nu, highest = float(dof), max(1, *np.abs(rough(self.barriers)))
        below = min(2 + math.log(highest), self._reach / math.sqrt(2 * nu) + self._reach**2 / (2 * nu))
        return 16 + (below + math.log1p(self._reach / math.sqrt(nu))) / self._shock_rule(dof, None).step

    def score_nodes(self, dof: arb) -> float:
        """Count roughly the nodes of `over_score`; infinite if `over_shock` is quicker."""
        nu, slope, barrier, rows = (
            float(dof),
            float(self.slopes[0]),
            abs(float(self.barriers[0])),
            self.sizes[0],
        )
        if not 1e-100 < slope < 1e100:
            return math.inf
        nodes = (
            barrier * (1 + self._reach / math.sqrt(nu)) + 2 * self._reach * slope
        ) / self._score_rule().step
        density_cost = 60 if nu < HIGH_ORDER else 15_000  # in entries of a table
        is_quicker = nodes * (rows + density_cost) < self.shock_nodes(dof) * self.factor_nodes() * (rows + 10)
        return nodes if is_quicker else math.inf
