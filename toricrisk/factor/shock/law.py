"""The exact law of the common-shock model's loss, at the losses that it can have."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np
import sympy

from toricrisk.arithmetic import Arithmetic, Precision, Scalar, cached
from toricrisk.distribution import Distribution
from toricrisk.distribution.grid import common_unit, integer_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.book import FactorBook
from toricrisk.factor.latent import Latent
from toricrisk.factor.shock.book import Book
from toricrisk.mixture.classes import MAX_POINTS, Classes
from toricrisk.mixture.laws import IntegralDistribution, MixedLaw
from toricrisk.portfolio.severities import Severities

_WAY_OUT = (
    "Use simulate_losses() for the whole law, or estimate_sf() and estimate_mean_excess() for its tail."
)
_SPARE_BITS = 600


def quadrature_law(
    book: Book, mean: Callable[[Arithmetic], Scalar], precision: Precision, quantity: str
) -> Distribution:
    """Return the law of a book's loss, or refuse at once if it is too large."""
    amounts = [*book.exposures.exact, book.certain]
    for amount in amounts:
        if not isinstance(amount, Fraction):
            raise InputError(f"An exposure is {shown(amount)}, but a law needs decimals or fractions.")
    unit = common_unit(amounts)
    step = common_unit(amounts[:-1]) if len(amounts) > 1 else unit
    if (steps := (book.total - book.certain) / step) >= MAX_POINTS:
        raise LimitError(
            f"The exposures add up to {shown(steps)} times their common unit, and quadrature takes up to "
            f"{MAX_POINTS:,}. Give a larger unit. {_WAY_OUT}"
        )
    dof = book.dof if book.thresholds.nonzero.any() else sympy.oo
    has_one_score = dof is not sympy.oo and book.slope != 0 and book.has_one_threshold
    latent = Latent(cached(book.barriers), partial(_slopes, book), dof, book.slope != 0, has_one_score)
    losses = Severities(np.array([int(amount / step) for amount in amounts[:-1]], dtype=np.int64))
    mixture = FactorBook(latent, np.arange(len(losses)), losses, book.counts, way_out=_WAY_OUT)
    mixture.require_affordable(precision)
    support, stride, start = _possible_losses(mixture.classes), int(step / unit), int(book.certain / unit)
    points = integer_array(start + stride * point for point in support.tolist())
    law = MixedLaw(partial(mixture.masses, kept=support), points, partial(_in_units, mean, unit))
    return IntegralDistribution(law, precision, unit=unit, quantity=quantity, spare_bits=_SPARE_BITS)


def _in_units(amount: Callable[[Arithmetic], Scalar], unit: Fraction, K: Arithmetic) -> Scalar:
    return amount(K) / K.number(unit)


def _possible_losses(classes: Classes) -> np.ndarray:
    """Return the sums that the losses can make, found as the bits of an integer."""
    bits = 1
    losses, group = np.unique(classes.losses, return_inverse=True)
    for loss, left in zip(
        losses.tolist(), np.bincount(group, classes.sizes).astype(int).tolist(), strict=True
    ):
        copies = 1
        while left:
            copies = min(copies, left)
            bits |= bits << (copies * loss)
            left, copies = left - copies, 2 * copies
    packed = np.frombuffer(bits.to_bytes(classes.points // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def _slopes(book: Book, K: Arithmetic) -> np.ndarray:
    return K.ones(len(book.counts)) * K.number(book.slope)
