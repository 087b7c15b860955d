"""The Direct model, against SciPy's gamma law."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import special, stats

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.portfolioview.made_up import assert_covers
from toricrisk.portfolioview.direct import gamma_of_normal


def test_draws_have_the_moments_the_quantiles_and_the_copula():
    model = tr.DirectModel({"a": "2%", "b": "0.5%"}, {"a": "1%", "b": "1%"}, copula_correlation="0.6")
    scenarios = model.simulate(2, rng=1)
    for sector, (mean, std, shape, scale) in model.to_frame().iterrows():
        law = scenarios.default_rate(sector)
        assert_covers(law.mean(), mean)
        assert_covers(law.std(), std)
        assert_covers(law.value_at_risk("0.99"), stats.gamma.ppf(0.99, shape, scale=scale))
    ranks = stats.spearmanr(scenarios.pd.reshape(-1, 4))[0]
    assert ranks[0] == pytest.approx([1, 6 / np.pi * np.arcsin(0.3), 0, 0], abs=0.01)
    assert scenarios.discarded == 0


@pytest.mark.parametrize("shape", [0.01, 0.04, 0.3, 1, 17, 1e4, 1e6])
def test_the_interpolated_gamma_has_the_rank_of_the_normal(shape):
    z = np.append(np.random.default_rng(1).uniform(-3 if shape < 0.04 else -6.5, 6.5, 3000), [6, 0])
    law = stats.gamma(shape)
    expected = np.where(z > 0, law.isf(special.ndtr(-z)), law.ppf(special.ndtr(z)))
    assert gamma_of_normal(shape, z) == pytest.approx(expected, rel=1e-10, abs=0)


def test_draws_above_one_are_discarded_and_counted():
    model = tr.DirectModel({"a": "0.3", "b": "0.01"}, {"a": "0.3", "b": 0})
    with pytest.warns(tr.ToricRiskWarning, match="3.6% of the draws"):
        scenarios = model.simulate(2, rng=1)
    assert scenarios.pd.max() <= 1
    assert np.all(scenarios.pd[:, :, 1] == 0.01)
    assert scenarios.discarded / (scenarios.discarded + 200_000) == pytest.approx(
        np.exp(-1 / 0.3), abs=0.0015
    )
    assert_covers(scenarios.default_rate("a").mean(), 0.3 - 1 / np.expm1(1 / 0.3))
    with pytest.warns(tr.ToricRiskWarning):
        law = model.defaults(tr.Portfolio([1], sector="a"), horizon=2, rng=1)
    assert law.discarded == scenarios.discarded


@pytest.mark.parametrize("precision", ["float64", 40])
def test_the_discard_probability_keeps_its_digits(precision):
    model = tr.DirectModel({"a": "0.02"}, "0.01")
    expected = sympy.exp(-200) * sum(sympy.Integer(200) ** k / sympy.factorial(k) for k in range(4))
    assert_close(model.discard_probability(precision=precision), expected, precision)
    assert_digits(model.discard_probability(precision="exact").evalf(30), expected, 28)


def test_the_fit_recovers_the_parameters():
    model = tr.DirectModel({"a": 0.02, "b": 0.05}, 0.01, copula_correlation={("a", "b"): -0.4})
    found = tr.DirectModel.fit(model.simulate(samples=20_000, rng=1).to_frame())
    assert found.to_frame().to_numpy() == pytest.approx(model.to_frame().to_numpy(), rel=0.04)
    assert float(found.copula_correlation[0, 1]) == pytest.approx(-0.4, abs=0.02)


def test_a_fit_takes_zero_rates_fixed_rates_and_more_sectors_than_years():
    table = pd.DataFrame(np.random.default_rng(1).uniform(0, 0.1, (3, 6))).assign(
        fixed=0.1, rare=[0, 0, 0.01]
    )
    assert list(tr.DirectModel.fit(table).simulate(samples=5).to_frame()["fixed"]) == pytest.approx([0.1] * 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.DirectModel({"a": 0}, 0.01), r"pd of 'a' is 0, but must lie in \(0, 1\)"),
        (lambda: tr.DirectModel({"a": 0.02}, 1.5), "no probability with mean 0.02"),
        (lambda: tr.DirectModel({"a": 0.1, "b": 0.1}, {"a": 0.1}), "missing for 'b'"),
        (lambda: tr.DirectModel(dict.fromkeys("abc", 0.1), 0.1, copula_correlation=-0.6), "semi-definite"),
        (lambda: tr.DirectModel({"a": 0.1}, 0.1, copula_correlation=[[2]]), "not 1"),
        (lambda: tr.DirectModel({"a": 0.1}, 0.1).simulate(stress={"x": [1]}), "no macro factors"),
        (lambda: tr.DirectModel(dict.fromkeys(range(30), 0.9), 0.2).simulate(samples=10), "Over 99%"),
        (lambda: tr.DirectModel.fit(pd.DataFrame({"a": [0.1, 0.2]})), "too short"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()
