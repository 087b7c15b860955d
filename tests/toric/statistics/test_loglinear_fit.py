"""`LogLinearModel.fit`, against closed forms, proportional fitting and the fit of a graph."""

import pickle
from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.spatial import ConvexHull

import toricrisk as tr

PAIRS = [(0, 1), (0, 2), (1, 2)]
LINE = [[1, 1, 1], [0, 1, 2]]


def margins_of(table, facets):
    axes = set(range(table.ndim))
    return {facet: table.sum(axis=tuple(axes - set(facet))) for facet in facets}


def proportional_fit(table, facets):
    fitted = np.full(table.shape, 1 / table.size)
    for _ in range(300):
        for facet in facets:
            rest = tuple(set(range(table.ndim)) - set(facet))
            fitted *= table.sum(rest, keepdims=True) / fitted.sum(rest, keepdims=True)
    return fitted


def test_margins_give_the_law_of_proportional_fitting():
    table = np.random.default_rng(1).dirichlet(np.full(24, 3)).reshape(2, 3, 4)
    model = tr.LogLinearModel([2, 3, 4], PAIRS)
    fit = model.fit(margins_of(table, PAIRS))
    assert fit.probabilities().to_numpy() == pytest.approx(proportional_fit(table, PAIRS).ravel(), rel=1e-11)
    assert fit.probabilities(2, 0).to_numpy() == pytest.approx(table.sum(1).T.ravel(), rel=1e-11)
    assert fit.probability({1: 2}) == pytest.approx(table[:, 2].sum(), rel=1e-11)
    by_rows = model.fit(np.array(model.design_matrix(), dtype=float) @ table.ravel())
    assert by_rows.probability((1, 2, 3)) == pytest.approx(fit.probability("123"), rel=1e-10)


@pytest.mark.parametrize("precision", [40, "exact"])
def test_a_graph_is_one_case(precision):
    means = ["0.1", "0.2", "0.3", "0.05", "0.07", "0.12"]
    graph = tr.ToricModel(nx.complete_graph(3)).fit(
        means[:3], dict(zip(PAIRS, means[3:], strict=True)), precision=precision
    )
    table = tr.LogLinearModel([2, 2, 2], PAIRS).fit([*means, 1], precision=precision)
    for mine, theirs in [
        *zip(table.probabilities(), graph.probabilities(), strict=True),
        (table.parameters["0:2"], graph.couplings[0, 2]),
    ]:
        assert abs(sympy.N(mine, 50) / sympy.N(theirs, 50) - 1) < 1e-38
    if precision == "exact":
        assert table.minimal_polynomial("111") == graph.minimal_polynomial("111")


def test_a_matrix_has_its_closed_form():
    # theta solves (theta + 2 theta^2) / (1 + theta + theta^2) = 1/2.
    theta = (sympy.sqrt(13) - 1) / 6
    expected = [theta**k / (1 + theta + theta**2) for k in range(3)]
    for matrix, means in ((LINE, [1, "1/2"]), ([[2, 1, 0], [0, 1, 2], [-3, -2, -1]], ["3/2", "1/2", "-5/2"])):
        model = tr.LogLinearModel.from_matrix(matrix)
        for precision in (60, "exact"):
            found = model.fit(means, precision=precision).probabilities()
            assert all(abs(sympy.N(x, 70) - y.n(70)) < 1e-59 for x, y in zip(found, expected, strict=True))
    fit = tr.LogLinearModel.from_matrix(LINE).fit([1, "1/2"], precision="exact")
    assert fit.minimal_polynomial(1).as_expr() == sympy.minimal_polynomial(expected[1], sympy.Symbol("x"))
    assert expected[1] in fit.isolating_interval(1)
    assert float(fit.parameters[1]) == pytest.approx(float(sympy.log(theta)))


def test_a_decomposable_model_is_rational():
    table = np.arange(1, 13).reshape(2, 3, 2) * Fraction(1, 78)
    margins = margins_of(table, [(0, 1), (1, 2)])
    fit = tr.LogLinearModel([2, 3, 2], [(0, 1), (1, 2)]).fit(margins, precision="exact")
    expected = margins[0, 1][:, :, None] * margins[1, 2] / table.sum((0, 2))[:, None]
    assert fit.probabilities().tolist() == [*map(sympy.Rational, expected.ravel())]


@pytest.mark.parametrize("mean", ["1e-200", "1e-7", "999.99999999999999999999", "3"])
def test_lopsided_means_keep_their_digits(mean):
    values = [0, 1, 7, 1000]
    model = tr.LogLinearModel.from_matrix([[1] * 4, values])
    digits = model.fit([1, mean], precision=40).probabilities()
    assert abs(digits @ values / sympy.Rational(mean) - 1) < 1e-38
    assert abs(sympy.log(digits[2] / digits[0]) / sympy.log(digits[1] / digits[0]) - 7) < 1e-30
    for rough, fine in zip(model.fit([1, mean]).probabilities(), digits, strict=True):
        assert fine < 1e-290 or rough == pytest.approx(float(fine), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(8))
def test_a_face_is_found_from_the_means_alone(seed):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([rng.integers(-30, 31, (3, 9)), np.ones(9, dtype=int)])
    face = ConvexHull(matrix[:3].T).simplices[0][: 1 + seed % 3]
    chances = np.zeros(9, dtype=object)
    chances[face] = [Fraction(1), Fraction(2), Fraction(1, 1000)][: len(face)]
    chances = chances / chances.sum()
    fit = tr.LogLinearModel.from_matrix(matrix).fit(matrix @ chances)
    assert fit.probabilities().to_numpy() == pytest.approx(chances.astype(float), rel=1e-9, abs=0)


def test_impossible_margins_come_with_an_inequality():
    apart = [["0.05", "0.45"], ["0.45", "0.05"]]
    with pytest.raises(tr.InfeasibleError, match=r"Every law obeys P\(0=1\) \+ P\(1=1\) \+ P\(2=1\) <= 1 \+"):
        tr.LogLinearModel([2, 2, 2], PAIRS).fit(dict.fromkeys(PAIRS, apart))
    with pytest.raises(tr.InfeasibleError, match=r"E\(row 1\) <= 5") as caught:
        tr.LogLinearModel.from_matrix([[1, 1, 1], [3, 4, 5]]).fit([1, 6])
    assert caught.value.inequality.rhs == 5


def test_labels_losses_and_samples():
    model = tr.LogLinearModel({"grade": ["A", "B", "D"], "other": 2})
    fit = model.fit(
        {"grade": pd.Series({"D": "0.1", "A": "0.6", "B": "0.3"}), "other": ["0.8", "0.2"]}, precision=20
    )
    assert list(fit.parameters) == ["grade[B]", "grade[D]", "other"]
    assert float(fit.parameters["grade[D]"]) == pytest.approx(np.log(1 / 6))
    loss = fit.losses(lambda grade, other: {"A": 0, "B": Fraction(1, 2), "D": 10}[grade] + 3 * other)
    assert [float(loss.mean()), float(loss.sf(10))] == pytest.approx([0.15 + 1 + 0.6, 0.02])
    assert pickle.loads(pickle.dumps(fit)).probability(("D", 1)) == fit.probability(
        {"other": 1, "grade": "D"}
    )
    draws = fit.sample(20_000, rng=1)
    assert (draws["grade"] == "B").mean() == pytest.approx(0.3, abs=0.013)
    assert model.estimate(draws).parameters["other"] == pytest.approx(np.log(0.25), abs=0.07)


@pytest.mark.parametrize(
    ("marginals", "message"),
    [
        ({(0, 1): [[0.25] * 2] * 2}, r"no table for \(1, 2\)"),
        ({(0, 2): [[0.25] * 2] * 2}, "not an interaction"),
        ({(0, 5): [[0.25] * 2] * 2}, "5 is not a variable"),
        ({(0, 1): [[1, 2], [3, 4]]}, "sum to 10.*estimate"),
        ({(0, 1): [[1, 1], [-1, 0]]}, r"Entry \[1, 0\].*negative"),
        ({(0, 1): [0.5, 0.5]}, "shape"),
        ({(0, 1): [[0.25] * 2] * 2, (1, 2): [[0.1] * 2, [0.4] * 2]}, r"P\(1 = 1\) is 0.5.*but 0.8"),
        ([0.5] * 8, "8 values.*6 rows"),
        ([0.5] * 6, "row 5 is 0.5"),
        ("half", "Give a list"),
    ],
)
def test_bad_marginals_are_named(marginals, message):
    with pytest.raises(tr.InputError, match=message):
        tr.LogLinearModel([2, 2, 2], [(0, 1), (1, 2)]).fit(marginals)


def test_limits():
    with pytest.raises(tr.InputError, match="span the row of ones"):
        tr.LogLinearModel.from_matrix([[1, 2, 3]]).estimate([1, 2, 3])
    with pytest.raises(tr.LimitError, match="parameters"):
        tr.LogLinearModel([50, 50], [(0, 1)]).fit({})
    with pytest.raises(tr.LimitError, match="entries"):
        tr.LogLinearModel([2] * 40).fit({})
    with pytest.raises(tr.LimitError, match="256 cells"):
        tr.LogLinearModel([20, 20]).estimate([1] * 400, precision="exact")
