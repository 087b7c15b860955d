"""Yearly counts of defaults, for one rating or several, and what can be estimated from them."""

import html
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from toricrisk.arithmetic import Number, choice, positive
from toricrisk.distribution.law import as_array, is_array
from toricrisk.distribution.montecarlo import Seed
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.immutable import Immutable
from toricrisk.mixture.counts import MAX_COUNT, checked_counts, count_table, whole_numbers
from toricrisk.tables.reading import Reading
from toricrisk.tables.timeline import Timeline, timeline_of

if TYPE_CHECKING:
    from toricrisk.factor.histories.memory_fit import MemoryFit
    from toricrisk.factor.histories.mixture_fit import MixtureFit

ALL = "all"
"""The rating of a history that has none."""


class DefaultHistory(Immutable):
    """Counts of defaults, with one row for each year and rating.

    Parameters
    ----------
    defaults : sequence of int
        A mapping, or a Series with dates or years, also gives the years. Row numbers do not.
    obligors : int or sequence of int, optional
        How many began each year. Only `fit_memory` can do without.
    year : sequence of int or of dates, optional
        By default the rows of each rating are successive years. Years may be missing.
    rating : sequence, optional

    Attributes
    ----------
    reading : Reading or None
        For a history from a DataFrame, what became of each column.

    Examples
    --------
    >>> history = DefaultHistory(defaults=[0, 3, 1, 9, 2], obligors=200)  # made up
    >>> history.fit().asset_correlation.round(3).tolist()
    [0.117]
    """

    reading: Reading | None = None

    def __init__(self, defaults: Any, obligors: Any = None, *, year: Any = None, rating: Any = None) -> None:
        if isinstance(defaults, pandas.DataFrame):
            raise InputError("defaults is a whole table. Use DefaultHistory.from_frame(table).")
        if isinstance(defaults, Mapping):
            defaults = pandas.Series(defaults, dtype=object)
            defaults = defaults.rename_axis("year") if defaults.index.nlevels == 1 else defaults
        if not is_array(defaults) or (counts := as_array(defaults)).ndim != 1 or not len(counts):
            raise InputError("defaults must be a list with one count for each year.")
        labels = defaults.index if isinstance(defaults, pandas.Series) else pandas.RangeIndex(len(counts))
        if year is None and isinstance(defaults, pandas.Series):
            year, rating = _from_index(defaults, rating)
        given = {"year": year, "rating": rating, "obligors": obligors}
        columns = {name: _column(x, name, labels) for name, x in given.items() if x is not None}
        if year is not None:
            columns["year"] = _years(columns["year"], labels)
        table = checked_counts(pandas.DataFrame(columns | {"defaults": counts}, labels), "year", "rating")
        self._table = table.reset_index(drop=True)
        if rating is None:
            self._table.insert(int(year is not None), "rating", ALL)
        if year is None:
            self._table.insert(0, "year", self._table.groupby("rating", sort=False).cumcount())
        self.ratings = tuple(dict.fromkeys(self._table["rating"]))

    @classmethod
    def from_frame(
        cls, table: pandas.DataFrame, *, columns: Mapping[str, Hashable] | None = None
    ) -> "DefaultHistory":
        """Take the columns defaults, obligors, year and rating; `columns` maps those to other headings."""
        counts, reading = count_table(table, columns, optional=("year", "rating", "obligors"))
        history = cls(**dict(counts.items()))
        history.reading = reading
        return history

    def to_frame(self) -> pandas.DataFrame:
        """Return the counts as a table."""
        return self._table.copy()

    def __repr__(self) -> str:
        years, defaults = self._table["year"].nunique(), self._table["defaults"].sum()
        return f"<DefaultHistory: {years:,} years, {defaults:,} defaults, ratings {listed(self.ratings)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self._table.to_html(max_rows=10)}"

    def _counts(self, ratings: list[Hashable]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the years that had obligors, and the defaults and the obligors by year and rating."""
        column = {rating: j for j, rating in enumerate(ratings)}
        table = self._table[[rating in column for rating in self._table["rating"]]]
        table = table[table["obligors"] > 0] if "obligors" in table else table.assign(obligors=1)
        years, rows = np.unique(table["year"], return_inverse=True)
        counts = np.zeros((2, len(years), len(ratings)), dtype=np.int64)
        counts[:, rows, [column[rating] for rating in table["rating"]]] = table[["defaults", "obligors"]].T
        if len(years) < 2:
            raise InputError(f"{listed(ratings)} has obligors in {len(years)} of the years; a fit needs two.")
        return years, counts[0], counts[1]

    def fit(
        self, method: str = "likelihood", *, mixing: str = "probit", shared_factor: bool = False
    ) -> "MixtureFit":
        """Estimate each rating's PD and correlation, taking the years as independent.

        Parameters
        ----------
        method : "likelihood" or "moments"
        mixing : "probit", "logit" or "beta"
            The law of the yearly PD. The probit is Merton's model.
        shared_factor : bool
            One factor and one asset correlation drive all the ratings, which are otherwise fitted apart.
        """
        from toricrisk.factor.histories.estimators import MaximumLikelihood, Moments
        from toricrisk.factor.histories.likelihood import FAMILIES
        from toricrisk.factor.histories.mixture_fit import MixtureFit

        estimators = {"likelihood": MaximumLikelihood, "moments": Moments}
        estimator = estimators[choice(method, "method", estimators)]
        choice(mixing, "mixing", FAMILIES)
        if "obligors" not in self._table:
            raise InputError("A PD needs the number of obligors. Give obligors.")
        if shared_factor and (method == "moments" or mixing == "beta"):
            raise InputError('A shared factor needs method="likelihood", and mixing="probit" or "logit".')
        parts = []
        for ratings in [list(self.ratings)] if shared_factor else [[rating] for rating in self.ratings]:
            _, defaults, obligors = self._counts(ratings)
            if not obligors.any(axis=0).all():
                raise InputError(
                    f"{shown(ratings[np.argmin(obligors.any(axis=0))])} never has obligors. Leave it out."
                )
            parts.append((ratings, estimator(defaults, obligors, mixing)))
        return MixtureFit(parts, method, mixing)

    def fit_memory(
        self,
        rating: Hashable = None,
        *,
        alpha_range: tuple[Number, Number] | None = None,
        samples: Number = 4000,
        rng: Seed = None,
    ) -> "MemoryFit":
        """Fit exponential and power memory to Poisson-lognormal counts, and weigh the evidence for each.

        Parameters
        ----------
        rating : optional
            The rating to fit; by default the ratings are added up, year by year.
        alpha_range : (number, number), optional
            The ends of the log-uniform prior of alpha. By default 0.5 to 4, widened if mass lies at an end.
        samples : int
            Draws that correct Laplace's approximation of each likelihood.
        """
        from toricrisk.factor.histories.memory_fit import MemoryFit

        if rating is not None and rating not in self.ratings:
            raise InputError(f"rating is {shown(rating)}; choose one of {listed(self.ratings)}.")
        ends = None
        if alpha_range is not None:
            given = [float(positive(end, "An end of alpha_range")) for end in as_array(alpha_range).flat]
            if len(given) != 2 or not given[0] < given[1] <= 100:
                raise InputError(
                    f"alpha_range is {shown(alpha_range)}; give a low and a high end, up to 100."
                )
            ends = given[0], given[1]
        years, defaults, obligors = self._counts(list(self.ratings) if rating is None else [rating])
        if not defaults.any():
            raise InputError("No year has a default, so the counts say nothing of their memory.")
        sizes = obligors.sum(axis=1) if "obligors" in self._table else None
        return MemoryFit(defaults.sum(axis=1).astype(float), sizes, years, ends, samples, rng)


def _from_index(defaults: pandas.Series, rating: Any) -> tuple[Any, Any]:
    """Return the years that a Series is labelled with, and the ratings, which may be its other level."""
    index, dates = defaults.index, timeline_of(defaults)
    if dates is None:
        if index.dtype.kind not in "iu" or rating is not None:
            return None, rating
        if np.all(np.diff(index) == 1):
            return index.to_numpy(), None
        warn(
            f"The labels {listed(index, 4)} were taken for row numbers, and the rows for successive years. If they "
            "are years, or the rows are not in order, give year=."
        )
        return None, None
    others = [level for level in index.to_frame(index=False) if level not in dates.columns]
    if rating is None and index.nlevels > 1 and len(others) == 1:
        rating = index.to_frame(index=False)[others[0]].to_numpy(object)
    return dates.labels.to_numpy(object), rating


def _years(labels: np.ndarray, index: pandas.Index) -> np.ndarray:
    """Return whole numbers. A date stands for its year, unless there are several dates in a year."""
    rows = [f"row {shown(label)}" for label in index]
    if not pandas.isna(labels).any() and not all(
        str(x).lstrip("-").replace(".", "").isdigit() for x in labels
    ):
        with suppress(InputError):  # `whole_numbers` names the row
            dates = Timeline.of_labels(labels)
            years = dates.periods(365.25) + 1970
            is_yearly = len(set(years)) == len(set(dates.times))
            labels = years if is_yearly else np.round(dates.periods(dates.step or 1))
            if not is_yearly:
                warn(
                    f"The dates are {dates.describe_step()}, so PDs and lags are for that period, not for a year."
                )
    return whole_numbers(labels, "The year", rows, -MAX_COUNT)


def _column(values: Any, name: str, labels: pandas.Index) -> np.ndarray:
    if isinstance(values, Mapping):
        values = pandas.Series(values, dtype=object)
    if isinstance(values, pandas.Series) and not values.index.equals(labels):
        if values.index.is_unique and labels.isin(values.index).all():
            values = values.loc[labels]
        elif not any(index.equals(pandas.RangeIndex(len(labels))) for index in (labels, values.index)):
            raise InputError(f"{name} and defaults are labelled differently. Give both for the same years.")
    items = list(values) if is_array(values) else [values] * len(labels)
    if len(items) != len(labels):
        raise InputError(f"{name} has {len(items):,} values, but defaults has {len(labels):,}.")
    return np.fromiter(items, dtype=object)
