"""Bounds on a SymPy expression in one variable t, over a whole region at once.

Every value is a ball times an exponential. A ball alone cannot tell exp(-1000) to exp(-10) from zero, and
so would need far smaller regions.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy
from flint import acb, arb

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.base import NeedsMoreDigits
from toricrisk.arithmetic.functions import ANALYTIC_ON_THE_RIGHT, MEROMORPHIC, RULES, branches, sign_of
from toricrisk.arithmetic.gauss import log_upper, upper

t = sympy.Dummy("t", positive=True)

ZERO, ONE = acb(0), acb(1)
_DIRECT_POWER = 4
_DEEPEST = 2
_WIDE = 8  # the ball of an exponential with a wider exponent loses its lower end


class Unbounded(Exception):
    """No bound was found on this region. A smaller one may have one."""


class Scaled(NamedTuple):
    """`ball` times exp(`exponent`). What the exponent is depends on the region."""

    ball: acb
    exponent: Any


@lru_cache(maxsize=8192)
def varies(expression: sympy.Expr) -> bool:
    return bool(expression.has(t))


@lru_cache(maxsize=256)
def _derivative(expression: sympy.Expr) -> sympy.Expr:
    return expression.diff(t)


def disc(radius: Any, like: acb) -> acb:
    """Return a ball about 0 that holds this radius, and is real if `like` is."""
    side = arb(0, arb(radius).abs_upper())
    return acb(side, 0 if like.imag.is_zero() else side)


class Region(ABC):
    """Encloses expressions for all t in a region.

    A function of our own may define `brackets()`, which maps expressions to real bounds (low, high) that hold
    everywhere, and `on_box(K, *balls)`, which encloses it on complex balls. Any other is enclosed through its
    derivative.
    """

    is_real = True

    def __init__(self, K: Balls, constants: dict[sympy.Expr, arb], variable: Scaled, anchor: arb) -> None:
        self.K, self.constants, self._anchor = K, constants, anchor
        self._known = {t: variable}
        self._brackets: dict[sympy.Expr, tuple[sympy.Expr, sympy.Expr]] = {}
        self._depth, self._is_smooth = 0, True

    @abstractmethod
    def lift(self, ball: acb) -> Scaled:
        """Return a value without an exponent."""

    @abstractmethod
    def plain(self, value: Scaled) -> acb:
        """Return one ball that holds a value."""

    @abstractmethod
    def aligned(self, values: list[Scaled]) -> tuple[list[acb], Any]:
        """Return the balls that the values have beside one exponent, and that exponent."""

    @abstractmethod
    def product(self, values: list[Scaled]) -> Scaled: ...

    @abstractmethod
    def exp(self, value: Scaled) -> Scaled: ...

    @abstractmethod
    def _stretched(self, exponent: Any, factor: acb) -> Any: ...

    @abstractmethod
    def _raised(self, value: Scaled, power: acb) -> Scaled:
        """Return a power of a value whose ball lies to the right of 0."""

    @abstractmethod
    def _as_value(self, exponent: Any) -> Scaled: ...

    @abstractmethod
    def _drift(self, slope: Scaled) -> acb:
        """Enclose how far a function with this derivative moves from its value at the anchor."""

    def sign(self, expression: sympy.Expr) -> int | None:
        """Return the sign that an expression keeps on the real part of the region, if it keeps one."""
        return sign_of(self.of(expression).ball.real)

    def of(self, expression: sympy.Expr) -> Scaled:
        value = self._known.get(expression)
        if value is None:
            try:
                value = self._node(expression)
                if not value.ball.is_finite():
                    raise Unbounded
                low = self._brackets[expression][0] if expression in self._brackets else None
                if self.is_real and low is not None and not value.ball.real > 0 and self.sign(low) == 1:
                    raise Unbounded
            except (Unbounded, NeedsMoreDigits):
                if expression not in self._brackets or not self.is_real:
                    raise Unbounded from None
                value = self._hull([self.of(end) for end in self._brackets[expression]])
            self._known[expression] = value
        return value

    def sum(self, values: list[Scaled]) -> Scaled:
        balls, exponent = self.aligned(values)
        return Scaled(sum(balls[1:], balls[0]), exponent)

    def _hull(self, values: list[Scaled]) -> Scaled:
        balls, exponent = self.aligned(values)
        return Scaled(reduce(acb.union, balls), exponent)

    def _node(self, e: sympy.Expr) -> Scaled:
        if not varies(e):
            if e is sympy.nan:
                raise Unbounded
            return self.lift(acb(self.K.substituted(e, self.constants)))
        if e.is_Add:
            return self.sum([self.of(part) for part in e.args])
        if e.is_Mul:
            return self.product([self.of(part) for part in e.args])
        if e.is_Pow and varies(e.exp):
            return self.exp(self.product([self.of(e.exp), self._log(self.of(e.base))]))
        if e.is_Pow:
            return self._power(e.base, e.exp)
        if e.func is sympy.exp:
            return self.exp(self.of(e.args[0]))
        if e.func is sympy.log:
            return self._log(self.of(e.args[0]))
        if isinstance(e, sympy.erfc):
            return self._erfc(self.of(e.args[0]))
        if e.func is sympy.erf:
            tail = self._erfc(self.of(e.args[0]))
            return self.sum([self.lift(ONE), Scaled(-tail.ball, tail.exponent)])
        if (possible := self._branches(e)) is None:
            return self._function(e)
        if len(possible) == 1:
            return self.of(possible[0])
        if not self.is_real:
            raise Unbounded
        self._is_smooth = False
        return self._hull([self.of(branch) for branch in possible])

    def _branches(self, e: sympy.Expr) -> list[sympy.Expr] | None:
        """Return the smooth formulas between which a function with kinks or jumps lies, here."""
        first = e.args[0]
        if isinstance(e, sympy.Piecewise):
            return branches(e, self.sign)
        if isinstance(e, sympy.Max | sympy.Min):
            loses = -1 if isinstance(e, sympy.Max) else 1
            return [x for x in e.args if all(self.sign(x - y) != loses for y in e.args if y != x)]
        if isinstance(e, sympy.Abs):
            side = self.sign(first)
            return [first, -first] if side is None else [side * first]
        if isinstance(e, sympy.sign | sympy.Heaviside):
            values = (-1, 0, 1) if isinstance(e, sympy.sign) else (0, e.args[1], 1)
            side = self.sign(first)
            return [sympy.sympify(x) for x in (values if side is None else [values[side + 1]])]
        if isinstance(e, sympy.frac):
            return [first - sympy.floor(first, evaluate=False)]
        if isinstance(e, sympy.Mod):
            return [first - e.args[1] * sympy.floor(first / e.args[1], evaluate=False)]
        if isinstance(e, sympy.floor | sympy.ceiling):
            ball = self._on_the_line(first)
            ends = {RULES[e.func](end).unique_fmpz() for end in (ball.lower(), ball.upper())}
            if None in ends:
                raise Unbounded
            return [sympy.Integer(int(end)) for end in ends]
        return None

    def _on_the_line(self, expression: sympy.Expr) -> arb:
        return self.plain(self.of(expression)).real

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Scaled:
        value, power = self.of(base), self.plain(self.of(exponent))
        ball, stretched = value.ball, self._stretched(value.exponent, power)
        if exponent.is_Integer and abs(exponent.p) <= _DIRECT_POWER:
            if exponent.p % 2 or not (ball.imag.is_zero() and exponent.p > 0):
                return Scaled(ball**exponent.p, stretched)
            ends = (end**exponent.p for end in (ball.abs_lower(), ball.abs_upper()))
            return Scaled(acb(arb.union(*ends)), stretched)
        if ball.real > 0:
            return self._raised(value, power)
        if exponent.is_Integer and ball.real < 0:
            raised = self._raised(Scaled(-ball, value.exponent), power)
            return Scaled(-raised.ball if exponent.p % 2 else raised.ball, raised.exponent)
        if ball.is_zero() and power.real > 0:
            return value
        # A root of what may be negative has this bound too. Where it is negative, a node will tell.
        if not (power.real > 0 and (exponent.is_Integer or (self.is_real and not ball.real < 0))):
            raise Unbounded
        raised = self._raised(Scaled(acb(ball.abs_upper()), value.exponent), power)
        return Scaled(raised.ball * disc(1, ball), raised.exponent)

    def _log(self, value: Scaled) -> Scaled:
        if not value.ball.real > 0:
            raise Unbounded
        return self.sum([self.lift(value.ball.log()), self._as_value(value.exponent)])

    def _erfc(self, value: Scaled) -> Scaled:
        """On a line parallel to the real axis, |erfc(x + iy)| <= erfc(x) exp(y^2)."""
        z = self.plain(value)
        low, high = z.real.lower(), z.real.upper()
        if z.imag.is_zero():
            return self.lift(acb(low.erfc().union(high.erfc())))
        rise = (z.imag.abs_upper() ** 2).exp()
        found = [disc(low.erfc() * rise, z), 2 + disc((-high).erfc() * rise, z)]
        if z.rad() < 1:
            found.append(z.erfc())
        return self.lift(min(found, key=lambda ball: log_upper(ball.rad())))

    def _function(self, e: sympy.Expr) -> Scaled:
        if hasattr(e, "brackets"):
            self._brackets |= e.brackets()
        if not isinstance(e, sympy.Function) or not all(isinstance(x, sympy.Expr) for x in e.args):
            raise Unbounded
        if e.func in (sympy.sin, sympy.cos, sympy.tanh, sympy.atan) and self.is_real:
            try:
                return self.lift(acb(RULES[e.func](self.plain(self.of(e.args[0])).real)))
            except Unbounded:
                return self.lift(disc(1.5708 if e.func is sympy.atan else 1, ONE))
        balls = [self.plain(self.of(part)) for part in e.args]
        if e.func in MEROMORPHIC or (e.func in ANALYTIC_ON_THE_RIGHT and balls[-1].real > 0):
            return self.lift(RULES[e.func](*balls))
        if hasattr(e, "on_box"):
            return self.lift(e.on_box(self.K, *balls))
        return self._by_derivative(e)

    def _by_derivative(self, e: sympy.Expr) -> Scaled:
        """Picard's test: if the function cannot leave a ball while it is in it, then it is analytic and stays."""
        if self._depth >= _DEEPEST or not self._is_smooth:
            raise Unbounded
        start = acb(self.K.substituted(e, {**self.constants, t: self._anchor}))
        known, trial = self._known, start
        self._depth += 1
        try:
            for _ in range(8):
                self._known = {**known, e: self.lift(trial)}
                reached = start + self._drift(self.of(_derivative(e)))
                if reached.is_finite() and trial.contains(reached):
                    return self.lift(reached)
                trial = start + (reached - start) * arb(0, 1.25)
        finally:
            self._known, self._depth = known, self._depth - 1
        raise Unbounded


class Box(Region):
    """A piece of the real line; or a complex box about the piece `line`, whose branches it continues."""

    def __init__(
        self, K: Balls, constants: dict[sympy.Expr, arb], box: acb, line: "Box | None" = None
    ) -> None:
        super().__init__(K, constants, Scaled(box, ZERO), box.real.mid())
        self._offsets, self._line, self.is_real = box - box.real.mid(), line, line is None

    def sign(self, expression: sympy.Expr) -> int | None:
        return super().sign(expression) if self._line is None else self._line.sign(expression)

    def _on_the_line(self, expression: sympy.Expr) -> arb:
        line = self._line or self
        return line.plain(line.of(expression)).real

    def log_size(self, expression: sympy.Expr) -> float:
        """Bound the logarithm of the modulus."""
        ball, exponent = self.of(expression)
        return -math.inf if ball.is_zero() else float(log_upper(ball)) + upper(exponent.real)

    def log_spread(self, expression: sympy.Expr) -> float:
        """Return by how much the exponent of an expression may vary."""
        return float(self.of(expression).exponent.real.rad())

    def lift(self, ball: acb) -> Scaled:
        return Scaled(ball, ZERO)

    def plain(self, value: Scaled) -> acb:
        ball = value.ball if value.exponent.is_zero() else value.ball * _exp(value.exponent)
        if not ball.is_finite():
            raise Unbounded
        return ball

    def aligned(self, values: list[Scaled]) -> tuple[list[acb], acb]:
        if all(
            value.exponent.is_zero() or (value.exponent.rad() < 0.25 and abs(value.exponent.real) < 1e6)
            for value in values
        ):
            return [self.plain(value) for value in values], ZERO
        top = max(values, key=lambda value: log_upper(value.ball) + float(value.exponent.real.mid()))
        return [
            value.ball if value is top else value.ball * _exp(value.exponent - top.exponent)
            for value in values
        ], top.exponent

    def product(self, values: list[Scaled]) -> Scaled:
        ball, exponent = values[0]
        for value in values[1:]:
            ball, exponent = ball * value.ball, exponent + value.exponent
        return Scaled(ball, exponent)

    def exp(self, value: Scaled) -> Scaled:
        if self.is_real and value.ball.real < 0 and value.exponent.rad() > _WIDE:
            highest = value.ball.real.upper() * value.exponent.real.lower().min(arb(200)).exp()
            return Scaled(acb(arb(0.5, 0.5)), acb(highest))
        return Scaled(ONE, self.plain(value))

    def _stretched(self, exponent: acb, factor: acb) -> acb:
        return exponent * factor

    def _raised(self, value: Scaled, power: acb) -> Scaled:
        ball = value.ball  # Arb's own logarithm of a wide ball is loose
        modulus = ball.abs_lower().log().union(ball.abs_upper().log())
        angle = arb(0, (ball.imag.abs_upper() / ball.real.lower()).atan().upper())
        return Scaled(ONE, (acb(modulus, angle) + value.exponent) * power)

    def _as_value(self, exponent: acb) -> Scaled:
        return Scaled(exponent, ZERO)

    def _drift(self, slope: Scaled) -> acb:
        return self.plain(slope) * self._offsets


def _exp(z: acb) -> acb:
    """Return exp(z), tightly for a wide ball too."""
    high, height = z.real.upper().exp(), z.imag.abs_upper()
    if not height < 1.5:
        return disc(high, z)
    low = z.real.lower().exp()
    if height.is_zero():
        return acb(low.union(high))
    return acb((low * height.cos()).union(high), arb(0, (high * height.sin()).upper()))
