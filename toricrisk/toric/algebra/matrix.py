"""`Design`: an integer matrix with labels, which is all that the algebra knows of a toric model."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import integer
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.toric.algebra.lattices import pivots

MAX_ENTRY = 10**15
MAX_ENTRIES = 20_000_000


class Design:
    """A column for each cell and a row for each parameter: p_w is proportional to theta^(column w).

    Attributes
    ----------
    matrix : read-only array of int64
    shape : the cells as a table, in row-major order. A bare matrix has one axis.
    size : the number of cells.
    cells, parameters : a label for each column, and for each row.
    """

    shape: tuple[int, ...]
    size: int
    matrix: np.ndarray
    cells: Sequence[Hashable]
    parameters: Sequence[Hashable]

    def __init__(self, matrix: Any) -> None:
        """Take rows of whole numbers: lists, an array, a SymPy or sparse matrix, or a labelled DataFrame."""
        self.matrix = _whole_numbers(matrix)
        self.matrix.setflags(write=False)
        self.size = self.matrix.shape[1]
        self.shape = (self.size,)
        labelled = hasattr(matrix, "columns")
        self.cells = tuple(matrix.columns if labelled else range(self.size))
        self.parameters = tuple(matrix.index if labelled else range(len(self.matrix)))

    @cached_property
    def independent_rows(self) -> list[int]:
        """The rows that are no combination of those before them."""
        return pivots(self.matrix.T)

    @property
    def rank(self) -> int:
        return len(self.independent_rows)

    @cached_property
    def spans_ones(self) -> bool:
        """Whether a combination of the rows is all ones, so that the ideal is homogeneous and laws sum to 1."""
        return len(self.matrix) not in pivots(np.vstack([self.matrix, np.ones(self.size, dtype=np.int64)]).T)

    def require_ones(self, job: str) -> None:
        if not self.spans_ones:
            raise InputError(
                f"{job} needs a matrix whose rows span the row of ones, or its probabilities cannot sum "
                "to 1. Add that row; the bases need no such row."
            )

    def parts(self) -> Sequence["Design"]:
        """Return the designs that this one is glued from."""
        return [self]

    def column(self, cell: int) -> list[int]:
        return self.matrix[:, cell].tolist()

    def condition(self, row: int) -> tuple[str, tuple[Hashable, ...]]:
        """Return the kind of a row and what it is about, for a report on a binomial."""
        return "row", (self.parameters[row],)

    def subscripts(self) -> list[str]:
        """Return the subscript of theta for each row; the empty one stands for the normaliser."""
        return [str(row) for row in range(len(self.matrix))]


def require_entries(rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise LimitError(
            f"A design matrix is limited to {MAX_ENTRIES:,} entries, and this one has {shown(rows)} rows "
            f"and {shown(columns)} columns. Use fewer variables, levels or interactions."
        )


def _whole_numbers(matrix: Any) -> np.ndarray:
    if len(shape := getattr(matrix, "shape", ())) == 2:
        require_entries(*map(int, shape))
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    elif hasattr(matrix, "columns"):
        matrix = matrix.astype(object).to_numpy()  # or one column of floats would round the others
    is_whole = type(matrix) is np.ndarray and matrix.dtype.kind in "biu" and matrix.ndim == 2 and matrix.size
    if is_whole and -MAX_ENTRY <= int(matrix.min()) <= int(matrix.max()) <= MAX_ENTRY:
        return np.array(matrix, dtype=np.int64, order="C")
    if isinstance(matrix, np.ndarray | sympy.MatrixBase):
        matrix = matrix.tolist()
    if not _is_list(matrix) or not all(map(_is_list, matrix)):
        raise InputError(
            f"The matrix is {shown(matrix)}. Give a list of rows of whole numbers, like [[1, 1, 1], [0, 1, 2]]."
        )
    if not len(matrix) or not len(matrix[0]):
        raise InputError("The matrix is empty. Give at least one row and one column.")
    require_entries(len(matrix), len(matrix[0]))
    for number, row in enumerate(matrix):
        if len(row) != len(matrix[0]):
            raise InputError(
                f"Row {number} of the matrix has {len(row):,} entries, but row 0 has {len(matrix[0]):,}."
            )
    return np.array([[_entry(x, i, j) for j, x in enumerate(row)] for i, row in enumerate(matrix)], np.int64)


def _is_list(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array or (isinstance(value, Sequence) and not isinstance(value, str | bytes | Mapping))


def _entry(value: Any, row: int, column: int) -> int:
    if isinstance(value, int | np.bool_) or (isinstance(value, float) and value.is_integer()):
        number = int(value)
        if abs(number) <= MAX_ENTRY:
            return number
    place = f"The entry in row {row}, column {column} of the matrix (counting from 0)"
    number = integer(value, place, None)
    if abs(number) > MAX_ENTRY:
        raise LimitError(f"{place} is {shown(number)}. Entries are limited to 10^15 in size.")
    return number
