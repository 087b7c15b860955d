"""Simulated matrices and losses, against quadrature and exact matrices."""

import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import toricrisk as tr
from tests.portfolioview.made_up import assert_covers, economy, ratings, shift

VALUES = {"A": "1.02", "B": "0.9"}


def retail_rates():
    """The first PD of retail on a grid of its normal logit, and the weights."""
    model, z = economy(), np.linspace(-6, 6, 121)
    rates = special.expit(model.index_mean("retail") + model.index_variance("retail") ** 0.5 * z)
    return rates, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


@pytest.fixture(scope="module")
def nodes():
    """The conditional matrices on a grid of the retail index, with their weights."""
    rates, weights = retail_rates()
    return np.array([shift().conditional(r).to_numpy() for r in rates / economy().mean_pd("retail")]), weights


def test_mean_matrices_match_quadrature_and_the_kept_paths(nodes):
    model = economy()
    found = model.migration(shift(), rng=1)
    gap = found.to_frame("retail").to_numpy() - np.tensordot(nodes[1], nodes[0], 1)
    assert np.all(np.abs(gap) <= 4 * found.standard_errors("retail").to_numpy() + 1e-14)
    run = {"samples": 25_000, "stress": {"rates": [2]}, "rng": 2}
    found, kept = model.migration(shift(), 3, **run), model.simulate(3, **run).matrices(shift(), "firms")
    assert found.to_frame().loc["firms"].to_numpy() == pytest.approx(kept.mean(axis=0))
    assert found.default_probability("B", "firms").standard_error == pytest.approx(stats.sem(kept[:, 1, 2]))
    assert pickle.loads(pickle.dumps(found))._repr_html_() == found._repr_html_()


def test_independent_periods_with_a_mean_index_of_one_average_to_the_power():
    proportional = tr.MigrationShift(ratings(), {("A", "D"): "0.01", ("B", "D"): "0.1"})
    found = tr.DirectModel({"s": "0.02"}, "0.01").migration(proportional, 5, rng=1)
    assert_covers(found.default_probability("A"), ratings().default_probability("A", 5))


def test_a_pool_without_a_shift_is_a_binomial_mixture():
    law = economy().defaults(tr.Portfolio([7] * 50, sector="retail"), rng=1)
    rates, weights = retail_rates()
    for k in (0, 3, 10):
        assert_covers(law.sf(k), weights @ stats.binom.sf(k, 50, rates))


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize(
    "exposures", [[100, 200, 300, 100, 500], [100] * 60 + [300, 200]], ids=["mixed", "pools"]
)
def test_the_loss_law_matches_convolution_at_each_node(nodes, exposures, marked):
    grades = np.resize([0, 1], len(exposures))
    book = tr.Portfolio(exposures, lgd="0.6", rating=np.array(["A", "B"])[grades], sector="retail")
    worth = np.array([102, 90, 40]) if marked else np.array([60, 60, 0])
    offset, exact = sum(exposures) // 100 * 12, 0
    for matrix, weight in zip(*nodes, strict=True):
        pmf = np.zeros(offset + sum(exposures))
        pmf[offset] = 1
        for exposure, s in zip(exposures, grades, strict=True):
            pmf = sum(matrix[s, h] * np.roll(pmf, exposure // 100 * (worth[s] - worth[h])) for h in range(3))
        exact += weight * pmf
    losses = np.arange(len(exact)) - offset
    law = economy().losses(book, shift(), values=VALUES if marked else None, rng=3)
    assert_covers(law.mean(), exact @ losses)
    for level in (0.3, 0.9, 0.995):
        x = losses[np.searchsorted(exact.cumsum(), level)]
        assert_covers(law.sf(x), exact[losses > x].sum())
    assert_covers(law.pmf(losses[exact.argmax()]), exact.max())


def test_each_sector_has_its_own_shift_over_several_periods():
    model, shifts = economy(), {"retail": shift(), "firms": tr.MigrationShift(ratings(), {})}
    book = tr.Portfolio([1, 2, 4], rating=["B", "A", "B"], weights={"retail": [1, 0, 0], "firms": [0, 1, 1]})
    retail = model.migration(shifts, 4, rng=1).default_probability("B", "retail").value
    firms = 2 * ratings().default_probability("A", 4) + 4 * ratings().default_probability("B", 4)
    assert_covers(model.losses(book, shifts, 4, rng=1).mean(), retail + firms)


def test_values_by_obligor_are_the_same_as_by_grade():
    book = tr.Portfolio({"x": 100, "y": 50}, rating=["A", "B"], sector="firms")
    table = pd.DataFrame({"D": [20, 40], "B": [45, 90], "A": [51, 102]}, ["y", "x"])
    laws = [
        economy().losses(book, shift(), values=v, samples=5000, rng=1) for v in (table, VALUES | {"D": 0.4})
    ]
    assert laws[0].to_frame().equals(laws[1].to_frame())
    assert laws[0].cdf(-6).value > 0
    assert laws[0].cdf(-6.5) == laws[0].sf(87) == tr.Estimate(0, 0)


def test_amounts_follow_their_decimals_or_fall_back_to_floats():
    model = tr.DirectModel({"s": "0.5"}, 0)
    law = model.losses(tr.Portfolio([0.1, 0.2, 0.3]), rng=1)
    assert_covers(law.pmf(0.3), 0.25)
    exposures = np.random.default_rng(1).lognormal(size=40)
    assert_covers(model.losses(tr.Portfolio(exposures), rng=1).var(), exposures @ exposures / 4)


def test_worker_processes_give_the_serial_result():
    book, run = tr.Portfolio([1, 2, 3], rating="B", sector="firms"), {"samples": 25_000, "rng": 1}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for call in (
            lambda **o: economy().losses(book, shift(), 2, **o),
            lambda **o: economy().migration(shift(), **o),
        ):
            assert call(executor=executor, **run).to_frame().equals(call(**run).to_frame())


def test_memory_does_not_grow_with_the_scenarios():
    model, peaks = economy(mean_pd="0.05"), []
    book = tr.Portfolio(np.arange(1, 30), rating="B", sector="firms")
    for samples in (30_000, 300_000):
        tracemalloc.start()
        model.migration(shift(), samples=samples)
        model.losses(book, shift(), samples=samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def losses(values=None, moves=shift, **columns):
    book = tr.Portfolio({"x": 1, "y": 2}, **{"rating": "A", "sector": "firms", **columns})
    return economy().losses(book, moves(), values=values, samples=10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses(rating=["A", "C"]), "'y' is rated 'C'"),
        (lambda: losses(rating=["A", "D"]), "'y' is already in default"),
        (lambda: losses(rating=None), "no ratings"),
        (lambda: losses(sector=["firms", "farms"]), "'y' is in sector 'farms'"),
        (lambda: losses(sector=None, weights={"firms": [1, 0.5]}), "'y' are not wholly in one sector"),
        (lambda: losses({"A": 1}), "missing for 'B'"),
        (lambda: losses({"A": 102, "B": 90}), "prices for 100"),
        (lambda: losses(VALUES | {"D": 0.4}, lgd=0.5), "Both values and"),
        (lambda: losses(VALUES, moves=lambda: None), "Give a shift"),
        (lambda: losses(moves=ratings), "give a MigrationShift"),
        (lambda: losses(moves=lambda: {"firms": shift()}), "missing for 'retail'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tr.InputError, match=message):
        call()


def test_unused_ratings_are_pointed_out():
    with pytest.warns(tr.ToricRiskWarning, match="not used"):
        losses(moves=lambda: None)
