"""What the queries of a fit need from a solved model, whichever way it was solved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar, working_bits
from toricrisk.joint.evidence import Fixed
from toricrisk.portfolio.severities import Severities
from toricrisk.toric import shared_losses

MOMENT_ERROR = 1e-14
"""The relative error that a float64 moment is taken to have."""


def step_payoff(K: Arithmetic, points: int, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
    """Return, for each loss from 0 on, `at` on the threshold and `above` beyond it."""
    return np.array([K.number(0), at, above], dtype=K.dtype)[1 + np.sign(np.arange(points) - threshold)]


class Measure(ABC):
    """A law on states, in one arithmetic. T(w) lists the features: firms, then links.

    `units` holds each firm's loss on default as a whole number, and L is their sum over the defaulters.
    """

    K: Arithmetic
    links: Sequence[tuple[int, int]]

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

    def forest_variance(self, amounts: Mapping[int, Any]) -> sympy.Expr | None:
        """Return the variance of the sum of the defaulters' amounts, if a forest gives it a short formula."""
        return None

    def state_table(self) -> np.ndarray:
        """Return the probabilities, with an axis for each member's number of defaults."""
        raise NotImplementedError

    def shared_masses(self, severities: Severities) -> np.ndarray:
        """Return the law of L from 0 on, where each default's loss is a law."""
        return shared_losses.masses(self.K, self.state_table(), severities)

    def shared_moments(self, severities: Severities, payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return E[T payoff[L]] for that L, and E[X payoff[L]] for each member's loss X."""
        return shared_losses.moments(self.K, self.state_table(), self.links, severities, payoff)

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

    def draw(self, given: Fixed, rng: np.random.Generator, samples: int) -> np.ndarray:
        """Return independent draws given an event, in balls where float64 cannot hold the law."""
        try:
            return self.measure(FLOAT64, given).sample(rng, samples)
        except NeedsMoreDigits:
            with working_bits(256) as K:
                return self.measure(K, given).sample(rng, samples)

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

    @abstractmethod
    def is_possible(self, event: Fixed) -> bool:
        """Say whether an event has a positive probability."""

    @abstractmethod
    def chance(self, K: Arithmetic, event: Fixed, given: Fixed = ()) -> Scalar:
        """Return P(event, given another that it includes); an exact zero if it is impossible."""


class SolvedGraph(Solved):
    """A solved model whose states are firms' defaults."""

    @abstractmethod
    def state_probabilities(self, K: Arithmetic, given: Fixed = ()) -> np.ndarray:
        """Return all 2^M probabilities in binary order, the first firm most significant."""
