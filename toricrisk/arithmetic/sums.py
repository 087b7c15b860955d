"""A finite sum in a formula, which SymPy's own `Sum` would evaluate wrongly."""

from typing import Any

import mpmath
import sympy
from sympy import Add, Expr

from toricrisk.arithmetic.balls import working_bits

WRITTEN_TERMS = 1_000
_EVALUATED_TERMS = 100_000


class FiniteSum(sympy.Sum):
    """A sum that writes itself out once its limits are numbers, as after `subs`."""

    def __new__(cls, term: Any, *limits: Any, **assumptions: Any) -> Any:
        total = super().__new__(cls, term, *limits, **assumptions)
        if not isinstance(total, sympy.Sum) or len(total.limits) != 1:
            return total
        (index, low, high), term = total.limits[0], total.function
        if low.is_Integer and high.is_Integer and high - low < WRITTEN_TERMS:
            return Add(*(term.xreplace({index: sympy.Integer(k)}) for k in range(low, high + 1)))
        return total if term.has(index) else term * (high - low + 1)

    def _eval_evalf(self, prec: int) -> Any:
        # SymPy would extrapolate a long sum, which goes wrong where the terms oscillate.
        (index, low, high), last = self.limits[0], None
        if self.free_symbols or high - low > _EVALUATED_TERMS:
            return None
        term = sympy.lambdify(index, self.function, "mpmath")
        for spare in (40, 100, 400, 1600, 6400):
            with working_bits(prec + spare):
                total = mpmath.fsum(term(mpmath.mpf(k)) for k in range(low, high + 1))
                if last is not None and abs(total - last) <= abs(total) / 2**prec:
                    return Expr._from_mpmath(total, prec)
            last = total
        return None
