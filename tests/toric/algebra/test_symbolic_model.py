import itertools
import pickle

import flint
import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr

SMALL = [graph for graph in nx.graph_atlas_g() if 1 <= len(graph) <= 4]
TRIANGLE = tr.ToricModel(nx.complete_graph([1, 2, 3]))


@pytest.mark.parametrize("graph", SMALL)
def test_matrix_lattice_and_equations_fit_together(graph):
    model = tr.ToricModel(graph)
    states = list(itertools.product((0, 1), repeat=len(graph)))
    rows = [[w[i] for w in states] for i in graph] + [
        [w[u] * w[v] for w in states] for u, v in sorted(graph.edges)
    ]
    A, T = model.design_matrix(), model.lattice_matrix()
    assert A.tolist() == [*rows, [1] * len(states)]
    assert T.shape == (len(states), len(states) - A.rank())
    assert (A * T).is_zero_matrix
    assert [list(binomial.vector) for binomial in model.lattice_basis()] == T.T.tolist()
    if T.cols:  # a Z-basis, not just a Q-basis
        smith = flint.fmpz_mat(np.array(T, dtype=int).tolist()).snf()
        assert all(smith[k, k] == 1 for k in range(T.cols))

    thetas = sorted(model.partition_function().free_symbols, key=str)
    values = {theta: sympy.Rational(k + 2, 7) for k, theta in enumerate(thetas)}
    values[sympy.Symbol("Z")] = model.partition_function().subs(values)
    law = {p: monomial.subs(values) for p, monomial in model.parametrization().items()}
    marginals = [*model.pd_symbols.values(), *model.joint_symbols.values()]
    point = law | dict(zip(marginals, A * sympy.Matrix(list(law.values())), strict=False))
    assert len(model.equations()) == len(states)
    for equation in model.equations():
        assert abs((equation.lhs - equation.rhs).xreplace(point).evalf(30)) < 1e-25
    assert len(model.linear_solution()) == A.rows
    assert all(formula.xreplace(point) == law[p] for p, formula in model.linear_solution().items())


def test_symbols_use_plain_names_and_never_others():
    assert str(tr.ToricModel(nx.Graph([("IBM", "GE")])).joint_symbols["GE", "IBM"]) == "P_IBM_GE"
    assert str(tr.ToricModel(nx.Graph([(2, 1)])).pd_symbols[2]) == "P_2"
    for names in ([r"\input{x}$", "b"], [1, "1"], ["a_b", "c"]):
        model = tr.ToricModel(nx.path_graph(names))
        assert [str(symbol) for symbol in model.pd_symbols.values()] == ["P_1", "P_2"]
        assert "input" not in sympy.latex(model.equations()) + model.export("singular")
    assert TRIANGLE.symbols["011"] == TRIANGLE.symbols[3] == sympy.Symbol("p_011")


def test_check_names_each_condition_that_fails():
    p = TRIANGLE.symbols
    check = TRIANGLE.check_binomial(p["100"] * p["010"] - p["110"])
    assert not check
    assert [(f.kind, f.firms, f.left, f.right) for f in check.failures] == [
        ("link", (1, 2), 0, 1),
        ("degree", (), 2, 1),
    ]
    assert "(5) for firm 3: 1 against 0" in repr(TRIANGLE.check_binomial("p001 - p000"))
    assert TRIANGLE.check_binomial(sympy.Eq(p[0] * p[3] * p[5] * p[6], p[1] * p[2] * p[4] * p[7])).holds
    assert TRIANGLE.check_binomial("p_{000}^2 p011 p101 p110 = p000 p001 p010 p100 p111").holds


@given(st.lists(st.integers(-2, 2), min_size=8, max_size=8).filter(any), st.booleans())
def test_both_forms_agree_with_substitution(entries, in_lattice):
    model = tr.ToricModel(nx.path_graph(3))
    vector = (
        list(model.lattice_matrix() * sympy.Matrix([entries[0], entries[1] or 1])) if in_lattice else entries
    )
    first, second = (
        sympy.Mul(*(p ** max(s * x, 0) for p, x in zip(model.symbols, vector, strict=True))) for s in (1, -1)
    )
    vanishes = (first - second).subs(model.parametrization()) == 0
    assert model.check_binomial(vector) == model.check_binomial(first - second, form="differential")
    assert model.check_binomial(vector).holds == model.in_ideal(first - second) == vanishes


def test_membership_of_any_polynomial():
    model = tr.ToricModel(nx.path_graph(3))
    p, (f, g) = model.symbols, (binomial.as_expr() for binomial in model.markov_basis())
    member = (p[0] + sympy.sqrt(2)) * f - p[3] ** 2 * g / 3
    assert model.in_ideal(member)
    assert model.in_ideal(0)
    assert not any(model.in_ideal(other) for other in (member + 1, member + p[0], 1, sum(p) - 1))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("p00*p11 - p01*p10", "not a state of this model"),
        ("print(1)", "not a binomial"),
        (sympy.Symbol("x") - sympy.Symbol("p_000"), "not a state of this model"),
        (sympy.Symbol("p_000") + sympy.Symbol("p_001"), "one monomial minus another"),
        (1 / sympy.Symbol("p_000") - 1, "Clear denominators"),
        ([1, -1], "one for each of 2\\^3 states"),
        (None, "missing"),
    ],
)
def test_what_is_no_binomial_is_refused(expression, message):
    with pytest.raises(tr.InputError, match=message):
        TRIANGLE.check_binomial(expression)


@pytest.mark.parametrize(
    "method",
    [
        "design_matrix",
        "parametrization",
        "partition_function",
        "lattice_basis",
        "lattice_matrix",
        "equations",
        "linear_solution",
        "even_odd_binomial",
        "markov_basis",
        "groebner_basis",
        "facets",
        "ml_degree",
    ],
)
def test_a_large_graph_is_refused(method):
    with pytest.raises(tr.LimitError):
        getattr(tr.ToricModel(nx.cycle_graph(100)), method)()


def test_a_model_pickles_with_its_results():
    model = tr.ToricModel(nx.cycle_graph(4))
    results = model.markov_basis(), model.symbols, dict(model.joint_symbols)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.markov_basis(), copy.symbols, dict(copy.joint_symbols)) == results
