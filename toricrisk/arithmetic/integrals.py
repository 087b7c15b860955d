"""Proved integrals of SymPy expressions, with their kinks, jumps, narrow peaks and singular ends.

The range is cut into stretches, on each of which the distance to one end is exp(-t), or exp(t) if that end is
infinite. `gauss` integrates over t, with the bounds of `Box` on its pieces and of `Beyond` on the rest.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, cmp_to_key, lru_cache
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import sympy
from flint import acb, arb

from toricrisk.arithmetic.analytic import Box, Unbounded, t, varies
from toricrisk.arithmetic.balls import ENCLOSERS, Balls, working_bits
from toricrisk.arithmetic.erfc import erfc
from toricrisk.arithmetic.functions import Unprovable
from toricrisk.arithmetic.gauss import Part, gauss, log_upper, upper
from toricrisk.arithmetic.growth import Beyond
from toricrisk.arithmetic.precision import sign
from toricrisk.errors import InputError, shown

_SPAN = sympy.Dummy("span", positive=True)
_EXPANDED_DEGREE = 12
_MOST_EXTRA_BITS = 4096
_LOOSE = 16  # a bound this far above the value at the centre, in its logarithm, is worth a second try


class Stretch:
    """`weight` is the integrand in t, which runs from 0 to `length`. `values` are other formulas in that t."""

    def __init__(
        self, formulas: sympy.Tuple, x: sympy.Symbol, end: sympy.Expr, side: int, span: sympy.Expr, rate: int
    ) -> None:
        """Put x at span exp(rate t) to one side of an end; or at span t, up to t = 1 if the rate is 0."""
        gap = sympy.Dummy("gap", positive=True)
        # As a symbol, the span keeps SymPy from working out its large powers.
        self.span = span
        moved = formulas.replace(sympy.erfc, erfc).xreplace({x: end + side * _SPAN * gap})
        if rate < 0:
            moved = moved.replace(lambda part: _cancels(part, gap), sympy.expand)
        distance = sympy.exp(rate * t) if rate else t
        weight, *values = moved.xreplace({gap: distance})
        self.weight, self.values = weight * _SPAN * (distance if rate else 1), values
        self.length, self.rate = math.inf if rate else 1.0, rate

    @cached_property
    def centred(self) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr]:
        """The factors that may rise and fall against each other, their logarithmic derivative, and the others."""
        steep, others, slopes = [], [], []
        for factor in sympy.Mul.make_args(self.weight):
            base, power = factor.as_base_exp()
            functions = {type(part) for part in factor.atoms(sympy.Function) if varies(part)}
            if functions <= {sympy.exp, sympy.log, erfc} and varies(base) != varies(power):
                steep.append(factor)
                slopes.append(
                    power * base.diff(t) / base if varies(base) else power.diff(t) * sympy.log(base)
                )
            else:
                others.append(factor)
        return sympy.Mul(*steep), sympy.Add(*slopes), sympy.Mul(*others)


def _cancels(part: sympy.Basic, gap: sympy.Dummy) -> bool:
    """Is this a short polynomial, such as 1 - (1 - gap)^2, that vanishes with the gap?"""
    if not (part.is_Add and part.has(gap) and part.is_polynomial(gap)):
        return False
    is_short = all(power.exp <= _EXPANDED_DEGREE for power in part.atoms(sympy.Pow) if power.has(gap))
    return is_short and sympy.expand(part.xreplace({gap: 0})) == 0


def switches(formulas: sympy.Basic) -> list[sympy.Expr]:
    """Return expressions whose changes of sign make kinks or jumps."""
    gaps = [test.lhs - test.rhs for test in formulas.atoms(sympy.Rel)]
    gaps += [part.args[0] for part in formulas.atoms(sympy.Abs, sympy.sign, sympy.Heaviside)]
    return gaps + [
        a - b for part in formulas.atoms(sympy.Max, sympy.Min) for a, b in combinations(part.args, 2)
    ]


def _kinks(formulas: sympy.Tuple, x: sympy.Symbol) -> set[sympy.Expr]:
    """Return the switch points that are plain to see. The others are closed in on, which only takes longer."""
    plain = (gap for gap in switches(formulas) if gap.free_symbols == {x} and gap.is_polynomial(x))
    short = (gap for gap in plain if all(power.exp <= 2 for power in gap.atoms(sympy.Pow) if power.has(x)))
    polynomials = (p for p in (sympy.Poly(gap, x) for gap in short) if p.degree() <= 2)
    return {root for p in polynomials for root in sympy.roots(p) if root.is_real}


@lru_cache(maxsize=256)
def stretches(formulas: sympy.Tuple, x: sympy.Symbol, low: sympy.Expr, high: sympy.Expr) -> list[Stretch]:
    """Cut a range, low < high, for the integrand that comes first among some formulas in x."""
    inside = (
        kink
        for kink in _kinks(formulas, x)
        if all(end.is_infinite or sign(side * (end - kink)) > 0 for end, side in ((low, -1), (high, 1)))
    )
    ends = [low, *sorted(inside, key=cmp_to_key(_order)), high]
    return [Stretch(formulas, x, *place) for a, b in pairwise(ends) for place in _places(a, b)]


def _order(first: sympy.Expr, second: sympy.Expr) -> int:
    return sign(first - second)


def _places(low: sympy.Expr, high: sympy.Expr) -> Iterator[tuple[sympy.Expr, int, sympy.Expr, int]]:
    zero, one = sympy.S.Zero, sympy.S.One
    if low is -sympy.oo and high is sympy.oo:
        yield from [(-one, 1, 2 * one, 0), (zero, -1, one, 1), (zero, 1, one, 1)]
    elif low is -sympy.oo or high is sympy.oo:
        yield from [(high, -1, one, rate) if low is -sympy.oo else (low, 1, one, rate) for rate in (-1, 1)]
    else:
        yield from [(low, 1, (high - low) / 2, -1), (high, -1, (high - low) / 2, -1)]


class Integrand:
    """A stretch in balls. `known` holds the balls of its other symbols."""

    def __init__(self, K: Balls, stretch: Stretch, known: dict[sympy.Expr, arb] | None = None) -> None:
        self.K, self.stretch, self._given = K, stretch, known or {}
        self._constants: dict[int, dict[sympy.Expr, arb]] = {}
        self._line: tuple[arb, Box] | None = None

    def constants(self, K: Balls) -> dict[sympy.Expr, arb]:
        """Enclose the largest parts that do not vary, once for all nodes."""
        if K.bits not in self._constants:
            found = {**self._given, _SPAN: K.number(self.stretch.span)}
            walk = sympy.preorder_traversal([self.stretch.weight, *self.stretch.values])
            for part in walk:
                if isinstance(part, sympy.Expr) and not varies(part):
                    with suppress(InputError):  # it may be on a branch that is never taken
                        K.substituted(part, found)
                    walk.skip()
            self._constants[K.bits] = found
        return self._constants[K.bits]

    def at(self, node: arb, bits: int = 0, formulas: list[sympy.Expr] | None = None) -> list[arb]:
        """Return the weight and the values. If they cancel to fewer than `bits`, a finer precision is tried."""
        formulas, K = formulas or [self.stretch.weight, *self.stretch.values], self.K
        known = {**self.constants(K), t: node}
        row = [K.substituted(formula, known) for formula in formulas]
        extra = 256
        while extra <= _MOST_EXTRA_BITS and not all(
            x.is_finite() and (not bits or x.rel_accuracy_bits() >= bits or x.abs_upper() < 5e-324)
            for x in row
        ):
            with working_bits(K.bits + extra) as finer:
                known = {**self.constants(finer), t: node.mid() if bits else node}
                row = [finer.substituted(formula, known) for formula in formulas]
            extra *= 4
        return row

    def bounded(self, piece: arb, box: acb, log_size: Callable[[Box, float], Any]) -> Any:
        """Return ``log_size(region, bound on the weight)``; infinite where anything has no bound.

        Near a finite end, the precision is raised to keep the distance from it.
        """
        lost = 2 * float(piece.upper()) if self.stretch.rate < 0 else 0
        extra = min(_MOST_EXTRA_BITS, 4 ** math.ceil(math.log(lost, 4))) if lost > 16 else 0
        with working_bits(self.K.bits + extra) as K:
            if self._line is None or self._line[0] is not piece:
                self._line = piece, Box(K, self.constants(K), acb(piece))
            line = self._line[1]
            region = line if box.imag.is_zero() else Box(K, line.constants, box, line)
            try:
                return log_size(region, self._log_weight(region, box))
            except Unbounded:
                return math.inf

    def beyond(self, start: float) -> Beyond:
        return Beyond(self.K, self.constants(self.K), start)

    def _log_weight(self, region: Box, box: acb) -> float:
        """Large powers that offset each other are bounded from the centre, by their slope."""
        size = region.log_size(self.stretch.weight)
        if region.log_spread(self.stretch.weight) > _LOOSE:
            steep, slope, others = self.stretch.centred
            with suppress(Unbounded):
                rise = upper((region.plain(region.of(slope)) * (box - box.real.mid())).real)
                centre = region.K.substituted(steep, {**region.constants, t: box.real.mid()})
                size = min(size, float(log_upper(centre)) + rise * (1 + 1e-14) + region.log_size(others))
        return size

    def log_size(self, piece: arb, box: acb) -> Any:
        return self.bounded(piece, box, lambda region, weight: weight)

    def log_tail(self, start: float, factor: sympy.Expr = sympy.S.One) -> float:
        """Bound the integral of the weight times `factor` beyond a point."""
        region = self.beyond(start)
        try:
            return region.log_integral(region.product([region.of(self.stretch.weight), region.of(factor)]))
        except Unbounded:
            return math.inf

    def total(self, nodes: np.ndarray, weights: np.ndarray) -> arb:
        return sum(self.at(node)[0] * weight for node, weight in zip(nodes, weights, strict=True))


def enclosed_integral(
    K: Balls,
    function: sympy.Expr,
    limits: tuple[sympy.Symbol, sympy.Expr, sympy.Expr],
    known: dict[sympy.Expr, arb] | None = None,
) -> arb:
    """Enclose an integral from a low end to a higher one. `known` holds the balls of the other symbols."""
    integrands = [Integrand(K, stretch, known) for stretch in stretches(sympy.Tuple(function), *limits)]
    return gauss(K, [Part(f.total, f.log_size, 0, f.stretch.length, f.log_tail) for f in integrands])


@lru_cache(maxsize=4096)  # the tail sums of an exact law repeat its integrals
def integral_as_ball(K: Balls, integral: sympy.Integral) -> arb:
    """Enclose a definite integral in one variable."""
    function, (x, *ends) = integral.function, integral.limits[0]
    is_nested = any(x in inner.free_symbols for inner in function.atoms(sympy.Integral))
    if len(integral.limits) > 1 or len(ends) != 2 or is_nested or integral.free_symbols:
        raise Unprovable(
            f"No digits of {shown(integral)} can be proved: it is not a definite integral in one variable. "
            'Ask its model for digits, or get a float64 estimate from lambdify with "scipy".'
        )
    low, high = ends
    if low == high:
        return arb(0)
    is_rising = high > low if low.is_infinite or high.is_infinite else sign(high - low) > 0
    if is_rising:
        return enclosed_integral(K, function, (x, low, high))
    return -enclosed_integral(K, function, (x, high, low))


ENCLOSERS[sympy.Integral] = integral_as_ball
