"""Toric laws of like firms as formulas in their number n and in the count k of defaults.

A state weighs a for each default and b for each link whose ends both default. On a path or a ring, the states
with k defaults are counted by their number m of runs, and Z comes from the transfer matrix [[1, a], [1, a b]].
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property

import sympy
from sympy import Expr, KroneckerDelta, S, binomial

from toricrisk.arithmetic import EXACT, Number, non_negative, probability
from toricrisk.arithmetic.lucas import Homogeneous, LucasV, Power
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.distribution.formula import CountFormula, index, whole_or_symbol
from toricrisk.distribution.law import Law, of_exposures
from toricrisk.distribution.symbolic_loss import Multiple
from toricrisk.errors import InputError, listed, shown
from toricrisk.toric.arguments import by_name
from toricrisk.toric.stated import Stated

_Z = sympy.Dummy("z")


class Formulas(ABC):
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

    def _moments(self) -> tuple[Expr | None, Expr | None]:
        """Return the mean and the variance."""
        slope = self._weights(_Z).diff(_Z)
        first, second = (x.xreplace({_Z: S.One}) / self._total for x in (slope, slope + slope.diff(_Z)))
        return first, second - first**2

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
        return (self._both(u, v) - p * q) / spread

    def _place(self, firm: Hashable) -> Expr:
        return whole_or_symbol(firm, "The position of a firm", 0, self._size - 1)


class RingFormulas(Formulas):
    def __init__(self, size: Expr, a: Expr, b: Expr, scale: Expr) -> None:
        self._size, self._a, self._b, self._scale = size, a, b, scale
        self._matrix = 1 + a * b, a * (b - 1)  # its trace and determinant

    def _weight(self, k: Expr) -> Expr:
        n, a, b = self._size, self._a, self._b
        m = index("mlr", n, k, a, b)
        ways = n / m * binomial(k - 1, m - 1) * binomial(n - k - 1, m - 1)
        mixed = FiniteSum(ways * b ** (k - m), (m, 1, sympy.Min(k, n - k)))
        return a**k * (KroneckerDelta(k, 0) + KroneckerDelta(k, n) * b**n + mixed)

    def _weights(self, z: Expr) -> Expr:
        return LucasV(self._size, 1 + self._a * self._b * z, self._matrix[1] * z)

    def _stays(self, steps: Expr) -> Expr:
        """Return the weight of the ways from a default to another, so many links on."""
        return Homogeneous(steps, *self._matrix) - Homogeneous(steps - 1, *self._matrix)

    def _one(self, firm: Hashable) -> Expr:
        self._place(firm)
        return self._stays(self._size) / self._total

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        gap = abs(self._place(u) - self._place(v))
        return self._stays(gap) * self._stays(self._size - gap) / self._total

    def _moments(self) -> tuple[Expr, Expr]:
        n, a, (t, d), total = self._size, self._a, self._matrix, self._total
        variance = n * a * t * Homogeneous(n - 1, t, d) / total + (n * (t - 2) / total) ** 2 * Power(d, n)
        return n * self._one(0), variance / ((t - 2) ** 2 + 4 * a)


class PathFormulas(Formulas):
    """A default at either end of the path weighs `end` times as much as one inside."""

    def __init__(self, size: Expr, a: Expr, b: Expr, end: Expr, scale: Expr) -> None:
        self._size, self._a, self._b, self._end, self._scale = size, a, b, end, scale

    def _weight(self, k: Expr) -> Expr:
        n, a, b, end = self._size, self._a, self._b, self._end
        m = index("mlr", n, k, a, b, end)
        if end == 1:
            runs = FiniteSum(
                binomial(k - 1, m - 1) * binomial(n - k + 1, m) * b ** (k - m),
                (m, 1, sympy.Min(k, n - k + 1)),
            )
            return KroneckerDelta(k, 0) + a**k * runs
        # Runs of defaults and of survivals alternate, and each end that defaults takes one of the latter away.
        mixed = (
            (ways * end**ends)
            * FiniteSum(
                binomial(k - 1, m - 1) * binomial(n - k - 1, m - ends) * b ** (k - m),
                (m, max(ends, 1), sympy.Min(k, n - k - 1 + ends)),
            )
            for ends, ways in enumerate((1, 2, 1))
        )
        return KroneckerDelta(k, 0) + a**k * sympy.Add(KroneckerDelta(k, n) * end**2 * b ** (n - 1), *mixed)

    def _continued(self, first: Expr, second: Expr, steps: Expr, z: Expr = S.One) -> Expr:
        """Continue a sequence of weights of longer and longer paths from its terms 0 and 1."""
        t, d = 1 + self._a * self._b * z, self._a * (self._b - 1) * z
        return first * Homogeneous(steps, t, d) + sympy.factor_terms(
            sympy.expand_mul(second - t * first)
        ) * Homogeneous(steps - 1, t, d)

    def _weights(self, z: Expr) -> Expr:
        a, b, end = self._a * z, self._b, self._end
        if end == 1:
            return self._continued(S.One, 1 + a, self._size, z)
        return self._continued(1 + a * end**2, 1 + 2 * a * end + (a * end) ** 2 * b, self._size - 1, z)

    def _one(self, firm: Hashable) -> Expr:
        return self._both(firm, firm)

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        a, b, end, (i, j) = self._a, self._b, self._end, map(self._place, (u, v))
        before, after = (
            self._continued(end, 1 + a * b * end, steps)
            for steps in (sympy.Min(i, j), self._size - 1 - sympy.Max(i, j))
        )
        return a * before * self._continued(S.One, a * b, abs(i - j)) * after / self._total


class StarFormulas(Formulas):
    """The centre, at position 0, survives or defaults; in each case the others are independent.

    `centre` holds the weights of its two states, and `leaf[x]` those of another firm's when it is in state x.
    """

    def __init__(
        self, size: Expr, centre: Sequence[Expr], leaf: Sequence[Sequence[Expr]], scale: Expr
    ) -> None:
        self._size, self._centre, self._leaf, self._scale = size, centre, leaf, scale

    def _power(self, x: Expr, n: Expr) -> Expr:
        return x**n if x.is_positive or x.func is sympy.exp else Power(x, n)

    def _weight(self, k: Expr) -> Expr:
        n = self._size
        return sympy.Add(
            *(
                weight * binomial(n - 1, k - x) * self._power(one, k - x) * self._power(zero, n - 1 - k + x)
                for x, (weight, (zero, one)) in enumerate(zip(self._centre, self._leaf, strict=True))
            )
        )

    def _given(self, x: int, z: Expr = S.One, leaves: int = 0) -> Expr:
        """Return the weight with the centre in state x, and so many named others in default."""
        zero, one = self._leaf[x]
        rest = self._size - 1 - leaves
        return (
            self._centre[x]
            * z**x
            * one**leaves
            * ((zero + one) ** rest if z == 1 else Power(zero + one * z, rest))
        )

    def _weights(self, z: Expr) -> Expr:
        return self._given(0, z) + self._given(1, z)

    def _one(self, firm: Hashable) -> Expr:
        return self._both(firm, firm)

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        firms = {self._place(u), self._place(v)}
        if not all(firm.is_Integer for firm in firms):
            raise InputError("In a star, give 0 for the centre, and 1 and 2 for any others.")
        weights = (self._given(x, leaves=len(firms - {0})) for x in (0, 1) if x or 0 not in firms)
        return sympy.Add(*weights) / self._total


class Matched(Formulas):
    """A tree of like firms with the PD p, and the default correlation r on each link: r^d at a distance of d."""

    _p: Expr
    _r: Expr

    @abstractmethod
    def _distance(self, i: Expr, j: Expr) -> Expr: ...

    @cached_property
    def _total(self) -> Expr:
        return S.One

    def partition_function(self) -> Expr:
        """Return Z, which is 1 over the probability that nobody defaults."""
        return 1 / self._weight(S.Zero)

    def _one(self, firm: Hashable) -> Expr:
        self._place(firm)
        return self._p

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        p = self._p
        return p**2 + p * (1 - p) * Power(self._r, self._distance(self._place(u), self._place(v)))

    def default_correlation(self, u: Hashable, v: Hashable) -> Expr:
        if self._p in (0, 1):
            return super().default_correlation(u, v)
        return Power(self._r, self._distance(self._place(u), self._place(v)))


class MatchedPath(Matched):
    """A Markov chain, in which a default follows a survival with the chance `starts`, and a default with `stays`."""

    def __init__(self, size: Expr, p: Expr, r: Expr, starts: Expr, stays: Expr) -> None:
        self._size, self._p, self._r, self._starts, self._stays = size, p, r, starts, stays

    def _distance(self, i: Expr, j: Expr) -> Expr:
        return abs(i - j)

    def _weight(self, k: Expr) -> Expr:
        n, p, u, v = self._size, self._p, self._stays, self._starts
        m = index("mlr", n, k, p, u, v)

        def runs(ends: int, switches: Expr) -> Expr:
            """Of defaults there are m runs, and of survivals one more, less the ends that default."""
            term = binomial(k - 1, m - 1) * Power(u, k - m) * Power(v * (1 - u), switches)
            term *= binomial(n - k - 1, m - ends) * Power(1 - v, n - k - 1 - m + ends)
            return FiniteSum(term, (m, max(ends, 1), sympy.Min(k, n - k - 1 + ends)))

        pure = KroneckerDelta(k, 0) * (1 - p) * (1 - v) ** (n - 1) + KroneckerDelta(k, n) * p * Power(
            u, n - 1
        )
        return pure + (1 - p) * runs(0, m) + 2 * p * (1 - u) * runs(1, m - 1) + p * runs(2, m - 1)

    def _weights(self, z: Expr) -> Expr:
        n, p, r = self._size, self._p, self._r
        matrix = 1 - self._starts + self._stays * z, r * z
        return (1 - p + p * z) * Homogeneous(n - 1, *matrix) - r * z * Homogeneous(n - 2, *matrix)

    def _moments(self) -> tuple[Expr, Expr]:
        n, p, r = self._size, self._p, self._r
        return n * p, p * (1 - p) * (n + 2 * r * Homogeneous(n - 2, 2, 1, r, 0))


class MatchedStar(Matched, StarFormulas):
    def __init__(self, size: Expr, p: Expr, r: Expr, starts: Expr, stays: Expr) -> None:
        super().__init__(size, (1 - p, p), ((1 - starts, starts), (1 - stays, stays)), S.One)
        self._p, self._r = p, r

    def _distance(self, i: Expr, j: Expr) -> Expr:
        return sympy.Piecewise((0, sympy.Eq(i, j)), (1, sympy.Eq(i * j, 0)), (2, True))

    def _moments(self) -> tuple[Expr, Expr]:
        n, p, r = self._size, self._p, self._r
        return n * p, p * (1 - p) * (n + 2 * (n - 1) * r + (n - 1) * (n - 2) * r**2)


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
        return self._mean_of(k[s] * (k[t] - int(s == t))) / pairs / self._total

    def probability(self, counts: object) -> Expr:
        """Return the chance of exactly these numbers of defaults, given by sector or in the sectors' order."""
        names = self._stated.names
        values = by_name(counts, names, "counts", None, "sector")
        state = [
            whole_or_symbol(k, f"The count of {shown(name)}", 0, size)
            for k, name, size in zip(values, names, self._sizes, strict=True)
        ]
        return self._state(state) / self._total
