"""The folds of a validation, and the whole call repeated on one of them."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from l0reg.core.problem import Problem
from l0reg.estimation.training import Training
from l0reg.inference.halves import own_rows, select_within_reach
from l0reg.inputs import row_values
from l0reg.inputs.coding import ANY_UNKNOWN, Dataset
from l0reg.options.criteria import CV, Holdout
from l0reg.options.settings import Settings
from l0reg.search.tuning.folds import Fold, make_folds, n_units

_ENOUGH_PREDICTIONS, _MOST_REPEATS = 500, 5


def deal_folds(dataset: Dataset, folds: Any, repeats: int | None, seed: int) -> list[list[Fold]]:
    """The folds of each repeat."""
    CV(folds, repeats=repeats)  # which checks them
    problem = dataset.problem
    if isinstance(folds, Integral):
        units = n_units(problem)
        usual = min(math.ceil(_ENOUGH_PREDICTIONS / units), _MOST_REPEATS) if int(folds) < units else 1
        every = make_folds(problem, folds, seed, repeats or usual)
        return [every[first : first + int(folds)] for first in range(0, len(every), int(folds))]
    labelled = isinstance(folds, str) or not hasattr(folds, "split")
    every = make_folds(problem, row_values(dataset, folds, "folds") if labelled else folds, seed)
    if (sum(test.weights for _, test in every) > problem.weights).any():
        raise ValueError(f"folds={folds!r} holds some rows out more than once. Give a number, and repeats=.")
    return [every]


def repeated_settings(training: Training) -> Settings:
    """The call's own, but for a size or an alpha that `at` chose."""
    settings, model = replace(training.settings, progress=False), training.model
    if not training.from_at:
        return settings
    if model.alpha is None:
        return replace(settings, sizes=(len(model.terms),), max_size=None)
    return replace(settings, alphas=(model.alpha,), max_size=None)


def fit_fold(dataset: Dataset, train: Problem, settings: Settings) -> Training:
    """The whole call, on the rows that have weight in `train`."""
    rows = np.flatnonzero(train.weights)
    train = replace(train, family=train.family.with_first_estimate(train.y[rows], train.weights[rows]))
    if dataset.relearn:
        part = dataset.relearn(dataset, train)
        rows = part.rows_among(dataset)
    else:
        part = replace(dataset, problem=own_rows(train, even_if_wide=True))
    criterion = settings.criterion
    if isinstance(criterion, CV) and isinstance(criterion.folds, np.ndarray) and part.problem is not train:
        settings = replace(settings, criterion=replace(criterion, folds=criterion.folds[rows]))
    elif isinstance(criterion, Holdout) and dataset.relearn:
        held = replace(criterion.data, coding=part.coding, unknown=ANY_UNKNOWN)
        settings = replace(settings, criterion=Holdout(held))
    selection = select_within_reach(part.problem, settings)
    return Training(part, settings, selection, selection.chosen)
