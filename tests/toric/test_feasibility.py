import itertools
import random
import re
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import toricrisk as tr
from tests.toric.planted import ENGINES, model_with, plant


def assert_proves_infeasibility(error, graph, pd, joint):
    """The inequality must hold at every state, and fail at the marginals."""
    gap = error.inequality.lhs - error.inequality.rhs

    def at(firms, links):
        values = {f"P({i})": firms[i] for i in graph} | {f"P({u}, {v})": links[u, v] for u, v in graph.edges}
        return gap.xreplace({symbol: sympy.Rational(values[symbol.name]) for symbol in gap.free_symbols})

    assert at(pd, joint) > 0
    for w in itertools.product((0, 1), repeat=len(graph)):
        assert at(w, {(u, v): w[u] * w[v] for u, v in graph.edges}) <= 0


@pytest.mark.parametrize("engine", ENGINES)
def test_verdicts_agree_with_a_linear_program(engine):
    verdicts = []
    for seed in range(60):
        rng, graph = random.Random(seed), nx.gnp_random_graph(5, 0.8, seed=seed)
        grain = rng.choice([4, 4, 40])  # a coarse grid lands on the boundary often
        counts = [rng.randint(grain // 4, 3 * grain // 4) for _ in graph]
        pd = [Fraction(count, grain) for count in counts]
        joint = {
            (u, v): Fraction(
                rng.randint(max(0, counts[u] + counts[v] - grain), min(counts[u], counts[v])), grain
            )
            if rng.random() < 0.5
            else pd[u] * pd[v]
            for u, v in graph.edges
        }
        states = np.array(list(itertools.product((0, 1), repeat=5)))
        matrix = np.array([*states.T, *(states[:, u] * states[:, v] for u, v in joint), np.ones(32)])
        targets = np.array([*pd, *joint.values(), 1], dtype=float)
        verdicts.append(linprog(np.zeros(32), A_eq=matrix, b_eq=targets).success)
        if verdicts[-1]:
            assert matrix @ model_with(graph, engine).fit(pd, joint).probabilities() == pytest.approx(targets)
        else:
            with pytest.raises(tr.InfeasibleError) as caught:
                model_with(graph, engine).fit(pd, joint)
            assert_proves_infeasibility(caught.value, graph, pd, joint)
    assert 10 < sum(verdicts) < 50


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("excess", [Fraction(1, 10**12), Fraction(1, 10**30)])
def test_a_hair_outside_a_pentagonal_facet_is_refused(engine, excess):
    graph = nx.complete_graph(5)
    pd, joint = [Fraction(1, 2)] * 5, dict.fromkeys(graph.edges, Fraction(1, 5) - excess)
    with pytest.raises(tr.InfeasibleError) as caught:
        model_with(graph, engine).fit(pd, joint)
    assert_proves_infeasibility(caught.value, graph, pd, joint)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hair_off_a_face_of_empty_cells(engine):
    refused = 0
    for seed in range(40):
        planted = plant(seed, "cells", nx.complete_graph(4))
        marginals = planted.marginals()
        marginals["joint"][0, 1] += Fraction((-1) ** seed, 10**25)
        try:
            fit = model_with(planted.graph, engine).fit(**marginals, precision=40)
        except tr.InfeasibleError as error:
            assert_proves_infeasibility(error, planted.graph, **marginals)
            refused += 1
        except tr.InputError:  # the nudge took a joint probability of 0 or 1 out of range
            continue
        else:
            for (u, v), joint in marginals["joint"].items():
                assert abs(sympy.Rational(fit.probability({u: 1, v: 1})) - joint) < Fraction(1, 10**38)
    assert refused > 5


def test_a_pair_is_told_its_range_and_the_ends_can_be_typed_back():
    model, pd = tr.ToricModel(nx.path_graph(["Acme", "Bolt"])), ["0.001", "0.2"]
    with pytest.raises(
        tr.InfeasibleError, match=r"'Acme' - 'Bolt' is 0.3.*P\(Acme, Bolt\) <= P\(Acme\)"
    ) as caught:
        model.fit(pd, default_correlation=0.3)
    low, high = re.search(r"default correlation in \[(.*?), (.*?)\]", str(caught.value)).groups()
    assert float(high) == pytest.approx((0.001 * 0.8 / (0.999 * 0.2)) ** 0.5, rel=1e-5)
    assert model.fit(pd, default_correlation=high).joint_pd("Acme", "Bolt") == pytest.approx(0.001, rel=1e-5)
    assert model.fit(pd, default_correlation=low).joint_pd("Acme", "Bolt") == pytest.approx(0, abs=1e-8)


def test_a_long_cycle_is_named():
    graph = nx.cycle_graph(30)
    graph.add_edges_from((i, 100 + i) for i in range(30))
    rho = dict.fromkeys(graph.edges, "0.99") | {(0, 29): "0.5"}
    with pytest.raises(tr.InfeasibleError, match="the cycle " + " - ".join(map(str, [*range(30), 0]))):
        tr.ToricModel(graph).fit(pd="0.1", default_correlation=rho)


def test_a_small_infeasible_group_is_found_in_a_large_graph():
    graph = nx.circulant_graph(60, [1, 2, 3])
    with pytest.raises(tr.InfeasibleError) as caught:
        tr.ToricModel(graph).fit("0.3", default_correlation="-0.3")
    inequality = caught.value.inequality
    assert len(inequality.free_symbols) <= 20
    given = {s: Fraction("0.027" if "," in s.name else "0.3") for s in inequality.free_symbols}
    assert inequality.lhs.subs(given) > inequality.rhs.subs(given)
