"""The rows of a table that are not data: notes and units."""

import re

from toricrisk.errors import warn
from toricrisk.io.cell_numbers import is_number
from toricrisk.io.sheet import Row, Sheet
from toricrisk.tables.headings import CURRENCY

_FOOTNOTE = re.compile(
    r"#|\*|\(\d+ rows?\b|(sources?|notes?|generated|exported|printed|end of|page \d)\b", re.IGNORECASE
)
_CERTAIN_FOOTNOTE = re.compile(r"[#*]+\s|[^:]*:|\(")
_UNIT_WORDS = (
    r"units?|in|p\.a\.|pct|per ?cent|percentage|bps?|basis points|decimal|fraction|ratio|share|text|number|"
    r"years?|[dmy]{2,4}|k|m|mn|mio|bn|'?000s?|thousands?|millions?"
)
_UNIT = re.compile(
    rf"(?:[-\u2013\u2014%/.: ()\[\]]|(?>{CURRENCY})|(?>(?:{_UNIT_WORDS})(?![a-z])))*+", re.IGNORECASE
)


def opens_like_a_note(cell: str) -> bool:
    return _FOOTNOTE.match(cell) is not None


def is_footnote(row: Row, *, could_be_data: bool = False) -> bool:
    """Say whether a row opens like a remark and holds no number.

    A row that `could_be_data`, such as one about Source Energy, also needs a colon or a remark's mark.
    """
    if not opens_like_a_note(row.cells[0]) or any(map(is_number, row.cells)):
        return False
    return not could_be_data or _CERTAIN_FOOTNOTE.match(row.cells[0]) is not None


def is_units(row: Row) -> bool:
    """Say whether a row holds only units, such as EUR, % or a dash."""
    return all(_UNIT.fullmatch(cell) and not cell.isdigit() for cell in row.cells)


def report_skipped(sheet: Sheet, row: Row, what: str) -> None:
    warn(f"{sheet.name}, row {row.number} was skipped as {what}.")
