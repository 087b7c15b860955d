"""A file as a grid of text cells."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 40_000_000

_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\x1a"

FilePath = str | os.PathLike[str]


class Stored(str):
    """The text of a cell that a workbook stored as a number, so that no separator is in doubt."""

    currency = ""


@dataclass(slots=True)
class Row:
    """A row that is not empty, numbered as an editor or a spreadsheet shows it."""

    number: int
    cells: Sequence[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """The rows of a file, with cells trimmed and trailing blank cells dropped."""

    name: str
    rows: list[Row]
    delimiter: str | None
    """None for a workbook."""
    copied: Collection[tuple[int, int]] = ()
    """The (row number, column) of the cells that a merged cell was copied into."""
    hidden_columns: Sequence[range] = ()


def trimmed_row(number: int, cells: list[str]) -> Row | None:
    """Strip the padding from cells; None if nothing is left."""
    cells = [cell if type(cell) is Stored else cell.strip(_PADDING) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    # A tuple, because the garbage collector stops visiting those that hold only text.
    return Row(number, tuple(cells)) if cells else None
