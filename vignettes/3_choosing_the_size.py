# %% [markdown]
# # Choosing the size
#
# The search finds a good subset of each size, and `criterion=` picks one of them. Which criterion should you
# use? That depends on whether you want to name the terms that matter or to predict, and on the data. We
# simulate, so that the truth is known, and score each choice in three ways:
#
# - **real**: how many of the true columns it has;
# - **false**: how many idle columns it has;
# - **error**: its expected squared error on new rows, beyond the noise, whose variance is 1.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from l0reg import CV, l0fit
from l0reg.datasets import simulate

criteria = {"default": "auto", "hbic": "hbic", "pic": "pic", "cv": "cv", "cv, 1se": CV(rule="1se")}


def score(data, criterion):
    fit = l0fit(data.X, data.y, criterion=criterion)
    real = np.count_nonzero(fit.coef.iloc[data.support])
    return {"real": real, "false": fit.size - real, "error": data.prediction_error(fit.coef)}


def compare(*shape, **options):
    draws = [simulate(*shape, **options, random_state=seed) for seed in range(6)]
    means = {name: pd.DataFrame(score(data, c) for data in draws).mean() for name, c in criteria.items()}
    print(pd.DataFrame(means).T.round(2))


# %% [markdown]
# The default, HBIC and PIC add a charge for each term to the fit on the training rows. The default is a form
# of the extended BIC; the other two usually charge less. Cross-validation measures the error on held-out
# rows, and tunes a ridge along with the size. Its `"1se"` rule takes the smallest model within a standard
# error of the best. [Methods](../docs/methods.md#criteria) has the formulas. Each table is a mean over six
# draws.
#
# ## A few strong signals
#
# 200 rows and 500 columns, of which 5 have a coefficient of 1.

# %%
compare(200, 500, 5)

# %% [markdown]
# Every criterion finds all five, and they differ only by an occasional idle column. The default needs one
# path, and cross-validation needs one for each fold and ridge.
#
# ## Many weak signals
#
# The same shape, but 30 columns have a coefficient of 0.25.

# %%
compare(200, 500, 30, coef=0.25)

# %% [markdown]
# This is where the default fails. Hardly any one column stands out from the best of the idle ones, so it
# names almost none: what it says is true, but it predicts no better than a guess of zero, whose error is
# 30×0.25² = 1.9. HBIC and PIC find more, and lose what they gain to idle columns and unshrunken estimates.
# The warning says that in some draws PIC reached the largest size that it allows on 200 rows.
#
# Cross-validation predicts best. It accepts many idle columns to catch the real ones, and shrinks them all,
# so its list is no list of findings.
#
# ## Very few rows
#
# 40 rows and 2,000 columns, of which 2 have a coefficient of 2.

# %%
compare(40, 2000, 2, coef=2)

# %% [markdown]
# Here HBIC fails. With so many columns to choose from, each further idle one removes a large share of the
# remaining residual, which is worth more than HBIC charges. It runs to the end of the path, and the first
# warning says so. PIC is right by luck: as the second says, it allows no more than the true size here.
# Cross-validation agrees with the default. One draw shows the three behaviours:

# %% alt="The default criterion, HBIC and cross-validation against the size"
data = simulate(40, 2000, 2, coef=2)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for ax, name in zip(axes, ["default", "hbic", "cv"], strict=True):
    l0fit(data.X, data.y, criterion=criteria[name], max_size=15).plot_criterion(ax).set_title(name)

# %% [markdown]
# ## In short
#
# | You want | Use | Beware of |
# |---|---|---|
# | The terms that matter, with few false ones | The default | Many weak signals: it takes too few |
# | The best predictions | `criterion="cv"` | Reading its terms as findings |
# | Good predictions from a shorter list | `CV(rule="1se")` | Lost terms, above all on few rows |
# | A published procedure | `"hbic"`, `"pic"` | Few rows and many columns |
# | A fixed budget of terms | `size=` | Idle terms filling the budget |
#
# If the default and cross-validation choose very different sizes, suspect many weak signals.
