"""Observed data, in each form that users give them, as the cells that occurred and how often."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import integer
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.tables.headings import heading_key
from toricrisk.tables.reading import Reading
from toricrisk.toric.cells import Cells

MAX_OBSERVATIONS = 10**15
FREQUENCY_HEADINGS = frozenset(
    {"count", "counts", "freq", "frequency", "n", "weight", "weights", "size", "times", "observed"}
)


@dataclass(frozen=True)
class Sample:
    """`seen` has a row of level numbers for each cell that occurred, in row-major order."""

    cells: Cells
    seen: np.ndarray
    counts: np.ndarray
    reading: Reading | None = None

    @classmethod
    def of(
        cls, cells: Cells, rows: np.ndarray, counts: np.ndarray, reading: Reading | None = None
    ) -> "Sample":
        """Add up the counts of equal rows."""
        if not 0 < (total := counts.sum(dtype=float)) <= MAX_OBSERVATIONS:
            if total:
                raise LimitError(f"The data have {total:.3g} observations; the limit is 10^15.")
            raise InputError("The data hold no observations. Give at least one.")
        rows, counts = rows[counts > 0], counts[counts > 0]
        # Big-endian bytes sort as the numbers do, and far faster than rows.
        packed = np.ascontiguousarray(rows, dtype=_code_type(cells).newbyteorder(">"))
        keys = packed.view(f"V{packed.shape[1] * packed.itemsize}").ravel()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        totals = np.bincount(places.ravel(), counts).astype(np.int64)
        return cls(cells, rows[first].astype(_code_type(cells)), totals, reading)

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def numbers(self) -> np.ndarray:
        """Return the place of each cell that occurred among all cells."""
        return np.ravel_multi_index(tuple(self.seen.T), self.cells.shape)

    def table(self) -> np.ndarray:
        """Return the count of every cell."""
        table = np.zeros(self.cells.size, dtype=np.int64)
        table[self.numbers()] = self.counts
        return table


def _code_type(cells: Cells) -> np.dtype:
    return np.min_scalar_type(max(cells.shape))


def read_sample(cells: Cells, data: Any, frequency: Hashable | None = None) -> Sample:
    """Read observations, one a row, or counts by cell."""
    if isinstance(data, pd.DataFrame) and not _is_cross_table(cells, data):
        return _from_frame(cells, data, frequency)
    if frequency is not None:
        raise InputError(
            "frequency names a column, so the data must be a DataFrame with one for each variable."
        )
    is_numbered = isinstance(data, pd.Series) and len(data) == cells.size and _is_numbered(cells, data.index)
    if isinstance(data, Mapping | pd.Series | pd.DataFrame) and not is_numbered:
        pairs = cells.labelled(data)
        rows = np.array([cell for cell, _ in pairs], dtype=np.int64).reshape(len(pairs), len(cells.shape))
        values = np.fromiter((count for _, count in pairs), dtype=object)
        return Sample.of(
            cells, rows, _counts(values, lambda k: f"The count of cell {_label(cells, rows[k])}")
        )
    if not is_array(data) or isinstance(data, set | frozenset):
        raise InputError(
            f"The data are {shown(data)}. Give a DataFrame with a column for each of {listed(cells.variables)}, "
            "or the counts of the cells. A file is read by pandas.read_csv, or by `toricrisk estimate`."
        )
    return _from_array(cells, data)


def _is_numbered(cells: Cells, index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(cells.size)) and (len(cells.shape) > 1 or 0 not in cells.levels[0])


def _is_cross_table(cells: Cells, frame: pd.DataFrame) -> bool:
    names = [*frame.index.names, *frame.columns.names]
    return len(names) == len(cells.variables) and set(names) == set(cells.variables)


def _label(cells: Cells, codes: Sequence[int] | np.ndarray) -> str:
    labels = tuple(levels[code] for levels, code in zip(cells.levels, codes, strict=True))
    return shown(labels if len(labels) > 1 else labels[0])


def _counts(values: np.ndarray, name: Callable[[int], str]) -> np.ndarray:
    """Check counts; those that are plainly whole numbers take no look of their own."""
    counts, is_plain = np.zeros(len(values), dtype=np.int64), np.zeros(len(values), dtype=bool)
    if values.dtype.kind in "iuf":
        floats = values.astype(float)
        is_plain = (floats >= 0) & (floats <= MAX_OBSERVATIONS) & (floats == np.floor(floats))
        counts[is_plain] = values[is_plain]
    for k in np.flatnonzero(~is_plain).tolist():
        if np.ndim(value := values[k]) == 0 and pd.isna(value):
            raise InputError(f"{name(k)} is missing. Give a whole number, 0 if it never occurred.")
        is_count = type(value) is int and 0 <= value <= MAX_OBSERVATIONS
        if (count := value if is_count else integer(value, name(k))) > MAX_OBSERVATIONS:
            raise LimitError(f"{name(k)} is {shown(value)}; the limit is 10^15.")
        counts[k] = count
    return counts


def _from_array(cells: Cells, data: Any) -> Sample:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(object), np.nan)
    array = (
        np.asarray(data) if isinstance(data, np.ndarray | pd.Series) else np.array(list(data), dtype=object)
    )
    width, is_bare = (
        len(cells.shape),
        len(cells.shape) == 1 and array.size == cells.size and array.shape[-1] > 1,
    )
    may_be_rows = array.ndim == 2 and array.shape[1] == width
    if array.shape in (cells.shape, (cells.size,)) or is_bare:
        if may_be_rows and all(
            set(own) <= set(levels) for own, levels in zip(array.T, cells.levels, strict=True)
        ):
            raise InputError(
                f"This {array.shape[0]} x {width} array could be observations or counts. Give observations as a "
                "DataFrame, and counts as a flat list."
            )

        def name(k: int) -> str:
            return f"The count of cell {_label(cells, np.array(np.unravel_index(k, cells.shape)))}"

        counts = _counts(array.ravel(), name)
        used = np.flatnonzero(counts)
        return Sample.of(cells, np.stack(np.unravel_index(used, cells.shape), axis=1), counts[used])
    if not may_be_rows:
        raise InputError(
            f"The data have the shape {array.shape}. Give {shown(cells.size)} counts, one for each cell in "
            f"row-major order, or a row for each observation with {width} column{'s' * (width > 1)}."
        )
    rows = _coded(cells, [pd.Series(column) for column in array.T])
    return Sample.of(cells, rows, np.ones(len(rows), dtype=np.int64))


def _coded(cells: Cells, columns: Sequence[pd.Series]) -> np.ndarray:
    rows = np.empty((len(columns[0]), len(columns)), dtype=_code_type(cells))
    for k, column in enumerate(columns):
        try:
            places, labels = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # a cell holds a list
            places, labels = np.arange(len(column)), column
        firsts = column.index[np.unique(places, return_index=True)[1]]
        codes = [
            cells.code(k, label, f"Row {shown(row)}, column {shown(cells.variables[k])} of the data")
            for row, label in zip(firsts, labels, strict=True)
        ]
        rows[:, k] = np.array(codes)[places]
    return rows


def _warn_of_counts(rows: np.ndarray, unused: pd.DataFrame) -> None:
    """Grouping a table leaves each row once, beside its count. Unlike years or row numbers, those are uneven."""
    for heading, column in unused.select_dtypes("integer").items():
        values = column.dropna().to_numpy(dtype=np.int64)
        if len(values) < 3 or values.min() < 0 or values.max() < 2:
            continue
        steps = np.diff(values)
        if steps.min() <= 0 and np.ptp(steps) and not pd.DataFrame(rows).duplicated().any():
            warn(
                f"No row of the data repeats, and the unused column {shown(heading)} could say how often each "
                f"occurred. If so, pass frequency={heading!r}; if not, drop it."
            )
            return


def _from_frame(cells: Cells, frame: pd.DataFrame, frequency: Hashable | None) -> Sample:
    headings, positions = list(frame.columns), dict[Hashable, list[int]]()
    for position, heading in enumerate(headings):
        for key in {heading, str(heading)}:
            positions.setdefault(key, []).append(position)
    if not isinstance(frequency, Hashable) or frequency in cells.variables:
        raise InputError(f"frequency is {shown(frequency)}. Give the heading of a column that holds counts.")
    wanted = [*cells.variables, *[frequency] * (frequency is not None)]
    found = [positions.get(name) or positions.get(str(name), []) for name in wanted]
    if missing := [name for name, own in zip(wanted, found, strict=True) if not own]:
        raise InputError(
            f"The data have no column for {listed(missing)}; they have {listed(headings, 12)}. Rename the "
            "columns; if this is a table of counts, pass its to_numpy()."
        )
    used = [own[0] for own in found]
    if twice := [
        name for name, own in zip(wanted, found, strict=True) if len(own) > 1 or used.count(own[0]) > 1
    ]:
        raise InputError(f"The data have no one column for {listed(twice)}. Give each its own heading.")
    unused = [headings[k] for k in sorted(set(range(len(headings))) - set(used))]
    if frequency is None and (alike := [x for x in unused if heading_key(str(x)) in FREQUENCY_HEADINGS]):
        raise InputError(
            f"The column {shown(alike[0])} may say how often each row occurred. If so, pass "
            f"frequency={alike[0]!r}; if not, drop it."
        )
    rows = _coded(cells, [frame.iloc[:, k] for k in used[: len(cells.shape)]])
    columns: dict[str, Any] = {"variables": [headings[k] for k in used[: len(cells.shape)]]}
    counts = np.ones(len(frame), dtype=np.int64)
    if frequency is None:
        _warn_of_counts(rows, frame.iloc[:, sorted(set(range(len(headings))) - set(used))])
    else:
        columns["frequency"], values = frequency, frame.iloc[:, used[-1]].to_numpy()
        counts = _counts(
            values, lambda k: f"Row {shown(frame.index[k])}, column {shown(frequency)} of the data"
        )
    return Sample.of(cells, rows, counts, Reading("The table", columns, tuple(unused), range(len(frame))))
