# %% [markdown]
# # Fine mapping
#
# Which variants in a region cause a trait? Neighbours are inherited together, so the answer is a few sets.
# We simulate 5,000 people, whose chromosomes are mosaics of 20 ancestors', and write them as PLINK would.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

from l0reg import datasets, l0fit, l0sumstats, ld_check

rng, p = np.random.default_rng(1), 400
kinds = rng.random((20, 120)) < 0.4
ancestors = kinds[:, np.arange(p) // 20 * 6 + rng.integers(6, size=p)]


def people(n):
    stretches = (rng.random((2 * n, p)) < 0.01).cumsum(axis=1)
    sources = np.take_along_axis(rng.integers(20, size=(2 * n, p)), stretches, axis=1)
    return (ancestors[sources, np.arange(p)] ^ (rng.random((2 * n, p)) < 0.001)).reshape(2, n, p).sum(axis=0)


folder = tempfile.TemporaryDirectory()
variants = {"sid": [f"rs{j}" for j in range(p)], "bp_position": 44_900_000 + 500 * np.arange(p)}
for name, n in (("study", 5000), ("panel", 500)):
    to_bed(Path(folder.name, f"{name}.bed"), people(n).astype(np.int8), variants)

study, causes = datasets.read_plink(Path(folder.name, "study")), ["rs110", "rs290"]
table = pd.DataFrame({"sex": rng.integers(2, size=5000), "pc1": rng.normal(size=5000)}, study.samples.index)
table["height"] = table @ [1.0, 0.2] + np.asarray(study.X[:, causes]) @ [0.25, -0.17] + rng.normal(size=5000)

# %% [markdown]
# ## From genotypes
#
# `join` puts covariates beside the variants, matched by the samples' ids, and `keep` holds them in every
# model.

# %%
X = study.X.join(table[["sex", "pc1"]])
post = l0fit(X, table["height"], keep=["sex", "pc1"]).posterior()
print(post.credible_sets())

# %% alt="Each variant's probability along the chromosome, with two credible sets in colour"
post.plot(positions=study.variants["position"])

# %% [markdown]
# Each set holds one of the causes, rs110 and rs290.
#
# ## From summary statistics
#
# More often we have only each variant's z-score, and correlations from other people.

# %%
covariates = table[["sex", "pc1"]].assign(one=1.0)
adjusted = table["height"] - covariates @ np.linalg.lstsq(covariates, table["height"], rcond=None)[0]
r = pd.DataFrame(np.asarray(study.X), study.X.index, study.X.columns).corrwith(adjusted)
z = r * np.sqrt((5000 - 2) / (1 - r**2))

panel = datasets.read_plink(Path(folder.name, "panel")).X
R = pd.DataFrame(np.asarray(panel), columns=panel.columns).corr()
folder.cleanup()

fit = l0sumstats(z, R, n=5000, ld_rows=500)
from_summary = fit.posterior()
print(from_summary.summary())

# %% [markdown]
# Both causes are found again. The notes say how much noise the panel is taken to add.
#
# If an annotation makes the causes, and one variant in ten besides, 20 times as likely, one set narrows to
# its cause.

# %%
annotated = z.index.isin(causes) | (rng.random(p) < 0.1)
informed = fit.posterior(prior_weights=pd.Series(np.where(annotated, 20, 1), z.index))
print(informed.credible_sets())

# %% [markdown]
# ## A flipped allele
#
# The commonest error is that `z` and `R` count different alleles of a variant. The fit warns of it, and
# `ld_check` shows what the other variants imply.

# %%
victim = R["rs110"].drop("rs110").abs().idxmax()
flipped = z.mask(z.index == victim, -z)
l0sumstats(flipped, R, n=5000, ld_rows=500)

check = ld_check(flipped, R, n=5000)
print(check.assign(z=flipped)[check["flipped"]].round(1))

# %% [markdown]
# Look up such a variant's alleles, and then change its sign or drop it.
# [Genetic data](../docs/genetics.md) has the method and its limits.
