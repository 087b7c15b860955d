"""A `CRootOf` that Arb evaluates. SymPy's own root isolation takes minutes at degree 85."""

from functools import cached_property, lru_cache
from typing import Any

import sympy
from flint import acb, arb, fmpz_poly
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, working_bits

FIRST_BITS = 256


@lru_cache(maxsize=128)
def all_roots(coefficients: tuple[int, ...], bits: int) -> list[acb]:
    """Enclose the roots to that many bits: the real ones first, in increasing order. The constant comes first."""
    with working_bits(bits):
        return [root for root, _ in fmpz_poly(list(coefficients)).complex_roots()]


class RealRoot(sympy.CRootOf):
    """A root whose index is that of a real one."""

    @cached_property
    def expr(self) -> sympy.Expr:
        """SymPy rebuilds this whenever it walks through an expression, as it does to print one."""
        return self.poly.as_expr()

    def _ball(self, bits: int) -> arb:
        coefficients = tuple(int(c) for c in reversed(self.poly.all_coeffs()))
        return all_roots(coefficients, max(1 << bits.bit_length(), FIRST_BITS))[self.index].real

    def _as_ball(self, K: Balls) -> arb:
        return self._ball(K.bits)

    def _eval_evalf(self, prec: int, **options: Any) -> sympy.Float:
        mantissa, exponent = self._ball(prec + 8).mid().man_exp()
        return sympy.Float(int(mantissa) * sympy.Integer(2) ** int(exponent), precision=prec)

    def _eval_rewrite_as_ComplexRootOf(self, *args: Any, **hints: Any) -> sympy.Expr:
        return sympy.CRootOf._new(self.poly, self.index)

    def _eval_Eq(self, other: sympy.Basic) -> bool | None:
        """SymPy compares two roots by their classes too, and would call equal ones different."""
        if isinstance(other, sympy.CRootOf):
            return bool(self.poly == other.poly and self.index == other.index)
        return None

    def _latex(self, printer: Printer) -> Any:
        return printer._print(self._eval_rewrite_as_ComplexRootOf())

    _sympyrepr = _latex

    def _eval_is_real(self) -> bool:
        return True

    def _eval_is_imaginary(self) -> bool:
        return False
