"""`ToricBook` on made-up books. No other tool has this model, so the figures are times and their growth."""

import math
import warnings

import numpy as np

import toricrisk as tr
from benchmarks.bench_book import LEVEL, UNIT, made_up_book
from benchmarks.harness import Measurement, peak_megabytes, timed


def _names(size, precision="float64"):
    rng = np.random.default_rng(1)
    pds = np.exp(rng.uniform(math.log(0.001), math.log(0.08), size)).round(8)
    book = tr.Portfolio(rng.integers(1, 20, size), pds, sector=np.arange(size) % 8)
    with warnings.catch_warnings(action="ignore"):
        return (
            tr.ToricBook(book, "0.05", between="0.02").losses(precision=precision).expected_shortfall(LEVEL)
        )


def _bank(size):
    with warnings.catch_warnings(action="ignore"):
        return tr.ToricBook(made_up_book(size), "0.03", between="0.01", unit=UNIT).contributions(level=LEVEL)


def measurements():
    timed(lambda: _bank(500), 1)  # compiles
    small, name = timed(lambda: _names(125))[0], "125 different names in 8 sectors, fit and loss law"
    yield Measurement(name, small, "s", at_most=1)
    yield Measurement(f"{name}, 30 digits", timed(lambda: _names(125, 30), 1)[0], "s", at_most=30)
    large = timed(lambda: _names(1250), 1)[0]
    yield Measurement("1,250 different names", large / small, "times as long as 125", f"{large:.1f} s")
    small, large = (timed(lambda size=size: _bank(size), 1)[0] for size in (500, 5000))
    name = "5,000 obligors in 8 sectors, from the fit to all shortfall contributions"
    yield Measurement(name, large, "s", f"{large / small:.0f} times as long as 500", at_most=60)
    yield Measurement(
        name, peak_megabytes("from benchmarks.bench_toric_book import _bank; _bank(5000)"), "MB", at_most=2000
    )
