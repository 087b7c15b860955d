"""Columns of default thresholds and of PDs, each as a function of the other."""

import math
from abc import abstractmethod

import numpy as np
import sympy
from scipy import special

from toricrisk.arithmetic import EXACT
from toricrisk.arithmetic.inputs import simplest
from toricrisk.arithmetic.vectors import Listed, Vector, objects
from toricrisk.factor.student import StudentCDF, StudentQuantile, float_quantile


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
