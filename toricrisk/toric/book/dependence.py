"""The ways to give a book's dependence by sector, made exact and checked."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.arithmetic import Number, rational
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.joint.correlations import sector_matrix
from toricrisk.portfolio import Portfolio
from toricrisk.toric.arguments import checked
from toricrisk.toric.book.layout import BETWEEN
from toricrisk.toric.book.pairs import ASSET, JOINT

STRONGEST_ASSET_CORRELATION = Fraction(99, 100)

Sets = dict[tuple[int, int], tuple[Hashable, Fraction]]
"""The name and the value of each set of pairs, by the positions of its sectors."""


def link_value(value: Number, kind: str, name: str) -> Fraction:
    number = rational(checked(value, lambda: name, 0 if kind == JOINT else -1, 1), name)
    if kind == ASSET and abs(number) > STRONGEST_ASSET_CORRELATION:
        raise InputError(f"{name} is {shown(value)}. Give an asset correlation from -0.99 to 0.99.")
    return number


def sector_sets(
    sectors: Sequence[Hashable], sizes: Sequence[int], kind: str, given: Any, between: Number
) -> Sets:
    """Read one value for each sector, and one `between` them. A sector of one obligor needs none."""
    if "between" in sectors:
        raise InputError("A sector is called 'between', as the coupling between the sectors is. Rename it.")
    if is_array(given) and (not hasattr(given, "items") or hasattr(given, "columns")):
        raise InputError(f"With between, {kind} is one value for all sectors, or a mapping by sector.")
    values = dict(given.items()) if is_array(given) else dict.fromkeys(sectors, given)
    if unknown := [name for name in values if name not in sectors]:
        raise InputError(f"{kind} names {listed(unknown)}, not among the sectors: {listed(sectors)}.")
    if missing := [s for s, size in zip(sectors, sizes, strict=True) if size > 1 and values.get(s) is None]:
        raise InputError(
            f"{kind} is missing for the sector {listed(missing)}. Give a value for every sector."
        )
    sets: Sets = {
        (s, s): (name, link_value(values[name], kind, f"{kind} of sector {shown(name)}"))
        for s, name in enumerate(sectors)
        if values.get(name) is not None
    }
    return sets if between is None else sets | {BETWEEN: ("between", link_value(between, kind, "between"))}


def book_sets(book: Portfolio, kind: str, given: Any, between: Number) -> tuple[np.ndarray, Sets]:
    """Return each obligor's group, and the sets of pairs. Obligors with no sector form one more group."""
    if not is_array(given) and between is None:
        return np.zeros(len(book), dtype=np.intp), {BETWEEN: ("all", link_value(given, kind, kind))}
    groups, sectors = _groups(book), book.sectors
    if not _is_by_pair(given, sectors):
        sizes = np.bincount(groups, minlength=len(sectors))
        sets = sector_sets(sectors, sizes[: len(sectors)].tolist(), kind, given, between)
        if between is None and len(sizes) > 1:
            raise InputError(f"Give between, the {kind} of two obligors of different sectors; 0 for none.")
        return groups, sets
    if between is not None:
        raise InputError(f"{kind} is a matrix, which has the values between the sectors. Leave out between.")
    for row in np.flatnonzero(groups == len(sectors))[:1]:
        raise InputError(
            f"{book.describe(row)} has no sector, which a matrix needs. Give it one, or use between=."
        )
    matrix, sizes = sector_matrix(given, sectors, kind), np.bincount(groups)
    if set(matrix.diagonal()) == {1} and sizes.max() > 1:
        raise InputError(
            f"The diagonal of {kind} is 1. Put there the correlation of two different obligors of the sector."
        )
    pairs = [(s, t) for s in range(len(sectors)) for t in range(s, len(sectors)) if s < t or sizes[s] > 1]
    return groups, {
        (s, t): (
            (sectors[s], sectors[t]),
            link_value(matrix[s, t], kind, f"{kind} of {shown(sectors[s])} - {shown(sectors[t])}"),
        )
        for s, t in pairs
    }


def _is_by_pair(given: Any, sectors: Sequence[Hashable]) -> bool:
    if not is_array(given) or hasattr(given, "columns"):
        return is_array(given)
    if not hasattr(given, "items"):
        raise InputError("A list has no labels. Give a mapping by sector, or a DataFrame labelled by sector.")
    return any(is_array(x) or (isinstance(key, tuple) and key not in sectors) for key, x in given.items())


def _groups(book: Portfolio) -> np.ndarray:
    if not book.sectors:
        raise InputError("The portfolio has no sectors. Give it some, or give one number for all pairs.")
    groups = np.full(len(book), len(book.sectors))
    for s, sector in enumerate(book.sectors):
        rows, weights = book.members(sector)
        for row in rows[weights.floats != 1][:1]:
            raise InputError(
                f"{book.describe(row)} is only partly in {shown(sector)}, but here an obligor has one sector. "
                "Give sector= for the weights, or use CreditRiskPlus or FactorModel."
            )
        groups[rows] = s
    if len(loose := book.names[groups == len(book.sectors)]):
        warn(
            f"No sector is given for {listed(loose)}, so each of their pairs has the value between the sectors."
        )
    return groups
