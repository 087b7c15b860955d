"""The sparse proof's constant kappa, where empty cells tie firms together.

The least kappa with max|d|^2 <= kappa Var(d . T) is the largest diagonal entry of the inverse covariance.
"""

import itertools
import math
import random
from fractions import Fraction

import networkx as nx
import pytest
from flint import fmpq, fmpq_mat
from sympy import Rational

from tests.toric.planted import Planted, plant
from toricrisk.arithmetic import working_bits


def tied(graph, empty, seed):
    """Plant a law without the `empty` cells, with weights from 1e-4 to 1e4."""
    rng, features = random.Random(seed), [*((i, i) for i in graph), *graph.edges]
    theta = {f: Fraction(rng.randint(1, 9)) * Fraction(10) ** rng.randint(-4, 3) for f in features}
    weights = {
        w: math.prod(t for (u, v), t in theta.items() if w[u] and w[v])
        for w in itertools.product((0, 1), repeat=len(graph))
        if not any((w[u], w[v]) == (x, y) for u, v, x, y in empty)
    }
    total = sum(weights.values())
    return Planted(graph, {w: Fraction(weight) / total for w, weight in weights.items()}, theta)


def comb(seed, teeth=4):
    """A chain of firms that move as one, or as its opposite, each with a tooth of which at most one survives."""
    rng, graph, empty = random.Random(seed), nx.empty_graph(2 * teeth), []
    for u in range(teeth - 1):
        flip = rng.randint(0, 1)
        empty += [(u, u + 1, x, x ^ flip ^ 1) for x in (0, 1)]
    empty += [(u, v, 0, 0) for u, v in itertools.combinations(range(teeth, 2 * teeth), 2)]
    graph.add_edges_from([*(cell[:2] for cell in empty), *((u, u + teeth) for u in range(teeth))])
    return tied(graph, empty, seed)


def ladder(seed, rungs=4):
    """Two groups joined by many links, of which only one is kept, and a chain of implications between them."""
    graph = nx.ladder_graph(rungs)
    nx.add_path(graph, [0, 2 * rungs, 2 * rungs + 1])
    empty = [(u, u + 1, x, 1 - x) for u in range(2 * rungs - 1) if u != rungs - 1 for x in (0, 1)]
    return tied(graph, [*empty, (0, 2 * rungs, 1, 0), (2 * rungs, 2 * rungs + 1, 1, 1)], seed)


@pytest.mark.parametrize(
    ("make", "seeds"),
    [(comb, 4), (ladder, 4), (lambda seed: plant(seed, "cells"), 40)],
    ids=["comb", "ladder", "random"],
)
def test_kappa_bounds_the_inverse_covariance(make, seeds):
    checked = 0
    for planted in map(make, range(seeds)):
        fit = planted.fit("sparse", 25)
        state, chance = min(((w, p) for w, p in planted.law.items() if p), key=lambda pair: pair[1])
        assert fit.enclosures().probability(state).contains(Rational(chance))
        solved = fit._solved
        features = [[*((i, i) for i in planted.graph), *solved.engine.links][k] for k in solved.active]
        with working_bits(128) as K:
            kappa = solved.evaluation(K).stiffness()
            if (
                kappa is None or not features
            ):  # on a face that is more than empty cells, the Hessian is inverted
                continue
            law = [(w, fmpq(p.numerator, p.denominator)) for w, p in planted.law.items() if p]
            rows = fmpq_mat([[1, *(w[u] * w[v] for u, v in features)] for w, _ in law])
            weighted = fmpq_mat(
                [[x * p for x in row] for row, (_, p) in zip(rows.tolist(), law, strict=True)]
            )
            inverse = (rows.transpose() * weighted).inv()  # its lower block is the inverse covariance
            assert kappa > max(inverse[k, k] for k in range(1, inverse.nrows()))
        checked += not solved.engine.support.is_whole
    assert checked >= seeds / 2
