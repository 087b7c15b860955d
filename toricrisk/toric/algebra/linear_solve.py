"""Linear systems in algebraic numbers, whose solutions are too long to write out."""

import math
from typing import Any

import sympy
from flint import arb, arb_mat
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, Value, evaluate


class LinearSolution(sympy.Expr):
    """Entry k of the x with M x = b, unevaluated. The arguments are k, then M by rows, then b."""

    is_commutative = is_real = True

    def _as_ball(self, K: Balls) -> arb:
        known: dict[sympy.Expr, arb] = {}
        entries, size = (
            [K.substituted(entry, known) for entry in self.args[1:]],
            math.isqrt(len(self.args) - 1),
        )
        solution = arb_mat(size, size, entries[:-size]).solve(arb_mat(size, 1, entries[-size:]), nonstop=True)
        return solution[int(self.args[0]), 0]

    def _eval_evalf(self, prec: int) -> Value:
        if self.free_symbols:
            return None
        return evaluate(self._as_ball, math.ceil(prec * math.log10(2)) + 2, spare_bits=600)  # type: ignore[arg-type]

    def _sympystr(self, printer: Printer) -> str:
        """The entries would run to megabytes."""
        return f"LinearSolution({self.args[0]}, ...)"

    def _latex(self, printer: Printer) -> str:
        return rf"\operatorname{{LinearSolution}}\left({self.args[0]}, \ldots\right)"

    def _pretty(self, printer: Printer) -> Any:
        return printer._print(self._sympystr(printer))

    def sort_key(self, order: Any = None) -> Any:
        """Order by the entry alone, since SymPy would otherwise sort every term of the system to print it."""
        return self.class_key(), (1, (self.args[0].sort_key(),)), sympy.S.One.sort_key(), sympy.S.One


def solved(matrix: sympy.Matrix, vector: sympy.Matrix) -> sympy.Matrix:
    """Solve a regular system: outright if it is rational or has one unknown, else as `LinearSolution`s."""
    if len(vector) == 1:
        return vector / matrix[0]
    if all(entry.is_Rational for entry in matrix):
        return matrix.inv() * vector
    if all(entry == 0 for entry in vector):
        return vector
    return sympy.Matrix([LinearSolution(sympy.Integer(k), *matrix, *vector) for k in range(len(vector))])
