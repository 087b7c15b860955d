"""The tables that every report on a book has."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from toricrisk.arithmetic import FLOAT64, Value
from toricrisk.distribution import Estimate, Law
from toricrisk.errors import PrecisionError, warn
from toricrisk.figures import figure_name
from toricrisk.joint.groups import Groups
from toricrisk.portfolio import Portfolio
from toricrisk.reports.report import Cell, Figure, Section, Style
from toricrisk.tables.reading import Reading

Figures = Mapping[str, Value]
"""A law's figures, named as in its `summary`."""

CONVENTIONS = (
    "The value at risk is the smallest loss x with P(loss \N{LESS-THAN OR EQUAL TO} x) at or above the level. The "
    "expected shortfall is its mean over all higher levels. Capital is the value at risk less the expected loss.",
    "A simulated figure is followed by \N{PLUS-MINUS SIGN} its standard error. A computed amount shows at most "
    "nine digits, unless more were asked for.",
)
_LARGEST_SHOWN = 15


def risk_figures(law: Law, levels: Sequence[str], name: str) -> Figures:
    """Return a law's usual figures, with None for a tail that was not sampled."""
    questions, figures = {"mean": law.mean, "std": law.std}, dict[str, Value]()
    for level in levels:
        questions[f"value_at_risk {level}"] = partial(law.value_at_risk, level)
        questions[f"expected_shortfall {level}"] = partial(law.expected_shortfall, level)
    for key, question in questions.items():
        try:
            figures[key] = question()
        except PrecisionError as error:
            figures[key] = None
            warn(f"{name}, {key}: {error}")
    return figures


def capital(figures: Figures, level: str) -> Value:
    loss, mean = figures[f"value_at_risk {level}"], figures["mean"]
    if isinstance(loss, Estimate):  # the errors of the two go the same way, if they go together at all
        return Estimate(loss.value - mean.value, float(np.hypot(loss.standard_error, mean.standard_error)))
    return None if loss is None else loss - mean


def share(value: Value, whole: float) -> Figure:
    if value is None or not whole:
        return Figure(None)
    if isinstance(value, Estimate):
        return Figure(Estimate(value.value / whole, value.standard_error / whole), "share")
    return Figure(float(value) / whole, "share")


def risk_section(book: Portfolio, columns: Mapping[str, Figures], levels: Sequence[str]) -> Section:
    """Give one or two columns each a share of the exposure beside it, and more the shares of their capital."""
    exposure, is_narrow = math.fsum(book.exposure.floats), len(columns) <= 2

    def row(name: str, values: Iterable[Value], style: Style = "amount") -> list[Cell]:
        return [
            name,
            *(x for value in values for x in (Figure(value, style), share(value, exposure))[: 1 + is_narrow]),
        ]

    rows = [row("Total exposure", [exposure] * len(columns), "exposure")]
    for key in next(iter(columns.values()), ()):
        rows.append(
            row("Expected loss" if key == "mean" else figure_name(key), (x[key] for x in columns.values()))
        )
    for level in levels if columns else ():
        amounts = [capital(figures, level) for figures in columns.values()]
        rows.append(row(f"Capital, {level}", amounts))
        if not is_narrow:
            rows.append([f"Capital over exposure, {level}", *(share(amount, exposure) for amount in amounts)])
    headings = [heading for name in columns for heading in (name, "Of exposure")[: 1 + is_narrow]]
    return Section("Risk figures", ["", *headings], rows)


def group_section(book: Portfolio, by: str, shares: pd.Series | None = None, heading: str = "") -> Section:
    """List the obligors, sectors or ratings, largest first by their `shares` of a figure or by expected loss."""
    groups, pds = Groups(book, by), book.require_pd().floats
    exposures, losses = (groups.total(FLOAT64, x) for x in (book.exposure.floats, book.loss.floats * pds))
    columns: dict[str, Iterable[Figure]] = {
        "Exposure": (Figure(x, "exposure") for x in exposures),
        "Of all": (share(x, exposures.sum()) for x in exposures),
    }
    if by == "obligor":
        columns["PD"] = (Figure(x, "share") for x in pds)
    columns["Expected loss"], sizes = map(Figure, losses), losses
    if shares is not None:
        parts = shares.reindex(groups.index).tolist()
        sizes = np.nan_to_num([float(part) for part in parts])
        columns |= {heading: map(Figure, parts), "Of the shortfall": (share(x, sizes.sum()) for x in parts)}
    rows: list[list[Cell]] = [
        [str(name), *cells] for name, *cells in zip(groups.index, *columns.values(), strict=True)
    ]
    ranked = [rows[k] for k in np.argsort(-sizes, kind="stable")]
    if by != "obligor":
        return Section(f"By {by}", [by.capitalize(), *columns], ranked, 40)
    title = "Largest expected losses" if shares is None else "Largest contributors"
    return Section(title, ["Obligor", *columns], ranked, _LARGEST_SHOWN)


def reading_sections(readings: Iterable[Reading | None]) -> list[Section]:
    def section(reading: Reading) -> Section:
        rows = [("Rows", f"{len(reading.rows):,}")]
        rows += [
            (f"Column for {role}", ", ".join(map(str, np.atleast_1d(x))))
            for role, x in reading.columns.items()
        ]
        rows += [("Assumed", text) for text in reading.assumed]
        return Section(f"Read from {reading.source}", [], [*rows, ("Not used", reading.left_out)])

    return [section(reading) for reading in readings if reading is not None]
