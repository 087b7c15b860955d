"""Estimates beside a Poisson regression in statsmodels, and the exact conditional test."""

import itertools

import networkx as nx
import numpy as np
import statsmodels.api as sm

import toricrisk as tr
from benchmarks.harness import Measurement, timed

TABLE = [60, 5, 4, 0, 6, 1, 0, 2, 3, 0, 1, 1, 0, 2, 1, 0]  # made up


def beside_statsmodels(
    name: str, model: tr.ToricModel | tr.LogLinearModel, matrix: np.ndarray
) -> Measurement:
    counts = 1 + np.random.default_rng(0).poisson(9, matrix.shape[1])
    ours, errors = timed(lambda: model.estimate(counts).standard_errors)
    regression = sm.GLM(counts, matrix.T.astype(float), sm.families.Poisson())
    theirs, peer = min(
        (timed(lambda x=x: regression.fit(method=x).bse) for x in ("IRLS", "newton")), key=lambda x: x[0]
    )
    gap = np.abs(errors / peer[:-1] - 1).max()
    detail = f"{ours:.3f} s against {theirs:.3f} s; standard errors differ by {gap:.0e}"
    return Measurement(f"Estimates for {name}, beside statsmodels", theirs / ours, "times faster", detail)


def walk() -> Measurement:
    model = tr.ToricModel(nx.complete_graph(4))
    seconds, test = timed(lambda: model.exact_test(TABLE, method="walk", steps=10**7, rng=1))
    detail = f"p = {test.p_value}, and exactly {float(model.exact_test(TABLE).p_value):.5f}"
    return Measurement("Ten million steps of the walk", seconds, "s", detail, at_most=2)


def listing() -> Measurement:
    table = [[6, 2, 1, 3], [1, 5, 4, 2], [2, 1, 7, 3], [4, 3, 1, 5]]
    seconds, test = timed(lambda: tr.LogLinearModel([4, 4]).exact_test(table))
    return Measurement("An exact test of a 4 x 4 table", seconds, "s", str(test))


def choice() -> Measurement:
    planted = nx.connected_watts_strogatz_graph(15, 4, 0.1, seed=1)
    rows = tr.ToricModel(planted).law(fields=-3, couplings=1).sample(3000, rng=1)
    seconds, chosen = timed(lambda: tr.ToricModel(nx.complete_graph(15)).select(rows), 1)
    wrong = len(set(map(frozenset, chosen.model.links)) ^ set(map(frozenset, planted.edges)))
    return Measurement("Choosing the links of 15 firms", seconds, "s", f"{wrong} of the 105 pairs are wrong")


def measurements() -> list[Measurement]:
    graph = tr.ToricModel(nx.complete_graph(12))
    table = tr.LogLinearModel([8, 8, 8], list(itertools.combinations(range(3), 2)))
    return [
        beside_statsmodels("12 firms, all linked", graph, np.array(graph.design_matrix(), dtype=int)),
        beside_statsmodels("an 8 x 8 x 8 table", table, np.array(table.design_matrix(), dtype=int)),
        walk(),
        listing(),
        choice(),
    ]
