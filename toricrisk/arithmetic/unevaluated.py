"""Unevaluated SymPy values that get their digits from ball arithmetic."""

from typing import Any

import sympy

from toricrisk.arithmetic.balls import Balls
from toricrisk.arithmetic.base import Scalar
from toricrisk.arithmetic.lambdified import Lambdified
from toricrisk.arithmetic.precision import evaluate
from toricrisk.errors import ToricRiskError


class SelfEnclosing:
    """Gives `evalf` to a SymPy class that defines ``_as_ball(K)``. List it before the SymPy base."""

    __slots__ = ()

    def _eval_evalf(self: Any, prec: int) -> sympy.Expr | None:
        if self.free_symbols:
            return None
        value = self.xreplace({number: sympy.Rational(number) for number in self.atoms(sympy.Float)})
        try:
            digits = evaluate(lambda K: K.number(value), prec // 3 + 2, spare_bits=1600)
        except ToricRiskError:  # None is SymPy's way to say that there are no digits
            return None
        return sympy.Float(digits, precision=prec)


class EnclosedFunction(SelfEnclosing, Lambdified, sympy.Function):
    """A function of our own, which `evalf` and `lambdify` take through its enclosure."""


def enclosed_constants(K: Balls, expression: sympy.Expr) -> dict[sympy.Expr, Scalar]:
    """Enclose the largest parts that hold no symbol, once for many evaluations of the expression."""
    constants, walk = {}, sympy.preorder_traversal(expression)
    for part in walk:
        if isinstance(part, sympy.Expr) and not part.free_symbols:
            if part.is_finite is not False:
                constants[part] = K.number(part)
            walk.skip()
    return constants
