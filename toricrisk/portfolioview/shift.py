"""The shift algorithm: a migration matrix that moves with the risk index r = PD / mean PD.

Equation (52) of Fantazzini, Econometric analysis of financial data in risk management, part 5, is
m_sh = alpha_sh (r - 1) + mbar_sh. A negative entry becomes 0, and its row is then rescaled to sum to 1.
"""

import html
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import Number, Precision, evaluate, exact, non_negative, resolve_precision
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, listed, shown
from toricrisk.migration.matrix import MigrationMatrix
from toricrisk.migration.states import agency_rank
from toricrisk.portfolioview.names import exact_list, floats, for_each, labels, named, position

FEWEST_MATRICES = 3
_FLOAT_NOISE = sympy.Rational(1, 10**12)


class MigrationShift:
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
        _require_rating_scale(matrix, "matrix")
        self.matrix, self.states = matrix, matrix.states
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

    def linear_range(self) -> sympy.Interval:
        """Return the risk indices at which no entry of (52) is negative."""
        low, high = [sympy.S.Zero], [sympy.oo]
        for alpha, mean in zip(self._alpha.flat, self.matrix.entries, strict=True):
            if alpha != 0:
                if not (alpha.is_positive or alpha.is_negative):
                    raise InputError(f"The sign of {shown(alpha)} is unknown. Declare its symbols positive.")
                (low if alpha.is_positive else high).append(1 - mean / alpha)
        return sympy.Interval(sympy.Max(*low), sympy.Min(*high))

    def conditional(self, risk_index: Any, *, precision: Precision | None = None) -> MigrationMatrix:
        """Return the matrix at a risk index, or the product over the periods of a sequence of them."""
        path = exact_list(risk_index, "risk_index")
        if not path:
            raise InputError("risk_index is empty. Give one for each period.")
        return MigrationMatrix.product(map(self._one_period, path)).power(1, precision=precision)

    def _one_period(self, risk_index: sympy.Expr) -> MigrationMatrix:
        rows = []
        for row in self.linear(risk_index).tolist():
            kept = [sympy.Max(0, x) if x.free_symbols else x if sign(x) > 0 else sympy.S.Zero for x in row]
            rows.append(kept if kept == row else [x / sum(kept) for x in kept])
        return MigrationMatrix(rows, self.states, default=self.matrix.default, withdrawn="keep")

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
    unconstrained, standard_errors : pandas.DataFrame
        The ordinary least-squares slopes, and their standard errors.
    r_squared : float
        The share of the matrices' squared departures from `matrix` that (52) explains.
    """

    def __init__(self, matrices: Any, default_rates: Any, matrix: MigrationMatrix | None) -> None:
        years, observed, risk = _history(matrices, default_rates)
        first = observed[0]
        if matrix is None:
            mean = sum((one.entries for one in observed[1:]), first.entries) / len(observed)
            matrix = MigrationMatrix(mean, first.states, default=first.default, withdrawn="keep")
        _require_rating_scale(matrix, "matrix")
        if matrix.states != first.states:
            raise InputError(
                f"matrix is on {listed(matrix.states)}, but the years on {listed(first.states)}."
            )
        values = np.array([one.to_numpy(precision="float64") for one in observed])
        gaps, excess = values - matrix.to_numpy(precision="float64"), risk - 1
        slopes = np.tensordot(excess, values - values[0], 1) / (excess @ excess)
        alpha = np.array([_nearest_allowed(row, s) for s, row in enumerate(slopes)])
        super().__init__(matrix, alpha)
        noise = values - values.mean(axis=0) - np.multiply.outer(excess, slopes)
        errors = np.sqrt((noise**2).sum(axis=0) / (len(years) - 2) / (excess @ excess))
        axes = labels(self.states, "from"), labels(self.states, "to")
        self.risk_index = pd.Series(risk, labels(years), name="risk_index")
        self.unconstrained, self.standard_errors = pd.DataFrame(slopes, *axes), pd.DataFrame(errors, *axes)
        left, whole = ((gaps - np.multiply.outer(excess, alpha)) ** 2).sum(), (gaps**2).sum()
        self.r_squared = float(1 - left / whole) if whole else 1.0


def _nearest_allowed(slopes: np.ndarray, s: int) -> np.ndarray:
    """Project a row of slopes on the constraints. As all share one regressor, that is the constrained fit."""
    from scipy.optimize import nnls

    identity = np.eye(len(slopes))
    moves = np.array([np.sign(h - s) * (identity[h] - identity[s]) for h in range(len(slopes)) if h != s]).T
    return moves @ nnls(moves, slopes)[0]


def _history(matrices: Any, default_rates: Any) -> tuple[list[Hashable], list[MigrationMatrix], np.ndarray]:
    is_listed = isinstance(matrices, list | tuple)
    by_year = dict(enumerate(matrices)) if is_listed else named(matrices, "matrices", "{2001: matrix}")
    years, observed = list(by_year), list(by_year.values())
    if len(years) < FEWEST_MATRICES:
        raise InputError(
            f"{len(years)} matrices are too few to fit a shift. Give at least {FEWEST_MATRICES}."
        )
    for year, one in by_year.items():
        _require_rating_scale(one, f"The matrix of {shown(year)}")
        if one.states != observed[0].states:
            raise InputError(
                f"The matrix of {shown(year)} is on {listed(one.states)}, and the first is on "
                f"{listed(observed[0].states)}. Use one rating scale."
            )
    if isinstance(default_rates, Mapping | pd.Series) and not is_listed:
        known = named(default_rates, "default_rates", "")
        default_rates = for_each({y: known[y] for y in years if y in known}, years, "default_rates", "year")
    given = exact_list(default_rates, "default_rates")
    if len(given) != len(years):
        raise InputError(
            f"There are {len(years)} matrices but {len(given)} default rates. Give one for each."
        )
    rates = floats(
        [non_negative(x, f"The default rate of {shown(y)}") for y, x in zip(years, given, strict=True)]
    )
    if rates.min() == rates.max():
        raise InputError(
            "The default rate is the same in every year, so the matrices show no response to it."
        )
    return years, observed, rates / rates.mean()


def _require_rating_scale(matrix: Any, what: str) -> None:
    if not isinstance(matrix, MigrationMatrix):
        raise InputError(f"{what} is {shown(matrix)}; give a MigrationMatrix.")
    ranks: list[Any] = [agency_rank(state) for state in matrix.states[:-1]]
    is_disordered = all(ranks) and ranks != sorted(ranks)
    if is_disordered or len(matrix.states) < 2 or matrix.default != matrix.states[-1]:
        raise InputError(
            f"{what} has the states {listed(matrix.states, 24)}, but a shift tells downgrades by their "
            "order. Put the best grade first and an absorbing default last."
        )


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
