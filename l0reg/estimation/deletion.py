"""Tests of whole terms by refitting without them, as R's ``drop1`` has them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.estimation.newton import damped_inverse
from l0reg.estimation.refit import eta_on, fit_unpenalised
from l0reg.estimation.statistics import basis_of
from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, warn
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index

#: Degrees of freedom, a statistic, and its p-value.
Test = tuple[int, float, float]

# A term that moves the linear predictor less than this leaves the likelihood close to a quadratic.
_FAR = 3.0
# Wald's test has collapsed if it is not this clear, and the likelihood ratio's p-value is so much smaller.
_CLEAR, _SMALLER = 1e-4, 0.01


def table_of(tests: dict[Any, Test]) -> pd.DataFrame:
    values = np.reshape(list(tests.values()), (-1, 3))
    table = pd.DataFrame(values, as_index(tests).rename("term"), ["df", "statistic", "pvalue"])
    return table.astype({"df": np.intp})


def residual_squares(residuals: Floats, target: Floats, y: Floats, share: Floats) -> Floats:
    """m x m, with a floor that keeps the rounding errors of a perfect fit from counting as evidence."""
    floor = 1e-14 * np.square(target) @ share + 1e-28 * np.square(y.T) @ share + 1e-300
    errors = (residuals * share) @ residuals.T
    return errors + np.diag(floor + 1e-12 * np.diag(errors))


def log_wilks(whole: Floats, without: Floats) -> float:
    """Minus the logarithm of Wilks' lambda, from the `residual_squares` of two fits."""
    return max(np.linalg.slogdet(np.linalg.solve(whole, without))[1], 0)


def wilks_test(log_ratio: float, m: int, q: int, df: float) -> Test:
    """Rao's F for q columns and m responses, given minus the logarithm of Wilks' lambda."""
    if df < m:
        return m * q, math.nan, 1.0
    power = math.sqrt((m * m * q * q - 4) / (m * m + q * q - 5)) if m * q > 2 else 1.0
    below = (df - (m - q + 1) / 2) * power - (m * q - 2) / 2
    ratio = math.expm1(min(log_ratio / power, 700)) * below / (m * q)
    return m * q, ratio, float(scipy.special.fdtrc(m * q, below, ratio))


def chi_square_tail(statistic: float, count: int, df: float = math.inf) -> float:
    """By the F distribution, if the dispersion was estimated on `df` degrees of freedom."""
    if df == math.inf:
        return float(scipy.special.chdtrc(count, max(statistic, 0)))
    return float(scipy.special.fdtrc(count, df, max(statistic, 0) / count))


class Deletions:
    """The model's terms without a penalty, and each fit that lacks one of them."""

    def __init__(self, training: Training) -> None:
        self.problem, self.units = training.unconstrained("drop1()"), training.units()
        self.training = training
        if not self.problem.family.has_likelihood:
            raise ValueError(
                f"drop1() needs a likelihood, which the {self.problem.family.name} family lacks."
            )
        whole = training.without_penalty(self.problem)
        self._family, self._rank = whole.family, basis_of(self.problem, True)[1]
        self._misfit = _misfit(self.problem, whole)

    def droppable(self) -> list[Any]:
        """A term stays while an interaction contains it: its test would depend on the other's origin."""
        coding, columns = self.training.dataset.coding, self.training.model.columns
        variables = {
            label: {frozenset(coding.variables(column)) for column in columns[own].tolist()}
            for label, own in self.units.items()
        }
        products = [(label, term) for label, terms in variables.items() for term in terms if len(term) > 1]
        return [
            label
            for label, terms in variables.items()
            if not any(term < product for term in terms for other, product in products if other != label)
        ]

    def test(self, label: Any) -> Test:
        family, y, weights = self._family, self.problem.y, self.problem.weights
        smaller = self.problem.of_spans([own for other, own in self.units.items() if other != label])
        aliased = self._rank < self.problem.design.shape[1] + self.problem.intercept
        count = self._rank - basis_of(smaller, True)[1] if aliased else len(self.units[label])
        n = family.sample_size(y, weights)
        spare = n - self._rank if family.has_dispersion else math.inf
        if count <= 0 or spare <= 0:
            return max(count, 0) * family.n_predictors, math.nan, math.nan
        without = _misfit(smaller, fit_unpenalised(replace(smaller, family=family), True, False, False)[0])
        if family.least_squares:
            return wilks_test(log_wilks(self._misfit, without), family.n_predictors, count, spare)
        statistic = max(without - self._misfit, 0)
        count *= family.n_predictors
        if not family.has_dispersion:
            return count, statistic, chi_square_tail(statistic, count)
        statistic /= max(self._misfit / spare, 1e-14 * family.deviance_unit)
        return count, statistic / count, chi_square_tail(statistic, count, spare)


def _misfit(problem: Problem, model: Model) -> Any:
    """The deviance; for least squares, `residual_squares`."""
    if not model.family.least_squares:
        return model.family.deviance(problem.y, problem.weights, eta_on(problem, model))
    y, share = problem.y, problem.weights / problem.weights.sum()
    target = y.T - problem.offsets()
    return residual_squares(y.T - eta_on(problem, model), target - (target @ share)[:, None], y, share)


def drop_each(training: Training) -> pd.DataFrame:
    deletions = Deletions(training)
    labels, tests = deletions.droppable(), {}
    warn_of_clusters(training, "drop1()")
    with progress.bar(training.settings.progress, "Dropping", " terms", len(labels)):
        for label in labels:
            tests[label] = deletions.test(label)
            progress.advance()
    return table_of(tests)


def warn_of_clusters(training: Training, member: str) -> None:
    if training.dataset.problem.clusters is not None or training.sandwich:
        warn(
            DataWarning,
            f"{member} uses the model's own variance and takes the rows as independent. Unlike the summary's "
            "sandwich, it allows for neither clusters nor a wrong variance.",
        )


def collapsed_terms(training: Training) -> dict[Any, tuple[float, float]]:
    """Terms whose Wald test hides what the likelihood ratio shows, with the p-values of both.

    Near separation a standard error grows faster than its coefficient (Hauck and Donner, "Wald's test as
    applied to hypotheses in logit analysis").
    """
    model, statistics, problem = training.model, training.statistics, training.dataset.problem
    covariance, family = statistics.covariance, model.family
    if covariance is None or family.free_scale or statistics.sandwich or statistics.at_bound:
        return {}
    slopes, suspects = family.as_params(model.coef), dict[Any, float]()
    firsts = np.arange(len(slopes))[:, None] * (len(model.columns) + problem.intercept) + problem.intercept
    for label, own in training.units().items():
        places = (firsts + own).ravel()
        wald = _wald_pvalue(slopes[:, own].ravel(), covariance, places)
        if wald > _CLEAR:
            part = ColumnView(training.columns(), own).times(slopes[:, own])[:, problem.weights > 0]
            suspects |= {label: wald} if np.ptp(part, axis=1).max() > _FAR else {}
    if not suspects:
        return {}
    deletions = Deletions(training)
    both = {
        label: (suspects[label], deletions.test(label)[2])
        for label in deletions.droppable()
        if label in suspects
    }
    return {label: (wald, ratio) for label, (wald, ratio) in both.items() if ratio < _SMALLER * wald}


def _wald_pvalue(estimates: Floats, covariance: Floats, places: Ints) -> float:
    """Of all the `estimates` at once, or of one that is clear alone. NaN if some have no standard error."""
    errors = np.sqrt(covariance.diagonal()[places])
    if not (errors > 0).all():
        return math.nan
    ratios = estimates / errors
    if (alone := chi_square_tail(np.square(ratios).max(), 1)) <= _CLEAR:
        return alone
    correlation = covariance[np.ix_(places, places)] / np.outer(errors, errors)
    return chi_square_tail(float(ratios @ damped_inverse(correlation, 1e-12) @ ratios), len(places))
