"""The cells and the labels of a table, in whichever form it was given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from toricrisk.errors import InputError, LimitError, shown
from toricrisk.migration.states import distinct, position_of

MAX_STATES = 2_000


def cells_of(
    table: Any, states: Any, source: str
) -> tuple[list[list[Any]], tuple[Any, ...], tuple[Any, ...]]:
    """Return the rows of cells, their labels, and the labels of the columns."""
    names = None if states is None else distinct(states, "states")
    if isinstance(table, Mapping) and all(isinstance(row, Mapping) for row in table.values()):
        columns = names or tuple(dict.fromkeys([*table, *(to for row in table.values() for to in row)]))
        for to in {to for row in table.values() for to in row}:
            position_of(to, columns)
        check_size(len(columns), source)
        return [[row.get(to, 0) for to in columns] for row in table.values()], tuple(table), columns
    if isinstance(table, str | Mapping):
        raise InputError(f"{source} is {shown(table)}. Give rows of numbers; for a file, use read_matrix.")
    check_size(max(getattr(table, "shape", None) or (0,)), source)
    if hasattr(table, "columns"):
        if table.shape[1] > 1 and all(isinstance(x, str) and x in table.columns for x in table.iloc[:, 0]):
            table = table.set_index(table.columns[0])  # the labels were read as a column
        rows, columns = distinct(table.index, "rows"), distinct(table.columns, "columns")
        cells = [list(row) for row in zip(*(column.to_numpy() for _, column in table.items()), strict=True)]
        if names is not None and set(names) == set(columns):
            return [[row[columns.index(to)] for to in names] for row in cells], rows, names
        if names is None and cells:
            is_numbered = rows == tuple(range(len(rows))) and not set(rows) <= set(columns)
            return cells, columns[: len(rows)] if is_numbered and len(rows) <= len(columns) else rows, columns
    else:
        try:
            listing = table.tolist() if isinstance(table, sympy.MatrixBase | np.matrix) else table
            cells = [list(None if isinstance(row, str) else row) for row in listing]  # type: ignore[arg-type]
        except TypeError:
            raise InputError(f"{source} is {shown(table)}; give rows, like [[0.9, 0.1], [0, 1]].") from None
    if not cells or not cells[0]:
        raise InputError(f"{source} is empty.")
    check_size(len(cells[0]), source)
    columns = tuple(range(len(cells[0]))) if names is None else names
    if len(cells) > len(columns):
        raise InputError(f"{source} has {len(cells)} rows, but {len(columns)} states. Give a row to a state.")
    for state, row in zip(columns, cells, strict=False):
        if len(row) != len(columns):
            raise InputError(
                f"{source}, row {shown(state)} has {len(row)} entries for {len(columns)} states."
            )
    return cells, columns[: len(cells)], columns


def check_size(size: int, source: str) -> None:
    if size > MAX_STATES:
        raise LimitError(f"{source} has {size:,} states; the limit is {MAX_STATES:,}. Merge some.")
