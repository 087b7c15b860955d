"""A user's law of a PD or an intensity, and means over it in any arithmetic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic import Arithmetic, Scalar, between, probability
from toricrisk.errors import InputError, shown

WeightedSum: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
"""Takes weights, values and one minus the values, and returns the weighted sum of some function."""

_WEIGHT_SLACK = Fraction(1, 10**12)


class Mixing(ABC):
    """The law of a value that is at least 0, and at most 1 if it is a PD."""

    parameters: tuple[sympy.Expr, ...] = ()
    is_zero = False

    @abstractmethod
    def mean_of(self, K: Arithmetic, weighted_sum: WeightedSum, count: int = 1) -> Any:
        """Return the mean of a function that is no sharper than the likelihood of `count` defaults."""

    def moment(self, K: Arithmetic, order: int) -> Scalar:
        """Return the mean of a power of the value."""
        return self.mean_of(K, lambda weights, x, rest: np.sum(weights * x**order), order)

    @abstractmethod
    def variance(self, K: Arithmetic) -> Any:
        """Return the variance of the value. It may cancel in float64."""


class Scenarios(Mixing):
    """Finitely many values, each with its probability."""

    def __init__(self, law: Any, name: str, high: int | None) -> None:
        pairs = [
            (between(x, name, 0, high), probability(weight, f"The probability of {name} {shown(x)}"))
            for x, weight in law.items()
        ]
        total = sympy.Add(*(weight for _, weight in pairs))
        slack = _WEIGHT_SLACK if any(isinstance(weight, float) for _, weight in law.items()) else 0
        if not (abs(total - 1) <= slack if total.is_Rational else sympy.simplify(total) == 1):
            raise InputError(f"The probabilities of the {name} sum to {shown(total)}, not 1. Rescale them.")
        scale = total if total.is_Rational else 1
        self.values, self.weights = zip(*((x, w / scale) for x, w in pairs if w != 0), strict=True)
        self.parameters = (*self.values, *self.weights)
        self.is_zero = all(x == 0 for x in self.values)

    def mean_of(self, K: Arithmetic, weighted_sum: WeightedSum, count: int = 1) -> Scalar:
        return weighted_sum(K.array(self.weights), K.array(self.values), K.array(1 - x for x in self.values))

    def variance(self, K: Arithmetic) -> Scalar:
        pairs = list(zip(self.weights, self.values, strict=True))
        mean = sum(weight * x for weight, x in pairs)
        return K.number(sum(weight * (x - mean) ** 2 for weight, x in pairs))
