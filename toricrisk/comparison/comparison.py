"""`compare`, and the `Comparison` that it returns."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from toricrisk.arithmetic import Number, Precision, between, choice, rational, resolve_precision
from toricrisk.comparison import factor_models
from toricrisk.comparison.factor_models import Matched, Task
from toricrisk.comparison.toric_model import book_graph, toric
from toricrisk.distribution import Distribution, Law
from toricrisk.distribution.law import USUAL_LEVELS, as_array, exact_level, level_label
from toricrisk.errors import InputError, PrecisionError, ToricRiskError, recorded_warnings, warn
from toricrisk.factor.copula import Copula
from toricrisk.montecarlo import sample_count, seed_sequence
from toricrisk.plotting import axes
from toricrisk.portfolio import Portfolio
from toricrisk.progress import track

MODELS = {
    "independent": "Independent",
    "toric": "Toric",
    "creditrisk": "CreditRisk+",
    "merton": "Merton",
    "t_copula": "t-copula",
}
"""The key of each model, and its name in print."""

_TOTAL_UNITS = 100_000
_PLOTTED_TAIL = 1e-5


class Comparison:
    """The models' loss laws on one book.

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
    banding : Banding
        The rounding of the losses that all models share.
    """

    def __init__(self, task: Task, levels: list[str], builders: dict[str, Callable[[Task], Matched]]) -> None:
        self.banding, self.default_correlation, self.precision = (
            task.banding,
            task.default_correlation,
            task.precision,
        )
        self._levels, self._figures = levels, dict[str, dict[str, Any]]()
        self.laws, self.refused, rows = dict[str, Law](), dict[str, str](), {}
        with recorded_warnings() as self.warnings:
            for key in track(builders, "Comparing models"):
                try:
                    matched = builders[key](task)
                    self._figures[key] = self._risk(key, matched.law)
                except ToricRiskError as error:
                    self.refused[key] = str(error)
                    continue
                self.laws[key], rows[key] = matched.law, _matched_row(task, matched)
                mean, target = rows[key]["default_correlation"], float(task.default_correlation)
                if key != "independent" and abs(mean - target) > 0.01 * target + 1e-12:
                    warn(
                        f"{MODELS[key]}: the mean default correlation over all pairs is {mean:.4g}, not {target:.4g}."
                    )
        self.matched = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def _risk(self, key: str, law: Law) -> dict[str, Any]:
        questions: dict[str, Callable[[], Any]] = {"mean": law.mean, "std": law.std}
        for level in self._levels:
            questions[f"value_at_risk {level}"] = partial(law.value_at_risk, level)
            questions[f"expected_shortfall {level}"] = partial(law.expected_shortfall, level)
        figures = {}
        for name, question in questions.items():
            try:
                figures[name] = question()
            except PrecisionError as error:  # a tail that was not sampled; the other figures stand
                figures[name] = None
                warn(f"{MODELS[key]}, {name}: {error}")
        return figures

    def to_frame(self, *, numeric: bool = False) -> pd.DataFrame:
        """Return the risk figures, a column for each model; `numeric` turns them into floats."""
        frame = pd.DataFrame(self._figures, dtype=object)
        return (
            frame.map(lambda value: np.nan if value is None else float(value))
            if numeric
            else frame.infer_objects()
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the tails together, down to 1e-5, and return the Matplotlib axes."""
        ax = axes(ax)
        for key, law in self.laws.items():
            law.plot(ax, label=MODELS[key] + ("" if isinstance(law, Distribution) else " (simulated)"))
        ends = [
            np.asarray(line.get_xdata())[np.asarray(line.get_ydata()) >= _PLOTTED_TAIL] for line in ax.lines
        ]
        if farthest := max((end.max(initial=0) for end in ends), default=0):
            ax.set_xlim(0, 1.02 * farthest)
            ax.set_ylim(_PLOTTED_TAIL, 1.2)
        return ax

    def to_html(self, title: str = "Portfolio") -> str:
        """Return one self-contained page with the inputs, figures, plot, conventions and warnings."""
        from toricrisk.comparison.page import page

        return page(self, title)

    def __repr__(self) -> str:
        refused = f"; refused by {', '.join(self.refused)}" if self.refused else ""
        return f"<Comparison of {', '.join(self.laws) or 'no model'} on {len(self.banding.units):,} obligors{refused}>"

    def _repr_html_(self) -> str:
        from toricrisk.comparison.page import tables

        return tables(self)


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


def compare(
    portfolio: Portfolio,
    default_correlation: Number,
    *,
    links: nx.Graph | None = None,
    dof: Number = None,
    levels: Iterable[Number] = USUAL_LEVELS,
    unit: Number = None,
    rounding: str = "up",
    samples: int = 200_000,
    rng: Any = 0,
    precision: Precision | None = None,
) -> Comparison:
    """Put one portfolio through independent defaults, the toric model, CreditRisk+, Merton and the t-copula.

    Each model gets the same losses and PDs, and the parameter at which its mean default correlation is
    nearest the one given. A model that cannot take the book says why in `refused`.

    Parameters
    ----------
    links : networkx.Graph, optional
        The pairs that the toric model links, each at `default_correlation`. Without it, all are linked.
    dof : number, optional
        The t-copula's degrees of freedom; by default the least of 4, 8, 16, ... that can match.
    unit, rounding
        The banding that all models share, as in `Portfolio.band`.
    samples, rng
        For a model that has to simulate this book.
    precision : "float64" or int
    """
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"Expected a Portfolio, but got {type(portfolio).__name__}. See read_portfolio.")
    if not len(portfolio):
        raise InputError("The portfolio has no obligors, so there is nothing to compare.")
    target = rational(
        between(default_correlation, "default_correlation", 0, 1, ends="[)"), "default_correlation"
    )
    checked = resolve_precision(precision, [portfolio.require_pd(), portfolio.loss])
    if checked == "exact":
        raise InputError(
            'Models are matched numerically: give numbers, and "float64" or digits as precision.'
        )
    if dof is not None:
        Copula(asset_correlation=0, dof=dof)  # a bad dof is the user's fault, not the model's refusal
    choice(rounding, "rounding", ["up", "nearest"])
    portfolio = portfolio.with_fixed_lgds("compare")
    banding = portfolio.band(unit, rounding, total_units=max(_TOTAL_UNITS, 10 * len(portfolio)))
    if banding.pd.floats.max() > 1:
        raise InputError(
            'Rounding a loss down would take its PD above 1. Use rounding="up", or a smaller unit.'
        )
    task = Task(banding, target, checked, sample_count(samples), seed_sequence(rng))
    builders: dict[str, Callable[[Task], Matched]] = {
        "independent": factor_models.independent,
        "toric": partial(toric, graph=None if links is None else book_graph(task, links)),
        "creditrisk": factor_models.creditrisk,
        "merton": factor_models.merton,
        "t_copula": partial(factor_models.t_copula, dof=dof),
    }
    return Comparison(task, [level_label(exact_level(level)) for level in as_array(levels).flat], builders)
