"""A solved calibration problem, at whatever precision is asked of it."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from flint import arb

from toricrisk.arithmetic import FLOAT64, Arithmetic, Balls, NeedsMoreDigits, Scalar, cached, working_bits
from toricrisk.arithmetic.balls import widened
from toricrisk.joint.evidence import Fixed
from toricrisk.toric.calibration.certificate import Box, certify, stiffness
from toricrisk.toric.calibration.engine import Engine, Evaluation
from toricrisk.toric.calibration.newton import Approximation, approximate
from toricrisk.toric.calibration.numerics import as_balls, centres, log2_size, on_balls
from toricrisk.toric.calibration.problem import MomentProblem
from toricrisk.toric.measure import Solved
from toricrisk.tracing import begin_solution

# A float64 fit whose log probabilities may be further off than this is polished in balls.
_FLOAT64_ERROR = math.log2(5e-10)
_POLISHED_BITS = 44
_KEPT_CONDITIONS = 8
_PARAMETER_ERROR = 2e-10  # with room for an estimate that falls short


class Summed(Solved):
    """A law whose parameters are known, with the engine that sums its states."""

    def __init__(self) -> None:
        self._conditioned: dict[tuple[Arithmetic, Fixed, Engine], Evaluation] = {}
        self._eta = cached(self._parameters)
        self.evaluation = cached(self._evaluation)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_conditioned": {}}  # balls do not pickle; they are found again

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The engine on the states that can occur."""

    @property
    @abstractmethod
    def active(self) -> np.ndarray:
        """The features that are independent on those states."""

    @abstractmethod
    def _parameters(self, K: Arithmetic) -> np.ndarray: ...

    @abstractmethod
    def _is_rough(self) -> bool:
        """Say whether float64 is too coarse to solve with the Hessian."""

    def parameters(self, K: Arithmetic) -> np.ndarray:
        return self._eta(K)

    def _evaluation(self, K: Arithmetic) -> Evaluation:
        return self.engine.at(K, self.parameters(K))

    def _summing(self, by_state: bool) -> Engine:
        return self.engine

    def _engine(self, given: Fixed, by_state: bool = False) -> Engine:
        engine = self._summing(by_state)
        return engine.on(replace(engine.support, given=given)) if given else engine

    def measure(self, K: Arithmetic, given: Fixed = (), *, by_state: bool = False) -> Evaluation:
        key = (K, given, self._summing(by_state))
        if not given and key[2] is self.engine:
            return self.evaluation(K)
        if (point := self._conditioned.get(key)) is None:
            if len(self._conditioned) >= _KEPT_CONDITIONS:
                self._conditioned = {}
            point = self._conditioned[key] = self._engine(given, by_state).at(K, self.parameters(K))
        return point

    def is_possible(self, event: Fixed) -> bool:
        if self.engine.support.is_whole:
            return True
        return self._engine(event).maximum(np.zeros(len(self.engine.spans))) == 0

    def _log_weight(self, K: Arithmetic, event: Fixed) -> Scalar:
        return self._engine(event).at(K, self.parameters(K)).log_z

    def chance(self, K: Arithmetic, event: Fixed, given: Fixed = ()) -> Scalar:
        if not self.is_possible(event):
            return K.number(0)
        return K.at_most_one(K.exp(self._log_weight(K, event) - self.measure(K, given).log_z))

    def solve_covariance(self, K: Arithmetic, vector: np.ndarray) -> np.ndarray:
        point, active = self.evaluation(K), self.active
        if not isinstance(K, Balls):
            if self._is_rough():
                raise NeedsMoreDigits
            return point.solver(active, 1e-13)(vector)
        with working_bits(K.bits):
            if self.engine.solves_directly or self._is_rough():
                solve = point.solver(active, 1e-30)
            else:
                solve = on_balls(self.evaluation(FLOAT64).solver(active, 1e-13))
            solution, residual = K.zeros(len(vector)), vector
            for _ in range(K.bits // 8):
                if log2_size(centres(residual)) <= log2_size([entry.rad() for entry in residual]) + 2:
                    break
                solution = centres(solution + solve(centres(residual)))
                residual = vector - point.covariance_times(solution)
            # The error e has max|e|^2 <= kappa e . residual.
            error = stiffness(point, active) * np.abs(residual).sum()
            return np.array([widened(entry, error) for entry in solution])


class Solution(Summed):
    """Parameters by Newton's method: polished for float64, and in a proved box for balls."""

    def __init__(self, problem: MomentProblem) -> None:
        super().__init__()
        self.problem = problem
        self._near: Approximation | None = None
        self._box: Box | None = None
        start = begin_solution(self)
        self._start = (
            as_balls(np.asarray(start))
            if start is not None and len(start) == len(problem.marginals)
            else None
        )

    def stored(self) -> np.ndarray | None:
        """Return the best parameters so far. They only save a later fit its steps: it checks and proves its own."""
        return self._box.centre if self._box else self._near.eta if self._near else None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_near": None, "_box": None, "_start": None}

    @property
    def engine(self) -> Engine:
        return self.problem.engine

    @property
    def active(self) -> np.ndarray:
        return self.problem.active

    def settle(self) -> Approximation | None:
        """Find the solution, or raise if there is none."""
        if self._near is None:
            self._near = approximate(self.problem, None if self._start is None else self._start.astype(float))
        return self._near

    def _prove(self, bits: int) -> Box:
        near = self.settle()
        assert near is not None
        start = near.eta if self._box is None else self._box.centre
        if self._box is None and self._start is not None and log2_size(self._start - as_balls(start)) < -30:
            start = self._start
        self._box = certify(self.problem, near, start, bits)
        return self._box

    def _is_rough(self) -> bool:
        near = self.settle()
        return near is not None and (near.point is None or near.error > _FLOAT64_ERROR)

    def _parameters(self, K: Arithmetic) -> np.ndarray:
        if not isinstance(K, Balls):
            return self._prove(_POLISHED_BITS).centre.astype(float) if self._is_rough() else self._near.eta  # type: ignore[union-attr]
        box = self._prove(K.bits - 16)
        eta = box.centre.copy()
        eta[self.problem.active] += arb(0, box.radius)
        return eta

    def smallest_resolved(self) -> float:
        near, least = self.settle(), super().smallest_resolved()
        return (
            least if near is None or self._is_rough() else max(least, 2**near.worst_term / _PARAMETER_ERROR)
        )

    def parameter(self, K: Arithmetic, feature: int) -> Scalar:
        value = self.parameters(K)[feature]
        K.escalate_if(lambda: abs(value) * self.problem.engine.spans[feature] < self.smallest_resolved())
        return value

    def limit(self, feature: int) -> sympy.Expr | None:
        if sign := int(np.sign(self.problem.face.normal[feature])):
            return sympy.nan if self._can_oppose(feature, sign) else sign * sympy.oo
        return sympy.nan if feature in self.problem.dependent else None

    def _can_oppose(self, feature: int, sign: int) -> bool:
        """Say whether the face can also be reached with this parameter running against the normal's sign."""
        return False
