"""The losses that a portfolio can have, as whole numbers of a unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from toricrisk.arithmetic import Number, Precision, choice, rational
from toricrisk.arithmetic.inputs import ExactValue
from toricrisk.arithmetic.vectors import nearest_float
from toricrisk.distribution.grid import ROUNDINGS, common_unit
from toricrisk.errors import InputError, LimitError
from toricrisk.portfolio import Portfolio
from toricrisk.portfolio.severities import Severities
from toricrisk.toric.calibration.dense import MAX_FIRMS

MAX_POINTS = 2**24
MAX_POINTS_WITH_DIGITS = 2**20
_SUGGESTED_POINTS = 100_000


@dataclass(frozen=True)
class LossGrid:
    """Each firm's loss in units, and the possible totals: all from 0 up, or only the sums that can be made."""

    unit: Fraction
    severities: Severities
    points: np.ndarray
    exposures: Sequence[ExactValue]
    """Of each firm, or of all the firms of each sector."""
    unrounded: np.ndarray
    has_gaps: bool = False

    @property
    def units(self) -> np.ndarray:
        return self.severities.highest

    @classmethod
    def of(
        cls,
        exposures: Sequence[ExactValue],
        lgds: Sequence[ExactValue],
        precision: Precision,
        unit: Number = None,
        rounding: str = "up",
        sizes: Sequence[int] | None = None,
        book: Portfolio | None = None,
    ) -> "LossGrid":
        """Without a `unit`, keep the amounts exact. `sizes` counts the firms that share each amount.

        The firms of a `book` are in the same order, and may have random LGDs.
        """
        amounts = [
            amount if share == 1 else amount * share for amount, share in zip(exposures, lgds, strict=True)
        ]
        # Keyed by identity, since one value often stands for all and fractions hash slowly.
        distinct = {id(amount): amount for amount in amounts}
        losses = {key: rational(amount, "exposure times lgd") for key, amount in distinct.items()}
        choice(rounding, "rounding", ROUNDINGS)
        if unit is None:
            if book is not None and len(book.loans.random):
                raise InputError("Random LGDs are spread over a grid. Give unit, its step.")
            step, shared = common_unit(losses.values()), None
            multiples = {key: int(loss / step) for key, loss in losses.items()}
            units = [multiples[id(amount)] for amount in amounts]
        else:
            banding = (Portfolio(amounts) if book is None else book).band(unit, rounding)
            step, shared, units = banding.unit, banding.severities, banding.units.tolist()
        total = sum(units) if sizes is None else sum(n * units[k] for k, n in enumerate(sizes))
        floats = {key: nearest_float(loss) for key, loss in losses.items()}
        given = (
            exposures if sizes is None else [n * x for n, x in zip(sizes, exposures, strict=True)],
            np.array([floats[id(amount)] for amount in amounts]),
        )
        limit = MAX_POINTS if precision == "float64" else MAX_POINTS_WITH_DIGITS
        is_small = sizes is None and len(units) <= MAX_FIRMS and (shared is None or shared.is_certain)
        if total < (min(max(4 << len(units), 1024), 2**16) if is_small else limit):
            return cls(
                step, shared or Severities(np.array(units, dtype=np.int64)), np.arange(total + 1), *given
            )
        if is_small:
            kind, limit = (np.int64, limit) if total < 2**62 else (object, MAX_POINTS_WITH_DIGITS)
            points = np.zeros(1, dtype=kind)
            for amount in units:
                points = np.sort(np.concatenate([points, points + amount]), kind="stable")
                points = points[np.append(True, points[1:] != points[:-1])]
                if len(points) > limit:
                    break
            else:
                return cls(step, Severities(np.array(units, dtype=kind)), points, *given, has_gaps=True)
        rough = step * total / _SUGGESTED_POINTS
        suggestion = Fraction(10) ** math.ceil(math.log10(rough.numerator) - math.log10(rough.denominator))
        raise LimitError(
            f"These exposures need a grid of more than {limit:,} losses, the limit at this precision. "
            f"Pass a unit to round them to, such as unit={suggestion} (--unit {suggestion})."
        )
