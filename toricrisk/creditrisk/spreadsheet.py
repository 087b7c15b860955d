"""The figures of Credit Suisse First Boston's 1997 spreadsheet, by its own conventions."""

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from toricrisk.arithmetic import Arithmetic, Number, Precision, Scalar, evaluate, rational
from toricrisk.creditrisk import contributions
from toricrisk.creditrisk.bands import Bands
from toricrisk.distribution.law import elementwise, exact_level, level_label
from toricrisk.portfolio import Portfolio

if TYPE_CHECKING:
    from toricrisk.creditrisk.model import CreditRiskPlus

LEVELS = ("0.5", "0.75", "0.95", "0.975", "0.99", "0.995", "0.9975", "0.999")


def spreadsheet_unit(book: Portfolio) -> int:
    """Return a hundredth of the largest loss, rounded up to a whole amount."""
    book.loss.require_numbers()
    candidates = np.flatnonzero(book.loss.floats >= book.loss.floats.max(initial=0) * (1 - 1e-12))
    largest = max((rational(loss, "The largest loss") for loss in book.loss.at(candidates)), default=0)
    return max(math.ceil(Fraction(largest) / 100), 1)


class Spreadsheet:
    """Percentiles and risk contributions as the 1997 spreadsheet gives them.

    Attributes
    ----------
    model : CreditRiskPlus
        The model with the spreadsheet's banding. Its own results keep their usual meanings.
    """

    def __init__(self, model: "CreditRiskPlus", precision: Precision | None) -> None:
        self.model, self._losses = model, model.losses(precision=precision)

    def __repr__(self) -> str:
        return f"<Spreadsheet of 1997: {len(self.model.portfolio):,} obligors, unit {self.model.unit}>"

    def _repr_html_(self) -> str:
        return self.summary().to_frame().to_html()

    def mean(self) -> Any:
        """Return the expected loss."""
        return self._losses.mean()

    def _percentile(self, K: Arithmetic, level: Fraction, point: int) -> Scalar:
        if point == 0:
            return K.number(0)
        law, at = self.model._law("loss"), np.array([point])
        overshoot = (K.number(1 - level) - law.above(K, at)[0]) / law.mass(K, at)[0]
        return K.number(self.model.unit) * (point - overshoot)

    def percentile(self, level: Number) -> Any:
        """Return the loss at which the cdf, drawn straight between grid points, reaches `level`."""

        def at(level: Number) -> Any:
            share = exact_level(level)
            point = self.model._quantile(share, self._losses.precision)
            return evaluate(lambda K: self._percentile(K, share, point), self._losses.precision)

        return elementwise(at, level)

    def contributions(self, level: Number = "0.99", *, by: str = "obligor") -> pd.Series:
        """Split `percentile(level)`: each expected loss, plus a share of the rest.

        The shares are those of the variance, but with banded losses and the PDs before rescaling.
        """
        model, share = self.model, exact_level(level)
        book, bands = model.portfolio, model._bands("loss")
        point = model._quantile(share, self._losses.precision)
        unscaled = Bands(bands.sectors, model.banding.units, book.require_pd())

        def kernel(K: Arithmetic) -> np.ndarray:
            means = contributions.mean_factors(K, bands.compound) * K.number(model.unit)
            expected = contributions.allocate(K, bands, means, by, book)
            if not len(bands.compound.sizes):
                return expected
            risks = contributions.variance_factors(K, bands.compound)
            risks = contributions.allocate(K, unscaled, risks, by, book)
            return expected + risks * ((self._percentile(K, share, point) - expected.sum()) / risks.sum())

        return model._series(kernel, "percentile", by, self._losses.precision)

    def summary(self) -> pd.Series:
        """Return the mean and the percentiles that the spreadsheet lists."""
        figures = {f"percentile {level_label(level)}": self.percentile(level) for level in LEVELS}
        return pd.Series({"mean": self.mean(), **figures}, name="loss")
