"""`compare`, and the `Comparison` that it returns."""

from collections.abc import Callable, Iterable
from functools import partial

import networkx as nx

from toricrisk.arithmetic import Number, Precision, between, choice, rational, resolve_precision
from toricrisk.comparison import factor_models
from toricrisk.comparison.factor_models import Matched, Task
from toricrisk.comparison.page import page, tables
from toricrisk.comparison.results import Results
from toricrisk.comparison.toric_model import book_graph, toric
from toricrisk.distribution.law import USUAL_LEVELS, as_array, exact_level, level_label
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.errors import InputError
from toricrisk.factor.copula import Copula
from toricrisk.portfolio import Portfolio

_TOTAL_UNITS = 100_000


class Comparison(Results):
    """The models' loss laws on one book."""

    def to_html(self, title: str = "Portfolio") -> str:
        """Return one self-contained page with the inputs, figures, plot, conventions and warnings."""
        return page(self, title)

    def _repr_html_(self) -> str:
        return tables(self)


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
    rng: Seed = 0,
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
