"""CreditRisk+ with correlated sectors. The books are made up."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close

EXPOSURE, PD = [3, 1, 4, 2, 5, 2], ["0.03", "0.11", "0.02", "0.07", "0.013", "0.05"]
WEIGHTS = {"X": [1, "0.5", 0, 0, "0.2", 0], "Y": [0, "0.3", 1, "0.6", 0, 0], "Z": [0, 0, 0, "0.4", "0.7", 1]}
BOOK = tr.Portfolio(EXPOSURE, PD, weights=WEIGHTS)
VARIANCE = {"X": "0.5", "Y": "0.8", "Z": "1.3"}
MATRIX = {("X", "Y"): "0.5", ("X", "Z"): "0.2", ("Y", "Z"): "0.35"}


def plain(model):
    """The model of independent sectors that `gammas` describes."""
    table = model.gammas(precision="exact")
    own = {name: sympy.Matrix([Rational(x) for x in column]) for name, column in WEIGHTS.items()}
    weights = {
        gamma: list(sum((own[name] * row[name] for name in own), sympy.zeros(6, 1)))
        for gamma, row in table.iterrows()
    }
    return tr.CreditRiskPlus(tr.Portfolio(EXPOSURE, PD, weights=weights), table["variance"])


def random_matrix(size, seed):
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([rng.uniform(0.45, 0.8, size), rng.uniform(-0.3, 0.3, size)])
    matrix = np.round(loadings @ loadings.T, 2)
    np.fill_diagonal(matrix, 1)
    return pd.DataFrame(matrix)


def one_each(size):
    return tr.Portfolio(range(1, size + 1), "0.04", sector=list(range(size)))


def test_one_variance_and_one_correlation_give_a_common_gamma_and_one_for_each_sector():
    v, r, z = sympy.symbols("v r z", positive=True)
    model = tr.CreditRiskPlus(tr.Portfolio([1, 2], "0.1", sector=["X", "Y"]), v, sector_correlation=r)
    x, y = (z - 1) / 10, (z**2 - 1) / 10
    expected = (1 - v * (x + y)) ** (-r / v) * ((1 - v * x) * (1 - v * y)) ** ((r - 1) / v)
    point = {v: Rational(7, 10), r: Rational(3, 10), z: Rational(2, 7)}
    assert abs((model.pgf(z) - expected).subs(point).evalf(40, maxn=60)) < 1e-35
    assert model.matched_covariance().to_numpy().tolist() == [[v, r * v], [r * v, v]]
    for value in (0, Rational(3, 10), 1):
        number = tr.CreditRiskPlus(model.portfolio, "0.7", sector_correlation=value).losses(precision=20)
        assert_close(number.pmf(2), model.losses().pmf(2).subs(r, value).subs(v, point[v]), 20)
        assert_close(number.var(), model.losses().var().subs(r, value).subs(v, point[v]), 20)


@pytest.mark.parametrize("precision", ["float64", 25])
def test_every_member_is_that_of_the_plain_model_on_the_gammas(precision):
    model = tr.CreditRiskPlus(BOOK, VARIANCE, sector_correlation=MATRIX)
    questions = [
        lambda m, p: m.losses(precision=p).sf([0, 7, 30]),
        lambda m, p: m.contributions("std", precision=p),
        lambda m, p: m.contributions("expected_shortfall", "0.99", precision=p),
        lambda m, p: [m.joint_pd(0, 3, precision=p), m.default_correlation(1, 4, precision=p)],
        lambda m, p: m.given(defaulted=0, survived=2).default_probabilities(precision=p),
        lambda m, p: m.given(survived=1, factor={"common": "99%"}).contributions("mean", precision=p),
        lambda m, p: m.sensitivities(level="0.99", precision=p).pd,
        lambda m, p: m.sensitivities(level="0.99", precision=p).dependence,
    ]
    other = plain(model)
    for question in questions:
        for actual, expected in zip(question(model, precision), question(other, 28), strict=True):
            assert_close(actual, expected, precision)


def test_the_variance_and_its_split_by_sector_follow_from_the_covariance():
    model = tr.CreditRiskPlus(BOOK, VARIANCE, sector_correlation=MATRIX)
    weights, sizes = pd.DataFrame(WEIGHTS).astype(float), np.array(EXPOSURE)
    rates = weights.mul(np.array(PD, float), axis=0)
    means, scales = sizes @ rates, np.sqrt([0.5, 0.8, 1.3])
    wanted = np.array([[1, 0.5, 0.2], [0.5, 1, 0.35], [0.2, 0.35, 1]]) * np.outer(scales, scales)
    assert model.matched_covariance().to_numpy() == pytest.approx(wanted, rel=1e-14)
    assert (model.unmatched_covariance(precision="exact") == 0).all(axis=None)
    parts = model.contributions("std", by="sector") * model.losses().std()
    assert list(parts.index) == ["specific", "X", "Y", "Z"]
    assert parts.iloc[1:].to_numpy() == pytest.approx(sizes**2 @ rates + means * (wanted @ means), rel=1e-12)
    single = tr.CreditRiskPlus(BOOK, VARIANCE, sector_correlation=MATRIX, single_sector=True)
    assert len(single.gammas()) == 1
    assert_close(single.losses(precision=30).var(), model.losses(precision="exact").var(), 30)
    assert means @ single.unmatched_covariance() @ means == pytest.approx(0, abs=1e-15)
    assert single.given(factor="99%").losses().mean() == single.given(factor={"Y": "99%"}).losses().mean()


@pytest.mark.parametrize("correlation", ["0.45", MATRIX])
def test_each_sector_by_itself_stays_negative_binomial(correlation):
    for k, (name, v) in enumerate(VARIANCE.items()):
        book = tr.Portfolio(np.eye(3, dtype=int)[k], "0.3", sector=list(VARIANCE))
        law = tr.CreditRiskPlus(book, VARIANCE, sector_correlation=correlation).losses()
        expected = stats.nbinom(1 / float(v), 1 / (1 + 0.3 * float(v))).pmf(range(12))
        assert law.pmf(range(12)) == pytest.approx(expected, rel=1e-12), name


def test_a_calm_sector_is_diluted_and_the_tail_does_not_jump_there():
    book, variance = one_each(3), {0: "0.25", 1: 1, 2: "0.64"}
    near = [
        tr.CreditRiskPlus(book, variance, sector_correlation=r) for r in ("0.4999999", "0.5", "0.5000001")
    ]
    assert [model.gammas(precision="exact")[0].sum() for model in near] == [
        1,
        1,
        Rational(5_000_000, 5_000_001),
    ]
    assert [model.losses().sf(9) for model in near] == pytest.approx([near[1].losses().sf(9)] * 3, rel=1e-5)
    for r in ("0.9", 1):
        model = tr.CreditRiskPlus(book, variance, sector_correlation=r)
        assert (model.unmatched_covariance(precision="exact") == 0).all(axis=None)


@pytest.mark.parametrize("size", [4, 14])
def test_nested_groups_get_one_gamma_each(size):
    matrix = pd.DataFrame(np.kron([[0.6, 0.25], [0.25, 0.5]], np.ones((size // 2, size // 2))))
    table = tr.CreditRiskPlus(one_each(size), 1, sector_correlation=matrix.mask(np.eye(size) > 0, 1)).gammas()
    assert table[0][table[0] > 0].tolist() == [0.25, 0.35, 0.4]
    assert len(table) == size + 3


@pytest.mark.parametrize(("size", "seed"), [(5, 1), (8, 2), (13, 3)])
def test_a_matrix_is_met_whatever_the_order_and_the_names(size, seed):
    matrix, rng = random_matrix(size, seed), np.random.default_rng(seed)
    variance = dict(enumerate(rng.choice([0.5, 0.7, 1], size)))
    model = tr.CreditRiskPlus(one_each(size), variance, sector_correlation=matrix)
    table, scales = model.gammas(), np.sqrt(list(variance.values()))
    weights = table.drop(columns="variance")
    assert weights.min(axis=None) >= 0
    assert weights.sum().max() <= 1 + 1e-12
    covariance = weights.T @ weights.mul(table["variance"], axis=0)
    assert covariance.to_numpy() == pytest.approx(matrix.to_numpy() * np.outer(scales, scales), rel=1e-12)
    order, names = rng.permutation(size), [f"S{k}" for k in rng.permutation(size)]
    book = tr.Portfolio(order + 1, "0.04", sector=[names[k] for k in order])
    renamed = tr.CreditRiskPlus(
        book,
        dict(zip(names, variance.values(), strict=True)),
        sector_correlation=matrix.set_axis(names).set_axis(names, axis=1),
    )
    assert renamed.losses().sf(40) == pytest.approx(model.losses().sf(40), rel=1e-10)


def test_what_cannot_be_matched_is_reported():
    chain = {(0, 1): "0.7", (1, 2): "0.7", (0, 2): 0}
    with pytest.warns(tr.ToricRiskWarning, match="unmatched_covariance"):
        model = tr.CreditRiskPlus(one_each(3), "0.5", sector_correlation=chain)
    left = model.unmatched_covariance(precision="exact").to_numpy()
    # Two shares of 0.7 of the middle sector overlap by 0.4.
    assert np.abs(left).sum() == 2 * Rational(4, 10) / 2
    assert not left.diagonal().any()
    sizes = np.array([1, 2, 3]) * 0.04
    assert model.losses().var() == pytest.approx(14 * 0.04 + sizes @ model.matched_covariance() @ sizes)


def test_a_sector_at_a_level_keeps_the_conditional_mean():
    model = tr.CreditRiskPlus(one_each(2), "0.8", sector_correlation="0.4")
    with pytest.warns(tr.ToricRiskWarning, match="conditional"):
        stressed = model.given(factor={0: "99%"})
    x = stats.gamma(1 / 0.8, scale=0.8).ppf(0.99)
    assert stressed.contributions("mean").tolist() == pytest.approx([0.04 * x, 0.08 * (0.4 * x + 0.6)])
    both = model.given(factor={0: "99%", 1: "99%"})
    assert both.defaults().pmf(range(4)) == pytest.approx(stats.poisson(0.08 * x).pmf(range(4)))
    with pytest.raises(tr.InputError, match="two values"):
        model.given(factor={0: "99%", 1: "90%"})


def test_samples_have_the_covariance_and_the_model_pickles():
    book = tr.Portfolio([1, 1, 1], "0.9", sector=list(VARIANCE))
    model = pickle.loads(pickle.dumps(tr.CreditRiskPlus(book, VARIANCE, sector_correlation=MATRIX)))
    expected = 0.81 * model.matched_covariance().to_numpy() + 0.9 * np.eye(3)
    assert model.sample(200_000, rng=1).cov().to_numpy() == pytest.approx(expected, abs=0.03)


def test_bad_correlations_are_refused():
    v, w = sympy.symbols("v w", positive=True)
    cases = [
        (BOOK, 1, MATRIX | {("X", "Z"): "-0.1"}, "'X' and 'Z' is -0.1"),
        (BOOK, 1, {("X", "Y"): "0.5"}, "missing the sector 'Z'"),
        (BOOK, 1, dict(zip(MATRIX, ["0.9", "0.9", 0], strict=True)), "least eigenvalue"),
        (BOOK, 1, 40, "must lie in"),
        (BOOK, {"X": v, "Y": w, "Z": v}, "0.4", "depends on the values"),
        (tr.Portfolio([1, 2], "0.1"), 1, "0.4", "no sectors"),
    ]
    for book, variance, correlation, message in cases:
        with pytest.raises(tr.InputError, match=message):
            tr.CreditRiskPlus(book, variance, sector_correlation=correlation)
    with pytest.raises(tr.LimitError, match="25 sectors"):
        tr.CreditRiskPlus(one_each(25), 1, sector_correlation=random_matrix(25, 1))
    opposed = tr.CreditRiskPlus(one_each(2), 1, sector_correlation="-0.5", single_sector=True)
    assert opposed.gammas(precision="exact").loc["common", "variance"] == Rational(1 + 4 - 2, 9)


def test_the_bank_book_lies_between_independent_sectors_and_one(shared):
    book = tr.read_portfolio(shared("inputs/bank_book.csv"))
    models = (tr.CreditRiskPlus(book, 1, sector_correlation=r, unit=200_000) for r in (0, "0.4", 1))
    assert [round(model.losses().value_at_risk("0.999") / 1e6) for model in models] == [367, 702, 848]


def test_the_command_takes_a_number_or_a_file(command, tmp_path):
    book, matrix = tmp_path / "book.csv", tmp_path / "sectors.csv"
    book.write_text("name,exposure,pd,sector\nA,100,0.02,X\nB,300,0.05,Y\n")
    matrix.write_text(",Y,X\nY,1,0.4\nX,0.4,1\n")
    for given, extra in itertools.product(("0.4", matrix), ([], ["--single-sector"])):
        arguments = ["creditrisk", book, "--variance", "0.5", "--sector-correlation", given, *extra]
        document = json.loads(command(*arguments, "--json").out)
        assert float(document["std"]) ** 2 == pytest.approx(200 + 4500 + 0.5 * (4 + 225 + 2 * 0.4 * 30))
        assert (float(document["matched_covariance"]["X"]["Y"]) == 0.2) != bool(extra)
        assert "covariances" in command(*arguments).out
    assert command("creditrisk", book, "--variance", "1", "--sector-correlation", "none.csv").status == 2
