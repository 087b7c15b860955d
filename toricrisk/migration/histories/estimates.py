"""What the cohort and the duration method estimate, with confidence intervals."""

from collections.abc import Callable, Hashable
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
    positive,
    rational,
    resolve_precision,
)
from toricrisk.distribution.law import exact_level
from toricrisk.errors import InputError, listed, shown
from toricrisk.migration.frames import labels, square_frame, table_html
from toricrisk.migration.matrices.chain import Chain
from toricrisk.migration.matrices.embedding import Rates
from toricrisk.migration.matrices.generator import Generator
from toricrisk.migration.matrices.layout import Layout
from toricrisk.migration.matrices.logarithm import with_balanced_diagonal
from toricrisk.migration.matrices.matrix import MigrationMatrix
from toricrisk.tables.grades import means_withdrawn

COUNT_RULES = ("proportional", "stay", "keep")


def empty_log() -> pd.DataFrame:
    return pd.DataFrame(columns=["obligor", "date", "rating", "reason"]).rename_axis("row")


@dataclass(frozen=True, eq=False, repr=False)
class _Fit:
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


def _tail(level: Number) -> float:
    return float((1 - exact_level(level)) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class CohortFit(_Fit):
    """The share of those who start a period in one state that end it in another."""

    def _values(self, K: Arithmetic) -> np.ndarray:
        counts = self._counts + np.diag(~self._seen)
        return K.array(counts) / K.array(counts.sum(axis=1, keepdims=True))

    def matrix(self, *, no_data: str | None = None) -> MigrationMatrix:
        """Return the estimated matrix. A grade without data is refused, unless `no_data` is "stay"."""
        self._require_data(no_data)
        return MigrationMatrix._made(Chain.given(evaluate(self._values, "exact")), self.states, self.default)

    def intervals(self, level: Number = "0.95", *, method: str = "clopper-pearson") -> pd.DataFrame:
        """Return a two-sided interval for each probability, in float64. `method` may also be "wilson"."""
        from scipy.special import betainccinv, betaincinv, ndtri

        tail, totals = _tail(level), self._counts.sum(axis=1)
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


def cohort_fit(layout: Layout, default: Any, withdrawn: str | None, **log: Any) -> CohortFit:
    """Return the fit to a table of counts."""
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
    return CohortFit(counts, counts.sum(axis=1) > 0, layout.states, layout.default, **log)


@dataclass(frozen=True, eq=False, repr=False)
class DurationFit(_Fit):
    """The number of moves out of a state for each year spent in it: the generator of greatest likelihood."""

    _years: Callable[[Arithmetic], np.ndarray]

    @property
    def years_at_risk(self) -> pd.Series:
        """The time that all obligors together spent in each state."""
        return pd.Series(self._years(FLOAT64), labels(self.states, "state"), name="years")

    def _values(self, K: Arithmetic) -> np.ndarray:
        years = np.where(self._seen, self._years(K), K.number(1))
        return with_balanced_diagonal(K, K.array(self._counts) / years[:, None], self._counts > 0)

    def generator(self, *, no_data: str | None = None, precision: Precision | None = None) -> Generator:
        """Return the estimated yearly rates. A grade without data is refused, unless `no_data` is "stay"."""
        self._require_data(no_data)
        rates = Rates(self._values, self._counts > 0, frozenset())
        return Generator(
            rates, self.states, self.default, None if precision is None else resolve_precision(precision)
        )

    def matrix(self, years: Number = 1, *, no_data: str | None = None) -> MigrationMatrix:
        """Return the migration matrix of this many years."""
        return self.generator(no_data=no_data).matrix(years)

    def intervals(self, level: Number = "0.95") -> pd.DataFrame:
        """Return Garwood's two-sided Poisson interval for each rate, in float64."""
        from scipy.special import gammainccinv, gammaincinv

        tail, k, years = _tail(level), self._counts, self._years(FLOAT64)
        lower = np.where(k == 0, 0, gammaincinv(np.maximum(k, 1), tail))
        lower, upper = np.array([lower, gammainccinv(k + 1, tail)]) / np.where(self._seen, years, 1)[:, None]
        return self._interval_frame({"years": years}, lower, upper, ~np.eye(len(k), dtype=bool))

    def default_intervals(
        self, horizon: Number = 1, level: Number = "0.95", *, no_data: str | None = None
    ) -> pd.DataFrame:
        """Return each grade's PD with a large-sample interval, by the delta method on its logit, in float64.

        A move that was never seen adds no variance, so the best grades' intervals are too narrow.
        """
        from scipy.linalg import expm_frechet
        from scipy.special import expit, ndtri

        t = float(rational(positive(horizon, "horizon"), "horizon"))
        matrix = self.matrix(horizon, no_data=no_data)
        P, default = matrix.to_numpy(), matrix._default_position
        rates, years, variance = self._values(FLOAT64), self._years(FLOAT64), np.zeros(len(P))
        for i, j in np.argwhere(self._counts > 0):
            nudge = np.zeros(P.shape)
            nudge[i, j], nudge[i, i] = t, -t
            variance += expm_frechet(t * rates, nudge)[1][:, default] ** 2 * rates[i, j] / years[i]
        chance, rest, error = P[:, default], P[:, self._is_grade].sum(axis=1), np.sqrt(variance)
        with np.errstate(all="ignore"):  # a PD of 0 has no logit, and so no interval
            centre, reach = np.log(chance / rest), -ndtri(_tail(level)) * error / (chance * rest)
            columns = {
                "estimate": chance,
                "standard_error": error,
                "lower": expit(centre - reach),
                "upper": expit(centre + reach),
            }
        frame = pd.DataFrame(columns, labels(self.states, "from"))
        frame.iloc[self._is_unseen] = np.nan
        return frame[self._is_grade]
