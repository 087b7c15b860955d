"""`fit(precision="exact")`: each part of the graph solved in formulas or in algebraic numbers."""

from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import EXACT, Arithmetic, Kernel, Scalar, evaluate, rational
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution import FiniteLaw
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.progress import track
from toricrisk.toric.algebra import design, proof, triangle
from toricrisk.toric.algebra.algebraic import Algebraic, multiplied, of_radicals
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS, Budget
from toricrisk.toric.algebra.equations import all_cells
from toricrisk.toric.algebra.glued import GluedLaw, PartLaw, state_number
from toricrisk.toric.algebra.parts import Part, decompose
from toricrisk.toric.calibration.graph_solution import solve_graph
from toricrisk.toric.exact_solution import ExactMeasure, ExactSolution
from toricrisk.toric.firms import FirmGraph
from toricrisk.toric.fit import ToricFit, ToricLaw
from toricrisk.toric.loss_grid import LossGrid
from toricrisk.toric.marginals import Marginals

MAX_PART_FIRMS = 6
_ASK_FOR_DIGITS = "For proved digits instead, pass a number such as precision=50."


class _ExactLosses(FiniteLaw):
    """Takes the mean and variance from firms and pairs, which gives far shorter formulas than the masses."""

    def __init__(self, masses: Kernel, measure: ExactMeasure, grid: LossGrid) -> None:
        super().__init__(masses, grid.points)
        self._measure = measure
        self._units = {firm: int(unit) for firm, unit in enumerate(grid.units) if unit}

    def mean(self, K: Arithmetic) -> Scalar:
        if K != EXACT:
            return super().mean(K)
        return sympy.Add(*(unit * self._measure.moments[firm] for firm, unit in self._units.items()))

    def variance(self, K: Arithmetic) -> Scalar:
        if K != EXACT or len(self._units) > design.MAX_SYMBOLIC_FIRMS:
            return super().variance(K)
        units, covariance = self._units, self._measure.covariance
        pairs = ((i, j) for i in units for j in units if i <= j)
        return sympy.Add(*((1 + (i < j)) * units[i] * units[j] * covariance(i, j) for i, j in pairs))


class ExactLaw(ToricLaw):
    """A law whose answers are SymPy values."""

    _solved: ExactSolution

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


class ExactFit(ExactLaw, ToricFit):
    """A fit in formulas or algebraic numbers. Irrational probabilities are sums of products of `CRootOf`s."""

    def __init__(
        self,
        graph: FirmGraph,
        marginals: Marginals,
        solved: ExactSolution,
        numbers: dict[int, list[Algebraic]],
        time_limit: float | None,
    ) -> None:
        super().__init__(graph, marginals, solved, "exact")
        self._time_limit = time_limit
        self._numbers, self._states = numbers, dict[tuple[int, ...], Algebraic]()

    def minimal_polynomial(self, state: Any) -> sympy.Poly:
        """Return the primitive, irreducible integer polynomial in x that has a state's probability as a root."""
        return self._algebraic(state).polynomial()

    def isolating_interval(self, state: Any) -> sympy.Set:
        """Return a rational interval that holds a state's probability and no other root of its polynomial."""
        return self._algebraic(state).interval()

    def _algebraic(self, state: Any) -> Algebraic:
        event = dict(self._event(state))
        if len(event) < len(self._graph):
            raise InputError("A minimal polynomial needs a whole state, with a 0 or 1 for every firm.")
        if (key := tuple(event[firm] for firm in range(len(event)))) not in self._states:
            factors, scale = [], sympy.S.One
            for number, table in enumerate(self._solved.law.tables):
                local = state_number(event, table.part.positions)
                if number in self._numbers and table.cells[local] != 0:
                    factors.append(self._numbers[number][local])
                    scale /= table.joint_cells[state_number(event, table.part.joint)]
                else:
                    scale *= table.conditionals[local]
            if scale.free_symbols:
                raise InputError("A minimal polynomial needs numbers, but the marginals hold symbols.")
            budget = Budget(self._time_limit, "The minimal polynomial", " It is the time_limit of fit().")
            self._states[key] = multiplied([*factors, of_radicals(scale)], budget)
        return self._states[key]


def exact_fit(graph: FirmGraph, marginals: Marginals, time_limit: float | None = DEFAULT_SECONDS) -> ExactFit:
    """Solve each part exactly, or raise before any long work if one is out of reach."""
    budget = Budget(time_limit, "The exact solution", f" {_ASK_FOR_DIGITS}")
    values = [EXACT.number(marginals.value(feature)) for feature in range(len(marginals))]
    parts = decompose(graph)
    for part in parts:
        _check_reach(graph, part, part.pick(values))
    known = [row for row, value in enumerate(values) if value.is_number]
    numeric = solve_graph(marginals.restricted(known)) if known and known[0] < len(graph) else None

    tables, numbers = [], {}
    solved: dict[tuple[Any, ...], tuple[list[Algebraic], list[sympy.Expr]]] = {}
    for number, part in enumerate(track(parts, "Parts")):
        budget.check()
        own = part.pick(values)
        if len(part) > 2 and all(value.is_Rational for value in own):
            if (key := (*part.graph.links, *own)) not in solved:
                cells = _solve_part(part, marginals, budget)
                solved[key] = cells, [cells[state].as_expr() for state in design.free_states(part.graph)]
            numbers[number], free = solved[key]
        else:
            free = [triangle.cardano(part.graph, own)] if len(part) == 3 else []
        formulas = all_cells(part.graph, own, free)
        for state, formula in enumerate(formulas):  # a sum of roots may be rational without showing it
            if number in numbers and numbers[number][state].degree == 1:
                formulas[state] = numbers[number][state].as_expr()
            elif number not in numbers and formula.is_number and sign(formula) == 0:
                formulas[state] = sympy.S.Zero
        tables.append(PartLaw(graph, part, values, formulas))
    solution = ExactSolution(graph, GluedLaw(tables), values, numeric if len(known) == len(values) else None)
    return ExactFit(graph, marginals, solution, numbers, time_limit)


def _check_reach(graph: FirmGraph, part: Part, values: list[sympy.Expr]) -> None:
    firms = listed(graph.firms[position] for position in part.positions)
    if len(part) > MAX_PART_FIRMS:
        raise LimitError(
            f"The {len(part):,} firms {firms} cannot be split at a firm or a link, and an exact solution is "
            f"limited to parts of {MAX_PART_FIRMS}. {_ASK_FOR_DIGITS}"
        )
    if any(value.free_symbols for value in values):
        if len(part) > 3:
            raise LimitError(
                f"With symbols, a closed form needs a graph glued from links and triangles, which the firms "
                f"{firms} are not. Give their marginals numbers, or use linear_solution() and equations()."
            )
        return
    for row, value in zip(part.rows, values, strict=True):
        if len(part) > 2 and not value.is_Rational:
            is_firm = row < len(graph)
            name = (
                f"PD of {shown(graph.firms[row])}"
                if is_firm
                else f"joint probability of {graph.link_name(row - len(graph))}"
            )
            raise InputError(
                f"The {name} is {shown(value)}, which is not rational, and an exact solution on a cycle needs "
                f"rational PDs and joint probabilities. {_ASK_FOR_DIGITS}"
            )


def _solve_part(part: Part, marginals: Marginals, budget: Budget) -> list[Algebraic]:
    """The numeric fit gives the start, and on the boundary it proves which states are impossible."""
    targets = [*(rational(marginals.value(row), "A marginal") for row in part.rows), Fraction(1)]
    near: np.ndarray = evaluate(
        solve_graph(marginals.restricted(list(part.rows))).state_probabilities, proof.start_digits(targets)
    )
    fractions = [rational(sympy.Rational(cell), "A probability") for cell in near]
    return proof.solve(design.design(part.graph), targets, fractions, budget)
