"""Generating functions as SymPy expressions, and the default correlations that the model implies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar, exact
from toricrisk.arithmetic.vectors import Vector
from toricrisk.creditrisk.compound import Compound, reduced
from toricrisk.creditrisk.given import Terms
from toricrisk.creditrisk.sectors import Sectors
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown

DEFINITIONS = ("counts", "indicators", "first-order")


def argument(value: Any, name: str) -> sympy.Expr:
    """Return the argument of a generating function, made exact. It may be complex."""
    if isinstance(value, complex | np.complexfloating):
        return exact(value.real, name) + sympy.I * exact(value.imag, name)
    if isinstance(value, sympy.Expr) and value.is_extended_real is False and value.is_finite:
        return value.xreplace({atom: exact(atom, name) for atom in value.atoms(sympy.Float)})
    return exact(value, name)


def band_marks(compound: Compound, marks: Any) -> list[sympy.Expr]:
    """Return one argument for each band, from a sequence or from a mapping by the band's size."""
    sizes = compound.sizes.tolist()
    if isinstance(marks, Mapping):
        if unknown := [size for size in marks if size not in sizes]:
            raise InputError(f"No band has size {listed(unknown)}; the sizes are {listed(sizes)}.")
        marks = [marks.get(size, 1) for size in sizes]
    marks = list(marks) if is_array(marks) else [marks]
    if len(marks) != len(sizes):
        raise InputError(f"Give one argument for each of the {len(sizes):,} bands: {listed(sizes)}.")
    return [argument(mark, f"The argument of band {size}") for mark, size in zip(marks, sizes, strict=True)]


def log_derivative(compound: Compound, z: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr]:
    """Return A and B of G'/G = A/B, (27) and (29), with B = prod_k (1 - v_k Q_k) / (1 + v_k mu_k)."""
    if not isinstance(z, sympy.Symbol):
        raise InputError(f"z is {shown(z)}, but must be a SymPy symbol.")
    tops, bottoms = [], []
    for rates, v in zip(compound.rates(EXACT), compound.variances(EXACT), strict=True):
        terms = list(zip(rates / (1 + v * sum(rates)), compound.sizes.tolist(), strict=True))
        tops.append(sympy.Add(*(rate * size * z ** (size - 1) for rate, size in terms)))
        bottoms.append(1 - sympy.Add(*(v * rate * z**size for rate, size in terms)))
    top = sympy.Add(*(own * sympy.Mul(*bottoms[:k], *bottoms[k + 1 :]) for k, own in enumerate(tops)))
    return top, sympy.Mul(*bottoms)


def correlations(
    K: Arithmetic, sectors: Sectors, pds: Vector, obligors: np.ndarray, definition: str
) -> np.ndarray:
    """Return the matrix of p_A p_B sum_k w_Ak w_Bk v_k, divided by the two standard deviations."""
    if len(obligors) > (5000 if K.dtype is not object else 300):
        raise LimitError(f"A matrix for {len(obligors):,} obligors is too large. Name two of them.")
    weights, v = sectors.weights(K, obligors), sectors.gammas.variances(K)
    overlap, p = reduced(v, weights * v).dot(weights.T), pds.take(obligors).array(K)
    spreads = {"counts": 1 + p * overlap.diagonal(), "first-order": K.ones(len(p))}.get(definition)
    if spreads is None:
        spreads = K.array(1 - pds.at(obligors))
    scales = K.sqrt(p / spreads)
    matrix = overlap * np.multiply.outer(scales, scales)
    matrix[np.equal.outer(obligors, obligors)] = K.number(1)
    return matrix


def _are_linked(K: Arithmetic, terms: Terms, pair: np.ndarray) -> bool:
    """Say whether random factors join two obligors, at once or through obligors that are given to default."""
    bands, obligors = terms.bands[0], np.append(pair, terms.defaulted)
    weights = bands.sectors.weights(K, obligors) * bands.compound.variances(K)
    uses = np.logical_not(np.asarray(weights == 0, dtype=bool))
    reach = uses @ uses.T | np.equal.outer(obligors, obligors)
    return bool(np.linalg.matrix_power(reach, len(obligors))[0, 1])


def given_correlation(K: Arithmetic, terms: Terms, pair: np.ndarray, definition: str) -> Scalar:
    """Return the same for two obligors given some evidence, with their expected defaults for their PDs."""
    if pair[0] == pair[1]:
        return K.number(1)
    if not _are_linked(K, terms, pair):
        return K.number(0)
    rates, v = [bands.rates_of(K, pair) for bands in terms.bands], terms.bands[0].compound.variances(K)
    means = terms.mix(K, (own.sum(axis=1) for own in rates))
    gaps = [own.sum(axis=1) - means if not terms.is_plain else K.zeros(2) for own in rates]
    products = terms.mix(
        K, ((own * v) @ own.T + np.outer(gap, gap) for own, gap in zip(rates, gaps, strict=True))
    )
    spreads = (
        means + {"counts": products.diagonal(), "indicators": -means * means, "first-order": 0}[definition]
    )
    return products[0, 1] if products[0, 1] == 0 else products[0, 1] / K.sqrt(spreads[0] * spreads[1])
