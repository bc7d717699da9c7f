# %% [markdown]
# # Getting started
#
# What was a baseball player paid for in 1987? The Hitters table has each player's salary, in thousands of
# dollars, and 19 things that might explain it. Many of them say nearly the same thing. We want the few that
# matter.

# %%
import matplotlib.pyplot as plt
import numpy as np

from l0reg import datasets, l0glm

hitters = datasets.load_hitters()
print(hitters.iloc[:4, [0, 1, 6, 7, 13, 18]])

# %% [markdown]
# Columns that begin with C count a whole career; the other counts, apart from `Years`, are for the 1986
# season.
#
# ## Fit
#
# The formula is R's: `.` stands for every other column, and text columns become factors. Salaries are skewed,
# so we model their logarithm. The first 50 players are set aside to try predictions on.

# %%
new, known = hitters.iloc[:50], hitters.iloc[50:]
fit = l0glm("log(Salary) ~ .", known)
print(fit.summary())

# %% [markdown]
# `l0glm` searched for the best subset of each size, and chose a size by its criterion. From the top:
#
# - **Rows dropped** are the players with no salary.
# - **Terms selected** is the size. A term is a column, or all the dummies of a factor.
# - **Proved optimal** says whether branch and bound showed that no other subset of this size fits better.
# - The **coefficients** are ordinary least squares on those terms, in the data's own units. Here 0.01 is
#   about 1% of salary.
# - The **p-values** take no account of the search, so they are too small.
#   [Inference after selection](6_inference.md) has valid ones.
#
# ## The other sizes
#
# `path` has the best model found at each size. A lower criterion is better.

# %%
print(fit.path[["size", "deviance", "criterion", "selected"]].head(6).round(1).to_string(index=False))

# %% [markdown]
# The subsets need not be nested: a term can leave when two others do its job better. That is how this search
# differs from forward selection.

# %% alt="Coefficients and the criterion against the size"
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fit.plot_path(left)
fit.plot_criterion(right)

# %% [markdown]
# On the left, each line is a term's coefficient per standard deviation; the chosen terms are in colour.
# They can drop out of larger models, where other columns carry the same information.
#
# On the right, the criterion falls steeply while terms explain something new, and then rises, since each
# further term costs more than it gains. `at` gives the model of any size without a new search.

# %%
print(fit.at(size=1).params)

# %% [markdown]
# ## Predict
#
# New rows need only the selected columns. Predictions are on the scale of the formula's left side.

# %%
predicted = np.exp(fit.predict(new[fit.selected]))
print(new[[*fit.selected, "Salary"]].assign(predicted=predicted.round()).head())

# %% [markdown]
# ## A better formula
#
# A veteran's thousandth hit may add less to his pay than his hundredth did. We can offer the logarithms of
# some career totals as further candidates, and let the search decide.

# %%
curved = l0glm("log(Salary) ~ . + log(CAtBat) + log(CHits) + log(CRuns)", known)
print(curved.selected)

actual = np.log(new["Salary"])
guesses = {
    "the mean": np.log(known["Salary"]).mean(),
    "plain columns": fit.predict(new),
    "with logarithms": curved.predict(new),
}
for name, guess in guesses.items():
    print(f"{name:16} root mean squared error {np.sqrt(((actual - guess) ** 2).mean()):.2f}")

# %% [markdown]
# On the players set aside, the logarithms help. A search can only choose among the terms that it is offered.
#
# The default size aims to name the terms that matter. If prediction is all you want, see
# [Choosing the size](3_choosing_the_size.md).
