# %% [markdown]
# # CreditRisk+: from the generating function to a book
#
# After section 1 of D. Fantazzini, *Econometric analysis of financial data in risk management*, part 5.
# The ten bands are those of his table 3, which he takes from Crouhy, Galai and Mark (2000). Every other
# number here is made up.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy

import toricrisk as tr

# %% [markdown]
# ## Formulas
#
# Two loans lose 1 and 2 units. The first has weight $w$ on a gamma factor of variance $v$, and the rest of
# its risk is its own. This is the generating function of the loss, (25) with (35):

# %%
p, q, v, w, z = sympy.symbols("p q v w z", positive=True)
pair = tr.CreditRiskPlus(tr.Portfolio([1, 2], [p, q], weights={"economy": [w, 1]}), {"economy": v})
pair.pgf(z)

# %% [markdown]
# The chance of losing one unit, the variance, and the default correlation that the factor implies:

# %%
pair.losses().pmf(1)

# %%
sympy.collect(pair.cumulant(2), v, sympy.factor)

# %%
pair.default_correlation(0, 1)

# %% [markdown]
# ## The paper's example
#
# Half of each default rate follows a factor with a standard deviation of 0.000001, which is the paper's way
# to write a specific share. The other two factors have a standard deviation of 0.5.

# %%
obligors = [30, 40, 50, 70, 100, 60, 50, 40, 40, 20]
defaults = ["1.5", "4", "2", "6.3", "7", "2.4", "5.5", "2.4", "2.8", "0.4"]
band = np.repeat(np.arange(1, 11), obligors)
book = tr.Portfolio(
    exposure=band,
    pd=[f"{defaults[j - 1]}/{obligors[j - 1]}" for j in band],
    rating=band,
    weights={"own": 0.5, "A": np.where(band <= 5, 0.25, 0.5), "B": np.where(band <= 5, 0.25, 0)},
)
volatility = {"own": 0.000001, "A": 0.5, "B": 0.5}
plus = tr.CreditRiskPlus(book, volatility=volatility, unit=1)
plus.losses(precision=30).summary(["0.5", "0.99", "0.999"])

# %% [markdown]
# The paper's recursion, its FFT and the recursion of positive terms give the same 40 digits:

# %%
{method: plus.losses(method=method, precision=40).pmf(177) for method in ("recursion", "fft", "positive")}

# %% [markdown]
# ## Why the paper prints a mean of 176.98605
#
# The mean is exactly 177. Here are the steps of the paper's program in plain float64. For the first sector
# it raises $1 + x$, with $x$ near $10^{-11}$, to the power $-10^{12}$. The sum $1 + x$ keeps only five
# digits of $x$, and the power brings the lost ones to the front.


# %%
def plain_fft(power):
    """Return 1,024 probabilities; `power(x, a)` stands for (1 + x)^a."""
    transform = np.ones(1024, complex)
    for sector, weights in book.weights.items():
        rates = np.bincount(band, np.asarray(weights) * np.asarray(book.pd))
        severity, variance = np.fft.fft(rates / rates.sum(), 1024), volatility[sector] ** 2
        transform *= power(-rates.sum() * variance * (severity - 1), -1 / variance)
    return np.fft.ifft(transform).real


def figures(masses):
    mean = points @ masses
    positions = np.searchsorted(np.cumsum(masses), [0.5, 0.99, 0.999]) + 1  # the program counts from 1
    return [mean, np.sqrt((points - mean) ** 2 @ masses), *positions]


points, law = np.arange(1024), plus.losses()
faulty = plain_fft(lambda x, a: (1 + x) ** a)
mended = plain_fft(lambda x, a: np.exp(a * (x - x**2 / 2)) if a < -1e6 else (1 + x) ** a)
comparison = pd.DataFrame(
    {
        "printed": [176.98605, 48.761539, 173, 315, 378],
        "plain float64": figures(faulty),
        "without forming 1 + x": figures(mended),
        "true": [law.mean(), law.std(), *law.value_at_risk([0.5, 0.99, 0.999])],
    },
    index=["mean", "standard deviation", "median", "99%", "99.9%"],
)
comparison

# %% [markdown]
# The plain FFT gives the printed mean and standard deviation. The printed quantiles are positions counted
# from 1, so they are one too high, except at 99.9%, where the two faults cancel. On the left is the paper's
# figure 1. On the right, the plain FFT is only noise beyond a loss of about 500.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(points, law.pmf(points))
left.set(xlabel="loss", ylabel="probability")
right.semilogy(points, np.abs(faulty), ".", markersize=2, color="C1", label="plain float64, absolute value")
right.semilogy(points, law.pmf(points), label="true")
right.set(xlabel="loss")
_ = right.legend()

# %% [markdown]
# ## Who carries the risk
#
# Contributions add up to the measure. The large loans matter more in the tail than on average.

# %%
pd.DataFrame(
    {
        "mean": plus.contributions("mean", by="rating"),
        "std": plus.contributions("std", by="rating"),
        "shortfall at 99.9%": plus.contributions("expected_shortfall", "0.999", by="rating"),
    }
).rename_axis("band")

# %%
plus.contributions("expected_shortfall", "0.999", by="sector")

# %% [markdown]
# ## A larger book
#
# For 50,000 made-up loans the unit is chosen automatically, and the banding says what it changed.

# %%
rng = np.random.default_rng(1)
loans = tr.Portfolio(
    exposure=rng.lognormal(11, 1, 50_000).round(2),
    pd=rng.choice([0.001, 0.005, 0.02], 50_000),
    lgd=0.45,
    sector=rng.choice(["retail", "industry", "property"], 50_000),
)
bank = tr.CreditRiskPlus(loans, {"retail": 0.2, "industry": 0.5, "property": 1})
bank.banding

# %%
ax = bank.losses().plot(label="gamma sectors")
ax = tr.CreditRiskPlus(loans, 0).losses().plot(ax, label="fixed rates")
