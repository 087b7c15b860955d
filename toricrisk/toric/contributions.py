"""Each member's share of a risk figure, for one unit of its own loss."""

from fractions import Fraction

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits
from toricrisk.distribution import FiniteLaw
from toricrisk.distribution.grid import integer_array
from toricrisk.toric.measure import Measure

MEASURES = ("mean", "std", "value_at_risk", "expected_shortfall")

# A float64 covariance this much smaller than the product of the means has lost too many digits.
_CANCELLED = 1e-5


def std_shares(
    K: Arithmetic, measure: Measure, units: np.ndarray, law: FiniteLaw, features: int, certain: list[int]
) -> np.ndarray:
    """Return the covariances with the loss over its standard deviation; `certain` members do not vary."""
    loss = np.concatenate([K.array(units), K.zeros(features - len(units))])
    loss[certain] = K.number(0)
    covariances = measure.covariance_times(loss)
    covariances[certain] = K.number(0)
    if K is FLOAT64:
        products = measure.moments * (measure.moments @ loss)
        if np.any((np.abs(covariances) <= _CANCELLED * products) & (loss > 0)):
            raise NeedsMoreDigits
    variance = covariances @ loss
    # On the boundary the loss may be constant although its parts vary, which only the law shows exactly.
    if isinstance(K, Balls) and variance.contains(0) and law.variance(K).is_zero():
        return K.zeros(features)
    return covariances if variance == 0 else covariances / K.sqrt(variance)


def quantile_shares(
    K: Arithmetic, measure: Measure, units: np.ndarray, law: FiniteLaw, threshold: int
) -> np.ndarray:
    """Return the mean defaults given that the loss is `threshold`."""
    atom = law.mass(K, integer_array([threshold]))[0]
    return measure.tail_moments(units, threshold, K.number(0), 1 / atom)


def shortfall_shares(
    K: Arithmetic, measure: Measure, units: np.ndarray, law: FiniteLaw, threshold: int, level: Fraction
) -> np.ndarray:
    """Return the mean defaults above `level`, where the atom at the VaR counts for its part above it."""
    beyond, atom = (table(K, integer_array([threshold]))[0] for table in (law.above, law.mass))
    above = 1 / K.number(1 - level)
    at = (1 - beyond * above) / atom
    return measure.tail_moments(units, threshold, above, max(at, 0) if K is FLOAT64 else at)
