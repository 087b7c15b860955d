"""Published figures, and values computed outside the project."""

import numpy as np
import pandas as pd
import pytest
import sympy

import toricrisk as tr
from benchmarks.bench_creditrisk import VARIANCES, arrays, model_of
from tests.creditrisk.books import paper_model
from tests.digits import assert_close, assert_digits


def check_figures(law, expected):
    assert law.mean() == pytest.approx(expected["mean"], rel=1e-12)
    assert law.std() == pytest.approx(expected["std"], rel=1e-12)
    for level, figures in expected["levels"].items():
        assert law.value_at_risk(level) == figures["value_at_risk"]
        assert law.expected_shortfall(level) == pytest.approx(figures["expected_shortfall"], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("csfb_example_1A", ""),
        ("csfb_example_3", ""),
        ("gcpm_portfolio_pois", ""),
        ("gcpm_portfolio_pois", "_semicolon_decimalcomma"),
    ],
)
def test_books_match_gcpm(shared, reference, name, suffix):
    expected = reference("creditrisk")[name]
    book = tr.read_portfolio(shared(f"data/{name}{suffix}.csv"))
    plus = tr.CreditRiskPlus(book, expected["variance"], unit=expected["unit"], rounding="nearest")
    law = plus.losses()
    check_figures(law, expected)
    for figures in expected["levels"].values():
        below = figures["value_at_risk"] - expected["unit"]
        assert below + law.mean_excess(below) == pytest.approx(figures["mean_at_or_above_var"], rel=1e-9)
    assert list(plus.contributions("std")[:25]) == pytest.approx(expected["std_contribution_first_25"], 1e-9)
    # At the level just below the VaR's atom, the shortfall is E[L given L >= VaR].
    level = plus.losses(precision=30).cdf(law.value_at_risk("0.999") - expected["unit"])
    assert list(plus.contributions("expected_shortfall", float(level) + 1e-15)[:25]) == pytest.approx(
        expected["mean_at_or_above_var_contribution_0.999_first_25"], rel=1e-8
    )


def test_both_gcpm_files_are_one_book(shared):
    first, second = (
        tr.read_portfolio(shared(f"data/gcpm_portfolio_pois{suffix}.csv"))
        for suffix in ("", "_semicolon_decimalcomma")
    )
    assert first.sectors == ("A", "B", "C")
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)


@pytest.mark.parametrize("example", ["1A", "1B", "1C", "2", "3"])
def test_the_1997_spreadsheet_to_the_dollar(shared, example):
    sheet = tr.CreditRiskPlus.spreadsheet_1997(tr.read_portfolio(shared(f"data/csfb_example_{example}.csv")))
    percentiles, parts = (published(shared, name, example) for name in ("percentiles", "contributions"))
    assert len(percentiles) == 9
    for level, loss in zip(percentiles.percentile, percentiles.loss, strict=True):
        assert abs((sheet.mean() if level == "Mean" else sheet.percentile(level + "%")) - float(loss)) <= 0.5
    ours = sheet.contributions("75%" if example == "1C" else "99%")
    assert list(ours.index) == list(parts["name"])
    assert np.abs(ours.to_numpy() - parts.risk_contribution.astype(float)).max() <= 0.5


def published(shared, name, example):
    table = pd.read_csv(shared(f"data/csfb_published_{name}.csv"), dtype=str)
    return table[table.example == example]


@pytest.mark.parametrize("first_sd", ["1e-6", "0"])
@pytest.mark.parametrize("precision", ["float64", 45])
@pytest.mark.parametrize("method", ["auto", "positive", "recursion", "fft"])
def test_the_papers_example(reference, first_sd, precision, method):
    expected = reference("worked_examples")[f"fantazzini_1_6_first_sd_{first_sd}"]
    law = paper_model(first_sd).losses(method=method, precision=precision)
    for name, figure in (("mean", law.mean()), ("variance", law.var()), ("sd", law.std())):
        assert_close(figure, expected[name], precision)
    for point, mass in reversed(expected["pmf"].items()):
        assert_close(law.pmf(point), mass, precision)
    for level, point in expected["quantile"].items():
        assert int(law.value_at_risk(level)) == point
        assert_close(law.expected_shortfall(level), expected["expected_shortfall"][level], precision)


@pytest.mark.parametrize("first_sd", ["1e-6", "0"])
def test_the_papers_example_exactly(reference, first_sd):
    expected = reference("worked_examples")[f"fantazzini_1_6_first_sd_{first_sd}"]
    law = paper_model(first_sd).losses(precision="exact")
    assert law.var() == sympy.Rational(expected["variance"])
    assert law.value_at_risk("0.999") == 378
    assert_digits(law.pmf(100).evalf(50), expected["pmf"]["100"], 45)
    assert_digits(law.expected_shortfall("0.5").evalf(50), expected["expected_shortfall"]["0.5"], 45)


def test_the_benchmark_book(reference):
    expected, plus = reference("creditrisk")["benchmark_book"], model_of(*arrays(100_000))
    assert list(map(float, plus.variance.values())) == list(VARIANCES)
    law = plus.losses()
    check_figures(law, expected)
    for point, mass in expected["pmf"].items():
        assert law.pmf(point) == pytest.approx(mass, rel=1e-9, abs=0)
    for measure in ("value_at_risk", "expected_shortfall"):
        assert plus.contributions(measure, 0.999).sum() == pytest.approx(getattr(law, measure)(0.999), 1e-10)


@pytest.mark.slow
def test_the_papers_recursion_refuses_the_benchmark_book():
    with pytest.raises(tr.LimitError, match="default method"):
        model_of(*arrays(100_000)).losses(method="recursion").value_at_risk(0.99)


@pytest.mark.slow
def test_the_benchmark_book_to_thirty_digits():
    plus = model_of(*arrays(100_000))
    points = [0, 5000, 25_000, 47_686]
    assert plus.losses().sf(points) == pytest.approx(
        plus.losses(precision=30).sf(points).astype(float), 1e-11
    )
