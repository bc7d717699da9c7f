"""Folds, as pairs of weight vectors on the same rows."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from l0reg.arrays import Floats, Ints
from l0reg.problem import Problem

Fold = tuple[Floats, Floats]  # the training weights and the held-out ones


def make_folds(problem: Problem, folds: Any, seed: int) -> list[Fold]:
    """`folds` is a count, a label for each of the problem's rows, or a scikit-learn splitter."""
    weights = problem.weights
    if hasattr(folds, "split"):
        pairs = _split_by(folds, problem)
    else:
        labels = random_labels(problem, int(folds), seed) if isinstance(folds, Integral) else _codes(folds)
        names = np.unique(labels[weights > 0])
        if len(names) < 2:
            raise ValueError("folds has only one label; cross-validation needs at least two folds.")
        pairs = [(weights * (labels != name), weights * (labels == name)) for name in names]
    for train, _ in pairs:
        _check_trainable(problem, train)
    return pairs


def random_labels(problem: Problem, count: int, seed: int | np.random.Generator) -> Ints:
    """Deal the rows of positive weight to `count` folds, a stratum at a time. The others get -1."""
    rows = np.flatnonzero(problem.weights)
    groups = rows if problem.row_groups is None else problem.row_groups[rows]
    _, first, member = np.unique(groups, return_index=True, return_inverse=True)
    if count > len(first):
        raise ValueError(f"folds={count} is more than the {len(first)} rows; use fewer folds.")
    order = np.random.default_rng(seed).permutation(len(first))
    if (strata := problem.family.strata(problem.y)) is not None:
        order = order[np.argsort(strata[rows[first[order]]], kind="stable")]
    dealt = np.empty(len(first), np.intp)
    dealt[order] = np.arange(len(first)) % count
    labels = np.full(len(problem.weights), -1)
    labels[rows] = dealt[member]
    return labels


def _codes(labels: Any) -> Ints:
    codes = pd.factorize(np.asarray(labels))[0]
    if (codes < 0).any():
        raise ValueError("folds has a missing label; every row needs one.")
    return codes


def _split_by(splitter: Any, problem: Problem) -> list[Fold]:
    weights, groups = problem.weights, problem.row_groups
    groups = np.arange(len(weights)) if groups is None else groups
    _, first, member = np.unique(groups, return_index=True, return_inverse=True)
    strata = problem.family.strata(problem.y)
    pairs = []
    try:
        splits = list(
            splitter.split(np.zeros((len(first), 1)), (problem.y if strata is None else strata)[first])
        )
    except ValueError as error:
        raise ValueError(
            f"folds={splitter!r} could not split the rows: {error} "
            "For grouped folds, give a label for each row."
        ) from error
    for split in splits:
        train, test = (weights * np.bincount(part, minlength=len(first))[member] for part in split)
        if test.any():
            pairs.append((train, test))
    if not pairs:
        raise ValueError(f"folds={splitter!r} holds out no row of positive weight.")
    return pairs


def _check_trainable(problem: Problem, train: Floats) -> None:
    family, y = problem.family, problem.y
    if not train.any() or not family.sample_size(y, train):
        raise ValueError("One of the folds leaves no rows, or no events, to fit on. Use other folds.")
    strata = family.strata(y) if family.separable else None
    if strata is not None and len(np.unique(strata[train > 0])) < len(np.unique(strata[problem.weights > 0])):
        raise ValueError(
            "One of the folds holds out every row of a class, so the rest cannot learn it. Cross-validation "
            "needs at least two rows of each class, in different folds; otherwise use criterion='auto'."
        )
