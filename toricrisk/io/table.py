"""Named columns of a sheet, found under title rows and by the names that people use."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from toricrisk.arithmetic.vectors import nearest_float
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import (
    currency_of,
    has_scale,
    is_error,
    is_missing,
    is_number,
    read_numbers,
    readings,
)
from toricrisk.io.opening import read_sheet
from toricrisk.io.remarks import is_footnote, is_units, opens_like_a_note
from toricrisk.io.sheet import FilePath, Row, Sheet
from toricrisk.io.sheet_marks import UNCALCULATED
from toricrisk.tables.headings import currencies, heading_scale, plain_name
from toricrisk.tables.reading import ABOVE_HEADER, Reading
from toricrisk.tables.roles import Role, cast, check_keys, needed
from toricrisk.tables.table import Column, Table

_HEADER_SEARCH_ROWS = 100
Reserve = Callable[[Sequence[Hashable]], Collection[int]]
"""Finds the headings that serve no role unless the user says so."""

_MENDS = {
    UNCALCULATED: "a formula that was never calculated. Open the file in a spreadsheet, and save it again",
    "#MERGED": "merged with the number to its left. Give each column its own cell",
}


@dataclass(frozen=True)
class FileOptions:
    """What a user may say about a file. Every reader takes these as keyword arguments.

    Attributes
    ----------
    columns : mapping
        The heading that holds a column, such as ``{"pd": "One-year rate"}``.
    decimal : "." or ","
        The decimal mark.
    percent : collection of str
        The columns whose plain numbers are percentages.
    sheet, encoding, delimiter : str
        The sheet of a workbook; the encoding and the delimiter of a text file.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    percent: Collection[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], keys: Collection[str] | None = None) -> "FileOptions":
        """Check a reader's keyword arguments; `keys` are the columns that it knows."""
        unknown = set(options) - set(cls.__dataclass_fields__)
        if unknown:
            raise InputError(
                f"Unknown option {listed(unknown)}; there are {listed(cls.__dataclass_fields__)}."
            )
        given = {name: value for name, value in options.items() if value is not None}
        if isinstance(given.get("percent"), str):
            given["percent"] = [given["percent"]]
        result = cls(**given)
        if not isinstance(result.columns, Mapping) or not isinstance(result.percent, Collection):
            raise InputError(
                "Give columns as a mapping, like {'pd': 'Rate'}, and percent as a list, like ['pd']."
            )
        if keys is not None:
            check_keys([*result.columns, *result.percent], keys)
        return result

    def read(self, path: FilePath, fits: Callable[[Sheet], bool] = bool) -> Sheet:
        return read_sheet(path, sheet=self.sheet, encoding=self.encoding, delimiter=self.delimiter, fits=fits)

    def table(self, path: FilePath, roles: Sequence[Role], reserved: Reserve | None = None) -> "SheetTable":
        """Read the table that has these roles, from whichever sheet holds it."""
        sheet = self.read(path, lambda sheet: find_header(sheet, roles, self) is not None)
        return SheetTable(sheet, roles, self, reserved)


def _header_merits(sheet: Sheet, roles: Sequence[Role], options: FileOptions) -> list[tuple[bool, int]]:
    """Say of each first row whether it names every needed role, and how many roles it names."""
    wanted, merits = needed(roles, options.columns), []
    for row in sheet.rows[:_HEADER_SEARCH_ROWS]:
        casting = cast(row.cells, roles, options.columns)
        named = sum(casting.has(role.key) for role in roles)
        merits.append((all(casting.has(role.key) for role in wanted), named))
    return merits


def find_header(sheet: Sheet, roles: Sequence[Role], options: FileOptions) -> int | None:
    """Return the position of the row that names every needed role, and most others: a title may name one."""
    merits = _header_merits(sheet, roles, options)
    best = max(merits)
    return merits.index(best) if best[0] else None


def _likeliest_header(sheet: Sheet, roles: Sequence[Role], options: FileOptions) -> int:
    merits = _header_merits(sheet, roles, options)
    words = [sum(bool(x) and not is_number(x) for x in row.cells) for row in sheet.rows[: len(merits)]]
    return max(range(len(merits)), key=lambda i: (merits[i][1], words[i]))


class SheetTable(Table):
    """The rows below a header. Cells stay as typed until a column is asked for as numbers."""

    def __init__(
        self,
        sheet: Sheet,
        roles: Sequence[Role],
        options: FileOptions,
        reserved: Reserve | None = None,
        start: int | None = None,
    ) -> None:
        """`start` is the header's position, for a table whose headings are the user's own names."""
        start = find_header(sheet, roles, options) if start is None else start
        start = _likeliest_header(sheet, roles, options) if start is None else start
        self.sheet, self.options, self.header = sheet, options, sheet.rows[start]
        headings = self.header.cells
        super().__init__(
            sheet.name,
            headings,
            [],
            roles,
            options.columns,
            options.percent,
            reserved(headings) if reserved else (),
        )
        self._required = [i for key, i in self.positions.items() if self.roles[key].required]
        self._skip_titles(sheet.rows[:start])
        below, self._units = sheet.rows[start + 1 :], Row(0, ())
        if below and is_units(own := self._without_copies(below[0])):
            self._units, self.skipped[own.number] = own, "units"
            below.pop(0)
            warn(f"{sheet.name}, row {own.number} was read as the units of the columns.")
        width, openings = len(headings), {row.cells[0] for row in below}
        doubtful = {self.header[0], *filter(opens_like_a_note, openings)}
        self.rows = [
            row
            for row in below
            if (len(row.cells) <= width and row.cells[0] not in doubtful) or self._is_data(row)
        ]
        self.row_numbers = [row.number for row in self.rows]

    def _header_place(self) -> str:
        return f"row {self.header.number}"

    def _without_copies(self, row: Row) -> Row:
        return Row(
            row.number, ["" if (row.number, i) in self.sheet.copied else x for i, x in enumerate(row.cells)]
        )

    def _skip_titles(self, rows: list[Row]) -> None:
        numeric = [i for key, i in self.positions.items() if self.roles[key].kind != "label"]
        for row in rows:
            if len(numeric) > 1 and all(is_number(row[i]) for i in numeric):
                self.skip(row.number, "numbers above the header", ". If it is data, move it below")
            else:
                self.skipped[row.number] = ABOVE_HEADER

    def _is_data(self, row: Row) -> bool:
        if row.cells == self.header.cells:
            self.skipped[row.number] = "a repeated header"
            warn(f"{self.source}, row {row.number} repeats the header and was skipped.")
            return False
        if is_footnote(row, could_be_data=all(row[i] for i in self._required)) and not is_error(row[0]):
            self.skip(row.number, "a note", f": {shown(row[0])}")
            return False
        if len(row.cells) > len(self.header.cells) and self.sheet.delimiter is not None:
            raise InputError(
                f"{self.source}, row {row.number} has {len(row.cells)} cells, but the header has "
                f"{len(self.header.cells)}. Name every column, and put quotation marks round values that "
                f"hold {self.sheet.delimiter!r}."
            )
        return True

    def _keep(self, indices: list[int]) -> None:
        self.rows = [self.rows[i] for i in indices]
        self.row_numbers = [row.number for row in self.rows]

    def _is_blank(self, index: int, position: int) -> bool:
        return is_missing(self.rows[index][position])

    def _unit_text(self, position: int) -> str:
        return f"{self.header[position]} {self._units[position]}"

    def cells(self, position: int) -> list[str]:
        return [row.cells[position] if position < len(row.cells) else "" for row in self.rows]

    def _texts(self, position: int) -> list[str]:
        cells = self.cells(position)
        is_plain = self.sheet.delimiter is not None and "".join(cells).isascii()
        return cells if is_plain else list(map(plain_name, cells))

    def _refuse_errors(self, cells: list[str], position: int) -> None:
        joined = "".join(cells)
        for index, cell in enumerate(cells) if "#" in joined or "Err:" in joined else ():
            if is_error(cell):
                what = _MENDS.get(cell, f"{shown(cell)}, a spreadsheet's error. Mend it, or delete the row")
                raise InputError(f"{self.place(index, position)} is {what}.")

    def texts(self, column: Column, *, optional: bool = False, errors_as_blanks: bool = False) -> list[str]:
        """Return a column as text."""
        cells = self._texts(self.position(column))
        if errors_as_blanks:
            return (
                ["" if x in errors else x for x in cells]
                if (errors := {*filter(is_error, set(cells))})
                else cells
            )
        self._refuse_errors(cells, self.position(column))
        if not optional and "" in cells:
            raise self.is_empty(cells.index(""), column)
        return cells

    def labels(self, column: Column) -> list[Any]:
        return [text or None for text in self.texts(column, optional=True)]

    def sample(self, position: int, count: int = 200) -> list[float]:
        def value_of(cell: str) -> float:
            found = readings(cell) if len(cell) < 100 and is_number(cell) else {}
            return min(map(nearest_float, found.values()), key=lambda x: abs(x), default=math.nan)

        return [value_of(row[position]) for row in self.rows[:count] if row[position]]

    def _parse(self, position: int) -> list[Any]:
        cells, scale = self.cells(position), self.scale(position)
        self._refuse_errors(cells, position)
        start, end = f"{self.source}, row ", f", column {shown(self.heading(position))}"
        values = read_numbers(
            self.sheet,
            cells,
            lambda index: f"{start}{self.rows[index].number}{end}",
            self.options.decimal,
            context=(cell for row in self.rows for cell in row.cells),
        )
        if scale == 1:
            return values
        return [
            x if x is None or has_scale(cell) else x * scale for x, cell in zip(values, cells, strict=True)
        ]

    def has_own_signs(self, column: Column) -> bool:
        return any(map(has_scale, set(self.cells(self.position(column)))))

    def amounts(self, column: Column, advice: str) -> Any:
        """Also refuse amounts that cannot be added: in several currencies, or one shared by several rows."""
        values, position = super().amounts(column, advice), self.position(column)
        cells = self.cells(position)
        if (
            len(
                marks := currencies(
                    set(map(currency_of, cells if self.sheet.delimiter is None else set(cells)))
                )
            )
            > 1
        ):
            raise InputError(
                f"{self.source}, column {shown(self.heading(column))} mixes the currencies {listed(marks)}. "
                "Convert all amounts to one."
            )
        for index, row in enumerate(self.rows) if self.sheet.copied else ():
            if (row.number, position) in self.sheet.copied:
                raise InputError(
                    f"{self.place(index, column)} is merged with the cell above, so the amount may be each row's "
                    "or their sum. Give each row its own."
                )
        return values

    def shares(self, column: Column, *, optional: bool = False, low: int = 0) -> Any:
        """Also warn of a plain number among percentages."""
        values, cells = super().shares(column, optional=optional, low=low), self.cells(self.position(column))
        if self.scale(column) == 1 and self.has_own_signs(column):
            plain = (i for i, x in enumerate(cells) if values[i] and type(x) is str and not has_scale(x))
            if (bare := next(plain, None)) is not None:
                warn(
                    f"{self.place(bare, column)} is {cells[bare]}, and was not read as a percentage, though other "
                    "cells of the column are. If it is one, add its sign."
                )
        return values

    def _unused(self) -> list[Hashable]:
        width = max((len(row.cells) for row in self.rows), default=0)
        unheaded = [i for i in range(width) if not self.header[i] and any(row[i] for row in self.rows)]
        return [self.heading(i) for i in sorted([*self.other_columns(), *unheaded])]

    def account(self, *assumed: str, served: Collection[str] = ()) -> Reading:
        """Also warn of a column that was read though the workbook hides it, and of a unit in a title or a note."""
        shares = [key for key in self.positions if self.roles[key].kind == "share" and len(self)]
        plain = [key for key in shares if self.scale(key) == 1 and not self.has_own_signs(key)]
        remarks = (row for row in self.sheet.rows if self.skipped.get(row.number) in (ABOVE_HEADER, "a note"))
        for cell in (
            [x for row in remarks for x in row.cells if heading_scale(x) != 1][:1]
            if plain and self.skipped
            else ()
        ):
            warn(
                f"{self.source} says {shown(cell)}, but {listed(map(self.heading, plain))} was read as fractions. For "
                f"percentages, pass percent=['{plain[0]}'] (--percent {plain[0]})."
            )
        spans = self.sheet.hidden_columns
        if hidden := [self.heading(i) for i in self.positions.values() if any(i in span for span in spans)]:
            warn(f"{self.source}, column {listed(hidden)} is hidden, and was read like the others.")
        return super().account(*assumed, served=served)
