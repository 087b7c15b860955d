"""Asset correlations that differ across a book, and the simulation of its loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import FLOAT64, evaluate
from toricrisk.arithmetic.vectors import Vector
from toricrisk.distribution.law import as_array
from toricrisk.distribution.simulated import SimulatedDistribution, in_whole_units, simulate_law
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.factor.correlation import threshold
from toricrisk.montecarlo import batch_size_for
from toricrisk.portfolio import Portfolio

MAX_MATRIX_OBLIGORS = 5_000
_ROUNDING = 1e-12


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
            if excess.max() > _ROUNDING:
                index = int(np.argmax(excess))
                raise InputError(f"{self._place(index)} is {shown(matrix.flat[index])}, but {rule}.")
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues[0] < -_ROUNDING * len(matrix):
            raise InputError(
                f"No assets have these correlations: the matrix has the eigenvalue {eigenvalues[0]:.3g}. "
                "statsmodels.stats.correlation_tools.corr_nearest finds the nearest matrix that some have."
            )
        return vectors * np.sqrt(np.where(eigenvalues > _ROUNDING * len(matrix), eigenvalues, 0))

    def rows(self, book: Portfolio) -> np.ndarray:
        """Return the position of each obligor: in order, by name, or for a list by rating or sector."""
        if self.labels is None:
            if self.shape[0] != len(book):
                raise InputError(f"asset_correlation is for {self.shape[0]:,} obligors, not {len(book):,}.")
            return np.arange(len(book))
        for keys in [book.names] if self.is_matrix else [book.names, book.rating, book.sector]:
            if keys is not None and (rows := self.labels.get_indexer(keys)).min(initial=0) >= 0:
                return rows
        raise InputError(
            f"asset_correlation is missing for {listed(book.names[~book.names.isin(self.labels)])}."
        )


@dataclass(frozen=True)
class _LatentDraw:
    thresholds: np.ndarray
    losses: np.ndarray
    loadings: np.ndarray  # a column for each independent factor
    residuals: np.ndarray | None

    def __call__(self, generator: np.random.Generator, size: int) -> np.ndarray:
        assets = generator.standard_normal((size, self.loadings.shape[1])) @ self.loadings.T
        if self.residuals is not None:
            assets += generator.standard_normal(assets.shape) * self.residuals
        return np.einsum("so,o->s", assets <= self.thresholds, self.losses)


def simulate_book(book: Portfolio, correlation: Any, samples: Any, **options: Any) -> SimulatedDistribution:
    """Draw every obligor's asset value, and return the law of the unrounded loss."""
    pds = book.require_pd()
    for column in (pds, book.loss):
        column.require_numbers()
    cuts = {0: -np.inf, 1: np.inf}
    for pd in set(pds.exact) - set(cuts):
        cuts[pd] = evaluate(lambda K, pd=pd: threshold(K, pd), "float64")  # type: ignore[misc]
    thresholds = np.array([cuts[pd] for pd in pds.exact])
    if all(hasattr(loss, "denominator") for loss in book.loss):
        losses, unit = in_whole_units(book.loss)
    else:
        losses, unit = book.loss.floats, None
    if isinstance(correlation, AssetCorrelations) and correlation.is_matrix:
        draw = _LatentDraw(thresholds, losses, correlation.root[correlation.rows(book)], None)
    else:
        if isinstance(correlation, AssetCorrelations):
            shares = np.asarray(correlation.values, dtype=float)[correlation.rows(book)]
        else:
            shares = np.full(len(book), FLOAT64.number(correlation))
        draw = _LatentDraw(thresholds, losses, np.sqrt(shares)[:, np.newaxis], np.sqrt(1 - shares))
    bounds = losses[thresholds == np.inf].sum(), losses[thresholds > -np.inf].sum()
    batch_size = batch_size_for(max(draw.loadings.shape))
    return simulate_law(draw, samples, unit=unit, bounds=bounds, batch_size=batch_size, **options)
