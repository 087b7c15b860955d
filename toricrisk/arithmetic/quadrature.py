"""Integrals over the real line, in any arithmetic, to a relative error on every entry.

The rule is the trapezoid, whose error falls geometrically (for a bell, faster) on a smooth integrand that
dies away on both sides. Its step starts below the width of the narrowest peak, which the caller states,
and is halved until two steps agree on every entry. In balls, that gap and the tails cut off are added to
the radius. Map a half line by x = exp(t) first; for two variables, nest two calls.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic.balls import Balls, widened
from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.integrals import integral_as_ball, switches
from toricrisk.arithmetic.kinds import EXACT, FLOAT64
from toricrisk.arithmetic.taylor import Expandable
from toricrisk.arithmetic.unevaluated import SelfEnclosing
from toricrisk.errors import LimitError
from toricrisk.progress import counter

MAX_NODES = 2_000_000
FLOAT64_TOLERANCE = 1e-10
"""How closely two steps agree in float64. The finer one, which is returned, is far closer to the truth."""

_FLOAT64_FLOOR = 1e-312
_FLOAT64_HALVINGS = 7
_FLOAT64_WIDTH = 2e-6  # the rounding of a node shows on a narrower peak
_GUARD_BITS = 40
_TAIL_SHARE = 2.0**-10
_BATCH = 128


def tolerance_bits(K: Arithmetic) -> float:
    """Return how many bits of every entry a quadrature delivers in this arithmetic."""
    return max(K.bits - _GUARD_BITS, 16) if isinstance(K, Balls) else -math.log2(FLOAT64_TOLERANCE)


def rough(value: Any) -> Any:
    """Return floats near a scalar or an array of any arithmetic, to place nodes by."""
    return value.astype(float) if isinstance(value, np.ndarray) else float(value)


def from_floats(K: Arithmetic, values: Any) -> Any:
    """Return the binary values of floats in a numeric arithmetic, without error."""
    return np.frompyfunc(arb, 1, 1)(values) if isinstance(K, Balls) else values


def integrate(
    K: Arithmetic,
    integrand: Callable[[np.ndarray], Any],
    span: tuple[float, float],
    width: float,
    *,
    summed: bool = False,
    tail: Callable[[Scalar, int], Any] | None = None,
    max_nodes: float = MAX_NODES,
    variable: str = "t",
) -> Any:
    """Return the integral of a smooth function over the whole real line.

    Parameters
    ----------
    integrand : callable
        Takes an array of nodes in `K`, and returns an array with one value, or one row, for each.
    span : (float, float)
        A stretch that holds every peak. The rule goes on past its ends until what is left is negligible.
    width : float
        The standard deviation of the narrowest peak, or less.
    summed : bool
        The integrand adds up its rows itself, which saves memory when they are long.
    tail : callable, optional
        ``tail(t, side)`` bounds the integral beyond `t`, to the left (-1) or right (1), for all entries or
        for each. With it `span` need not hold the peaks. Without it the tails must fall exponentially.
    max_nodes : float
        Raise `LimitError` rather than use more.
    variable : str
        The name of the variable in the unevaluated integrals of exact arithmetic.
    """

    def total(nodes: np.ndarray) -> np.ndarray:
        values = np.asarray(integrand(nodes), dtype=K.dtype)
        return values if summed else np.asarray(values.sum(axis=0), dtype=K.dtype)

    if K is EXACT:
        t = sympy.Dummy(variable, real=True)
        return np.frompyfunc(lambda f: _unevaluated(f, t, variable), 1, 1)(total(np.array([t], dtype=object)))
    with counter("Integrating") as advance:
        return _Trapezoid(K, total, tail, max_nodes, advance).run(span, width)[()]


class _Trapezoid:
    """The nodes are `step` times the integers from `ends[-1]` to `ends[1]`."""

    def __init__(
        self,
        K: Arithmetic,
        total: Callable[[np.ndarray], np.ndarray],
        tail: Callable[[Scalar, int], Any] | None,
        max_nodes: float,
        advance: Callable[[int], object],
    ) -> None:
        self.K, self.total, self.tail, self.max_nodes, self.advance = K, total, tail, max_nodes, advance
        self.bits = tolerance_bits(K)
        self.tolerance = FLOAT64_TOLERANCE if K is FLOAT64 else arb(2) ** -int(self.bits)

    def run(self, span: tuple[float, float], width: float) -> np.ndarray:
        # On a bell the relative error is 2 exp(-2 (pi width / step)^2). A short mantissa keeps nodes exact.
        mantissa, exponent = math.frexp(0.95 * math.pi * width * math.sqrt(2 / math.log(2) / (self.bits + 1)))
        self.step = math.ldexp(math.floor(64 * mantissa), exponent - 6)
        self._afford(2 * (span[1] - span[0]) / self.step if self.step > 0 else math.inf)
        self.ends = {-1: math.floor(span[0] / self.step), 1: math.ceil(span[1] / self.step)}
        self.value = self._sum(np.arange(self.ends[-1], self.ends[1] + 1))
        cut_off = self._extend(-1) + self._extend(1)
        halvings = 0
        while True:
            self._afford(2 * (self.ends[1] - self.ends[-1]))
            self.step, self.ends = self.step / 2, {side: 2 * end for side, end in self.ends.items()}
            coarse = self.value
            self.value = coarse / 2 + self._sum(np.arange(self.ends[-1] + 1, self.ends[1], 2))
            if self._negligible(self.value - coarse):
                break
            halvings += 1
            if self.K is FLOAT64 and halvings > _FLOAT64_HALVINGS:  # rounding noise, most likely
                self.K.escalate()
        gap = abs(self.value - coarse)
        if halvings:  # the coarse sum may have overstated an entry, and so ended its tails early
            cut_off = self._extend(-1) + self._extend(1)
        if self.K is FLOAT64:
            return np.asarray(self.value)
        enclose = np.frompyfunc(
            lambda value, error: value if value.is_zero() else widened(value, error), 2, 1
        )
        return np.asarray(enclose(self.value, gap + cut_off), dtype=object)

    def _afford(self, nodes: float) -> None:
        if not nodes <= self.max_nodes:
            raise LimitError(
                f"This integral needs more than {self.max_nodes:,.0f} nodes, the limit at its size. "
                "Ask for fewer digits or float64, or use a smaller model or less extreme parameters."
            )

    def _sum(self, indices: np.ndarray) -> Any:
        result: Any = 0
        for start in range(0, len(indices), _BATCH):
            batch = indices[start : start + _BATCH]
            result = result + self.total(from_floats(self.K, batch * self.step))
            self.advance(len(batch))
        if self.K is FLOAT64:
            finite = np.isfinite(result).all()
        else:
            finite = all(arb(value).is_finite() for value in np.ravel(result))
        if not finite:
            raise NeedsMoreDigits
        return result * from_floats(self.K, self.step)

    def _extend(self, side: int) -> Any:
        """Add nodes on one side until the rest is negligible, and return a bound on that rest."""
        while True:
            if self.tail is not None:
                rest = self.tail(from_floats(self.K, self.ends[side] * self.step), side)
                if self._negligible(rest / _TAIL_SHARE):
                    return rest
            count = max(4, (self.ends[1] - self.ends[-1]) // 8)
            self._afford(self.ends[1] - self.ends[-1] + count)
            block = self._sum(self.ends[side] + side * np.arange(1, count + 1))
            self.value, self.ends[side] = self.value + block, self.ends[side] + side * count
            if self.tail is None and self._negligible(block / _TAIL_SHARE):
                return abs(block) / _TAIL_SHARE

    def _negligible(self, error: Any) -> bool:
        if self.K is FLOAT64:
            return bool(np.all(np.abs(error) <= self.tolerance * np.abs(self.value) + _FLOAT64_FLOOR))
        # Errors within a ball's own radius are past mending here: `evaluate` raises the precision.
        return all(
            value.is_zero() or abs(part.mid()) <= self.tolerance * abs(value.mid()) + 8 * value.rad()
            for part, value in np.broadcast(np.asarray(error, object), np.asarray(self.value, object))
        )


def normal_density(K: Arithmetic, y: Any) -> Any:
    """Return the standard normal density."""
    return K.exp(-y * y / 2) / K.sqrt(2 * K.pi)


def normal_mean(
    K: Arithmetic,
    weighted_sum: Callable[[np.ndarray, np.ndarray], Any],
    width: float,
    *,
    steep: tuple[float, float] | None = None,
    bound: Any = 1,
    max_nodes: float = MAX_NODES,
) -> Any:
    """Return E[f(Y)] for a standard normal Y and a smooth f, no larger than `bound` in absolute value.

    Parameters
    ----------
    weighted_sum : callable
        ``weighted_sum(y, weights)`` gives the sum of ``weights[i] * f(y[i])``, a scalar or an array.
    width : float
        The standard deviation of the narrowest peak of f times the density, or less.
    steep : (float, float), optional
        The centre and the radius of the stretch where peaks are that narrow. Outside it the nodes thin
        out in proportion to the distance, so a nearly discontinuous f costs little more than a gentle one.
    """
    K.escalate_if(lambda: width < _FLOAT64_WIDTH)
    reach = math.sqrt(2 * math.log(2) * (tolerance_bits(K) + 10))
    if K is EXACT or steep is None or width > 0.25 or abs(steep[0]) > 40:
        span = (-reach, reach)

        def place(t: Any) -> tuple[Any, Any]:
            return t, 1
    else:
        # The radius is kept large enough for the nodes to resolve the density itself.
        centre, radius = steep[0], max(steep[1], width * (abs(steep[0]) + reach))
        span = (math.asinh((-reach - centre) / radius), math.asinh((reach - centre) / radius))
        width /= radius

        def place(t: Any) -> tuple[Any, Any]:
            rise = K.expm1(t)
            sinh = (rise + rise / K.exp(t)) / 2 if K is not FLOAT64 else np.sinh(t)
            return sinh * radius + centre, K.sqrt(1 + sinh * sinh) * radius

    def integrand(t: np.ndarray) -> Any:
        y, stretch = place(t)
        return weighted_sum(y, normal_density(K, y) * stretch)

    def tail(t: Scalar, side: int) -> Any:
        return bound * K.normal_cdf(-side * place(t)[0])

    return integrate(K, integrand, span, width, summed=True, tail=tail, max_nodes=max_nodes, variable="y")


def integrate_between(
    K: Arithmetic, integrand: Callable[[np.ndarray, np.ndarray], Any], low: Scalar, high: Scalar
) -> Any:
    """Return the integral over a finite interval, by the tanh-sinh map; the ends may be singular.

    ``integrand(x, rest)`` gets the nodes and ``high - x`` free of cancellation. The ends may be arrays of
    one shape, which the nodes then have after their first axis. Peaks inside must not be narrow.
    """
    if K is EXACT:
        u = sympy.Dummy("u", real=True)
        x = np.full((1, *np.shape(high - low)), u, dtype=object)
        functions = np.asarray(integrand(x, high - x), dtype=object)[0]
        return np.frompyfunc(lambda f, a, b: _unevaluated(f, u, "u", a, b), 3, 1)(functions, low, high)
    length = high - low

    def mapped(t: np.ndarray) -> np.ndarray:
        rise = K.exp(t.reshape(-1, *[1] * np.ndim(length)))
        odds = K.exp(rise - 1 / rise)
        share, rest = 1 / (1 + 1 / odds), 1 / (1 + odds)
        return integrand(low + share * length, rest * length) * (share * rest * (rise + 1 / rise)) * length

    reach = math.log(tolerance_bits(K) + 10)
    return integrate(K, mapped, (-reach, reach), 1 / math.sqrt(tolerance_bits(K)), max_nodes=200_000)


class CheckedIntegral(Expandable, SelfEnclosing, sympy.Integral):
    """An unevaluated integral whose `evalf` is proved. Where it cannot be, it stays as it is."""

    def _as_ball(self, K: Balls) -> Scalar:
        return integral_as_ball(K, self)

    def doit(self, **hints: Any) -> sympy.Expr:
        """SymPy would list only some of the switch points of a periodic condition, and go wrong."""
        gaps = [*switches(self.function), *self.function.atoms(sympy.floor, sympy.ceiling)]
        return super().doit(**hints) if all(gap.is_polynomial(*self.variables) for gap in gaps) else self


def _unevaluated(
    function: Any, dummy: sympy.Dummy, name: str, low: Any = -sympy.oo, high: Any = sympy.oo
) -> sympy.Expr:
    parts = sympy.Tuple(function, low, high)
    if function == 0 or low == high:
        return sympy.S.Zero
    taken = {symbol.name for symbol in parts.atoms(sympy.Symbol) if not symbol.is_Dummy}
    variable = dummy if name in taken else sympy.Symbol(name, real=True)
    return CheckedIntegral(parts[0].xreplace({dummy: variable}), (variable, low, high))
