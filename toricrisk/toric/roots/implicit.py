"""The fraction that implicit differentiation gives, which is 0/0 on the boundary of the feasible marginals."""

import math
from typing import Any

import sympy
from flint import arb
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, exact
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.toric.roots.limits import HIGHEST_ORDER, fraction_terms, limit_of
from toricrisk.toric.roots.taylor import OnBoundary


class ImplicitDerivative(EnclosedFunction):
    """A fraction for which `subs` gives the limit where the denominator vanishes. `doit` gives the plain one.

    The arguments are the numerator, the denominator, and the same value in a form that is used for numbers,
    since near the boundary the first two cancel most of their digits.
    """

    precedence = PRECEDENCE["Add"]  # so that it is printed in brackets inside a product

    @classmethod
    def eval(cls, top: sympy.Expr, bottom: sympy.Expr, stable: sympy.Expr) -> sympy.Expr | None:
        if not stable.has(EnclosedFunction):
            return sympy.factor(stable) if stable.free_symbols else stable
        if bottom.has(EnclosedFunction, sympy.Float):
            return None
        return stable if sympy.expand(bottom) == 0 else sympy.factor(top / bottom)

    def doit(self, **hints: Any) -> sympy.Expr:
        return self.args[0].doit(**hints) / self.args[1].doit(**hints)

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        if floats := new.atoms(sympy.Float):
            value = self.subs(old, exact(new, "The value"))
            digits = round(min(number._prec for number in floats) * math.log10(2)) - 1
            return value.evalf(digits) if value.is_number else value
        try:
            return self.func(*(part.subs(old, new) for part in self.args))
        except OnBoundary:
            if not old.is_Symbol:
                raise
        if (limit := limit_of(self.doit(), old, new)) is None:
            raise OnBoundary
        return limit

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        top, bottom, stable = self.args
        return self.func(top.diff(symbol) - self * bottom.diff(symbol), bottom, stable.diff(symbol))

    def _eval_nseries(self, x: sympy.Symbol, n: Any, logx: Any, cdir: Any = 0) -> sympy.Expr:
        try:
            return self.args[2]._eval_nseries(x, n, logx, cdir)
        except OnBoundary:
            side, gap = -1 if cdir == -1 else 1, sympy.Dummy(positive=True)
            terms = fraction_terms(self.doit().xreplace({x: side * gap}), gap, n)
        return sympy.Add(*(c * (side * x) ** k for k, c in terms.items()), sympy.Order(x**n, x))

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any = None, cdir: Any = 0) -> sympy.Expr:
        for order in range(1, HIGHEST_ORDER):
            if (terms := self._eval_nseries(x, order, logx, cdir).removeO()) != 0:
                return terms.as_leading_term(x, logx=logx, cdir=cdir)
        raise sympy.PoleError(f"{self} has no term below {x}**{HIGHEST_ORDER - 1}.")

    def _eval_rewrite(self, rule: Any, arguments: Any, **hints: Any) -> sympy.Expr:
        return arguments[0] / arguments[1]

    def _from_balls(self, K: Balls, top: arb, bottom: arb, stable: arb) -> arb:
        return stable

    @classmethod
    def _imp_(cls, stable: Any) -> Any:
        return stable

    def _pythoncode(self, printer: Printer) -> str:
        return f"({printer._print(self.args[2])})"

    _numpycode = _mpmathcode = _lambdacode = _pythoncode

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(self.args[0] / self.args[1])

    _pretty = _sympystr

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        text = self._sympystr(printer)
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"
