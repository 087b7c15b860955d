"""Estimates, against a Poisson regression, linear programs and closed forms. All data are made up."""

import math
import pickle
from itertools import combinations, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy
from scipy.optimize import linprog
from scipy.stats import binom, chi2

import toricrisk as tr

PAIRS = [(0, 1), (0, 2), (1, 2)]
K4 = tr.ToricModel(nx.complete_graph(4))
TABLE = [60, 5, 4, 0, 6, 1, 0, 2, 3, 0, 1, 1, 0, 2, 1, 0]


def regression(matrix, counts, offset=None):
    """The last row of the matrix is the ones."""
    model = sm.GLM(np.ravel(counts), np.array(matrix, dtype=float).T, sm.families.Poisson(), offset=offset)
    return model.fit(method="newton", tol=1e-13, start_params=model.fit().params)


def assert_agrees(result, peer):
    assert result.parameters.to_numpy(float) == pytest.approx(peer.params[:-1], rel=1e-7, abs=1e-9)
    assert result.standard_errors.to_numpy(float) == pytest.approx(peer.bse[:-1], rel=1e-7)
    assert result.covariance().to_numpy() == pytest.approx(peer.cov_params()[:-1, :-1], rel=1e-6, abs=1e-10)
    assert [float(result.deviance), float(result.pearson)] == pytest.approx(
        [peer.deviance, peer.pearson_chi2]
    )
    assert result.dof == peer.df_resid
    frame = result.to_frame("0.9")
    assert frame[["lower", "upper"]].to_numpy() == pytest.approx(peer.conf_int(0.1)[:-1], rel=1e-6, abs=1e-8)
    assert frame["p_value"].to_numpy() == pytest.approx(peer.pvalues[:-1], rel=1e-4)
    assert result.counts()["fitted"].to_numpy(float) == pytest.approx(peer.mu, rel=1e-7)
    log_likelihood = peer.model.endog @ np.log(peer.mu / peer.mu.sum())
    size, total = len(frame), peer.model.endog.sum()
    assert [float(x) for x in (result.log_likelihood, result.aic, result.bic)] == pytest.approx(
        [log_likelihood, 2 * size - 2 * log_likelihood, size * math.log(total) - 2 * log_likelihood]
    )


@pytest.mark.parametrize("precision", ["float64", 25])
@pytest.mark.parametrize(
    "model",
    [
        K4,
        tr.ToricModel(nx.cycle_graph(5)),
        tr.ToricModel(nx.star_graph(3)),
        tr.LogLinearModel([3, 2, 4], PAIRS),
        tr.LogLinearModel([2] * 4, [(0, 1, 2), (2, 3)]),
        tr.LogLinearModel.from_matrix([[-2, 0, 1, 3, 7, 9], [4, 0, 1, 9, 49, 81], [1] * 6]),
    ],
    ids=repr,
)
def test_estimates_are_those_of_a_poisson_regression(model, precision):
    matrix = model.design_matrix()
    counts = 1 + np.random.default_rng(3).geometric(0.03, matrix.cols)
    assert_agrees(model.estimate(counts, precision=precision), regression(matrix, counts))


def test_the_berkeley_admissions(reference):
    case = reference("general_toric")["real_tables"]["UCBAdmissions"]
    model = tr.LogLinearModel(case["levels"], case["facets"])
    rough, fine = model.estimate(case["table"]), model.estimate(case["table"], precision=12)
    assert (str(fine.deviance), str(fine.pearson), fine.dof) == (
        case["deviance"],
        case["pearson"],
        case["df"],
    )
    assert [rough.deviance, rough.pearson] == pytest.approx(
        [float(fine.deviance), float(fine.pearson)], rel=1e-10
    )
    assert_agrees(rough, regression(model.design_matrix(), case["table"]))


def test_a_two_by_two_table_exactly():
    for model in (tr.ToricModel(nx.path_graph(2)), tr.LogLinearModel([2, 2], [(0, 1)])):
        result = model.estimate([50, 7, 4, 3], precision="exact")
        assert (
            sympy.expand_log(result.parameters["0:1"] - sympy.log(sympy.Rational(150, 28)), factor=True).n(
                30, chop=True
            )
            == 0
        )
        assert result.standard_errors["0:1"] ** 2 == sum(sympy.Rational(1, x) for x in (50, 7, 4, 3))
        assert (result.deviance, result.pearson, result.dof, result.p_value) == (0, 0, 0, 1)
        assert result.counts()["fitted"].tolist() == [50, 7, 4, 3]
        assert "1.67843" in str(result.summary())
    independent = tr.LogLinearModel([2, 2]).estimate([50, 7, 4, 3], precision="exact")
    assert independent.pearson == sympy.Rational(64 * (150 - 28) ** 2, 57 * 7 * 54 * 10)


def test_zeros_are_proved():
    result = tr.LogLinearModel([2, 3]).estimate([[2, 4, 6], [2, 4, 6]], precision=20)
    assert (result.deviance, result.pearson, result.parameters["0"]) == (0, 0, 0)
    nearly = tr.LogLinearModel([2, 2]).estimate([10**9, 10**9, 10**9, 10**9 + 1])
    assert [nearly.deviance, nearly.pearson] == pytest.approx([1 / 4e9] * 2, rel=1e-8, abs=0)


def test_every_form_of_the_data_is_one_table():
    states = list(product((0, 1), repeat=4))
    rows = pd.DataFrame(np.repeat(states, TABLE, axis=0)).sample(frac=1, random_state=1)
    forms = [
        rows.to_numpy(),
        rows.to_numpy().tolist(),
        rows[[2, 0, 3, 1]].astype(bool).assign(year=2000),
        rows.astype(float).rename(columns=str),
        rows[[3, 1, 0, 2]].value_counts(),
        rows.groupby([0, 1, 2, 3]).size().unstack(fill_value=0),
        np.reshape(TABLE, (2, 2, 2, 2)).astype(float),
        pd.Series(TABLE),
        {f"{state:04b}": count for state, count in enumerate(TABLE) if count},
    ]
    for data in forms:
        assert K4.estimate(data).counts()["observed"].tolist() == TABLE
    assert (
        K4.estimate(pd.DataFrame(states).assign(n=TABLE), frequency="n").counts()["observed"].tolist()
        == TABLE
    )
    assert "Columns not used: 'year'" in str(K4.estimate(forms[2]).summary())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([5, -1, 2, 3], r"count of cell \(0, 1\) is -1"),
        ([5, 1, None, 3], r"cell \(1, 0\) is missing"),
        (np.array([5, 1, 2, np.nan]), r"cell \(1, 1\) is missing"),
        (np.ma.masked_equal([5, 1, 2, 9], 9), r"cell \(1, 1\) is missing"),
        ([5, 1.5, 2, 3], "whole number"),
        ([0, 0, 0, 0], "no observations"),
        ([1, 2, 3], "4 counts"),
        ([[1, 0], [0, 1]], "observations or counts"),
        (
            pd.DataFrame({"A": [0, 2], "B": [1, 1]}, ["x", "y"]),
            "Row 'y', column 'A' of the data is 2.*0 or 1",
        ),
        (pd.DataFrame({"A": [0, 1], "B": [1, None]}), "Row 1, column 'B' of the data is missing"),
        (pd.DataFrame({"A": [0, 1], "b": [1, 1]}), "no column for 'B'"),
        (pd.DataFrame({"A": [], "B": []}), "no observations"),
        (pd.DataFrame([[0, 1, 1]], columns=["A", "B", "B"]), "no one column for 'B'"),
        (pd.DataFrame({"A": [0], "B": [1], "Count": [7]}), "frequency='Count'"),
        ({"01": 1, (0, 1): 2}, "twice"),
        ({"012": 1}, "a level for each"),
        ("data.csv", "read_csv"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(tr.InputError, match=message):
        tr.ToricModel(nx.Graph([("A", "B")])).estimate(data)


def cells_that_can_be_filled(matrix, counts):
    units = np.eye(len(counts))
    return np.array([linprog(-unit, A_eq=matrix, b_eq=matrix @ counts).fun < -1e-7 for unit in units])


@pytest.mark.parametrize("seed", range(12))
def test_the_boundary_is_that_of_linear_programs(seed):
    rng = np.random.default_rng(seed)
    links = [pair for pair in combinations(range(4), 2) if rng.random() < 0.8]
    graph = nx.empty_graph(4)
    graph.add_edges_from(links)
    counts = rng.multinomial(rng.integers(2, 16), rng.dirichlet(np.full(16, 0.5)))
    matrix = np.array(tr.ToricModel(graph).design_matrix(), dtype=float)
    face = cells_that_can_be_filled(matrix, counts)
    rank = np.linalg.matrix_rank(matrix[:, face])
    is_fixed = [
        np.linalg.matrix_rank(np.delete(matrix[:, face], k, 0)) < rank for k in range(len(matrix) - 1)
    ]
    results = [model.estimate(counts) for model in (tr.ToricModel(graph), tr.LogLinearModel([2] * 4, links))]
    for result in results:
        fitted = result.counts()["fitted"].to_numpy()
        assert (fitted > 0).tolist() == face.tolist()
        assert matrix @ fitted == pytest.approx(matrix @ counts)
        assert (result.dof, result.on_boundary) == (face.sum() - rank, not face.all())
        assert (
            np.isfinite(result.parameters).tolist()
            == np.isfinite(result.standard_errors).tolist()
            == is_fixed
        )
        errors = np.sqrt(np.abs(np.linalg.pinv(matrix * fitted @ matrix.T, 1e-11).diagonal()[:-1]))
        assert result.standard_errors[is_fixed].to_numpy() == pytest.approx(errors[is_fixed])
    np.testing.assert_allclose(results[0].parameters, results[1].parameters, atol=1e-10)


@pytest.mark.parametrize("is_opposite", [False, True])
def test_a_firm_beside_two_that_move_as_one(is_opposite):
    rows = pd.DataFrame([[0, 0]] * 5 + [[0, 1]] * 3 + [[1, 0]] * 2 + [[1, 1]])
    rows[2] = rows[1] ^ is_opposite
    graph, table = (
        m.estimate(rows) for m in (tr.ToricModel(nx.complete_graph(3)), tr.LogLinearModel([2] * 3, PAIRS))
    )
    np.testing.assert_allclose(
        [graph.law.fields[0], table.parameters["0"]], np.nan if is_opposite else math.log(2 / 5)
    )


def test_infinite_and_open_parameters():
    result = tr.ToricModel(nx.path_graph("ABC")).estimate({"000": 20, "100": 3, "010": 2})
    np.testing.assert_allclose(
        result.parameters, [math.log(3 / 20), math.log(2 / 20), -np.inf, -np.inf, np.nan]
    )
    assert result.law.probability("110") == 0
    assert "5 of the 8 cells get probability 0" in str(result.summary())
    # No margin of this table is empty, yet the two empty cells stay so.
    hidden = tr.LogLinearModel([2, 2, 2], PAIRS).estimate([0, 3, 4, 5, 6, 7, 8, 0], precision=20)
    assert (hidden.on_boundary, hidden.dof, hidden.deviance) == (True, 0, 0)
    assert hidden.parameters.tolist() == [sympy.oo] * 3 + [-sympy.oo] * 3
    # When three firms only default together, any one coupling may stay finite.
    together = tr.ToricModel(nx.complete_graph(3)).estimate({"000": 9, "111": 1})
    np.testing.assert_equal(together.parameters.to_numpy(), [-np.inf] * 3 + [np.nan] * 3)


def test_likelihood_ratios():
    small, large = (
        tr.ToricModel(nx.Graph([(3, 2), (1, 0), (1, 2)])),
        tr.LogLinearModel([2] * 4, [(0, 1, 2), (2, 3)]),
    )
    counts = 1 + np.random.default_rng(5).geometric(0.05, 16)
    rows = pd.DataFrame(np.repeat(list(product((0, 1), repeat=4)), counts, axis=0))
    path = tr.ToricModel(nx.path_graph(4))
    drop = (
        regression(path.design_matrix(), counts).deviance - regression(large.design_matrix(), counts).deviance
    )
    bare = tr.LogLinearModel.from_matrix(large.design_matrix()).estimate(counts)
    for first, second in ((small.estimate(rows), large.estimate(rows)), (bare, path.estimate(counts))):
        test = first.likelihood_ratio_test(second)
        assert (test.statistic, test.dof, test.p_value) == pytest.approx((drop, 2, chi2.sf(drop, 2)))
    for other in (K4.estimate(rows), tr.ToricModel(nx.cycle_graph(4)).estimate(rows)):
        with pytest.raises(tr.InputError, match="Neither model"):
            bare.likelihood_ratio_test(other)
    with pytest.raises(tr.InputError, match="same data"):
        path.estimate(counts).likelihood_ratio_test(K4.estimate(counts[::-1]))


@pytest.mark.parametrize("firms", [5, 30])
def test_a_firm_that_never_defaults_adds_no_degree_of_freedom(firms):
    rows = pd.DataFrame(np.random.default_rng(2).random((200, firms)) < 0.3)
    rows[0] = False
    small, large = (tr.ToricModel(graph(firms)).estimate(rows) for graph in (nx.empty_graph, nx.cycle_graph))
    test = small.likelihood_ratio_test(large)
    assert (test.dof, small.dof) == (firms - 2, 2 ** (firms - 1) - firms)
    pairs = (pd.crosstab(rows[k], rows[k + 1]) for k in range(1, firms - 1))
    assert test.statistic == pytest.approx(
        sum(tr.LogLinearModel([2, 2]).estimate(x.to_numpy()).deviance for x in pairs)
    )


def test_a_large_graph_needs_no_list_of_states():
    model = tr.ToricModel(nx.cycle_graph(60))
    result = model.estimate(model.fit(pd="0.2", joint="0.08").sample(3000, rng=1))
    truth = model.fit(pd="0.2", joint="0.08")
    z = (result.parameters - [*truth.fields.values(), *truth.couplings.values()]) / result.standard_errors
    assert 0.8 < z.std() < 1.2
    assert result.dof == 2**60 - 121
    assert "P(chi-square" not in str(result.summary())
    with pytest.raises(tr.LimitError, match="likelihood_ratio_test"):
        result.exact_test()


def test_the_stepwise_choice_finds_a_planted_graph_and_stops_at_a_local_best():
    planted = nx.cycle_graph(4)
    planted.add_nodes_from([4, 5])
    planted.add_edge(3, 4)
    rows = tr.ToricModel(planted).fit(pd="0.2", joint="0.08").sample(3000, rng=4)
    candidates = nx.complete_graph(6)
    nx.set_node_attributes(candidates, 2, "exposure")
    chosen = tr.ToricModel(candidates).select(rows)
    assert set(chosen.model.links) == set(planted.edges)
    assert chosen.steps["bic"].is_monotonic_decreasing
    assert chosen.steps["bic"].iloc[-1] == pytest.approx(chosen.bic, rel=1e-12)
    assert chosen.law.losses().mean() == pytest.approx(2 * rows.sum(axis=1).mean())
    for link in candidates.edges:
        other = planted.copy()
        (other.remove_edge if other.has_edge(*link) else other.add_edge)(*link)
        assert tr.ToricModel(other).estimate(rows).bic > chosen.bic
    assert set(tr.ToricModel(nx.star_graph(5)).select(rows, criterion="aic").model.links) >= {(0, 1), (0, 3)}


def test_a_link_is_dropped_once_others_explain_it():
    graph = nx.complete_bipartite_graph(2, 4)
    rows = tr.ToricModel(graph).law(fields=0, couplings="0.4", spins=True).sample(5000, rng=1)
    chosen = tr.ToricModel(nx.complete_graph(6)).select(rows)
    assert ("drop", (0, 1)) in zip(chosen.steps["action"], chosen.steps["link"], strict=True)
    assert set(chosen.model.links) == set(graph.edges)


def test_names_stay_text_and_results_pickle():
    result = tr.ToricModel(nx.Graph([("<b>", "x&y")])).estimate([9, 3, 2, 2], precision=20)
    assert "<b>" not in result._repr_html_()
    assert "&lt;b&gt;:x&amp;y" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).standard_errors.equals(result.standard_errors)


def long_history(wide, obligors):
    table = wide.rename_axis("period").reset_index().melt("period", var_name="sector", value_name="defaults")
    return table.assign(obligors=table["sector"].map(obligors))


def test_sectors_are_a_poisson_regression_with_an_offset():
    sizes = {"A": 3, "B": 4}
    model = tr.SectorModel(sizes)
    wide = model.fit(pd={"A": "0.2", "B": "0.3"}, default_correlation="0.1").sample(400, rng=1)
    a, b = np.array(list(product(range(4), range(5)))).T
    counts = np.bincount(5 * wide["A"] + wide["B"], minlength=20)
    matrix = [a, b, a * (a - 1) / 2, a * b, b * (b - 1) / 2, a**0]
    peer = regression(matrix, counts, np.log(binom.pmf(a, 3, 0.5) * binom.pmf(b, 4, 0.5)))
    long = long_history(wide, sizes)
    for history in (wide, long, tr.DefaultHistory.from_frame(long)):
        assert_agrees(model.estimate(history), peer)
    alone = model.estimate(long, links=[])
    expected = sum(binom.logpmf(wide[s], n, wide[s].mean() / n).sum() for s, n in sizes.items())
    test = alone.likelihood_ratio_test(model.estimate(wide))
    assert (alone.log_likelihood, test.dof) == pytest.approx((expected, 3))
    assert test.statistic == pytest.approx(2 * (model.estimate(wide).log_likelihood - expected))


def test_sectors_on_the_boundary():
    model, wide = tr.SectorModel({"A": 5, "B": 6}), pd.DataFrame({"A": [0] * 6, "B": [0, 1, 2, 0, 3, 1]})
    result = model.estimate(wide)
    alone = tr.SectorModel({"B": 6}).estimate(wide)
    np.testing.assert_allclose(
        result.parameters[["A", "B", "B:B", "A:B"]], [-np.inf, *alone.parameters, np.nan]
    )
    assert result.dof == alone.dof == 4
    assert model.estimate(wide, links=[]).likelihood_ratio_test(result).dof == 1


def test_changing_cohorts_give_moments_whose_errors_cover():
    model, rng = tr.SectorModel({"B": 8}), np.random.default_rng(0)
    truth = model.fit(pd="0.2", joint="0.06")  # the moments of a beta(1.4, 5.6) default rate
    scores = []
    for _ in range(100):
        obligors = rng.integers(10, 60, 150)
        history = pd.DataFrame({"period": range(150), "sector": "B", "obligors": obligors})
        history["defaults"] = rng.binomial(obligors, rng.beta(1.4, 5.6, 150))
        result = model.estimate(history)
        scores.append(
            (result.parameters - [truth.fields["B"], truth.couplings["B", "B"]]) / result.standard_errors
        )
    assert np.all((np.abs(scores) < 1.96).mean(axis=0) >= 0.89)
    assert np.all(np.std(scores, axis=0) > 0.8)
    assert result.law.defaults().sf(3) == pytest.approx(
        model.fit(**model.marginals_from(history)).defaults().sf(3)
    )
    assert "by moments" in str(result.summary())
    for question in (lambda: result.aic, lambda: model.exact_test(history)):
        with pytest.raises(tr.InputError, match="no likelihood"):
            question()
    with pytest.raises(tr.InputError, match="1 obligors in 'B' for the period 0"):
        model.estimate(history.assign(obligors=1, defaults=0))
