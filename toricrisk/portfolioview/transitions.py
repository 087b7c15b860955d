"""The shift algorithm in float64, for many scenarios at once."""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview.names import floats, for_each
from toricrisk.portfolioview.shift import MigrationShift, slopes_of

_CACHED_NUMBERS = 2**16  # a chunk of this size stays in the processor's cache


class Transitions:
    """Each sector's matrix over all the periods of a scenario."""

    def __init__(self, shift: Any, sectors: Sequence[Hashable], mean_pds: np.ndarray) -> None:
        shifts = for_each(shift, sectors, "shift", "sector")
        for sector, one, mean_pd in zip(sectors, shifts, mean_pds, strict=True):
            if not isinstance(one, MigrationShift):
                raise InputError(f"shift is {shown(one)}; give a MigrationShift(matrix, coefficients).")
            if one.states != shifts[0].states:
                raise InputError(
                    f"The shift of {shown(sector)} is on {listed(one.states)}, and the first is on "
                    f"{listed(shifts[0].states)}. Use one rating scale."
                )
            if not mean_pd > 0:
                raise InputError(f"The mean PD of {shown(sector)} is 0, so it has no risk index. Raise it.")
        self.states, self.default = shifts[0].states, shifts[0].matrix.default
        self.mean_pds = mean_pds
        self.base = np.array([one.matrix.to_numpy(precision="float64") for one in shifts])
        self.slopes = np.array([floats(slopes_of(one)) for one in shifts])

    def reachable(self, sector: int) -> np.ndarray:
        """Return which states can follow which, in some scenario of some length."""
        steps = (self.base[sector] > 0) | (self.slopes[sector] != 0) | np.eye(len(self.states), dtype=bool)
        for _ in range(len(self.states).bit_length()):
            steps = steps @ steps
        return steps

    def _clipped(self, sector: int, pd: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each period's matrices of (52) with negative entries set to 0, and their row sums."""
        size, count = len(self.states), pd.shape[1]
        pair = np.stack([self.slopes[sector].ravel(), self.base[sector].ravel()])
        # NumPy compares with an array of zeros twice as fast as with the number.
        terms, zeros, ones = np.ones((count, 2)), np.zeros((count * size, size)), np.ones(size)
        for excess in pd / self.mean_pds[sector] - 1:
            terms[:, 0] = excess
            rows = (terms @ pair).reshape(-1, size)
            np.maximum(rows, zeros, out=rows)
            yield rows.reshape(count, size, size), (rows @ ones).reshape(count, size, 1)

    def _chunks(self, count: int, numbers: int = _CACHED_NUMBERS) -> Iterator[slice]:
        step = max(1, numbers // len(self.states) ** 2)
        return (slice(start, start + step) for start in range(0, count, step))

    def of_sector(self, sector: int, pd: np.ndarray) -> np.ndarray:
        """Return one matrix a scenario, from the sector's PDs by period and scenario."""
        result = np.empty((pd.shape[1], *self.base[sector].shape))
        for chunk in self._chunks(len(result)):
            periods = self._clipped(sector, pd[:, chunk])
            result[chunk] = reduce(np.matmul, (np.divide(rows, sums, out=rows) for rows, sums in periods))
        return result

    def default_chances(self, sector: int, pd: np.ndarray) -> np.ndarray:
        """Return the last column of `of_sector`, by a backward recursion that multiplies no two matrices."""
        result = np.empty((pd.shape[1], len(self.states)))
        for chunk in self._chunks(len(result)):
            periods = self._clipped(sector, pd[::-1, chunk])
            rows, sums = next(periods)
            later = rows[:, :, -1:] / sums
            for rows, sums in periods:
                later = rows @ later / sums
            result[chunk] = later[:, :, 0]
        return result

    def curves(self, sector: int, pd: np.ndarray) -> np.ndarray:
        """Return the chance to default in each period, and to outlive it: each by period, grade and scenario."""
        found, alive = [], np.eye(len(self.states) - 1)
        for rows, sums in self._clipped(sector, pd):
            after = alive @ (rows / sums)[:, :-1]
            alive = after[:, :, :-1]
            found.append([after[:, :, -1].T, alive.sum(axis=2).T])
        return np.array(found).swapaxes(0, 1)

    def in_chunks(self, pd: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the matrices by scenario and sector, a few scenarios at a time."""
        for chunk in self._chunks(pd.shape[-1], 4 * _CACHED_NUMBERS // len(self.base)):
            yield np.stack([self.of_sector(j, pd[:, j, chunk]) for j in range(len(self.base))], axis=1)
