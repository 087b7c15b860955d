# %% [markdown]
# # A tour of toricrisk
#
# Ten minutes, from a graph to a closed form to 50 digits. Then we push a correlation until no law has it, and check
# a table. The firms and figures are made up.
#
# ## A graph of firms
#
# A mill supplies a baker, who supplies a cafe. A state is a string of three digits, with 1 for a default.

# %%
import networkx as nx
import pandas as pd
import sympy

import toricrisk as tr

chain = tr.ToricModel(nx.path_graph(["mill", "baker", "cafe"]))
chain.design_matrix()

# %% [markdown]
# That is $A_G$. It turns the eight probabilities into the three PDs, the two joint probabilities and their sum, 1.
# Six equations leave two degrees of freedom, and the model removes them with these binomials:

# %%
chain.markov_basis()

# %% [markdown]
# ## A closed form
#
# Give symbols, and the answer is a formula. This is the chance that all three default:

# %%
p, j = sympy.symbols("p j", positive=True)
general = chain.fit(pd=p, joint=j)
general.probability("111")

# %%
sympy.factor(general.default_correlation("mill", "cafe"))

# %% [markdown]
# The mill and the cafe have no link, and still default together: their correlation is the square of a link's.
#
# ## Fifty digits
#
# Now let the cafe buy from the mill too. A cycle has no rational formula: the answer is the root of a cubic.

# %%
triangle = tr.ToricModel(nx.complete_graph(["mill", "baker", "cafe"]))
pds = {"mill": "2%", "baker": "5%", "cafe": "10%"}
joint = {("mill", "baker"): "0.6%", ("baker", "cafe"): "1.5%", ("mill", "cafe"): "0.5%"}
triangle.fit(pds, joint, precision="exact").minimal_polynomial("111").as_expr()

# %%
fit = triangle.fit(pds, joint, precision=50)
fit.probability("111")

# %% [markdown]
# Those digits are proved: they are read from an interval that holds the true value. This is its width:

# %%
fit.enclosures().probability("111").measure.evalf(3)

# %% [markdown]
# ## Losses
#
# Leave out `precision` for plain floats. Every model's law answers the same questions.

# %%
exposure = {"mill": 500, "baker": 120, "cafe": 45.5}
fit = triangle.fit(pds, joint)
pd.DataFrame(
    {
        "today": fit.losses(exposure).summary(),
        "if the baker defaults": fit.given(defaulted="baker").losses(exposure).summary(),
    }
)

# %%
fit.contributions("expected_shortfall", level="0.95", exposure=exposure)

# %% [markdown]
# ## Past the feasible range
#
# Raise the correlation of the mill and the cafe. A firm with a PD of 2% cannot be very strongly correlated with one
# of 10%, and the error says how far it can go.

# %%
others = {pair: value for pair, value in joint.items() if pair != ("mill", "cafe")}
all_three = {}
for percent in range(0, 60, 2):
    try:
        swept = triangle.fit(pds, others, default_correlation={("mill", "cafe"): f"{percent}%"})
    except tr.InfeasibleError as error:
        print(error)
        break
    all_three[percent / 100] = swept.probability("111")

ax = pd.Series(all_three).plot(
    marker="o", xlabel="default correlation of mill and cafe", ylabel="P(all three default)"
)

# %% [markdown]
# ## Check a table of your own
#
# Type the figures as they are printed, in quotation marks, since the last digit sets the tolerance. Replace this table
# and its computation with yours. One entry here is wrong.

# %%
printed = {0: "0.8533", 1: "0.1262", 2: "0.0177", 3: "0.0082"}
claims = tr.Claim.table(
    "Table 1",
    printed,
    lambda count, precision: triangle.fit(pds, joint, precision=precision).defaults().pmf(count),
)
tr.verify(claims, precision=15).to_frame()[["claim", "verdict", "printed", "computed"]]

# %% [markdown]
# ## The other models
#
# The same PDs and default correlation give very different tails in different models.

# %%
book = tr.Portfolio(exposure=[1, 2, 3, 4] * 5, pd=["2%", "4%"] * 10)
comparison = tr.compare(book, default_correlation="0.05")
ax = comparison.plot()
comparison
