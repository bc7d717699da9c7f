"""Searching again on parts of the training rows: halves for `inference` and `stability`, and folds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from l0reg.core.model import Selection
from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.estimation.training import Training, find_position
from l0reg.exceptions import muted_warnings
from l0reg.options.settings import Settings
from l0reg.search.select import select
from l0reg.search.tuning.folds import class_sizes, n_units, random_folds
from l0reg.utils import progress
from l0reg.utils.parallel import thread_map, threads

Item = TypeVar("Item")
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
        return work(first, second)

    seeds = np.random.SeedSequence(settings.random_state).spawn(count)
    threaded = problem.design.shape[0] * problem.design.shape[1] >= _THREADED
    return over_parts(settings, member.capitalize(), " halves", one, seeds, threaded)


def over_parts(
    settings: Settings,
    title: str,
    unit: str,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    threaded: bool,
) -> list[Result]:
    """`work` for each item, under a progress bar. What it warns of is not about the caller's model."""

    def one(item: Item) -> Result:
        with muted_warnings(), progress.hidden():
            result = work(item)
        progress.advance()
        return result

    with threads(settings.n_jobs), progress.bar(settings.progress, title, unit, len(items)):
        return thread_map(one, items, None if threaded else 1)


def own_rows(part: Problem, even_if_wide: bool = False) -> Problem:
    """A copy, if it is small, without the rows of weight zero. A search spends as long on those."""
    (n, p), rows = part.design.shape, np.flatnonzero(part.weights)
    # Among more columns than rows the search needs its whole budget, which goes by the design's shape.
    if n * p > _COPIED or (n < p and not even_if_wide):
        return part
    return part.on_rows(rows, DenseDesign(part.design.columns(np.arange(p)).take(rows, axis=1).T))


def select_within_reach(part: Problem, settings: Settings) -> Selection:
    """Fewer rows have a lower rank and more constant columns, so a given size may be out of reach."""
    try:
        return select(part, settings)
    except ValueError:
        if settings.sizes is None:
            raise
    selection = select(part, replace(settings, sizes=None, max_size=settings.sizes[-1]))
    if len(settings.sizes) > 1:
        return selection
    return replace(selection, chosen=find_position(selection, selection.sizes.max(), None))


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
