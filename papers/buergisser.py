"""Bürgisser, Kurth, Wagner and Wolf, Integrating correlations (1999): second-hand, from QuantLib's tests.

The inputs, figures and tolerances are those of QuantLib's test-suite/creditriskplus.cpp. We did not read the paper.
"""

from functools import cache
from typing import Any

import toricrisk as tr

OUT_OF_SCOPE = {"The rest of the paper": "We hold only the example that QuantLib's tests quote."}

PLACE = "The example (second-hand, from QuantLib's tests)"
SECTORS = {"A": (1, "4%"), "B": (2, "2%")}  # the loss and the PD of each of 1,000 obligors


@cache
def model(sectors: str = "AB") -> Any:
    names = [name for name in sectors for _ in range(1000)]
    book = tr.Portfolio([SECTORS[x][0] for x in names], [SECTORS[x][1] for x in names], sector=names)
    return tr.CreditRiskPlus(
        book, volatility="0.75", sector_correlation="0.5", single_sector=True, unit="0.1"
    )


def claims() -> list[tr.Claim]:
    figures = {
        "mean of sector A": (40, None, lambda precision: model("A").losses(precision=precision).mean()),
        "mean of sector B": (40, None, lambda precision: model("B").losses(precision=precision).mean()),
        "deviation of sector A": (
            "30.7",
            "0.05",
            lambda precision: model("A").losses(precision=precision).std(),
        ),
        "deviation of sector B": (
            "31.3",
            "0.05",
            lambda precision: model("B").losses(precision=precision).std(),
        ),
        "mean": (80, None, lambda precision: model().losses(precision=precision).mean()),
        "standard deviation": ("53.1", "0.01", lambda precision: model().losses(precision=precision).std()),
        "variance of the one sector": (
            "0.4225",
            "0.001",
            lambda precision: model().gammas(precision=precision).iloc[0, 0],
        ),
        "99% quantile": (
            "250",
            "0.5",
            lambda precision: model().losses(precision=precision).value_at_risk("0.99"),
        ),
    }
    return [
        tr.Claim(f"{PLACE}, {name}", printed, computed, tolerance=tolerance)
        for name, (printed, tolerance, computed) in figures.items()
    ]
