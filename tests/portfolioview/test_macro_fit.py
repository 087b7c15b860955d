"""Fits of the Macro model, against statsmodels, a plain optimiser and known parameters."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.stattools import adfuller

import toricrisk as tr
from tests.portfolioview.made_up import assert_covers, economy

SECTORS, FACTORS = ["retail", "firms"], ["growth", "rates"]


def history(periods=200, seed=1):
    return economy().simulate(periods, samples=1, rng=seed).to_frame().loc[0]


def fit(table, sectors=SECTORS, factors=FACTORS, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ToricRiskWarning)
        return tr.MacroModel.fit(table, sectors, factors, **options)


def test_least_squares_is_that_of_statsmodels():
    table = history()
    found = fit(table)
    ols = sm.OLS(special.logit(table["retail"]), sm.add_constant(table[FACTORS]))
    peer, lagged = ols.fit(), sm.tsa.AutoReg(table["rates"].to_numpy(), 2).fit()
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int()])
    assert found.estimates.loc["retail"].to_numpy() == pytest.approx(expected)
    assert found.estimates.loc["rates", "estimate"].to_numpy() == pytest.approx(lagged.params)
    assert float(found.covariance[0, 0]) == pytest.approx(peer.scale)
    assert found.index_mean("retail") == pytest.approx(
        peer.params
        @ [1, sm.tsa.AutoReg(table["growth"].to_numpy(), 2).fit().forecast()[0], lagged.forecast()[0]]
    )
    assert found.mean_pd("firms") == pytest.approx(table["firms"].mean())
    with warnings.catch_warnings():  # statsmodels announces a new type for this result
        warnings.simplefilter("ignore", FutureWarning)
        unit_root = adfuller(table["rates"], maxlag=1, autolag=None)[1]
    assert found.diagnostics.loc["rates", "unit_root_p_value"] == pytest.approx(unit_root)
    robust = ols.fit(cov_type="HAC", cov_kwds={"maxlags": 4}).bse
    assert fit(table, newey_west=4).estimates.loc["retail", "standard_error"].to_numpy() == pytest.approx(
        robust
    )


def test_maximum_likelihood_is_the_peak_of_the_joint_density():
    table = history()
    found = fit(table, "retail", "growth", method="maximum-likelihood")
    y, x = special.logit(table["retail"].to_numpy()), table["growth"].to_numpy()

    def minus_log_likelihood(p):
        errors = [y[2:] - p[0] - p[1] * x[2:], x[2:] - p[2] - p[3] * x[1:-1] - p[4] * x[:-2]]
        factor = np.array([[p[5], 0], [p[6], p[7]]])
        return -stats.multivariate_normal.logpdf(np.transpose(errors), cov=factor @ factor.T).sum()

    peak = optimize.minimize(minus_log_likelihood, [-3, -1, 0, 0.4, -0.2, 0.5, 0, 0.3])
    errors = np.sqrt(np.linalg.inv(approx_hess(peak.x, minus_log_likelihood)).diagonal())
    assert found.log_likelihood == pytest.approx(-peak.fun, abs=1e-7)
    assert found.estimates["estimate"].to_numpy() == pytest.approx(peak.x[:5], abs=1e-4)
    assert found.estimates["standard_error"].to_numpy() == pytest.approx(errors[:5], rel=1e-3)


def test_likelihood_recovers_the_parameters_where_least_squares_is_biased():
    paths, truth = economy().simulate(1000, samples=40, rng=2).to_frame(), economy().to_frame()["coefficient"]
    fits = [fit(paths.loc[run], method="maximum-likelihood") for run in range(40)]
    scores = np.array([(f.estimates["estimate"] - truth) / f.estimates["standard_error"] for f in fits])
    assert np.abs(scores.mean(axis=0)).max() < 0.6
    assert 0.9 < scores.std() < 1.1
    mean = np.mean([np.array(f.covariance, dtype=float) for f in fits], axis=0)
    assert mean == pytest.approx(np.array(economy().covariance, dtype=float), abs=0.008)
    with pytest.warns(tr.ToricRiskWarning, match="'retail' are correlated with the factors' shocks"):
        biased = tr.MacroModel.fit(paths.loc[0], SECTORS, FACTORS).estimates.loc["retail", "growth"]
    assert abs(biased["estimate"] + 0.9) > 5 * biased["standard_error"]


def test_least_squares_recovers_a_sector_whose_errors_are_its_own_and_does_not_warn():
    found = tr.MacroModel.fit(history(1000), {"firms": ["rates"]})
    for key, row in found.estimates.iterrows():
        assert abs(row["estimate"] - economy().to_frame().loc[key, "coefficient"]) < 3 * row["standard_error"]
    assert pickle.loads(pickle.dumps(found)).forecast(horizon=2).equals(found.forecast(horizon=2))


@pytest.mark.parametrize("method", ["least-squares", "maximum-likelihood"])
def test_units_of_the_factors_do_not_matter(method):
    table = history()
    scaled = table.assign(growth=1e12 * table["growth"], rates=1e-6 * (table["rates"] + 1000))
    first, second = (fit(t, method=method).forecast("retail", 3).to_numpy() for t in (table, scaled))
    assert first == pytest.approx(second, rel=1e-6)


def test_a_wandering_factor_and_lingering_residuals_are_warned_of():
    table = history()
    table["walk"] = np.random.default_rng(3).normal(size=len(table)).cumsum()
    with pytest.warns(tr.ToricRiskWarning) as caught:
        tr.MacroModel.fit(table, "firms", "walk")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "'walk' may be non-stationary" in messages
    assert "residuals of 'firms' are autocorrelated" in messages


QUARTERS = pd.period_range("1990Q1", periods=40, freq="Q")
CALENDARS = [
    QUARTERS,
    QUARTERS.astype(str),
    QUARTERS.to_timestamp(),
    QUARTERS.to_timestamp().strftime("%Y-%m-%d"),
    pd.date_range("1990-01-31", periods=40, freq="ME"),
    pd.Index(np.arange(1980, 2020)),
    pd.Index(1990 + np.arange(40) / 4),
]


@pytest.mark.parametrize("dates", CALENDARS, ids=lambda dates: str(dates[1]))
def test_dates_are_sorted_and_their_gaps_and_repeats_named(dates):
    table, expected = history(40).set_axis(dates), fit(history(40)).estimates
    assert fit(table[::-1]).estimates.equals(expected)
    for broken in (table.drop(dates[7]), table.drop(dates[7]).rename_axis("date").reset_index()):
        with pytest.raises(tr.InputError, match=f"gap between '?{dates[6]}'? and '?{dates[8]}"):
            fit(broken)
    with pytest.raises(tr.InputError, match="twice"):
        fit(pd.concat([table, table.iloc[3:4]]))


def test_a_column_of_dates_is_checked_after_rows_were_dropped():
    table = history(40).set_axis(QUARTERS.astype(str)).drop("1992Q1").rename_axis("observed").reset_index()
    with pytest.raises(tr.InputError, match="gap between '1991Q4' and '1992Q2'"):
        fit(table.iloc[list(range(2, 39))])
    with pytest.raises(tr.InputError, match="'03/04/2001' is not a date"):
        fit(table.assign(observed="03/04/2001"))


def changed(column, value):
    table = history(40)
    table.loc[5, column] = value
    return table


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(changed("retail", 0)), "'retail' at 5 is 0, which has no logit"),
        (lambda: fit(changed("firms", 1)), "'firms' at 5 is 1, which has no logit"),
        (lambda: fit(changed("firms", 6.75)), "divide it by 100"),
        (lambda: fit(changed("rates", np.nan)), "'rates' has no value at 5"),
        (lambda: fit(changed("rates", np.inf)), "'rates' at 5 is inf"),
        (lambda: fit(history(6)), "too short: there are 6 periods"),
        (lambda: fit(history(6)[:0]), "too short: there are 0 periods"),
        (lambda: fit(history(40).assign(rates=2.0)), "'rates' is constant"),
        (lambda: fit(history(40).assign(firms=0.02)), "'firms' is constant"),
        (lambda: fit(history(40).assign(firms=history(40)["retail"])), "'firms' are a combination"),
        (lambda: fit(history(40), "trade"), "no column 'trade'"),
        (lambda: fit(history(40), method="ols"), "choose one of"),
        (lambda: fit(history(40), method="maximum-likelihood", lags=0), "needs a lag"),
        (lambda: fit(history(40).set_axis([f"03/04/{1970 + k}" for k in range(40)])), "not a date"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


@pytest.mark.parametrize("method", ["least-squares", "maximum-likelihood"])
def test_short_histories_are_fitted_or_refused_and_never_crash(method):
    fitted = 0
    for periods in range(8, 30):
        try:
            errors = fit(history(periods, seed=periods), method=method).estimates["standard_error"]
        except tr.InputError:
            continue
        assert np.all(errors > 0)
        fitted += 1
    assert fitted >= 12


@pytest.mark.parametrize("method", ["least-squares", "maximum-likelihood"])
def test_us_delinquencies_are_fitted_and_stressed(shared, method):
    table, loans = pd.read_csv(shared("data/us_fred_quarterly.csv")), ["DRBLACBS", "DRCLACBS"]
    table[loans] /= 100
    with pytest.warns(tr.ToricRiskWarning, match="autocorrelated"):
        model = tr.MacroModel.fit(table, loans, ["UNRATE", "FEDFUNDS"], method=method)
    assert model.residuals.index[-1] == "2024-04-01"
    stress = {"UNRATE": [5, 6.5, 8, 10]}
    for sector in loans:
        stressed = model.default_rate(sector, 4, stress=stress).mean()
        assert stressed > 1.3 * model.default_rate(sector, 4).mean()
        assert_covers(model.simulate(4, stress=stress, rng=1).default_rate(sector).mean(), stressed)
    with pytest.warns(tr.ToricRiskWarning) as caught:
        tr.MacroModel.fit(table, loans, ["GDP"], method=method)
    assert "'GDP' may be non-stationary" in str(caught[0].message)
