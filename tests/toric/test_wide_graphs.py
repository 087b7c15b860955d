"""The simulated fit, forced onto made-up graphs that can be summed."""

import networkx as nx
import numpy as np
import pytest

import toricrisk as tr
from toricrisk.toric.arguments import graph_marginals
from toricrisk.toric.calibration.elimination import best_elimination
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.wide.fit import simulated_fit
from toricrisk.toric.wide.proposal import narrow_links

GRAPH = nx.barabasi_albert_graph(14, 4, seed=2)
PDS, EXPOSURES = np.linspace(0.03, 0.07, 14).round(4), np.arange(14) % 5 + 1.5
QUESTIONS = [
    lambda fit: fit.defaults().pmf(0),
    lambda fit: fit.defaults().sf(10),
    lambda fit: fit.defaults().moment(3),
    lambda fit: fit.losses(EXPOSURES).std(),
    lambda fit: fit.losses(EXPOSURES).value_at_risk("0.99"),
    lambda fit: fit.losses(EXPOSURES).expected_shortfall("0.995"),
    lambda fit: fit.losses(EXPOSURES).tranche_loss("10%", "30%"),
    lambda fit: fit.losses(EXPOSURES).mean_excess(12),
    lambda fit: fit.contributions(level="0.99", exposure=EXPOSURES)[9],
    lambda fit: fit.given(defaulted=1, survived=2).default_probabilities()[13],
    lambda fit: fit.joint_pd(12, 13),
    lambda fit: fit.fields[3],
    lambda fit: fit.couplings[1, 0],
]


def scores(seed):
    exact, graph = tr.ToricModel(GRAPH).fit(PDS, default_correlation="0.25"), FirmGraph(GRAPH)
    fit = simulated_fit(graph, graph_marginals(graph, PDS, None, "0.25"), 12_000, seed, width=2)
    return [abs(ask(fit).value - ask(exact)) / (ask(fit).standard_error + 1e-9) for ask in QUESTIONS]


def test_every_answer_is_near_the_exact_one():
    assert max(scores(1)) < 3.5


@pytest.mark.slow
def test_intervals_cover_with_a_second_mode():
    masses = tr.ToricModel(GRAPH).fit(PDS, default_correlation="0.25").defaults().pmf(range(15))
    assert masses[12] > masses[8]
    assert 0.92 <= np.mean(np.array([scores(seed) for seed in range(30)]) < 1.96) < 0.99


def test_the_links_that_are_kept_are_narrow_and_those_asked_for_lead():
    links = FirmGraph(nx.barabasi_albert_graph(80, 2, seed=1)).links
    kept = narrow_links(80, links, np.full(len(links), 0.1), 4)
    assert len(kept) > 0.75 * len(links)
    assert best_elimination(80, [links[k] for k in kept]).width <= 5
    left = np.setdiff1d(range(len(links)), kept)
    assert set(left) <= set(narrow_links(80, links, 0.1 + np.isin(range(len(links)), left), 4))


@pytest.mark.slow
def test_a_wide_graph_is_simulated_only_by_choice():
    model = tr.ToricModel(nx.complete_graph(26))
    with pytest.raises(tr.LimitError, match="simulate"):
        model.fit("0.2", default_correlation="0.01")
    with pytest.raises(tr.PrecisionError, match="Raise samples"):
        model.fit("0.2", default_correlation="0.01", method="simulate", samples=1000, rng=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"pd": "0.4", "default_correlation": "-0.6"}, tr.InfeasibleError, "No law"),
        ({"pd": "0.1", "default_correlation": 1}, tr.InputError, "rules out a state"),
        ({"pd": [0, 0.1, 0.1], "default_correlation": 0}, tr.InputError, "fate of 0 is certain"),
        ({"pd": "1e-5", "default_correlation": "0.01"}, tr.PrecisionError, "Raise samples"),
        ({"pd": "0.1", "default_correlation": "0.1", "precision": 20}, tr.InputError, "not digits"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        tr.ToricModel(nx.complete_graph(3)).fit(**arguments, method="simulate", samples=2000, rng=1)
