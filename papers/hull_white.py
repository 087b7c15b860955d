"""J. Hull and A. White's spreads of nth-to-default swaps and CDO tranches (2004): second-hand, from QuantLib's tests.

The inputs, figures and tolerances are those of test-suite/nthtodefault.cpp and cdo.cpp in QuantLib at 02f5e04675b7.
We did not read the paper. QuantLib uses a calendar and Actual/360; here each period is a quarter of a year. The
spreads are computed in float64 at any precision.
"""

from fractions import Fraction
from functools import cache, partial
from typing import Any

import sympy

import toricrisk as tr

OUT_OF_SCOPE = {
    "The double-t rows of both tables": "There the factor and the noise are separate t variables. Our t-copula divides "
    "both by one shock, which is another model.",
    "The rest of the paper": "We hold only the figures that QuantLib's tests quote.",
}

SOURCE = "second-hand, from QuantLib's tests"
# In basis points a year, by asset correlation.
NTH_TO_DEFAULT = {
    "0": [603, 98, 12, 1, 0, 0, 0, 0, 0, 0],
    "0.3": [440, 139, 53, 21, 8, 3, 1, 0, 0, 0],
    "0.6": [293, 137, 79, 49, 31, 19, 12, 7, 3, 1],
}
TRANCHES = {"0.1": [2279, 450, 89, 1], "0.3": [1487, 472, 203, 7]}
POINTS = ["0%", "3%", "6%", "10%", "100%"]


def basket(names: int) -> Any:
    """Each name has a hazard rate of 1% and a recovery of 40%."""
    book = tr.Portfolio([100] * names, pd=1 - sympy.exp(sympy.Rational(-1, 100)), lgd="60%")
    return tr.Basket(book, maturity=5, rate="5%")


@cache
def _swaps(correlation: str) -> Any:
    return basket(10).nth_to_default_spread(
        partial(tr.FactorModel, asset_correlation=correlation), range(1, 11)
    )


@cache
def _tranches(correlation: str) -> Any:
    return basket(100).tranche_spread(
        partial(tr.FactorModel, asset_correlation=correlation), POINTS[:-1], POINTS[1:]
    )


def _claim(name: str, printed: int, share: str, spreads: Any, index: int) -> tr.Claim:
    """The tolerance is a share of the figure, or one basis point if that is more."""
    return tr.Claim(
        name,
        str(printed),
        lambda precision: 10_000 * spreads()[index],
        tolerance=max(1, printed * Fraction(share)),
    )


def claims() -> list[tr.Claim]:
    swaps = [
        _claim(
            f"Nth to default ({SOURCE}), correlation {rho}, n = {k + 1}", x, "0.015", partial(_swaps, rho), k
        )
        for rho, row in NTH_TO_DEFAULT.items()
        for k, x in enumerate(row)
    ]
    tranches = [
        _claim(
            f"Table 7 ({SOURCE}), correlation {rho}, {POINTS[k]} to {POINTS[k + 1]}",
            x,
            "0.04",
            partial(_tranches, rho),
            k,
        )
        for rho, row in TRANCHES.items()
        for k, x in enumerate(row)
    ]
    return swaps + tranches
