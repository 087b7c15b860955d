"""The models that the tests share, and their values from two other quadratures that agree to 1e-14."""

import sympy

import toricrisk as tr

METHODS = ("plain", "exponential-twist", "hazard-twist", "conditional", "cross-entropy")

# By dof, at x = 62.5: P(L > x), the mean excess, their asymptotes, and P(L > x) under the Gaussian copula.
BENCHMARK = {
    4: (8.12491506707e-3, 13.1598326516, 8.28694958945e-3, 12.2116406833, 1.16725084108e-24),
    8: (2.42535605438e-4, 7.87466481312, 2.29678246452e-4, 6.97519971735, 9.00860987529e-36),
    12: (1.07011926218e-5, 5.82192918446, 8.80490235598e-6, 4.99385555978, 1.73965779991e-41),
    16: (6.16918486516e-7, 4.71715998330, 4.23171690444e-7, 3.94779206773, 5.59390760314e-45),
    20: (4.38182835782e-8, 4.02096935441, 2.44341855829e-8, 3.29821064260, 2.44437608676e-47),
}
THREE_CLASSES = (1.53674560069e-4, 17.3727284370)  # at x = 125


def benchmark(dof=12, n=250, **changes):
    settings = {
        "sizes": [n],
        "exposures": [1],
        "thresholds": ["0.5"],
        "loading": "0.25",
        "idiosyncratic_sd": 3,
    }
    return tr.CommonShock(**settings | {"scale": sympy.sqrt(n), "dof": dof} | changes)


def three_classes():
    return benchmark(8, sizes=[125, 75, 50], exposures=[1, 2, 5], thresholds=["0.4", "0.5", "0.7"])


def from_pds(exposure, pd, asset_correlation, dof):
    book = tr.Portfolio(exposure=exposure, pd=pd)
    return tr.CommonShock.from_portfolio(book, asset_correlation=asset_correlation, dof=dof)
