"""The likelihood of a model that lists its cells in a design matrix."""

from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Precision
from toricrisk.toric.algebra.base import DesignAlgebra
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.calibration.matrix_problem import MatrixSolution
from toricrisk.toric.cells import parameter_name
from toricrisk.toric.statistics.likelihood import Likelihood, margin_rows
from toricrisk.toric.statistics.sample import Sample
from toricrisk.toric.table_fit import LogLinearFit, solve_table


class TableLikelihood(Likelihood):
    solution: MatrixSolution

    def __init__(self, algebra: DesignAlgebra, design: Design, rows: list[int], sample: Sample) -> None:
        super().__init__(sample)
        self.algebra, self._design, self._rows = algebra, design, rows
        self.names = [parameter_name(design, row) for row in rows]
        self.title = f"Log-linear model of {' x '.join(map(str, design.shape))} cells"
        if isinstance(design, Hierarchy):
            self.terms = frozenset(frozenset(design.variables[v] for v in term) for term in design.terms)
        self._lowest = design.matrix.min(axis=1)
        means = [mean + int(self._lowest[row]) for row, mean in zip(rows, self.means(), strict=True)]
        self.solution = solve_table(design, rows, means, sample.table() > 0)

    def _columns(self, cells: np.ndarray) -> np.ndarray:
        numbers = np.ravel_multi_index(tuple(cells.T), self._design.shape)
        return self._design.matrix[:, numbers] - self._lowest[:, None]

    def features(self, cells: np.ndarray) -> np.ndarray:
        return self._columns(cells)[self._rows]

    def margins(self, cells: np.ndarray) -> np.ndarray:
        if isinstance(self._design, Hierarchy):
            return margin_rows(cells, self._design.shape, self._design.facets)
        return self._columns(cells)

    def _law(self, precision: Precision, time_limit: float | None) -> LogLinearFit:
        return LogLinearFit(self._design, self._rows, self.solution, precision, time_limit)

    def exact_parameters(self, law: Any) -> list[sympy.Expr]:
        return list(law.parameters.values())
