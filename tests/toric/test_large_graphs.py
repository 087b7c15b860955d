import math
from fractions import Fraction

import flint
import networkx as nx
import numpy as np
import pytest
import scipy.stats

import toricrisk as tr
from tests.digits import assert_close
from tests.toric.planted import model_with


def ring_by_transfer_matrix(firms, field, coupling):
    """Return the exact weights of 0 to `firms` defaults on a ring, and the weight of two given neighbours."""
    z = flint.fmpq_poly([0, field])
    trace, determinant = 1 + z * coupling, z * (coupling - 1)
    traces = [flint.fmpq_poly([2]), trace]
    for _ in range(firms - 1):
        traces = [traces[1], trace * traces[1] - determinant * traces[0]]
    power = flint.fmpq_mat([[1, field], [1, field * coupling]]) ** (firms - 1)
    return traces[1].coeffs(), power[1, 1] * field * coupling


@pytest.mark.parametrize("precision", ["float64", 30])
def test_a_ring_of_a_thousand_matches_its_transfer_matrix(precision):
    weights, both = ring_by_transfer_matrix(1000, flint.fmpq(1, 50), 7)
    total = sum(weights)
    law = [Fraction(int((w / total).p), int((w / total).q)) for w in weights]
    pd = sum(k * p for k, p in enumerate(law)) / 1000
    joint = Fraction(int((both / total).p), int((both / total).q))
    actual = tr.ToricModel(nx.cycle_graph(1000)).fit(pd, joint, precision=precision).defaults()
    for k in range(0, 1001, 25):
        if precision != "float64" or law[k] > 1e-290:
            assert_close(actual.pmf(k), law[k], precision)


@pytest.mark.parametrize("seed", range(6))
def test_sparse_and_dense_engines_agree(seed):
    rng = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(17, 16 + 4 * seed, seed=seed)
    marginals = {"pd": rng.uniform(0.02, 0.1, 17), "default_correlation": 0.1}
    exposure = rng.integers(1, 90, 17)
    dense, sparse = (
        model_with(graph, name).fit(**marginals).given(defaulted=3) for name in ("dense", "sparse")
    )
    for question in (
        lambda fit: fit.losses(exposure).to_frame().to_numpy(),
        lambda fit: fit.contributions(level="0.999", exposure=exposure).to_numpy(),
        lambda fit: fit.default_probabilities().to_numpy(),
    ):
        np.testing.assert_allclose(question(sparse), question(dense), rtol=1e-10)


def test_independent_firms_keep_the_far_tail_of_the_binomial():
    law = tr.ToricModel(nx.star_graph(2999)).fit(pd="0.01", default_correlation=0).defaults()
    counts = np.array([0, 30, 200, 370])
    assert 1e-290 < law.sf(370) < 1e-250
    np.testing.assert_allclose(law.sf(counts), scipy.stats.binom.sf(counts, 3000, 0.01), rtol=1e-10)


def test_a_deep_path_has_geometric_correlations():
    fit = tr.ToricModel(nx.path_graph(4000)).fit(pd="0.1", default_correlation="0.5")
    assert fit.default_correlation(10, 13) == pytest.approx(0.125, rel=1e-10)
    assert fit.given(defaulted=2000).default_probability(2002) == pytest.approx(0.1 + 0.9 * 0.25, rel=1e-10)
    assert fit.defaults().var() == pytest.approx(0.09 * (4000 * 3 - 4), rel=1e-9)
    shares = fit.contributions(level="0.999999", exposure=1)
    assert shares.sum() == pytest.approx(fit.defaults().expected_shortfall("0.999999"), rel=1e-9)


def test_a_faint_correlation_keeps_its_digits_in_float64():
    fit = tr.ToricModel(nx.path_graph(60)).fit(pd="0.1", default_correlation="0.5")
    assert fit.default_correlation(0, 59) == pytest.approx(0.5**59, rel=1e-10, abs=0)


def test_a_deep_strip_does_not_recurse():
    fit = tr.ToricModel(nx.ladder_graph(1100)).fit(pd="0.1", default_correlation="0.1")
    assert fit.probability({500: 1, 501: 1}) == pytest.approx(0.019, rel=1e-9)
    assert fit.defaults().mean() == pytest.approx(220, rel=1e-9)


def test_empty_cells_in_a_large_graph():
    graph = nx.cycle_graph(600)
    joint = dict.fromkeys(graph.edges, "0.02") | {(1, 2): 0, (5, 6): "0.1", (6, 7): "0.1"}
    fit = tr.ToricModel(graph).fit(pd="0.1", joint=joint, precision=20)
    assert fit.probability({5: 1, 7: 0}) == 0
    assert_close(fit.probability({7: 1, 8: 1}), "0.02", 20)
    assert_close(fit.defaults().mean(), 60, 20)


def test_twenty_four_firms_match_one_sector():
    fit = tr.ToricModel(nx.complete_graph(24)).fit(pd="0.05", default_correlation="0.001")
    sector = tr.SectorModel({"all": 24}).fit(pd="0.05", default_correlation="0.001")
    np.testing.assert_allclose(fit.defaults().pmf(range(25)), sector.defaults().pmf(range(25)), rtol=1e-9)
    assert fit.probability("1" * 3 + "0" * 21) == pytest.approx(sector.probability([3]) / math.comb(24, 3))


def test_limits_name_the_size_and_the_way_out():
    with pytest.raises(tr.LimitError, match="width 30.*width 19"):
        tr.ToricModel(nx.grid_2d_graph(30, 30)).fit(pd=0.1, default_correlation=0.1)
    fit = tr.ToricModel(nx.cycle_graph(100)).fit(pd=0.1, default_correlation=0.1)
    exposure = [1_000_000 + i / 100 for i in range(100)]
    with pytest.raises(tr.LimitError, match="unit=10000"):
        fit.losses(exposure)
    assert fit.losses(exposure, unit=10_000, rounding="nearest").mean() == pytest.approx(1e7)
    with pytest.raises(tr.LimitError, match="2\\^100"):
        fit.probabilities()
