# %% [markdown]
# # Correlated columns
#
# When neighbouring columns are nearly copies of each other, a search easily settles on the neighbour of a
# real column and stays there. Does the solver matter then, and would the lasso or MCP do as well?
#
# We use a design like She, Shen and Barbu's in "Slow kill for big data learning": 150 rows, and 1,000 columns
# with the correlation 0.9^|i - j|. Columns 0, 10, ..., 90 have a coefficient of 1. Tables are means over ten
# draws. **real** and **false** count the true and idle columns selected, and **error** is the expected
# squared error on new rows, beyond the noise.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from l0reg import Holdout, l0fit
from l0reg.datasets import simulate


def draws(noise):
    design = {"positions": range(0, 100, 10), "correlation": 0.9, "noise": noise}
    return [simulate(150, 1000, **design, random_state=seed) for seed in range(10)]


def score(data, fit):
    real = np.count_nonzero(fit.coef.iloc[data.support])
    return {"real": real, "false": fit.size - real, "error": data.prediction_error(fit.coef)}


clear = draws(noise=1)

# %% [markdown]
# ## Solvers
#
# Each solver is told the true size, so only the search differs. They all try to minimise the same residual
# sum of squares, **RSS**.

# %%
rows = []
for solver in ["iht", "sdarl", "slowkill", "auto", "thorough"]:
    for data in clear:
        fit = l0fit(data.X, data.y, size=10, solver=solver)
        rows.append({"solver": solver, "RSS": fit.deviance, **score(data, fit)})
print(pd.DataFrame(rows).groupby("solver", sort=False).mean().round(2))

# %% [markdown]
# A lower RSS goes with more real columns: the weaker solvers stop at a local minimum. Here the default
# leaves nothing for a longer search to find.
#
# | `solver` | What it does | What it is for |
# |---|---|---|
# | `"iht"` | Takes a gradient step, and keeps the largest coefficients | A baseline |
# | `"sdarl"` | Refits, and swaps in the columns of largest gradient | Weak correlation, in few steps |
# | `"slowkill"` | Starts with many columns, and drops them gradually | Correlated columns |
# | `"auto"` | Several starts, then exchanges of one term with all the coefficients refitted | Everyday use |
# | `"thorough"` | The default, then a long search that also goes uphill | Terms that help only together |
# | `"exact"` | Branch and bound from the default's answer | A proof, with a few dozen columns |
#
# Name a solver to run a published method as it stands, and otherwise leave the default. With only 40 columns,
# we can check it against a proof:

# %%
small = simulate(150, 40, 4, correlation=0.9)
X, y = small.X, small.y
proved = l0fit(X, y, size=4, solver="exact")
print("proved:", proved.optimal, proved.selected)
print("the default finds the same:", l0fit(X, y, size=4).selected == proved.selected)

# %% [markdown]
# ## L0 against MCP and the lasso
#
# Now the size is unknown. Each penalty is tuned on the same 150 further rows. `"l0"` adds a penalty for each
# term, the lasso one for the size of the coefficients, and MCP begins as the lasso and levels off.


# %%
def tuned(data, penalty):
    extra = data.draw(150)
    return l0fit(data.X, data.y, penalty=penalty, criterion=Holdout((extra.X, extra.y)))


def compare(problems):
    means = {
        penalty: pd.DataFrame(score(data, tuned(data, penalty)) for data in problems).mean()
        for penalty in ["subset", "l0", "mcp", "lasso"]
    }
    print(pd.DataFrame(means).T.round(2))


compare(clear)

# %% [markdown]
# The subset and L0 fits search the same models, and get almost exactly the true one. The lasso has the real
# columns too, among dozens of others. MCP is sparser, but in some draws it misses real columns. In the first
# 100 coefficients of one draw, see how the lasso shrinks the real ones and leaks onto their neighbours:

# %% alt="Estimated coefficients under three penalties, with the true ones"
data = clear[0]
figure, axes = plt.subplots(3, 1, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained")
for ax, penalty in zip(axes, ["subset", "mcp", "lasso"], strict=True):
    ax.bar(range(100), tuned(data, penalty).coef.iloc[:100], label="estimate")
    ax.plot(data.support, data.coef[data.support], "k.", label="truth")
    ax.set_ylabel(penalty)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
axes[2].set_xlabel("Column")

# %% [markdown]
# ## When noise is high
#
# With four times the noise's standard deviation, the data no longer tell a column from its neighbours.

# %%
compare(draws(noise=4))

# %% [markdown]
# No method recovers the truth, and L0 has lost nearly all its advantage in prediction: spreading a
# coefficient over neighbours, as the lasso does, is now a sound hedge. Here the held-out rows also tune a
# ridge for the subset and L0 fits, which match the lasso with fewer columns.
