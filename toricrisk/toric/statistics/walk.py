"""A Metropolis walk on a fibre, by the moves of a Markov basis, and the error of what it counts.

A step proposes a random multiple of a random move, so that tables of large counts mix as fast as small ones.
Each cell's possible counts lie side by side in two look-up arrays: the cost, which is minus the logarithm of
the weight, and the score. Scores are whole numbers, so that a table ties with itself however long the walk.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from toricrisk.arithmetic.compiled import compiled
from toricrisk.distribution import Estimate
from toricrisk.errors import LimitError, warn
from toricrisk.progress import counter

MAX_COUNTS = 20_000_000
FEWEST_STEPS = 1000
_BATCHES = 1000
_CHUNK = 2**16
_MAX_INTERPRETED = 30_000
_FEWEST_EFFECTIVE = 200
_FAVOUR = 9  # tickets that go by weight, for each that goes to all moves alike
_ONE = 2**44
_TIE = 1e-9


class Moves(NamedTuple):
    """Move m changes `cells[k]` by `changes[k]` for k from `starts[m]` on, up to `reach[m]` times at once.

    It is proposed as often as it has a place among the `tickets`.
    """

    starts: np.ndarray
    cells: np.ndarray
    changes: np.ndarray
    reach: np.ndarray
    tickets: np.ndarray


def _advance(
    places: np.ndarray,
    bounds: np.ndarray,
    costs: np.ndarray,
    scores: np.ndarray,
    threshold: int,
    starts: np.ndarray,
    cells: np.ndarray,
    changes: np.ndarray,
    reach: np.ndarray,
    tickets: np.ndarray,
    picks: np.ndarray,
    allowances: np.ndarray,
) -> tuple[int, int, float, float]:
    """Take a step for each pick. Return the hits, the moves made, and the sums of the cost and its square."""
    hits, made, first, second = 0, 0, 0.0, 0.0
    score, cost = scores[places].sum(), costs[places].sum()
    for step in range(len(picks)):
        pick = picks[step] * 2 * len(tickets)
        signed = int(pick)
        move = tickets[signed >> 1]
        times = (1 + int((pick - signed) * reach[move])) * (1 - 2 * (signed & 1))
        rise = 0.0
        for k in range(starts[move], starts[move + 1]):
            cell = cells[k]
            place = places[cell] + times * changes[k]
            if place < bounds[cell] or place >= bounds[cell + 1]:
                rise = np.inf
                break
            rise += costs[place] - costs[places[cell]]
        if rise < allowances[step]:
            for k in range(starts[move], starts[move + 1]):
                cell = cells[k]
                score -= scores[places[cell]]
                places[cell] += times * changes[k]
                score += scores[places[cell]]
            cost += rise
            made += 1
        hits += int(score >= threshold)
        first += cost
        second += cost * cost
    return hits, made, first, second


@cache
def _compiled() -> Callable[..., Any]:
    return compiled(_advance)


def count_ranges(margins: np.ndarray, table: np.ndarray) -> list[range]:
    """Return bounds on each cell's count, from rows that have no negative entry."""
    total = int(table.sum())
    highest = np.full(len(table), float(total))
    for row in margins.astype(float):
        highest[row > 0] = np.minimum(highest[row > 0], np.floor(row @ table / row[row > 0] * (1 + 1e-12)))
    lowest = np.maximum(total - (highest.sum() * (1 + 1e-12) - highest) - 1, 0)
    if (highest - lowest).sum() > MAX_COUNTS:
        raise LimitError(
            f"The cells of such tables can take {(highest - lowest).sum():,.0f} counts in all, and the walk is "
            f"limited to {MAX_COUNTS:,}. For counts this large, the chi-square p_value of estimate() serves."
        )
    return [range(int(low), int(high) + 1) for low, high in zip(lowest, highest, strict=True)]


def _cost(counts: np.ndarray, fitted: float) -> np.ndarray:
    """Return log(x! / fitted^x) less its least value, summed outward from there to keep its digits."""
    rises = np.log(counts[1:] / fitted)
    mode = int(np.searchsorted(rises, 0))
    return np.concatenate([np.cumsum(-rises[:mode][::-1])[::-1], [0], np.cumsum(rises[mode:])])


def _deviance(counts: np.ndarray, fitted: float) -> np.ndarray:
    gaps = counts - fitted
    near = counts * np.log1p(np.maximum(gaps / fitted, -0.5))
    return 2 * np.maximum(np.where(gaps < -fitted / 2, xlogy(counts, counts / fitted), near) - gaps, 0)


_SCORES: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "probability": _cost,
    "pearson": lambda counts, fitted: (counts - fitted) ** 2 / fitted,
    "deviance": _deviance,
}


def _tickets(starts: np.ndarray, changes: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """In a sparse table most moves take from an empty cell, so favour those that are often possible.

    A move weighs the chance that the cells it takes from are filled, given that its rarest one is. Were that
    not given, a count in a rare cell would stay for too long.
    """
    logs = np.log(np.minimum(fitted, 1))
    sides = [np.add.reduceat(np.maximum(sign * changes, 0) * logs, starts[:-1]) for sign in (1, -1)]
    chances = np.minimum(*sides) - np.minimum.reduceat(logs, starts[:-1])
    weights = np.exp(chances - chances.max())
    shares = 1 + np.rint(weights * (_FAVOUR * len(weights) / weights.sum())).astype(np.int64)
    return np.repeat(np.arange(len(weights), dtype=np.int32), shares)


class Walk:
    """It starts at `table`. Tables weigh the product of fitted^x / x!, which on a fibre is their probability."""

    def __init__(
        self, table: np.ndarray, fitted: np.ndarray, ranges: list[range], basis: np.ndarray, statistic: str
    ) -> None:
        self._bounds = np.cumsum([0, *map(len, ranges)])
        self._places = self._bounds[:-1] + table - [own.start for own in ranges]
        fitted = np.maximum(fitted, 1e-280)
        pairs = [
            (np.arange(own.start, own.stop, dtype=float), x) for own, x in zip(ranges, fitted, strict=True)
        ]
        self._costs = np.concatenate([_cost(*pair) for pair in pairs])
        scores = np.concatenate([_SCORES[statistic](*pair) for pair in pairs])
        # No term is negative, so one that passes the observed total may be cut off there.
        unit = 1 + scores[self._places].sum()
        self._scores = np.rint(np.minimum(scores / unit, 2) * _ONE).astype(np.int64)
        self._threshold = int(self._scores[self._places].sum() - _TIE * _ONE)
        moves, cells = np.nonzero(basis)
        changes = basis[moves, cells].astype(np.int64)
        spreads = np.bincount(moves, changes.astype(float) ** 2 / fitted[cells], len(basis)) ** -0.5
        starts = np.searchsorted(moves, np.arange(len(basis) + 1))
        self._moves = Moves(
            starts,
            cells,
            changes,
            np.maximum(np.rint(3 * spreads), 1),
            _tickets(starts, changes, fitted[cells]),
        )

    def p_value(self, steps: int, rng: np.random.Generator) -> Estimate:
        """Return the share of `steps` steps spent on tables that score at least as the first one did."""
        advance = _advance if steps <= _MAX_INTERPRETED else _compiled()
        lengths = np.diff(steps * np.arange(_BATCHES + 1) // _BATCHES)
        sums = np.zeros((_BATCHES + 1, 4))
        arrays = self._places, self._bounds, self._costs, self._scores, self._threshold, *self._moves
        with counter("Walking", steps + steps // 10) as done:
            # The first run only forgets the start, which is a hit by definition.
            for batch, length in enumerate([steps // 10, *lengths.tolist()]):
                for start in range(0, length, _CHUNK):
                    size = min(_CHUNK, length - start)
                    sums[batch] += advance(*arrays, rng.random(size), rng.standard_exponential(size))
                    done(size)
        hits, made, costs, squares = sums[1:].T
        share, variance = hits.sum() / steps, _variance_of_mean(hits / lengths)
        spread = squares.sum() / steps - (costs.sum() / steps) ** 2
        # The steps that make one independent table, judged by the moves made, the cost and the hits.
        memory = max(
            steps / (made.sum() + 1),
            steps * _variance_of_mean(costs / lengths) / spread if spread > 1e-9 else 1,
            steps * variance / (share * (1 - share)) if 0 < share < 1 else 1,
        )
        if steps < _FEWEST_EFFECTIVE * memory:
            warn(
                f"The walk mixes slowly: its {steps:,} steps are worth about {max(steps / memory, 1):.0f} independent "
                "tables, too few to trust the standard error. Ask for many more steps."
            )
        # Few visits to the tail understate their own spread, and none show no spread at all.
        return Estimate(float(share), min(math.sqrt(variance + (2 * memory / steps) ** 2), 0.5))


def _variance_of_mean(means: np.ndarray) -> float:
    """Add the autocovariances of the batch means, in pairs, for as long as those are positive."""
    centred = means - means.mean()
    lags = np.correlate(centred, centred, "full")[len(means) - 1 :] / len(means)
    pairs = lags[::2] + lags[1::2]
    kept = pairs[np.logical_and.accumulate(pairs > 0)]
    return float(max(2 * kept.sum() - lags[0], lags[0]) / len(means))
