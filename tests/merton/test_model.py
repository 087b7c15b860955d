import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sympy import Rational

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from toricrisk.factor.correlation import default_correlations

MERTON = tr.Merton(pd="0.01", asset_correlation="0.2")
MASSES = {
    0: "0.5680925155748683324438",
    1: "0.2130588565318291668454",
    5: "0.01616791056158374109473",
    20: "9.259733050938872211245e-5",
    100: "1.023913868838391548780e-18",
}
BOOK = tr.Portfolio([100, 250, 350, 50, 150], ["0.01", "0.05", 1, 0, "0.3"], names=list("abcde"))
p, rho, y = sympy.Symbol("p", positive=True), sympy.Symbol("rho", positive=True), sympy.Symbol("y", real=True)


@pytest.mark.parametrize("precision", ["float64", 22])
def test_reference_values(precision):
    law = MERTON.defaults(100, precision=precision)
    for k, mass in MASSES.items():
        assert_close(law.pmf(k), mass, precision)
    assert_close(MERTON.default_correlation(precision=precision), "0.02413304839125754721203", precision)
    assert_close(MERTON.joint_pd(100, precision=precision), MASSES[100], precision)


@pytest.mark.parametrize("k", [0, 333, 777, 1000])
def test_a_large_pool_matches_mpmath_once_it_is_shown_the_peak(k):
    n, cut = 1000, special.ndtri(0.01)
    grid = np.linspace(-15, 8, 5000)
    peak = grid[
        np.argmax(stats.binom.logpmf(k, n, special.ndtr((cut - 0.2**0.5 * grid) / 0.8**0.5)) - grid**2 / 2)
    ]

    def integrand(y):
        z = (cut - mpmath.sqrt(0.2) * y) / mpmath.sqrt(0.8)
        return mpmath.binomial(n, k) * mpmath.ncdf(z) ** k * mpmath.ncdf(-z) ** (n - k) * mpmath.npdf(y)

    height = integrand(peak)
    cuts = peak + np.array([-9, -2, -0.5, 0, 0.5, 2, 9])
    expected = float(mpmath.quad(lambda y: integrand(y) / height, list(cuts)) * height)
    assert MERTON.defaults(n).pmf(k) == pytest.approx(expected, rel=1e-10, abs=0)


@given(
    st.sampled_from(["1e-12", "0.003", "0.5", "0.999999"]),
    st.sampled_from(["1e-9", "0.05", "0.6", "0.9999"]),
    st.integers(1, 400),
)
def test_the_law_has_the_moments_of_the_closed_forms(pd, correlation, n):
    law, k = tr.Merton(pd, correlation).defaults(n), np.arange(n + 1)
    masses = law.pmf(k)
    assert masses.sum() == pytest.approx(1, rel=1e-11)
    assert masses @ k == pytest.approx(law.mean(), rel=1e-10, abs=0)
    assert masses @ (k - law.mean()) ** 2 == pytest.approx(law.var(), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("pd", "correlation"), [("1e-12", "0.2"), ("1e-12", "0.01"), ("0.3", "0.999999999999")]
)
def test_float64_tails_match_digits_at_the_extremes(pd, correlation):
    quick, sure = (
        tr.Merton(pd, correlation).defaults(20, precision=each).sf(range(20)) for each in ("float64", 15)
    )
    np.testing.assert_allclose(quick, sure.astype(float), rtol=1e-10)


@pytest.mark.parametrize("precision", ["exact", "float64", 20])
@pytest.mark.parametrize(
    ("pd", "correlation", "masses"),
    [
        (0, "0.3", "1 0 0"),
        (1, "0.3", "0 0 1"),
        ("0.1", 0, "0.81 0.18 0.01"),
        ("0.1", 1, "0.9 0 0.1"),
        (1, 1, "0 0 1"),
    ],
)
def test_the_ends_of_the_ranges(pd, correlation, masses, precision):
    merton = tr.Merton(pd, correlation)
    for k, mass in enumerate(masses.split()):
        assert_close(merton.defaults(2, precision=precision).pmf(k), mass, precision)
        assert merton.binomial_mixture(2, k) == Rational(mass)


def test_a_correlation_of_one_half_at_even_odds_is_uniform_and_its_tie_is_settled():
    law = tr.Merton("0.5", "0.5").defaults(9)
    np.testing.assert_allclose(law.pmf(range(10)), 0.1)
    assert law.value_at_risk("0.5") == 4


def test_formulas_agree_with_the_numbers():
    merton, point = tr.Merton(p, rho), {p: Rational(1, 100), rho: Rational(1, 5)}
    n, k = sympy.symbols("n k", integer=True)
    assert_digits(merton.binomial_mixture(n, k).subs({**point, n: 100, k: 20}).evalf(20), MASSES[20], 20)
    assert_close(MERTON.conditional_pd(-2), merton.conditional_pd(y).subs({**point, y: -2}), "float64")
    # The slope of the joint PD in rho is the joint normal density.
    by_mixture = merton.defaults(2).pmf(2).diff(rho).subs(point).evalf(15)
    assert_digits(by_mixture, merton.joint_pd().diff(rho).subs(point), 14)
    assert MERTON.defaults(100, precision="exact").value_at_risk("0.999") == 16


def test_default_correlation_of_two_pds():
    cuts = special.ndtri([0.01, 0.05])
    joint = stats.multivariate_normal.cdf(cuts, cov=[[1, 0.2], [0.2, 1]], abseps=1e-13, releps=1e-13)
    expected = (joint - 0.0005) / np.sqrt(0.0099 * 0.0475)
    assert MERTON.default_correlation("0.05") == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(default_correlations(0.01, [0.05, 0], 0.2), [expected, 0], rtol=1e-8)
    highest = np.sqrt(0.01 * 0.95 / (0.99 * 0.05))
    assert tr.Merton("0.01", 1).default_correlation("0.05") == pytest.approx(highest)
    assert default_correlations(0.01, 0.05, 1) == pytest.approx(highest)


@pytest.mark.parametrize(("pd", "target"), [("0.01", "0.024"), ("1e-12", "1e-9"), ("0.9", "0.999999")])
def test_asset_correlation_from_default_correlation_and_back(pd, target):
    solved = tr.Merton(pd, default_correlation=target).asset_correlation
    assert_digits(tr.Merton(pd, solved.evalf(45)).default_correlation(precision=25), target, 25)


def test_the_solved_correlation_has_the_right_derivatives():
    solved, step = tr.Merton(p, default_correlation=rho).asset_correlation, Rational(1, 10**9)
    point = {p: Rational(1, 100), rho: Rational(1, 50)}
    for symbol in (p, rho):
        high, low = (solved.subs({**point, symbol: point[symbol] + gap}).evalf(25) for gap in (step, -step))
        assert float(solved.diff(symbol).subs(point)) == pytest.approx(
            float((high - low) / (2 * step)), rel=1e-10
        )


@pytest.mark.parametrize("shares", [[0.2] * 5, [0.1, 0.5, 0.2, 0.3, 0]])
def test_a_mixed_book_matches_every_outcome_under_gauss_hermite(shares):
    nodes, weights = special.roots_hermitenorm(150)
    pds = special.ndtr(
        (special.ndtri(BOOK.pd.floats) - np.sqrt(shares) * nodes[:, None]) / np.sqrt(1 - np.array(shares))
    )
    expected = np.zeros(19)
    for outcome in itertools.product([0, 1], repeat=5):
        chance = weights @ np.where(outcome, pds, 1 - pds).prod(axis=1) / weights.sum()
        expected[int(BOOK.loss.floats @ outcome) // 50] += chance
    merton, x = tr.Merton(asset_correlation=shares), 50 * np.arange(19)
    for precision in ("float64", 20):
        law = merton.losses(BOOK, precision=precision)
        np.testing.assert_allclose(law.pmf(x).astype(float), expected, rtol=1e-10)
        assert float(law.var()) == pytest.approx(expected @ (x - expected @ x) ** 2, rel=1e-10)
    simulated = merton.simulate_losses(BOOK, rng=1).sf(500)
    assert abs(simulated.value - law.sf(500)) < 4 * simulated.standard_error


def test_a_large_book_keeps_its_mean_and_its_last_point():
    generator = np.random.default_rng(0)
    exposure = generator.integers(1, 21, 400)
    law = MERTON.losses(tr.Portfolio(exposure, "0.01"))
    x = np.arange(exposure.sum() + 1)
    assert law.pmf(x) @ x == pytest.approx(0.01 * exposure.sum(), rel=1e-11)
    assert law.pmf(x) @ (x - law.mean()) ** 2 == pytest.approx(law.var(), rel=1e-10)
    assert law.pmf(x[-1]) == pytest.approx(MERTON.joint_pd(400), rel=1e-10, abs=0)


def test_a_correlation_of_one_fails_obligors_in_the_order_of_their_pds():
    law = tr.Merton(asset_correlation=1).losses(BOOK, precision="exact")
    assert list(law.pmf([350, 500, 750, 850])) == [Rational(x) for x in ("0.7", "0.25", "0.04", "0.01")]


def test_rounding_keeps_the_expected_loss_and_is_never_silent():
    book = tr.Portfolio([1_234_567.89, 7_654_321.01], "0.02")
    with pytest.warns(tr.ToricRiskWarning, match="rounded"):
        MERTON.losses(book)
    assert MERTON.losses(book, unit=10**6).mean() == pytest.approx(0.02 * 8_888_888.9)
    with pytest.raises(tr.InputError, match="above 1"):
        MERTON.losses(tr.Portfolio([14], 1), unit=10, rounding="nearest")


def test_correlations_by_rating():
    book = tr.Portfolio([1, 2, 3], "0.1", rating=["A", "B", "A"])
    by_rating = tr.Merton(asset_correlation={"B": 0.4, "A": 0.1}).losses(book)
    assert by_rating.sf(4) == tr.Merton(asset_correlation=[0.1, 0.4, 0.1]).losses(book).sf(4)


def test_a_labelled_matrix_is_aligned_by_name_and_may_be_singular():
    names = ["z", "y", "x"]
    matrix = pd.DataFrame([[1, 0, 0], [0, 1, -1], [0, -1, 1]], names, names)
    merton, book = tr.Merton(asset_correlation=matrix), tr.Portfolio({"x": 1, "y": 2, "z": 4}, "0.4")
    law = merton.simulate_losses(book, samples=30_000, rng=1)
    assert law.pmf(3).value == 0
    assert abs(law.pmf(5).value - 0.16) < 4 * law.pmf(5).standard_error
    with ThreadPoolExecutor(2) as executor:
        assert merton.simulate_losses(book, samples=30_000, rng=1, executor=executor).mean() == law.mean()


def test_thresholds_and_conditional_migration_average_back_to_the_row():
    row = {"A": "1e-30", "B": "0.9", "C": 0, "D": Rational(1, 10) - Rational(1, 10**30)}
    np.testing.assert_allclose(
        tr.Merton.thresholds(row), [np.inf, -special.ndtri(1e-30), *special.ndtri([0.1, 0.1])]
    )
    nodes, weights = special.roots_hermitenorm(60)
    given = np.array([MERTON.conditional_migration(row, node) for node in nodes])
    np.testing.assert_allclose(weights @ given / weights.sum(), [1e-30, 0.9, 0, 0.1], rtol=1e-7)
    matrix = tr.MigrationMatrix([["0.99", "0.01"], [0, 1]], states=["A", "D"])
    assert MERTON.conditional_migration(matrix, -2).loc["A", "D"] == pytest.approx(MERTON.conditional_pd(-2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.Merton("0.01"), "either asset_correlation or"),
        (lambda: tr.Merton("0.01", "0.2", default_correlation="0.1"), "either asset_correlation or"),
        (lambda: tr.Merton(2, "0.2"), "'2%'"),
        (lambda: tr.Merton("0.01", "-0.1"), "must lie in"),
        (lambda: tr.Merton(0, default_correlation="0.1"), "needs a pd"),
        (lambda: tr.Merton(asset_correlation="0.2").defaults(5), "Give pd"),
        (lambda: MERTON.defaults(2.5), "whole number"),
        (lambda: MERTON.losses([1, 2]), "give a Portfolio"),
        (lambda: MERTON.thresholds([0.5, 0.4]), "sum to 0.9"),
        (lambda: tr.Merton(asset_correlation=[[1, 0.2], [0.3, 1]]), r"\[0, 1\] is 0.2"),
        (lambda: tr.Merton(asset_correlation=np.eye(3) * 1.9 - 0.9), "eigenvalue"),
        (lambda: tr.Merton(asset_correlation=np.eye(5)).losses(BOOK), "simulate_losses"),
        (lambda: tr.Merton(asset_correlation=np.eye(2)).simulate_losses(BOOK), "for 2 obligors, not 5"),
        (lambda: tr.Merton(asset_correlation={"a": 0.1}).losses(BOOK), "missing for 'b'"),
        (lambda: tr.Merton(p, rho).defaults(3, precision=20), "has no value"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


@pytest.mark.parametrize(("obligors", "precision"), [(10**9, "float64"), (10**6, 30), (10**4, "exact")])
def test_limits(obligors, precision):
    with pytest.raises(tr.LimitError):
        MERTON.defaults(obligors, precision=precision).pmf(1)


def test_models_show_pickle_and_cannot_be_changed():
    assert repr(pickle.loads(pickle.dumps(MERTON))) == "Merton(pd=0.01, asset_correlation=0.2)"
    assert r"\Phi^{-1}" in MERTON._repr_latex_()
    law = MERTON.losses(BOOK, precision=20)
    assert law.sf(500) == pickle.loads(pickle.dumps(law)).sf(500)
    with pytest.raises(AttributeError):
        MERTON.pd = 0.5


def test_the_thresholds_of_a_matrix_in_nested_lists():
    found = tr.Merton.thresholds([[0.9, 0.1], [0.5, 0.5]])
    assert found[1].tolist() == pytest.approx([-1.2815515655446004, 0])


def test_a_formula_keeps_its_far_tail_as_a_numeric_function():
    y = sympy.Symbol("y")
    formula = tr.Merton("1/2", "1/2").conditional_pd(y), tr.Merton("1/2", "1/2").conditional_pd(-y)
    tails = sympy.lambdify(y, formula[0])(20), sympy.lambdify(y, formula[1])(-20)
    assert tails == pytest.approx([2.7536241186062337e-89] * 2, rel=1e-12, abs=0)
    assert sympy.simplify(formula[1] - sympy.erfc(-y / sympy.sqrt(2)) / 2) == 0
