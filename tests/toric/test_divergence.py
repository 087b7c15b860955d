"""A parameter on the boundary is infinite only if it must be."""

import math
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import toricrisk as tr


def limits_by_program(features, counts):
    """Over all inequalities that are tight at the data's means, see which signs each coefficient can take."""
    gaps = features - counts @ features / counts.sum()
    for unit in np.eye(features.shape[1]):
        falls, rises = (
            linprog(side * unit, gaps, np.zeros(len(gaps)), bounds=(-1, 1)).fun < -1e-7 for side in (1, -1)
        )
        yield "nan" if falls and rises else "-inf" if falls else "inf" if rises else "finite"


def kinds(law):
    values = [*law.fields.values(), *law.couplings.values()]
    return ["finite" if math.isfinite(value) else str(value) for value in values]


@pytest.mark.parametrize("seed", range(8))
def test_graphs_agree_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    model = tr.ToricModel(nx.gnm_random_graph(6, 5 + seed, seed=seed))
    states = np.array(list(product((0, 1), repeat=6)))
    features = np.column_stack([states, *(states[:, u] * states[:, v] for u, v in model.links)])
    counts = np.bincount(rng.integers(64, size=4 + seed), minlength=64)
    assert kinds(model.estimate(counts).law) == list(limits_by_program(features, counts))


@pytest.mark.parametrize("seen", [[0, 1, 1, 2], [0, 11, 11], [0, 4, 4, 8], [1, 3, 5, 6], [9, 10, 11, 0]])
@pytest.mark.filterwarnings("ignore:The toric law has a second mode")
def test_sectors_agree_with_a_linear_program(seen):
    states = np.array(list(product(range(4), range(3))))
    x, y = states.T
    law = tr.SectorModel({"X": 3, "Y": 2}).estimate(pd.DataFrame(states[seen], columns=["X", "Y"])).law
    pairs = {("X", "X"): x * (x - 1) / 2, ("X", "Y"): x * y, ("Y", "Y"): y * (y - 1) / 2}
    features = np.column_stack([x, y, *(pairs[link] for link in law.couplings)])
    assert kinds(law) == list(limits_by_program(features, np.bincount(seen, minlength=12)))


def test_large_graphs():
    # On a tied ring any one link can be left out; on a tied path none can.
    ring = tr.ToricModel(nx.cycle_graph(9)).fit(pd="0.1", joint="0.1")
    path = tr.ToricModel(nx.path_graph(300)).fit(pd="0.1", joint="0.1")
    ladder = tr.ToricModel(nx.ladder_graph(20)).fit(pd="0.1", joint="0.1")
    assert math.isnan(ring.couplings[3, 4])
    assert math.isnan(ladder.couplings[3, 4])
    assert path.couplings[3, 4] == math.inf
