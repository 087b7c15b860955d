"""The first probabilities of a law in float64, with a bound on the error of whatever is read from them."""

import math
from bisect import bisect_left
from functools import cached_property
from operator import neg
from typing import Literal, TypeAlias

import numpy as np

Question: TypeAlias = Literal["mass", "at_most", "above", "excess"]


class Masses:
    """Masses that are each right to rounding; `log_rest` bounds ln P(N >= len(masses))."""

    def __init__(self, masses: np.ndarray, log_rest: float) -> None:
        self.masses, self.rest = masses, math.exp(log_rest)

    def __len__(self) -> int:
        return len(self.masses)

    @cached_property
    def above(self) -> np.ndarray:
        sums = np.zeros(len(self))
        np.cumsum(self.masses[:0:-1], out=sums[-2::-1])
        return sums

    @cached_property
    def at_most(self) -> np.ndarray:
        return np.minimum(np.cumsum(self.masses), 1)

    def crossing(self, question: Question, target: float) -> int:
        """Return about where the cdf rises to `target`, or where the tail falls to it."""
        if question == "at_most":
            return int(np.searchsorted(self.at_most, target))
        return bisect_left(self.above, -target, key=neg)

    def _values(self, question: Question, k: np.ndarray) -> np.ndarray:
        if question == "excess":  # asked at one point at a time, so not worth a table
            return np.array([self.above[point:].sum() for point in k])
        return (self.masses if question == "mass" else getattr(self, question))[k]

    def _cut_off(self, question: Question) -> float:
        """Bound what the masses beyond the table would add."""
        return {"above": self.rest, "excess": 2 * len(self) * self.rest}.get(question, 0.0)

    def read(self, question: Question, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the answers at points inside the table, and bounds on their errors."""
        values = self._values(question, k)
        errors = np.full(len(k), self._cut_off(question))
        if question == "above":
            left = self.at_most[k] < 0.5
            return np.where(left, 1 - self.at_most[k], values), np.where(left, 0, errors)
        return values, errors
