"""M. Pykhtin, Multi-factor adjustment (2004), Table C: second-hand, from another library's tests.

We did not read the paper. The figures are values of the approximation, not of the exact law, in percent of the
exposure. The tolerance is that library's.
"""

from fractions import Fraction
from functools import cache
from typing import Any

import toricrisk as tr

OUT_OF_SCOPE = {
    "Portfolios other than I, and the rest of the paper": "We hold only the figures that those tests quote."
}

PLACE = "Table C (second-hand, from another library's tests)"
TOLERANCE = "0.015"
# Ten buckets of equal exposure, each with its own industry.
PDS = ["0.1%", "0.2%", "0.2%", "0.5%", "0.5%", "1%", "1%", "2%", "2%", "5%"]
LOADINGS = ["0.6", "0.6", "0.5", "0.5", "0.4", "0.4", "0.3", "0.3", "0.2", "0.2"]
LOANS, LGDS, LGD_STDS = [50, 100] * 5, ["0.5", "0.3"] * 5, ["0.2", "0.1"] * 5
# By the correlation of the buckets' factors.
FIGURES = {
    ("0.5", "value_at_risk"): "2.33",
    ("0.5", "expected_shortfall"): "2.76",
    ("0.3", "value_at_risk"): "1.90",
    ("0.3", "expected_shortfall"): "2.18",
    ("0.1", "value_at_risk"): "1.55",
    ("0.1", "expected_shortfall"): "1.71",
}


@cache
def model(correlation: str) -> Any:
    """Portfolio I, with a total exposure of 100."""
    buckets = [k for k, count in enumerate(LOANS) for _ in range(count)]
    exposure, pd, lgd, lgd_std, rho = (
        [column[k] for k in buckets]
        for column in (
            [Fraction(10, n) for n in LOANS],
            PDS,
            LGDS,
            LGD_STDS,
            [Fraction(x) ** 2 for x in LOADINGS],
        )
    )
    book = tr.Portfolio(exposure, pd, lgd, lgd_std=lgd_std, sector=buckets)
    return tr.FactorModel(book, rho, sector_correlation=correlation)


def _total(key: tuple[str, str], precision: Any) -> Any:
    return model(key[0]).approximation(key[1], "0.999", precision=precision)["total"]


def _without_granularity(precision: Any) -> Any:
    terms = model("0.5").approximation("value_at_risk", "0.999", precision=precision)
    return terms["limit"] + terms["multi_factor"]


def _expected_loss(precision: Any) -> Any:
    book = model("0.5").portfolio
    return sum(loss * pd for loss, pd in zip(book.loss, book.pd, strict=True))


def claims() -> list[tr.Claim]:
    return [
        tr.Claim(f"{PLACE}, expected loss", "0.451", _expected_loss, checks="print"),
        *tr.Claim.table(PLACE, FIGURES, _total, tolerance=TOLERANCE),
        tr.Claim(f"{PLACE}, 0.5, infinitely granular", "2.15", _without_granularity, tolerance=TOLERANCE),
    ]
