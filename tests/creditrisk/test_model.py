"""Contributions, several years, and odd or bad input."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from tests.creditrisk.books import small_model
from tests.digits import assert_close

MEASURES = [("mean", None), ("std", None), ("value_at_risk", "0.8"), ("expected_shortfall", "0.8")]


def total(law, measure, level):
    return getattr(law, measure)(*filter(None, [level]))


def test_contributions_against_the_joint_law_of_the_counts():
    sizes, pds, weights = np.array([1, 2, 5]), np.array([0.3, 0.2, 0.1]), np.array([0.2, 1, 0.5])
    plus = tr.CreditRiskPlus(tr.Portfolio(sizes, pds, weights={"s": weights}), 0.5, unit=1)
    counts = np.array(list(itertools.product(range(22), repeat=3)))
    nodes, masses = np.polynomial.laguerre.laggauss(60)
    chances = sum(
        mass * node * stats.poisson.pmf(counts, pds * (1 - weights + weights * node / 2)).prod(axis=1)
        for node, mass in zip(nodes, masses, strict=True)
    )
    parts, losses = counts * sizes, counts @ sizes
    for level in (0.3, 0.7, 0.99):
        point = plus.losses().value_at_risk(level)
        atom, beyond = chances * (losses == point), chances * (losses > point)
        taken = beyond + atom * (1 - level - beyond.sum()) / atom.sum()
        assert list(plus.contributions("value_at_risk", level)) == pytest.approx(atom @ parts / atom.sum())
        assert list(plus.contributions("expected_shortfall", level)) == pytest.approx(
            taken @ parts / (1 - level)
        )
    centred = losses - chances @ losses
    expected = (chances * centred) @ parts / np.sqrt(chances @ centred**2)
    assert list(plus.contributions("std")) == pytest.approx(expected)


@pytest.mark.parametrize(("measure", "level"), MEASURES)
@pytest.mark.parametrize("by", ["obligor", "sector", "rating"])
def test_contributions_add_up_at_every_precision(measure, level, by):
    plus = small_model()
    exact = plus.contributions(measure, level, by=by, precision="exact").map(lambda part: part.evalf(50))
    assert abs(exact.sum() - total(plus.losses(precision="exact"), measure, level).evalf(50)) < 1e-45
    for precision in ("float64", 30):
        for part, expected in zip(
            plus.contributions(measure, level, by=by, precision=precision), exact, strict=True
        ):
            assert_close(part, expected, precision)


def test_groups():
    plus = small_model()
    assert plus.contributions("mean", by="rating").to_dict() == pytest.approx({"A": 55, "B": 165})
    assert plus.contributions("mean", by="sector").to_dict() == pytest.approx(
        {"specific": 45, "x": 118.75, "y": 54.25, "fixed": 2}
    )
    assert list(plus.contributions("std").index) == list("abcd")


def test_contributions_by_fft_match_digits():
    rng = np.random.default_rng(5)
    book = tr.Portfolio(rng.integers(1, 30, 300), 0.05, sector=rng.choice(["a", "b"], 300))
    plus = tr.CreditRiskPlus(book, {"a": 0.8, "b": 0.1})
    for measure in ("value_at_risk", "expected_shortfall"):
        expected = plus.contributions(measure, 0.999, precision=20).astype(float)
        np.testing.assert_allclose(plus.contributions(measure, 0.999), expected, rtol=1e-10)


def test_variances_from_the_standard_deviations_of_the_pds():
    book = tr.Portfolio([15, 27], [0.1, 0.3], pd_std=[0.1, 0.05], weights={"a": [1, 0.5], "b": [0, 0.5]})
    assert tr.CreditRiskPlus(book, unit=10).variance == {
        "a": sympy.Rational(1, 4),
        "b": sympy.Rational(1, 36),
    }
    assert tr.CreditRiskPlus(book, {"b": 2}).variance == {"a": sympy.Rational(1, 4), "b": 2}
    assert tr.CreditRiskPlus(tr.Portfolio(1, 0.1, pd_std=0.2)).variance == {"general": 4}


def test_several_years_share_the_factors():
    years = [
        tr.Portfolio({"a": 10, "b": 20}, [0.1, 0.2], sector="s"),
        tr.Portfolio({"a": 5}, 0.09, sector="s"),
    ]
    plus = tr.CreditRiskPlus(tr.Portfolio.over_years(years), 0.25)
    assert plus.losses().var() == pytest.approx(10 + 80 + 2.25 + 0.25 * 5.45**2)
    assert plus.contributions("mean").groupby("name").sum().to_dict() == pytest.approx({"a": 1.45, "b": 4})


@pytest.mark.parametrize("precision", ["float64", 20, "exact"])
@pytest.mark.parametrize(("exposure", "pds"), [([], []), ([0, 0], 0.1), ([5, 6], 0), ([0, 6], [0.1, 0])])
def test_books_that_cannot_lose(exposure, pds, precision):
    plus = tr.CreditRiskPlus(tr.Portfolio(exposure, pds, sector="s", rating="A"), {"s": 0.5})
    law = plus.losses(precision=precision)
    assert not law.summary(numeric=True).any()
    assert float(law.pmf(0)) == 1
    assert plus.pgf(sympy.Symbol("z")) == 1
    assert plus.probability_above_exposure(precision=precision) == plus.cumulant(3, precision=precision) == 0
    for (measure, level), by in itertools.product(MEASURES, ["obligor", "sector", "rating"]):
        assert not plus.contributions(measure, level, by=by, precision=precision).astype(float).any()
    assert not tr.CreditRiskPlus.spreadsheet_1997(plus.portfolio, 0.25).contributions().any()


def test_idle_obligors_and_empty_sectors_change_nothing():
    book = tr.Portfolio([0, 7, 1e13], [0.5, 0.1, 0], weights={"s": 1, "empty": 0})
    plus = tr.CreditRiskPlus(book, {"s": 1}, unit=1)
    assert plus.losses().pmf(7) == pytest.approx(0.1 / 1.21)
    assert list(plus.contributions("value_at_risk", 0.95)) == pytest.approx([0, 7, 0])
    assert tr.CreditRiskPlus(book, {"s": 1}).losses().value_at_risk(0.95) == 7


@pytest.mark.parametrize("unit", [1, "1e-4"])
def test_a_unit_too_small_gets_one_that_fits(unit):
    book = tr.Portfolio([3e8, 1e9 + 7, 5e6], 0.05)
    with pytest.raises(tr.LimitError, match="Use unit=") as caught:
        tr.CreditRiskPlus(book, 0.5, unit=unit).losses()
    better = re.search(r"Use unit=(\S+)", str(caught.value))[1]
    assert tr.CreditRiskPlus(book, 0.5, unit=better).losses().mean() == pytest.approx(65_250_000.35)


def test_an_automatic_unit_fits_the_tail_and_alters_no_count():
    book = tr.Portfolio(np.random.default_rng(2).lognormal(12, 0.3, 40_000), 0.1)
    plus = tr.CreditRiskPlus(book, 5)
    assert plus.unit > book.band().unit
    assert plus.losses().mean() == pytest.approx(np.asarray(book.loss).sum() / 10)
    assert plus.defaults().mean() == pytest.approx(4000, rel=1e-14)
    with pytest.warns(tr.ToricRiskWarning, match="large beside most losses"):
        tr.CreditRiskPlus(tr.Portfolio([7, 1e13], [0.1, 1e-9]))


def test_other_limits():
    plus = tr.CreditRiskPlus(tr.Portfolio(np.arange(1, 3001), 0.3), 1, unit=10, counted_pd="banded")
    for ask in (
        lambda: plus.losses().sf(6e8),
        lambda: plus.losses(precision=30).sf(5e7),
        lambda: plus.losses(precision="exact").pmf(1e5),
        lambda: plus.losses(method="recursion", precision=30).pmf(1e7),
        lambda: plus.cumulant(10**6),
        lambda: plus.default_correlation(precision=30),
    ):
        with pytest.raises(tr.LimitError):
            ask()


BOOK = tr.Portfolio({"a": 1, "b": 2}, 0.1, weights={"US": [1, 0], "EU": [0, 1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.CreditRiskPlus(BOOK, {"US": 1}), r"Sector 'EU' has no variance, but 'b' \(row 1\)"),
        (lambda: tr.CreditRiskPlus(BOOK, {"US": 1, "EU": -1}), "variance of sector 'EU' is -1"),
        (lambda: tr.CreditRiskPlus(BOOK, {"US": 1, "UK": 1}), "given for 'UK'"),
        (lambda: tr.CreditRiskPlus(BOOK, {"US": 1, "w_us": 1}), "name one sector"),
        (lambda: tr.CreditRiskPlus(tr.Portfolio(1, 0.1), {"US": 1}), "sectors are none"),
        (lambda: tr.CreditRiskPlus(BOOK, [1, 1]), "mapping by sector"),
        (lambda: tr.CreditRiskPlus(BOOK, 1, volatility=1), "Give one"),
        (lambda: tr.CreditRiskPlus(BOOK, 1, unit=0), "unit is 0"),
        (lambda: tr.CreditRiskPlus(BOOK, 1, rounding="down"), "'up', 'nearest'"),
        (lambda: tr.CreditRiskPlus(pd.DataFrame()), "from_frame"),
        (lambda: tr.CreditRiskPlus(tr.Portfolio(1, rating="A")), "no PDs"),
        (lambda: tr.CreditRiskPlus(BOOK, 1).losses(method="fft", precision="exact"), "no exact form"),
        (lambda: tr.CreditRiskPlus(BOOK, 1).contributions("value_at_risk"), "needs a level"),
        (lambda: tr.CreditRiskPlus(BOOK, 1).contributions("std", 0.9), "takes no level"),
        (lambda: tr.CreditRiskPlus(BOOK, 1).contributions("std", by="rating"), "no ratings"),
        (lambda: tr.CreditRiskPlus(BOOK, 1).default_correlation("a", "z"), "No obligor is called 'z'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_names_stay_text_in_a_notebook():
    plus = tr.CreditRiskPlus(tr.Portfolio({"<b>": 1}, 0.1, sector="<i>"), 1)
    pages = plus._repr_html_() + plus.portfolio._repr_html_() + plus.banding._repr_html_()
    assert "&lt;i&gt;" in pages
    assert "<i>" not in pages
    assert "<b>" not in pages


def test_counts_say_when_they_use_rescaled_pds():
    book = tr.Portfolio([50, 250], "0.12")
    with pytest.warns(tr.ToricRiskWarning, match=r"0.16 expected defaults, not 0.24"):
        assert tr.CreditRiskPlus(book, 1, unit=100).defaults().mean() == pytest.approx(0.16)
    with pytest.warns(tr.ToricRiskWarning, match="counted_pd"):
        tr.CreditRiskPlus(book, 1, unit=100).default_correlation(0, 1)
    for counted_pd, mean in (("given", 0.24), ("banded", 0.16)):
        plus = tr.CreditRiskPlus(book, 1, unit=100, counted_pd=counted_pd)
        assert (plus.defaults().mean(), plus.losses().mean()) == pytest.approx((mean, 36))
    assert tr.CreditRiskPlus(book, 1, unit=50).defaults().mean() == pytest.approx(0.24)


def test_the_table_of_sectors_and_the_bound_on_losing_everything():
    plus = tr.CreditRiskPlus(tr.Portfolio([1] * 40, "0.1", weights={"US": "0.75"}), "0.5")
    assert plus.to_frame().to_dict("index") == {
        "specific": {"variance": 0, "expected_loss": pytest.approx(1)},
        "US": {"variance": 0.5, "expected_loss": pytest.approx(3)},
    }
    assert plus.probability_above_exposure() < plus.probability_above_exposure_at_most() < 1e-4
