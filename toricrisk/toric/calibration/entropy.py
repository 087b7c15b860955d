"""The entropy on a narrow graph with hubs: maximising it gives a start, and its Hessian a preconditioner.

A step in eta moves a hub by the sum of all its neighbours' errors, so such steps shorten as hubs grow.
Here the unknowns are the chances that sets of firms within a bucket all default. The marginals are some
of them, the entropy is a sum over the buckets, and its Hessian factors without fill in their order.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from toricrisk.arithmetic import NeedsMoreDigits
from toricrisk.toric.calibration.buckets import BucketTree
from toricrisk.toric.calibration.numerics import Solver

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_HUB = 24  # links
_MEAN_WORK = 4096  # a bucket's factorisation costs 8^width
_MAX_ROWS = 2**20
_STEPS = 30
_TO_BOUNDARY = 0.9
_SETTLED = 1e-7  # the last step leaves the square of this


def is_worthwhile(tree: BucketTree, ends: np.ndarray) -> bool:
    """Say whether a graph has a hub, and buckets small enough to factor."""
    is_small = tree.rows <= _MAX_ROWS and np.mean(tree.row_counts.astype(float) ** 3) <= _MEAN_WORK
    return bool(is_small and np.bincount(ends.ravel(), minlength=1).max() >= _HUB)


def _unknowns(tree: BucketTree) -> np.ndarray:
    """Number each entry's set of defaulters by the row in which its first firm defaults with the others.

    The empty set comes after all the rows.
    """
    in_parent = np.full(tree.rows, 2 * tree.rows)
    np.minimum.at(in_parent, tree.pair_rows, tree.pair_entries)
    unknowns = np.append(np.arange(tree.rows).repeat(2), tree.rows)
    for level in reversed(tree.levels):
        unknowns[2 * level.rows.start : 2 * level.rows.stop : 2] = unknowns[in_parent[level.rows]]
    return unknowns[:-1]


def _inclusion_exclusion(tree: BucketTree, unknowns: np.ndarray) -> "csr_array":
    """Return the matrix that turns the unknowns into the probabilities of the entries."""
    from scipy.sparse import csr_array

    buckets, entries = tree.row_bucket.repeat(2), np.arange(len(unknowns))
    places, sizes = entries - 2 * tree.row_starts[buckets], 2 * tree.row_counts[buckets]
    supersets, signs = entries, np.ones(len(entries))
    for bit in 1 << np.arange(tree.width + 1):
        grows = ((places[supersets] & bit) == 0) & (bit < sizes[supersets])
        entries, signs = np.append(entries, entries[grows]), np.append(signs, -signs[grows])
        supersets = np.append(supersets, supersets[grows] + bit)
    return csr_array((signs, (entries, unknowns[supersets])), shape=(len(unknowns), tree.rows + 1))


class Entropy:
    """The entropy as a function of the unknowns, in float64. `_features` are fixed, and the rest are free."""

    def __init__(self, tree: BucketTree) -> None:
        self._tree, self._unknowns = tree, _unknowns(tree)
        self._cells = _inclusion_exclusion(tree, self._unknowns)
        self._survives, self._defaults = self._cells[0::2], self._cells[1::2]
        self._features = np.concatenate(
            [tree.row_starts[tree.bucket_of], tree.row_starts[tree.link_bucket] + (1 << tree.link_bit)]
        )
        self._free = np.setdiff1d(np.arange(tree.rows), self._features)

    def _independent(self, pd: np.ndarray) -> np.ndarray:
        tree, values = self._tree, np.ones(self._tree.rows + 1)
        for level in reversed(tree.levels):
            others = self._unknowns[0::2][level.rows]
            values[level.rows] = pd[tree.firm[tree.row_bucket[level.rows]]] * values[others]
        return values

    def _newton(self, entries: np.ndarray) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """Return the map from a change of the marginals and a gradient to the best step and the new eta."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        if not np.all(entries > 0):
            raise NeedsMoreDigits
        survives, defaults = entries.T / entries.sum(axis=1)
        scale = (entries[:, 0] * defaults) ** -0.5
        # The Hessian of minus the entropy is root' root.
        root = diags_array(scale * survives) @ self._defaults - diags_array(scale * defaults) @ self._survives
        free = root[:, self._free]
        try:
            factors = splu((free.T @ free).tocsc(), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        except RuntimeError:
            raise NeedsMoreDigits from None

        def solve(change: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            step = np.zeros(len(gradient))
            step[self._features] = change
            step[self._free] = -factors.solve(gradient[self._free] + free.T @ (root @ step))
            return step, (gradient + root.T @ (root @ step))[self._features]

        return solve

    def inverse_covariance(self, entries: np.ndarray) -> Solver:
        """Return solves with Cov(T) under the toric law whose entries have these probabilities."""
        solve = self._newton(entries)
        return lambda change: solve(change, np.zeros(self._tree.rows + 1))[1]

    def maximise(self, targets: np.ndarray) -> np.ndarray:
        """Return eta, or raise `NeedsMoreDigits` unless the targets are well inside what is feasible."""
        values = self._independent(targets)
        for _ in range(_STEPS):
            entries = (self._cells @ values).reshape(-1, 2)
            gradient = self._cells.T @ np.log(entries / entries.sum(axis=1, keepdims=True)).ravel()
            step, eta = self._newton(entries)(targets - values[self._features], gradient)
            change = (self._cells @ step) / entries.ravel()
            if np.abs(change).max() < _SETTLED:
                return eta
            values += step * (_TO_BOUNDARY / max(-change.min(), _TO_BOUNDARY))
        raise NeedsMoreDigits
