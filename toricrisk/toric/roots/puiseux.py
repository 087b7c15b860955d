"""The series of a probability in fractional powers, from the Newton polygon of its polynomial.

The polygon gives the series of every root exactly. Ours is picked out by numeric fits at a tiny value of the
variable, and at scattered values of any other symbols, which must all agree.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import sympy
from flint import arb, arb_poly, fmpq, fmpq_poly

from toricrisk.arithmetic import NeedsMoreDigits, working_bits
from toricrisk.arithmetic.balls import midpoint
from toricrisk.errors import InputError, LimitError
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.reduction import link_cells
from toricrisk.toric.roots.coefficient import PolynomialRoot
from toricrisk.toric.roots.defining import X, cell_polynomial
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.resultants import value_at
from toricrisk.toric.roots.tower import Element, Tower, by_power

_SAMPLES = 12
_BITS = 1024
_MATCH = 2.0**-12


def puiseux(
    family: Family, state: int, t: sympy.Symbol, order: Fraction, start: sympy.Expr, budget: Budget
) -> dict[Fraction, sympy.Expr]:
    """Return the coefficients of the powers below `order`, for small t > 0.

    The marginals are polynomials in t, and `start` is the probability at t = 0.
    """
    branch, terms = _Branch(family, state, t, order, start, budget), {}
    while step := branch.next_term():
        terms[step[0]] = step[1].as_expr()
    return terms


class _Branch:
    """What is left of the root y after the terms so far. `_rows[i][k]` is the coefficient of y^i t^k."""

    def __init__(
        self, family: Family, state: int, t: sympy.Symbol, order: Fraction, start: sympy.Expr, budget: Budget
    ) -> None:
        self._family, self._state, self._t, self._order = family, state, t, order
        self._start, self._budget = start, budget
        numbers = sympy.Tuple(*family.marginals).atoms(sympy.Rational)
        self._depth = 360 + 12 * max((int(max(abs(x.p), x.q)).bit_length() for x in numbers), default=0)
        self._tiny = {t: sympy.Rational(1, 2**self._depth)}
        if not (samples := family.samples(_SAMPLES, self._tiny)):
            raise InputError(
                "The marginals were not found to be feasible on that side of the point. For a series from below, "
                'pass dir="-".'
            )
        self._samples = samples
        polynomial = cell_polynomial(family, state, budget)
        self._tower = tower = Tower([polynomial, t])
        self._y, place = tower.meanings.index(X), tower.meanings.index(t)
        rows = by_power(tower.element(polynomial).top, self._y)
        if not max(rows, default=0):
            raise LimitError(
                "The polynomial of this probability vanishes along these marginals, and gives no series."
            )
        self._rows = [
            {Fraction(k): tower.whole(c) for k, c in by_power(rows[i], place).items()} if i in rows else {}
            for i in range(max(rows) + 1)
        ]
        self._terms: list[tuple[Fraction, Element]] = []

    def next_term(self) -> tuple[Fraction, Element] | None:
        self._budget.check()
        last = self._terms[-1][0] if self._terms else Fraction(-1, 10**6)
        lowest = {i: k for i, row in enumerate(self._rows) if (k := self._lowest(row)) is not None}
        edges = [(power, edge) for power, edge in _edges(lowest) if power > last]
        if all(power >= self._order for power, _ in edges):
            return None
        if len(edges) == 1 and edges[0][1] == [0, 1]:  # only one root is left
            power = edges[0][0]
            term = power, -self._rows[0][lowest[0]] / self._rows[1][lowest[1]]
            self._shift(*term, until=lowest[1] + self._order)
        elif chosen := self._choose([edge for edge in edges if edge[0] < self._order], lowest):
            term = chosen
            self._shift(*term, until=math.inf)
        else:
            return None
        self._terms.append(term)
        return term

    def _lowest(self, row: dict[Fraction, Element]) -> Fraction | None:
        """Return the least power that is really there. Radicals may depend on each other, and hide a zero."""
        for power in sorted(row):
            if row[power] and not (self._tower.relations and self._vanishes(row[power])):
                return power
            del row[power]
        return None

    def _points(self, bits: int) -> Iterator[list[arb]]:
        for sample in self._samples:
            with working_bits(bits) as K:
                point = self._tower.balls(K, sample, {X: arb(0), self._t: arb(0)})
            yield point

    def _vanishes(self, value: Element) -> bool:
        with working_bits(_BITS):
            return all(value_at(value.top, point).contains(0) for point in self._points(_BITS))

    def _shift(self, power: Fraction, c: Element, until: Fraction | float) -> None:
        """Replace y by c t^power + y, and drop what is of the order `until`, now that y is smaller."""
        rows = self._rows
        for i, row in enumerate(rows):
            rows[i] = {k: value for k, value in row.items() if k + i * power < until}
        for first in range(len(rows) - 1):
            for i in range(len(rows) - 2, first - 1, -1):
                self._budget.check()
                for k, value in rows[i + 1].items():
                    rows[i][k + power] = value * c + rows[i][k + power] if k + power in rows[i] else value * c

    def _choose(
        self, edges: list[tuple[Fraction, list[int]]], lowest: dict[int, Fraction]
    ) -> tuple[Fraction, Element] | None:
        """Return the term that the numeric fits follow, or None if it is too small to be wanted."""
        tower, matches = self._tower, []
        y, zero = tower.whole(tower.ring.gen(self._y)), tower.element(sympy.S.Zero)
        polynomials = [
            sum((self._rows[i][lowest[i]] * y ** (i - edge[0]) for i in edge), zero) for _, edge in edges
        ]
        self._cover(polynomials)
        with working_bits(bits := self._depth * (math.ceil(self._order) + 1) + _BITS) as K:
            points, rests = list(self._points(bits)), []
            for sample, point in zip(self._samples, points, strict=True):
                self._budget.check()
                earlier = sum(_value(c, point) * self._size(power) for power, c in self._terms)
                rests.append(self._family.at({**sample, **self._tiny}).cells(K)[self._state] - earlier)
            for (power, _), whole in zip(edges, polynomials, strict=True):
                guesses = [rest / self._size(power) for rest in rests]
                for factor, _ in whole.top.factor()[1]:
                    parts = by_power(factor, self._y)
                    coefficients = [tower.whole(parts.get(i, 0 * factor)) for i in range(max(parts) + 1)]
                    if all(_is_root(coefficients, *at) for at in zip(guesses, points, strict=True)):
                        matches.append((power, coefficients, guesses))
            negligible = self._size((max(power for power, _ in edges) + self._order) / 2)
            if not matches and all(abs(rest) < negligible for rest in rests):
                return None
            if len(matches) == 1 and (root := self._root(*matches[0])) is not None:
                return matches[0][0], root
        raise InputError(
            "No one series was found for all the values that the other symbols may take. Give them values, or "
            "write the marginals in symbols that are declared positive and keep to one case."
        )

    def _size(self, power: Fraction) -> arb:
        return arb(2) ** arb(fmpq(-self._depth * power.numerator, power.denominator))

    def _root(self, power: Fraction, coefficients: list[Element], guesses: list[arb]) -> Element | None:
        """Name the root of an edge's factor that has these values at the samples."""
        tower = self._tower
        if len(coefficients) == 2:
            return -coefficients[0] / coefficients[1]
        for cell in link_cells(self._family.links, self._family.marginals).values():
            # Over radicals the factor may split unseen, and then often at the term of a link's own cell.
            if tower.relations and (c := _coefficient(cell, self._t, power)) != 0 and self._takes(c, guesses):
                root = tower.element(c)
                if not sum(coefficient * root**i for i, coefficient in enumerate(coefficients)):
                    return root
        step = math.gcd(*(i for i, c in enumerate(coefficients) if c))
        written = [c.as_expr() for c in coefficients]
        if power == 0 and self._start.atoms(sympy.Function):
            return tower.adjoin(coefficients, self._start)
        if len(written[::step]) <= 3:
            candidates = [
                self._radical(w, step) * (1 if guesses[0] > 0 else -1) for w in _roots(coefficients[::step])
            ]
            return next((tower.element(c) for c in candidates if self._takes(c, guesses)), None)
        if all(c.is_Rational for c in written):
            roots = sympy.Poly(written[::-1], sympy.Symbol("x")).real_roots()
        else:  # the largest and the smallest first, since they keep their number when others turn complex
            places = (place for k in range(len(written) - 1) for place in (-1 - k, k))
            roots = [PolynomialRoot(place, *(c / written[-1] for c in written)) for place in places]
        return next((tower.adjoin(coefficients, root) for root in roots if self._takes(root, guesses)), None)

    def _cover(self, polynomials: list[Element]) -> None:
        """With one other symbol, sample every interval between the values at which roots meet, or run to 0 or far."""
        tower, symbols = self._tower, list(self._samples[0])
        if len(symbols) != 1 or symbols[0] not in tower.meanings:
            return
        place, critical = tower.meanings.index(symbols[0]), fmpq_poly([1])
        for polynomial in polynomials:
            factors = (factor for factor, _ in polynomial.top.factor_squarefree()[1])
            simple = math.prod(factors, start=tower.ring.constant(1))
            ends = by_power(polynomial.top, self._y)
            norm = simple.discriminant(self._y) * ends[min(ends)] * ends[max(ends)]
            for slot, relation in reversed(tower.relations.items()):
                norm = relation.resultant(norm, slot)
            parts = by_power(norm, place)
            if parts and all(part.is_constant() for part in parts.values()):
                critical *= fmpq_poly(
                    [parts[k].coeffs()[0] if k in parts else 0 for k in range(max(parts) + 1)]
                )
        with working_bits(128):
            cuts = sorted(midpoint(x.real) for x, _ in critical.numer().complex_roots() if x.imag.is_zero())
        for low, high in pairwise([cuts[0] - 1, *cuts, cuts[-1] + 1] if cuts else []):
            if not any(low < sample[symbols[0]] < high for sample in self._samples):
                inside = (low + (high - low) * Fraction(4321, 9973)).limit_denominator(
                    int(10**6 / (high - low)) + 10**6
                )
                if self._family.at(self._tiny).admits(sample := {symbols[0]: sympy.Rational(inside)}):
                    self._samples.append(sample)

    def _values(self, value: sympy.Expr) -> Iterator[arb]:
        with working_bits(_BITS) as K:
            return iter([K.number(value.xreplace(sample)) for sample in self._samples])

    def _takes(self, value: sympy.Expr, guesses: list[arb]) -> bool:
        try:
            return all(
                abs(x / guess - 1) < 4 * _MATCH for x, guess in zip(self._values(value), guesses, strict=True)
            )
        except (InputError, NeedsMoreDigits):  # it is not real
            return False

    def _radical(self, value: sympy.Expr, degree: int) -> sympy.Expr:
        """Return a root of the absolute value, factor by factor where the samples agree on their signs."""
        parts, doubtful = [], sympy.S.One
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(value)):
            try:
                signs = {1 if x > 0 else -1 for x in self._values(base)}
            except InputError:
                return sympy.S.Zero
            if len(signs) == 1:
                parts.append((signs.pop() * base) ** (power / degree))
            else:
                doubtful *= base**power
        sign = 1 if next(self._values(doubtful)) > 0 else -1
        return sympy.Mul(*parts, (sign * doubtful) ** sympy.Rational(1, degree))


def _coefficient(polynomial: sympy.Expr, t: sympy.Symbol, power: Fraction) -> sympy.Expr:
    return sympy.Poly(polynomial, t).nth(int(power)) if power.denominator == 1 else sympy.S.Zero


def _roots(coefficients: list[Element]) -> list[sympy.Expr]:
    """Solve an equation of the first or second degree."""
    if len(coefficients) == 2:
        return [(-coefficients[0] / coefficients[1]).as_expr()]
    c, b, a = coefficients
    root = sympy.sqrt((b * b - a * c * 4).as_expr())
    return [(sign * root - b.as_expr()) / (2 * a.as_expr()) for sign in (1, -1)]


def _value(element: Element, point: list[arb]) -> arb:
    return value_at(element.top, point) / value_at(element.bottom, point)


def _is_root(coefficients: list[Element], guess: arb, point: list[arb]) -> bool:
    f = arb_poly([_value(c, point) for c in coefficients])
    return bool(abs(f(guess)) < _MATCH * abs(guess * f.derivative()(guess)))


def _edges(lowest: dict[int, Fraction]) -> Iterator[tuple[Fraction, list[int]]]:
    """Yield the edges of the lower hull: the power of t that their roots start with, and their powers of y."""
    left = min(lowest)
    while slopes := {i: (lowest[left] - k) / (i - left) for i, k in lowest.items() if i > left}:
        power = max(slopes.values())
        edge = [left, *sorted(i for i, slope in slopes.items() if slope == power)]
        yield power, edge
        left = edge[-1]
