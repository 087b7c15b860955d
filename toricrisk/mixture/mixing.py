"""A user's law of a PD or an intensity, and means over it in any arithmetic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
from flint import acb

from toricrisk.arithmetic import FLOAT64, Arithmetic, Scalar, between, probability
from toricrisk.arithmetic.gauss import log_upper
from toricrisk.errors import InputError, shown

WeightedSum: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
"""Takes weights, values and one minus the values, and returns the weighted sum of some function."""

_WEIGHT_SLACK = Fraction(1, 10**12)


class Averaged(NamedTuple):
    """A function f of the value, or a table of them, with the bounds that a proof of its mean needs."""

    weighted_sum: WeightedSum
    log_size: Callable[[acb, acb], Any]
    """Bounds ln |f| on complex balls of the value and of one minus the value."""
    sharpness: int = 1
    """It is no sharper than the likelihood of this many defaults."""
    envelope: Callable[[sympy.Expr], sympy.Expr] | None = None
    """On real values |f| is at most exp(`log_scale`); or beyond 1, that times this formula."""
    log_scale: float = 0


def power_of(order: int) -> Averaged:
    return Averaged(
        lambda weights, x, rest: np.sum(weights * x**order),
        lambda x, rest: order * log_upper(x) if order else 0.0,
        order,
        (lambda x: 1 + x**order) if order else None,
    )


def out_of_range(name: str, value: float) -> InputError:
    allowed = "be negative" if value < 0 else "exceed 1"
    return InputError(f"The {name} can be {value:.6g} under this law, but must never {allowed}.")


class Mixing(ABC):
    """The law of a value that is at least 0, and at most 1 if it is a PD."""

    parameters: tuple[sympy.Expr, ...] = ()
    is_zero = False

    @abstractmethod
    def mean_of(self, K: Arithmetic, f: Averaged) -> Any:
        """Return the mean of a function of the value."""

    def moment(self, K: Arithmetic, order: int) -> Scalar:
        """Return the mean of a power of the value."""
        return self.mean_of(K, power_of(order))

    def variance(self, K: Arithmetic) -> Scalar:
        """Return the variance of the value."""
        mean = self.moment(K, 1)
        if K is not FLOAT64:
            return self.moment(K, 2) - mean**2
        square = Averaged(
            lambda weights, x, rest: np.sum(weights * (x - mean) * (x - mean)),
            lambda x, rest: 2 * log_upper(x - float(mean)),
            envelope=lambda x: 1 + x**2,
            log_scale=2 * math.log1p(mean),
        )
        variance = self.mean_of(K, square)
        K.escalate_if(lambda: variance < 1e-12 * mean * mean)  # the rounding of the values then shows
        return variance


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

    def mean_of(self, K: Arithmetic, f: Averaged) -> Scalar:
        return f.weighted_sum(
            K.array(self.weights), K.array(self.values), K.array(1 - x for x in self.values)
        )

    def variance(self, K: Arithmetic) -> Scalar:
        pairs = list(zip(self.weights, self.values, strict=True))
        mean = sum(weight * x for weight, x in pairs)
        return K.number(sum(weight * (x - mean) ** 2 for weight, x in pairs))
