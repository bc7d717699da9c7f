"""The measures of a set of predictions and its calibration curve, with 95% intervals.

Standard errors are by the infinitesimal jackknife, as DeLong's are for the AUC. That needs each row's
influence on a measure, so the measures are worked out here and not by scikit-learn.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem, Terms
from l0reg.design.kinds import as_design
from l0reg.estimation.refit import eta_on, fit_unpenalised
from l0reg.estimation.sandwich import row_copies, unit_scores
from l0reg.families.classes import TwoClasses, area_under_curve
from l0reg.families.cox import Cox
from l0reg.inference.term_tests import critical_value
from l0reg.inference.validation.predictions import Predicted
from l0reg.utils.arrays import Bools, Floats, Ints

_MIN_GROUPS, _MAX_GROUPS = 3, 10  # of a calibration curve


@dataclass(frozen=True)
class Estimate:
    value: float
    variance: float
    size: float  # the independent observations behind it
    #: "share" lies in [0, 1], "positive" above 0, "r2" below 1, and "free" anywhere.
    bounds: str = "free"

    @classmethod
    def over_repeats(cls, repeats: Sequence["Estimate"]) -> "Estimate":
        """Repeats score the same rows, so they do not shrink the variance. Their disagreement adds to it."""
        defined = [own for own in repeats if not math.isnan(own.value)]
        if not defined:
            return repeats[0]
        values, variances, sizes = np.array([(own.value, own.variance, own.size) for own in defined]).T
        between = values.var(ddof=1) if len(values) > 1 else 0
        return cls(values.mean(), variances.mean() + between, sizes.mean(), defined[0].bounds)

    def interval(self) -> tuple[float, float]:
        value, critical = self.value, critical_value(0.05, max(self.size - 1, 1))
        if not (math.isfinite(value) and self.variance >= 0):
            return math.nan, math.nan
        if self.bounds == "share":
            # Wilson's interval, on the n trials that the variance implies. Without one mistake, n is `size`.
            p = min(max(value, 0), 1)
            c = critical**2 * (self.variance + self.size**-2) / (p * (1 - p) + 1 / self.size)  # t^2 / n
            centre, margin = (p + c / 2) / (1 + c), math.sqrt(c * p * (1 - p) + c**2 / 4) / (1 + c)
            return min(max(centre - margin, 0), p), max(min(centre + margin, 1), p)
        margin = critical * math.sqrt(self.variance)
        if self.bounds == "free":
            return value - margin, value + margin
        # The interval is symmetric in the logarithm of the distance from the bound.
        distance = value if self.bounds == "positive" else 1 - value
        factor = math.exp(min(margin / distance, 700)) if distance > 0 else 1
        near, far = distance / factor, distance * factor
        return (near, far) if self.bounds == "positive" else (1 - far, 1 - near)


_UNDEFINED = Estimate(math.nan, math.nan, 0)


@dataclass(frozen=True)
class _Sample:
    """Weighted observations, and the independent units (rows or clusters) that they belong to."""

    weights: Floats
    units: Ints
    copies: Floats  # of each unit, if its weight stands for so many independent ones

    @classmethod
    def of_rows(cls, problem: Problem, rows: Ints, weights: Floats, copies: Floats) -> "_Sample":
        if (groups := problem.row_groups) is None:
            return cls(weights, np.arange(len(rows)), copies)
        return cls(weights, groups[rows], np.ones(groups[rows].max() + 1))

    def within(self, chosen: Bools) -> "_Sample":
        return replace(self, weights=self.weights * chosen)

    @property
    def size(self) -> float:
        return float(self.copies[np.bincount(self.units, self.weights, len(self.copies)) > 0].sum())

    def estimate(self, value: float, slopes: Floats, bounds: str) -> Estimate:
        """With `slopes` = d value / d weights, a unit's influence is its sum of weight times slope."""
        by_row = np.where(self.weights > 0, self.weights * slopes, 0)
        influences = np.bincount(self.units, by_row, len(self.copies))
        size, squares = self.size, float(influences**2 @ (1 / np.maximum(self.copies, 1)))
        return Estimate(value, squares * size / (size - 1) if size > 1 else math.nan, size, bounds)

    def mean(self, values: Floats, bounds: str) -> Estimate:
        total = self.weights.sum()
        value = float(self.weights @ np.where(self.weights > 0, values, 0) / total)
        return self.estimate(value, (values - value) / total, bounds)


def _observations(problem: Problem, held: Predicted) -> tuple[_Sample, Ints, Floats]:
    """The observations, the place of each in `held`, and its response.

    With two classes, a row is two observations: its failures and its successes.
    """
    family, places = problem.family, np.arange(len(held.rows))
    counts = family.counts(held.y, held.weights)
    copies = np.ones(len(places)) if counts is None else counts[:, 0]
    sample = _Sample.of_rows(problem, held.rows, held.weights, copies)
    if not isinstance(family, TwoClasses):
        return sample, places, family.observed(held.y)
    places, outcomes = np.repeat(places, 2), family.outcomes(held.y, held.weights).ravel()
    if counts is not None and counts.shape[1] == 2:  # every trial is independent
        sample = _Sample.of_rows(problem, held.rows[places], outcomes, counts.ravel())
    else:
        sample = _Sample(outcomes, sample.units[places], sample.copies)
    return sample, places, np.tile([0.0, 1.0], len(held.rows))


def scores_of(problem: Problem, held: Predicted) -> dict[str, Estimate]:
    """`held` predicts rows of `problem`, whose family sets the deviance's scale or theta for every fold."""
    family, offset = problem.family, problem.offsets()[:, held.rows]
    sample, places, observed = _observations(problem, held)
    linear = held.eta.T - offset
    if held.empty.any():
        # Folds without a term count as tied. Their intercepts would rank backwards, each being low where its
        # held-out responses are high.
        linear[:, held.empty] = np.mean(linear[:, held.empty], axis=1, keepdims=True)
    ranked = np.where(held.empty, linear + offset, held.eta.T)
    if isinstance(family, Cox):
        scores = {
            "concordance": sample.estimate(*family.concordance(held.y, held.weights, ranked), "share"),
            "deviance": _partial_deviance(family, sample, held, ranked, offset),
        }
    elif isinstance(family, TwoClasses):
        area, slopes = area_under_curve(ranked[0], sample.weights.reshape(-1, 2))
        events = sample.mean(observed, "share").value
        # For an AUC near 1, Hanley and McNeil's variance is that of a proportion of so many trials.
        trials = max(4 * events * (1 - events) * sample.size, 1)
        scores = {
            "auc": replace(sample.estimate(area, slopes.ravel(), "share"), size=trials),
            "accuracy": sample.mean((held.eta[places, 0] > family.boundary()) == observed, "share"),
            "brier": sample.mean((held.mean[places] - observed) ** 2, "share"),
        }
    elif family.classes:
        scores = {"accuracy": sample.mean(1.0 * (held.mean.argmax(axis=1) == held.y), "share")}
    else:
        scores = _errors(sample, observed.reshape(len(places), -1), held.mean.reshape(len(places), -1))
    if not family.takes_survival:
        scores["deviance"] = _deviance(problem, held)
    if family.labels is None:
        scores["slope"] = _calibration_slope(problem, held, linear[0], sample.size)
    return scores


def _errors(sample: _Sample, observed: Floats, mean: Floats) -> dict[str, Estimate]:
    """R squared, RMSE and MAE. With several responses, each is the mean of theirs, as in scikit-learn."""
    total = sample.weights.sum()
    share, errors = sample.weights / total, np.square(observed - mean)
    shifted = observed - observed[0]  # so that a constant response has a variance of exactly 0
    deviations = np.square(shifted - share @ shifted)
    mse, variance = share @ errors, np.where(deviations.any(axis=0), share @ deviations, np.nan)
    r2_slopes = (mse / variance * deviations - errors) / variance
    rmse_slopes = (errors - mse) / (2 * np.sqrt(np.where(mse > 0, mse, 1)))
    return {
        "r2": sample.estimate(float(np.mean(1 - mse / variance)), r2_slopes.mean(axis=1) / total, "r2"),
        "rmse": sample.estimate(float(np.sqrt(mse).mean()), rmse_slopes.mean(axis=1) / total, "positive"),
        "mae": sample.mean(np.abs(observed - mean).mean(axis=1), "positive"),
    }


def _deviance(problem: Problem, held: Predicted) -> Estimate:
    """Over the sum of the weights. The parts of a row that several folds shared are put together again."""
    family, y = problem.family, held.y
    if family.classes and family.mean_labels:
        chances = held.mean[np.arange(len(y)), y.astype(np.intp)]
        deviances = -2 * np.log(np.maximum(chances, 1e-300))
    else:
        deviances = family.unit_deviances(y, held.weights, held.eta.T).reshape(len(y), -1).sum(axis=1)
    if family.takes_proportions and not np.array_equal(y, whole := problem.y[held.rows]):
        # For a part of a row's trials, the saturated model is still the proportion in the whole row.
        saturated = family.eta_of(family.observed(whole))
        assert saturated is not None
        deviances = deviances - family.unit_deviances(y, held.weights, saturated)
    rows, member = np.unique(held.rows, return_inverse=True)
    weights = problem.weights[rows]
    sample = _Sample.of_rows(problem, rows, weights, row_copies(family, weights))
    return sample.mean(np.bincount(member, held.weights * deviances) / weights, "positive")


def _partial_deviance(family: Cox, sample: _Sample, held: Predicted, eta: Floats, offset: Floats) -> Estimate:
    """It grows with the risk sets, so its standard error is that of its distance from the null model's."""
    y, weights = held.y, held.weights
    if not (family.sample_size(y, weights) and np.isfinite(eta).all()):
        return _UNDEFINED
    gains = family.unit_deviances(y, weights, eta) - family.unit_deviances(y, weights, offset)
    return replace(sample.mean(gains, "positive"), value=family.deviance(y, weights, eta) / weights.sum())


def _calibration_slope(problem: Problem, held: Predicted, linear: Floats, size: float) -> Estimate:
    """The coefficient in the family's own regression on the `linear` predictor, with its HC3 variance."""
    family, y, weights, spread = problem.family, held.y, held.weights, float(np.std(linear))
    varies = 1e-10 * np.abs(held.eta).max() < spread < math.inf
    if not (varies and size > 2 and np.ptp(y, axis=0).any() and family.sample_size(y, weights)):
        return _UNDEFINED
    if family.has_profile:
        family, y, weights = family.tested_as(y, weights)
    column, terms = (linear - linear.mean()) / spread, Terms(np.arange(1), np.arange(2), np.arange(0))
    offset = problem.offsets().take(held.rows, axis=1)
    regression = Problem(as_design(column[:, None]), terms, family, y, weights, offset, family.has_intercept)
    model, separation = fit_unpenalised(regression, True, reestimate=False)
    if separation or not model.converged:
        return _UNDEFINED
    z, eta = np.vstack([np.ones((int(regression.intercept), len(y))), column]), eta_on(regression, model)
    clusters = None if problem.row_groups is None else problem.row_groups[held.rows]
    bread = np.linalg.pinv(model.family.sandwich_information(y, weights, eta, z), hermitian=True)[len(z) - 1]
    influences = bread @ unit_scores(model.family, y, weights, eta, z, clusters, "HC3")
    return Estimate(model.coef.item() / spread, float(influences @ influences) / spread**2, size - 1)


def calibration_curve(problem: Problem, repeats: Sequence[Predicted], k: int, horizon: float) -> pd.DataFrame:
    """For the k-th class or response: what was predicted and observed in groups of like forecasts."""
    family = problem.family
    bounds = "share" if family.takes_labels else "free"
    forecasts, outcomes = defaultdict(list), defaultdict(list)  # by group, one for each repeat
    for held in repeats:
        sample, places, observed = _observations(problem, held)
        forecast = held.forecast.reshape(len(held.rows), -1)[places, k]
        sample = sample.within(np.isfinite(forecast))
        groups = _quantile_groups(forecast, sample)
        for group in np.unique(groups[sample.weights > 0]).tolist():
            members = sample.within(groups == group)
            forecasts[group].append(members.mean(forecast, "free").value)
            if isinstance(family, Cox):
                outcomes[group].append(_kaplan_meier_risk(family, held.y, members, horizon))
            else:
                outcomes[group].append(members.mean(observed.reshape(len(places), -1)[:, k], bounds))
    rows = []
    for group in forecasts:
        outcome = Estimate.over_repeats(outcomes[group])
        rows.append([np.mean(forecasts[group]), outcome.value, *outcome.interval()])
    return pd.DataFrame(sorted(rows), columns=["predicted", "observed", "lower", "upper"])


def _quantile_groups(forecast: Floats, sample: _Sample) -> Ints:
    """Each observation's group. The groups have equal weights, except that equal forecasts stay together."""
    count = min(max(round(math.sqrt(sample.size) / 2), _MIN_GROUPS), _MAX_GROUPS)
    ranks = np.unique(np.nan_to_num(forecast), return_inverse=True)[1]
    weights = np.bincount(ranks, sample.weights)
    groups = count * (np.cumsum(weights) - weights / 2) / (weights.sum() or 1)
    return np.minimum(groups, count - 1).astype(np.intp)[ranks]


def _kaplan_meier_risk(family: Cox, y: Floats, sample: _Sample, horizon: float) -> Estimate:
    """1 - S for S = prod(1 - h) up to the `horizon`, with Greenwood's variance S^2 sum h / (n (1 - h))."""
    times, at_risk, hazards = family.risk_table(y, sample.weights)
    at_risk, hazards = at_risk[times <= horizon], hazards[times <= horizon]
    survival = float(np.prod(1 - hazards))
    variance = survival**2 * float(np.sum(hazards / (at_risk * (1 - hazards)))) if survival else 0.0
    return Estimate(1 - survival, variance, sample.size, "share")
