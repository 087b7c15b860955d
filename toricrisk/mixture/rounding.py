"""How every one-period factor model puts its losses on a grid."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from toricrisk.arithmetic import Number, Precision
from toricrisk.distribution.grid import common_unit
from toricrisk.errors import InputError, listed, warn
from toricrisk.figures import figure_text
from toricrisk.mixture.classes import MAX_POINTS
from toricrisk.portfolio import Banding, Portfolio

AUTOMATIC_UNITS = 200_000
"""An automatic unit keeps the total loss within this many, unless all the losses are equal."""
SHARED_UNITS = 50_000
"""The same where losses are shared among points, which errs far less at one unit."""


def banded(
    book: Portfolio,
    unit: Number,
    rounding: str,
    name: Callable[[int], str],
    sizes: np.ndarray | None = None,
    most_units: int = AUTOMATIC_UNITS,
) -> Banding:
    """Round a book's losses. Each row may stand for `sizes` obligors; `name` gives its name in a message."""
    if book.loss.free_symbols:
        raise InputError(
            f"The losses hold {listed(book.loss.free_symbols)}, but a law needs numbers for them."
        )
    is_chosen = unit is not None
    if not is_chosen:
        unit = _automatic_unit(
            book, np.ones(len(book), dtype=int) if sizes is None else sizes, rounding, most_units
        )
    banding = book.band(unit, rounding)
    for row in np.flatnonzero(banding.rescaled & (banding.pd.floats >= 1)).tolist():
        if banding.pd[row] > 1:
            raise InputError(
                f"Rounding the loss of {name(row)} down would take its PD above 1. "
                'Use rounding="up", or a smaller unit.'
            )
    if is_chosen and sizes is None:
        banding.warn_if_too_coarse()
    return banding


def _automatic_unit(book: Portfolio, sizes: np.ndarray, rounding: str, most_units: int) -> Fraction:
    """Return the losses' common unit if that grid is short enough, and else a round one."""
    pd, shared_units = book.require_pd(), min(SHARED_UNITS, most_units)
    if len(book.loans.random):  # such a loss may reach its whole exposure
        return book.band(
            total_units=max(int(shared_units * book.loss.floats.sum() / book.exposure.floats.sum()), 1)
        ).unit
    rows = np.flatnonzero(book.loss.nonzero & pd.nonzero & (sizes > 0))
    amounts = book.loss.at(rows)
    if all(isinstance(amount, Fraction) for amount in amounts):
        common, total = common_unit(amounts), np.dot(amounts, sizes[rows].astype(object))
        if total <= common * max(most_units, int(sizes[rows].sum())):
            return common
    if sizes.max() > 1 and sizes.sum() <= MAX_POINTS:
        obligors = np.repeat(np.arange(len(book)), sizes)
        book = Portfolio(book.loss.floats[obligors], None if pd.free_symbols else pd.floats[obligors])
    return book.band(total_units=shared_units if rounding == "split" else most_units).unit


def warn_if_rounded(banding: Banding, precision: Precision) -> None:
    """Say so, if an automatic unit moved a loss that can happen. In float64, fine sharing passes."""
    moved = banding.changed & banding.pd.nonzero
    if moved.any() and (precision != "float64" or (moved & banding.rescaled).any() or banding.is_coarse):
        how = "rounded to" if banding.rescaled.any() else "shared among"
        warn(
            f"{np.count_nonzero(moved):,} of the losses were {how} multiples of {figure_text(float(banding.unit))}. "
            "Give unit to choose that step, or use simulate_losses, which does not round."
        )
