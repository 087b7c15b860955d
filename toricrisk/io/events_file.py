"""Files of dated rating events."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import choice
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, shown, warn
from toricrisk.io.cell_numbers import is_missing, is_number
from toricrisk.io.dates import ORDERS, from_excel, read_dates, readings
from toricrisk.io.matrix_grid import rating_key
from toricrisk.io.sheet import FilePath
from toricrisk.io.table import Column, FileOptions, Table
from toricrisk.migration.history import RatingHistory

_HOLDERS = (
    "obligor",
    "customer",
    "issuer",
    "entity",
    "borrower",
    "counterparty",
    "client",
    "firm",
    "company",
)
COLUMNS = (
    Column(
        "obligor",
        (
            "id",
            *(f"{who} id" for who in _HOLDERS),
            *_HOLDERS[1:],
            "name",
            *(f"{who} name" for who in _HOLDERS),
        ),
        ranked=True,
    ),
    Column(
        "date",
        (
            "rating date",
            "rating action date",
            "action date",
            "event date",
            "effective date",
            "as of",
            "as of date",
            "time",
            "year",
        ),
    ),
    Column("rating", ("grade", "state", "new rating", "credit rating", "rating grade", "rating symbol")),
)
_LAST_YEAR = 3_000
_FAR = 2**53


def read_rating_events(
    path: FilePath,
    *,
    dates: str | None = None,
    states: Iterable[str] | None = None,
    default: Any = None,
    not_rated: Any = None,
    same_day: str = "last",
    after_default: str = "drop",
    **options: Any,
) -> RatingHistory:
    """Read a table with a row for each rating event: obligor, date and rating.

    `dates` is "day-first", "month-first", "year-first", "excel" (day numbers) or "years" (plain numbers),
    and is needed only where the column leaves a doubt. The other arguments are those of `RatingHistory`,
    and the options of every reader. The log `set_aside` is indexed by the file's row numbers.
    """
    if dates is not None:
        choice(dates, "dates", [*ORDERS, "excel", "years"])
    settings = FileOptions.of(options, [column.key for column in COLUMNS])
    table = Table(settings.read(path), COLUMNS, settings)
    if not len(table):
        raise InputError(f"{table.sheet.name} has no rows below its header.")
    rows = pd.Index(np.fromiter((row.number for row in table.rows), np.int64, len(table)))
    states, default, not_rated = map(_as_text, (states, default, not_rated))
    spellings = [name for given in (states, default, not_rated) if given for name in given]
    try:
        return RatingHistory(
            pd.Series(_obligors(table), rows),
            _dates(table, dates),
            _one_spelling(table.texts("rating", optional=True), spellings),
            states=states,
            default=default,
            not_rated=not_rated,
            same_day=same_day,
            after_default=after_default,
        )
    except InputError as error:
        if str(error).startswith(table.sheet.name):
            raise
        raise InputError(f"{table.sheet.name}: {error}") from None


def _as_text(names: Any) -> Any:
    if names is None or names is False:
        return names
    return [str(name) for name in (names if is_array(names) else [names])]


def _obligors(table: Table) -> list[str]:
    """Return the names with their spaces made plain. Letter case may matter in a code, so it only warns."""
    cells = table.texts("obligor", optional=True)
    plain = {cell: " ".join(cell.split()) for cell in dict.fromkeys(cells)}
    seen: dict[str, str] = {}
    for name in plain.values():
        if (other := seen.setdefault(name.casefold(), name)) != name:
            warn(
                f"{table.sheet.name}: names that differ in case, as {shown(other)} and {shown(name)}, are two obligors."
            )
            break
    return cells if all(cell == name for cell, name in plain.items()) else [plain[cell] for cell in cells]


def _one_spelling(ratings: list[str], preferred: list[str]) -> list[str]:
    """Write ratings that differ only in case, spaces or the kind of dash in the commonest way."""
    counts = Counter(ratings)
    found = sorted(counts, key=lambda rating: (-counts[rating], not rating.isascii(), rating))
    usual = {rating_key(rating): rating for rating in reversed([*preferred, *found])}
    spelling = {
        rating: "" if is_missing(rating) and rating not in preferred else usual[rating_key(rating)]
        for rating in found
    }
    return [spelling[rating] for rating in ratings]


def _dates(table: Table, kind: str | None) -> np.ndarray:
    cells = table.texts("date", optional=True)
    filled = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    if kind in ("excel", "years") or (
        kind is None and all(is_number(cell) and not readings(cell) for cell in filled)
    ):
        times = table.numbers("date", optional=True)
        numbers = np.array([np.nan if x is None else min(max(x, -_FAR), _FAR) for x in times], dtype=float)
        if len(far := np.flatnonzero(np.abs(numbers) == _FAR)):
            raise InputError(
                f"{table.place(int(far[0]), 'date')} is {shown(cells[far[0]])}, which is no time."
            )
        if kind is None and len(large := np.flatnonzero(numbers > _LAST_YEAR)):
            raise InputError(
                f"{table.place(int(large[0]), 'date')} is {cells[large[0]]}, which is no year and no date. For a "
                "spreadsheet's day numbers, pass dates='excel'; for plain times, dates='years'."
            )
        return from_excel(numbers) if kind == "excel" else numbers
    found = read_dates(cells, lambda index: table.place(index, "date"), kind)
    unread = [int(i) for i in np.flatnonzero(np.isnat(found)) if not is_missing(cells[i])]
    if 2 * len(unread) > len(cells):
        raise InputError(
            f"{table.place(unread[0], 'date')} is {shown(cells[unread[0]])}, which is not a date. Write dates like "
            "2001-04-03, 03/04/2001 or 3 Apr 2001."
        )
    return found
