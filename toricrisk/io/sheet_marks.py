"""What a workbook says of its cells besides their values: formats, errors, merges and hidden rows."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from toricrisk.tables.headings import CURRENCY

UNCALCULATED = "#UNCALCULATED"

Cell = tuple[int, int]
"""A row number from 1, and a column from 0."""

_PIECE_BYTES, _OVERLAP_BYTES = 1 << 22, 1 << 10
_FILLED_CELL = re.compile(rb""" r=["']([A-Za-z]{1,8})(\d{1,12})["'][^<>/]{0,200}>""")
_ANY_MARK = re.compile(rb"""hidden=["'][1t]|mergeCell|t=["']e["']|[<:]f[ >/]""")
_REFERENCE = re.compile(r"([A-Za-z]{1,8})(\d{1,12})")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|[_*].|\[[^\]]*\]')
_BUILT_IN = {"9": "0%", "10": "0.00%"}
_TRUE = ("1", "true")


class Format(NamedTuple):
    """What a number format adds to the meaning of a number."""

    times_100: bool
    sign: str
    """'%' or 'bp', as it is shown after the number."""
    currency: str

    @classmethod
    def of(cls, code: str) -> "Format":
        """Read a format code.

        >>> Format.of('0.00%')[:2], Format.of('0.00"%"')[:2], Format.of("0.00_%")[:2]
        ((True, '%'), (False, '%'), (False, ''))
        """
        code = code.split(";")[0]
        shown = "".join("".join(filter(None, match.groups())) for match in _LITERAL.finditer(code))
        bare = _LITERAL.sub("", code)
        sign = "%" if "%" in bare + shown else "bp" if re.search(r"\bbps?\b", shown, re.IGNORECASE) else ""
        currency = re.search(CURRENCY, f"{shown} {bare}")
        return cls("%" in bare, sign, currency[0] if currency else "")


@dataclass
class Marks:
    formats: dict[Cell, Format] = field(default_factory=dict)
    errors: dict[Cell, str] = field(default_factory=dict)
    """Calamine gives these cells as blanks, which may mean 0."""
    doubtful_zeros: list[Cell] = field(default_factory=list)
    merges: list[tuple[Cell, Cell]] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)


def pieces(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Yield a part in pieces that overlap by more than one tag."""
    with archive.open(part) as stream:
        piece = b""
        while more := stream.read(_PIECE_BYTES):
            yield (piece := piece[-_OVERLAP_BYTES:] + more)


def span(archive: zipfile.ZipFile, part: str) -> int:
    """Count the cells up to the farthest filled one, since the reader allocates that whole rectangle."""
    width = height = 0
    for piece in pieces(archive, part):
        if b" r=" in piece and (found := _FILLED_CELL.findall(piece)):
            columns, rows = map(set, zip(*found, strict=True))
            width = max(width, *(_column(letters.decode()) + 1 for letters in columns))
            height = max(height, *map(int, rows))
    return width * height


def _column(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _cell(reference: str) -> Cell:
    if not (match := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"no cell is called {reference[:20]!r}")
    return int(match[2]), _column(match[1])


def _formats(archive: zipfile.ZipFile) -> dict[str, Format]:
    """Return the styles whose format matters, by their number."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = _BUILT_IN | {
        x.get("numFmtId", ""): x.get("formatCode", "") for x in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    found = (Format.of(codes.get(x.get("numFmtId", ""), "")) for x in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(number): form for number, form in enumerate(found) if any(form)}


def read_marks(archive: zipfile.ZipFile, part: str) -> Marks:
    scan = _Scan(_formats(archive))
    if scan.styles or any(map(_ANY_MARK.search, pieces(archive, part))):
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = scan.start, scan.text
        with archive.open(part) as stream:
            parser.ParseFile(stream)
        scan.close_cell()
    # XlsxWriter stores 0 for a formula that it has not run, and asks Excel to calculate on opening.
    settings = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    if settings is not None and settings.get("fullCalcOnLoad") in _TRUE:
        for cell in scan.zeros:
            if cell[1] in scan.calculated_columns:
                scan.marks.doubtful_zeros.append(cell)
            else:
                scan.marks.errors[cell] = UNCALCULATED
    return scan.marks


class _Scan:
    """One pass through a sheet's XML. Rows and cells need not say where they are."""

    def __init__(self, styles: dict[str, Format]) -> None:
        self.styles, self.marks = styles, Marks()
        self.zeros: list[Cell] = []
        self.calculated_columns: set[int] = set()
        self._row, self._column, self._tag, self._type, self._value = 0, -1, "", "", ""
        self._is_formula = False
        self._columns: dict[str, int] = {}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._tag = tag = tag.rpartition(":")[2]
        if tag == "c":
            self.close_cell()
            letters = attributes.get("r", "").rstrip("0123456789")
            if letters and letters not in self._columns:
                self._columns[letters] = _column(letters[:8])
            self._column = self._columns[letters] if letters else self._column + 1
            self._type = attributes.get("t", "")
            if form := self.styles.get(attributes.get("s", "0")):
                self.marks.formats[self._row, self._column] = form
        elif tag == "f":
            self._is_formula = self._row > 0
        elif tag == "row":
            self.close_cell()
            self._row, self._column = int(attributes.get("r", self._row + 1)), -1
            if attributes.get("hidden") in _TRUE:
                self.marks.hidden_rows.add(self._row)
        elif tag == "col" and attributes.get("hidden") in _TRUE:
            self.marks.hidden_columns.append(range(int(attributes["min"]) - 1, int(attributes["max"])))
        elif tag == "mergeCell":
            first, _, last = attributes["ref"].partition(":")
            self.marks.merges.append((_cell(first), _cell(last or first)))
        elif tag == "extLst":  # its formulas belong to no cell
            self.close_cell()
            self._row = 0

    def text(self, text: str) -> None:
        if self._tag == "v":
            self._value += text

    def close_cell(self) -> None:
        cell, value = (self._row, self._column), self._value.strip()
        if self._type == "e":
            self.marks.errors[cell] = value[:20] if value.startswith("#") else "#ERROR"
        elif self._is_formula and self._type not in ("str", "inlineStr"):
            if not value:
                self.marks.errors[cell] = UNCALCULATED
            elif value == "0":
                self.zeros.append(cell)
            else:
                self.calculated_columns.add(self._column)
        self._type, self._value, self._is_formula = "", "", False
