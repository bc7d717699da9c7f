"""From a fit to its scores: by cross-validation of its whole call, or on new rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.estimation.statistics import null_predictor
from l0reg.estimation.training import Training
from l0reg.exceptions import ConvergenceWarning, DataWarning, muted_warnings, warn
from l0reg.families.huber import weighted_median
from l0reg.inference.resampling import map_quietly, select_within_reach, shares_of, without_unused_rows
from l0reg.inference.validation.predictions import Forecaster, Predicted
from l0reg.inference.validation.scores import Estimate, calibration_curve, scores_of
from l0reg.inputs import held_out_rows, row_values
from l0reg.inputs.coding import ANY_UNKNOWN, Dataset
from l0reg.options.criteria import CV, Holdout
from l0reg.search.tuning.folds import Fold, make_folds, n_units
from l0reg.utils.arrays import Floats
from l0reg.utils.parallel import thread_count, threads

# By default the folds are dealt again until there are so many held-out predictions.
_ENOUGH_PREDICTIONS, _MAX_REPEATS = 500, 5
# A few folds that stop early are part of what is measured. More than this share draw a warning.
_MAX_SHARE_STOPPED = 0.2
# On a smaller design a fit is mostly Python, and threads would only wait for each other.
_MIN_THREADED_ENTRIES = 2**14
# A formula's fold copies its rows. On a larger design such folds take turns, so that one copy is held.
_MAX_THREADED_ENTRIES = 2**25


@dataclass(frozen=True)
class Outcome:
    """What a `Validation` shows."""

    scores: pd.DataFrame
    null_scores: dict[str, float]  # of a model without terms, on the same rows
    predictions: Floats  # shaped as the mean
    index: pd.Index
    selected: pd.Series
    curves: list[pd.DataFrame]  # one for each class or response
    horizon: float
    folds: int  # of one repeat; 0 for new rows
    repeats: int
    average: bool
    nobs: int
    unseen: int  # rows with a level that their fit lacked
    separated: int = 0  # folds
    stopped: int = 0  # folds that did not converge


def cross_validate(training: Training, folds: Any, repeats: int | None, average: bool) -> Outcome:
    _refuse_complex(training)
    dataset = training.dataset
    problem = replace(dataset.problem, design=training.held.design())
    every, count = _deal_folds(dataset, folds, repeats, training.settings.random_state)
    table = training.table(np.arange(problem.design.shape[1])) if dataset.relearn else None
    whole, horizon = Forecaster(training, average), _horizon(problem)

    def run_fold(fold: Fold) -> tuple[Predicted, list[Any], bool, bool]:
        with muted_warnings() as warnings:
            try:
                fit = _repeat_call(training, fold[0])
                forecaster = Forecaster(fit, average)
                source = ColumnView(problem.design, forecaster.fit.columns) if table is None else table
                predicted = forecaster.predict(fold[1], source, horizon, centred=True)
            except ValueError as error:
                raise ValueError(
                    f"validate() could not repeat the call without one fold's rows. {error}"
                ) from None
        return predicted, _selected_labels(fit), fit.model.separated, ConvergenceWarning in warnings

    entries = math.prod(problem.design.shape)
    too_large = dataset.relearn and entries > _MAX_THREADED_ENTRIES
    threaded = (average or entries >= _MIN_THREADED_ENTRIES) and not too_large
    results = map_quietly(training.settings, "Validating", " folds", run_fold, every, threaded)
    parts, selections, separated, stopped = zip(*results, strict=True)
    if sum(stopped) > _MAX_SHARE_STOPPED * len(every):
        warn(
            ConvergenceWarning,
            f"In {sum(stopped)} of {len(every)} folds the fit stopped before it converged.",
        )
    by_repeat = [Predicted.joined(parts[first : first + count]) for first in range(0, len(parts), count)]
    outcome = _outcome(whole, problem, dataset.index, by_repeat, selections, horizon, count)
    return replace(outcome, separated=sum(separated), stopped=sum(stopped))


def validate_on(training: Training, new: Any, weights: Any, offset: Any, average: bool) -> Outcome:
    _refuse_complex(training)
    dataset, whole = training.dataset, Forecaster(training, average)
    if dataset.coding.formula is None:
        held = held_out_rows(dataset, new, weights, offset, whole.fit.columns)
        source, index = dataset.coding.encode(held.rows, whole.fit.columns)
    else:
        held = held_out_rows(dataset, new, weights, offset, whole.fit.columns, "average")
        source, index = held.rows, held.rows.index
    train = dataset.problem
    if (train.weights[train.weights > 0] != 1).any() and (held.weights == 1).all() and weights is None:
        warn(DataWarning, "The model was fitted with weights, but each new row counts as 1. Pass weights=.")
    if train.clusters is not None and held.clusters is None:
        warn(DataWarning, "The new rows have no clusters, so the intervals take them as independent.")
    groups = held.clusters
    if groups is None and train.has_matched_sets:
        groups = train.family.stratum_codes(held.y)
    problem = replace(
        train, y=held.y, weights=held.weights, offset=held.offset, row_groups=groups, clusters=held.clusters
    )
    horizon = _horizon(train, problem)
    predicted = whole.predict(problem, source, horizon)
    return _outcome(whole, problem, index, [predicted], [_selected_labels(training)], horizon, folds=0)


def _refuse_complex(training: Training) -> None:
    if training.dataset.is_complex:
        raise ValueError("validate() is not available for complex data.")


def _horizon(*problems: Problem) -> float:
    """For Cox's model, the least of the problems' median times of an event. Calibration is checked there."""
    if not problems[0].family.takes_survival:
        return math.nan
    events = [(problem.y[:, 0], problem.weights * problem.y[:, 1]) for problem in problems]
    return min(weighted_median(times, weights) for times, weights in events if weights.any())


def _deal_folds(dataset: Dataset, folds: Any, repeats: int | None, seed: int) -> tuple[list[Fold], int]:
    """The folds of all the repeats, and how many belong to each."""
    CV(folds, repeats=repeats)  # which checks them
    problem = dataset.problem
    if isinstance(folds, Integral):
        units = n_units(problem)
        usual = min(math.ceil(_ENOUGH_PREDICTIONS / units), _MAX_REPEATS) if int(folds) < units else 1
        return make_folds(problem, folds, seed, repeats or usual), int(folds)
    labelled = isinstance(folds, str) or not hasattr(folds, "split")
    every = make_folds(problem, row_values(dataset, folds, "folds") if labelled else folds, seed)
    if (sum(test.weights for _, test in every) > problem.weights).any():
        raise ValueError(f"folds={folds!r} holds some rows out more than once. Give a number, and repeats=.")
    return every, len(every)


def _repeat_call(training: Training, train: Problem) -> Training:
    """The whole call again, on the rows that have weight in `train`. What `at` chose is held."""
    dataset, model, rows = training.dataset, training.model, np.flatnonzero(train.weights)
    train = replace(train, family=train.family.with_first_estimate(train.y[rows], train.weights[rows]))
    if dataset.relearn:
        part = dataset.relearn(dataset, train)
        rows = part.rows_among(dataset)
    else:
        part = replace(dataset, problem=without_unused_rows(train, even_if_wide=True))
    criterion = training.settings.criterion
    if isinstance(criterion, CV) and isinstance(criterion.folds, np.ndarray) and part.problem is not train:
        criterion = replace(criterion, folds=criterion.folds[rows])
    elif isinstance(criterion, Holdout) and dataset.relearn:
        criterion = Holdout(replace(criterion.data, coding=part.coding, unknown=ANY_UNKNOWN))
    settings = replace(training.settings, criterion=criterion, progress=False, n_jobs=thread_count())
    if training.from_at and model.alpha is None:
        settings = replace(settings, sizes=(len(model.terms),), max_size=None)
    elif training.from_at and model.alpha is not None:
        settings = replace(settings, alphas=(model.alpha,), max_size=None)
    selection = select_within_reach(part.problem, settings)
    return Training(part, settings, selection, selection.chosen)


def _selected_labels(training: Training) -> list[Any]:
    """Those of its terms. Under shapes each fold has pieces of its own, so they go by their variables."""
    dataset, terms = training.dataset, training.model.terms
    if dataset.problem.screening:
        return list(dataset.coding.by_term(dataset.problem.terms.columns_of(terms)))
    return [dataset.term_labels[term] for term in terms.tolist()]


def _outcome(
    whole: Forecaster,
    problem: Problem,
    index: pd.Index,
    repeats: list[Predicted],
    selections: Sequence[list[Any]],
    horizon: float,
    folds: int,
) -> Outcome:
    """Score the `repeats`, which predict rows of `problem`. `whole` is the fit to all the training rows."""
    training, family = whole.training, whole.training.model.family
    problem, train = replace(problem, family=family), replace(training.dataset.problem, family=family)
    with threads(training.settings.n_jobs), muted_warnings(), np.errstate(all="ignore"):
        apparent = scores_of(train, whole.predict(train, whole.training_columns, horizon))
        each = [scores_of(problem, predicted) for predicted in repeats]
        validated = {name: Estimate.over_repeats([scores[name] for scores in each]) for name in apparent}
        null = scores_of(problem, _null_predictions(train, problem, repeats[0]))
        n_curves = len(family.mean_labels or ()) or 1
        curves = [calibration_curve(problem, repeats, k, horizon) for k in range(n_curves)]
        every = Predicted.joined(repeats)
        sums = np.zeros((len(index), *every.mean.shape[1:]))
        np.add.at(sums, every.rows, (every.mean.T * every.weights).T)
        predictions = (sums.T / np.bincount(every.rows, every.weights, len(index))).T
        # Each row also trains the other folds, so the scores vary more than those of independent rows (Bates,
        # Hastie and Tibshirani, "Cross-validation: what does it estimate and how well does it do it?"). For
        # least squares on k columns, that excess and the apparent deviance's optimism are both about 2k / n.
        fitted, held_out = apparent["deviance"].value, validated["deviance"].value
        inflation = 2 - fitted / held_out if folds and fitted < held_out else 1.0
        table = []
        for name, score in validated.items():
            lower, upper = replace(score, variance=inflation * score.variance).interval()
            table.append([apparent[name].value, score.value, lower, upper])

    labels = training.dataset.term_labels
    if training.dataset.problem.screening:
        labels = list(dict.fromkeys(chain(_selected_labels(training), *selections)))
    places = {label: place for place, label in enumerate(labels)}
    selected = [np.array([places[label] for label in selection], np.intp) for selection in selections]
    measures = pd.Index(list(validated), name="measure")
    return Outcome(
        pd.DataFrame(table, measures, ["apparent", "validated", "lower", "upper"]),
        {name: score.value for name, score in null.items()},
        predictions,
        index,
        shares_of(labels, selected, "selected"),
        curves,
        horizon,
        folds=folds,
        repeats=len(repeats),
        average=whole.scatter is not None,
        nobs=len(np.unique(every.rows)),
        unseen=len(np.unique(every.rows[every.unseen])),
    )


def _null_predictions(train: Problem, problem: Problem, like: Predicted) -> Predicted:
    """The rows of `like`, as predicted by their own offset and the intercept of the `train` rows."""
    family, offset = train.family, train.offsets()
    intercept = (null_predictor(family, train.y, train.weights, offset) - offset)[:, :1]
    eta = intercept + problem.offsets()[:, like.rows]
    mean = family.profiled(train.y, train.weights, intercept + offset).mean(eta)
    return replace(like, eta=eta.T, mean=mean, empty=np.ones(len(like.rows), bool))
