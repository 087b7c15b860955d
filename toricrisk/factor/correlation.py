"""From asset correlation to default correlation, and back.

By Plackett's identity, the covariance of the events X <= a and Y <= b of two standard normals is the
integral of their joint density at (a, b) over the correlation. Every term is positive, so a PD of 1e-12
keeps its digits, which Phi2(a, b) - Phi(a) Phi(b) would not.
"""

from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, working_bits
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.gauss import exponential_integral
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import integrate_between
from toricrisk.arithmetic.trapezoid import proved_bits
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError

_PAIRS_AT_ONCE = 4096
_NEWTON_STEPS = 3000


def threshold(K: Arithmetic, p: sympy.Expr | Fraction) -> Scalar:
    """Return the normal quantile of an exact probability inside (0, 1), accurate at both ends."""
    if K is EXACT:
        return NormalQuantile(K.number(p))
    value = K.number(p)
    if K is FLOAT64 and 0 < abs(value - 0.5) < 1e-4:  # the quantile is small, and p has lost its digits
        from scipy.special import erfinv

        return np.sqrt(2) * erfinv(K.number(2 * p - 1))
    return -K.normal_quantile(K.number(1 - p)) if value > 0.5 else K.normal_quantile(value)


def covariance(K: Arithmetic, a: Scalar, b: Scalar, r: Scalar, gap: Any, log_scale: Any = 0) -> Scalar:
    """Return Phi2(a, b; r) - Phi(a) Phi(b), divided by exp(log_scale). `gap` is 1 - r, and r >= 0.

    Arguments may be arrays if `r` has their full shape.
    """
    apart = 0 if a is b else (a - b) * (a - b) / 2

    if isinstance(K, Balls):
        angles = np.frompyfunc(arb.atan2, 2, 1)(r, K.sqrt(gap * (1 + r)))
        return np.frompyfunc(partial(_over_angle, K), 3, 1)(apart, a * b, angles) * K.exp(-log_scale)

    def density(u: np.ndarray, rest: np.ndarray) -> np.ndarray:
        residual = (rest + gap) * (1 + u)
        return K.exp(-(apart / residual) - (a * b) / (1 + u) - log_scale) / K.sqrt(residual)

    return integrate_between(K, density, r * 0, r) / (2 * K.pi)


def _over_angle(K: Balls, apart: Scalar, together: arb, angle: arb) -> arb:
    """Enclose the covariance at the correlation sin(angle). In the angle, the density has no singular end."""

    def exponent(x: Any) -> Any:
        return -together / (1 + x.sin()) - (0 if apart == 0 else apart / x.cos() / x.cos())

    return exponential_integral(K, exponent, angle) / (2 * K.pi)


def pair_covariance(K: Arithmetic, first: Any, second: Any, r: Scalar, *, scaled: bool = False) -> Scalar:
    """Return the covariance of two default indicators, or their correlation, from exact PDs and r."""
    if r == 0 or first in (0, 1) or second in (0, 1):
        return K.number(0)
    variances = K.number(first) * K.number(1 - first), K.number(second) * K.number(1 - second)
    if r == 1:
        low, high = sympy.Min(first, second), sympy.Max(first, second)
        if scaled and first == second:
            return K.number(1)
        return K.number(low * (1 - high)) / (K.sqrt(variances[0]) * K.sqrt(variances[1]) if scaled else 1)
    a = threshold(K, first)
    b = a if first == second else threshold(K, second)
    if scaled and K is FLOAT64:  # the covariance may underflow where the correlation does not
        return covariance(K, a, b, K.number(r), K.number(1 - r), np.log(variances).sum() / 2)
    value = covariance(K, a, b, K.number(r), K.number(1 - r))
    if scaled:
        value = value / (variances[0] if first == second else K.sqrt(variances[0] * variances[1]))
    return continued(value, *((pd - end, 0) for pd in (first, second) for end in (0, 1)))


def default_correlations(first: Any, second: Any, asset_correlation: Any) -> np.ndarray:
    """Return the default correlations of pairs of float PDs, which broadcast; 0 where a PD is 0 or 1."""
    arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in (first, second, asset_correlation)))
    if not all(np.all((x >= 0) & (x <= 1)) for x in arrays):
        raise InputError("PDs and asset correlations must lie in [0, 1].")
    (p, s, r), result = (x.ravel() for x in arrays), np.zeros(arrays[0].size)
    varying = np.flatnonzero((p > 0) & (p < 1) & (s > 0) & (s < 1) & (r > 0))
    for start in range(0, len(varying), _PAIRS_AT_ONCE):
        i = varying[start : start + _PAIRS_AT_ONCE]
        log_scale = (np.log(p[i] * (1 - p[i])) + np.log(s[i] * (1 - s[i]))) / 2
        a, b = FLOAT64.normal_quantile(p[i]), FLOAT64.normal_quantile(s[i])
        with np.errstate(all="ignore"):
            result[i] = covariance(FLOAT64, a, b, r[i], 1 - r[i], log_scale)
    return np.minimum(result, 1).reshape(arrays[0].shape)


class AssetCorrelation(EnclosedFunction):
    """The asset correlation at which two obligors with the PD p have the default correlation d."""

    @classmethod
    def eval(cls, p: sympy.Expr, d: sympy.Expr) -> sympy.Expr | None:
        if d in (0, 1):
            return d
        if p in (0, 1):
            raise InputError("With a PD of 0 or 1 nothing varies, so no asset correlation follows.")
        return sympy.sin(sympy.pi * d / 2) if p == sympy.S.Half else None

    def _eval_is_extended_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        p, d = self.args
        c = NormalQuantile(p)
        density = sympy.exp(-(c**2) / (1 + self)) / (2 * sympy.pi * sympy.sqrt(1 - self**2))
        if argindex == 2:
            return p * (1 - p) / density
        joint_slope = 2 * EXACT.normal_cdf(c * sympy.sqrt((1 - self) / (1 + self)))
        return (d * (1 - 2 * p) + 2 * p - joint_slope) / density

    def _as_ball(self, K: Balls) -> Scalar:
        p, d = self.args
        if not all(x.is_positive and (1 - x).is_positive for x in (p, d)):
            raise InputError("An asset correlation needs a PD and a default correlation inside (0, 1).")
        return _angle(p, d, K.bits).sin()


@lru_cache(maxsize=256)
def _angle(p: sympy.Expr, d: sympy.Expr, bits: int) -> arb:
    """Enclose arcsin(r). The covariance is convex in it, so Newton's method falls to the root from above."""
    with working_bits(bits) as K:
        c, target = threshold(K, p), K.number(d * p * (1 - p))
        tolerance = arb(2) ** (4 - proved_bits(K))

        def slope(angle: arb) -> arb:
            return (-c * c / (1 + angle.sin())).exp() / (2 * K.pi)

        def error(angle: arb) -> arb:
            return _over_angle(K, 0, c * c, angle) - target

        angle = _angle(p, d, 64).mid() if bits > 64 else min((K.pi / 2).mid(), (target / slope(arb(0))).mid())
        for _ in range(_NEWTON_STEPS):
            residual = error(angle)
            step = residual / slope(angle)
            if abs(step.mid()) <= tolerance * angle + step.rad():
                # By the mean value theorem, with the least slope within reach.
                reach = widened(angle, 2 * abs(step) + tolerance * angle)
                if reach.contains(root := widened(angle, residual / slope(reach))):
                    return root
                break
            angle = (angle - step).mid()
    raise NeedsMoreDigits
