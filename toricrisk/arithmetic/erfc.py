"""The complementary error function, in a form that keeps a far tail through `subs`."""

from typing import Any

import sympy
from sympy.printing.printer import Printer

from toricrisk.arithmetic.taylor import Expandable


class erfc(Expandable, sympy.erfc):
    """SymPy's `erfc`, except that erfc(-x) stays as it is.

    SymPy writes 2 - erfc(x) for it, which cancels to nothing once a float far below 0 stands in for x. The
    name is kept so that every printer, and `lambdify`, knows the function. `doit` and `simplify` give
    SymPy's own, so that a user's formula cancels against ours.
    """

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.erfc(x) if x.is_zero or x.is_infinite or x is sympy.nan else None

    def doit(self, **hints: Any) -> sympy.Expr:
        return sympy.erfc(self.args[0].doit(**hints))

    def _eval_subs(self, old: sympy.Expr, new: sympy.Expr) -> sympy.Expr | None:
        """Where a correlation or a spread reaches 0 or 1, the argument is divided by 0, and the limit is a step."""
        if not (old.is_Symbol and new.is_Number and (new.is_zero or (new - 1).is_zero)):
            return None
        if not self.args[0].subs(old, new).has(sympy.zoo, sympy.nan):
            return None
        argument = sympy.together(self.args[0])
        factors = sympy.Mul.make_args(argument)
        steep = sympy.Mul(*(x for x in factors if x.free_symbols == {old} and x.subs(old, new) is sympy.zoo))
        if steep == 1:
            return None
        end = sympy.limit(steep, old, int(new), "+" if new.is_zero else "-")
        rest = (argument / steep).subs(old, new)
        if end not in (sympy.oo, -sympy.oo) or rest.has(sympy.nan, sympy.zoo):
            return None
        return 2 * sympy.Heaviside(-sympy.sign(end) * rest)

    def _numpycode(self, printer: Printer) -> str:
        """SymPy's would call math.erfc, which takes no array."""
        return f"{printer._module_format('scipy.special.erfc')}({printer._print(self.args[0])})"

    def _from_balls(self, K: Any, x: Any) -> Any:
        return x.erfc()
