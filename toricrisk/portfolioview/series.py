"""A user's table as evenly spaced, complete series of floats."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import rational
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.tables.timeline import Timeline, are_row_numbers, timeline_of, unread_labels


def require_table(table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"table is {shown(table)}; give a pandas DataFrame.")


def column_names(given: Any, what: str) -> list[Hashable]:
    """Return one name or several as a list without repeats."""
    names = list(given) if is_array(given) else [given]
    for place, name in enumerate(names):
        if name in names[:place]:
            raise InputError(f"{what} has {shown(name)} twice. List it once.")
    return names


def column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the one column of this name, which must have no blanks."""
    found = [place for place, label in enumerate(table.columns) if label == name]
    if len(found) != 1:
        problem = "two columns" if found else "no column"
        raise InputError(
            f"The table has {problem} {shown(name)}; its columns are {listed(table.columns, 20)}."
        )
    values = table.iloc[:, found[0]]
    if values.isna().any():
        raise InputError(
            f"Column {shown(name)} has no value at {listed(values.index[values.isna()], 4)}. Fill it in, or "
            "leave out those rows; a time series can lose only its ends."
        )
    return values


def numbers(table: pd.DataFrame, names: Sequence[Hashable]) -> np.ndarray:
    """Return these columns as finite floats. Text such as '1.5%' is read."""
    result = np.empty((len(table), len(names)))
    for place, name in enumerate(names):
        values = column(table, name)
        if values.dtype.kind in "biuf" and np.isfinite(values.to_numpy(float)).all():
            result[:, place] = values.to_numpy(float)
            continue
        result[:, place] = [
            x if isinstance(x, bool) else float(rational(x, f"Column {shown(name)} at {shown(row)}"))
            for row, x in values.items()
        ]
    return result


def default_rates(table: pd.DataFrame, sectors: Sequence[Hashable], *, for_logit: bool) -> np.ndarray:
    """Return these columns as probabilities."""
    rates = numbers(table, sectors)
    outside, at_end = (rates < 0) | (rates > 1), (rates == 0) | (rates == 1)
    for row, place in np.argwhere(outside if outside.any() else at_end & for_logit)[:1]:
        rate = rates[row, place]
        where = f"The default rate of {shown(sectors[place])} at {shown(table.index[row])} is {rate:g}"
        if outside.any():
            hint = " If the column is in percent, divide it by 100." if 1 < rate <= 100 else ""
            raise InputError(f"{where}, but must lie between 0 and 1.{hint}")
        raise InputError(
            f"{where}, which has no logit. Use (defaults + 1/2) / (obligors + 1) in every period, or fit the "
            "defaults themselves: give obligors=, or use PanelLogit."
        )
    return rates


def in_time_order(
    table: pd.DataFrame, dates: Hashable, used: Sequence[Hashable]
) -> tuple[pd.DataFrame, Timeline | None]:
    """Return the table indexed and sorted by its dates, refusing a repeat or a gap. Without any, rows stay."""
    require_table(table)
    found = timeline_of(table, used) if dates is None else Timeline.of_labels(column(table, dates))
    if found is None and not are_row_numbers(table.index):
        found = Timeline.of_labels(table.index)
    if found is None:
        if labels := unread_labels(table):
            warn(f"{listed(labels, 3)} could not be read as dates, so the first row was taken as the oldest.")
        elif len(np.unique(np.diff(np.sort(table.index)))) > 1:
            warn(
                "The table has no dates, and its row numbers have gaps. The rows were taken as successive periods; "
                "if they are not, name a column of dates with dates=."
            )
        return table, None
    table, found = table.set_axis(found.labels).iloc[found.order], found.take(found.order)
    found.require_even("the table")
    return table, found


def dependent_column(design: np.ndarray) -> int | None:
    """Return the first column that is a combination of the earlier ones, if there is one."""
    lengths = np.linalg.norm(design, axis=0)
    triangle: Any = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
    left = np.abs(triangle.diagonal())
    small = np.flatnonzero(np.append(left, 0) < 1e-10)[0]
    return int(small) if small < design.shape[1] else None


def coefficient_table(index: pd.Index, estimates: Any, errors: Any, dof: Any = np.inf) -> pd.DataFrame:
    """Return estimates with two-sided tests of 0 and 95% intervals, by Student's t or by the normal law."""
    from scipy.stats import t

    half_width = t.isf(0.025, dof) * errors
    columns = {"estimate": estimates, "standard_error": errors, "statistic": estimates / errors}
    columns["p_value"] = 2 * t.sf(np.abs(estimates / errors), dof)
    return pd.DataFrame({**columns, "lower": estimates - half_width, "upper": estimates + half_width}, index)
