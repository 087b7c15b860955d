# %% [markdown]
# # CreditPortfolioView: from the economy to losses
#
# After section 2 of D. Fantazzini, *Econometric analysis of financial data in risk management*, part 5.
# The Macro model's parameters are those of the paper's example. Every other number here is made up.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sympy

import toricrisk as tr

# %% [markdown]
# ## The equations, and what follows from them
#
# A sector's PD is the logistic function of an index $Y$, which is linear in autoregressive factors.

# %%
beta_0, beta_1, gamma, x, h = sympy.symbols("beta_0 beta_1 gamma x_0 h", real=True)
sigma_v, sigma_e = sympy.symbols("sigma_v sigma_epsilon", positive=True)
general = tr.MacroModel(
    {"sector": [beta_0, beta_1]},
    {"factor": [0, gamma]},
    {"sector": sigma_v**2, "factor": sigma_e**2},
    history={"factor": [x]},
)
sympy.Tuple(*general.equations())

# %% [markdown]
# $Y$ is normal at every horizon. Its mean after $h$ periods, its variance then, and its long-run variance:

# %%
sympy.Tuple(general.index_mean(horizon=h), *general.index_variance(horizon=[h, None]))

# %% [markdown]
# ## The paper's example
#
# One path of 1,000 periods, like the paper's Figure 2, and the fit to it beside the truth.

# %%
model = tr.MacroModel(
    sectors={"sector": ["-3", "-0.9", "0.3"]},
    factors={"x1": ["0.1", "0.4", "-0.2"], "x2": ["0.1", "0.5", "-0.3"]},
    covariance={"sector": "1.14", "x1": "0.11", "x2": "0.09", ("x1", "x2"): "0.07"},
)
history = model.simulate(1000, samples=1, rng=1).to_frame().loc[0]
history["sector"].plot(figsize=(9, 2.5), linewidth=0.6, ylabel="PD")
plt.show()

# %%
fit = tr.MacroModel.fit(history, "sector", ["x1", "x2"])
fit.estimates[["estimate", "standard_error"]].assign(truth=model.to_frame()["coefficient"])

# %% [markdown]
# The law of the PD needs no simulation, so it tests the simulator.

# %%
computed = model.default_rate(horizon=5, precision=20)
simulated = model.simulate(5, rng=1).default_rate()
pd.DataFrame({"20 digits": computed.summary(), "100,000 scenarios": simulated.summary()})

# %% [markdown]
# ## Fan charts under stress
#
# The stress path fixes `x1` for four periods. The shocks of `x2` are correlated with it, so `x2` falls too.
# Afterwards both run free. The bands hold 50% and 90% of the outcomes.

# %%
stress = {"x1": [-0.5, -1.2, -1.5, -1.0]}
bands = ["0.5", "0.9"]
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for label, path in [("free", None), ("stressed", stress)]:
    scenarios = model.simulate(12, samples=20_000, stress=path, rng=1)
    scenarios.plot("x1", bands=bands, ax=left)
    scenarios.plot("x2", bands=bands, ax=middle)
    model.plot(horizon=12, bands=bands, stress=path, ax=right, label=label)
plt.show()

# %% [markdown]
# ## The shift algorithm
#
# Equation (52) moves a migration matrix with the risk index $r$, the PD over its mean.

# %%
matrix = tr.MigrationMatrix(
    [["92%", "7%", "0.9%", "0.1%"], ["5%", "85%", "8%", "2%"], ["1%", "9%", "80%", "10%"], [0, 0, 0, 1]],
    states=["A", "B", "C", "D"],
)
downgrades = {("A", "B"): "3%", ("A", "D"): "0.1%", ("B", "C"): "4%", ("B", "D"): "2%", ("C", "D"): "8%"}
shift = tr.MigrationShift(matrix, {**downgrades, ("B", "A"): "-2%", ("C", "B"): "-3%"})
shift.linear(sympy.Symbol("r", positive=True))

# %% [markdown]
# Outside the range below an entry turns negative. The paper sets it to 0, which leaves the row summing to
# more than 1, so the row is also rescaled. Here is a slump followed by a normal period.

# %%
print(shift.linear_range(precision="exact"))
shift.conditional([5, 1]).to_frame()

# %% [markdown]
# ## Losses of a rated portfolio
#
# Marking to market lowers the loss here: the weak grades are already worth less than par, and upgrades gain.

# %%
generator = np.random.default_rng(1)
book = tr.Portfolio(generator.integers(10, 200, 300), lgd="0.45", rating=generator.choice(list("ABC"), 300))
values = {"A": "1.02", "B": "0.98", "C": "0.85"}
laws = {
    "defaults alone": model.losses(book, shift, 3, rng=1),
    "marked to market": model.losses(book, shift, 3, values=values, rng=1),
    "marked, under stress": model.losses(book, shift, 3, values=values, stress=stress, rng=1),
}
ax = None
for label, law in laws.items():
    ax = law.plot(ax, label)
plt.show()
pd.DataFrame({label: law.summary(["0.99"]) for label, law in laws.items()})

# %% [markdown]
# ## The Direct model
#
# A gamma PD with the same mean and deviation skips the macro factors. Draws above 1 are discarded.

# %%
long_run = model.default_rate(horizon=None)
direct = tr.DirectModel({"sector": long_run.mean()}, long_run.std())
law = direct.losses(book, shift, 3, samples=1_000_000, rng=1)
print("discarded:", law.discarded, "expected:", round(3_000_000 * direct.discard_probability(), 1))
law.summary(["0.99"])

# %% [markdown]
# ## A panel logit, on made-up firms
#
# The paper's panel is secret. This made-up one has its size, 999 rows on 318 firms, and firms that have no
# intercepts of their own. We fit it, simulate new responses, and fit again.

# %%
panel = pd.DataFrame({"firm": np.arange(999) % 318, "year": np.arange(999) // 318})
panel["liquidity"] = generator.normal(0, 0.5, 999)
panel["growth"] = np.array([2.0, 0.5, -1.0, 1.5])[panel["year"]]
truth = tr.PanelLogit({"intercept": -2.3, "liquidity": -1.5, "growth": -0.3}, variance=0)
panel["default"] = truth.simulate(panel, firm="firm", rng=2)
first = tr.PanelLogit.fit(panel, "default", ["liquidity", "growth"], firm="firm")
second = first.refit(rng=3)
for result in (first, second):
    low, high = result.variance_interval()
    print(f"variance {result.variance:.3f}, 95% interval {low:.3f} to {high:.3f}")
pd.concat({"fit": first.estimates, "refit": second.estimates})

# %% [markdown]
# With three rows a firm the interval is wide, so a fitted variance of 0, like the paper's, does not show
# that firms are alike.
