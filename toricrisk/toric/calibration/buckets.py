"""A bucket tree laid out in flat arrays, so that each level is one NumPy operation.

A firm's bucket has a row for every state of its separator, and two entries a row: the firm survives
or defaults. Buckets are stored children first, level by level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from toricrisk.toric.calibration.elimination import MAX_ENTRIES, MAX_WIDTH, Elimination, too_wide


@dataclass(frozen=True)
class Level:
    """The rows of one level, and the pairs that tie each of its entries to a row of each child."""

    buckets: slice
    rows: slice
    entries: np.ndarray
    child_rows: np.ndarray


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For consecutive runs of these lengths: where each starts, and each item's run and place in it."""
    starts = np.concatenate([[0], np.cumsum(lengths)])
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return starts, owners, np.arange(starts[-1]) - starts[owners]


class BucketTree:
    """Bit j of a row's place in its bucket is the state of the separator's j-th firm."""

    def __init__(self, links: Sequence[tuple[int, int]], elimination: Elimination) -> None:
        if elimination.width > MAX_WIDTH or not elimination.is_complete:
            raise too_wide(f"{'' if elimination.is_complete else 'at least '}{elimination.width}")
        self.width = elimination.width
        separators, heights = self._arrange(elimination)
        count = len(self.firm)
        self.parent = np.where(separators[:, 0] < count, separators[:, 0], -1)
        self.row_counts = 1 << (separators < count).sum(axis=1)
        self.children = np.flatnonzero(self.parent >= 0)
        self.children = self.children[np.argsort(self.parent[self.children], kind="stable")]
        pair_counts = 2 * self.row_counts[self.parent[self.children]]
        if (entries := max(2 * int(self.row_counts.sum()), int(pair_counts.sum()))) > MAX_ENTRIES:
            raise too_wide(str(self.width), entries)
        self.row_starts, self.row_bucket, _ = _runs(self.row_counts)
        self._tie_children(separators, pair_counts)
        self._place_features(links, separators)
        self.first_child = np.searchsorted(self.parent[self.children], np.arange(count + 1))
        bounds = np.searchsorted(heights, np.arange(heights[-1] + 2)).tolist()
        rows, pairs = self.row_starts[bounds].tolist(), self.pair_starts[self.first_child[bounds]].tolist()
        self.levels = [
            Level(
                slice(bounds[h], bounds[h + 1]),
                slice(rows[h], rows[h + 1]),
                self.pair_entries[pairs[h] : pairs[h + 1]],
                self.pair_rows[pairs[h] : pairs[h + 1]],
            )
            for h in range(len(bounds) - 1)
        ]
        self.roots = np.flatnonzero(self.parent < 0)
        self.root_rows, self.rows = self.row_starts[self.roots], int(self.row_starts[-1])

    def _arrange(self, elimination: Elimination) -> tuple[np.ndarray, np.ndarray]:
        """Number the buckets by height, and return their separators (padded with the count) and heights."""
        count = len(elimination.order)
        turn = np.empty(count, dtype=np.int64)
        turn[elimination.order] = np.arange(count)
        _, owners, places = _runs(np.fromiter(map(len, elimination.separators), np.int64, count))
        separators = np.full((count, max(self.width, 1)), count)
        separators[owners, places] = turn[np.fromiter(chain.from_iterable(elimination.separators), np.int64)]
        heights = [0] * (count + 1)
        for step, parent in enumerate(separators.min(axis=1).tolist()):
            if heights[parent] <= heights[step]:
                heights[parent] = heights[step] + 1
        by_height = np.argsort(heights[:-1], kind="stable")
        renumbered = np.append(np.argsort(by_height), count)
        self.firm = np.array(elimination.order)[by_height]
        self.bucket_of = np.argsort(self.firm)
        return np.sort(renumbered[separators[by_height]], axis=1), np.array(heights)[by_height]

    def _tie_children(self, separators: np.ndarray, pair_counts: np.ndarray) -> None:
        parents = self.parent[self.children]
        cliques = np.column_stack([parents, separators[parents]])
        self.pair_starts, owners, entries = _runs(pair_counts)
        self.pair_entries = 2 * self.row_starts[parents][owners] + entries
        self.pair_rows = self.row_starts[self.children][owners]
        for bit, members in enumerate(separators[self.children].T):
            source = np.where(members < len(self.firm), (cliques == members[:, None]).argmax(axis=1), 62)
            self.pair_rows += ((entries >> source[owners]) & 1) << bit

    def _place_features(self, links: Sequence[tuple[int, int]], separators: np.ndarray) -> None:
        """A feature belongs to the first of its firms to go, and is 1 where that firm defaults in some rows."""
        ends = self.bucket_of[np.array(links, dtype=np.int64).reshape(-1, 2)]
        self.link_bucket, self.link_is_reversed = ends.min(axis=1), ends[:, 0] > ends[:, 1]
        self.link_bit = (separators[self.link_bucket] == ends.max(axis=1)[:, None]).argmax(axis=1)
        link, rows, other = self.link_rows()
        self.feature_rows = np.concatenate([np.arange(self.row_starts[-1]), rows[other == 1]])
        self.features = np.concatenate([self.firm[self.row_bucket], len(self.firm) + link[other == 1]])

    def link_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each link beside each row of its bucket, and the state of its other end there."""
        _, link, places = _runs(self.row_counts[self.link_bucket])
        return link, self.row_starts[self.link_bucket][link] + places, (places >> self.link_bit[link]) & 1

    def children_of(self, bucket: int) -> list[tuple[int, np.ndarray]]:
        """Return each child, with its row (counted within it) for every entry of `bucket`."""
        return [
            (
                child := int(self.children[k]),
                self.pair_rows[self.pair_starts[k] : self.pair_starts[k + 1]] - self.row_starts[child],
            )
            for k in range(self.first_child[bucket], self.first_child[bucket + 1])
        ]
