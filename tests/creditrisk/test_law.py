"""The laws of the loss and of the count, against other roads, and where other programs fail."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from scipy import stats

import toricrisk as tr
from tests.creditrisk.books import mixed_masses, small_model
from tests.digits import assert_close, assert_digits
from toricrisk.arithmetic import series, working_bits
from toricrisk.creditrisk import compiled, recursion
from toricrisk.creditrisk.float_law import FloatLaw

ROUTES = [
    (method, precision)
    for method in ("auto", "positive", "recursion", "fft")
    for precision in ("float64", 40, "exact")
    if (method, precision) != ("fft", "exact")
]


def unit_loans(count, pd, **options):
    return tr.CreditRiskPlus(tr.Portfolio(np.ones(count), pd), **options)


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.fixture(scope="module")
def small_masses():
    weights = [[0.5, 0.25, 0, 1], [0.2, 0.25, 0.9, 0], [0.1, 0, 0, 0]]
    with mpmath.workdps(70):
        masses = mixed_masses([2, 3, 7, 3], [0.1, 0.25, 0.05, 0.3], weights, [0.5, 3, 0], 13)
        return [str(mass) for mass in masses], str(1 - sum(masses))


@pytest.mark.parametrize(("method", "precision"), ROUTES)
def test_every_route_gives_the_mixture_of_poissons(small_masses, method, precision):
    law = small_model().losses(method=method, precision=precision)
    found = [*law.pmf(100 * np.arange(13)), law.sf(1250)]
    for value, expected in zip(found, [*small_masses[0], small_masses[1]], strict=True):
        if precision == "exact":
            assert_digits(value.evalf(50), expected, 45)
        else:
            assert_close(value, expected, precision)


@pytest.mark.parametrize("method", ["auto", "positive", "recursion", "fft"])
def test_the_first_probability_may_underflow(method):
    law = unit_loans(8000, 0.1).losses(method=method)
    assert law.value_at_risk(0.999) == 889
    assert law.pmf(800) == close(0.0141032704216, 1e-11)


@pytest.mark.parametrize("method", ["auto", "positive", "recursion", "fft"])
def test_the_far_tail_is_not_noise(method):
    law = unit_loans(100, 0.1).losses(method=method)
    assert law.sf(59) == close(6.52190332782e-27, 1e-11)
    assert law.pmf(np.arange(80)) == close(stats.poisson(10).pmf(np.arange(80)))


@pytest.mark.parametrize("variance", [1e-16, 1e-150, "1e-400"])
@pytest.mark.parametrize("count", [100, 30_000])
def test_a_tiny_variance_gives_the_poisson_law(variance, count):
    points = count // 10 + np.arange(-8, 30)
    law = unit_loans(count, 0.1, variance=variance).losses()
    assert law.pmf(points) == close(stats.poisson(count / 10).pmf(points))


def test_nothing_wraps_round_a_heavy_tail():
    law, peer = unit_loans(1000, 0.1, variance=4).losses(), stats.nbinom(0.25, 1 / 401)
    point = peer.ppf(0.9999)
    assert law.value_at_risk(0.9999) == point
    assert law.expected_shortfall(0.9999) == close(point + peer.sf(np.arange(point, 40_000)).sum() * 1e4)


def test_the_specific_share_is_kept():
    book = tr.Portfolio(np.ones(100), 0.1, weights={"only": 0.3})
    points = np.arange(60)
    expected = np.convolve(stats.poisson(7).pmf(points), stats.nbinom(2, 2 / 5).pmf(points))[:60]
    assert tr.CreditRiskPlus(book, 0.5).losses().pmf(points) == close(expected)


def test_volatility_is_not_variance():
    assert unit_loans(100, 0.1, volatility=0.5).losses().value_at_risk(0.99) == 28
    assert unit_loans(100, 0.1, variance=0.5).losses().value_at_risk(0.99) == 35


def test_one_huge_rare_loss():
    book = tr.Portfolio([*[1] * 100, 20_000], [*[0.1] * 100, 1e-9])
    law, rare = tr.CreditRiskPlus(book, unit=1).losses(), stats.poisson(1e-9)
    for x in (5, 40, 10_000, 20_010, 20_050, 60_012):
        whole, rest = divmod(x, 20_000)
        assert law.sf(x) == close(rare.sf(whole) + rare.pmf(whole) * stats.poisson(10).sf(rest))


def test_half_a_million_expected_defaults():
    law = unit_loans(700_000, 0.7).defaults()
    with mpmath.workdps(30):
        for n in (470_000, 490_000, 492_000, 515_000):
            mass = mpmath.exp(n * mpmath.log(490_000) - 490_000 - mpmath.loggamma(n + 1))
            assert law.pmf(n) == close(float(mass), 1e-10)


def test_a_geometric_tail_down_to_1e_minus_290():
    law = unit_loans(9000, "1/3", variance=1).losses()
    with mpmath.workdps(30):
        for n in (0, 3000, 40_000, 2_000_000):
            assert law.sf(n) == close(float((mpmath.mpf(3000) / 3001) ** (n + 1)), 1e-11)
    assert law.mean_excess(1_000_000) == close(3001)


def test_digits_however_small_the_value():
    law = unit_loans(10, 0.1).losses(precision=25)
    with mpmath.workdps(40):
        assert_digits(law.sf(2500), str(mpmath.gammainc(2501, 0, 1, regularized=True)), 25)
    assert_digits(law.mean_excess(3), (33 - 12 * sympy.E) / (6 * sympy.E - 16), 25)


def random_model(rng):
    count, sectors = rng.choice([3, 40, 3000]), rng.integers(1, 5)
    sizes = np.ceil(rng.lognormal(rng.uniform(0, 4), rng.uniform(0, 1.2), count)) * rng.choice([1, 1, 7])
    weights = rng.dirichlet(np.ones(sectors + 1), count).T[1:]
    book = tr.Portfolio(sizes, rng.random(count) * 10 ** rng.uniform(-4, 0), weights=dict(enumerate(weights)))
    return tr.CreditRiskPlus(book, dict(enumerate(10 ** rng.uniform(-4, 0.3, sectors))), unit=1)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(s, marks=pytest.mark.slow) for s in range(10, 60))]
)
def test_the_error_bound_of_the_fft_holds(seed):
    compound = random_model(np.random.default_rng(seed))._terms("loss").bands[0].compound
    float_law, trusted = FloatLaw(compound), FloatLaw(compound, use_fourier=False)
    for row in (1, 0):
        table = float_law._spectrum.table(row)
        points = np.unique(np.linspace(0, len(table) - 1, 400).astype(int))
        for question in ("excess", "above", "mass", "at_most"):
            (values, errors), truth = table.read(question, points), trusted.answer(question, points, row)
            assert np.all(np.abs(values - truth) <= errors + 1e-11 * truth)


@pytest.mark.parametrize("seed", range(4))
def test_float64_agrees_with_balls(seed):
    rng = np.random.default_rng(seed)
    book = tr.Portfolio(rng.integers(1, 45, 60), rng.random(60) / 5, sector=rng.choice(["a", "b", None], 60))
    plus = tr.CreditRiskPlus(book, {"a": rng.random(), "b": rng.random() / 9}, unit=1)
    fast, slow = plus.losses(), plus.losses(precision=20)
    points = [2500, 0, 1, 30, 150, 400, 900]
    for name in ("sf", "pmf", "cdf", "mean_excess"):
        assert getattr(fast, name)(points) == close(getattr(slow, name)(points).astype(float))
    assert fast.tranche_loss(100, 103.5) == close(float(slow.tranche_loss(100, 103.5)))
    assert np.all(np.diff(fast.sf(np.arange(3000))) <= 0)


def test_the_compiled_loop_is_the_plain_one():
    rng = np.random.default_rng(1)
    windows = np.array([rng.random((60, 3))] * 2)
    rest = (5, 60, 1, np.array([1, 2, 5]), rng.random((3, 3)) * 9, *rng.random((3, 3)), 1e9)
    assert compiled.fill(windows[0], *rest) == recursion._fill(windows[1], *rest) < 60
    np.testing.assert_allclose(*windows, rtol=1e-12)


def test_series_by_halves():
    with working_bits(100) as K:
        ones = K.ones(200)
        doubling = series.quotient(K, np.append(K.ones(1), K.zeros(199)), ones)
        flat = series.exponential(K, K.number(3), ones)
        assert all(doubling[n].contains(2 ** (n - 1)) and flat[n].contains(3) for n in range(1, 200))
        assert flat[-1].rel_accuracy_bits() > 85


@pytest.mark.parametrize("precision", ["float64", 30, "exact"])
def test_a_level_that_ties_with_the_cdf(precision):
    law = unit_loans(1, 0.25, variance=1).losses(precision=precision)  # P(0) = 0.8 and P(1) = 0.16
    assert [int(law.value_at_risk(p)) for p in ("0.8", "0.8000000000001", "0.96", "1e-20")] == [0, 1, 1, 0]
    parts = unit_loans(1, 0.25, variance=1).contributions("expected_shortfall", "0.8", precision=precision)
    assert_close(parts[0], "5/4", precision)


def test_extreme_levels_and_points():
    law, peer = unit_loans(30_000, 0.1).losses(), stats.poisson(3000)
    assert law.value_at_risk("1e-30") == next(n for n in range(2000, 3000) if peer.cdf(n) >= 1e-30)
    assert law.value_at_risk(1 - Fraction(1, 10**60)) == next(
        n for n in range(3000, 5000) if peer.sf(n) <= 1e-60
    )
    assert list(law.sf([-(10**30), -1, 10**30, np.inf])) == [1, 1, 0, 0]
    assert list(law.cdf([-1, 10**7, 10**30])) == [0, 1, 1]
    assert law.mean_excess(-5) == close(3005)
    with pytest.raises(tr.InputError, match="no largest value"):
        law.value_at_risk(1)


def test_rates_below_the_range_of_float64():
    law = tr.CreditRiskPlus(tr.Portfolio([1, 2], ["1e-400", 0.1])).losses()
    assert law.sf(0) == close(-np.expm1(-0.1))
    assert law.value_at_risk(0.95) == 2
    assert tr.CreditRiskPlus(tr.Portfolio(1, 1e-200), 2).losses().sf(0) == close(1e-200)


def test_defaults_are_counted_at_the_rescaled_rates():
    plus = tr.CreditRiskPlus(tr.Portfolio([150, 0], [0.2, 0.1]), 0.5, unit=100, counted_pd="banded")
    assert plus.defaults().pmf(range(9)) == close(stats.nbinom(2, 1 / 1.125).pmf(range(9)))
    assert plus.losses().mean() == close(30)


@pytest.mark.parametrize("precision", ["float64", 30, "exact"])
def test_the_chance_of_losing_more_than_everything(precision):
    plus = tr.CreditRiskPlus(tr.Portfolio(300, 0.25, 0.5), 1, unit=100, rounding="nearest")
    assert_close(plus.probability_above_exposure(precision=precision), "9/361", precision)


def test_models_and_laws_pickle_and_serve_threads():
    plus = small_model(unit=1)
    for precision in ("float64", 20):
        law = plus.losses(precision=precision)
        with ThreadPoolExecutor(3) as pool:
            tails = list(pool.map(law.sf, [2000, 500, 9000]))
        copy = pickle.loads(pickle.dumps(law)).sf([2000, 500, 9000])
        assert list(map(float, copy)) == close(list(map(float, tails)), 1e-12)
    assert pickle.loads(pickle.dumps(plus)).losses().value_at_risk(0.99) == plus.losses().value_at_risk(0.99)


@pytest.mark.parametrize("seed", range(8))
def test_the_fft_keeps_nine_digits_on_lumpy_books(seed):
    rng = np.random.default_rng(seed)
    exposure = np.append(rng.integers(1, 4, 6) * rng.integers(50, 400), [1, rng.integers(500, 3000)])
    book = tr.Portfolio(exposure, 10 ** rng.uniform(-9, 0, 8), weights={"s": rng.random(8)})
    plus = tr.CreditRiskPlus(book, rng.choice([0, 1e-14, 0.3, 2]), unit=1)
    points = np.arange(8000)
    for question in ("pmf", "cdf", "sf"):
        auto, positive = (getattr(plus.losses(method=m), question)(points) for m in ("auto", "positive"))
        np.testing.assert_allclose(auto, positive, rtol=1e-9, atol=1e-290)
