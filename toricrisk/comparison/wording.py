"""A comparison in words and rows, the same for the terminal and for the page."""

import math
from typing import Any

from toricrisk.arithmetic.vectors import readable
from toricrisk.comparison.results import MODELS, Results
from toricrisk.figures import figure_name, figure_text

CONVENTIONS = (
    "The models take the same losses, unless their parameters say otherwise: exposure times LGD, put on multiples of "
    "the unit so that each expected loss is kept. PD standard deviations play no part.",
    "Without a sector correlation the factor models have one factor. Given an asset correlation, CreditRisk+ takes "
    "Merton's mean default correlation, and the toric model his joint PDs.",
    "The mean default correlation weights each pair by the standard deviations of its two losses, so models that "
    "match it have the same variance. CreditRisk+ has more, since a Poisson obligor can default twice.",
    "A parameter is solved in float64 and then taken exactly as printed. The figures are those of that parameter.",
    "The value at risk is the smallest loss x with P(loss \N{LESS-THAN OR EQUAL TO} x) at or above the level. The "
    "expected shortfall is its mean over all higher levels.",
    "A simulated figure is followed by \N{PLUS-MINUS SIGN} its standard error.",
)


def inputs(comparison: Results) -> list[tuple[str, str]]:
    banding, precision = comparison.banding, comparison.precision
    book, pds = banding.portfolio, banding.portfolio.require_pd().floats
    given = (
        ("Asset correlation", comparison.asset_correlation),
        ("Sector correlation", comparison.sector_correlation),
    )
    return [
        ("Obligors", f"{len(book):,}"),
        ("Loss if all default", figure_text(float(book.loss.floats.sum()))),
        ("PDs", f"{pds.min():.6g} to {pds.max():.6g}"),
        ("Default correlation", str(readable(comparison.default_correlation))),
        *(
            (name, "a matrix" if hasattr(x, "columns") else str(readable(x)))
            for name, x in given
            if x is not None
        ),
        ("Unit", f"{readable(banding.unit)}; {banding.changed.sum():,} losses rounded ({banding.rounding})"),
        ("Precision", precision if isinstance(precision, str) else f"{precision} digits"),
    ]


def matching(comparison: Results) -> tuple[list[str], list[list[str]]]:
    def row(key: str, found: Any) -> list[str]:
        mean, low, high = (found[f"{end}default_correlation"] for end in ("", "lowest_", "highest_"))
        spread = "" if math.isnan(low) else f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        return [
            MODELS[key],
            "" if math.isnan(mean) else f"{mean:.4g}",
            spread,
            found["method"],
            found["parameters"],
        ]

    headings = ["Model", "Mean default correlation", "Over the pairs", "Law", "Parameters"]
    return headings, [row(key, found) for key, found in comparison.matched.iterrows()]


def risk(comparison: Results) -> tuple[list[str], list[list[str]]]:
    frame = comparison.to_frame()
    rows = [
        [figure_name(name), *(figure_text(value, on_grid="value_at_risk" in name) for value in values)]
        for name, values in frame.iterrows()
    ]
    return ["Loss", *(MODELS[key] for key in frame.columns)], rows


def refusals(comparison: Results) -> list[str]:
    return [f"{MODELS[key]} could not take this book: {reason}" for key, reason in comparison.refused.items()]
