"""`compare`, and the `Comparison` that it returns."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from toricrisk.arithmetic import (
    FLOAT64,
    Number,
    Precision,
    between,
    choice,
    positive,
    rational,
    resolve_precision,
)
from toricrisk.comparison import factor_models, report
from toricrisk.comparison.results import MODELS, Results
from toricrisk.comparison.task import Matched, Task
from toricrisk.comparison.toric_model import toric
from toricrisk.distribution.grid import ROUNDINGS
from toricrisk.distribution.law import USUAL_LEVELS, as_array, exact_level, level_label
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.errors import InputError
from toricrisk.factor.copula import Copula
from toricrisk.joint.correlations import SectorCorrelation
from toricrisk.portfolio import Portfolio
from toricrisk.reports.page import bullets, page, table
from toricrisk.toric.book.links import book_graph

_TOTAL_UNITS = 100_000


class Comparison(Results):
    """The models' loss laws on one book."""

    def to_html(self, title: str = "Portfolio") -> str:
        """Return one self-contained page with the inputs, figures, plot, conventions and warnings."""
        return page(report.report(self, title))

    def _repr_html_(self) -> str:
        return table(report.risk(self)) + table(report.matching(self)) + bullets(report.refusals(self))


def compare(
    portfolio: Portfolio,
    default_correlation: Number = None,
    *,
    asset_correlation: Number = None,
    sector_correlation: Any = None,
    models: Iterable[str] | None = None,
    links: nx.Graph | None = None,
    dof: Number = None,
    levels: Iterable[Number] = USUAL_LEVELS,
    unit: Number = None,
    rounding: str = "up",
    samples: int = 200_000,
    rng: Seed = 0,
    precision: Precision | None = None,
    time_limit: Number = 15,
) -> Comparison:
    """Put one portfolio through independent defaults, the toric model, CreditRisk+, Merton and the t-copula.

    Each model gets the same losses and PDs, and the parameter at which its mean default correlation is
    nearest the one given. A model that cannot take the book says why in `refused`.

    Parameters
    ----------
    asset_correlation : number, optional
        In place of `default_correlation`: that of Merton and the t-copula. The others match Merton.
    sector_correlation : number or labelled matrix, optional
        The correlation of the sectors' factors. Without it there is one factor.
    models : list, optional
        Some of "independent", "toric", "creditrisk", "merton" and "t_copula".
    links : networkx.Graph, optional
        The pairs that the toric model links, at the edges' ``joint`` or ``default_correlation``, or else at
        the target. Without it, all are linked.
    dof : number, optional
        The t-copula's degrees of freedom; by default the least of 4, 8, 16, ... that can match,
        or 12 beside an asset correlation.
    unit, rounding
        The banding that all models share, as in `Portfolio.band`.
    samples, rng
        For a model that has to simulate this book.
    precision : "float64" or int
    time_limit : number or None
        In float64, a law that takes more processor seconds than this to sum is simulated instead.
    """
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"Expected a Portfolio, but got {type(portfolio).__name__}. See read_portfolio.")
    if not len(portfolio):
        raise InputError("The portfolio has no obligors, so there is nothing to compare.")
    if (default_correlation is None) == (asset_correlation is None):
        raise InputError("Give one of default_correlation and asset_correlation.")
    target, rho = (
        None if value is None else rational(between(value, name, 0, 1, ends="[)"), name)
        for name, value in (
            ("default_correlation", default_correlation),
            ("asset_correlation", asset_correlation),
        )
    )
    chosen = MODELS if models is None else [choice(x, "models", list(MODELS)) for x in as_array(models).flat]
    checked = resolve_precision(precision, [portfolio.require_pd(), portfolio.loss])
    if checked == "exact":
        raise InputError(
            'Models are matched numerically: give numbers, and "float64" or digits as precision.'
        )
    if dof is not None:
        Copula(asset_correlation=0, dof=dof)  # a bad dof is the user's fault, not the model's refusal
    if choice(rounding, "rounding", ROUNDINGS) != "split":
        portfolio = portfolio.with_fixed_lgds('Without rounding="split", compare')
    banding = portfolio.band(unit, rounding, total_units=max(_TOTAL_UNITS, 10 * len(portfolio)))
    if banding.pd.floats.max() > 1:
        raise InputError(
            'Rounding a loss down would take its PD above 1. Use rounding="up", or a smaller unit.'
        )
    sectors = None if sector_correlation is None else _sectors(portfolio, sector_correlation)
    labels = [level_label(exact_level(level)) for level in as_array(levels).flat]
    seconds = math.inf if time_limit is None else float(positive(time_limit, "time_limit"))
    task = Task(
        portfolio,
        banding,
        target,
        rho,
        sectors,
        checked,
        sample_count(samples),
        seed_sequence(rng),
        labels,
        seconds,
    )
    builders: dict[str, Callable[[Task], Matched]] = {
        "independent": factor_models.independent,
        "toric": partial(toric, graph=None if links is None else book_graph(portfolio, links)),
        "creditrisk": factor_models.creditrisk,
        "merton": factor_models.merton,
        "t_copula": partial(factor_models.t_copula, dof=dof),
    }
    return Comparison(task, {key: build for key, build in builders.items() if key in chosen})


def _sectors(book: Portfolio, given: Any) -> SectorCorrelation:
    if book.sector is None or book.specific.nonzero.any():
        lacking = "The book" if book.sector is None else book.describe(int(np.argmax(book.specific.nonzero)))
        raise InputError(
            f"{lacking} has no sector, so sector_correlation has no meaning. Give every obligor one."
        )
    sectors = SectorCorrelation(given, book.sectors)
    if sectors.free_symbols or sectors.array(FLOAT64).min() < 0:
        raise InputError("compare takes sector correlations from 0 to 1. For others, use FactorModel.")
    return sectors
