"""A formula with named parts. Written out, a part that occurs at every depth would make it too long to use."""

from typing import Any

import sympy
from sympy.printing.printer import Printer

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.base import Scalar
from toricrisk.arithmetic.unevaluated import SelfEnclosing


class Where(SelfEnclosing, sympy.Expr):
    """``Where(formula, names, values)``: the formula, where each name, a `Dummy`, has its value.

    `doit` writes it out.
    """

    is_commutative = True

    def __new__(cls, formula: Any, names: Any, values: Any) -> Any:
        formula = sympy.sympify(formula, strict=True)
        if not formula.has(*names):
            return formula
        return super().__new__(cls, formula, sympy.Tuple(*names), sympy.Tuple(*values))

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        formula, names, values = self.args
        return formula.free_symbols - set(names) | values.free_symbols

    @property
    def is_number(self) -> bool:
        return not self.free_symbols

    def _pairs(self) -> list[tuple[sympy.Dummy, sympy.Expr]]:
        return list(zip(*self.args[1:], strict=True))

    def doit(self, **hints: Any) -> sympy.Expr:
        return self.args[0].xreplace(dict(self._pairs()))

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        formula, names, values = self.args
        slopes = [sympy.Dummy(f"d{name.name}", real=True) for name in names]
        slope = _slope(formula, {x: sympy.S.One, **dict(zip(names, slopes, strict=True))})
        return self.func(slope, [*names, *slopes], [*values, *(value.diff(x) for value in values)])

    def _as_ball(self, K: Balls) -> Scalar:
        return K.substituted(self.args[0], {name: K.number(value) for name, value in self._pairs()})

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        parts = r" \\ ".join(
            f"{printer._print(name)} = {printer._print(value)}" for name, value in self._pairs()
        )
        text = rf"\left. {printer._print(self.args[0])} \right|_{{\substack{{{parts}}}}}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _pythoncode(self, printer: Printer) -> str:
        names, values = (", ".join(map(printer._print, part)) for part in self.args[1:])
        return f"(lambda {names}: {printer._print(self.args[0])})({values})"

    _numpycode = _mpmathcode = _pythoncode


def _slope(value: sympy.Expr, known: dict[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Differentiate each repeated part once, as `diff` does not. `known` holds the symbols' slopes."""
    if value not in known:
        terms = []
        for k, part in enumerate(value.args):
            if (inner := _slope(part, known)) == 0:
                continue
            if value.is_Pow:
                outer = value * sympy.log(value.base) if k else value.exp * value.base ** (value.exp - 1)
            elif value.is_Add or value.is_Mul:
                outer = 1 if value.is_Add else sympy.Mul(*value.args[:k], *value.args[k + 1 :])
            else:
                outer = value.fdiff(k + 1)
            terms.append(outer * inner)
        known[value] = sympy.Add(*terms)
    return known[value]
