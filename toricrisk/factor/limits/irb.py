"""The risk weights of Basel's internal ratings-based approach.

The capital on an exposure of 1 is the large-book limit at 99.9%, less the expected loss, at a prescribed asset
correlation and times a maturity factor. The risk weight is 12.5 times that.
"""

from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas
import sympy

from toricrisk.arithmetic import (
    EXACT,
    Arithmetic,
    Number,
    Precision,
    Value,
    choice,
    evaluate,
    positive,
    probability,
    rational,
    resolve_precision,
)
from toricrisk.arithmetic.continued import continued
from toricrisk.arithmetic.vectors import Listed, Place, Vector, group_sums, objects, readable, repeated
from toricrisk.distribution.law import as_array, is_array
from toricrisk.errors import InputError, shown, warn
from toricrisk.factor.assets import rows_by_label
from toricrisk.factor.correlation import threshold
from toricrisk.factor.thresholds import Thresholds
from toricrisk.joint.model import require_portfolio
from toricrisk.portfolio import Portfolio

LEVEL = Fraction(999, 1000)
USUAL_MATURITY = Fraction(5, 2)
_LOWEST_FLOOR = Fraction(3, 10_000)
_LEAST_PD = 3e-6  # just below this, the maturity factor has a pole
_MOST_YEARS = 100
_LARGE_TURNOVER = 50


class _Rule(NamedTuple):
    """The asset correlation falls from `high` at a PD of 0 to `low` at 1, as exp(-decay PD) does."""

    low: Fraction
    high: Fraction
    decay: int
    has_maturity: bool


_RULES = {
    "corporate": _Rule(Fraction("0.12"), Fraction("0.24"), 50, True),
    "financial": _Rule(Fraction("0.15"), Fraction("0.30"), 50, True),
    "mortgage": _Rule(Fraction("0.15"), Fraction("0.15"), 1, False),
    "revolving retail": _Rule(Fraction("0.04"), Fraction("0.04"), 1, False),
    "other retail": _Rule(Fraction("0.03"), Fraction("0.16"), 35, False),
}


def _clipped(values: Vector, low: Fraction | int, high: int) -> Vector:
    """Only the entries near or past an end are looked at exactly."""
    suspects = np.flatnonzero(
        ~((values.floats > float(low) * (1 + 1e-9)) & (values.floats < high * (1 - 1e-9)))
    )
    if not len(suspects):
        return values
    exact = values.exact.copy()
    exact[suspects] = [
        min(max(x, Fraction(low)), Fraction(high))
        if isinstance(x, Fraction)
        else sympy.Max(low, sympy.Min(high, x))
        for x in exact[suspects]
    ]
    return Listed(exact, str)


class _Exposures:
    """The checked inputs, loan by loan. `place(column)` names a loan's entry."""

    def __init__(
        self,
        columns: dict[str, Any],
        pds: Vector,
        lgds: Vector,
        years: Vector,
        place: Callable[[str], Place],
        floor: Number,
        scaling: Number,
    ) -> None:
        classes, turnovers = columns["asset_class"], columns["turnover"]
        self._classes, names = pandas.factorize(objects(map(str, classes)))
        self._rules = [_RULES[choice(name, "asset_class", _RULES)] for name in names]
        self._has_maturity = np.array([rule.has_maturity for rule in self._rules], bool)[self._classes]
        years.require_between(0, None, place("maturity"))
        for row in np.flatnonzero(years.floats > _MOST_YEARS)[:1].tolist():
            raise InputError(
                f"{place('maturity')(row)} is {readable(years[row])}. Give years, not months or a date."
            )
        self.lgds, self.years, self._scaling = lgds, _clipped(years, 1, 5), positive(scaling, "scaling")
        self._turnovers = self._checked_turnovers(turnovers, names[self._classes], place("turnover"))
        self.pds = (
            pds if floor is None else _floored(pds, rational(probability(floor, "pd_floor"), "pd_floor"))
        )
        near_one = np.flatnonzero(self.pds.floats >= 1)
        self._is_live = self.pds.nonzero.copy()
        self._is_live[near_one] = self.pds.at(near_one) != 1
        for row in np.flatnonzero(self._is_live & self._has_maturity & (self.pds.floats < _LEAST_PD))[
            :1
        ].tolist():
            raise InputError(
                f"{place('pd')(row)} is {readable(self.pds[row])}, and the maturity factor has a pole just below 3e-6. "
                "Give pd_floor, such as '0.03%'."
            )
        if floor is None and (low := np.count_nonzero(pds.floats < float(_LOWEST_FLOOR) * (1 - 1e-12))):
            warn(
                f"{low:,} of the PDs lie below 0.03%, and no floor was applied. Give the pd_floor of your rule book, "
                "or pd_floor=0 for none."
            )
        self.parameters = [self.pds, lgds, years, self._turnovers, self._scaling]

    @staticmethod
    def _checked_turnovers(given: np.ndarray, classes: np.ndarray, place: Place) -> Vector:
        is_blank = pandas.isna(given)
        turnovers = Vector.of(np.where(is_blank, _LARGE_TURNOVER, given), place)
        turnovers.require_between(0, None, place)
        for row in np.flatnonzero(~is_blank & (classes != "corporate"))[:1].tolist():
            raise InputError(
                f"{place(row)} is given, but counts only for the class 'corporate'. Give None for it."
            )
        for row in np.flatnonzero(turnovers.floats >= 10**6)[:1].tolist():
            raise InputError(f"{place(row)} is {readable(turnovers[row])}. Give it in millions of euros.")
        return _clipped(turnovers, 5, _LARGE_TURNOVER)

    def figures(self, K: Arithmetic) -> dict[str, np.ndarray]:
        """Return the asset correlations and the risk weights."""
        low, high, decay = (K.array(rule[k] for rule in self._rules)[self._classes] for k in range(3))
        pds, live = self.pds.array(K), np.flatnonzero(self._is_live)
        K.escalate_if(lambda: pds[live].max(initial=0) > 1 - 1e-5)
        small = (_LARGE_TURNOVER - self._turnovers.array(K)) * K.number(Fraction(4, 4500))
        rho = high + (low - high) * K.expm1(-decay * pds) / K.expm1(-decay) - small
        factors, long = K.ones(len(pds)), np.flatnonzero(self._has_maturity & self.pds.nonzero)
        slopes = (K.number(Fraction("0.11852")) - K.log(pds[long]) * K.number(Fraction("0.05478"))) ** 2
        factors[long] = (2 + (2 * self.years.take(long).array(K) - 5) * slopes) / (2 - 3 * slopes)
        cuts = -Thresholds(self.pds.take(live), sympy.oo, sympy.S.One).array(K)
        excess = K.zeros(len(pds))
        excess[live] = (
            K.normal_cdf((cuts + K.sqrt(rho[live]) * threshold(K, LEVEL)) / K.sqrt(1 - rho[live])) - pds[live]
        )
        weights = self.lgds.array(K) * excess * factors * K.number(self._scaling * Fraction(25, 2))
        for i in live if K is EXACT else ():
            weights[i] = continued(weights[i], (pds[i], 0))
        return {"asset_correlation": rho, "risk_weight": weights}


def _floored(pds: Vector, floor: Fraction) -> Vector:
    if floor == 0:
        return pds
    exact = pds.exact.copy()
    for row in np.flatnonzero(~(pds.floats > float(floor) * (1 + 1e-9))):
        exact[row] = sympy.Max(floor, exact[row])
    return Listed(exact, str)


def irb_risk_weight(
    pd: Any,
    lgd: Any,
    maturity: Any = "2.5",
    *,
    asset_class: Any = "corporate",
    turnover: Any = None,
    pd_floor: Number = None,
    scaling: Number = 1,
    precision: Precision | None = None,
) -> Value:
    """Return Basel's IRB risk weight, as a share of the exposure. The first five arguments may be arrays or symbols.

    Parameters
    ----------
    pd, lgd : number
    maturity : number
        In years. It counts from 1 to 5, and not at all for the retail classes.
    asset_class : "corporate", "financial", "mortgage", "revolving retail" or "other retail"
        Sovereigns and banks are "corporate". "financial" has 1.25 times its asset correlation.
    turnover : number, optional
        A small corporate's yearly sales, in millions of euros. It counts from 5 to 50.
    pd_floor : number, optional
        Lower PDs are raised to this. Without it, a PD below 0.03% gives a warning.
    scaling : number
        A factor on the weight, such as 1.06.

    Examples
    --------
    >>> irb_risk_weight("1%", "45%", precision=10)
    0.9231680139
    """
    given = {"pd": pd, "lgd": lgd, "maturity": maturity, "asset_class": asset_class, "turnover": turnover}
    labels = [x.index for x in given.values() if isinstance(x, pandas.Series)]
    if any(hasattr(x, "keys") and not isinstance(x, pandas.Series) for x in given.values()) or not all(
        index.equals(labels[0]) for index in labels
    ):
        raise InputError("Give numbers, arrays, or Series with one index. For a book, use irb_capital.")
    try:
        arrays = np.broadcast_arrays(*map(as_array, given.values()))
    except ValueError:
        raise InputError("The arguments have different lengths. Give each as many values, or one.") from None
    columns, shape = {name: array.ravel() for name, array in zip(given, arrays, strict=True)}, arrays[0].shape

    def place(column: str) -> Place:
        return lambda index: f"{column}[{index}]" if is_array(given[column]) else column

    pds, lgds, years = (Vector.of(columns[name], place(name)) for name in ("pd", "lgd", "maturity"))
    pds.require_between(0, 1, place("pd"))
    lgds.require_between(0, 1, place("lgd"))
    loans = _Exposures(columns, pds, lgds, years, place, pd_floor, scaling)
    weights = evaluate(
        lambda K: loans.figures(K)["risk_weight"], resolve_precision(precision, loans.parameters)
    )
    if labels and shape == labels[0].shape:
        return pandas.Series(weights, labels[0], name="risk_weight")
    return weights.reshape(shape) if shape else weights.tolist()[0]


def _by_loan(book: Portfolio, given: Any, name: str) -> np.ndarray:
    """Spread one value, or one for each obligor, rating or sector, over the loans."""
    if not is_array(given):
        return np.repeat(as_array(given), len(book.loans.owners))
    keys: Sequence[Hashable] | None = list(given.keys()) if hasattr(given, "keys") else None
    values = objects(given if keys is None else (value for _, value in given.items()))
    labels = None if keys is None else pandas.Index(keys, tupleize_cols=False)
    return values[rows_by_label(labels, len(values), book, name)][book.loans.owners]


def irb_capital(
    portfolio: Portfolio,
    maturity: Any = None,
    *,
    asset_class: Any = "corporate",
    turnover: Any = None,
    pd_floor: Number = None,
    scaling: Number = 1,
    precision: Precision | None = None,
) -> pandas.DataFrame:
    """Return each obligor's asset correlation, risk weight, risk-weighted assets and capital under Basel's IRB rules.

    The arguments are those of `irb_risk_weight`; the first three may also be given for each obligor, rating or
    sector. By default each loan has the maturity that the book holds, or else 2.5 years.
    """
    book, loans = require_portfolio(portfolio), portfolio.loans

    def place(column: str) -> Place:
        return lambda index: f"The {column} of {book.describe(loans.owners[index])}"

    years = (
        loans.maturity
        if maturity is None
        else Vector.of(_by_loan(book, maturity, "maturity"), place("maturity"))
    )
    if years is None:
        years = repeated(USUAL_MATURITY, "maturity", len(loans.owners))
        for heading in (
            x for x in (book.reading.unused if book.reading else ()) if "maturit" in str(x).lower()
        ):
            warn(
                f"The column {shown(heading)} was not read, so every maturity is 2.5 years. To use it, read the book "
                f"with columns={{'maturity': {heading!r}}}; or pass maturity='2.5'."
            )
    columns = {"asset_class": asset_class, "turnover": turnover}
    columns = {name: _by_loan(book, given, name) for name, given in columns.items()}
    exposures = _Exposures(
        columns, book.require_pd().take(loans.owners), loans.lgd, years, place, pd_floor, scaling
    )
    first = np.unique(loans.owners, return_index=True)[1]

    def kernel(K: Arithmetic) -> dict[str, np.ndarray]:
        figures, sizes, held = exposures.figures(K), book.exposure.array(K), book.exposure.nonzero
        assets = group_sums(K, loans.owners, loans.exposure.array(K) * figures["risk_weight"], len(book))
        weights = figures["risk_weight"][first]
        weights[held] = assets[held] / sizes[held]
        return {
            "exposure": sizes,
            "asset_correlation": figures["asset_correlation"][first],
            "risk_weight": weights,
            "risk_weighted_assets": assets,
            "capital": assets * K.number(Fraction(2, 25)),
        }

    chosen = resolve_precision(precision, [*exposures.parameters, book.exposure])
    return pandas.DataFrame(evaluate(kernel, chosen), index=book.names)
