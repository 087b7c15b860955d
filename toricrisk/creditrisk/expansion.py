"""The first probabilities of each row's law, as balls or as exact expressions."""

import math
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Balls, series
from toricrisk.arithmetic.vectors import objects
from toricrisk.creditrisk.compound import Compound, reduced
from toricrisk.creditrisk.recursion import step
from toricrisk.errors import LimitError
from toricrisk.progress import track

MAX_BALL_CELLS = 4_000_000
"""Points times sectors, at up to 500 bits; more bits count in proportion."""
MAX_EXACT_WORK = 3e11
"""Multiplications times the bits of the fractions, to the power 1.5."""
MAX_EXACT_POINTS = 100_000
MAX_FORMULA_TERMS = 100_000
"""The terms of one probability, times the number of points."""


def dense(K: Arithmetic, sizes: np.ndarray, coefficients: np.ndarray, length: int) -> np.ndarray:
    """Return the first `length` coefficients of sum_j coefficients[j] z^sizes[j]."""
    polynomial = K.zeros(length)
    polynomial[sizes[sizes < length]] = coefficients[sizes < length]
    return polynomial


def require_room(K: Balls, cells: int) -> None:
    """Refuse a table of balls that is too large."""
    if cells * max(1, K.bits / 500) > MAX_BALL_CELLS:
        raise LimitError(
            f"This question needs {cells:,} values of {K.bits:,} bits, which is past the limit. "
            'Use precision="float64", fewer digits or a larger unit.'
        )


def ball_masses(K: Balls, compound: Compound, length: int) -> np.ndarray:
    """Expand z G'/G = sum_k z P_k' / (1 + v_k mu_k - v_k P_k), and then its exponential."""
    require_room(K, length * (len(compound.variances(K)) + 3))
    sizes, counts, slopes = compound.sizes, compound.counts(K), K.zeros(length)
    for row, v in enumerate(track(compound.variances(K), "Sectors")):
        source = dense(K, sizes, compound.rates(K)[row] * K.array(sizes), length)
        slopes += source if v == 0 else raised(K, compound, source, row)
    return series.exponential(K, compound.value(K, -counts), slopes)


def raised(K: Arithmetic, compound: Compound, source: np.ndarray, row: int) -> np.ndarray:
    """Divide a series by 1 - v_k Q_k."""
    v, rates = compound.variances(K)[row], compound.rates(K)[row]
    divisor = 1 + v * np.sum(rates)
    feedback = dense(K, compound.sizes, rates * (v / divisor), len(source))
    return series.quotient(K, source / divisor, feedback)


def exact_masses(compound: Compound, length: int, row: int) -> np.ndarray:
    """Return the masses of a row, as P(0) times a fraction or a polynomial in 1 / (1 + v_k mu_k)."""
    sizes, counts, v = compound.sizes, compound.counts(EXACT), compound.variances(EXACT)
    sizes = sizes[sizes < length]
    shrinks = objects(1 / (1 + x) for x in reduced(v, v * counts))
    stand_ins = {shrink: sympy.Dummy() for shrink in shrinks if not shrink.is_Rational}
    restored = {dummy: shrink for shrink, dummy in stand_ins.items()}
    rates = compound.rates(EXACT)[:, : len(sizes)].T
    given = [*v, *(stand_ins.get(shrink, shrink) for shrink in shrinks), *rates.flat]
    domain, elements = _in_one_domain(given)
    _require_small(length, sizes, given)
    v, shrinks = elements[: len(v)], elements[len(v) : 2 * len(v)]
    rates = elements[2 * len(v) :].reshape(rates.shape)
    table = np.empty((length, len(v)), dtype=object)
    table.fill(domain.zero)
    table[0] = shrinks
    for n in track(range(int(sizes.min(initial=length)), length), "Exact probabilities"):
        used = int(np.searchsorted(sizes, n, side="right"))
        table[n] = step(table[n - sizes[:used]], n, sizes[:used].astype(object), rates[:used], v) * shrinks
        if domain.is_PolynomialRing and len(table[n, 0]) * length > MAX_FORMULA_TERMS:
            raise LimitError(
                f"The formula at point {n} already has {len(table[n, 0]):,} terms, and {length:,} points are "
                "asked for. Ask for fewer, or give numbers for some of the symbols."
            )
    first = compound.value(EXACT, -counts)

    def expression(element: Any) -> sympy.Expr:
        value = reduced(compound.variances(EXACT), domain.to_sympy(element))
        return first * (value if value.is_Rational else sympy.factor_terms(value).xreplace(restored))

    return objects(map(expression, table[:, row]))


def _in_one_domain(values: list[sympy.Expr]) -> tuple[Any, np.ndarray]:
    """Fractions and polynomials multiply far faster than expressions, and stay collected."""
    if all(value.is_Rational for value in values):
        return sympy.QQ, objects(map(sympy.QQ.from_sympy, values))
    ring, elements = sympy.sring(values, domain=sympy.QQ)
    return ring.to_domain(), objects(elements)


def _require_small(length: int, sizes: np.ndarray, given: list[sympy.Expr]) -> None:
    denominators = {value.q for value in given if value.is_Rational}
    defaults = length / sizes.min(initial=length)
    bits = defaults * (math.lcm(*denominators).bit_length() + math.log2(length))
    if length > MAX_EXACT_POINTS or length * len(given) * bits**1.5 > MAX_EXACT_WORK:
        raise LimitError(
            f"Exact values at {length:,} points of this law would be too long. "
            "Ask for a number of digits instead, such as precision=50."
        )
