"""Integrals as float64 estimates, to a relative error on every entry, and as formulas.

The rule is the trapezoid, whose error falls geometrically (for a bell, faster) on a smooth integrand that
dies away on both sides. Its step starts below the width of the narrowest peak, which the caller states,
and is halved until two steps agree on every entry. Map a half line by x = exp(t) first; for two variables,
nest two calls. Agreement proves nothing, so balls take the rules of `trapezoid`, `gauss` and `integrals`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.base import Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.arithmetic.integrals import integral_as_ball, switches
from toricrisk.arithmetic.kinds import EXACT, FLOAT64
from toricrisk.arithmetic.lambdified import Evaluated
from toricrisk.arithmetic.taylor import Expandable
from toricrisk.arithmetic.trapezoid import MAX_NODES, afford
from toricrisk.arithmetic.unevaluated import SelfEnclosing
from toricrisk.progress import counter

FLOAT64_TOLERANCE = 1e-10
"""How closely two steps agree. The finer one, which is returned, is far closer to the truth."""
FLOAT64_BITS = -math.log2(FLOAT64_TOLERANCE)

_FLOOR = 1e-312
_HALVINGS = 7
_NARROWEST = 2e-6  # the rounding of a node shows on a narrower peak
_TAIL_SHARE = 2.0**-10
_BATCH = 128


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
    if K is not FLOAT64:
        raise TypeError("Two grids that agree give no enclosure. Use one of the proved rules in balls.")
    with counter("Integrating") as advance:
        return _Trapezoid(total, tail, max_nodes, advance).run(span, width)[()]


class _Trapezoid:
    """The nodes are `step` times the integers from `ends[-1]` to `ends[1]`."""

    def __init__(
        self,
        total: Callable[[np.ndarray], np.ndarray],
        tail: Callable[[Scalar, int], Any] | None,
        max_nodes: float,
        advance: Callable[[int], object],
    ) -> None:
        self.total, self.tail, self.max_nodes, self.advance = total, tail, max_nodes, advance

    def run(self, span: tuple[float, float], width: float) -> np.ndarray:
        # On a bell the relative error is 2 exp(-2 (pi width / step)^2). A short mantissa keeps nodes exact.
        mantissa, exponent = math.frexp(
            0.95 * math.pi * width * math.sqrt(2 / math.log(2) / (FLOAT64_BITS + 1))
        )
        self.step = math.ldexp(math.floor(64 * mantissa), exponent - 6)
        afford(2 * (span[1] - span[0]) / self.step if self.step > 0 else math.inf, self.max_nodes)
        self.ends = {-1: math.floor(span[0] / self.step), 1: math.ceil(span[1] / self.step)}
        self.value = self._sum(np.arange(self.ends[-1], self.ends[1] + 1))
        self._extend(-1)
        self._extend(1)
        for halvings in range(_HALVINGS + 1):
            afford(2 * (self.ends[1] - self.ends[-1]), self.max_nodes)
            self.step, self.ends = self.step / 2, {side: 2 * end for side, end in self.ends.items()}
            coarse = self.value
            self.value = coarse / 2 + self._sum(np.arange(self.ends[-1] + 1, self.ends[1], 2))
            if self._negligible(self.value - coarse):
                if halvings:  # the coarse sum may have overstated an entry, and so ended its tails early
                    self._extend(-1)
                    self._extend(1)
                return np.asarray(self.value)
        raise NeedsMoreDigits  # rounding noise, most likely

    def _sum(self, indices: np.ndarray) -> Any:
        result: Any = 0
        for start in range(0, len(indices), _BATCH):
            batch = indices[start : start + _BATCH]
            result = result + self.total(batch * self.step)
            self.advance(len(batch))
        if not np.isfinite(result).all():
            raise NeedsMoreDigits
        return result * self.step

    def _extend(self, side: int) -> None:
        """Add nodes on one side until the rest is negligible."""
        while self.tail is None or not self._negligible(
            self.tail(self.ends[side] * self.step, side) / _TAIL_SHARE
        ):
            count = max(4, (self.ends[1] - self.ends[-1]) // 8)
            afford(self.ends[1] - self.ends[-1] + count, self.max_nodes)
            block = self._sum(self.ends[side] + side * np.arange(1, count + 1))
            self.value, self.ends[side] = self.value + block, self.ends[side] + side * count
            if self.tail is None and self._negligible(block / _TAIL_SHARE):
                return

    def _negligible(self, error: Any) -> bool:
        return bool(np.all(np.abs(error) <= FLOAT64_TOLERANCE * np.abs(self.value) + _FLOOR))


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
    K.escalate_if(lambda: width < _NARROWEST)
    reach = math.sqrt(2 * math.log(2) * (FLOAT64_BITS + 10))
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
            return np.sinh(t) * radius + centre, np.cosh(t) * radius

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

    reach = math.log(FLOAT64_BITS + 10)
    return integrate(K, mapped, (-reach, reach), 1 / math.sqrt(FLOAT64_BITS), max_nodes=200_000)


class CheckedIntegral(Evaluated, Expandable, SelfEnclosing, sympy.Integral):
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
