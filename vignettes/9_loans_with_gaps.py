# %% [markdown]
# # Loans with gaps
#
# Who will not repay? We have 4,454 applications for a loan, some of them incomplete, and want a model that
# scores every applicant and can say why.
#
# ## The gaps matter
#
# `load_credit` reads the file with `pd.read_csv`, where an empty field is a gap. A quarter of the rows are
# set aside.

# %%
import tempfile
from pathlib import Path

import pandas as pd

import l0reg
from l0reg import Shapes, datasets, l0glm

loans = datasets.load_credit()
later = loans.sample(frac=0.25, random_state=0)
loans = loans.drop(later.index)

complete = l0glm("Status ~ .", loans, "binomial")
unscored = complete.predict(later).isna()
print((later["Status"] == "bad").groupby(unscored.rename("no score")).agg(["size", "mean"]).round(2))

# %% [markdown]
# By default a row with a gap is dropped, as in R, and gets no score. Those applicants are the riskiest.
# `missing="model"` keeps them. A number's gaps take its median, and whether it was missing becomes a
# candidate.

# %%
straight = l0glm("Status ~ .", loans, "binomial", missing="model")
print(straight.selected)

# %% [markdown]
# The warning is about the level `(missing)` of `Job`: it has two rows, and both loans went bad. A `ridge`
# would temper it.
#
# Modelling gaps serves prediction. The coefficient of `Income` may now be biased as an estimate of what
# income does.
#
# ## Curves
#
# `shapes=True` also offers each variable as steps, bends and sets of levels, and offers products of two such
# pieces.

# %%
curved = l0glm("Status ~ .", loans, "binomial", shapes=True)
print(curved.summary())

# %% alt="Each variable's part of the log odds of a bad loan"
figure = curved.plot_effects()

# %% [markdown]
# ## A lender's rules
#
# A lender may have to show that more income never hurts an applicant, and to give reasons for a refusal.
# Without bends and pairs, each line of the model is a rule or a slope. `monotone` holds a variable's effect
# to one direction. Age and marital status are left out, as the law often requires.

# %%
directions = {"Income": -1, "Assets": -1, "Seniority": -1, "Amount": 1, "Debt": 1, "Expenses": 1}
shapes = Shapes(bends=False, pairs=False, monotone=directions)
rules = l0glm("Status ~ . - Age - Marital", loans, "binomial", shapes=shapes)
print(rules.params.map("{:+.2g}".format).to_string())

# %% [markdown]
# `contributions` sums the pieces by variable, and measures each from the average applicant. The largest are
# the reasons.

# %%
risk = rules.predict(later).nlargest(4)
parts = rules.contributions(later.loc[risk.index]).drop(columns="Intercept")
for applicant, own in parts.iterrows():
    values = later.loc[applicant].fillna("missing")
    reasons = (f"{name} {values[name]} ({part:+.1f})" for name, part in own.nlargest(3).items())
    print(f"{risk[applicant]:.1%}:", ", ".join(reasons))

# %% [markdown]
# ## What do the rules cost?
#
# `validate()` repeats the whole call in each of ten folds, the medians and the cuts too. The rows that were
# set aside give a second opinion.

# %%
models = {"straight": straight, "curved": curved, "rules": rules}
scores = pd.concat(
    {
        where: pd.DataFrame({name: fit.validate(rows).scores["validated"] for name, fit in models.items()})
        for where, rows in {"in folds": None, "set aside": later}.items()
    }
)
print(scores.loc[:, ["auc", "deviance", "slope"], :].sort_index().round(3))

# %% [markdown]
# By AUC the curves are a little ahead of straight lines, and the rules lie between. The differences are small
# beside their intervals, so on this table choose by what must be explained.
#
# ## Into service
#
# The saved model holds its medians, ranges and levels. This applicant gave no income, and has a kind of job
# that the model never saw, which is in no rule.

# %%
applicant = later.iloc[:1].assign(Income=None, Job="apprentice")
with tempfile.TemporaryDirectory() as folder:
    rules.save(Path(folder, "rules.json"))
    print(l0reg.load(Path(folder, "rules.json")).predict(applicant).round(2).item())
