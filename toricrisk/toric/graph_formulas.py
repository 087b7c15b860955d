"""The formulas of paths, rings and stars of n like firms.

A state weighs a for each default and b for each link whose ends both default. On a path or a ring, the states
with k defaults are counted by their number m of runs, and Z comes from the transfer matrix [[1, a], [1, a b]].
"""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property

import sympy
from sympy import Expr, KroneckerDelta, S

from toricrisk.arithmetic.binomial import binomial
from toricrisk.arithmetic.continued import Continued, continued
from toricrisk.arithmetic.lucas import Homogeneous, LucasV, Power
from toricrisk.arithmetic.sums import FiniteSum
from toricrisk.distribution.formula import index, whole_or_symbol
from toricrisk.errors import InputError
from toricrisk.toric.formulas import Formulas

FEWEST = {"path": 1, "ring": 3, "star": 1}


class GraphFormulas(Formulas):
    _fewest = FEWEST["path"]

    def _place(self, firm: Hashable) -> Expr:
        return whole_or_symbol(firm, "The position of a firm", 0, self._size - 1)

    def _at_any_size(self, value: Expr) -> Expr:
        """Rewrite a value so that SymPy knows its sign, where the least size settles it."""
        spare = sympy.Dummy(integer=True, nonnegative=True)
        return value.xreplace({self._size: self._fewest + spare}) if self._size.is_Symbol else value

    def _among(self, value: Expr, *places: Expr) -> Expr:
        """Have a formula refuse a size, or a position, that puts a firm past an end."""
        rooms = (room for place in places for room in (place + 1, self._size - place))
        return continued(
            value, *((sympy.Max(room, 0),) for room in rooms if not self._at_any_size(room).is_positive)
        )

    def _equal(self, k: Expr, end: Expr) -> Expr:
        return S.Zero if self._at_any_size(k - end).is_zero is False else KroneckerDelta(k, end)

    def _runs(self, term: Expr, m: sympy.Dummy, low: int, k: Expr, room: Expr) -> Expr:
        """Add a term over the numbers of runs from `low` on, as far as the k defaults and the `room` allow."""
        if any(self._at_any_size(high - low).is_negative for high in (k, room)):
            return S.Zero
        gap = self._at_any_size(room - k)
        return FiniteSum(
            term, (m, low, k if gap.is_nonnegative else room if gap.is_negative else sympy.Min(k, room))
        )


class RingFormulas(GraphFormulas):
    _fewest = FEWEST["ring"]

    def __init__(self, size: Expr, a: Expr, b: Expr, scale: Expr) -> None:
        self._size, self._a, self._b, self._scale = size, a, b, scale
        self._matrix = 1 + a * b, a * (b - 1)  # its trace and determinant

    def _weight(self, k: Expr) -> Expr:
        n, a, b = self._size, self._a, self._b
        m = index("mlr", n, k, a, b)
        ways = n / m * binomial(k - 1, m - 1) * binomial(n - k - 1, m - 1)
        mixed = self._runs(ways * b ** (k - m), m, 1, k, n - k)
        return a**k * (self._equal(k, S.Zero) + self._equal(k, n) * b**n + mixed)

    def _weights(self, z: Expr) -> Expr:
        return LucasV(self._size, 1 + self._a * self._b * z, self._matrix[1] * z)

    def _stays(self, steps: Expr) -> Expr:
        """Return the weight of the ways from a default to another, so many links on."""
        return Homogeneous(steps, *self._matrix) - Homogeneous(steps - 1, *self._matrix)

    def _one(self, firm: Hashable) -> Expr:
        self._place(firm)
        return self._stays(self._size) / self._total

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        i, j = self._place(u), self._place(v)
        return self._among(self._stays(abs(i - j)) * self._stays(self._size - abs(i - j)) / self._total, i, j)

    def _moments(self) -> tuple[Expr, Expr]:
        n, a, (t, d), total = self._size, self._a, self._matrix, self._total
        variance = n * a * t * Homogeneous(n - 1, t, d) / total + (n * (t - 2) / total) ** 2 * Power(d, n)
        return n * self._one(0), variance / ((t - 2) ** 2 + 4 * a)


class PathFormulas(GraphFormulas):
    """A default at either end of the path weighs `end` times as much as one inside."""

    def __init__(self, size: Expr, a: Expr, b: Expr, end: Expr, scale: Expr) -> None:
        self._size, self._a, self._b, self._end, self._scale = size, a, b, end, scale

    def _weight(self, k: Expr) -> Expr:
        n, a, b, end = self._size, self._a, self._b, self._end
        m = index("mlr", n, k, a, b, end)
        if end == 1:
            runs = self._runs(
                binomial(k - 1, m - 1) * binomial(n - k + 1, m) * b ** (k - m),
                m,
                1,
                k,
                n - k + 1,
            )
            return self._equal(k, S.Zero) + a**k * runs
        # Runs of defaults and of survivals alternate, and each end that defaults takes one of the latter away.
        mixed = (
            (ways * end**ends)
            * self._runs(
                binomial(k - 1, m - 1) * binomial(n - k - 1, m - ends) * b ** (k - m),
                m,
                max(ends, 1),
                k,
                n - k - 1 + ends,
            )
            for ends, ways in enumerate((1, 2, 1))
        )
        return self._equal(k, S.Zero) + a**k * sympy.Add(self._equal(k, n) * end**2 * b ** (n - 1), *mixed)

    def _continued(self, first: Expr, second: Expr, steps: Expr, z: Expr = S.One) -> Expr:
        """Continue a sequence of weights of longer and longer paths from its terms 0 and 1."""
        t, d = 1 + self._a * self._b * z, self._a * (self._b - 1) * z
        return first * Homogeneous(steps, t, d) + sympy.factor_terms(
            sympy.expand(second - t * first)
        ) * Homogeneous(steps - 1, t, d)

    def _weights(self, z: Expr) -> Expr:
        a, b, end = self._a * z, self._b, self._end
        if end == 1:
            return self._continued(S.One, 1 + a, self._size, z)
        return self._continued(1 + a * end**2, 1 + 2 * a * end + (a * end) ** 2 * b, self._size - 1, z)

    def _moments(self) -> tuple[Expr, Expr]:
        """Each default that is marked cuts the path, and so adds a factor to the generating function in n."""
        a, b, end = self._a, self._b, self._end
        t, d = 1 + a * b, a * (b - 1)
        ends = [end**2, 2 * end * (1 - end), (1 - end) ** 2]

        def marked(count: int, coefficients: Sequence[Expr]) -> Expr:
            terms = (
                c * Homogeneous(self._size - count - shift, *(t, d) * (count + 1))
                for shift, c in enumerate(coefficients)
            )
            return a * sympy.Add(*terms)

        singles, total = marked(1, ends), self._total
        pairs = marked(2, [b * x - (b - 1) * y for x, y in zip([*ends, 0], [0, *ends], strict=True)])
        return singles / total, (2 * a * pairs + singles) / total - (singles / total) ** 2

    def _one(self, firm: Hashable) -> Expr:
        return self._both(firm, firm)

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        a, b, end, (i, j) = self._a, self._b, self._end, map(self._place, (u, v))
        before, after = (
            self._continued(end, 1 + a * b * end, steps)
            for steps in (sympy.Min(i, j), self._size - 1 - sympy.Max(i, j))
        )
        return self._among(a * before * self._continued(S.One, a * b, abs(i - j)) * after / self._total, i, j)


class StarFormulas(GraphFormulas):
    """The centre, at position 0, survives or defaults; in each case the others are independent.

    `centre` holds the weights of its two states, and `leaf[x]` those of another firm's when it is in state x.
    """

    def __init__(
        self, size: Expr, centre: Sequence[Expr], leaf: Sequence[Sequence[Expr]], scale: Expr
    ) -> None:
        self._size, self._centre, self._leaf, self._scale = size, centre, leaf, scale

    def _power(self, x: Expr, n: Expr) -> Expr:
        return (
            x**n if x.is_positive or all(f.func is sympy.exp for f in sympy.Mul.make_args(x)) else Power(x, n)
        )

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

    def _moments(self) -> tuple[Expr, Expr]:
        leaves, (calm, bad) = self._size - 1, (self._given(x) / self._total for x in (0, 1))
        v, u = (one / (zero + one) for zero, one in self._leaf)
        within = leaves * (calm * v * (1 - v) + bad * u * (1 - u))
        return bad + leaves * (calm * v + bad * u), within + calm * bad * (1 + leaves * (u - v)) ** 2

    def _one(self, firm: Hashable) -> Expr:
        return self._both(firm, firm)

    def _both(self, u: Hashable, v: Hashable) -> Expr:
        firms = {self._place(u), self._place(v)}
        if not all(firm.is_Integer for firm in firms):
            raise InputError("In a star, give 0 for the centre, and 1 and 2 for any others.")
        weights = (self._given(x, leaves=len(firms - {0})) for x in (0, 1) if x or 0 not in firms)
        return sympy.Add(*weights) / self._total


class Matched(GraphFormulas):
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
        power = Power(self._r, self._distance(self._place(u), self._place(v)))
        return continued(power, (self._p,), (1 - self._p,)) if isinstance(self._r, Continued) else power


class MatchedPath(Matched):
    """A Markov chain, in which `steps[x][y]` is the chance that a firm in state x is followed by one in y."""

    def __init__(self, size: Expr, p: Expr, r: Expr, steps: Sequence[Sequence[Expr]]) -> None:
        self._size, self._p, self._r, self._steps = size, p, r, steps

    def _distance(self, i: Expr, j: Expr) -> Expr:
        return abs(i - j)

    def _weight(self, k: Expr) -> Expr:
        n, p, ((calm, starts), (stops, stays)) = self._size, self._p, self._steps
        m = index("mlr", n, k, p, self._r)

        def runs(ends: int, switches: Expr) -> Expr:
            """Of defaults there are m runs, and of survivals one more, less the ends that default."""
            term = binomial(k - 1, m - 1) * Power(stays, k - m) * Power(starts * stops, switches)
            term *= binomial(n - k - 1, m - ends) * Power(calm, n - k - 1 - m + ends)
            return self._runs(term, m, max(ends, 1), k, n - k - 1 + ends)

        pure = self._equal(k, S.Zero) * (1 - p) * calm ** (n - 1) + self._equal(k, n) * p * Power(
            stays, n - 1
        )
        return pure + (1 - p) * runs(0, m) + 2 * p * stops * runs(1, m - 1) + p * runs(2, m - 1)

    def _weights(self, z: Expr) -> Expr:
        n, p, r = self._size, self._p, self._r
        matrix = self._steps[0][0] + self._steps[1][1] * z, r * z
        return (1 - p + p * z) * Homogeneous(n - 1, *matrix) - r * z * Homogeneous(n - 2, *matrix)

    def _moments(self) -> tuple[Expr, Expr]:
        n, p, r = self._size, self._p, self._r
        return n * p, p * (1 - p) * (n + 2 * r * Homogeneous(n - 2, 2, 1, r, 0))


class MatchedStar(Matched, StarFormulas):
    def __init__(self, size: Expr, p: Expr, r: Expr, steps: Sequence[Sequence[Expr]]) -> None:
        super().__init__(size, (1 - p, p), steps, S.One)
        self._p, self._r = p, r

    def _distance(self, i: Expr, j: Expr) -> Expr:
        return sympy.Piecewise((0, sympy.Eq(i, j)), (1, sympy.Eq(i * j, 0)), (2, True))

    def _moments(self) -> tuple[Expr, Expr]:
        n, p, r = self._size, self._p, self._r
        return n * p, p * (1 - p) * (n + 2 * (n - 1) * r + (n - 1) * (n - 2) * r**2)
