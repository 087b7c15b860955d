"""An exactly known law behind the interface that a fit's queries use."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Scalar
from toricrisk.errors import InputError, LimitError
from toricrisk.joint.evidence import Fixed
from toricrisk.progress import track
from toricrisk.toric.algebra.design import MAX_SYMBOLIC_FIRMS
from toricrisk.toric.algebra.glued import GluedLaw, Masses
from toricrisk.toric.algebra.linear_solve import LinearSolution
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.measure import Measure, SolvedGraph
from toricrisk.toric.roots.function import FittedRoot
from toricrisk.toric.roots.limits import ContinuedByLimit
from toricrisk.toric.state_sums import Weights

_MAX_SUMS = 20_000


def with_limits(value: sympy.Expr) -> sympy.Expr:
    """Let a fraction in fitted roots give its limit at the special values where it is 0/0."""
    is_exposed = value.free_symbols and not value.has(LinearSolution) and value.has(FittedRoot)
    return ContinuedByLimit.of(value) if is_exposed else value


class ExactMeasure(Measure):
    """The law given an event, in SymPy's arithmetic."""

    def __init__(
        self, graph: FirmGraph, law: Weights, marginals: list[sympy.Expr] | None, given: Fixed
    ) -> None:
        self._law, self._marginals, self._given = law, marginals, dict(given)
        self.K, self.links, self._firms = EXACT, graph.links, len(graph)
        self._features: list[tuple[int, ...]] = [*((firm,) for firm in range(len(graph))), *graph.links]

    @cached_property
    def total(self) -> sympy.Expr:
        return self._law.masses(self._given, {})[0]

    def _masses(self, event: Mapping[int, int], units: np.ndarray | None = None) -> Masses:
        if any(self._given.get(firm, value) != value for firm, value in event.items()):
            return {}
        amounts = {} if units is None else {firm: int(unit) for firm, unit in enumerate(units) if unit}
        masses = self._law.masses({**event, **self._given}, amounts)
        return {loss: with_limits(mass / self.total) for loss, mass in masses.items()}

    def chance(self, event: Mapping[int, int]) -> sympy.Expr:
        if (
            event
            and self._marginals is not None
            and not self._given
            and all(event.values())
            and (row := self._rows.get(tuple(sorted(event)))) is not None
        ):
            return self._marginals[row]
        return self._masses(event).get(0, sympy.S.Zero)

    @cached_property
    def _rows(self) -> dict[tuple[int, ...], int]:
        return {feature: row for row, feature in enumerate(self._features)}

    @cached_property
    def moments(self) -> np.ndarray:
        return EXACT.array(self.chance(dict.fromkeys(feature, 1)) for feature in self._features)

    def covariance(self, first: int, second: int) -> sympy.Expr:
        """Return the covariance of two features."""
        both = self.chance(dict.fromkeys(self._features[first] + self._features[second], 1))
        return both - self.moments[first] * self.moments[second]

    def forest_variance(self, amounts: Mapping[int, int]) -> sympy.Expr | None:
        """Return the variance of the loss as one short sum, where the graph allows it."""
        return None if self._given else self._law.forest_variance(amounts)

    def covariance_times(self, direction: np.ndarray) -> np.ndarray:
        used = [row for row, weight in enumerate(direction) if weight != 0]
        if len(used) * len(direction) > _MAX_SUMS:
            raise LimitError("This graph is too large for exact covariances. Fit to some digits instead.")
        return EXACT.array(
            sympy.Add(*(direction[other] * self.covariance(row, other) for other in used))
            for row in track(range(len(direction)), "Covariances")
        )

    def loss_masses(self, units: np.ndarray, points: np.ndarray) -> np.ndarray:
        masses = self._masses({}, units)
        return EXACT.array(masses.get(point, 0) for point in points.tolist())

    def tail_moments(self, units: np.ndarray, threshold: int, above: Scalar, at: Scalar) -> np.ndarray:
        def moment(feature: tuple[int, ...]) -> sympy.Expr:
            masses = self._masses(dict.fromkeys(feature, 1), units)
            beyond = sympy.Add(*(mass for loss, mass in masses.items() if loss > threshold))
            return above * beyond + at * masses.get(threshold, 0)

        return EXACT.array(map(moment, track(self._features, "Tail moments")))

    def state_table(self) -> np.ndarray:
        if self._firms > MAX_SYMBOLIC_FIRMS:
            raise LimitError(
                f"2^{self._firms} exact probabilities are too many to list; the limit is {MAX_SYMBOLIC_FIRMS} firms. "
                "Use probability(), or fit to some digits."
            )
        states = track(product((0, 1), repeat=self._firms), "States", 2**self._firms)
        return EXACT.array(self.chance(dict(enumerate(state))) for state in states).reshape(
            (2,) * self._firms
        )

    def sample(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        raise TypeError("samples are drawn in float64")


class ExactSolution(SolvedGraph):
    """Formulas in SymPy's arithmetic. Samples and plots use the `numeric` fit, which symbols rule out."""

    def __init__(
        self,
        graph: FirmGraph,
        law: GluedLaw,
        marginals: list[sympy.Expr],
        numeric: SolvedGraph | None,
        rows_on_the_boundary: set[int],
    ) -> None:
        self._rows_on_the_boundary = rows_on_the_boundary
        self._graph, self.law, self._marginals, self._numeric = graph, law, marginals, numeric
        self._measures: dict[Fixed, ExactMeasure] = {}

    @property
    def numeric(self) -> SolvedGraph:
        if self._numeric is None:
            raise InputError(
                "This needs numbers, but the marginals hold symbols. Fit again with their values."
            )
        return self._numeric

    def exact_measure(self, given: Fixed) -> ExactMeasure:
        if given not in self._measures:
            self._measures[given] = ExactMeasure(self._graph, self.law, self._marginals, given)
        return self._measures[given]

    def measure(self, K: Arithmetic, given: Fixed = (), *, by_state: bool = False) -> Measure:
        return self.exact_measure(given) if K == EXACT else self.numeric.measure(K, given, by_state=by_state)

    def parameters(self, K: Arithmetic) -> np.ndarray:
        if K != EXACT:
            return self.numeric.parameters(K)
        return EXACT.array(map(self.law.parameter, range(len(self._marginals))))

    def parameter(self, K: Arithmetic, feature: int) -> Scalar:
        return self.law.parameter(feature) if K == EXACT else self.numeric.parameter(K, feature)

    def limit(self, feature: int) -> sympy.Expr | None:
        if self._numeric is not None:
            return self._numeric.limit(feature)
        return sympy.nan if feature in self._rows_on_the_boundary else None

    def solve_covariance(self, K: Arithmetic, vector: np.ndarray) -> np.ndarray:
        if K != EXACT:
            return self.numeric.solve_covariance(K, vector)
        return EXACT.array(self.law.solve_covariance(vector.tolist()))

    def is_possible(self, event: Fixed) -> bool:
        if not self._rows_on_the_boundary:
            return True
        return self._numeric.is_possible(event) if self._numeric else bool(self.law.masses(dict(event), {}))

    def chance(self, K: Arithmetic, event: Fixed, given: Fixed = ()) -> Scalar:
        return (
            self.exact_measure(given).chance(dict(event))
            if K == EXACT
            else self.numeric.chance(K, event, given)
        )

    def state_probabilities(self, K: Arithmetic, given: Fixed = ()) -> np.ndarray:
        if K != EXACT:
            return self.numeric.state_probabilities(K, given)
        return self.exact_measure(given).state_table().ravel()
