"""A finite sum in a formula, which SymPy's own `Sum` would evaluate wrongly."""

from typing import Any

import sympy
from sympy import Add, Expr
from sympy.printing.printer import Printer

from toricrisk.arithmetic.binomial import whole
from toricrisk.arithmetic.taylor import Expandable
from toricrisk.arithmetic.unevaluated import SelfEnclosing
from toricrisk.errors import LimitError

WRITTEN_TERMS = 1_000


class FiniteSum(Expandable, SelfEnclosing, sympy.Sum):
    """A sum that writes itself out once its limits are numbers, as after `subs`."""

    def __new__(cls, term: Any, *limits: Any, **assumptions: Any) -> Any:
        spans = ((index, *(whole(sympy.S(end)) for end in ends)) for index, *ends in limits)
        total = super().__new__(cls, term, *spans, **assumptions)
        if not isinstance(total, FiniteSum):
            return total
        (index, low, high), term = total.limits[-1], total._inner()
        if low.is_Integer and high.is_Integer and high - low < WRITTEN_TERMS:
            return Add(*(term.xreplace({index: sympy.Integer(k)}) for k in range(low, high + 1)))
        return total if term.has(index) else term * (high - low + 1)

    def _inner(self) -> Expr:
        """Return the term of the outermost sum, since SymPy merges nested sums into one."""
        return FiniteSum(self.function, *self.limits[:-1]) if len(self.limits) > 1 else self.function

    def _taylor(self, x: sympy.Symbol, n: int) -> list[Expr]:
        terms, slope = [], self
        for k in range(max(int(n), 1)):
            slope = slope.diff(x) / k if k else slope
            value = None if any(span.has(x) for span in self.limits) else slope.subs(x, 0)
            if value is None or value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
                raise LimitError(  # SymPy would swallow a ValueError, and fail obscurely
                    "This sum has no series there that holds for every size. Substitute the size and the count first."
                )
            terms.append(value * x**k)
        return [term for term in terms if term != 0]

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
