"""Several factors: importance sampling beside a plain NumPy simulation, and a bank's book with eight sectors."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

import toricrisk as tr
from benchmarks.harness import Measurement, peak_megabytes, timed

SAMPLES = 200_000

# A made-up book like a bank's: 5,000 lumpy loans in 7 grades and 8 sectors, with random LGDs.
BANK = """
import numpy as np, pandas as pd, toricrisk as tr
generator = np.random.default_rng(1)
sectors = list("ABCDEFGH")
book = tr.Portfolio(
    generator.lognormal(14, 1.5, 5000).round(2),
    generator.choice([1, 3, 7, 22, 100, 400, 2000], 5000, p=[0.03, 0.1, 0.22, 0.3, 0.22, 0.1, 0.03]) / 10_000,
    generator.uniform(0.15, 0.7, 5000).round(2),
    lgd_std=0.2,
    sector=generator.choice(sectors, 5000),
)
matrix = pd.DataFrame(np.corrcoef(generator.normal(size=(8, 40)) + generator.normal(size=40)), sectors, sectors)
model = tr.FactorModel(book, 0.2, sector_correlation=matrix)
"""
SHARES = "shares = model.contributions('expected_shortfall', '0.999', relative_error=0.005, rng=1)"


def _glasserman_li():
    """Their book of 1,000 obligors on a market, ten industries and ten regions."""
    k, loadings = np.arange(1000), np.zeros((1000, 21))
    loadings[:, 0], loadings[k, 1 + k // 100], loadings[k, 11 + k % 100 // 10] = 0.8, 0.4, 0.4
    return 1 + 99 * k / 999, 0.01 * (1 + np.sin(16 * np.pi * (k + 1) / 1000)), loadings


def _plain(samples, batch, by_assets):
    """The peer draws every asset value, or a uniform for each conditional PD."""
    (losses, pds, loadings), generator = _glasserman_li(), np.random.default_rng(1)
    residuals = np.sqrt(1 - np.sum(loadings**2, axis=1))
    slopes, thresholds = np.ascontiguousarray(loadings.T / residuals), ndtri(pds) / residuals
    for _ in range(samples // batch):
        scores = generator.standard_normal((batch, 21)) @ slopes
        scores += thresholds
        if by_assets:
            _ = (generator.standard_normal(scores.shape) < scores) @ losses
        else:
            _ = (generator.random(scores.shape) < ndtr(scores)) @ losses


def _plain_seconds():
    settings = [(batch, by_assets) for batch in (50, 500) for by_assets in (True, False)]
    return min(timed(lambda s=s: _plain(10_000, *s), repeats=3)[0] for s in settings) / 10_000


def _race(x, goal, plain):
    losses, pds, loadings = _glasserman_li()

    def ours():
        model = tr.FactorModel(tr.Portfolio(losses, pds), loadings=loadings)
        return model.simulate_losses(samples=SAMPLES, above=x, rng=1).sf(x)

    seconds, found = timed(ours, repeats=1)
    variance = found.value * (1 - found.value)
    detail = (
        f"P = {found}; {SAMPLES:,} samples in {seconds:.1f} s with the planning, against {plain * 1e6:.0f} "
        f"microseconds a plain one; its variance falls {variance / SAMPLES / found.standard_error**2:,.0f} times"
    )
    gain = variance * plain / (found.standard_error**2 * seconds)
    return Measurement(
        f"21 factors, loss above {x:,}: variance times CPU time", gain, "times better", detail, at_least=goal
    )


def _bank():
    scope = {}
    exec(BANK, scope)
    seconds, _ = timed(lambda: exec(SHARES, scope), repeats=1)
    law = scope["model"].simulate_losses(level="0.999", relative_error=0.005, rng=1)
    detail = f"{law.expected_shortfall('0.999')} from {law.samples:,} samples"
    name = "5,000 obligors, a matrix of 8 sectors: the 99.9% shortfall to 0.5%, with contributions"
    yield Measurement(name, seconds, "s", detail, at_most=15)
    yield Measurement("Its peak memory", peak_megabytes(BANK + SHARES), "MB", at_most=1000)
    few, many = (
        peak_megabytes(f"{BANK}model.simulate_losses(samples={n}, rng=1)") for n in (20_000, 200_000)
    )
    yield Measurement(
        "Peak memory at 10 times the samples", many / few, "times", f"{many:.0f} MB", at_most=1.2
    )
    model = tr.FactorModel(scope["book"], 0.2, sector_correlation=0.4, unit=500_000)
    seconds, shortfall = timed(lambda: model.losses().expected_shortfall("0.999"), repeats=1)
    simulated = model.simulate_losses(level="0.999", relative_error=0.002, rng=1).expected_shortfall("0.999")
    detail = f"{math.floor(shortfall):,}; simulated without a grid, {simulated}"
    yield Measurement("That book with one correlation: the computed shortfall", seconds, "s", detail)


def measurements():
    plain = _plain_seconds()
    yield _race(10_500, 20, plain)
    yield _race(39_000, 500, plain)
    yield from _bank()
