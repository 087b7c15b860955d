"""A DataFrame as a table with roles."""

import math
import numbers
from collections.abc import Collection, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic.vectors import exact_value, objects
from toricrisk.errors import InputError, shown
from toricrisk.tables.roles import Role, check_keys
from toricrisk.tables.table import Column, Table


class FrameTable(Table):
    """The columns of a DataFrame, and after them the levels of its index. Rows count from 0."""

    tells_blanks = False

    def __init__(
        self,
        frame: pd.DataFrame,
        roles: Sequence[Role],
        chosen: Mapping[str, Hashable] | None = None,
        percent: Collection[str] | None = None,
        reserved: Collection[int] = (),
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"frame is a {type(frame).__name__}; give a pandas DataFrame.")
        if not isinstance(chosen or {}, Mapping):
            raise InputError("Give columns as a mapping, like {'pd': 'Rate'}.")
        chosen, percent = chosen or {}, [percent] if isinstance(percent, str) else percent or ()
        check_keys([*chosen, *percent], [role.key for role in roles])
        self.frame = frame
        levels = ["" if name is None or name in frame.columns else name for name in frame.index.names]
        # The index names the rows anyway, so it does not compete with a column of names.
        width, ranked = len(frame.columns), [role for role in roles if role.ranked and not role.required]
        naming = [i for i, x in enumerate(levels, width) if any(role.fit(str(x)) for role in ranked)]
        headings = [*frame.columns, *levels]
        super().__init__(
            "The table", headings, range(len(frame)), roles, chosen, percent, [*reserved, *naming]
        )

    def series(self, column: Column) -> pd.Series | pd.Index:
        position, width = self.position(column), len(self.frame.columns)
        if position < width:
            return self.frame.iloc[:, position]
        return self.frame.index.get_level_values(position - width)

    def cells(self, position: int) -> np.ndarray:
        return self.series(position).to_numpy()

    def labels(self, column: Column) -> list[Any]:
        values = objects(self.series(column).tolist())
        values[pd.isna(values) | (values == "")] = None
        return values.tolist()

    def _texts(self, position: int) -> Sequence[str]:
        values = self.series(position)
        if values.dtype.kind != "O":
            return ()
        return [
            x if isinstance(x, str) else "" if x is None or x != x else str(x) for x in self.labels(position)
        ]

    def _label_columns(self) -> list[int]:
        return [
            *dict.fromkeys([*super()._label_columns(), *range(len(self.frame.columns), len(self.headings))])
        ]

    def _name_position(self) -> int:
        is_named = self.frame.index.get_level_values(-1).dtype.kind == "O"
        return self.positions.get("name", len(self.headings) - 1 if is_named else -1)

    def _is_blank(self, index: int, position: int) -> bool:
        return bool(pd.isna(self.series(position).array[index]))

    def _keep(self, indices: list[int]) -> None:
        self.frame, self.row_numbers = self.frame.iloc[indices], [self.row_numbers[i] for i in indices]

    def _parse(self, position: int) -> np.ndarray:
        cells, scale = self.cells(position), self.scale(position)
        if cells.dtype.kind in "iuf" and scale == 1:
            return cells
        known: dict[tuple[type, Any], Any] = {}

        def value_of(index: int, cell: Any) -> Any:
            key = type(cell), cell if isinstance(cell, Hashable) else id(cell)
            if key not in known:
                value = exact_value(cell, self.place(index, position))
                known[key] = value if isinstance(cell, str) and "%" in cell else value * scale
            return known[key]

        gaps = pd.isna(cells)
        return objects(None if gaps[i] else value_of(i, cell) for i, cell in enumerate(cells))

    def shares(self, column: Column, *, optional: bool = False, low: int = 0) -> Any:
        """Also refuse fractions under a percent sign, since a spreadsheet's 45% arrives in pandas as 0.45."""
        values, scale = super().shares(column, optional=optional, low=low), self.scale(column)
        largest = np.nanmax(self.floats(column), initial=0)
        if 0 < largest <= float(scale) < 1 and column not in self.percent and not self.has_own_signs(column):
            confirm = f"pass percent=['{column}']" if column in self else "divide it by 100 and rename it"
            raise InputError(
                f"Column {shown(self.heading(column))} says that it is in percent or basis points, but no value "
                f"is above 1. If these are fractions, rename the column; if they are percentages, {confirm}."
            )
        return values

    def sample(self, position: int, count: int = 200) -> list[float]:
        cells = [x for x in self.series(position).array[:count] if np.ndim(x) or not pd.isna(x)]
        return [
            float(x) if isinstance(x, numbers.Real | Fraction) and not isinstance(x, bool) else math.nan
            for x in cells
        ]

    def other_columns(self) -> dict[int, str]:
        return {i: text for i, text in super().other_columns().items() if i < len(self.frame.columns)}
