"""Exact tail bounds, beside SciPy's HiGHS on the whole linear program in float64, which proves nothing."""

import itertools

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array

import toricrisk as tr
from benchmarks.harness import Measurement, timed


def beside_highs(firms: int = 14, above: int = 4) -> Measurement:
    pd = np.round(np.random.default_rng(0).uniform(0.01, 0.1, firms), 3)  # made up
    pairs = list(itertools.combinations(range(firms), 2))
    joint = {(u, v): round(pd[u] * pd[v] + 0.1 * (pd[u] * pd[v]) ** 0.5, 6) for u, v in pairs}
    w = np.arange(2**firms) >> np.arange(firms)[:, None] & 1
    matrix = csc_array(np.array([*w, *(w[u] * w[v] for u, v in pairs), np.ones(2**firms)]))
    targets, tail = [*pd, *joint.values(), 1], 1.0 * (w.sum(axis=0) > above)

    def peer(method: str) -> list[float]:
        options = {"A_eq": matrix, "b_eq": targets, "method": method, "options": {"presolve": False}}
        return [side * linprog(side * tail, **options).fun for side in (1, -1)]

    model = tr.ToricModel(nx.complete_graph(firms))
    ours, bounds = timed(lambda: model.tail_bounds(pd, joint, defaults_above=above), 3)
    theirs, ends = min(timed(lambda: peer(method), 1) for method in ("highs-ds", "highs-ipm"))  # noqa: B023
    gap = max(abs(float(exact) - rough) for exact, rough in zip((bounds.inf, bounds.sup), ends, strict=True))
    detail = f"{ours:.2f} s against {theirs:.2f} s; the ends differ by {gap:.0e}"
    return Measurement(f"Both bounds for {firms} firms, beside HiGHS", theirs / ours, "times faster", detail)


def measurements() -> list[Measurement]:
    return [beside_highs()]
