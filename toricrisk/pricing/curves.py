"""Curves in years that start at 1 and are log-linear between their points: discount factors and survival."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Number, exact, positive, rational
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import Listed, Packed, Vector, objects, readable
from toricrisk.errors import InputError, shown
from toricrisk.portfolio import Portfolio


def years(value: Number, name: str) -> Fraction:
    return rational(positive(value, name), name)


def _points(given: Any, name: str, until: Fraction) -> dict[Fraction, Any]:
    """Return a curve's points in order. It must reach the maturity."""
    if not hasattr(given, "items"):
        raise InputError(f"{name} is {shown(given)}; give a mapping by year, like {{1: ..., 5: ...}}.")
    pairs = [(years(key, f"A year of {name}"), value) for key, value in given.items()]
    if len(points := dict(pairs)) < len(pairs):
        raise InputError(f"{name} has a year twice. Keep one.")
    if max(points, default=0) < until:
        raise InputError(f"{name} ends before the maturity, {readable(until)}. Give a point at or after it.")
    return dict(sorted(points.items(), key=lambda pair: pair[0]))


def _segment(times: Sequence[Fraction], t: Fraction) -> tuple[int, Fraction]:
    """Return the point that ends t's segment, and how far along it t lies. The first time is 0."""
    end = next((k for k, time in enumerate(times) if time >= t), len(times) - 1)
    return end, (t - times[end - 1]) / (times[end] - times[end - 1])


def discount_factors(rate: Number, curve: Any, dates: Sequence[Fraction]) -> np.ndarray:
    """Return the exact factors at these dates, from a flat continuous rate, a mapping by year or a function."""
    if (rate is None) == (curve is None):
        raise InputError("Give either rate, such as '5%' or 0, or discount_factors.")
    if curve is None:
        if (flat := exact(rate, "rate")).is_number and abs(flat) >= 1:
            raise InputError(f"rate is {shown(rate)}. For a percentage, write '{shown(rate)}%'.")
        return objects(sympy.exp(-flat * t) for t in dates)
    if callable(curve):
        return objects(positive(curve(float(t)), f"discount_factors({readable(t)})") for t in dates)
    if hasattr(curve, "items"):
        curve = {t: x for t, x in curve.items() if (t, x) != (0, 1)}
    points = _points(curve, "discount_factors", max(dates))
    values = [1, *(positive(x, f"The discount factor at {readable(t)}") for t, x in points.items())]
    segments = (_segment([Fraction(0), *points], t) for t in dates)
    return objects(values[k - 1] * (values[k] / values[k - 1]) ** EXACT.number(part) for k, part in segments)


class PDCurves:
    """Each obligor's chance to default by any date, with a hazard rate that is constant between the points."""

    def __init__(self, book: Portfolio, given: Any, until: Fraction) -> None:
        points = (
            {Fraction(1): book.require_pd()} if given is None else _points(given, "cumulative_pds", until)
        )
        self._book, self._times = book, [Fraction(0), *points]
        self._pds = [Packed(np.zeros(len(book))), *(self._column(t, values) for t, values in points.items())]
        for t, before, after in zip(points, self._pds, self._pds[1:], strict=False):
            for row in np.flatnonzero(after.floats <= before.floats * (1 + 1e-12)).tolist():
                if sign(after[row] - before[row]) < 0:
                    raise InputError(
                        f"The PD of {book.describe(row)} falls to {readable(after[row])} by year {readable(t)}. "
                        "Give cumulative PDs, not each year's own."
                    )
        self.free_symbols = frozenset().union(*(column.free_symbols for column in self._pds))

    def _column(self, t: Fraction, values: Any) -> Vector:
        if isinstance(values, Vector) and len(values) == len(self._book):
            return values
        names = self._book.names
        try:
            return Portfolio([1] * len(names), values, rating=self._book.rating, names=names).require_pd()
        except InputError as error:
            raise InputError(f"In cumulative_pds, year {readable(t)}: {error}") from None

    def book_at(self, t: Fraction, in_floats: bool) -> Portfolio:
        """Return the book with the PDs up to a date."""
        end, part = _segment(self._times, t)
        before, after = self._pds[end - 1], self._pds[end]
        if part == 1:
            return self._book.with_pds(after)
        if in_floats and all(x.fits_float64 and x.floats.max(initial=0) < 0.999 for x in (before, after)):
            logs = np.log1p(-before.floats) * float(1 - part) + np.log1p(-after.floats) * float(part)
            return self._book.with_pds(Packed(0 - np.expm1(logs)))
        pairs, share = list(zip(before, after, strict=True)), EXACT.number(part)
        pds = {
            (a, b): 1 - EXACT.number(1 - a) ** (1 - share) * EXACT.number(1 - b) ** share
            for a, b in set(pairs)
        }
        rows = {pair: row for row, pair in enumerate(pds)}
        return self._book.with_pds(
            Listed(objects(pds.values()), str).take(np.array([rows[x] for x in pairs]))
        )
