"""The measures of a set of predictions.

Each is worked out by row, and not by scikit-learn, because its standard error needs every row's part in it.
"""

import math
from dataclasses import replace

import numpy as np

from l0reg.core.problem import Problem, Terms
from l0reg.design.kinds import as_design
from l0reg.estimation.refit import eta_on, fit_unpenalised
from l0reg.estimation.sandwich import row_copies, unit_scores
from l0reg.families.cox import Cox
from l0reg.families.two_classes import TwoClasses, area_under_curve
from l0reg.inference.validation.estimates import Estimate, Sample, observations_of
from l0reg.inference.validation.predictions import Predicted
from l0reg.search.tuning.folds import groups_of
from l0reg.utils.arrays import Floats


def scores_of(problem: Problem, own: Predicted) -> dict[str, Estimate]:
    """`own` predicts rows of `problem`, whose family sets the deviance's scale or theta for every fold."""
    family, offset = problem.family, problem.offsets()[:, own.rows]
    sample, places, observed = observations_of(problem, own)
    linear = own.eta.T - offset
    if own.empty.any():
        # An intercept alone ranks nothing. Among folds it would rank backwards, being low where the
        # held-out responses are high.
        linear[:, own.empty] = np.mean(linear[:, own.empty], axis=1, keepdims=True)
    ranked = np.where(own.empty, linear + offset, own.eta.T)
    if isinstance(family, Cox):
        agreement = sample.estimate(*family.concordance(own.y, own.weights, ranked), "share")
        scores = {
            "concordance": agreement,
            "deviance": _partial_deviance(family, sample, own, ranked, offset),
        }
    elif isinstance(family, TwoClasses):
        area, slopes = area_under_curve(ranked[0], sample.weights.reshape(-1, 2))
        events = sample.mean(observed, "share").value
        scores = {
            # Near 1, Hanley and McNeil's variance is that of so many trials.
            "auc": replace(
                sample.estimate(area, slopes.ravel(), "share"),
                size=max(4 * events * (1 - events) * sample.size, 1),
            ),
            "accuracy": sample.mean((own.eta[places, 0] > family.boundary()) == observed, "share"),
            "brier": sample.mean((own.mean[places] - observed) ** 2, "share"),
        }
    elif family.classes:
        scores = {"accuracy": sample.mean(1.0 * (own.mean.argmax(axis=1) == own.y), "share")}
    else:
        scores = _of_amounts(sample, observed.reshape(len(places), -1), own.mean.reshape(len(places), -1))
    if not family.takes_survival:
        scores["deviance"] = _deviance(problem, own)
    return scores | ({"slope": _slope(problem, own, linear[0], sample.size)} if family.labels is None else {})


def _of_amounts(sample: Sample, observed: Floats, mean: Floats) -> dict[str, Estimate]:
    """With several responses, each measure is the mean of theirs, as in scikit-learn."""
    total = sample.weights.sum()
    share, errors = sample.weights / total, np.square(observed - mean)
    centred = observed - observed[0]
    spreads = np.square(centred - share @ centred)
    error, spread = share @ errors, np.where(spreads.any(axis=0), share @ spreads, np.nan)
    of_r2 = (error / spread * spreads - errors) / spread
    of_rmse = (errors - error) / (2 * np.sqrt(np.where(error > 0, error, 1)))
    return {
        "r2": sample.estimate(float(np.mean(1 - error / spread)), of_r2.mean(axis=1) / total, "r2"),
        "rmse": sample.estimate(float(np.sqrt(error).mean()), of_rmse.mean(axis=1) / total, "positive"),
        "mae": sample.mean(np.abs(observed - mean).mean(axis=1), "positive"),
    }


def _deviance(problem: Problem, own: Predicted) -> Estimate:
    family = problem.family
    if family.classes and family.mean_labels:
        chances = own.mean[np.arange(len(own.y)), own.y.astype(np.intp)]
        deviances = -2 * np.log(np.maximum(chances, 1e-300))
    else:
        deviances = family.unit_deviances(own.y, own.weights, own.eta.T).reshape(len(own.y), -1).sum(axis=1)
    if family.takes_proportions and not np.array_equal(own.y, whole := problem.y[own.rows]):
        # Some of a row's trials are measured from the proportion of all of them, as the row is.
        saturated = family.eta_of(family.observed(whole))
        assert saturated is not None
        deviances = deviances - family.unit_deviances(own.y, own.weights, saturated)
    rows, member = np.unique(own.rows, return_inverse=True)
    weights = problem.weights[rows]
    sample = Sample.of_rows(problem, rows, weights, row_copies(family, weights))
    return sample.mean(np.bincount(member, own.weights * deviances) / weights, "positive")


def _partial_deviance(family: Cox, sample: Sample, own: Predicted, eta: Floats, offset: Floats) -> Estimate:
    """It grows with the risk sets, so its standard error is that of its distance from the null model's."""
    y, weights = own.y, own.weights
    if not (family.sample_size(y, weights) and np.isfinite(eta).all()):
        return Estimate(math.nan, math.nan, 0)
    gains = family.unit_deviances(y, weights, eta) - family.unit_deviances(y, weights, offset)
    return replace(sample.mean(gains, "positive"), value=family.deviance(y, weights, eta) / weights.sum())


def _slope(problem: Problem, own: Predicted, linear: Floats, size: float) -> Estimate:
    """The coefficient of the linear predictor in the family's own regression on it, if it has one."""
    family, y, weights, spread = problem.family, own.y, own.weights, float(np.std(linear))
    varies = 1e-10 * np.abs(own.eta).max() < spread < math.inf
    if not (varies and size > 2 and np.ptp(y, axis=0).any() and family.sample_size(y, weights)):
        return Estimate(math.nan, math.nan, 0)
    family, y, weights = family.tested_as(y, weights) if family.has_profile else (family, y, weights)
    column, terms = (linear - linear.mean()) / spread, Terms(np.arange(1), np.arange(2), np.arange(0))
    offset = problem.offsets().take(own.rows, axis=1)
    rows = Problem(as_design(column[:, None]), terms, family, y, weights, offset, family.has_intercept)
    model, separation = fit_unpenalised(rows, True, reestimate=False)
    if separation or not model.converged:
        return Estimate(math.nan, math.nan, 0)
    z = np.vstack([np.ones((int(rows.intercept), len(y))), column])
    eta, groups = eta_on(rows, model), groups_of(problem)
    inverse = np.linalg.pinv(model.family.score_slope(y, weights, eta, z), hermitian=True)[len(z) - 1]
    pulls = inverse @ unit_scores(
        model.family, y, weights, eta, z, None if groups is None else groups[own.rows], "HC3"
    )
    return Estimate(model.coef.item() / spread, float(pulls @ pulls) / spread**2, size - 1)
