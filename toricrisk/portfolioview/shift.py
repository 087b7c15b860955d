"""The shift algorithm: a migration matrix that moves with the risk index r = PD / mean PD.

Equation (52) of Fantazzini, Econometric analysis of financial data in risk management, part 5, is
m_sh = alpha_sh (r - 1) + mbar_sh. A negative entry becomes 0, and its row is then rescaled to sum to 1.
"""

import html
import math
from collections.abc import Hashable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import (
    EXACT,
    FLOAT64,
    Arithmetic,
    Number,
    Precision,
    evaluate,
    exact,
    non_negative,
    resolve_precision,
)
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.continuous import infinity, without_float64
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown
from toricrisk.immutable import Immutable
from toricrisk.migration.matrices.chain import Chain
from toricrisk.migration.matrices.matrix import MigrationMatrix, chain_of, with_chain
from toricrisk.portfolioview.names import exact_list, labels, position
from toricrisk.portfolioview.reference_rate import RateHistory
from toricrisk.portfolioview.shift_fit import dates_of, nearest_allowed, read_years, require_rating_scale

_FLOAT_NOISE = sympy.Rational(1, 10**12)


class MigrationShift(Immutable):
    """An unconditional migration matrix, and how each entry responds to the risk index.

    Parameters
    ----------
    matrix : MigrationMatrix
        Its states run from the best grade to default.
    coefficients : rows, DataFrame or mapping
        The alpha of (52): at least 0 for a downgrade, at most 0 for an upgrade, and each row sums to 0. The
        default row may be left out. A mapping takes (from, to) pairs, and fills in each diagonal entry.

    Examples
    --------
    >>> matrix = MigrationMatrix([["0.9", "0.1"], [0, 1]], states=["A", "D"])
    >>> shift = MigrationShift(matrix, {("A", "D"): "0.1"})
    >>> shift.conditional([2, 3]).entries[0, 1]
    11/25
    """

    def __init__(self, matrix: MigrationMatrix, coefficients: Any) -> None:
        require_rating_scale(matrix, "matrix")
        self.matrix, self.states, self._chain = matrix, matrix.states, chain_of(matrix)
        self._alpha = _read_coefficients(coefficients, self.states)
        for s in range(len(self.states)):
            self._check_row(s)

    def _check_row(self, s: int) -> None:
        row, origin = self._alpha[s], shown(self.states[s])
        for h, alpha in enumerate(row):
            entry = f"The shift coefficient from {origin} to {shown(self.states[h])} is {_figure(alpha)}"
            if s == len(row) - 1 and alpha != 0:
                raise InputError(f"{entry}, but default absorbs, so its row must be 0.")
            if h > s and alpha.is_negative:
                raise InputError(f"{entry}, but a downgrade needs at least 0: a recession makes it likelier.")
            if h < s and alpha.is_positive:
                raise InputError(f"{entry}, but an upgrade needs at most 0: a recession makes it rarer.")
        total = sympy.cancel(sum(row))
        if total.free_symbols or abs(total) > _FLOAT_NOISE:
            raise InputError(
                f"The shift coefficients from {origin} sum to {_figure(total)}, but must sum to 0, so "
                f"that the probabilities sum to 1. Make the diagonal entry {_figure(row[s] - total)}."
            )
        row[s] -= total

    def __repr__(self) -> str:
        return f"<MigrationShift on {listed(self.states)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html(max_rows=24, max_cols=24)}"

    @property
    def coefficients(self) -> sympy.ImmutableMatrix:
        """The exact alpha."""
        return sympy.ImmutableMatrix(self._alpha.tolist())

    def to_frame(self, *, precision: Precision | None = None) -> pd.DataFrame:
        """Return alpha as a table."""
        values = evaluate(lambda K: K.array(self._alpha), resolve_precision(precision, self._alpha.flat))
        return pd.DataFrame(values, labels(self.states, "from"), labels(self.states, "to"))

    def linear(self, risk_index: Number) -> sympy.ImmutableMatrix:
        """Return equation (52) as it stands, which is the conditional matrix within `linear_range`."""
        return self.coefficients * (non_negative(risk_index, "risk_index") - 1) + self.matrix.entries

    def linear_range(self, *, precision: Precision | None = None) -> tuple[Any, Any]:
        """Return the least and the greatest risk index at which no entry of (52) is negative."""
        chosen = resolve_precision(precision, self._symbols)
        moving = self._alpha != 0
        for alpha in self._alpha[moving]:
            if not (alpha.is_positive or alpha.is_negative):
                raise InputError(f"The sign of {shown(alpha)} is unknown. Declare its symbols positive.")
        if self._chain.weight < math.inf:  # rational entries, so an end at 0 can be proved
            zeros = 1 - self.matrix.to_numpy(precision="exact")[moving] / self._alpha[moving]
            kernel: Any = methodcaller("array", zeros)
        else:

            def kernel(K: Arithmetic) -> np.ndarray:
                return 1 - self._chain.values(K)[moving] / K.array(self._alpha[moving])

        ends = evaluate(without_float64(kernel), chosen)
        rising = np.array([bool(alpha.is_positive) for alpha in self._alpha[moving]], dtype=bool)
        low, high = (
            [evaluate(lambda K: K.number(0), chosen), *ends[rising]],
            [infinity(chosen), *ends[~rising]],
        )
        return (sympy.Max(*low), sympy.Min(*high)) if chosen == "exact" else (max(low), min(high))

    @property
    def _symbols(self) -> frozenset[sympy.Symbol]:
        return self._chain.symbols | self.coefficients.free_symbols

    def conditional(self, risk_index: Any, *, precision: Precision | None = None) -> MigrationMatrix:
        """Return the matrix at a risk index, or the product over the periods of a sequence of them."""
        return MigrationMatrix.product(self._periods(risk_index)).power(1, precision=precision)

    def default_curve(
        self, risk_index: Any, *, kind: str = "cumulative", precision: Precision | None = None
    ) -> pd.DataFrame:
        """Return `MigrationMatrix.default_curve` along a sequence of risk indices, one for each period."""
        matrices = self._periods(risk_index)
        return matrices[-1].default_curve(len(matrices), kind=kind, first=matrices[:-1], precision=precision)

    def _periods(self, risk_index: Any) -> list[MigrationMatrix]:
        path = exact_list(risk_index, "risk_index")
        if not path:
            raise InputError("risk_index is empty. Give one for each period.")
        return list(map(self._one_period, path))

    def _one_period(self, risk_index: sympy.Expr) -> MigrationMatrix:
        non_negative(risk_index, "risk_index")
        if self._symbols or risk_index.free_symbols or self._chain.weight < math.inf:
            chain = Chain.given(self._clipped(risk_index, EXACT))
        else:  # such as a root of a yearly matrix, whose entries have digits but no closed form
            kernel = partial(self._clipped, risk_index)
            chain = Chain(kernel, kernel(FLOAT64) > 0, frozenset())
        return with_chain(self.matrix, chain)

    def _clipped(self, risk_index: sympy.Expr, K: Arithmetic) -> np.ndarray:
        if K is FLOAT64:  # an entry that is about to be clipped cancels
            return evaluate(without_float64(partial(self._clipped, risk_index)), "float64")
        linear = K.array(self._alpha * (risk_index - 1)) + self._chain.values(K)
        kept = np.frompyfunc(_at_least_zero if K is EXACT else methodcaller("nonnegative_part"), 1, 1)(linear)
        for s in range(len(kept)):
            if K is not EXACT or list(kept[s]) != list(linear[s]):
                kept[s] = kept[s] / kept[s].sum()
        return kept

    @staticmethod
    def fit(matrices: Any, default_rates: Any, *, matrix: MigrationMatrix | None = None) -> "ShiftFit":
        """Fit alpha to yearly matrices by least squares, under its constraints.

        Parameters
        ----------
        matrices : mapping or sequence of MigrationMatrix
        default_rates : mapping, Series or sequence
            The default rate of each of those years. Over its mean, it is that year's risk index.
        matrix : MigrationMatrix, optional
            The unconditional matrix; by default the mean of the years.
        """
        return ShiftFit(matrices, default_rates, matrix)


class ShiftFit(MigrationShift):
    """A fitted `MigrationShift`.

    Attributes
    ----------
    risk_index : pandas.Series
        By year.
    reference_rate : float
        The mean default rate of those years, at which the risk index is 1.
    unconstrained, standard_errors : pandas.DataFrame
        The ordinary least-squares slopes, and their standard errors.
    r_squared : float
        The share of the matrices' squared departures from `matrix` that (52) explains.
    """

    def __init__(self, matrices: Any, default_rates: Any, matrix: MigrationMatrix | None) -> None:
        years, observed, rates = read_years(matrices, default_rates)
        self._history, self.reference_rate = (
            RateHistory(rates, dates_of(years, default_rates)),
            float(rates.mean()),
        )
        risk = rates / self.reference_rate
        first = observed[0]
        if matrix is None:
            mean = sum((one.entries for one in observed[1:]), first.entries) / len(observed)
            matrix = MigrationMatrix(mean, first.states, default=first.default, withdrawn="keep")
        require_rating_scale(matrix, "matrix")
        if matrix.states != first.states:
            raise InputError(
                f"matrix is on {listed(matrix.states)}, but the years on {listed(first.states)}."
            )
        values = np.array([one.to_numpy(precision="float64") for one in observed])
        gaps, excess = values - matrix.to_numpy(precision="float64"), risk - 1
        slopes = np.tensordot(excess, values - values[0], 1) / (excess @ excess)
        seen = values.max(axis=0) > 0
        alpha = np.array([nearest_allowed(row, s, seen[s]) for s, row in enumerate(slopes)])
        super().__init__(matrix, alpha)
        noise = values - values.mean(axis=0) - np.multiply.outer(excess, slopes)
        errors = np.sqrt((noise**2).sum(axis=0) / (len(years) - 2) / (excess @ excess))
        axes = labels(self.states, "from"), labels(self.states, "to")
        self.risk_index = pd.Series(risk, labels(years), name="risk_index")
        self.unconstrained, self.standard_errors = pd.DataFrame(slopes, *axes), pd.DataFrame(errors, *axes)
        left, whole = ((gaps - np.multiply.outer(excess, alpha)) ** 2).sum(), (gaps**2).sum()
        self.r_squared = float(1 - left / whole) if whole else 1.0


def history_of(shift: ShiftFit) -> RateHistory:
    return shift._history


def slopes_of(shift: MigrationShift) -> np.ndarray:
    return shift._alpha


def _at_least_zero(x: sympy.Expr) -> sympy.Expr:
    return sympy.Max(0, x) if x.free_symbols else x if sign(x) > 0 else sympy.S.Zero


def _read_coefficients(given: Any, states: tuple[Hashable, ...]) -> np.ndarray:
    size = len(states)
    if isinstance(given, pd.DataFrame):
        whole = given.index.is_unique and given.columns.is_unique and set(given.columns) == set(states)
        if not whole or not set(states[:-1]) <= set(given.index):
            raise InputError(
                f"coefficients must have one row and one column for each of {listed(states, 24)}."
            )
        given = {(s, h): given.at[s, h] for s in given.index for h in given.columns}
    elif not isinstance(given, Mapping):
        table = given.tolist() if isinstance(given, sympy.MatrixBase | np.matrix) else given
        rows = [list(row) if is_array(row) else [] for row in table] if is_array(table) else []
        if len(rows) not in (size - 1, size) or any(len(row) != size for row in rows):
            raise InputError(f"coefficients must be {size} by {size}, in the order {listed(states, 24)}.")
        given = {(states[s], states[h]): x for s, row in enumerate(rows) for h, x in enumerate(row)}
    alpha = np.full((size, size), sympy.S.Zero, dtype=object)
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"coefficients has the key {shown(pair)}; give (from, to) pairs of states.")
        s, h = (position(state, states, "state") for state in pair)
        alpha[s, h] = exact(value, f"The shift coefficient from {shown(pair[0])} to {shown(pair[1])}")
    for s, state in enumerate(states):
        if (state, state) not in given:
            alpha[s, s] = -sum(alpha[s])
    return alpha


def _figure(value: sympy.Expr) -> str:
    return shown(value) if value.free_symbols else f"{float(value):.12g}"
