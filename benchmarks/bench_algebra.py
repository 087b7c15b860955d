"""Markov bases beside 4ti2, and the invariants. bench_commands has the cold starts."""

import tempfile
from functools import partial, reduce
from pathlib import Path

import networkx as nx
import numpy as np

import toricrisk as tr
from benchmarks import fourti2
from benchmarks.harness import Measurement, peak_megabytes, timed

FIVE_FIRMS = [graph for graph in nx.graph_atlas_g() if len(graph) == 5]
NO_THREE_WAY = [(0, 1), (0, 2), (1, 2)]


def measurements():
    _ours(nx.complete_graph(5), repeats=1)  # compiles
    for name, graph in {
        "K_{3,3}": nx.complete_bipartite_graph(3, 3),
        "the path of seven": nx.path_graph(7),
        "the cycle of seven": nx.cycle_graph(7),
    }.items():
        seconds, basis = _ours(graph, repeats=1)
        yield Measurement(f"Markov basis of {name}", seconds, "s", f"{len(basis):,} binomials")
    yield from _by_degree()
    yield from _largest_table()
    yield from _invariants()
    if fourti2.PROGRAM is None:
        print("4ti2-markov is not installed (apt-get install 4ti2), so there is nothing to compare with.")
    else:
        yield from _five_firms()
        yield from _tables()
        yield from _matrices()


def _ours(graph, repeats=3):
    return timed(lambda: tr.ToricModel(graph).markov_basis(), repeats)


def _five_firms():
    """Every graph on five firms. 4ti2's time includes its start."""
    ratios = {}
    for graph in FIVE_FIRMS:
        links, text = graph.number_of_edges(), tr.ToricModel(graph).export("4ti2", "matrix")
        ours, basis = _ours(graph, repeats=5)
        with tempfile.TemporaryDirectory() as name:
            theirs, finished = timed(partial(fourti2.run, text, Path(name)), 3 if links < 8 else 1)
            assert len(fourti2.read(Path(name))) == len(basis) if finished else theirs > 29
        detail = f"{ours:.4f} s against {theirs:.4f} s, {links} links, {len(basis):,} binomials"
        detail += "" if finished else "; 4ti2 was stopped unfinished, so the ratio is a lower bound"
        ratios[theirs / ours] = detail
        if links == 10:
            yield Measurement("K5, warm", theirs / ours, "times faster than 4ti2", detail)
    worst = min(ratios)
    yield Measurement(
        "Worst of the 34 five-firm graphs", worst, "times faster than 4ti2", ratios[worst], at_least=1
    )


def _margins(*levels):
    """The matrix of a three-way table's two-way margins, as 4ti2's users give it."""
    blocks = [
        [np.ones((1, n), int) if v == summed else np.eye(n, dtype=int) for v, n in enumerate(levels)]
        for summed in range(3)
    ]
    return np.vstack([reduce(np.kron, block) for block in blocks])


def _both(matrix, build):
    """Return our time, 4ti2's and a line about them, once the sizes agree."""
    ours, basis = timed(lambda: build().markov_basis())
    with tempfile.TemporaryDirectory() as name:
        theirs, finished = timed(
            partial(fourti2.run, fourti2.matrix_text(matrix), Path(name)), 1 + 2 * (ours < 0.1)
        )
        assert finished
        assert len(fourti2.read(Path(name))) == len(basis)
    return ours, theirs, f"{ours:.4f} s against {theirs:.4f} s, {len(basis):,} binomials"


def _tables():
    ours, theirs, detail = _both(_margins(3, 4, 4), partial(tr.LogLinearModel, [3, 4, 4], NO_THREE_WAY))
    yield Measurement("3x4x4, no three-way term", theirs / ours, "times faster than 4ti2", detail, at_least=5)


def _largest_table():
    """A whole process, so that the time includes the imports."""
    code = f"import toricrisk; assert len(toricrisk.LogLinearModel([3, 4, 5], {NO_THREE_WAY}).markov_basis()) == 31380"
    seconds, megabytes = timed(partial(peak_megabytes, code), 1)
    yield Measurement("3x4x5, no three-way term", seconds, "s", at_most=40)
    yield Measurement("Its peak memory", megabytes, "MB", at_most=2000)


def _matrices():
    """Bare matrices, of whose structure we are told nothing."""
    rng, worst = np.random.default_rng(0), (0, "")
    for name, matrix in {
        "3x3x5 as a bare matrix": _margins(3, 3, 5),
        "The rational normal curve of degree 40": [[1] * 41, list(range(41))],
        "A knapsack of five": [[12223, 12224, 36674, 61119, 85569]],
        "Random 4 x 12, entries to 9": rng.integers(0, 10, (4, 12)),
        "Random 3 x 8, entries to 99": rng.integers(0, 100, (3, 8)),
        "Random 10 x 14, entries to 4": rng.integers(0, 5, (10, 14)),
        "Random 4 x 9, ones and entries from -5 to 5": [[1] * 9, *rng.integers(-5, 6, (3, 9))],
    }.items():
        ours, theirs, detail = _both(matrix, partial(tr.LogLinearModel.from_matrix, matrix))
        yield Measurement(name, theirs / ours, "times faster than 4ti2", detail)
        worst = max(worst, (ours / (4 * theirs + 0.1), name))
    yield Measurement(
        "The worst matrix", worst[0], "of four times 4ti2's time plus 0.1 s", worst[1], at_most=1
    )


def _invariants():
    tr.ToricModel(nx.cycle_graph(5)).ml_degree()  # compiles
    for member, goal in (("degree", 2), ("ml_degree", 30)):
        times = [(*timed(getattr(tr.ToricModel(graph), member), 1), len(graph.edges)) for graph in FIVE_FIRMS]
        seconds, value, links = max(times)
        name = f"The slowest {member}() of the 34 five-firm graphs"
        yield Measurement(name, seconds, "s", f"{value}, with {links} links", at_most=goal)


def _by_degree():
    for firms, degree in ((6, 6), (7, 4)):
        seconds, basis = timed(
            partial(tr.ToricModel(nx.complete_graph(firms)).markov_basis, max_degree=degree), 1
        )
        yield Measurement(f"K{firms} up to degree {degree}", seconds, "s", f"{len(basis):,} binomials")
