"""From draws of who defaults to simulated losses. No loss is rounded."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from toricrisk.distribution.law import of_exposures
from toricrisk.distribution.montecarlo import Draw, batch_size_for
from toricrisk.distribution.simulated import SimulatedDistribution, in_whole_units, tally_of
from toricrisk.distribution.tally import Tally
from toricrisk.distribution.weighted import WeightedDistribution
from toricrisk.errors import warn
from toricrisk.joint.aim import Request
from toricrisk.portfolio import Portfolio


@dataclass(frozen=True)
class Defaults:
    """`draw` gives a row of default counts for each sample. They lie between `fewest` and `most`."""

    draw: Draw[np.ndarray]
    fewest: np.ndarray
    most: np.ndarray
    check_size: Callable[[int], None] | None = None
    """Warns if so many samples are too few to see what the model knows to be there."""


@dataclass(frozen=True)
class Sampler:
    """`draw` gives rows of defaults from another law, with their weights. The rest is for `WeightedDistribution`."""

    draw: Draw[tuple[np.ndarray, np.ndarray]]
    has_mean_one: bool
    reach: float


class Simulation:
    sampler: Sampler | None = None

    def __init__(self, book: Portfolio, defaults: Defaults) -> None:
        book.loss.require_numbers()
        self.book, self.defaults, self.batch_size = book, defaults, batch_size_for(len(book))
        self.is_random = bool(len(book.loans.random))
        self.fixed, self.unit = (book.loans.fixed_losses if self.is_random else book.loss).floats, None
        if not self.is_random and all(isinstance(loss, Fraction) for loss in book.loss):
            self.fixed, self.unit = in_whole_units(book.loss, 1 if defaults.most.max(initial=0) <= 1 else 64)

    def by(self, sampler: Sampler | None) -> "Simulation":
        """Return the simulation that draws from a sampler, if there is one."""
        simulation = copy.copy(self)
        if sampler is not None:
            simulation.sampler, simulation.batch_size = sampler, batch_size_for(len(self.book) // 2, 5000)
        return simulation

    def _entries(self, generator: np.random.Generator, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each default's sample, obligor and loss."""
        places = np.flatnonzero(counts)
        if counts.dtype != bool:
            places = np.repeat(places, counts.ravel()[places].astype(np.intp))
        samples, obligors = np.divmod(places, counts.shape[1])
        random = self.book.loans.draw(generator, obligors) if self.is_random else 0
        return samples, obligors, self.fixed[obligors] + random

    def losses_of(self, generator: np.random.Generator, counts: np.ndarray) -> np.ndarray:
        """Return the loss of each row of defaults, in `unit`s if there is one."""
        if self.sampler is not None and not self.is_random:  # so many default that a list of them is slower
            return np.einsum("ij,j->i", counts, self.fixed)
        samples, _, losses = self._entries(generator, counts)
        return np.bincount(samples, losses, len(counts))

    def _losses(
        self, generator: np.random.Generator, size: int
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        if self.sampler is None:
            return self.losses_of(generator, self.defaults.draw(generator, size))
        counts, weights = self.sampler.draw(generator, size)
        return self.losses_of(generator, counts), weights

    def _law_of(self, tally: Tally, *, is_final: bool = False) -> SimulatedDistribution:
        highest = self.book.exposure.floats if self.is_random else self.fixed
        bounds = self.fixed @ self.defaults.fewest, highest[highest > 0] @ self.defaults.most[highest > 0]
        if self.sampler is None:
            return SimulatedDistribution(tally, unit=self.unit, bounds=bounds)
        if not self.is_random:  # summed as the samples are, to the last bit
            ends = np.array([self.defaults.fewest, self.defaults.most], dtype=bool)
            bounds = tuple(np.einsum("ij,j->i", ends, self.fixed))
        reach = self.sampler.reach if is_final else None
        return WeightedDistribution(
            tally, has_mean_one=self.sampler.has_mean_one, reach=reach, unit=self.unit, bounds=bounds
        )

    def law(self, request: Request, **options: Any) -> SimulatedDistribution:
        """`options` are those of `montecarlo.batches`."""

        def is_enough(tally: Tally) -> bool:
            target = request.relative_error
            return (
                target is not None
                and tally.count.sum() > 1
                and request.aim.is_met(target, self._law_of(tally))
            )

        tally = tally_of(self._losses, request.samples, is_enough, batch_size=self.batch_size, **options)
        if request.relative_error is not None and not is_enough(tally):
            warn(
                f"{request.samples:,} samples did not establish a relative error of {request.relative_error:g} "
                f"in {request.aim}. Raise samples."
            )
        if self.defaults.check_size is not None:
            self.defaults.check_size(int(tally.count.sum()))
        return of_exposures(self._law_of(tally, is_final=True), self.book.exposure)

    def losses_by_group(
        self, groups: sparse.csr_array, least: float, generator: np.random.Generator, size: int
    ) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Return the losses that `law` sees, their weights, and the groups' parts of those from `least` on."""
        if self.sampler is None:
            counts, weights = self.defaults.draw(generator, size), np.ones(size)
        else:
            counts, weights = self.sampler.draw(generator, size)
        samples, obligors, each = self._entries(generator, counts)
        is_listed = self.is_random or self.sampler is None
        losses = np.bincount(samples, each, size) if is_listed else self.losses_of(generator, counts)
        kept = (losses >= least)[samples]
        return (
            losses,
            weights,
            sparse.csr_array((each[kept], (samples[kept], obligors[kept])), counts.shape) @ groups,
        )
