"""Binomial counts in groups, where the rows of a group share one standard normal z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_MOST_STEPS = 200


class Terms(NamedTuple):
    """Each row's log likelihood, without its binomial coefficient, and two derivatives in its index."""

    logs: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray


Link = Callable[[np.ndarray, np.ndarray, np.ndarray], Terms]
"""Takes the numbers of events and of other trials, and the index."""


def logit(events: np.ndarray, others: np.ndarray, index: np.ndarray) -> Terms:
    size, is_high = np.abs(index), index > 0
    odds, trials, unlikely = np.exp(-size), events + others, np.where(is_high, others, events)
    small = odds / (1 + odds)
    surprise = unlikely - trials * small
    logs = -trials * np.log1p(odds) - unlikely * size
    return Terms(logs, np.where(is_high, -surprise, surprise), trials * small * (small - 1))


def probit(events: np.ndarray, others: np.ndarray, index: np.ndarray) -> Terms:
    def side(count: np.ndarray, z: np.ndarray, sign: int) -> np.ndarray:
        logs = log_ndtr(z)
        hazard = np.exp(-z * z / 2 - LOG_ROOT_TAU - logs)
        return count * np.array([logs, sign * hazard, -np.clip(hazard * (z + hazard), 0, 1)])

    return Terms(*(side(events, index, 1) + side(others, -index, -1)))


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A row's chance is the link of its index plus sigma z. Rows are sorted by `group`, which counts from 0."""

    link: Link
    events: np.ndarray
    others: np.ndarray
    group: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of each group."""
        return np.add.reduceat(values, self.starts, axis=0)

    def terms(self, index: np.ndarray, sigma: float, z: np.ndarray) -> Terms:
        """`z` has a row for each group and a column for each node; the terms have a row for each row."""
        return self.link(self.events[:, None], self.others[:, None], index[:, None] + sigma * z[self.group])

    def modes(
        self, index: np.ndarray, sigma: float, tolerance: float = 1e-10
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the likeliest z of each group, and the width of the peak there, as columns."""
        z = np.zeros((len(self.starts), 1))
        logs, slopes, bends = map(self.total, self.terms(index, sigma, z))
        high = np.sqrt(-2 * logs) + 1  # beyond it, the normal density alone is below the height at 0
        low, last = -high, 4 * high
        for _ in range(_MOST_STEPS):
            slope, curvature = sigma * slopes - z, 1 - sigma**2 * bends
            step = slope / curvature
            if np.abs(step * np.sqrt(curvature)).max() < tolerance:
                break
            # Newton's method can swing to and fro on such a curve, so bisect where it is not closing in.
            low, high = np.where(slope > 0, z, low), np.where(slope > 0, high, z)
            is_safe = (low <= z + step) & (z + step <= high) & (np.abs(step) <= np.maximum(last / 2, 1e-10))
            step = np.where(is_safe, step, (low + high) / 2 - z)
            z, last = z + step, np.abs(step)
            slopes, bends = map(self.total, self.terms(index, sigma, z)[1:])
        return z, curvature**-0.5
