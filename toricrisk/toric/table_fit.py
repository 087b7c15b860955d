"""`LogLinearFit`: the law of a table that matches some margins."""

import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    NeedsMoreDigits,
    Precision,
    Value,
    evaluate,
    rational,
    working_bits,
)
from toricrisk.arithmetic.memory import require_memory
from toricrisk.distribution import Distribution, FiniteLaw
from toricrisk.distribution.grid import common_unit, integer_array
from toricrisk.distribution.montecarlo import Seed, sample_count, seed_sequence
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.joint.model import SPARE_BITS
from toricrisk.toric.algebra.budget import Budget
from toricrisk.toric.algebra.exact_cells import ExactCells, start_digits
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.calibration.faces import basis
from toricrisk.toric.calibration.matrix_problem import MatrixProblem, MatrixSolution
from toricrisk.toric.cells import Cells, parameter_name
from toricrisk.toric.keyed import Keyed
from toricrisk.tracing import Traced

MAX_EXACT_CELLS = 256
_ASK_FOR_DIGITS = "For proved digits instead, pass a number such as precision=50."


def solve_table(
    design: Design, rows: list[int], means: Sequence[Fraction], occupied: np.ndarray | None
) -> MatrixSolution:
    """Find the law under which these rows of a design have these means."""
    if isinstance(design, Hierarchy):
        events = (", ".join(f"{v}={level}" for v, level in design.parameters[row]) for row in rows)  # type: ignore[attr-defined]
        names = [f"P({event})" for event in events]
    else:
        names = [f"E(row {design.parameters[row]})" for row in rows]
    return MatrixSolution(MatrixProblem(design.matrix[rows], means, names), occupied)


class LogLinearFit(Traced):
    """The one law of a `LogLinearModel` with given margins; on the boundary, the limit of such laws.

    Attributes
    ----------
    precision : "exact", "float64" or int
        The precision of every answer.
    """

    def __init__(
        self,
        design: Design,
        rows: list[int],
        solved: MatrixSolution,
        precision: Precision,
        time_limit: float | None,
    ) -> None:
        self._cells, self._solved, self.precision = Cells.of(design), solved, precision
        self._names = [parameter_name(design, row) for row in rows]
        self._exact = self._solve_exactly(time_limit) if precision == "exact" else None

    def _solve_exactly(self, time_limit: float | None) -> ExactCells:
        budget, problem = (
            Budget(time_limit, "The exact solution", f" {_ASK_FOR_DIGITS}"),
            self._solved.problem,
        )
        if self._cells.size > MAX_EXACT_CELLS:
            raise LimitError(
                f"An exact fit is limited to {MAX_EXACT_CELLS} cells, and this model has {self._cells.size:,}. "
                + _ASK_FOR_DIGITS
            )
        features = problem.engine.features
        means = [*(rational(problem.marginals.value(k), "A mean") for k in range(len(features))), Fraction(1)]
        near = evaluate(self._solved.cells, start_digits(means))
        return ExactCells(
            np.vstack([features, np.ones(self._cells.size, dtype=np.int64)]), means, near, budget
        )

    def __repr__(self) -> str:
        return f"<LogLinearFit: {self._cells.size:,} cells, precision={self.precision!r}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.probabilities().to_frame().to_html(max_rows=12)}"

    def _evaluate(self, kernel: Callable[[Arithmetic], Any]) -> Value:
        return evaluate(kernel, self.precision, spare_bits=SPARE_BITS)

    def _chances(self, K: Arithmetic, cells: np.ndarray | None = None) -> np.ndarray:
        """Return the probabilities of some cells, or of all."""
        cells = np.arange(self._cells.size) if cells is None else cells
        if K == EXACT and self._exact is not None:
            return K.array(map(self._exact.expression, cells.tolist()))
        return self._solved.cells(K)[cells]

    def _event(self, event: Any) -> np.ndarray:
        """Return the numbers of the cells of an event."""
        cells = self._cells
        if hasattr(event, "items"):
            named = {cells.position(v): level for v, level in event.items()}
            codes = {k: cells.code(k, level, shown(cells.variables[k])) for k, level in named.items()}
        else:
            codes = dict(enumerate(cells.codes(event)))
        numbers = np.arange(cells.size).reshape(cells.shape)
        return np.ravel(numbers[tuple(codes.get(k, slice(None)) for k in range(len(cells.shape)))])

    def probability(self, event: Any) -> Value:
        """Return the probability of a cell, given by its levels, or of a mapping ``{variable: level, ...}``."""
        cells = self._event(event)
        return self._evaluate(lambda K: K.at_most_one(self._chances(K, cells).sum()))

    def probabilities(self, *variables: Hashable) -> pd.Series:
        """Return the probabilities of all cells in row-major order, or the margin of some variables."""
        cells = self._cells
        kept = [cells.position(variable) for variable in variables] or list(range(len(cells.shape)))
        if len(set(kept)) < len(kept):
            raise InputError("A variable is named twice. Keep one.")
        index = cells.index(kept)

        def kernel(K: Arithmetic) -> np.ndarray:
            table = np.moveaxis(self._chances(K).reshape(cells.shape), kept, range(len(kept)))
            return K.at_most_one(table.reshape(len(index), -1).sum(axis=1))

        return pd.Series(self._evaluate(kernel), index, name="probability")

    @cached_property
    def parameters(self) -> Mapping[Hashable, Any]:
        """The logarithm of each theta. On the boundary it may be infinite, or NaN where the law does not fix it."""
        return Keyed(self._names, self._parameter)

    def _parameter(self, row: int) -> Value:
        if (limit := self._solved.limit(row)) is not None:
            return float(limit) if self.precision == "float64" else limit
        if self._exact is None:
            return self._evaluate(lambda K: self._solved.parameter(K, row))
        cells, inverse = self._contrasts
        weights = inverse[:, self._solved.active.tolist().index(row)]
        used = np.flatnonzero(weights)
        terms = list(zip(self._chances(EXACT, cells[used]), EXACT.array(weights[used]), strict=True))
        if all(weight.is_Integer and abs(weight) < 100 for _, weight in terms):
            return sympy.log(sympy.Mul(*(chance**weight for chance, weight in terms)))
        return sympy.Add(*(weight * sympy.log(chance) for chance, weight in terms))

    @cached_property
    def _contrasts(self) -> tuple[np.ndarray, np.ndarray]:
        """Possible cells whose log probabilities fix the parameters, and their weights in each."""
        engine = self._solved.problem.engine
        ones = np.ones(engine.count(), dtype=np.int64)
        cells, inverse = basis(np.vstack([engine.columns[self._solved.active], ones]))
        return np.flatnonzero(engine.possible)[cells], inverse

    def losses(self, amounts: Any) -> Distribution:
        """Return the law of a loss that depends on the cell.

        `amounts` is a table with the loss in each cell, or a function of a level for each variable.
        """
        cells = self._cells
        labels = list(product(*cells.levels))
        given = (
            [amounts(*cell) for cell in labels]
            if callable(amounts)
            else cells.table(amounts, range(len(cells.shape)), "amounts").ravel()
        )
        exact = [
            rational(x, f"The loss in cell {shown(cell)}") for cell, x in zip(labels, given, strict=True)
        ]
        if (least := min(exact)) < 0:
            raise InputError(f"The loss in cell {shown(labels[exact.index(least)])} is negative.")
        unit = common_unit(exact)
        points, places = np.unique(integer_array(int(x / unit) for x in exact), return_inverse=True)
        law = FiniteLaw(partial(self._masses, places), points)
        return Distribution(law, self.precision, unit=unit, spare_bits=SPARE_BITS)

    def _masses(self, places: np.ndarray, K: Arithmetic) -> np.ndarray:
        masses = K.zeros(places.max() + 1)
        np.add.at(masses, places, self._chances(K))
        return masses

    def sample(self, samples: int, *, rng: Seed = None) -> pd.DataFrame:
        """Return independent draws, one a row, with the level of each variable."""
        count, cells = sample_count(samples, fewest=1), self._cells
        require_memory(
            FLOAT64, count * (2 * len(cells.shape) + 2), f"{count:,} samples", "Draw fewer at a time."
        )
        generator = np.random.default_rng(seed_sequence(rng))
        try:
            drawn = self._solved.measure(FLOAT64).sample(generator, count)
        except NeedsMoreDigits:
            with working_bits(256) as K:
                drawn = self._solved.measure(K).sample(generator, count)
        return cells.index().take(drawn).to_frame(index=False)

    def minimal_polynomial(self, cell: Any) -> sympy.Poly:
        """Return the primitive, irreducible integer polynomial in x that has a cell's probability as a root."""
        return self._exactly().number(self._whole(cell)).polynomial()

    def isolating_interval(self, cell: Any) -> sympy.Set:
        """Return a rational interval that holds a cell's probability and no other root of its polynomial."""
        return self._exactly().number(self._whole(cell)).interval()

    def _exactly(self) -> ExactCells:
        if self._exact is None:
            raise InputError('Minimal polynomials and their intervals need a fit with precision="exact".')
        return self._exact

    def _whole(self, cell: Any) -> int:
        if len(cells := self._event(cell)) > 1:
            raise InputError("A minimal polynomial needs a whole cell, with a level for every variable.")
        return int(cells[0])
