"""Proofs among thousands of columns, races with OKRidge and leaps, and how often a proof changes nothing.

python benchmarks/exact.py scale
python benchmarks/exact.py okridge --python PATH  # a Python with okridge (which pins NumPy 1) and requests
python benchmarks/exact.py leaps                  # needs Rscript, with the package leaps
python benchmarks/exact.py agreement
"""

import timing  # isort: skip

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from l0reg import Auto, ConvergenceWarning, Exact, TuningWarning, l0fit
from l0reg.datasets import Simulation, simulate

SIZE, TIME_LIMIT = 10, 30
#: Family, rows, columns and ridge.
LARGE = [
    ("gaussian", 3000, 1000, 0),
    ("gaussian", 1000, 10_000, 0.5),
    ("gaussian", 1000, 10_000, 0.2),
    ("binomial", 3000, 5000, 0.1),
    ("binomial", 3000, 5000, 0.05),
]

OKRIDGE = """
import json, sys, time
from importlib.metadata import version
import numpy as np
from okridge.tree import BNBTree

data = np.load(sys.argv[1])
X, y = data["X"], data["y"]
start = time.perf_counter()
tree = BNBTree(X, y, lambda2=len(y) * float(data["ridge"]))
_, coef, gap, *_ = tree.solve(int(data["size"]), gap_tol=1e-4, time_limit=60)
print(json.dumps([time.perf_counter() - start, np.flatnonzero(coef).tolist(), gap, version("okridge")]))
"""

LEAPS = r"""
data <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
largest <- as.integer(commandArgs(TRUE)[2])
time <- system.time(fit <- leaps::regsubsets(data[, -1], data[, 1], nvmax = largest))
cat(time[["user.self"]] + time[["sys.self"]], "\n")
write.table(1 * summary(fit)$which[, -1], row.names = FALSE, col.names = FALSE)
"""


def prove(X: np.ndarray, y: np.ndarray, family: str, ridge: float) -> tuple[float, Any]:
    solver = Exact(TIME_LIMIT)
    return timing.best_time(partial(l0fit, X, y, family, size=SIZE, ridge=ridge, solver=solver, n_jobs=1), 3)


def at_scale(seed: int) -> None:
    rows = []
    for family, n, p, ridge in LARGE:
        data = simulate(n, p, SIZE, family, correlation=0.5, random_state=seed)
        seconds, fit = prove(data.X, data.y, family, ridge)
        default = l0fit(data.X, data.y, family, size=SIZE, ridge=ridge, n_jobs=1)
        proofs = ["yes" if one.optimal else "no" for one in (fit, default)]
        rows.append([family, f"{n:,} x {p:,}", ridge, timing.duration(seconds), f"{fit.gap:.2g}", *proofs])
    header = ["Family", "Rows x columns", "Ridge", "Time", "Gap", "Proved", "By the default"]
    timing.publish("proofs", timing.table(header, rows))


def beside_okridge(python: str, seed: int) -> None:
    """OKRidge has no intercept and does not standardise, so both get centred and scaled data."""
    rows = []
    for correlation, ridge in ((0.5, 0), (0.9, 0.001)):
        data = simulate(3000, 1000, SIZE, correlation=correlation, random_state=seed)
        X, y = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0), data.y - data.y.mean()
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder, "data.npz"), X=X, y=y, ridge=ridge, size=SIZE)
            command = [python, "-c", OKRIDGE, str(file)]
            output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        their_seconds, theirs, their_gap, version = json.loads(output.splitlines()[-1])
        seconds, fit = prove(X, y, "gaussian", ridge)
        times = [timing.duration(their_seconds), timing.duration(seconds), f"{their_seconds / seconds:.1f}"]
        same = "yes" if fit.selected == [f"x{j}" for j in theirs] else "no"
        rows.append([correlation, ridge, *times, f"{max(their_gap, 0):.1g}", f"{fit.gap:.1g}", same])
    header = [f"OKRidge {version}", "l0reg", "Ratio", "OKRidge's gap", "l0reg's gap", "Same subset"]
    timing.publish("okridge", timing.table(["Correlation", "Ridge", *header], rows))


def leaps(data: Simulation, largest: int) -> tuple[float, list[list[str]]]:
    """The processor seconds of regsubsets alone, and its best subset of each size from 1."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "leaps.R"), Path(folder, "data.csv")
        script.write_text(LEAPS)
        np.savetxt(table, np.column_stack([data.y, data.X]), delimiter=",")
        command = ["Rscript", str(script), str(table), str(largest)]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *rows = output.splitlines()
    return float(seconds), [[f"x{j}" for j, used in enumerate(row.split()) if used == "1"] for row in rows]


def beside_leaps() -> None:
    print("| True terms | Correlation | Sizes | leaps (s) | l0reg (s) | Subsets equal |")
    print("|---|---|---|---|---|---|")
    l0fit(np.eye(4), np.arange(4.0), size=1, solver="exact")  # the first call loads libraries
    for size, correlation, largest in ((10, 0.5, 8), (10, 0.9, 8), (10, 0.9, 40)):
        data = simulate(200, 40, size, correlation=correlation, coef=0.5, noise=1.0)
        their_seconds, theirs = leaps(data, largest)
        start = time.process_time()
        fit = l0fit(data.X, data.y, solver="exact", max_size=largest, n_jobs=1)
        seconds = time.process_time() - start
        ours = [fit.at(size=k) for k in range(1, largest + 1)]
        same = sum(one.optimal and one.selected == other for one, other in zip(ours, theirs, strict=True))
        times = f"{their_seconds:.2f} | {seconds:.3f}"
        print(f"| {size} | {correlation} | 1 to {largest} | {times} | {same} of {largest} |", flush=True)


def objectives(data: Simulation, **options: Any) -> tuple[np.ndarray, int]:
    """Those of the path, and the size chosen."""
    fit = l0fit(data.X, data.y, data.family, n_jobs=1, **options)
    return fit.path["objective"].to_numpy(), fit.size


def agreement(draws: int) -> None:
    """At p = 30 and correlation 0.9, the share of sizes 1 to 15 at which the search alone is optimal."""
    print("| Family | Structure | One size | Path | Path, at the size chosen | Worst excess |")
    print("|---|---|---|---|---|---|")
    sizes, misses = range(1, 16), []
    for family, structure in (("gaussian", "toeplitz"), ("gaussian", "equal"), ("binomial", "toeplitz")):
        excess: dict[str, list[float]] = {"one size": [], "path": [], "chosen": []}
        for seed in range(draws if family == "gaussian" else max(draws // 4, 1)):
            data = simulate(
                200, 30, 6, family, correlation=0.9, structure=structure, coef=0.5, random_state=seed
            )
            best = objectives(data, solver="exact", max_size=sizes[-1])[0]
            path, chosen = objectives(data, solver=Auto(prove=False), max_size=sizes[-1])
            excess["chosen"].append(path[chosen] / best[chosen] - 1)
            for size in sizes:
                alone = objectives(data, solver=Auto(prove=False), size=size)[0][0]
                for kind, objective in (("one size", alone), ("path", path[size])):
                    excess[kind].append(above := objective / best[size] - 1)
                    if above > 1e-7:
                        misses.append(f"{family} {structure} seed {seed}, {kind}, size {size}: {above:.2%}")
        shares = " | ".join(f"{np.mean(np.array(values) <= 1e-7):.1%}" for values in excess.values())
        print(f"| {family} | {structure} | {shares} | {max(map(max, excess.values())):.2%} |", flush=True)
    print("", *misses, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["scale", "okridge", "leaps", "agreement"])
    parser.add_argument("--python", default=sys.executable, help="for okridge")
    parser.add_argument("--seed", type=int, default=0, help="for scale and okridge")
    parser.add_argument("--draws", type=int, default=40, help="for agreement; a quarter as many for binomial")
    arguments = timing.options(parser, "task", "python")
    warnings.simplefilter("ignore", TuningWarning)
    # The first two tables show a gap; the others take every answer as proved.
    warnings.simplefilter("ignore" if arguments.task in ("scale", "okridge") else "error", ConvergenceWarning)
    {
        "scale": partial(at_scale, arguments.seed),
        "okridge": partial(beside_okridge, arguments.python, arguments.seed),
        "leaps": beside_leaps,
        "agreement": partial(agreement, arguments.draws),
    }[arguments.task]()
    print(f"\n{timing.machine()}")
