"""Which genes tell two leukemias apart, and how well? `make demo` runs this."""

import warnings

import pandas as pd

from l0reg import SeparationWarning, datasets, l0glm

patients = datasets.load_leukemia()
with warnings.catch_warnings():
    # One gene splits these patients perfectly. The last lines say what that is worth.
    warnings.simplefilter("ignore", SeparationWarning)
    fit = l0glm("y ~ .", patients, "binomial")
post = fit.posterior()

kinds = ", ".join(f"{count} {kind}" for kind, count in patients["y"].value_counts().items())
print(f"Which of {len(post.inclusion):,} genes tell two leukemias apart? {fit.nobs} patients: {kinds}.")
print('    fit = l0glm("y ~ .", datasets.load_leukemia(), "binomial")\n')

leads = post.inclusion.head(5)
medians = patients.groupby("y", observed=True)[leads.index.tolist()].median().T
genes = pd.DataFrame({"probability": leads.map("{:.0%}".format)})
genes["higher in"] = ["AML" if post.coef[gene] > 0 else "ALL" for gene in leads.index]
print("The genes that lead, by fit.posterior():\n")
print(genes.join(medians.astype(int).add_prefix("median ")).rename_axis(None).to_string(col_space=12))

some, sets = 1 - post.sizes[0], post.credible_sets()
print(f"\nThe probability that some gene matters is {'over 99.9%' if some > 0.999 else f'{some:.1%}'}.")
if sets.empty:
    print("But no single one is sure: genes move together, and many could stand in for these.")

print("\nOn patients it has not seen, by fit.validate(), with 95% intervals:\n", flush=True)
averaged, single = fit.validate(average=True, repeats=1), fit.validate()
table = {
    name: {
        title: "{validated:.2f} ({lower:.2f} to {upper:.2f})".format(**check.scores.loc[measure])
        for title, measure in (("accuracy", "accuracy"), ("AUC", "auc"))
    }
    for name, check in (("all the likely genes", averaged), ("the one best list", single))
}
print(pd.DataFrame(table).T.to_string(col_space=22))

shares, apparent = patients["y"].value_counts(normalize=True), single.scores["apparent"]["auc"]
print(f"\nEach fold chose its genes afresh. Always saying {shares.index[0]} scores {shares.iloc[0]:.2f}.")
print(
    f"The best list is {', '.join(fit.selected)}. On the patients that chose it, its AUC is {apparent:.2f}."
)
