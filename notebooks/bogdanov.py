# %% [markdown]
# # The toric model of defaults: algebra and exact solutions
#
# After D. V. Bogdanov, *A computationally efficient binomial model of defaults distribution*. Example 1 has
# the paper's figures. The paper gives none for Example 2, so those are made up.

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import sympy

import toricrisk as tr

# %% [markdown]
# ## Example 1: three linked firms
#
# The matrix $A_G$ of equation (7) takes the probabilities of the eight states to the marginals.

# %%
triangle = tr.ToricModel(nx.complete_graph([1, 2, 3]))
triangle.design_matrix()

# %% [markdown]
# Each probability is a monomial over $Z$. The paper's example drops that factor.

# %%
sympy.Matrix([list(triangle.parametrization().values())])

# %% [markdown]
# One binomial, equation (8), generates every relation between them. With the seven linear equations it
# fixes the law.

# %%
sympy.Matrix([[equation.lhs, equation.rhs] for equation in triangle.equations()])

# %%
triangle.markov_basis()

# %% [markdown]
# The linear equations leave only $p_{111}$ free, and (8) becomes the cubic (9).

# %%
sympy.Matrix(list(triangle.linear_solution().items()))

# %%
triangle.cubic().as_expr().collect(triangle.symbols["111"])

# %% [markdown]
# With the paper's marginals, $p_{111}$ is the one real root of a cubic with whole coefficients.

# %%
pds = {1: "0.1", 2: "0.2", 3: "0.3"}
joints = {(1, 2): "0.05", (1, 3): "0.07", (2, 3): "0.12"}
first = triangle.fit(pds, joints, precision="exact")
first.probability("111")

# %%
first.minimal_polynomial("111").nroots(n=7)

# %% [markdown]
# The paper prints 1.53 for the variance of the number of defaults. It is 0.72, exactly:

# %%
first.defaults().mean(), first.defaults().var()

# %% [markdown]
# ### The formula that the paper leaves out
#
# Cardano's formula needs five branches to be right for all feasible marginals. Here it is followed across
# the whole range that $P_{12}$ may take, beside the numeric fit.

# %%
P12 = triangle.joint_symbols[1, 2]
formula = triangle.fit(pds, {**joints, (1, 2): P12}).probability("111")
allowed = triangle.link_range(1, 2, pds, joints)
grid = [allowed.inf + allowed.measure * sympy.Rational(k, 40) for k in range(41)]

_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(np.array(grid, float), [float(formula.xreplace({P12: x})) for x in grid], label="Cardano")
fitted = [triangle.fit(pds, {**joints, (1, 2): x}).probability("111") for x in grid[::4]]
ax.plot(np.array(grid[::4], float), fitted, "o", label="numeric fit")
ax.set(xlabel="$P_{12}$", ylabel="$p_{111}$")
_ = ax.legend()

# %% [markdown]
# Its slope at the paper's value, and the same derivative from a 30-digit fit:

# %%
slope = formula.diff(P12).xreplace({P12: sympy.Rational(1, 20)})
slope.evalf(30), triangle.fit(pds, joints, precision=30).derivatives("111").joint[1, 2]

# %% [markdown]
# ### Not all marginals can be matched
#
# The paper says that any can. They must lie in a polytope, which for the triangle has 16 facets. These four
# involve all three firms:

# %%
triangle.facets()[12:]

# %%
try:
    triangle.fit(pd="0.5", default_correlation="-0.5")
except tr.InfeasibleError as error:
    print(error)

# %% [markdown]
# ## Theorem 1
#
# Conditions (5) and (6) are not enough: the monomials must also have the same degree.

# %%
triangle.check_binomial("p011 p101 p110 - p001 p010 p100 p111")

# %% [markdown]
# And (6) is needed only for links. This binomial holds on the path 1-2-3, and not on the triangle.

# %%
path = tr.ToricModel(nx.path_graph([1, 2, 3]))
[model.check_binomial("p000 p101 - p001 p100", form="differential") for model in (path, triangle)]

# %% [markdown]
# On a path, as on any forest, the law is a rational formula in the marginals.

# %%
path.fit(path.pd_symbols, path.joint_symbols).joint_pd(1, 3)

# %% [markdown]
# ## Example 2: four linked firms, solved in full
#
# $A_G$ has rank 11, not 10, and the model is no hypersurface: the matrix $T$ of equation (10) needs five
# columns. This is its transpose.

# %%
square = tr.ToricModel(nx.complete_graph([1, 2, 3, 4]))
print("rank", square.design_matrix().rank())
square.lattice_matrix().transpose()

# %% [markdown]
# The two further binomials of the paper each lack a factor $p_{0000}$.

# %%
printed = [
    "p0001 p0010 p0100 p0111 - p0011 p0101 p0110",
    "p0001^2 p0010 p0111 p1011 p1100 - p0011^2 p0101 p1001 p1110",
]
[(square.check_binomial(text), square.check_binomial(text + " p0000")) for text in printed]

# %% [markdown]
# The whole ideal has 60 minimal generators, in four orbits under relabelling firms and swapping a firm's
# default with its survival.

# %%
square.markov_basis()

# %% [markdown]
# The even-odd binomial of Remark 1 does not fix the law. This law meets it, has the uniform law's marginals,
# and breaks 40 of the generators.

# %%
impostor = {p: sympy.Rational(1 if (w >> 1).bit_count() % 2 else 3, 32) for w, p in enumerate(square.symbols)}
broken = [binomial for binomial in square.markov_basis() if binomial.as_expr().subs(impostor) != 0]
square.even_odd_binomial().as_expr().subs(impostor), len(broken)

# %% [markdown]
# The system has 43 complex solutions, and just one is a law. Each probability is an algebraic number of
# that degree, proved to lie in its interval.

# %%
square.ml_degree()

# %%
pds |= {4: "0.25"}
joints |= {(1, 4): "0.04", (2, 4): "0.08", (3, 4): "0.11"}
second = square.fit(pds, joints, precision="exact")
states = [f"{state:04b}" for state in range(16)]
pd.DataFrame(
    {
        "probability": [str(second.probability(state).evalf(25)) for state in states],
        "degree": [second.minimal_polynomial(state).degree() for state in states],
        "interval width": [float(second.isolating_interval(state).measure) for state in states],
    },
    index=states,
)

# %% [markdown]
# The paper closes by asking for the chance that at least half the firms default:

# %%
second.defaults().sf(1).evalf(30)

# %%
_ = second.defaults().plot()

# %% [markdown]
# ## Five firms
#
# Thousands of generators still fit on a page. The first call on five or more firms loads compiled code.

# %%
tr.ToricModel(nx.complete_graph(5)).markov_basis()

# %% [markdown]
# ## Checking the paper
#
# `toricrisk verify bogdanov` checks every figure and formula of the paper. Here are three of its claims:

# %%
claims = [
    tr.Claim("Example 1, p_111", "0.042123", lambda precision: first.probability("111")),
    tr.Claim(
        "Example 1, variance",
        "1.53",
        lambda precision: first.defaults().var(),
        correction="18/25",
        reason="The printed terms add up to 0.72.",
    ),
    tr.Claim(
        "Example 2, independent rows",
        10,
        lambda precision: square.design_matrix().rank(),
        correction=11,
        reason="The row of ones is independent of the other ten.",
    ),
]
tr.verify(claims)
