"""Default probabilities period by period, under matrices that may change from one period to the next."""

from collections.abc import Sequence

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic
from toricrisk.migration.matrices.chain import Chain, at_most_one, identity, multiply, tidy
from toricrisk.progress import track

KINDS = ("cumulative", "marginal", "conditional", "survival")


def can_start(periods: Sequence[Chain], default: int) -> np.ndarray:
    """Say, for each period and each first state other than default, whether anyone is left to start it."""
    alive = np.arange(periods[0].size) != default
    possible, found = np.eye(len(alive), dtype=bool)[alive], []
    for chain in periods:
        found.append(possible[:, alive].any(axis=1))
        possible = possible @ chain.support
    return np.array(found)


def default_curve(periods: Sequence[Chain], default: int, kind: str, K: Arithmetic) -> np.ndarray:
    """Return one row for each period, and one column for each first state other than default."""
    alive = np.arange(periods[0].size) != default
    laws, rows = identity(K, len(alive))[alive], []
    started = can_start(periods, default) if kind == "conditional" else np.empty(0)
    for k, chain in enumerate(track(periods, "Following the periods")):
        before, P = laws[:, alive], chain.values(K)
        laws = multiply(K, laws, P)
        if kind in ("cumulative", "survival"):
            rows.append(laws[:, default] if kind == "cumulative" else laws[:, alive].sum(axis=1))
            continue
        row = before @ P[alive, default]
        if kind == "conditional":
            survivors = before[started[k]].sum(axis=1)
            if K is FLOAT64 and np.any(survivors < 1e-200):
                K.escalate()
            row[started[k]] /= survivors
        rows.append(row)
    return at_most_one(tidy(np.array(rows, dtype=K.dtype)))
