"""The laws and risk figures of several models on one book."""

from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from toricrisk.comparison.task import Matched, Task
from toricrisk.distribution import Distribution, Law
from toricrisk.errors import ToricRiskError, recorded_warnings, warn
from toricrisk.joint.correlations import SectorCorrelation
from toricrisk.plotting import axes
from toricrisk.progress import track
from toricrisk.reports.book import Figures, risk_figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODELS = {
    "independent": "Independent",
    "toric": "Toric",
    "creditrisk": "CreditRisk+",
    "merton": "Merton",
    "t_copula": "t-copula",
}
"""The key of each model, and its name in print."""

_PLOTTED_TAIL = 1e-5
_STORED = (
    *("portfolio", "banding", "levels", "precision", "default_correlation", "asset_correlation"),
    *("laws", "refused", "matched", "warnings"),
)


class Results:
    """What a comparison holds, apart from its page.

    Attributes
    ----------
    laws : dict
        The loss law of each model that could take the book.
    refused : dict
        Why each other model could not.
    matched : pandas.DataFrame
        For each model: its parameters, how its law was made, and the mean, lowest and highest default
        correlation of its pairs.
    warnings : list of str
    portfolio : Portfolio
    asset_correlation : fractions.Fraction or None
    banding : Banding
        The rounding of the losses that all models share.
    """

    def __init__(self, task: Task, builders: dict[str, Callable[[Task], Matched]]) -> None:
        self.banding, self.default_correlation, self.precision = (
            task.banding,
            task.default_correlation,
            task.precision,
        )
        self.asset_correlation, self._sectors = task.asset_correlation, task.sectors
        self.portfolio, self.levels, self._figures = task.portfolio, task.levels, dict[str, Figures]()
        self.laws, self.refused, rows = dict[str, Law](), dict[str, str](), {}
        with recorded_warnings() as self.warnings:
            for key in track(builders, "Comparing models"):
                try:
                    matched = builders[key](task)
                    self._figures[key] = risk_figures(matched.law, task.levels, MODELS[key])
                except ToricRiskError as error:
                    self.refused[key] = str(error)
                    continue
                self.laws[key], rows[key] = matched.law, _matched_row(task, matched)
                mean, target = rows[key]["default_correlation"], float(task.default_correlation)
                if matched.is_matched and abs(mean - target) > 0.01 * target + 1e-12:
                    warn(
                        f"{MODELS[key]}: the mean default correlation over all pairs is {mean:.4g}, not {target:.4g}."
                    )
        self.matched = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def stored(self) -> dict[str, Any]:
        """Return what was found, and what it was found from."""
        contents = {name: getattr(self, name) for name in _STORED}
        return contents | {"figures": self._figures, "sector_correlation": self.sector_correlation}

    @classmethod
    def restored(cls, figures: Any, sector_correlation: Any, **contents: Any) -> Self:
        results = cls.__new__(cls)
        vars(results).update({name: contents[name] for name in _STORED}, _figures=figures)
        book = results.portfolio
        results._sectors = (
            None if sector_correlation is None else SectorCorrelation(sector_correlation, book.sectors)
        )
        return results

    @property
    def sector_correlation(self) -> Any:
        """The number or the matrix that was given, or None."""
        sectors = self._sectors
        return sectors and (sectors.to_frame() if sectors.common is None else sectors.common)

    def to_frame(self, *, numeric: bool = False) -> pd.DataFrame:
        """Return the risk figures, a column for each model; `numeric` turns them into floats."""
        frame = pd.DataFrame(self._figures, dtype=object)
        return (
            frame.map(lambda value: np.nan if value is None else float(value))
            if numeric
            else frame.infer_objects()
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the tails together, down to 1e-5, and return the Matplotlib axes."""
        ax = axes(ax)
        ax.set_title("The tail of the loss under each model")
        level = max(self.levels, key=Fraction, default=None)
        for key, law in self.laws.items():
            label = MODELS[key] + ("" if isinstance(law, Distribution) else " (simulated)")
            law.plot(ax, label, level=level, down_to=_PLOTTED_TAIL)
        return ax

    def __repr__(self) -> str:
        refused = f"; refused by {', '.join(self.refused)}" if self.refused else ""
        return f"<Comparison of {', '.join(self.laws) or 'no model'} on {len(self.banding.units):,} obligors{refused}>"


def _matched_row(task: Task, matched: Matched) -> dict[str, Any]:
    achieved = matched.achieved
    values = [None] * 3 if achieved is None else [achieved.mean, achieved.lowest, achieved.highest]
    names = ["default_correlation", "lowest_default_correlation", "highest_default_correlation"]
    return {
        "parameters": matched.parameters,
        "method": "computed" if isinstance(matched.law, Distribution) else f"{task.samples:,} samples",
        **{
            name: np.nan if value is None else round(value, 12) + 0.0
            for name, value in zip(names, values, strict=True)
        },
    }
