"""A sample of any length, held in bounded memory."""

import numpy as np

MOST_CELLS = 2**17
RESOLUTION = 1000
"""A merged cell holds about one part in this many of the samples between it and the nearer end."""


class Tally:
    """Ordered, disjoint cells [low, high], each with the count and the sum of its samples.

    Every distinct value has its own cell until there are `MOST_CELLS` of them. Neighbours are then merged
    where they are light on the scale of log-odds, which leaves the far tails and heavy atoms as they are.
    """

    def __init__(self) -> None:
        self.low, self.high, self.total = np.empty(0), np.empty(0), np.empty(0)
        self.count = np.empty(0, dtype=np.int64)

    def add(self, values: np.ndarray, counts: np.ndarray) -> None:
        """Take in distinct values in rising order, and how often each occurred."""
        place = np.searchsorted(self.high, values)
        inside = place < len(self.low)
        inside[inside] = self.low[place[inside]] <= values[inside]
        np.add.at(self.count, place[inside], counts[inside])
        np.add.at(self.total, place[inside], values[inside] * counts[inside])
        if inside.all():
            return
        place, values, counts = place[~inside], values[~inside], counts[~inside]
        self.low, self.high = np.insert(self.low, place, values), np.insert(self.high, place, values)
        self.count = np.insert(self.count, place, counts)
        self.total = np.insert(self.total, place, values * counts)
        if len(self.low) > MOST_CELLS:
            self._merge()

    def _merge(self) -> None:
        ranks = np.concatenate([[0], np.cumsum(self.count)])
        bucket = np.floor(RESOLUTION * np.log((ranks + 0.5) / (ranks[-1] - ranks + 0.5)))
        # A cell joins the one before it only if both lie wholly within one bucket.
        starts = np.flatnonzero(np.concatenate([[True], bucket[:-2] != bucket[2:]]))
        self.low, self.high = self.low[starts], np.maximum.reduceat(self.high, starts)
        self.count, self.total = np.add.reduceat(self.count, starts), np.add.reduceat(self.total, starts)

    def centres(self) -> np.ndarray:
        """Return the mean of each cell; a cell of one value gives exactly that value."""
        return np.clip(self.total / self.count, self.low, self.high)
