"""Correlations between sectors, as one number or a labelled matrix: aligned by name, and checked."""

import os
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import Arithmetic, between
from toricrisk.arithmetic.inputs import ExactValue, simplest
from toricrisk.arithmetic.vectors import Listed, exact_value, readable
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown

MAX_SECTORS = 300
ROUNDING = 1e-12
"""A matrix that was computed in float64 is symmetric and semi-definite only to about this."""

_PRINTED = 8  # rows of a matrix that fit in a message
_DECIMALS = 6


class IndefiniteError(InputError):
    """A matrix of correlations that no variables have. `nearest` is None if it is too large to mend."""

    def __init__(
        self, message: str, least_eigenvalue: float = 0, nearest: pd.DataFrame | None = None
    ) -> None:
        super().__init__(message)
        self.least_eigenvalue, self.nearest = least_eigenvalue, nearest


def nearest_correlations(matrix: np.ndarray) -> np.ndarray:
    """Return the correlation matrix that is nearest in the sum of squares, rounded so that it stays one.

    Projects in turn on the semi-definite matrices and on a unit diagonal, with Dykstra's correction.
    """
    size, found, correction = len(matrix), matrix, np.zeros_like(matrix)
    for _ in range(min(2000, max(40, 10**9 // size**3))):
        values, vectors = np.linalg.eigh(found - correction)
        definite = (vectors * values.clip(0)) @ vectors.T
        correction, found = definite - (found - correction), definite.copy()
        np.fill_diagonal(found, 1)
        if np.abs(found - definite).max() < 1e-9:
            break
    shrink = 0.0
    while True:
        rounded = np.round((found + found.T) / 2 * (1 - shrink), _DECIMALS)
        np.fill_diagonal(rounded, 1)
        if (least := np.linalg.eigvalsh(rounded)[0]) >= 0:
            return rounded
        shrink += max(-least, 0.1**_DECIMALS / 2)


def correlation_root(matrix: np.ndarray, name: str, labels: Sequence[Hashable] | None = None) -> np.ndarray:
    """Return R with R R' = matrix, or refuse a matrix that is not positive semi-definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -ROUNDING * len(matrix):
        return vectors * np.sqrt(np.where(values > ROUNDING * len(matrix), values, 0))
    fault = f"{name} is not positive semi-definite: its least eigenvalue is {values[0]:.3g}."
    if len(matrix) > MAX_SECTORS:
        advice = "statsmodels.stats.correlation_tools.corr_nearest finds the nearest valid matrix."
        raise IndefiniteError(f"{fault} {advice}", float(values[0]))
    index = pd.Index(list(range(len(matrix)) if labels is None else labels), tupleize_cols=False)
    nearest = pd.DataFrame(nearest_correlations(matrix), index, index)
    raise IndefiniteError(
        f"{fault} The nearest valid matrix moves no entry by more than "
        f"{np.abs(nearest.to_numpy() - matrix).max():.3g}. To use it, pass this error's .nearest"
        + (f", which is\n{nearest.to_string()}" if len(matrix) <= _PRINTED else "."),
        float(values[0]),
        nearest,
    )


def is_matrix(given: object) -> bool:
    """Tell a table of any kind from one number."""
    return is_array(given) or isinstance(given, sympy.MatrixBase)


def _cells(given: object, name: str) -> tuple[list[Hashable], dict[tuple[Hashable, Hashable], object]]:
    """Return a table's labels, and its filled cells by row and column."""
    labels: list[Hashable]
    if isinstance(given, pd.DataFrame):
        for axis in (given.index, given.columns):
            if axis.has_duplicates:
                raise InputError(f"{name} names {listed(axis[axis.duplicated()])} twice. Keep one of each.")
        labels = [*given.index, *given.columns]
        _require_few(len(set(labels)), name)
        cells = {
            (a, b): x
            for b, column in given.items()
            for a, x in zip(given.index, column.to_numpy(), strict=True)
        }
    elif isinstance(given, Mapping) and all(isinstance(row, Mapping | pd.Series) for row in given.values()):
        cells = {(a, b): x for a, row in given.items() for b, x in row.items()}
        labels = [*given, *(b for _, b in cells)]
    elif isinstance(given, Mapping | pd.Series) and all(
        isinstance(key, tuple) and len(key) == 2 for key, _ in given.items()
    ):
        cells = dict(given.items())
        if len(cells) < len(given):
            raise InputError(f"{name} gives a pair of sectors twice. Keep one of each.")
        labels = [label for pair in cells for label in pair]
    else:
        raise InputError(
            f"{name} has no labels on two sides, so its order would be a guess. Give one number, a DataFrame with "
            "the sectors as its index and columns, or a mapping by pairs, like {('Energy', 'Retail'): 0.4}."
        )
    _require_few(len(set(labels)), name)
    filled = {pair: x for pair, x in cells.items() if not (pd.api.types.is_scalar(x) and pd.isna(x))}
    return list(dict.fromkeys(labels)), filled


def _require_few(count: int, name: str) -> None:
    if count > MAX_SECTORS:
        raise LimitError(f"{name} is for {count:,} sectors; the limit is {MAX_SECTORS}. Merge some.")


def _agree(first: ExactValue, second: ExactValue | int) -> bool:
    gap = first - second
    return abs(gap) <= ROUNDING / 100 if isinstance(gap, Fraction) else bool(gap == 0)


def _whole_matrix(
    given: object, sectors: Sequence[Hashable], name: str, diagonal: int | None
) -> tuple[list[Hashable], np.ndarray]:
    """Return the labels, with `sectors` first, and the exact symmetric matrix."""
    labels, cells = _cells(given, name)
    if missing := [sector for sector in sectors if sector not in labels]:
        raise InputError(
            f"{name} is missing the sector {listed(missing)}; it has {listed(labels, 20) or 'none'}."
        )
    labels = list(dict.fromkeys([*sectors, *labels]))
    matrix = np.empty((len(labels), len(labels)), dtype=object)
    for (k, a), (m, b) in combinations_with_replacement(enumerate(labels), 2):
        places = {pair: f"{name}[{listed(pair)}]" for pair in ((a, b), (b, a)) if pair in cells}
        values = [exact_value(cells[pair], place) for pair, place in places.items()]
        if k == m and diagonal is not None:
            if values and not _agree(values[0], diagonal):
                hint = " For percentages, divide the matrix by 100." if values[0] == 100 else ""
                raise InputError(
                    f"{places[a, a]} is {shown(readable(values[0]))}, but must be {diagonal}, on the diagonal.{hint}"
                )
            values = [Fraction(diagonal)]
        if not values:
            raise InputError(
                f"{name} has no value for {shown(a)} with {shown(b)}. Give one, even if it is 0."
            )
        if not _agree(values[0], values[-1]):
            raise InputError(
                f"{places[a, b]} is {shown(readable(values[0]))}, but {places[b, a]} is "
                f"{shown(readable(values[1]))}. Make them equal, or leave one out."
            )
        if not isinstance(values[0], Fraction) or abs(values[0]) > 1:
            between(readable(values[0]), next(iter(places.values())), -1, 1)
        matrix[k, m] = matrix[m, k] = values[0]
    return labels, matrix


def sector_matrix(given: object, sectors: Sequence[Hashable], name: str) -> np.ndarray:
    """Return a labelled symmetric matrix with any diagonal, exactly and in the order of `sectors`."""
    return _whole_matrix(given, sectors, name, None)[1][: len(sectors), : len(sectors)]


class SectorCorrelation:
    """The correlations of the sectors' factors. A triangle is enough, and other sectors may be listed too.

    Attributes
    ----------
    sectors : tuple
    common : Fraction, expression or None
        The correlation of every two sectors, if they all have the same. It is 1 for fewer than two.
    """

    def __init__(self, given: object, sectors: Sequence[Hashable], name: str = "sector_correlation") -> None:
        self.sectors, self._name, size = tuple(sectors), name, len(sectors)
        self.common: ExactValue | None
        if isinstance(given, SectorCorrelation):
            given = given.to_frame() if given.common is None else given.common
        if isinstance(given, os.PathLike) or (
            isinstance(given, str) and given.lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))
        ):
            raise InputError(f"{name} is a path. Read it first, with read_sector_correlation(path).")
        if is_matrix(given):
            labels, whole = _whole_matrix(given, sectors, name, 1)
            if not (values := Listed(whole.ravel(), str)).free_symbols:
                correlation_root(values.floats.reshape(whole.shape), name, labels)
            self.exact = whole[:size, :size]
            distinct = set(self.exact[np.triu_indices(size, 1)]) or {Fraction(1)}
            self.common = distinct.pop() if len(distinct) == 1 else None
        else:
            value = between(given, name, -1, 1)
            if size > 1 and (least := 1 + (size - 1) * value).is_negative:
                raise IndefiniteError(
                    f"{name} is {shown(given)}, which gives the matrix of {size:,} sectors the least eigenvalue "
                    f"{float(least):.3g}. The nearest valid value is '-1/{size - 1}'.",
                    float(least),
                )
            self.common = simplest(value) if size > 1 else Fraction(1)
        entries = self.exact.ravel() if self.common is None else [self.common]
        self.free_symbols = frozenset().union(*(getattr(x, "free_symbols", ()) for x in entries))

    @cached_property
    def exact(self) -> np.ndarray:
        """The matrix of fractions and expressions, in the order of `sectors`."""
        _require_few(len(self.sectors), self._name)
        matrix = np.full((len(self.sectors),) * 2, self.common, dtype=object)
        np.fill_diagonal(matrix, Fraction(1))
        return matrix

    def array(self, K: Arithmetic) -> np.ndarray:
        """Return the matrix in an arithmetic."""
        return K.array(self.exact)

    @cached_property
    def root(self) -> np.ndarray:
        """Each sector's float coefficients on independent standard normals."""
        floats = np.asarray(Listed(self.exact.ravel(), str), dtype=float).reshape(self.exact.shape)
        return correlation_root(floats, self._name, self.sectors)

    def to_frame(self) -> pd.DataFrame:
        """Return the exact matrix with its labels."""
        index = pd.Index(list(self.sectors), tupleize_cols=False)
        return pd.DataFrame(self.exact, index, index, copy=True)

    def __repr__(self) -> str:
        size = len(self.sectors)
        return f"<{size} x {size} values>" if self.common is None else str(self.common)
