"""Books that several tests use, and a road to their laws that shares no code with the package."""

import mpmath
import numpy as np

import toricrisk as tr

COUNTS = ["1.5", "4", "2", "6.3", "7", "2.4", "5.5", "2.4", "2.8", "0.4"]


def paper_model(first_sd):
    """Fantazzini's example of section 1.6, with each band's expected defaults spread over ten loans."""
    sizes = np.repeat(np.arange(1, 11), 10)
    small = sizes <= 5
    weights = {1: 0.5, 2: np.where(small, 0.25, 0.5), 3: np.where(small, 0.25, 0)}
    book = tr.Portfolio(sizes, [f"{COUNTS[size - 1]}/10" for size in sizes], weights=weights)
    return tr.CreditRiskPlus(book, volatility={1: first_sd, 2: 0.5, 3: 0.5}, unit=1)


def small_model(**options):
    """A made-up book with a specific share, a fixed-rate sector and two gamma sectors."""
    book = tr.Portfolio(
        {"a": 200, "b": 300, "c": 700, "d": 300},
        [0.1, 0.25, 0.05, 0.3],
        weights={"x": [0.5, 0.25, 0, 1], "y": [0.2, 0.25, 0.9, 0], "fixed": [0.1, 0, 0, 0]},
        rating=["A", "B", "A", "B"],
    )
    return tr.CreditRiskPlus(book, {"x": 0.5, "y": 3, "fixed": 0}, **{"unit": 100, **options})


def mixed_masses(sizes, pds, weights, variances, length):
    """Sum over each sector's number of defaults, and convolve the sectors. Call it inside `workdps`."""

    def number(value):
        return mpmath.mpf(str(value))

    def times(first, second):
        terms = [(j, value) for j, value in enumerate(second) if value]
        return [sum(value * first[n - j] for j, value in terms if j <= n) for n in range(length)]

    shares = [[number(w) for w in column] for column in weights]
    specific = [1 - sum(column[i] for column in shares) for i in range(len(sizes))]
    law = [1] + [0] * (length - 1)
    for column, v in zip([specific, *shares], map(number, [0, *variances]), strict=True):
        rates = [0] * max(length, max(sizes) + 1)
        for size, pd, weight in zip(sizes, pds, column, strict=True):
            rates[size] += number(pd) * weight
        mu, power, own = sum(rates), [1] + [0] * (length - 1), [0] * length
        term = (1 + v * mu) ** (-1 / v) if v else mpmath.exp(-mu)
        for count in range(length // min(sizes) + 1):
            own = [total + term * value for total, value in zip(own, power, strict=True)]
            power, term = times(power, rates), term * (1 + v * count) / ((1 + v * mu) * (count + 1))
        law = times(law, own)
    return law
