"""Made-up models and data for the tests."""

import math
import random

import numpy as np
import pandas as pd

import toricrisk as tr


def economy(**options):
    """Two sectors on an oscillating and a persistent factor, with every kind of correlation."""
    variances = {"retail": "0.2", "firms": "0.1", "growth": "0.11", "rates": "0.09"}
    pairs = {("growth", "rates"): "0.05", ("retail", "growth"): "-0.06", ("retail", "firms"): "0.04"}
    return tr.MacroModel(
        {"retail": [-3, "-0.9", "0.3"], "firms": {"intercept": -4, "rates": "0.8"}},
        {"growth": ["0.1", "0.4", "-0.2"], "rates": ["0.1", "0.5", "0.3"]},
        variances | pairs,
        **{"history": {"growth": ["0.5", "-0.4"], "rates": ["0.2", "0.9"]}, **options},
    )


def ratings():
    return tr.MigrationMatrix([["0.9", "0.09", "0.01"], ["0.1", "0.8", "0.1"], [0, 0, 1]], ["A", "B", "D"])


def shift():
    moves = {("A", "B"): "0.05", ("A", "D"): "0.012", ("B", "A"): "-0.04", ("B", "D"): "0.1"}
    return tr.MigrationShift(ratings(), moves)


def panel(seed, sigma, firms):
    """An unbalanced panel from `random.random`, whose stream Python promises to keep."""
    uniform = random.Random(seed).random

    def normal():
        return math.sqrt(-2 * math.log(1 - uniform())) * math.cos(2 * math.pi * uniform())

    rows = []
    for firm in range(firms):
        effect = sigma * normal()
        for year in range(1 + int(7 * uniform())):
            leverage, growth = round(0.5 + 0.2 * normal(), 4), round(2 + 1.5 * math.sin(year), 4)
            chance = 1 / (1 + math.exp(1.5 - 2.5 * leverage + 0.4 * growth - effect))
            rows.append((f"firm {firm}", leverage, growth, int(uniform() < chance)))
    return pd.DataFrame(rows, columns=["firm", "leverage", "growth", "default"])


def assert_covers(estimate, truth, sigmas=4):
    """Assert that a simulated figure is within its error of the truth, and that this error says something."""
    assert abs(estimate.value - float(truth)) <= sigmas * estimate.standard_error + 1e-12, (estimate, truth)
    assert estimate.standard_error <= 0.2 * np.abs(float(truth)), estimate
