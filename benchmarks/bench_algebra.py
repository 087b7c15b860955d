"""Markov bases beside 4ti2, their cold start, and exact solutions."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import networkx as nx

import toricrisk as tr
from benchmarks import fourti2
from benchmarks.harness import Measurement, timed


def measurements():
    yield from _exact_solutions()
    yield from _cold_starts()
    _ours(nx.complete_graph(5), repeats=1)  # compiles, which the cold starts have already timed
    for name, graph in {
        "K_{3,3}": nx.complete_bipartite_graph(3, 3),
        "the path of seven": nx.path_graph(7),
        "the cycle of seven": nx.cycle_graph(7),
    }.items():
        seconds, basis = _ours(graph, repeats=1)
        yield Measurement(f"Markov basis of {name}", seconds, "s", f"{len(basis):,} binomials")
    if fourti2.PROGRAM is None:
        print("4ti2-markov is not installed (apt-get install 4ti2), so there is nothing to compare with.")
    else:
        yield from _beside_4ti2()


def _ours(graph, repeats=3):
    return timed(lambda: tr.ToricModel(graph).markov_basis(), repeats)


def _beside_4ti2():
    """Every graph on five firms. 4ti2 runs with its default options, and its time includes its start."""
    ratios = {}
    for graph in (graph for graph in nx.graph_atlas_g() if len(graph) == 5):
        links, text = graph.number_of_edges(), tr.ToricModel(graph).export("4ti2", "matrix")
        ours, basis = _ours(graph, repeats=5)
        with tempfile.TemporaryDirectory() as name:
            theirs, finished = timed(partial(fourti2.run, text, Path(name)), 3 if links < 8 else 1)
            assert len(fourti2.read(Path(name))) == len(basis) if finished else theirs > 29
        detail = f"{ours:.4f} s against {theirs:.4f} s, {links} links, {len(basis):,} binomials"
        detail += "" if finished else "; 4ti2 was stopped unfinished, so the ratio is a lower bound"
        ratios[theirs / ours] = detail
        if links == 9:
            yield Measurement(
                "K5 less an edge, warm", theirs / ours, "times faster than 4ti2", detail, at_least=50
            )
        elif links == 10:
            yield Measurement("K5, warm", theirs / ours, "times faster than 4ti2", detail)
    worst = min(ratios)
    yield Measurement(
        "Worst of the 34 five-firm graphs", worst, "times faster than 4ti2", ratios[worst], at_least=1
    )


def _cold_starts():
    """Whole processes, imports included, with a compiler cache of their own."""
    with tempfile.TemporaryDirectory() as cache:
        for name, graph in (
            ("K4, which needs no compiler", "complete_graph(4)"),
            ("K5, compiling for the first time", "complete_graph(5)"),
            ("K5, compiled before", "complete_graph(5)"),
        ):
            code = f"import networkx, toricrisk; toricrisk.ToricModel(networkx.{graph}).markov_basis()"
            settings = {**os.environ, "NUMBA_CACHE_DIR": cache}
            seconds, _ = timed(
                partial(subprocess.run, [sys.executable, "-c", code], env=settings, check=True), 1
            )
            yield Measurement(f"Cold start on {name}", seconds, "s")


def _exact_solutions():
    """Made-up marginals of two decimals. The time covers every state's polynomial and its proof."""
    pd, joint = ["0.1", "0.2", "0.3", "0.25", "0.15"], ["0.05", "0.07", "0.04", "0.08", "0.06", "0.09"]
    for name, graph, goal in (
        ("K4", nx.complete_graph(4), 10),
        ("the cycle of five", nx.cycle_graph(5), None),
        ("K_{2,3}", nx.complete_bipartite_graph(2, 3), None),
    ):
        model = tr.ToricModel(graph)
        marginals = pd[: len(graph)], dict(zip(model.links, joint, strict=False))
        seconds, fit = timed(partial(model.fit, *marginals, precision="exact"), 1)
        degree = fit.minimal_polynomial("1" * len(graph)).degree()
        yield Measurement(f"Exact solution of {name}", seconds, "s", f"degree {degree}", at_most=goal)
