"""From draws of who defaults to simulated losses and contributions. No loss is rounded."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from toricrisk.arithmetic import Number
from toricrisk.distribution import Estimate
from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import Draw, Seed, batch_size_for, batches, sample_count, seed_sequence
from toricrisk.distribution.simulated import SimulatedDistribution, in_whole_units, simulate_law
from toricrisk.errors import InputError
from toricrisk.joint.groups import Groups
from toricrisk.portfolio import Portfolio


@dataclass(frozen=True)
class Defaults:
    """`draw` gives a row of default counts for each sample. They lie between `fewest` and `most`."""

    draw: Draw[np.ndarray]
    fewest: np.ndarray
    most: np.ndarray


class Simulation:
    def __init__(self, book: Portfolio, defaults: Defaults) -> None:
        book.loss.require_numbers()
        self.book, self.defaults, self.batch_size = book, defaults, batch_size_for(len(book))
        self.is_random = bool(len(book.loans.random))
        self.fixed, self.unit = (book.loans.fixed_losses if self.is_random else book.loss).floats, None
        if not self.is_random and all(isinstance(loss, Fraction) for loss in book.loss):
            self.fixed, self.unit = in_whole_units(book.loss, 1 if defaults.most.max(initial=0) <= 1 else 64)

    def _parts(self, generator: np.random.Generator, size: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the total losses, and each obligor's."""
        counts = self.defaults.draw(generator, size)
        places = np.flatnonzero(counts)
        samples, obligors = np.divmod(
            np.repeat(places, counts.ravel()[places].astype(np.intp)), counts.shape[1]
        )
        losses = self.fixed[obligors] + (self.book.loans.draw(generator, obligors) if self.is_random else 0)
        return np.bincount(samples, losses, size), sparse.coo_array(
            (losses, (samples, obligors)), counts.shape
        )

    def _losses(self, generator: np.random.Generator, size: int) -> np.ndarray:
        return self._parts(generator, size)[0]

    def law(self, samples: Number, **options: Any) -> SimulatedDistribution:
        """`options` are those of `montecarlo.batches`."""
        highest = self.book.exposure.floats if self.is_random else self.fixed
        bounds = self.fixed @ self.defaults.fewest, highest[highest > 0] @ self.defaults.most[highest > 0]
        law = simulate_law(
            self._losses, samples, unit=self.unit, bounds=bounds, batch_size=self.batch_size, **options
        )
        return of_exposures(law, self.book.exposure)

    def _sums(
        self, groups: sparse.csr_array, window: Sequence[float], generator: np.random.Generator, size: int
    ) -> np.ndarray:
        """Return, beyond the threshold, at it and near it, each group's sum of 1, of its loss and of the square."""
        losses, parts = self._parts(generator, size)
        low, threshold, high = window
        sides = np.array([losses > threshold, losses == threshold, (low <= losses) & (losses <= high)], float)
        parts = parts.tocsr() @ groups
        return np.array(
            [np.outer(sides.sum(1), np.ones(groups.shape[1])), sides @ parts, sides @ (parts * parts)]
        )

    def shares(
        self, measure: str, level: Fraction, groups: Groups, samples: Number, rng: Seed, **options: Any
    ) -> list[Estimate]:
        """Run the same samples twice: for the value at risk, and then for who lost what beyond it."""
        if measure not in ("mean", "expected_shortfall"):
            raise InputError(
                f'Only "mean" and "expected_shortfall" are split by simulation. For {measure}, leave out samples.'
            )
        count, unit, options = (
            sample_count(samples),
            float(self.unit or 1),
            {**options, "rng": seed_sequence(rng)},
        )
        window = [-math.inf] * 3
        if level:
            law, reach = self.law(count, **options), min(level, 1 - level) / 8
            window = [law.value_at_risk(level + side * reach).value / unit for side in (-1, 0, 1)]
            window = np.round(window).tolist() if self.unit else window
        draw = partial(self._sums, groups.matrix(), window)
        with closing(batches(draw, count, batch_size=self.batch_size, **options)) as results:
            ones, sums, squares = sum(results, np.zeros((3, 3, len(groups.index))))
        tail = count * float(1 - level)
        weights = np.array([1, (tail - ones[0, 0]) / ones[1, 0] if ones[1, 0] else 0, 0])
        values = weights @ sums / tail
        # The threshold moves with the samples, which takes out a part's mean loss near the value at risk.
        centres = sums[2] / ones[2] if level else values
        spreads = (
            weights**2 @ (squares - 2 * centres * sums + centres**2 * ones)
            - ((values - centres) * tail) ** 2 / count
        )
        # A part with few losses in the tail has shown little of its spread, so one more default is allowed for.
        largest = (
            groups.matrix()
            .multiply((self.book.loss.floats * (self.defaults.most > 0) / unit)[:, None])
            .max(axis=0)
        )
        errors = np.sqrt(np.maximum(spreads, 0) + np.ravel(largest.toarray()) ** 2) / tail
        return [
            Estimate(value * unit, error * unit)
            for value, error in zip(values.tolist(), errors.tolist(), strict=True)
        ]
