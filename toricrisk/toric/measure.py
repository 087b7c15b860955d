"""What the queries of a fit need from a solved model, whichever way it was solved."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic import Arithmetic, Scalar

Fixed: TypeAlias = tuple[tuple[int, int], ...]
"""An event: sorted pairs of a firm's position and its state, 1 for default."""


class Measure(ABC):
    """A law on states, in one arithmetic. T(w) lists the features: firms, then links.

    `units` holds each firm's loss on default as a whole number, and L is their sum over the defaulters.
    """

    @property
    @abstractmethod
    def moments(self) -> np.ndarray:
        """E[T]."""

    @abstractmethod
    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        """Return Cov(T, direction . T)."""

    @abstractmethod
    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return P(L = k) for each k of `points`, which holds every possible value in increasing order."""

    @abstractmethod
    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        """Return above * E[T; L > threshold] + at * E[T; L = threshold]."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """Return independent draws, one a row."""


class Solved(ABC):
    """The law that matches some marginals. With balls, every answer encloses the true one."""

    def smallest_resolved(self) -> float:
        """Return the size below which a float64 parameter or log odds ratio has fewer than nine digits."""
        return 1e-3

    @abstractmethod
    def measure(self, K: Arithmetic, given: Fixed = (), *, by_state: bool = False) -> Measure:
        """Return the law given an event. `by_state` asks for one whose `points` may have gaps."""

    @abstractmethod
    def parameters(self, K: Arithmetic) -> np.ndarray:
        """Return eta; the entries that have a `limit` are arbitrary."""

    @abstractmethod
    def parameter(self, K: Arithmetic, feature: int) -> Scalar:
        """Return one eta, which `limit` has found to be finite."""

    @abstractmethod
    def limit(self, feature: int) -> sympy.Expr | None:
        """Return oo, -oo or nan for a parameter that has no finite value on the boundary, else None."""

    @abstractmethod
    def solve_covariance(self, K: Arithmetic, vector: np.ndarray) -> np.ndarray:
        """Return the inverse of Cov(T), under the unconditional law, times `vector`."""


class SolvedGraph(Solved):
    """A solved model whose states are firms' defaults."""

    @abstractmethod
    def is_possible(self, event: Fixed) -> bool:
        """Say whether an event has a positive probability."""

    @abstractmethod
    def chance(self, K: Arithmetic, event: Fixed, given: Fixed = ()) -> Scalar:
        """Return P(event, given another that it includes); an exact zero if it is impossible."""

    @abstractmethod
    def state_probabilities(self, K: Arithmetic, given: Fixed = ()) -> np.ndarray:
        """Return all 2^M probabilities in binary order, the first firm most significant."""
