"""Cases in which plain float64 loses the ninth digit, or a value is far smaller than its terms."""

import itertools
import math
from fractions import Fraction

import networkx as nx
import pytest
import sympy

import toricrisk as tr
from tests.digits import assert_close
from tests.toric.planted import ENGINES, Planted, model_with
from toricrisk.arithmetic import FLOAT64


def test_the_links_of_a_large_hub_add_up_without_loss():
    fit = tr.ToricModel(nx.star_graph(30_000)).fit(pd="0.5", default_correlation="0.6")
    assert fit.probability({0: 1}) == pytest.approx(0.5, rel=1e-10)
    assert fit.joint_pd(1, 2) == pytest.approx((0.8**2 + 0.2**2) / 2, rel=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_nearly_sure_default_has_its_share_of_the_standard_deviation(engine):
    survives, rho = sympy.Rational(1, 10**12), sympy.Rational(1, 10**7)
    fit = model_with(nx.path_graph(2), engine).fit(pd=[1 - survives, "0.5"], default_correlation=rho)
    own = survives * (1 - survives)
    shared = rho * sympy.sqrt(own) / 2
    expected = (own + shared) / sympy.sqrt(own + 2 * shared + sympy.Rational(1, 4))
    assert_close(fit.contributions("std", exposure=1)[0], expected, "float64")


@pytest.mark.parametrize("precision", ["float64", 25])
def test_a_correlation_far_below_its_terms_is_resolved(precision):
    fit = tr.ToricModel(nx.path_graph(3)).fit(pd="0.3", default_correlation="1e-110", precision=precision)
    assert_close(fit.default_correlation(0, 2), Fraction(1, 10**220), precision)


def test_derivatives_of_a_nearly_sure_event():
    # P(1, 1) of a lone link is its joint probability, whatever the PDs.
    fit = tr.ToricModel(nx.path_graph(2)).fit(pd="0.999999", joint="0.9999985")
    derivatives = fit.derivatives("11")
    assert derivatives.pd[0] == pytest.approx(0, abs=1e-9)
    assert derivatives.joint[0, 1] == pytest.approx(1, rel=1e-9)


def test_pds_with_hundreds_of_digits_have_a_correlation():
    first, second = Fraction(1, 3) + Fraction(1, 7**200), Fraction(1, 4) + Fraction(1, 11**170)
    fit = tr.ToricModel(nx.path_graph(2)).fit(pd=[first, second], joint="1/8")
    assert fit.default_correlation(0, 1) == pytest.approx((1 / 8 - 1 / 12) / math.sqrt(2 / 9 * 3 / 16))


def test_a_field_beside_a_sure_default_is_not_determined():
    fit = tr.ToricModel(nx.path_graph(3)).fit(pd=[1, "0.2", "0.3"], joint={(0, 1): "0.2", (1, 2): "0.1"})
    assert fit.fields[0] == math.inf
    assert math.isnan(fit.fields[1])
    assert fit.fields[2] == pytest.approx(math.log(0.2 / 0.6))


def hubs(firms):
    """Three linked hubs, each of the other firms being linked to all three."""
    graph = nx.complete_bipartite_graph(3, firms)
    graph.add_edges_from([(0, 1), (1, 2), (0, 2)])
    return graph


@pytest.mark.parametrize("pd", ["0.001", "0.3", "0.9"])
def test_hubs_start_from_the_entropy_and_agree_with_proved_digits(pd):
    model = tr.ToricModel(hubs(30))
    fit, proved = (model.fit(pd, default_correlation="0.2", precision=p) for p in ("float64", 20))
    start = model._engine.entropy.maximise(fit._solved.problem.targets(FLOAT64))
    assert_close(start[-1], proved.couplings[model.links[-1]], "float64")
    for k in (0, 10, 32):
        assert_close(fit.defaults().sf(k), proved.defaults().sf(k), "float64")
    slopes = [law.derivatives(defaults_above=10).pd[0] for law in (fit, proved)]
    assert_close(*slopes, "float64")


def test_infeasible_hubs_are_still_refused():
    graph = hubs(30)
    values = {(u, v): "-0.9" if v < 3 else "0.1" for u, v in map(sorted, graph.edges)}
    with pytest.raises(tr.InfeasibleError, match="cycle"):
        tr.ToricModel(graph).fit("0.5", default_correlation=values)


@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.complete_graph(3), nx.complete_graph(4)])
def test_faint_couplings_between_likely_defaults(graph):
    theta = {(i, i): Fraction(300 + 170 * i) for i in graph} | dict.fromkeys(
        graph.edges, Fraction("1.000002")
    )
    states = itertools.product((0, 1), repeat=len(graph))
    weights = {w: math.prod(t for (u, v), t in theta.items() if w[u] and w[v]) for w in states}
    law = {w: Fraction(weight) / sum(weights.values()) for w, weight in weights.items()}
    fit = Planted(graph, law, theta).fit("dense", "float64")
    for link in graph.edges:
        assert fit.couplings[link] == pytest.approx(math.log1p(2e-6), rel=1e-9, abs=0)


@pytest.mark.parametrize("precision", ["float64", 20])
def test_a_constant_loss_has_no_deviation_to_share(precision):
    fit = tr.ToricModel(nx.path_graph(2)).fit(["0.3", "0.7"], joint=0, precision=precision)
    assert list(fit.contributions("std", exposure=1)) == [0, 0]


def test_a_share_that_cancels_does_not_hide_the_others():
    fit = tr.ToricModel(nx.path_graph(2)).fit("0.5", default_correlation="-0.5", precision=20)
    with pytest.warns(tr.ToricRiskWarning, match="share of 0 cannot be told from 0"):
        shares = fit.contributions("std", exposure=[1, 2])
    assert math.isnan(shares[0])
    assert str(shares[1]) == str((sympy.sqrt(3) / 2).evalf(20))
    assert 0 in fit.enclosures().contributions("std", exposure=[1, 2])[0]
