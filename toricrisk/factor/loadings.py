"""How the obligors of a book load on several normal factors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import EXACT, FLOAT64, Arithmetic
from toricrisk.arithmetic.inputs import ExactValue, square_root
from toricrisk.arithmetic.vectors import Listed, Vector, objects, readable
from toricrisk.distribution.law import as_array, is_array
from toricrisk.errors import InputError, LimitError, listed, shown
from toricrisk.factor.assets import rows_by_label
from toricrisk.joint.correlations import MAX_SECTORS, ROUNDING, SectorCorrelation
from toricrisk.portfolio import Portfolio

MAX_LOADINGS = 5_000_000


@dataclass(frozen=True, eq=False)
class Loadings:
    """An obligor's factor F is a weighted sum of the named factors, scaled to variance 1.

    Obligors with the same weights are of one kind. Their asset correlations are kept by the model.
    """

    correlation: SectorCorrelation
    """Of the named factors."""
    kinds: np.ndarray
    """Each obligor's row of `weights`."""
    weights: np.ndarray
    """Exact and not scaled, with a column for each named factor. A row of zeros has no factor."""

    @classmethod
    def single(cls, size: int) -> "Loadings":
        return cls(SectorCorrelation(1, ["general"]), np.zeros(size, np.intp), np.full((1, 1), Fraction(1)))

    @property
    def is_single(self) -> bool:
        """Whether all the obligors have one and the same factor."""
        return self.correlation.common == 1 and all(_is_non_negative(x) for x in self.weights.flat)

    @cached_property
    def _values(self) -> Vector:
        return Listed(self.weights.ravel(), str)

    @cached_property
    def free_symbols(self) -> frozenset[sympy.Symbol]:
        return self.correlation.free_symbols | self._values.free_symbols

    @cached_property
    def _used(self) -> np.ndarray:
        return self._values.nonzero.reshape(self.weights.shape)

    @cached_property
    def has_one_factor_each(self) -> bool:
        """Whether no obligor has several named factors, or a negative weight."""
        return self._used.sum(1).max(initial=0) <= 1 and all(map(_is_non_negative, self.weights[self._used]))

    def factors_of(self, kind: int) -> np.ndarray:
        return np.flatnonzero(self._used[kind])

    def with_factors(self, factors: Sequence[int]) -> tuple["Loadings", np.ndarray]:
        """Add a kind for each of these named factors alone, and return those kinds too."""
        kinds = len(self.weights) + np.arange(len(factors))
        if not factors:
            return self, kinds
        added = np.full((len(factors), self.weights.shape[1]), Fraction(0))
        added[np.arange(len(factors)), list(factors)] = Fraction(1)
        return replace(self, weights=np.vstack([self.weights, added])), kinds

    def _covariance(self, first: int, second: int) -> ExactValue:
        a, b = self.factors_of(first), self.factors_of(second)
        terms = (
            np.outer(self.weights[first, a], self.weights[second, b]) * self.correlation.exact[np.ix_(a, b)]
        )
        return sum(terms.flat, Fraction(0))

    def between_kinds(self, a: int, b: int) -> sympy.Expr:
        """Return the exact correlation of two kinds' factors."""
        if (covariance := EXACT.number(self._covariance(a, b))) == 0:
            return covariance
        if a == b:
            return sympy.S.One
        return covariance / EXACT.number(square_root(self._covariance(a, a) * self._covariance(b, b)))

    def between(self, first: int, second: int) -> sympy.Expr:
        """Return the same for the obligors at two positions."""
        return self.between_kinds(self.kinds[first], self.kinds[second])

    def directions(self, K: Arithmetic) -> np.ndarray:
        """Return the scaled weights D. The kinds' factors have the correlations D C D', for C of the named."""
        weights = self._values.array(K).reshape(self.weights.shape)
        variances = np.sum(weights @ self.correlation.array(K) * weights, axis=1)
        variances[~self._used.any(1)] = K.number(1)
        return weights / K.sqrt(variances)[:, None]

    def independent(self) -> np.ndarray:
        """Return each kind's factor as float coefficients on independent standard normals."""
        return self.directions(FLOAT64) @ self.correlation.root


def _is_non_negative(value: ExactValue) -> bool:
    return value >= 0 if isinstance(value, Fraction | int) else bool(value.is_nonnegative)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which distinct row each one is, and those rows."""
    found: dict[tuple[ExactValue, ...], int] = {}
    kinds = np.array([found.setdefault(tuple(row), len(found)) for row in rows.tolist()], dtype=np.intp)
    return kinds, rows[np.unique(kinds, return_index=True)[1]]


def _require_few(rows: int, factors: int) -> None:
    if factors > MAX_SECTORS or rows * factors > MAX_LOADINGS:
        raise LimitError(
            f"There are {rows:,} rows of loadings on {factors:,} factors; the limits are {MAX_SECTORS} factors "
            f"and {MAX_LOADINGS:,} loadings. Give one row for each sector, or use fewer factors."
        )


def of_sectors(book: Portfolio, given: object) -> Loadings:
    """Return the loadings of a book whose sectors have the `given` correlation."""
    correlation, size = SectorCorrelation(given, book.sectors), len(book.sectors)
    # One sector, or none, has no pair whose correlation would show whether one factor is meant.
    is_one = (
        correlation.common == 1
        if size > 1
        else not is_array(given) and SectorCorrelation(given, range(2)).common == 1
    )
    if not size and not is_one and len(book):
        raise InputError(
            "sector_correlation is given, but the book has no sectors. Give it sector or weights."
        )
    if is_one or not len(book):
        return Loadings.single(len(book))
    _require_few(size if book.sector is not None else len(book), size)
    weights = np.full((size if book.sector is not None else len(book), size), Fraction(0))
    kinds = np.full(len(book), -1)
    for k, (rows, shares) in enumerate(map(book.members, book.sectors)):
        if book.sector is None:
            kinds[rows], weights[rows, k] = rows, shares.exact
        else:
            kinds[rows], weights[k, k] = k, Fraction(1)
    for row in np.flatnonzero(kinds < 0)[:1].tolist():
        raise InputError(
            f"With sector_correlation every obligor needs a sector, but {book.describe(row)} has none "
            f"({np.count_nonzero(kinds < 0):,} in all). Give it one, such as 'Other'."
        )
    merged, weights = _distinct(weights)
    loadings = Loadings(correlation, merged[kinds], weights)
    if not loadings.free_symbols:
        floats = weights.astype(float)
        spreads = np.linalg.norm(floats / floats.sum(1, keepdims=True) @ correlation.root, axis=1)
        for row in np.flatnonzero(spreads[loadings.kinds] < 1e-3)[:1].tolist():
            raise InputError(
                f"The sectors of {book.describe(row)} cancel out, so it has no factor. Change its weights."
            )
    return loadings


def _table(given: object, size: int) -> tuple[pd.Index | None, list[Hashable], np.ndarray]:
    """Return the labels of the rows, if any, the names of the factors, and the cells."""
    if isinstance(given, pd.Series):
        given = given.to_frame("general")
    elif isinstance(given, Mapping):
        if not all(is_array(column) for column in given.values()):
            raise InputError("loadings must map each factor to its column, like {'market': [0.5, 0.4]}.")
        if all(isinstance(column, Mapping | pd.Series) for column in given.values()):
            columns = [dict(column.items()) for column in given.values()]
            labels = pd.Index(list({key: 0 for column in columns for key in column}), tupleize_cols=False)
            if sum(map(len, columns)) < sum(map(len, given.values())):
                raise InputError("A column of loadings names a row twice. Keep one of each.")
            return (
                labels,
                list(given),
                np.column_stack([objects(c.get(key, 0) for key in labels) for c in columns]),
            )
        if any(hasattr(column, "keys") or len(column) != size for column in given.values()):
            raise InputError(f"Give every column of loadings by name, or each as a list of {size:,} values.")
        return None, list(given), np.column_stack([objects(column) for column in given.values()])
    if isinstance(given, pd.DataFrame):
        for axis in (given.index, given.columns):
            if axis.has_duplicates:
                raise InputError(f"loadings names {listed(axis[axis.duplicated()])} twice. Keep one of each.")
        is_uniform = given.dtypes.nunique() == 1
        return given.index, list(given.columns), given.to_numpy(None if is_uniform else object)
    if isinstance(given, sympy.MatrixBase):
        given = given.tolist()
    cells = given if isinstance(given, np.ndarray) else as_array(given if is_array(given) else [given] * size)
    if cells.ndim == 1:
        if any(map(is_array, cells)):
            raise InputError("The rows of loadings differ in length. Give each a value for every factor.")
        return None, ["general"], np.asarray(cells)[:, None]
    if cells.ndim != 2:
        raise InputError(
            f"loadings has shape {cells.shape}; give a row for each obligor and a column for each factor."
        )
    return None, list(range(cells.shape[1])), np.asarray(cells)


def of_table(book: Portfolio, given: object) -> tuple[Loadings, np.ndarray]:
    """Return the loadings on independent factors, and each kind's asset correlation: its sum of squares."""
    labels, factors, cells = _table(given, len(book))
    if not factors:
        raise InputError("loadings has no factor. Give a column for each.")
    _require_few(*cells.shape)
    rows = rows_by_label(labels, len(cells), book, "loadings")

    def place(index: int) -> str:
        row, column = divmod(index, len(factors))
        whose = book.describe(row) if labels is None else shown(labels[row])
        return f"The loading of {whose} on {shown(factors[column])}"

    used, rows = np.unique(rows, return_inverse=True)
    merged, weights = _distinct(Vector.of(cells.ravel(), place).exact.reshape(cells.shape)[used])
    kinds, shares = merged[rows], objects(sum((x * x for x in row if x), Fraction(0)) for row in weights)
    for kind, share in enumerate(shares):
        if not _is_non_negative(share - 1) or share == 1:
            continue
        if not isinstance(share, Fraction) or share > 1 + ROUNDING:
            raise InputError(
                f"The squares of the loadings of {book.describe(int(np.argmax(kinds == kind)))} sum to "
                f"{shown(readable(share))}, above 1. Scale them down: that sum is its asset correlation."
            )
        shares[kind] = Fraction(1)
    # A factor's sign is arbitrary, so it is turned until its low values are the bad ones for most obligors.
    turned = [
        _is_non_negative(-total) and total != 0 for total in np.bincount(kinds).astype(object) @ weights
    ]
    weights[:, turned] *= -1
    return Loadings(SectorCorrelation(0, factors), kinds, weights), shares
