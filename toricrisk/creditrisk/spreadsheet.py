"""The figures of Credit Suisse First Boston's 1997 spreadsheet, by its own conventions."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import Arithmetic, Number, Precision, Scalar, Value, evaluate, rational
from toricrisk.creditrisk.bands import Bands
from toricrisk.creditrisk.contributions import mean_factors, variance_factors
from toricrisk.creditrisk.given import Terms
from toricrisk.distribution.law import elementwise, exact_level, level_label
from toricrisk.joint.groups import Groups
from toricrisk.joint.model import BookModel
from toricrisk.portfolio import Portfolio
from toricrisk.tracing import Traced

LEVELS = ("0.5", "0.75", "0.95", "0.975", "0.99", "0.995", "0.9975", "0.999")


def spreadsheet_unit(book: Portfolio) -> int:
    """Return a hundredth of the largest loss, rounded up to a whole amount."""
    book.loss.require_numbers()
    candidates = np.flatnonzero(book.loss.floats >= book.loss.floats.max(initial=0) * (1 - 1e-12))
    largest = max((rational(loss, "The largest loss") for loss in book.loss.at(candidates)), default=0)
    return max(math.ceil(Fraction(largest) / 100), 1)


class Spreadsheet(Traced):
    """Percentiles and risk contributions as the 1997 spreadsheet gives them.

    Attributes
    ----------
    model : CreditRiskPlus
        The model with the spreadsheet's banding. Its own results keep their usual meanings.
    """

    def __init__(self, model: BookModel, terms: Terms, unscaled: Bands, precision: Precision) -> None:
        self.model, self._losses = model, model.losses(precision=precision)
        self._bands, self._law, self._unscaled = terms.bands[0], terms.laws[0], unscaled

    def __repr__(self) -> str:
        return f"<Spreadsheet of 1997: {len(self.model.portfolio):,} obligors, unit {self._losses.unit}>"

    def _repr_html_(self) -> str:
        return self.summary().to_frame().to_html()

    def mean(self) -> Any:
        """Return the expected loss."""
        return self._losses.mean()

    def _point(self, level: Fraction) -> int:
        return 0 if self._bands.is_empty else self._law.quantile(level, self._losses.precision)

    def _percentile(self, K: Arithmetic, level: Fraction, point: int) -> Scalar:
        if point == 0:
            return K.number(0)
        law, at = self._law, np.array([point])
        overshoot = (K.number(1 - level) - law.above(K, at)[0]) / law.mass(K, at)[0]
        return K.number(self._losses.unit) * (point - overshoot)

    def percentile(self, level: Number) -> Value:
        """Return the loss at which the cdf, drawn straight between grid points, reaches `level`."""

        def at(level: Number) -> Value:
            share = exact_level(level)
            point = self._point(share)
            return evaluate(lambda K: self._percentile(K, share, point), self._losses.precision)

        return elementwise(at, level)

    def contributions(self, level: Number = "0.99", *, by: str = "obligor") -> pd.Series:
        """Split `percentile(level)`: each expected loss, plus a share of the rest.

        The shares are those of the variance, but with banded losses and the PDs before rescaling.
        """
        share, bands, by_sector = exact_level(level), self._bands, by == "sector"
        groups, point = Groups(self.model.portfolio, by, bands.sectors.labels()), self._point(share)

        def kernel(K: Arithmetic) -> np.ndarray:
            parts = bands.allocate(K, mean_factors(K, bands.compound), by_sector) * K.number(
                self._losses.unit
            )
            if not bands.is_empty:
                risks = self._unscaled.allocate(K, variance_factors(K, bands.compound), by_sector)
                parts = parts + risks * ((self._percentile(K, share, point) - parts.sum()) / risks.sum())
            return parts if by_sector else groups.total(K, parts)

        return pd.Series(evaluate(kernel, self._losses.precision), groups.index, name="percentile")

    def summary(self) -> pd.Series:
        """Return the mean and the percentiles that the spreadsheet lists."""
        figures = {f"percentile {level_label(level)}": self.percentile(level) for level in LEVELS}
        return pd.Series({"mean": self.mean(), **figures}, name="loss")
