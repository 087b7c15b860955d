"""Lagged default rates, fits to counts, and whole PD curves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy
from scipy import special, stats

import toricrisk as tr
from tests.portfolioview.made_up import assert_covers, economy, shift
from toricrisk.portfolioview.latent_index import Counts, LatentIndex

FACTORS = {"growth": ["0.1", "0.4", "-0.2"]}


def lagged(**options):
    return tr.MacroModel(
        {
            "firms": {"intercept": "-1.2", "growth": "-0.5", "lag 1": "0.9", "lag 2": "-0.2"},
            "retail": [-3, "0.3"],
        },
        FACTORS,
        {"firms": "0.04", "retail": "0.1", "growth": "0.3", ("firms", "growth"): "-0.03"},
        **{"history": {"growth": ["0.5", "-0.4"], "firms": ["0.01", "0.04"]}, **options},
    )


def counted(seed, periods, obligors, lag=0.6, variance=0.09):
    """Two sectors' counts, whose shocks have the correlation 0.5, and the PDs behind them."""
    sectors = {
        "a": {"intercept": -4 * (1 - lag), "growth": -0.5, "lag 1": lag},
        "b": {"intercept": -3 * (1 - lag), "growth": 0.3, "lag 1": lag},
    }
    shocks = {"a": variance, "b": variance, ("a", "b"): variance / 2, "growth": 0.3}
    paths = tr.MacroModel(sectors, FACTORS, shocks).simulate(periods + 20, samples=1, rng=seed)
    rates = paths.to_frame().loc[0].iloc[20:]
    table = rates.copy()
    table[["a", "b"]] = np.random.default_rng(seed).binomial(obligors, rates[["a", "b"]])
    return table, rates


def test_a_lagged_index_follows_the_recursion_written_out():
    model, shocks = lagged(), sympy.symbols("v1:6 e1:6")
    R = sympy.Rational
    x, y = [R(1, 2), R(-2, 5)], [sympy.log(R(1, 99)), sympy.log(R(1, 24))]
    for v, e in zip(shocks[:5], shocks[5:], strict=True):
        x.append(R(1, 10) + R(2, 5) * x[-1] - x[-2] / 5 + e)
        y.append(sympy.expand(R(-6, 5) - x[-1] / 2 + R(9, 10) * y[-1] - y[-2] / 5 + v))
    loads = [(y[-1].coeff(v), y[-1].coeff(e)) for v, e in zip(shocks[:5], shocks[5:], strict=True)]
    variance = sum(a * a / 25 + b * b * R(3, 10) - a * b * R(3, 50) for a, b in loads)
    mean, h = y[-1].subs(dict.fromkeys(shocks, 0)), sympy.Symbol("h", integer=True, positive=True)
    assert model.index_variance("firms", 5, precision="exact") == variance
    assert model.index_mean("firms", 5) == pytest.approx(float(mean), rel=1e-14)
    assert float(model.index_variance("firms", h).subs(h, 5)) == pytest.approx(float(variance), rel=1e-14)
    assert float(model.index_mean("firms", h).subs(h, 5)) == pytest.approx(float(mean), rel=1e-14)
    for moment in (model.index_mean, model.index_variance):
        assert moment("firms", None) == pytest.approx(moment("firms", 200), rel=1e-12)
    at_rest = lagged(history=None)
    assert at_rest.index_mean("firms", 1) == pytest.approx(at_rest.index_mean("firms", None))
    assert model.to_frame().loc[("firms", "lag 2"), "coefficient"] == -0.2
    assert "Y_1(t - 2)" in str(model.equations()[1])
    stress = {"growth": [-1, -2]}
    assert_covers(
        model.simulate(4, stress=stress, rng=1).default_rate("firms").var(),
        model.default_rate("firms", 4, stress=stress).var(),
    )


def test_least_squares_with_a_lag_is_that_of_statsmodels():
    rates = counted(1, 80, 100)[1]
    fit = tr.MacroModel.fit(rates, "a", "growth", rate_lags=1)
    y = special.logit(rates["a"].to_numpy())
    peer = sm.OLS(y[1:], np.column_stack([np.ones(79), rates["growth"][1:], y[:-1]])).fit()
    assert fit.estimates.loc["a", "estimate"].to_numpy() == pytest.approx(peer.params)
    assert fit.estimates.loc["a", "standard_error"].to_numpy() == pytest.approx(peer.bse)
    assert fit.index_mean(stress={"growth": [-2]}) == pytest.approx(peer.params @ [1, -2, y[-1]])
    joint = tr.MacroModel.fit(
        counted(2, 600, 100)[1], "a", "growth", rate_lags=1, method="maximum-likelihood"
    )
    row = joint.estimates.loc["a", "lag 1"]
    assert abs(row["estimate"] - 0.6) < 3 * row["standard_error"] < 0.1


def test_lags_whiten_the_residuals_of_us_delinquencies(shared, said):
    table, loans = pd.read_csv(shared("data/us_fred_quarterly.csv")), ["DRBLACBS", "DRCLACBS"]
    table[loans] /= 100
    fits = [said(tr.MacroModel.fit, table, loans, ["UNRATE", "FEDFUNDS"], rate_lags=k) for k in (0, 3)]
    (plain, warning), (fit, _) = fits
    assert "rate_lags" in warning
    assert (plain.diagnostics.loc[loans, "autocorrelation_p_value"] < 1e-50).all()
    assert (fit.diagnostics.loc[loans, "autocorrelation_p_value"] > 0.01).all()
    for sector in loans:
        assert fit.default_rate(sector).value_at_risk("0.5") == pytest.approx(table[sector].iloc[-1], rel=0.1)


def test_laplaces_likelihood_is_near_the_integral():
    counts = Counts(np.array([[3.0], [0], [7], [12], [2], [5]]), np.full((6, 1), 300.0))
    drift, y = np.array([0, -1.7, -1.5, -1.2, -1.9, -1.6]), np.linspace(-14, 6, 1500)
    density = stats.norm.pdf(y, special.logit(29 / 1800), 2) * (y[1] - y[0])
    for t in range(6):
        if t:
            density = stats.norm.pdf(y[:, None], drift[t] + 0.6 * y, 0.4) @ density * (y[1] - y[0])
        density = density * stats.binom.pmf(counts.defaults[t, 0], 300, special.expit(y))
    index = LatentIndex(counts, drift[:, None], np.array([[0.6]]), np.array([[0.16]]))
    assert index.log_ratio + counts.log_probability() == pytest.approx(np.log(density.sum()), abs=0.003)
    mean = np.average(y, weights=density)
    assert index.mode[-1, 0] == pytest.approx(mean, abs=0.04)
    assert index.latest_covariance[0, 0] == pytest.approx(
        np.average((y - mean) ** 2, weights=density), rel=0.03
    )


def test_large_counts_give_least_squares_and_no_shock_gives_the_binomial_glm():
    table, rates = counted(3, 50, 10**9)
    ours = tr.MacroModel.fit(table, ["a", "b"], "growth", rate_lags=2, obligors=10**9)
    plain = tr.MacroModel.fit(rates, ["a", "b"], "growth", rate_lags=2)
    assert ours.estimates.to_numpy()[:, :2] == pytest.approx(plain.estimates.to_numpy()[:, :2], abs=2e-3)
    assert np.array(ours.covariance, float) == pytest.approx(np.array(plain.covariance, float), abs=2e-4)
    assert ours.index_mean("b", 2) == pytest.approx(plain.index_mean("b", 2), abs=2e-3)
    table["a"] = np.round(300 * special.expit(-4 - table["growth"]))
    with pytest.warns(tr.ToricRiskWarning, match="hardly tell a shock"):
        fit = tr.MacroModel.fit(table.assign(n=300), "a", "growth", obligors="n")
    outcomes = np.column_stack([table["a"], 300 - table["a"]])
    peer = sm.GLM(outcomes, sm.add_constant(table["growth"]), sm.families.Binomial()).fit()
    assert fit.covariance[0, 0] == 0
    assert fit.estimates.loc["a", "estimate"].to_numpy() == pytest.approx(peer.params, rel=1e-5)
    assert fit.estimates.loc["a", "standard_error"].to_numpy() == pytest.approx(
        peer.bse * np.sqrt(50 / 48), rel=1e-3
    )


def test_rare_counts_without_factors_give_the_logit_mixture(said):
    defaults = [0, 2, 0, 0, 1, 0, 0, 0, 5, 1, 0, 0, 0, 1, 0, 3]
    fit = said(tr.MacroModel.fit, pd.DataFrame({"a": defaults}), "a", [], obligors=700)[0]
    peer = tr.DefaultHistory(defaults, 700).fit(mixing="logit")
    assert fit.log_likelihood == pytest.approx(peer.log_likelihood, abs=1e-6)


def test_counts_recover_what_rates_mistake_for_a_shock(said):
    table, _ = counted(5, 200, 300)
    fit = tr.MacroModel.fit(table, ["a", "b"], "growth", rate_lags=1, obligors={"a": 300, "b": 300})
    found = fit.estimates.loc[["a", "b"]]
    assert np.all(np.abs(found["estimate"] - [-1.6, -0.5, 0.6, -1.2, 0.3, 0.6]) < 3 * found["standard_error"])
    assert np.array(fit.covariance, float)[:2, :2].ravel() == pytest.approx(
        [0.09, 0.045, 0.045, 0.09], abs=0.035
    )
    rates = table.assign(a=(table["a"] + 0.5) / 301)
    assert said(tr.MacroModel.fit, rates, "a", "growth", rate_lags=1)[0].covariance[0, 0] > 0.22
    # The last PD is not known either, and both roads to the forecast allow for that.
    assert fit.index_variance("a", 1, stress={"growth": [0]}) > 1.15 * fit.covariance[0, 0]
    h = sympy.Symbol("h", integer=True, positive=True)
    assert float(fit.index_variance("a", h).subs(h, 2)) == pytest.approx(fit.index_variance("a", 2))
    assert_covers(fit.simulate(1, rng=1).default_rate("a").var(), fit.default_rate("a").var())


@pytest.mark.slow
def test_intervals_from_counts_cover(said):
    covered, forecasts = [], []
    for seed in range(60):
        table, rates = counted(seed, 61, 400)
        fit = said(tr.MacroModel.fit, table.iloc[:-1], "a", "growth", rate_lags=1, obligors=400)[0]
        rows = fit.estimates.loc["a"]
        covered.append((rows["lower"] < [-1.6, -0.5, 0.6]) & (rows["upper"] > [-1.6, -0.5, 0.6]))
        score = (special.logit(rates["a"].iloc[-1]) - fit.index_mean()) / np.sqrt(fit.index_variance())
        forecasts.append(abs(score) < 1.645)
    assert np.all(np.mean(covered, axis=0) >= 0.85)
    assert 0.8 <= np.mean(forecasts) <= 0.97


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"a": 0.5}, {}, "The count of 'a' in the row of 21"),
        ({"a": 500}, {}, "500 defaults in the row of 21, but only 100"),
        ({"a": 0}, {}, "no defaults"),
        ({"n": 0}, {"obligors": "n"}, "The number of obligors of 'a'"),
        ({}, {"obligors": "firms"}, "no column 'firms'"),
        ({}, {"obligors": [100] * 30}, "a column's name"),
        ({}, {"obligors": {"b": 100}}, "no sector 'b'"),
        ({}, {"method": "maximum-likelihood"}, "Leave out method"),
        ({}, {"rate_lags": -1}, "rate_lags"),
        ({}, {"rate_lags": 14}, "too short"),
        ({"a": lambda t: 3 * (t["growth"] == t["growth"].min())}, {}, "too few to estimate"),
    ],
)
def test_bad_counts_are_named(change, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.MacroModel.fit(
            counted(1, 30, 100)[0].assign(**change), "a", "growth", **{"obligors": 100, **options}
        )


def test_bad_lags_are_named():
    wandering = {"firms": {"intercept": 0, "lag 1": 1}}
    with pytest.raises(tr.InputError, match="latest default rates"):
        tr.MacroModel(wandering, {}, {"firms": 1})
    with pytest.raises(tr.InputError, match="non-stationary, so it has no long run"):
        tr.MacroModel(wandering, {}, {"firms": 1}, history={"firms": ["2%"]}).default_rate(horizon=None)
    with pytest.raises(tr.InputError, match="A past default rate of 'firms'"):
        lagged(history={"firms": [0, 0.1]})
    with pytest.raises(tr.InputError, match="too short"):
        lagged(history={"firms": [0.1]})


def test_a_curve_holds_every_horizon_of_the_same_scenarios():
    model, options = economy(), {"samples": 3000, "stress": {"growth": [-1, -2]}, "rng": 1}
    curves, paths = model.default_curve(shift(), 4, **options), model.simulate(4, **options)
    last = model.migration(shift(), 4, **options).default_probability("A", "firms")
    assert curves.to_frame("firms").loc[4, "A"] == pytest.approx(last.value)
    assert curves.standard_errors().loc[4, ("firms", "A")] == pytest.approx(last.standard_error)
    assert curves.to_frame(kind="marginal").cumsum().to_numpy() == pytest.approx(
        1 - curves.to_frame(kind="survival").to_numpy()
    )
    plain, pds = model.default_curve(horizon=4, **options), paths.pd[:, :, 0]
    alive = np.prod(1 - pds[:, :2], axis=1)
    rate = np.mean(alive * pds[:, 2]) / alive.mean()
    error = np.std(alive * (pds[:, 2] - rate), ddof=1) / alive.mean() / np.sqrt(3000)
    assert plain.to_frame("retail", kind="conditional").loc[3, "all"] == pytest.approx(rate)
    assert plain.standard_errors("retail", kind="conditional").loc[3, "all"] == pytest.approx(error)
    assert len(curves.plot("firms").lines) == 2
    with pytest.raises(tr.InputError, match="horizon=4"):
        model.default_curve(4)


def test_a_certain_scenario_gives_the_exact_curve_of_its_risk_indices():
    model = tr.MacroModel({"s": [-3, 1]}, {"x": [0]}, {"s": 0, "x": 1}, mean_pd="0.05")
    path = [0.9, -0.4, 1.5]
    curves = model.default_curve(shift(), 3, stress={"x": path}, samples=10, rng=1)
    indices = special.expit(np.array(path) - 3) / 0.05
    for kind in ("cumulative", "marginal", "conditional", "survival"):
        assert curves.to_frame(kind=kind).to_numpy() == pytest.approx(
            shift().default_curve(indices, kind=kind).to_numpy()
        )
    exact = shift().default_curve([2, "0.5"], precision="exact")
    assert exact.loc[2, "A"] == shift().conditional([2, "0.5"]).default_probability("A", 1, precision="exact")
