"""The derivatives of a probability in the marginals: Cov(T)^-1 times the covariance of T and the event."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar, Value, cached
from toricrisk.distribution.quantile import FLOAT64_ERROR, FLOAT64_TAIL
from toricrisk.errors import InputError
from toricrisk.joint.evidence import Fixed
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.marginals import Members
from toricrisk.toric.measure import MOMENT_ERROR, Solved
from toricrisk.tracing import Traced

Event: TypeAlias = Callable[[Arithmetic], tuple[Scalar, np.ndarray]]
"""Gives an event's probability and E[T; event]."""
Evaluate: TypeAlias = Callable[[Callable[[Arithmetic], Any]], Any]


@dataclass(frozen=True)
class Derivatives(Traced):
    """The derivatives of one probability in each marginal, the other PDs and joint probabilities held fixed.

    Attributes
    ----------
    pd : mapping by firm
    joint, default_correlation : mapping by link
    """

    pd: Mapping[Hashable, Any]
    joint: Mapping[Hashable, Any]
    default_correlation: Mapping[Hashable, Any]


class Gradient:
    """The derivatives of the probability of an event, given another; None is a certain or impossible event."""

    def __init__(
        self,
        event: Event | None,
        given: Fixed,
        solved: Solved,
        marginals: Members,
        multiplicities: np.ndarray,
    ) -> None:
        if any(solved.limit(feature) is not None for feature in range(len(marginals))):
            raise InputError(
                "These marginals lie on the boundary of what is feasible, where they cannot move freely, so "
                "there are no derivatives. Move them slightly inside it."
            )
        self._event, self._given, self._solved = event, given, solved
        self._marginals, self._multiplicities = marginals, multiplicities
        self._slopes = cached(self._solve)

    def _solve(self, K: Arithmetic) -> np.ndarray:
        if self._event is None:
            return K.zeros(len(self._marginals))
        solved, (chance, within) = self._solved, self._event(K)
        expected = chance * solved.measure(K, self._given).moments
        covariance, counts = within - expected, K.array(self._multiplicities)
        slopes = solved.solve_covariance(K, covariance)
        if K is FLOAT64:  # see what the solve's residual and the terms' rounding do to the answer
            errors = (within + expected) * np.random.default_rng(0).normal(0, MOMENT_ERROR, len(within))
            errors += 10 * (covariance - solved.measure(K).covariance_times(slopes))
            noise = np.abs(solved.solve_covariance(K, errors) * counts).max()
            if chance < FLOAT64_TAIL or not noise < FLOAT64_ERROR * np.abs(slopes * counts).max():
                raise NeedsMoreDigits
        return slopes * counts

    def _entry(self, evaluate: Evaluate, offset: int, by_correlation: bool, number: int) -> Value:
        def kernel(K: Arithmetic) -> Scalar:
            slope = self._slopes(K)[offset + number]
            return slope * self._marginals.deviations(K, number, self._solved) if by_correlation else slope

        return evaluate(kernel)

    def read(self, evaluate: Evaluate) -> Derivatives:
        """Return the mappings, whose values `evaluate` computes when they are read."""
        firms, links = self._marginals.names, self._marginals.link_names
        return Derivatives(
            Keyed(firms, partial(self._entry, evaluate, 0, False)),
            Keyed(links, partial(self._entry, evaluate, len(firms), False), pairs=True),
            Keyed(links, partial(self._entry, evaluate, len(firms), True), pairs=True),
        )
