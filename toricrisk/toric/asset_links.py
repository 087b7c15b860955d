"""The joint PD that Merton's model gives two firms at an asset correlation, as an exact value."""

from functools import lru_cache
from itertools import product

import sympy
from flint import arb
from sympy import Expr
from sympy.printing.printer import Printer

from toricrisk.arithmetic import EXACT, Balls, working_bits
from toricrisk.arithmetic.inputs import ExactValue, simplest
from toricrisk.arithmetic.normal import NormalQuantile
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.correlation import pair_covariance, threshold

_RAREST = 691


class MertonJoint(EnclosedFunction):
    """``MertonJoint(p, q, r)``: the chance that two normals of correlation r fall below their quantiles p and q."""

    @classmethod
    def eval(cls, p: Expr, q: Expr, r: Expr) -> Expr | None:
        if r == 0 or {p, q} & {0, 1}:
            return p * q
        if r in (1, -1):
            return sympy.Min(p, q) if r == 1 else sympy.Max(p + q - 1, 0)
        return cls(q, p, r) if p.is_Rational and q.is_Rational and q < p else None

    def _eval_is_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 1) -> Expr:
        *pds, r = self.args
        a, b = map(NormalQuantile, pds[::-1] if argindex == 2 else pds)
        rest = sympy.sqrt(1 - r**2)
        if argindex < 3:
            return EXACT.normal_cdf((b - r * a) / rest)
        return sympy.exp(-(a**2 - 2 * r * a * b + b**2) / (2 * rest**2)) / (2 * sympy.pi * rest)

    def _as_ball(self, K: Balls) -> arb:
        return _enclosed(*self.args, K.bits)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        p, q, r = self.args
        a, b, r = map(printer._print, (NormalQuantile(p), NormalQuantile(q), r))
        return rf"\Phi_2{f'^{{{exp}}}' if exp else ''}\left({a}, {b}; {r}\right)"


def _check_strength(p: Expr, q: Expr, r: Expr) -> None:
    """Refuse a pair of which one state is so rare that it would pass for impossible, or cancel too many digits."""
    if not all(0 < x < 1 for x in (p, q, (1 + r) / 2)):
        raise InputError(
            f"PDs of {shown(p)} and {shown(q)} at an asset correlation of {shown(r)} have no joint PD."
        )
    with working_bits(128) as K:
        for x, y in product((1, -1), repeat=2):
            a, b, rho = x * threshold(K, p), y * threshold(K, q), K.number(x * y * r)
            # Where a quadrant's likeliest point is its corner, this is the log of its rarity beside independence.
            rarity = ((a * a - 2 * rho * a * b + b * b) / K.number(1 - r**2) - a * a - b * b) / 2
            if a < rho * b and b < rho * a and rarity > _RAREST:
                raise LimitError(
                    f"With PDs of {float(p):g} and {float(q):g}, an asset correlation of {float(r)} leaves one state "
                    "of the pair under 1e-300 of its chance without it, which is the limit. Weaken it, or give "
                    f"{1 if r > 0 else -1}."
                )


@lru_cache(maxsize=2**16)
def _enclosed(p: Expr, q: Expr, r: Expr, bits: int) -> arb:
    _check_strength(p, q, r)
    with working_bits(bits) as K:
        # A negative correlation is a positive one with the other firm's survival.
        covariance = -pair_covariance(K, p, 1 - q, -r) if r < 0 else pair_covariance(K, p, q, r)
        return K.number(p * q) + covariance


@lru_cache(maxsize=256)
def merton_joint(p: ExactValue, q: ExactValue, r: ExactValue) -> ExactValue:
    return simplest(MertonJoint(p, q, r))
