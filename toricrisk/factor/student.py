"""Student's t law and the shock W = sqrt(chi2/dof) behind it. Infinite `dof` is the normal law, with W = 1."""

import math
from typing import Any

import numpy as np
import sympy
from flint import arb
from scipy import special
from sympy.printing.printer import Printer

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Balls,
    NeedsMoreDigits,
    Number,
    Scalar,
    positive,
)
from toricrisk.arithmetic.balls import widened
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.quadrature import CheckedIntegral
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import LimitError, shown

DOF_RANGE = (sympy.Rational(1, 2), 10_000)


def degrees_of_freedom(dof: Number) -> sympy.Expr:
    """Return a user's `dof` made exact; any spelling of infinity gives `sympy.oo`."""
    if str(dof).strip().lower().lstrip("+") in ("inf", "infinity", "oo"):
        return sympy.oo
    value = positive(dof, "dof")
    if value.is_number and not DOF_RANGE[0] <= value <= DOF_RANGE[1]:
        raise LimitError(
            f"dof is {shown(dof)}; the limits are {DOF_RANGE[0]} and {DOF_RANGE[1]:,}. "
            "For the Gaussian copula, give dof=math.inf."
        )
    return value


def log_shock_constant(K: Arithmetic, dof: Scalar) -> Scalar:
    """Return ln alpha, where the shock's density is alpha w^(dof - 1) exp(-dof w^2 / 2)."""
    return K.log(K.number(2)) + dof / 2 * K.log(dof / 2) - K.log_gamma(dof / 2)


def shock_constant(dof: sympy.Expr) -> sympy.Expr:
    """Return alpha as a formula."""
    return 2 * (dof / 2) ** (dof / 2) / sympy.gamma(dof / 2)


def log_shock_density(K: Arithmetic, dof: Scalar, log_w: Any) -> Scalar:
    """Return the logarithm of the density of ln W."""
    return log_w * dof - K.exp(2 * log_w) * (dof / 2) + log_shock_constant(K, dof)


def shock_tail_bound(K: Arithmetic, dof: Scalar, log_w: Scalar, side: int) -> Scalar:
    """Return Chernoff's bound on the probability that ln W lies beyond `log_w`, on the left (-1) or right."""
    return K.exp((2 * log_w - K.expm1(2 * log_w)) * dof / 2) if side * log_w > 0 else K.number(1)


def log_shock_cdf(dof: float, w: np.ndarray) -> np.ndarray:
    """Return ln P(W <= w), also where that probability underflows."""
    half, y = dof / 2, dof / 2 * np.maximum(w, 0) ** 2
    with np.errstate(divide="ignore"):
        result = np.log(special.gammainc(half, y))
    tiny = (result < -650) & (y > 0)
    y = y[tiny]
    result[tiny] = half * np.log(y) - y - special.gammaln(half + 1) + np.log(special.hyp1f1(1, half + 1, y))
    return result


def shock_quantile(dof: float, p: np.ndarray) -> np.ndarray:
    """Return the w with P(W <= w) = p."""
    return np.sqrt(special.gammaincinv(dof / 2, p) * (2 / dof))


def _log_density(K: Arithmetic, x: Scalar, dof: Scalar) -> Scalar:
    constant = K.log_gamma((dof + 1) / 2) - K.log_gamma(dof / 2) - K.log(dof * K.pi) / 2
    return constant - K.log1p(x * x / dof) * (dof + 1) / 2


def log_density(K: Arithmetic, x: Scalar, dof: sympy.Expr) -> Scalar:
    """Return the logarithm of the density at `x`."""
    return -x * x / 2 - K.log(2 * K.pi) / 2 if dof is sympy.oo else _log_density(K, x, K.number(dof))


def _ball_cdf(K: Balls, x: arb, dof: arb) -> arb:
    half = arb(1) / 2
    if not abs(x) > 1:
        series = (-x * x / dof).hypgeom_2f1(half, (dof + 1) / 2, 3 * half)
        return half + x * _log_density(K, arb(0), dof).exp() * series
    # The incomplete beta function as a hypergeometric series, after Pfaff's transformation.
    tail = abs(x) / dof * _log_density(K, x, dof).exp() * (1 + dof / (x * x))
    tail *= (-dof / (x * x)).hypgeom_2f1(1, half, dof / 2 + 1)
    return tail if x < 0 else 1 - tail


def float_quantile(p: np.ndarray, dof: float) -> np.ndarray:
    """Return the quantiles of probabilities in (0, 1)."""
    if math.isinf(dof):
        return special.ndtri(p)
    tail = np.minimum(p, 1 - p)
    with np.errstate(all="ignore"):
        # SciPy's own quantile gives up in the far tail, where the leading term is exact to rounding.
        log_constant = _log_density(FLOAT64, 0.0, dof) + (dof - 1) / 2 * np.log(dof)
        far = -np.exp((log_constant - np.log(tail)) / dof)
        near = special.stdtrit(dof, tail)
        # One Newton step, since older versions of SciPy stop at ten digits.
        step = (special.stdtr(dof, near) / tail - 1) * np.exp(np.log(tail) - _log_density(FLOAT64, near, dof))
        lower = np.where(far < -1e10, far, near - np.where(np.abs(step) < 1e-6 * np.abs(near), step, 0))
    return np.where(p > 0.5, -lower, np.where(p == 0.5, 0.0, lower))


class StudentCDF(EnclosedFunction):
    """``StudentCDF(x, dof)``: the distribution function of Student's t."""

    @classmethod
    def eval(cls, x: sympy.Expr, dof: sympy.Expr) -> sympy.Expr | None:
        if dof is sympy.oo:
            return EXACT.normal_cdf(x)
        if isinstance(x, StudentQuantile) and x.args[1] == dof:
            return x.args[0]
        return {-sympy.oo: sympy.S.Zero, sympy.S.Zero: sympy.S.Half, sympy.oo: sympy.S.One}.get(x)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        if argindex == 1:
            return _symbolic_density(*self.args)
        (x, dof), u = self.args, sympy.Dummy("u", real=True)
        scale = sympy.digamma((dof + 1) / 2) - sympy.digamma(dof / 2) - 1 / dof
        square = (x * u) ** 2
        shape = (dof + 1) * square / (dof * (dof + square)) - sympy.log(1 + square / dof)
        inside = CheckedIntegral(shape * (1 + square / dof) ** (-(dof + 1) / 2), (u, 0, 1))
        return (scale * (self - sympy.S.Half) + x * _symbolic_density(sympy.S.Zero, dof) * inside) / 2

    def _from_balls(self, K: Balls, x: arb, dof: arb) -> arb:
        return _ball_cdf(K, x, dof)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return _typeset(self, printer, "", exp)


class StudentQuantile(EnclosedFunction):
    """``StudentQuantile(p, dof)``: the inverse of `StudentCDF`."""

    @classmethod
    def eval(cls, p: sympy.Expr, dof: sympy.Expr) -> sympy.Expr | None:
        if dof is sympy.oo:
            return NormalQuantile(p)
        if isinstance(p, StudentCDF) and p.args[1] == dof:
            return p.args[0]
        if p.is_Rational and 1 < 2 * p < 2:  # so that the quantiles of p and 1 - p cancel
            return -cls(1 - p, dof)
        return NormalQuantile.eval(p)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        dof = self.args[1]
        gain = 1 if argindex == 1 else -StudentCDF(self, dof, evaluate=False).fdiff(2)
        return gain / _symbolic_density(self, dof)

    def _eval_is_real(self) -> bool | None:
        return True if self.args[0].is_positive and (1 - self.args[0]).is_positive else None

    def _as_ball(self, K: Balls) -> arb:
        p, dof = self.args
        if K.number(p) > 0.5:
            return -_lower_quantile(K, K.number(1 - p), K.number(dof))
        return _lower_quantile(K, K.number(p), K.number(dof))

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return _typeset(self, printer, "^{-1}", exp)


def _lower_quantile(K: Balls, p: arb, dof: arb) -> arb:
    """Newton's method on ln F, then one interval step that proves the root."""
    start = float(float_quantile(np.array(max(float(p), 1e-100)), float(dof)))
    x = arb(start)
    for _ in range(200):
        cdf = _ball_cdf(K, x, dof)
        step = (cdf / p).log() * cdf / _log_density(K, x, dof).exp()
        if not step.is_finite():
            break
        if step.contains(0):
            gap = _ball_cdf(K, x, dof) - p
            near = widened(x, 4 * gap.abs_upper() / _log_density(K, x, dof).exp())
            root = x - gap / _log_density(K, near, dof).exp()
            if near.contains(root):
                return root
            break
        x = (x * (-step / x).exp() if x < -1 else x - step).mid()
    raise NeedsMoreDigits


def _symbolic_density(x: sympy.Expr, dof: sympy.Expr) -> sympy.Expr:
    constant = sympy.gamma((dof + 1) / 2) / (sympy.gamma(dof / 2) * sympy.sqrt(dof * sympy.pi))
    return constant * (1 + x**2 / dof) ** (-(dof + 1) / 2)


def _typeset(function: sympy.Function, printer: Printer, inverse: str, exp: str | None) -> str:
    x, dof = map(printer._print, function.args)
    body = rf"t{inverse}_{{{dof}}}\left({x}\right)"
    return body if exp is None else rf"\left({body}\right)^{{{exp}}}"
