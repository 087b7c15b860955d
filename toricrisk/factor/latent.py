"""Means over the normal factor Z and the shock W, given which all defaults are independent.

An obligor of grade g defaults with probability Phi(slopes[g] Z - barriers[g] W). One integral is enough if
W = 1 (the Gaussian copula), if Z is given or has no loading, or if there is one grade: its score then has a
density in closed form. Else it takes two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, Kernel, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.quadrature import integrate, normal_mean, rough
from toricrisk.arithmetic.trapezoid import MAX_NODES
from toricrisk.factor.double_integral import DoubleIntegral
from toricrisk.factor.partial_moment import PartialMoment, log_partial_moment
from toricrisk.factor.proved_mean import ProvedMean
from toricrisk.factor.student import log_shock_constant, log_shock_density, shock_constant, shock_tail_bound


class Nodes(NamedTuple):
    """`scores`, the PDs `p` and their complements `q` have a row for each node and a column for each grade."""

    weights: np.ndarray
    scores: np.ndarray
    p: np.ndarray
    q: np.ndarray
    z: Scalar
    w: Scalar


Total = Callable[[Nodes], np.ndarray]
"""Gives the weighted sum of a function over some nodes."""


@dataclass(frozen=True, eq=False)
class Latent:
    barriers: Kernel
    slopes: Kernel
    """None is negative."""
    dof: sympy.Expr
    """Infinite also where every barrier is 0."""
    has_slope: bool
    has_one_score: bool = False
    z: sympy.Expr | None = None
    """The value of Z, if it is given."""
    bad_side: int = 1
    """Formulas integrate over this times Z."""
    marginals: Sequence[ExactValue] | None = None
    """The grades' mean PDs, where they are known exactly."""

    @property
    def has_shock(self) -> bool:
        return self.dof is not sympy.oo

    @property
    def has_factor(self) -> bool:
        return self.has_slope and self.z is None

    def mean(
        self,
        K: Arithmetic,
        total: Total,
        sizes: np.ndarray,
        bound: Scalar = 1,
        max_nodes: float = MAX_NODES,
        signed: bool = False,
    ) -> np.ndarray:
        """Return the mean of a function within `bound` of 0, as sharp as the defaults of `sizes` obligors.

        The proof in balls rests on `sizes`, `bound` and `signed` being as `ProvedMean` states them.
        """
        return _Mean(self, K, total, sizes, bound, max_nodes, signed).run()

    def nodes_needed(self, K: Arithmetic, sizes: np.ndarray) -> float:
        """Count roughly the nodes of a mean."""
        if isinstance(K, Balls):
            proof = ProvedMean(K, self.slopes(K), self.barriers(K), sizes)
            nodes = proof.factor_nodes() if self.has_factor else 1
            if self.has_shock:
                dof = K.number(self.dof)
                return min(
                    nodes * proof.shock_nodes(dof), proof.score_nodes(dof) if self.has_one_score else math.inf
                )
            return nodes
        width = _score_width(sizes)
        if self.has_one_score:
            return 40 / width
        steepest = min(self.slopes(K).max(initial=0), 10 if self.has_shock else 1)
        nodes = 80 * math.hypot(1, steepest / width) if self.has_factor else 1
        return nodes * (40 + 15 / self.shock_width(K, sizes)) if self.has_shock else nodes

    def shock_width(self, K: Arithmetic, sizes: np.ndarray) -> float:
        """Return the width of the peaks in ln W, once Z has blurred them."""
        blur = math.hypot(rough(self.slopes(K)).min() * self.has_factor, _score_width(sizes))
        return 1 / math.sqrt(2 * float(self.dof) + 2 + (1.5 / blur) ** 2)


def _score_width(weights: np.ndarray) -> float:
    # One obligor carries the most information on its score, 2 / pi, at a PD of 1/2.
    return 1 / math.sqrt(1 + 2 / math.pi * float(np.sum(weights)))


class _Mean:
    def __init__(
        self,
        latent: Latent,
        K: Arithmetic,
        total: Total,
        sizes: np.ndarray,
        bound: Scalar,
        max_nodes: float,
        signed: bool,
    ) -> None:
        self.latent, self.K, self.total, self.sizes = latent, K, total, sizes
        self.bound, self.max_nodes, self.signed = bound, max_nodes, signed
        self.barriers, self.slopes = latent.barriers(K), latent.slopes(K)
        self.z = K.number(0 if latent.z is None else latent.z)

    def run(self) -> np.ndarray:
        K, latent = self.K, self.latent
        if latent.marginals is not None and not (latent.has_slope or latent.has_shock):
            p, q = K.array(latent.marginals)[None], K.array(1 - pd for pd in latent.marginals)[None]
            return self.total(Nodes(K.ones(1), -self.barriers[None], p, q, self.z, K.number(1)))
        if not (latent.has_shock or latent.has_factor):
            return self._at(K.ones(1), self.z, K.ones(1))
        if isinstance(K, Balls):
            return self._proved(K)
        if not latent.has_shock:
            return self._over_factor(K.number(1))
        if latent.has_one_score:
            return self._over_score(self.barriers[0], self.slopes[0])
        return self._double_integrals() if K is EXACT else self._over_shock()

    def _proved(self, K: Balls) -> np.ndarray:
        latent = self.latent
        proof = ProvedMean(K, self.slopes, self.barriers, self.sizes, self.bound, self.signed, self.max_nodes)
        if not latent.has_shock:
            return proof.over_factor(self._at, K.number(1))
        dof = K.number(latent.dof)
        if latent.has_one_score and proof.score_nodes(dof) < math.inf:
            return proof.over_score(lambda u: self._of_scores(self._score_density(u), u[:, None]), dof)
        return proof.over_shock(self._at, dof, None if latent.has_factor else self.z)

    def _at(self, weights: np.ndarray, z: Scalar, w: Scalar) -> np.ndarray:
        z, w = (x[:, None] if isinstance(x, np.ndarray) else x for x in (z, w))
        return self._of_scores(weights, self.slopes * z - self.barriers * w, z, w)

    def _of_scores(
        self, weights: np.ndarray, scores: np.ndarray, z: Scalar = None, w: Scalar = None
    ) -> np.ndarray:
        shape = (len(weights), len(self.barriers))
        p, q = (np.broadcast_to(self.K.normal_cdf(side), shape) for side in (scores, -scores))
        return self.total(Nodes(weights, scores, p, q, z, w))

    def _over_factor(self, w: Scalar, enough: np.ndarray | None = None) -> np.ndarray:
        """Return the mean given W, each entry to a relative error of itself plus `enough`.

        Without that allowance, most nodes would go to entries that this value of W adds nothing to.
        """
        K, side = self.K, self.latent.bad_side

        def weighted_sum(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
            sums = self._at(weights, y * side, w)
            return sums if enough is None else sums + enough * weights.sum()

        if K is EXACT:
            return normal_mean(K, weighted_sum, 1)
        slopes, steep = rough(self.slopes), None
        information = self.sizes * slopes**2
        if (moving := information > 0).any():
            middles = side * rough(self.barriers * w)[moving] / slopes[moving]
            centre = float(np.average(middles, weights=information[moving]))
            steep = centre, float(np.max(np.abs(middles - centre) + 3 / slopes[moving]))
        over = partial(normal_mean, K, weighted_sum, _score_width(information), steep=steep)
        if enough is None:
            return over(bound=self.bound, max_nodes=min(MAX_NODES, self.max_nodes))
        return over(bound=2 * self.bound) - enough

    def _score_density(self, u: np.ndarray) -> np.ndarray:
        K, dof, barrier, slope = self.K, self.K.number(self.latent.dof), self.barriers[0], self.slopes[0]
        spread = barrier * barrier + dof * slope * slope
        m, exponent = u * (barrier / slope / K.sqrt(spread)), -u * u * (dof / spread / 2)
        if K is EXACT:
            constant = shock_constant(dof) * slope ** (dof - 1) / spread ** (dof / 2)
            return K.exp(exponent) * constant * PartialMoment(dof - 1, m[0])
        constant = log_shock_constant(K, dof) + (dof - 1) * K.log(slope) - dof / 2 * K.log(spread)
        return K.exp(exponent + log_partial_moment(K, dof - 1, m) + constant)

    def _over_score(self, barrier: Scalar, slope: Scalar) -> np.ndarray:
        """Integrate over u = slope Z - barrier W, on nodes u = radius sinh(t)."""
        K, dof, density = self.K, self.K.number(self.latent.dof), self._score_density
        if K is EXACT:
            return integrate(
                K, lambda u: self._of_scores(density(u), u[:, None]), (0, 0), 1, summed=True, variable="u"
            )
        b, s, nu = abs(rough(barrier)), rough(slope), rough(dof)
        radius = min(3.0, 4 * s)
        bulk_width = math.hypot(s, b / math.sqrt(2 * nu))
        width = min(
            _score_width(self.sizes) / math.hypot(radius, 1), bulk_width / math.hypot(radius, b) / 2, 0.2
        )

        def integrand(t: np.ndarray) -> np.ndarray:
            rise, fall = K.expm1(t) * (radius / 2), K.expm1(-t) * (radius / 2)
            u = rise - fall
            return self._of_scores(density(u) * (rise + fall + radius), u[:, None])

        def tail(t: Scalar, side: int) -> Scalar:
            beyond = side * (K.exp(t) - K.exp(-t)) * (radius / 2)
            if not beyond > 0:
                return self.bound * K.number(1)
            if side * barrier > 0:  # the shock moves the score the other way
                return self.bound * K.normal_cdf(-beyond / slope)
            share = (b + s) / s
            shock = K.log((beyond - beyond / share) / abs(barrier))
            return self.bound * (K.normal_cdf(-beyond / share / slope) + shock_tail_bound(K, dof, shock, 1))

        ends = [math.asinh((-rough(barrier) + side * bulk_width) / radius) for side in (-1, 1)]
        span = (min(ends[0], -0.5), max(ends[1], 0.5))
        return integrate(K, integrand, span, width, summed=True, tail=tail, max_nodes=3 * self.max_nodes)

    def _double_integrals(self) -> np.ndarray:
        dof = self.latent.dof

        def given_factor(z: Scalar) -> np.ndarray:
            def given_shock(t: np.ndarray) -> np.ndarray:
                w = EXACT.exp(t)
                return self._at(w**dof * EXACT.exp(-dof * w * w / 2) * shock_constant(dof), z, w)

            return integrate(EXACT, given_shock, (0, 0), 1, summed=True)

        if not self.latent.has_factor:
            return given_factor(self.z)
        means = normal_mean(EXACT, lambda y, weights: weights * given_factor(y * self.latent.bad_side), 1)
        return np.array([DoubleIntegral(*mean.args) if mean != 0 else mean for mean in means], dtype=object)

    def _over_shock(self) -> np.ndarray:
        """Integrate over ln W, whose nodes thin out below the shock that makes every score nearly slope Z."""
        K, dof, width = self.K, self.K.number(self.latent.dof), self.latent.shock_width(self.K, self.sizes)
        knee = min(0, math.log(width / np.abs(rough(self.barriers)).max())) - 1
        if not math.isfinite(knee):
            raise NeedsMoreDigits
        found = K.number(0)  # the largest term of each entry so far

        def place(t: Scalar) -> tuple[Scalar, Scalar]:
            bend = K.exp(-t + knee)
            return t - bend, 1 + bend

        def integrand(t: np.ndarray) -> np.ndarray:
            nonlocal found
            log_w, speed = place(t)
            weights, w = K.exp(log_shock_density(K, dof, log_w)) * speed, K.exp(log_w)
            if not self.latent.has_factor:
                return self._at(weights, self.z, w)
            total = found * 0
            for weight, shock in zip(weights, w, strict=True):
                if weight != 0:
                    enough = (found * (width / 16) + 1e-303) / weight
                    row = self._over_factor(shock, np.minimum(enough, self.bound)) * weight
                    total, found = total + row, np.maximum(found, abs(row))
            return total

        def tail(t: Scalar, side: int) -> Scalar:
            return self.bound * shock_tail_bound(K, dof, place(t)[0], side)

        # The left end is the shock below which 1e-12 of its law is left, or the knee.
        start = max(knee - 1, -math.sqrt(28 / rough(dof)) - 28 / rough(dof))
        return integrate(K, integrand, (start, 0.25), width, summed=True, tail=tail, max_nodes=self.max_nodes)
