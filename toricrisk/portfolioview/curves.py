"""The term structure of PDs under an economy's scenarios: a whole curve, with its standard errors."""

import html
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from toricrisk.arithmetic import choice
from toricrisk.distribution.montecarlo import Moments
from toricrisk.migration import plots
from toricrisk.migration.matrices.curves import KINDS
from toricrisk.portfolioview.names import labels, position
from toricrisk.portfolioview.transitions import Transitions
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEPT_NUMBERS = 2**20


def curve_moments(pds: np.ndarray, transitions: Transitions | None) -> Moments:
    """Summarise the marginal, cumulative and survival curves of PDs by period, sector and scenario."""
    horizon, sectors, count = pds.shape
    width = 1 if transitions is None else len(transitions.states)
    step, parts = max(1, _KEPT_NUMBERS // (width * max(3 * horizon * sectors, width))), []
    for start in range(0, count, step):
        chunk = pds[:, :, start : start + step]
        if transitions is None:
            survival = np.cumprod(1 - chunk, axis=0)[:, :, np.newaxis]
            marginal = chunk[:, :, np.newaxis] * np.concatenate([np.ones_like(survival[:1]), survival[:-1]])
        else:
            marginal, survival = np.stack(
                [transitions.curves(j, chunk[:, j]) for j in range(sectors)], axis=2
            )
        curves = np.stack([marginal, marginal.cumsum(axis=0), survival])
        parts.append(Moments.of(curves.reshape(-1, curves.shape[-1]).T, crossed=False))
    return sum(parts[1:], parts[0])


class DefaultCurves(Traced):
    """PDs by period, sector and starting grade, averaged over scenarios.

    A `kind` is "cumulative", "marginal" (default in just that period), "conditional" (the same, for those who
    start the period; NaN if nobody does) or "survival". Without a shift, the one grade is ``"all"``.

    Attributes
    ----------
    sectors, grades : tuple
    samples, discarded : int
    """

    def __init__(
        self, sectors: tuple[Hashable, ...], grades: tuple[Hashable, ...], moments: Moments, discarded: int
    ) -> None:
        self.sectors, self.grades, self.samples, self.discarded = sectors, grades, moments.count, discarded
        estimates = [moments.mean(column) for column in range(len(moments.hits))]
        figures = np.array([(estimate.value, estimate.standard_error) for estimate in estimates])
        means, errors = figures.T.reshape(2, 3, -1, len(sectors), len(grades))
        self._curves = dict(
            zip(("marginal", "cumulative", "survival"), zip(means, errors, strict=True), strict=True)
        )
        before = np.concatenate([np.ones_like(means[2, :1]), means[2, :-1]])
        spread_before = np.concatenate([np.zeros_like(errors[2, :1]), errors[2, :-1]])
        with np.errstate(all="ignore"):
            rate = means[0] / before
            # The delta method. Survival falls by the marginal PD, so the three variances give their covariance.
            variance = (1 - rate) * (errors[0] ** 2 - rate * spread_before**2) + rate * errors[2] ** 2
            self._curves["conditional"] = rate, np.sqrt(np.maximum(variance, 0)) / before

    def __repr__(self) -> str:
        periods = len(self._curves["marginal"][0])
        return (
            f"<DefaultCurves: {periods:,} periods, {len(self.sectors):,} sectors, {self.samples:,} scenarios>"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=40, max_cols=24)}"

    def _table(self, part: int, sector: Hashable, kind: str) -> pd.DataFrame:
        figures, grades = self._curves[choice(kind, "kind", KINDS)][part], labels(self.grades, "from")
        index = pd.RangeIndex(1, len(figures) + 1, name="period")
        if sector is not None or len(self.sectors) == 1:
            return pd.DataFrame(
                figures[:, position(sector, self.sectors, "sector")], index, grades, copy=True
            )
        columns = pd.MultiIndex.from_product([labels(self.sectors, "sector"), grades])
        return pd.DataFrame(figures.reshape(len(index), -1), index, columns, copy=True)

    def to_frame(self, sector: Hashable = None, *, kind: str = "cumulative") -> pd.DataFrame:
        """Return a table of periods by starting grade, for one sector or for all side by side."""
        return self._table(0, sector, kind)

    def standard_errors(self, sector: Hashable = None, *, kind: str = "cumulative") -> pd.DataFrame:
        """Return the standard error of each entry of `to_frame`."""
        return self._table(1, sector, kind)

    def plot(
        self, sector: Hashable = None, *, kind: str = "cumulative", log: bool = True, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one sector's curves, and return the Matplotlib axes."""
        frame = self.to_frame(self.sectors[position(sector, self.sectors, "sector")], kind=kind)
        return plots.curves(
            frame, "survival probability" if kind == "survival" else f"{kind} PD", ax, log=log
        )
