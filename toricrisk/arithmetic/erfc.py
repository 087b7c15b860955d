"""The complementary error function, in a form that keeps a far tail through `subs`."""

from typing import Any

import sympy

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

    def _from_balls(self, K: Any, x: Any) -> Any:
        return x.erfc()
