import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import toricrisk as tr
from tests.digits import assert_close, assert_digits
from tests.extremal.models import BENCHMARK, THREE_CLASSES, benchmark, from_pds, three_classes


def twelve_digits(value):
    return pytest.approx(value, rel=1e-11, abs=0)


@pytest.mark.parametrize("dof", BENCHMARK)
def test_benchmark_and_its_gaussian_twin(dof):
    sf, excess, _, _, gaussian = BENCHMARK[dof]
    table = benchmark(dof).compare_copulas(62.5)
    assert table["sf"].to_dict() == twelve_digits({dof: sf, math.inf: gaussian})
    assert table.loc[dof, "mean_excess"] == twelve_digits(excess)


def test_copulas_side_by_side_at_a_pd_of_two_percent():
    table = from_pds([1] * 250, "0.02", "0.25", 12).compare_copulas(62.5, [math.inf, 12, 4])
    assert table["sf"].tolist() == twelve_digits([1.81814138206e-3, 6.31976356301e-3, 1.53453415227e-2])
    assert table["tail_dependence"].iloc[0] == 0
    assert table["default_correlation"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("n", "above", "at_least"),
    [
        (100, 1.82416010746e-3, 2.52940251755e-3),
        (500, 1.51066126466e-7, 1.65223412765e-7),
        (1000, 2.27576661488e-9, 2.38422984135e-9),
    ],
)
def test_above_is_kept_apart_from_at_least(n, above, at_least):
    law = benchmark(n=n).losses()
    assert law.sf(n / 4) == twelve_digits(above)
    assert law.sf(n / 4) + law.pmf(n / 4) == twelve_digits(at_least)


@pytest.mark.slow
def test_three_classes():
    law = three_classes().losses()
    found = (law.sf(125), law.mean_excess(125), law.sf(124), law.mean())
    assert found == twelve_digits((*THREE_CLASSES, 1.62608489611e-4, 6.52022303632))


def test_digits_of_one_class_match_an_integral_over_the_shock():
    """Given W, the chance that both of two obligors default is their PD less twice Owen's T."""
    model = tr.CommonShock(sizes=2, thresholds=2, loading="0.6", dof="4.1")
    with mpmath.workdps(26):
        nu, rho = mpmath.mpf("4.1"), mpmath.mpf("0.36")
        # Averaging Owen's T(2 W, a) over W replaces its exponential by a power.
        owen = mpmath.quad(
            lambda t: (1 + 4 * (1 + t * t) / nu) ** (-nu / 2) / (1 + t * t),
            [0, mpmath.sqrt((1 - rho) / (1 + rho))],
        )
        pd = mpmath.betainc(nu / 2, 0.5, 0, nu / (nu + 4), regularized=True) / 2
        both, pd = str(pd - owen / mpmath.pi), str(pd)
    assert_digits(model.losses(precision=22).pmf(2), both, 22)
    assert_digits(model.default_probabilities(precision=22)[0], pd, 22)
    assert_digits(model.losses(precision="exact").pmf(2).evalf(15), both, 15)


@pytest.mark.parametrize(("rho", "dof"), [("0.3", 5), (0, 5), ("0.3", math.inf), (0, math.inf)])
@pytest.mark.parametrize("precision", ["float64", pytest.param(12, marks=pytest.mark.slow)])
def test_two_different_obligors_default_together_as_their_copula_says(rho, dof, precision):
    model = from_pds([1, 3], ["0.02", "0.7"], rho, dof)
    joint = model.copula.cdf("0.02", "0.7", precision=30)
    assert_close(model.losses(precision=precision).pmf(4), joint, precision)


@pytest.mark.slow
def test_the_exact_double_integral_evaluates():
    model = tr.CommonShock(sizes=1, exposures=[1, 2], thresholds=[2, 3], loading="0.5", dof=8)
    assert_digits(model.losses(precision="exact").pmf(3).evalf(10), model.losses().pmf(3), 10)


def test_a_symbolic_law_keeps_its_symbols():
    a = sympy.Symbol("a", positive=True)
    law = tr.CommonShock(sizes=2, thresholds=a, loading="0.5", dof=4).losses()
    numbers = tr.CommonShock(sizes=2, thresholds=2, loading="0.5", dof=4).losses()
    assert float(law.sf(1).subs(a, 2)) == twelve_digits(numbers.sf(1))
    assert float(law.mean().diff(a).subs(a, 2)) == twelve_digits(-2 * stats.t.pdf(2, 4))


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.integers(1, 12), st.integers(1, 5), st.sampled_from([1e-8, 0.003, 0.02, 0.5, 0.9999])),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([0, 1e-6, 0.2, 0.9]),
    st.sampled_from([0.5, 1, 2.5, 12, 10_000, math.inf]),
)
def test_the_first_moments_match_the_pds_and_the_copula(classes, rho, dof):
    sizes, losses, pds = map(np.array, zip(*classes, strict=True))
    model = from_pds(np.repeat(losses, sizes), np.repeat(pds, sizes), rho, dof)
    table = model.losses().to_frame()
    x, pmf = table.index.to_numpy(float), table["pmf"].to_numpy()
    pairs = (np.outer(sizes, sizes) - np.diag(sizes)) * np.outer(losses, losses)
    second = sizes * losses**2 @ pds + np.sum(pairs * model.copula.cdf(pds[:, None], pds))
    assert [pmf.sum(), pmf @ x, pmf @ x**2] == pytest.approx([1, sizes * losses @ pds, second], rel=1e-10)
    assert pmf.min() >= 0


@pytest.mark.slow
def test_a_very_far_tail_keeps_its_relative_accuracy():
    model = from_pds([1] * 40, "1e-7", "0.01", 250)
    far = model.losses().sf(39)
    assert 1e-290 < far < 1e-40
    assert_close(far, model.losses(precision=12).sf(39), "float64")


def test_the_far_tail_of_two_classes_joins_that_of_one():
    apart = from_pds([1] * 40, ["1e-6", "1.000000000001e-6"] * 20, "0.001", 3000).losses()
    together = from_pds([1] * 40, "1e-6", "0.001", 3000).losses()
    assert together.sf(39) < 1e-200
    assert apart.sf(np.arange(40)) == pytest.approx(together.sf(np.arange(40)), rel=1e-9, abs=0)


def test_zero_loading_is_a_mixture_over_the_shock_alone():
    def given_shock(w):
        return stats.binom.sf(62, 250, special.ndtr(-0.5 * 250**0.5 * w / 3)) * stats.chi.pdf(
            w, 12, 0, 12**-0.5
        )

    expected = integrate.quad(given_shock, 0, 1, points=[0.2, 0.3, 0.4], epsabs=0, epsrel=1e-12)[0]
    assert benchmark(loading=0).losses().sf(62.5) == pytest.approx(expected, rel=1e-10)


def test_one_obligor():
    law = from_pds([100], ["0.05"], "0.2", 4).losses()
    assert law.sf(0) == twelve_digits(0.05)
    assert law.value_at_risk("0.95") == 0


def test_certain_and_impossible_defaults_and_decimal_losses():
    law = from_pds(["0.7", 5, "0.25", 0], [1, 0, "0.1", "0.3"], "0.2", 4).losses()
    assert law.to_frame()["pmf"].to_dict() == twelve_digits({0.7: 0.9, 0.95: 0.1})
    assert law.mean() == twelve_digits(0.725)
    assert from_pds([3, 5], [1, 0], "0.2", 4).losses(precision=20).pmf(3) == sympy.Float(1, 20)
    assert from_pds([3, 5], [0, 0], "0.2", 4).losses().sf(0) == 0


def test_defaults_ignore_the_exposures():
    model = from_pds([7, 0, 2], "0.1", "0.2", 4)
    assert model.defaults().pmf(3) == twelve_digits(from_pds([1] * 3, "0.1", "0.2", 4).losses().pmf(3))


def test_a_mixed_book_is_refused_at_once_and_can_be_rounded_or_simulated():
    rng = np.random.default_rng(1)
    exposure, pd = rng.uniform(1, 10, 3000), rng.uniform(0.001, 0.05, 3000)
    for amounts in (exposure, exposure.round(1)):
        with pytest.raises(tr.LimitError, match="simulate"):
            from_pds(amounts, pd, "0.2", 6).losses()
    few = exposure[:6], pd[:6], "0.2", 6
    rounded = from_pds(*few).losses(unit="0.5")
    assert rounded.unit % Fraction(1, 2) == 0
    assert rounded.mean() == twelve_digits(exposure[:6] @ pd[:6])
    simulated = from_pds(*few).simulate_losses(samples=50_000, rng=1).sf(0)
    assert abs(simulated.value - from_pds(*few).defaults().sf(0)) < 4 * simulated.standard_error


def test_losses_are_rounded_as_mertons_are():
    book = tr.Portfolio([1_234_567.89, 7_654_321.01, 7_654_321.01], "0.02")
    shock, merton = from_pds(book.loss, book.pd, "0.2", math.inf), tr.Merton(asset_correlation="0.2")
    x = [0, 2e6, 8e6, 1.6e7]
    assert shock.losses(unit=10**6).sf(x) == pytest.approx(merton.losses(book, unit=10**6).sf(x), rel=1e-10)
    with pytest.warns(tr.ToricRiskWarning, match="rounded"):
        assert shock.losses().tranche_loss(0, 10**8) == pytest.approx(0.02 * 16_543_209.91)
    with pytest.raises(tr.InputError, match="class 0 down would take its PD above 1"):
        from_pds([14], 1, "0.2", 4).losses(unit=10, rounding="nearest")


def test_losses_on_a_short_grid_or_all_equal_are_not_rounded():
    assert tr.Merton(asset_correlation=0).losses(tr.Portfolio([1, 5000, 0.3], [0.01, 0.01, 0])).unit == 1
    assert tr.Merton(asset_correlation=0).losses(tr.Portfolio([0.1] * 300_000, 0.01)).unit == Fraction(1, 10)
    assert benchmark(n=300_000, exposures=["0.1"]).losses().unit == Fraction(1, 10)


def test_a_law_pickles():
    law = pickle.loads(pickle.dumps(benchmark(4).with_dof(5).with_dof(4).losses()))
    assert law.sf(62.5) == twelve_digits(BENCHMARK[4][0])
