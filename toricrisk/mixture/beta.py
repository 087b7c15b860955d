"""The beta-binomial law as a formula in the number of obligors and in the count."""

import math
from typing import Any

import sympy
from flint import arb
from sympy import Expr
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls
from toricrisk.arithmetic.binomial import binomial, whole
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.distribution.formula import index
from toricrisk.errors import InputError

_WRITTEN_OUT = 1_000
_MULTIPLIED = 16


class RisingRatio(EnclosedFunction):
    """``RisingRatio(x, y, h, k)`` is the product of (x + i h) / (y + i h) for i from 0 to k - 1.

    That is rf(x / h, k) / rf(y / h, k), as ``rewrite(rf)`` gives it, but it also holds at h = 0.
    """

    @classmethod
    def eval(cls, x: Expr, y: Expr, h: Expr, k: Expr) -> Expr | None:
        if (k := whole(k)).is_Integer and k <= _WRITTEN_OUT:
            return sympy.Mul(*((x + i * h) / (y + i * h) for i in range(k)))
        return (x / y) ** k if h.is_zero and x.is_zero is False else None

    def fdiff(self, argindex: int = 1) -> Expr:
        if argindex == 4:
            return self.rewrite(sympy.rf).diff(self.args[3]) if self.args[3].is_Symbol else super().fdiff(4)
        (x, y, h, k), i = self.args, sympy.Dummy("i", integer=True)
        slope = (1 / (y + i * h), -(x + i * h) / (y + i * h) ** 2, i * (y - x) / (y + i * h) ** 2)[
            argindex - 1
        ]
        others = RisingRatio(x, y, h, i) * RisingRatio(x + (i + 1) * h, y + (i + 1) * h, h, k - i - 1)
        return FiniteSum(slope * others, (i, 0, k - 1))

    def _eval_rewrite_as_RisingFactorial(self, x: Expr, y: Expr, h: Expr, k: Expr, **hints: Any) -> Expr:
        return sympy.rf(sympy.factor(x / h), k) / sympy.rf(sympy.factor(y / h), k)

    def _from_balls(self, K: Balls, x: arb, y: arb, h: arb, k: arb) -> arb:
        if not k.is_integer():
            raise InputError(f"A count is {k.str(5, radius=False)}, but must be a whole number.")
        count = int(k.unique_fmpz())
        if count <= _MULTIPLIED or (count <= _WRITTEN_OUT and not (x > 0 and y > 0 and h > 0)):
            return math.prod(((x + i * h) / (y + i * h) for i in range(count)), start=arb(1))
        if h.is_zero() or x.is_zero():
            return (x / y) ** count
        return (x / h).rising(k) / (y / h).rising(k)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        (x, y, h, k), i = self.args, index("ijl", *self.args)
        body = printer._print(sympy.Product((x + i * h) / (y + i * h), (i, 0, k - 1)))
        return rf"\left({body}\right)" + ("" if exp is None else f"^{{{exp}}}")


def beta_binomial(pd: Expr, correlation: Expr, n: Expr, k: Expr) -> Expr:
    """Return the probability of k defaults among n obligors.

    The first obligor stands apart, since its factor would be 0 / 0 at a correlation of 1.
    """
    r, bad, good = correlation, pd * (1 - correlation), (1 - pd) * (1 - correlation)
    some = pd * RisingRatio(bad + r, 1, r, k - 1) * RisingRatio(good, 1 + (k - 1) * r, r, n - k)
    none = (1 - pd) * RisingRatio(good + r, 1, r, n - 1)
    return sympy.Piecewise(
        (binomial(n, k) * some, (k >= 1) & (k <= n)),
        (none, sympy.Eq(k, 0) & (n >= 1)),
        (1, sympy.Eq(k, 0)),
        (0, True),
    )
