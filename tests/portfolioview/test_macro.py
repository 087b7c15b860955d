"""The Macro model's closed forms, against dense linear algebra, mpmath and the simulator."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.portfolioview.made_up import assert_covers, economy

H = sympy.Symbol("h", integer=True, positive=True)
STRESS = {"growth": ["-1", "-1.5", "-0.5"], "rates": ["1.2"]}


def one_factor(*gamma, variance=1, **options):
    covariance = {"s": "0.2", "x": variance, ("s", "x"): "0.1" if variance else 0}
    return tr.MacroModel({"s": [-3, 2]}, {"x": gamma}, covariance, **options)


def normal_rate(mean, variance, precision):
    return tr.MacroModel({"s": [mean]}, {}, {"s": variance}).default_rate(precision=precision)


def dense_moments(horizon, stress):
    """Write retail's index and the factors as linear maps of all the shocks, and condition in one step."""
    shocks = np.kron(np.eye(horizon), np.array(economy().covariance, dtype=float))
    one, *units = np.eye(1 + 4 * horizon)
    growth, rates = [0.5 * one, -0.4 * one], [0.2 * one, 0.9 * one]
    for t in range(horizon):
        growth.append(0.1 * one + 0.4 * growth[-1] - 0.2 * growth[-2] + units[4 * t + 2])
        rates.append(0.1 * one + 0.5 * rates[-1] + 0.3 * rates[-2] + units[4 * t + 3])
    rows = [-3 * one - 0.9 * growth[-1] + 0.3 * rates[-1] + units[-4]]
    values = []
    for name, series in [("growth", growth), ("rates", rates)]:
        for row, value in zip(series[2:], stress.get(name, ()), strict=False):
            rows.append(row)
            values.append(float(value))
    means, loads = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    joint = loads @ shocks @ loads.T
    slopes = np.linalg.solve(joint[1:, 1:], joint[1:, 0])
    return means[0] + slopes @ (values - means[1:]), joint[0, 0] - slopes @ joint[1:, 0]


@pytest.mark.parametrize("stress", [{}, STRESS, {"rates": [2, 2, 2, 2]}])
@pytest.mark.parametrize("horizon", [1, 2, 3, 6])
def test_index_moments_are_those_of_the_joint_normal_law(horizon, stress):
    found = [
        ask("retail", horizon, stress=stress) for ask in (economy().index_mean, economy().index_variance)
    ]
    assert found == pytest.approx(dense_moments(horizon, stress), rel=1e-12)


@pytest.mark.parametrize("stress", [None, STRESS])
def test_the_simulator_agrees_with_the_closed_forms(stress):
    model = economy()
    scenarios = model.simulate(5, stress=stress, rng=1)
    for sector in model.sectors:
        for horizon in (1, 2, 5):
            law, sampled = (
                model.default_rate(sector, horizon, stress=stress),
                scenarios.default_rate(sector, horizon),
            )
            for estimate, truth in zip(sampled.summary(), law.summary(), strict=True):
                assert_covers(estimate, truth)
    if stress:
        assert np.all(scenarios.factor_values[:, :3, 0] == [-1, -1.5, -0.5])


LAGS = [(), (0,), ("0.5",), (1,), (-1,), ("0.4", "-0.2"), ("0.5", "0.3"), (1, "-0.25"), ("0.5", 0), (0, 0)]
LAGS += [("1.5", "-0.5"), (2, -1), (1, -1), ("1.2", "0.3"), ("0.3", "0.2", "-0.1"), (-1, "-0.25")]


@pytest.mark.parametrize("lags", LAGS, ids=str)
def test_a_symbolic_horizon_gives_the_recursion(lags):
    model = one_factor("0.1", *lags, history={"x": [3, -1, 2]})
    for ask in (model.index_mean, model.index_variance):
        formula = ask("s", H)
        for horizon in (1, 2, 5):
            assert_digits(formula.subs(H, horizon).doit().evalf(30), ask("s", horizon, precision="exact"), 25)


def test_symbolic_lags_stay_right_at_repeated_and_unit_roots_and_under_diff():
    a, b = sympy.symbols("a b", real=True)
    model = one_factor("0.1", a, b, history={"x": [-1, 2]})
    for name in ("index_mean", "index_variance"):
        formula, fourth = getattr(model, name)("s", H), getattr(model, name)("s", 4)
        assert sympy.expand(formula.diff(b).subs(H, 4).doit() - fourth.diff(b)) == 0
        for point in [(1, sympy.Rational(-1, 4)), (1, 0)]:
            expected = getattr(one_factor("0.1", *point, history={"x": [-1, 2]}), name)(
                "s", 4, precision="exact"
            )
            assert formula.subs({a: point[0], b: point[1], H: 4}).doit() == expected


def test_the_long_run_is_the_textbook_variance_and_the_limit():
    a, b = sympy.symbols("a b", real=True)
    model = tr.MacroModel({"s": [0, 1]}, {"x": [1, a, b]}, {"s": 0, "x": 1})
    assert sympy.cancel(model.index_variance("s", None) - (1 - b) / (1 + b) / ((1 - b) ** 2 - a**2)) == 0
    assert model.index_mean("s", None) == 1 / (1 - a - b)
    for ask in (economy().index_mean, economy().index_variance):
        assert_digits(ask("retail", 1000, precision=50), ask("retail", None, precision="exact"), 50)


@given(st.lists(st.integers(-15, 15), min_size=1, max_size=4))
def test_stationarity_is_that_of_the_roots(tenths):
    largest = max(np.abs(np.roots([10, *(-x for x in tenths)])))
    if abs(largest - 1) > 1e-4:
        model = one_factor(0, *(x / 10 for x in tenths), history={"x": [0] * 4})
        assert model._processes[0].is_stationary == (largest < 1)


@pytest.mark.parametrize("precision", ["float64", 30])
@pytest.mark.parametrize(("mean", "variance"), [(-3, "1.2"), (-40, "0.25"), (2, 49), (-3, "1e-12")])
def test_the_default_rate_matches_mpmath(mean, variance, precision):
    law = normal_rate(mean, variance, precision)
    with mpmath.workdps(55):
        spread, z = mpmath.sqrt(mpmath.mpf(variance)), mpmath.sqrt(2) * mpmath.erfinv(mpmath.mpf("0.998"))

        def rate(z):
            return 1 / (1 + mpmath.exp(-mean - spread * z))

        def integral(f, start=-17):
            pieces = [start, *(k for k in range(-16, 18) if k > start)]
            scale = f(max(start + 1, 0.5))  # the rule stops on an absolute error
            return scale * mpmath.quad(
                lambda z: f(z) / scale * mpmath.npdf(z), pieces, method="gauss-legendre"
            )

        average = integral(rate)
        figures = [average, integral(lambda z: (rate(z) - average) ** 2), rate(z), 1000 * integral(rate, z)]
        expected = [mpmath.nstr(x, 45) for x in figures]
    found = [law.mean(), law.var(), law.value_at_risk("0.999"), law.expected_shortfall("0.999")]
    for actual, truth in zip(found, expected, strict=True):
        assert_close(actual, truth, precision)


def test_tails_layers_and_density_agree_with_each_other():
    from scipy.integrate import quad

    law = normal_rate(-3, "0.5", "float64")
    assert law.tranche_loss(0.001, 0.1) == pytest.approx(quad(law.sf, 0.001, 0.1)[0], rel=1e-9)
    assert law.mean_excess(0.2) * law.sf(0.2) == pytest.approx(quad(law.sf, 0.2, 1, epsabs=0)[0], rel=1e-8)
    assert law.cdf(0.05) == pytest.approx(quad(law.pdf, 0, 0.05)[0], rel=1e-9)
    assert law.sf(law.value_at_risk(1 - sympy.Rational(1, 10**40))) == pytest.approx(1e-40, rel=1e-8, abs=0)


def test_formulas_evaluate_to_the_digits():
    m, v = sympy.Symbol("m", real=True), sympy.Symbol("v", positive=True)
    symbolic, numeric = normal_rate(m, v, None), normal_rate(-3, 2, 30)
    for ask in (
        lambda law: law.mean(),
        lambda law: law.expected_shortfall("0.99"),
        lambda law: law.sf("0.1"),
    ):
        assert_digits(ask(symbolic).subs({m: -3, v: 2}).evalf(20), ask(numeric), 19)


def test_zeros_are_proved_and_a_rate_without_variance_is_a_point():
    offsetting = {"s": "0.1", "x": "0.1", ("s", "x"): "-0.1"}
    model = tr.MacroModel({"s": ["-0.3", 1]}, {"x": ["0.1", "0.2"]}, offsetting, history={"x": [1]})
    assert model.index_mean(precision=30) is model.index_variance(precision=30) is sympy.S.Zero
    law = model.default_rate()
    assert [law.mean(), law.std(), law.value_at_risk(1), law.expected_shortfall("0.9")] == [0.5, 0, 0.5, 0.5]
    assert [law.cdf(0.5), law.sf(0.5), law.sf(0.4), law.tranche_loss(0.25, 1)] == [1, 0, 1, 0.25]
    assert model.simulate(samples=10, rng=1).pd == pytest.approx(0.5, abs=1e-14)


def test_a_factor_without_shocks_can_still_be_stressed():
    model = one_factor(0, "0.5", variance=0)
    assert list(model.index_mean("s", [1, 2], stress={"x": [1]})) == [-1, -2]
    assert model.simulate(2, samples=3, stress={"x": [1]}).factor_values[0, :, 0].tolist() == [1, 0.5]


def test_every_form_of_input_means_the_same():
    model = economy()
    names = ["rates", "retail", "growth", "firms"]
    order = [*model.sectors, *model.factors]
    table = pd.DataFrame(np.array(model.covariance, dtype=float), order, order).loc[names, names]
    other = tr.MacroModel(
        {"retail": {"rates": 0.3, "growth": -0.9, "intercept": -3}, "firms": np.array([-4, 0, 0.8])},
        {"growth": (0.1, 0.4, -0.2), "rates": ["10%", "1/2", 0.3]},
        table,
        history=pd.DataFrame({"growth": [9, 0.5, -0.4], "rates": [9, 0.2, 0.9]}),
    )
    padded = pd.DataFrame({"growth": [-1, -1.5, -0.5], "rates": [1.2, None, None]})
    assert other.forecast("retail", 4, stress=padded).equals(model.forecast("retail", 4, stress=STRESS))


def test_results_pickle_and_names_stay_text():
    name = "<b>$x$"
    model = pickle.loads(pickle.dumps(tr.MacroModel({name: [-3, 1]}, {"x": [0, 0.5]}, np.eye(2) / 10)))
    law = model.default_rate(horizon=3, precision=20)
    assert pickle.loads(pickle.dumps(law)).mean() == law.mean()
    scenarios = model.simulate(3, samples=20_000, rng=1)
    assert "<b>" not in model._repr_html_() + scenarios._repr_html_()
    exact, sampled = model.plot(horizon=3), scenarios.plot()
    assert exact.get_ylabel() == r"PD of <b>\$x\$"
    assert len(exact.collections) == 3
    assert sampled.lines[0].get_ydata() == pytest.approx(exact.lines[0].get_ydata(), rel=0.02)


def with_covariance(covariance):
    return tr.MacroModel({"s": [-3, 1, 1]}, {"x": [0], "y": [0]}, covariance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: with_covariance([[1, 2, 0], [2, 1, 0], [0, 0, 1]]),
            "semi-definite: 's' and 'x' .* correlation of 2",
        ),
        (lambda: with_covariance(1.6 * np.eye(3) - 0.6), "semi-definite: a combination of 's', 'x', 'y'"),
        (lambda: with_covariance({"s": -1, "x": 1, "y": 1}), "'s' has variance -1"),
        (lambda: with_covariance({"s": 0, "x": 1, "y": 1, ("s", "x"): 1e-9}), "one has variance 0"),
        (lambda: with_covariance({"s": 1, "x": 1, "y": 1, ("s", "x"): "1.000000000000001"}), "rounding"),
        (lambda: with_covariance([[1, 0.1, 0], [0.2, 1, 0], [0, 0, 1]]), "not symmetric"),
        (lambda: with_covariance([[0.11, 0.07, 0], [0.07, 0.09, 0], [0, 1.14]]), "must be 3 by 3"),
        (lambda: with_covariance({"s": 1, "x": 1}), "no variance for 'y'"),
        (lambda: with_covariance(np.full((3, 3), np.nan)), "NaN"),
        (lambda: tr.MacroModel({"s": [-3]}, {"x": [0]}, np.eye(2)), "1 coefficients"),
        (lambda: tr.MacroModel({"s": {"intercept": 1, "z": 1}}, {"x": [0]}, np.eye(2)), "no term 'z'"),
        (lambda: tr.MacroModel({"s": [0, 1]}, {"s": [0]}, np.eye(2)), "cannot be a factor"),
        (lambda: one_factor(0, 1), "non-stationary.*history="),
        (lambda: one_factor(0, 0.5, 0.1, history={"x": [1]}), "too short"),
        (lambda: one_factor(0, 1, history={"x": 0}).default_rate(horizon=None), "no long run"),
        (lambda: one_factor(0, 1, history={"x": 0}).mean_pd(), "mean_pd="),
        (lambda: one_factor(0, 9, history={"x": 1}).simulate(1000, samples=2), "explodes"),
        (lambda: one_factor(0, sympy.Symbol("a")).simulate(), "no value"),
        (lambda: economy().index_mean(), "Name the sector"),
        (lambda: economy().index_mean("retail", 0), "at least 1"),
        (lambda: economy().index_mean("retail", H, stress=STRESS), "not a symbol"),
        (lambda: economy().simulate(stress={"oil": [1]}), "no factor 'oil'"),
        (lambda: economy().simulate(stress={"rates": [1, None, 2]}), "entry 2 is missing"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_limits_are_refused():
    for call in (lambda: economy().simulate(10**6), lambda: economy().simulate(100, samples=10**8)):
        with pytest.raises(tr.LimitError):
            call()
