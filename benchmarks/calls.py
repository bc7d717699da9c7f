"""What follows a fit on an ordinary table, timed beside one default gradient-boosting fit of that table."""

import timing  # isort: skip

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from l0reg import l0glm
from l0reg.datasets import load_hitters

CALLS = {
    "Default": lambda fit, table: fit().summary(),
    "Lasso, CV": lambda fit, table: fit(penalty="lasso", criterion="cv"),
    "`posterior()` and `predict`": lambda fit, table: fit().posterior().predict(table),
    "`inference()`": lambda fit, table: fit().inference(),
    "`stability()`": lambda fit, table: fit().stability(),
}


def simulated(rows, levels, classes):
    """Ten skewed numbers, and factors of so many levels. Four numbers and the first factor matter."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.gamma(2, size=(rows, 10))).add_prefix("x")
    scores = (table.to_numpy()[:, :4] - 2) @ rng.normal(0, 0.4, (4, classes))
    for j, count in enumerate(levels):
        codes = rng.integers(count, size=rows)
        table[f"f{j}"] = pd.Categorical(codes)
        scores += rng.normal(size=(count, classes))[codes] * (j == 0)
    noisy = scores + rng.gumbel(size=scores.shape)
    return table.assign(y=noisy.argmax(axis=1) if classes > 1 else noisy[:, 0])


def tables():
    players = load_hitters().dropna()
    players = players.astype(dict.fromkeys(players.select_dtypes(exclude="number"), "category"))
    yield "hitters", "gaussian", players.assign(y=np.log(players["Salary"])).drop(columns="Salary")
    yield "breast cancer", "binomial", load_breast_cancer(as_frame=True).frame.rename(columns={"target": "y"})
    yield "30 factors of 8 levels", "gaussian", simulated(3000, [8] * 30, 1)
    yield "factors of 25 and 5 levels", "binomial", simulated(5000, [25, 5], 2)
    yield "a factor of 250 levels", "binomial", simulated(5000, [250], 2)
    yield "20 classes", "multinomial", simulated(3000, [], 20)


def row(name, family, table):
    boosting = HistGradientBoostingRegressor if family == "gaussian" else HistGradientBoostingClassifier
    with threadpool_limits(1):
        peer = timing.best_time(partial(boosting(early_stopping=False).fit, table.drop(columns="y"), table.y))
    fit = partial(l0glm, "y ~ .", table, family, n_jobs=1)
    seconds = [timing.best_time(partial(call, fit, table))[0] for call in CALLS.values()]
    return [f"{name}, {len(table):,} rows", family, *map(timing.duration, [peer[0], *seconds])]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [row(*own) for own in tables()]
    timing.publish(
        "calls", f"{timing.table(['Table', 'Family', 'Boosting', *CALLS], rows)}\n\n{timing.machine()}"
    )
