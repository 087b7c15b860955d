"""Bounds on a SymPy expression for all t from some point on, by its order of growth.

An exponent here maps (b, a) to the coefficient of exp(b t) t^a, where (0, 0) stands for ln t. Each of these
grows, and they are in the order of their keys. A coefficient may vary with t within its ball.
"""

import math
from typing import TypeAlias

import sympy
from flint import acb, arb

from toricrisk.arithmetic.analytic import ONE, Region, Scaled, Unbounded, disc
from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.gauss import log_upper, upper

Order: TypeAlias = tuple[float, float]
Exponent: TypeAlias = dict[Order, arb]

_LOG, _LINEAR = (0.0, 0.0), (0.0, 1.0)
_LAST_TANGENT = 12


def _added(first: Exponent, second: Exponent, factor: int = 1) -> Exponent:
    total = dict(first)
    for order, coefficient in second.items():
        total[order] = total.get(order, 0) + factor * coefficient
    return {order: coefficient for order, coefficient in total.items() if not coefficient.is_zero()}


def _up_to(high: arb) -> acb:
    return acb(arb(0).union(high))


class Beyond(Region):
    """All real t from `start` on, which is at least 3."""

    def __init__(self, K: Balls, constants: dict[sympy.Expr, arb], start: float) -> None:
        super().__init__(K, constants, Scaled(ONE, {_LOG: arb(1)}), arb(start))
        self._start = arb(start)

    def log_integral(self, value: Scaled) -> float:
        """Bound the logarithm of the integral of the modulus, by comparing it with 1 / t^2."""
        if value.ball.is_zero():
            return -math.inf
        highest = self._highest(_added(value.exponent, {_LOG: arb(2)}))
        return float(log_upper(value.ball / self._start)) + upper(highest)

    def _ratio(self, order: Order, top: Order) -> arb:
        """Bound one order of growth divided by a higher one."""
        start, scale = self._start, arb(1)
        if order == _LOG:
            order, scale = _LINEAR, start.log() / start
        b, a = (arb(own) - other for own, other in zip(order, top, strict=True))
        if not (b <= 0 and a + b * start <= 0):
            raise Unbounded
        return scale * (b * start).exp() * start**a

    def _highest(self, exponent: Exponent) -> arb:
        """Bound an exponent from above."""
        if not exponent:
            return arb(0)
        top = max(exponent)
        rising = (
            c.upper() * self._ratio(order, top) for order, c in exponent.items() if order != top and not c < 0
        )
        lead = sum(rising, exponent[top].upper()).upper()
        if not lead <= 0:
            raise Unbounded
        falling = {order: c.upper() for order, c in exponent.items() if c < 0} | {top: lead}
        return sum((c * self._least(order) for order, c in falling.items()), arb(0)).upper()

    def _least(self, order: Order) -> arb:
        (b, a), start = order, self._start
        if not a + b * start >= 0:  # it has yet to reach its lowest
            return arb(0)
        # Far enough down is as good as lower, and Arb gives up on the exponential of a vast number.
        return start.log() if order == _LOG else (b * start).min(arb(200)).exp() * start**a

    def lift(self, ball: acb) -> Scaled:
        return Scaled(ball, {})

    def plain(self, value: Scaled) -> acb:
        if not value.exponent or value.ball.is_zero():
            return value.ball
        return value.ball * _up_to(self._highest(value.exponent).exp())

    def aligned(self, values: list[Scaled]) -> tuple[list[acb], Exponent]:
        exponents = [value.exponent for value in values if not value.ball.is_zero()]
        orders = {order for exponent in exponents for order in exponent}
        envelope = {order: max(each.get(order, arb(0)).upper() for each in exponents) for order in orders}
        for top in [*exponents, envelope]:
            try:
                return [
                    ball if own is top else self.plain(Scaled(ball, _added(own, top, -1)))
                    for ball, own in values
                ], top
            except Unbounded:
                continue
        # The radius of a difference is rounded up, so the envelope's lead may not show. It does lead.
        return [ball * _up_to(arb(1)) for ball, _ in values], envelope

    def product(self, values: list[Scaled]) -> Scaled:
        ball, exponent = values[0]
        for value in values[1:]:
            ball, exponent = ball * value.ball, _added(exponent, value.exponent)
        return Scaled(ball, exponent)

    def exp(self, value: Scaled) -> Scaled:
        try:
            return self.lift(self.plain(value).exp())
        except Unbounded:
            c, exponent = value.ball.real, value.exponent
        if exponent.keys() <= {_LOG, _LINEAR}:
            rates = [exponent.get(order, arb(0)) for order in (_LINEAR, _LOG)]
            order = float(rates[0]), float(rates[1])
            is_exact = all(rate == near for rate, near in zip(rates, order, strict=True))
            if not is_exact:  # round toward the larger value
                side = -1 if c < 0 else 1
                b, a = (_past(rate, side) for rate in rates)
                order, c = (b, a), c.upper().max(0) if side > 0 else c.upper()
            if order > _LOG:
                return Scaled(ONE if is_exact else _up_to(arb(1)), {order: c})
        if not c <= 0:
            raise Unbounded
        # exp(E) lies above its tangent at any point.
        point = (-self._highest(_added({}, exponent, -1))).min(_LAST_TANGENT).mid()
        slope = c.upper() * point.exp()
        return Scaled(_up_to((slope * (1 - point)).exp()), self._stretched(exponent, acb(slope)))

    def _stretched(self, exponent: Exponent, factor: acb) -> Exponent:
        return {order: coefficient * factor.real for order, coefficient in exponent.items()}

    def _raised(self, value: Scaled, power: acb) -> Scaled:
        low, high = (end**power.real for end in (value.ball.real.lower(), value.ball.real.upper()))
        return Scaled(acb(low.union(high)), self._stretched(value.exponent, power))

    def _as_value(self, exponent: Exponent) -> Scaled:
        terms = [self.lift(acb(0))]
        for (b, a), c in exponent.items():
            if (b, a) == _LOG:
                terms.append(Scaled(c * _up_to(self._ratio(_LOG, _LINEAR)), {_LOG: arb(1)}))
            else:
                terms.append(Scaled(acb(c), _added({}, {_LINEAR: arb(b), _LOG: arb(a)})))
        return self.sum(terms)

    def _drift(self, slope: Scaled) -> acb:
        return disc(arb(max(self.log_integral(slope), -1e4) + 1).exp(), ONE)

    def _erfc(self, value: Scaled) -> Scaled:
        """For x >= 1, x exp(x^2) erfc(x) rises from 0.427 to 0.565."""
        try:
            return super()._erfc(value)
        except Unbounded:
            ball = value.ball.real
        try:
            size = Scaled(acb(abs(ball)), value.exponent)
            inverse = self._raised(size, -ONE)
            if ball.contains(0) or not self.plain(inverse).real < 1:
                raise Unbounded
            square = self._raised(size, 2 * ONE)
            bell = self.exp(Scaled(-square.ball, square.exponent))
        except Unbounded:
            return self.lift(_up_to(arb(2)))
        tail = self.product([self.lift(acb(arb(0.496, 0.07))), inverse, bell])
        return tail if ball > 0 else self.sum([self.lift(2 * ONE), Scaled(-tail.ball, tail.exponent)])


def _past(rate: arb, side: int) -> float:
    """Return a float at or beyond one end of a ball."""
    if rate.is_zero():
        return 0.0
    return math.nextafter(float(rate.upper() if side > 0 else rate.lower()), side * math.inf)
