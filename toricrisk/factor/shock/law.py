"""The exact law of the loss, by quadrature over the factor Z and the shock W.

One integral is enough if W = 1 (the Gaussian copula), if Z has no loading, or if all obligors have one
threshold: their common score slope Z - barrier W then has a density in closed form. Else it takes two.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Precision, Scalar
from toricrisk.arithmetic.balls import working_bits
from toricrisk.arithmetic.precision import bit_ladder
from toricrisk.arithmetic.quadrature import integrate, normal_mean, rough, tolerance_bits
from toricrisk.distribution import Distribution
from toricrisk.distribution.grid import common_unit, integer_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.partial_moment import PartialMoment, log_partial_moment
from toricrisk.factor.shock.book import Book
from toricrisk.factor.student import log_shock_constant, log_shock_density, shock_constant, shock_tail_bound
from toricrisk.mixture.classes import MAX_POINTS, Classes
from toricrisk.mixture.laws import IntegralDistribution, MixedLaw
from toricrisk.mixture.probit import probit_mixture, probit_shape

_WAY_OUT = (
    "Use simulate_losses() for the whole law, or estimate_sf() and estimate_mean_excess() for its tail."
)
_SPARE_BITS = 600


def quadrature_law(
    book: Book, mean: Callable[[Arithmetic], Scalar], precision: Precision, quantity: str
) -> Distribution:
    """Return the law of a book's loss, or refuse at once if it is too large."""
    amounts = [*book.exposures.exact, book.certain]
    for amount in amounts:
        if not isinstance(amount, Fraction):
            raise InputError(f"An exposure is {shown(amount)}, but a law needs decimals or fractions.")
    unit = common_unit(amounts)
    step = common_unit(amounts[:-1]) if len(amounts) > 1 else unit
    if (steps := (book.total - book.certain) / step) >= MAX_POINTS:
        raise LimitError(
            f"The exposures add up to {shown(steps)} times their common unit, and quadrature takes up to "
            f"{MAX_POINTS:,}. Give a larger unit. {_WAY_OUT}"
        )
    mixture = _Mixture(book, Classes(book.counts, (int(amount / step) for amount in amounts[:-1])))
    if precision == "float64":
        mixture.require_affordable(FLOAT64)
    elif precision != "exact":
        with working_bits(next(bit_ladder(precision))) as K:
            mixture.require_affordable(K)
    stride, start = int(step / unit), int(book.certain / unit)
    points = integer_array(start + stride * point for point in mixture.support.tolist())
    law = MixedLaw(mixture.masses, points, partial(_in_units, mean, unit))
    return IntegralDistribution(law, precision, unit=unit, quantity=quantity, spare_bits=_SPARE_BITS)


def _in_units(amount: Callable[[Arithmetic], Scalar], unit: Fraction, K: Arithmetic) -> Scalar:
    return amount(K) / K.number(unit)


def _possible_losses(classes: Classes) -> np.ndarray:
    """Return the sums that the losses can make, found as the bits of an integer."""
    bits = 1
    losses, group = np.unique(classes.losses, return_inverse=True)
    for loss, left in zip(
        losses.tolist(), np.bincount(group, classes.sizes).astype(int).tolist(), strict=True
    ):
        copies = 1
        while left:
            copies = min(copies, left)
            bits |= bits << (copies * loss)
            left, copies = left - copies, 2 * copies
    packed = np.frombuffer(bits.to_bytes(classes.points // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


class _Mixture:
    def __init__(self, book: Book, classes: Classes) -> None:
        self.book, self.classes, self.support = book, classes, _possible_losses(classes)
        self.has_shock = book.dof is not sympy.oo and bool(book.thresholds.nonzero.any())
        self.has_one_score = self.has_shock and book.slope != 0 and book.has_one_threshold
        # The narrowest that a binomial likelihood gets, as a function of the score.
        self.score_width = probit_shape(book.counts, np.zeros(len(book.counts)), np.ones(len(book.counts)))[0]

    def _max_nodes(self, K: Arithmetic) -> float:
        return self.classes.max_nodes(K) * (4 if isinstance(K, Balls) else 1)

    def require_affordable(self, K: Arithmetic) -> None:
        """Refuse a job whose nodes, roughly counted, would take more than some minutes."""
        slope, fineness = float(self.book.slope), tolerance_bits(K) / 33
        over_factor = (
            80 * math.hypot(1, min(slope, 10 if self.has_shock else 1) / self.score_width) * fineness
            if slope
            else 1
        )
        if self.has_one_score:
            nodes = 40 / self.score_width * fineness
        elif self.has_shock:
            nodes = over_factor * (40 + 15 / self._shock_width()) * fineness
        else:
            nodes = over_factor
        if nodes > self._max_nodes(K):
            digits = "Ask for float64 or fewer digits. " if isinstance(K, Balls) else ""
            raise LimitError(
                f"This book is too mixed for quadrature: its {len(self.book.counts):,} classes and "
                f"{self.classes.points:,} possible losses need about {nodes:,.0f} nodes, and the limit for "
                f"that size is {self._max_nodes(K):,.0f}. {digits}{_WAY_OUT}"
            )

    def masses(self, K: Arithmetic) -> np.ndarray:
        """Return the probability of each point of the support."""
        if len(self.support) == 1:
            return K.ones(1)
        if K is not EXACT:
            self.require_affordable(K)
        barriers, slope = self.book.barriers(K), K.number(self.book.slope)
        if not self.has_shock:
            return probit_mixture(K, self.classes, -barriers, K.ones(len(barriers)) * slope)[self.support]
        if self.has_one_score:
            return self._over_score(K, barriers[0], slope)
        if K is EXACT:
            return self._double_integrals(barriers, slope)
        return self._over_shock(K, barriers, slope)

    def _mixed(self, K: Arithmetic, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        shape = (len(weights), len(self.book.counts))
        p, q = (np.broadcast_to(K.normal_cdf(side), shape) for side in (scores, -scores))
        return self.classes.mixed(K, weights, p, q)[self.support]

    def _over_score(self, K: Arithmetic, barrier: Scalar, slope: Scalar) -> np.ndarray:
        """Integrate over u = slope Z - barrier W, on nodes u = radius sinh(t)."""
        dof = K.number(self.book.dof)
        spread = barrier * barrier + dof * slope * slope

        def density(u: np.ndarray) -> np.ndarray:
            m, exponent = u * (barrier / slope / K.sqrt(spread)), -u * u * (dof / spread / 2)
            if K is EXACT:
                constant = shock_constant(dof) * slope ** (dof - 1) / spread ** (dof / 2)
                return K.exp(exponent) * constant * PartialMoment(dof - 1, m[0])
            constant = log_shock_constant(K, dof) + (dof - 1) * K.log(slope) - dof / 2 * K.log(spread)
            return K.exp(exponent + log_partial_moment(K, dof - 1, m) + constant)

        if K is EXACT:
            return integrate(
                K, lambda u: self._mixed(K, density(u), u[:, None]), (0, 0), 1, summed=True, variable="u"
            )
        b, s, nu = abs(rough(barrier)), rough(slope), rough(dof)
        radius = min(3.0, 4 * s)
        bulk_width = math.hypot(s, b / math.sqrt(2 * nu))
        width = min(self.score_width / math.hypot(radius, 1), bulk_width / math.hypot(radius, b) / 2, 0.2)

        def integrand(t: np.ndarray) -> np.ndarray:
            rise, fall = K.expm1(t) * (radius / 2), K.expm1(-t) * (radius / 2)
            u = rise - fall
            return self._mixed(K, density(u) * (rise + fall + radius), u[:, None])

        def tail(t: Scalar, side: int) -> Scalar:
            beyond = side * (K.exp(t) - K.exp(-t)) * (radius / 2)
            if not beyond > 0:
                return K.number(1)
            if side * barrier > 0:  # the shock moves the score the other way
                return K.normal_cdf(-beyond / slope)
            share = (b + s) / s
            shock = K.log((beyond - beyond / share) / abs(barrier))
            return K.normal_cdf(-beyond / share / slope) + shock_tail_bound(K, dof, shock, 1)

        ends = [math.asinh((-rough(barrier) + side * bulk_width) / radius) for side in (-1, 1)]
        span = (min(ends[0], -0.5), max(ends[1], 0.5))
        return integrate(K, integrand, span, width, summed=True, tail=tail, max_nodes=3 * self._max_nodes(K))

    def _double_integrals(self, barriers: np.ndarray, slope: sympy.Expr) -> np.ndarray:
        dof = self.book.dof

        def given_shock(z: np.ndarray, t: np.ndarray) -> np.ndarray:
            w = EXACT.exp(t)
            density = w**dof * EXACT.exp(-dof * w * w / 2) * shock_constant(dof)
            return self._mixed(EXACT, density, slope * z - np.multiply.outer(w, barriers))

        def given_factor(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return weights * integrate(EXACT, partial(given_shock, z), (0, 0), 1, summed=True)

        return normal_mean(EXACT, given_factor, 1)

    def _shock_width(self) -> float:
        """Return the width of the peaks in ln W, once Z has blurred them."""
        blur = math.hypot(float(self.book.slope), self.score_width)
        return 1 / math.sqrt(2 * float(self.book.dof) + 2 + (1.5 / blur) ** 2)

    def _over_shock(self, K: Arithmetic, barriers: np.ndarray, slope: Scalar) -> np.ndarray:
        """Integrate over ln W, whose nodes thin out below the shock that makes every score nearly slope Z."""
        dof, width = K.number(self.book.dof), self._shock_width()
        knee = min(0, math.log(width / np.abs(rough(barriers)).max())) - 1
        if not math.isfinite(knee):
            raise NeedsMoreDigits
        found = K.zeros(len(self.support))  # the largest term so far, which is below each mass

        def place(t: Any) -> tuple[Any, Any]:
            bend = K.exp(-t + knee)
            return t - bend, 1 + bend

        def integrand(t: np.ndarray) -> np.ndarray:
            nonlocal found
            log_w, speed = place(t)
            weights, w = K.exp(log_shock_density(K, dof, log_w)) * speed, K.exp(log_w)
            if self.book.slope == 0:
                return self._mixed(K, weights, -np.multiply.outer(w, barriers))
            total = K.zeros(len(self.support))
            for weight, shock in zip(weights, w, strict=True):
                if weight != 0:
                    enough = _centres(K, (found * (width / 16) + (1e-303 if K is FLOAT64 else 0)) / weight)
                    row = self._over_factor(K, -barriers * shock, slope, np.minimum(enough, 1)) * weight
                    total, found = total + row, np.maximum(found, _centres(K, row))
            return total

        def tail(t: Scalar, side: int) -> Scalar:
            return shock_tail_bound(K, dof, place(t)[0], side)

        # The left end is the shock below which 1e-12 of its law is left, or the knee.
        start = max(knee - 1, -math.sqrt(28 / rough(dof)) - 28 / rough(dof))
        masses = integrate(
            K, integrand, (start, 0.25), width, summed=True, tail=tail, max_nodes=self._max_nodes(K)
        )
        return np.maximum(masses, 0) if K is FLOAT64 else masses

    def _over_factor(
        self, K: Arithmetic, offsets: np.ndarray, slope: Scalar, enough: np.ndarray
    ) -> np.ndarray:
        """Return the law given W, each mass to a relative error of itself plus `enough`.

        Without that allowance, most nodes would go to masses that this value of W adds nothing to.
        """

        def weighted_sum(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self._mixed(K, weights, np.add.outer(z * slope, offsets)) + enough * weights.sum()

        width, steep = probit_shape(self.book.counts, rough(offsets), np.full(len(offsets), rough(slope)))
        return normal_mean(K, weighted_sum, width, steep=steep, bound=2) - enough


def _centres(K: Arithmetic, values: np.ndarray) -> np.ndarray:
    return values if K is FLOAT64 else np.frompyfunc(arb.mid, 1, 1)(values)
