"""Pykhtin's approximation and CreditRisk+ with correlated sectors, on a made-up book of 5,000 obligors."""

from functools import partial

import numpy as np
import pandas as pd

import toricrisk as tr
from benchmarks.bench_book import LEVEL, made_up_book
from benchmarks.harness import Measurement, timed


def _matrix(size):
    rng = np.random.default_rng(1)
    loadings = np.column_stack([rng.uniform(0.45, 0.85, size), rng.uniform(-0.3, 0.3, size)])
    return pd.DataFrame(np.where(np.eye(size), 1, np.round(loadings @ loadings.T, 2)))


def _approximate(book, correlation):
    return tr.FactorModel(book, "0.2", sector_correlation=correlation).approximate_value_at_risk(LEVEL)


def _simulated(book, correlation):
    model = tr.FactorModel(book, "0.2", sector_correlation=correlation)
    return model.simulate_losses(samples=20_000, rng=1, level=LEVEL).value_at_risk(LEVEL)


def _plus(book, correlation):
    model = tr.CreditRiskPlus(book, 1, sector_correlation=correlation, unit=200_000)
    return model.losses().value_at_risk(LEVEL), len(model.gammas())


def measurements():
    book = made_up_book()
    for correlation in ("0.1", "0.4", "0.7"):
        quick, value = timed(partial(_approximate, book, correlation))
        slow, estimate = timed(partial(_simulated, book, correlation), 1)
        yield Measurement(
            f"Pykhtin's value at risk at a sector correlation of {correlation}",
            100 * (value / estimate.value - 1),
            "% from importance sampling",
            f"whose standard error is {estimate.standard_error / estimate.value:.2%}; {quick:.3f} s and {slow:.1f} s",
        )
    alone = timed(partial(_plus, book, None))[0]
    for name, own, correlation in [
        ("one correlation of 8", book, "0.4"),
        ("a matrix of 8", book, _matrix(8)),
        ("a matrix of 20", made_up_book(sectors=20), _matrix(20)),
    ]:
        seconds, (_, gammas) = timed(partial(_plus, own, correlation), 3)
        yield Measurement(
            f"CreditRisk+ with {name} sectors",
            seconds / alone,
            "times 8 independent ones",
            f"{seconds:.3f} s and {alone:.3f} s; {gammas} gammas",
        )
