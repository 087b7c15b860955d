"""Exact probabilities on a finite space of outcomes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Precision, evaluate, probability, resolve_precision
from toricrisk.arithmetic.precision import sign
from toricrisk.distribution.law import is_array
from toricrisk.errors import InputError, shown
from toricrisk.migration.matrices.layout import unit_sum


def outcome_weights(given: Any, count: int, name: str) -> list[sympy.Expr]:
    """Return `count` probabilities that sum to 1."""
    values = list(given.values() if isinstance(given, Mapping) else given) if is_array(given) else [given]
    if len(values) != count:
        raise InputError(f"There are {len(values)} probabilities for {count} {name}s; give one for each.")
    weights = [probability(x, f"The probability of {name} {i}") for i, x in enumerate(values, 1)]
    return unit_sum(weights, f"The probabilities of the {name}s")


def ratio(joint: sympy.Expr, condition: sympy.Expr, given: Any = None) -> sympy.Expr:
    """Return a conditional probability, (8) of Novosyolov's lecture."""
    if are_equal(condition, sympy.S.Zero):
        raise InputError(f"The condition {shown(given)} has probability 0, so nothing is defined given it.")
    value = joint / condition
    return sympy.factor(value) if value.free_symbols else value


def are_equal(first: sympy.Expr, second: sympy.Expr) -> bool:
    gap = first - second
    if gap.free_symbols and gap.is_rational_function():
        return bool(sympy.cancel(gap) == 0)
    return bool(sympy.simplify(gap) == 0 if gap.free_symbols else sign(gap) == 0)


def at_precision(values: Iterable[sympy.Expr], precision: Precision | None) -> np.ndarray:
    items = list(values)
    return evaluate(lambda K: K.array(items), resolve_precision(precision, items))
