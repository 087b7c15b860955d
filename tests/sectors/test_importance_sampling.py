"""Importance sampling under several factors: its intervals cover, by whichever route the loss comes."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import toricrisk as tr
from tests.joint.enumeration import Enumerated, on_grid
from tests.joint.test_every_member import BOOK as LOANS
from tests.sectors.enumeration import sector_states
from toricrisk.distribution import tally
from toricrisk.factor.sampling.planning import PLAIN_SHARE
from toricrisk.joint.aim import Aim

# Groups of (count, exposure, PD, sector), the asset correlation and the sector correlation.
BOOKS = {
    "one huge loan": ([(30, 1, 0.01, "X"), (30, 1, 0.01, "Y"), (1, 60, 1e-5, "Y")], 0.05, 0.3),
    "two lumps": ([(60, 1, 0.005, "X"), (1, 12, 1e-3, "Y"), (1, 30, 2e-5, "Z")], 0.15, 0.5),
    "either sector": ([(20, 1, 0.02, "X"), (7, 4, 0.002, "Y"), (12, 2, 0.005, "Z")], 0.5, 0),
    "unequal PDs": ([(5, 1, 0.45, "X"), (60, 1, 1e-3, "Y")], 0.1, -0.5),
    "a lump and one rare default": ([(1, 20, 2e-4, "X"), (17, 7, 4e-6, "Y"), (34, 1, 1e-6, "Z")], 0.05, 0.2),
    "many large names": ([(30, 1, 0.03, "X"), (40, 9, 2e-4, "Y")], 0.05, 0.4),
}
MATRIX = pd.DataFrame([[1, 0.35, -0.1], [0.35, 1, 0.55], [-0.1, 0.55, 1]], list("XYZ"), list("XYZ"))
PDS, SECTORS, EXPOSURES = np.array([0.003, 0.02, 0.0009, 0.011]), list("XYXZ"), [3, 1, 9, 4]
SMALL = tr.Portfolio(EXPOSURES, PDS, sector=SECTORS)


def model_of(name, dof=math.inf):
    groups, rho, correlation = BOOKS[name]
    counts, *columns = zip(*groups, strict=True)
    exposure, pds, sectors = (np.repeat(column, counts) for column in columns)
    return tr.FactorModel(
        tr.Portfolio(exposure, pds, sector=sectors), rho, sector_correlation=correlation, dof=dof
    )


def covered(runs, truth):
    return np.mean([abs(run.value - truth) <= 1.96 * run.standard_error + 1e-9 * truth for run in runs])


def assert_covers(runs, truth, relative_error):
    pooled = math.hypot(*(run.standard_error for run in runs)) / len(runs)
    assert covered(runs, truth) >= 0.8
    assert np.mean([run.value for run in runs]) == pytest.approx(truth, abs=4 * pooled + 1e-9 * truth)
    assert pooled * math.sqrt(len(runs)) < relative_error * truth


@pytest.mark.parametrize("dof", [math.inf, *(pytest.param(dof, marks=pytest.mark.slow) for dof in (3, 100))])
@pytest.mark.parametrize("name", BOOKS)
def test_intervals_cover(name, dof):
    model, level = model_of(name, dof), "0.9999"
    law, runs = model.losses(), [model.simulate_losses(samples=2500, level=level, rng=k) for k in range(25)]
    start = law.value_at_risk(level)
    assert covered([run.value_at_risk(level) for run in runs], start) >= 0.8
    assert_covers([run.expected_shortfall(level) for run in runs], law.expected_shortfall(level), 0.03)
    assert_covers([run.sf(start - 1) for run in runs], law.sf(start - 1), 0.12)
    assert_covers([run.mean() for run in runs], law.mean(), 0.3)


@pytest.mark.parametrize("name", ["two lumps", "either sector"])
def test_contributions_cover_and_add_up(name):
    model, options = model_of(name), {"level": "0.9995", "samples": 3000}
    runs = [model.contributions(**options, by="sector", rng=seed) for seed in range(25)]
    for sector, truth in model.contributions(level="0.9995", by="sector").items():
        assert_covers([run[sector] for run in runs], truth, 0.2)
    parts, truths = model.contributions(**options, rng=1), model.contributions(level="0.9995")
    assert np.mean([covered([part], truth) for part, truth in zip(parts, truths, strict=True)]) >= 0.85
    whole = model.simulate_losses(**options, rng=1).expected_shortfall("0.9995")
    assert sum(map(float, parts)) == pytest.approx(whole.value, rel=1e-9)


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        ({}, {}),
        ({"defaulted": 0, "survived": 1}, {"defaulted": [0], "survived": [1]}),
        ({"factor": {"Y": 0.9}}, {}),
    ],
)
@pytest.mark.parametrize("dof", [math.inf, 5])
def test_a_full_matrix_agrees_with_enumeration(dof, given, rows):
    model = tr.FactorModel(SMALL, 0.3, sector_correlation=MATRIX, dof=dof).given(**given)
    states = sector_states(PDS, SECTORS, 0.3, MATRIX, dof, given.get("factor"), nodes=14)
    truth = Enumerated(*states, np.array([on_grid(x) for x in EXPOSURES]), 1).given(**rows)
    runs = [model.simulate_losses(samples=2000, above=11, rng=seed) for seed in range(20)]
    assert_covers([run.sf(11) for run in runs], truth.losses()[12:].sum(), 0.1)
    parts = model.contributions(level=0.9999, samples=10_000, rng=1)
    for part, expected in zip(parts, truth.contributions(0.9999)["expected_shortfall"], strict=True):
        assert abs(part.value - expected) <= 4 * part.standard_error + 1e-9


def test_random_lgds_and_a_named_default():
    model = tr.FactorModel(LOANS, 0.25, sector_correlation=0.4, unit="0.25").given(defaulted="Bolt")
    runs = [model.simulate_losses(samples=3000, level=0.999, rng=seed) for seed in range(25)]
    assert_covers(
        [run.expected_shortfall(0.999) for run in runs], model.losses().expected_shortfall(0.999), 0.02
    )
    parts = model.contributions(level=0.999, samples=20_000, rng=1)
    for part, expected in zip(parts, model.contributions(level=0.999), strict=True):
        assert abs(part.value - expected) <= 4 * part.standard_error + 1e-3 * expected


def test_weights_are_bounded_and_have_the_mean_one():
    model = model_of("two lumps", 4)
    sampler = model._sampler(model._simulated(), Aim(), True)
    weights = sampler.draw(np.random.default_rng(1), 20_000)[1]
    assert 1 < weights.max() <= 1.02 / PLAIN_SHARE
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(len(weights))


def test_the_published_tail_of_glasserman_and_li():
    k, loadings = np.arange(1000), np.zeros((1000, 21))
    loadings[:, 0], loadings[k, 1 + k // 100], loadings[k, 11 + k % 100 // 10] = 0.8, 0.4, 0.4
    book = tr.Portfolio(1 + 99 * k / 999, 0.01 * (1 + np.sin(16 * np.pi * (k + 1) / 1000)))
    found = (
        tr.FactorModel(book, loadings=loadings)
        .simulate_losses(samples=10_000, above=10_000, rng=1)
        .sf(10_000)
    )
    assert found.value == pytest.approx(0.0114, rel=0.05)
    assert found.value / found.standard_error**2 / 10_000 > 33  # their variance reduction


def test_a_run_stops_at_its_relative_error_or_says_that_it_did_not():
    model = model_of("either sector")
    law = model.simulate_losses(relative_error=0.002, rng=1)
    shortfall = law.expected_shortfall(0.999)
    assert 0.001 < shortfall.standard_error / shortfall.value <= 0.002
    assert sum(map(float, model.contributions(level=0.999, relative_error=0.002, rng=1))) == pytest.approx(
        shortfall.value
    )
    chance = model.simulate_losses(above="40%", relative_error=0.02, rng=1).sf("40%")
    assert abs(chance.value - model.losses().sf("40%")) < 4 * chance.standard_error <= 0.08 * chance.value
    with pytest.warns(
        tr.ToricRiskWarning, match="did not establish a relative error of 0.0001 in the shortfall"
    ):
        model.simulate_losses(samples=3000, relative_error=1e-4, rng=1)


def test_plain_samples_of_any_model_stop_at_a_relative_error():
    model = tr.CreditRiskPlus(SMALL, variance=0.5)
    found = model.simulate_losses(level=0.99, relative_error=0.02, rng=1).expected_shortfall(0.99)
    assert (
        abs(found.value - model.losses().expected_shortfall(0.99))
        < 4 * found.standard_error
        <= 0.08 * found.value
    )
    with pytest.raises(tr.InputError, match="no importance sampling"):
        model.simulate_losses(method="importance")


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        pytest.param(lambda n: ProcessPoolExecutor(n, get_context("spawn")), marks=pytest.mark.slow),
    ],
)
def test_the_result_ignores_the_workers(pool):
    model, options = model_of("two lumps", 6), {"level": 0.999, "relative_error": 0.004, "rng": 2}
    with pool(2) as executor:
        assert (
            model.contributions(**options, executor=executor).tolist()
            == model.contributions(**options).tolist()
        )


def test_a_weighted_law_answers_every_question(monkeypatch):
    model = tr.FactorModel(LOANS, 0.25, sector_correlation=0.4, unit="0.25")
    monkeypatch.setattr(tally, "MOST_CELLS", 5000)
    monkeypatch.setattr(tally, "RESOLUTION", 100)
    law, truth = model.simulate_losses(samples=60_000, rng=3), model.losses()
    table = law.to_frame()
    assert len(table) <= 5000
    assert (table["pmf"].sum(), table["cdf"].iloc[-1]) == pytest.approx((1, 1))
    questions = [
        ("std",),
        ("pmf", 40),
        ("cdf", 35.1),
        ("mean_excess", 80.1),
        ("tranche_loss", 50, 90),
        ("cumulant", 3),
    ]
    for name, *arguments in questions:
        found, expected = (getattr(each, name)(*arguments) for each in (law, truth))
        assert abs(found.value - expected) < 4 * found.standard_error + 0.015 * expected < 0.15 * expected, (
            name
        )


def test_a_tail_far_from_the_aim_is_refused_or_questioned(said):
    law = model_of("either sector").simulate_losses(samples=3000, level=0.9, rng=1)
    with pytest.raises(tr.PrecisionError, match="too few"):
        law.expected_shortfall("0.99999999")
    law = model_of("either sector").simulate_losses(samples=100_000, level=0.9, rng=1)
    assert "not aimed" in said(law.value_at_risk, 0.9999)[1]


@pytest.mark.parametrize(
    ("book", "rho", "expected"),
    [
        (tr.Portfolio([2, 3], [0, 1], sector=list("XY")), 0.2, 3),
        (tr.Portfolio([2, 3], [0.1, 0.2], sector=list("XY")), 1, 5),
        (tr.Portfolio([2, 3], [1e-12, 1e-14], sector=list("XY")), 0.2, 2.03e-9),
    ],
)
def test_books_at_the_edges(book, rho, expected):
    law = tr.FactorModel(book, rho, sector_correlation=0.5).simulate_losses(samples=5000, rng=1)
    assert law.expected_shortfall(0.999).value == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.99, "above": 5}, "Both level and above"),
        ({"level": 99}, "'99%'"),
        ({"above": -1}, "above is -1"),
        ({"relative_error": 0}, "relative_error is 0"),
        ({"method": "importance", "samples": 50}, "needs 200"),
        ({"method": "twist"}, "'plain', 'importance'"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.FactorModel(SMALL, 0.3, sector_correlation=MATRIX).simulate_losses(**options)
