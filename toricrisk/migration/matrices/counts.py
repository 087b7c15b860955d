"""Counts of moves between states, and the confidence intervals of their shares."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import (
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    choice,
    evaluate,
    integer,
    resolve_precision,
)
from toricrisk.distribution.law import exact_level
from toricrisk.errors import InputError, listed, shown
from toricrisk.migration.frames import labels, square_frame, table_html
from toricrisk.migration.matrices.layout import Layout
from toricrisk.tables.grades import means_withdrawn
from toricrisk.tracing import Traced

COUNT_RULES = ("proportional", "stay", "keep")


def empty_log() -> pd.DataFrame:
    return pd.DataFrame(columns=["obligor", "date", "rating", "reason"]).rename_axis("row")


@dataclass(frozen=True, eq=False, repr=False)
class MoveCounts(Traced):
    """Counts of moves, and what both methods do with them."""

    _counts: np.ndarray
    _seen: np.ndarray
    states: tuple[Hashable, ...]
    default: Hashable | None
    set_aside: pd.DataFrame = field(default_factory=empty_log, kw_only=True)

    def __repr__(self) -> str:
        unseen = f"; no data for {listed(self.no_data)}" if self.no_data else ""
        return (
            f"<{type(self).__name__} on {listed(self.states)}: {self._counts.sum():,} observations{unseen}>"
        )

    def _repr_html_(self) -> str | None:
        return table_html(self.to_frame, repr(self), len(self.states))

    def _values(self, K: Arithmetic) -> np.ndarray:
        raise NotImplementedError

    @property
    def counts(self) -> pd.DataFrame:
        """The number of moves from each state to each."""
        return square_frame(self._counts, self.states)

    @property
    def _is_grade(self) -> np.ndarray:
        return np.array([state != self.default for state in self.states])

    @property
    def _is_unseen(self) -> np.ndarray:
        return self._is_grade & ~self._seen & np.array([not means_withdrawn(state) for state in self.states])

    @property
    def no_data(self) -> tuple[Hashable, ...]:
        """The grades in which nobody was seen."""
        return tuple(self.states[i] for i in np.flatnonzero(self._is_unseen))

    def to_frame(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return the estimates, with NaN in the row of a grade that has no data."""
        values = evaluate(self._values, resolve_precision(precision))
        values[self._is_unseen] = np.nan
        return square_frame(values, self.states)

    def _require_data(self, no_data: str | None) -> None:
        if no_data is not None:
            choice(no_data, "no_data", ["stay"])
        elif self.no_data:
            raise InputError(
                f"There is no data for {listed(self.no_data)}, so no row can be estimated. See to_frame() for the "
                "other rows, merge grades, or pass no_data='stay' to let nobody leave."
            )

    def _interval_frame(
        self, basis: dict[str, np.ndarray], lower: np.ndarray, upper: np.ndarray, keep: np.ndarray
    ) -> pd.DataFrame:
        i, j = np.nonzero(keep & self._is_grade[:, None])
        figures = {"estimate": self._values(FLOAT64), "lower": lower, "upper": upper}
        columns = {
            "count": self._counts[i, j],
            **{name: values[i] for name, values in basis.items()},
            **{name: np.where(self._seen[i], values[i, j], np.nan) for name, values in figures.items()},
            "note": np.where(self._seen[i], "", "no data"),
        }
        names = labels(self.states, None)
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays([names[i], names[j]], names=["from", "to"]))


def tail_of(level: Number) -> float:
    return float((1 - exact_level(level)) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class Cohorts(MoveCounts):
    """What a `CohortFit` holds, apart from its matrix."""

    def _values(self, K: Arithmetic) -> np.ndarray:
        counts = self._counts + np.diag(~self._seen)
        return K.array(counts) / K.array(counts.sum(axis=1, keepdims=True))

    def intervals(self, level: Number = "0.95", *, method: str = "clopper-pearson") -> pd.DataFrame:
        """Return a two-sided interval for each probability, in float64. `method` may also be "wilson"."""
        from scipy.special import betainccinv, betaincinv, ndtri

        tail, totals = tail_of(level), self._counts.sum(axis=1)
        k, n = self._counts.astype(float), np.maximum(totals, 1.0)[:, None]
        if choice(method, "method", ["clopper-pearson", "wilson"]) == "wilson":
            z = -ndtri(tail)
            upper = (k + z * z / 2 + z * np.sqrt(k * (n - k) / n + z * z / 4)) / (n + z * z)
            lower = k * k / (n * (n + z * z) * upper)  # the product of the roots, so nothing cancels
        else:
            lower = betaincinv(np.maximum(k, 1), n - k + 1, tail)
            upper = betainccinv(k + 1, np.maximum(n - k, 1), tail)
        lower, upper = np.where(k == 0, 0, lower), np.where(k == n, 1, upper)
        return self._interval_frame({"total": totals}, lower, upper, np.ones(k.shape, dtype=bool))


def checked_counts(
    layout: Layout, default: Any, withdrawn: str | None
) -> tuple[np.ndarray, np.ndarray, tuple[Hashable, ...], Hashable]:
    """Check a table of counts, and return the fields of its `Cohorts`."""
    layout.find_default(default)
    layout.make_square(need_every_row=False)
    for (i, j), count in np.ndenumerate(layout.values):
        if not count.is_Integer or count >= 10**15:
            integer(count, f"{layout.place(layout.states[i])}, column {shown(layout.states[j])}", 0, 10**15)
    layout.absorb_default()
    rule = None if withdrawn is None else choice(withdrawn, "withdrawn", COUNT_RULES)
    layout.remove_withdrawn(rule, are_counts=True)
    layout.announce()
    counts = layout.values.astype(np.int64)
    counts[[state == layout.default for state in layout.states]] = 0
    return counts, counts.sum(axis=1) > 0, layout.states, layout.default
