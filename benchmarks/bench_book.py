"""What every model of a book answers, on a made-up book of 5,000 obligors."""

import numpy as np

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

LEVEL, UNIT = "0.999", 500_000


def made_up_book(obligors=5000, sectors=8):
    rng = np.random.default_rng(5)
    pds = rng.choice(
        [0.0001, 0.0003, 0.0008, 0.0022, 0.01, 0.04, 0.2],
        obligors,
        p=np.array([2, 6, 17, 30, 26, 15, 4]) / 100,
    )
    exposures, lgds = rng.lognormal(14, 1.3, obligors).round(), rng.uniform(0.15, 0.65, obligors).round(2)
    return tr.Portfolio(exposures, pds, lgds, sector=rng.integers(sectors, size=obligors))


def _model(obligors=5000):
    return tr.FactorModel(made_up_book(obligors), "0.2", unit=UNIT)


def measurements():
    _model(500).contributions(level=LEVEL)  # compiles
    head, shortfall = timed(lambda: _model().losses().expected_shortfall(LEVEL))
    whole = timed(lambda: _model().losses().pmf(UNIT * np.arange(100_000)), 1)[0]
    shares, parts = timed(lambda: _model().contributions(level=LEVEL))
    gap = f"they add up to the shortfall within {abs(parts.sum() / shortfall - 1):.1g}"
    name = "Shortfall contributions of 5,000 obligors, one factor"
    yield Measurement(
        name, shares / whole, "times the whole law", f"{shares:.2f} s and {whole:.2f} s; {gap}", at_most=4
    )
    yield Measurement(name, shares / head, "times the shortfall alone", f"{shares:.2f} s and {head:.2f} s")
    code = f"from benchmarks.bench_book import _model; _model().contributions(level={LEVEL})"
    yield Measurement(name, peak_megabytes(code), "MB", at_most=1000)
