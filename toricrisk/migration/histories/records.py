"""Raw rating records put in order, with a reason for each one that is set aside."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.migration.matrices.cells import MAX_STATES
from toricrisk.migration.states import distinct
from toricrisk.tables.grades import agency_rank, in_usual_order, means_default, means_withdrawn, without_marks

SAME_DAY_RULES = ("last", "first", "worst", "refuse")
AFTER_DEFAULT_RULES = ("drop", "new")
REASONS = (
    "",
    "no obligor",
    "no readable date",
    "no rating",
    "rating not among the states",
    "same-day duplicate",
    "another rating on the same day was kept",
    "after default",
    "after the end of the window",
    "default without a current grade",
)
KEPT, NO_OBLIGOR, NO_DATE, NO_RATING, UNKNOWN, DUPLICATE, OUTRANKED, AFTER_DEFAULT, LATE, UNRATED_DEFAULT = (
    range(10)
)


def column(values: Any, name: str) -> pd.Series:
    if not is_array(values) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name} must be a list or a column, with one value for each record.")
    return (
        values
        if isinstance(values, pd.Series)
        else pd.Series(values if hasattr(values, "dtype") else list(values))
    )


def columns_of(given: dict[str, Any]) -> pd.DataFrame:
    """Put the columns side by side. Series that hold the same labels in another order are matched by label."""
    columns = {
        name: column(values, name if name == "agency" else f"{name}s") for name, values in given.items()
    }
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError(
            f"obligors, dates and ratings have {listed(map(len, columns.values()))} values; make them equal."
        )
    index = next((x.index for x in given.values() if isinstance(x, pd.Series)), columns["obligor"].index)
    for name, values in given.items():
        is_moved = isinstance(values, pd.Series) and not values.index.equals(index)
        if is_moved and index.is_unique and values.index.is_unique and values.index.isin(index).all():
            columns[name] = values.reindex(index)
    return pd.DataFrame(
        {k: x.array for k, x in columns.items()}, columns["obligor"].index.rename("row"), copy=True
    )


def histories_of(raw: pd.DataFrame) -> np.ndarray:
    """Number the histories: one for each obligor and agency. A record without an obligor gets -1."""
    names = codes_of(raw["obligor"])[0]
    if "agency" not in raw:
        return names
    agencies = codes_of(raw["agency"])[0] + 1
    return np.where(names < 0, -1, names * (agencies.max(initial=0) + 1) + agencies)


def codes_of(values: pd.Series) -> tuple[np.ndarray, Any]:
    """Number the different values; a missing or empty one gets -1."""
    codes, names = pd.factorize(values)
    if names.dtype.kind not in "iuf" and (is_blank := np.asarray(names == "")).any():
        codes = np.where(np.append(is_blank, True)[codes], -1, codes)
    return codes, names


def moments_of(values: pd.Series, name: str) -> tuple[np.ndarray, bool]:
    """Return dates as days since 1970, or plain numbers as they are, and say whether they were dates."""
    if values.dtype.kind not in "iufM":
        codes, different = pd.factorize(values)
        items = list(different)
        if not all(isinstance(x, str | datetime.date | np.datetime64 | pd.Period) for x in items):
            try:
                return np.append(np.array(items, dtype=float), np.nan)[codes], False
            except (TypeError, ValueError):
                raise InputError(
                    f"{name} holds {listed(items)}; give all as dates, or all as numbers."
                ) from None
        return np.array([*(_day(x, name) for x in items), np.nan])[codes], True
    if values.dtype.kind != "M":
        return values.to_numpy(dtype=float, na_value=np.nan), False
    stamps = values.dt.tz_localize(None).to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 86_400), True


def _day(value: Any, name: str) -> float:
    if isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value) if value else pd.NaT
        except ValueError:
            raise InputError(
                f"{name} holds {shown(value)}. Write dates like 2001-04-03; read_rating_events takes other forms."
            ) from None
    stamp = value.end_time.floor("D") if isinstance(value, pd.Period) else pd.Timestamp(value)
    return (
        np.nan
        if stamp is pd.NaT
        else float(stamp.tz_localize(None).as_unit("s").asm8.astype(np.int64) / 86_400)
    )


@dataclass(frozen=True)
class Scale:
    """The states, and the code of each record's rating. 'Not rated' has the code after the last state."""

    states: tuple[Hashable, ...]
    default: Hashable | None
    codes: np.ndarray
    is_ordered: bool

    @classmethod
    def of(cls, ratings: pd.Series, states: Any, default: Any, not_rated: Any) -> "Scale":
        codes, names = codes_of(ratings)
        found = names.tolist()
        if len(found) > MAX_STATES:
            raise LimitError(f"There are {len(found):,} different ratings; the limit is {MAX_STATES:,}.")
        given = () if states is None else distinct(states, "states")
        named = {
            *given,
            *(x for option in (default, not_rated) for x in (option if is_array(option) else [option])),
        }
        found = [name if name in named else without_marks(name) for name in found]
        known = [name for name in dict.fromkeys([*given, *found]) if name != ""]
        unrated = _chosen(not_rated, known, means_withdrawn, "not_rated")
        defaults = _chosen(default, known, means_default, "default")
        if default is None and "D" in defaults and "E" in known:
            raise InputError(
                "The ratings hold both 'D' and 'E', so 'D' may be a grade. Name the default rating, default=."
            )
        defaults.sort(key=lambda name: name not in given and name != "D")
        grades = [name for name in given or known if name not in unrated and name not in defaults]
        ordered = (*(grades if given else in_usual_order(grades)), *defaults[:1])
        place = {name: i for i, name in enumerate(ordered)} | {"": -1}
        place |= dict.fromkeys(defaults, len(ordered) - 1) | dict.fromkeys(unrated, len(ordered))
        table = np.array([*(place.get(name, -2) for name in found), -1])
        return cls(
            ordered,
            defaults[0] if defaults else None,
            table[codes],
            bool(given) or all(map(agency_rank, grades)),
        )

    @property
    def default_code(self) -> int:
        return -9 if self.default is None else len(self.states) - 1


def _chosen(given: Any, known: list[Hashable], is_usual: Any, option: str) -> list[Hashable]:
    if given is None or given is False:
        return [name for name in known if given is None and is_usual(name)]
    names = list(given) if is_array(given) else [given]
    if names and not set(names) & set(known):
        raise InputError(f"{option} is {shown(given)}, but the ratings are {listed(known, 24)}.")
    return names


@dataclass(frozen=True)
class Events:
    """The records that were kept, by obligor and then by time. `rows` are their places in the input."""

    rows: np.ndarray
    obligors: np.ndarray
    times: np.ndarray
    codes: np.ndarray

    def take(self, chosen: np.ndarray) -> "Events":
        return Events(self.rows[chosen], self.obligors[chosen], self.times[chosen], self.codes[chosen])

    @property
    def continues(self) -> np.ndarray:
        """Whether the next event is of the same obligor."""
        return np.append(self.obligors[1:] == self.obligors[:-1], False)[: len(self.rows)]

    def spell_ends(self, last: float) -> np.ndarray:
        return np.where(self.continues, np.roll(self.times, -1), last)


def one_a_day(events: Events, scale: Scale, rule: str, reasons: np.ndarray) -> Events:
    """Keep one record of an obligor's day. Default wins whatever the rule."""
    joins_next = events.continues & (events.times == np.roll(events.times, -1))
    crowded = np.flatnonzero(joins_next | np.roll(joins_next, 1))
    if not len(crowded):
        return events
    day, codes = np.cumsum(~np.roll(joins_next, 1)[crowded]) - 1, events.codes[crowded]
    merit = {"first": -crowded, "worst": np.where(codes == len(scale.states), -1, codes)}.get(rule, crowded)
    ranked = np.lexsort((merit, codes == scale.default_code, day))
    winners = ranked[np.append(np.diff(day) > 0, True)]
    why = np.where(codes == codes[winners][day], DUPLICATE, OUTRANKED)
    why[winners] = KEPT
    reasons[events.rows[crowded]] = why
    return events.take(reasons[events.rows] == KEPT)


def end_at_default(events: Events, scale: Scale, rule: str, reasons: np.ndarray) -> Events:
    """Set aside what follows an obligor's default, or let the next grade start a new obligor."""
    is_default, is_first = events.codes == scale.default_code, ~np.roll(events.continues, 1)
    if rule == "new":
        telling = np.flatnonzero(is_first | (events.codes < len(scale.states)))
        is_first[telling[1:][is_default[telling[:-1]] & ~is_default[telling[1:]]]] = True
        events = Events(events.rows, np.cumsum(is_first), events.times, events.codes)
    earlier = np.cumsum(is_default) - is_default
    is_late = earlier > np.maximum.accumulate(np.where(is_first, earlier, 0))
    reasons[events.rows[is_late]] = AFTER_DEFAULT
    return events.take(~is_late)
