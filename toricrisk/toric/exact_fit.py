"""`fit(precision="exact")`: each part of the graph solved in formulas or in algebraic numbers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Kernel, Scalar, Value
from toricrisk.arithmetic.enclosure import mapped
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution import FiniteLaw
from toricrisk.errors import InputError, LimitError, listed
from toricrisk.progress import track
from toricrisk.toric.algebra import design
from toricrisk.toric.algebra.algebraic import Algebraic, multiplied, of_radicals
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.equations import all_cells
from toricrisk.toric.algebra.glued import GluedLaw, PartLaw, state_number
from toricrisk.toric.algebra.parts import decompose
from toricrisk.toric.calibration.graph_solution import solve_graph
from toricrisk.toric.exact_solution import ExactMeasure, ExactSolution, with_limits
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.fit import ToricFit, ToricLaw
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals
from toricrisk.toric.roots import defining
from toricrisk.toric.roots.family import Family
from toricrisk.toric.roots.function import FittedRoot

MAX_PART_FIRMS = 6
_ASK_FOR_DIGITS = "For proved digits instead, pass a number such as precision=50."


class _ExactLosses(FiniteLaw):
    """Takes the mean and variance from firms and pairs, which gives far shorter formulas than the masses."""

    def __init__(self, masses: Kernel, measure: ExactMeasure, grid: LossGrid) -> None:
        super().__init__(masses, grid.points)
        self._measure = measure
        self._units = {firm: int(unit) for firm, unit in enumerate(grid.units) if unit}

    def finished(self, formula: sympy.Expr) -> sympy.Expr:
        return with_limits(super().finished(formula))

    def mean(self, K: Arithmetic) -> Scalar:
        if K != EXACT:
            return super().mean(K)
        return sympy.Add(*(unit * self._measure.moments[firm] for firm, unit in self._units.items()))

    def variance(self, K: Arithmetic) -> Scalar:
        if K != EXACT:
            return super().variance(K)
        if len(self._units) > design.MAX_SYMBOLIC_FIRMS:
            short = self._measure.forest_variance(self._units)
            return super().variance(K) if short is None else short
        units, covariance = self._units, self._measure.covariance
        pairs = ((i, j) for i in units for j in units if i <= j)
        return sympy.Add(*((1 + (i < j)) * units[i] * units[j] * covariance(i, j) for i, j in pairs))


class ExactLaw(ToricLaw):
    """A law whose answers are SymPy values."""

    _solved: ExactSolution

    def _evaluate(self, kernel: Kernel) -> Value:
        result = super()._evaluate(kernel)
        return mapped(with_limits, result, object) if self._has_symbols else result

    def _pds(self, K: Arithmetic) -> np.ndarray:
        return self._measure(K).moments[: len(self._graph)]

    def _law(self, grid: LossGrid) -> FiniteLaw:
        if not grid.severities.is_certain:
            return super()._law(grid)
        if (key := tuple(grid.units.tolist())) not in self._laws:
            measure = self._solved.exact_measure(self._given)
            self._laws = {key: _ExactLosses(partial(self._masses, grid), measure, grid)}
        return self._laws[key]

    def given(self, *, defaulted: Any = (), survived: Any = ()) -> "ExactLaw":
        event = self._condition(defaulted, survived)
        return ExactLaw(self._graph, self._marginals, self._solved, self.precision, event)


class _CycleCells(Sequence[sympy.Expr]):
    """The probabilities of a part with a cycle, each made when it is first read.

    Rational marginals are solved at once, and give `CRootOf`s. All others give `FittedRoot`s.
    """

    def __init__(self, family: Family, budget: Budget) -> None:
        self.family, self._solved = family, None
        self.is_on_boundary = bool(family.impossible())
        self._is_rational = all(value.is_Rational for value in family.marginals)
        if self._is_rational:
            self._solved = family.exact_cells(budget)

    def __len__(self) -> int:
        return 2**self.family.firms

    def __getitem__(self, state: Any) -> Any:
        state = range(len(self))[state]
        if self._is_rational and self._solved:
            return self._solved.expression(state)
        return FittedRoot.of(self.family, state)

    def number(self, state: int, budget: Budget) -> Algebraic:
        self._solved = self._solved or self.family.exact_cells(budget)
        if self._solved is None:
            raise InputError(
                "A minimal polynomial on a cycle needs marginals of the form a + b*sqrt(n), which is what rational "
                "PDs and default correlations give. A root's polynomial(x) takes any marginals."
            )
        return self._solved.number(state)


class ExactFit(ExactLaw, ToricFit):
    """A fit in formulas or algebraic numbers: sums of products of each part's roots."""

    def __init__(
        self, graph: FirmGraph, marginals: Marginals, solved: ExactSolution, time_limit: float | None
    ) -> None:
        super().__init__(graph, marginals, solved, "exact")
        self._time_limit, self._states = time_limit, dict[tuple[int, ...], Algebraic | sympy.Poly]()
        self._values = tuple(EXACT.number(marginals.value(row)) for row in range(len(marginals)))

    def minimal_polynomial(self, state: Any) -> sympy.Poly:
        """Return the primitive, irreducible polynomial in x that has a state's probability as a root.

        Its coefficients are integers, or polynomials in the marginals' symbols.
        """
        found = self._algebraic(state)
        return found.polynomial() if isinstance(found, Algebraic) else found

    def isolating_interval(self, state: Any) -> sympy.Set:
        """Return a rational interval that holds a state's probability and no other root of its polynomial."""
        if any(value.free_symbols for value in self._values):
            raise InputError("An isolating interval needs numbers, but the marginals hold symbols.")
        return self._algebraic(state).interval()

    def _algebraic(self, state: Any) -> Algebraic | sympy.Poly:
        event = dict(self._event(state))
        if len(event) < len(self._graph):
            raise InputError("A minimal polynomial needs a whole state, with a 0 or 1 for every firm.")
        if (key := tuple(event[firm] for firm in range(len(event)))) not in self._states:
            self._states[key] = self._derived(event)
        return self._states[key]

    def _derived(self, event: dict[int, int]) -> Algebraic | sympy.Poly:
        factors, scale = [], sympy.S.One
        for table in self._solved.law.tables:
            cells, local = table.cells, state_number(event, table.part.positions)
            if isinstance(cells, _CycleCells) and local not in cells.family.impossible():
                factors.append((cells, local))
                scale /= table.joint_cells[state_number(event, table.part.joint)]
            else:
                scale *= table.conditional(local)
        factors = [] if scale == 0 else factors
        budget = Budget(self._time_limit, "The minimal polynomial", " It is the time_limit of fit().")
        if not any(value.free_symbols for value in self._values):
            return multiplied(
                [*(cells.number(local, budget) for cells, local in factors), of_radicals(scale)], budget
            )
        whole = Family(tuple(self._graph.links), self._values)
        return defining.minimal_polynomial(
            [(cells.family, local) for cells, local in factors], scale, whole, budget
        )


def exact_fit(graph: FirmGraph, marginals: Marginals, time_limit: float | None = DEFAULT_SECONDS) -> ExactFit:
    """Solve each part exactly, or raise before any long work if one is out of reach."""
    budget = Budget(time_limit, "The exact solution", f" {_ASK_FOR_DIGITS}")
    values = [EXACT.number(marginals.value(feature)) for feature in range(len(marginals))]
    parts = decompose(graph)
    for part in parts:
        if len(part) > MAX_PART_FIRMS:
            raise LimitError(
                f"The {len(part):,} firms {listed(graph.firms[k] for k in part.positions)} cannot be split at a "
                f"firm or a link, and an exact solution is limited to parts of {MAX_PART_FIRMS}. {_ASK_FOR_DIGITS}"
            )
    known = [row for row, value in enumerate(values) if value.is_number]
    numeric = solve_graph(marginals.restricted(known)) if known and known[0] < len(graph) else None

    tables, on_the_boundary, cycles = [], set[int](), dict[Family, _CycleCells]()
    for part in track(parts, "Parts"):
        budget.check()
        own = part.pick(values)
        cells: Sequence[sympy.Expr]
        if len(part) > 2:
            if (family := Family(tuple(part.graph.links), tuple(own))) not in cycles:
                cycles[family] = _CycleCells(family, budget)
            cells, has_zero = cycles[family], cycles[family].is_on_boundary
        else:
            cells = [
                sympy.S.Zero if x.is_number and sign(x) == 0 else x for x in all_cells(part.graph, own, [])
            ]
            has_zero = 0 in cells
        on_the_boundary.update(part.rows if has_zero else ())
        tables.append(PartLaw(graph, part, values, cells))
    numeric = numeric if len(known) == len(values) else None
    return ExactFit(
        graph, marginals, ExactSolution(graph, GluedLaw(tables), values, numeric, on_the_boundary), time_limit
    )
