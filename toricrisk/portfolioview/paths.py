"""The past and the stressed future of macro factors, put in order by their dates if they have any."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolioview.names import exact_list, named, position
from toricrisk.tables.timeline import Timeline, timeline_of, unread_labels

Paths = dict[Hashable, list[sympy.Expr]]


def read_history(given: Any, factors: Sequence[Hashable]) -> tuple[Paths, Timeline | None]:
    """Return each factor's values, the oldest first, and the dates of the longest that has them."""
    paths, dates = _dated_paths(given, factors, "history")
    longest = max(dates.values(), key=len, default=None)
    for name, own in dates.items():
        assert longest is not None
        _require_same_step(own, longest, f"The history of {shown(name)}")
        if abs(_distance(longest, own, longest.step or 1)[-1]) > 0.5:
            raise InputError(
                f"The history of {shown(name)} ends at {shown(own.labels[-1])}, and another at "
                f"{shown(longest.labels[-1])}. End them all at one date."
            )
    return paths, longest


def read_stress(given: Any, factors: Sequence[Hashable], past: Timeline | None) -> Paths:
    """Return each factor's values in periods 1, 2, ... Period 1 follows the last date of the `past`."""
    paths, dates = _dated_paths(given, factors, "stress")
    for name, own in dates.items():
        what = f"The stress of {shown(name)}"
        if past is not None and past.is_calendar == own.is_calendar and not _counts_periods(own):
            _require_same_step(own, past, what)
            ahead, first = (
                _distance(past, own, past.step or own.step or 1),
                f"the one after {shown(past.labels[-1])}",
            )
        elif own.is_calendar and past is not None:
            raise InputError(
                f"{what} has dates, but the model's periods are only numbered. Give a plain list."
            )
        elif own.is_calendar:
            earliest = min((x for x in dates.values() if x.is_calendar), key=lambda x: x.times[0])
            _require_same_step(own, earliest, what)
            step = 365.25 if own.are_years else own.step or earliest.step or 1
            ahead, first = _distance(earliest.take([0]), own, step) + 1, shown(earliest.labels[0])
        else:
            ahead, first = own.times + (own.times[0] == 0), "period 1"
        ahead = np.round(ahead)
        if not np.array_equal(kept := ahead[ahead > 0], np.arange(1, len(kept) + 1)) or not len(kept):
            raise InputError(
                f"{what} is for {listed(own.labels, 4)}, but a path must run without gaps from the first period "
                f"of the forecast, {first}. Add the dates that are missing, or give a plain list."
            )
        if len(kept) < len(own):
            warn(f"{what} starts before the forecast does; {listed(own.labels[ahead <= 0], 4)} was left out.")
        paths[name] = paths[name][-len(kept) :]
    return paths


def _counts_periods(dates: Timeline) -> bool:
    """A forecast's own index runs 1, 2, ..."""
    return not dates.is_calendar and dates.times[0] == 1


def _distance(past: Timeline, own: Timeline, step: float) -> np.ndarray:
    return own.periods(step) - past.periods(step)[-1]


def _require_same_step(own: Timeline, other: Timeline, what: str) -> None:
    if own.is_calendar != other.is_calendar:
        raise InputError(
            f"{what} and another series are dated differently. Give dates for both, or for neither."
        )
    if own.is_calendar and not own.has_step_of(other):
        raise InputError(
            f"{what} is {own.describe_step()}, but the model's other dates are {other.describe_step()}. Give one "
            "value for each period of the model."
        )


def _dated_paths(
    given: Any, factors: Sequence[Hashable], what: str
) -> tuple[Paths, dict[Hashable, Timeline]]:
    is_table = isinstance(given, pd.DataFrame)
    if is_table and (shared := timeline_of(given, factors)) is not None:
        given = given.drop(columns=list(shared.columns), errors="ignore").set_axis(
            shared.labels.rename(shared.labels.name or "date")
        )
    paths: Paths = {}
    dates = {}
    for name, path in ({} if given is None else named(given, what, "{'growth': [-0.02, -0.01]}")).items():
        position(name, factors, "factor")
        if isinstance(path, Mapping):
            path = pd.Series(path, dtype=object).rename_axis("date")
        if (own := timeline_of(path) if isinstance(path, pd.Series) else None) is not None:
            path, own = path.iloc[own.order], own.take(own.order)
        elif isinstance(path, pd.Series) and (labels := unread_labels(path)):
            warn(
                f"{listed(labels, 3)} could not be read as dates, so the {what} of {shown(name)} was taken in order."
            )
        if is_table and what == "stress":  # blanks at the end pad a shorter path
            path = path[path.notna()[::-1].cummax()[::-1].to_numpy()]
        paths[name] = exact_list(path, f"The {what} of {shown(name)}")
        if own is not None and len(path):
            dates[name] = own.take(slice(len(path)))
            dates[name].require_even(f"the {what} of {shown(name)}")
    return paths, dates
