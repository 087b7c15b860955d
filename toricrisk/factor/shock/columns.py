"""The columns of a table of classes: checked, and made exact only on demand."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from toricrisk.arithmetic import integer
from toricrisk.arithmetic.vectors import Listed, Packed, Vector, readable, repeated
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.portfolio import Portfolio

MAX_CLASS_SIZE = 10**12


def class_columns(sizes: Any, exposures: Any, thresholds: Any) -> dict[str, Vector]:
    """Check a user's classes. One value stands for all."""
    given = {"sizes": sizes, "exposures": exposures, "thresholds": thresholds}
    columns = {name: _column(values, name) for name, values in given.items() if is_array(values)}
    lengths = {len(column) for column in columns.values()} or {1}
    if len(lengths) > 1 or lengths == {0}:
        counts = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"Give one value for each class, and at least one class: {counts}.")
    count = lengths.pop()
    columns |= {name: repeated(value, name, count) for name, value in given.items() if name not in columns}
    sizes = columns["sizes"]
    sizes.require_between(0, None, "sizes[{}]".format)
    columns["exposures"].require_between(0, None, "exposures[{}]".format)
    if (sizes.floats > MAX_CLASS_SIZE).any():
        raise LimitError(f"A class has more than {MAX_CLASS_SIZE:,} obligors, which is the limit.")
    doubtful = sizes.floats % 1 > 0 if isinstance(sizes, Packed) else ~np.isnan(sizes.floats)
    for index in np.flatnonzero(doubtful):
        integer(readable(sizes[index]), f"sizes[{index}]")
    return columns


def _column(values: Any, name: str) -> Vector:
    if isinstance(values, Vector):
        return values
    if isinstance(values, Mapping | Set) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name} is {shown(values)}; give a flat list, with one value for each class.")
    return Vector.of(np.asarray(values) if hasattr(values, "dtype") else values, f"{name}[{{}}]".format)


def classes_of(portfolio: Any) -> tuple[np.ndarray, Vector, Vector]:
    """Return the size, the loss at default and the PD of each group of like obligors."""
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"portfolio is {shown(portfolio)}; give a Portfolio, as read_portfolio returns.")
    portfolio = portfolio.with_fixed_lgds("CommonShock")
    pd, losses, first = portfolio.require_pd(), portfolio.loss, dict[Any, int]()
    pairs = zip(losses.exact, pd.exact, strict=True)
    rows, sizes = np.unique(
        [first.setdefault(pair, row) for row, pair in enumerate(pairs)], return_counts=True
    )
    if not len(rows):
        raise InputError("The portfolio has no obligors.")
    return sizes, Listed(losses.exact[rows], str), pd.take(rows)
