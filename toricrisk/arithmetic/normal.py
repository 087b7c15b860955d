"""The normal quantile as a SymPy function whose digits hold in the far tails."""

from typing import Any

import sympy
from sympy.printing.printer import Printer

from toricrisk.arithmetic.base import Arithmetic, Scalar
from toricrisk.arithmetic.enclosure import to_digits
from toricrisk.arithmetic.lambdified import Lambdified


class NormalQuantile(Lambdified, sympy.Function):
    """The inverse of the standard normal distribution function.

    SymPy's own `erfinv(2 p - 1)` evaluates to wrong digits, or to infinity, once p is tiny.
    """

    @classmethod
    def eval(cls, p: sympy.Expr) -> sympy.Expr | None:
        return {sympy.S.Zero: -sympy.oo, sympy.S.Half: sympy.S.Zero, sympy.S.One: sympy.oo}.get(p)

    @classmethod
    def _of_floats(cls, *arguments: Any) -> Any:
        from scipy.special import ndtri

        return ndtri(*arguments)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.sqrt(2 * sympy.pi) * sympy.exp(self**2 / 2)

    def _eval_is_real(self) -> bool | None:
        p = self.args[0]
        return True if p.is_positive and (1 - p).is_positive else None

    def _eval_rewrite_as_erfinv(self, p: sympy.Expr, **hints: Any) -> sympy.Expr:
        return sympy.sqrt(2) * sympy.erfinv(2 * p - 1)

    def _from_balls(self, K: Arithmetic, p: Scalar) -> Scalar:
        is_high = p > 0.5 and not self.free_symbols
        return -K.normal_quantile(K.number(1 - self.args[0])) if is_high else K.normal_quantile(p)

    def _eval_evalf(self, prec: int) -> sympy.Expr | None:
        p = self.args[0].xreplace({f: sympy.Rational(f) for f in self.args[0].atoms(sympy.Float)})
        if not p.is_number:
            return None
        simple = self.eval(p)
        if simple is not None:
            return simple
        if not (p.is_positive and (1 - p).is_positive):
            return sympy.nan
        value = to_digits(lambda K: K.number(NormalQuantile(p)), prec // 3 + 2)
        return sympy.Float(value, precision=prec)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        body = rf"\Phi^{{-1}}\left({printer._print(self.args[0])}\right)"
        return body if exp is None else rf"\left({body}\right)^{{{exp}}}"
