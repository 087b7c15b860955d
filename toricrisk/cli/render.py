"""Results as text and as JSON. Columns are never cut to fit, since a cut number is a wrong one."""

import decimal
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from toricrisk.figures import figure_name, figure_text, point_text

if TYPE_CHECKING:
    from toricrisk.reports.report import Section


def printable(text: str) -> str:
    """Keep control characters in users' names from acting on the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def number_text(value: Any) -> str:
    """Write a computed number for JSON, with every digit that it has."""
    return repr(float(value)) if isinstance(value, float) else str(value)


def cell_text(value: Any) -> str:
    """Write a value for a table."""
    return printable(figure_text(value)).replace("\n", " ")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], right: Sequence[bool] = ()) -> None:
    """Print aligned columns, followed by a blank line. Some may be aligned on the `right`."""
    lines = [[cell_text(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(headings))]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = zip(line, widths, right or [False] * len(line), strict=True)
        print(
            "  ".join(
                cell.rjust(width) if is_right else cell.ljust(width) for cell, width, is_right in cells
            ).rstrip()
        )
    print()


def print_sections(*sections: "Section") -> None:
    for section in sections:
        if section.headings:
            print(printable(section.caption))
            print_table(section.headings, section.texts(), section.numeric)
        else:
            print("".join(f"{printable(name)}: {printable(text)}\n" for name, text in section.texts()))


def print_readings(*readings: Any) -> None:
    """Say on standard error what was read from each file, and what was left."""
    for reading in readings:
        print(printable(repr(reading)), file=sys.stderr)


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


def figures_json(figures: Mapping[str, Any], is_simulated: bool) -> dict[str, Any]:
    """Nest figures that are named as in a law's `summary`, with their standard errors in the same shape."""

    def nested(part: str) -> dict[str, Any]:
        tree: dict[str, Any] = {}
        for name, value in figures.items():
            measure, _, level = name.partition(" ")
            (tree.setdefault(measure, {}) if level else tree)[level or measure] = text_or_none(
                getattr(value, part, value)
            )
        return tree

    return {**nested("value"), "standard_errors": nested("standard_error") if is_simulated else None}


def text_or_none(value: Any) -> str | None:
    return None if value is None or (isinstance(value, float) and math.isnan(value)) else number_text(value)


def risk_rows(laws: Sequence[Any], levels: Sequence[str]) -> list[list[Any]]:
    """Return the usual risk figures as table rows, with a column for each law."""
    figures = [law.summary(levels) for law in laws]
    return [
        [
            figure_name(name),
            *(figure_text(column[name], on_grid="value_at_risk" in name) for column in figures),
        ]
        for name in figures[0].index
    ]


def amount_text(value: Any) -> str:
    """Write an exact amount as a decimal, or as a fraction if it has none."""
    if not isinstance(value, Fraction):
        return point_text(value)
    context = decimal.Context(prec=value.numerator.bit_length() + value.denominator.bit_length() + 1)
    quotient = context.divide(value.numerator, value.denominator)
    return str(value) if context.flags[decimal.Inexact] else f"{quotient:f}"
