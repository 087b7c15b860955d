"""Finding a matrix in a sheet: its header, its labels, and the columns that are not states."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import is_number
from toricrisk.io.remarks import is_footnote, report_skipped
from toricrisk.io.sheet import Row, Sheet
from toricrisk.io.table import FileOptions, SheetTable, find_header
from toricrisk.migration.matrices.cells import check_size
from toricrisk.tables.grades import (
    agency_rank,
    means_default,
    means_repaid,
    means_withdrawn,
    means_written_off,
    rating_key,
)
from toricrisk.tables.headings import heading_key
from toricrisk.tables.reading import ABOVE_HEADER, Reading
from toricrisk.tables.roles import Role

_PERIODS = ("year", "years", "horizon", "tenor", "term", "date", "cohort", "cohort year", "months", "quarter")
FROM = Role(
    "from", ("from rating", "rating from", "from state", "from grade", "start rating", "initial rating")
)
TO = Role("to", ("to rating", "rating to", "to state", "to grade", "end rating", "final rating"))
LONG_COLUMNS = (
    replace(FROM, required=True),
    replace(TO, required=True),
    Role(
        "probability",
        ("prob", "p", "rate", "value", "share", "count", "n", "frequency", "transition probability"),
        kind="share",
        required=True,
    ),
    Role("period", _PERIODS),
)
_SIZES = {
    "cnt",
    "count",
    "counts",
    "n",
    "number",
    "issuers",
    "issuercount",
    "obligors",
    "noofissuers",
    "numberofissuers",
}
_TOTALS = {"total", "totals", "sum", "rowsum", "rowtotal", "all", "grandtotal"}
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 60, 6


@dataclass
class Grid:
    """One matrix as text: `cells[from][to]` is a cell and its place in the file."""

    states: list[Hashable]
    cells: dict[Hashable, dict[Hashable, tuple[str, str]]] = field(default_factory=dict)
    rows: list[int] = field(default_factory=list)


Found = tuple[dict[str | None, Grid], Reading]


def _name(cell: str) -> str:
    return re.sub(
        r"(?i)^(?:to|from)[ _:]+|\s*[(\[]?(?:in )?%[)\]]?$", "", unicodedata.normalize("NFC", str(cell)[:200])
    )


def state_key(cell: str) -> str:
    """Reduce a label so that CCC/C and ccc.c, or D and Default, are one state."""
    text = rating_key(_name(cell))
    return "d" if text == "default" else re.sub(r"(?<=[a-z])[-./_](?=[a-z])", "/", text)


def holds_matrix(sheet: Sheet, options: FileOptions) -> bool:
    return (
        find_header(sheet, LONG_COLUMNS, options) is not None or _labelled_header(sheet, options) is not None
    )


def find_grids(sheet: Sheet, options: FileOptions, default: object) -> Found:
    """Return the matrix of each period, and the reading. Without a column of periods the one key is None."""
    if find_header(sheet, LONG_COLUMNS, options) is not None:
        return _long(SheetTable(sheet, LONG_COLUMNS, options))
    found = _labelled_header(sheet, options)
    return _unlabelled(sheet, default) if found is None else _wide(sheet, *found, options, default)


def _long(table: SheetTable) -> Found:
    names: dict[str, str] = {}
    sources, targets = (
        [names.setdefault(state_key(x), _name(x)) for x in table.texts(key)] for key in ("from", "to")
    )
    check_size(len(names), table.sheet.name)
    periods: list = table.texts("period") if "period" in table else [None] * len(table)
    grids: dict[str | None, Grid] = {}
    for i, (period, source, target) in enumerate(zip(periods, sources, targets, strict=True)):
        grid = grids.setdefault(period, Grid(list(names.values())))
        grid.rows.append(table.row_numbers[i])
        row = grid.cells.setdefault(source, {})
        if target in row:
            raise InputError(
                f"{table.place(i)} repeats the move from {shown(source)} to {shown(target)}. Keep one."
            )
        row[target] = table.rows[i][table.positions["probability"]], table.place(i, "probability")
    return grids, table.account()


def _labelled_header(sheet: Sheet, options: FileOptions) -> tuple[int, int] | None:
    """Find the row and the column that name most of the same states."""
    last = max(len(row.cells) for row in sheet.rows) - 1
    below_each = {
        i: [state_key(row[i]) for row in sheet.rows[:3000]] for i in [*range(_SEARCHED_COLUMNS), last]
    }
    wanted, best, most = str(options.columns.get("from", "")).casefold(), None, 0
    for start, header in enumerate(sheet.rows[:_SEARCHED_ROWS]):
        numbers = [cell for cell in header.cells if is_number(cell)]
        is_data = (
            len(numbers) == len(header.cells)
            or len(set(numbers)) < len(numbers)
            or not all(map(str.isdigit, numbers))
        )
        if is_data or len(header.cells) < 2:
            continue
        headings = {state_key(cell) for cell in header.cells} - {""}
        for column, keys in below_each.items():
            below = set(keys[start + 1 :]) - {state_key(header[column]) if column else ""}
            score = len(below & headings)
            if score > most and (not wanted or header[column].casefold() == wanted):
                best, most = (start, column), score
    return best


def _wide(sheet: Sheet, start: int, label: int, options: FileOptions, default: object) -> Found:
    header, skipped = sheet.rows[start], _titles(sheet, start)
    rows = [row for row in sheet.rows[start + 1 :] if _is_data(sheet, row, header, label, skipped)]
    names = {state_key(row[label]): _name(row[label]) for row in reversed(rows)}
    headings = header.cells
    if label == 0 and state_key(header[0]) in names and any(len(row.cells) > len(headings) for row in rows):
        headings = ["", *headings]  # R writes no heading above the row names
    period = _period_column(sheet, headings, label, names, options)
    columns = _state_columns(sheet, headings, rows, {label, period}, names, default)
    check_size(len(columns), sheet.name)
    grids: dict[str | None, Grid] = {}
    current = None
    for row in rows:
        place, state = f"{sheet.name}, row {row.number}", names[state_key(row[label])]
        if any(map(is_number, row.cells[len(headings) :])):
            raise InputError(
                f"{place} has {len(row.cells)} cells, but the header has {len(headings)}. Name every column."
            )
        if not state:
            raise InputError(f"{place} has no rating in its column {label + 1}. Name it, or delete the row.")
        current = (
            None if period is None else str(row[period]) or current
        )  # merged cells are blank below the first
        grid = grids.setdefault(current, Grid(list(columns.values())))
        if state in grid.cells:
            raise InputError(
                f"{place} is a second row for {shown(state)}. Keep one matrix in a file, or tell them apart by a "
                "column headed 'period'."
            )
        grid.cells[state] = {
            to: (row[i], f"{place}, column {shown(headings[i])}") for i, to in columns.items()
        }
        grid.rows.append(row.number)
    titles = [*(str(cell) or f"column {i + 1}" for i, cell in enumerate(headings)), f"column {label + 1}"]
    roles: dict[str, Any] = {"from": titles[min(label, len(headings))], "to": [titles[i] for i in columns]}
    roles |= {} if period is None else {"period": titles[period]}
    used = {label, period, *columns}
    unused = [titles[i] for i in range(len(headings)) if i not in used and any(row[i] for row in rows)]
    return grids, Reading(sheet.name, roles, tuple(unused), [row.number for row in rows], skipped)


def _titles(sheet: Sheet, start: int) -> dict[int, str]:
    return dict.fromkeys((row.number for row in sheet.rows[:start]), ABOVE_HEADER)


def _is_data(sheet: Sheet, row: Row, header: Row, label: int, skipped: dict[int, str]) -> bool:
    filled = [cell for i, cell in enumerate(row.cells) if cell and i != label]
    if row.cells == header.cells:
        why = "a repeated header"
    elif is_footnote(row) or not any(map(is_number, filled)):
        if state_key(row[label]) in {
            state_key(cell) for i, cell in enumerate(header.cells) if cell and i != label
        }:
            return True
        why = "a note"
    elif heading_key(row[label]) in _TOTALS:
        why = "a row of totals"
    elif not row[label] and all(cell.startswith("(") for cell in row.cells[label:] if cell):
        why = "a row of standard deviations"
    else:
        return True
    report_skipped(sheet, row, why)
    skipped[row.number] = why
    return False


def _period_column(
    sheet: Sheet, headings: Sequence[str], label: int, names: dict[str, str], options: FileOptions
) -> int | None:
    if "period" in options.columns:
        found = [
            i
            for i, cell in enumerate(headings)
            if cell.casefold() == str(options.columns["period"]).casefold()
        ]
        if not found:
            raise InputError(
                f"{sheet.name} has no column {shown(options.columns['period'])}; it has {listed(headings)}."
            )
        return found[0]
    usual = {heading_key(name) for name in ("period", *_PERIODS)}
    return next(
        (
            i
            for i, cell in enumerate(headings)
            if i != label and heading_key(cell) in usual and state_key(cell) not in names
        ),
        None,
    )


def _state_columns(
    sheet: Sheet,
    headings: Sequence[str],
    rows: list[Row],
    taken: set[int | None],
    names: dict[str, str],
    default: object,
) -> dict[int, Hashable]:
    def is_default(cell: str) -> bool:
        return means_default(_name(cell)) or (
            default is not None and state_key(cell) == state_key(str(default))
        )

    columns: dict[int, Hashable] = {}
    lacks_default = not any(map(is_default, headings))
    last_row_state = max(
        (i for i, cell in enumerate(headings) if cell and state_key(cell) in names), default=-2
    )
    for i, cell in enumerate(headings):
        name, is_known = _name(cell), heading_key(cell) in _SIZES | _TOTALS
        if i in taken or (is_known and state_key(cell) not in names):
            continue
        is_numeric = any(is_number(row[i]) for row in rows)
        is_state = (
            state_key(cell) in names or is_default(cell) or means_withdrawn(name) or bool(agency_rank(name))
        )
        is_state = is_state or means_repaid(name) or (lacks_default and means_written_off(name))
        if cell and (is_state or (lacks_default and is_numeric and i == last_row_state + 1)):
            state = names.get(state_key(cell), name)
            if state in columns.values():
                raise InputError(
                    f"{sheet.name} has two columns for {shown(state)}. Rename one, or merge them."
                )
            columns[i] = state
        elif is_numeric:
            warn(f"{sheet.name}: column {shown(cell) if cell else i + 1} names no state, and was left out.")
    return columns


def _unlabelled(sheet: Sheet, default: object) -> Found:
    """Read rows of numbers alone, under a header or without one."""

    def is_numbers(row: Row) -> bool:
        return len(row.cells) > 1 and sum(map(is_number, row.cells)) == sum(map(bool, row.cells))

    first = next((i for i, row in enumerate(sheet.rows) if is_numbers(row)), None)
    if first is None and (found := _labelled_rows(sheet, default)):
        return found
    if first is None:
        raise InputError(
            f"{sheet.name} holds no migration matrix. Put the ratings across one row and down one column, spelled "
            "alike, or use the columns from, to and probability."
        )
    check_size(len(sheet.rows[first].cells), sheet.name)
    skipped = _titles(sheet, first)
    rows = [
        x for x in sheet.rows[first:] if _is_data(sheet, x, Row(0, []), -1 if is_numbers(x) else 0, skipped)
    ]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    rows, above = [Row(row.number, row.cells[margin:]) for row in rows], sheet.rows[first - 1].cells[margin:]
    width = max(len(row.cells) for row in rows)
    states: list[Hashable] = list(range(width))
    if [*rows[0].cells] in ([str(k + shift) for k in range(width)] for shift in (0, 1)) and len(rows) > width:
        states = [str(cell) for cell in rows.pop(0).cells]
    elif first and len(above) == width:
        states = [_name(cell) for cell in above]
        del skipped[sheet.rows[first - 1].number]
    if len(rows) > width or len(set(states)) < width:
        raise InputError(
            f"{sheet.name} has {len(rows)} rows of numbers for {len(set(states))} states. Label the rows."
        )
    return _by_position(sheet, states, rows, margin, skipped)


def _labelled_rows(sheet: Sheet, default: object) -> Found | None:
    """Read rows of a name and numbers that have no header. One column more than rows is default's."""
    rows, states = sheet.rows, [_name(row[0]) for row in sheet.rows]
    width = max(len(row.cells) for row in rows) - 1
    is_matrix = 0 <= width - len(rows) <= 1 and len({*states} - {""}) == len(rows) and width > 1
    if not is_matrix or not all(is_number(cell) for row in rows for cell in row.cells[1:] if cell):
        return None
    check_size(width, sheet.name)
    if width > len(rows):
        if any(map(means_default, states)) or default is False or str(default) in states:
            raise InputError(f"{sheet.name} lacks only its header. Add a first row that names the columns.")
        states.append("D" if default is None else str(default))
    warn(
        f"{sheet.name} has no header, so its columns were taken to be {listed(states, 24)}. If not, add one."
    )
    return _by_position(sheet, [*states], [Row(row.number, row.cells[1:]) for row in rows], 1, {})


def _by_position(
    sheet: Sheet, states: list[Hashable], rows: list[Row], margin: int, skipped: dict[int, str]
) -> Found:
    grid = Grid(states, rows=[row.number for row in rows])
    for state, row in zip(states, rows, strict=False):
        grid.cells[state] = {
            to: (row[i], f"{sheet.name}, row {row.number}, column {margin + i + 1}")
            for i, to in enumerate(states)
        }
    columns = [f"column {margin + i + 1}" for i in range(len(states))]
    assumed = (f"rows and columns are {listed(states, 24)}",)
    return {None: grid}, Reading(sheet.name, {"to": [*columns]}, (), grid.rows, skipped, assumed)
