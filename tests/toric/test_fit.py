import pickle
import random
from fractions import Fraction

import flint
import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.toric.planted import ENGINES, model_with, plant

EXAMPLE = {"pd": {1: "0.1", 2: "0.2", 3: "0.3"}, "joint": {(1, 2): "0.05", (1, 3): "0.07", (2, 3): "0.12"}}
PRECISIONS = ["float64", 30]
TRIANGLE = tr.ToricModel(nx.complete_graph([1, 2, 3]))

each_engine = pytest.mark.parametrize("engine", ENGINES)
each_precision = pytest.mark.parametrize("precision", PRECISIONS)


def test_example_1_to_a_thousand_digits_is_the_root_of_its_cubic():
    x = sympy.Symbol("x")
    root = sympy.CRootOf(2500000 * x**3 - 427500 * x**2 + 29525 * x - 672, 0)
    fit = TRIANGLE.fit(**EXAMPLE, precision=1000)
    assert_digits(fit.probability("111"), root.evalf(1020), 1000)
    enclosure = fit.enclosures().probability("111")
    assert enclosure.measure < sympy.Rational(1, 10**1003)
    assert root.poly.eval(enclosure.inf) < 0 < root.poly.eval(enclosure.sup)


def test_example_1_derivative():
    derivatives = TRIANGLE.fit(**EXAMPLE, precision=20).derivatives("111")
    assert_digits(derivatives.joint[2, 1], "0.70370784671815546579", 20)
    assert_digits(
        derivatives.default_correlation[1, 2], sympy.Rational("0.703707846718155465794") * 12 / 100, 20
    )


@each_precision
def test_reference_laws(reference, precision):
    for case in reference("toric_laws")["graphs"]:
        graph = nx.empty_graph(case["nodes"])
        graph.add_edges_from((edge["u"], edge["v"], {"joint": edge["joint"]}) for edge in case["edges"])
        law = tr.ToricModel(graph).fit(pd=case["pd"], precision=precision).defaults()
        for count, expected in enumerate(case["law"]):
            assert_close(law.pmf(count), expected, precision)


@each_engine
@each_precision
@pytest.mark.parametrize(
    ("kind", "slack"),
    [
        ("interior", 0),
        ("cells", 0),
        ("face", 0),
        ("cells", Fraction(1, 10**12)),
        ("face", Fraction(1, 10**12)),
    ],
)
def test_planted_laws_come_back(engine, precision, kind, slack):
    for seed in range(8 if slack else 25):
        planted = plant(seed, kind, slack=slack)
        for actual, expected in zip(
            planted.fit(engine, precision).probabilities(), planted.law.values(), strict=True
        ):
            if precision != "float64" or not 0 < expected < 1e-290:
                assert_close(actual, expected, precision)


@each_engine
@each_precision
@pytest.mark.parametrize("kind", ["interior", "cells", "face"])
def test_every_query_matches_enumeration(engine, precision, kind):
    for seed in range(3):
        planted, rng = plant(seed, kind, nx.gnp_random_graph(6, 0.55, seed=seed)), random.Random(seed)
        known = rng.choice([state for state, p in planted.law.items() if p])[4]
        amounts = [Fraction(rng.randint(0, 40), 4) for _ in range(6)]
        fit = planted.fit(engine, precision)
        given = fit.given(defaulted=[4] * known, survived=[4] * (1 - known))
        for law, weight in ((fit, lambda w: 1), (given, lambda w, known=known: w[4] == known)):
            total = planted.expect(weight)
            table = {w: p * weight(w) / total for w, p in planted.law.items()}
            check_against(law, table, amounts, precision)


def check_against(law, table, amounts, precision):
    def expect(function):
        return sum((function(w) * p for w, p in table.items()), Fraction(0))

    def loss(w):
        return sum(amount * x for amount, x in zip(amounts, w, strict=True))

    for k in range(7):
        assert_close(law.defaults().pmf(k), expect(lambda w, k=k: sum(w) == k), precision)
    assert_close(law.joint_pd(0, 5), expect(lambda w: w[0] * w[5]), precision)
    assert_close(law.probability({1: 0, 2: 1}), expect(lambda w: w[2] * (1 - w[1])), precision)
    assert_close(law.probability("010011"), table[0, 1, 0, 0, 1, 1], precision)
    assert_close(law.default_probabilities()[3], expect(lambda w: w[3]), precision)
    assert_close(
        law.losses([2 * a for a in amounts], "50%").sf(9.25), expect(lambda w: loss(w) > 9.25), precision
    )
    level = Fraction(91, 101)
    var = min(loss(w) for w in table if expect(lambda v, w=w: loss(v) <= loss(w)) >= level)
    atom = (1 - level - expect(lambda w: loss(w) > var)) / expect(lambda w: loss(w) == var)
    shares = law.contributions("expected_shortfall", level, exposure=amounts)
    at_var = law.contributions("value_at_risk", level, exposure=amounts)
    for i, amount in enumerate(amounts):
        tail = expect(lambda w, i=i: w[i] * ((loss(w) > var) + atom * (loss(w) == var)))
        assert_close(shares[i], amount * tail / (1 - level), precision)
        on = expect(lambda w, i=i: w[i] * (loss(w) == var)) / expect(lambda w: loss(w) == var)
        assert_close(at_var[i], amount * on, precision)


@each_engine
@each_precision
def test_parameters_correlations_and_deviation_shares(engine, precision):
    planted = plant(3, graph=nx.cycle_graph(6))
    fit = planted.fit(engine, precision)
    for (u, v), theta in planted.theta.items():
        assert_close(fit.fields[u] if u == v else fit.couplings[v, u], sympy.log(theta), precision)
    pds = planted.marginals()["pd"]
    covariance = sympy.Matrix(6, 6, lambda u, v: planted.expect(lambda w: w[u] * w[v]) - pds[u] * pds[v])
    for u, v in [(0, 1), (0, 3)]:
        expected = covariance[u, v] / sympy.sqrt(covariance[u, u] * covariance[v, v])
        assert_close(fit.default_correlation(u, v), expected, precision)
    shares = fit.contributions("std", exposure=1)
    assert_close(shares[2], sum(covariance[2, :]) / sympy.sqrt(sum(covariance)), precision)


@each_engine
@each_precision
def test_derivatives_match_finite_differences(engine, precision):
    planted, step = plant(5, graph=nx.wheel_graph(5)), Fraction(1, 10**40)
    marginals, amounts = planted.marginals(), [1, 2, 3, 4, "2.5"]
    questions = [
        (lambda fit: fit.probability("10110"), lambda fit: fit.derivatives("10110")),
        (lambda fit: fit.defaults().sf(2), lambda fit: fit.derivatives(defaults_above=2)),
        (lambda fit: fit.losses(amounts).sf(6), lambda fit: fit.derivatives(loss_above=6, exposure=amounts)),
        (
            lambda fit: fit.given(defaulted=1).probability({3: 1}),
            lambda fit: fit.given(defaulted=1).derivatives({3: 1}),
        ),
    ]
    fit, base = planted.fit(engine, precision), planted.fit("dense", 90)
    for what, key in (("pd", 2), ("joint", (1, 2))):
        moved = {**marginals, what: {**marginals[what], key: marginals[what][key] + step}}
        other = tr.ToricModel(planted.graph).fit(**moved, precision=90)
        for value, derivatives in questions:
            slope = (sympy.Rational(value(other)) - sympy.Rational(value(base))) / step
            assert_close(getattr(derivatives(fit), what)[key], slope, precision)


@each_engine
@pytest.mark.parametrize("kind", ["interior", "face"])
def test_samples_follow_the_law(engine, kind):
    planted = plant(2, kind, nx.wheel_graph(5))
    fit = planted.fit(engine, "float64")
    draws = fit.sample(40_000, rng=1)
    counts = np.bincount(draws.to_numpy() @ (1 << np.arange(5)[::-1]), minlength=32)
    expected = 40_000 * np.array([float(p) for p in planted.law.values()])
    assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected))
    assert draws.equals(fit.sample(40_000, rng=1))
    assert fit.given(defaulted=2).sample(50, rng=1)[2].all()


def test_irrational_joint_probabilities_from_correlations():
    fit = TRIANGLE.fit(pd=EXAMPLE["pd"], default_correlation="0.1", precision=40)
    joint = sympy.Rational(3, 100) + sympy.sqrt(sympy.Rational(189, 10**4)) / 10
    assert_digits(fit.probability({1: 1, 3: 1}), joint, 40)
    assert_digits(fit.default_correlation(1, 3), "0.1", 40)


def test_proved_zeros_are_zero_and_unproved_ones_raise_only_when_read():
    graph = nx.Graph([(1, 2), (2, 3), (1, 3), (3, 4)])
    rho = {(1, 2): "0.1", (2, 3): "0.2", (1, 3): "0.02", (3, 4): 0}  # 1 and 3 are independent given 2
    fit = tr.ToricModel(graph).fit(pd="0.2", default_correlation=rho, precision=20)
    assert fit.couplings[3, 4] is sympy.S.Zero
    assert fit.default_correlation(1, 4) is sympy.S.Zero
    assert fit.couplings[1, 2] > 0
    with pytest.raises(tr.PrecisionError, match="cannot be told from zero") as caught:
        fit.couplings[1, 3]
    assert 0 in caught.value.enclosure


def test_parameters_on_the_boundary_are_limits():
    fit = TRIANGLE.fit(pd=EXAMPLE["pd"], joint={(1, 2): 0, (1, 3): "0.05", (2, 3): "0.1"})
    assert fit.couplings[1, 2] == -np.inf
    assert fit.fields[3] == pytest.approx(np.log(0.15 / 0.55))
    with pytest.raises(tr.InputError, match="boundary"):
        fit.derivatives("001")
    with pytest.raises(tr.InputError, match="probability 0"):
        fit.given(defaulted=[1, 2])
    certain = TRIANGLE.fit(pd=[0, 1, "0.3"], default_correlation="0.1", precision=10)
    assert (certain.fields[1], certain.fields[2], certain.couplings[1, 3]) == (-sympy.oo, sympy.oo, sympy.nan)
    assert_digits(certain.defaults().var(), "0.21", 10)


@each_engine
@each_precision
@pytest.mark.filterwarnings("ignore:Rounding to multiples")
def test_awkward_exposures_are_not_rounded(engine, precision):
    planted, amounts = plant(1, graph=nx.cycle_graph(4)), ["1234567.89", 1 / 3, "0.01", 10**12]
    law = planted.fit(engine, precision).losses(amounts)
    assert_close(law.pmf("1234567.90"), planted.law[1, 0, 1, 0], precision)
    assert_close(law.cdf(1 / 3), planted.expect(lambda w: w[0] + w[3] == 0 and w[1] + w[2] < 2), precision)
    rounded = planted.fit(engine, precision).losses([200_000, 1, 0, 0], 0.55, unit=10_000)
    assert_close(rounded.value_at_risk(1), 120_000, precision)


def test_every_way_to_give_marginals_agrees():
    expected = TRIANGLE.fit(**EXAMPLE).probability("111")
    graph = nx.Graph()
    graph.add_nodes_from((firm, {"pd": pd}) for firm, pd in EXAMPLE["pd"].items())
    graph.add_edges_from((u, v, {"joint": value}) for (u, v), value in EXAMPLE["joint"].items())
    matrix = pd.DataFrame([[0.1, 0.05, 0.07], [0.05, 0.2, None], [None, 0.12, 0.3]], [1, 2, 3], [1, 2, 3])
    fits = [
        tr.ToricModel(graph).fit(),
        TRIANGLE.fit(pd=np.float32([0.1, 0.2, 0.3]), joint=matrix),
        TRIANGLE.fit(
            pd=pd.Series({3: "30%", 1: "1/10", 2: 0.2}), joint=[(2, 1, 0.05), (1, 3, 0.07), (3, 2, 0.12)]
        ),
        TRIANGLE.fit(EXAMPLE["pd"], {(1, 3): 0.07, (2, 3): 0.12}, default_correlation={(1, 2): "0.25"}),
    ]
    assert [fit.probability("111") for fit in fits] == pytest.approx([expected] * 4, rel=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pd": {1: 0.1, 2: 0.2}}, "pd is missing for firm 3"),
        ({"pd": {1: 0.1, 2: 0.2, 3: 0.3, "X": 0.1}}, "names 'X'"),
        ({"pd": [0.1, float("nan"), 0.3]}, "pd of firm 2 is NaN"),
        ({"pd": [0.1, 2, 0.3]}, "write '2%'"),
        ({"pd": None}, "No pd was given"),
        ({"joint": {(1, 2): 0.05}}, "1 - 3 has neither"),
        ({"joint": {**EXAMPLE["joint"], (2, 1): 0.05}}, "given twice"),
        ({"joint": {**EXAMPLE["joint"], (2, 2): 0.05}}, "to itself"),
        ({"joint": {**EXAMPLE["joint"], (2, 9): 0.05}}, "names 9"),
        ({"joint": np.eye(3)}, "needs labels"),
        ({"joint": pd.DataFrame(np.eye(3), [1, 2, 3], [1, 2, 3])}, "diagonal"),
        ({"joint": pd.DataFrame([[None, 0.05], [0.04, None]], [1, 2], [1, 2])}, "one side of the matrix"),
        ({"default_correlation": 0.1}, "has both"),
        ({"precision": 0}, "positive whole number"),
    ],
)
def test_bad_marginals_are_named(changes, message):
    with pytest.raises(tr.InputError, match=message):
        TRIANGLE.fit(**{**EXAMPLE, **changes})


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.DiGraph([(1, 2)]), "directed"),
        (nx.Graph([("A", "A")]), "'A' is linked to itself"),
        (nx.MultiGraph([(1, 2), (2, 1)]), "appears twice"),
        (nx.Graph(), "no firms"),
    ],
)
def test_bad_graphs_are_named(graph, message):
    with pytest.raises(tr.InputError, match=message):
        tr.ToricModel(graph)


@each_engine
def test_fits_pickle_and_leave_global_precision_alone(engine):
    before = mpmath.mp.prec, flint.ctx.prec
    fit = model_with(nx.complete_graph([1, 2, 3]), engine).fit(**EXAMPLE, precision=40)
    figures = fit.defaults().sf(1), fit.couplings[1, 2], fit.given(defaulted=1).joint_pd(2, 3)
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy.defaults().sf(1), copy.couplings[1, 2], copy.given(defaulted=1).joint_pd(2, 3)) == figures
    assert (mpmath.mp.prec, flint.ctx.prec) == before


def test_names_stay_text_in_pictures_and_html():
    fit = tr.ToricModel(nx.path_graph(["<b>", r"$\bad{$", "c"])).fit(pd=0.1, default_correlation=0.1)
    assert "<b>" not in fit._repr_html_()
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert r"\$\bad{\$" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("precision", [*PRECISIONS, "exact"])
def test_shares_of_the_mean(precision):
    fit = tr.ToricModel(nx.path_graph(2)).fit(pd=["0.1", "0.2"], joint="0.05", precision=precision)
    shares = fit.contributions("mean", exposure=[10, 3], lgd="0.5")
    assert_close(shares[0], "0.5", precision)
    assert_close(fit.given(defaulted=0).contributions("mean", exposure=[10, 3])[1], "1.5", precision)
    assert_close(fit.contributions("expected_shortfall", 0, exposure=[10, 3])[1], "0.6", precision)
    with pytest.raises(tr.InputError, match="takes no level"):
        fit.contributions("mean", "0.9", exposure=1)


@pytest.mark.parametrize("named", [np.array([False, False, True]), [True], {1: False}])
def test_a_mask_is_not_taken_for_the_firms_0_and_1(named):
    fit = tr.ToricModel(nx.path_graph(3)).fit("0.1", default_correlation="0.1")
    with pytest.raises(tr.InputError, match="names of firms"):
        fit.given(defaulted=named)


def test_arguments_that_would_be_ignored_or_misread_are_refused():
    fit = TRIANGLE.fit(**EXAMPLE)
    with pytest.raises(tr.InputError, match="exposure"):
        fit.derivatives(defaults_above=1, exposure=3)
    with pytest.raises(tr.InputError, match="one digit for each"):
        fit.probability({1, 0, "1"})
    with pytest.raises(tr.InputError, match="DataFrame"):
        TRIANGLE.fit(pd.DataFrame({"pd": EXAMPLE["pd"]}), "0.02")
    with pytest.raises(tr.InputError, match="shapes"):
        fit.defaults().tranche_loss([0, 1], [1, 2, 3])
    with pytest.raises(tr.InputError, match="whole number"):
        tr.HubModel(10, pd="0.1", default_correlation="0.1", bad_year="0.1").pmf(0.5)


def test_a_float32_series_and_a_generator_of_links():
    chances = pd.Series(np.float32([0.1, 0.2, 0.3]), index=[1, 2, 3])
    fit = TRIANGLE.fit(chances, ((u, v, p) for (u, v), p in EXAMPLE["joint"].items()), precision=25)
    assert str(fit.probability("111")) == "0.04212296514240164245217373"


def test_derivatives_pickle_and_enclosures_give_floats():
    fit = TRIANGLE.fit(**EXAMPLE, precision=20)
    restored = pickle.loads(pickle.dumps([fit.derivatives("111"), fit.derivatives(defaults_above=2)]))
    assert [str(slopes.joint[1, 2]) for slopes in restored] == ["0.70370784671815546579"] * 2
    summary = fit.enclosures().defaults().summary(["0." + "9" * 40], numeric=True)
    assert summary["mean"] == pytest.approx(0.6)
    assert summary["value_at_risk 0." + "9" * 40] == 3
