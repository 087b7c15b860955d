"""Laws that have no grid, because their size or their amounts are symbols. Every answer is a formula."""

import math
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import sympy
from sympy import Expr
from sympy.functions.combinatorial.numbers import stirling

from toricrisk.arithmetic import EXACT, Number, between, exact, integer
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.distribution.functions import USE_SYMPY, UserFunction
from toricrisk.distribution.grid import infinite_sign, is_percentage, require_amount
from toricrisk.distribution.law import Law, elementwise
from toricrisk.distribution.moments import cumulants_from_moments
from toricrisk.errors import InputError, shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_WRITTEN_TERMS = 5


def whole_or_symbol(value: Number, name: str, low: int = 0, high: int | Expr | None = None) -> Expr:
    """Return a whole number, or an expression in symbols that may be one."""
    number = between(value, name, low, high)
    if not number.free_symbols:
        return sympy.Integer(integer(number, name, None))
    if number.is_integer is False:
        raise InputError(f"{name} is {shown(value)}, but must be a whole number.")
    return number


@cache
def _dummy(name: str) -> sympy.Dummy:
    return sympy.Dummy(name, integer=True)


def index(letters: str, *beside: Expr) -> sympy.Dummy:
    """Return an index of summation, named by the first letter that these expressions do not use."""
    used = {symbol.name for value in beside for symbol in sympy.S(value).atoms(sympy.Symbol)}
    letter = next((letter for letter in letters if letter not in used), None)
    return _dummy(letter) if letter else sympy.Dummy(letters[0], integer=True)


def _is_whole(x: Expr) -> bool:
    """A symbol counts as whole unless it is said not to be. So n - 2 is whole, but n / 2 and c n are not."""
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(x))
    return all(c.is_Integer and (v.is_integer or (v.is_Symbol and v.is_integer is None)) for c, v in terms)


def _indicator(event: Any) -> Expr:
    return sympy.Piecewise((1, event), (0, True))


class FormulaLaw(Law):
    """The answers stay right when numbers are substituted. Arguments may be symbols too.

    Attributes
    ----------
    precision : "exact"
    """

    precision = "exact"

    @abstractmethod
    def _mean_of(self, f: Callable[[Expr], Expr]) -> Expr:
        """Return E[f(L)]."""

    def _amount(self, x: Number, name: str = "x") -> Expr:
        if infinite_sign(x):
            return infinite_sign(x) * sympy.oo
        if self._exposures is None:
            require_amount(x, name)
        return exact(self._in_currency(x) if is_percentage(x) else x, name)

    def _chance(self, relation: type[sympy.Rel], x: Expr) -> Expr:
        return self._mean_of(lambda loss: _indicator(relation(loss, x)))

    def pmf(self, x: Number) -> Any:
        """Return P(L = x)."""
        return elementwise(lambda x: self._chance(sympy.Eq, self._amount(x)), x)

    def cdf(self, x: Number) -> Any:
        return elementwise(lambda x: self._chance(sympy.Le, self._amount(x)), x)

    def sf(self, x: Number) -> Any:
        return elementwise(lambda x: self._chance(sympy.Gt, self._amount(x)), x)

    def mean(self) -> Expr:
        return self._mean_of(lambda loss: loss)

    def var(self) -> Expr:
        return self._mean_of(lambda loss: loss**2) - self.mean() ** 2

    def std(self) -> Expr:
        return sympy.sqrt(self.var())

    def mean_excess(self, x: Number) -> Any:
        def at(x: Number) -> Expr:
            if (tail := self.sf(x)) == 0:
                raise InputError(f"The {self.quantity} cannot exceed {shown(x)}, so it has no excess.")
            return continued(self._mean_of(lambda loss: sympy.Max(loss - self._amount(x), 0)) / tail, (tail,))

        return elementwise(at, x)

    def tranche_loss(self, attach: Number, detach: Number) -> Any:
        def at(attach: Number, detach: Number) -> Expr:
            low, high = self._amount(attach, "attach"), self._amount(detach, "detach")
            if (high - low).is_extended_negative:
                raise InputError(f"detach is {shown(detach)}, below attach, {shown(attach)}. Swap them.")
            return self._mean_of(lambda loss: sympy.Min(loss, high) - sympy.Min(loss, low))

        return elementwise(at, attach, detach)

    def _constant(self, value: int) -> Expr:
        return sympy.Integer(value)

    def _expect(self, f: UserFunction) -> Expr:
        if (formula := f.formula) is None:
            raise InputError(f"The {self.quantity} holds symbols, and f does not take one. {USE_SYMPY}.")
        return self._mean_of(lambda loss: formula.xreplace({f.x: loss}))

    def _pgf(self, z: Expr) -> Expr:
        return self._mean_of(lambda loss: z**loss)

    def _moment(self, order: int, central: bool) -> Expr:
        centre = self.mean() if central else 0
        return self._mean_of(lambda loss: (loss - centre) ** order)

    def _cumulant(self, order: int) -> Expr:
        return cumulants_from_moments(EXACT, [self.moment(n) for n in range(order + 1)])[order]

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{what}, but this law of the {self.quantity} holds symbols. Give them numbers first."
        )

    def value_at_risk(self, level: Number) -> Any:
        self._refuse("A quantile needs an ordering")

    def expected_shortfall(self, level: Number) -> Any:
        self._refuse("A quantile needs an ordering")

    def to_frame(self, *, numeric: bool = False) -> "pd.DataFrame":
        self._refuse("A table needs points")

    def _curve(self, ax: "Axes | None", label: str | None, least: Fraction) -> "Axes":
        self._refuse("A plot needs numbers")

    def _draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        self._refuse("Random values need numbers")


class CountFormula(FormulaLaw):
    """The law of the number of defaults among `size` firms, as formulas in that size and in the count.

    Parameters
    ----------
    mass : callable
        ``mass(k) / total`` is P(K = k), and 0 outside 0 to `size`.
    mean, variance, pgf : optional
        Closed forms, where there are any. Otherwise they are sums over the masses.
    joint : optional
        For exchangeable firms, the chance that so many given ones default. It gives the moments in closed form.
    """

    quantity = "defaults"

    def __init__(
        self,
        size: Expr,
        mass: Callable[[Expr], Expr],
        mean: Expr | None = None,
        variance: Expr | None = None,
        pgf: Callable[[Expr], Expr] | None = None,
        total: Expr = sympy.S.One,
        joint: Callable[[int], Expr] | None = None,
    ) -> None:
        self._size, self._mass, self._total = sympy.S(size), mass, total
        self._mean, self._variance, self._generating = mean, variance, pgf
        self._joint = joint

    def __repr__(self) -> str:
        return f"<Formulas for the law of the defaults among {self._size} firms>"

    def _repr_latex_(self) -> str:
        k = index("kil", self._mass(sympy.Dummy()))
        return f"$P(K = {sympy.latex(k)}) = {sympy.latex(self.pmf(k))}$"

    def _sum(self, f: Callable[[Expr], Expr], low: Expr, high: Expr) -> Expr:
        if (count := high - low + 1).is_Integer and count <= _WRITTEN_TERMS:
            return sympy.Add(*(f(low + k) * self._mass(low + k) for k in range(count))) / self._total
        free = sympy.Dummy()
        k = index("ikl", low, high, f(free), self._mass(free))
        return FiniteSum(f(k) * self._mass(k), (k, low, high)) / self._total

    def _mean_of(self, f: Callable[[Expr], Expr]) -> Expr:
        return self._sum(f, sympy.S.Zero, self._size)

    def _chance(self, relation: type[sympy.Rel], x: Expr) -> Expr:
        if x.is_infinite or x.is_negative:
            return _indicator(relation is not sympy.Eq and relation(0, x))
        k = x if _is_whole(x) else sympy.floor(x)
        if relation is sympy.Eq:
            if x.is_integer is False:
                return sympy.S.Zero
            return _indicator(sympy.Eq(k, x)) * self._mass(k) / self._total
        return self._sum(
            lambda _: sympy.S.One, *((sympy.S.Zero, k) if relation is sympy.Le else (k + 1, self._size))
        )

    def mean(self) -> Expr:
        return super().mean() if self._mean is None else self._mean

    def var(self) -> Expr:
        return super().var() if self._variance is None else self._variance

    def _moment(self, order: int, central: bool) -> Expr:
        if self._joint is None:
            return super()._moment(order, central)
        falling = [sympy.ff(self._size, j) * self._joint(j) for j in range(order + 1)]
        shift = -self.mean() if central else sympy.S.Zero
        return sympy.Add(
            *(
                math.comb(order, m) * shift ** (order - m) * stirling(m, j) * falling[j]
                for m in range(0 if central else order, order + 1)
                for j in range(m + 1)
            )
        )

    def _pgf(self, z: Expr) -> Expr:
        return super()._pgf(z) if self._generating is None else self._generating(z)

    def support(self) -> tuple[Expr, Expr]:
        """Return 0 and the size. Special values of the parameters may leave less."""
        return sympy.S.Zero, self._size
