"""Results as text and as JSON. Columns are never cut to fit, since a cut number is a wrong one."""

import decimal
import json
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

# float64 results promise a relative error below 1e-9, so tables stop before that.
_TABLE_DIGITS = 8


def printable(text: str) -> str:
    """Keep control characters in users' names from acting on the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def number_text(value: Any) -> str:
    """Write a computed number for JSON, with every digit that it has."""
    return repr(float(value)) if isinstance(value, float) else str(value)


def cell_text(value: Any) -> str:
    """Write a value for a table."""
    if not isinstance(value, float):
        return printable("" if value is None else str(value)).replace("\n", " ")
    is_whole = value.is_integer() and abs(value) < 1e15
    return f"{value:.0f}" if is_whole else f"{value:.{_TABLE_DIGITS}g}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns, followed by a blank line."""
    lines = [[cell_text(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(headings))]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    print()


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def risk_json(law: Any, levels: Sequence[str]) -> dict[str, Any]:
    """Return a law's usual risk figures, in the form that every command's JSON uses."""
    return {
        "mean": number_text(law.mean()),
        "std": number_text(law.std()),
        "value_at_risk": {level: number_text(law.value_at_risk(level)) for level in levels},
        "expected_shortfall": {level: number_text(law.expected_shortfall(level)) for level in levels},
    }


def risk_rows(laws: Sequence[Any], levels: Sequence[str]) -> list[list[Any]]:
    """Return the usual risk figures as table rows, with a column for each law."""
    rows = [["Mean", *(law.mean() for law in laws)], ["Standard deviation", *(law.std() for law in laws)]]
    for level in levels:
        rows.append([f"Value at risk, {level}", *(_grid_value(law.value_at_risk(level)) for law in laws)])
        rows.append([f"Expected shortfall, {level}", *(law.expected_shortfall(level) for law in laws)])
    return rows


def _grid_value(value: Any) -> str:
    """A value at risk is a point of the grid: all its digits hold, and its trailing zeros say nothing."""
    text = number_text(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def amount_text(value: Any) -> str:
    """Write an exact amount as a decimal, or as a fraction if it has none."""
    if not isinstance(value, Fraction):
        return _grid_value(value)
    context = decimal.Context(prec=value.numerator.bit_length() + value.denominator.bit_length() + 1)
    quotient = context.divide(value.numerator, value.denominator)
    return str(value) if context.flags[decimal.Inexact] else f"{quotient:f}"
