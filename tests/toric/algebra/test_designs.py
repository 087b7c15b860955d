"""The algebra of any levels and interactions, and of any integer matrix."""

import itertools
import math
import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sympy
from scipy.spatial import ConvexHull

import toricrisk as tr
from benchmarks import fourti2
from toricrisk.toric.algebra import lattices, markov

LogLinearModel = tr.LogLinearModel
of_matrix = LogLinearModel.from_matrix
needs_4ti2 = pytest.mark.skipif(fourti2.PROGRAM is None, reason="4ti2 is not installed")
NO_THREE_WAY = [(0, 1), (0, 2), (1, 2)]
CUBIC = [[1, 1, 1, 1], [0, 1, 2, 3]]


def multidegrees(matrix, vectors):
    columns, vectors = np.array(matrix, dtype=object).T, vectors.astype(object)
    assert not (vectors @ columns != 0).any()
    return Counter(map(tuple, (vectors.clip(min=0) @ columns).tolist()))


def margins_matrix(levels, facets):
    """The usual matrix of all the marginal tables, built without the package."""
    cells = list(itertools.product(*map(range, levels)))
    return [
        [int(tuple(cell[v] for v in facet) == entry) for cell in cells]
        for facet in [*facets, *((v,) for v in range(len(levels)))]
        for entry in itertools.product(*(range(levels[v]) for v in facet))
    ]


def random_complex(rng):
    levels = [[2, 3, 3], [2, 2, 4], [3, 3, 3], [2, 2, 2, 3], [2, 2, 2, 2], [2, 3, 4], [2] * 5][
        rng.integers(7)
    ]
    levels = rng.permutation(levels).tolist()
    sizes = rng.integers(2, min(len(levels), 4), rng.integers(2, 9 - len(levels)))
    return levels, [tuple(rng.permutation(len(levels))[:size].tolist()) for size in sizes]


def random_matrix(rng):
    """Every fibre is finite, though after the mixing of the rows no row need show it."""
    rows = int(rng.integers(1, 5))
    size, top = rows + int(rng.integers(2, 6)), [400, 20, 6, 3][rows - 1]
    matrix = rng.integers(-top * rng.integers(2), top + 1, (rows, size))
    matrix[0] = 1 if rows > 1 and rng.random() < 0.4 else rng.integers(1, top + 1, size)
    if rows > 1 and rng.random() < 0.5:
        matrix[0] -= 3 * matrix[1]
    return np.vstack([matrix, matrix[0] - matrix[-1]]) if rng.random() < 0.2 else matrix


def unsigned(vectors):
    return {max(tuple(row), tuple(-x for x in row)) for row in vectors.tolist()}


def counts(basis):
    return {str(degree): count for degree, count in basis.counts_by_degree().items()}


def graph_of(case):
    graph = nx.empty_graph(case["firms"])
    graph.add_edges_from(case["links"])
    return tr.ToricModel(graph)


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_markov_bases_match_the_reference(reference, large):
    for name, case in reference("general_toric")["markov_bases"].items():
        if "matrix" in case and (case["size"] > 1000) == large:
            models = [of_matrix(case["matrix"])]
            models += [LogLinearModel(case["levels"], case["facets"])] if "levels" in case else []
            for model in models:
                basis = model.markov_basis()
                assert (len(basis), len(model.symbols) - len(model.lattice_basis())) == (
                    case["size"],
                    case["rank"],
                )
                assert counts(basis) == case.get("counts_by_degree", counts(basis)), name
            if "multidegrees" in case:
                found = multidegrees(case["matrix"], basis.to_numpy())
                assert found == Counter(map(tuple, case["multidegrees"]))


@pytest.mark.parametrize("large", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_invariants_match_the_reference(reference, large):
    for name, case in reference("general_toric")["graph_invariants"].items():
        if "degree" in case and (case["degree"] > 10_000) == large:
            model = graph_of(case)
            assert (model.dimension(), model.degree()) == (case["dimension"], case["degree"]), name
            assert len(model.groebner_basis()) == case["grevlex_size"]
            if "graver_by_degree" in case:
                assert counts(model.graver_basis()) == case["graver_by_degree"]


def test_graver_sizes_match_the_reference(reference):
    known = reference("general_toric")
    for name in ("no3way_3x3x3", "seven_columns", "rnc_10"):
        graver = of_matrix(known["markov_bases"][name]["matrix"]).graver_basis()
        assert len(graver) == known["other_invariants"]["graver_sizes"][name]


@pytest.mark.parametrize(
    "name", ["binary4_triple_plus_star", pytest.param("no3way_3x3x3", marks=pytest.mark.slow)]
)
def test_ml_degrees_match_the_reference(reference, name):
    known = reference("general_toric")
    case, expected = known["markov_bases"][name], known["other_invariants"]["ml_degree"][name]
    assert LogLinearModel(case["levels"], case["facets"]).ml_degree() == expected
    assert of_matrix(case["matrix"]).ml_degree() == expected


@needs_4ti2
def test_random_matrices_give_4ti2s_multidegrees(tmp_path):
    rng = np.random.default_rng(15)
    for _ in range(100):
        matrix = random_matrix(rng)
        assert fourti2.run(fourti2.matrix_text(matrix), tmp_path)
        ours = of_matrix(matrix).markov_basis().to_numpy()
        assert multidegrees(matrix, ours) == multidegrees(matrix, fourti2.read(tmp_path)), matrix


@needs_4ti2
@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 100), marks=pytest.mark.slow)])
def test_random_complexes_give_4ti2s_multidegrees(seeds, tmp_path):
    for seed in seeds:
        levels, facets = random_complex(np.random.default_rng(seed))
        matrix = margins_matrix(levels, facets)
        assert fourti2.run(fourti2.matrix_text(matrix), tmp_path)
        theirs = multidegrees(matrix, fourti2.read(tmp_path))
        for model in (LogLinearModel(levels, facets), of_matrix(matrix)):
            assert multidegrees(matrix, model.markov_basis().to_numpy()) == theirs, (levels, facets)


@needs_4ti2
def test_graver_bases_are_4ti2s(tmp_path):
    rng = np.random.default_rng(3)
    for _ in range(25):
        matrix = rng.integers(-3, 5, (rng.integers(1, 4), rng.integers(4, 7)))
        assert fourti2.run(fourti2.matrix_text(matrix), tmp_path, job="graver")
        ours = of_matrix(matrix).graver_basis()
        assert unsigned(ours.to_numpy()) == unsigned(fourti2.read(tmp_path, "graver")), matrix
        assert len(ours) == len(unsigned(ours.to_numpy()))


@pytest.mark.parametrize("order", ["grevlex", "grlex", "lex"])
@pytest.mark.parametrize(
    "matrix",
    [
        CUBIC,
        [[3, 4, 5]],
        [[2, -3, 5]],
        [[1, -1, 0, 2], [0, 0, 2, 3]],
        [[2, -4, 1, 0, 1], [0, 0, 1, 1, 2]],
        [[0, 2, 3], [0, 4, 6]],
        [[0, 0]],
        [[1, 0], [0, 1]],
    ],
)
def test_groebner_bases_match_elimination_even_with_infinite_fibres(matrix, order):
    model = of_matrix(matrix)
    p, theta, inverse = model.symbols, sympy.symbols(f"theta_:{len(matrix)}"), sympy.Symbol("inverse")
    graph = [sympy.numer(sympy.together(x - m.subs("Z", 1))) for x, m in model.parametrization().items()]
    whole = sympy.groebner([*graph, inverse * sympy.Mul(*theta) - 1], inverse, *theta, *p, order="lex")
    ideal = [g for g in whole.exprs if g.free_symbols <= set(p)]
    expected = set(sympy.groebner(ideal, *p, order=order).exprs) if ideal else set()
    assert {binomial.as_expr() for binomial in model.groebner_basis(order)} == expected


def test_with_infinite_fibres_the_moves_generate_the_graver_basis():
    rng, seen = np.random.default_rng(8), 0
    for _ in range(40):
        matrix = rng.integers(-2, 4, (2, 5))
        matrix[0] = abs(matrix[0]) * (rng.random(5) < 0.6)
        model = of_matrix(matrix)
        graver, reduced = model.graver_basis().to_numpy(), model.groebner_basis().to_numpy()
        seen += (graver >= 0).all(axis=1).any()
        assert unsigned(reduced) <= unsigned(graver)
        for vector in graver:  # one of its sides is not the least of its fibre
            assert any(
                (reduced.clip(min=0) <= side.clip(min=0)).all(axis=1).any() for side in (vector, -vector)
            )
    assert seen > 10


@pytest.mark.parametrize("top", [10**5, 10**9, 10**13])
def test_large_exponents_are_exact(top):
    model = of_matrix([[1, 1, 1], [0, 1, top]])
    (binomial,) = model.markov_basis()
    assert (binomial.vector, binomial.degree, model.degree()) == ((top - 1, -top, 1), top, top)
    assert model.in_ideal(str(binomial))
    assert not model.in_ideal([top, -top - 1, 1])


@pytest.mark.parametrize("matrix", [[[1, 1, 1], [0, 1, 10**15]], [[10**12, -1, 0], [0, 10**12, -1]]])
def test_exponents_past_the_limit_are_refused(matrix):
    model = of_matrix(matrix)
    for job in (model.markov_basis, model.groebner_basis, model.graver_basis):
        with pytest.raises(tr.LimitError, match=r"2\^46"):
            job()


def test_exports_refuse_what_the_reader_would_overflow():
    model = of_matrix([[1, 1, 1], [0, 1, 2**31]])
    assert model.export("4ti2") == f"1 3\n{2**31 - 1} {-(2**31)} 1\n"
    with pytest.raises(tr.LimitError, match="32 bits"):
        model.export("singular", "matrix")


def test_a_long_reduction_runs_apart_with_the_same_result(monkeypatch):
    matrix = np.random.default_rng(0).integers(0, 9, (3, 40))
    here = of_matrix(matrix).lattice_basis()
    monkeypatch.setattr(lattices, "_QUICK", 0)
    assert of_matrix(matrix).lattice_basis() == here


def test_the_degree_is_the_volume():
    rng = np.random.default_rng(4)
    for rows, top in [(2, 9), (3, 5), (4, 3), (3, 10**4)] * 3:
        points = np.hstack(
            [np.eye(rows, dtype=int), rng.integers(-top, top, (rows, 7)), np.zeros((rows, 1), int)]
        )
        volume = round(ConvexHull(points.T).volume * math.factorial(rows))
        assert of_matrix([*3 * points, [2] * points.shape[1]]).degree() == volume  # in its own lattice
        affine = of_matrix(points[:, :-1])
        assert (affine.degree(), affine.dimension()) == (volume, rows)
    assert LogLinearModel([4, 6]).degree() == math.comb(8, 3)
    assert LogLinearModel([2, 3], [(0, 1)]).degree() == of_matrix([[1, 1]]).degree() == 1


def test_ml_degrees_with_closed_forms():
    assert repr(LogLinearModel([30, 40, 50], [(0, 1), (1, 2)]).ml_degree()) == "1 (proved)"
    assert repr(LogLinearModel([2, 2, 2, 9], [*NO_THREE_WAY, (2, 3)]).ml_degree()) == "3 (proved)"
    assert (
        LogLinearModel([2] * 4, [(*pair, 3) for pair in NO_THREE_WAY]).ml_degree() == 9
    )  # a triangle a level
    assert of_matrix([[5, 5, 5, 5], [70, 80, 90, 100]]).ml_degree() == 3
    assert of_matrix([[1, 1, 1], [-2, 0, 5]]).ml_degree() == 7
    assert of_matrix(margins_matrix([2, 3], [])).ml_degree() == 1
    assert of_matrix([[1, 1]]).ml_degree() == 1
    with pytest.raises(tr.InputError, match="row of ones"):
        of_matrix([[1, 2, 3]]).ml_degree()
    with pytest.raises(tr.LimitError, match="upper bound"):
        of_matrix([[1, 1, 1], [0, 1, 10**6]]).ml_degree()


@pytest.mark.parametrize(
    ("levels", "facets", "degree"),
    [
        ([2] * 5, list(itertools.combinations(range(5), 2)), 6),
        ([2] * 5, [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (2, 4), (1, 4)], 4),
        ([3, 3, 4], NO_THREE_WAY, 6),
        ([2, 3, 2, 2], [(0, 1, 2), (0, 3), (1, 3), (2, 3)], 5),
    ],
)
def test_listing_by_degree_agrees_with_the_whole_basis(levels, facets, degree, monkeypatch):
    bases = []
    for by_degree in (True, False):
        monkeypatch.setattr(markov, "_is_quicker_by_degree", lambda *_, answer=by_degree: answer)
        bases.append(LogLinearModel(levels, facets).markov_basis(max_degree=degree))
        assert not bases[-1].complete
        assert f"Incomplete Markov basis, to degree {degree}" in repr(bases[-1])
        assert sum(orbit.size for orbit in bases[-1].orbits()) == len(bases[-1]) > 0
    assert bases[0] == bases[1]


def test_max_degree_serves_graphs_past_the_whole_basis():
    six = tr.ToricModel(nx.complete_graph(6))
    basis = six.markov_basis(max_degree=4)
    assert basis.counts_by_degree() == {4: 2800}  # sampling fibres gives 2,791 with a standard error of 26
    assert not (basis.to_numpy() @ np.array(six.design_matrix(), dtype=int).T).any()
    with pytest.raises(tr.LimitError, match="max_degree"):
        six.markov_basis(time_limit=0.05)
    with pytest.raises(tr.LimitError, match="max_degree"):
        tr.ToricModel(nx.complete_graph(9)).markov_basis()
    assert len(tr.ToricModel(nx.complete_graph(9)).markov_basis(max_degree=2)) == 0
    assert tr.ToricModel(nx.complete_graph(4)).markov_basis(max_degree=10**30).complete
    assert of_matrix([[3, 4, 5]]).markov_basis(max_degree=2).counts_by_degree() == {2: 1}
    with pytest.raises(tr.InputError, match="max_degree"):
        six.markov_basis(max_degree=0)


def test_a_graph_is_the_case_of_two_levels_and_pairs():
    graph = nx.cycle_graph("abcd")
    first, second = tr.ToricModel(graph), LogLinearModel(dict.fromkeys(graph, 2), graph.edges)
    for member in (
        "design_matrix",
        "parametrization",
        "lattice_basis",
        "markov_basis",
        "graver_basis",
        "degree",
    ):
        assert getattr(first, member)() == getattr(second, member)()
    assert tr.ToricModel(nx.path_graph(500)).dimension() == 999


@pytest.mark.parametrize(
    "model",
    [
        LogLinearModel([2, 3, 3], NO_THREE_WAY),
        LogLinearModel([2, 11]),
        of_matrix([[2, -1, 0, 3], [1, 1, 4, 0]]),
    ],
)
def test_the_parametrization_satisfies_each_binomial_however_it_is_written(model):
    values, lattice = model.parametrization(), model.lattice_matrix()
    assert (model.design_matrix() * lattice).is_zero_matrix
    assert lattice.shape[1] == len(model.symbols) - model.design_matrix().rank()
    for binomial in [*model.markov_basis()[-4:], *model.lattice_basis()[-4:]]:
        assert binomial.as_expr().xreplace(values) == 0
        for form in (binomial, binomial.as_expr(), str(binomial), sympy.latex(binomial)):
            assert model.check_binomial(form)
    assert not model.in_ideal(model.symbols[0] - model.symbols[-1])
    assert pickle.loads(pickle.dumps(model.symbols))[str(model.symbols[-1])[2:]] == model.symbols[-1]
    assert pickle.loads(pickle.dumps(model)).markov_basis() == model.markov_basis()


def test_a_failed_check_names_the_margin_or_the_row():
    model = LogLinearModel({"rating": ["A", "B", "C"], "default": 2})
    assert "the margin ('rating', 'C'): 1 against 0" in repr(model.check_binomial("p00*p21 - p01*p10"))
    assert repr(of_matrix(CUBIC).check_binomial("p0*p3 - p1**2")) == "<Fails row 1: 3 against 2>"
    assert of_matrix([[1, -1]]).in_ideal("p_0*p_1 - 1")
    with pytest.raises(tr.InputError, match="p_00 to p_21"):
        model.in_ideal("p00 - p30")
    assert "p0x0*p1x10" in LogLinearModel([2, 11]).export("macaulay2")


def test_a_matrix_may_come_in_any_container():
    array = np.array(CUBIC)
    forms = [array.astype(float), sympy.Matrix(CUBIC), pd.DataFrame(CUBIC), scipy.sparse.csr_array(array)]
    for form in [*forms, array.astype(np.uint8), array.astype(str).tolist(), list(array)]:
        assert of_matrix(form).design_matrix() == sympy.Matrix(CUBIC)
    model = of_matrix(array)
    array[1, 1] = 7
    assert model.markov_basis().counts_by_degree() == {2: 3}


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 1], [0, 0.5]], "row 1, column 1 .* whole number"),
        ([[1, float("nan")]], "row 0, column 1"),
        ([[1, None]], "row 0, column 1"),
        ([[sympy.Symbol("a"), 1]], "row 0, column 0"),
        ([[1, 1], [1]], "Row 1 of the matrix has 1 entries"),
        ([1, 2, 3], "list of rows"),
        ("cubic.mat", "list of rows"),
        ([], "empty"),
        ([[]], "empty"),
    ],
)
def test_a_bad_matrix_is_refused_by_place(matrix, message):
    with pytest.raises(tr.InputError, match=message):
        of_matrix(matrix)


@pytest.mark.parametrize(
    ("levels", "interactions", "message"),
    [
        ([2, 3], [(0, 2)], "names 2, which is not a variable"),
        ({"a": 2, "b": 2}, [("a", "c")], "names 'c'"),
        ([2, 3], [(0, 0)], "twice"),
        ([2, 3], (0, 1), "within a list"),
        ({"a": 2, "b": 2}, ("a", "b"), "list of tuples"),
        ([2, 2.5], [], "variable 1 is 2.5"),
        ([2, 1], [], "at least 2"),
        ({"a": ["x", "x"]}, [], "distinct"),
        ({"a": {"x", "y"}}, [], "no order"),
        (3, [], "Give a list"),
        ([], [], "empty"),
    ],
)
def test_bad_levels_and_interactions_are_refused_by_name(levels, interactions, message):
    with pytest.raises(tr.InputError, match=message):
        LogLinearModel(levels, interactions)


def test_large_models_are_refused_before_memory_is_taken():
    model = LogLinearModel([10] * 30, [(0, 1)])
    assert model.dimension() == 30 * 9 + 81
    for job in (
        model.design_matrix,
        model.markov_basis,
        model.graver_basis,
        model.degree,
        model.lattice_basis,
    ):
        with pytest.raises(tr.LimitError, match="cells"):
            job()
    for build in (lambda: LogLinearModel([10**12, 2]), lambda: of_matrix([[10**16, 1]])):
        with pytest.raises(tr.LimitError):
            build()
