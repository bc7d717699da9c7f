"""`shapes=True` beside an explainable boosting machine and gradient boosting. About ten minutes.

The tables come from R's modeldata package, so it needs that and Rscript.
"""

import timing  # isort: skip

import io
import subprocess
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold
from threadpoolctl import threadpool_limits

from l0reg import l0fit, l0glm

#: Each table's response, as R computes it, and the columns to leave out.
TABLES = {
    "ames": ("log(Sale_Price)", "Sale_Price"),
    "attrition": ("Attrition == 'Yes'", "Attrition"),
    "concrete": ("compressive_strength", "compressive_strength"),
    "credit_data": ("Status == 'bad'", "Status"),
    "hpc_data": ("class %in% c('M', 'L')", "class"),
    "mlc_churn": ("churn == 'yes'", "churn"),
    "Sacramento": ("log(price)", "price"),
}
BAGS = 2  # of EBM's default 14, with which one fit of ames takes six minutes
GRID = {"max_leaf_nodes": [4, 16], "max_iter": [50, 150, 450]}


def read(name, response, others):
    script = f"data({name}, package='modeldata'); d <- {name}; d$y <- as.numeric(with(d, {response}))"
    done = subprocess.run(
        ["Rscript", "-e", f"{script}; write.csv(d, row.names=FALSE, na='')"], capture_output=True, check=True
    )
    table = pd.read_csv(io.BytesIO(done.stdout), keep_default_na=False, na_values=[""])
    table = table.drop(columns=others.split())
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def ours(X, y, binary):
    fit = l0glm("y ~ .", X.assign(y=y), "binomial" if binary else "gaussian", shapes=True, n_jobs=1)
    return fit.predict, fit.size


def theirs(model, X, y, binary):
    model.fit(X, y)
    return (lambda new: model.predict_proba(new)[:, 1]) if binary else model.predict, 0


def ebm(X, y, binary):
    kind = ExplainableBoostingClassifier if binary else ExplainableBoostingRegressor
    return theirs(kind(outer_bags=BAGS, n_jobs=1), X, y, binary)


def boosting(X, y, binary):
    kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    scoring = "neg_log_loss" if binary else "neg_mean_squared_error"
    folds = KFold(3, shuffle=True, random_state=0)
    model = kind(learning_rate=0.06, early_stopping=False)
    return theirs(GridSearchCV(model, GRID, scoring=scoring, cv=folds), X, y, binary)


def held_out(method, table):
    """The mean over three folds of the loss, the seconds and the terms."""
    X, y, found = table.drop(columns="y"), table["y"], []
    binary = set(y) == {0, 1}
    for train, test in KFold(3, shuffle=True, random_state=1).split(X):
        start = time.process_time()
        predict, size = method(X.iloc[train], y.iloc[train], binary)
        seconds = time.process_time() - start
        loss = (log_loss if binary else mean_squared_error)(y.iloc[test], predict(X.iloc[test]))
        found.append((loss, seconds, size))
    return np.mean(found, axis=0)


def race():
    figures, names = [], []
    for name, recipe in TABLES.items():
        table = read(name, *recipe)
        with threadpool_limits(1):
            own, peer, trees = (held_out(method, table) for method in (ours, ebm, boosting))
        names.append(f"{name}, {len(table):,} x {table.shape[1] - 1}")
        figures.append([own[0] / trees[0], peer[0] / trees[0], own[2], own[1], peer[1], trees[1]])
    figures.append(np.exp(np.log(figures).mean(axis=0)))
    rows = [
        [name, f"{own:.2f}", f"{peer:.2f}", f"{size:.0f}", *map(timing.duration, seconds)]
        for name, (own, peer, size, *seconds) in zip([*names, "Geometric mean"], figures, strict=True)
    ]
    header = ["Table", "l0reg's deviance", "EBM's", "Pieces", "l0reg's time", "EBM's", "Boosting's"]
    return f"{timing.table(header, rows)}\n\n{timing.machine('interpret-core', 'scikit-learn')}"


def large():
    rng, rows = np.random.default_rng(0), []
    X = rng.standard_normal((100_000, 100))
    few = np.abs(X[:, 0]) + (X[:, 1] > 0.4) + X[:, 2] * (X[:, 3] > 0) - 1
    many = few + 0.3 * X[:, 4:24].sum(axis=1) + 0.3 * np.tanh(2 * X[:, 24:44]).sum(axis=1)
    X[rng.random(X.shape) < 0.02] = np.nan
    for count, eta in ((4, few), (44, many)):
        responses = {"gaussian": rng.normal(eta), "binomial": rng.random(len(eta)) < expit(eta)}
        for family, y in responses.items():
            fits, start = [], time.perf_counter()
            fit = partial(l0fit, X, y, family, shapes=True)
            memory = timing.extra_memory(lambda fit=fit, fits=fits: fits.append(fit()))
            seconds = timing.duration(time.perf_counter() - start)
            rows.append([count, family, fits[0].size, seconds, f"{memory / 1e6:.0f} MB"])
    return timing.table(["Variables that matter", "Family", "Pieces", "Time", "Memory beside X"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timing.publish("shapes", race())
    timing.publish("large shapes", large())
