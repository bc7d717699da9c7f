"""From a fit to its scores: by repeating its call in folds, or on new rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.estimation.statistics import null_predictor
from l0reg.estimation.training import Training
from l0reg.exceptions import ConvergenceWarning, DataWarning, muted_warnings, warn
from l0reg.inference.halves import over_parts
from l0reg.inference.stability import shares_of
from l0reg.inference.validation.calibration import calibration_curves, horizon_of
from l0reg.inference.validation.estimates import Estimate
from l0reg.inference.validation.folds import deal_folds, fit_fold, repeated_settings
from l0reg.inference.validation.predictions import Forecaster, Predicted
from l0reg.inference.validation.scores import scores_of
from l0reg.inputs import held_out_rows
from l0reg.search.tuning.folds import Fold
from l0reg.utils.arrays import Floats
from l0reg.utils.parallel import thread_count, threads

# A few folds that stop early are part of what is measured. More than this share draw a warning.
_OFTEN = 0.2
# Below this many entries a fit is mostly Python, and threads would only wait for each other.
_THREADED = 2**14
# Beyond this many the folds take turns, so that only one copy of the rows is held.
_MOST_COPIED = 2**25


@dataclass(frozen=True)
class Outcome:
    scores: pd.DataFrame
    null_scores: dict[str, float]  # of a model without terms, on the same rows
    predictions: Floats  # shaped as the mean
    index: pd.Index
    selected: pd.Series
    curves: list[pd.DataFrame]
    horizon: float
    folds: int  # of one repeat; 0 for new rows
    repeats: int
    average: bool
    nobs: int
    unseen: int = 0  # rows with a level that their fit lacked
    separated: int = 0  # folds
    stopped: int = 0  # folds that did not converge


def cross_validate(training: Training, folds: Any, repeats: int | None, average: bool) -> Outcome:
    _refuse_complex(training)
    dataset = training.dataset
    problem = replace(dataset.problem, design=training.held.design())
    deals = deal_folds(dataset, folds, repeats, training.settings.random_state)
    table = training.table(np.arange(problem.design.shape[1])) if dataset.relearn else None
    whole, horizon, settings = Forecaster(training, average), horizon_of(problem), repeated_settings(training)

    def refit(fold: Fold) -> tuple[Predicted, list[Any], bool, bool]:
        with muted_warnings() as warnings:
            try:
                own = fit_fold(dataset, fold[0], replace(settings, n_jobs=thread_count()))
                forecaster = Forecaster(own, average)
                source = ColumnView(problem.design, forecaster.fit.columns) if table is None else table
                predicted = forecaster.predict(fold[1], source, horizon, True)
            except ValueError as error:
                raise ValueError(
                    f"validate() could not repeat the call without one fold's rows. {error}"
                ) from None
        return predicted, _chosen(own), own.model.separated, ConvergenceWarning in warnings

    entries = math.prod(problem.design.shape)
    threaded = (average or entries >= _THREADED) and not (dataset.relearn and entries > _MOST_COPIED)
    found = over_parts(training.settings, "Validating", " folds", refit, [*chain(*deals)], threaded)
    parts, chosen, separated, stopped = zip(*found, strict=True)
    if sum(stopped) > _OFTEN * len(found):
        warn(
            ConvergenceWarning,
            f"In {sum(stopped)} of {len(found)} folds the fit stopped before it converged.",
        )
    count = len(deals[0])
    predicted = [Predicted.joined(parts[first : first + count]) for first in range(0, len(parts), count)]
    outcome = _outcome(whole, problem, dataset.index, predicted, chosen, horizon, count)
    return replace(outcome, separated=sum(separated), stopped=sum(stopped))


def validate_on(training: Training, new: Any, weights: Any, offset: Any, average: bool) -> Outcome:
    _refuse_complex(training)
    dataset, whole = training.dataset, Forecaster(training, average)
    if dataset.coding.formula is None:
        held = held_out_rows(dataset, new, weights, offset, whole.fit.columns)
        source, index = dataset.coding.encode(held.rows, whole.fit.columns)
    else:
        from l0reg.formula import held_out_table  # slow to import, and l0fit needs none of it

        held = held_out_table(dataset, new, weights, offset, whole.fit.columns, "average")
        source, index = held.rows, held.rows.index
    own = dataset.problem
    if (own.weights[own.weights > 0] != 1).any() and (held.weights == 1).all() and weights is None:
        warn(DataWarning, "The model was fitted with weights, but each new row counts as 1. Pass weights=.")
    if own.clusters is not None and held.clusters is None:
        warn(DataWarning, "The new rows have no clusters, so the intervals take them as independent.")
    problem = replace(
        own, y=held.y, weights=held.weights, offset=held.offset, row_groups=None, clusters=held.clusters
    )
    horizon = horizon_of(own, problem)
    return _outcome(
        whole, problem, index, [whole.predict(problem, source, horizon)], [_chosen(training)], horizon
    )


def _chosen(training: Training) -> list[Any]:
    """The labels of its terms. Each fold has pieces of its own, so those go by their variables."""
    dataset, terms = training.dataset, training.model.terms
    if dataset.problem.screening:
        return list(dataset.coding.by_term(dataset.problem.terms.columns_of(terms)))
    return [dataset.term_labels[term] for term in terms.tolist()]


def _shares(training: Training, chosen: Sequence[list[Any]]) -> pd.Series:
    labels = training.dataset.term_labels
    if training.dataset.problem.screening:
        labels = list(dict.fromkeys(chain(_chosen(training), *chosen)))
    places = {label: place for place, label in enumerate(labels)}
    return shares_of(labels, [np.array([places[one] for one in own], np.intp) for own in chosen], "selected")


def _refuse_complex(training: Training) -> None:
    if training.dataset.is_complex:
        raise ValueError("validate() is not available for complex data.")


def _outcome(
    whole: Forecaster,
    problem: Problem,
    index: pd.Index,
    repeats: list[Predicted],
    chosen: Sequence[list[Any]],
    horizon: float,
    folds: int = 0,
) -> Outcome:
    training, family = whole.training, whole.training.model.family
    problem, own = replace(problem, family=family), replace(training.dataset.problem, family=family)
    with threads(training.settings.n_jobs), muted_warnings(), np.errstate(all="ignore"):
        apparent = scores_of(own, whole.predict(own, whole.own_columns, horizon))
        each = [scores_of(problem, predicted) for predicted in repeats]
        validated = {name: Estimate.over_repeats([scores[name] for scores in each]) for name in apparent}
        if folds:
            factor = _dependence(apparent["deviance"].value, validated["deviance"].value)
            validated = {
                name: replace(score, variance=factor * score.variance) for name, score in validated.items()
            }
        null = scores_of(problem, _without_terms(own, problem, repeats[0]))
        curves = calibration_curves(problem, repeats, horizon)
        every = Predicted.joined(repeats)
        sums = np.zeros((len(index), *every.mean.shape[1:]))
        np.add.at(sums, every.rows, (every.mean.T * every.weights).T)
        predictions = (sums.T / np.bincount(every.rows, every.weights, len(index))).T
    table = [[apparent[name].value, score.value, *score.interval()] for name, score in validated.items()]
    return Outcome(
        pd.DataFrame(
            table, pd.Index(list(validated), name="measure"), ["apparent", "validated", "lower", "upper"]
        ),
        {name: score.value for name, score in null.items()},
        predictions,
        index,
        _shares(training, chosen),
        curves,
        horizon,
        folds=folds,
        repeats=len(repeats),
        average=whole.scatter is not None,
        nobs=len(np.unique(every.rows)),
        unseen=len(np.unique(every.rows[every.unseen])),
    )


def _dependence(apparent: float, validated: float) -> float:
    """How far the variance exceeds that of independent rows, given the two deviances.

    Each row also trains the other folds, which matters as far as the fit follows noise (Bates, Hastie and
    Tibshirani, "Cross-validation: what does it estimate and how well does it do it?"). For least squares on
    k columns, both this excess and the optimism of the apparent deviance are shares of about 2k / n.
    """
    return 2 - apparent / validated if apparent < validated else 1.0


def _without_terms(fitted: Problem, problem: Problem, like: Predicted) -> Predicted:
    """The rows of `like`, as the intercept of the `fitted` rows and their own offset predict them."""
    family, offset = fitted.family, fitted.offsets()
    intercept = (null_predictor(family, fitted.y, fitted.weights, offset) - offset)[:, :1]
    eta = intercept + problem.offsets()[:, like.rows]
    mean = family.profiled(fitted.y, fitted.weights, intercept + offset).mean(eta)
    return replace(like, eta=eta.T, mean=mean, empty=np.ones(len(like.rows), bool))
