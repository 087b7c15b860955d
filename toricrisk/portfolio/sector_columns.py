"""The sectors of a book in a table: one column of labels, or a column of weights for each."""

import re
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from toricrisk.arithmetic.vectors import readable
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolio.weights import WEIGHT_SLACK
from toricrisk.tables.headings import heading_key, heading_text
from toricrisk.tables.roles import named_columns
from toricrisk.tables.table import Table

_WEIGHT = re.compile(
    r"(?:w|weight|sector[ _]weight)[ _.:]+(.*?)[ _]*(?:[(\[]?(?:in )?%[)\]]?)?", re.IGNORECASE
)
_OF_THE_BOOK = re.compile(
    r"(?:(?:in|of|by|within|avg|average)[ _].+|"
    r"[(\[]?(?:portfolio|book|index|total|exposure|ead|pct|percent|bps?)[)\]]?)",
    re.IGNORECASE,
)
_SPECIFIC = ("specific", "idiosyncratic")
_GCPM_KINDS = {"poisson", "bernoulli"}


def sector_of(heading: Hashable) -> str | None:
    """Return the sector that a heading such as ``w_US`` or ``Weight US (%)`` stands for."""
    match = _WEIGHT.fullmatch(str(heading).strip()[:200])
    return (match[1] or None) if match else None


def is_specific(sector: Hashable) -> bool:
    """Say whether a column of weights is the specific share, and so no sector."""
    return str(sector).casefold() in _SPECIFIC


def _wanted(sectors: Any) -> list[Hashable]:
    return [] if sectors is None else list(sectors) if is_array(sectors) else [sectors]


def _columns_called(headings: Sequence[Hashable], name: Hashable) -> list[int]:
    text = str(name).strip().casefold()
    return named_columns(headings, name) or [
        i for i, heading in enumerate(headings) if (sector_of(heading) or "").casefold() == text
    ]


def chosen_weights(sectors: Any, headings: Sequence[Hashable]) -> list[int]:
    """Return the columns that the user names as weights, and which so serve no other role."""
    return [i for name in _wanted(sectors) for i in _columns_called(headings, name)]


def default_kinds(table: Table) -> int | None:
    """Find the column in which a file of the R package GCPM says Poisson or Bernoulli."""
    for position, heading in table.other_columns().items():
        kinds = (
            {x.casefold() for x in table.distinct_texts(position)}
            if heading_key(heading) == "default"
            else ()
        )
        if kinds and _GCPM_KINDS.issuperset(kinds):
            return position
    return None


def sector_arguments(table: Table, sectors: Any) -> dict[str, Any]:
    """Return `weights` or `sector`, or nothing if the table has neither."""
    if positions := _weight_columns(table, sectors):
        if "sector" in table:
            if sectors is None:
                warn(
                    f"{table.source}: the sectors were read from the weights {listed(map(table.heading, positions))}, "
                    f"not from {shown(table.heading('sector'))}. Choose with sectors=[...] (--sector HEADING), or "
                    f"with {table.roles['sector'].option}."
                )
            table.release("sector")
        table.claim("weights", positions)
        # Wholly specific is not the same as naming no sectors.
        return (
            {"weights": weights}
            if (weights := _weights(table, positions))
            else {"sector": [None] * len(table)}
        )
    if "sector" in table and (any(x is not None for x in table.labels("sector")) or not table.tells_blanks):
        return {"sector": _labels(table)}
    return {}


def _labels(table: Table) -> list[Any]:
    labels = table.labels("sector")
    spellings: dict[str, str] = {}
    for label in (x for x in dict.fromkeys(labels) if isinstance(x, str)):
        if (other := spellings.setdefault(" ".join(label.casefold().split()), label)) != label:
            message = (
                f"{table.place(labels.index(label), 'sector')} is {shown(label)}, but an earlier row has "
                f"{shown(other)}. Spell a sector one way, or give the two distinct names."
            )
            if table.tells_blanks and other.casefold() == label.casefold():
                raise InputError(message)
            warn(message)
    if 0 < (blanks := labels.count(None)) < len(labels):
        warn(
            f"{table.place(labels.index(None), 'sector')} is empty. The {blanks:,} obligors without "
            "a sector have a fixed default rate; write 'specific' there if that is meant."
        )
    specific = {label for label in spellings.values() if is_specific(label)}
    return [None if label in specific else label for label in labels] if specific else labels


def _weight_columns(table: Table, sectors: Any) -> list[int]:
    others = table.other_columns()
    if sectors is not None:
        return [_named(table, name) for name in _wanted(sectors)]
    if table.chosen.get("sector") not in (None, ""):
        return []
    marked = [i for i, x in others.items() if (name := sector_of(x)) and not _OF_THE_BOOK.fullmatch(name)]
    if len(marked) == 1 and "sector" in table and abs(np.nansum(table.floats(marked[0])) - 1) < 0.01:
        warn(
            f"{table.source}: {shown(others[marked[0]])} adds up to 1 down its column, so it was taken for shares "
            "of the book and not read. If it holds a sector's weights, name it with sectors=[...] (--sector)."
        )
        return []
    if marked:
        return marked
    if (kinds := default_kinds(table)) is not None:
        if "bernoulli" in map(str.casefold, table.distinct_texts(kinds)):
            warn(f"{table.source}: the Default column is not read; the model decides how obligors default.")
        return [later for later in others if later > kinds and table.holds_shares(later)]
    if "sector" in table or len(table) < 2:
        return []
    unmarked = [i for i in others if table.holds_shares(i) and not np.isnan(table.sample(i)).any()]
    if len(unmarked) > 1 and np.all(np.abs(_totals(table, unmarked) - 1) <= float(WEIGHT_SLACK)):
        warn(
            f"{table.source}: {listed(others[i] for i in unmarked)} sum to 1 in every row, and were "
            "read as sector weights. Choose with sectors=[...] (--sector HEADING)."
        )
        return unmarked
    return []


def _named(table: Table, name: Hashable) -> int:
    others = table.other_columns()
    found = [i for i in _columns_called(table.headings, name) if i in others]
    if len(found) != 1:
        raise InputError(
            f"{table.source} has {'several columns' if found else 'no column'} of weights called "
            f"{shown(name)}; its other columns are {listed(others.values()) or 'none'}."
        )
    return found[0]


def _totals(table: Table, positions: list[int]) -> np.ndarray:
    """Add up each row; one that holds a symbol gives NaN."""
    columns = map(table.floats, positions)
    return sum(map(np.nan_to_num, columns) if table.tells_blanks else columns, np.zeros(len(table)))


def _weights(table: Table, positions: list[int]) -> dict[Hashable, Any]:
    names = [sector_of(heading := table.heading(position)) or heading for position in positions]
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.source}: two of the columns {listed(map(heading_text, names))} name one sector. Rename one."
        )
    columns = [table.shares(position, optional=table.tells_blanks) for position in positions]
    has_specific, excess = any(map(is_specific, names)), _totals(table, positions) - 1
    for index in np.flatnonzero((np.abs(excess) if has_specific else excess) > float(WEIGHT_SLACK))[:1]:
        advice = "With the specific share they must sum to 1" if has_specific else "Scale them down to 1"
        total = sum(column[index] or 0 for column in columns)
        raise InputError(f"{table.place(index)}: the weights sum to {readable(total)}. {advice}.")
    if table.tells_blanks:
        columns = [[value or Fraction(0) for value in column] for column in columns]
        for index in np.flatnonzero(np.abs(excess) <= float(WEIGHT_SLACK)).tolist():  # a spreadsheet's thirds
            if (total := sum(filter(None, (column[index] for column in columns)))) != 1:
                for column in columns:
                    column[index] /= total
    else:  # floats among other values must stay floats, since only those may be rescaled
        columns = [
            table.cells(i) if table.scale(i) == 1 else x for i, x in zip(positions, columns, strict=True)
        ]
    return {name: column for name, column in zip(names, columns, strict=True) if not is_specific(name)}
