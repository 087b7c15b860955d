"""The quotient that implicit differentiation gives, which is 0/0 on the boundary of the feasible marginals."""

import math
from typing import Any

import numpy as np
import sympy
from flint import arb
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from toricrisk.arithmetic import Balls
from toricrisk.arithmetic.unevaluated import EnclosedFunction
from toricrisk.errors import InputError
from toricrisk.toric.roots.tower import Element, Tower, by_power, leaves_of

_ORDERS = (3, 7, 9, 14)


class OnBoundary(InputError):
    """A derivative was asked for where the marginals cannot move freely."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "These marginals lie on the boundary of what is feasible, where this derivative exists at most as a "
            "limit. Take the series() of the probability there, and differentiate that."
        )


class Quotient(EnclosedFunction):
    """A fraction for which `subs` gives the limit where the denominator vanishes. `doit` gives the plain one."""

    precedence = PRECEDENCE["Add"]  # so that it is printed in brackets inside a product

    @classmethod
    def eval(cls, top: sympy.Expr, bottom: sympy.Expr) -> sympy.Expr | None:
        if bottom.has(EnclosedFunction):
            return sympy.S.Zero if top == 0 else None
        if sympy.expand(bottom).is_zero:
            raise OnBoundary
        return sympy.factor(top / bottom)

    def doit(self, **hints: Any) -> sympy.Expr:
        return self.args[0].doit(**hints) / self.args[1].doit(**hints)

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        try:
            return self.func(*(part.subs(old, new) for part in self.args))
        except OnBoundary:
            if not old.is_Symbol:
                raise
        gap = sympy.Dummy(positive=True)
        for side in (1, -1):
            try:
                limit = _limit(self.doit().xreplace({old: new + side * gap}), gap)
            except InputError:  # the marginals are not feasible on this side
                continue
            if limit is None:
                raise InputError(
                    f"This derivative is infinite at {old} = {new}. series() shows how it grows."
                )
            return limit
        raise OnBoundary

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        top, bottom = self.args
        return self.func(top.diff(symbol) - self * bottom.diff(symbol), bottom)

    def _eval_nseries(self, x: sympy.Symbol, n: Any, logx: Any, cdir: Any = 0) -> sympy.Expr:
        return self.doit()._eval_nseries(x, n, logx, cdir)

    def _eval_as_leading_term(self, x: sympy.Symbol, logx: Any = None, cdir: Any = 0) -> sympy.Expr:
        return self.doit().as_leading_term(x, logx=logx, cdir=cdir)

    def _eval_rewrite(self, rule: Any, arguments: Any, **hints: Any) -> sympy.Expr:
        return arguments[0] / arguments[1]

    def _from_balls(self, K: Balls, top: arb, bottom: arb) -> arb:
        return top / bottom

    @classmethod
    def _imp_(cls, top: Any, bottom: Any) -> Any:
        if np.any(bottom == 0):
            raise OnBoundary
        return top / bottom

    def _sympystr(self, printer: Printer) -> Any:
        return printer._print(self.args[0] / self.args[1])

    _pretty = _sympystr

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        text = self._sympystr(printer)
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def _limit(fraction: sympy.Expr, gap: sympy.Symbol) -> sympy.Expr | None:
    """Return the limit as `gap` falls to 0, or None if it is infinite.

    SymPy's own limits cannot tell when a sum of roots is 0. Here both sides are polynomials in some series,
    so each is known as far as those are.
    """
    sides, s = fraction.as_numer_denom(), sympy.Dummy(positive=True)
    moving = {leaf for side in sides for leaf in leaves_of(side) if leaf.has(gap)} - {gap}
    for order in _ORDERS:
        series = {leaf: leaf.nseries(gap, n=order).removeO() for leaf in moving}
        powers = [
            term.as_coeff_exponent(gap)[1] for value in series.values() for term in sympy.Add.make_args(value)
        ]
        if any(power < 0 for power in powers):
            break
        step = math.lcm(*(power.q for power in powers))
        cut = [side.xreplace(series).xreplace({gap: s**step}) for side in sides]
        tower = Tower([*cut, s])
        place = tower.meanings.index(s)
        tower.relations[place] = tower.ring.gen(place) ** (order * step)
        top, bottom = (
            {k: Element(tower, part, whole.bottom) for k, part in by_power(whole.top, place).items()}
            for whole in map(tower.element, cut)
        )
        if bottom:
            if min(top, default=math.inf) < (lowest := min(bottom)):
                return None
            return (top[lowest] / bottom[lowest]).as_expr() if lowest in top else sympy.S.Zero
    raise OnBoundary
