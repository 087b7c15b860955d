"""Linear systems in algebraic numbers, whose solutions are too long to write out."""

import math
from typing import Any

import sympy
from flint import arb, arb_mat
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls, Value, evaluate
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError


class LinearSolution(EnclosedFunction):
    """Entry k of the x with M x = b, unevaluated. The arguments are k, then M by rows, then b."""

    is_real = True

    @property
    def _size(self) -> int:
        return math.isqrt(len(self.args) - 1)

    def _from_balls(self, K: Balls, _: arb, *entries: arb) -> arb:
        size = self._size
        solution = arb_mat(size, size, entries[:-size]).solve(arb_mat(size, 1, entries[-size:]), nonstop=True)
        return solution[int(self.args[0]), 0]

    def _eval_evalf(self, prec: int) -> Value:
        """The shared method would first search the entries for floats, which takes far longer than the solve."""
        if self.free_symbols:
            return None
        return evaluate(lambda K: K.substituted(self, {}), prec // 3 + 2, spare_bits=600)  # type: ignore[attr-defined]

    def _eval_is_extended_positive(self) -> None:
        """SymPy would solve the system whenever it wonders about a sign."""

    _eval_is_extended_negative = _eval_is_extended_positive

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        changed = {entry: entry.subs(old, new) for entry in set(self.args[1:])}
        if any(entry.has(sympy.zoo, sympy.nan) for entry in changed.values()):
            raise InputError(
                "These marginals lie on the boundary of what is feasible, where they cannot move freely, so "
                "there are no derivatives. Move them slightly inside it."
            )
        return self.func(self.args[0], *(changed[entry] for entry in self.args[1:]))

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        """M x' = b' - M' x."""
        size, entries = self._size, self.args[1:]
        known = {entry: entry.diff(symbol) for entry in set(entries)}
        slopes, x = [known[entry] for entry in entries], [self.func(k, *entries) for k in range(size)]
        side = sympy.Matrix(slopes[-size:]) - sympy.Matrix(size, size, slopes[:-size]) * sympy.Matrix(x)
        return self.func(self.args[0], *entries[:-size], *side)

    def _sympystr(self, printer: Printer) -> str:
        """The entries would run to megabytes."""
        return f"LinearSolution({self.args[0]}, ...)"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return rf"\operatorname{{LinearSolution}}\left({self.args[0]}, \ldots\right)" + f"^{{{exp}}}" * bool(
            exp
        )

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
