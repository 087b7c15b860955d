"""Users' named values: sectors, factors and the numbers that go with them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy

from toricrisk.arithmetic import Number, evaluate, exact, integer
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, LimitError, listed, shown

INTERCEPT = "intercept"
MAX_HORIZON = 1000
MAX_LAGS = 100


def lag_terms(order: int) -> list[str]:
    return [f"lag {k}" for k in range(1, order + 1)]


def named(given: Any, what: str, example: str) -> dict[Hashable, Any]:
    """Return a mapping or a Series, or the columns of a DataFrame, as a dict."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{what} is {shown(given)}; give a mapping, like {example}.")
    items = dict(given.items())
    if len(items) != len(given.keys()):
        raise InputError(f"{what} has one name twice. Rename one.")
    return items


def position(name: Any, names: Sequence[Hashable], kind: str) -> int:
    """Return the place of a name; None stands for the only one."""
    if name is None and len(names) == 1:
        return 0
    if not isinstance(name, Hashable) or name not in names:
        problem = f"Name the {kind}" if name is None else f"There is no {kind} {shown(name)}"
        raise InputError(f"{problem}; the model has {listed(names, 20) or 'none'}.")
    return names.index(name)


def for_each(given: Any, names: Sequence[Hashable], what: str, kind: str) -> list[Any]:
    """Return one value for each name, from a mapping or from one value for all."""
    if not isinstance(given, Mapping | pd.Series):
        return [given] * len(names)
    values = named(given, what, "")
    for name in values:
        position(name, names, kind)
    if missing := [name for name in names if name not in values]:
        raise InputError(f"{what} is missing for {listed(missing)}.")
    return [values[name] for name in names]


def exact_list(values: Any, what: str) -> list[sympy.Expr]:
    """Return a sequence, or one value, as a list of exact values."""
    if isinstance(values, Mapping | set | frozenset):
        raise InputError(f"{what} is {shown(values)}; give a list, in order.")
    items = list(values) if is_array(values) or isinstance(values, sympy.MatrixBase) else [values]
    return [exact(value, f"{what}, entry {place}") for place, value in enumerate(items, 1)]


def periods(horizon: Number) -> int:
    """Check a number of periods."""
    count = integer(horizon, "horizon", 1)
    if count > MAX_HORIZON:
        raise LimitError(f"horizon is {shown(horizon)}; the limit is {MAX_HORIZON:,} periods.")
    return count


def floats(values: Iterable[Any]) -> np.ndarray:
    """Return exact values as floats, refusing symbols."""
    return evaluate(lambda K: K.array(values), "float64")


def labels(names: Iterable[Hashable], title: str | None = None) -> pd.Index:
    """Return an index in which a tuple stays one name."""
    return pd.Index(list(names), name=title, tupleize_cols=False)
