"""A finite sum in a formula, which SymPy's own `Sum` would evaluate wrongly."""

from typing import Any

import sympy
from sympy import Add, Expr
from sympy.printing.printer import Printer

from toricrisk.arithmetic.unevaluated import SelfEnclosing

WRITTEN_TERMS = 1_000


class FiniteSum(SelfEnclosing, sympy.Sum):
    """A sum that writes itself out once its limits are numbers, as after `subs`."""

    def __new__(cls, term: Any, *limits: Any, **assumptions: Any) -> Any:
        total = super().__new__(cls, term, *limits, **assumptions)
        if not isinstance(total, FiniteSum):
            return total
        (index, low, high), term = total.limits[-1], total._inner()
        if low.is_Integer and high.is_Integer and high - low < WRITTEN_TERMS:
            return Add(*(term.xreplace({index: sympy.Integer(k)}) for k in range(low, high + 1)))
        return total if term.has(index) else term * (high - low + 1)

    def _inner(self) -> Expr:
        """Return the term of the outermost sum, since SymPy merges nested sums into one."""
        return FiniteSum(self.function, *self.limits[:-1]) if len(self.limits) > 1 else self.function

    def _code(self, printer: Printer, number: str) -> str:
        """SymPy's own code fails where a limit has become a float."""
        index, low, high = map(printer._print, self.limits[-1])
        indices = f"map({number}, range(int({low}), int({high}) + 1))"
        reduce, add = map(printer._module_format, ("functools.reduce", "operator.add"))  # NumPy hides `sum`
        return f"{reduce}({add}, ({printer._print(self._inner())} for {index} in {indices}), 0)"

    def _mpmathcode(self, printer: Printer) -> str:
        return self._code(printer, printer._module_format("mpmath.mpf"))

    def _numpycode(self, printer: Printer) -> str:
        return self._code(printer, "float")
