"""The cells of an xlsx workbook, measured before they are unpacked."""

import datetime
import io
import re
import zipfile
import zlib
from functools import cache, partial
from typing import Any

from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.io.sheet import MAX_BYTES, MAX_CELLS, Sheet, Stored, trimmed_row

MAX_UNPACKED_BYTES = 2 * MAX_BYTES


def read_workbook(name: str, data: bytes, sheet: str | None) -> Sheet:
    """Read the named sheet, or else the first visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _check_size(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {shown(sheet)}; it has {listed(book.sheet_names)}.")
        visible = [meta.name for meta in book.sheets_metadata if meta.visible == SheetVisibleEnum.Visible]
        filled = [(title, book.get_sheet_by_name(title)) for title in ([sheet] if sheet else visible)]
        filled = [(title, cells) for title, cells in filled if cells.height]
        tables = [(title, cells) for title, cells in filled if min(cells.height, cells.width) > 1] or filled
        if not tables:
            return Sheet(name, [], None)
        title, cells = tables[0]
        values = cells.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it again.") from None
    if len(tables) > 1:
        warn(
            f"{name} has several sheets ({listed(title for title, _ in tables)}); {shown(title)} was read. "
            "Choose another with sheet (--sheet)."
        )
    rows = (trimmed_row(number, [*map(_text, row)]) for number, row in enumerate(values, 1))
    return Sheet(name, [row for row in rows if row], None, cache(partial(_percent_cells, data, title)))


def _check_size(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{name} is an archive, but not an xlsx workbook. Save it as xlsx or CSV.")
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise LimitError(
                f"{name} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB, the limit. Save it as CSV."
            )
        cells = 0
        for part in parts:
            with archive.open(part) as stream:
                xml = stream.read(part.file_size)
            # The reader allocates the whole rectangle, so one stray far cell can cost gigabytes.
            width = max(
                map(_column_number, set(re.findall(rb""" r=["']([A-Za-z]{1,8})\d""", xml))), default=0
            )
            cells += width * max(map(int, re.findall(rb""" r=["'][A-Za-z]*(\d{1,12})""", xml)), default=0)
        if cells > MAX_CELLS:
            raise LimitError(
                f"{name} spans {cells:,} cells; the limit is {MAX_CELLS:,}. Delete far, stray cells."
            )


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number


def _text(value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int | float):
        return Stored(int(value) if abs(value) < 1e15 and value == int(value) else repr(value))
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _percent_cells(data: bytes, title: str) -> set[tuple[int, int]]:
    """Calamine does not see formats, so the slower reader is asked, and only when it matters."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    book[title].reset_dimensions()
    return {
        (cell.row, cell.column - 1)
        for row in book[title].iter_rows()
        for cell in row
        if cell.value is not None and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    }
