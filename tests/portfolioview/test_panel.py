"""The panel logit, against R's lme4, statsmodels and plain quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import toricrisk as tr
from tests.portfolioview.made_up import panel

COVARIATES = ["leverage", "growth"]

# From lme4 1.1-31, on these made-up panels:
#   glmer(default ~ leverage + growth + (1 | firm), panel, binomial, nAGQ = 50,
#         control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10)))
# Coefficients, standard errors, variance, log-likelihood, and the first two firms' intercepts.
LME4 = {
    (1, 1.2, 318): (
        [-1.639344533, 3.067723391, -0.3606935929],
        [0.2772954961, 0.3838938932, 0.07747565253],
        1.214947059,
        -732.813703,
        [0.2960758268, 0.9730363477],
    ),
    (2, 3, 200): (
        [-1.211944887, 2.153288694, -0.3316351386],
        [0.4767860027, 0.6055051035, 0.1206291962],
        8.232007017,
        -408.459682,
        [1.905659197, -0.5497558984],
    ),
    (3, 0, 318): (
        [-1.606811647, 2.762504129, -0.4075020528],
        [0.2503613888, 0.3602126508, 0.07197935657],
        0,
        -656.8337438,
        [0, 0],
    ),
}


def fit(table, covariates=COVARIATES):
    return tr.PanelLogit.fit(table, "default", covariates, firm="firm")


@pytest.mark.parametrize("arguments", LME4, ids=str)
def test_the_fit_is_that_of_lme4(arguments):
    coefficients, errors, variance, log_likelihood, effects = LME4[arguments]
    found = fit(panel(*arguments))
    assert list(found.coefficients) == pytest.approx(coefficients, rel=3e-6)
    assert list(found.estimates["standard_error"]) == pytest.approx(errors, rel=3e-5)
    assert found.variance == pytest.approx(variance, rel=3e-6, abs=0)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    assert list(found.firm_effects[["firm 0", "firm 1"]]) == pytest.approx(effects, rel=3e-6)


def test_a_variance_of_zero_is_the_pooled_logit():
    table = panel(3, 0, 318)
    found, peer = fit(table), sm.Logit(table["default"], sm.add_constant(table[COVARIATES])).fit(disp=0)
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
    assert found.estimates.to_numpy() == pytest.approx(expected, rel=1e-6)
    assert (found.variance, found.variance_p_value, found.variance_interval()[0]) == (0, 1, 0)
    assert np.isnan(found.variance_standard_error)
    assert found.default_probability(table).to_numpy() == pytest.approx(peer.predict())
    assert found.refit(rng=1).log_likelihood != found.log_likelihood


def test_the_interval_ends_where_the_profile_has_dropped_far_enough():
    table, z = panel(1, 1.2, 80), np.linspace(-8, 8, 161)
    found, signs = fit(table, "leverage"), 2 * table[["default"]].to_numpy() - 1
    members = pd.get_dummies(table["firm"]).to_numpy(float).T

    def deviance(b, variance):
        index = b[0] + b[1] * table[["leverage"]].to_numpy() + variance**0.5 * z
        return -2 * np.log(np.exp(members @ special.log_expit(signs * index)) @ stats.norm.pdf(z) / 10).sum()

    for end in found.variance_interval("0.9"):
        profile = optimize.minimize(deviance, found.coefficients, args=(end,)).fun
        assert profile + 2 * found.log_likelihood == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-5)


def test_simulate_and_refit_recover_the_parameters():
    found = fit(panel(1, 1.2, 318))
    refits = [found.refit(rng=seed) for seed in range(60)]
    scores = np.array([(f.coefficients - found.coefficients) / f.estimates["standard_error"] for f in refits])
    assert np.abs(scores.mean(axis=0)).max() < 0.45
    assert 0.8 < scores.std() < 1.2
    variances = [f.variance for f in refits]
    assert np.mean(variances) == pytest.approx(found.variance, abs=0.12)
    assert np.std(variances) == pytest.approx(found.variance_standard_error, rel=0.3)


def test_row_order_index_levels_booleans_and_units_do_not_matter():
    table = panel(1, 1.2, 100)
    other = table.assign(
        leverage=1e9 * table["leverage"], growth=table["growth"] + 2000, default=table["default"] > 0
    )
    first, second = fit(table), fit(other.sample(frac=1, random_state=1).set_index("firm"))
    assert second.coefficients["leverage"] * 1e9 == pytest.approx(first.coefficients["leverage"], rel=1e-7)
    assert second.variance == pytest.approx(first.variance, rel=1e-7)
    assert pickle.loads(pickle.dumps(second)).simulate(rng=1).equals(second.simulate(rng=1))


def test_a_new_firm_averages_over_its_intercept():
    model = tr.PanelLogit({"intercept": -3, "x": 2}, variance="1.5")
    table = pd.DataFrame({"x": [0.25, -20]})
    digits = model.default_probability(table, precision=25)
    assert digits[0] == tr.MacroModel({"s": ["-2.5"]}, {}, {"s": "1.5"}).default_rate(precision=25).mean()
    assert list(model.default_probability(table)) == pytest.approx(
        [float(digits[0]), np.exp(-42.25)], rel=1e-10, abs=0
    )
    firms = pd.DataFrame({"x": 0.25, "id": np.arange(200_000)})
    assert model.simulate(firms, firm="id", rng=1).mean() == pytest.approx(float(digits[0]), abs=0.003)


def test_small_panels_are_fitted_or_refused_and_never_crash():
    fitted = 0
    for seed in range(40):
        try:
            found = fit(panel(seed, seed % 4, 3 + seed % 7))
        except tr.InputError:
            continue
        assert np.all(found.estimates["standard_error"] > 0)
        fitted += 1
    assert fitted >= 25


def altered(**columns):
    return panel(1, 1, 400).assign(**columns)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (altered(default=lambda t: t["leverage"] > 0.6), "perfect separation: a threshold on 'leverage' has"),
        (altered(default=lambda t: t["leverage"] > t["growth"] / 4), "separation.*'leverage', 'growth'"),
        (
            altered(growth=lambda t: t["default"] * (t.index % 97 == 3)),
            "separation: a threshold on 'growth' has",
        ),
        (altered(default=lambda t: t["firm"].str.endswith("7")), "perfect separation by firm"),
        (altered(default=0), "never varies"),
        (altered(default=lambda t: 2 * t["default"]), "must be 0 or 1"),
        (altered(growth=lambda t: 1 - t["leverage"]), "'growth' is constant or a combination"),
        (altered(growth="high"), "Column 'growth' at 0"),
        (altered(firm=lambda t: t.index), "one row for each firm"),
        (altered(firm="the same"), "one firm"),
        (altered(firm=lambda t: t["firm"].where(t.index != 4)), "'firm' has no value at 4"),
    ],
)
def test_bad_input_is_named(table, message):
    with pytest.raises(tr.InputError, match=message):
        fit(table)
