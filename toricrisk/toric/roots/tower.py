"""Exact arithmetic in rational functions with roots adjoined, on FLINT's polynomials, for speed."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import sympy
from flint import arb, fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from toricrisk.arithmetic import Balls
from toricrisk.errors import LimitError
from toricrisk.toric.roots.coefficient import PolynomialRoot

_SPARE_ROOTS = 12


class Element:
    """A fraction in lowest terms, with its numerator reduced and no adjoined root in its denominator."""

    def __init__(self, tower: "Tower", top: fmpq_mpoly, bottom: fmpq_mpoly) -> None:
        if not bottom.is_one():
            common = top.gcd(bottom) * bottom.leading_coefficient()
            top, bottom = top / common, bottom / common
        self.tower, self.top, self.bottom = tower, top, bottom

    def _like(self, other: "Element | int | fmpq") -> "Element":
        return other if isinstance(other, Element) else self.tower.whole(self.tower.ring.constant(other))

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __add__(self, other: "Element | int") -> "Element":
        other = self._like(other)
        common = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / common, other.bottom / common
        return Element(self.tower, self.top * theirs + other.top * mine, mine * other.bottom)

    def __neg__(self) -> "Element":
        return self * -1

    def __sub__(self, other: "Element | int") -> "Element":
        return self + -other

    def __mul__(self, other: "Element | int | fmpq") -> "Element":
        other = self._like(other)
        return Element(self.tower, self.tower.reduced(self.top * other.top), self.bottom * other.bottom)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Element | int") -> "Element":
        return self * self._like(other).inverse

    def __pow__(self, power: int) -> "Element":
        base = self if power >= 0 else self.inverse
        if abs(power) < 2:
            return base if power else self._like(1)
        half = base ** (abs(power) // 2)
        return half * half * base if power % 2 else half * half

    @cached_property
    def inverse(self) -> "Element":
        """The characteristic polynomial gives a cofactor that clears one root after another."""
        tower, top, bottom = self.tower, self.bottom, self.top
        for slot, relation in reversed(tower.relations.items()):
            if bottom.degrees()[slot] > 0:
                last = len(tower.meanings) - 1
                characteristic = by_power(relation.resultant(tower.ring.gen(last) - bottom, slot), last)
                cofactor = 0 * bottom
                for power in range(max(characteristic), 0, -1):
                    cofactor = tower.reduced(cofactor * bottom + characteristic.get(power, 0))
                top, bottom = tower.reduced(top * cofactor), tower.reduced(bottom * cofactor)
        if bottom.is_zero():
            raise LimitError(
                "The radicals in this formula depend on each other. Write the marginals with fewer."
            )
        return Element(tower, top, bottom)

    def as_expr(self) -> sympy.Expr:
        """Return it in factors."""
        return self.tower.factored(self.top) / self.tower.factored(self.bottom)


class Tower:
    """The field of some expressions. Whatever is not a sum, a product, a power or a root is a variable.

    Attributes
    ----------
    meanings : what each variable of the ring stands for. Adjoined roots come first, the newest foremost, and
        the last variable is kept free for scratch work.
    relations : the monic polynomial of each adjoined root, by its variable.
    """

    def __init__(self, expressions: Iterable[sympy.Expr]) -> None:
        leaves = {leaf for expression in expressions for leaf in leaves_of(expression)}
        variables = sorted(
            (leaf for leaf in leaves if not (_is_radical(leaf) or _equation(leaf))),
            key=sympy.default_sort_key,
        )
        self._slots = len(leaves) - len(variables) + _SPARE_ROOTS
        self.meanings: list[sympy.Expr] = [*[sympy.S.Zero] * self._slots, *variables, sympy.S.Zero]
        self.ring = fmpq_mpoly_ctx.get(("v", len(self.meanings)), "lex")
        self.relations: dict[int, fmpq_mpoly] = {}
        self._known = {leaf: self.whole(self.ring.gen(k)) for k, leaf in enumerate(variables, self._slots)}

    def whole(self, polynomial: fmpq_mpoly) -> Element:
        return Element(self, polynomial, self.ring.constant(1))

    def reduced(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        for relation in reversed(self.relations.values()):
            polynomial = polynomial % relation
        return polynomial

    def element(self, value: sympy.Expr) -> Element:
        if value not in self._known:
            self._known[value] = self._converted(value)
        return self._known[value]

    def _converted(self, value: sympy.Expr) -> Element:
        if value.is_Rational:
            return self.whole(self.ring.constant(fmpq(int(value.p), int(value.q))))
        if value.is_Add or value.is_Mul:
            first, *rest = map(self.element, value.args)
            return sum(rest, first) if value.is_Add else math.prod(rest, start=first)
        if coefficients := _equation(value):
            return self.adjoin(list(map(self.element, coefficients)), value)
        if value.exp.is_Integer:
            return self.element(value.base) ** int(value.exp)
        if (root := sympy.Pow(value.base, sympy.Rational(1, value.exp.q), evaluate=False)) not in self._known:
            ends = [self.element(x) for x in (-value.base, *[sympy.S.Zero] * (value.exp.q - 1), sympy.S.One)]
            self._known[root] = self.adjoin(ends, value.base ** sympy.Rational(1, value.exp.q))
        return self._known[root] ** int(value.exp.p)

    def adjoin(self, coefficients: Sequence[Element], root: sympy.Expr) -> Element:
        """Return the root of a polynomial, whose constant comes first. It is written as `root`."""
        if (slot := min([self._slots, *self.relations]) - 1) < 0:
            raise LimitError("This formula needs too many different radicals. Give some symbols values.")
        monic, scale = [c / coefficients[-1] for c in coefficients], self.ring.constant(1)
        for c in monic:
            scale *= c.bottom / scale.gcd(c.bottom)
        degree, variable = len(monic) - 1, self.ring.gen(slot)
        self.meanings[slot] = root * self.factored(scale)
        self.relations[slot] = sum(
            c.top * scale ** (degree - k) / c.bottom * variable**k for k, c in enumerate(monic)
        )
        self._known[root] = Element(self, variable, scale)
        return self._known[root]

    def expanded(self, polynomial: fmpq_mpoly) -> sympy.Expr:
        return sympy.Add(
            *(
                sympy.Mul(
                    sympy.Rational(int(c.numerator), int(c.denominator)),
                    *(
                        meaning ** int(power)
                        for meaning, power in zip(self.meanings, powers, strict=True)
                        if power
                    ),
                )
                for powers, c in polynomial.terms()
            )
        )

    def factored(self, polynomial: fmpq_mpoly) -> sympy.Expr:
        constant, factors = polynomial.factor()
        number = sympy.Rational(int(constant.numerator), int(constant.denominator))
        parts = []
        for factor, power in factors:
            part = self.expanded(factor)
            if part.as_coeff_Add()[0] < 0:  # 1 - p reads better than p - 1
                part, number = -part, number * (-1) ** int(power)
            parts.append(part ** int(power))
        return sympy.Mul(number, *parts)

    def balls(
        self, K: Balls, values: Mapping[sympy.Expr, sympy.Expr], known: Mapping[sympy.Expr, arb]
    ) -> list[arb]:
        """Enclose each variable, given rational values for some symbols and balls for the rest."""
        parts = dict(known)
        return [K.substituted(meaning.xreplace(values), parts) for meaning in self.meanings]


def by_power(polynomial: fmpq_mpoly, variable: int) -> dict[int, fmpq_mpoly]:
    """Return the non-zero coefficient of each power of one variable."""
    terms: dict[int, dict[tuple[int, ...], fmpq]] = {}
    for powers, c in polynomial.terms():
        terms.setdefault(int(powers[variable]), {})[(*powers[:variable], 0, *powers[variable + 1 :])] = c
    return {power: polynomial.context().from_dict(part) for power, part in terms.items()}


def _is_radical(value: sympy.Expr) -> bool:
    return bool(value.is_Pow and value.exp.is_Rational and not value.exp.is_Integer)


def _equation(value: sympy.Expr) -> list[sympy.Expr]:
    """Return the coefficients, the constant first, if this is written as the root of a polynomial."""
    if isinstance(value, sympy.CRootOf):
        return list(value.poly.all_coeffs()[::-1])
    return list(value.args[1:]) if isinstance(value, PolynomialRoot) else []


def leaves_of(value: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the variables and the roots."""
    if _is_radical(value):
        yield value
    if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Rational):
        for part in value.args:
            yield from leaves_of(part)
    elif not value.is_Rational:
        yield value
        for part in _equation(value):
            yield from leaves_of(part)
