"""The default estimator's intervals cover the quadrature's value, on books with several routes to a loss."""

import math

import numpy as np
import pytest

from tests.extremal.models import from_pds
from toricrisk import ToricRiskWarning
from toricrisk.factor.shock.sampling.cells import CellMixture

BOOKS = {
    "one huge loan": ([1] * 100 + [100], [0.01] * 100 + [1e-5], "0.02", 9),
    "two lumps": ([1] * 200 + [25, 60], [0.005] * 200 + [1e-4, 1e-7], "0.1", 70),
    "unequal PDs": ([1] * 105, [0.45] * 5 + [1e-3] * 100, "0.02", 8),
    "PDs above a half": ([1] * 50 + [3] * 20, [0.7] * 50 + [1e-3] * 20, "0.1", 60),
    "all must default": ([30] * 3 + [7], [0.09] * 3 + [8e-6], "0", 96),
}


@pytest.mark.parametrize("dof", [3, pytest.param(300, marks=pytest.mark.slow), math.inf])
@pytest.mark.parametrize("name", BOOKS)
def test_intervals_cover(name, dof):
    *book, x = BOOKS[name]
    model, seeds = from_pds(*book, dof), np.random.default_rng(7)
    law = model.losses(unit=1)
    for estimate, truth in [(model.estimate_sf, law.sf(x)), (model.estimate_mean_excess, law.mean_excess(x))]:
        runs = [estimate(x, samples=4000, rng=seeds) for _ in range(30)]
        assert sum(abs(run.value - truth) <= 1.96 * run.standard_error + 1e-9 * truth for run in runs) >= 24
        pooled = math.hypot(*(run.standard_error for run in runs)) / len(runs)
        assert np.mean([run.value for run in runs]) == pytest.approx(truth, abs=4 * pooled + 1e-9 * truth)
        assert pooled < 0.03 * truth


@pytest.mark.parametrize("name", BOOKS)
def test_no_weight_passes_its_bound(name):
    *book, x = BOOKS[name]
    sampler = CellMixture.plan(from_pds(*book, 20)._book.in_floats, x, False)
    log_weights, losses = sampler.draw(np.random.default_rng(1), 50_000)
    assert (
        0.1 < np.exp(log_weights[losses > x].max()) / sampler.largest_weight < 1.1
    )  # the twist is solved roughly


@pytest.mark.slow
def test_both_routes_to_the_loss_are_sampled():
    model = from_pds(*BOOKS["one huge loan"][:3], math.inf)
    estimate = model.estimate_sf(9, rng=1)
    assert abs(estimate.value - 1.43848e-5) < 3 * estimate.standard_error < 5e-7
    with pytest.warns(ToricRiskWarning, match="can miss a route"):
        model.estimate_sf(9, method="exponential-twist", rng=1)
