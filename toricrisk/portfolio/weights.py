"""Who belongs to which sector, and with what weight."""

from collections.abc import Hashable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import pandas

from toricrisk.arithmetic.vectors import (
    Derived,
    Listed,
    Packed,
    Place,
    Scattered,
    Selected,
    Vector,
    as_numbers,
    readable,
)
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


def sparse_weights(values: Any, place: Place) -> tuple[np.ndarray, Vector]:
    """Check a column of weights, and return where it is not zero and its values there."""
    if not isinstance(values, Vector):
        values = as_numbers(values)
        if values.dtype.kind in "iuf":  # mostly zeros, which need no copy and no check
            rows = np.flatnonzero(values != 0)
            share = Vector.of(values[rows], lambda index: place(rows[index]), copy=False)
            share.require_between(0, 1, lambda index: place(rows[index]))
            return rows, share
        values = Vector.of(values, place)
    values.require_between(0, 1, place)
    rows = np.flatnonzero(values.nonzero)
    return rows, values.take(rows)


def from_weights(members: Members, count: int, place: Place) -> tuple[Members, Vector]:
    """Return the same from weights. Floats that sum to within 1e-12 of 1 are rescaled to 1."""
    total = Scattered(list(members.values()), count)
    columns = [share.source if isinstance(share, Selected) else share for _, share in members.values()]
    specific: Vector
    if all(isinstance(column, Packed) for column in columns):
        full = (total.floats >= float(1 - WEIGHT_SLACK)) & (total.floats <= float(1 + WEIGHT_SLACK))
        flags = [Packed(full.view(np.int8))] if full.any() else []
        specific = Derived(_rest, total, *flags, nonzero=~full)
    else:
        rounded = any(
            column.had_floats if isinstance(column, Listed) else np.any(column.floats % 1 > 0)
            for column in columns
        )
        slack = WEIGHT_SLACK if rounded else 0
        full = np.array([isinstance(t, Fraction) and abs(t - 1) <= slack for t in total], dtype=bool)
        specific = Listed(_rest(total.exact, full), place)
    for index in np.flatnonzero(~(specific.floats > 0) & ~full).tolist():
        rest = specific[index]
        if rest < 0 if isinstance(rest, Fraction) else rest.is_negative:
            raise InputError(
                f"{place(index)} is {shown(readable(total[index]))}, above 1. Scale them down: what "
                "they leave of 1 is the obligor's specific share."
            )
    if not full.any():
        return members, specific
    divisor = Derived(_divisor, Packed(full.view(np.int8)), total, nonzero=np.ones(count, bool))
    return {
        name: (rows, Derived(np.divide, share, divisor.take(rows), nonzero=share.nonzero))
        for name, (rows, share) in members.items()
    }, specific


def _rest(total: np.ndarray, full: np.ndarray | None = None) -> np.ndarray:
    rest = 1 - total
    if full is not None:
        rest[full == 1] = 0
    return rest


def _divisor(full: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.where(full == 1, total, 1)
