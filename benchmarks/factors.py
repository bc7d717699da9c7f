"""The default search on tables with wide factors, beside one scikit-learn fit of all their dummies.

python benchmarks/factors.py [--seed N]
"""

import argparse
import warnings
from functools import partial

import timing  # isort: skip
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from l0reg import l0glm

# The family, the rows, and the levels of each factor.
CASES = [
    ("binomial", 5000, (120, 120, 120)),
    ("poisson", 5000, (120, 120, 120)),
    ("multinomial", 5000, (120, 120, 120)),
    ("binomial", 15_000, (100, 200, 150)),
    ("multinomial", 15_000, (100, 100, 100)),
]
PLANTED = {"x0", "x1", "f0"}


def customers(rng, family, n, levels):
    """Ten numbers, and factors whose levels follow Zipf's law, so that rare ones separate the classes."""
    data = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    codes = [rng.choice(count, n, p=(p := 1 / np.arange(1, count + 1) ** 1.2) / p.sum()) for count in levels]
    data = data.assign(**{f"f{j}": pd.Categorical(own) for j, own in enumerate(codes)})
    effects = 2 * rng.standard_normal((levels[0], 3))[codes[0]]
    scores = np.column_stack([data.x0 + data.x1, -data.x1, 0 * data.x0]) + effects
    if family == "poisson":
        return data, rng.poisson(np.exp(scores[:, 0] / 3))
    if family == "binomial":
        return data, rng.logistic(scores[:, 0]) > 0
    return data, (np.pad(scores, ((0, 0), (0, 1))) + rng.gumbel(size=(n, 4))).argmax(axis=1)


def race(rng, family, n, levels):
    data, y = customers(rng, family, n, levels)
    dummies = pd.get_dummies(data, drop_first=True).to_numpy(float)
    model = partial(PoissonRegressor, alpha=1 / n) if family == "poisson" else LogisticRegression
    ours, fit = timing.best_time(lambda: l0glm("y ~ .", data.assign(y=y), family, n_jobs=1), budget=1)
    theirs, _ = timing.best_time(lambda: model(solver="newton-cholesky").fit(dummies, y), budget=1)
    times = timing.duration(ours), timing.duration(theirs), f"{theirs / ours:.1f}"
    found = f"{len(PLANTED & set(fit.selected))} of {len(PLANTED)}", len(set(fit.selected) - PLANTED)
    return family, f"{n:,}", ", ".join(map(str, levels)), *times, *found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(timing.options(parser).seed)
    header = ["Family", "Rows", "Levels", "l0reg, whole path", "scikit-learn, one fit", "Times faster"]
    rows = [race(rng, *case) for case in CASES]
    timing.publish("factors", timing.table([*header, "Planted found", "Others"], rows))
    print(timing.machine("scikit-learn"))
