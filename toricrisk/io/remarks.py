"""The rows of a table that are not data: notes, units and totals."""

import re
from collections.abc import Collection, Sequence
from fractions import Fraction

from toricrisk.errors import warn
from toricrisk.io.cell_numbers import CURRENCY, is_number
from toricrisk.io.sheet import Row, Sheet

_FOOTNOTE = re.compile(r"#|\*|(sources?|notes?|generated|exported|printed|end of|page \d)\b", re.IGNORECASE)
_CERTAIN_FOOTNOTE = re.compile(r"[#*]+\s|[^:]*:")
_TOTAL = re.compile(r"(grand |sub[ -]?)?(totals?|sum):?", re.IGNORECASE)
_AVERAGE = re.compile(r"(weighted )?(average|mean|avg\.?):?", re.IGNORECASE)
_SUMMARY_WORD = re.compile(r"\b(?:(?:sub)?totals?|sum|summe|gesamt|average|mean|avg)\b", re.IGNORECASE)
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


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def is_average(label: str) -> bool:
    return _AVERAGE.fullmatch(label) is not None


def may_be_summary(label: str) -> bool:
    """Say whether a label holds a word like Total, as both 'Total portfolio' and the firm Total SA do."""
    return _SUMMARY_WORD.search(label) is not None


def adds_up(column: Sequence[Fraction | None], summaries: Collection[int]) -> set[int]:
    """Return the `summaries` that are the sum of all other rows above, or of those since the last such sum."""
    found: set[int] = set()
    whole = block = Fraction(0)
    terms = block_terms = 0
    for index, value in enumerate(column):
        if not value:
            continue
        sums = [total for total, count in ((whole, terms), (block, block_terms + bool(found))) if count > 1]
        if index in summaries and any(abs(total / value - 1) < Fraction(1, 10**6) for total in sums):
            found.add(index)
            block, block_terms = Fraction(0), 0
        else:
            whole, block, terms, block_terms = whole + value, block + value, terms + 1, block_terms + 1
    return found


def report_skipped(sheet: Sheet, row: Row, what: str) -> None:
    warn(f"{sheet.name}, row {row.number} was skipped as {what}.")
