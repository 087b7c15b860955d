import math
import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats

import toricrisk as tr
from tests.extremal.models import BENCHMARK, METHODS, THREE_CLASSES, benchmark, from_pds, three_classes
from toricrisk.distribution.montecarlo import moments
from toricrisk.factor.shock.sampling.conditional import Conditional
from toricrisk.factor.shock.sampling.twists import (
    ExponentialTwist,
    draw_twisted_shock,
    log_laplace,
    log_second_moments,
)

SHARP = METHODS[1:]
on_mixed_books = pytest.mark.filterwarnings("ignore:.*can miss a route")


def assert_within_four_errors(estimate, exact):
    assert abs(estimate.value - exact) <= 4 * estimate.standard_error, (estimate, exact)


@pytest.mark.parametrize("method", SHARP)
@pytest.mark.parametrize("dof", BENCHMARK)
def test_benchmark(dof, method):
    model, options = benchmark(dof), {"method": method, "samples": 50_000, "rng": 1}
    assert_within_four_errors(model.estimate_sf(62.5, **options), BENCHMARK[dof][0])
    assert_within_four_errors(model.estimate_mean_excess(62.5, **options), BENCHMARK[dof][1])


@pytest.mark.parametrize(
    ("dof", "reductions"), [(4, (1, 65.69, 10.25, 273.5, 1617)), (8, (1, 856.0, 122.5, 1948, 15_760))]
)
def test_variance_reductions(dof, reductions):
    runs = [benchmark(dof).estimate_sf(62.5, method=method, samples=400_000, rng=1) for method in METHODS]
    found = [run.variance_reduction for run in runs]
    assert found[:4] == pytest.approx(reductions[:4], rel=0.1)
    assert found[4] > reductions[4]  # one class has a better proposal than a common normal law


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dof", "reductions"),
    [(12, (8075, 1173, 13_090)), (16, (57_410, 9022, 71_300)), (20, (317_500, 57_250, 312_500))],
)
def test_variance_reductions_further_out(dof, reductions):
    runs = [benchmark(dof).estimate_sf(62.5, method=method, samples=3_000_000, rng=1) for method in SHARP[:3]]
    assert [run.variance_reduction for run in runs] == pytest.approx(reductions, rel=0.15)


@pytest.mark.parametrize(
    ("dof", "reduction"), [(4, 1617), (8, 15_760), (12, 1.7e5), (16, 1.7e6), (20, 1.5e7)]
)
def test_cross_entropy_that_draws_every_obligor(dof, reduction):
    sampler, _ = Conditional(benchmark(dof)._book.in_floats, 62, False).refined(1, None)
    found = moments(lambda *batch: np.exp(sampler.draw(*batch)[0]), 15_000, rng=2, batch_size=1000).mean()
    assert_within_four_errors(found, BENCHMARK[dof][0])
    assert found.value / found.standard_error**2 / 15_000 == pytest.approx(reduction, rel=0.15)


@pytest.mark.parametrize(
    ("method", "reduction"),
    [("exponential-twist", 1419), ("hazard-twist", 189), ("conditional", 2742), ("cross-entropy", 11_000)],
)
@on_mixed_books
def test_three_classes(method, reduction):
    model, options = three_classes(), {"method": method, "samples": 40_000, "rng": 1}
    estimate = model.estimate_sf(125, **options)
    assert_within_four_errors(estimate, THREE_CLASSES[0])
    assert estimate.variance_reduction == pytest.approx(reduction, rel=0.15)
    assert_within_four_errors(model.estimate_mean_excess(125, **options), THREE_CLASSES[1])


@pytest.mark.parametrize("method", METHODS)
def test_the_variance_reduction_of_the_mean_excess_is_a_ratio_of_variances(method):
    run = partial(benchmark(4).estimate_mean_excess, 62.5, samples=200_000, rng=1)
    plain, other = run(method="plain"), run(method=method)
    assert other.variance_reduction == pytest.approx(
        (plain.standard_error / other.standard_error) ** 2, rel=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dof", "options"),
    [
        ("plain", 4, {"samples": 20_000}),
        *((method, 12, {"samples": 20_000}) for method in SHARP),
        ("conditional", 12, {"relative_error": "0.02"}),
    ],
)
def test_intervals_cover_95_percent(method, dof, options):
    model, seeds = benchmark(dof), 200
    for estimate, exact in zip((model.estimate_sf, model.estimate_mean_excess), BENCHMARK[dof], strict=False):
        intervals = [
            estimate(62.5, method=method, rng=seed, **options).confidence_interval() for seed in range(seeds)
        ]
        covered = np.mean([low <= exact <= high for low, high in intervals])
        assert 0.90 <= covered <= 0.99


@pytest.mark.parametrize("method", METHODS)
def test_it_runs_until_a_relative_error(method):
    estimate = benchmark(4).estimate_sf(62.5, method=method, relative_error="2%", rng=3)
    assert estimate.relative_error <= 0.02
    assert estimate.samples < 400_000
    assert_within_four_errors(estimate, BENCHMARK[4][0])


def test_the_default_run_stops_at_one_percent_and_a_short_one_warns():
    estimate = benchmark(20).estimate_sf(62.5, rng=1)
    assert (estimate.method, estimate.samples) == ("cross-entropy", 10_000)
    with pytest.warns(tr.ToricRiskWarning, match="did not establish"):
        benchmark().estimate_sf(62.5, relative_error=1e-5, samples=1000, rng=1)


def test_a_low_floor_is_seen_and_raised():
    """With a floor of 0.1 / scale a run looks healthy, but its true variance is astronomical."""
    book, low = benchmark()._book.in_floats, 0.1 / math.sqrt(250)
    usual, mended = ExponentialTwist.plan(book, 62.5), ExponentialTwist.plan(book, 62.5, first_floor=low)
    bounds = log_second_moments(book, 62.5, np.array([low, usual.floor, mended.floor]))
    assert bounds[0] > math.log(1e24 * BENCHMARK[12][0])
    assert max(bounds[1:]) < math.log(BENCHMARK[12][0] / 1000)


@pytest.mark.parametrize(("dof", "theta"), [(0.5, 0.1), (4, 30), (12, 1e6), (200, 3)])
def test_the_twisted_shock_has_the_twisted_law(dof, theta):
    w = draw_twisted_shock(np.random.default_rng(1), dof, np.full(20_000, theta))
    mean = -np.diff(log_laplace(dof, theta * np.array([0.9999, 1.0001])))[0] / (2e-4 * theta)
    assert abs(w.mean() - mean) < 4 * stats.sem(w)
    density = stats.chi(dof, scale=dof**-0.5).pdf
    area = integrate.quad(lambda w: density(w) * np.exp(-theta * w), 0, 40 * mean, points=[mean], epsabs=0)[0]
    assert log_laplace(dof, np.array([theta]))[0] == pytest.approx(math.log(area), abs=1e-7)


AWKWARD = {
    "below the mean": (benchmark(), 1),
    "any default": (benchmark(), 0),
    "zero loading": (benchmark(4, loading=0), 62.5),
    "one obligor": (from_pds([100], "0.02", "0.2", 4), 50),
    "a certain default": (from_pds([7, 1, 2, 2], [1, 0.1, 0.05, 0.05], "0.2", 4), 8),
    "a tie in decimals": (from_pds([0.1, 0.2, 0.4], [0.1, 0.2, 0.05], "0.3", 4), 0.3),
    "on a grid point": (benchmark(4, n=100), 25),
}


@on_mixed_books
@pytest.mark.parametrize("method", [*METHODS, "mixture"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_cases_give_the_right_answer(case, method):
    (model, x), options = AWKWARD[case], {"method": method, "samples": 20_000, "rng": 2}
    law = model.losses()
    assert_within_four_errors(model.estimate_sf(x, **options), law.sf(x))
    excess = model.estimate_mean_excess(x, **options)
    assert excess.value == pytest.approx(law.mean_excess(x), abs=4 * excess.standard_error + 1e-9)


@pytest.mark.parametrize(
    ("model", "x", "method"),
    [
        (benchmark(), 62.5, "exponential-twist"),
        (benchmark(), 62.5, "cross-entropy"),
        (three_classes(), 125, "exponential-twist"),
        (from_pds([1, 2] * 20, "0.01", "0.3", 4), 40, "cross-entropy"),
    ],
)
def test_the_gaussian_copula_far_out(model, x, method):
    model, options = model.with_dof(math.inf), {"method": method, "samples": 10_000, "rng": 1}
    assert_within_four_errors(model.estimate_sf(x, **options), model.losses().sf(x))
    assert_within_four_errors(model.estimate_mean_excess(x, **options), model.losses().mean_excess(x))


@pytest.mark.parametrize("method", SHARP)
@pytest.mark.parametrize(
    ("model", "x"),
    [(from_pds([1] * 200, "0.01", "0.2", 8), 170), (benchmark(), 110)],
    ids=["Z near 5", "near 3"],
)
def test_a_loss_that_needs_an_extreme_factor(model, x, method):
    exact = model.losses().sf(x)
    runs = [model.estimate_sf(x, method=method, samples=10_000, rng=seed) for seed in range(12)]
    assert np.mean([((run.value - exact) / run.standard_error) ** 2 for run in runs]) < 2.5
    assert max(run.relative_error for run in runs) < 0.15


def test_the_default_method_finds_a_loss_from_one_large_default():
    model = from_pds([1] * 20 + [15], [0.01] * 20 + [1e-5], "0.2", 20)
    assert_within_four_errors(model.estimate_sf(14, rng=1), model.losses().sf(14))


def test_cross_entropy_finds_an_event_that_its_first_pilot_never_sees():
    estimate = benchmark().estimate_sf(200, rng=1)
    assert estimate.pilot_samples > 5000
    assert_within_four_errors(estimate, benchmark().losses().sf(200))


def test_levels_outside_the_possible_losses_are_certain():
    model = benchmark()
    found = [(each.value, each.standard_error) for each in model.estimate_sf([-1, 250, 1e9, math.inf])]
    assert found == [(1, 0), (0, 0), (0, 0), (0, 0)]
    assert model.estimate_mean_excess(-1).value == pytest.approx(model.losses().mean() + 1)
    with pytest.raises(tr.InputError, match="cannot exceed 250"):
        model.estimate_mean_excess(250)


def test_poor_runs_are_never_confident():
    with pytest.raises(tr.PrecisionError, match="None of the 10,000 samples"):
        benchmark(20).estimate_sf(62.5, method="plain", samples=10_000, rng=1)
    with pytest.raises(tr.PrecisionError, match="collapsed"):
        benchmark().with_dof(math.inf).estimate_sf(62.5, method="conditional", samples=50_000, rng=1)
    with pytest.warns(tr.ToricRiskWarning, match="true error may be well above"):
        benchmark(4).estimate_sf(62.5, method="plain", samples=3000, rng=1)
    no_miss = from_pds([1] * 50, "0.9", "0.1", 20).estimate_sf(0, method="plain", samples=1000, rng=1)
    assert (no_miss.value, no_miss.standard_error) == (1, 0.001)


def test_methods_that_do_not_apply_say_why():
    high = from_pds([1] * 9, [0.6] + [0.01] * 8, "0.2", 4)
    assert_within_four_errors(high.estimate_sf(5, rng=1), high.losses().sf(5))
    for model, method, reason in (
        (high, "conditional", "below 50%"),
        (benchmark(math.inf), "hazard-twist", "no shock"),
        (benchmark(math.inf, loading=0), "cross-entropy", "no common variable"),
        (benchmark(), "algorithm 1", "choose one of"),
    ):
        with pytest.raises(tr.InputError, match=reason):
            model.estimate_sf(5, method=method)


@on_mixed_books
def test_a_book_of_different_obligors_in_bounded_memory():
    rng = np.random.default_rng(1)
    model = from_pds(rng.uniform(1, 10, 2000), rng.uniform(0.001, 0.02, 2000), "0.05", 6)
    first = model.estimate_sf(3000, method="exponential-twist", samples=2500, rng=1)
    tracemalloc.start()
    second = model.estimate_sf(3000, method="conditional", samples=6000, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # all the draws together are 96 MB
    assert abs(first.value - second.value) < 4 * math.hypot(first.standard_error, second.standard_error)
