"""What ``hierarchy=True`` costs on every pair of 200 columns, in time and in memory.

python benchmarks/hierarchy.py
"""

import timing  # isort: skip

from functools import partial

import numpy as np
import pandas as pd

from l0reg import l0glm

ROWS, COLUMNS = 2000, 200
TRUTH = {"x0", "x1", "x2", "x0:x1", "x50", "x120", "x50:x120"}


def data_for(family: str, mean: float) -> pd.DataFrame:
    """Three main effects, an interaction of two of them, and an interaction with no main effects."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(ROWS, COLUMNS))
    eta = z[:, 0] - z[:, 1] + z[:, 2] + z[:, 0] * z[:, 1] + z[:, 50] * z[:, 120]
    y = rng.normal(eta) if family == "gaussian" else rng.logistic(eta) > 0
    return pd.DataFrame(z + mean).add_prefix("x").assign(y=y)


def row(family: str, mean: float) -> list[object]:
    data, cells = data_for(family, mean), []
    for hierarchy in (False, True):
        call = partial(l0glm, "y ~ .^2", data, family, hierarchy=hierarchy, n_jobs=1)
        memory = timing.extra_memory(call)
        seconds, fit = timing.best_time(call, runs=2)
        found = f"{len(TRUTH & set(fit.selected))} + {len(set(fit.selected) - TRUTH)}"
        cells.append([timing.duration(seconds), f"{memory / 1e6:.0f} MB", found, seconds])
    (*without, first), (*under, second) = cells
    return [family, mean, *without, *under, f"{second / first:.2f}"]


if __name__ == "__main__":
    measures = ["time", "peak memory", f"of {len(TRUTH)} true terms + others"]
    header = [f"{kind}: {measure}" for kind in ("Without", "With") for measure in measures]
    rows = [row(family, mean) for family, mean in (("gaussian", 0), ("gaussian", 5), ("binomial", 0))]
    timing.publish("hierarchy", timing.table(["Family", "Columns' mean", *header, "Ratio of times"], rows))
    print(f"\n{timing.machine()}")
