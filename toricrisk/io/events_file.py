"""Files of dated rating events."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import choice
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.io.cell_numbers import is_missing, is_number
from toricrisk.io.matrix_grid import FROM, TO
from toricrisk.io.sheet import FilePath
from toricrisk.io.table import FileOptions, SheetTable
from toricrisk.migration.histories.history import RatingHistory
from toricrisk.tables.dates import ORDERS, from_excel, read_dates, readings
from toricrisk.tables.grades import rating_key, without_marks
from toricrisk.tables.roles import Role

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
_OBLIGOR = Role(
    "obligor",
    ("id", *(f"{who} id" for who in _HOLDERS), *_HOLDERS[1:], "name", *(f"{who} name" for who in _HOLDERS)),
    required=True,
    ranked=True,
)
_DATE = Role(
    "date",
    (
        *("rating date", "rating action date", "action date", "event date", "effective date"),
        *("as of", "as of date", "time", "valid from"),
    ),
    weaker=("year",),
    required=True,
)
_RATING = Role(
    "rating",
    ("grade", "new rating", "credit rating", "rating grade", "rating symbol"),
    weaker=("state",),
    qualifiers=("long", "term", "lt", "issuer", "internal"),
)
_FROM = replace(FROM, names=(*FROM.names, "old rating", "previous rating", "prior rating", "rating before"))
_TO = replace(TO, names=(*TO.names, "rating after"))
_AGENCY = Role(
    "agency",
    ("rating agency", "cra", "rater", "ecai"),
    qualifiers=("name", "code", "credit"),
    hints=("agenc", "source", "provider"),
    otherwise="all ratings of an obligor are one history",
)
EVENT_COLUMNS = (_OBLIGOR, _DATE, replace(_RATING, required=True))
_ROLES = (_OBLIGOR, _DATE, _RATING, _FROM, _TO, _AGENCY)
_TELLING_WORDS = {"default", "defaulted", "withdrawn", "end", "until", "expiry", "type", "action", "status"}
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

    In place of the rating, a row may have the columns from and to. With a column agency, each agency's
    ratings of an obligor are a history of their own.
    """
    if dates is not None:
        choice(dates, "dates", [*ORDERS, "excel", "years"])
    settings = FileOptions.of(options, [role.key for role in _ROLES])
    table = settings.table(path, _ROLES)
    new = "rating" if "rating" in table or "to" not in table else "to"
    if new not in table:
        raise table.lacks("rating")
    if not len(table):
        raise InputError(f"{table.source} has no rows below its header.")
    states, default, not_rated = map(_as_text, (states, default, not_rated))
    spellings = [name for given in (states, default, not_rated) if given for name in given]
    keys = [new, *["from"] * _has_moves(table, new)]
    ratings = _one_spelling(
        [x for key in keys for x in table.texts(key, optional=True, errors_as_blanks=True)], spellings
    )
    events = pd.DataFrame(
        {"obligor": _obligors(table), "date": _dates(table, dates), "rating": ratings[: len(table)]},
        np.array(table.row_numbers),
    )
    if "agency" in table:
        events["agency"] = _one_spelling(table.texts("agency", optional=True), [])
    if "from" in table:
        events = _with_openings(events, ratings[len(table) :], table.source)
    try:
        history = RatingHistory(
            events["obligor"],
            events["date"],
            events["rating"],
            agency=events.get("agency"),
            states=states,
            default=default,
            not_rated=not_rated,
            same_day=same_day,
            after_default=after_default,
        )
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    for position, texts in table.varying(_TELLING_WORDS).items():
        warn(
            f"{table.source}: column {shown(table.heading(position))} holds {listed(texts, 4)}, but was not read. A "
            "default or a withdrawal must be a rating, D or NR; name a column of kinds of rating as the agency."
        )
    history.reading = table.account(served=["rating", "from", "to"])
    return history


def _has_moves(table: SheetTable, new: str) -> bool:
    """Say whether From holds ratings. Beside a rating, From and To may be the dates between which it held."""
    if new == "rating" and "to" in table:
        table.release("to")
    if "from" not in table:
        return False
    if any(map(readings, table.distinct_texts(table.position("from"))[:20])):
        table.release("from")
    return "from" in table


def _with_openings(events: pd.DataFrame, previous: list[str], source: str) -> pd.DataFrame:
    """Add a record for the rating that each obligor's first move leaves. It holds from the start."""
    moves = events.assign(previous=previous).dropna(subset="date").sort_values("date", kind="stable")
    held = moves.groupby([key for key in ("obligor", "agency") if key in moves])["rating"].shift()
    known = moves["previous"] != ""
    for row in moves.index[known & held.notna() & (held != moves["previous"])][:1]:
        warn(
            f"{source}, row {row} moves from {shown(moves['previous'][row])}, but the obligor's last rating was "
            f"{shown(held[row])}, which stands. A record may be missing."
        )
    firsts = moves[known & held.isna() & (moves["previous"] != moves["rating"])]
    if firsts.empty:
        return events
    start = moves["date"].iloc[0]
    if start == firsts["date"].iloc[0]:  # a move needs some time before it
        is_dated = isinstance(start, pd.Timestamp)
        start = pd.Timestamp(start.year - 1, 12, 31) if is_dated else np.ceil(start) - 1
    warn(
        f"{source}: the rating that an obligor's first move leaves is taken to have held since "
        f"{str(start).removesuffix(' 00:00:00')}. If an obligor came later, add a row of that date with equal "
        "from and to."
    )
    return pd.concat([firsts.assign(date=start, rating=firsts["previous"]).drop(columns="previous"), events])


def _as_text(names: Any) -> Any:
    if names is None or names is False:
        return names
    return [str(name) for name in (names if is_array(names) else [names])]


def _obligors(table: SheetTable) -> list[str]:
    """Return the names with their spaces made plain. Letter case may matter in a code, so it only warns."""
    cells = table.texts("obligor", optional=True, errors_as_blanks=True)
    plain = {cell: " ".join(cell.split()) for cell in dict.fromkeys(cells)}
    for name in [name for name in plain if re.fullmatch(r"\d[.,]\d+E\+\d+", name)][:1]:
        warn(f"{table.source}: a spreadsheet has cut an id to {name}, so several obligors may count as one.")
    seen: dict[str, str] = {}
    for name in plain.values():
        if (other := seen.setdefault(name.casefold(), name)) != name:
            warn(
                f"{table.sheet.name}: names that differ in case, as {shown(other)} and {shown(name)}, are two obligors."
            )
            break
    return cells if all(cell == name for cell, name in plain.items()) else [plain[cell] for cell in cells]


def _one_spelling(ratings: list[str], preferred: list[str]) -> list[str]:
    """Write ratings that differ only in marks, case, spaces or the kind of dash in the commonest way."""
    named = {*map(rating_key, preferred)}
    bare = {x: x if rating_key(x) in named else str(without_marks(x)) for x in set(ratings)}
    ratings = ratings if all(x == grade for x, grade in bare.items()) else [bare[x] for x in ratings]
    counts = Counter(ratings)
    found = sorted(counts, key=lambda rating: (-counts[rating], not rating.isascii(), rating))
    usual = {rating_key(rating): rating for rating in reversed([*preferred, *found])}
    spelling = {
        rating: "" if is_missing(rating) and rating not in preferred else usual[rating_key(rating)]
        for rating in found
    }
    return [spelling[rating] for rating in ratings]


def _dates(table: SheetTable, kind: str | None) -> np.ndarray:
    cells = table.texts("date", optional=True, errors_as_blanks=True)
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
