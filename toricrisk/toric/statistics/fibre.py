"""The fibre of a table, all tables with its margins, as the paths through a network.

Cells are filled one at a time, the last first. A node is what the margins still lack, so tables that agree
in that share the rest of their paths. Sums over the fibre then meet in the middle, and need about the
square root of its size in work.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import flint
import numpy as np
from flint import fmpz

from toricrisk.progress import track
from toricrisk.toric.calibration.faces import whole_product

_ARRAY_WORK = 25  # operations on arrays that take as long as one step of the sums
_BITS_A_STEP = 600
_MAX_AT_ONCE = 16_000_000  # entries of one array

Sums = list[dict[int, fmpz]]
"""For each node of one level, the total weight of the partial tables with each score."""


class TooLarge(Exception):
    """The fibre needs more work than was allowed."""


@dataclass(frozen=True)
class Layer:
    """The ways to fill one cell: from the node `tails[k]`, the count `values[k]` leads to `heads[k]`."""

    tails: np.ndarray
    values: np.ndarray
    heads: np.ndarray


class Fibre:
    """`rows` are independent and begin with the ones. `margins` are more rows that they fix."""

    def __init__(self, rows: np.ndarray, margins: np.ndarray, table: np.ndarray, work: int) -> None:
        self._work = float(work)
        self._spend(len(rows) * rows.size / _ARRAY_WORK / 10)
        # In echelon form, each row settles one cell when all that follow it are filled.
        echelon = np.array(
            [[*map(int, row)] for row in flint.fmpz_mat(rows.tolist()).rref()[0].tolist()], object
        )
        echelon //= np.gcd.reduce(echelon, axis=1)[:, None]
        limits = np.vstack([rows[:1], echelon, margins])
        if int(np.abs(limits).max()) * int(table.sum()) >= 2**60:
            raise TooLarge
        self.layers = _alive(self._network(limits.astype(np.int64), table, len(rows) + 1))

    def _spend(self, work: float, at_once: float = 0) -> None:
        self._work -= work
        if self._work < 0 or at_once > _MAX_AT_ONCE:
            raise TooLarge

    def _network(self, limits: np.ndarray, table: np.ndarray, naming: int) -> list[Layer]:
        """The first `naming` rows of `limits` tell the nodes apart."""
        least, most = np.minimum.accumulate(limits, axis=1), np.maximum.accumulate(limits, axis=1)
        mixer = np.random.default_rng(0).integers(-(2**63), 2**63, naming)
        nodes, layers = whole_product(limits, table).astype(np.int64)[None, :], []
        for cell in track(range(len(table))[::-1], "Listing tables"):
            own, left = limits[:, cell], nodes[:, 0]
            self._spend(20 + nodes.size / _ARRAY_WORK)
            low, high = left * (cell == 0), left.copy()
            # What a row lacks must be within reach of the observations that are left for the other cells.
            for sign, extremes in ((1, least), (-1, most)):
                extreme = extremes[:, max(cell - 1, 0)]
                slopes, slack = sign * (own - extreme), sign * (nodes - left[:, None] * extreme)
                rising, falling = slopes > 0, slopes < 0
                high = np.minimum(high, (slack[:, rising] // slopes[rising]).min(axis=1, initial=2**62))
                low = np.maximum(low, -(slack[:, falling] // -slopes[falling]).min(axis=1, initial=0))
                high[(slack[:, slopes == 0] < 0).any(axis=1)] = -1
            choices = np.maximum(high - low + 1, 0)
            self._spend(choices.sum(dtype=float) * (naming + 10) / _ARRAY_WORK, 4 * choices.sum(dtype=float))
            tails = np.repeat(np.arange(len(nodes)), choices)
            values = np.arange(len(tails)) - (np.cumsum(choices) - choices - low)[tails]
            keys = (nodes[:, :naming] @ mixer)[tails] - values * (own[:naming] @ mixer)
            _, first, heads = np.unique(keys, return_index=True, return_inverse=True)
            self._spend(len(first) * len(own) / _ARRAY_WORK, len(first) * len(own))
            after = nodes[tails[first]] - values[first, None] * own
            if any(np.any(nodes[tails, k] - values * own[k] != after[heads, k]) for k in range(naming)):
                raise TooLarge  # two nodes share a key by chance
            nodes = after
            layers.append(Layer(tails, values, heads))
        return layers

    def size(self) -> int:
        """Return the number of tables."""
        paths = np.ones(1, dtype=object)
        for layer in self.layers:
            paths, before = np.zeros(layer.heads.max() + 1, dtype=object), paths
            np.add.at(paths, layer.heads, before[layer.tails])
        return int(paths[0])

    def chances(
        self, table: np.ndarray, ways: Sequence[int], score: Callable[[int, int], int], slack: int
    ) -> tuple[fmpz, fmpz, fmpz]:
        """Weigh each table by the product of ways^x / x!, and score it by the sum of `score(cell, x)`.

        Returns the weights of `table`, of the tables that score at least as much less `slack`, and of all.
        """
        cells = range(len(table))[::-1]
        ranges = [range(int(layer.values.min()), int(layer.values.max()) + 1) for layer in self.layers]
        bits = sum(
            (len(own) - 1) * math.log2(max(own[-1], ways[k])) for k, own in zip(cells, ranges, strict=True)
        )
        price = 1 + bits / _BITS_A_STEP
        self._spend(sum(map(len, ranges)) * (20 + price))
        terms = [
            dict(zip(own, zip((score(k, x) for x in own), _weights(own, ways[k]), strict=True), strict=True))
            for k, own in zip(cells, ranges, strict=True)
        ]
        scores, weights = zip(*(own[int(table[k])] for k, own in zip(cells, terms, strict=True)), strict=True)
        front: Sums = [{0: fmpz(1)}]
        back: Sums = [{0: fmpz(1)}]
        start, stop = 0, len(terms)
        for _ in track(range(len(terms)), "Summing over tables"):
            first, last = self.layers[start], self.layers[stop - 1]
            forward, backward = _sizes(front)[first.tails].sum(), _sizes(back)[last.heads].sum()
            self._spend(min(forward, backward) * price)
            if forward <= backward:
                front, start = _extended(front, first, terms[start]), start + 1
            else:
                turned = Layer(last.heads, last.values, last.tails)
                back, stop = _extended(back, turned, terms[stop - 1]), stop - 1
        tail = total = fmpz(0)
        least = sum(scores) - slack
        for before, after in zip(front, back, strict=True):
            ordered = sorted(after)
            beyond = [*accumulate((after[x] for x in reversed(ordered)), initial=fmpz(0))][::-1]
            tail += sum(weight * beyond[bisect_left(ordered, least - x)] for x, weight in before.items())
            total += sum(before.values()) * beyond[0]
        return math.prod(weights), tail, total


def _alive(layers: list[Layer]) -> list[Layer]:
    """Drop the nodes from which no table can be finished."""
    alive, kept = np.zeros(1, dtype=np.int64), []
    for layer in reversed(layers):
        used = np.isin(layer.heads, alive)
        heads = np.searchsorted(alive, layer.heads[used])
        alive, tails = np.unique(layer.tails[used], return_inverse=True)
        kept.append(Layer(tails, layer.values[used], heads))
    return kept[::-1]


def _weights(counts: range, ways: int) -> list[fmpz]:
    """Return whole numbers in proportion to ways^x / x!."""
    falling = [*accumulate(counts[:0:-1], lambda weight, x: weight * x, initial=fmpz(1))][::-1]
    return falling if ways == 1 else [weight * fmpz(ways) ** k for k, weight in enumerate(falling)]


def _sizes(sums: Sums) -> np.ndarray:
    return np.array([*map(len, sums)])


def _extended(sums: Sums, layer: Layer, terms: dict[int, tuple[int, fmpz]]) -> Sums:
    extended: Sums = [defaultdict(int) for _ in range(layer.heads.max() + 1)]
    for tail, value, head in zip(
        layer.tails.tolist(), layer.values.tolist(), layer.heads.tolist(), strict=True
    ):
        (step, factor), totals = terms[value], extended[head]
        for score, weight in sums[tail].items():
            totals[score + step] += weight * factor
    return extended
