"""What a memory fit gives back: a model, a forecast, and a test against independent years."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import toricrisk as tr
from toricrisk.factor.histories.memory_grid import Grid
from toricrisk.factor.histories.memory_test import independent_years, p_value, serial_correlation


def history(theta, years, seed, median=18, alpha=0.9):
    return (
        tr.PoissonLognormal(median, alpha).over_time(tr.ExponentialMemory(theta)).simulate(years, rng=seed)[0]
    )


def test_a_long_history_gives_back_its_model():
    fit = tr.DefaultHistory(history(0.7, 90, 3), obligors=1000).fit_memory(samples=400, rng=1)
    process = fit.model("exponential")
    assert float(process.memory.theta) == pytest.approx(0.7, abs=0.13)
    assert float(process.memory.theta) == pytest.approx(
        fit.to_frame().loc[("exponential", "theta"), "median"]
    )
    assert float(process.model.alpha) == pytest.approx(0.9, abs=0.25)
    assert np.log(float(process.model.median) / 18) == pytest.approx(0, abs=0.6)  # its standard error is 0.23
    assert fit.model("exponential", obligors=2000).mean() == pytest.approx(2 * process.mean())
    assert isinstance(fit.model("power").memory, tr.PowerMemory)
    assert fit.model("none").autocovariance(1) == 0
    test = fit.no_memory_test(samples=999)
    assert test.p_value.value == 0.001
    assert min(factor.value for factor in test.log_bayes_factor.values()) > 10


@pytest.mark.slow
def test_the_forecast_and_the_evidence_are_those_of_a_filter_on_a_grid():
    counts, years = [4, 1, 0, 9, 15], [2001, 2002, 2003, 2005, 2006]
    fit = tr.DefaultHistory(counts, year=years).fit_memory(alpha_range=(0.999, 1.001), samples=20_000, rng=1)
    level, y = np.linspace(-10, 12, 111)[:, None], np.linspace(-6, 6, 121)
    emitted = stats.poisson.pmf(np.arange(80)[:, None, None], np.exp(level + y))

    def filtered(theta):
        step = stats.norm.pdf(y, theta * y[:, None], np.sqrt(1 - theta**2))
        step /= step.sum(axis=1, keepdims=True)
        state = stats.norm.pdf(level, 2, 5) * stats.norm.pdf(y) * 0.2 * 0.1
        for count, gap in zip(counts, np.diff([*years, 2007]), strict=True):
            state = (state * emitted[count]) @ np.linalg.matrix_power(step, gap)
        return state

    state = np.mean([filtered(theta) for theta in np.arange(0.025, 1, 0.05)], axis=0)
    cdf = np.cumsum(np.sum(emitted * state, axis=(1, 2))) / state.sum()
    draws = fit.simulate(1, samples=40_000, memory="exponential", rng=2)
    assert np.abs([np.mean(draws <= k) for k in range(80)] - cdf).max() < 0.01
    table = fit.forecast(2, levels=[0.25, 0.5], memory="exponential")
    assert table.loc[2007].tolist() == np.searchsorted(cdf, [0.25, 0.5]).tolist()
    factor = fit.no_memory_test(samples=100).log_bayes_factor["exponential"]
    assert abs(factor.value - np.log(state.sum() / filtered(0).sum())) < 4 * factor.standard_error + 0.002
    assert table.equals(fit.forecast(2, levels=[0.25, 0.5], memory="exponential"))


@pytest.mark.slow
def test_the_test_holds_its_level_in_a_growing_pool_with_rare_defaults():
    sizes, years, p_values = np.geomspace(100, 2000, 20), np.arange(20), []
    offsets, edges = np.log(sizes / sizes.mean()), [np.array([0.0, 1.0]), np.linspace(-2.5, 1, 9)]
    for generator in map(np.random.default_rng, range(200)):
        counts = generator.poisson(sizes * 0.003 * np.exp(0.7 * generator.standard_normal(20))).astype(float)
        grid = Grid(counts, offsets, years, edges)
        null = grid.draw("none", softmax(grid.log_joint("none")), years[:0], generator, 200)
        both = np.vstack([counts, independent_years(counts, offsets, null.levels, null.alphas, generator)])
        statistic, *simulated = serial_correlation(both, offsets, years)
        p_values.append(p_value(statistic, np.array(simulated)).value)
    assert 0.05 <= np.mean(np.array(p_values) <= 0.1) <= 0.15
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_bad_questions_are_named():
    fit = tr.DefaultHistory(history(0.5, 10, 1)).fit_memory(samples=200, rng=1)
    with pytest.raises(tr.InputError, match="no obligors"):
        fit.forecast(obligors=100)
    with pytest.raises(tr.InputError, match="choose one of"):
        fit.model("long")
    with pytest.raises(tr.InputError, match="simulate"):
        fit.forecast(levels=["0.99999"])
    with pytest.raises(tr.LimitError):
        fit.forecast(10**6)
    with pytest.raises(tr.LimitError):
        fit.simulate(10, samples=10**8)
    with pytest.raises(tr.InputError, match="one for each of the 3 years"):
        tr.DefaultHistory([3, 9, 1], 100).fit_memory(samples=200, rng=1).forecast(3, obligors=[100, 200])
