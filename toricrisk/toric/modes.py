"""The second mode, by which the toric model makes correlation among many firms."""

import math
from dataclasses import dataclass

import numpy as np

from toricrisk.errors import warn

_NOTABLE_MASS = 1e-12
_FEWEST_IN_MODE = 20


@dataclass(frozen=True)
class SecondMode:
    """A hump of the law of the number of defaults, beyond the one that most outcomes fall in.

    Attributes
    ----------
    defaults : int
        The likeliest count in it.
    above : int
        The least likely count between the two humps.
    probability : float
        The chance of more than `above` defaults.
    """

    defaults: int
    above: int
    probability: float

    @property
    def level(self) -> float:
        """The level at which the value at risk of the count jumps to this hump."""
        return 1 - self.probability


def find_second_mode(masses: np.ndarray) -> SecondMode | None:
    """Find the highest peak past the first valley that follows the first peak."""
    possible = np.flatnonzero(masses > 0)
    falling = np.flatnonzero(np.diff(masses[possible[0] :]) < -1e-9 * masses[possible[0] : -1]) + possible[0]
    if not len(falling):
        return None
    rising = np.flatnonzero(np.diff(masses[falling[0] :]) > 1e-9 * masses[falling[0] : -1]) + falling[0]
    if not len(rising):
        return None
    peak = int(rising[0] + 1 + masses[rising[0] + 1 :].argmax())
    valley = int(falling[0] + masses[falling[0] : peak].argmin())
    return SecondMode(peak, valley, float(masses[valley + 1 :].sum()))


def warn_of_second_mode(mode: SecondMode | None, firms: int, others: str) -> None:
    if mode is not None and mode.probability > _NOTABLE_MASS:
        warn(
            f"The toric law has a second mode at {mode.defaults:,} defaults of {firms:,} firms: more than "
            f"{mode.above:,} default with probability {mode.probability:.3g}. Quantiles jump when the level "
            f"reaches it. That is how this model makes correlation among many firms; compare {others}."
        )


def warn_if_unsampled(mode: SecondMode | None, samples: int, mean: float) -> None:
    """Samples that seldom meet the mode cannot show its spread. It counts if it adds 1% to a Poisson variance."""
    if mode is None or mode.probability * mode.defaults**2 <= mean / 100:
        return
    if (due := samples * mode.probability) < _FEWEST_IN_MODE:
        warn(
            f"Only about {due:.2g} of the {samples:,} samples fall in the second mode, at {mode.defaults:,} defaults, "
            "so the true error of a shortfall or a variance may be well above its standard error. "
            f"Draw {math.ceil(_FEWEST_IN_MODE / mode.probability):,} samples, or use losses()."
        )
