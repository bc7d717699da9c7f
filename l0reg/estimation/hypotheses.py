"""Tests of whole terms in a fixed model: R's ``drop1`` and ``cox.zph``, and a check on Wald's test."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.estimation.covariance import MAX_COEFFICIENTS
from l0reg.estimation.refit import damped_inverse, eta_on, fit_unpenalised
from l0reg.estimation.statistics import MAX_DENSE_ENTRIES, basis_of
from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, warn
from l0reg.families.cox import Cox
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index, unused_name

#: Degrees of freedom, a statistic, and its p-value.
Test = tuple[int, float, float]

# If a term moves the linear predictor less than this, the log-likelihood is close to a quadratic in it.
_LARGE_EFFECT = 3.0
# Wald's test has collapsed if its p-value exceeds the first, and the likelihood ratio's is this share of it.
_DECISIVE_PVALUE, _COLLAPSED_RATIO = 1e-4, 0.01
# For standardised columns, information below this share of the largest is rounding error.
_MIN_INFORMATION = 1e-9


def chi_square_tail(statistic: float, count: int, df: float = math.inf) -> float:
    """The p-value on `count` degrees of freedom; an F test's, if the dispersion was estimated on `df`."""
    if df == math.inf:
        return float(scipy.special.chdtrc(count, max(statistic, 0)))
    return float(scipy.special.fdtrc(count, df, max(statistic, 0) / count))


def residual_squares(residuals: Floats, target: Floats, y: Floats, share: Floats) -> Floats:
    """The mean products of residuals (m x m). A floor stops rounding in a perfect fit from being evidence."""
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
    denominator_df = (df - (m - q + 1) / 2) * power - (m * q - 2) / 2
    ratio = math.expm1(min(log_ratio / power, 700)) * denominator_df / (m * q)
    return m * q, ratio, float(scipy.special.fdtrc(m * q, denominator_df, ratio))


class _Deletions:
    """Compares the model's unpenalised fit with each fit that lacks one of its terms."""

    def __init__(self, training: Training) -> None:
        self._problem, self._places = training.unconstrained("drop1()"), training.term_places()
        if not training.model.family.has_likelihood:
            name = training.model.family.name
            raise ValueError(f"drop1() needs a likelihood, which the {name} family lacks.")
        whole = training.without_penalty(self._problem)
        self._family, self._rank = whole.family, basis_of(self._problem, True)[1]
        self._misfit = _misfit(self._problem, whole)

        coding, columns = training.dataset.coding, training.model.columns
        variables = {
            label: {frozenset(coding.variables(column)) for column in columns[own].tolist()}
            for label, own in self._places.items()
        }
        products = [(label, term) for label, terms in variables.items() for term in terms if len(term) > 1]
        #: A term that an interaction contains is not tested: the answer would depend on the other's origin.
        self.droppable = [
            label
            for label, terms in variables.items()
            if not any(term < product for term in terms for other, product in products if other != label)
        ]

    def test(self, label: Any) -> Test:
        problem, family = self._problem, self._family
        smaller = problem.of_spans([own for other, own in self._places.items() if other != label])
        aliased = self._rank < problem.design.shape[1] + problem.intercept
        count = self._rank - basis_of(smaller, True)[1] if aliased else len(self._places[label])
        n = family.sample_size(problem.y, problem.weights)
        df_resid = n - self._rank if family.has_dispersion else math.inf
        if count <= 0 or df_resid <= 0:
            return max(count, 0) * family.n_predictors, math.nan, math.nan
        fit, _ = fit_unpenalised(replace(smaller, family=family), True, diagnose=False, reestimate=False)
        without = _misfit(smaller, fit)
        if family.least_squares:
            return wilks_test(log_wilks(self._misfit, without), family.n_predictors, count, df_resid)
        statistic = max(without - self._misfit, 0)
        count *= family.n_predictors
        if not family.has_dispersion:
            return count, statistic, chi_square_tail(statistic, count)
        statistic /= max(self._misfit / df_resid, 1e-14 * family.deviance_unit)
        return count, statistic / count, chi_square_tail(statistic, count, df_resid)


def _misfit(problem: Problem, model: Model) -> Any:
    """The deviance; for least squares, `residual_squares`."""
    if not model.family.least_squares:
        return model.family.deviance(problem.y, problem.weights, eta_on(problem, model))
    y, share = problem.y, problem.weights / problem.weights.sum()
    target = y.T - problem.offsets()
    return residual_squares(y.T - eta_on(problem, model), target - (target @ share)[:, None], y, share)


def deletion_tests(training: Training) -> pd.DataFrame:
    deletions, tests = _Deletions(training), {}
    _warn_of_clusters(training, "drop1()")
    with progress.bar(training.settings.progress, "Dropping", " terms", len(deletions.droppable)):
        for label in deletions.droppable:
            tests[label] = deletions.test(label)
            progress.advance()
    return _table(tests)


def collapsed_terms(training: Training) -> dict[Any, tuple[float, float]]:
    """Terms whose Wald test hides what the likelihood ratio shows, with the p-values of both.

    Near separation a standard error grows faster than its coefficient (Hauck and Donner, "Wald's test as
    applied to hypotheses in logit analysis").
    """
    model, statistics, problem = training.model, training.statistics, training.dataset.problem
    covariance, family = statistics.covariance, model.family
    if covariance is None or family.free_scale or statistics.sandwich or statistics.at_bound:
        return {}
    slopes, suspects = family.as_params(model.coef), {}
    firsts = np.arange(len(slopes))[:, None] * (len(model.columns) + problem.intercept) + problem.intercept
    for label, own in training.term_places().items():
        wald = _wald_pvalue(slopes[:, own].ravel(), covariance, (firsts + own).ravel())
        if wald > _DECISIVE_PVALUE:
            effect = ColumnView(training.columns(), own).times(slopes[:, own])[:, problem.weights > 0]
            if np.ptp(effect, axis=1).max() > _LARGE_EFFECT:
                suspects[label] = wald
    if not suspects:
        return {}
    deletions = _Deletions(training)
    ratios = {label: deletions.test(label)[2] for label in deletions.droppable if label in suspects}
    return {
        label: (suspects[label], p) for label, p in ratios.items() if p < _COLLAPSED_RATIO * suspects[label]
    }


def _wald_pvalue(estimates: Floats, covariance: Floats, places: Ints) -> float:
    """The joint test of the `estimates`, unless one is decisive alone. NaN if some have no standard error."""
    errors = np.sqrt(covariance.diagonal()[places])
    if not (errors > 0).all():
        return math.nan
    ratios = estimates / errors
    if (alone := chi_square_tail(np.square(ratios).max(), 1)) <= _DECISIVE_PVALUE:
        return alone
    correlation = covariance[np.ix_(places, places)] / np.outer(errors, errors)
    return chi_square_tail(float(ratios @ damped_inverse(correlation, 1e-12) @ ratios), len(places))


def proportionality_tests(training: Training, family: Cox) -> pd.DataFrame:
    """Score tests for adding x g(t) to a Cox model, where g is one less the Kaplan-Meier curve before t."""
    k = len(training.model.columns)
    if not k:
        raise ValueError("proportional_hazards() has nothing to test: the model has no terms.")
    problem = training.unconstrained("proportional_hazards()")
    if math.prod(problem.design.shape) > MAX_DENSE_ENTRIES or k > MAX_COEFFICIENTS:
        raise ValueError(
            f"proportional_hazards() is not computed for {k:,} columns on so many rows. "
            "Make a factor of many levels a stratum."
        )
    _warn_of_clusters(training, "proportional_hazards()")
    y, weights = problem.y, problem.weights
    eta = eta_on(problem, training.without_penalty(problem))
    mean, variance = problem.moments()
    z = problem.design.columns(np.arange(k)) - mean[:, None]
    z *= (weights > 0) / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]

    times, _, hazards = family.risk_table(y, weights)
    failed = 1 - np.append(1, np.cumprod(1 - hazards))
    # The tests depend on neither the scale nor the origin of g, and the loss needs it to be positive.
    g = 1 + failed[np.searchsorted(times, y[:, 0])] / (failed[-2] or 1)
    # These are the score Uj and the information Ij of z when each event time has the weight g^j.
    loss, scores, blocks = family.loss(y, weights, eta), [], []
    for power in range(3):
        expected = weights.sum() * loss.derivatives_at(0 * eta)[2]
        scores.append(z @ (weights * y[:, 1] * g**power - expected))
        blocks.append(weights.sum() * loss.hessian_at(0 * eta, z))
        loss.weigh_times(g)

    def inverse_root(information: Floats) -> Floats:
        """R, with R R' the inverse of the information in the directions that the data inform."""
        values, directions = np.linalg.eigh(information)
        return directions[:, values > floor] / np.sqrt(values[values > floor])

    # Adjusted for the fitted coefficients, the score is U1 - I1 I0^-1 U0, with variance I2 - I1 I0^-1 I1.
    floor = _MIN_INFORMATION * np.abs(blocks[0]).max()
    root = inverse_root(blocks[0])
    explained = blocks[1] @ root
    score, information = scores[1] - explained @ (scores[0] @ root), blocks[2] - explained @ explained.T

    places, tests = training.term_places(), {}
    for label, own in (places | {unused_name("GLOBAL", places): np.arange(k)}).items():
        whitened = score[own] @ inverse_root(information[np.ix_(own, own)])
        statistic = float(whitened @ whitened) if len(whitened) else math.nan
        tests[label] = len(whitened), statistic, chi_square_tail(statistic, len(whitened))
    return _table(tests)


def _warn_of_clusters(training: Training, member: str) -> None:
    if training.dataset.problem.clusters is not None or training.sandwich:
        warn(
            DataWarning,
            f"{member} uses the model's own variance and takes the rows as independent. Unlike the summary's "
            "sandwich, it allows for neither clusters nor a wrong variance.",
        )


def _table(tests: dict[Any, Test]) -> pd.DataFrame:
    values = np.reshape(list(tests.values()), (-1, 3))
    table = pd.DataFrame(values, as_index(tests).rename("term"), ["df", "statistic", "pvalue"])
    return table.astype({"df": np.intp})
