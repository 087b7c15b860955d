"""The time to a relative error of 1% on the t copula's large loss, beside plain Monte Carlo in NumPy."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import sympy
from scipy import special

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

OBLIGORS, LEVEL, DOF, LOADING, SEEDS = 250, 62.5, 12, 0.25, 5
THRESHOLD, NOISE = 0.5 * math.sqrt(OBLIGORS), 3 * math.sqrt(1 - LOADING**2)
METHODS = ("exponential-twist", "hazard-twist", "conditional", "cross-entropy")

MIXED_BOOK = """
import numpy as np, toricrisk as tr
rng = np.random.default_rng(1)
book = tr.Portfolio(exposure=rng.uniform(1, 10, 100_000), pd=rng.uniform(0.001, 0.02, 100_000))
model = tr.CommonShock.from_portfolio(book, asset_correlation=0.1, dof=8)
"""


def model(**classes: Any) -> Any:
    classes = {"sizes": OBLIGORS, "thresholds": "0.5", "dof": DOF} | classes
    return tr.CommonShock(**classes, scale=sympy.sqrt(OBLIGORS), loading=LOADING, idiosyncratic_sd=3)


def cut_offs(generator: np.random.Generator, size: int) -> np.ndarray:
    shock = np.sqrt(generator.chisquare(DOF, size) / DOF)
    return (THRESHOLD * shock - LOADING * generator.standard_normal(size)) / NOISE


def by_latent_variables(generator: np.random.Generator, size: int) -> int:
    defaults = generator.standard_normal((size, OBLIGORS)) > cut_offs(generator, size)[:, None]
    return np.count_nonzero(np.count_nonzero(defaults, axis=1) > LEVEL)


def by_binomials(generator: np.random.Generator, size: int) -> int:
    return np.count_nonzero(generator.binomial(OBLIGORS, special.ndtr(-cut_offs(generator, size))) > LEVEL)


def seconds_a_sample(peer: Any, size: int) -> float:
    generator = np.random.default_rng(1)
    return timed(lambda: [peer(generator, size) for _ in range(50)])[0] / (50 * size)


def to_one_percent(method: str, exact: float) -> float:
    """Return the mean time over several seeds, with building the model, planning and pilot runs."""

    def run() -> list[Any]:
        return [
            model().estimate_sf(LEVEL, method=method, relative_error=0.01, rng=seed) for seed in range(SEEDS)
        ]

    seconds, estimates = timed(run)
    assert all(abs(estimate.value / exact - 1) < 0.04 for estimate in estimates)
    return seconds / SEEDS


def estimators() -> Iterator[Measurement]:
    exact = model().losses().sf(LEVEL)
    needed = (1 - exact) / exact / 0.01**2
    latent = needed * seconds_a_sample(by_latent_variables, 1000)
    binomial = needed * seconds_a_sample(by_binomials, 20_000)
    # The level does not change the cost of a plain sample, and a lower one has enough hits for an answer.
    plain = partial(model().estimate_sf, 10, method="plain", samples=10**6, rng=1)
    times = {"plain": needed * timed(plain)[0] / 10**6} | {
        name: to_one_percent(name, exact) for name in METHODS
    }
    for name, seconds in times.items():
        detail = f"{seconds:.3g} s to 1%; {binomial / seconds:,.1f} times NumPy's binomials"
        yield Measurement(name, latent / seconds, "times NumPy's latent variables", detail)
    best = min(times.values())
    yield Measurement(
        "best beside latent variables", latent / best, "times", f"NumPy {latent:,.0f} s", at_least=50_000
    )
    yield Measurement(
        "best beside binomials", binomial / best, "times", f"NumPy {binomial:,.0f} s", at_least=2000
    )


def quadratures() -> Iterator[Measurement]:
    three = {"exposures": [1, 2, 5], "thresholds": ["0.4", "0.5", "0.7"], "dof": 8}
    for name, classes, precision in (
        ("one class of 250, float64", {}, "float64"),
        ("one class of 250, 20 digits", {}, 20),
        ("three classes, 250 in all, float64", three | {"sizes": [125, 75, 50]}, "float64"),
        ("three classes, 10 in all, 20 digits", three | {"sizes": [5, 3, 2]}, 20),
    ):
        law = partial(model(**classes).losses, precision=precision)
        yield Measurement(
            f"law of {name}", timed(lambda law=law: law().sf(5), 3 if precision == "float64" else 1)[0], "s"
        )


def large_book() -> Iterator[Measurement]:
    run = MIXED_BOOK + "model.estimate_sf(100_000, samples={}, rng=1)"
    (seconds, short), long = (
        timed(lambda: peak_megabytes(run.format(500)), 1),
        peak_megabytes(run.format(2000)),
    )
    detail = f"{short:,.0f} MB and {seconds:.0f} s with 500 samples, {long:,.0f} MB with 2,000"
    yield Measurement(
        "100,000 different obligors, memory with 4 times the samples",
        long / short,
        "times",
        detail,
        at_most=1.1,
    )


def measurements() -> Iterator[Measurement]:
    yield from estimators()
    yield from quadratures()
    yield from large_book()
