# %% [markdown]
# # Merton's model, its limits and long memory
#
# Notes on Hisakado and Mori's *Merton model and Poisson process with log normal intensity function* start from
# Merton's model, pass to a Poisson count with a lognormal intensity, and give the economy a memory. We follow
# them, measure each approximation, and ask what a history of defaults can reveal.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy

import toricrisk as tr

p, rho = sympy.symbols("p rho", positive=True)
N, k, T = sympy.symbols("N k T", integer=True, positive=True)
tr.Merton(p, rho)

# %% [markdown]
# ## The finite model
#
# Given the factor, the count is binomial. Its law is one integral, which keeps its digits far into the tail.

# %%
tr.Merton(p, rho).binomial_mixture(N, k)

# %%
merton = tr.Merton(pd="0.01", asset_correlation="0.2")
merton.defaults(100, precision=25).to_frame().loc[[0, 1, 5, 20, 100]]

# %% [markdown]
# An asset correlation of 0.2 is a far smaller default correlation.

# %%
merton.default_correlation(precision=20)

# %% [markdown]
# ## Many obligors: Vasicek's law

# %%
tr.Vasicek.derivation()

# %% [markdown]
# The granularity adjustment closes most of the gap to a finite pool.

# %%
vasicek = merton.vasicek()
limit = vasicek.losses().expected_shortfall("0.999")
pd.DataFrame(
    {
        "obligors": n,
        "shortfall": merton.defaults(n).expected_shortfall("0.999") / n,
        "limit": limit,
        "adjusted": limit + vasicek.granularity_adjustment(n, "0.999", measure="expected_shortfall"),
        "largest gap in the cdf": vasicek.distance(n),
    }
    for n in (100, 1000, 10_000)
)

# %% [markdown]
# ## Look-alikes
#
# The beta-binomial has the same PD and default correlation, but a thinner tail. The notes replace the normal
# link by a logistic one with beta near 1.3; the best fit is 1.702. Neither keeps the mean PD.

# %%
models = {
    "beta-binomial": merton.beta_binomial(),
    "logistic, beta 1.702": merton.logistic(),
    "logistic, beta 1.3": merton.logistic("1.3"),
}
ax = merton.defaults(100).plot(label="Merton")
for name, model in models.items():
    model.defaults(100).plot(ax, label=name)
ax.set(xlim=(0, 60), ylim=(1e-9, 1))
pd.DataFrame(
    {name: {"mean PD": m.joint_pd(1), "distance": merton.distance(m, 100)} for name, m in models.items()}
)

# %% [markdown]
# ## Rare defaults: the Poisson-lognormal limit
#
# The notes offer this law as the limit of Merton's model. It is the limit of the logistic model only.

# %%
merton.logistic().derivation()

# %%
tr.PoissonLognormal.derivation()

# %% [markdown]
# The logistic model approaches at the rate 1/N. The probit model approaches only if its asset correlation
# shrinks as N grows, and even then very slowly.

# %%
lognormal = tr.PoissonLognormal(median=3, alpha="1.4")
pd.DataFrame(
    {
        "obligors": n,
        "distance, logistic": lognormal.distance(n),
        "distance, probit": lognormal.distance(n, link="probit"),
        "probit asset correlation": float(lognormal.merton(n).asset_correlation),
    }
    for n in (10**2, 10**4, 10**6)
)

# %% [markdown]
# ## Memory
#
# With power memory, the leading term of the variance of T years changes its form at gamma = 1.

# %%
gamma, alpha, median = sympy.symbols("gamma alpha lambda_0", positive=True)
tr.PoissonLognormal(median, alpha).over_time(tr.PowerMemory(gamma)).asymptotic_var(T)

# %%
processes = {
    "theta = 0.9": lognormal.over_time(tr.ExponentialMemory("0.9")),
    **{f"gamma = {g}": lognormal.over_time(tr.PowerMemory(g)) for g in ("1.5", "1", "0.5")},
    "Hawkes": tr.SelfExciting(2, "0.5", tr.ExponentialMemory("0.6")),
    "self-exciting NB": tr.SelfExciting(2, "0.5", tr.ExponentialMemory("0.6"), dispersion=2),
}
years = np.geomspace(1, 10**6, 19).round().astype(int)
_, ax = plt.subplots(layout="constrained")
for name, process in processes.items():
    ax.loglog(years, process.relative_error(years), label=name)
ax.set(xlabel="years of history", ylabel="relative standard error of the PD")
ax.legend()

# %% [markdown]
# A shock to the factor is measured in log intensity, and one to a self-exciting process in defaults.

# %%
pd.DataFrame(
    {
        name: {
            "log2 V(200)/V(100)": process.scaling_exponent(100),
            "impact in 100 years": process.impact(1, 100),
            "impact in all": process.impact(),
            "years for a 10% error": process.periods_needed("0.1"),
        }
        for name, process in processes.items()
    }
).T

# %% [markdown]
# ## Estimation
#
# These twenty years are made up, with a PD of 2% and an asset correlation of 0.1. The intervals are wide.

# %%
counts = tr.Merton("0.02", "0.1").over_time(tr.ExponentialMemory(0), 800).simulate(20, rng=1)[0]
tr.DefaultHistory(counts, obligors=800).fit()

# %% [markdown]
# This century is made up too, with gamma = 0.4. Even so long a history may not show which kernel made it.

# %%
century = tr.PoissonLognormal(18, "1.4").over_time(tr.PowerMemory("0.4")).simulate(100, rng=1)[0]
fit = tr.DefaultHistory(century).fit_memory(rng=1)
fit.plot()
fit
