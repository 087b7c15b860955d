"""Dates as they are typed in files. One order of day and month must fit a whole column."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from toricrisk.errors import InputError, shown

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = re.compile(
    r"(?:T|,? +|(?<=[0-9]{4}):)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,][0-9]+)?)?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_THREE_PARTS = re.compile(r"([0-9]{1,4}|[a-z]+)[-/., ]{1,3}([0-9]{1,2}|[a-z]+)[-/., ]{1,3}([0-9]{1,4})\.?")
_PERIODS = (
    re.compile(r"(?P<year>[12][0-9]{3})(?:[-/ ]|(?=q))(?P<part>[0-9]{2}|q[1-4])"),
    re.compile(r"(?P<part>[0-9]{2}|q[1-4]|[a-z]{3,9})[-/ ](?P<year>[12][0-9]{3})"),
    re.compile(r"(?P<year>(?:19|20)[0-9]{2})(?P<part>[01][0-9])"),
    re.compile(r"(?P<part>q[1-4]|[a-z]{3})[-' ]{1,2}(?P<year>[0-9]{2})"),
)
_EXCEL_START = np.datetime64("1899-12-30", "s")


def _month_of(word: str) -> int | None:
    return next((i for i, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)), None)


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 69 else 2000)


def _date(parts: Sequence[str], order: str) -> datetime.datetime | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if (
        not (year.isdigit() and day.isdigit())
        or len(year) not in (2, 4)
        or len(day) > 2
        or (month.isdigit() and len(month) > 2)
    ):
        return None
    try:
        return datetime.datetime(
            full_year(year), int(month) if month.isdigit() else _month_of(month) or 0, int(day)
        )
    except ValueError:
        return None


def _period_end(text: str) -> datetime.datetime | None:
    """Return the last day of a month or a quarter, such as 2001-03, mar 2001 or 2001q1."""
    if not (match := next(filter(None, (form.fullmatch(text) for form in _PERIODS)), None)):
        return None
    year, part = full_year(match["year"]), match["part"]
    month = (
        int(part)
        if part.isdigit()
        else 3 * int(part[1])
        if part[0] == "q" and part[1:].isdigit()
        else _month_of(part)
    )
    if not month or month > 12:
        return None
    return datetime.datetime(year, month, calendar.monthrange(year, month)[1])


def readings(cell: str) -> dict[str, datetime.datetime]:
    """Return what a cell means under each order. One that leaves no doubt, like 2001-04-03, fits every order."""
    text, into_day = cell[:80].removeprefix("'"), datetime.timedelta()
    if clock := _TIME.search(text):
        hour = (
            int(clock["hour"])
            if not clock["half"]
            else int(clock["hour"]) % 12 + 12 * (clock["half"].lower() == "pm")
        )
        if hour > 23 or int(clock["minute"]) > 59 or int(clock["second"] or 0) > 59:
            return {}
        into_day = datetime.timedelta(
            hours=hour, minutes=int(clock["minute"]), seconds=int(clock["second"] or 0)
        )
        text = text[: clock.start()]
    text = re.sub(r"(?<=[0-9])(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.casefold()))
    if end := _period_end(text):
        return dict.fromkeys(ORDERS, end)
    match = (
        _THREE_PARTS.fullmatch(text)
        or re.fullmatch(r"([12][0-9]{3})([0-9]{2})([0-9]{2})", text)
        or re.fullmatch(r"([0-9]{1,2})([a-z]{3})([0-9]{4}|[0-9]{2})", text)
    )
    if match is None:
        return {}
    parts = match.groups()
    found = {name: date + into_day for name, order in ORDERS.items() if (date := _date(parts, order))}
    has_word = not (parts[0] + parts[1]).isdigit()
    if has_word and "day-first" in found:  # 03-Apr-01 is how spreadsheets write the third of April
        return dict.fromkeys(ORDERS, found["day-first"])
    return (
        dict.fromkeys(ORDERS, next(iter(found.values())))
        if found and (has_word or len(parts[0]) == 4)
        else found
    )


def read_dates(cells: Sequence[str], place: Callable[[int], str], order: str | None = None) -> np.ndarray:
    """Return the cells as datetime64, with NaT for one that is no date. `place(i)` names cell i."""
    first_seen: dict[str, int] = {}
    codes = np.array([first_seen.setdefault(cell, index) for index, cell in enumerate(cells)], dtype=np.int64)
    meanings = {index: found for cell, index in first_seen.items() if (found := readings(cell))}
    possible, witness = [order] if order else list(ORDERS), None
    for index, found in meanings.items():
        narrowed = [name for name in possible if name in found]
        if not narrowed:
            other = (
                f"dates='{order}' was given"
                if witness is None
                else f"{place(witness)} is {shown(cells[witness])}"
            )
            raise InputError(
                f"{place(index)} is {shown(cells[index])}, which is {next(iter(found))}, but {other}. "
                "Write all dates the same way."
            )
        if narrowed != possible:
            possible, witness = narrowed, index
    dates = np.full(len(cells), np.datetime64("NaT", "s"), dtype="datetime64[s]")
    for index, found in meanings.items():
        if len(days := sorted({found[name].date() for name in possible})) > 1:
            raise InputError(
                f"{place(index)} is {shown(cells[index])}, which may be {days[0]} or {days[1]}. Say which: "
                + " or ".join(f"dates='{name}'" for name in possible)
                + " (--dates)."
            )
        dates[index] = found[possible[0]]
    return dates[codes]


def from_excel(serials: np.ndarray) -> np.ndarray:
    """Turn a spreadsheet's day numbers into dates; those before March 1900 or after 9999 are none."""
    is_date = (serials >= 61) & (serials < 2_958_466)
    seconds = np.round(np.where(is_date, serials, 0) * 86_400).astype("timedelta64[s]")
    return np.where(is_date, _EXCEL_START + seconds, np.datetime64("NaT", "s"))
