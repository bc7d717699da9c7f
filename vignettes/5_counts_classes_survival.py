# %% [markdown]
# # Counts, classes and survival
#
# The same call fits other kinds of response. This page takes counts, amounts, classes, grades and survival
# times, and on the way meets factors, offsets, strata, clusters and terms that must stay in the model.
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

from l0reg import CV, datasets, l0glm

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
print(visits.summary(exponentiate=True))

# %% [markdown]
# These are the true terms. `region` is one term: its three dummies enter together and count once. `age` has a
# coefficient, but is not counted among the selected. A prediction takes its offset from the new rows:

# %%
patient = pd.DataFrame({"age": 60, "region": "south", "smoker": "yes", "lab7": 0.0, "years": [1, 2]})
print(patient.assign(visits=visits.predict(patient).round(1)))

# %% [markdown]
# `predict_interval` says how well that mean is known, or how many visits one such patient may make.

# %%
kinds = {kind: visits.predict_interval(patient, kind=kind) for kind in ["mean", "observation"]}
print(pd.concat(kinds, axis=1).round(1))

# %% [markdown]
# ## Amounts with zeros: what does a year's care cost?
#
# Each visit has a bill, so a patient who never came costs exactly nothing. The gamma family cannot take a
# zero; Tweedie's is made for such sums. As insurers do, we model the cost per year, weighted by the years.

# %%
bills = clinic.drop(columns="visits").assign(cost=rng.gamma(2 * clinic.visits, 50) / clinic.years)
costs = l0glm("cost ~ . - years", bills, "tweedie", weights="years")
print(f"{(bills.cost == 0).mean():.0%} cost nothing")
print(np.exp(costs.params).round(2))

# %% [markdown]
# The intercept is the yearly cost of a non-smoker in the east, and the other figures multiply it.
#
# ## Grades from repeated visits: who is satisfied?
#
# 150 patients each grade four visits. The grade depends on the wait, and on the patient's own temper, which
# none of the laboratory values records. An ordered categorical gives the grades their order.

# %%
survey = clinic.filter(like="lab").loc[np.repeat(np.arange(150), 4)].reset_index(names="patient")
survey["wait"] = rng.exponential(20, len(survey))
mood = 1 - survey.wait / 20 + rng.normal(0, 2, 150)[survey.patient] + rng.logistic(size=len(survey))
survey["grade"] = pd.cut(mood, [-np.inf, -1, 1, np.inf], labels=["poor", "fair", "good"])
print(l0glm("grade ~ . + cluster(patient)", survey, "ordinal").selected)

# %% [markdown]
# The default criterion takes the 600 rows as independent, so a laboratory value that happens to match 150
# tempers looks real. Cross-validation holds out whole patients, and its one-standard-error rule prefers the
# simplest model that does about as well as the best.

# %%
grades = l0glm("grade ~ . + cluster(patient)", survey, "ordinal", criterion=CV(rule="1se"), ridge=0)
print(pd.DataFrame({"coef": grades.params, "cluster std err": grades.bse}).round(3))
print(grades.predict(pd.DataFrame({"wait": [5, 60]}, index=["5 minutes", "an hour"])).round(2))

# %% [markdown]
# A negative slope means lower grades. The last two parameters are the cut points between the grades.
#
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
# The default stops at very few genes. They already separate some kinds of tumour from the rest, as the
# `SeparationWarning` reports. Cross-validation keeps as many as its path allows, under a ridge, and
# predicts better. Its probabilities:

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
# The interval for `stereo` includes 1.
#
# ### What a paper needs
#
# `drop1()` tests the diagnosis as a whole. `proportional_hazards()` checks the model's assumption that each
# ratio stays the same over time.

# %%
print(survival.drop1().round(4), survival.proportional_hazards().round(3), sep="\n\n")

# %% [markdown]
# No ratio is seen to change, though 35 deaths could show only a large change. If the diagnosis failed the
# check, `strata()` would give each one a baseline hazard of its own, and search the other terms within them.

# %%
within = l0glm("Surv(time, status) ~ . + strata(diagnosis)", patients, "cox", keep=["stereo"])
print(np.exp(within.params).round(3))

# %% [markdown]
# The Karnofsky index keeps about the same hazard ratio. Is its effect a straight line? A spline's
# coefficients tell a reader nothing, but its plot does.

# %% alt="Each term's contribution to the log hazard, with a spline of the Karnofsky index"
curved = l0glm("Surv(time, status) ~ diagnosis + ns(ki, df=3) + stereo", patients, "cox", size=3)
curved.plot_effects()

# %% [markdown]
# A straight line fits within the band. Next, the concordance in the summary is that of the patients who chose
# the model. `validate()` repeats the selection without each tenth of them.

# %%
check = survival.validate()
print(check.summary())

# %% [markdown]
# Expect a lower concordance in new patients, and perhaps risks that are too extreme. What a patient asks
# about is the absolute risk, which `predict_survival` gives, and `predict_interval` bounds.

# %% alt="Predicted survival with 95% bands for two diagnoses, and the calibration curve"
kinds = ["HG glioma", "Meningioma"]
typical = pd.DataFrame({"diagnosis": kinds, "ki": 80, "stereo": "SRT"}, index=kinds)
months = np.linspace(0, 48, 193)
curves = survival.predict_survival(typical, months)
bands = survival.predict_interval(typical, kind="survival", times=months)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
curves.T.plot(ax=left, drawstyle="steps-post", xlabel="Months", ylabel="Share alive", ylim=(0, 1.02))
for kind in kinds:
    left.fill_between(months, bands.loc[kind, "lower"], bands.loc[kind, "upper"], step="post", alpha=0.2)
left.set_title("Karnofsky index 80, treated by SRT", fontsize="medium")
check.plot(right)
print(bands.xs(24, level="time").assign(alive_at_two_years=curves[24]).round(2))

# %% [markdown]
# The bands take the selected model as given. [Families](../docs/families.md) has the rest: late entry,
# matched sets, proportions, and numbers with gross errors.
