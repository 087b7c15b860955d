"""An integer design matrix from a file: 4ti2's .mat, or a grid of whole numbers with or without labels."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from toricrisk.errors import InputError, shown
from toricrisk.io.cell_numbers import is_number, read_numbers
from toricrisk.io.remarks import is_footnote
from toricrisk.io.sheet import FilePath, Row, Sheet
from toricrisk.io.table import FileOptions
from toricrisk.tables.reading import Reading
from toricrisk.tables.summaries import is_total
from toricrisk.toric.algebra.matrix import require_entries


def holds_design(path: FilePath, **options: Any) -> bool:
    """Say whether a file is plainly a design matrix and not a graph's links: a .mat file, or bare numbers."""
    if _is_mat(path):
        return True
    sheet = FileOptions.of(options).read(path)
    rows = _split(sheet, False)
    if not all(is_number(cell) for row in rows[:100] for cell in row.cells):
        return False
    if _declares_size(rows):
        return True
    grid = [tuple(row.cells) for row in rows]
    if len(grid[0]) < 3 or len(set(map(len, grid))) > 1:
        return False  # pairs, or a labelled matrix that lacks its corner
    if len(grid) != len(grid[0]) or grid[0] != tuple(row[0] for row in grid):
        return True
    if len(set(grid[0])) == len(grid):
        return False  # firms that are numbered
    raise InputError(
        f"{sheet.name} is a square of numbers that could be links or a design matrix. For links, name the "
        "firms along the top and the side and leave the corner blank. For a design matrix, pass --design."
    )


def read_design(path: FilePath, **options: Any) -> tuple[list[list[int]], Reading]:
    """Return the rows of the matrix, and an account of the file."""
    settings = FileOptions.of(options, ())
    sheet = settings.read(path)
    rows, skipped = _split(sheet, _is_mat(path)), dict[int, str]()
    if _is_mat(path) or _declares_size(rows):
        width, entries = _sized_entries(sheet.name, rows)
        rows, labelled = rows[1:], False
    else:
        rows, labelled = _body(sheet.name, rows, skipped)
        width = len(rows[0].cells) - labelled
        require_entries(len(rows), width)
        entries = [(row, column) for row in rows for column in range(labelled, len(row.cells))]

    def place(number: int) -> str:
        return f"{sheet.name}, row {entries[number][0].number}, column {entries[number][1] + 1}"

    cells, whole = [row[column] for row, column in entries], []
    for number, value in enumerate(read_numbers(sheet, cells, place, settings.decimal)):
        if value is None or value.denominator != 1:
            raise InputError(f"{place(number)} is {shown(cells[number])}, but must be a whole number.")
        whole.append(int(value))
    matrix = [whole[start : start + width] for start in range(0, len(whole), width)]
    what = {"design matrix": f"{len(matrix):,} x {width:,}"}
    unused = ("column 1",) * labelled
    return matrix, Reading(sheet.name, what, unused, [row.number for row in rows], skipped)


def _is_mat(path: FilePath) -> bool:
    return ".mat" in Path(str(path).lower()).suffixes[-2:]


def _split(sheet: Sheet, always: bool) -> list[Row]:
    """Split at spaces too, if nothing else parts the numbers."""
    if always or (sheet.delimiter is not None and all(len(row.cells) == 1 for row in sheet.rows)):
        return [Row(row.number, " ".join(row.cells).split()) for row in sheet.rows]
    return sheet.rows


def _size(row: Row) -> tuple[int, int] | None:
    is_pair = len(row.cells) == 2 and all(re.fullmatch("0*[1-9][0-9]{0,8}", cell) for cell in row.cells)
    return (int(row[0]), int(row[1])) if is_pair else None


def _declares_size(rows: Sequence[Row]) -> bool:
    """With two columns, the first row could as well be one of the matrix."""
    size = _size(rows[0])
    return (
        size is not None
        and size[1] != 2
        and [len(row.cells) for row in rows[1:]] == [size[1]] * min(size[0], len(rows))
    )


def _sized_entries(name: str, rows: Sequence[Row]) -> tuple[int, list[tuple[Row, int]]]:
    """Read as 4ti2 does, for which a line break is only a space."""
    if (size := _size(rows[0])) is None:
        raise InputError(
            f"{name}, row {rows[0].number} is {shown(' '.join(rows[0].cells))}. A .mat file starts with its "
            "numbers of rows and of columns, like '2 4'."
        )
    require_entries(*size)
    entries = [(row, column) for row in rows[1:] for column in range(len(row.cells))]
    odd = next((row for row in rows[1:] if len(row.cells) != size[1]), None)
    is_transposed = odd is not None and [len(row.cells) for row in rows[1:]] == [size[0]] * min(
        size[1], len(rows)
    )
    if len(entries) != size[0] * size[1] or (is_transposed and size[0] > 1):
        found = (
            f"{len(rows) - 1:,} rows follow"
            if odd is None
            else f"row {odd.number} has {len(odd.cells):,} entries"
        )
        raise InputError(f"{name} declares {size[0]:,} rows of {size[1]:,} entries, but {found}.")
    return size[1], entries


def _body(name: str, rows: list[Row], skipped: dict[int, str]) -> tuple[list[Row], bool]:
    """Return the rows of numbers, and whether their first column holds labels."""
    while rows and is_footnote(rows[-1]):
        skipped[rows[-1].number], rows = "a note", rows[:-1]
    header = None
    while rows and (not any(map(is_number, rows[0].cells)) or _lacks_corner(rows, header)):
        header, rows = rows[0], rows[1:]
        skipped[header.number] = "a title or headings"
    if not rows:
        raise InputError(f"{name} holds no row of numbers.")
    labelled = not any(is_number(row[0]) for row in rows) or (header is not None and not header[0])
    if labelled and rows[0][0] and (header is None or len(header.cells) < len(rows[0].cells) - 1):
        raise InputError(
            f"{name}, row {rows[0].number} could be headings or a row of the matrix. If it is headings, leave "
            "its first cell blank. If not, delete the first column."
        )
    for row in rows:
        if len(row.cells) != len(rows[0].cells) or len(row.cells) == labelled:
            raise InputError(
                f"{name}, row {row.number} has {len(row.cells) - labelled:,} entries, but row {rows[0].number} "
                f"has {len(rows[0].cells) - labelled:,}. Fill every cell of the matrix, with 0 if need be."
            )
    for label in (*(row[0] for row in rows if labelled), *(header.cells if header else ())):
        if is_total(label):
            raise InputError(
                f"{name} has a row or column {shown(label)}. Delete it, or rename it if it belongs."
            )
    return rows, labelled


def _lacks_corner(rows: Sequence[Row], header: Row | None) -> bool:
    """Say whether the first row is headings that are numbers, and not a row with its first entry missing."""
    are_labels = len(set(rows[0].cells)) == len(rows[0].cells) and len({row[0] for row in rows}) == len(rows)
    return not rows[0][0] and are_labels and (header is None or len(header.cells) == 1)
