"""Dates are never dropped, and row numbers are never taken for years. All data is made up."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import toricrisk as tr

PARTS = {"s": [-4, -0.5]}, {"g": [0, 0.8]}, {"s": 0.05, "g": 1}
COUNTS = [3, 9, 4, 1, 0, 7, 12, 5]


@pytest.fixture(scope="module")
def economy():
    rng, growth = np.random.default_rng(3), [0.0]
    for _ in range(59):
        growth.append(0.4 * growth[-1] + rng.normal())
    return pd.DataFrame({"s": expit(-4 - 0.5 * np.array(growth) + 0.1 * rng.normal(size=60)), "g": growth})


def fitted(table):
    return tr.MacroModel.fit(table, "s", "g", lags=1)


def means(model, **options):
    return model.forecast("s", 2, **options)["mean"].tolist()


@pytest.mark.parametrize(
    "dates",
    [
        {"fiscal_year": range(1961, 2021)},
        {"Jahrgang": range(1961, 2021)},
        {"when": pd.date_range("2001-01-31", periods=60, freq="ME").strftime("%d/%m/%Y")},
        {"first": pd.date_range("2001-01-01", periods=60, freq="QS").strftime("%d/%m/%Y")},
        {"FQ": [f"{t % 4 + 1}Q{t // 4 + 10}" for t in range(60)]},
        {"Monat": pd.date_range("2001-01-01", periods=60, freq="MS").strftime("%b-%y")},
        {"yyyymm": [100 * (2001 + t // 12) + t % 12 + 1 for t in range(60)]},
        {"Year": [2001 + t // 4 for t in range(60)], "Quarter": [f"Q{t % 4 + 1}" for t in range(60)]},
    ],
    ids=lambda dates: next(iter(dates)),
)
def test_any_column_of_dates_orders_the_rows(economy, dates):
    shuffled = economy.assign(**dates).sample(frac=1, random_state=1)
    assert means(fitted(shuffled.reset_index(drop=True))) == means(fitted(economy))
    assert means(fitted(shuffled.set_index(list(dates)))) == means(fitted(economy))


def test_row_numbers_order_nothing(economy):
    assert means(fitted(economy.set_axis(np.arange(60)[::-1]))) == means(fitted(economy))
    with pytest.warns(tr.ToricRiskWarning, match="row numbers have gaps"):
        fitted(economy.drop(index=30))


def test_a_dated_stress_and_history_are_put_in_order():
    model = tr.MacroModel(*PARTS)
    right = means(model, stress={"g": [-4, 1]})
    assert [round(x, 3) for x in right] == [0.121, 0.011]
    table = pd.DataFrame({"year": [2026, 2025], "g": [1, -4]})
    for stress in ({"g": pd.Series([1, -4], [2026, 2025])}, {"g": {"2026F": 1, "2025E": -4}}, table):
        assert means(model, stress=stress) == right
    dated = tr.MacroModel(*PARTS, history={"g": pd.Series([2, -1], [2024, 2023])})
    assert means(dated) == means(tr.MacroModel(*PARTS, history={"g": [-1, 2]}))


def test_a_stress_follows_the_last_date_of_the_fit(economy):
    fit = fitted(economy.set_axis(pd.period_range("2010Q1", periods=60, freq="Q")))
    path = pd.Series([0.5, -4, 1], pd.to_datetime(["2024-12-31", "2025-03-31", "2025-06-30"]))
    with pytest.warns(tr.ToricRiskWarning, match="starts before the forecast"):
        assert means(fit, stress={"g": path}) == means(fit, stress={"g": [-4, 1]})
    with pytest.raises(tr.InputError, match="the one after 2024Q4"):
        means(fit, stress={"g": path[2:]})
    with pytest.raises(tr.InputError, match="is yearly, but the model's other dates are quarterly"):
        means(fit, stress={"g": pd.Series([-4], [2025])})


def test_labels_that_may_be_dates_are_not_dropped_in_silence(economy):
    with pytest.warns(tr.ToricRiskWarning, match="'week 0'.* could not be read as dates"):
        fitted(economy.assign(label=[f"week {t}" for t in range(60)]))
    with pytest.warns(tr.ToricRiskWarning, match="could not be read as dates"):
        means(tr.MacroModel(*PARTS), stress={"g": pd.Series([1, -4], ["Y2", "Y1"])})


def test_percentages_are_no_counts():
    with pytest.warns(tr.ToricRiskWarning, match="its heading says more"):
        tr.DefaultHistory.from_frame(pd.DataFrame({"Defaults (%)": COUNTS, "Obligors": 500}))


def test_leftover_row_numbers_are_no_years():
    with pytest.warns(tr.ToricRiskWarning, match="taken for row numbers"):
        history = tr.DefaultHistory(pd.Series(COUNTS, range(1, 41, 5)))
    assert history.to_frame()["year"].tolist() == list(range(8))


def test_a_history_keeps_the_dates_of_its_index():
    years = [2001, 2002, 2003, 2005, 2006, 2007, 2008, 2010]
    for index in (years, pd.to_datetime([f"{year}-12-31" for year in years]), [str(year) for year in years]):
        assert tr.DefaultHistory(pd.Series(COUNTS, index)).to_frame()["year"].tolist() == years
    stacked = pd.Series(COUNTS, pd.MultiIndex.from_product([["A", "B"], years[:4]]))
    assert tr.DefaultHistory(stacked).ratings == ("A", "B")


def test_unknown_headings_of_a_history_are_not_pooled_in_silence():
    table = pd.DataFrame({"Klasse": list("AB") * 4, "Bestand": 200, "defaults": COUNTS})
    with pytest.warns(
        tr.ToricRiskWarning, match="no column for year or rating or obligors.*'Klasse', 'Bestand'"
    ):
        tr.DefaultHistory.from_frame(table)
    table = table.rename(columns={"Klasse": "Rating class", "Bestand": "No. of issuers"})
    history = tr.DefaultHistory.from_frame(table.assign(Kohorte=np.repeat(range(2001, 2005), 2)))
    assert (history.ratings, history.reading.columns["year"]) == (("A", "B"), ["Kohorte"])


def yearly(rates):
    return {year: tr.MigrationMatrix([[1 - p, p], [0, 1]], ["B", "D"]) for year, p in rates.items()}


@pytest.mark.parametrize("has_dates", [True, False])
def test_a_shift_keeps_its_reference_rate(has_dates):
    rates = pd.Series([0.01] * 6 + [0.03, 0.04, 0.05], range(2011, 2020))
    shift = tr.MigrationShift.fit(yearly(rates[6:]), rates)
    model = tr.DirectModel.fit((rates if has_dates else rates.reset_index(drop=True)).to_frame("s"))
    paths = model.simulate(samples=1000, rng=1)
    assert shift.reference_rate == pytest.approx(0.04)
    assert paths.matrices(shift)[:, 0, 1] == pytest.approx(paths.pd[:, 0, 0], abs=1e-12)


def test_a_shift_of_other_rates_is_questioned():
    rates = pd.Series([0.03, 0.04, 0.05], range(2017, 2020))
    with pytest.warns(tr.ToricRiskWarning, match="rates of mean 0.04.*mean PD 0.01"):
        tr.DirectModel({"s": 0.01}, 0.002).migration(tr.MigrationShift.fit(yearly(rates), rates), samples=10)


def test_quarters_with_a_yearly_shift(economy):
    fit = fitted(economy.set_axis(pd.period_range("2010Q1", periods=60, freq="Q")))
    rates = pd.Series([0.03, 0.04, 0.05], [2015, 2017, 2019])
    with pytest.warns(tr.ToricRiskWarning, match="periods are quarterly, but .* are yearly"):
        fit.migration(tr.MigrationShift.fit(yearly(rates), rates), 4, samples=10)


def test_a_move_never_seen_gets_no_slope():
    rows = [[[0.9, 0.1, 0], [up, 1 - up, 0]] for up in (0.02, 0.06, 0.1)]
    shift = tr.MigrationShift.fit([tr.MigrationMatrix(x, "ABD") for x in rows], [0.01, 0.02, 0.03])
    assert shift.conditional(2).default_probability("B") == 0
