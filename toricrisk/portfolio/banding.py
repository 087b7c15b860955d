"""Losses as whole numbers of a unit."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import Number, choice, integer, positive, rational
from toricrisk.arithmetic.vectors import Derived, Packed, Vector, blocks, nearest_float, readable, repeated
from toricrisk.distribution.grid import ROUNDINGS, common_unit
from toricrisk.errors import LimitError, shown, warn
from toricrisk.figures import figure_text
from toricrisk.portfolio.obligors import Obligors
from toricrisk.portfolio.severities import Severities, spread

MAX_UNITS = 10**15
_TYPICAL_PD = 0.01  # stands in for an absent or symbolic PD when a unit is chosen


@dataclass(frozen=True, eq=False, repr=False)
class Banding:
    """A portfolio's losses as whole numbers of a unit.

    Attributes
    ----------
    unit : fractions.Fraction
    rounding : "up", "nearest" or "split"
    units : numpy.ndarray
        The banded loss of each obligor, in units; 0 only where the loss is 0. Of a loss that is
        shared among several points, the highest.
    changed : numpy.ndarray
        Which losses the rounding moved.
    """

    unit: Fraction
    rounding: str
    units: np.ndarray
    changed: np.ndarray
    portfolio: Obligors
    severities: Severities
    rescaled: np.ndarray
    """Which losses moved in the mean."""

    def stored(self) -> dict[str, object]:
        return {"portfolio": self.portfolio, "unit": self.unit, "rounding": self.rounding}

    @staticmethod
    def restored(portfolio: Obligors, unit: Fraction, rounding: str) -> "Banding":
        return band(portfolio, unit, rounding, None)

    @cached_property
    def pd(self) -> Vector:
        """The PDs, rescaled so that each expected loss is kept. Rounding down can take one above 1."""
        return self._rescaled(self.portfolio.require_pd())

    @cached_property
    def scales(self) -> Vector:
        """What each PD is multiplied by."""
        return self._rescaled(repeated(1, "", len(self.units)))

    def _rescaled(self, values: Vector) -> Vector:
        if not self.rescaled.any():
            return values
        kept = (self.units == 0) if self.severities.is_certain else ~self.rescaled
        banded = Packed(self.units) * repeated(self.unit, "unit", len(values))
        return Derived(
            _rescaled, values, self.portfolio.loss, banded, Packed(1.0 * kept), nonzero=values.nonzero
        )

    @property
    def is_coarse(self) -> bool:
        """Whether sharing losses among points may add over 1% to the mean square of a loss at default."""
        pds, losses = self.portfolio.require_pd().floats, self.portfolio.loss.floats / float(self.unit)
        return bool(
            pds @ (np.minimum(losses, 0.25) * (self.changed & ~self.rescaled)) > pds @ losses**2 / 100
        )

    def warn_if_too_coarse(self) -> None:
        """Question a chosen unit that is far above the losses, as when it is in another currency or scale."""
        pds, losses = self.portfolio.require_pd().floats, self.portfolio.loss.floats / float(self.unit)
        with np.errstate(all="ignore"):
            is_doubled = pds @ (losses * np.maximum(losses, 1)) > 2 * (pds @ losses**2)
        if is_doubled:
            warn(
                f"The unit {figure_text(float(self.unit))} is so far above the losses that it more than doubles "
                "their mean square, so the tail is too heavy. Give a smaller unit, or leave it out."
            )

    def to_frame(self) -> pandas.DataFrame:
        """Return each obligor's loss and PD, before and after."""
        book = self.portfolio
        table = {"loss": np.asarray(book.loss), "units": self.units, "banded_loss": self._banded}
        if book.pd is not None:
            table |= {"pd": np.asarray(book.pd), "banded_pd": np.asarray(self.pd)}
        return pandas.DataFrame(table, index=book.names)

    @property
    def _banded(self) -> np.ndarray:
        return np.where(self.rescaled, self.units * float(self.unit), self.portfolio.loss.floats)

    def summary(self) -> pandas.Series:
        """Return what the banding changed, in float64. It never changes the expected loss."""
        book, before, after = self.portfolio, self.portfolio.loss.floats, self._banded
        figures = {
            "unit": float(self.unit),
            "bands": len(np.unique(self.units[self.units > 0])),
            "losses_rounded": int(self.changed.sum()),
            "largest_change": float(np.abs(after - before).max(initial=0)),
            "total_loss_before": float(before.sum()),
            "total_loss_after": float(after.sum()),
        }
        if book.pd is not None and not book.pd.free_symbols:
            figures["expected_defaults_before"] = float(book.pd.floats.sum())
            figures["expected_defaults_after"] = float(self.pd.floats.sum())
        return pandas.Series(figures, name="banding", dtype=object)

    def __repr__(self) -> str:
        return (
            f"<Banding: unit {readable(self.unit)}, rounding {self.rounding!r}, "
            f"{self.changed.sum():,} of {len(self.units):,} losses rounded>"
        )

    def _repr_html_(self) -> str:
        return self.summary().to_frame().to_html()


def band(book: Obligors, unit: Number, rounding: str, total_units: int | None) -> Banding:
    """Do what `Portfolio.band` describes."""
    choice(rounding, "rounding", ROUNDINGS)
    total_units = None if total_units is None else integer(total_units, "total_units", 1)
    book.loss.require_numbers()
    if not np.isfinite(book.loss.floats).all():
        raise LimitError("A loss is above 1e308. State the exposures in a larger currency unit.")
    step = _automatic_unit(book, total_units) if unit is None else rational(positive(unit, "unit"), "unit")
    if Fraction(book.loss.floats.max(initial=0)) > MAX_UNITS * step:
        raise LimitError(
            f"With unit {shown(readable(step))}, the largest loss is over {MAX_UNITS:.0e} units. "
            f"Use a unit such as {readable(_automatic_unit(book, total_units))}."
        )
    units, changed = np.empty(len(book), dtype=np.int64), np.empty(len(book), dtype=bool)
    for block in blocks(len(book)):
        units[block], changed[block] = _multiples(book.loss, block, step, nearest=rounding == "nearest")
    is_shared = changed & (rounding == "split")
    is_shared[book.loans.owners[book.loans.random]] = True
    severities = (
        spread(book.loans, step, units, np.flatnonzero(is_shared)) if is_shared.any() else Severities(units)
    )
    units = severities.highest
    units.flags.writeable = False
    return Banding(step, rounding, units, changed | is_shared, book, severities, changed & ~is_shared)


def _multiples(
    losses: Vector, block: slice, unit: Fraction, *, nearest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the units of some losses, and which are rounded. Near-ties are settled by the exact values."""
    ties = np.arange(block.stop - block.start)
    units, changed = np.zeros(len(ties), dtype=np.int64), np.ones(len(ties), dtype=bool)
    if losses.fits_float64 and 1e-300 < nearest_float(unit) < math.inf:
        quotients = losses.floats[block] / float(unit)
        units = (np.floor(quotients + 0.5) if nearest else np.ceil(quotients)).astype(np.int64)
        ties = np.flatnonzero(np.abs(2 * quotients - np.rint(2 * quotients)) <= 1e-13 * quotients)
    quick = losses.ratios(ties + block.start)
    if quick and max(int(quick[0].max(initial=1)) * unit.denominator, quick[1] * unit.numerator) < 2**60:
        top, bottom = quick[0] * unit.denominator, quick[1] * unit.numerator
        rounded = (2 * top + bottom) // (2 * bottom) if nearest else -(-top // bottom)
        units[ties], changed[ties] = rounded, rounded * bottom != top
    else:
        for index, quotient in zip(ties, losses.at(ties + block.start) / unit, strict=True):
            floor = math.floor if isinstance(quotient, Fraction) else sympy.floor
            units[index] = floor(quotient + Fraction(1, 2)) if nearest else -floor(-quotient)
            changed[index] = quotient != int(units[index])
    return np.maximum(units, losses.nonzero[block]), changed


def _automatic_unit(book: Obligors, total_units: int | None) -> Fraction:
    rates = np.full(len(book), np.nan) if book.pd is None else book.pd.floats
    rates, possible = np.where(np.isnan(rates), _TYPICAL_PD, rates), book.loss.floats > 0
    rows = np.flatnonzero(possible & (rates > 0) if np.any(rates[possible] > 0) else possible)
    if not len(rows):
        return Fraction(1)
    losses, rates = book.loss.floats[rows], np.maximum(rates[rows], 1e-12)
    largest, ceiling = Fraction(losses.max()), book.loss.floats.max()
    expected = largest * Fraction(rates @ (losses / losses.max()))
    least = Fraction(ceiling) / MAX_UNITS
    if total_units is not None:
        least = max(least, Fraction(ceiling) * Fraction(np.sum(book.loss.floats / ceiling)) / total_units)
    finest = max(largest / 20_000, expected / 250_000)
    wanted = min(expected / Fraction(rates.sum()) / 20, largest / 100)
    unit = round_unit(max(wanted * Fraction(2, 5), finest, least))
    if len(book.loans.random):  # no unit divides such losses
        return unit
    for sample in (lambda: rows[:20], lambda: rows[np.unique(losses, return_index=True)[1]]):
        amounts = book.loss.at(sample())
        if not all(isinstance(amount, Fraction) for amount in amounts):
            return unit
        if (common := common_unit(amounts)) < max(least, unit / 10):
            return unit
    return common


def round_unit(least: Fraction) -> Fraction:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = Fraction(10) ** math.floor(math.log10(least.numerator) - math.log10(least.denominator))
    return next(step * power for step in (1, 2, 5, 10, 20) if step * power >= least)


def _rescaled(pd: np.ndarray, loss: np.ndarray, banded: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    return pd * ((loss * (1 - is_kept) + is_kept) / (banded * (1 - is_kept) + is_kept))
