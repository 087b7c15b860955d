import itertools
import random
from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import sympy

import toricrisk as tr
from tests.digits import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The toric law has a second mode")


def as_graph(sizes, pd, joint):
    firms = [(sector, i) for sector, size in sizes.items() for i in range(size)]
    graph = nx.empty_graph(firms)
    for u, v in itertools.combinations(firms, 2):
        if joint[u[0], v[0]] is not None:
            graph.add_edge(u, v, joint=joint[u[0], v[0]])
    nx.set_node_attributes(graph, {firm: pd[firm[0]] for firm in firms}, "pd")
    return graph


@pytest.mark.parametrize("precision", ["float64", 30])
def test_sectors_agree_with_the_dense_engine(precision):
    feasible = 0
    for seed in range(40):
        rng, grain = random.Random(seed), 6 if seed % 2 else 50  # the coarse grid reaches the boundary
        sizes = {name: rng.randint(1, 3) for name in "abc"[: rng.randint(1, 3)]}
        pd = {name: Fraction(rng.randint(0, grain // 2), grain) for name in sizes}
        joint = {
            (s, t): rng.choice(
                [None, 0, min(pd[s], pd[t]), *[pd[s] * pd[t] * Fraction(rng.randint(8, 15), 10)] * 6]
            )
            for s, t in itertools.combinations_with_replacement(sizes, 2)
        }
        graph, exposure = as_graph(sizes, pd, joint), {name: rng.randint(1, 5) for name in sizes}
        try:
            dense = tr.ToricModel(graph).fit(precision=40)
        except tr.InfeasibleError:
            with pytest.raises(tr.InfeasibleError):
                tr.SectorModel(sizes).fit(pd, joint)
            continue
        feasible += 1
        fit, each = tr.SectorModel(sizes).fit(pd, joint, precision=precision), [exposure[s] for s, _ in graph]
        for loss, expected in dense.losses(each).to_frame()["pmf"].items():
            assert_close(fit.losses(exposure).pmf(loss), expected, precision)
        shares = dense.contributions(level="0.931", exposure=each)
        expected = sum(shares[firm] for firm in graph if firm[0] == "a")
        assert_close(fit.contributions(level="0.931", exposure=exposure)["a"], expected, precision)
    assert 20 < feasible < 40


def test_reference_sectors(reference):
    (case,) = reference("toric_laws")["sectors"]
    count = len(case["sizes"])
    within = case["rho_within"] if isinstance(case["rho_within"], list) else [case["rho_within"]] * count
    rho = {
        (s, t): within[s] if s == t else case["rho_between"] for s in range(count) for t in range(s, count)
    }
    fit = tr.SectorModel(dict(enumerate(case["sizes"]))).fit(
        case["pd"], default_correlation=rho, precision=30
    )
    for actual, expected in zip(fit.defaults().to_frame()["pmf"], case["law"], strict=True):
        assert_close(actual, expected, 30)


def test_derivatives_couplings_and_samples_agree_with_the_graph():
    sizes, pd = {"a": 3, "b": 2}, {"a": "0.1", "b": "0.2"}
    joint = {("a", "a"): "0.02", ("a", "b"): "0.03", ("b", "b"): "0.05"}
    fit, dense = tr.SectorModel(sizes).fit(pd, joint), tr.ToricModel(as_graph(sizes, pd, joint)).fit()
    ours, theirs = fit.derivatives(defaults_above=2), dense.derivatives(defaults_above=2)
    assert ours.joint["b", "a"] == pytest.approx(6 * theirs.joint[("a", 0), ("b", 1)])
    assert ours.pd["a"] == pytest.approx(3 * theirs.pd["a", 0])
    assert fit.couplings["a", "a"] == pytest.approx(dense.couplings[("a", 0), ("a", 1)])
    assert fit.defaults("b").pmf(2) == pytest.approx(0.05)
    draws = fit.sample(50_000, rng=0)
    assert (draws["a"] * draws["b"]).mean() == pytest.approx(6 * 0.03, abs=0.015)


def test_ten_thousand_independent_firms_are_binomial_far_into_the_tail():
    fit = tr.SectorModel({"all": 10_000}).fit(pd="0.01", default_correlation=0)
    assert fit.second_mode is None
    assert fit.couplings["all", "all"] == 0
    assert fit.defaults().sf(600) == pytest.approx(scipy.stats.binom.sf(600, 10_000, 0.01), rel=1e-9, abs=0)


def test_the_second_mode_is_announced_with_its_mass():
    with pytest.warns(tr.ToricRiskWarning, match="second mode at 124 .* probability 0.000508"):
        fit = tr.SectorModel({"all": 125}).fit(pd="0.01", default_correlation="0.05")
    assert fit.defaults().value_at_risk(["0.99", "0.999", "0.9997"]).tolist() == [5, 7, 124]
    assert fit.second_mode.probability == pytest.approx(fit.defaults().sf(fit.second_mode.above))


def test_marginals_from_the_real_history_are_those_of_the_basket(shared):
    history = pd.read_csv(shared("data/sp_defaults_1981_2000.csv"))
    basket = tr.read_graph(shared("data/sp_basket_firms.csv"), shared("data/sp_basket_links.csv"))
    grades = list(history["rating"].unique())
    marginals = tr.SectorModel(dict.fromkeys(grades, 4)).marginals_from(history)
    for (s, t), joint in marginals["joint"].items():
        assert float(joint) == pytest.approx(float(basket.edges[f"{s}-1", f"{t}-2"]["joint"]), rel=1e-5)
    with pytest.raises(tr.LimitError, match="10,510,100,501 states.*40,000,000"):
        tr.SectorModel(dict.fromkeys(grades, 100)).fit(**marginals)
    with pytest.raises(tr.InfeasibleError, match="negative variance"):
        tr.SectorModel(dict.fromkeys(grades, 600)).fit(**marginals)


def test_marginals_from_a_made_up_history():
    history = pd.DataFrame({"Year": [1, 2], "Rating": "B", "Obligors": [10, 5], "Defaults": [3, 0]})
    model = tr.SectorModel({"B": 8})
    assert model.marginals_from(history) == {
        "pd": {"B": Fraction(3, 20)},
        "joint": {("B", "B"): Fraction(1, 30)},
    }
    with pytest.raises(tr.InputError, match="row 1 .* 6 defaults, but only 5"):
        model.marginals_from(history.assign(Defaults=[3, 6]))


def test_bad_sector_input():
    model = tr.SectorModel({"a": 5, "b": 4})
    with pytest.raises(tr.InfeasibleError, match=r"5 firms .* default correlation in \[-0.2, 1\]"):
        model.fit(pd=0.5, default_correlation=-0.3)
    with pytest.raises(tr.InputError, match="'a' - 'b' has neither"):
        model.fit(pd=0.1, joint={("a", "a"): 0.02, ("b", "b"): 0.02})
    with pytest.raises(tr.InputError, match="size of sector 'a'"):
        tr.SectorModel({"a": 2.5})


@pytest.mark.slow
def test_thirty_million_states_reproduce_their_moments():
    pds = np.array([0.001, 0.005, 0.01, 0.05, 0.1])
    sizes = np.array([32, 30, 30, 30, 30])
    law = tr.SectorModel(dict(enumerate(sizes))).fit(pds, default_correlation=0.01).defaults()
    deviations = np.sqrt(pds * (1 - pds))
    assert np.prod(sizes + 1) > 3e7
    assert law.var() == pytest.approx(
        0.99 * sizes @ deviations**2 + 0.01 * (sizes @ deviations) ** 2, rel=1e-9
    )


@pytest.mark.parametrize("precision", ["float64", 30])
def test_the_hub_is_the_star_with_its_centre_left_out(precision):
    hub = tr.HubModel(4, pd="0.1", default_correlation="0.05", bad_year="0.2")
    bad = hub.conditional_pds(precision="exact")["bad_year"]
    star = tr.ToricModel(nx.star_graph(4)).fit(pd=["0.2", *["0.1"] * 4], joint=bad / 5, precision=40)
    for k in range(5):
        assert_close(hub.defaults(precision=precision).pmf(k), star.losses([0, 1, 1, 1, 1]).pmf(k), precision)
    assert_close(star.default_correlation(1, 2), "0.05", 40)
    expected = {"field": star.fields[1], "hub_field": star.fields[0], "coupling": star.couplings[0, 1]}
    for name, value in hub.parameters(precision=precision).items():
        assert_close(value, expected[name], precision)


def test_the_hub_in_symbols_and_out_of_range():
    p, rho, y = sympy.symbols("p rho y", positive=True)
    hub = tr.HubModel(3, pd=p, default_correlation=rho, bad_year=y)
    point = {p: sympy.Rational(1, 5), rho: sympy.Rational(1, 16), y: sympy.Rational(1, 2)}
    assert hub.defaults().var().subs(point) == (3 * p * (1 - p) * (1 + 2 * rho)).subs(point)
    assert hub.pmf(2).subs(point) == hub.defaults().pmf(2).subs(point)
    with pytest.raises(tr.InfeasibleError, match=r"default correlation in \[0, 0.0909090\d*\]|0.090909\]"):
        tr.HubModel(10, pd="0.01", default_correlation="0.3", bad_year="0.1")


def test_a_sector_s_share_of_the_mean_counts_all_its_firms():
    fit = tr.SectorModel({"A": 4, "B": 6}).fit(pd=["0.1", "0.2"], default_correlation="0.01")
    assert list(fit.contributions("mean", exposure=[5, 2])) == pytest.approx([2, 2.4])


def test_a_hub_has_its_moments_in_closed_form():
    p, rho, y = sympy.symbols("p rho y")
    law = tr.HubModel(50, pd=p, default_correlation=rho, bad_year=y).defaults()
    assert (law.mean(), law.var()) == (50 * p, 50 * p * (1 - p) * (1 + 49 * rho))
    hub = tr.HubModel(50, pd="0.01", default_correlation="0.01", bad_year="0.1")
    counts = np.arange(51)
    summed = hub.defaults().pmf(counts) @ (counts - 0.5) ** 2
    assert hub.losses(2, precision="exact").var() == sympy.Rational("2.9502")
    assert 4 * summed == pytest.approx(2.9502, rel=1e-12)


def test_a_repeated_sector_is_refused_and_a_diagonal_of_ones_warns():
    with pytest.raises(tr.InputError, match="twice"):
        tr.SectorModel(pd.Series([2, 3], index=["a", "a"]))
    matrix = pd.DataFrame([[1, 0.1], [0.1, 1]], index=["a", "b"], columns=["a", "b"])
    with pytest.warns(tr.ToricRiskWarning, match="default together"):
        tr.SectorModel({"a": 4, "b": 3}).fit("0.1", default_correlation=matrix)
