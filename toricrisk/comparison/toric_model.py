"""The toric model matched to one book: on the user's links, on all pairs, or by sectors of PD."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from toricrisk.comparison.factor_models import Matched, Task
from toricrisk.comparison.pairs import Achieved
from toricrisk.distribution.montecarlo import streams
from toricrisk.distribution.simulated import simulate_law
from toricrisk.errors import InfeasibleError, InputError, LimitError, listed, warn
from toricrisk.factor.correlation import default_correlations
from toricrisk.toric.calibration.dense import MAX_FIRMS
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.model import ToricModel
from toricrisk.toric.sector_fit import SectorFit
from toricrisk.toric.sectors import SectorModel

MAX_OBLIGORS_BY_SECTOR = 20_000
_MAX_STATES = 2_000_000
_MAX_SECTORS = 12


def book_graph(task: Task, links: nx.Graph) -> nx.Graph:
    """Return the user's links on all of the book's obligors. A file's names are text, so those match too."""
    names, checked = task.banding.portfolio.names.tolist(), FirmGraph(links)
    known: dict[Any, Any] = {str(name): name for name in names} | {name: name for name in names}
    if strangers := [firm for firm in checked.firms if firm not in known]:
        raise InputError(f"The links name {listed(strangers)}, which the book does not have.")
    graph = nx.empty_graph(names)
    graph.add_edges_from((known[u], known[v]) for u, v in links.edges())
    return graph


def toric(task: Task, graph: nx.Graph | None) -> Matched:
    if graph is not None:
        return _on_graph(task, graph, f"{graph.number_of_edges():,} links")
    if len(task.book) <= MAX_FIRMS:
        return _on_graph(task, nx.complete_graph(task.banding.portfolio.names.tolist()), "all pairs linked")
    return _by_sectors(task)


def _fitted(
    task: Task, fit: Callable[..., Any], pairs: dict[Any, tuple[float, float]]
) -> tuple[Any, str, list[float]]:
    """Give every pair the target. If no law has that, Merton's pairs have the same mean and always a law."""
    target = task.default_correlation
    try:
        return fit(default_correlation=target), f"each at {float(target):.12g}", [float(target)]
    except InfeasibleError:
        first, second = np.array(list(pairs.values())).T
        # A hair less than Merton's, so that rounding cannot take a pair past its bound.
        exact = (1 - 1e-10) * default_correlations(first, second, float(task.merton_correlation))
        values = [f"{value:.12g}" for value in exact]
        text = f"at Merton's default correlations, since no law has {float(target):.12g} on each"
        return fit(default_correlation=dict(zip(pairs, values, strict=True))), text, [*map(float, values)]


def _on_graph(task: Task, graph: nx.Graph, shape: str) -> Matched:
    pds = dict(zip(graph, task.banding.pd.floats.tolist(), strict=True))
    fitter = partial(ToricModel(graph).fit, task.banding.pd.exact, precision=task.precision)
    fit, text, values = _fitted(task, fitter, {(u, v): (pds[u], pds[v]) for u, v in graph.edges})
    law = fit.losses(task.book.loss.exact)
    achieved = task.pairs.from_variance(float(law.var()))
    if achieved is not None and nx.density(graph) == 1:
        achieved = Achieved(achieved.mean, min(values), max(values))
    return Matched(law, f"{shape}, {text}", achieved)


def _sectors(task: Task) -> tuple[list[np.ndarray], bool]:
    """Group the obligors that can lose, and say whether different PDs had to be merged."""
    rows = np.flatnonzero((task.banding.units > 0) & (task.banding.pd.floats > 0))
    if not len(rows):
        raise InputError("No obligor can lose anything, so there are no sectors to fit.")
    pds = task.banding.portfolio.require_pd().floats[rows]

    def split(*keys: np.ndarray) -> list[np.ndarray] | None:
        _, which, sizes = np.unique(np.stack(keys), axis=1, return_inverse=True, return_counts=True)
        if len(sizes) > _MAX_SECTORS or math.prod((sizes + 1).tolist()) > _MAX_STATES:
            return None
        return [rows[which.ravel() == sector] for sector in range(len(sizes))]

    groups = split(pds, task.banding.units[rows]) or split(pds)
    if groups is not None:
        return groups, False
    scale = np.log(pds / pds.min()) / (np.log(pds.max() / pds.min()) * (1 + 1e-9))
    return next(filter(None, (split(np.floor(scale * count)) for count in range(_MAX_SECTORS, 0, -1)))), True


def _by_sectors(task: Task) -> Matched:
    if len(task.book) > MAX_OBLIGORS_BY_SECTOR:
        raise LimitError(
            f"Sectors take books of up to {MAX_OBLIGORS_BY_SECTOR:,} obligors. Give links (--links)."
        )
    (groups, are_merged), units = _sectors(task), task.banding.units
    is_alike = all(len(set(units[rows].tolist())) == 1 for rows in groups)
    if not is_alike and task.precision != "float64":
        raise LimitError(
            "Sectors of unequal losses are simulated, which gives no digits. Give links (--links)."
        )
    if are_merged:
        warn(
            "Toric: the book has too many different PDs for a sector each, so neighbouring ones were averaged."
        )
    # Each sector's PD keeps its expected loss.
    pds = [
        sum(task.banding.pd.exact[rows] * units[rows].astype(object), Fraction(0)) / int(units[rows].sum())
        for rows in groups
    ]
    model = SectorModel({sector: len(rows) for sector, rows in enumerate(groups)})
    pairs = {(s, t): (float(pds[s]), float(pds[t])) for s in range(len(pds)) for t in range(s, len(pds))}
    fit, text, values = _fitted(task, partial(model.fit, pds, precision=task.precision), pairs)
    shape = f"{len(groups)} sector{'s' * (len(groups) > 1)}" + " with unequal PDs averaged" * are_merged
    law = (
        fit.losses([int(units[rows[0]]) * task.banding.unit for rows in groups])
        if is_alike
        else _simulate(task, fit, groups)
    )
    mean = values[0] if len(values) == 1 else _mean_correlation(units, groups, pairs, values)
    return Matched(
        law, f"{shape}, all pairs {text.replace('each at', 'at')}", Achieved(mean, min(values), max(values))
    )


def _mean_correlation(
    units: np.ndarray, groups: list[np.ndarray], pairs: dict[Any, Any], values: list[float]
) -> float:
    weights = []
    for (s, t), (p, q) in pairs.items():
        first, second = units[groups[s]].astype(float), units[groups[t]].astype(float)
        products = (first.sum() ** 2 - first @ first) / 2 if s == t else first.sum() * second.sum()
        weights.append(products * math.sqrt(p * (1 - p) * q * (1 - q)))
    return float(np.average(values, weights=weights))


def _simulate(task: Task, fit: SectorFit, groups: list[np.ndarray]) -> Any:
    """Given a sector's count, its defaulters are any of its firms with equal chance."""
    for_counts, for_firms = streams(task.rng, 2)
    counts, units = fit.sample(task.samples, rng=for_counts).to_numpy(), task.banding.units
    used = 0

    def draw(generator: np.random.Generator, size: int) -> np.ndarray:
        nonlocal used
        losses, batch, used = np.zeros(size, dtype=np.int64), counts[used : used + size], used + size
        for rows, defaults in zip(groups, batch.T, strict=True):
            left, remaining = len(rows), defaults.copy()
            for amount, firms in zip(*np.unique(units[rows], return_counts=True), strict=True):
                left -= firms
                hit = generator.hypergeometric(firms, left, remaining)
                losses, remaining = losses + amount * hit, remaining - hit
        return losses

    bounds = 0, int(units.sum())
    return simulate_law(
        draw, task.samples, unit=task.banding.unit, bounds=bounds, quantity="loss", rng=for_firms
    )
