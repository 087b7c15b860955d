"""The cells of an xlsx workbook as Excel shows them, measured before they are unpacked."""

import datetime
import io
import posixpath
import zipfile
import zlib
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.io.sheet import MAX_BYTES, MAX_CELLS, Row, Sheet, Stored, trimmed_row
from toricrisk.io.sheet_marks import UNCALCULATED, Cell, Format, Marks, pieces, read_marks, span

MAX_UNPACKED_BYTES = 2 * MAX_BYTES

_PREVIEW_ROWS = 300
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, ElementTree.ParseError, expat.ExpatError),
    *(EOFError, KeyError, RuntimeError, ValueError),
)


def read_workbook(name: str, data: bytes, sheet: str | None, fits: Callable[[Sheet], bool]) -> Sheet:
    """Read the named sheet, or else the first visible one that `fits`."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        archive = _open(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {shown(sheet)}; it has {listed(book.sheet_names)}.")
        visible = [meta.name for meta in book.sheets_metadata if meta.visible == SheetVisibleEnum.Visible]
        titles, parts = [sheet] if sheet else visible, _parts(archive)
        _check_span(name, sum(span(archive, parts[title]) for title in titles))
        filled = {title: cells for title in titles if (cells := book.get_sheet_by_name(title)).height}
        if not filled:
            return Sheet(name, [], None)
        title = _choice(name, filled, fits)
        values = filled[title].to_python(skip_empty_area=False)
        marks = read_marks(archive, parts[title])
    except InputError:
        raise
    except (CalamineError, *_DAMAGE) as error:
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it again.") from None
    return _as_shown(f"{name}, sheet {shown(title)}" if len(filled) > 1 else name, values, marks)


def _check_span(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise LimitError(
            f"{name} spans {cells:,} cells; the limit is {MAX_CELLS:,}. Delete far, stray cells."
        )


def _choice(name: str, filled: dict[str, Any], fits: Callable[[Sheet], bool]) -> str:
    def preview(title: str) -> Sheet:
        values = filled[title].to_python(skip_empty_area=False, nrows=_PREVIEW_ROWS)
        return Sheet(name, _rows([[*map(_text, row)] for row in values]), None)

    titles = [title for title, cells in filled.items() if min(cells.height, cells.width) > 1] or list(filled)
    if len(titles) > 1:
        titles = [title for title in titles if (start := preview(title)).rows and fits(start)] or titles
    if len(titles) > 1:
        warn(
            f"{name} has several sheets ({listed(titles)}); {shown(titles[0])} was read. "
            "Choose another with sheet (--sheet)."
        )
    return titles[0]


def _open(name: str, data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name} is an archive, but not an xlsx workbook. Save it as xlsx or CSV.")
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise LimitError(
            f"{name} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB, the limit. Save it as CSV."
        )
    for part in archive.infolist():
        for _ in pieces(archive, part.filename):  # a part that is larger than it says fails its checksum
            pass
    return archive


def _parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the part of the archive that holds each sheet."""
    links, book = (
        ElementTree.fromstring(archive.read(part))
        for part in ("xl/_rels/workbook.xml.rels", "xl/workbook.xml")
    )
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    return {
        sheet.attrib["name"]: posixpath.normpath(targets[link]).lstrip("/")
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def _text(value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int | float):
        return Stored(f"{value:.15g}")  # all that Excel shows, compares or lets one type
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _formatted(cell: Stored, form: Format) -> Stored:
    result = Stored(f"{Decimal(cell).scaleb(2):f}%" if form.times_100 else cell + form.sign)
    result.currency = form.currency
    return result


def _rows(grid: list[list[str]]) -> list[Row]:
    return [row for number, cells in enumerate(grid, 1) if (row := trimmed_row(number, cells))]


def _as_shown(name: str, values: list[list[Any]], marks: Marks) -> Sheet:
    grid = [[*map(_text, row)] for row in values]
    height = max(len(grid), max((row for row, _ in marks.errors), default=0))
    width = max(len(grid[0]), max((column + 1 for _, column in marks.errors), default=0))
    _check_span(name, height * width)
    grid += [[] for _ in range(height - len(grid))]
    for cells in grid:
        cells += [""] * (width - len(cells))
    for (row, column), form in marks.formats.items():
        if row <= height and column < width and type(cell := grid[row - 1][column]) is Stored:
            grid[row - 1][column] = _formatted(cell, form)
    for (row, column), text in marks.errors.items():
        grid[row - 1][column] = text
    copied = _fill_merges(name, grid, marks)
    rows = _rows(grid)
    if UNCALCULATED in marks.errors.values() or marks.doubtful_zeros:
        where = "".join(f", as the 0 in row {row} may be" for row, _ in marks.doubtful_zeros[:1])
        warn(
            f"{name} has formulas that were never calculated{where}. Open it in a spreadsheet, and save it again."
        )
    if hidden := [row.number for row in rows if row.number in marks.hidden_rows]:
        warn(
            f"{name}, row {listed(hidden)} is hidden or filtered out, and was read like the others. To leave "
            "a row out, delete it."
        )
    return Sheet(name, rows, None, copied, marks.hidden_columns)


def _fill_merges(name: str, grid: list[list[str]], marks: Marks) -> set[Cell]:
    """Copy a merged cell down the rows that hold something. A number merged sideways is no one column's."""
    copied: set[Cell] = set()
    has_data = [any(cells) for cells in grid] if marks.merges else []
    for (top, left), (bottom, right) in marks.merges:
        if not 0 < top <= len(grid) or left >= len(grid[0]) or not (cell := grid[top - 1][left]):
            continue
        is_shared = type(cell) is Stored and right > left
        columns = range(left, min(right + 1, len(grid[0])) if is_shared else left + 1)
        for row in (row for row in range(top, min(bottom, len(grid)) + 1) if has_data[row - 1]):
            for column in columns:
                if (row, column) in copied:
                    raise InputError(f"{name} has merged cells that overlap. Save it again.")
                if (row, column) != (top, left):
                    grid[row - 1][column] = cell if column == left else "#MERGED"
                    copied.add((row, column))
    return copied
