"""Whether the rows of a cluster are so alike that a likelihood overstates the evidence."""

import math

import numpy as np

from l0reg.core.problem import Problem
from l0reg.estimation.sandwich import unit_scores
from l0reg.estimation.training import Training
from l0reg.exceptions import TuningWarning, warn
from l0reg.families.base import Family
from l0reg.utils.arrays import Floats

# So many evenly spaced candidate columns, within so many entries, stand for all.
_MOST_COLUMNS = 200
_MOST_ENTRIES = 2**22
# Columns that describe the subject suffer most, and may be a small part of all.
_QUANTILE = 0.9
# A smaller effect changes few choices.
_HARMLESS = 1.5
# The estimate must also exceed 1 by this many of its standard errors.
_CLEAR = 4.0


def review_clusters(training: Training) -> None:
    """Warn if an information criterion, which takes the rows as independent, may have been misled."""
    problem, selection = training.dataset.problem, training.selection
    if problem.clusters is None or training.settings.holds_out or len(selection.sizes) < 2:
        return
    if (effect := design_effect(problem, training.model.family, training.eta)) > 1:
        warn(
            TuningWarning,
            f"The criterion, {selection.criterion_name}, takes the rows as independent, but the rows of a "
            f"cluster are alike: noise can look {effect:.2g} times as strong as it is. Use criterion='cv', "
            "whose folds keep each cluster whole.",
        )


def design_effect(problem: Problem, family: Family, eta: Floats) -> float:
    """How many times too large the clusters make a noise column's gain in deviance; 1 if not clearly more.

    It is the variance of a column's score by clusters over that by rows, at the fit `eta` (with its offset)
    of the fitted `family`, for the columns where that ratio is high.
    """
    y, weights, columns = problem.y, problem.weights, problem.terms.columns
    if problem.clusters is None or not len(columns):
        return 1.0
    count = min(len(columns), _MOST_COLUMNS, max(_MOST_ENTRIES // eta.size, 5))
    z = problem.design.columns(np.sort(columns[np.linspace(0, len(columns) - 1, count).astype(np.intp)]))
    z = np.where(weights > 0, z - (z @ weights / weights.sum())[:, None], 0)
    eta, width = np.where(weights > 0, eta, 0), len(eta) * count
    with np.errstate(all="ignore"):
        by_cluster, by_row = (
            unit_scores(family, y, weights, eta, z, units, "HC0")[:width]
            for units in (problem.clusters, None)
        )
        assumed = np.square(by_row).sum(axis=1)
        if family.takes_survival:  # a small risk set ties its rows' scores, and the likelihood knows that
            assumed = np.maximum(assumed, family.information(y, weights, eta, z).diagonal())
        ratios = np.square(by_cluster).sum(axis=1) / assumed
    ratios = ratios[np.isfinite(ratios)]
    effect = float(np.quantile(ratios, _QUANTILE, method="higher")) if len(ratios) else 1.0
    return effect if effect > max(_HARMLESS, 1 + _CLEAR * math.sqrt(2 / by_cluster.shape[1])) else 1.0
