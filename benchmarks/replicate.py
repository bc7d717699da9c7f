"""What the scripts that reproduce the papers share. Each rewrites its tables in docs/papers.md."""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from timing import options, publish, table  # isort: skip
import numpy as np

from l0reg import L0Results, L0Warning, l0fit
from l0reg.core.problem import Problem, Terms
from l0reg.datasets import Simulation
from l0reg.design.dense import DenseDesign
from l0reg.families.binomial import Binomial
from l0reg.families.gaussian import Gaussian
from l0reg.solvers.state.workspace import Workspace

#: Makes a table from a number of replications: its header, then its rows.
Experiment = Callable[[int], list[list[Any]]]


def fit(data: Simulation, **options: Any) -> L0Results:
    return l0fit(data.X, data.y, data.family, n_jobs=1, progress=False, **options)


def unscreened(data: Simulation) -> tuple[Workspace, float]:
    """Every column, for running a kernel as its paper does; and the largest eigenvalue of X'X / n."""
    X, (n, p) = data.X, data.X.shape
    family = Gaussian() if data.family == "gaussian" else Binomial()
    terms = Terms(np.arange(p), np.arange(p + 1), np.arange(0))
    problem = Problem(DenseDesign(X), terms, family, data.y, np.ones(n), None, True)
    workspace = Workspace(problem, X.mean(axis=0), X.var(axis=0), True)
    if not workspace.admit_all():
        raise ValueError("The design is too large to hold every column.")
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    return workspace, float(np.linalg.eigvalsh(standard @ standard.T)[-1] / n)


def accuracy(model: L0Results, X: Any, y: Any) -> float:
    """The percentage of rows given their own class."""
    return 100 * float(np.mean(np.asarray(model.predict(X, which="class")) == np.asarray(y)))


def found(coef: Any, data: Simulation) -> int:
    """How many true columns were selected."""
    return int(np.count_nonzero(np.asarray(coef)[data.support]))


def relative_error(model: L0Results, data: Simulation) -> float:
    return float(np.linalg.norm(model.coef - data.coef) / np.linalg.norm(data.coef))


def means(runs: Sequence[Sequence[float]], *digits: int) -> list[str]:
    """For each measure of the runs, its mean and, in brackets, the standard error of that mean."""
    values = np.asarray(runs, dtype=float)
    errors = values.std(axis=0, ddof=1) / math.sqrt(len(values))
    cells = zip(values.mean(axis=0), errors, digits, strict=True)
    return [f"{mean:.{places}f} ({error:.{places}f})" for mean, error, places in cells]


def main(description: str | None, experiments: dict[str, tuple[Experiment, int | None]]) -> None:
    """Run the experiments, each given with its usual number of replications, or None if it has none."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, help="by default, as many as the page was made with")
    parser.add_argument("--tables", nargs="+", choices=list(experiments), default=list(experiments))
    arguments = options(parser, "tables")
    if arguments.replications is not None and arguments.replications < 2:
        parser.error("a standard error needs at least 2 replications")
    # The papers' designs separate the classes, and their grids end where they end.
    warnings.simplefilter("ignore", L0Warning)
    for name in arguments.tables:
        experiment, usual = experiments[name]
        count = arguments.replications or usual or 1
        header, *rows = experiment(count)
        note = f"\n\nOurs: {count} replications." if usual else ""
        publish(name, table(header, rows) + note, "papers.md")
