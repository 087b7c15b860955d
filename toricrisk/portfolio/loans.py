"""The loans behind a book's obligors, each with an LGD that is fixed or has a beta law."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.vectors import Listed, Place, Vector, readable, spans
from toricrisk.errors import InputError


@dataclass(frozen=True, eq=False)
class Loans:
    """`owners` holds the position of each loan's obligor."""

    owners: np.ndarray
    exposure: Vector
    lgd: Vector
    lgd_std: Vector | None
    maturity: Vector | None = None

    @cached_property
    def random(self) -> np.ndarray:
        """The loans whose loss at default is random, in the order of their obligors."""
        if self.lgd_std is None:
            return np.arange(0)
        rows = np.flatnonzero(self.lgd_std.nonzero & self.exposure.nonzero)
        return rows[np.argsort(self.owners[rows], kind="stable")]

    def check_deviations(self, place: Place) -> None:
        if self.lgd_std is None:
            return
        mean, std = self.lgd.floats, self.lgd_std.floats
        for row in np.flatnonzero(self.lgd_std.nonzero & (std**2 > 0.999 * mean * (1 - mean))).tolist():
            if (EXACT.number(self.lgd_std[row] ** 2 - self.lgd[row] * (1 - self.lgd[row]))).is_nonnegative:
                raise InputError(
                    f"{place(row)} is {readable(self.lgd_std[row])}, but an LGD of mean {readable(self.lgd[row])} "
                    f"deviates by less than {np.sqrt(mean[row] * (1 - mean[row])):.4g}. Lower it, or give 0 for a "
                    "fixed LGD."
                )

    def shapes(self, row: int) -> tuple[ExactValue, ExactValue]:
        """Return the two parameters of the beta law of a random loan's LGD."""
        assert self.lgd_std is not None
        mean = self.lgd[row]
        size = mean * (1 - mean) / self.lgd_std[row] ** 2 - 1
        return mean * size, (1 - mean) * size

    def by_obligor(self, values: np.ndarray) -> Vector:
        """Add up exact values, one for each loan."""
        totals = np.full(self.owners.max(initial=-1) + 1, Fraction(0), dtype=object)
        np.add.at(totals, self.owners, values)
        return Listed(totals, str)

    @cached_property
    def fixed_losses(self) -> Vector:
        """What each obligor's default loses on the loans whose LGD is fixed."""
        losses = (self.exposure * self.lgd).exact.copy()
        losses[self.random] = Fraction(0)
        return self.by_obligor(losses)

    @cached_property
    def _float_laws(self) -> tuple[np.ndarray, np.ndarray]:
        shapes = np.array([self.shapes(row) for row in self.random.tolist()], dtype=float)
        return shapes, np.searchsorted(self.owners[self.random], np.arange(self.owners.max() + 2))

    def draw(self, generator: np.random.Generator, defaulters: np.ndarray) -> np.ndarray:
        """Draw what each of these defaults loses on the loans whose LGD is random."""
        shapes, starts = self._float_laws
        defaults, loans = spans(starts, defaulters)
        losses = self.exposure.floats[self.random[loans]] * generator.beta(*shapes[loans].T)
        return np.bincount(defaults, losses, len(defaulters))
