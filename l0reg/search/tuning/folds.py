"""Folds and halves for cross-validation and sample splitting. Each is the same problem with other weights.

A whole-number weight stands for so many rows, which are dealt out as they would be if they were written
one under another. So are the successes and failures in a row of trials.
"""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.utils.arrays import Floats, Ints

Fold = tuple[Problem, Problem]  # the training part and the held-out part

# NumPy draws without replacement only from fewer items than this.
_MAX_HYPERGEOMETRIC_TOTAL = 10**9
# Automatic repeats aim at this many held-out predictions, within limits on the folds and the entries.
_WANTED_PREDICTIONS, _MAX_REPEATED_FOLDS, _MAX_REPEATED_ENTRIES = 400, 15, 2**21


def automatic_repeats(problem: Problem, folds: Any) -> int:
    """With few rows and more terms, one set of random folds is so noisy that a poor model often wins."""
    if not isinstance(folds, Integral) or math.prod(problem.design.shape) > _MAX_REPEATED_ENTRIES:
        return 1
    if not int(folds) < (units := n_units(problem)) < len(problem.terms):
        return 1
    return max(min(math.ceil(_WANTED_PREDICTIONS / units), _MAX_REPEATED_FOLDS // int(folds)), 1)


def make_folds(problem: Problem, folds: Any, seed: int, repeats: int = 1) -> list[Fold]:
    """`folds` is a count, a label for each of the problem's rows, or a scikit-learn splitter."""
    if hasattr(folds, "split"):
        pairs = _split_by(folds, problem)
    elif isinstance(folds, Integral):
        rng = np.random.default_rng(seed)
        pairs = [pair for _ in range(repeats) for pair in random_folds(problem, int(folds), rng)]
    else:
        labels = pd.factorize(np.asarray(folds))[0]
        if (labels < 0).any():
            raise ValueError("folds has a missing label; every row needs one.")
        pairs = _labelled_folds(problem, labels)
    for train, _ in pairs:
        _check_trainable(problem, train)
    return pairs


def random_folds(problem: Problem, count: int, rng: np.random.Generator) -> list[Fold]:
    """Deal the observations to `count` folds, each with its share of every class."""
    if count > (units := n_units(problem)):
        what = "rows" if problem.clusters is None else "clusters"
        raise ValueError(f"folds={count} is more than the {units} {what}; use fewer folds.")
    counts = _divisible_counts(problem)
    if counts is None:
        return _labelled_folds(problem, _random_labels(problem, count, rng))

    def part(counts: Floats) -> Problem:
        y, weights = problem.family.from_counts(problem.y, problem.weights, counts)
        return replace(problem, y=y, weights=weights)

    first, member = _members(problem.row_groups, len(counts))
    classes = _cell_classes(problem, counts)[first].ravel()
    dealt = _deal_counts(counts[first].ravel().astype(np.int64), classes, count, rng)
    return [(part(counts - own), part(own)) for own in dealt.reshape(count, len(first), -1)[:, member]]


def n_units(problem: Problem) -> int:
    """How many things there are to deal: observations, rows, or groups of rows."""
    counts = _divisible_counts(problem)
    if counts is not None:
        return int(counts[_members(problem.row_groups, len(counts))[0]].sum())
    groups, rows = problem.row_groups, problem.weights > 0
    return int(rows.sum()) if groups is None else len(np.unique(groups[rows]))


def class_sizes(problem: Problem) -> Floats:
    """In how many folds each class could be present. The family must have classes."""
    counts = _divisible_counts(problem)
    if counts is None:
        counts = np.sign(problem.weights)[:, None]
    return np.bincount(_cell_classes(problem, counts).ravel(), counts.ravel()).astype(float)


def _members(groups: Ints | None, n: int) -> tuple[Ints, Ints]:
    """The first row of each group, and each row's group."""
    if groups is None:
        return np.arange(n), np.arange(n)
    return np.unique(groups, return_index=True, return_inverse=True)[1:]


def _divisible_counts(problem: Problem) -> Floats | None:
    """Rows x outcomes: the observations in each cell. None if every row must go whole to one fold."""
    family, y, weights = problem.family, problem.y, problem.weights
    if problem.clusters is not None or problem.has_matched_sets:
        return None
    counts = family.counts(y, weights)
    if counts is None or not 1 < counts.sum(axis=1).max() < 2**53 / len(counts):
        return None
    # The real and imaginary rows of one complex row have one count, and are dealt as one.
    first, member = _members(problem.row_groups, len(counts))
    return counts if np.array_equal(counts, counts[first][member]) else None


def _cell_classes(problem: Problem, counts: Floats) -> Ints:
    """The class by which each cell of `counts` is stratified."""
    if counts.shape[1] > 1:
        return np.broadcast_to(np.arange(counts.shape[1]), counts.shape)
    classes = problem.family.fold_classes(problem.y)
    return np.zeros(counts.shape, np.intp) if classes is None else classes[:, None]


def _deal_counts(counts: Ints, classes: Ints, n_folds: int, rng: np.random.Generator) -> Floats:
    """n_folds x len(counts): what dealing the shuffled observations in turn, class by class, would give."""
    dealt, n_dealt = np.zeros((n_folds, len(counts))), 0
    for label in np.unique(classes[counts > 0]):
        cells = np.flatnonzero((classes == label) & (counts > 0))
        left, total = counts[cells], int(counts[cells].sum())
        for fold in range(n_folds):
            if total < _MAX_HYPERGEOMETRIC_TOTAL:
                size = total // n_folds + ((fold - n_dealt) % n_folds < total % n_folds)
                drawn = rng.multivariate_hypergeometric(left, size)
            else:  # among so many, independent draws balance the folds as well
                drawn = rng.binomial(left, 1 / (n_folds - fold))
            dealt[fold, cells], left = drawn, left - drawn
        n_dealt += total
    return dealt


def _random_labels(problem: Problem, count: int, rng: np.random.Generator) -> Ints:
    """Deal whole rows or groups, a class at a time. Rows of weight zero get -1."""
    rows, groups = np.flatnonzero(problem.weights), problem.row_groups
    first, member = _members(None if groups is None else groups[rows], len(rows))
    order = rng.permutation(len(first))
    if (classes := problem.family.fold_classes(problem.y)) is not None:
        # A group goes by its rarest class, so that subjects with an event are spread over the folds.
        rarity = -np.bincount(classes[rows])[classes[rows]]
        by_rarity = np.lexsort((classes[rows], rarity, member))
        own = classes[rows[by_rarity[np.cumsum(np.bincount(member)) - 1]]]
        order = order[np.argsort(own[order], kind="stable")]
    dealt = np.empty(len(first), np.intp)
    dealt[order] = np.arange(len(first)) % count
    labels = np.full(len(problem.weights), -1)
    labels[rows] = dealt[member]
    return labels


def _weighted(problem: Problem, train: Any, test: Any) -> Fold:
    return replace(problem, weights=problem.weights * train), replace(problem, weights=problem.weights * test)


def _labelled_folds(problem: Problem, labels: Ints) -> list[Fold]:
    names = np.unique(labels[problem.weights > 0])
    if len(names) < 2:
        raise ValueError("folds has only one label; cross-validation needs at least two folds.")
    return [_weighted(problem, labels != name, labels == name) for name in names]


def _split_by(splitter: Any, problem: Problem) -> list[Fold]:
    """The splitter sees one row of each group."""
    first, member = _members(problem.row_groups, len(problem.weights))
    classes = problem.family.fold_classes(problem.y)
    try:
        splits = list(
            splitter.split(np.zeros((len(first), 1)), (problem.y if classes is None else classes)[first])
        )
    except ValueError as error:
        raise ValueError(
            f"folds={splitter!r} could not split the rows: {error} "
            "For grouped folds, give a label for each row."
        ) from error
    pairs = [
        _weighted(problem, *(np.bincount(part, minlength=len(first))[member] for part in split))
        for split in splits
    ]
    pairs = [(train, test) for train, test in pairs if test.weights.any()]
    if not pairs:
        raise ValueError(f"folds={splitter!r} holds out no row of positive weight.")
    return pairs


def _check_trainable(problem: Problem, train: Problem) -> None:
    family = problem.family
    if not train.weights.any() or not family.sample_size(train.y, train.weights):
        raise ValueError("One of the folds leaves no rows, or no events, to fit on. Use other folds.")
    if not family.separable:
        return
    present = np.count_nonzero(family.class_totals(train.y, train.weights))
    needed = (
        np.count_nonzero(family.class_totals(problem.y, problem.weights)) if family.needs_every_class else 2
    )
    if present < needed:
        raise ValueError(
            "One of the folds holds out every row of a class, so the rest cannot learn it. Cross-validation "
            "needs at least two rows of each class, in different folds."
        )
