"""The PD at which a fitted shift's risk index is 1, for a sector of a model that may span other years."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from toricrisk.errors import shown, warn
from toricrisk.tables.timeline import Timeline

_NOTABLE_GAP = 0.1


@dataclass(frozen=True)
class RateHistory:
    """The default rates that something was fitted to."""

    rates: np.ndarray
    dates: Timeline | None

    @property
    def calendar(self) -> Timeline | None:
        return self.dates if self.dates is not None and self.dates.is_calendar else None


def reference_rate(
    sector: Hashable, mean_pd: float, own: RateHistory | None, shift: RateHistory, is_shared: bool
) -> float:
    """Return the sector's mean PD over the years of the shift's matrices, as far as that can be known.

    A shift that `is_shared` among sectors cannot have been fitted to each one's rates.
    """
    fitted = float(shift.rates.mean())
    if own is not None:
        if (mean := _mean_over(own, shift)) is not None:
            return mean
        if np.isclose(shift.rates[:, None], own.rates, rtol=1e-9, atol=0).any(axis=1).all():
            return fitted
    if not is_shared and abs(fitted / mean_pd - 1) > _NOTABLE_GAP:
        warn(
            f"The shift was fitted to default rates of mean {fitted:.4g}, and its risk index is 1 there, though "
            f"{shown(sector)} has the mean PD {mean_pd:.4g}. If those rates are another population's, use "
            "MigrationShift(shift.matrix, shift.coefficients), whose index is 1 at the sector's mean."
        )
    return mean_pd if is_shared else fitted


def _mean_over(own: RateHistory, shift: RateHistory) -> float | None:
    if own.calendar is None or shift.calendar is None:
        return None
    step = 365.25 if shift.calendar.are_years else shift.calendar.step or 1
    ours, theirs = own.calendar.periods(step), shift.calendar.periods(step)
    return float(own.rates[np.isin(ours, theirs)].mean()) if np.isin(theirs, ours).all() else None


def question_periods(model: Timeline | None, shift: RateHistory) -> None:
    matrices = shift.calendar
    if model is None or not model.is_calendar or matrices is None:
        return
    # Some years may lack a matrix, so the nearest two tell the period.
    pair = np.argmin(np.diff(matrices.times[matrices.order]))
    matrices = matrices.take([0] if matrices.are_years else matrices.order[pair : pair + 2])
    if not model.has_step_of(matrices):
        warn(
            f"The model's periods are {model.describe_step()}, but the shift was fitted to matrices that are "
            f"{matrices.describe_step()}, and each period applies one whole matrix. Fit both at one frequency, "
            "for example with matrix.power('1/4') for each year."
        )
