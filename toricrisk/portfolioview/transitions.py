"""The shift algorithm in float64, for many scenarios at once."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from toricrisk.errors import InputError, listed, shown
from toricrisk.portfolioview.names import floats, for_each
from toricrisk.portfolioview.shift import MigrationShift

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
        self.slopes = np.array([floats(one._alpha) for one in shifts])

    def reachable(self, sector: int) -> np.ndarray:
        """Return which states can follow which, in some scenario of some length."""
        steps = (self.base[sector] > 0) | (self.slopes[sector] != 0) | np.eye(len(self.states), dtype=bool)
        for _ in range(len(self.states).bit_length()):
            steps = steps @ steps
        return steps

    def of_sector(self, sector: int, pd: np.ndarray) -> np.ndarray:
        """Return one matrix a scenario, from the sector's PDs by period and scenario."""
        size, count = len(self.states), pd.shape[1]
        pair = np.stack([self.slopes[sector].ravel(), self.base[sector].ravel()])
        step = max(1, _CACHED_NUMBERS // size**2)
        result, ones = np.empty((count, size, size)), np.ones(size)
        for start in range(0, count, step):
            excess = pd[:, start : start + step] / self.mean_pds[sector] - 1
            terms, product = np.ones((excess.shape[1], 2)), None
            for terms[:, 0] in excess:
                rows = (terms @ pair).reshape(-1, size)  # equation (52)
                np.maximum(rows, 0, out=rows)
                rows /= (rows @ ones)[:, None]
                matrices = rows.reshape(-1, size, size)
                product = matrices if product is None else product @ matrices
            result[start : start + step] = product
        return result

    def in_chunks(self, pd: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the matrices by scenario and sector, a few scenarios at a time."""
        step = max(1, 4 * _CACHED_NUMBERS // self.base.size)
        for start in range(0, pd.shape[-1], step):
            chunk = pd[:, :, start : start + step]
            yield np.stack([self.of_sector(j, chunk[:, j]) for j in range(len(self.base))], axis=1)
