"""The promises about numbers and the one vocabulary for results, checked alike on every family's laws."""

import math
import pickle
import warnings
from decimal import Decimal
from fractions import Fraction
from functools import cache, partial

import flint
import matplotlib as mpl
import mpmath
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from matplotlib.figure import Figure

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk.figures import figure_text

DIGITS = 20
BOOK = tr.Portfolio(["0.3", "0.5", "1.1"], pd=["0.1", "0.2", "0.05"], weights={"S": ["0.5", 1, 0]})
MACRO = tr.MacroModel(
    sectors={"S": [-3, "-0.9"]},
    factors={"x": ["0.1", "0.4"]},
    covariance={"S": "0.5", "x": "0.1"},
    history={"x": ["0.2"]},
)
POOL = tr.Portfolio([1, 2, 3] * 5, sector="S")
MERTON = tr.Merton("0.05", "0.2")
SHOCK = tr.CommonShock(sizes=[4], exposures=["0.5"], thresholds=[2], loading="0.25", dof=4)
MATRIX = tr.MigrationMatrix([["0.7", "0.25", "0.05"], ["0.1", "0.6", "0.3"], [0, 0, 1]], states=list("ABD"))


def toric(precision):
    fit = tr.ToricModel(nx.complete_graph(3)).fit(pd="0.05", default_correlation="0.1", precision=precision)
    return fit.losses({0: "0.3", 1: "0.5", 2: "1.1"})


def sectors(precision):
    joint = {("A", "A"): "0.004", ("A", "B"): "0.006", ("B", "B"): "0.015"}
    model = tr.SectorModel({"A": 4, "B": 5})
    return model.fit(pd={"A": "0.05", "B": "0.1"}, joint=joint, precision=precision).defaults()


DISCRETE = {
    "toric": toric,
    "sectors": sectors,
    "hub": lambda p: tr.HubModel(30, pd="0.05", default_correlation="0.05", bad_year="0.1").losses(
        "0.7", precision=p
    ),
    "creditrisk": lambda p: tr.CreditRiskPlus(BOOK, {"S": "0.5"}, unit="0.1").losses(precision=p),
    "creditrisk defaults": lambda p: tr.CreditRiskPlus(BOOK, {"S": "0.5"}).defaults(precision=p),
    "walk time": lambda p: tr.RatingWalk("0.2", "0.5", 4).time_to_default(2, precision=p),
    "walk change": lambda p: tr.RatingWalk("0.2", "0.5", 4).free_law(5, precision=p),
    "matrix time": lambda p: MATRIX.time_to_default("A", precision=p),
    "merton": lambda p: MERTON.defaults(10, precision=p),
    "merton book": lambda p: MERTON.losses(BOOK, precision=p),
    "poisson-lognormal": lambda p: tr.PoissonLognormal(2, "0.3").defaults(precision=p),
    "beta mixture": lambda p: tr.BernoulliMixture.beta("0.05", "0.1").defaults(12, precision=p),
    "poisson mixture": lambda p: tr.PoissonMixture({1: "0.9", 4: "0.1"}).defaults(precision=p),
    "common shock": lambda p: SHOCK.losses(precision=p),
}
CONTINUOUS = {
    "vasicek": lambda p: tr.Vasicek("0.05", "0.2").losses(precision=p),
    "intensity": lambda p: tr.PoissonLognormal(2, "0.3").intensity(precision=p),
    "macro rate": lambda p: MACRO.default_rate("S", 2, precision=p),
}
COMPUTED = DISCRETE | CONTINUOUS
SIMULATED = {
    "merton": lambda: MERTON.simulate_losses(BOOK, samples=20_000, rng=1),
    "common shock": lambda: SHOCK.simulate_losses(samples=20_000, rng=1),
    "macro": lambda: MACRO.losses(POOL, samples=20_000, rng=1),
    "direct": lambda: tr.DirectModel({"S": "5%"}, pd_std={"S": "2%"}).defaults(POOL, samples=20_000, rng=1),
}


@cache
def law_of(name, precision="float64"):
    return COMPUTED[name](precision)


LEVELS = ["1e-30", "0.3", "0.95", "0.999999999999"]
PLACES = [-math.inf, -(10**30), -1, 0, 0.3, 0.35, 2, 60, math.inf]
LAYERS = [(0, math.inf), (-2, -1), (-1, 0.35), (0.3, 0.3000000001), (0.3, 1e12), (2, 2), (60, 61)]

every_law = pytest.mark.parametrize("name", COMPUTED)
every_discrete_law = pytest.mark.parametrize("name", DISCRETE)
every_simulated_law = pytest.mark.parametrize("name", SIMULATED)


def density(law):
    return law.pmf if isinstance(law, tr.Distribution) else law.pdf


def answers(law):
    """Ask every question of the vocabulary, one value at a time."""
    found = {"mean": law.mean(), "var": law.var(), "std": law.std()}
    for x in PLACES:
        found |= {("density", x): density(law)(x), ("cdf", x): law.cdf(x), ("sf", x): law.sf(x)}
        if math.isfinite(x) and law.sf(x) > 0:
            found["mean_excess", x] = law.mean_excess(x)
    for level in LEVELS:
        found["value_at_risk", level] = law.value_at_risk(level)
        found["expected_shortfall", level] = law.expected_shortfall(level)
    found["cdf", "huge"] = law.cdf(10**30)
    return found | {("tranche_loss", layer): law.tranche_loss(*layer) for layer in LAYERS}


def global_state():
    random_state = np.random.get_state()  # noqa: NPY002
    return (
        (mpmath.mp.prec, flint.ctx.prec, flint.ctx.cap),
        (np.geterr(), np.get_printoptions(), random_state[1].tolist(), random_state[2]),
        (list(warnings.filters), dict(dict.items(mpl.rcParams))),
    )


@every_law
def test_float64_agrees_with_digits_and_digits_print_and_pickle_as_asked(name):
    floats, digits = answers(law_of(name)), answers(law_of(name, DIGITS))
    assert floats.keys() == digits.keys()
    for question, value in digits.items():
        assert type(floats[question]) is float, question
        assert floats[question] == pytest.approx(float(value), rel=1e-9, abs=1e-290), question
        if value is not sympy.S.Zero:
            assert isinstance(value, sympy.Float), question
            mantissa = (
                str(value).split("e")[0].removesuffix(".0" if abs(value) >= 10 ** (DIGITS - 1) else " ")
            )
            assert len(mantissa.replace(".", "").lstrip("-0")) == DIGITS, (question, value)
            assert str(pickle.loads(pickle.dumps(value))) == str(value)


@every_law
def test_few_digits_are_the_first_of_many(name):
    few, many = law_of(name, 6).summary(["0.99"]), law_of(name, DIGITS).summary(["0.99"])
    for short, long in zip(few, many, strict=True):
        assert_digits(short, long, 6)


@pytest.mark.parametrize("name", sorted(COMPUTED.keys() - {"sectors", "common shock", "merton book"}))
def test_exact_values_agree_with_digits(name):
    exact, digits = law_of(name, "exact"), law_of(name, DIGITS)
    for formula, value in [(exact.mean(), digits.mean()), (exact.sf("0.4"), digits.sf("0.4"))]:
        assert not formula.has(sympy.Float)
        assert float(formula.evalf(15)) == pytest.approx(float(value), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("creditrisk", 130),
        ("creditrisk defaults", 250),
        ("walk time", 2000),
        ("matrix time", 3000),
        ("poisson-lognormal", 50_000),
        ("poisson mixture", 200),
        ("vasicek", "0.999999999999999999999999999999"),
        ("intensity", 50_000),
        ("macro rate", "0.9999999999"),
    ],
)
def test_far_tails_keep_nine_digits(name, x):
    tail = law_of(name, DIGITS).sf(x)
    assert 1e-290 < tail < 1e-60
    assert_close(law_of(name).sf(x), tail, "float64")
    assert_close(law_of(name).mean_excess(x), law_of(name, DIGITS).mean_excess(x), "float64")


@every_law
@pytest.mark.parametrize("precision", ["float64", DIGITS])
def test_ends_of_the_line(name, precision):
    law = law_of(name, precision)
    for infinity in (math.inf, sympy.oo, mpmath.inf, Decimal("Infinity")):
        assert [float(p) for p in law.cdf([-infinity, infinity])] == [0, 1]
        assert [float(p) for p in law.sf([-infinity, infinity])] == [1, 0]
    assert [float(p) for p in law.cdf([-(10**30), 1e12, 10**30])] == pytest.approx([0, 1, 1], abs=1e-14)
    assert float(law.tranche_loss(-100, 1e12)) == pytest.approx(100 + float(law.mean()), rel=1e-12)


def test_the_bound_on_a_far_creditrisk_tail_costs_no_digit():
    model = tr.CreditRiskPlus(tr.Portfolio([1], pd="0.25", sector="S"), {"S": 1})
    law, fifth = model.losses(precision=40), Fraction(1, 5)  # geometric: sf(k) is 5^-(k + 1)
    for k in (50, 57, 100, 140, 170, 200, 5000):
        assert_digits(law.cdf(k), 1 - fifth ** (k + 1), 40)
        for attach in (0, 40, k - 1)[: 3 if k < 1000 else 2]:
            assert_digits(law.tranche_loss(attach, k), (fifth**attach - fifth**k) / 4, 40)


@every_law
def test_arrays_and_lists_give_what_single_values_do(name):
    law, x, levels = law_of(name), [0.3, 0, 0.7, 0.3], [0.99, 0.5, 0.9, 0.99]
    questions = [(method, x) for method in (density(law), law.cdf, law.sf, law.mean_excess)]
    questions += [(law.value_at_risk, levels), (law.expected_shortfall, levels)]
    questions += [(lambda detach: law.tranche_loss(0, detach), x)]
    for method, values in questions:
        expected = np.array([method(value) for value in values])
        for given in (values, pd.Series(values), [str(value) for value in values]):
            np.testing.assert_allclose(method(given), expected, rtol=1e-10)
        np.testing.assert_allclose(method(np.reshape(values, (2, 2))), expected.reshape(2, 2), rtol=1e-10)
        assert method([]).shape == (0,)


@every_law
def test_identities_between_the_methods(name):
    law = law_of(name)
    var, same = law.value_at_risk("0.9"), partial(pytest.approx, rel=1e-9, abs=0)
    excess = law.tranche_loss(var, math.inf)
    assert law.cdf(var) + law.sf(var) == same(1)
    assert law.cdf(var) > 0.9 - 1e-12 > law.cdf(var - 1e-6)
    assert law.std() ** 2 == same(law.var())
    assert law.expected_shortfall(0) == same(law.mean())
    assert law.expected_shortfall("0.9") == same(var + excess / 0.1)
    assert law.mean_excess(var) * law.sf(var) == same(excess)
    assert law.mean_excess(-100) == same(law.mean() + 100)
    assert law.tranche_loss(-100, var) + excess == same(law.mean() + 100)


@every_discrete_law
def test_the_table_holds_the_whole_law(name):
    law = law_of(name)
    table = law.to_frame(up_to=200)
    x, masses = table.index.to_numpy(dtype=float), table["pmf"].to_numpy()
    assert masses.min() >= 0
    np.testing.assert_allclose(masses.cumsum(), table["cdf"], rtol=1e-9)
    np.testing.assert_allclose(law.pmf(table.index), masses, rtol=1e-9, atol=1e-290)
    np.testing.assert_allclose(table["cdf"] + table["sf"], 1, rtol=1e-9)
    assert (x @ masses, (x - law.mean()) ** 2 @ masses) == pytest.approx((law.mean(), law.var()), rel=1e-9)
    assert law.tranche_loss(0.35, 2.2) == pytest.approx((x.clip(0.35, 2.2) - 0.35) @ masses, rel=1e-9)
    assert law.tranche_loss(2.01, 2.02) == pytest.approx(law.sf(2.01) / 100, rel=1e-9)
    assert law.pmf(0.35) == 0
    assert law.to_frame(up_to=-100).empty


@every_discrete_law
def test_a_level_beside_a_step_falls_on_its_own_side(name):
    point = law_of(name).value_at_risk("0.9")
    step = Fraction(str(law_of(name, DIGITS).cdf(point)))
    for law in (law_of(name), law_of(name, DIGITS)):
        assert float(law.value_at_risk(step - Fraction(1, 10**14))) == point
        assert float(law.value_at_risk(step + Fraction(1, 10**14))) > point


ONE_LOAN = tr.Portfolio([1], pd="0.05")
TIED_AT_95 = {
    "toric": lambda p: tr.ToricModel(nx.empty_graph(1)).fit(pd="0.05", precision=p).defaults(),
    "sectors": lambda p: tr.SectorModel({"A": 1}).fit(pd={"A": "0.05"}, joint={}, precision=p).defaults(),
    "hub": lambda p: tr.HubModel(1, pd="0.05", default_correlation="0.05", bad_year="0.1").defaults(
        precision=p
    ),
    "creditrisk": lambda p: tr.CreditRiskPlus(tr.Portfolio([1], pd="1/19", sector="S"), {"S": 1}).losses(
        precision=p
    ),
    "merton": lambda p: MERTON.losses(ONE_LOAN, precision=p),
    "beta mixture": lambda p: tr.BernoulliMixture.beta("0.05", "0.1").defaults(1, precision=p),
    "common shock": lambda p: tr.CommonShock.from_portfolio(ONE_LOAN, asset_correlation="0.2", dof=4).losses(
        precision=p
    ),
}


@pytest.mark.parametrize("name", TIED_AT_95)
@pytest.mark.parametrize("precision", ["float64", DIGITS])
def test_a_tail_equal_to_one_minus_the_level_is_reached(name, precision):
    assert [float(x) for x in TIED_AT_95[name](precision).value_at_risk([0.95, "0.9500000000001"])] == [0, 1]


@pytest.mark.parametrize("precision", ["float64", DIGITS, "exact"])
def test_ties_of_a_time_to_default(precision):
    law = tr.MigrationMatrix([["0.1", "0.9"], [0, 1]]).time_to_default(0, precision=precision)
    assert [float(x) for x in law.value_at_risk([0.9, 0.99, 0.999, "0.9990000000001"])] == [1, 2, 3, 4]


@pytest.mark.parametrize("exposure", ["1/3", 1234.567 / 7, 0.1 + 0.2])
def test_a_float_value_at_risk_reaches_its_level_when_the_grid_has_long_decimals(exposure):
    hub = tr.HubModel(30, pd="0.05", default_correlation="0.05", bad_year="0.1")
    losses, defaults, levels = hub.losses(exposure), hub.defaults(), 1 - 0.5 ** np.arange(1, 30)
    var, count, size = losses.value_at_risk(levels), defaults.value_at_risk(levels), float(Fraction(exposure))
    np.testing.assert_allclose(var, count * size, rtol=1e-15)
    np.testing.assert_allclose(losses.sf(var), defaults.sf(count), rtol=1e-12)
    np.testing.assert_allclose(losses.mean_excess(var), defaults.mean_excess(count) * size, rtol=1e-12)
    table = losses.to_frame()
    np.testing.assert_array_equal(losses.sf(table.index), table["sf"])
    assert (table.loc[var, "cdf"] >= levels).all()


def test_a_simulated_value_at_risk_reaches_its_level_on_a_grid_of_thirds():
    law = MERTON.simulate_losses(tr.Portfolio(["1/3"] * 20, pd="0.05"), samples=5000, rng=1)
    for level in (0.5, 0.8, 0.9, 0.95, 0.99):
        assert law.cdf(law.value_at_risk(level).value).value >= level


@every_law
def test_tables_and_display(name):
    for law in (law_of(name), law_of(name, DIGITS)):
        assert len(repr(law)) < 100
        assert repr(law.precision) in repr(law)
        assert f"0.99</th><td>{figure_text(law.value_at_risk(0.99), on_grid=True)}<" in law._repr_html_()
        assert law.summary(numeric=True).dtype == float
    floats, law = law_of(name).to_frame(), law_of(name, DIGITS)
    assert list(floats) == [density(law).__name__, "cdf", "sf"]
    assert all(isinstance(value, sympy.Number) for value in law.to_frame().to_numpy().flat)
    pd.testing.assert_frame_equal(law.to_frame(numeric=True), floats, rtol=1e-9, atol=0)


@every_law
def test_bad_arguments_are_refused_in_the_same_words(name):
    law = law_of(name)
    for call, words in [
        (lambda: law.sf(math.nan), "x is NaN"),
        (lambda: law.value_at_risk(99), "level is 99"),
        (lambda: law.expected_shortfall(1), "level is 1"),
        (lambda: law.tranche_loss(1, 0.5), "Swap them"),
        (lambda: law.tranche_loss([0, 1], [1, 2, 3]), "shapes"),
    ]:
        with pytest.raises(tr.InputError, match=words):
            call()


@every_law
def test_laws_pickle_and_plot_and_neither_read_nor_change_global_state(name):
    expected = [str(law_of(name, DIGITS).expected_shortfall("0.9")), law_of(name).plot(Figure().subplots())]
    with mpmath.workdps(5):
        before = global_state()
        for law in (COMPUTED[name](DIGITS), pickle.loads(pickle.dumps(law_of(name, DIGITS)))):
            assert str(law.expected_shortfall("0.9")) == expected[0]
        ax = pickle.loads(pickle.dumps(law_of(name))).plot(Figure().subplots(), label="ours")
        assert global_state() == before
    assert (ax.get_yscale(), ax.lines[0].get_label()) == ("log", "ours")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected[1].lines[0].get_xydata(), rtol=1e-9)


@every_simulated_law
def test_simulated_laws_speak_the_same_vocabulary(name):
    law = SIMULATED[name]()
    before = global_state()
    again = pickle.loads(pickle.dumps(SIMULATED[name]()))
    assert global_state() == before
    assert again.summary().tolist() == law.summary().tolist()
    assert all(isinstance(figure, tr.Estimate) for figure in law.summary())
    assert [p.value for p in law.sf([-math.inf, -1, 1e30, math.inf])] == [1, 1, 0, 0]
    var = law.value_at_risk("0.9").value
    excess = law.tranche_loss(var, math.inf).value
    assert law.cdf(var).value >= 0.9 > law.cdf(var).value - law.pmf(var).value
    assert law.expected_shortfall("0.9").value == pytest.approx(var + excess / 0.1)
    assert law.mean_excess(var).value * law.sf(var).value == pytest.approx(excess)
    assert law.to_frame().loc[var, "sf"] == law.sf(var).value
    assert len(repr(law)) < 100
    assert str(law.mean()) in law._repr_html_()


@pytest.mark.parametrize("name", ["macro", "direct"])
def test_a_tail_that_was_never_sampled_is_refused(name):
    law = SIMULATED[name]()
    for question in (law.sf, law.mean_excess):
        with pytest.raises(tr.PrecisionError, match="Raise samples"):
            question(law.to_frame().index[-1])


@pytest.mark.parametrize(("simulated", "computed"), [("merton", "merton book"), ("common shock",) * 2])
def test_simulated_laws_agree_with_computed_ones(simulated, computed):
    sampled, law = SIMULATED[simulated](), law_of(computed)
    questions = [("mean",), ("var",), ("std",), ("pmf", 0.5), ("sf", 0.5), ("mean_excess", 0.35)]
    for method, *arguments in [*questions, ("expected_shortfall", "0.9"), ("tranche_loss", 0.2, 1)]:
        estimate = getattr(sampled, method)(*arguments)
        assert abs(estimate.value - getattr(law, method)(*arguments)) < 4 * estimate.standard_error, method
