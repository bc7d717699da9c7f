"""The bias of `validate()`, the coverage of its intervals, and what it costs beside its own fits.

The truth of a run is the score of its own fit on 20,000 more rows of the same simulation.
"""

import timing  # isort: skip

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from calls import tables

from l0reg import l0fit, l0glm
from l0reg.datasets import simulate

RUNS = 200
FRESH_ROWS = 20_000
#: The family, rows, columns, real columns and their coefficient, and the options of the fit.
SCENARIOS = {
    "noise, size 4": ("binomial", 80, 1000, 0, 1.0, {"size": 4}),
    "noise": ("binomial", 80, 1000, 0, 1.0, {}),
    "binomial, wide": ("binomial", 100, 500, 2, 2.0, {}),
    "binomial": ("binomial", 500, 50, 5, 0.6, {}),
    "gaussian, wide": ("gaussian", 100, 500, 5, 0.7, {}),
    "gaussian, lasso": ("gaussian", 200, 50, 10, 0.3, {"penalty": "lasso", "criterion": "cv"}),
    "poisson": ("poisson", 300, 50, 4, 0.3, {}),
    "cox": ("cox", 300, 50, 5, 0.4, {}),
}


def run(scenario, seed):
    warnings.simplefilter("ignore")
    family, n, p, size, coef, options = SCENARIOS[scenario]
    data = simulate(n, p, size, family, correlation=0.5, coef=coef, random_state=seed)
    fit = l0fit(data.X, data.y, family, n_jobs=1, random_state=seed, progress=False, **options)
    fresh = data.draw(FRESH_ROWS)
    return fit.validate().scores.assign(truth=fit.validate((fresh.X, fresh.y)).scores["validated"])


def accuracy_row(scenario):
    with ProcessPoolExecutor() as pool:
        scores = pd.concat(pool.map(partial(run, scenario), range(RUNS))).dropna(
            subset=["validated", "truth"]
        )
    if "concordance" in scores.index:  # Cox's deviance grows with the rows, so fresh ones say nothing of it
        scores = scores.drop("deviance")
    covered = scores["truth"].between(scores["lower"], scores["upper"]).groupby("measure", sort=False).mean()
    first, (_, n, p, *_) = covered.index[0], SCENARIOS[scenario]
    means = (f"{value:.3f}" for value in scores.loc[first, ["apparent", "validated", "truth"]].mean())
    others = ", ".join(f"{name} {share:.0%}" for name, share in covered.iloc[1:].items())
    return [f"{scenario}, {n} x {p:,}", first, *means, f"{covered[first]:.0%}", others]


def cost_row(name, family, table):
    """Beside the calls that a user would make for the same folds, on one core."""
    call, labels = partial(l0glm, "y ~ .", family=family, n_jobs=1), np.arange(len(table)) % 10
    ours = timing.best_time(partial(call(table).validate, folds=labels))[0]
    fits = timing.best_time(lambda: [call(table[labels != fold]) for fold in range(10)])[0]
    return [f"{name}, {len(table):,} rows", timing.duration(ours), timing.duration(fits)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = [
        "Simulation",
        "Measure",
        "Apparent",
        "Validated",
        "Truth",
        "Covered",
        "The other measures, covered",
    ]
    timing.publish("honesty", timing.table(header, [accuracy_row(name) for name in SCENARIOS]))
    costs = timing.table(
        ["Table", "`validate()`, ten folds", "Ten fits"], [cost_row(*own) for own in tables()]
    )
    timing.publish("validation cost", f"{costs}\n\n{timing.machine()}")
