"""The conditional test, against brute force, Fisher's test and the reference. All tables are made up."""

import math
from fractions import Fraction
from itertools import combinations_with_replacement

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.stats import fisher_exact

import toricrisk as tr

K4 = tr.ToricModel(nx.complete_graph(4))
TABLE = [60, 5, 4, 0, 6, 1, 0, 2, 3, 0, 1, 1, 0, 2, 1, 0]
SPARSE = [20, 0, 0, 2, 0, 2, 1, 0, 0, 1, 2, 0, 2, 0, 0, 1]
STATISTICS = ("probability", "pearson", "deviance")


@pytest.mark.parametrize("name", ["K4_defaults", "K4_sparse"])
def test_the_reference(reference, name):
    case = reference("general_toric")["conditional_tests"][name]
    for model in (K4, tr.LogLinearModel(case["levels"], case["facets"])):
        test, result = model.exact_test(case["table"]), model.estimate(case["table"])
        assert (test.p_value, test.fibre_size) == (
            sympy.Rational(case["p_probability_order"]),
            case["fibre_size"],
        )
        assert (result.dof, result.p_value) == pytest.approx((case["df"], case["G2"]["chi_square_p"]))
        assert result.counts()["fitted"].min() == pytest.approx(case["min_fitted"])
        for statistic, key in (("pearson", "X2"), ("deviance", "G2")):
            test = result.exact_test(statistic=statistic)
            assert (test.observed, float(test.p_value)) == pytest.approx(
                (case[key]["observed"], case[key]["exact_p"])
            )


def brute_force(matrix, table, fitted, ways):
    """Try every table of the same total."""
    matrix, cells = np.array(matrix, dtype=int), len(table)
    draws = np.array(list(combinations_with_replacement(range(cells), sum(table))))
    fibre = [
        np.bincount(row, minlength=cells) for row in draws[(matrix.T[draws].sum(1) == matrix @ table).all(1)]
    ]

    def weight(x):
        return math.prod(Fraction(way ** int(k), math.factorial(k)) for way, k in zip(ways, x, strict=True))

    scores = {
        "probability": lambda x: -math.log(weight(x)),
        "pearson": lambda x: sum(k * k / m for k, m in zip(x, fitted, strict=True) if k),
        "deviance": lambda x: sum(k * math.log(k / m) for k, m in zip(x, fitted, strict=True) if k),
    }
    tails = {name: sum(weight(x) for x in fibre if f(x) > f(table) - 1e-9) for name, f in scores.items()}
    return len(fibre), {name: sympy.Rational(tail / sum(map(weight, fibre))) for name, tail in tails.items()}


def assert_is_brute_force(result, matrix, ways):
    counts = result.counts()
    size, expected = brute_force(matrix, counts["observed"].to_numpy(), counts["fitted"], ways)
    for statistic in STATISTICS:
        test = result.exact_test(statistic=statistic)
        assert (test.fibre_size, test.p_value) == (size, expected[statistic])
        walked = result.exact_test(statistic=statistic, method="walk", steps=100_000, rng=1).p_value
        assert abs(float(walked) - test.p_value) <= 4 * getattr(walked, "standard_error", 0)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (tr.LogLinearModel([3, 3]), [2, 0, 0, 1, 2, 0, 0, 1, 2]),
        (tr.LogLinearModel([3, 3]), [3, 0, 1, 0, 0, 0, 1, 2, 1]),
        (tr.ToricModel(nx.path_graph(3)), [3, 0, 1, 1, 0, 2, 2, 0]),
        (tr.ToricModel(nx.empty_graph(3)), [5, 0, 0, 1, 0, 0, 1, 2]),
        (tr.LogLinearModel.from_matrix([[1] * 6, [-3, -1, 0, 2, 3, 8], [2] * 6]), [3, 0, 1, 4, 0, 2]),
    ],
)
def test_listing_and_walking_agree_with_brute_force(model, table):
    assert_is_brute_force(model.estimate(table), model.design_matrix(), [1] * len(table))


def test_sectors_weigh_a_count_by_its_arrangements():
    k = np.arange(6)
    history = pd.DataFrame({"B": [0, 0, 0, 0, 1, 3, 3, 2, 4, 1]})
    model, ways = tr.SectorModel({"B": 5}), [math.comb(5, x) for x in k]
    assert_is_brute_force(model.estimate(history), [k, k * (k - 1) // 2], ways)
    assert_is_brute_force(model.estimate(history, links=[]), [k], ways)
    assert model.exact_test(history).p_value == model.estimate(history).exact_test().p_value


@pytest.mark.parametrize("table", [[[3, 1], [1, 3]], [[10**7, 40], [55, 2]], [[700, 650], [610, 690]]])
def test_two_by_two_is_fishers_test(table):
    assert float(tr.LogLinearModel([2, 2]).exact_test(table).p_value) == pytest.approx(
        fisher_exact(table).pvalue
    )


def test_a_fibre_of_millions_is_summed_from_both_ends():
    table = [[6, 2, 1, 3], [1, 5, 4, 2], [2, 1, 7, 3], [4, 3, 1, 5]]
    model = tr.LogLinearModel([4, 4])
    listed, walked = model.exact_test(table), model.exact_test(table, method="walk", steps=10**6, rng=1)
    assert listed.fibre_size > 10**7
    assert abs(walked.p_value.value - listed.p_value) < 3 * walked.p_value.standard_error < 0.01


def test_a_large_fibre_is_walked_and_nears_the_chi_square_law():
    table = 2000 + np.random.default_rng(1).integers(-70, 70, 16)
    test = K4.exact_test(table, statistic="pearson", steps=10**6, rng=1)
    assert (test.steps, test.fibre_size) == (10**6, None)
    assert test.p_value.value == pytest.approx(K4.estimate(table).p_value, abs=0.012)
    assert test.p_value.standard_error < 0.004
    with pytest.raises(tr.LimitError, match="too many tables"):
        K4.exact_test(1000 * table, method="list")


def coverage(model, table, steps, runs):
    result = model.estimate(table)
    truth = float(result.exact_test().p_value)
    walks = [result.exact_test(method="walk", steps=steps, rng=seed).p_value for seed in range(runs)]
    return np.array([(walk.value - truth) / walk.standard_error for walk in walks])


@pytest.mark.slow
@pytest.mark.parametrize(("table", "is_rare"), [(TABLE, False), (SPARSE, True)])
def test_the_error_bar_covers(table, is_rare):
    scores = coverage(K4, table, 200_000, 200)
    assert np.mean(np.abs(scores) < 1.96) >= 0.92
    assert is_rare or scores.std() > 0.85


def test_a_tail_that_was_never_reached_has_an_error_and_a_slow_walk_a_warning():
    p = tr.LogLinearModel([2, 2]).exact_test([90, 1, 2, 80], method="walk", steps=20_000, rng=1).p_value
    assert p.value == 0 < p.standard_error < 0.01
    with pytest.warns(tr.ToricRiskWarning, match="mixes slowly"):
        K4.exact_test(SPARSE, method="walk", steps=1000, rng=1)


def test_a_seed_fixes_the_walk():
    first, again, other = (K4.exact_test(TABLE, method="walk", steps=10**5, rng=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "option", [{"statistic": "chi"}, {"method": "mcmc"}, {"steps": 10}, {"rng": "x"}, {"time_limit": -1}]
)
def test_bad_options_are_named(option):
    with pytest.raises(tr.InputError, match=next(iter(option))):
        K4.exact_test(TABLE, **option)
