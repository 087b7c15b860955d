"""A comparison as a report."""

import math

import pandas as pd

from toricrisk.arithmetic.vectors import readable
from toricrisk.comparison.results import MODELS, Results
from toricrisk.figures import grouped
from toricrisk.reports import book
from toricrisk.reports.report import RiskReport, Section

_CONVENTIONS = (
    "The models take the same losses, unless their parameters say otherwise: exposure times LGD, put on multiples of "
    "the unit so that each expected loss is kept. PD standard deviations play no part.",
    "Without a sector correlation the factor models have one factor. Given an asset correlation, CreditRisk+ takes "
    "Merton's mean default correlation, and the toric model his joint PDs.",
    "The mean default correlation weights each pair by the standard deviations of its two losses, so models that "
    "match it have the same variance. CreditRisk+ has more, since a Poisson obligor can default twice.",
    "A parameter is solved in float64 and then taken exactly as printed. The figures are those of that parameter.",
    *book.CONVENTIONS,
)


def inputs(comparison: Results) -> Section:
    banding, precision, pds = (
        comparison.banding,
        comparison.precision,
        comparison.portfolio.require_pd().floats,
    )
    given = (
        ("Asset correlation", comparison.asset_correlation),
        ("Sector correlation", comparison.sector_correlation),
    )
    rows = [
        ("Obligors", f"{len(pds):,}"),
        ("PDs", f"{pds.min():.6g} to {pds.max():.6g}"),
        ("Default correlation", str(readable(comparison.default_correlation))),
        *(
            (name, "a matrix" if hasattr(x, "columns") else str(readable(x)))
            for name, x in given
            if x is not None
        ),
        (
            "Unit",
            f"{grouped(str(readable(banding.unit)))}; {banding.changed.sum():,} losses rounded ({banding.rounding})",
        ),
        ("Precision", precision if isinstance(precision, str) else f"{precision} digits"),
    ]
    return Section("Inputs", [], rows)


def matching(comparison: Results) -> Section:
    def row(key: str, found: pd.Series) -> list[str]:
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
    return Section(
        "What was matched", headings, [row(key, found) for key, found in comparison.matched.iterrows()]
    )


def risk(comparison: Results) -> Section:
    columns = {
        MODELS[key]: figures for key, figures in comparison.to_frame().astype(object).to_dict().items()
    }
    return book.risk_section(comparison.portfolio, columns, comparison.levels)


def refusals(comparison: Results) -> list[str]:
    return [f"{MODELS[key]} could not take this book: {reason}" for key, reason in comparison.refused.items()]


def report(comparison: Results, title: str) -> RiskReport:
    portfolio = comparison.portfolio
    groups = [book.group_section(portfolio, by) for by in ["sector"] * bool(portfolio.sectors) + ["obligor"]]
    return RiskReport(
        f"{title}: the models side by side",
        [risk(comparison), matching(comparison), *groups],
        comparison.plot,
        [*refusals(comparison), *comparison.warnings],
        [inputs(comparison), *book.reading_sections([portfolio.reading])],
        _CONVENTIONS,
    )
