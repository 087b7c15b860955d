"""Computed figures as people read them, in a terminal or on a page."""

import math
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


def figure_text(value: Any, *, on_grid: bool = False) -> str:
    """Write the digits that hold. All do for a point `on_grid`, and its trailing zeros say nothing."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if hasattr(value, "standard_error"):
        return str(value)
    if on_grid:
        text = repr(float(value)) if isinstance(value, float) else str(value)
        return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{_TABLE_DIGITS}g}"
