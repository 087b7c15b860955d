"""The columns of a table of classes: checked, and made exact only on demand."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import sympy
from scipy import special

from toricrisk.arithmetic import EXACT, integer
from toricrisk.arithmetic.inputs import simplest
from toricrisk.arithmetic.vectors import Listed, Packed, Vector, objects, readable, repeated
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, shown
from toricrisk.factor.student import StudentCDF, StudentQuantile, float_quantile
from toricrisk.portfolio import Portfolio

MAX_CLASS_SIZE = 10**12


def class_columns(sizes: Any, exposures: Any, thresholds: Any) -> dict[str, Vector]:
    """Check a user's classes. One value stands for all."""
    given = {"sizes": sizes, "exposures": exposures, "thresholds": thresholds}
    columns = {name: _column(values, name) for name, values in given.items() if is_array(values)}
    lengths = {len(column) for column in columns.values()} or {1}
    if len(lengths) > 1 or lengths == {0}:
        counts = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"Give one value for each class, and at least one class: {counts}.")
    count = lengths.pop()
    columns |= {name: repeated(value, name, count) for name, value in given.items() if name not in columns}
    sizes = columns["sizes"]
    sizes.require_between(0, None, "sizes[{}]".format)
    columns["exposures"].require_between(0, None, "exposures[{}]".format)
    if (sizes.floats > MAX_CLASS_SIZE).any():
        raise LimitError(f"A class has more than {MAX_CLASS_SIZE:,} obligors, which is the limit.")
    doubtful = sizes.floats % 1 > 0 if isinstance(sizes, Packed) else ~np.isnan(sizes.floats)
    for index in np.flatnonzero(doubtful):
        integer(readable(sizes[index]), f"sizes[{index}]")
    return columns


def _column(values: Any, name: str) -> Vector:
    if isinstance(values, Vector):
        return values
    if isinstance(values, Mapping | Set) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name} is {shown(values)}; give a flat list, with one value for each class.")
    return Vector.of(np.asarray(values) if hasattr(values, "dtype") else values, f"{name}[{{}}]".format)


def classes_of(portfolio: Any) -> tuple[np.ndarray, Vector, Vector]:
    """Return the size, the loss at default and the PD of each group of like obligors."""
    if not isinstance(portfolio, Portfolio):
        raise InputError(f"portfolio is {shown(portfolio)}; give a Portfolio, as read_portfolio returns.")
    pd, losses, first = portfolio.require_pd(), portfolio.loss, dict[Any, int]()
    pairs = zip(losses.exact, pd.exact, strict=True)
    rows, sizes = np.unique(
        [first.setdefault(pair, row) for row, pair in enumerate(pairs)], return_counts=True
    )
    if not len(rows):
        raise InputError("The portfolio has no obligors.")
    return sizes, Listed(losses.exact[rows], str), pd.take(rows)


class _Mapped(Vector):
    """A function of another column, of the degrees of freedom and of the latent variable's scale."""

    def __init__(self, source: Vector, dof: sympy.Expr, spread: sympy.Expr) -> None:
        self.source, self.dof, self.spread = source, dof, spread
        self.free_symbols = source.free_symbols | dof.free_symbols | spread.free_symbols
        floats, sure = np.full(len(source), math.nan), np.zeros(len(source), dtype=bool)
        if not self.free_symbols:
            floats, sure = self._screened()
        self.floats, self.nonzero = floats, np.ones(len(source), dtype=bool)
        for index in np.flatnonzero(~sure):
            value = self[index]
            self.nonzero[index] = value != 0
            is_infinite = value in (sympy.oo, -sympy.oo)
            floats[index] = float(value) if is_infinite else Listed(objects([value]), str).floats[0]
        self.floats.flags.writeable = False

    @abstractmethod
    def _screened(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values in float64, and which of them can be trusted."""

    @abstractmethod
    def _formula(self, value: sympy.Expr) -> sympy.Expr:
        """Return one value exactly."""

    def at(self, indices: np.ndarray) -> np.ndarray:
        values = (self._formula(EXACT.number(value)) for value in self.source.at(indices))
        return objects(map(simplest, values))


class Thresholds(_Mapped):
    """The thresholds that give these PDs: infinite for a PD of 0 or 1."""

    def _screened(self) -> tuple[np.ndarray, np.ndarray]:
        pd = self.source.floats
        sure = (pd > 1e-300) & (pd < 0.999) & (np.abs(pd - 0.5) > 1e-4)
        return -float(self.spread) * float_quantile(np.where(sure, pd, 0.5), float(self.dof)), sure

    def _formula(self, value: sympy.Expr) -> sympy.Expr:
        quantile = StudentQuantile(value, self.dof)
        return -quantile if quantile.is_infinite else -quantile * self.spread


class Probabilities(_Mapped):
    """The PDs that these thresholds give."""

    def _screened(self) -> tuple[np.ndarray, np.ndarray]:
        scores = -self.source.floats / float(self.spread)
        pd = special.ndtr(scores) if self.dof is sympy.oo else special.stdtr(float(self.dof), scores)
        return pd, pd > 1e-300

    def _formula(self, value: sympy.Expr) -> sympy.Expr:
        return StudentCDF(-value / self.spread, self.dof)
