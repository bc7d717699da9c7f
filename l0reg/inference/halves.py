"""Random halves of the training rows, for `inference` and `stability`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.estimation.training import Training
from l0reg.exceptions import muted_warnings
from l0reg.search.tuning.folds import class_sizes, n_units, random_folds
from l0reg.utils import progress
from l0reg.utils.parallel import thread_map, threads

Result = TypeVar("Result")

_FEWEST_ROWS = 6
# Below this many entries a search is mostly Python, and threads would only wait for each other.
_THREADED = 2**18
_COPIED = 2**22  # entries, at most


def over_halves(
    training: Training, member: str, count: int, work: Callable[[Problem, Problem], Result]
) -> list[Result]:
    """``work(first, second)`` for `count` splits. A larger count begins with the same splits."""
    settings = training.settings
    problem = replace(training.dataset.problem, design=training.held.design())
    _check_divisible(problem, member)

    def one(seed: np.random.SeedSequence) -> Result:
        second, first = random_folds(problem, 2, np.random.default_rng(seed))[0]
        with muted_warnings(), progress.hidden():
            result = work(first, second)
        progress.advance()
        return result

    seeds = np.random.SeedSequence(settings.random_state).spawn(count)
    small = problem.design.shape[0] * problem.design.shape[1] < _THREADED
    with threads(settings.n_jobs), progress.bar(settings.progress, member.capitalize(), " halves", count):
        return thread_map(one, seeds, 1 if small else None)


def own_rows(half: Problem) -> Problem:
    """A copy, if it is small, without the rows of weight zero. A search spends as long on those."""
    (n, p), rows = half.design.shape, np.flatnonzero(half.weights)
    # Among more columns than rows the search needs its whole budget, which goes by the design's shape.
    if n * p > _COPIED or n < p:
        return half
    return replace(
        half,
        design=DenseDesign(half.design.columns(np.arange(p)).take(rows, axis=1).T),
        y=half.y[rows],
        weights=half.weights[rows],
        offset=None if half.offset is None else half.offset.take(rows, axis=-1),
        row_groups=None if half.row_groups is None else half.row_groups[rows],
        clusters=None if half.clusters is None else np.unique(half.clusters[rows], return_inverse=True)[1],
    )


def _check_divisible(problem: Problem, member: str) -> None:
    family, count = problem.family, n_units(problem)
    what = "rows" if problem.clusters is None else "clusters"
    if count < _FEWEST_ROWS:
        raise ValueError(
            f"{member}() halves the {what}, and needs at least {_FEWEST_ROWS}; there are {count}."
        )
    if family.takes_survival and class_sizes(problem)[1:].sum() < 2:
        raise ValueError(f"{member}() halves the rows, and needs events in at least two of them.")
    if family.classes and family.needs_every_class and (sizes := class_sizes(problem)).min() < 2:
        level = family.classes[sizes.argmin()]
        raise ValueError(f"{member}() halves the rows, and needs two of each class; {level!r} has one.")
