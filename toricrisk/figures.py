"""Computed figures as people read them, in a terminal or on a page."""

import math
import re
from decimal import Decimal
from typing import Any

# float64 results promise a relative error below 1e-9, so tables stop before that.
_TABLE_DIGITS = 8

_NAMES = {
    "mean": "Mean",
    "std": "Standard deviation",
    "value_at_risk": "Value at risk",
    "expected_shortfall": "Expected shortfall",
}


def figure_name(name: str) -> str:
    """Spell out a row of a law's `summary`, such as ``value_at_risk 0.99``."""
    measure, _, level = name.partition(" ")
    return f"{_NAMES[measure]}, {level}" if level else _NAMES[measure]


def grouped(number: str) -> str:
    """Put commas into each whole part of five digits or more, but not into a name such as p_11100."""
    return re.sub(
        r"(?<![\w.])\d{5,}(?!_)", lambda digits: re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", digits[0]), number
    )


def point_text(value: Any) -> str:
    """Write a point of a grid. All its digits hold, and its trailing zeros say nothing."""
    text = repr(float(value)) if isinstance(value, float) else str(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def figure_text(value: Any, *, on_grid: bool = False) -> str:
    """Write the digits that hold, with no exponent up to 10^18."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str) or hasattr(value, "standard_error") or getattr(value, "free_symbols", None):
        return str(value)
    if on_grid or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15):
        return grouped(point_text(value))
    if not isinstance(value, float):
        return str(value) if getattr(value, "args", None) or "/" in str(value) else grouped(str(value))
    if 1e7 <= abs(value) < 1e18:
        return f"{Decimal(f'{value:.{_TABLE_DIGITS}e}'):,.0f}"
    return grouped(f"{value:.{_TABLE_DIGITS}g}")
