"""Thresholds that cut the asset value into several rating states."""

from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import pandas
import sympy

from toricrisk.arithmetic import probability
from toricrisk.distribution.law import as_array, is_array
from toricrisk.errors import InputError, shown
from toricrisk.tables.grades import best_first

_WEIGHT_SLACK = sympy.Rational(1, 10**12)


def by_state(probabilities: Any, figure: Callable[[sympy.Expr, sympy.Expr], Any], name: str) -> Any:
    """Tabulate ``figure(P(a worse state), P(this state or a worse one))`` for states listed best first.

    A table, or anything with `to_frame` that is not a Series, is taken row by row. Default and the agencies'
    grades are known by name, and may come in any order.
    """
    default = getattr(probabilities, "default", None) if hasattr(probabilities, "states") else None
    if not isinstance(probabilities, pandas.Series | pandas.DataFrame) and hasattr(probabilities, "to_frame"):
        probabilities = probabilities.to_frame(precision="exact")
    elif (
        is_array(probabilities) and not hasattr(probabilities, "items") and as_array(probabilities).ndim == 2
    ):
        probabilities = pandas.DataFrame(as_array(probabilities))
    if isinstance(probabilities, pandas.DataFrame):
        rows = [
            _row(row, figure, f" from {shown(start)}", default) for start, row in probabilities.iterrows()
        ]
        return pandas.DataFrame(rows, index=probabilities.index)
    return _row(probabilities, figure, "", None).rename(name)


def _row(
    row: Any, figure: Callable[[sympy.Expr, sympy.Expr], Any], origin: str, default: Any
) -> pandas.Series:
    if not is_array(row):
        raise InputError(f"probabilities is {shown(row)}; give one for each state, from the best to default.")
    given = dict(row.items()) if hasattr(row, "items") else dict(enumerate(as_array(row)))
    shares = [probability(p, f"The probability of {shown(state)}{origin}") for state, p in given.items()]
    total = sympy.Add(*shares)
    slack = _WEIGHT_SLACK if any(isinstance(p, float) for p in given.values()) else 0
    if total.is_Rational and abs(total - 1) <= slack:
        shares = [share / total for share in shares]
    elif sympy.simplify(total) != 1:
        written = f"{float(total):.12g}" if total.is_number else shown(total)
        raise InputError(
            f"The probabilities{origin} sum to {written}, not 1. Add the missing state, or rescale."
        )
    order = best_first(list(given), default)
    worse = [*accumulate((shares[i] for i in order[:0:-1]), initial=sympy.S.Zero)][::-1]
    values = [figure(low, high) for low, high in zip(worse, [sympy.S.One, *worse[:-1]], strict=True)]
    values = [values[rank] for rank in sorted(range(len(order)), key=order.__getitem__)]
    return pandas.Series(values, index=pandas.Index(list(given), tupleize_cols=False))


def symbols_in(probabilities: Any) -> list[Any]:
    """Return values from which `resolve_precision` can tell whether the probabilities hold a symbol."""
    if hasattr(probabilities, "entries"):
        return [probabilities.entries]
    return list(
        as_array(probabilities.values() if isinstance(probabilities, Mapping) else _cells(probabilities)).flat
    )


def _cells(table: Any) -> Any:
    return table.to_numpy() if isinstance(table, pandas.DataFrame) else table
