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
        self.weights = np.empty((0, 0))
        """For weighted samples, each cell's sum of the weights and of their squares. `total` is weighted too."""

    def add(self, values: np.ndarray, counts: np.ndarray, *weights: np.ndarray) -> None:
        """Take in distinct values in rising order, how often each occurred, and any two sums of weights."""
        sums, totals = np.reshape(weights, (len(weights), len(values))), values * (*weights, counts)[0]
        self.weights = self.weights.reshape(len(weights), len(self.low))
        place = np.searchsorted(self.high, values)
        inside = place < len(self.low)
        inside[inside] = self.low[place[inside]] <= values[inside]
        for kept, new in zip([self.count, self.total, *self.weights], [counts, totals, *sums], strict=True):
            np.add.at(kept, place[inside], new[inside])
        if inside.all():
            return
        place, values = place[~inside], values[~inside]
        self.low, self.high = np.insert(self.low, place, values), np.insert(self.high, place, values)
        self.count = np.insert(self.count, place, counts[~inside])
        self.total = np.insert(self.total, place, totals[~inside])
        self.weights = np.insert(self.weights, place, sums[:, ~inside], axis=1)
        if len(self.low) > MOST_CELLS:
            self._merge()

    def _merge(self) -> None:
        ranks = np.concatenate([[0], np.cumsum(self.count)])
        bucket = np.floor(RESOLUTION * np.log((ranks + 0.5) / (ranks[-1] - ranks + 0.5)))
        # A cell joins the one before it only if both lie wholly within one bucket.
        starts = np.flatnonzero(np.concatenate([[True], bucket[:-2] != bucket[2:]]))
        self.low, self.high = self.low[starts], np.maximum.reduceat(self.high, starts)
        self.count, self.total = np.add.reduceat(self.count, starts), np.add.reduceat(self.total, starts)
        self.weights = np.add.reduceat(self.weights, starts, axis=1)

    def centres(self) -> np.ndarray:
        """Return the mean of each cell; a cell of one value gives exactly that value."""
        sizes = np.maximum(self.weights[0], np.finfo(float).tiny) if len(self.weights) else self.count
        return np.clip(self.total / sizes, self.low, self.high)
