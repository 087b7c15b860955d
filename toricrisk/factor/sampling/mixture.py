"""A mixture of shifted and twisted laws, and the exact weight of a draw from it.

Any shifts, twists and shares leave the estimates consistent, so their planning may be rough; the weights may
not. A weight is the model's density over the whole mixture's, so a share s of the model itself bounds it by 1 / s.
Sums that enter a weight avoid BLAS, whose order depends on the worker's threads.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from toricrisk.arithmetic.vectors import blocks, spans
from toricrisk.factor.sampling.scores import Scores

_CACHED = 2**16  # numbers in one piece of the work


class Component(NamedTuple):
    """A normal law of the point, whose deviation is `scale`, times `spread` along the unit `direction`.

    Given the point, the log odds of each band's defaults are raised by that band's entry in the row `twist`.
    """

    centre: np.ndarray
    direction: np.ndarray
    twist: int
    spread: float = 1.0
    scale: float = 1.0


def _ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


class Twists:
    """Draws the defaults under one row of `tilts` for each sample, and gives its likelihood ratio under all."""

    def __init__(self, book: Scores, tilts: np.ndarray) -> None:
        self._book, self._tilts = book, tilts
        is_twisted = np.append(tilts.any(axis=0), False)[book.bands]
        self._twisted, self._others = (
            np.flatnonzero(is_twisted),
            np.flatnonzero(~is_twisted & (book.grades >= 0)),
        )
        self._other_coefficients = np.ascontiguousarray(book.coefficients[book.grades[self._others]].T)
        grades, self._grades = np.unique(book.grades[self._twisted], return_inverse=True)
        self._coefficients, self._bands = book.coefficients[grades], book.bands[self._twisted]
        self._by_band = _ones_at(self._bands, np.arange(len(self._bands)), (tilts.shape[1], len(self._bands)))
        # The cumulants need one logarithm for each grade and value of the tilt, however many rows share it.
        levels, codes = np.unique(tilts, return_inverse=True)
        rows, bands = np.nonzero(tilts)
        slots, slot_of = np.unique(
            bands * len(levels) + codes.reshape(tilts.shape)[rows, bands], return_inverse=True
        )
        self._by_row = _ones_at(rows, slot_of, (len(tilts), len(slots)))
        members = _ones_at(self._bands, self._grades, (tilts.shape[1], len(grades)))
        slot, entries = spans(members.indptr, slots // len(levels))
        keys = members.indices[entries].astype(np.int64) * len(levels) + slots[slot] % len(levels)
        pairs, pair_of = np.unique(keys, return_inverse=True)
        self._by_slot = sparse.csr_array((members.data[entries], (slot, pair_of)), (len(slots), len(pairs)))
        self._pair_grades, self._pair_rises = pairs // len(levels), np.expm1(levels[pairs % len(levels)])

    def draw(
        self, generator: np.random.Generator, terms: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return who defaults, and the logarithm of each twist's density over the model's."""
        size, others, count = len(terms), self._others, len(self._book.grades)
        defaults, log_ratios = (
            np.tile(self._book.has_defaulted, (size, 1)),
            np.zeros((size, len(self._tilts))),
        )
        columns = slice(None) if len(others) == count else others
        for part in blocks(size if len(others) else 0, _CACHED // (len(others) + 1) + 1):
            scores = terms[part] @ self._other_coefficients
            defaults[part, columns] = generator.standard_normal(scores.shape) < scores
        width = max(len(self._twisted), len(self._pair_grades), 1)
        for part in blocks(size if len(self._twisted) else 0, max(2 * _CACHED // width, 8)):
            p = special.ndtr(np.einsum("gj,ij->gi", self._coefficients, terms[part]))
            own, factors = p[self._grades], np.exp(self._tilts[rows[part]].T)[self._bands]
            raised = own * factors
            hits = generator.random(own.shape) * (raised + (1 - own)) < raised
            defaults[part, self._twisted] = hits.T
            cumulants = self._by_row @ (
                self._by_slot @ np.log1p(p[self._pair_grades] * self._pair_rises[:, None])
            )
            log_ratios[part] = np.einsum("bi,rb->ir", self._by_band @ hits, self._tilts) - cumulants.T
        return defaults, log_ratios


class Drawn(NamedTuple):
    """`log_ratios` holds each component's density over the model's, by sample."""

    points: np.ndarray
    defaults: np.ndarray
    log_ratios: np.ndarray


@dataclass(frozen=True, eq=False)
class Mixture:
    """With evidence, the model's density is known only up to a factor, which is about exp(`log_chance`)."""

    book: Scores
    components: list[Component]
    shares: np.ndarray
    tilts: np.ndarray
    log_chance: float

    @cached_property
    def _parts(self) -> tuple[Twists, list[np.ndarray]]:
        centres, directions, rows, spreads, scales = map(np.array, zip(*self.components, strict=True))
        used, rows = np.unique(rows, return_inverse=True)
        return Twists(self.book, self.tilts[used]), [centres, directions, rows, spreads, scales]

    def drawn(self, generator: np.random.Generator, size: int) -> Drawn:
        twists, (centres, directions, rows, spreads, scales) = self._parts
        chosen = generator.choice(len(self.shares), size, p=self.shares)
        noise = generator.standard_normal((size, self.book.dimension))
        along = np.sum(noise * directions[chosen], axis=1) * (spreads[chosen] - 1)
        points = centres[chosen] + (noise + along[:, None] * directions[chosen]) * scales[chosen, None]
        terms, lengths = self.book.terms(points), np.sum(points**2, axis=1, keepdims=True)
        defaults, by_twist = twists.draw(generator, terms, rows[chosen])
        apart = lengths - 2 * np.einsum("ij,cj->ic", points, centres) + np.sum(centres**2, axis=1)
        ahead = np.einsum("ij,cj->ic", points, directions) - np.sum(centres * directions, axis=1)
        by_shift = (lengths - (apart + ahead**2 * (spreads**-2 - 1)) / scales**2) / 2
        log_ratios = by_shift - np.log(spreads) - self.book.dimension * np.log(scales) + by_twist[:, rows]
        if len(self.book.evidence):
            fates = special.log_ndtr(np.einsum("ij,nj->in", terms, self.book.evidence))
            log_ratios -= fates.sum(axis=1, keepdims=True) - self.log_chance
        return Drawn(points, defaults, log_ratios)

    def weights(self, log_ratios: np.ndarray) -> np.ndarray:
        return 1 / np.einsum("ic,c->i", np.exp(np.minimum(log_ratios, 700)), self.shares)

    def __call__(self, generator: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return who defaults in each sample, and its weight."""
        drawn = self.drawn(generator, size)
        return drawn.defaults, self.weights(drawn.log_ratios)
