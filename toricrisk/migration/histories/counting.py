"""Moves and times at risk, counted from events in order. The work does not grow with the number of periods."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce
from itertools import chain

import numpy as np

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, rational
from toricrisk.errors import LimitError
from toricrisk.migration.histories.records import Events
from toricrisk.migration.matrices.chain import compose
from toricrisk.progress import track

_STACKED_ENTRIES = 1 << 18
_MAX_EXACT_DAYS, _MAX_BALL_DAYS = 500, 100_000


def pair_counts(sources: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(sources * size + targets, minlength=size * size).reshape(size, size)


def cohort_counts(events: Events, dates: np.ndarray, size: int) -> np.ndarray:
    """Count each obligor's states on successive cohort dates. An event counts from its own date on."""
    first = np.searchsorted(dates, events.times)
    held = np.where(events.continues, np.roll(first, -1), len(dates)) - first
    shown, held = events.take(held > 0), held[held > 0]
    moves = np.flatnonzero(shown.continues)
    stays = np.bincount(shown.codes, weights=held - 1, minlength=size).astype(np.int64)
    return pair_counts(shown.codes[moves], shown.codes[moves + 1], size) + np.diag(stays)


@dataclass(frozen=True)
class Spells:
    """Stays in a grade within a window. `targets` is the state that ends each; -1 if it is censored."""

    codes: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    targets: np.ndarray
    size: int
    years_per_unit: Fraction

    @classmethod
    def of(
        cls, events: Events, window: tuple[float, float], size: int, default: int, unit: Fraction
    ) -> "Spells":
        ends, following = events.spell_ends(np.inf), np.roll(events.codes, -1)
        targets = np.where(
            (ends <= window[1]) & (following < size) & (following != events.codes), following, -1
        )
        starts, ends = np.maximum(events.times, window[0]), np.minimum(ends, window[1])
        kept = (starts < ends) & (events.codes < size) & (events.codes != default)
        return cls(events.codes[kept], starts[kept], ends[kept], targets[kept], size, unit)

    @property
    def counts(self) -> np.ndarray:
        moved = self.targets >= 0
        return pair_counts(self.codes[moved], self.targets[moved], self.size)

    @property
    def seen(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.size) > 0

    def years(self, K: Arithmetic) -> np.ndarray:
        """Return the time at risk in each state."""
        lengths = np.bincount(self.codes, weights=self.ends - self.starts, minlength=self.size)
        sizes = np.bincount(self.codes, weights=np.abs(self.ends) + np.abs(self.starts), minlength=self.size)
        if K is FLOAT64 and np.all(sizes <= 1e5 * lengths):
            return lengths * float(self.years_per_unit)
        if sizes.max(initial=0) < 2**53 and not (np.any(self.starts % 1) or np.any(self.ends % 1)):
            return K.array([int(length) * self.years_per_unit for length in lengths])
        totals = [self._exact_sum(self.ends, i) - self._exact_sum(self.starts, i) for i in range(self.size)]
        return K.array([total * self.years_per_unit for total in totals])

    def _exact_sum(self, times: np.ndarray, code: int) -> Fraction:
        values, repeats = np.unique(times[self.codes == code], return_counts=True)
        return sum((rational(x, "time") * int(n) for x, n in zip(values, repeats, strict=True)), Fraction(0))

    def _daily_counts(self, most_days: float = np.inf) -> Iterator[np.ndarray]:
        """Yield stacks of matrices: where those at risk went, on each day with a move. Ties need no order."""
        moved = np.flatnonzero(self.targets >= 0)
        moved = moved[np.argsort(self.ends[moved])]
        days, day = np.unique(self.ends[moved], return_inverse=True)
        if len(days) > most_days:
            raise LimitError(
                f"Moves on {len(days):,} days are past this precision's limit, {most_days:,}. Use float64."
            )
        n, pairs = self.size, self.codes[moved] * self.size + self.targets[moved]
        bounds = [
            [np.sort(times[self.codes == code]) for times in (self.starts, self.ends)] for code in range(n)
        ]
        yield np.eye(n, dtype=np.int64)[None]
        for first in track(
            range(0, len(days), step := max(_STACKED_ENTRIES // n**2, 1)), "Multiplying the days"
        ):
            block, (low, high) = days[first : first + step], np.searchsorted(day, [first, first + step])
            cells = (day[low:high] - first) * n * n + pairs[low:high]
            counts = np.bincount(cells, minlength=len(block) * n * n).reshape(-1, n, n)
            at_risk = [
                np.searchsorted(starts, block) - np.searchsorted(ends, block) for starts, ends in bounds
            ]
            counts[:, range(n), range(n)] = np.maximum(np.transpose(at_risk), 1) - counts.sum(axis=2)
            yield counts

    def support(self) -> np.ndarray:
        return reduce(np.matmul, (_multiplied(stack > 0) for stack in self._daily_counts()))

    def product_limit(self, K: Arithmetic) -> np.ndarray:
        """Return Aalen and Johansen's product of the daily matrices."""
        stacks = self._daily_counts({FLOAT64: np.inf, EXACT: _MAX_EXACT_DAYS}.get(K, _MAX_BALL_DAYS))
        shares = (K.array(stack) / K.array(stack.sum(axis=2, keepdims=True)) for stack in stacks)
        return reduce(
            partial(compose, K), map(_multiplied, shares) if K is FLOAT64 else chain.from_iterable(shares)
        )


def _multiplied(stack: np.ndarray) -> np.ndarray:
    """Multiply a stack of matrices in order, by pairs."""
    while len(stack) > 1:
        even = len(stack) // 2 * 2
        stack = np.concatenate([stack[0:even:2] @ stack[1:even:2], stack[even:]])
    return stack[0]
