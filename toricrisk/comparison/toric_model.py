"""The toric model matched to one book: on the user's links, on all pairs, or by the book's sectors."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd

from toricrisk.arithmetic.vectors import readable
from toricrisk.comparison.pairs import Achieved
from toricrisk.comparison.task import Matched, Task
from toricrisk.distribution import Distribution
from toricrisk.errors import InfeasibleError, LimitError, warn
from toricrisk.factor.correlation import default_correlations
from toricrisk.progress import deadline
from toricrisk.toric.book.model import ToricBook
from toricrisk.toric.book.pairs import ASSET, DEFAULT, JOINT
from toricrisk.toric.calibration.dense import MAX_FIRMS

_MOST_RESCALED_PDS = 600
_MOST_UNITS = 20_000
_FIT_SHARE = 4  # times the limit on a law, since no simulation can stand in for a fit

Described = tuple[ToricBook, str, list[float]]
"""A model, how it was matched, and its pairs' default correlations if they are known."""


def toric(task: Task, graph: nx.Graph | None) -> Matched:
    make, book, grid = partial(ToricBook, task.book, unit=task.banding.unit), task.book, ""
    is_large = len(book) > MAX_FIRMS
    if is_large and graph is None:
        units, pds = task.banding.units.sum(), np.unique(task.banding.pd.floats)
        is_long = units > _MOST_UNITS + len(book) and task.banding.changed.any()
        if is_long or (task.banding.rescaled.any() and len(pds) > _MOST_RESCALED_PDS):
            # Rounding up gives every obligor a PD of its own, and the sum by count and loss needs a short grid.
            make = partial(
                ToricBook, task.portfolio.with_sectors_alone(), unit=None if is_long else task.banding.unit
            )
            grid = "; the book's own PDs, and losses split between multiples of {}"
    if graph is not None:
        build = partial(_on_graph, task, make, graph, f"{graph.number_of_edges():,} links")
    elif is_large or task.sectors is not None:
        build = partial(_by_sectors, task, make)
    else:
        build = partial(_on_graph, task, make, nx.complete_graph(book.names.tolist()), "all pairs linked")
    with deadline(_FIT_SHARE * task.seconds if task.precision == "float64" else math.inf):
        model, text, values = _nearest(task, build)
    law = task.law(model)
    if not isinstance(law, Distribution):
        return Matched(law, text, None)
    achieved = task.pairs.from_variance(float(law.var()), model.banding)
    if achieved is not None and values:
        achieved = Achieved(achieved.mean, min(values), max(values))
    # A set of pairs is matched by its sum, which weighs them otherwise than the mean does.
    return Matched(
        law, text + grid.format(readable(model.unit)), achieved, is_matched=graph is not None or bool(values)
    )


def _nearest(task: Task, build: Callable[[Fraction | None], Described]) -> Described:
    """Give every pair the target. If no law has that, Merton's pairs have the same mean and always a law."""
    if task.asset_correlation is not None or task.sectors is not None:
        return build(None)
    try:
        return build(task.default_correlation)
    except InfeasibleError:
        model, text, values = build(None)
        return model, f"{text}, since no law has {float(task.default_correlation):.12g} on each", values


def _on_graph(
    task: Task, make: Callable[..., ToricBook], graph: nx.Graph, shape: str, target: Fraction | None
) -> Described:
    graph, book = graph.copy(), task.book
    bare = [
        (u, v)
        for u, v, data in graph.edges(data=True)
        if all(data.get(x) is None for x in (JOINT, DEFAULT, ASSET))
    ]
    values, text = [target] * len(bare), f"each at {float(target or 0):.12g}"
    if target is None:
        first, second = (
            np.array([book.position(link[end]) for link in bare], dtype=np.intp) for end in (0, 1)
        )
        pds, rho = (
            task.banding.pd.floats,
            float(task.merton_correlation) * task.factor_correlations(first, second),
        )
        # A hair less than Merton's, so that rounding cannot take a pair past its bound.
        values = [
            Fraction(f"{x:.12g}") for x in (1 - 1e-10) * default_correlations(pds[first], pds[second], rho)
        ]
        text = "at Merton's default correlations"
    nx.set_edge_attributes(graph, dict(zip(bare, values, strict=True)), "default_correlation")
    if valued := graph.number_of_edges() - len(bare):
        text = f"{valued:,} at their own values and the rest {text}" if bare else "at their own values"
    is_complete = not valued and nx.density(graph) == 1
    return make(links=graph), f"{shape}, {text}", [float(x or 0) for x in values] if is_complete else []


def _by_sectors(task: Task, make: Callable[..., ToricBook], target: Fraction | None) -> Described:
    sectors, rho = task.book.sectors, task.merton_correlation if target is None else target
    fit = partial(make, **{ASSET if target is None else DEFAULT: rho})
    text = "at Merton's joint PDs" if target is None else f"at {float(target):.12g}"
    if len(sectors) < 2:
        return fit(), f"one coupling, all pairs together {text}", []
    between = 1 if task.sectors is None else task.sectors.common
    if task.sectors is not None and between is None:
        try:
            matrix = pd.DataFrame(task.sectors.exact * rho, list(sectors), list(sectors))
            return (
                fit(asset_correlation=matrix),
                f"a coupling for each two of {len(sectors):,} sectors, {text}",
                [],
            )
        except LimitError:
            means = np.array([task.book.require_pd().floats[task.book.members(s)[0]].sum() for s in sectors])
            weights = np.outer(means, means) * (1 - np.eye(len(means)))
            between = Fraction(f"{np.average(task.sectors.exact.astype(float), weights=weights):.6g}")
            warn(
                "Toric: the book is too large for a coupling between each two sectors, so one serves for all, "
                f"at a sector correlation of {float(between):.6g}."
            )
    shape = f"a coupling within each of {len(sectors):,} sectors and one between them"
    return fit(between=rho * between), f"{shape}, {text}", []  # type: ignore[operator]
