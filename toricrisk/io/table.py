"""Named columns of a sheet, found under title rows and by the names that people use."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import has_scale, is_missing, is_number, read_numbers
from toricrisk.io.remarks import (
    adds_up,
    is_average,
    is_footnote,
    is_total,
    is_units,
    may_be_summary,
    opens_like_a_note,
    report_skipped,
)
from toricrisk.io.sheet import FilePath, Row, Sheet, read_sheet

_HEADER_SEARCH_ROWS = 100
_A_PERCENTAGE = re.compile(
    r"(?<![\w.,])[0-9]{1,3}(?:[.,][0-9]+)?%"
)  # as in "VaR at 99%", which names no unit
_PERCENT = re.compile(r"%|(?<![a-z])(?:in )?(?:pct|percent|per cent|percentage)(?![a-z])")
_BASIS_POINTS = re.compile(r"(?<![a-z])(?:in )?(?:bps?|basis points)(?![a-z])")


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
        for key in [*result.columns, *result.percent] if keys is not None else []:
            if key not in (keys or ()):
                raise InputError(
                    f"{shown(key)} is not a column that is read; those are {listed(keys or (), 20)}."
                )
        return result

    def read(self, path: FilePath) -> Sheet:
        return read_sheet(path, sheet=self.sheet, encoding=self.encoding, delimiter=self.delimiter)


@dataclass(frozen=True)
class Column:
    """A column that a reader wants. A heading equal to `key` wins; else exactly one alias must match."""

    key: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    ranked: bool = False
    """Several aliases may be present, and the first one listed is taken (a name beside an id)."""


def heading_key(heading: str) -> str:
    """Reduce a heading to its letters and digits, without case, units or remarks in brackets."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("_", " ")
    text = _BASIS_POINTS.sub("", _PERCENT.sub("", re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", text)))
    return "".join(character for character in text if character.isalnum())


def plain_name(cell: str) -> str:
    """Spell accents and spaces one way, so that names which look equal are equal."""
    return unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ")


def heading_scale(heading: str) -> Fraction:
    """Return what a plain 1 means under a heading, which may say percent or basis points."""
    if _PERCENT.search(_A_PERCENTAGE.sub("", heading.casefold())):
        return Fraction(1, 100)
    return Fraction(1, 10_000) if _BASIS_POINTS.search(heading.casefold()) else Fraction(1)


def _matches(row: Row, column: Column, options: FileOptions) -> list[int]:
    if column.key in options.columns:
        wanted = str(options.columns[column.key]).strip().casefold()
        return [index for index, cell in enumerate(row.cells) if cell.casefold() == wanted]
    taken = {str(heading).strip().casefold() for heading in options.columns.values()}
    keys = ["" if cell.casefold() in taken else heading_key(cell[:200]) for cell in row.cells]
    names = [heading_key(name) for name in (column.key, *column.aliases)]
    for group in [[name] for name in names] if column.ranked else [names[:1], names[1:]]:
        if found := [index for index, key in enumerate(keys) if key in group]:
            return found
    return []


def find_header(sheet: Sheet, columns: Sequence[Column], options: FileOptions) -> int | None:
    """Return the position of the first row that names every required column."""
    needed = [column for column in columns if column.required or column.key in options.columns]
    for position, row in enumerate(sheet.rows[:_HEADER_SEARCH_ROWS]):
        if all(_matches(row, column, options) for column in needed):
            return position
    return None


class Table:
    """The rows below a header. Cells stay as typed until a column is asked for as numbers."""

    def __init__(self, sheet: Sheet, columns: Sequence[Column], options: FileOptions) -> None:
        start = find_header(sheet, columns, options)
        if start is None:
            raise _no_header(sheet, columns, options)
        self.sheet, self.options, self.header = sheet, options, sheet.rows[start]
        self.positions: dict[str, int] = {}
        for column in columns:
            found = _matches(self.header, column, options)
            if len(found) > 1:
                raise InputError(
                    f"{sheet.name}, row {self.header.number}: {listed(self.header[i] for i in found)} "
                    f"could each be {column.key}. Rename one, or choose: {_column_option(column.key)}."
                )
            if found:
                self.positions[column.key] = found[0]
        self._required = [self.positions[column.key] for column in columns if column.required]
        below, self._units = sheet.rows[start + 1 :], Row(0, ())
        if below and is_units(below[0]):
            self._units = below.pop(0)
            warn(f"{sheet.name}, row {self._units.number} was read as the units of the columns.")
        width, openings = len(self.header.cells), {row.cells[0] for row in below}
        doubtful = {self.header[0], *filter(opens_like_a_note, openings)}
        self.rows = [
            row
            for row in below
            if (len(row.cells) <= width and row.cells[0] not in doubtful) or self._is_data(row)
        ]
        self._drop_totals()

    def _is_data(self, row: Row) -> bool:
        if row.cells == self.header.cells:
            warn(f"{self.sheet.name}, row {row.number} repeats the header and was skipped.")
            return False
        if is_footnote(row, could_be_data=all(row[i] for i in self._required)):
            report_skipped(self.sheet, row, f"a note: {shown(row[0])}")
            return False
        if len(row.cells) > len(self.header.cells) and self.sheet.delimiter is not None:
            raise InputError(
                f"{self.sheet.name}, row {row.number} has {len(row.cells)} cells, but the header has "
                f"{len(self.header.cells)}. Name every column, and put quotation marks round values that "
                f"hold {self.sheet.delimiter!r}."
            )
        return True

    def _drop_totals(self) -> None:
        """Skip a row called Total if it lacks a value or adds up a column. Any other may be a firm."""
        labels = [row.cells[0] or next(filter(None, row.cells)) for row in self.rows]
        if not (suspects := set(filter(may_be_summary, set(labels)))):
            return
        summaries, sums = {i for i, label in enumerate(labels) if label in suspects}, set[int]()
        for position in self.positions.values():
            with suppress(InputError):  # a column of text
                sums |= adds_up(self.numbers(position, optional=True), summaries)
        skipped, doubtful = set(), []
        for i in sorted(summaries):
            is_whole = not any(is_missing(self.rows[i][position]) for position in self._required)
            if is_total(labels[i]) and (i in sums or not is_whole):
                report_skipped(self.sheet, self.rows[i], "a row of totals")
                skipped.add(i)
            elif is_total(labels[i]) or is_average(labels[i]) or i in sums:
                doubtful.append(i)
        if doubtful:
            warn(
                f"{self.place(doubtful[0])}: {listed(dict.fromkeys(labels[i] for i in doubtful))} was read as a "
                "name. If such a row sums up others, delete it."
            )
        self.rows = [row for i, row in enumerate(self.rows) if i not in skipped]

    def __contains__(self, key: str) -> bool:
        return key in self.positions

    def __len__(self) -> int:
        return len(self.rows)

    def _position(self, column: str | int) -> int:
        return column if isinstance(column, int) else self.positions[column]

    def other_columns(self) -> dict[int, str]:
        """Return the position and heading of each column that no `Column` claimed."""
        claimed = set(self.positions.values())
        return {i: heading for i, heading in enumerate(self.header.cells) if heading and i not in claimed}

    def place(self, index: int, column: str | int | None = None) -> str:
        """Name a data row, or a cell of it, for a message. A column is a key or a position."""
        row = f"{self.sheet.name}, row {self.rows[index].number}"
        return row if column is None else f"{row}, column {shown(self.header[self._position(column)])}"

    def _cells(self, position: int) -> list[str]:
        return [row.cells[position] if position < len(row.cells) else "" for row in self.rows]

    def texts(self, column: str | int, *, optional: bool = False) -> list[str]:
        """Return a column as text."""
        cells = self._cells(self._position(column))
        if self.sheet.delimiter is None or not "".join(cells).isascii():
            cells = list(map(plain_name, cells))
        if not optional and "" in cells:
            raise InputError(f"{self.place(cells.index(''), column)} is empty. Fill it, or delete the row.")
        return cells

    def numbers(self, column: str | int, *, optional: bool = False) -> list[Any]:
        """Return a column as fractions, with None for a missing value if it is `optional`."""
        position = self._position(column)
        cells = self._cells(position)
        heading = f"column {shown(self.header[position])}"
        values = read_numbers(
            self.sheet,
            cells,
            lambda index: f"{self.sheet.name}, row {self.rows[index].number}, {heading}",
            self.options.decimal,
            context=(cell for row in self.rows for cell in row.cells),
        )
        if not optional and any(value is None for value in values):
            index = next(index for index, value in enumerate(values) if value is None)
            found = f"is {shown(cells[index])}" if cells[index] else "is empty"
            raise InputError(f"{self.place(index, column)} {found}. Give a number, or delete the row.")
        scale = self._scale(column)
        if scale == 1:
            return values
        formatted = self.sheet.percent_cells()
        return [
            value
            if value is None or has_scale(cell) or (row.number, position) in formatted
            else value * scale
            for value, cell, row in zip(values, cells, self.rows, strict=True)
        ]

    def _scale(self, column: str | int) -> Fraction:
        if column in self.options.percent:
            return Fraction(1, 100)
        position = self._position(column)
        return heading_scale(f"{self.header[position]} {self._units[position]}")

    def shares(self, column: str | int, *, optional: bool = False, low: int = 0) -> list[Any]:
        """Return a column of probabilities or weights; with ``low=-1``, of correlations."""
        values = self.numbers(column, optional=optional)
        for index, value in enumerate(values):
            if value is not None and not low * value.denominator <= value.numerator <= value.denominator:
                cell = self.rows[index][self._position(column)]
                hint = ""
                if low <= value / 100 <= 1 and not has_scale(cell) and self._scale(column) == 1:
                    hint = " If the column is in percent, add % to its heading"
                    hint += f", or pass percent=['{column}'] (--percent {column})." if column in self else "."  # type: ignore[operator]
                raise InputError(f"{self.place(index, column)} is {cell}, outside [{low}, 1].{hint}")
        cells = self._cells(self._position(column))
        if self._scale(column) == 1 and any(map(has_scale, cells)):
            plain = (
                i for i, cell in enumerate(cells) if values[i] and type(cell) is str and not has_scale(cell)
            )
            if (bare := next(plain, None)) is not None:
                warn(
                    f"{self.place(bare, column)} is {cells[bare]}, and was not read as a percentage, though other "
                    "cells of the column are. If it is one, add its sign."
                )
        return values

    def require_distinct(self, column: str | int) -> list[str]:
        """Return a column of names, refusing one that appears twice."""
        names, seen = self.texts(column), dict[str, int]()
        for index, name in enumerate(names):
            if seen.setdefault(name, index) != index:
                raise InputError(
                    f"{self.place(index, column)}: {shown(name)} is already in row "
                    f"{self.rows[seen[name]].number}. Rename one, or merge them."
                )
        return names


def _column_option(key: str) -> str:
    return f"columns={{'{key}': 'HEADING'}} (--column {key}=HEADING)"


def _no_header(sheet: Sheet, columns: Sequence[Column], options: FileOptions) -> InputError:
    def found(row: Row) -> tuple[int, int]:
        named = sum(bool(_matches(row, column, options)) for column in columns)
        return named, sum(bool(cell) and not is_number(cell) for cell in row.cells)

    likeliest = max(sheet.rows[:_HEADER_SEARCH_ROWS], key=found)
    wanted = [column for column in columns if column.required or column.key in options.columns]
    lacking = next(column for column in wanted if not _matches(likeliest, column, options))
    names = (
        [options.columns[lacking.key]] if lacking.key in options.columns else [lacking.key, *lacking.aliases]
    )
    return InputError(
        f"{sheet.name} has no column for {lacking.key}: "
        f"row {likeliest.number} holds {listed(likeliest.cells)}. "
        f"Head one column {listed(names[:4])}, or name it with {_column_option(lacking.key)}."
    )
