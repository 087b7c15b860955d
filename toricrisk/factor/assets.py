"""Asset correlations that differ across a book."""

from typing import Any

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import EXACT, probability
from toricrisk.arithmetic.vectors import Vector
from toricrisk.distribution.law import as_array, is_array
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.joint.correlations import ROUNDING, correlation_root
from toricrisk.portfolio import Portfolio

MAX_MATRIX_OBLIGORS = 5_000


def rows_by_label(
    labels: pandas.Index | None, count: int, book: Portfolio, name: str, *, by_name: bool = False
) -> np.ndarray:
    """Return each obligor's position among `count` rows: in order, or by its name, rating or sector."""
    if labels is None:
        if count != len(book):
            raise InputError(f"{name} is for {count:,} obligors, not {len(book):,}.")
        return np.arange(len(book))
    lacking: list[Any] = []
    for keys in [book.names] if by_name else [book.names, book.rating, book.sector]:
        if keys is not None:
            if (rows := labels.get_indexer(keys)).min(initial=0) >= 0:
                return rows
            if not lacking or rows.max() >= 0:
                lacking = list(dict.fromkeys(keys[rows < 0]))
    if isinstance(labels, pandas.RangeIndex) and not labels.isin(book.names).any():
        raise InputError(
            f"{name} has no names on its rows. Give them, or give a plain array in the book's order."
        )
    raise InputError(f"{name} is missing for {listed(lacking)}.")


class AssetCorrelations:
    """One value for each obligor (its share of variance from the common factor), or a matrix of all pairs."""

    def __init__(self, values: Any) -> None:
        if isinstance(values, sympy.MatrixBase):
            values = values.tolist()
        if isinstance(values, pandas.DataFrame):
            if set(values.index) != set(values.columns) or values.shape[0] != values.shape[1]:
                raise InputError("asset_correlation must have the same names on its rows and its columns.")
            self.labels: pandas.Index | None = values.index
            array = values.to_numpy() if values.index.has_duplicates else values[values.index].to_numpy()
        elif hasattr(values, "keys"):
            self.labels = pandas.Index(list(values.keys()), tupleize_cols=False)
            array = as_array(values if isinstance(values, pandas.Series) else values.values())
        else:
            self.labels, array = None, as_array(values)
        if self.labels is not None and self.labels.has_duplicates:
            raise InputError(
                f"asset_correlation names {listed(self.labels[self.labels.duplicated()])} twice."
            )
        self.shape, self.is_matrix = array.shape, array.ndim > 1
        if array.ndim > 2 or self.shape[0] != self.shape[-1] or not array.size:
            raise InputError(f"asset_correlation has shape {self.shape}; give a number, a list or a square.")
        if self.is_matrix and len(array) > MAX_MATRIX_OBLIGORS:
            raise LimitError(
                f"asset_correlation has {len(array):,} rows; the limit is {MAX_MATRIX_OBLIGORS:,}."
            )
        self.values = Vector.of(array.ravel(), self._place)
        self.free_symbols = self.values.free_symbols
        if self.is_matrix:
            self.root = self._square_root(np.asarray(self.values, dtype=float).reshape(self.shape))
        else:
            self.values.require_between(0, 1, self._place)

    def __repr__(self) -> str:
        return f"<{' x '.join(f'{length:,}' for length in self.shape)} values>"

    def _place(self, index: int) -> str:
        where = [
            int(i) if self.labels is None else self.labels[i] for i in np.unravel_index(index, self.shape)
        ]
        return f"asset_correlation[{listed(where)}]"

    def _square_root(self, matrix: np.ndarray) -> np.ndarray:
        faults = {
            "must lie in [-1, 1]": np.abs(matrix) - 1,
            "must be 1, on the diagonal": np.diag(np.abs(np.diag(matrix) - 1)),
            "must equal its mirror image across the diagonal": np.abs(matrix - matrix.T),
        }
        for rule, excess in faults.items():
            if excess.max() > ROUNDING:
                index = int(np.argmax(excess))
                raise InputError(f"{self._place(index)} is {shown(matrix.flat[index])}, but {rule}.")
        return correlation_root(
            matrix, "asset_correlation", None if self.labels is None else list(self.labels)
        )

    def rows(self, book: Portfolio) -> np.ndarray:
        """Return the position of each obligor's value."""
        return rows_by_label(self.labels, self.shape[0], book, "asset_correlation", by_name=self.is_matrix)

    def names(self, book: Portfolio) -> pandas.Index:
        """Return what each value is for."""
        return book.names if self.labels is None else self.labels

    def between(self, first: int, second: int) -> sympy.Expr:
        """Return the asset correlation of two different obligors, given their `rows`."""
        if self.is_matrix:
            return EXACT.number(self.values[first * self.shape[0] + second])
        a, b = (EXACT.number(self.values[row]) for row in (first, second))
        return a if a == b else sympy.sqrt(a * b)


def asset_correlations(given: Any) -> sympy.Expr | AssetCorrelations:
    """Check a user's asset correlation, which may be one number or several."""
    if isinstance(given, AssetCorrelations):
        return given
    several = is_array(given) or isinstance(given, sympy.MatrixBase)
    return AssetCorrelations(given) if several else probability(given, "asset_correlation")
