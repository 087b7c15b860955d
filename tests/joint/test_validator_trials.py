"""Error bars that must cover, and figures that must not mislead. The books are made up."""

import warnings
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import toricrisk as tr
from toricrisk.distribution.simulated import simulate_law


def covers(estimate, truth):
    low, high = estimate.confidence_interval()
    return low <= truth <= high


@pytest.mark.parametrize("chance", [0.0099, 0.0101])
def test_plain_errors_cover_when_the_level_nearly_ties_with_an_atom(chance):
    points, masses = [0, 100, 105, 110], [1 - chance, 0.7 * chance, 0.2 * chance, 0.1 * chance]
    exact = tr.Distribution.from_pmf(dict(zip(points, masses, strict=True)))
    laws = [
        simulate_law(lambda rng, n: rng.choice(points, n, p=masses), 5000, rng=seed, unit=Fraction(1))
        for seed in range(150)
    ]
    for measure in ("value_at_risk", "expected_shortfall"):
        truth = getattr(exact, measure)("0.99")
        assert np.mean([covers(getattr(law, measure)("0.99"), truth) for law in laws]) > 0.88


def test_samples_that_seldom_meet_the_second_mode_say_so():
    model = tr.ToricBook(tr.Portfolio([1] * 30, ["1%", "3%"] * 15), default_correlation="0.02")
    few = int(2 / model.second_mode.probability)
    for ask in (model.simulate_losses, model.contributions):
        with pytest.warns(tr.ToricRiskWarning, match="Only about 2 of the .* fall in the second mode"):
            ask(level="0.9", samples=few, rng=1)
    with warnings.catch_warnings(action="ignore"):
        truth = model.losses().expected_shortfall("0.99")
    assert covers(model.simulate_losses(samples=15 * few, rng=1).expected_shortfall("0.99"), truth)


def test_a_wide_fit_covers_the_mean_that_it_was_given():
    graph = tr.ToricModel(nx.barabasi_albert_graph(12, 2, seed=4))
    for seed in range(3):
        fit = graph.fit(pd="0.07", default_correlation="0.08", method="simulate", samples=5000, rng=seed)
        mean = fit.defaults().mean()
        assert abs(mean.value - 0.84) <= 2.2 * mean.standard_error < 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda book, unit: tr.FactorModel(book, "0.2", unit=unit),
        lambda book, unit: tr.ToricBook(book, "0.01", unit=unit),
        lambda book, unit: tr.CreditRiskPlus(book, "0.5", unit=unit, rounding="split"),
    ],
)
def test_a_unit_far_above_the_losses_is_questioned(make):
    book = tr.Portfolio([730, 410, 980], ["2%", "5%", "3%"])
    with pytest.warns(tr.ToricRiskWarning, match="The unit 5,000,000 is so far above the losses"):
        assert make(book, 5_000_000).banding.unit == 5_000_000
    assert make(book, 500).losses().mean() == pytest.approx(64.5)


def test_an_estimate_of_money_has_no_exponent():
    assert str(tr.Estimate(1.6e8, 0.0)) == "160,000,000 ± 0"
    assert f"{tr.Estimate(117940647.2, 20300.0):,.0f}" == "117,940,647 ± 20,300"
    assert f"{tr.Estimate(0.0312, 0.0004):.2%}" == "3.12% ± 0.04%"
    assert f"{tr.Estimate(3.0, 0.0):>7}" == "  3 ± 0"
