"""Real roots of polynomials with symbols in their coefficients, for the terms of a series that have no radicals."""

from collections.abc import Sequence
from typing import Any

import sympy
from flint import acb_poly, arb, arb_poly
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, NeedsMoreDigits
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.toric.algebra.proof import narrowed


def real_roots(coefficients: Sequence[arb], bits: int) -> list[arb]:
    """Enclose the real roots in increasing order. The constant comes first, and all roots must be simple."""
    try:
        roots = acb_poly(list(coefficients)).roots(tol=arb(2) ** -(bits // 4), maxprec=4 * bits)
    except ValueError:
        raise NeedsMoreDigits from None
    real = [root for root in roots if root.imag.contains(0)]
    if any(sum(root.conjugate().overlaps(other) for other in roots) > 1 for root in real):
        raise NeedsMoreDigits
    return sorted((narrowed(arb_poly(list(coefficients)), root.real) for root in real), key=arb.mid)


class PolynomialRoot(EnclosedFunction):
    """Real root number k of a polynomial, from 0 upwards or from -1 downwards. The arguments are k, c_0, c_1, ..."""

    is_real = True

    @classmethod
    def eval(cls, index: sympy.Integer, *coefficients: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.Zero if coefficients[-1] != 0 and not any(coefficients[:-1]) else None

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        return self.func(self.args[0], *(c.subs(old, new) for c in self.args[1:]))

    def _from_balls(self, K: Balls, index: arb, *coefficients: arb) -> arb:
        roots = real_roots(coefficients, K.bits)
        return roots[int(self.args[0])] if -len(roots) <= self.args[0] < len(roots) else arb("nan")

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        slope = sympy.Add(*(k * c * self ** (k - 1) for k, c in enumerate(self.args[1:])))
        return -(self ** (argindex - 2)) / slope

    def _written(self) -> sympy.Expr:
        taken = set(map(str, self.free_symbols))
        unknown = next((sympy.Symbol(name) for name in "cuvw" if name not in taken), sympy.Dummy("c"))
        polynomial = sympy.Add(*(c * unknown**k for k, c in enumerate(self.args[1:])))
        return sympy.Function("root")(polynomial, unknown, self.args[0])

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(self._written())

    _pretty = _sympystr

    def _latex(self, printer: Printer, exp: str | None = None) -> Any:
        return printer._print(self._written(), exp=exp)
