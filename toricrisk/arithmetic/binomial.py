"""The binomial coefficient of a formula in n and k."""

import sympy
from sympy.printing.printer import Printer

from toricrisk.errors import InputError, shown


def whole(count: sympy.Expr) -> sympy.Expr:
    """Return what `subs` made of a size or a count, with 7 for 7.0. Between whole numbers a formula means nothing."""
    if not (count.is_Rational or count.is_Float):
        return count
    if not (value := sympy.Rational(count)).is_Integer:
        raise InputError(
            f"A size or a count in this formula became {shown(count)}. Substitute whole numbers for them."
        )
    return value


class binomial(sympy.binomial):
    """SymPy's own is lambdified as a ratio of gammas, which overflows from n = 171 on and fails for k > n."""

    @classmethod
    def eval(cls, n: sympy.Expr, k: sympy.Expr) -> sympy.Expr | None:
        return cls(n, whole(k)) if k.is_Float else super().eval(n, whole(k))

    def _call(self, printer: Printer, function: str) -> str:
        return f"{printer._module_format(function)}({', '.join(map(printer._print, self.args))})"

    def _numpycode(self, printer: Printer) -> str:
        return self._call(printer, "scipy.special.binom")

    def _mpmathcode(self, printer: Printer) -> str:
        return self._call(printer, "mpmath.binomial")
