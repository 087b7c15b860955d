"""The law of a sector's loss given each number of its defaults, built one obligor at a time.

Given that n of the first i obligors default, the i-th is among them with a chance that depends only on their
fields. So every entry is a probability, and every step a sum of positive terms.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.book.weights import WideWeights

_KEPT_CELLS = 60_000_000  # of the tables that wait for the pass backward


def add_convolved(
    K: Arithmetic, out: np.ndarray, rows: np.ndarray, taps: np.ndarray, weights: np.ndarray, start: int = 0
) -> None:
    """Add weights[r] times the convolution of rows[r] and taps[r], from `start` on, to out[r].

    One row of `taps` serves all.
    """
    count, (length, width) = taps.shape[1], (rows.shape[1], out.shape[1])
    if K is FLOAT64 and (rows.size > 50_000 or len(rows) * count * min(length, width) > 3e7):
        from toricrisk.toric.book import loops

        loops.add_convolved(out, rows, np.array(taps, order="C"), np.array(weights, order="C"), start)
    elif count <= (max(len(rows) // 2, 3) if K is FLOAT64 else 2):
        for j in range(count):
            low, high = max(j - start, 0), min(length + j - start, width)
            if low < high:
                out[:, low:high] += (
                    rows[:, low + start - j : high + start - j] * (weights * taps[:, j])[:, None]
                )
    else:
        low, high = max(-start, 0), min(length + count - 1 - start, width)
        for r, row in enumerate(rows):
            out[r, low:high] += K.convolve(row, taps[r % len(taps)] * weights[r])[low + start : high + start]


class CountTable:
    """Obligors with these `fields` and losses at default. Without fields, all of them default, uncounted.

    Attributes
    ----------
    weights : for each count, the sum over its sets of defaults of exp(their fields).
    """

    def __init__(self, W: WideWeights, fields: np.ndarray | None, severities: Severities) -> None:
        self._K, self._severities, self._grows = W.K, severities, int(fields is not None)
        self.width = 1 + int(severities.highest.sum())
        self.weights, one = W.exp(W.K.zeros(1)), W.K.ones(1)
        self._chances = [(0 * one, one)] * len(severities) if fields is None else []
        for odds in () if fields is None else W.exp(fields):
            stays, moves = self.weights, W.times(self.weights, odds)
            self.weights = np.concatenate([stays[:1], W.plus(stays[1:], moves[:-1]), moves[-1:]])
            self._chances.append((W.shares(stays, self.weights[:-1]), W.shares(moves, self.weights[1:])))

    def _step(self, table: np.ndarray, i: int) -> np.ndarray:
        K, losses, (stays, moves) = self._K, self._severities, self._chances[i]
        (rows, width), taps = table.shape, losses.of(K, i)[None]
        grown = K.zeros((rows + self._grows, width + int(losses.lowest[i]) + taps.size - 1))
        np.multiply(table, stays[:, None], out=grown[:rows, :width])
        add_convolved(K, grown[self._grows :], table, taps, moves, -int(losses.lowest[i]))
        return grown

    @cached_property
    def laws(self) -> np.ndarray:
        """The law of the loss, with a row for each count."""
        table = self._K.ones((1, 1))
        for i in range(len(self._severities)):
            table = self._step(table, i)
        return table

    def _backward(
        self, table: np.ndarray, first: int, stop: int, parts: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the table before each obligor, the last first. Few are kept, and the rest are made again."""
        if stop - first == 1:
            yield first, table
            return
        stride, kept = -(-(stop - first) // parts), [(first, table)]
        for i in range(first, stop - 1 - (stop - 1 - first) % stride):
            table = self._step(table, i)
            if (i + 1 - first) % stride == 0:
                kept.append((i + 1, table))
        while kept:
            start, table = kept.pop()
            yield from self._backward(table, start, min(start + stride, stop), parts)

    def effects(self, payoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return E[payoff; i defaults] and E[payoff X_i], from E[payoff; count] given each loss."""
        K, losses, size = self._K, self._severities, len(self._severities)
        hits, shares = K.zeros(size), K.zeros(size)
        room = max((_KEPT_CELLS if K is FLOAT64 else _KEPT_CELLS // 20) // payoffs.size, 4)
        depth = next((d for d in range(1, 6) if d * size ** (1 / d) <= room), 6)
        for i, table in self._backward(K.ones((1, 1)), 0, size, int(size ** (1 / depth)) + 1) if size else ():
            (stays, moves), (rows, width), highest = self._chances[i], table.shape, int(losses.highest[i])
            taps, moved = losses.of(K, i)[None, ::-1], K.zeros(table.shape)
            later = payoffs[self._grows :]
            add_convolved(K, moved, later, taps, moves, highest)
            hits[i] = table.ravel() @ moved.ravel()
            shares[i] = hits[i] * int(losses.lowest[i])
            if taps.size > 1:
                beyond, steps = K.zeros(table.shape), np.arange(taps.size - 1, 0, -1).astype(K.dtype)
                add_convolved(K, beyond, later, taps[:, :-1] * steps, moves, highest)
                shares[i] += table.ravel() @ beyond.ravel()
            moved += payoffs[:rows, :width] * stays[:, None]
            payoffs = moved
        return hits, shares
