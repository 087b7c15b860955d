"""The trapezoid rule on the real line, on one grid, with a proved bound on its error.

If f is analytic on the strip |Im t| <= a, and |f| has an integral of at most M along each line in it, then
the rule with step h is off by at most 2 M / (exp(2 pi a / h) - 1). Where M is a known multiple of the
integral itself, that is a relative error: it holds for all entries at once, however small.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import arb

from toricrisk.arithmetic.balls import Balls, widened, working_bits
from toricrisk.arithmetic.base import NeedsMoreDigits, Scalar
from toricrisk.errors import LimitError
from toricrisk.progress import counter

MAX_NODES = 2_000_000

Tail: TypeAlias = Callable[[arb, int], Scalar]
"""``tail(t, side)`` bounds the rule's terms beyond the node t, to the left (-1) or right (1)."""

_GUARD_BITS = 40
_BATCH = 128


def proved_bits(K: Balls) -> int:
    """Return the bits that a proved rule aims at. The rest of the precision is left for rounding."""
    return max(K.bits - _GUARD_BITS, 16)


def afford(nodes: float, max_nodes: float) -> None:
    """Refuse an integral of too many nodes."""
    if not nodes <= max_nodes:
        raise LimitError(
            f"This integral needs more than {max_nodes:,.0f} nodes, the limit at its size. "
            "Ask for fewer digits or float64, or use a smaller model or less extreme parameters."
        )


class Rule(NamedTuple):
    """The nodes are the multiples of `step`. The sum over all of them has at most this relative `error`."""

    step: float
    error: arb


def strip_rule(growth: Callable[[arb], arb], highest: float, bits: float) -> Rule:
    """Return the longest step that is good to `bits`, if M is at most the integral times exp(growth(a)).

    The heights a that are tried lie below `highest`.
    """
    with working_bits(64):
        best, needed = (0.0, 0.0), (bits + 2) * math.log(2)
        for height in highest * np.append(np.linspace(0.99, 0.5, 15), 0.5 * 0.8 ** np.arange(1, 200)):
            step = 2 * math.pi * height / (needed + float(growth(arb(height)).upper()))
            if step < best[0]:
                break
            best = max(best, (step, height)) if step > 0 else best
        afford(1 if best[0] else math.inf, MAX_NODES)
        return _rule(*best, growth)


@lru_cache(maxsize=256)
def normal_rule(c: float, bits: float) -> Rule:
    """Return the rule for integrands with |f(y + iv)| <= f(y) exp(c v^2 / 2).

    The normal density has c = 1, and each factor Phi(slope y + shift) adds slope^2. A `c` that was rounded
    down in float64 is allowed for.
    """
    afford(1 if c < math.inf else c, MAX_NODES)
    height = math.sqrt(2 * (bits + 2) * math.log(2) / c)
    with working_bits(64):
        return _rule(2 * math.pi / c / height, height, lambda a: a * a * c * (0.5 + 2.0**-30))


def _rule(step: float, height: float, growth: Callable[[arb], arb]) -> Rule:
    mantissa, exponent = math.frexp(step)
    step, a = math.ldexp(math.floor(256 * mantissa), exponent - 8), arb(height)  # keeps the nodes exact
    return Rule(step, (2 * growth(a).exp() / (2 * arb.pi() * a / step).expm1()).upper())


def normal_tail(y: arb) -> arb:
    """Bound the sum of step (1 + |t|) phi(t) over the nodes t > y, for any step and a node y >= 1."""
    if not y >= 1:
        return arb("inf")
    return 2 * (-y * y / 2).exp() / (2 * arb.pi()).sqrt()


def geometric_tail(last: Scalar, following: Scalar) -> Scalar:
    """Bound the sum of a log-concave sequence from the term `following` on, given the one before it."""
    return following / (1 - following / last) if following < last else arb("inf")


def trapezoid(
    K: Balls,
    total: Callable[[np.ndarray], Any],
    rule: Rule,
    span: tuple[float, float],
    tail: Tail,
    *,
    majorant: Scalar | None = None,
    enough: Scalar = 0,
    closure: Callable[[arb], Any] | None = None,
    max_nodes: float = MAX_NODES,
) -> Any:
    """Enclose an integral over the real line. ``total(nodes)`` is the sum of the integrand over some nodes.

    Parameters
    ----------
    span : (float, float)
        The first nodes. More follow on each side until its `tail` is negligible beside every entry.
    majorant : optional
        For an integrand that changes sign: what the rule's error is relative to, in place of the integral.
    enough
        An absolute error that is negligible too, for all entries or for each.
    closure : callable, optional
        Given the leftmost node, it returns the terms beyond, up to the error that `tail` bounds.

    An entry that is exactly zero in balls at every node vanishes near them, and so everywhere: it stays zero.
    """
    step, tolerance = arb(rule.step), arb(2) ** -proved_bits(K)
    afford((span[1] - span[0]) / rule.step, max_nodes)
    ends = {-1: math.floor(span[0] / rule.step), 1: math.ceil(span[1] / rule.step)}
    floor = enough if majorant is None else majorant * rule.error + enough
    with counter("Integrating") as advance:

        def summed(indices: range) -> Any:
            result: Any = arb(0)
            for start in range(0, len(indices), _BATCH):
                batch = indices[start : start + _BATCH]
                result = np.asarray(total(np.array([step * j for j in batch], dtype=object)), object) + result
                advance(len(batch))
            if not all(arb(value).is_finite() for value in np.ravel(result)):
                raise NeedsMoreDigits
            return np.asarray(result * step, dtype=object)

        value, cut_off = summed(range(ends[-1], ends[1] + 1)), 0
        for side in (1, -1):
            while not _is_negligible(rest := tail(step * ends[side], side), value, tolerance, floor):
                count = max(2, (ends[1] - ends[-1]) // 16)
                afford(ends[1] - ends[-1] + count, max_nodes)
                value = value + summed(range(ends[side] + side, ends[side] + side * (count + 1), side))
                ends[side] += side * count
            cut_off = rest + cut_off
    if closure is not None:
        value = np.asarray(closure(step * ends[-1]), dtype=object) + value
    size = (abs(value) + cut_off) / (1 - rule.error) if majorant is None else majorant
    return widened_unless_zero(value, size * rule.error + cut_off)


def widened_unless_zero(values: Any, errors: Any) -> Any:
    """Add errors to the radii of balls, but not to exact zeros."""
    return np.frompyfunc(lambda value, error: value if value.is_zero() else widened(value, error), 2, 1)(
        values, errors
    )


def _is_negligible(errors: Any, values: Any, tolerance: arb, floor: Any) -> bool:
    # An error within a ball's own radius is past mending here: `evaluate` raises the precision.
    return all(
        value.is_zero() or error <= tolerance * abs(value.mid()) + value.rad() + least
        for error, value, least in np.broadcast(*(np.asarray(x, object) for x in (errors, values, floor)))
    )


def proved_normal_mean(
    K: Balls,
    weighted_sum: Callable[[np.ndarray, np.ndarray], Any],
    rule: Rule,
    *,
    bound: Scalar = 1,
    signed: bool = False,
    enough: Scalar = 0,
    max_nodes: float = MAX_NODES,
) -> Any:
    """Enclose E[f(Y)] for a standard normal Y. ``weighted_sum(y, weights)`` is ``weights @ f(y)``.

    `rule` must hold for f times the density, and f(y) be at most ``bound * (1 + |y|)``. If f is `signed`,
    then that expression stands in for f(y) in the rule's inequality, and the error is relative to `bound`.
    """
    reach, scale = math.sqrt(2 * math.log(2) * proved_bits(K)), 1 / (2 * K.pi).sqrt()
    return trapezoid(
        K,
        lambda y: weighted_sum(y, K.exp(-y * y / 2) * scale),
        rule,
        (-reach, reach),
        lambda y, side: bound * normal_tail(side * y),
        majorant=2 * bound if signed else None,
        enough=enough,
        max_nodes=max_nodes,
    )
