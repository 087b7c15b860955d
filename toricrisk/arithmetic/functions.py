"""Arb's rules for SymPy's functions and constants. Most take real and complex balls alike."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import flint
import sympy
from flint import acb, arb
from sympy.codegen import cfunctions

from toricrisk.errors import PrecisionError

Ball: TypeAlias = Any
"""An `arb` or an `acb`."""

MAX_TERMS = 100_000


class Unprovable(PrecisionError):
    """A value for which no enclosure is known, at any working precision."""


def _methods(module: Any, names: str, **renamed: str) -> dict[Any, Callable[..., Ball]]:
    pairs = {name: name for name in names.split()} | renamed
    return {getattr(module, name): operator.methodcaller(method) for name, method in pairs.items()}


def _binomial(n: Ball, k: Ball) -> Ball:
    if isinstance(k, arb) and k.is_integer() and k >= 0:  # n may be at a pole of the gamma function
        return (n - k + 1).rising(k) * (k + 1).rgamma()
    return (n + 1).gamma() * (k + 1).rgamma() * (n - k + 1).rgamma()


MEROMORPHIC: dict[Any, Callable[..., Ball]] = {
    **_methods(sympy, "exp sin cos tan cot sec csc sinh cosh tanh coth sech csch sinc erf erfc erfi gamma"),
    **_methods(cfunctions, "expm1"),
    sympy.factorial: lambda x: (x + 1).gamma(),
    sympy.catalan: lambda n: _binomial(2 * n, n) / (n + 1),
    sympy.binomial: _binomial,
    sympy.RisingFactorial: lambda x, k: x.rising(k),
    sympy.FallingFactorial: lambda x, k: (x - k + 1).rising(k),
    sympy.beta: lambda a, *b: a.gamma() / (b[0] if b else a).rising(a),
}
"""Functions that are analytic wherever their enclosure is finite."""

ANALYTIC_ON_THE_RIGHT = {
    **_methods(sympy, "log", loggamma="lgamma"),
    sympy.lowergamma: lambda s, x: x.gamma_lower(s),
    sympy.uppergamma: lambda s, x: x.gamma_upper(s),
    sympy.besseli: lambda order, x: x.bessel_i(order),
    sympy.besselj: lambda order, x: x.bessel_j(order),
    sympy.besselk: lambda order, x: x.bessel_k(order),
    sympy.bessely: lambda order, x: x.bessel_y(order),
    sympy.expint: lambda order, x: x.expint(order),
}
"""Functions that are so where their last argument has a positive real part."""

RULES: dict[Any, Callable[..., Ball]] = {
    **MEROMORPHIC,
    **ANALYTIC_ON_THE_RIGHT,
    **_methods(sympy, "asin acos atan asinh acosh atanh erfinv erfcinv floor li", ceiling="ceil", sign="sgn"),
    **_methods(sympy, "", Abs="__abs__", Ei="ei", Si="si", Ci="ci", airyai="airy_ai", airybi="airy_bi"),
    **_methods(cfunctions, "log1p"),
    sympy.acot: lambda x: (1 / x).atan(),
    sympy.atan2: arb.atan2,
    sympy.re: lambda x: x.real,
    sympy.im: lambda x: x.imag,
    sympy.arg: lambda x: acb(x).arg(),
    sympy.conjugate: lambda x: acb(x).conjugate(),
    sympy.Max: lambda *values: reduce(arb.max, values),
    sympy.Min: lambda *values: reduce(arb.min, values),
    sympy.Heaviside: lambda x, at_zero: at_zero if x.is_zero() else (x.sgn() + 1) / 2,
    sympy.frac: lambda x: x - x.floor(),
    sympy.Mod: lambda x, m: x - m * (x / m).floor(),
    sympy.LambertW: lambda x, *branch: acb(x).lambertw(*(int(k.unique_fmpz()) for k in branch)),
    sympy.zeta: lambda s, *shift: s.zeta(*shift),
    sympy.polygamma: lambda order, x: acb(x).polygamma(acb(order)),
    sympy.polylog: lambda s, x: acb(x).polylog(acb(s)),
    sympy.elliptic_k: lambda m: acb(m).elliptic_k(),
    sympy.hermite_prob: lambda n, x: (x / arb(2).sqrt()).hermite_h(n) / arb(2).sqrt() ** n,
    sympy.betainc_regularized: lambda a, b, low, high: (
        high.beta_lower(a, b, regularized=1) - low.beta_lower(a, b, regularized=1)
    ),
    sympy.UnevaluatedExpr: lambda x: x,
}

CONSTANTS: dict[Any, Callable[[], Ball]] = {
    sympy.pi: arb.pi,
    sympy.E: arb.const_e,
    sympy.I: lambda: acb(0, 1),
    sympy.EulerGamma: arb.const_euler,
    sympy.Catalan: arb.const_catalan,
    sympy.GoldenRatio: lambda: (1 + arb(5).sqrt()) / 2,
}


def truth(condition: Any, sign: Callable[[sympy.Expr], int | None]) -> bool | None:
    """Decide a condition from the signs of differences. None means that it may go either way."""
    if condition in (sympy.true, sympy.false):
        return bool(condition)
    if isinstance(condition, sympy.Rel):
        found = sign(condition.lhs - condition.rhs)
        return None if found is None else bool(condition.func(found, 0))
    if isinstance(condition, sympy.And | sympy.Or):
        answers, decisive = {truth(part, sign) for part in condition.args}, isinstance(condition, sympy.Or)
        return decisive if decisive in answers else None if None in answers else not decisive
    plainer = condition.as_relational(condition.args[0]) if hasattr(condition, "as_relational") else None
    if plainer is None and hasattr(condition, "to_nnf"):
        plainer = condition.to_nnf(simplify=False)
    if plainer is None or plainer == condition:
        raise Unprovable(f"No digits can be proved under the condition {condition}. Write it with < and >.")
    return truth(plainer, sign)


def branches(piecewise: sympy.Piecewise, sign: Callable[[sympy.Expr], int | None]) -> list[sympy.Expr]:
    """Return the branches that may apply; NaN stands for a gap between them."""
    found = []
    for branch, condition in piecewise.args:
        holds = truth(condition, sign)
        if holds is not False:
            found.append(branch)
        if holds:
            return found
    return [*found, sympy.nan]


def sign_of(ball: arb) -> int | None:
    """Return the sign that every point of a ball has, if they have one."""
    return 1 if ball > 0 else -1 if ball < 0 else 0 if ball.is_zero() else None


def polynomial_root(root: sympy.CRootOf) -> Ball:
    """Enclose a root of an irreducible polynomial. SymPy and Arb both list the real roots first, rising."""
    if root.is_real:
        coefficients = flint.fmpz_poly([int(c) for c in root.poly.all_coeffs()[::-1]])
        return +coefficients.complex_roots()[root.index][0].real
    error = sympy.Rational(1, 2**flint.ctx.prec)
    parts = root.eval_rational(error, error).as_real_imag()
    return acb(*(arb(flint.fmpq(x.p, x.q), arb(2) ** -flint.ctx.prec) for x in parts))


def rewritten(value: sympy.Expr) -> sympy.Expr:
    """Return an equal expression in plainer functions, or `value` itself."""
    if isinstance(value, sympy.AlgebraicNumber):
        return value.as_expr()
    if isinstance(value, sympy.harmonic):
        order = value.args[1] if len(value.args) > 1 else 1
        return value.rewrite(sympy.polygamma if order == 1 else sympy.zeta)
    if isinstance(value, sympy.KroneckerDelta):
        return value.rewrite(sympy.Piecewise)
    if isinstance(value, sympy.Derivative | sympy.Subs | sympy.Sum | sympy.Product | sympy.RootSum):
        return value.doit(deep=False)
    return sympy.expand_func(value, deep=False)
