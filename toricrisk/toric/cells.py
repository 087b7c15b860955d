"""The cells of a table by their labels, and the names of its parameters."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.errors import InputError, listed, shown
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design


class Cells:
    """Variables and the labels of their levels. A bare matrix has one variable, whose levels are its columns."""

    def __init__(self, variables: Sequence[Hashable], levels: Sequence[Sequence[Hashable]]) -> None:
        self.variables, self.levels = tuple(variables), tuple(levels)
        self.shape = tuple(map(len, levels))
        self.size = math.prod(self.shape)

    @classmethod
    def of(cls, design: Design) -> "Cells":
        is_table = isinstance(design, Hierarchy)
        return cls(design.variables, design.levels) if is_table else cls(["cell"], [design.cells])  # type: ignore[attr-defined]

    def position(self, variable: Any) -> int:
        if not isinstance(variable, Hashable) or variable not in self.variables:
            raise InputError(f"{shown(variable)} is not a variable; those are {listed(self.variables)}.")
        return self.variables.index(variable)

    @cached_property
    def _codes(self) -> list[dict[Hashable, int]]:
        return [
            {**{str(x): k for k, x in enumerate(labels)}, **{x: k for k, x in enumerate(labels)}}
            for labels in self.levels
        ]

    def code(self, position: int, label: Any, place: str) -> int:
        """Return the number of a variable's level, given as its label or as the text of that."""
        try:
            return self._codes[position][label]
        except (KeyError, TypeError):
            levels = self.levels[position]
            allowed = "0 or 1" if levels == range(2) else f"one of {listed(levels)}"
            is_missing = np.ndim(label) == 0 and pd.isna(label)
            found = "missing" if is_missing else shown(label)
            way_out = " Fill it, or drop the row." * bool(is_missing)
            raise InputError(f"{place} is {found}, but must be {allowed}.{way_out}") from None

    def codes(self, cell: Any) -> list[int]:
        """Read a whole cell: a level for each variable, or text with a character for each."""
        if len(self.shape) == 1 and (not isinstance(cell, tuple | list) or cell in self.levels[0]):
            cell = [cell]
        if not isinstance(cell, str | Sequence | np.ndarray) or len(cell) != len(self.shape):
            example = tuple(labels[0] for labels in self.levels[:6])
            raise InputError(
                f"The cell {shown(cell)} must have a level for each of {listed(self.variables)}, like {example}."
            )
        return [
            self.code(k, label, f"In the cell {shown(cell)}, {shown(self.variables[k])}")
            for k, label in enumerate(cell)
        ]

    def table(self, given: Any, positions: Sequence[int], name: str) -> np.ndarray:
        """Read a value for each cell of some variables, from nested lists, an array or labelled values."""
        part = Cells([self.variables[k] for k in positions], [self.levels[k] for k in positions])
        if not hasattr(given, "items"):
            table = np.array(given, dtype=object)
            if table.shape not in (part.shape, (part.size,)):
                raise InputError(
                    f"{name} has the shape {table.shape}, but its variables have {part.shape} levels."
                )
            return table.reshape(part.shape)
        table = np.full(part.shape, None, dtype=object)
        for cell, value in part.labelled(given):
            table[tuple(cell)] = value
        return table

    def labelled(self, given: Any) -> list[tuple[list[int], Any]]:
        """Read the cells and values of a mapping, a Series or a cross table. Named axes may be in any order."""
        if isinstance(given, pd.DataFrame):
            rows, columns = (
                [key if axis.nlevels > 1 else (key,) for key in axis] for axis in (given.index, given.columns)
            )
            keys = [row + column for row in rows for column in columns]
            names, values = [*given.index.names, *given.columns.names], given.to_numpy(object).ravel()
        else:
            keys = list(given.keys())
            names, values = (
                (given.index.names, given.tolist()) if hasattr(given, "index") else ([], given.values())
            )
        if len(names) > 1 and any(name is not None for name in names):
            if len(names) != len(self.variables) or set(names) != set(self.variables):
                raise InputError(
                    f"The table's axes are named {listed(names)}, but the variables are {listed(self.variables)}."
                )
            order = [list(names).index(variable) for variable in self.variables]
            keys = [tuple(key[k] for k in order) for key in keys]
        cells, seen = [self.codes(key) for key in keys], set()
        for key, cell in zip(keys, map(tuple, cells), strict=True):
            if cell in seen:
                raise InputError(f"The cell {shown(key)} is given twice. Keep one.")
            seen.add(cell)
        return list(zip(cells, values, strict=True))

    def digits(self) -> np.ndarray:
        """Return the numbers of the levels of all cells, one a row, in row-major order."""
        return np.indices(self.shape, dtype=np.int32).reshape(len(self.shape), -1).T

    def index(self, positions: Sequence[int] | None = None) -> pd.Index:
        """Label the cells of some variables, or of all."""
        positions = range(len(self.shape)) if positions is None else positions
        axes = [pd.Index(self.levels[k], name=self.variables[k], tupleize_cols=False) for k in positions]
        return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)


def parameter_name(design: Design, row: int) -> Hashable:
    """Name a row as a regression would: ``A:B`` for variables of 0 and 1, else ``rating[B]:A``."""
    if not isinstance(design, Hierarchy):
        return design.parameters[row]
    return ":".join(
        f"{design.variables[v]}" + ("" if design.levels[v] == range(2) else f"[{design.levels[v][level]}]")
        for v, level in design.faces[row]
    )
