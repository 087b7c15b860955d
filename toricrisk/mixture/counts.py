"""Tables of default counts: a row for each period and grade, with its obligors and its defaults."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic import integer
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.tables.frame import FrameTable
from toricrisk.tables.reading import Reading
from toricrisk.tables.roles import Role
from toricrisk.tables.summaries import is_total, label_kind
from toricrisk.tables.timeline import timeline_of

MAX_COUNT = 10**9

_NUMBER = ("number", "no", "num", "nr", "n", "count", "total")
_PERIOD = Role("", ("year", "years", "period", "date"), qualifiers=("fiscal", "calendar", "cohort"))
_GRADE = Role("", ("rating", "grade", "sector"), qualifiers=("credit", "class", "category", "internal"))
_OBLIGORS = Role(
    "obligors",
    ("firms", "issuers", "companies", "borrowers", "number of obligors"),
    qualifiers=(*_NUMBER, "rated", "active", "start", "at"),
    kind="count",
)
_DEFAULTS = Role("defaults", ("default", "defaulted", "number of defaults"), qualifiers=_NUMBER, kind="count")


def count_table(
    table: Any,
    columns: Mapping[str, Hashable] | None = None,
    *,
    period: str = "year",
    grade: str = "rating",
    optional: Collection[str] = (),
) -> tuple[pandas.DataFrame, Reading]:
    """Return the columns `period`, `grade`, obligors and defaults of a user's table, checked, and its reading.

    `period` and `grade` are the caller's words for those columns: in `columns`, in messages and in the
    result. Periods and grades may be any labels. A column in `optional` is left out if the table lacks it.
    """
    if not isinstance(table, pandas.DataFrame):
        raise InputError(f"The counts are {shown(table)}; give a pandas.DataFrame.")
    roles = [replace(_PERIOD, key=period), replace(_GRADE, key=grade), _OBLIGORS, _DEFAULTS]
    keys = [role.key for role in roles]
    read = FrameTable(table, [replace(x, required=x.key not in (*optional, period)) for x in roles], columns)
    if period in read and (totals := [is_total(str(x)) for x in read.series(period)]).count(True):
        warn(f"The table's rows whose {period} is a total were skipped.")
        return count_table(table[~np.array(totals)], columns, period=period, grade=grade, optional=optional)
    found = {key: read.series(key).array for key in keys if key in read}
    if period not in read.chosen and (period not in read or _repeats(found, period, grade)):
        dates = timeline_of(table, [read.heading(key) for key in found if key != period])
        if dates is not None and (period not in read or len(dates.columns) > 1):
            found = {period: dates.labels.array} | {k: x for k, x in found.items() if k != period}
            read.claim(period, [i for i, heading in enumerate(read.headings) if heading in dates.columns])
    if period not in found and period not in optional:
        raise read.lacks(period)
    lacking = [key for key in keys if key not in found and key not in read.chosen]
    if lacking and (unused := read.other_columns()):
        warn(
            f"The table has no column for {' or '.join(lacking)}, and {listed(unused.values())} was not used. Name "
            f"each with columns={{'{lacking[0]}': 'HEADING'}}, or confirm that there is none with "
            f"columns={{'{lacking[0]}': None}}."
        )
    reading = read.account(served=keys)
    return checked_counts(pandas.DataFrame(found, index=table.index), period, grade), reading


def _repeats(found: dict[str, Any], *keys: str) -> bool:
    return bool(pandas.DataFrame({key: found[key] for key in keys if key in found}).duplicated().any())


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
    grades = dict.fromkeys(table.get(grade, ()))
    if len(grades) > 1 and (totals := [x for x in grades if isinstance(x, str) and label_kind(x)]):
        warn(
            f"{listed(totals)} was taken as a {grade} like the others. If its rows sum up others, drop them."
        )
    return table


def whole_numbers(values: Any, name: str, rows: list[str], low: int = 0) -> np.ndarray:
    """Return a column as integers; `rows` names its rows in a message."""
    numbers = [integer(x, f"{name} in {row}", low, MAX_COUNT) for x, row in zip(values, rows, strict=True)]
    return np.array(numbers, dtype=np.int64)
