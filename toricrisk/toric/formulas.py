"""Toric laws of like firms as formulas in their number n and in the count k of defaults."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, S

from toricrisk.arithmetic import EXACT, Number, non_negative, probability
from toricrisk.arithmetic.binomial import binomial
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.distribution.formula import CountFormula, FormulaLaw, index, whole_or_symbol
from toricrisk.distribution.law import Law, of_exposures
from toricrisk.distribution.symbolic_loss import Multiple
from toricrisk.errors import InputError, listed, shown
from toricrisk.toric.arguments import by_name, sector_amounts
from toricrisk.toric.stated import Stated
from toricrisk.tracing import Traced


class Formulas(Traced, ABC):
    """A law of like firms. Every answer is a SymPy expression, which stays right under substitution."""

    _size: Expr
    _scale: Expr = S.One
    """The weight of the state without defaults, in the convention of the parameters."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._size} firms>"

    def _repr_latex_(self) -> str:
        return self.defaults()._repr_latex_()

    @abstractmethod
    def _weight(self, k: Expr) -> Expr:
        """Return the weight of the states with k defaults."""

    @abstractmethod
    def _weights(self, z: Expr) -> Expr:
        """Return the sum over k of that weight times z^k."""

    @abstractmethod
    def _one(self, firm: Hashable) -> Expr: ...

    @abstractmethod
    def _both(self, u: Hashable, v: Hashable) -> Expr: ...

    @cached_property
    def _total(self) -> Expr:
        return self._weights(S.One)

    @abstractmethod
    def _moments(self) -> tuple[Expr, Expr]:
        """Return the mean and the variance."""

    def _pgf(self, z: Expr) -> Expr:
        return self._weights(z) / self._total

    def partition_function(self) -> Expr:
        """Return Z, the sum of the states' weights in the convention that the parameters were given in."""
        return self._scale * self._total

    def defaults(self) -> CountFormula:
        """Return the law of the number of defaults, whose `pmf`, `cdf` and `sf` also take a symbol."""
        return CountFormula(self._size, self._weight, *self._moments(), self._pgf, self._total)

    def losses(self, exposure: Number, lgd: Number = 1) -> Law:
        """Return the law of the loss when each firm has this exposure and LGD."""
        amount = non_negative(exposure, "exposure")
        return of_exposures(
            Multiple(self.defaults(), amount * probability(lgd, "lgd")), [self._size * amount]
        )

    def default_probability(self, firm: Hashable) -> Expr:
        """Return the PD of the firm at a position from 0 to n - 1, which may be a symbol; or of a sector."""
        return self._one(firm)

    def joint_pd(self, u: Hashable, v: Hashable) -> Expr:
        """Return the probability that both default. Of sectors, these are two different firms."""
        return self._both(u, v)

    def default_correlation(self, u: Hashable, v: Hashable) -> Expr:
        """Return the correlation of the defaults of the two firms of `joint_pd`."""
        p, q = self._one(u), self._one(v)
        if {p, q} & {0, 1}:
            raise InputError("There is no default correlation, since a firm's fate is certain.")
        spread = p * (1 - p) if p == q else sympy.sqrt(p * (1 - p) * q * (1 - q))
        return continued((self._both(u, v) - p * q) / spread, (p,), (q,))


class _SectorLoss(FormulaLaw):
    """`loss` is an expression in the sectors' counts, and `weighed` sums one such times the states' weights."""

    quantity = "loss"

    def __init__(self, loss: Expr, most: Expr, weighed: Callable[[Expr], Expr], total: Expr) -> None:
        self._loss, self._most, self._weighed, self._total = loss, most, weighed, total

    def __repr__(self) -> str:
        return f"<Formulas for the law of a loss of up to {self._most}>"

    def _mean_of(self, f: Callable[[Expr], Expr]) -> Expr:
        return self._weighed(f(self._loss)) / self._total

    def support(self) -> tuple[Expr, Expr]:
        return S.Zero, self._most


class SectorFormulas(Formulas):
    """Sectors, of which some have a symbol for their size. There is one sum over each sector's count."""

    def __init__(self, sizes: Sequence[Expr], stated: Stated) -> None:
        self._sizes, self._stated, self._eta = sizes, stated, [EXACT.number(x) for x in stated.eta]
        self._size, self._scale = sympy.Add(*sizes), sympy.exp(EXACT.number(stated.offset))
        first = index("mlr", *sizes, *self._eta)
        many = [sympy.Dummy(f"{first.name}_{s}", integer=True) for s in range(1, len(sizes) + 1)]
        self._counts = many if len(sizes) > 1 else [first]

    def _state(self, k: Sequence[Expr]) -> Expr:
        pairs = (k[s] * (k[s] - 1) / 2 if s == t else k[s] * k[t] for s, t in self._stated.links)
        powers = (
            x.args[0] ** feature if isinstance(x, sympy.log) else sympy.exp(x * feature)
            for x, feature in zip(self._eta, (*k, *pairs), strict=True)
        )
        return sympy.Mul(*map(binomial, self._sizes, k), *powers)

    def _summed(self, term: Expr, sectors: Sequence[int]) -> Expr:
        for s in sectors:
            term = FiniteSum(term, (self._counts[s], 0, self._sizes[s]))
        return term

    def _mean_of(self, value: Expr) -> Expr:
        return self._summed(value * self._state(self._counts), range(len(self._sizes)))

    def _weight(self, k: Expr) -> Expr:
        """The last sector has the defaults that are left."""
        others = self._counts[:-1]
        if not others:
            return self._state([k])
        left = k - sympy.Add(*others[:-1])
        inner = FiniteSum(
            self._state([*others, left - others[-1]]),
            (others[-1], sympy.Max(0, left - self._sizes[-1]), sympy.Min(left, self._sizes[-2])),
        )
        return self._summed(inner, range(len(others) - 1))

    def _weights(self, z: Expr) -> Expr:
        return self._mean_of(z ** sympy.Add(*self._counts))

    def _moments(self) -> tuple[Expr, Expr]:
        first, second = (self._mean_of(sympy.Add(*self._counts) ** n) / self._total for n in (1, 2))
        return first, second - first**2

    def _sector(self, name: Hashable) -> int:
        if name not in (names := list(self._stated.names)):
            raise InputError(f"{shown(name)} is not a sector; those are {listed(names)}.")
        return names.index(name)

    def _one(self, firm: Hashable) -> Expr:
        s = self._sector(firm)
        return self._mean_of(self._counts[s]) / self._sizes[s] / self._total

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        k, n, s, t = self._counts, self._sizes, self._sector(u), self._sector(v)
        if (pairs := n[s] * (n[t] - int(s == t))) == 0:
            raise InputError(f"That takes 2 firms of {shown(u)}, which has 1.")
        return continued(self._mean_of(k[s] * (k[t] - int(s == t))) / pairs / self._total, (pairs,))

    def losses(self, exposure: Any, lgd: Any = 1) -> Law:
        """Return the law of the loss, given the exposure and LGD of one firm of each sector."""
        exposures, lgds = (EXACT.array(x) for x in sector_amounts(self._stated.names, exposure, lgd))
        amounts, whole = exposures * lgds, exposures * EXACT.array(self._sizes)
        if len(set(amounts)) == 1:
            return of_exposures(Multiple(self.defaults(), amounts[0]), whole)
        loss, most = (sympy.Add(*(amounts * EXACT.array(k))) for k in (self._counts, self._sizes))
        return of_exposures(_SectorLoss(loss, most, self._mean_of, self._total), whole)

    def probability(self, counts: object) -> Expr:
        """Return the chance of exactly these numbers of defaults, given by sector or in the sectors' order."""
        names = self._stated.names
        values = by_name(counts, names, "counts", None, "sector")
        state = [
            whole_or_symbol(k, f"The count of {shown(name)}", 0, size)
            for k, name, size in zip(values, names, self._sizes, strict=True)
        ]
        return self._state(state) / self._total
