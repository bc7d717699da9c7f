# %% [markdown]
# # Inference after selection
#
# A term was selected, and its p-value is tiny. Is it real?
#
# ## The usual p-values cannot say
#
# Here the response is pure noise, and we ask for the best 3 of 1,000 columns.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from l0reg import datasets, l0fit, l0glm

rng = np.random.default_rng(0)
noise = l0fit(rng.normal(size=(100, 1000)), rng.normal(size=100), size=3)


def both_pvalues(fit, table):
    pvalues = pd.DataFrame({"usual": fit.pvalues, "after selection": table["pvalue"]}).loc[fit.selected]
    return pvalues.map("{:.2g}".format)


print(both_pvalues(noise, noise.inference()))

# %% [markdown]
# The usual p-values would pass in any journal. They assume that the columns were chosen before the data were
# seen, but these were chosen for their small p-values.
#
# `inference()` selects on half the rows and tests on the other half, and combines 50 such splits. This is the
# method of Meinshausen, Meier and Bühlmann, "P-values for high-dimensional regression". Its p-values are
# already adjusted for all the columns searched: call those below 0.05 significant, and the chance of any
# false claim is at most 5%, provided that the selecting halves find the real terms.
#
# ## Where it has power
#
# Now four columns have a coefficient of 1, and we ask for two terms too many.

# %%
data = datasets.simulate(100, 1000, 4, correlation=0.5)
fit = l0fit(data.X, data.y, size=6)
table = fit.inference()
print("true columns:", data.support)
print(both_pvalues(fit, table))

# %% [markdown]
# The usual p-values endorse all six. Those of `inference()` endorse the real four. Its table also has an
# estimate and an interval, and `screened`, the share of splits that tested the term:

# %%
print(table.drop(columns="pvalue").head(6).round(2))

# %% alt="The usual intervals beside those that hold after selection"
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
fit.plot_coef(left)
fit.plot_coef(right, inference=table)

# %% [markdown]
# The valid intervals are wider: they rest on half the rows, and hold for all the terms at once. Those of the
# two idle columns now include zero.
#
# ## How much data it takes
#
# With coefficients of 0.5, we count the real columns, out of four, in one draw of each size.

# %%
rows = {}
for n in [50, 100, 200, 400]:
    data = datasets.simulate(n, 1000, 4, correlation=0.5, coef=0.5)
    fit = l0fit(data.X, data.y)
    real = fit.coef.index[data.support]
    significant = fit.inference().query("pvalue < 0.05").index
    rows[f"{n} rows"] = {
        "selected": real.isin(fit.selected).sum(),
        "significant": real.isin(significant).sum(),
        "false claims": (~significant.isin(real)).sum(),
    }
print(pd.DataFrame(rows).T)

# %% [markdown]
# Showing that a term is real takes more rows than selecting it. A large p-value is no evidence that a term is
# idle.
#
# ## Where it has none
#
# In Golub and others' leukemia study, one gene separates the 38 patients perfectly.

# %%
leukemia = l0glm("y ~ .", datasets.load_leukemia(), "binomial")
print(leukemia.selected, "smallest p-value:", leukemia.inference()["pvalue"].min().round(2))
print(leukemia.stability(50).head(4).to_dict())

# %% [markdown]
# Yet no gene is significant. On 19 patients many genes separate the classes, and the halves pick different
# ones, as the low shares from `stability()` show. The [other small cancer sets](2_cancer_genes.md) do little
# better.
#
# ## Terms that can replace each other
#
# Each term is tested given the others, so close rivals cancel out even in a larger table. The baseball
# players of [Getting started](1_getting_started.md) have seven measures of a career, which all rise together.
# The others can stand in for any one of them. Named in `groups`, they are selected and tested as one.

# %%
hitters = datasets.load_hitters()
groups = {
    "career": ["Years", "CAtBat", "CHits", "CHmRun", "CRuns", "CRBI", "CWalks"],
    "season": ["AtBat", "Hits", "HmRun", "Runs", "RBI", "Walks"],
}
for grouping in [None, groups]:
    pvalues = l0glm("log(Salary) ~ .", hitters, groups=grouping).inference()["pvalue"]
    print(pvalues.head(3).map("{:.2g}".format).to_dict())

# %% [markdown]
# The data cannot say which count a player is paid for, but do show that his career and his last season
# both matter. Form groups from what the columns mean, before looking at the response.
# [Inference](../docs/inference.md) has the tests for each family and their measured error rates.
