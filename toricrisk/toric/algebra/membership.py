"""Whether a binomial meets Bogdanov's Theorem 1, and whether a polynomial lies in the toric ideal."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic import choice, exact, integer
from toricrisk.errors import InputError, shown
from toricrisk.toric.algebra.binomial import Binomial
from toricrisk.toric.algebra.hierarchy import Hierarchy, cell_digits
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.algebra.notation import Shape, cell_number, cell_text

Monomial: TypeAlias = tuple[tuple[int, int], ...]
"""Sorted pairs of a state and its exponent."""

_SYMBOL = r"p_?\{?([0-9]+(?:[_,][0-9]+)*)\}?"
_FACTOR = _SYMBOL + r"(?:\s*(?:\^|\*\*)\s*\{?([0-9]{1,18})\}?)?"


@dataclass(frozen=True)
class Condition:
    """One condition of Theorem 1, with its value on each monomial.

    Attributes
    ----------
    kind : str
        "firm" for equation (5), "link" for equation (6), or "degree". Other models also have "margin", for
        a larger interaction or more levels, and "row", for a row of a bare matrix.
    firms : tuple
        The firm, the link's two firms, or none; a margin's pairs of a variable and a level; or the row.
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
        name |= {"margin": f"the margin {place.replace(' - ', ', ')}", "row": f"row {place}"}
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


def check_binomial(design: Design, expression: Any, form: str) -> BinomialCheck:
    """Evaluate every condition of Theorem 1 on the two monomials."""
    evaluate = {"sum": _sums, "differential": _derivatives}[choice(form, "form", ("sum", "differential"))]
    terms = read_terms(expression, design.shape)
    if len(terms) != 2 or sum(terms.values()) != 0:
        raise InputError(
            f"{shown(expression)} is not one monomial minus another. To test any polynomial, use in_ideal."
        )
    first, second = sorted(terms, key=lambda monomial: terms[monomial].could_extract_minus_sign())
    rows = enumerate(zip(evaluate(design, first), evaluate(design, second), strict=True))
    return BinomialCheck(tuple(Condition(*design.condition(row), *sides) for row, sides in rows))


def in_ideal(design: Design, expression: Any) -> bool:
    """The ideal is the kernel of the monomial map, so the coefficients must cancel in each multidegree."""
    totals: dict[tuple[int, ...], sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for monomial, coefficient in read_terms(expression, design.shape).items():
        totals[_sums(design, monomial)] += coefficient
    return all(total == 0 or (not total.is_Rational and total.equals(0)) for total in totals.values())


def _sums(design: Design, monomial: Monomial) -> tuple[int, ...]:
    """The multidegree. For a graph these are the sums of (5) and (6), then the degree."""
    totals = [0] * len(design.parameters)
    for cell, power in monomial:
        totals = [total + power * entry for total, entry in zip(totals, design.column(cell), strict=True)]
    return tuple(totals)


def _derivatives(design: Design, monomial: Monomial) -> tuple[int, ...]:
    """The derivatives of the sum of xi^w at (1, ..., 1), one for each row; the last is its value."""
    if not isinstance(design, Hierarchy) or set(design.shape) != {2}:
        raise InputError('The differential form belongs to variables with two levels. Use form="sum".')
    xi = sympy.symbols(f"xi:{len(design.shape)}")
    exponents = {tuple(cell_digits(w, design.shape)): power for w, power in monomial}
    total = sympy.Poly.from_dict(exponents, *xi, domain=sympy.ZZ)
    derivatives = [*(total.diff(*(xi[v] for v in term)) for term in design.terms), total]
    return tuple(int(sum(derivative.coeffs())) for derivative in derivatives)


def read_terms(expression: Any, shape: Shape) -> dict[Monomial, sympy.Expr]:
    """Return the coefficient of each monomial of an expression, equation, binomial, vector or text."""
    if isinstance(expression, str):
        return _read_text(expression, shape)
    if isinstance(expression, Binomial):
        expression = expression.vector
    if isinstance(expression, list | tuple | np.ndarray | sympy.MatrixBase):
        return _read_vector(list(expression), shape)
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
            powers[_state(base.name, shape)] += int(power)
        terms.append((powers, coefficient if term.free_symbols else term))
    return _collected(terms)


def _collected(terms: list[tuple[Any, Any]]) -> dict[Monomial, sympy.Expr]:
    totals: dict[Monomial, sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for powers, coefficient in terms:
        totals[tuple(sorted(item for item in powers.items() if item[1]))] += coefficient
    return {monomial: total for monomial, total in totals.items() if total != 0}


def _state(name: str, shape: Shape) -> int:
    match = re.fullmatch(_SYMBOL, name)
    if match is None or (state := cell_number(match[1].replace(",", "_"), shape)) is None:
        rule = f"run from p_{cell_text(0, shape)} to p_{cell_text(math.prod(shape) - 1, shape)}"
        if set(shape) == {2}:
            rule = f"are named p_ and then a 0 or 1 for each of the {len(shape)} firms"
        raise InputError(
            f"{shown(name)} is not a state of this model. Use the model's `symbols`, which {rule}."
        )
    return state


def _read_vector(entries: list[Any], shape: Shape) -> dict[Monomial, sympy.Expr]:
    if len(entries) != math.prod(shape):
        states = f"2^{len(shape)}" if set(shape) == {2} else shown(math.prod(shape))
        raise InputError(
            f"The vector has {len(entries):,} entries; it needs one for each of {states} states."
        )
    vector = [integer(entry, f"Entry {w} of the vector", None) for w, entry in enumerate(entries)]
    return _collected([({w: s * x for w, x in enumerate(vector) if s * x > 0}, s) for s in (1, -1)])


def _read_text(text: str, shape: Shape) -> dict[Monomial, sympy.Expr]:
    """Read ``a - b``, ``a - b = 0`` or ``a = b`` by pattern, so that the text is never evaluated."""
    sides = re.split("[-=\N{MINUS SIGN}]", re.sub(r"=\s*0\s*$", "", text))
    if len(sides) != 2 or not all(
        re.fullmatch(rf"\s*(?:1|{_FACTOR}(?:[\s*]*{_FACTOR})*)\s*", s) for s in sides
    ):
        raise InputError(
            f"{shown(text)} is not a binomial such as 'p00*p11 - p01*p10'. "
            "Give any other polynomial as a SymPy expression in the model's `symbols`."
        )
    terms = []
    for side, sign in zip(sides, (1, -1), strict=True):
        powers: Counter[int] = Counter()
        for state, power in re.findall(_FACTOR, side):
            powers[_state(f"p_{state}", shape)] += int(power or 1)
        terms.append((powers, sign))
    return _collected(terms)
