"""What dates a table has. Dates are never dropped, and row numbers are never taken for them."""

import datetime
import re
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.errors import InputError, listed, shown
from toricrisk.tables.dates import ORDERS, full_year, readings
from toricrisk.tables.headings import heading_key, heading_words

_YEAR = re.compile(r"(?:[FC]Y ?(?=\d)|(?=\d{4}))(?P<year>\d{4}|\d\d) ?[AEFP]?", re.IGNORECASE)
_FORMS = [
    _YEAR,
    *(
        re.compile(form, re.IGNORECASE)
        for form in (
            r"(?P<year>\d{4})[-/M](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?",
            r"(?:FY ?)?(?P<year>\d{4}|\d\d)[- :]?[QT](?P<quarter>[1-4])[AEFP]?",
            r"(?P<quarter>[1-4])[QT][-' ]?(?P<year>\d{4}|\d\d)[AEFP]?",
        )
    ),
]
_YEAR_WORDS = {"year", "years", "yr", "fy", "jahr", "année", "год"}
_PARTS = {"quarter": 3, "qtr": 3, "q": 3, "month": 1, "half": 6}
_DATE_WORDS = {"date", "dates", "quarter", "month", "period", "time", *_YEAR_WORDS}
_ROW_NAMES = {"row", "rows", "index", "id", "no", "number", "unnamed0", "level0"}
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_DAYS_IN_A_MONTH = 365.25 / 12
_SLACK = 0.2  # months differ in length by less


@dataclass(frozen=True)
class Timeline:
    """The time of each row: days for dates and years, or else the user's own count of periods."""

    labels: pd.Index
    times: np.ndarray
    is_calendar: bool
    are_years: bool = False
    columns: tuple[Hashable, ...] = ()
    """The columns, or the levels of an index of several, that the dates came from."""

    @classmethod
    def of_labels(cls, labels: Any, columns: Sequence[Hashable] = ()) -> "Timeline":
        """Take labels that are known to be times."""
        labels = pd.Index(labels, tupleize_cols=False)
        items = labels.tolist()
        if all(map(_is_number, items)):
            texts = _as_date_texts(np.array(items, dtype=float))
            if texts is None:
                return cls(labels, np.array(items, dtype=float), False, columns=tuple(columns))
            items = texts
        are_years = all(isinstance(x, str) and _YEAR.fullmatch(x.strip()) for x in items)
        return cls(labels, _days(items), True, are_years, tuple(columns))

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Any) -> "Timeline":
        return Timeline(self.labels[rows], self.times[rows], self.is_calendar, self.are_years, self.columns)

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.times, kind="stable")

    @property
    def step(self) -> float | None:
        """The usual distance between rows; None if one row cannot tell it."""
        steps = np.sort(np.diff(np.unique(self.times)))
        return float(steps[(len(steps) - 1) // 2]) if len(steps) else 365.25 if self.are_years else None

    def describe_step(self) -> str:
        months = round((self.step or 0) / _DAYS_IN_A_MONTH)
        names = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
        return names.get(months, f"{self.step or 0:.0f} days apart")

    def has_step_of(self, other: "Timeline") -> bool:
        return not self.step or not other.step or abs(self.step / other.step - 1) <= _SLACK

    def periods(self, step: float) -> np.ndarray:
        """Number each row's period, so that the first and the last day of a quarter are the same quarter."""
        months = round(step / _DAYS_IN_A_MONTH)
        if not self.is_calendar or not months:
            return self.times / step
        days = np.datetime64("0001-01-01") + (self.times - 1).astype("timedelta64[D]")
        return days.astype("datetime64[M]").astype(np.int64) // months

    def require_even(self, what: str) -> None:
        """Refuse a repeat or a gap among sorted dates."""
        if not len(steps := np.diff(self.times)):
            return
        if steps.min() == 0:
            raise InputError(
                f"The date {shown(self.labels[steps.argmin()])} is in {what} twice. Keep one row, or "
                "name a column of full dates with dates=."
            )
        usual = self.step or 0
        for gap in np.flatnonzero(np.abs(steps - usual) > _SLACK * usual)[:1]:
            raise InputError(
                f"The dates {'have a gap' if steps[gap] > usual else 'are uneven'} between "
                f"{shown(self.labels[gap])} and {shown(self.labels[gap + 1])} in {what}, but lags need evenly "
                "spaced periods. Fill in what is missing, or keep a stretch without gaps."
            )


def timeline_of(data: pd.DataFrame | pd.Series, used: Collection[Hashable] = ()) -> Timeline | None:
    """Find the dates in the index, or in a column that is not `used`. Row numbers and names are none."""
    index = data.index
    if index.nlevels > 1:
        if (found := _in_columns(list(index.to_frame(index=False).items()), are_keys=True)) is not None:
            return found
    elif not are_row_numbers(index) and _are_times(index):
        return Timeline.of_labels(index)
    spare = (
        [(name, x) for name, x in data.items() if name not in used] if isinstance(data, pd.DataFrame) else []
    )
    if (found := _in_columns(spare)) is not None:
        return found
    # Row numbers of a long table can look like years, so a column goes before them.
    return Timeline.of_labels(index) if are_row_numbers(index) and _look_like_dates(index) else None


def are_row_numbers(index: pd.Index) -> bool:
    """Say whether an index is whole numbers with nothing in its name to say that they are times."""
    return index.dtype.kind in "iu" and (index.name is None or heading_key(str(index.name)) in _ROW_NAMES)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool) and np.isfinite(value)


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_day(value) or readings(value.strip()))
    return isinstance(value, datetime.date | pd.Period | np.datetime64)


def _are_times(values: Any) -> bool:
    return bool(len(values)) and (any(map(_is_date, values[:3])) or all(map(_is_number, values)))


def _look_like_dates(values: Any) -> bool:
    return (
        bool(len(values)) and all(map(_is_number, values)) and bool(_as_date_texts(np.array(values, float)))
    )


def _as_date_texts(numbers: np.ndarray) -> list[Any] | None:
    """Spell whole numbers such as 2001, 20013, 200107 and 20010701 as dates, if all are of one such form."""
    if not len(numbers) or np.any(numbers % 1):
        return None
    whole = [int(x) for x in numbers]
    for scale, is_valid, spelled in (
        (1, lambda rest: True, lambda year, rest: f"{year}"),
        (10, lambda rest: 1 <= rest <= 4, lambda year, rest: f"{year}Q{rest}"),
        (100, lambda rest: 1 <= rest <= 12, lambda year, rest: f"{year}-{rest}"),
        (10_000, lambda rest: 101 <= rest <= 1231, lambda year, rest: f"{year}-{rest // 100}-{rest % 100}"),
    ):
        if all(_FIRST_YEAR <= x // scale <= _LAST_YEAR and is_valid(x % scale) for x in whole):
            return [spelled(*divmod(x, scale)) for x in whole]
    return None


def _in_columns(columns: list[tuple[Hashable, pd.Series]], are_keys: bool = False) -> Timeline | None:
    columns = [(name, values) for name, values in columns if len(values)]
    dated = [(name, x) for name, x in columns if _is_date(x.iloc[0])]
    named = [(name, x) for name, x in columns if heading_key(str(name)) in _DATE_WORDS]
    like_dates = [
        (name, x)
        for name, x in columns
        if _look_like_dates(x.tolist())
        and (_DATE_WORDS.intersection(heading_words(str(name))) or are_keys or _run_in_step(x))
    ]
    for name, values in [*dated, *like_dates, *named][:1]:
        if values.isna().any():
            raise InputError(
                f"Column {shown(name)} has no value at {listed(values.index[values.isna()], 4)}. Fill in the date."
            )
        found = Timeline.of_labels(values, [name])
        return _with_part_of_year(found, columns) if found.are_years and not values.is_unique else found
    return None


def _run_in_step(values: pd.Series) -> bool:
    """Say whether numbers that look like dates go up a month, a quarter or a year at a time."""
    dates = Timeline.of_labels(np.unique(values))
    steps = np.diff(dates.periods(min(dates.step or 1, 365.25)))
    return len(steps) > 1 and bool(np.all(steps == 1))


def _with_part_of_year(years: Timeline, columns: list[tuple[Hashable, pd.Series]]) -> Timeline:
    """Join a column of years with one of quarters or months."""
    for name, values in columns:
        parts = [re.fullmatch(r"[QMH]?(\d\d?)(?:\.0)?", str(x).strip(), re.IGNORECASE) for x in values]
        months = _PARTS.get((heading_words(str(name)) or ("",))[-1])
        if isinstance(name, int) and all(parts):  # a level without a name
            months = {4: 3, 12: 1}.get(values.nunique())
        if months and all(part and 0 < int(part[1]) * months <= 12 for part in parts):
            labels = [
                f"{year}Q{int(part[1])}" if months == 3 else f"{year}-{int(part[1]) * months:02}"
                for year, part in zip(years.periods(365.25) + 1970, parts, strict=True)
                if part
            ]
            return Timeline.of_labels(labels, [*years.columns, name])
    return years


def _days(labels: list[Any]) -> np.ndarray:
    days = [_day(label) for label in labels]
    if unread := [i for i, day in enumerate(days) if day is None]:
        meanings = [readings(str(labels[i]).strip()) for i in unread]
        fitting = {
            tuple(x[order].toordinal() for x in meanings)
            for order in ORDERS
            if all(order in x for x in meanings)
        }
        if len(fitting) > 1:  # 01/04/2010 is told by the rows around it
            fitting = {x for x in fitting if len(steps := np.diff(np.unique(x))) > 1 and np.ptp(steps) <= 3}
        if len(fitting) != 1:
            label = labels[unread[next((k for k, x in enumerate(meanings) if not x), 0)]]
            raise InputError(
                f"The row label {shown(label)} is not a date such as 2001, '2001Q3' or '2001-07-01', or leaves a "
                "doubt. Convert the dates with pandas.to_datetime; name another column with dates=."
            )
        for i, day in zip(unread, fitting.pop(), strict=True):
            days[i] = day
    return np.array(days, dtype=float)


def _day(label: Any) -> int | None:
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, datetime.date) and label is not pd.NaT:
        return label.toordinal()
    for match in filter(None, (form.fullmatch(str(label).strip()) for form in _FORMS)):
        parts = match.groupdict()
        month = int(parts.get("month") or 3 * int(parts.get("quarter", 1)) - 2)
        with suppress(ValueError):
            return datetime.date(full_year(parts["year"]), month, int(parts.get("day") or 1)).toordinal()
    return None


def unread_labels(data: pd.DataFrame | pd.Series) -> list[Any]:
    """Return row labels, or a column's, that differ and hold digits, and so may be dates in an unknown form."""
    columns = [x for _, x in data.items()] if isinstance(data, pd.DataFrame) else []
    for labels in (x.tolist() for x in (data.index, *columns)):
        is_text = all(
            isinstance(x, str) and re.search(r"\d", x) and re.search(r"[^\d\s.,%+e-]", x) for x in labels
        )
        if is_text and len(set(labels)) == len(labels):
            return labels
    return []
