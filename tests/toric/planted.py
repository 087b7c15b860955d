"""Laws with known rational parameters. Their marginals are exact, so a fit must give the law back."""

import itertools
import math
import random
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx

import toricrisk as tr
from toricrisk.toric.calibration.dense import DenseEngine
from toricrisk.toric.calibration.sparse import SparseEngine

ENGINES = {"dense": DenseEngine, "sparse": SparseEngine}


@dataclass
class Planted:
    graph: nx.Graph
    law: dict
    theta: dict

    def expect(self, function):
        return sum((function(state) * p for state, p in self.law.items()), Fraction(0))

    def marginals(self):
        return {
            "pd": {i: self.expect(lambda w, i=i: w[i]) for i in self.graph},
            "joint": {(u, v): self.expect(lambda w, u=u, v=v: w[u] * w[v]) for u, v in self.graph.edges},
        }

    def fit(self, engine, precision):
        return model_with(self.graph, engine).fit(**self.marginals(), precision=precision)


def model_with(graph, engine):
    model = tr.ToricModel(graph)
    model.__dict__["_engine"] = ENGINES[engine](len(graph), model._graph.links)
    return model


def random_graph(rng, most=7):
    return nx.gnp_random_graph(rng.randint(1, most), rng.choice([0.3, 0.6, 1]), seed=rng.randrange(10**6))


def plant(seed, kind="interior", graph=None, slack=0):
    """`kind` "cells" forbids some pairs' states; "face" keeps the maximisers of a random direction.

    With `slack`, the states left out keep that much weight for each step that they fall short.
    """
    rng = random.Random(seed)
    graph = random_graph(rng) if graph is None else graph
    features = [(i, i) for i in graph] + list(graph.edges)
    theta = {
        f: Fraction(rng.randint(1, 30), rng.randint(1, 30) * (4 if f[0] == f[1] else 1)) for f in features
    }
    states = list(itertools.product((0, 1), repeat=len(graph)))
    scores = dict.fromkeys(states, 0)
    if kind == "cells":
        witness = rng.choice(states)
        for u, v in rng.choices(features, k=rng.randint(1, len(features))):
            cell = rng.randint(0, 1), rng.randint(0, 1)
            if cell != (witness[u], witness[v]) and (u != v or rng.random() < 0.3):
                scores = {w: score - ((w[u], w[v]) == cell) for w, score in scores.items()}
    elif kind == "face":
        spins = {f: rng.choice([-1, -1, 0, 1]) for f in graph.edges}
        scores = {w: sum(s * (w[u] == w[v]) for (u, v), s in spins.items()) for w in states}
    best = max(scores.values())
    weights = {
        w: Fraction(slack) ** (best - scores[w])
        * math.prod(t for (u, v), t in theta.items() if w[u] and w[v])
        for w in states
    }
    total = sum(weights.values())
    return Planted(graph, {w: weight / total for w, weight in weights.items()}, theta)
