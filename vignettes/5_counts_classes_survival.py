# %% [markdown]
# # Counts, classes and survival
#
# The same call fits other kinds of response. This page takes three, and on the way meets factors, offsets and
# terms that must stay in the model.
#
# ## Counts: what brings patients to a clinic?
#
# We simulate 600 patients, each followed for a different time. Their rate of visits depends on their region,
# on smoking, on one of 40 laboratory values, and slightly on age. Some patients are also frailer than others
# in a way that no column records.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from l0reg import datasets, l0glm

rng = np.random.default_rng(0)
n = 600
clinic = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("lab")
clinic["age"] = rng.integers(20, 80, n)
clinic["region"] = rng.choice(["east", "north", "south", "west"], n)
clinic["smoker"] = rng.choice(["no", "yes"], n)
clinic["years"] = rng.uniform(0.5, 5, n)
log_rate = 0.6 * (clinic.region == "south") + 0.5 * (clinic.smoker == "yes") + 0.3 * clinic.lab7
frailty = rng.gamma(2, 0.5, n)
clinic["visits"] = rng.poisson(clinic.years * frailty * np.exp(0.5 + log_rate + 0.003 * clinic.age))

# %% [markdown]
# `offset(log(years))` makes it a model of visits per year, and takes `years` out of the candidates. `keep`
# holds age in every model, as a study's protocol might demand.

# %%
formula = "visits ~ . + offset(log(years))"
print(l0glm(formula, clinic, "poisson", keep=["age"]).selected)

# %% [markdown]
# The Poisson model takes the frailty for signal, and selects idle laboratory values to explain it. We follow
# the warning's advice.

# %%
visits = l0glm(formula, clinic, "negbin", keep=["age"])
print(visits.summary())

# %% [markdown]
# These are the true terms. `region` is one term: its three dummies enter together and count once. `age` has a
# coefficient, but is not counted among the selected. A prediction takes its offset from the new rows:

# %%
patient = pd.DataFrame({"age": 60, "region": "south", "smoker": "yes", "lab7": 0.0, "years": [1, 2]})
print(patient.assign(visits=visits.predict(patient).round(1)))

# %% [markdown]
# ## Classes: which of four childhood tumours is it?
#
# Khan and others (2001) measured 2,308 genes in 63 tumours, and in 20 more for testing. A gene is selected
# for all four classes at once.

# %%
train, test = datasets.load_khan("train"), datasets.load_khan("test")
for criterion in ["auto", "cv"]:
    tumour = l0glm("y ~ .", train, "multinomial", criterion=criterion)
    right = (tumour.predict(test, which="class") == test["y"]).sum()
    print(f"criterion={criterion!r}: {tumour.size} genes, {right} of {len(test)} test tumours right")

# %% [markdown]
# The default stops at very few genes, since they already separate the training tumours; that is what the
# `SeparationWarning` reports. Cross-validation keeps as many as the path offers, under a ridge, and predicts
# better. Its probabilities:

# %%
print(tumour.predict(test).round(2).assign(truth=test["y"]).head())

# %% [markdown]
# ## Survival: who lives longer with a brain tumour?
#
# Selingerova and others (2016) followed 88 patients. `status` is 1 for a death, and 0 for a patient who was
# alive when last seen. We keep the method of radiotherapy, `stereo`, whatever the search thinks of it.

# %%
patients = datasets.load_brain_cancer()
survival = l0glm("Surv(time, status) ~ .", patients, "cox", keep=["stereo"])
print(survival.summary())

# %% [markdown]
# The diagnosis matters, and so does `ki`, the Karnofsky index of how well a patient manages daily life. Each
# hazard ratio of a diagnosis is against high-grade (HG) glioma, the first level; below 1 means longer life.
# The interval for `stereo` includes 1. `predict_survival` turns the model into curves, of which those for
# low-grade glioma and for other tumours almost coincide:

# %% alt="Predicted survival for each diagnosis"
kinds = sorted(patients["diagnosis"].dropna().unique())
typical = pd.DataFrame({"diagnosis": kinds, "ki": 80, "stereo": "SRT"}, index=kinds)
curves = survival.predict_survival(typical, times=np.linspace(0, 60, 241))

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
curves.T.plot(ax=ax, drawstyle="steps-post", xlabel="Months", ylabel="Share alive", ylim=(0, 1.02))
ax.set_title("Karnofsky index 80, treated by SRT")

# %% [markdown]
# [Families](../docs/families.md) lists the other responses: two classes, positive amounts, and numbers with
# gross errors.
