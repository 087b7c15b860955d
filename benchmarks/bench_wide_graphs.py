"""The simulated fit: its time on a graph that cannot be summed, and its coverage on made-up ones that can."""

import networkx as nx
import numpy as np

import toricrisk as tr
from benchmarks.harness import Measurement, timed
from toricrisk.toric.arguments import graph_marginals
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.wide.fit import simulated_fit

TRIALS = 100
CASES = {  # firms, links for each newcomer, the range of the PDs, default correlation, forced width, samples
    "40 firms, one mode": (40, 2, (0.02, 0.08), "0.08", 2, 40_000),
    "40 firms, a second mode": (40, 3, (0.01, 0.03), "0.12", 3, 60_000),
}


def _network(firms, links, pds):
    rng = np.random.default_rng(1)
    return (
        nx.barabasi_albert_graph(firms, links, seed=1),
        rng.uniform(*pds, firms).round(4),
        rng.integers(1, 9, firms),
    )


def coverage(firms, links, pd_range, correlation, width, samples, trials=TRIALS):
    """Return, for each question, how many 95% intervals hold the exact answer. A refusal counts as a miss."""
    graph, pds, exposures = _network(firms, links, pd_range)
    questions = {
        "a tail": lambda fit: fit.defaults().sf(int(2 * pds.sum()) + 2),
        "over half default": lambda fit: fit.defaults().sf(firms // 2),
        "variance": lambda fit: fit.defaults().var(),
        "value at risk": lambda fit: fit.losses(exposures).value_at_risk("0.999"),
        "shortfall": lambda fit: fit.losses(exposures).expected_shortfall("0.999"),
        "a contribution": lambda fit: fit.contributions(level="0.99", exposure=exposures)[5],
        "a stressed PD": lambda fit: fit.given(defaulted=0).default_probabilities()[firms - 1],
        "a coupling": lambda fit: fit.couplings[next(iter(graph.edges))],
    }
    exact, checked = tr.ToricModel(graph).fit(pds, default_correlation=correlation), FirmGraph(graph)
    truths, covered = {name: ask(exact) for name, ask in questions.items()}, dict.fromkeys(questions, 0)
    for seed in range(trials):
        try:
            fit = simulated_fit(
                checked, graph_marginals(checked, pds, None, correlation), samples, seed, width
            )
            for name, ask in questions.items():
                low, high = ask(fit).confidence_interval()
                covered[name] += bool(low <= truths[name] <= high)
        except tr.PrecisionError:
            continue
    return covered


def measurements():
    graph, pds, exposures = _network(300, 2, (0.02, 0.08))
    model = tr.ToricModel(graph)
    seconds, shortfall = timed(
        lambda: (
            model.fit(pds, default_correlation="0.05", method="simulate", rng=1)
            .losses(exposures)
            .expected_shortfall("0.999")
        ),
        1,
    )
    yield Measurement(
        "A scale-free network of 300 firms", seconds, "s", f"the shortfall is {shortfall}", at_most=60
    )
    for name, case in CASES.items():
        covered = coverage(*case)
        yield Measurement(
            f"Least coverage, {name}", min(covered.values()), f"of {TRIALS}", str(covered), at_least=90
        )
