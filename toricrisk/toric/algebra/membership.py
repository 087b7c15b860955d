"""Whether a binomial meets Bogdanov's Theorem 1, and whether a polynomial lies in the toric ideal."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic import choice, exact, integer
from toricrisk.errors import InputError, shown
from toricrisk.toric.algebra.binomial import Binomial
from toricrisk.toric.algebra.design import faces, firm_bit
from toricrisk.toric.firms import FirmGraph

Monomial: TypeAlias = tuple[tuple[int, int], ...]
"""Sorted pairs of a state and its exponent."""

_SYMBOL = r"p_?\{?([01]+)\}?"
_FACTOR = _SYMBOL + r"(?:\s*(?:\^|\*\*)\s*\{?([0-9]{1,9})\}?)?"


@dataclass(frozen=True)
class Condition:
    """One condition of Theorem 1, with its value on each monomial.

    Attributes
    ----------
    kind : str
        "firm" for equation (5), "link" for equation (6), or "degree".
    firms : tuple
        The firm, the link's two firms, or none.
    left, right : int
        The condition holds if these are equal.
    """

    kind: str
    firms: tuple[Any, ...]
    left: int
    right: int

    def __str__(self) -> str:
        place = " - ".join(shown(firm) for firm in self.firms)
        name = {"firm": f"(5) for firm {place}", "link": f"(6) for link {place}", "degree": "equal degree"}
        return f"{name[self.kind]}: {self.left} against {self.right}"


@dataclass(frozen=True, repr=False)
class BinomialCheck:
    """The outcome of `check_binomial`. It is true if every one of its `conditions` holds."""

    conditions: tuple[Condition, ...]

    @property
    def failures(self) -> tuple[Condition, ...]:
        """The conditions that fail."""
        return tuple(condition for condition in self.conditions if condition.left != condition.right)

    @property
    def holds(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        if self.holds:
            return f"<Holds: all {len(self.conditions)} conditions are met>"
        return f"<Fails {'; '.join(map(str, self.failures))}>"


def check_binomial(graph: FirmGraph, expression: Any, form: str) -> BinomialCheck:
    """Evaluate every condition of Theorem 1 on the two monomials."""
    evaluate = {"sum": _sums, "differential": _derivatives}[choice(form, "form", ("sum", "differential"))]
    terms = read_terms(expression, len(graph))
    if len(terms) != 2 or sum(terms.values()) != 0:
        raise InputError(
            f"{shown(expression)} is not one monomial minus another. To test any polynomial, use in_ideal."
        )
    first, second = sorted(terms, key=lambda monomial: terms[monomial].could_extract_minus_sign())
    places = [
        *(("firm", (firm,)) for firm in graph.firms),
        *(("link", (graph.firms[u], graph.firms[v])) for u, v in graph.links),
        ("degree", ()),
    ]
    rows = zip(places, evaluate(graph, first), evaluate(graph, second), strict=True)
    return BinomialCheck(tuple(Condition(*place, left, right) for place, left, right in rows))


def in_ideal(graph: FirmGraph, expression: Any) -> bool:
    """The ideal is the kernel of the monomial map, so the coefficients must cancel in each multidegree."""
    totals: dict[tuple[int, ...], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for monomial, coefficient in read_terms(expression, len(graph)).items():
        totals[_sums(graph, monomial)] += coefficient
    return all(total == 0 or (not total.is_Rational and total.equals(0)) for total in totals.values())


def _sums(graph: FirmGraph, monomial: Monomial) -> tuple[int, ...]:
    """The sums of (5) and (6), then the degree."""
    return tuple(sum(power for w, power in monomial if w & face == face) for face in faces(graph))


def _derivatives(graph: FirmGraph, monomial: Monomial) -> tuple[int, ...]:
    """The derivatives of the sum of xi^w at (1, ..., 1), of order one and two, then its value."""
    xi = sympy.symbols(f"xi:{len(graph)}")
    bits = [firm_bit(len(graph), position) for position in range(len(graph))]
    exponents = {tuple(int(bool(w & bit)) for bit in bits): power for w, power in monomial}
    total = sympy.Poly.from_dict(exponents, *xi, domain=sympy.ZZ)
    derivatives = [*(total.diff(x) for x in xi), *(total.diff(xi[u], xi[v]) for u, v in graph.links), total]
    return tuple(int(sum(derivative.coeffs())) for derivative in derivatives)


def read_terms(expression: Any, firms: int) -> dict[Monomial, sympy.Expr]:
    """Return the coefficient of each monomial of an expression, equation, binomial, vector or text."""
    if isinstance(expression, str):
        return _read_text(expression, firms)
    if isinstance(expression, Binomial):
        expression = expression.vector
    if isinstance(expression, list | tuple | np.ndarray | sympy.MatrixBase):
        return _read_vector(list(expression), firms)
    if isinstance(expression, sympy.Equality):
        expression = expression.lhs - expression.rhs
    if isinstance(expression, sympy.Poly):
        expression = expression.as_expr()
    terms = []
    for term in sympy.Add.make_args(sympy.expand(exact(expression, "The expression"))):
        coefficient, product = term.as_independent(*term.free_symbols, as_Add=False)
        powers: Counter[int] = Counter()
        for base, power in product.as_powers_dict().items() if term.free_symbols else ():
            if not (base.is_Symbol and sympy.S(power).is_Integer and power > 0):
                raise InputError(f"{shown(term)} is not a monomial in the symbols p_w. Clear denominators.")
            powers[_state(base.name, firms)] += int(power)
        terms.append((powers, coefficient if term.free_symbols else term))
    return _collected(terms)


def _collected(terms: list[tuple[Any, Any]]) -> dict[Monomial, sympy.Expr]:
    totals: dict[Monomial, sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for powers, coefficient in terms:
        totals[tuple(sorted(item for item in powers.items() if item[1]))] += coefficient
    return {monomial: total for monomial, total in totals.items() if total != 0}


def _state(name: str, firms: int) -> int:
    match = re.fullmatch(_SYMBOL, name)
    if match is None or len(match[1]) != firms:
        raise InputError(
            f"{shown(name)} is not a state of this model. Use the model's `symbols`, "
            f"which are named p_ and then a 0 or 1 for each of the {firms} firms."
        )
    return int(match[1], 2)


def _read_vector(entries: list[Any], firms: int) -> dict[Monomial, sympy.Expr]:
    if len(entries) != 2**firms:
        raise InputError(
            f"The vector has {len(entries):,} entries; it needs one for each of 2^{firms} states."
        )
    vector = [integer(entry, f"Entry {w} of the vector", None) for w, entry in enumerate(entries)]
    return _collected([({w: s * x for w, x in enumerate(vector) if s * x > 0}, s) for s in (1, -1)])


def _read_text(text: str, firms: int) -> dict[Monomial, sympy.Expr]:
    """Read ``a - b``, ``a - b = 0`` or ``a = b`` by pattern, so that the text is never evaluated."""
    sides = re.split("[-=\N{MINUS SIGN}]", re.sub(r"=\s*0\s*$", "", text))
    if len(sides) != 2 or not all(re.fullmatch(rf"\s*{_FACTOR}(?:[\s*]*{_FACTOR})*\s*", s) for s in sides):
        raise InputError(
            f"{shown(text)} is not a binomial such as 'p00*p11 - p01*p10'. "
            "Give any other polynomial as a SymPy expression in the model's `symbols`."
        )
    terms = []
    for side, sign in zip(sides, (1, -1), strict=True):
        powers: Counter[int] = Counter()
        for state, power in re.findall(_FACTOR, side):
            powers[_state(f"p_{state}", firms)] += int(power or 1)
        terms.append((powers, sign))
    return _collected(terms)
