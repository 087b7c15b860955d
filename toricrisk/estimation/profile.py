"""Intervals of the values whose profile likelihood is within half a chi-squared quantile of the top."""

import math
from collections.abc import Callable
from functools import cache

from scipy.special import ndtri


def allowed_drop(level: float) -> float:
    return float(ndtri((1 - level) / 2) ** 2 / 2)


def profile_end(
    fall: Callable[[float], float], best: float, limit: float, step: float, level: float
) -> float:
    """Walk from `best` toward `limit`, by a first `step` with that sign; infinity if the end is beyond it.

    `fall` gives how far the profile at a value is below the top.
    """
    from scipy.optimize import brentq

    @cache
    def room(value: float) -> float:
        return math.sqrt(allowed_drop(level)) - math.sqrt(max(fall(value), 0))  # nearly linear

    inside, side, length = best, math.copysign(1, step), abs(step)
    while side * (limit - inside) > 0:
        trial = inside + side * min(length, side * (limit - inside))
        if room(trial) < 0:
            return float(brentq(room, inside, trial, xtol=1e-8)) if room(inside) > 0 else inside
        inside, length = trial, min(2 * length, max(1, abs(trial) / 2))
    return side * math.inf
