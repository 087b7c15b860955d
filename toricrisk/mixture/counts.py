"""Tables of default counts: a row for each period and grade, with its obligors and its defaults."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic import integer
from toricrisk.errors import InputError, listed, shown

MAX_COUNT = 10**9

_PERIOD = ("year", "years", "period", "date")
_GRADE = ("rating", "grade", "sector")
_OBLIGORS = ("obligors", "firms", "issuers", "companies", "borrowers", "number of obligors")
_DEFAULTS = ("defaults", "default", "defaulted", "number of defaults")


def count_table(
    table: Any,
    columns: Mapping[str, Hashable] | None = None,
    *,
    period: str = "year",
    grade: str = "rating",
    optional: Collection[str] = (),
) -> pandas.DataFrame:
    """Return the columns `period`, `grade`, obligors and defaults of a user's table, checked.

    `period` and `grade` are the caller's words for those columns: in `columns`, in messages and in the
    result. Periods and grades may be any labels. A column in `optional` is left out if the table lacks it.
    """
    if not isinstance(table, pandas.DataFrame):
        raise InputError(f"The counts are {shown(table)}; give a pandas.DataFrame.")
    usual = {period: _PERIOD, grade: _GRADE, "obligors": _OBLIGORS, "defaults": _DEFAULTS}
    if not isinstance(named := {} if columns is None else columns, Mapping):
        raise InputError(f"columns is {shown(columns)}; give a mapping, like {{'defaults': 'HEADING'}}.")
    if unknown := named.keys() - usual.keys():
        raise InputError(f"columns has {listed(unknown)}; the columns are {listed(usual)}.")
    if levels := [name for name in table.index.names if name is not None and name not in table.columns]:
        table = table.reset_index(levels).reset_index(drop=True)
    free = [heading for heading in table.columns if heading not in named.values()]
    found = {}
    for key, aliases in usual.items():
        if key in named:
            matches = [heading for heading in table.columns if heading == named[key]]
        else:
            matches = _among(free, [key]) or _among(free, aliases)
        if len(matches) > 1 or (not matches and (key not in optional or key in named)):
            raise InputError(
                f"The table needs one column for {key}, and has {listed(matches or table.columns)}. "
                f"Name it with columns={{'{key}': 'HEADING'}}."
            )
        if matches:
            found[key] = table[matches[0]].array
    return checked_counts(pandas.DataFrame(found, index=table.index), period, grade)


def _among(headings: list[Hashable], names: Collection[str]) -> list[Hashable]:
    return [heading for heading in headings if str(heading).strip().casefold().replace("_", " ") in names]


def checked_counts(table: pandas.DataFrame, period: str, grade: str) -> pandas.DataFrame:
    """Return the table with whole counts, or name the row that cannot be right. Only defaults is needed."""
    keys = [key for key in (grade, period) if key in table]
    rows = [f"row {shown(label)}" for label in table.index]
    for key in keys:
        if table[key].isna().any():
            raise InputError(f"The {key} in {rows[np.argmax(table[key].isna())]} is missing.")
    if grade in table:
        rows = [f"{row} ({listed(at)})" for row, at in zip(rows, table[keys].to_numpy(object), strict=True)]
    counts = [key for key in ("obligors", "defaults") if key in table]
    table = table.assign(**{key: whole_numbers(table[key], f"The number of {key}", rows) for key in counts})
    if "obligors" in table and (excess := table["defaults"] > table["obligors"]).any():
        obligors, defaults = table[counts].iloc[np.argmax(excess)]
        raise InputError(
            f"In {rows[np.argmax(excess)]} there are {defaults:,} defaults, but only {obligors:,} obligors. "
            "Check that row, and that the two columns are not swapped."
        )
    if period in table and (again := table.duplicated(keys)).any():
        way_out = "Keep one, or add them up." if grade in table else f"Add the rows up, or give {grade}."
        raise InputError(f"The {period} in {rows[np.argmax(again)]} is there twice. {way_out}")
    return table


def whole_numbers(values: Any, name: str, rows: list[str], low: int = 0) -> np.ndarray:
    """Return a column as integers; `rows` names its rows in a message."""
    numbers = [integer(x, f"{name} in {row}", low, MAX_COUNT) for x, row in zip(values, rows, strict=True)]
    return np.array(numbers, dtype=np.int64)
