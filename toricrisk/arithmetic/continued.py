"""Formulas that know their own limits, at values where the written form would be 0 / 0."""

from typing import Any, TypeVar

import sympy
from sympy.printing.precedence import precedence
from sympy.printing.printer import Printer

from toricrisk.errors import InputError

T = TypeVar("T")


class Transparent(sympy.Expr):
    """Stands for its first argument, and prints as it. `doit`, `expand` and `simplify` give that formula itself."""

    is_commutative = True

    @property
    def precedence(self) -> int:
        return int(precedence(self.args[0]))

    def doit(self, **hints: Any) -> sympy.Expr:
        return self.args[0].doit(**hints)

    def normal(self) -> sympy.Expr:
        """`simplify` calls this first."""
        return self.args[0]

    def _eval_expand_basic(self, **hints: Any) -> sympy.Expr:
        return self.args[0]

    def _eval_evalf(self, prec: int) -> sympy.Expr | None:
        return None  # with symbols left, rounding the constants would hide where the formula is singular

    def _eval_nseries(self, x: sympy.Symbol, n: int, logx: Any = None, cdir: int = 0) -> sympy.Expr:
        return self.args[0].nseries(x, n=n, logx=logx, cdir=cdir)

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any = None, cdir: int = 0) -> sympy.Expr:
        return self.args[0].as_leading_term(x, logx=logx, cdir=cdir)

    def _eval_is_extended_real(self) -> bool | None:
        return self.args[0].is_extended_real

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(self.args[0])

    _latex = _pretty = _sympystr

    def _pythoncode(self, printer: Printer) -> str:
        return f"({printer._print(self.args[0])})"

    _numpycode = _mpmathcode = _pythoncode


class Continued(Transparent):
    """``Continued(formula, (gap, value), ...)`` is the first value whose gap is 0, and else the formula.

    A case without a value is refused. Unlike in a `Piecewise`, no case has a derivative of its own.
    """

    def __new__(cls, formula: Any, *cases: Any) -> Any:
        formula, kept = sympy.sympify(formula, strict=True), []
        for case in cases:
            case = sympy.Tuple(*case)
            if case[0].is_zero and len(case) == 1:
                raise InputError(
                    "This formula has no value there. Build the model with those numbers, or take a limit of the "
                    "formula's doit()."
                )
            if case[0].is_zero:
                return case[1]
            if case[0].free_symbols and case[0].is_zero is None and case not in kept:
                kept.append(case)
        return super().__new__(cls, formula, *kept) if kept else formula

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        # Along a case its value has the formula's slope; across it, the slope is not known.
        cases = (
            (gap,) if gap.has(x) or not value else (gap, value[0].diff(x)) for gap, *value in self.args[1:]
        )
        return Continued(self.args[0].diff(x), *cases)


def continued(result: T, *cases: tuple[Any, ...]) -> T:
    """Return a result as it is, unless it is a formula: then with these cases of `Continued`."""
    return Continued(result, *cases) if getattr(result, "free_symbols", None) else result
