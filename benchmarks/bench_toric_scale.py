"""The toric fit at portfolio size. No peer reaches these sizes, so growth is measured instead."""

import random
import tracemalloc
import warnings
from functools import partial

import networkx as nx
import numpy as np

import toricrisk as tr
from benchmarks.harness import Measurement, in_turn, timed


def partial_3_tree(firms: int) -> nx.Graph:
    """Join each new firm to a random triangle, then drop a fifth of the links."""
    rng, graph, triangles = random.Random(0), nx.complete_graph(3), [(0, 1, 2)]
    for firm in range(3, firms):
        a, b, c = rng.choice(triangles)
        graph.add_edges_from((firm, other) for other in (a, b, c))
        triangles += [(a, b, firm), (a, c, firm), (b, c, firm)]
    graph.remove_edges_from([edge for edge in graph.edges if rng.random() < 0.2])
    return graph


def fit(graph: nx.Graph, precision: object = "float64") -> object:
    pd = np.random.default_rng(0).uniform(0.01, 0.05, len(graph)).round(5)
    return tr.ToricModel(graph).fit(pd, default_correlation=0.1, precision=precision)


def fit_sectors(sizes: list[int]) -> object:
    with warnings.catch_warnings(action="ignore", category=tr.ToricRiskWarning):
        pd = [0.01, 0.02, 0.05, 0.005, 0.1][: len(sizes)]
        return tr.SectorModel(dict(enumerate(sizes))).fit(pd, default_correlation=0.02)


def allocated(job: partial) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measurements():
    tree = partial(nx.random_labeled_tree, seed=0)
    fit(nx.cycle_graph(50))  # loads the libraries
    cases = {
        "ring of 1,000": (partial(fit, nx.cycle_graph(1000)), 5),
        "partial 3-tree of 1,000": (partial(fit, partial_3_tree(1000)), 5),
        "10 x 10 grid": (partial(fit, nx.grid_2d_graph(10, 10)), 5),
        "tree of 100,000": (partial(fit, tree(100_000)), 5),
        "one sector of 10,000": (partial(fit_sectors, [10_000]), 5),
        "three sectors of 125": (partial(fit_sectors, [125] * 3), 5),
        "ring of 1,000, 30 proved digits": (partial(fit, nx.cycle_graph(1000), 30), None),
        "five sectors, 3.0e7 states": (partial(fit_sectors, [32, 30, 30, 30, 30]), None),
    }
    for name, (job, goal) in cases.items():
        seconds, _ = timed(lambda job=job: job().defaults().value_at_risk("0.999"), 3 if goal else 1)
        yield Measurement(f"Fit and law, {name}", seconds, "s", at_most=goal)
    for name, make, firms in (
        ("ring", nx.cycle_graph, 1000),
        ("partial 3-tree", partial_3_tree, 1000),
        ("tree", tree, 10_000),
    ):
        small, large = partial(fit, make(firms)), partial(fit, make(10 * firms))
        short, long = in_turn(small, large)
        name = f"Fit, {name}, {firms:,} to {10 * firms:,} firms"
        yield Measurement(name, long / short, "times the time", f"{short:.3f} s and {long:.3f} s", at_most=15)
        yield Measurement(name, allocated(large) / allocated(small), "times the memory", at_most=15)
