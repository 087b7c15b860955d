"""Which pairs of obligors share a coupling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

BETWEEN = (-1, -1)
"""The set of all the pairs that are in no other set."""


@dataclass(frozen=True, eq=False)
class PairLayout:
    """Classes of like obligors, in the order of their groups, which count from 0.

    The features are each class's defaults, and then each set's pairs of defaults. The set (s, t) holds the
    pairs of one obligor of group s and another of group t. `BETWEEN` comes last, and only beside sets (s, s).
    """

    sizes: np.ndarray
    groups: np.ndarray
    sets: tuple[tuple[int, int], ...]

    @cached_property
    def starts(self) -> np.ndarray:
        """The first class of each group, and the end."""
        return np.searchsorted(self.groups, np.arange(self.groups[-1] + 2))

    @cached_property
    def features(self) -> dict[tuple[int, int], int]:
        return {pair: feature for feature, pair in enumerate(self.sets, len(self.sizes))}

    @property
    def is_matrix(self) -> bool:
        return any(s != t for s, t in self.sets)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up over each group's obligors what the last axis gives for one of each class."""
        return np.add.reduceat(values * self.sizes.astype(values.dtype), self.starts[:-1], axis=-1)

    def pair_sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each set, the sum over its pairs of the product of the two obligors' values."""
        sums = self.group_sums(values)
        doubled = sums * sums - self.group_sums(values * values)
        columns = []
        for s, t in self.sets:
            if (s, t) == BETWEEN:
                loose = [g for g in range(sums.shape[-1]) if (g, g) not in self.features]
                across = (sums[..., 1:] * np.cumsum(sums, axis=-1)[..., :-1]).sum(axis=-1)
                columns.append(across + doubled[..., loose].sum(axis=-1) / 2)
            else:
                columns.append(doubled[..., s] / 2 if s == t else sums[..., s] * sums[..., t])
        return np.array(columns, dtype=values.dtype).reshape(len(columns), *values.shape[:-1])

    @cached_property
    def multiplicities(self) -> np.ndarray:
        """The number of obligors, or of pairs, in each feature."""
        return np.append(self.sizes, self.pair_sums(np.ones(len(self.sizes)))).astype(np.int64)
