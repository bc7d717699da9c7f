# %% [markdown]
# # Which genes tell two tissues apart?
#
# Three studies in Chang and Lin's LIBSVM collection each measured thousands of genes in a few dozen samples:
# colon tumours and normal tissue (Alon and others, 1999), two kinds of leukemia (Golub and others, 1999), and
# two kinds of breast tumour (West and others, 2001, "duke"). We ask which genes separate the classes, how far
# to trust that list, and how well it predicts.
#
# The files do not ship with l0reg, and this script downloads nothing. Save `colon-cancer.bz2`, `leu.bz2`,
# `leu.t.bz2` and `duke.bz2` from <https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html> in one
# folder, and name it in the environment variable `L0REG_DATA`. In your own work `datasets.fetch_libsvm(name)`
# does the download for you. The output below is from copies that were not compared with LIBSVM's own files.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import StratifiedKFold

from l0reg import datasets, l0glm

studies = {"colon": ["colon-cancer.bz2"], "leukemia": ["leu.bz2", "leu.t.bz2"], "duke": ["duke.bz2"]}
folder = Path(os.environ.get("L0REG_DATA", "."))
if absent := [file for files in studies.values() for file in files if not (folder / file).is_file()]:
    raise SystemExit(f"Save LIBSVM's {', '.join(absent)} in a folder, and set L0REG_DATA to it.")

tables = {
    name: pd.concat([datasets.read_libsvm(folder / file) for file in files], ignore_index=True)
    for name, files in studies.items()
}

# %% [markdown]
# ## Which genes

# %%
fits = {name: l0glm("y ~ .", table, "binomial") for name, table in tables.items()}
for name, fit in fits.items():
    print(f"{name:9} {fit.nobs} samples, {len(fit.coef)} genes: {fit.selected}")

# %% [markdown]
# The lists are very short. Among thousands of genes a few will separate any labels on so few samples, and the
# criterion admits only a gene that does better than that.
#
# ## How stable they are
#
# `stability()` repeats the selection on random halves of the samples, and counts how often each gene is
# taken.

# %% alt="How often each gene is selected, in the three studies"
figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    shares = fit.stability(50)
    fit.plot_stability(ax, stability=shares.head(8)).set_title(name)
    print(f"{name:9} chosen genes' shares: {shares[fit.selected].to_dict()}")

# %% [markdown]
# Leukemia has a clear favourite, and even that is missed in many halves. In duke the chosen genes hardly ever
# come back. Genes move together, so a selected gene may stand for many that would do about as well.
#
# `inference()` agrees. It tests each gene given the others, and allows for the search:

# %%
for name, fit in fits.items():
    pvalues = fit.inference()["pvalue"]
    print(f"{name:9} smallest p-value {pvalues.min():.2f}; genes below 0.05: {(pvalues < 0.05).sum()}")

# %% [markdown]
# No single gene is significant in any of the three. Do not make much of a near miss: on so few samples these
# p-values change widely with the random splits. [Inference after selection](6_inference.md) shows how much
# data it takes to confirm a term.
#
# ## How well they predict
#
# A model can predict well although its genes are replaceable. To measure that, the whole selection must be
# repeated inside each fold. For comparison we also make the usual mistake: choose the genes on all the
# samples, and cross-validate only their coefficients. The warning comes from folds whose genes split the
# training samples perfectly, which does not hinder prediction.


# %%
def accuracy(table, **options):
    right = 0
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(table, table["y"]):
        fit = l0glm("y ~ .", table.iloc[train], "binomial", **options)
        right += (fit.predict(table.iloc[test], which="class") == table["y"].iloc[test]).sum()
    return right / len(table)


rows = {}
for name, table in tables.items():
    five = l0glm("y ~ .", table, "binomial", size=5, ridge=0.01).selected
    rows[name] = {
        "commoner class": table["y"].value_counts(normalize=True).max(),
        "default": accuracy(table),
        "criterion='cv'": accuracy(table, criterion="cv"),
        "5 genes": accuracy(table, size=5, ridge=0.01),
        "5 genes, chosen outside": accuracy(table[["y", *five]], size=5, ridge=0.01),
    }
print(pd.DataFrame(rows).T.round(2))

# %% [markdown]
# The first column is what guessing achieves, and the next three are honest estimates. With so few samples
# each has a standard error of 0.03 to 0.07, so they do not rank the three methods. The last column
# is the mistake. It is the same method as the column before it, and looks almost perfect only because the
# test samples helped to choose the genes.
