# %% [markdown]
# # A borrower's walk between grades
#
# A. A. Novosyolov's lecture, *Applying the technique of independent probability calculations in dependent
# models*, moves a borrower up a grade with probability $p$ and down with probability $q$. Grade 0 is default and
# grade $m$ is the best. We derive its formulas, add the closed form that it leaves out, and go on to matrices
# and rating records.

# %%
import numpy as np
import sympy

import toricrisk as tr

p, q = sympy.symbols("p q", positive=True)
u, m, T = sympy.symbols("u m T", integer=True, positive=True)
walk = tr.RatingWalk(up=p, down=q, top=m)
sympy.Tuple(*walk.equations())

# %% [markdown]
# ## Default at any time
#
# The characteristic equation has the roots 1 and $q/p$.

# %%
sympy.factor(walk.characteristic_equation().lhs)

# %%
walk.default_probability(u)

# %% [markdown]
# The second branch is more than the limit $1 - u/m$: it also has the right slope at $p = q$.

# %%
ever = walk.default_probability(u)
at_the_tie = {u: 3, m: 10, p: sympy.Rational(2, 5), q: sympy.Rational(2, 5)}
ever.subs(at_the_tie), ever.diff(p).subs(at_the_tie)

# %% [markdown]
# Without a ceiling, a walk that drifts up may escape.

# %%
tr.RatingWalk(p, q, top=None).default_probability(u)

# %% [markdown]
# ## Default within $T$ periods
#
# The lecture solves this case numerically. Its eigenvalues give a closed form; here is the case $p = q$.

# %%
tr.RatingWalk(p, p, m).default_probability(u, horizon=T)

# %%
table_5 = tr.RatingWalk("0.5", "0.3", 10)
[table_5.default_probability(3, 10, method=method, precision=50) for method in ("recursion", "closed-form")]

# %%
ax = table_5.plot([3, 10, None])

# %% [markdown]
# Figure 7 follows the law of the grade. Its mass spreads, and drifts up towards the top grade.

# %%
ax = tr.RatingWalk("0.35", "0.1", 50).plot_surface(start=10, horizon=100)

# %% [markdown]
# ## A reserve through the life of a loan
#
# A made-up loan of 1,200 is repaid in six equal parts. Each grade that the bank sees changes the reserve.

# %%
table_5.monitor(
    [3, 2, 2, 1, 2, 3], maturity=6, exposure=[1200, 1000, 800, 600, 400, 200], lgd="0.45", interest="1%"
)

# %% [markdown]
# ## A process that is not Markov
#
# Table 2 remembers two steps, and the test names the place. On whole histories it is Markov.

# %%
table_2 = tr.FiniteProcess([[2, 3, 4, 2], [2, 2, 4, 3], [2, 1, 2, 0]], ["1/4", "1/2", "1/4"])
table_2.check_markov(), table_2.on_histories().check_markov()

# %% [markdown]
# ## A matrix as an agency would print it
#
# These figures are made up: percentages, a column for withdrawn ratings, and no row for default.

# %%
matrix = tr.MigrationMatrix(
    [
        [88.1, 7.2, 0.6, 0.0, 0.0, 4.1],
        [3.5, 84.9, 4.6, 0.7, 0.2, 6.1],
        [0.1, 5.0, 76.8, 7.5, 0.9, 9.7],
        [0.0, 0.2, 5.3, 76.4, 6.0, 12.1],
    ],
    states=["A", "BBB", "BB", "B", "D", "NR"],
    withdrawn="proportional",
)
ax = matrix.plot()

# %%
ax = matrix.plot_default_curve(20)

# %% [markdown]
# A cannot default in one year, though it can in two. No process in continuous time does that, so the
# generator and the monthly matrix need a repair, whose error is known.

# %%
matrix.generator(repair="weighted")

# %%
month = matrix.power("1/12", repair="weighted")
month.error, month.default_probability("A", 12)

# %% [markdown]
# ## Back from records to the matrix
#
# We simulate five years of 3,000 borrowers from that matrix, and estimate it again.

# %%
rng, thresholds = np.random.default_rng(7), matrix.to_numpy().cumsum(axis=1)
grades = [rng.integers(0, 4, 3000)]
for _ in range(5):
    grades.append((rng.random((3000, 1)) > thresholds[grades[-1], :-1]).sum(axis=1))
fit = tr.RatingHistory.from_paths(np.array(matrix.states)[np.transpose(grades)]).fit("cohort")
fit.intervals().xs("D", level="to").assign(truth=matrix.to_frame()["D"])

# %% [markdown]
# ## Checking the print
#
# Example 2.3 prints a joint probability where a conditional one is meant. `toricrisk verify novosyolov` checks
# the whole lecture in this way.

# %%
misprint = tr.Claim(
    "Example 2.3, P(X_2 = 4 | X_1 = 3)",
    printed="1/4",
    computed=lambda precision: table_2.probability({2: 4}, given={1: 3}, precision=precision),
    correction="1",
    reason="1/4 is the probability of both.",
)
entry = tr.Claim(
    "Table 4, u = 1", "0.598", lambda precision: table_5.default_probability(1, precision=precision)
)
tr.verify([entry, misprint])
