"""The derivatives of a probability in the marginals: Cov(T)^-1 times the covariance of T and the event."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, NeedsMoreDigits, Scalar, cached
from toricrisk.distribution.quantile import FLOAT64_ERROR, FLOAT64_TAIL
from toricrisk.errors import InputError
from toricrisk.toric.keyed import Keyed
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.measure import Fixed, Solved

Event: TypeAlias = Callable[[Arithmetic], tuple[Scalar, np.ndarray]]
"""Gives an event's probability and E[T; event]."""

_MOMENT_ERROR = 1e-14


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of one probability in each marginal, the other PDs and joint probabilities held fixed.

    Attributes
    ----------
    pd : mapping by firm
    joint, default_correlation : mapping by link
    """

    pd: Mapping[Hashable, Any]
    joint: Mapping[Hashable, Any]
    default_correlation: Mapping[Hashable, Any]


def differentiate(
    event: Event | None,
    given: Fixed,
    solved: Solved,
    marginals: Marginals,
    multiplicities: np.ndarray,
    evaluate: Callable[[Callable[[Arithmetic], Any]], Any],
) -> Derivatives:
    """Differentiate the probability of an event given another; None stands for a certain or impossible one."""
    if any(solved.limit(feature) is not None for feature in range(len(marginals))):
        raise InputError(
            "These marginals lie on the boundary of what is feasible, where they cannot move freely, so "
            "there are no derivatives. Move them slightly inside it."
        )

    @cached
    def gradient(K: Arithmetic) -> np.ndarray:
        if event is None:
            return K.zeros(len(marginals))
        chance, within = event(K)
        expected = chance * solved.measure(K, given).moments
        covariance, counts = within - expected, K.array(multiplicities)
        slopes = solved.solve_covariance(K, covariance)
        if K is FLOAT64:  # see what the solve's residual and the terms' rounding do to the answer
            errors = (within + expected) * np.random.default_rng(0).normal(0, _MOMENT_ERROR, len(within))
            errors += 10 * (covariance - solved.measure(K).covariance_times(slopes))
            noise = np.abs(solved.solve_covariance(K, errors) * counts).max()
            if chance < FLOAT64_TAIL or not noise < FLOAT64_ERROR * np.abs(slopes * counts).max():
                raise NeedsMoreDigits
        return slopes * counts

    def entry(feature: int, factor: Any = 1) -> Any:
        return evaluate(lambda K: gradient(K)[feature] * K.number(factor))

    firms, links = len(marginals.names), marginals.link_names
    return Derivatives(
        Keyed(marginals.names, entry),
        Keyed(links, lambda link: entry(firms + link), pairs=True),
        Keyed(links, lambda link: entry(firms + link, marginals.spread(link)), pairs=True),
    )
