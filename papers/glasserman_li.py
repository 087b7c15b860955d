"""P. Glasserman and J. Li, Importance sampling for portfolio credit risk, Management Science 51(11), 2005: Table 1.

The book, of equations (28) and (31), and the figures were copied from the paper. Its probabilities are simulated and
have no standard errors, so each is allowed 5%, or half a printed unit if that is more.
"""

from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

import toricrisk as tr

OUT_OF_SCOPE = {
    "Table 1, the variance reductions and the factor shift": "They describe the paper's own sampler, not the model.",
    "The rest of the paper": "We hold only this table and its book.",
}

TAILS = {
    10_000: "0.0114",
    14_000: "0.0065",
    18_000: "0.0037",
    22_000: "0.0021",
    30_000: "0.0006",
    40_000: "0.0001",
}


@cache
def law() -> Any:
    """1,000 obligors load on the market, on one of ten industries and on one of ten regions."""
    rows, loadings = np.arange(1000), np.zeros((1000, 21))
    loadings[:, 0] = 0.8
    loadings[rows, 1 + rows // 100] = loadings[rows, 11 + rows % 100 // 10] = 0.4
    book = tr.Portfolio(1 + 99 * rows / 999, 0.01 * (1 + np.sin(16 * np.pi * (rows + 1) / 1000)))
    return tr.FactorModel(book, loadings=loadings).simulate_losses(samples=100_000, rng=1)


def _tail(y: int, precision: Any) -> Any:
    return law().sf(y)


def claims() -> list[tr.Claim]:
    return [
        tr.Claim(
            f"Table 1 (from the paper), P(L > {y:,})",
            printed,
            partial(_tail, y),
            tolerance=max(Fraction(printed) / 20, Fraction("0.00005")),
        )
        for y, printed in TAILS.items()
    ]
