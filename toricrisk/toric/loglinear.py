"""`LogLinearModel`: the toric model of any variables and interactions, or of any integer matrix."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Self

from toricrisk.arithmetic import Precision, resolve_precision
from toricrisk.toric.algebra.base import DesignAlgebra
from toricrisk.toric.algebra.budget import DEFAULT_SECONDS
from toricrisk.toric.algebra.hierarchy import Hierarchy
from toricrisk.toric.algebra.matrix import Design
from toricrisk.toric.cells import Cells
from toricrisk.toric.statistics.members import Statistics
from toricrisk.toric.statistics.sample import read_sample
from toricrisk.toric.statistics.tables import TableLikelihood
from toricrisk.toric.table_fit import LogLinearFit, solve_table
from toricrisk.toric.table_margins import free_rows, row_means


class LogLinearModel(Statistics, DesignAlgebra):
    """A hierarchical log-linear model of a table, whose cells are in row-major order.

    Parameters
    ----------
    levels : sequence or mapping
        For each variable, by position or by name, its number of levels or a list of their labels.
        The first level is the reference: its parameters are 0.
    interactions : list of tuples of variables
        Each brings its parts with it. Every variable has a main effect, whether it is named here or not.

    Examples
    --------
    >>> model = LogLinearModel({"rating": ["A", "B", "C"], "default": 2})
    >>> counts = [[40, 0], [30, 1], [12, 3]]  # made up
    >>> model.estimate(counts).dof
    2
    >>> model.exact_test(counts).fibre_size
    15
    """

    def __init__(self, levels: Any, interactions: Any = ()) -> None:
        super().__init__(Hierarchy.of_levels(levels, interactions))

    @classmethod
    def from_matrix(cls, matrix: Any) -> Self:
        """Return the model of an integer matrix, with a column for each cell and a row for each parameter.

        A fit needs the rows to span the ones. A row that those before it and the ones span has no parameter.
        """
        model = cls.__new__(cls)
        DesignAlgebra.__init__(model, Design(matrix))
        return model

    def __repr__(self) -> str:
        design = self._design
        if not isinstance(design, Hierarchy):
            return f"<LogLinearModel: a matrix of {len(design.matrix):,} rows and {design.size:,} columns>"
        facets = [":".join(str(design.variables[v]) for v in facet) for facet in design.facets]
        more = " + ..." * (len(facets) > 12)
        return (
            f"<LogLinearModel: {' x '.join(map(str, design.shape))} cells, {' + '.join(facets[:12])}{more}>"
        )

    @cached_property
    def _rows(self) -> list[int]:
        return free_rows(self._design)

    def fit(
        self,
        marginals: Any,
        *,
        precision: Precision | None = None,
        time_limit: float | None = DEFAULT_SECONDS,
    ) -> LogLinearFit:
        """Return the one law of the model with these marginals; on the boundary, the limit of such laws.

        Parameters
        ----------
        marginals : mapping or sequence
            The table of probabilities of each interaction, and of each variable that is in none:
            ``{("A", "B"): [[...], [...]], "C": [...]}``. Or the mean of each row of `design_matrix`.
        precision : "exact", "float64" or int
        time_limit : float or None
            The processor seconds that an exact fit may take.

        Raises
        ------
        InfeasibleError
            If no law has these marginals.
        """
        precision = resolve_precision(precision)
        solved = solve_table(self._design, self._rows, *row_means(self._design, self._rows, marginals))
        return LogLinearFit(self._design, self._rows, solved, precision, time_limit)

    def _likelihood(self, data: Any, frequency: Hashable | None) -> TableLikelihood:
        return TableLikelihood(
            self, self._design, self._rows, read_sample(Cells.of(self._design), data, frequency)
        )
