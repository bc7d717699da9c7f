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
# ## One list of genes

# %%
fits = {name: l0glm("y ~ .", table, "binomial") for name, table in tables.items()}
for name, fit in fits.items():
    print(f"{name:9} {fit.nobs} samples, {len(fit.coef)} genes: {fit.selected}")

# %% [markdown]
# The lists are very short, and they look more certain than they are. Genes move together, so on so few
# samples many other lists fit about as well.
#
# ## How sure they are
#
# `posterior()` weighs all those lists.

# %%
posteriors = {name: fit.posterior() for name, fit in fits.items()}
print(posteriors["leukemia"].summary())

# %% alt="The probability that each gene is in the model, in the three studies"
figure, axes = plt.subplots(3, 1, figsize=(8, 7), layout="constrained")
for ax, (name, post) in zip(axes, posteriors.items(), strict=True):
    post.plot(ax).set(title=name, xlabel="Gene", ylabel="Probability")
    print(f"{name:9} chosen: {post.inclusion[fits[name].selected].round(2).to_dict()}")
    print(
        f"{'':9} likeliest: {post.inclusion.head(3).round(2).to_dict()}; no gene at all: {post.sizes[0]:.3f}"
    )

# %% [markdown]
# In every study some gene matters: the model without one has almost no probability. But no gene, and no small
# set of look-alikes, reaches 95%. Leukemia has a favourite. In colon and duke the chosen genes are far
# likelier to be stand-ins than not, and are not even the likeliest. A paper that named them as *the* genes
# would claim more than the data holds. [The manual](../docs/posterior.md) states the prior, and shows data
# that does give 95% sets.
#
# ## How well they predict
#
# A model can predict well although its genes are replaceable. `validate()` measures that by repeating the
# whole selection in each fold. Here is the single list of the leukemia study:

# %%
print(fits["leukemia"].validate().summary())

# %% [markdown]
# The apparent scores are near perfect, and it is the validated ones that belong in a paper. Now all three
# studies, with the posterior too. For comparison we also make the usual mistake: choose five genes on all the
# samples, and cross-validate only their coefficients.

# %%
checks = {}
for name, table in tables.items():
    five = l0glm("y ~ .", table, "binomial", size=5, ridge=0.01).selected
    checks[name, "one list"] = fits[name].validate()
    checks[name, "posterior"] = fits[name].validate(repeats=1, average=True)
    mistake = l0glm("y ~ .", table[["y", *five]], "binomial", size=5, ridge=0.01)
    checks[name, "the mistake"] = mistake.validate()
scores = pd.DataFrame({key: check.scores["validated"] for key, check in checks.items()}).T
print(scores[["auc", "accuracy", "deviance"]].round(2))

# %% [markdown]
# With so few samples an accuracy is good to about 0.1 either way. The deviance also judges the probabilities,
# and a model without genes has 1.3 to 1.4. There the average over lists gains most. The mistake looks almost
# perfect only because the test samples helped to choose the genes.
#
# The calibration curves say whether a predicted probability can be taken at its word.

# %% alt="Observed against predicted probabilities in the duke study, for one list and for the posterior"
figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, model in zip(axes, ["one list", "posterior"], strict=True):
    checks["duke", model].plot(ax).set_title(f"duke: {model}")

# %% [markdown]
# The single list is confidently wrong: its curve is much flatter than the diagonal. The posterior's
# follows it.
