"""The normal law's partial moments E[max(Z - m, 0)^order], for any real order above -1.

They give the one-class asymptotes, the density of a class's score and the Laplace transform of the shock.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from flint import acb, arb
from sympy.printing.printer import Printer

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, working_bits
from toricrisk.arithmetic.analytic import Unbounded, disc
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.integrals import enclosed_integral
from toricrisk.arithmetic.quadrature import integrate, normal_density
from toricrisk.arithmetic.unevaluated import EnclosedFunction

_MOST_BITS = 2**17
HIGH_ORDER = 300  # from here on the confluent series lose thousands of bits
_S = sympy.Dummy("s", real=True)
_SYMBOLS = _POWER, _M, _TOP = sympy.symbols("power m top", real=True, cls=sympy.Dummy)
_ABOUT_THE_PEAK = sympy.exp(_POWER * _S - (_TOP * sympy.exp(_S) + _M) ** 2 / 2)


def over_logarithm(
    K: Arithmetic, integrand: Callable[[np.ndarray], np.ndarray], width: Any, reach: float = 0
) -> Scalar:
    """Integrate over s = ln w a function with peaks of this `width`, from s = 0 to `reach` widths above.

    To their left it may fall as slowly as a power of w, so the nodes thin out exponentially there. With an
    array of widths, `integrand` gets a column of nodes for each. This is for float64 and formulas, not for balls.
    """
    if K is EXACT:
        return integrate(K, integrand, (0, 0), 1)

    def stretched(t: np.ndarray) -> np.ndarray:
        bend = K.exp(-t / 4 - 1)
        s, speed = (np.multiply.outer(part, width) for part in (t - 4 * bend + 1.5, 1 + bend))
        return integrand(s) * speed

    return integrate(K, stretched, (-10, 7 + reach), 0.7)


def peak(power: float, m: Any) -> Any:
    """Return the t that maximises t^power exp(-(t + m)^2 / 2), without cancellation."""
    total = np.hypot(m, 2 * math.sqrt(power)) + np.abs(m)
    return np.where(m > 0, 2 * power / total, total / 2)


def log_partial_moment(K: Arithmetic, order: Scalar, m: np.ndarray) -> np.ndarray:
    """Return ln E[max(Z - m, 0)^order] for each `m`."""
    if K is FLOAT64:
        top, log_area = _around_peak(order + 1, m)
        return log_area - ((order + 1) / top) ** 2 / 2 - math.log(2 * math.pi) / 2
    moment = PartialMoment if K is EXACT else lambda *balls: _enclosed(K, *balls)
    return K.log(np.array([moment(order, value) for value in m], dtype=object))


def log_gaussian_transform(power: float, m: np.ndarray) -> np.ndarray:
    """Return the logarithm of the integral of t^(power - 1) exp(-m t - t^2 / 2) over t > 0."""
    top, log_area = _around_peak(power, m)
    return log_area - top * (m + top / 2)


def _around_peak(power: float, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak, and ln of the integral divided by its Gaussian factor there."""
    top = peak(power, m)

    def shape(s: np.ndarray) -> np.ndarray:
        rise = np.expm1(np.minimum(s, 100))
        return np.exp(power * (s - rise) - (top * rise) ** 2 / 2)

    area = over_logarithm(FLOAT64, shape, 1 / np.hypot(top, math.sqrt(power + 2)))
    return top, power * np.log(top) + np.log(area)


def _enclosed(K: Scalar, order: arb, m: arb) -> arb:
    """Arb's confluent functions lose bits, so run them on the centres and carry the radii by derivatives."""
    bits = K.bits + 48
    while bits < _MOST_BITS and m.is_finite():
        with working_bits(bits) as fine:
            value = (_confluent if order < HIGH_ORDER else _by_quadrature)(fine, order.mid() + 1, m.mid())
        if value.rel_accuracy_bits() >= K.bits:
            size = 2 * abs(m) + order + 4 + 2 / (order + 1)  # bounds both derivatives of the logarithm
            return widened(+value, value * (size * (m.rad() + order.rad())).expm1())
        bits *= 2
    raise NeedsMoreDigits


def _by_quadrature(K: Balls, power: arb, m: arb) -> arb:
    top = arb(float(peak(float(power), float(m))))
    known = dict(zip(_SYMBOLS, (power, m, top), strict=True))
    area = enclosed_integral(K, _ABOUT_THE_PEAK, (_S, -sympy.oo, sympy.oo), known)
    return area * top**power / K.sqrt(2 * K.pi)


def _confluent(K: Balls, power: arb, m: arb) -> arb:
    half, square = arb(1) / 2, m * m / 2
    if m > 1:
        return normal_density(K, m) * power.gamma() * half ** (power / 2) * square.hypgeom_u(power / 2, half)
    even = (power / 2).gamma() * square.hypgeom_1f1(power / 2, half)
    odd = (power / 2 + half).gamma() * square.hypgeom_1f1(power / 2 + half, 3 * half)
    return normal_density(K, m) * arb(2) ** (power / 2 - 1) * (even - arb(2).sqrt() * m * odd)


class PartialMoment(EnclosedFunction):
    """``PartialMoment(order, m)`` is E[max(Z - m, 0)^order]. For a whole order, `expand_func` spells it out.

    Examples
    --------
    >>> sympy.expand_func(PartialMoment(2, 0))
    1/2
    """

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        order, m = self.args
        return -PartialMoment(order + 1, m) - m * self if argindex == 2 else super().fdiff(argindex)

    def _eval_expand_func(self, **hints: Any) -> sympy.Expr:
        order, m = self.args
        if not (order.is_Integer and order >= 0):
            return self
        # The coefficients of Phi(-m) and of phi(m) obey one recurrence: M(k + 1) = k M(k - 1) - m M(k).
        x = sympy.Dummy()
        rows = [sympy.Matrix([1, 0]), sympy.Matrix([-x, 1])]
        for k in range(1, order):
            rows.append((k * rows[k - 1] - x * rows[k]).expand())
        of_tail, of_density = rows[order].subs(x, m)
        return of_tail * EXACT.normal_cdf(-m) + of_density * normal_density(EXACT, m)

    def _from_balls(self, K: Balls, order: arb, m: arb) -> arb:
        return _enclosed(K, order, m)

    def on_box(self, K: Balls, order: acb, m: acb) -> acb:
        """Off the real line it grows no faster than the normal density. From order 0 on, it falls as m rises."""
        if not (order.imag.is_zero() and order.rad() < 1e-6):
            raise Unbounded
        with working_bits(64) as coarse:
            highest = _enclosed(coarse, order.real, m.real.lower() if order.real >= 0 else m.real)
        return disc(highest * (m.imag.abs_upper() ** 2 / 2).exp(), m)

    def brackets(self) -> dict[sympy.Expr, tuple[sympy.Expr, sympy.Expr]]:
        """By Minkowski's inequality; or for a negative order, by the density's largest value."""
        order, m = self.args
        high = (1 + order + sympy.sqrt(1 + m * m)) ** order if order.is_nonnegative else 1 + 1 / (order + 1)
        return {self: (sympy.S.Zero, high)} if order.is_number else {}

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        order, m = map(printer._print, self.args)
        body = rf"\mathbb{{E}}\left[\left(Z - \left({m}\right)\right)_+^{{{order}}}\right]"
        return body if exp is None else f"{body}^{{{exp}}}"
