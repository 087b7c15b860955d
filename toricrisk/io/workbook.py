"""The cells of an xlsx workbook, measured before they are unpacked."""

import datetime
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from xml.etree import ElementTree

from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.io.sheet import MAX_BYTES, MAX_CELLS, Sheet, Stored, trimmed_row

MAX_UNPACKED_BYTES = 2 * MAX_BYTES

_PIECE_BYTES, _OVERLAP_BYTES = 1 << 22, 1 << 15
_UNCALCULATED = "#UNCALCULATED"
_FILLED_CELL = re.compile(rb""" r=["']([A-Za-z]{1,8})(\d{1,12})["'][^<>/]{0,200}>""")
_ERROR = re.compile(rb"""t=["']e["'][^<>/]{0,200}>""")
_ERROR_TEXT = re.compile(rb"v>(#[A-Z0-9/_!?]{1,20})<")
_EMPTY_FORMULA = re.compile(rb"f>\s{0,200}(?:<(?:\w{1,9}:)?v ?/>|<(?:\w{1,9}:)?v></|</(?:\w{1,9}:)?c>)")


def read_workbook(name: str, data: bytes, sheet: str | None) -> Sheet:
    """Read the named sheet, or else the first visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        archive = _open(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {shown(sheet)}; it has {listed(book.sheet_names)}.")
        visible = [meta.name for meta in book.sheets_metadata if meta.visible == SheetVisibleEnum.Visible]
        titles, parts = [sheet] if sheet else visible, _parts(archive)
        if (span := sum(_span(archive, parts[title]) for title in titles)) > MAX_CELLS:
            raise LimitError(
                f"{name} spans {span:,} cells; the limit is {MAX_CELLS:,}. Delete far, stray cells."
            )
        filled = [(title, cells) for title in titles if (cells := book.get_sheet_by_name(title)).height]
        tables = [(title, cells) for title, cells in filled if min(cells.height, cells.width) > 1] or filled
        if not tables:
            return Sheet(name, [], None)
        title, cells = tables[0]
        values: list[list[Any]] = cells.to_python(skip_empty_area=False)
        failed = dict(_failed_cells(archive, parts[title]))
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        EOFError,
        KeyError,
        RuntimeError,
    ) as error:
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it again.") from None
    if len(tables) > 1:
        warn(
            f"{name} has several sheets ({listed(title for title, _ in tables)}); {shown(title)} was read. "
            "Choose another with sheet (--sheet)."
        )
    if _UNCALCULATED in failed.values():
        warn(f"{name} has formulas that were never calculated. Open it in a spreadsheet, and save it again.")
    for (row, column), text in failed.items():
        values += [[] for _ in range(row - len(values))]
        values[row - 1] += [""] * (column - len(values[row - 1]))
        values[row - 1][column - 1] = text
    rows = (trimmed_row(number, [*map(_text, row)]) for number, row in enumerate(values, 1))
    return Sheet(name, [row for row in rows if row], None, cache(partial(_percent_cells, data, title)))


def _open(name: str, data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name} is an archive, but not an xlsx workbook. Save it as xlsx or CSV.")
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise LimitError(
            f"{name} unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB, the limit. Save it as CSV."
        )
    for part in archive.infolist():
        for _ in _pieces(archive, part.filename):  # a part that is larger than it says fails its checksum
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


def _pieces(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Yield a part in pieces that overlap by more than one cell's text."""
    with archive.open(part) as stream:
        piece = b""
        while more := stream.read(_PIECE_BYTES):
            yield (piece := piece[-_OVERLAP_BYTES:] + more)


def _span(archive: zipfile.ZipFile, part: str) -> int:
    """Count the cells up to the farthest filled one, since the reader allocates that whole rectangle."""
    width = height = 0
    for piece in _pieces(archive, part):
        if b" r=" in piece and (found := _FILLED_CELL.findall(piece)):
            columns, rows = map(set, zip(*found, strict=True))
            width, height = max(width, *map(_column_number, columns)), max(height, *map(int, rows))
    return width * height


def _failed_cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the cells whose formula failed or was never run. Calamine gives them as blanks, which may mean 0."""
    for piece in _pieces(archive, part):
        for fault in [*_ERROR.finditer(piece), *_EMPTY_FORMULA.finditer(piece)]:
            start = piece.rfind(b"c ", max(fault.start() - _OVERLAP_BYTES, 0), fault.start() + 1)
            while start > 0 and piece[start - 1] not in b"<:":
                start = piece.rfind(b"c ", max(fault.start() - _OVERLAP_BYTES, 0), start)
            tag = piece[start : piece.find(b">", start) + 1]
            if start < 0 or not (cell := _FILLED_CELL.search(tag)) or re.search(rb"""t=["']str""", tag):
                continue  # it is whole in another piece, or a formula that gave empty text
            text = _ERROR_TEXT.search(piece, fault.end(), fault.end() + _OVERLAP_BYTES)
            place = int(cell[2]), _column_number(cell[1])
            yield (
                place,
                _UNCALCULATED if fault.re is _EMPTY_FORMULA else text[1].decode() if text else "#ERROR",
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
