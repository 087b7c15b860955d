"""Sharp tail bounds. A law and an inequality that meet are a proof, so the tests check those by brute force."""

import itertools
import math
import pickle
import random
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from sympy import Rational

import toricrisk as tr
from tests.toric.planted import plant
from toricrisk.toric import model as toric_model
from toricrisk.toric.calibration.simplex import Program


def check(proofs, marginals, states, features, happens):
    """`features(state)` maps each firm and link to the share of it that defaults."""
    for side, proof in zip((1, -1), proofs, strict=True):
        law = {tuple(map(int, state)): weight for state, weight in proof.law.items()}
        assert all(weight.evalf(30) > 0 for weight in law.values())
        assert sympy.Add(*law.values()) == 1
        assert sympy.Add(*(p for state, p in law.items() if happens(state))) == proof.bound
        for key, value in marginals.items():
            assert sympy.Add(*(p * features(state)[key] for state, p in law.items())) == value
        weights = {key: Fraction(w.p, w.q) for key, w in {**proof.pd, **proof.joint}.items() if w}
        assert proof.constant + sum(w * marginals[key] for key, w in weights.items()) == proof.bound
        constant = Fraction(proof.constant.p, proof.constant.q)
        for state in states:
            own = features(state)
            assert side * (happens(state) - constant - sum(w * own[key] for key, w in weights.items())) >= 0


def check_graph(graph, proofs, pd, joint, happens):
    def features(w):
        return {**dict(enumerate(w)), **{(u, v): w[u] * w[v] for u, v in graph.edges}}

    check(proofs, {**pd, **joint}, list(itertools.product((0, 1), repeat=len(graph))), features, happens)


def test_five_like_firms_as_a_graph_and_as_a_sector():
    given = {"pd": "0.1", "joint": "0.028", "defaults_above": 2}
    expected = sympy.Interval(Rational(1, 250), Rational(7, 75))
    assert tr.ToricModel(nx.complete_graph(5)).tail_bounds(**given) == expected
    proofs = pickle.loads(pickle.dumps(tr.SectorModel({"B": 5}).tail_certificates(**given)))
    assert proofs.bounds == expected
    assert str(proofs.upper.inequality) == "P(defaults > 2) <= 10*P(B, B)/3"


@pytest.mark.parametrize("is_helped", [True, False])
@pytest.mark.parametrize("kind", ["interior", "cells", "face", "nearly"])
def test_the_certificates_prove_the_bounds(kind, is_helped, monkeypatch):
    if not is_helped:
        monkeypatch.setattr(Program, "_suggestion", lambda self, payoff: np.arange(0))
    for seed in range(6):
        planted = plant(seed, "face", slack=Fraction(1, 10**14)) if kind == "nearly" else plant(seed, kind)
        rng, marginals = random.Random(seed), planted.marginals()
        amounts = [Fraction(rng.randint(0, 90), 10) for _ in planted.graph]
        limit = sum(amounts) * Fraction(rng.randint(2, 7), 10)

        def happens(w, amounts=amounts, limit=limit):
            return sum(itertools.compress(amounts, w)) > limit

        proofs = tr.ToricModel(planted.graph).tail_certificates(
            **marginals, loss_above=limit, exposure=amounts
        )
        check_graph(planted.graph, proofs, *marginals.values(), happens)
        assert planted.expect(happens) in proofs.bounds


@pytest.mark.parametrize(
    ("firms", "scale"), [(6, 1000), (7, 10**13), pytest.param(14, 1000, marks=pytest.mark.slow)]
)
def test_unlike_firms_with_a_correlation_give_radicals(firms, scale):
    graph, rho = nx.complete_graph(firms), Rational(1, 12)
    pd = {i: Rational(13 + 7 * i, scale) for i in graph}
    joint = {
        (u, v): pd[u] * pd[v] + rho * sympy.sqrt(pd[u] * (1 - pd[u]) * pd[v] * (1 - pd[v]))
        for u, v in graph.edges
    }
    proofs = tr.ToricModel(graph).tail_certificates(pd, default_correlation=rho, defaults_above=3)
    check_graph(graph, proofs, pd, joint, lambda w: sum(w) > 3)


def test_sectors_equal_their_graph():
    sizes, exposure = {"A": 3, "B": 4}, {"A": "2.5", "B": 1}
    pd = {"A": Rational(7, 100), "B": Rational(1, 5)}
    joint = {("A", "A"): Rational(1, 50), ("A", "B"): Rational(3, 100), ("B", "B"): Rational(3, 50)}
    proofs = tr.SectorModel(sizes).tail_certificates(
        pd, joint, loss_above="40%", exposure=exposure, lgd="0.9"
    )

    def features(counts):
        a, b = counts
        pairs = Fraction(math.comb(a, 2), 3), Fraction(a * b, 12), Fraction(math.comb(b, 2), 6)
        return {"A": Fraction(a, 3), "B": Fraction(b, 4), **dict(zip(joint, pairs, strict=True))}

    states = list(itertools.product(range(4), range(5)))
    check(proofs, {**pd, **joint}, states, features, lambda k: 9 * (5 * k[0] + 2 * k[1]) > 4 * 23)
    of, graph = "AAABBBB", nx.complete_graph(7)
    book = tr.Portfolio([exposure[s] for s in of], lgd="0.9", obligor=list(graph))
    pairs = {(u, v): joint[of[u], of[v]] for u, v in graph.edges}
    bounds = tr.ToricModel(graph).tail_bounds([pd[s] for s in of], pairs, loss_above="4.6", exposure=book)
    assert bounds == proofs.bounds


def test_events_that_the_marginals_settle():
    pair = tr.ToricModel(nx.path_graph(2))
    for above, chance in ((-1, 1), (0, Rational(7, 20)), ("1.5", Rational(1, 20)), (2, 0), (10**30, 0)):
        assert pair.tail_bounds(["0.1", "0.3"], "0.05", defaults_above=above) == sympy.FiniteSet(chance)


def test_the_program_itself_proves_that_there_is_no_law(monkeypatch):
    triangle, given = tr.ToricModel(nx.complete_graph(3)), {"pd": "0.4", "joint": "0.01", "defaults_above": 1}
    with pytest.raises(tr.InfeasibleError, match="not the cycle") as by_fit:
        triangle.tail_bounds(**given)
    monkeypatch.setattr(toric_model, "solve_graph", lambda marginals: None)
    with pytest.raises(tr.InfeasibleError) as by_program:
        triangle.tail_bounds(**given)
    assert by_program.value.inequality == by_fit.value.inequality


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, tr.InputError, "exactly one event"),
        ({"defaults_above": 1, "exposure": 2}, tr.InputError, "does not depend"),
        ({"loss_above": 1}, tr.InputError, "No exposure"),
        ({"defaults_above": 1, "pd": sympy.Symbol("p")}, tr.InputError, "number for p"),
        ({"defaults_above": 1, "time_limit": 1e-9}, tr.LimitError, "time limit"),
        (
            {"loss_above": 1, "exposure": tr.Portfolio([1, 2, 3], lgd="0.5", lgd_std="0.1")},
            tr.InputError,
            "random LGDs",
        ),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        tr.ToricModel(nx.complete_graph(3)).tail_bounds(**{"pd": "0.1", "joint": "0.02", **options})


def test_too_many_states_are_refused():
    for model in (tr.ToricModel(nx.path_graph(21)), tr.SectorModel(dict.fromkeys("abc", 200))):
        with pytest.raises(tr.LimitError, match="every state"):
            model.tail_bounds(pd="0.1", joint="0.02", defaults_above=2)
