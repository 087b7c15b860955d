"""A user's law of a PD or an intensity, and means over it in any arithmetic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import sympy

from toricrisk.arithmetic import Arithmetic, between, probability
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

    def moment(self, K: Arithmetic, order: int) -> Any:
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

    def mean_of(self, K: Arithmetic, weighted_sum: WeightedSum, count: int = 1) -> Any:
        return weighted_sum(K.array(self.weights), K.array(self.values), K.array(1 - x for x in self.values))

    def variance(self, K: Arithmetic) -> Any:
        pairs = list(zip(self.weights, self.values, strict=True))
        mean = sum(weight * x for weight, x in pairs)
        return K.number(sum(weight * (x - mean) ** 2 for weight, x in pairs))


def mixing_of(law: Any, name: str, high: int | None) -> Mixing:
    """Read a mapping, a number, an expression in a SymPy random variable, or a frozen SciPy law."""
    from toricrisk.mixture.densities import SciPyDensity, SymPyDensity

    if isinstance(law, Mixing):
        return law
    if hasattr(law, "items"):
        return Scenarios(law, name, high)
    if hasattr(law, "logpdf") and hasattr(law, "dist"):
        return SciPyDensity(law, name, math.inf if high is None else high)
    if isinstance(law, sympy.Expr) and not law.is_Number:
        from sympy.stats import density
        from sympy.stats.rv import random_symbols

        variables = random_symbols(law)
        if len(variables) == 1 and variables[0].pspace.is_Continuous:
            return SymPyDensity(law, variables[0], name, high)
        if variables and all(variable.pspace.is_Finite for variable in variables):
            return Scenarios(dict(density(law)), name, high)
        if variables:
            raise InputError(
                f"{name} is {shown(law)}, but must depend on one continuous random variable, or only on "
                "finite ones."
            )
    elif not isinstance(law, str | sympy.Number) and not np.isscalar(law) and not hasattr(law, "real"):
        raise InputError(
            f"{name} is {shown(law)}. Give a mapping from values to probabilities, an expression in a "
            "sympy.stats variable, or a frozen continuous law of scipy.stats."
        )
    return Scenarios({between(law, name, 0, high): 1}, name, high)
