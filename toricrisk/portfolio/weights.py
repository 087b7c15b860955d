"""Who belongs to which sector, and with what weight."""

from collections.abc import Hashable
from fractions import Fraction
from typing import TypeAlias

import numpy as np
import pandas

from toricrisk.arithmetic.vectors import Derived, Listed, Packed, Place, Vector, readable
from toricrisk.errors import InputError, shown

WEIGHT_SLACK = Fraction(1, 10**12)

Members: TypeAlias = dict[Hashable, tuple[np.ndarray, Vector]]
"""For each sector, the positions of the obligors with weight on it, and those weights."""


def from_labels(labels: np.ndarray) -> tuple[Members, Vector]:
    """Return the members of each sector, and the specific shares, when each obligor names one sector."""
    codes, sectors = pandas.factorize(labels)
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.searchsorted(codes[order], np.arange(len(sectors))))[1:]
    members: Members = {
        name: (rows, Packed(np.ones(len(rows)))) for name, rows in zip(sectors, groups, strict=True)
    }
    return members, Packed((codes < 0).astype(float))


def from_weights(weights: dict[Hashable, Vector], count: int, place: Place) -> tuple[Members, Vector]:
    """Return the same from weights. Float weights that sum to within 1e-12 of 1 are rescaled to 1."""
    columns = list(weights.values())
    specific: Vector
    total: Vector = Packed(np.zeros(count))
    if columns:
        total = Derived(_sum, *columns, nonzero=np.any([c.nonzero for c in columns], axis=0))
    if all(isinstance(column, Packed) for column in columns):
        full = np.abs(total.floats - 1) <= float(WEIGHT_SLACK)
        specific = Derived(_rest, Packed(full.astype(float)), total, nonzero=~full)
    else:
        rounded = any(
            column.had_floats if isinstance(column, Listed) else np.any(column.floats % 1 > 0)
            for column in columns
        )
        slack = WEIGHT_SLACK if rounded else 0
        full = np.array([isinstance(t, Fraction) and abs(t - 1) <= slack for t in total], dtype=bool)
        specific = Listed(np.where(full, Fraction(0), 1 - total.exact), place)
    for index in np.flatnonzero(~(specific.floats > 0) & ~full).tolist():
        rest = specific[index]
        if rest < 0 if isinstance(rest, Fraction) else rest.is_negative:
            raise InputError(
                f"{place(index)} is {shown(readable(total[index]))}, above 1. Scale them down: what "
                "they leave of 1 is the obligor's specific share."
            )
    divisor = None
    if full.any():
        divisor = Derived(_divisor, Packed(full.astype(float)), total, nonzero=np.ones(count, bool))
    members: Members = {}
    for name, column in weights.items():
        rows = np.flatnonzero(column.nonzero)
        share = column.take(rows)
        if divisor is not None:
            share = Derived(np.divide, share, divisor.take(rows), nonzero=share.nonzero)
        members[name] = rows, share
    return members, specific


def _sum(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)


def _rest(full: np.ndarray, total: np.ndarray) -> np.ndarray:
    return (1 - full) * np.subtract(1, total) + 0


def _divisor(full: np.ndarray, total: np.ndarray) -> np.ndarray:
    return full * total + (1 - full)
