"""Arguments that the matrix and the walk check in the same way."""

from typing import Any

import numpy as np
import sympy

from toricrisk.arithmetic import Number, between, non_negative
from toricrisk.distribution.grid import infinite_sign
from toricrisk.distribution.law import as_array
from toricrisk.errors import InputError, shown


def broadcast(starts: Any, horizon: Number, name: str) -> tuple[np.ndarray, ...]:
    """Return the starting states and the horizons in one shape."""
    first, second = as_array(starts), as_array(horizon)
    try:
        return tuple(np.broadcast_arrays(first, second))
    except ValueError:
        raise InputError(
            f"{name} has the shape {first.shape} and horizon {second.shape}. Give one of either, or as many of each."
        ) from None


def is_endless(value: Number) -> bool:
    return value is None or infinite_sign(value) > 0


def duration(horizon: Number) -> sympy.Expr | None:
    """Return a horizon of at least 0; None stands for ever."""
    return None if is_endless(horizon) else non_negative(horizon, "horizon")


def whole(value: Number, name: str, low: int | None = 0, high: Number = None) -> sympy.Expr:
    """Return a whole number in range, or an expression in symbols that may stand for one."""
    number = between(value, name, low, high)
    if not (number.is_integer is not False if number.free_symbols else number.is_Integer):
        raise InputError(f"{name} is {shown(value)}, but must be a whole number.")
    return number
