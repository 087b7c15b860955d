"""A toric law's loss jointly with each member's."""

from collections.abc import Callable

import numpy as np

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar
from toricrisk.distribution import IntegerLaw
from toricrisk.joint.shares import Joint
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.measure import Measure, step_payoff

# A float64 covariance this much smaller than the product of the means has lost too many digits.
_CANCELLED = 1e-5


class ToricJoint(Joint):
    """``measure(K, grid)`` gives the law of the states. Those of the `certain` members do not vary."""

    def __init__(
        self,
        measure: Callable[..., Measure],
        grid: LossGrid,
        law: Callable[[], IntegerLaw],
        certain: list[int],
    ) -> None:
        super().__init__(law, grid.unit)
        self._measure, self._grid, self._certain = measure, grid, certain
        self._losses, self._members = grid.severities, slice(len(grid.units))

    def means(self, K: Arithmetic) -> np.ndarray:
        return self._measure(K).moments[self._members] * self._losses.moments(K, 1)

    def covariances(self, K: Arithmetic) -> np.ndarray:
        measure = self._measure(K)
        loss = K.zeros(len(measure.moments))
        loss[self._members] = self._losses.moments(K, 1)
        loss[self._certain] = K.number(0)
        covariances = measure.covariance_times(loss)
        if K is FLOAT64:
            products = measure.moments * (measure.moments @ loss)
            if np.any((np.abs(covariances) <= _CANCELLED * products) & (loss > 0)):
                raise NeedsMoreDigits
        parts = (covariances * loss)[self._members]
        if not self._losses.is_certain:
            return parts + measure.moments[self._members] * self._losses.variances(K)
        # On the boundary the loss may be constant although its parts vary, which only the law shows exactly.
        is_constant = isinstance(K, Balls) and parts.sum().contains(0) and self.law.variance(K).is_zero()
        return K.zeros(len(parts)) if is_constant else parts

    def tail_means(self, K: Arithmetic, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        grid, measure = self._grid, self._measure(K, self._grid)
        if self._losses.is_certain:
            return measure.tail_moments(grid.units, threshold, above, at)[self._members] * K.array(grid.units)
        return measure.shared_moments(self._losses, step_payoff(K, len(grid.points), threshold, above, at))[1]
