"""A law whose parameters are stated, behind the interface that a fit's queries use."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic, NeedsMoreDigits, Scalar
from toricrisk.errors import LimitError
from toricrisk.joint.evidence import Fixed
from toricrisk.toric.algebra.linear_solve import solved
from toricrisk.toric.calibration.dense import DenseEngine
from toricrisk.toric.calibration.engine import LARGEST_ENERGY, Engine
from toricrisk.toric.calibration.graph_solution import SummedGraph
from toricrisk.toric.calibration.sector import SectorEngine
from toricrisk.toric.calibration.solution import Summed
from toricrisk.toric.exact_solution import ExactMeasure
from toricrisk.toric.exact_sums import ExactCounts, GraphWeights
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.stated import Stated

_MAX_EXACT_FEATURES = 40


class StatedSolution(Summed):
    """Floats and balls go through the engine of a fit. SymPy's values have sums of their own."""

    def __init__(self, stated: Stated, engine: Engine) -> None:
        super().__init__()
        self._stated, self._whole = stated, engine
        self._exact: dict[Fixed, Any] = {}

    @property
    def engine(self) -> Engine:
        return self._whole

    @property
    def active(self) -> np.ndarray:
        return np.arange(len(self._stated))

    def _parameters(self, K: Arithmetic) -> np.ndarray:
        eta = K.array(self._stated.eta)
        # Large parameters may cancel each other, and leave only their rounding.
        limit = LARGEST_ENERGY * (1 if isinstance(self.engine, DenseEngine) else 10)
        K.escalate_if(lambda: np.abs(eta) @ self.engine.spans > limit)
        return eta

    def parameter(self, K: Arithmetic, feature: int) -> Scalar:
        return K.number(self._stated.eta[feature])

    def limit(self, feature: int) -> None:
        return None

    def smallest_resolved(self) -> float:
        return max(super().smallest_resolved(), 2e-6 * np.abs(self.parameters(FLOAT64)) @ self.engine.spans)

    def _is_rough(self) -> bool:
        try:
            shares = self.evaluation(FLOAT64).moments / self.engine.spans
        except NeedsMoreDigits:
            return True
        firms, pairs = shares[self._stated.ends], shares[len(self._stated.names) :]
        is_tied = np.any(firms - pairs < 1e-5 * pairs) or np.any(1 - firms.sum(axis=0) + pairs < 1e-5)
        return bool(is_tied or shares.min() < 1e-100 or shares.max() > 1 - 1e-5)

    def _exact_measure(self, given: Fixed) -> Any:
        assert isinstance(self.engine, SectorEngine)
        return ExactCounts(self.engine, self._stated.theta, given)

    def measure(self, K: Arithmetic, given: Fixed = (), *, by_state: bool = False) -> Any:
        if K != EXACT:
            return super().measure(K, given, by_state=by_state)
        if given not in self._exact:
            self._exact[given] = self._exact_measure(given)
        return self._exact[given]

    def total(self, K: Arithmetic, given: Fixed = ()) -> Scalar:
        """Return the weight of the states in which an event holds."""
        return self.measure(K, given).total if K == EXACT else K.exp(self.measure(K, given).log_z)

    def chance(self, K: Arithmetic, event: Fixed, given: Fixed = ()) -> Scalar:
        return self.total(K, event) / self.total(K, given) if K == EXACT else super().chance(K, event, given)

    def solve_covariance(self, K: Arithmetic, vector: np.ndarray) -> np.ndarray:
        if K != EXACT:
            return super().solve_covariance(K, vector)
        if (count := len(vector)) > _MAX_EXACT_FEATURES:
            raise LimitError(
                f"Exact derivatives in the marginals are limited to {_MAX_EXACT_FEATURES} firms and links. "
                "Ask for digits, or differentiate a formula in its parameters."
            )
        covariance = self.measure(K).covariance
        upper = {(i, j): covariance(i, j) for i in range(count) for j in range(i, count)}
        matrix = sympy.Matrix(count, count, lambda i, j: upper[min(i, j), max(i, j)])
        return K.array(solved(matrix, sympy.Matrix(vector)))


class StatedGraph(StatedSolution, SummedGraph):
    def __init__(self, graph: FirmGraph, stated: Stated, engine: Engine) -> None:
        super().__init__(stated, engine)
        self._graph = graph

    @cached_property
    def _weights(self) -> GraphWeights:
        return GraphWeights(len(self._graph), self._graph.links, self._stated.theta)

    def _exact_measure(self, given: Fixed) -> ExactMeasure:
        return ExactMeasure(self._graph, self._weights, None, given)

    def state_probabilities(self, K: Arithmetic, given: Fixed = ()) -> np.ndarray:
        if K == EXACT:
            return self.measure(K, given).state_table().ravel()
        return super().state_probabilities(K, given)
