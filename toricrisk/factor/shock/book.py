"""The model in the form that every method works on.

Given Z = z and W = w, an obligor of class j defaults with probability Phi(slope z - barrier_j w).
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy import special

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, NeedsMoreDigits, Number, exact
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.precision import sign
from toricrisk.arithmetic.vectors import Vector
from toricrisk.distribution.grid import infinite_sign, require_amount
from toricrisk.distribution.simulated import in_whole_units
from toricrisk.errors import InputError, LimitError, listed, shown


def whole_sizes(sizes: Vector) -> np.ndarray:
    """Return the sizes of the classes as integers."""
    if sizes.free_symbols:
        raise InputError(f"sizes holds {listed(sizes.free_symbols)}, but a law needs whole numbers.")
    return sizes.floats.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Book:
    """The classes that may or may not lose something, and the loss that is `certain`."""

    sizes: Vector
    exposures: Vector
    thresholds: Vector
    scale: sympy.Expr
    noise: sympy.Expr  # the standard deviation of the idiosyncratic term
    slope: sympy.Expr
    dof: sympy.Expr
    certain: ExactValue

    @classmethod
    def of(
        cls,
        sizes: Vector,
        exposures: Vector,
        thresholds: Vector,
        scale: sympy.Expr,
        loading: sympy.Expr,
        noise: sympy.Expr,
        dof: sympy.Expr,
    ) -> "Book":
        """Set aside the classes that lose nothing, and those that default for certain."""
        counted = sizes.nonzero & exposures.nonzero
        decided = np.flatnonzero(counted & np.isinf(thresholds.floats))
        certain: Any = Fraction(0)
        for index, threshold in zip(decided, thresholds.at(decided), strict=True):
            counted[index] = not infinite_sign(threshold)
            certain += sizes[index] * exposures[index] if infinite_sign(threshold) < 0 else 0
        sizes, exposures, thresholds = (
            column.take(np.flatnonzero(counted)) for column in (sizes, exposures, thresholds)
        )
        return cls(sizes, exposures, thresholds, scale, noise, loading / noise, dof, certain)

    def level(self, x: Number, of_excess: bool) -> tuple[sympy.Expr, int]:
        """Return x made exact, and -1 if every loss exceeds it, 1 if none can, and else 0."""
        require_amount(x, "x")
        side, level = infinite_sign(x), sympy.S.Zero
        if not side or (of_excess and side < 0):
            level = exact(x, "x")
            for end, gap in ((-1, level - self.certain), (1, level - self.total)):
                below = gap.is_negative if gap.free_symbols else sign(gap) < 0
                side = end if below is (end < 0) else side
        if of_excess and side > 0:
            raise InputError(f"The loss cannot exceed {shown(x)}, so it has no excess.")
        return level, side

    def barriers(self, K: Arithmetic) -> np.ndarray:
        return self.thresholds.array(K) * K.number(self.scale / self.noise)

    @cached_property
    def counts(self) -> np.ndarray:
        """The sizes as integers."""
        return whole_sizes(self.sizes)

    @cached_property
    def total(self) -> sympy.Expr:
        """The loss if every obligor defaults."""
        return EXACT.number(sum(self.sizes.exact * self.exposures.exact, self.certain))

    @cached_property
    def has_one_threshold(self) -> bool:
        floats = self.thresholds.floats
        close = bool(self.thresholds.free_symbols) or np.allclose(floats, floats[:1], rtol=1e-12, atol=0)
        return close and len(set(self.thresholds.exact)) == 1

    @cached_property
    def in_floats(self) -> "FloatBook":
        """The same book for simulation."""
        amounts = [*self.exposures.exact, self.certain]
        if all(isinstance(amount, Fraction) for amount in amounts):
            units, unit = in_whole_units(amounts, int(self.counts.max(initial=1)))
        else:
            units, unit = FLOAT64.array(amounts), None
        try:
            barriers, slope = self.barriers(FLOAT64), FLOAT64.number(self.slope)
        except NeedsMoreDigits:
            raise LimitError(
                "A threshold or the loading is beyond float64, which simulation needs."
            ) from None
        return FloatBook(self.counts, units[:-1], barriers, slope, float(self.dof), units[-1], unit)


@dataclass(frozen=True, eq=False)
class FloatBook:
    """A `Book` in float64. With a `unit`, the exposures are whole numbers of it, so their sums are exact."""

    sizes: np.ndarray
    exposures: np.ndarray
    barriers: np.ndarray
    slope: float
    dof: float
    certain: float = 0.0
    unit: Fraction | None = None

    @property
    def is_gaussian(self) -> bool:
        return math.isinf(self.dof)

    @property
    def total(self) -> float:
        """The largest loss, without the certain one."""
        return float(np.sum(self.sizes * self.exposures))

    @property
    def default_probabilities(self) -> np.ndarray:
        scores = -self.barriers / math.hypot(1, self.slope)
        return special.ndtr(scores) if self.is_gaussian else special.stdtr(self.dof, scores)

    def scores(self, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return Phi^-1 of the conditional PDs: a row for each (z, w), a column for each class."""
        return (self.slope * z)[:, np.newaxis] - np.multiply.outer(w, self.barriers)

    def draw_losses(self, generator: np.random.Generator, pd: np.ndarray) -> np.ndarray:
        """Draw a loss for each row of conditional PDs."""
        defaults: np.ndarray
        if self.sizes.max(initial=1) == 1:
            defaults = generator.random(pd.shape) < pd
        else:
            defaults = generator.binomial(self.sizes, pd)
        return np.einsum("ij,j->i", defaults, self.exposures)

    def sketch(self, bins: int = 6) -> "FloatBook":
        """Return a like book of at most `bins` squared classes, to plan a simulation on."""
        if len(self.sizes) <= bins**2:
            return self
        mass = self.sizes * self.exposures

        def bin_of(values: np.ndarray) -> np.ndarray:
            order = np.argsort(values, kind="stable")
            edges = values[order][
                np.searchsorted(np.cumsum(mass[order]), np.arange(1, bins) / bins * mass.sum())
            ]
            return np.searchsorted(edges, values)

        group = np.unique(bin_of(self.barriers) * bins + bin_of(self.exposures), return_inverse=True)[1]
        masses = np.bincount(group, mass)
        exposures, barriers = (np.bincount(group, mass * v) / masses for v in (self.exposures, self.barriers))
        return FloatBook(masses / exposures, exposures, barriers, self.slope, self.dof)
