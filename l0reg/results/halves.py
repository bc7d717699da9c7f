"""Random halves of the training rows, for `inference` and `stability`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from l0reg import progress
from l0reg.exceptions import muted_warnings
from l0reg.parallel import thread_map, threads
from l0reg.problem import Problem
from l0reg.results.training import Training
from l0reg.tuning.folds import random_labels

Result = TypeVar("Result")

_FEWEST_ROWS = 6
# Below this many entries a search is mostly Python, and threads would only wait for each other.
_THREADED = 2**18


def over_halves(
    training: Training, member: str, count: int, work: Callable[[Problem, Problem], Result]
) -> list[Result]:
    """``work(first, second)`` for `count` splits. A larger count begins with the same splits."""
    settings = training.settings
    problem = replace(training.dataset.problem, design=training.held.design())
    _check_divisible(problem, member)

    def one(seed: np.random.SeedSequence) -> Result:
        labels = random_labels(problem, 2, np.random.default_rng(seed))
        first, second = (replace(problem, weights=problem.weights * (labels == half)) for half in (0, 1))
        with muted_warnings(), progress.hidden():
            result = work(first, second)
        progress.advance()
        return result

    seeds = np.random.SeedSequence(settings.random_state).spawn(count)
    small = problem.design.shape[0] * problem.design.shape[1] < _THREADED
    with threads(settings.n_jobs), progress.bar(settings.progress, member.capitalize(), " halves", count):
        return thread_map(one, seeds, 1 if small else None)


def _check_divisible(problem: Problem, member: str) -> None:
    rows = np.flatnonzero(problem.weights)
    count = len(rows if problem.row_groups is None else np.unique(problem.row_groups[rows]))
    if count < _FEWEST_ROWS:
        raise ValueError(f"{member}() halves the rows, and needs at least {_FEWEST_ROWS}; there are {count}.")
    family, y = problem.family, problem.y[rows]
    if family.name == "cox" and y[:, 1].sum() < 2:
        raise ValueError(f"{member}() halves the rows, and needs events in at least two of them.")
    if family.separable and getattr(family, "form", "classes") == "classes":
        sizes = np.bincount(y.astype(np.intp))
        if sizes.min() < 2:
            level = vars(family)["levels"][sizes.argmin()]
            raise ValueError(f"{member}() halves the rows, and needs two of each class; {level!r} has one.")
