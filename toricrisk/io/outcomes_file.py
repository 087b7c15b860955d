"""A file of defaults: a row for each period, and a column of 0 and 1 for each firm."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import choice, integer
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import is_missing
from toricrisk.io.remarks import is_units
from toricrisk.io.sheet import FilePath, Sheet
from toricrisk.io.table import FileOptions, SheetTable
from toricrisk.tables.dates import readings
from toricrisk.tables.headings import heading_key, plain_name
from toricrisk.tables.reading import Reading
from toricrisk.tables.roles import Role, named_columns
from toricrisk.tables.summaries import Label, label_kind
from toricrisk.toric.statistics.sample import FREQUENCY_HEADINGS

_ROLES = [
    Role(
        "period",
        ("date", "quarter", "month", "year", "week", "time", "scenario", "observation", "id", "unnamed 0"),
        qualifiers=("fiscal", "calendar", "end", "number"),
        ranked=True,
    ),
    Role("frequency", kind="count", on_request=True),
]
_WORDS = {"true": 1, "yes": 1, "wahr": 1, "false": 0, "no": 0, "falsch": 0}
_DIGIT = re.compile(r"([01])(?:[.,](?:0{1,2}|0{4,})|(?:[.,]0*)?[eE][+-]?0+)?")  # 1.000 may be a thousand
_YEAR = re.compile(r"(?:fy ?)?(?:19|20)\d\d", re.IGNORECASE)
_ROWS_SEARCHED = 200


@dataclass(frozen=True)
class Outcomes:
    """`table` has a column for each firm, and also `frequency` if that is not None."""

    table: pd.DataFrame
    firms: list[str]
    frequency: str | None
    reading: Reading


def _outcome(cell: str) -> int | None:
    return int(digit[1]) if (digit := _DIGIT.fullmatch(cell)) else _WORDS.get(cell.lower())


def _header_position(sheet: Sheet) -> int | None:
    """Find the row of names above the columns that mostly hold 0 or 1."""
    rows = sheet.rows[:_ROWS_SEARCHED]
    marks = [{k for k, cell in enumerate(row.cells) if _outcome(cell) is not None} for row in rows]
    marked = np.bincount([k for own in marks for k in own], minlength=1)
    if not (columns := set(np.flatnonzero(2 * marked > marked.max()).tolist())):
        return None
    full = [i for i, row in enumerate(rows) if 2 * sum(bool(row[k]) for k in columns) > len(columns)]
    first = next((i for i in full if marks[i] & columns), 0)
    above = [i for i in full if i < first]
    if above:
        return above[-2] if len(above) > 1 and is_units(rows[above[-1]]) else above[-1]
    names = [rows[first][k] for k in columns]  # firms may be numbered
    return first if len(set(names)) == len(names) and not columns <= marks[first] else None


def read_outcomes(
    path: FilePath, *, firms: Sequence[str] = (), firms_in: str | None = None, **options: Any
) -> Outcomes:
    """Read the columns of some `firms`, or else every column that holds 0 and 1.

    `firms_in` is "rows" for a table that has a column for each period.
    """
    settings = FileOptions.of(options, [role.key for role in _ROLES])
    by_row = firms_in is not None and choice(firms_in, "--firms-in", ("columns", "rows")) == "rows"
    sheet = settings.read(path, lambda sheet: _header_position(sheet) is not None)
    if (start := _header_position(sheet)) is None:
        raise InputError(
            f"{sheet.name} has no row of names above columns of 0 and 1. Give a row for each period and a column "
            "for each firm, headed by its name, with 1 for a default."
        )
    table = SheetTable(sheet, _ROLES, settings, start=start)
    _drop_summaries(table)
    positions = _named(table, firms) if firms and not by_row else _found(table, by_row)
    names = [plain_name(table.header[k]) for k in positions]
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"{sheet.name}: {shown(twice[0])} heads two columns. Rename one.")
    if firms_in is None and all(_YEAR.fullmatch(name) or readings(name) for name in names):
        raise InputError(
            f"{sheet.name}: the headings {listed(names, 4)} look like periods. Say which way the table runs, with "
            "--firms-in rows or --firms-in columns."
        )
    frame = pd.DataFrame({name: _column(table, k) for name, k in zip(names, positions, strict=True)})
    table.claim("periods" if by_row else "firms", positions)
    if by_row:
        return _turned(table, frame, positions, firms)
    frequency = None
    if "frequency" in table:
        frequency, counts = str(table.heading("frequency")), table.numbers("frequency")
        frame[frequency] = [integer(x, table.place(i, "frequency")) for i, x in enumerate(counts)]
    repeats = pd.Series([tuple(row.cells) for row in table.rows]).duplicated() if "period" in table else []
    for again in np.flatnonzero(repeats)[:1].tolist():
        warn(f"{table.place(again)} repeats an earlier row, period and all. Each was read as an observation.")
    return Outcomes(frame, names, frequency, table.account())


def _drop_summaries(table: SheetTable) -> None:
    cells = zip(table.cells(0), table.cells(table.positions.get("period", 0)), strict=True)
    kinds = [max(map(label_kind, pair)) for pair in cells]
    table.drop({i: kind for i, kind in enumerate(kinds) if kind >= Label.AVERAGE})
    if not len(table):
        raise InputError(f"{table.source} has a header but no rows.")


def _named(table: SheetTable, firms: Sequence[str]) -> list[int]:
    headings = [*map(plain_name, table.header.cells)]
    found = [named_columns(headings, plain_name(firm)) for firm in firms]
    if missing := [firm for firm, own in zip(firms, found, strict=True) if not own]:
        raise InputError(
            f"{table.source} has no column for {listed(missing)}; it has {listed(headings, 20)}."
        )
    positions = list(dict.fromkeys(k for own in found for k in own))
    for key in [key for key, k in table.positions.items() if k in positions]:
        table.release(key)
    _question_frequency(table, [k for k in table.other_columns() if k not in positions])
    return positions


def _question_frequency(table: SheetTable, positions: Sequence[int]) -> None:
    for k in positions if "frequency" not in table.chosen else ():
        if heading_key(table.header[k]) in FREQUENCY_HEADINGS and k not in table.positions.values():
            raise InputError(
                f"{table.source}: the column {shown(table.header[k])} may say how often each row occurred. If so, "
                f"pass --column frequency={table.header[k]}; if not, pass --column frequency=."
            )


def _found(table: SheetTable, by_row: bool) -> list[int]:
    """Return the columns that hold a 0 or a 1, other than labels."""
    positions, left = [], []
    width = max(len(table.header.cells), *(len(row.cells) for row in table.rows))
    for k in (k for k in range(width) if k not in table.positions.values()):
        cells = set(table.cells(k))
        marks = [_outcome(cell) is not None for cell in cells]
        is_counted = heading_key(table.header[k]) in FREQUENCY_HEADINGS
        if len(table.header[k]) > 1 or not all(marks):  # a firm may well be called N
            _question_frequency(table, [k])
        if k == 0 and not all(marks) and len(cells) == len(table) > sum(marks) + 1:
            continue  # it names or numbers the rows
        if all(marks) or (any(marks) and not is_counted and not _ROLES[0].fit(table.header[k])):
            positions.append(k)
        elif cells != {""} and not is_counted and not _ROLES[0].fit(table.header[k]):
            left.append(table.heading(k))
        elif table.header[k] and cells == {""}:
            raise InputError(
                f"{table.place(0, k)} is empty, as is all that column. Fill it with 0, or delete it."
            )
    if unnamed := [k for k in positions if not table.header[k]]:
        raise InputError(
            f"{table.source}: column {unnamed[0] + 1} holds 0 or 1, but has no heading. Name it."
        )
    if len(positions) < 2:
        raise InputError(
            f"{table.source} has {len(positions)} column{'s' * (not positions)} of 0 and 1. Give one for each "
            f"{'period' if by_row else 'firm'}, and at least two."
        )
    if left:
        warn(f"{table.source}: {listed(left)} holds no 0 or 1, and was not read as a firm.")
    return positions


def _column(table: SheetTable, position: int) -> np.ndarray:
    cells = table.texts(position, optional=True)
    values = {cell: _outcome(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, value in values.items() if value is None):
        found = "is missing" if is_missing(cell) else f"is {shown(cell)}"
        raise InputError(
            f"{table.place(cells.index(cell), position)} {found}, but must be 0 or 1. Mend it or delete the row; if "
            "the column is no firm, name those that are with --firm."
        )
    return np.array([values[cell] for cell in cells], dtype=np.int8)


def _turned(table: SheetTable, frame: pd.DataFrame, positions: list[int], firms: Sequence[str]) -> Outcomes:
    if 0 in positions or "frequency" in table:
        raise InputError(
            f"{table.source}: with firms in rows, the first column names them, and none is a frequency."
        )
    names = table.names(0)
    if missing := [firm for firm in firms if firm not in names]:
        raise InputError(f"{table.source} has no row for {listed(missing)}; it has {listed(names, 20)}.")
    if table.positions.get("period") == 0:
        table.release("period")
    table.claim("firms", [0])
    chosen, reading = list(dict.fromkeys(firms)) or names, table.account()
    others = {
        row: "not among the firms"
        for row, name in zip(reading.rows, names, strict=True)
        if name not in chosen
    }
    rows = [row for row in reading.rows if row not in others]
    reading = replace(reading, rows=rows, skipped={**reading.skipped, **others})
    return Outcomes(frame.set_axis(names).T[chosen], chosen, None, reading)
