"""Gauss-Legendre rules on pieces, each with a proved bound on its error.

If f is analytic and at most M inside the ellipse with foci at the ends of a piece of radius r, and semi-axes
that add up to rho r, then n nodes are off by at most 64 M r / (15 (rho - 1) rho^(2n - 1)). A piece without
such a bound, as around a kink or a narrow peak, is halved until it has one or is too small to matter.

The nodes are real, and the integrand may be a whole table. Bounds are natural logarithms in float64, which
are widened at the end by far more than their rounding.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn, TypeAlias

import flint
import numpy as np
from flint import acb, arb

from toricrisk.arithmetic.balls import Balls, widened, working_bits
from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits
from toricrisk.arithmetic.functions import Unprovable
from toricrisk.arithmetic.trapezoid import MAX_NODES, afford, proved_bits
from toricrisk.progress import counter

FIRST_TAIL = 4
FLOAT64_WORKING_BITS = 128

_FLOAT64_BITS = 42
_FLOAT64_FLOOR = math.log(1e-312)
_LOWEST = -1e300
_FARTHEST = 2.0**40
_MAX_PIECES = 12_000
_PASSES = 4
_FINE_BITS = 500  # below this, a missing bound may be the fault of vague constants
_ELLIPSES = (2.0, 4.0, 12.0, 2.0**7, 2.0**14, 2.0**30)
_WAY_OUT = 'For an estimate without a proof, try float64, or lambdify the exact formula with "scipy".'


class Part(NamedTuple):
    """An integrand on a range. A finite end lies within `FIRST_TAIL` of 0."""

    total: Callable[[np.ndarray, np.ndarray], Any]
    """Takes nodes and weights in balls, and gives the weighted sum: floats will do in float64."""
    log_size: Callable[[arb, acb], Any]
    """Takes a piece and a box around it, and bounds the integrand on the box, for all entries or for each.

    It is infinite unless the integrand continues analytically from the piece, or the box is the piece itself.
    """
    low: float
    high: float
    log_tail: Callable[[float], Any] | None = None
    """Bounds the integral of the modulus from a point to the infinite end on its side of 0."""


_Piece: TypeAlias = tuple[Part, arb, arb]
"""With its centre and its radius."""


def _refuse(bits: int, reason: str) -> NoReturn:
    if bits < _FINE_BITS:
        raise NeedsMoreDigits
    raise Unprovable(f"{reason} {_WAY_OUT}")


def log_upper(values: Any) -> Any:
    """Return upper bounds on the logarithms of the moduli of balls or floats."""
    values = np.asarray(values)
    if values.dtype != object:
        with np.errstate(divide="ignore"):
            return np.log(np.abs(values))
    return np.array([_log_upper(value) for value in values.flat]).reshape(values.shape)


def _log_upper(value: arb | acb) -> float:
    if value.is_zero():
        return -math.inf
    return upper(value.abs_upper().log()) if value.is_finite() else math.inf


def upper(value: arb) -> float:
    """Return the upper end of a ball that holds a logarithm."""
    return max(float(value.upper()), _LOWEST) if value.is_finite() else math.inf


def concave_tail(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[float], np.ndarray]:
    """Return the `log_tail` of a log-concave function, which falls at least as fast as along any chord before."""

    def one(inner: arb, outer: arb, run: float) -> float:
        fall = inner.lower().log() - outer.abs_upper().log()
        return _log_upper(outer * run / fall) if fall > 0 else math.inf

    def log_tail(t: float) -> np.ndarray:
        inner, outer = function(np.array([arb(t / 2), arb(t)], dtype=object))
        return np.asarray(np.frompyfunc(one, 3, 1)(inner, outer, abs(t) / 2), dtype=float)

    return log_tail


def exponential_integral(K: Balls, exponent: Callable[[Any], Any], length: arb) -> arb:
    """Enclose the integral of exp(exponent(x)) from 0 to `length`. The exponent has no singularity but poles."""

    def total(nodes: np.ndarray, weights: np.ndarray) -> arb:
        return sum(exponent(x * length).exp() * weight for x, weight in zip(nodes, weights, strict=True))

    if length.is_zero():
        return length
    return gauss(K, [Part(total, lambda piece, box: upper(exponent(box * length).real), 0, 1)]) * length


def gauss(
    K: Arithmetic, parts: Sequence[Part], *, log_floor: Any = -math.inf, max_nodes: float = MAX_NODES
) -> Any:
    """Return the sum of some integrals, each entry to a relative error, or to within exp(log_floor)."""
    is_balls = isinstance(K, Balls)
    bits, floor = (proved_bits(K), log_floor) if isinstance(K, Balls) else (_FLOAT64_BITS, _FLOAT64_FLOOR)
    with (
        working_bits(K.bits if isinstance(K, Balls) else FLOAT64_WORKING_BITS) as fine,
        counter("Integrating") as advance,
        np.errstate(all="ignore"),
    ):
        allowed, tails = None, [_tails(part) for part in parts]
        for _ in range(_PASSES):
            run = _Pass(fine, bits, np.maximum(floor, _LOWEST), allowed, max_nodes, advance)
            value, error = run.over(parts, tails)
            wanted = np.maximum(log_upper(_centres(value)) - bits * math.log(2), floor)
            if is_balls:  # an error within the rounding is past mending here
                wanted = np.maximum(wanted, log_upper(np.frompyfunc(arb.rad, 1, 1)(value)))
            if (is_done := np.all(error <= wanted + 1)) or run.is_stuck:
                break
            allowed = np.minimum(run.allowed, np.maximum(wanted, error - bits * math.log(2))) - 3
        if not is_balls:
            K.escalate_if(lambda: not is_done)
            return value
        return np.frompyfunc(_with_error, 2, 1)(value, error)


def _centres(values: Any) -> Any:
    return np.frompyfunc(arb.mid, 1, 1)(values) if np.asarray(values).dtype == object else values


def _with_error(value: arb, log_error: float) -> arb:
    if log_error == -math.inf:
        return value
    return widened(value, arb(log_error + 1 + 1e-14 * abs(log_error)).exp())


def _tails(part: Part) -> Callable[[float], Any]:
    """Refuse at once an infinite end without a bound, and keep the bounds that were found on the way."""
    log_tail, found = part.log_tail, {}

    def tail(t: float) -> Any:
        if abs(t) > _FARTHEST or log_tail is None:
            _refuse(flint.ctx.prec, "No bound was found on a far end of this integral: it may be infinite.")
        if t not in found:
            found[t] = np.fmin(log_tail(t), tail(t / 2) if abs(t) > FIRST_TAIL else math.inf)
        return found[t]

    for end in filter(math.isinf, (part.low, part.high)):
        t = math.copysign(FIRST_TAIL, end)
        while not np.all(tail(t) < math.inf):
            t *= 2
    return tail


@lru_cache(maxsize=256)
def _legendre(n: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    with working_bits(bits):
        half = [arb.legendre_p_root(n, k, weight=True) for k in range(n // 2)]
        nodes, weights = np.array(half + [(-x, weight) for x, weight in half], dtype=object).T
    return nodes, weights


class _Pass:
    """Pieces are taken breadth first. Unless the errors `allowed` are given, samples on the way set them."""

    def __init__(
        self,
        K: Balls,
        bits: int,
        floor: Any,
        allowed: Any,
        max_nodes: float,
        advance: Callable[[int], object],
    ) -> None:
        self.K, self.bits, self.max_nodes, self.advance = K, bits, max_nodes, advance
        self.is_sampled, self.allowed = allowed is None, floor - 5 if allowed is None else allowed
        self.value: Any = 0
        self.error: Any = -math.inf
        self.nodes, self.pieces, self.is_stuck = 0, 0, False

    def over(self, parts: Sequence[Part], tails: list[Callable[[float], Any]]) -> tuple[Any, Any]:
        pieces: deque[_Piece] = deque()
        ends = []
        for part, tail in zip(parts, tails, strict=True):
            low, high = max(part.low, -FIRST_TAIL), min(part.high, FIRST_TAIL)
            pieces.append((part, arb(low + high) / 2, arb(high - low) / 2))
            ends += [(part, tail, t) for t, end in ((low, part.low), (high, part.high)) if math.isinf(end)]
        while pieces or ends:
            for _ in range(len(pieces)):
                pieces += self._halves(*pieces.popleft())
            ends = [(part, tail, t) for part, tail, t in ends if not self._dropped(tail(t))]
            for part, _, t in ends:
                pieces.append((part, arb(1.5 * t), arb(abs(t) / 2)))
            ends = [(part, tail, 2 * t) for part, tail, t in ends]
        if isinstance(self.value, int):  # nothing was left to add up
            return parts[0].total(np.array([arb(0.3)]), np.array([arb(0)])), self.error
        return self.value, self.error

    def _dropped(self, log_error: Any) -> bool:
        if is_negligible := bool(np.all(log_error <= self.allowed)):
            self.error = np.logaddexp(self.error, log_error)
        return is_negligible

    def _log_whole(self, part: Part, piece: arb) -> Any:
        """Bound the integral of the modulus over a piece."""
        self.pieces += 1
        if self.pieces > _MAX_PIECES + 20 * self.bits:
            raise Unprovable(
                f"This integral was cut into {self.pieces:,} pieces without a proof: its integrand is too rough, "
                f"or cancels too much. {_WAY_OUT}"
            )
        return part.log_size(piece, acb(piece)) + upper((2 * piece.rad()).log())

    def _split(self, part: Part, centre: arb, radius: arb) -> list[_Piece]:
        """Return the halves of a piece, or none if this precision cannot tell them apart."""
        is_long = radius > (abs(centre) + 1) * arb(2) ** (12 - self.K.bits)
        return [(part, centre + side * radius / 2, radius / 2) for side in (-1, 1) if is_long]

    def _bounded_parts(self, *piece: Any) -> list[_Piece]:
        """Cut a piece until every part has a bound. That comes first, so that a pole is refused quickly."""
        found: list[_Piece] = []
        waiting = [piece]
        while waiting:
            if not (halves := self._split(*waiting.pop())):
                _refuse(self.K.bits, "The integrand has no bound at a point inside its range.")
            for half in halves:
                (found if np.all(self._log_whole(half[0], arb(*half[1:])) < math.inf) else waiting).append(
                    half
                )
        return found

    def _halves(self, part: Part, centre: arb, radius: arb) -> list[_Piece]:
        """Settle a piece, or return its parts."""
        piece = arb(centre, radius)
        if self._dropped(whole := self._log_whole(part, piece)):
            return []
        if not np.all(whole < math.inf):
            return self._bounded_parts(part, centre, radius)
        self._sample(part, centre, radius)
        if self._dropped(whole):
            return []
        if plan := self._plan(part, piece, upper(radius.log())):
            self._add(part, centre, radius, *plan)
            return []
        if not (halves := self._split(part, centre, radius)):
            self.error, self.is_stuck = np.logaddexp(self.error, whole), True
        return halves

    def _total(self, part: Part, nodes: np.ndarray, weights: np.ndarray) -> Any:
        self.nodes += len(nodes)
        afford(self.nodes, self.max_nodes)
        self.advance(len(nodes))
        return part.total(nodes, weights)

    def _sample(self, part: Part, centre: arb, radius: arb) -> None:
        """Take a point off the centre, where a peak or a singularity is less likely to sit."""
        if self.is_sampled:
            with suppress(NeedsMoreDigits):
                value = self._total(part, *np.array([[centre + radius * 0.1171875], [radius]], dtype=object))
                size = log_upper(_centres(value)) - (self.bits + 10) * math.log(2)
                self.allowed = np.maximum(self.allowed, np.where(size < math.inf, size, -math.inf))

    def _plan(self, part: Part, piece: arb, log_radius: float) -> tuple[int, Any] | None:
        """Return the fewest nodes that are good enough, and their error; None if the piece is better halved."""
        best, plan = math.inf, None
        for rho in _ELLIPSES:
            across, up = (piece.rad() * (rho + side / arb(rho)) / 2 for side in (1, -1))
            size = part.log_size(piece, acb(arb(piece.mid(), across.upper()), arb(0, up.upper())))
            size = size + (log_radius + math.log(64 / 15 * rho / (rho - 1)))
            needed = float(np.max(size - self.allowed)) / (2 * math.log(rho))
            if not needed < best:
                break
            best = needed
            if needed <= 12 + 0.3 * self.bits:
                grain = 2 ** max(1, int(math.log2(max(needed, 1))) - 2)  # keeps the cached rules few
                n = grain * math.ceil(max(needed, 1) / grain)
                plan = n, size - 2 * n * math.log(rho)
            if needed < 5:
                break
        return plan

    def _add(self, part: Part, centre: arb, radius: arb, n: int, log_error: Any) -> None:
        nodes, weights = _legendre(n, self.K.bits)
        value = self._total(part, nodes * radius + centre, weights * radius)
        if not np.all(log_upper(value) < math.inf):
            raise NeedsMoreDigits
        self.value, self.error = self.value + value, np.logaddexp(self.error, log_error)
