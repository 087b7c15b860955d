"""What `LogLinearModel.fit` must match: the mean of each row of the design matrix, made exact."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.arithmetic import rational
from toricrisk.arithmetic.vectors import readable
from toricrisk.errors import InfeasibleError, InputError, LimitError, listed, shown
from toricrisk.toric.algebra.hierarchy import Hierarchy, Term
from toricrisk.toric.algebra.lattices import pivots
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.arguments import is_sequence
from toricrisk.toric.calibration.faces import basis
from toricrisk.toric.cells import Cells

MAX_PARAMETERS = 1000
MAX_SPAN = 10**9
_ROUNDING = Fraction(1, 10**12)


def free_rows(design: Design) -> list[int]:
    """Return the rows that have a parameter: those independent of the ones and of the rows before them."""
    design.require_ones("A fit")
    if design.rank - 1 > MAX_PARAMETERS:
        raise LimitError(
            f"This model has {design.rank - 1:,} parameters, and a fit is limited to {MAX_PARAMETERS:,}. "
            "Use fewer levels or interactions; for pairs of firms, use ToricModel."
        )
    if isinstance(design, Hierarchy):
        return list(range(len(design.matrix) - 1))
    if (span := np.ptp(design.matrix, axis=1)).max() > MAX_SPAN:
        raise LimitError(
            f"The entries of row {span.argmax()} differ by {span.max():,}, and a fit is limited to {MAX_SPAN:,}."
        )
    return [row - 1 for row in pivots(np.vstack([np.ones(design.size, dtype=np.int64), design.matrix]).T)[1:]]


def row_means(design: Design, rows: list[int], marginals: Any) -> tuple[list[Fraction], np.ndarray | None]:
    """Return the means of `rows`, and, where margins were given, the cells that no empty one rules out."""
    if isinstance(design, Hierarchy) and isinstance(marginals, Mapping):
        return _from_margins(design, marginals)
    if not is_sequence(marginals) or isinstance(marginals, Mapping):
        raise InputError(
            f"marginals is {shown(marginals)}. Give a list with the mean of each row of design_matrix()."
        )
    if len(given := list(marginals)) != len(design.matrix):
        raise InputError(
            f"marginals has {len(given):,} values, but design_matrix() has {len(design.matrix):,} rows. "
            "Give the mean of each row; to fit a table of counts, use estimate()."
        )
    means = [rational(value, f"The mean of row {row}") for row, value in enumerate(given)]
    cells, inverse = basis(np.vstack([design.matrix[rows], np.ones(design.size, dtype=np.int64)]))
    weights = inverse @ np.array([*(means[row] for row in rows), Fraction(1)])
    for row in sorted(set(range(len(given))) - set(rows)):
        implied = design.matrix[row, cells].astype(object) @ weights
        if not _agree(means[row], implied, _has_floats(given)):
            raise InfeasibleError(
                f"The mean of row {row} is {shown(given[row])}, but the other rows and a total probability of 1 "
                f"make it {readable(implied)}. Give means, not counts; to fit counts, use estimate()."
            )
    return [means[row] for row in rows], None


def _has_floats(values: Any) -> bool:
    return any(isinstance(value, float | np.floating) for value in values)


def _agree(first: Fraction, second: Fraction, is_rounded: bool) -> bool:
    return abs(first - second) <= is_rounded * _ROUNDING * max(abs(first), abs(second))


def _from_margins(design: Hierarchy, marginals: Mapping[Any, Any]) -> tuple[list[Fraction], np.ndarray]:
    cells, margins, is_rounded = Cells.of(design), dict[Term, np.ndarray](), False
    for key, given in marginals.items():
        names = [key] if key in design.variables or not isinstance(key, tuple) else key
        positions = [cells.position(name) for name in names]
        if (term := tuple(sorted(positions))) not in design.terms or term in margins:
            problem = "is given twice" if term in margins else "is not an interaction of the model"
            raise InputError(f"The margin {shown(key)} {problem}. Drop it.")
        table = cells.table(given, positions, f"The margin {shown(key)}")
        is_rounded |= _has_floats(table.flat)
        margins[term] = _probabilities(table, f"the margin {shown(key)}").transpose(np.argsort(positions))
    if missing := [term for term in design.facets if term not in margins]:
        names = [tuple(design.variables[v] for v in term) for term in missing]
        raise InputError(f"marginals has no table for {listed(names)}. Give one for each interaction.")
    means = []
    for face in design.faces[:-1]:
        levels = dict(face)
        found = {
            term: np.sum(table[tuple(levels.get(v, slice(None)) for v in term)])
            for term, table in margins.items()
            if levels.keys() <= set(term)
        }
        (first, mean), *others = found.items()
        for term, other in others:
            if not _agree(mean, other, is_rounded):
                event = ", ".join(f"{design.variables[v]} = {design.levels[v][k]}" for v, k in face)
                one, two = (tuple(design.variables[v] for v in part) for part in (first, term))
                raise InfeasibleError(
                    f"P({event}) is {readable(mean)} in the margin {shown(one)}, but {readable(other)} in "
                    f"{shown(two)}. Make them agree."
                )
        means.append(mean)
    occupied = [(table > 0)[tuple(design.digits[list(term)])] for term, table in margins.items()]
    return means, np.all(occupied, axis=0)


def _probabilities(table: np.ndarray, name: str) -> np.ndarray:
    exact = np.empty(table.shape, dtype=object)
    for place in np.ndindex(table.shape):
        exact[place] = rational(table[place], f"Entry {list(place)} of {name}")
        if exact[place] < 0:
            raise InputError(f"Entry {list(place)} of {name} is {shown(table[place])}, which is negative.")
    if not _agree(total := exact.sum(), Fraction(1), _has_floats(table.flat)):
        raise InputError(
            f"The entries of {name} sum to {readable(total)}. Give probabilities; to fit counts, use estimate()."
        )
    return exact / total
