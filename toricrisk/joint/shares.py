"""The one protocol between a model and its risk contributions, and those contributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from toricrisk.arithmetic import (
    Arithmetic,
    Kernel,
    Number,
    Precision,
    Scalar,
    cached,
    choice,
    evaluate,
)
from toricrisk.arithmetic.enclosure import SPARE_BITS
from toricrisk.arithmetic.precision import Enclosed
from toricrisk.distribution import IntegerLaw
from toricrisk.distribution.grid import integer_array
from toricrisk.distribution.law import exact_level
from toricrisk.distribution.quantile import FLOAT64_TAIL, quantile
from toricrisk.errors import InputError, PrecisionError, listed, shown, warn

MEASURES = ("mean", "std", "value_at_risk", "expected_shortfall")


class Joint(ABC):
    """The law of a loss L, in units, jointly with the parts X that it is the sum of."""

    def __init__(self, law: Callable[[], IntegerLaw], unit: Fraction) -> None:
        self._law, self.unit = law, unit

    @cached_property
    def law(self) -> IntegerLaw:
        """Made on demand, since a book may be too large for its law and not for its moments."""
        return self._law()

    def quantile(self, level: Fraction, precision: Precision) -> int:
        return quantile(self.law, level, precision)

    @abstractmethod
    def means(self, K: Arithmetic) -> np.ndarray:
        """Return E[X]."""

    @abstractmethod
    def covariances(self, K: Arithmetic) -> np.ndarray:
        """Return Cov(X, L)."""

    @abstractmethod
    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        """Return above * E[X; L > threshold] + at * E[X; L = threshold]."""


def level_of(measure: str, level: Number) -> Fraction:
    """Check a measure with its level; one that takes none gets 0."""
    is_moment = choice(measure, "measure", MEASURES) in ("mean", "std")
    if is_moment != (level is None):
        raise InputError(
            f"{shown(measure)} {'takes no level' if is_moment else 'needs a level, such as level=0.99'}."
        )
    return Fraction(0) if is_moment else exact_level(level, "()" if measure == "value_at_risk" else "[)")


def shares(joint: Joint, measure: str, level: Fraction, precision: Precision) -> Kernel:
    """Return the kernel of each part's contribution to a measure, in currency."""
    threshold = joint.quantile(level, precision) if level else 0

    def in_units(K: Arithmetic) -> np.ndarray:
        if measure == "std":
            covariances = joint.covariances(K)
            variance = covariances.sum() + K.number(0)
            return covariances if variance == 0 else covariances / K.sqrt(variance)
        if not level:
            return joint.means(K)
        law, point = joint.law, integer_array([threshold])
        atom = law.mass(K, point)[0]
        K.escalate_if(lambda: atom < FLOAT64_TAIL)
        if measure == "value_at_risk":
            return joint.tail_means(K, threshold, K.number(0), 1 / atom)
        # The shortfall takes only part of the atom at the VaR. The smaller side tells that part accurately.
        tail = K.number(1 - level)
        part = law.at_most(K, point)[0] - K.number(level) if 2 * level < 1 else tail - law.above(K, point)[0]
        return joint.tail_means(K, threshold, 1 / tail, K.at_least_zero(part) / atom / tail)

    return cached(lambda K: in_units(K) * K.number(joint.unit))


def each(
    kernel: Kernel, names: Sequence[Hashable], precision: Precision, spare_bits: int = SPARE_BITS
) -> np.ndarray:
    """Evaluate the parts' figures. One that cannot be told from 0 must not hide the others."""
    try:
        return evaluate(kernel, precision, spare_bits=spare_bits)
    except PrecisionError as error:
        if error.enclosure is None or not isinstance(precision, int):
            raise
    intervals = evaluate(kernel, Enclosed(precision), spare_bits=spare_bits)
    unknown = np.array([bool(span.inf <= 0 <= span.sup and span.measure > 0) for span in intervals])
    values = evaluate(
        lambda K: np.where(unknown, K.zeros(len(unknown)), kernel(K)), precision, spare_bits=spare_bits
    )
    values[unknown] = np.nan
    lost = listed(name for name, is_lost in zip(names, unknown, strict=True) if is_lost)
    warn(f"The share of {lost} cannot be told from 0, so it is NaN.")
    return values
