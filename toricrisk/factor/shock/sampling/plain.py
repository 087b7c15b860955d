"""Plain sampling of the common-shock model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from toricrisk.arithmetic import Number
from toricrisk.distribution.montecarlo import batch_size_for
from toricrisk.distribution.simulated import SimulatedDistribution, simulate_law
from toricrisk.factor.shock.book import FloatBook
from toricrisk.factor.shock.sampling.twists import Samples


def plain_losses(book: FloatBook, generator: np.random.Generator, size: int) -> np.ndarray:
    """Draw losses from the model itself, without the certain loss."""
    z = generator.standard_normal(size)
    w = np.ones(size) if book.is_gaussian else np.sqrt(generator.chisquare(book.dof, size) / book.dof)
    return book.draw_losses(generator, special.ndtr(book.scores(z, w)))


@dataclass(frozen=True)
class Plain:
    book: FloatBook

    def draw(self, generator: np.random.Generator, size: int) -> Samples:
        return np.zeros(size), plain_losses(self.book, generator, size)


def simulated_law(book: FloatBook, samples: Number, **options: Any) -> SimulatedDistribution:
    """Return the law of the whole loss. `options` are those of `montecarlo.batches`."""
    bounds, batch_size = (book.certain, book.certain + book.total), batch_size_for(2 * len(book.sizes))
    return simulate_law(
        partial(_whole_losses, book), samples, unit=book.unit, bounds=bounds, batch_size=batch_size, **options
    )


def _whole_losses(book: FloatBook, generator: np.random.Generator, size: int) -> np.ndarray:
    return np.minimum(plain_losses(book, generator, size), book.total) + book.certain
