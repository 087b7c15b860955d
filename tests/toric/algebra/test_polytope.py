import networkx as nx
import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import toricrisk as tr
from toricrisk.toric.algebra import polytope
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.firms import FirmGraph


def facet_rows(model):
    symbols = [*model.pd_symbols.values(), *model.joint_symbols.values(), 1]
    return [tuple(int(facet.lhs.as_coefficients_dict()[s]) for s in symbols) for facet in model.facets()]


@pytest.mark.parametrize(
    ("graph", "count"),
    [
        (nx.empty_graph(1), 2),
        (nx.path_graph(3), 8),
        (nx.complete_graph(3), 16),
        (nx.cycle_graph(4), 24),
        (nx.diamond_graph(), 28),
        (nx.cycle_graph(5), 36),
        (nx.complete_bipartite_graph(2, 3), 48),
        (nx.complete_graph(4), 56),
        (nx.wheel_graph(5), 184),
        (nx.complete_graph(5), 368),
    ],
)
def test_every_inequality_is_a_facet_and_none_is_missing(graph, count):
    model = tr.ToricModel(graph)
    rows, vertices = facet_rows(model), np.array(model.design_matrix(), dtype=int)
    assert len(set(rows)) == len(rows) == count
    for slack in np.array(rows) @ vertices:
        assert slack.min() == 0
        assert np.linalg.matrix_rank(vertices[:, slack == 0]) == len(vertices) - 1


@pytest.mark.parametrize("number", [*range(1, 50, 3), 105, 128, 147, 163])
def test_gluing_and_cycle_inequalities_match_the_whole_hull(number):
    graph = nx.graph_atlas(number)
    whole = polytope.hull(FirmGraph(graph), Budget(None, ""))
    assert set(facet_rows(tr.ToricModel(graph))) == set(map(tuple, whole.tolist()))


@pytest.mark.parametrize("seed", range(12))
def test_a_range_matches_linear_programming(seed):
    rng, graph = np.random.default_rng(seed), nx.gnm_random_graph(5, 4 + seed % 7, seed=seed)
    model = tr.ToricModel(graph)
    matrix, weights = np.array(model.design_matrix(), dtype=int), rng.integers(1, 9, 32) ** 4
    targets = [sympy.Rational(int(total), int(weights.sum())) for total in matrix @ weights]
    pd, joint = targets[:5], dict(zip(model.links, targets[5:], strict=False))
    for u, v in [(0, 1), (4, 2)]:
        kept = [row for row in range(len(matrix)) if (matrix[row] != matrix[u] * matrix[v]).any()]
        ends = [
            sign
            * linprog(
                sign * matrix[u] * matrix[v], A_eq=matrix[kept], b_eq=np.array(targets, float)[kept]
            ).fun
            for sign in (1, -1)
        ]
        interval = model.link_range(u, v, pd, joint)
        assert [float(interval.inf), float(interval.sup)] == pytest.approx(ends, abs=1e-9)


def test_ranges_in_symbols_and_in_correlations():
    model = tr.ToricModel(nx.complete_graph([1, 2, 3]))
    others = {(1, 3): "0.4", (2, 3): "0.45"}
    interval = model.link_range(1, 2, "0.5", others)
    assert interval == sympy.Interval(sympy.Rational(7, 20), sympy.Rational(9, 20))
    values = dict.fromkeys(model.pd_symbols.values(), sympy.S.Half)
    values |= {model.joint_symbols[link]: sympy.Rational(value) for link, value in others.items()}
    assert model.link_range(2, 1).subs(values) == interval
    assert model.link_range(
        1, 2, "0.5", default_correlation="0.9", kind="default_correlation"
    ) == sympy.Interval(sympy.Rational(4, 5), 1)
    with pytest.raises(tr.InfeasibleError):
        model.fit("0.5", {**others, (1, 2): "0.4500000001"})


def test_no_range_exists_if_the_rest_is_infeasible():
    for graph, rho in ((nx.complete_graph(4), "-0.5"), (nx.complete_graph(3), "-0.9")):
        with pytest.raises(tr.InfeasibleError) as caught:
            tr.ToricModel(graph).link_range(0, 1, "0.3", default_correlation=rho)
        assert sympy.Symbol("P_01") not in caught.value.inequality.free_symbols
    with pytest.raises(tr.InputError, match="both ends"):
        tr.ToricModel(nx.path_graph(2)).link_range(0, 0)
