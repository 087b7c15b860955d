# %% [markdown]
# # One default in a supply network
#
# **Every firm and figure here is made up.** Four hundred firms buy from one another. Each has a PD and an
# exposure, and each supply link a default correlation. We fit the one toric law with those marginals, let a
# large supplier default, and follow the damage.

# %%
import networkx as nx
import numpy as np
import pandas as pd

import toricrisk as tr

rng = np.random.default_rng(7)
network = nx.barabasi_albert_graph(400, 1, seed=7)
# Some firms also buy from their supplier's supplier, which closes cycles.
for firm, supplier in list(nx.bfs_predecessors(network, 0)):
    upstream = [other for other in network[supplier] if other < supplier]
    if upstream and rng.random() < 0.2:
        network.add_edge(firm, upstream[0])
network = nx.relabel_nodes(network, lambda number: f"F{number:03d}")

for firm, data in network.nodes(data=True):
    data["pd"] = round(rng.uniform(0.01, 0.04), 4)
    data["exposure"] = int(rng.integers(1, 6)) + network.degree[firm] // 2
for _, _, data in network.edges(data=True):
    data["default_correlation"] = round(rng.uniform(0.1, 0.25), 2)

fit = tr.ToricModel(network).fit()
fit.losses().summary()

# %% [markdown]
# There are $2^{400}$ states, but the graph is narrow, so the sums are exact and quick. Colour shows each firm's
# PD, line width the coupling, and area the firm's share of the expected shortfall.

# %%
layout = nx.kamada_kawai_layout(network)
ax = fit.plot(positions=layout, level="0.99")

# %% [markdown]
# ## The best-connected firm defaults

# %%
failed = max(network, key=network.degree)
after = fit.given(defaulted=failed)
firms = pd.DataFrame(
    {
        "links away": pd.Series(nx.shortest_path_length(network, failed)),
        "PD before": fit.default_probabilities(),
        "PD after": after.default_probabilities(),
    }
)
firms.groupby("links away").mean()

# %% [markdown]
# The shock fades by a factor of about five with each link. The loss law moves by much more than the failed firm's
# own exposure, because it has so many neighbours.

# %%
ax = after.plot(positions=layout, level="0.99")

# %%
pd.DataFrame({"before": fit.losses().summary(), f"after {failed}": after.losses().summary()})

# %%
ax = fit.losses().plot(label="before")
after.losses().plot(ax, label=f"after {failed} defaults")
ax.set_xlim(0, 300)
ax.set_ylim(1e-8, 2)

# %% [markdown]
# ## Which links matter?
#
# The derivative of the chance of a loss above 120, in each link's default correlation, shows where a better
# estimate would be worth most.

# %%
slopes = fit.derivatives(loss_above=120).default_correlation
pd.Series({" - ".join(link): slope for link, slope in slopes.items()}, name="derivative").nlargest(5)

# %% [markdown]
# ## The same figure, proved

# %%
tr.ToricModel(network).fit(precision=30).given(defaulted=failed).losses().sf(120)
