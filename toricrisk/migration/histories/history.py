"""`RatingHistory`: dated ratings of many obligors, and the matrices that they estimate."""

from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import Number, cached, choice, positive, rational
from toricrisk.errors import InputError, LimitError, listed, shown, warn
from toricrisk.immutable import Immutable
from toricrisk.migration.finite.process import path_rows
from toricrisk.migration.frames import table_html
from toricrisk.migration.histories import records
from toricrisk.migration.histories.counting import Spells, cohort_counts
from toricrisk.migration.histories.estimates import DurationFit
from toricrisk.migration.histories.records import Events, Scale
from toricrisk.migration.matrices.chain import Chain
from toricrisk.migration.matrices.counts import checked_counts
from toricrisk.migration.matrices.layout import Layout
from toricrisk.migration.matrices.matrix import CohortFit, MigrationMatrix, from_chain
from toricrisk.tables.grades import mixes_agencies, stray_grades
from toricrisk.tables.reading import Reading

MAX_COHORTS = 100_000
_YEARS_IN_A_DAY = Fraction(4, 1461)
_DECADE = 3_652


class RatingHistory(Immutable):
    """Rating records, cleaned. A rating holds from its date until the obligor's next one.

    Parameters
    ----------
    obligors, dates, ratings : columns of equal length
        Dates are dates, ISO text, or plain numbers of years. The records may come in any order.
    states : list, optional
        The grades from best to worst. Other ratings are set aside. Marks such as *-, (P), (sf) and u are
        dropped from an agency's grade, unless the marked grade is listed here.
    default, not_rated : rating or list of ratings, optional
        Without them, the usual names: D, SD, Default; NR, WR.
    same_day : "last", "first", "worst" or "refuse"
        Which of an obligor's differing ratings of one day stands. A default always does.
    after_default : "drop" or "new"
        Whether later records are set aside, or a later grade starts a new obligor.
    agency : column, optional
        Who gave each rating. Each agency's ratings of an obligor are a history of their own.

    Attributes
    ----------
    reading : Reading or None
        For a history from a file, what became of each row and column.

    Examples
    --------
    >>> history = RatingHistory.from_paths(["AAB", "ABD", "BBB", "BAA"])
    >>> history.fit().matrix().entries[0, :]
    Matrix([[1/2, 1/2, 0]])
    """

    reading: Reading | None = None

    def __init__(
        self,
        obligors: Any,
        dates: Any,
        ratings: Any,
        *,
        states: Iterable[Hashable] | None = None,
        default: Any = None,
        not_rated: Any = None,
        same_day: str = "last",
        after_default: str = "drop",
        agency: Any = None,
    ) -> None:
        choice(same_day, "same_day", records.SAME_DAY_RULES)
        choice(after_default, "after_default", records.AFTER_DEFAULT_RULES)
        given = {"obligor": obligors, "date": dates, "rating": ratings}
        self._raw = columns = records.columns_of(given | ({} if agency is None else {"agency": agency}))
        self._scale = scale = Scale.of(columns["rating"], states, default, not_rated)
        if states is None and (strays := stray_grades(x for x in scale.states if x != scale.default)):
            warn(
                f"The ratings {listed(strays)} are not agency grades like the others, but were taken as grades. "
                "Correct them, name them as default= or not_rated=, or give states= to set them aside."
            )
        if states is None and agency is None and mixes_agencies(scale.states):
            warn("The ratings mix two agencies' scales, so a change of scale counts as a move. Give agency=.")
        if same_day == "worst" and not scale.is_ordered:
            raise InputError(
                "same_day='worst' needs the order of the grades. Give states, from best to worst."
            )
        names, (moments, self._is_dated) = (
            records.histories_of(columns),
            records.moments_of(columns["date"], "dates"),
        )
        if agency is not None and len(np.unique(names)) > columns["obligor"].nunique(dropna=False):
            warn(
                "Some obligors are rated by several agencies, and count once for each. Those histories are not "
                "independent, so confidence intervals are too narrow; for sound ones, keep one agency."
            )
        faults = [names < 0, ~np.isfinite(moments), scale.codes == -1, scale.codes == -2]
        reasons = np.select(faults, [records.NO_OBLIGOR, records.NO_DATE, records.NO_RATING, records.UNKNOWN])
        usable = np.flatnonzero(reasons == records.KEPT)
        if not len(usable) or not scale.states:
            raise InputError("No record has an obligor, a date and a known rating.")
        rows = usable[_order(names[usable], moments[usable])]
        events = Events(
            rows, names[rows], np.floor(moments[rows]) if self._is_dated else moments[rows], scale.codes[rows]
        )
        self._span = float(events.times.min()), float(events.times.max())
        events = records.one_a_day(events, scale, same_day, reasons)
        if same_day == "refuse" and len(clashes := self._raw[reasons == records.OUTRANKED]):
            raise InputError(
                f"Row {clashes.index[0]}: {shown(clashes['obligor'].iloc[0])} has differing ratings on "
                f"{clashes['date'].iloc[0]}. Keep one, or choose with same_day=."
            )
        self._events, self._reasons = records.end_at_default(events, scale, after_default, reasons), reasons
        if reasons.any():
            tally = ", ".join(
                f"{n:,} {records.REASONS[i]!r}" for i, n in enumerate(np.bincount(reasons)) if i and n
            )
            warn(
                f"{np.count_nonzero(reasons):,} of {len(reasons):,} records were set aside: {tally}. See `set_aside`."
            )

    @classmethod
    def from_paths(cls, paths: Any, **options: Any) -> "RatingHistory":
        """Take a row of ratings for each obligor, at times 0, 1, 2, ... A gap or an early end means not rated."""
        rows = path_rows(paths)
        width, unrated = max(map(len, rows)), options.get("not_rated")
        gap = "NR" if unrated is None else np.ravel(np.array(unrated, dtype=object))[0]
        defaults = Scale.of(
            pd.Series([x for row in rows for x in row], dtype=object),
            options.get("states"),
            options.get("default"),
            False,
        )
        cells, codes = [], iter(defaults.codes)
        for i, row in enumerate(rows):
            has_defaulted = False
            for t in range(width):
                code = next(codes) if t < len(row) else -1
                if not has_defaulted or code not in (-1, defaults.default_code):
                    cells.append((i, t, gap if code == -1 else row[t]))
                    has_defaulted = code == defaults.default_code
        history = cls(*zip(*cells, strict=True), **options)
        history._span = (0.0, width - 1.0)
        return history

    def __repr__(self) -> str:
        return (
            f"<RatingHistory: {len(self._events.rows):,} records on {listed(self.states)}, "
            f"{np.count_nonzero(self._reasons):,} set aside>"
        )

    def _repr_html_(self) -> str | None:
        return table_html(lambda: self.summary().to_frame(), repr(self), 1)

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The grades from best to worst, and then default."""
        return self._scale.states

    @property
    def default(self) -> Hashable | None:
        """The state that stands for every default rating; None if the records have none."""
        return self._scale.default

    def _log(self, reasons: np.ndarray) -> pd.DataFrame:
        return self._raw[reasons > 0].assign(reason=np.array(records.REASONS)[reasons[reasons > 0]])

    @property
    def set_aside(self) -> pd.DataFrame:
        """Every record that is not used, with its row and the reason."""
        return self._log(self._reasons)

    def to_frame(self) -> pd.DataFrame:
        """Return the records that are kept, by obligor and date."""
        return self._raw.iloc[self._events.rows]

    def summary(self) -> pd.Series:
        """Count the records, those set aside for each reason, and the exits from default and from 'not rated'."""
        figures = {"records": len(self._raw), "kept": len(self._events.rows)}
        figures |= {records.REASONS[i]: int(n) for i, n in enumerate(np.bincount(self._reasons)) if i and n}
        names, moments = (
            records.histories_of(self._raw),
            records.moments_of(self._raw["date"], "dates")[0],
        )
        usable = np.flatnonzero(~np.isin(self._reasons, range(records.NO_OBLIGOR, records.DUPLICATE)))
        rows = usable[_order(names[usable], moments[usable])]
        codes = self._scale.codes[rows]
        left = codes[:-1][(np.diff(names[rows]) == 0) & (np.diff(codes) != 0)]
        figures["exits from default, as recorded"] = int(np.sum(left == self._scale.default_code))
        figures["exits from not rated, as recorded"] = int(np.sum(left == len(self.states)))
        return pd.Series(figures, name="count")

    def _window(self, start: Any, end: Any) -> tuple[float, float]:
        def moment(value: Any, name: str, usual: float) -> float:
            if value is None:
                return usual
            if not self._is_dated:
                return float(rational(value, name))
            days, is_date = records.moments_of(pd.Series([value]), name)
            if not is_date or np.isnan(days[0]):
                raise InputError(f"{name} is {shown(value)}; give a date, like '2001-12-31'.")
            return float(np.floor(days[0]))

        first, last = moment(start, "start", self._span[0]), moment(end, "end", self._span[1])
        if not first < last:
            raise InputError(
                f"The window from {self._shown(first)} to {self._shown(last)} is empty. Give an end after the start."
            )
        times = self._events.times
        for edge, given, option in [(first, start, "start"), (last, end, "end")] if self._is_dated else []:
            others = times[times != edge]
            if (
                given is None
                and len(others) > 1
                and np.abs(others - edge).min() > max(np.ptp(others), _DECADE)
            ):
                warn(
                    f"{self._shown(edge)} is far from all other dates. If it is a placeholder, give {option}=."
                )
        if last > self._span[1] + (366 if self._is_dated else 1):
            warn(
                f"The records end on {self._shown(self._span[1])}; "
                f"all ratings are taken to hold until {self._shown(last)}."
            )
        return first, last

    def _shown(self, time: float) -> str:
        return str(np.datetime64(int(time), "D")) if self._is_dated else f"{time:.15g}"

    def _cohort_dates(self, window: tuple[float, float], period: Number) -> np.ndarray:
        length = rational(positive(period, "period"), "period")
        first, last = (rational(x, "time") for x in window)
        count = int((last - first) * (_YEARS_IN_A_DAY if self._is_dated else 1) / length) + 2
        if count > MAX_COHORTS:
            raise LimitError(
                f"period is {shown(period)}, which makes over {MAX_COHORTS:,} cohorts. Lengthen it."
            )
        if not self._is_dated:
            dates = np.array([float(first + k * length) for k in range(count)])
        elif (12 * length).denominator == 1:
            day = np.datetime64(int(first), "D")
            months = day.astype("datetime64[M]") + np.arange(count) * min(int(12 * length), 10**6)
            openings, closings = (
                months.astype("datetime64[D]"),
                (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D"),
            )
            dates = (
                closings if day == closings[0] else np.minimum(openings + (day - openings[0]), closings)
            ).astype(float)
        else:
            raise InputError(
                f"period is {shown(period)} years; with dates it must be whole months, such as '1/4'."
            )
        if len(dates := dates[dates <= window[1]]) < 2:
            raise InputError(
                f"No whole period fits between {self._shown(window[0])} and {self._shown(window[1])}. Give a shorter "
                "period or a later end, or use the duration method."
            )
        return dates

    def _spells(self, window: tuple[float, float]) -> Spells:
        unit = _YEARS_IN_A_DAY if self._is_dated else Fraction(1)
        return Spells.of(self._events, window, len(self.states), self._scale.default_code, unit)

    def fit(
        self,
        method: str = "cohort",
        *,
        start: Any = None,
        end: Any = None,
        period: Number = None,
        withdrawn: str | None = None,
    ) -> CohortFit | DurationFit:
        """Estimate by the "cohort" or the "duration" method, from `start` to `end` (the first and last dates).

        Cohorts form every `period` years (1) from the start. Obligors who end a period not rated are left
        out of it, unless `withdrawn` is "stay" or "keep". The duration method censors them.
        """
        choice(method, "method", ["cohort", "duration"])
        window, events, size, reasons = (
            self._window(start, end),
            self._events,
            len(self.states),
            self._reasons.copy(),
        )
        if method == "duration":
            if period is not None or withdrawn is not None:
                raise InputError("period and withdrawn belong to the cohort method. Leave them out.")
            was_unrated = np.roll(~events.continues | (events.codes == size), 1)
            reasons[events.rows[was_unrated & (events.codes == self._scale.default_code)]] = (
                records.UNRATED_DEFAULT
            )
            reasons[events.rows[events.times > window[1]]] = records.LATE
            spells = self._spells(window)
            return DurationFit(
                spells.counts,
                spells.seen,
                self.states,
                self.default,
                cached(spells.years),
                set_aside=self._log(reasons),
            )
        dates = self._cohort_dates(window, 1 if period is None else period)
        reasons[events.rows[events.times > dates[-1]]] = records.LATE
        counts = np.frompyfunc(sympy.Integer, 1, 1)(cohort_counts(events, dates, size + 1))
        names = (*self.states, "NR" if "NR" not in self.states else "not rated")
        layout = Layout(counts, names, names, "The cohorts")
        default = False if self.default is None else self.default
        return CohortFit(
            *checked_counts(layout, default, withdrawn or "proportional"), set_aside=self._log(reasons)
        )

    def aalen_johansen(self, *, start: Any = None, end: Any = None) -> MigrationMatrix:
        """Return the matrix from `start` to `end` that assumes no constant rates. 'Not rated' censors."""
        spells = self._spells(self._window(start, end))
        if unseen := [
            x for x, seen in zip(self.states, spells.seen, strict=True) if not seen and x != self.default
        ]:
            warn(f"There is no data for {listed(unseen)}; the matrix lets nobody leave.")
        return from_chain(
            Chain(spells.product_limit, spells.support(), frozenset()), self.states, self.default
        )


def _order(names: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Sort by obligor and time, and keep ties as they came."""
    low, width = moments.min(), np.ptp(moments) + 1
    if np.any(moments % 1) or (names.max() + 1.0) * width * len(names) >= 2**62:
        return np.lexsort((moments, names))
    # One distinct whole number for each record sorts several times faster than two keys do.
    keys = (names * int(width) + (moments - low).astype(np.int64)) * len(names) + np.arange(len(names))
    return np.sort(keys) % len(names)
