"""Tranche and nth-to-default spreads. The books are made up."""

import itertools
import math
import pickle
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close, assert_digits

EXPOSURE, PD = [5, 3, 2], [Rational(2, 100), Rational(7, 100), Rational(11, 100)]
BOOK = tr.Portfolio(EXPOSURE, PD, "0.6")
POOL = tr.Basket(tr.Portfolio([1] * 40, "0.012", "0.6"), 4, rate="3%", frequency=1)


def normal(rho):
    return partial(tr.FactorModel, asset_correlation=rho)


def independent_legs(written_off, dates):
    """Sum over the period in which each obligor defaults, and pay what the contract says on that path."""
    times, rate = [0, *dates], Rational(4, 100)
    chances = [
        [*((1 - p) ** a - (1 - p) ** b for a, b in itertools.pairwise(times)), (1 - p) ** times[-1]]
        for p in PD
    ]
    chances = [[x.evalf(50) for x in row] for row in chances]
    protection = annuity = 0
    for path in itertools.product(range(len(times)), repeat=3):
        chance = math.prod(row[when] for row, when in zip(chances, path, strict=True))
        for j, (a, b) in enumerate(itertools.pairwise(times)):
            before, after = (written_off([when < last for when in path]) for last in (j, j + 1))
            end, middle = (sympy.exp(-rate * t).evalf(50) for t in (b, (a + b) / 2))
            protection += chance * (after - before) * middle
            annuity += chance * (b - a) * ((1 - after) * end + (after - before) * middle / 2)
    return protection, annuity


@pytest.mark.parametrize("precision", ["float64", 30, "exact"])
def test_the_legs_are_the_mean_over_all_paths(precision):
    basket = pickle.loads(pickle.dumps(tr.Basket(BOOK, "1.25", rate="4%", frequency=2)))
    assert basket.dates == (Fraction(1, 4), Fraction(3, 4), Fraction(5, 4))
    dates = [*map(Rational, basket.dates)]

    def check(actual, expected):
        assert_close(
            *((actual.evalf(31), expected, 30) if precision == "exact" else (actual, expected, precision))
        )

    def tranche(gone):
        return min(max(Rational(6, 10) * int(np.dot(gone, EXPOSURE)) - Rational(3, 2), 0), 2) / Rational(2)

    protection, annuity = independent_legs(tranche, dates)
    row = basket.tranche_legs(normal(0), "15%", "35%", coupon="5%", precision=precision).iloc[0]
    for actual, expected in zip(
        row, [protection, annuity, protection / annuity, protection - annuity / 20], strict=True
    ):
        check(actual, expected)
    check(basket.tranche_spread(normal(0), "15%", "35%", precision=precision), protection / annuity)
    protection, annuity = independent_legs(lambda gone: int(sum(gone) >= 2), dates)
    check(
        basket.nth_to_default_spread(normal(0), 2, precision=precision),
        Rational(6, 10) * protection / annuity,
    )


def test_in_every_model_the_tranches_add_up_to_the_book():
    basket, points = tr.Basket(BOOK, 2, rate="4%", frequency=1), np.array([0, 0.1, 0.3, 1])
    whole = basket.tranche_legs(normal(0), 0, 1)["protection"].iloc[0]
    for model in (normal("0.4"), partial(tr.ToricBook, default_correlation="0.1")):
        legs = basket.tranche_legs(model, points[:-1], points[1:])
        assert legs["protection"] @ np.diff(points) == pytest.approx(whole, rel=1e-10)
        assert legs["spread"].iloc[-1] > basket.tranche_spread(normal(0), 0.3, 1)


def test_a_symbol_in_the_model_or_the_book_gives_a_formula():
    p, v = sympy.symbols("p v", positive=True)

    def spread(pd, variance, **precision):
        basket = tr.Basket(tr.Portfolio([1, 1], pd), 2, rate="2%", frequency=1)
        return basket.nth_to_default_spread(partial(tr.CreditRiskPlus, variance=variance), 1, **precision)

    expected = spread("0.03", "0.7", precision=25)
    assert_digits(expected, spread("0.03", v).subs(v, Rational(7, 10)), 25)
    assert_digits(expected, spread(p, "0.7").subs(p, Rational(3, 100)), 25)


def test_curves_with_flat_rates_give_the_flat_figure():
    expected = tr.Basket(BOOK, 3, rate="4%").tranche_spread(normal("0.3"), 0, "20%")
    pds = {t: [1 - (1 - float(p)) ** t for p in PD] for t in (4, 0.5, 2)}
    for curve in (lambda t: math.exp(-0.04 * t), {0: 1, 1: math.exp(-0.04), 7: math.exp(-0.28)}):
        basket = tr.Basket(tr.Portfolio(EXPOSURE, lgd="0.6"), 3, discount_factors=curve, cumulative_pds=pds)
        assert basket.tranche_spread(normal("0.3"), 0, "20%") == pytest.approx(expected, rel=1e-12)
    late = tr.Basket(tr.Portfolio([1]), 2, rate=0, frequency=1, cumulative_pds={1: 0, 2: "0.3"})
    assert late.nth_to_default_spread(normal(0), 1) == pytest.approx(0.3 / (1 + 0.7 + 0.15))


def test_implied_correlations_give_back_the_price():
    attach, detach = [0, 0.04, 0.12], [0.04, 0.12, 1]
    spreads = POOL.tranche_spread(normal("0.35"), attach, detach)
    equity, mezzanine, senior = POOL.implied_correlations(spreads, attach, detach)
    assert equity + senior == pytest.approx([0.35, 0.35], abs=1e-9)
    assert len(mezzanine) == 2
    assert [POOL.tranche_spread(normal(x), 0.04, 0.12) for x in mezzanine] == pytest.approx(
        [spreads[1]] * 2, rel=1e-9
    )
    grid = np.linspace(0.3, 0.5, 21)
    peak = max(POOL.tranche_spread(normal(x), 0.04, 0.12) for x in grid)
    assert len(POOL.implied_correlations(peak * 0.99999, 0.04, 0.12)) == 2
    assert POOL.implied_correlations(peak * 1.1, 0.04, 0.12) == []
    upfront = POOL.tranche_legs(normal("0.2"), 0, 0.04, coupon="5%")["upfront"].iloc[0]
    assert POOL.implied_correlations("5%", 0, 0.04, upfront=upfront) == pytest.approx([0.2], abs=1e-9)
    with pytest.raises(tr.InputError, match="does not depend"):
        POOL.implied_correlations(POOL.tranche_spread(normal(0), 0, 1), 0, 1)


def test_base_correlations_come_back_from_the_differences_of_base_tranches():
    points, skew = [0.04, 0.1, 0.2], [0.15, 0.27, 0.45]
    legs = [
        POOL.tranche_legs(normal(x), 0, top).iloc[0, :2] * top for x, top in zip(skew, points, strict=True)
    ]
    protection, annuity = np.diff(legs, axis=0, prepend=0).T
    assert POOL.base_correlations(protection / annuity, points).tolist() == pytest.approx(skew, abs=1e-8)
    with pytest.warns(tr.ToricRiskWarning, match="ends at 0.1"):
        found = POOL.base_correlations([protection[0] / annuity[0], "90%", "1%"], points)
    assert found.isna().tolist() == [False, True, True]


def test_bad_input_is_refused():
    basket, model = tr.Basket(BOOK, 2, rate=0), normal("0.2")
    cases = [
        (lambda: tr.Basket(BOOK, 5), "either rate"),
        (lambda: tr.Basket(BOOK, 5, rate=5), "'5%'"),
        (lambda: tr.Basket(BOOK, 0, rate=0), "maturity is 0"),
        (lambda: tr.Basket(model(BOOK), 5, rate=0), "give a Portfolio"),
        (lambda: tr.Basket(BOOK, 5, discount_factors={3: "0.9"}), "ends before"),
        (lambda: tr.Basket(BOOK, 2, rate=0, cumulative_pds={1: "0.1", 2: "0.05"}), "row 0 falls"),
        (lambda: tr.Basket(BOOK, 2, rate=0, cumulative_pds={2: [0.1, 0.2]}), "year 2: pd has 2 values"),
        (lambda: basket.tranche_spread(model(BOOK), 0, 1), "lambda book"),
        (lambda: basket.tranche_spread(lambda book: model(BOOK), 0, 1), "did not use"),
        (lambda: basket.tranche_spread(model, 3, 7), "'3%'"),
        (lambda: basket.tranche_spread(model, "7%", "3%"), "must be above"),
        (lambda: basket.nth_to_default_spread(model, 4), "n is 4"),
        (lambda: basket.implied_correlations([0.1, 0.2], 0, 0.1), "for each"),
        (
            lambda: tr.Basket(tr.Portfolio([1, 1], 0.1, [1, 0.5]), 1, rate=0).nth_to_default_spread(model, 1),
            "LGDs",
        ),
    ]
    for call, message in cases:
        with pytest.raises(tr.InputError, match=message):
            call()
    with pytest.raises(tr.LimitError, match="premium dates"):
        tr.Basket(BOOK, 1826, rate=0)
