"""Repeating a search on parts of the training rows, and stability selection, which counts what it finds.

A part is the whole problem with other weights. Sample splitting and validation use the same means. See
Meinshausen and Bühlmann, "Stability selection".
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from l0reg.core.model import Selection
from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.estimation.training import Training, find_position
from l0reg.exceptions import muted_warnings
from l0reg.options.checks import check_integer
from l0reg.options.settings import Settings
from l0reg.search.select import select
from l0reg.search.tuning.folds import class_sizes, n_units, random_folds
from l0reg.utils import progress
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import as_index
from l0reg.utils.parallel import thread_map, threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_MIN_ROWS = 6
# On a smaller design a search is mostly Python, and threads would only wait for each other.
_MIN_THREADED_ENTRIES = 2**18
_MAX_COPIED_ENTRIES = 2**22


def selection_shares(training: Training, resamples: int) -> pd.Series:
    """Stability selection: the share of `resamples` random halves that select each term."""
    training.refuse_shapes("stability()")
    resamples = check_integer("resamples", resamples, 1)
    settings, size = _settings_for_halves(training)

    def selected(half: Problem, _: Problem) -> Ints:
        if size == 0:
            return np.arange(0)
        selection = select_within_reach(without_unused_rows(half), settings)
        sizes = selection.sizes
        position = selection.chosen if size is None else int(np.argmax(np.where(sizes <= size, sizes, -1)))
        return selection.models[position].terms

    selections = map_halves(training, "stability", resamples, selected)
    return shares_of(training.dataset.term_labels, selections, "stability")


def shares_of(labels: Sequence[Any], selections: Sequence[Ints], name: str) -> pd.Series:
    """The share of the `selections` that contain each term, highest first."""
    shares = np.bincount(np.concatenate(selections), minlength=len(labels)) / len(selections)
    series = pd.Series(shares, as_index(labels).rename("term"), name=name)
    return series.iloc[np.argsort(-shares, kind="stable")]


def _settings_for_halves(training: Training) -> tuple[Settings, int | None]:
    """What a half runs, and the size to take from its path. With no size, its criterion chooses again."""
    settings, selection, position = training.settings, training.selection, training.position
    if settings.penalty is None and (cheaper := settings.traits.on_resamples):
        settings = replace(settings, solver=cheaper)
    if not (settings.holds_out or training.from_at) and len(selection.sizes) > 1:
        return settings, None
    size = int(selection.sizes[position])
    if settings.holds_out or settings.ridges is not None:
        settings = replace(settings, ridges=(float(selection.ridges[position]),))
    settings = replace(settings, criterion="bic")
    if settings.penalty is None:
        return replace(settings, sizes=(size,), max_size=None), size
    if len(settings.alphas or ()) == 1:
        return settings, None
    # An alpha that suits all the rows lets in far more noise in half of them, so the size is held.
    return replace(settings, alphas=None, max_size=size), size


def map_halves(
    training: Training, member: str, count: int, work: Callable[[Problem, Problem], Result]
) -> list[Result]:
    """``work(first, second)`` for `count` random splits. A larger count begins with the same splits.

    `member` is the method of `L0Results` that errors and the progress bar name.
    """
    settings = training.settings
    problem = replace(training.dataset.problem, design=training.held.design())
    family = problem.family
    if (units := n_units(problem)) < _MIN_ROWS:
        what = "rows" if problem.clusters is None else "clusters"
        raise ValueError(f"{member}() halves the {what}, and needs at least {_MIN_ROWS}; there are {units}.")
    if family.takes_survival and class_sizes(problem)[1:].sum() < 2:
        raise ValueError(f"{member}() halves the rows, and needs events in at least two of them.")
    if family.classes and family.needs_every_class and (sizes := class_sizes(problem)).min() < 2:
        level = family.classes[sizes.argmin()]
        raise ValueError(f"{member}() halves the rows, and needs two of each class; {level!r} has one.")

    def split(seed: np.random.SeedSequence) -> Result:
        second, first = random_folds(problem, 2, np.random.default_rng(seed))[0]
        return work(first, second)

    seeds = np.random.SeedSequence(settings.random_state).spawn(count)
    threaded = math.prod(problem.design.shape) >= _MIN_THREADED_ENTRIES
    return map_quietly(settings, member.capitalize(), " halves", split, seeds, threaded)


def map_quietly(
    settings: Settings,
    title: str,
    unit: str,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    threaded: bool,
) -> list[Result]:
    """`work` for each item, under one progress bar. Warnings are muted: they are not of the caller's fit."""

    def run(item: Item) -> Result:
        with muted_warnings(), progress.hidden():
            result = work(item)
        progress.advance()
        return result

    with threads(settings.n_jobs), progress.bar(settings.progress, title, unit, len(items)):
        return thread_map(run, items, None if threaded else 1)


def without_unused_rows(part: Problem, even_if_wide: bool = False) -> Problem:
    """A copy without the rows of weight zero, which cost a search as much as any. A large design stays."""
    (n, p), rows = part.design.shape, np.flatnonzero(part.weights)
    # Among more columns than rows the search needs its whole budget, which goes by the design's shape.
    if n * p > _MAX_COPIED_ENTRIES or (n < p and not even_if_wide):
        return part
    return part.on_rows(rows, DenseDesign(part.design.columns(np.arange(p)).take(rows, axis=1).T))


def select_within_reach(part: Problem, settings: Settings) -> Selection:
    """`select`, but a given size that the rank of these few rows rules out gives way to a smaller one."""
    try:
        return select(part, settings)
    except ValueError:
        if settings.sizes is None:
            raise
    selection = select(part, replace(settings, sizes=None, max_size=settings.sizes[-1]))
    if len(settings.sizes) > 1:
        return selection
    return replace(selection, chosen=find_position(selection, selection.sizes.max(), None))
