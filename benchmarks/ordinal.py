"""The ordinal family beside abess, at the true size, on one thread.

python benchmarks/ordinal.py
"""

import timing  # isort: skip

from functools import partial

import abess
import numpy as np

from l0reg import l0fit
from l0reg.datasets import Simulation, simulate

#: Rows, columns, true terms, classes, and the correlation of neighbouring columns.
PROBLEMS = [(500, 100, 5, 3, 0.5), (500, 2000, 10, 4, 0.5), (300, 500, 8, 5, 0.8), (3000, 300, 15, 5, 0.7)]
SEEDS = 3


def ours(data: Simulation, size: int) -> np.ndarray:
    return np.flatnonzero(l0fit(data.X, data.y, "ordinal", size=size, n_jobs=1).coef)


def theirs(data: Simulation, size: int) -> np.ndarray:
    return np.flatnonzero(abess.OrdinalRegression(support_size=[size], thread=1).fit(data.X, data.y).coef_)


def race(data: Simulation, size: int, search) -> tuple[float, float, int]:
    """The seconds, the deviance of the subset after a refit, and its true terms."""
    seconds, subset = timing.best_time(partial(search, data, size), runs=3, budget=0.3)
    deviance = l0fit(data.X[:, subset], data.y, "ordinal", size=len(subset), n_jobs=1).deviance
    return seconds, deviance, len(np.intersect1d(subset, data.support))


def row(n: int, p: int, size: int, classes: int, correlation: float) -> list[object]:
    draw = partial(simulate, n, p, size, "ordinal", correlation=correlation, coef=0.7, responses=classes)
    results = np.array(
        [[race(draw(random_state=seed), size, search) for search in (ours, theirs)] for seed in range(SEEDS)]
    )
    (mine, _, found), (other, _, found_by_abess) = results.mean(axis=0)
    excess = results[:, 0, 1] - results[:, 1, 1]
    return [
        f"{n:,} x {p:,}, size {size}, {classes} classes",
        timing.duration(mine),
        timing.duration(other),
        f"{other / mine:.1f}",
        f"{np.sum(excess < -1e-6)} / {np.sum(excess > 1e-6)} of {SEEDS}",
        f"{found:.1f} / {found_by_abess:.1f}",
    ]


if __name__ == "__main__":
    header = ["Problem", "l0reg", "abess", "Times as fast", "Deviance lower / higher", "True terms, each"]
    timing.publish("ordinal", timing.table(header, [row(*problem) for problem in PROBLEMS]))
    print(timing.machine("abess"))
