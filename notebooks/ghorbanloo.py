# %% [markdown]
# # Large losses under extremal dependence
#
# After F. Ghorbanloo, *Modelling and measuring credit portfolio risk with extremal dependence*. Under the t copula
# one small shock can push a whole book into default. We look at the copula, then reach the probability of a large
# loss in three ways: by quadrature, by its asymptote and by importance sampling. All books here are made up.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy

import toricrisk as tr

# %% [markdown]
# ## Two copulas at one correlation
#
# C(u, u) / u is the chance that one obligor defaults given that another has, when both have the PD u. As u falls,
# it goes to 0 in the Gaussian copula, and to the tail dependence coefficient (dotted) in the t copula. The Frechet
# bounds allow anything from 0 to 1.

# %%
copulas = {
    "Gaussian": tr.Copula(asset_correlation="0.25"),
    "t, 12 degrees of freedom": tr.Copula(asset_correlation="0.25", dof=12),
    "t, 3 degrees of freedom": tr.Copula(asset_correlation="0.25", dof=3),
}
u = np.geomspace(1e-8, 0.5, 25)
_, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, name in ((left, "Gaussian"), (middle, "t, 3 degrees of freedom")):
    ax.scatter(*copulas[name].sample(4000, rng=1).T, s=2)
    ax.set(title=name, xlabel="u", ylabel="v")
for name, copula in copulas.items():
    (line,) = right.semilogx(u, copula.cdf(u, u) / u, label=name)
    right.axhline(copula.tail_dependence(), color=line.get_color(), linestyle=":")
right.set(xlabel="u", ylabel="C(u, u) / u")
right.legend()
plt.show()

# %% [markdown]
# ## The same PDs, very different tails
#
# 250 loans, each with a PD of 2%, at an asset correlation of 0.25.

# %%
loans = tr.CommonShock.from_portfolio(
    tr.Portfolio(exposure=[1] * 250, pd="2%"), asset_correlation="0.25", dof=4
)
ax = None
for dof in (math.inf, 12, 4):
    ax = loans.with_dof(dof).losses().plot(ax, label=f"dof = {dof}")
plt.show()
loans.compare_copulas(62.5, [math.inf, 12, 4])

# %% [markdown]
# ## The sharp asymptotes
#
# Let the thresholds grow like the square root of the number of loans n. The probability of losing more than a share b
# of the book then falls like a power of n.

# %%
n, a, b, nu, rho = sympy.symbols("n a b nu rho", positive=True)
tr.CommonShock(sizes=n, thresholds=a, scale=sympy.sqrt(n), loading=rho, dof=nu).asymptotic_sf(n * b)

# %% [markdown]
# The quadrature shows how far off the asymptotes are. They are limits, and can err on either side.


# %%
def book(size, dof=12):
    return tr.CommonShock(
        sizes=size, thresholds="0.5", scale=sympy.sqrt(size), loading="0.25", idiosyncratic_sd=3, dof=dof
    )


rows = {}
for size in (100, 250, 1000, 10_000):
    model, x = book(size), size / 4
    law = model.losses()
    rows[size] = {
        "P(L > n/4)": law.sf(x),
        "over its asymptote": law.sf(x) / model.asymptotic_sf(x),
        "mean excess": law.mean_excess(x),
        "over its own": law.mean_excess(x) / model.asymptotic_mean_excess(x),
    }
pd.DataFrame(rows).T.rename_axis("n")

# %% [markdown]
# ## Importance sampling
#
# The exact value, to 20 digits, and four estimates of it from 50,000 samples each.

# %%
book(250).losses(precision=20).sf(62.5)

# %%
methods = ["exponential-twist", "hazard-twist", "conditional", "cross-entropy"]
estimates = [book(250).estimate_sf(62.5, method=method, samples=50_000, rng=1) for method in methods]
table = pd.DataFrame(estimates).set_index("method")
table.insert(0, "estimate", list(map(str, estimates)))
table.drop(columns=["value", "standard_error"]).round().convert_dtypes()

# %% [markdown]
# Plain sampling expects half a hit in as many samples, and says so rather than give a number.

# %%
try:
    book(250).estimate_sf(62.5, method="plain", samples=50_000, rng=1)
except tr.PrecisionError as error:
    print(error)

# %% [markdown]
# The thesis states that exponential twisting has a bounded relative error as the book grows. Here the probability
# falls by ten orders of magnitude, and only the hazard-rate twist loses accuracy.

# %%
sizes = [100, 1000, 10_000, 100_000, 1_000_000, 10_000_000]
ax = plt.figure(figsize=(7, 4.2), layout="constrained").add_subplot()
for method in methods:
    runs = [book(size, 4).estimate_sf(size / 4, method=method, samples=50_000, rng=1) for size in sizes]
    ax.loglog(sizes, [run.relative_error for run in runs], marker="o", label=method)
ax.set(xlabel="loans", ylabel="relative error of 50,000 samples")
ax.legend(loc="center right", bbox_to_anchor=(1, 0.25))
plt.show()

# %% [markdown]
# ## A book too mixed for quadrature
#
# 1,000 loans, all different. Each run stops at a relative error of 2%.

# %%
rng = np.random.default_rng(1)
mixed = tr.Portfolio(exposure=rng.lognormal(0, 0.8, 1000), pd=rng.uniform(0.001, 0.02, 1000))
model = tr.CommonShock.from_portfolio(mixed, asset_correlation="0.1", dof=8)
print("P(L > 700):", model.estimate_sf(700, relative_error="2%", rng=1))
print("its asymptote:", model.asymptotic_sf(700))
print("mean excess:", model.estimate_mean_excess(700, relative_error="2%", rng=1))

# %% [markdown]
# The asymptote is too high by about a sixth. It is exact only as the book and its thresholds grow without bound.
#
# ## Two meanings of expected shortfall
#
# The thesis equates E[L given L > VaR] with the mean of VaR over higher levels. That holds only for a continuous
# law. For one loan of 100 with a PD of 2%, at 95%:

# %%
loan = tr.CommonShock.from_portfolio(
    tr.Portfolio(exposure=[100], pd="2%"), asset_correlation=0, dof=4
).losses()
var = loan.value_at_risk("0.95")
var + loan.mean_excess(var), loan.expected_shortfall("0.95")
