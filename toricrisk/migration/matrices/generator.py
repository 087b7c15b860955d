"""Rates of migration in continuous time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Precision,
    Scalar,
    Value,
    evaluate,
    resolve_precision,
)
from toricrisk.errors import listed
from toricrisk.migration.frames import square_frame, table_html
from toricrisk.migration.matrices.chain import Chain
from toricrisk.migration.matrices.embedding import Rates
from toricrisk.tracing import Traced

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class RateTable(Traced):
    """What a `Generator` holds, apart from its matrix.

    Attributes
    ----------
    states, default
        As for the matrix.
    embeddable : bool or None
        Whether the matrix is the exponential of some valid generator; None if that is undecided.
    verdict : str
        The reason.
    repair : str or None
        The repair that made Q valid, if one was needed.
    negative_rates : tuple
        The pairs (from, to) at which the matrix's logarithm is negative.
    """

    _rates: Rates
    states: tuple[Hashable, ...]
    default: Hashable | None
    precision: Precision | None = None
    embeddable: bool | None = True
    verdict: str = "The matrix was made from this generator."
    repair: str | None = None
    negative_rates: tuple[tuple[Hashable, Hashable], ...] = ()
    _target: Chain | None = None

    def __repr__(self) -> str:
        repair = "" if self.repair is None else f", repair={self.repair!r}"
        return f"<Generator on {listed(self.states)}: embeddable={self.embeddable}{repair}>"

    def _repr_html_(self) -> str | None:
        return table_html(self.to_frame, f"{self!r} {self.verdict}", len(self.states))

    def _resolve(self, precision: Precision | None) -> Precision:
        return resolve_precision(self.precision if precision is None else precision, self._rates.symbols)

    def to_frame(self, *, precision: Precision | None = None, numeric: bool = False) -> "pd.DataFrame":
        """Return the rates for one period; `numeric` turns them into floats."""
        precision = self._resolve("float64" if numeric else precision)
        return square_frame(evaluate(self._rates.values, precision), self.states)

    def distance(self, K: Arithmetic) -> Scalar:
        if self.repair is None or self._target is None:
            return K.number(0)
        if self.repair == "single-move" and not (self._rates.moves @ self._rates.moves).any():
            return K.number(0)  # no second move is possible, so its premise holds
        gaps = self._rates.chain(sympy.S.One).values(K) - self._target.values(K)
        return np.sum(np.frompyfunc(sympy.Abs if K is EXACT else abs, 1, 1)(gaps))

    @property
    def error(self) -> Value:
        """The sum over all entries of abs(P - exp Q); 0 without a repair."""
        return evaluate(self.distance, self._resolve(None))
