"""A user's table as evenly spaced, complete series of floats."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import rational
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown

_DATE = re.compile(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[ T]00:00:00)?)?|[- :]?[Qq]([1-4])|[Mm](\d\d?))?")
_AMBIGUOUS_DATE = re.compile(r"\d\d?[./-]\d\d?[./-]\d{2,4}")
_DATE_NAMES = {"date", "dates", "year", "quarter", "month", "period", "time"}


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
            "defaults themselves with PanelLogit."
        )
    return rates


def in_time_order(table: pd.DataFrame, dates: Hashable, used: Sequence[Hashable]) -> pd.DataFrame:
    """Return the table indexed and sorted by its dates, refusing a repeat or a gap."""
    require_table(table)
    if dates is None and table.index.dtype.kind == "i" and table.index.name is None:  # mere row numbers
        spare = [(name, values) for name, values in table.items() if name not in used and len(values)]
        found = [name for name, values in spare if _is_date(values.iloc[0])]
        dates = next(iter(found + [name for name, _ in spare if str(name).lower() in _DATE_NAMES]), None)
    if dates is not None:
        table = table.set_axis(pd.Index(column(table, dates)))
    if len(table) < 2:
        return table
    clock = _clock(table.index)
    order = np.argsort(clock, kind="stable")
    table, steps = table.iloc[order], np.diff(clock[order])
    if steps.min() == 0:
        raise InputError(
            f"The date {shown(table.index[steps.argmin()])} is in the table twice. Keep one row, or "
            "name a column of full dates with dates=."
        )
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    for gap in np.flatnonzero(np.abs(steps - usual) > 0.2 * usual)[:1]:
        raise InputError(
            f"The dates {'have a gap' if steps[gap] > usual else 'are uneven'} between "
            f"{shown(table.index[gap])} and {shown(table.index[gap + 1])}, but lags need evenly spaced "
            "periods. Fill in what is missing, or fit a stretch without gaps."
        )
    return table


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return any(form.fullmatch(value.strip()) for form in (_DATE, _AMBIGUOUS_DATE))
    return isinstance(value, datetime.date | pd.Period)


def _clock(index: pd.Index) -> np.ndarray:
    """Return times on any one scale. Months differ in length by less than the slack that steps are given."""
    if index.dtype.kind in "iuf" and not index.hasnans:
        return index.to_numpy(float)
    return np.array([_days(label) for label in index], dtype=float)


def _days(label: Any) -> int:
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, datetime.date) and label is not pd.NaT:
        return label.toordinal()
    if match := _DATE.fullmatch(str(label).strip()):
        year, month, day, quarter, named_month = (int(part) if part else None for part in match.groups())
        try:
            first = 3 * quarter - 2 if quarter else named_month or 1
            return datetime.date(year or 0, first if month is None else month, day or 1).toordinal()
        except ValueError:
            pass
    raise InputError(
        f"The row label {shown(label)} is not a date such as 2001, '2001Q3' or '2001-07-01'. Name the "
        "column of dates with dates=, or convert it with pandas.to_datetime."
    )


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
