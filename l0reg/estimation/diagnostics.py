"""Warnings that the chosen model may owe its terms to a wrong assumption about the data."""

import math

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.estimation.sandwich import unit_scores
from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, TuningWarning, warn
from l0reg.families.base import Family
from l0reg.families.response import are_whole
from l0reg.search.tuning.information import log_subsets
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import listed

# Whole weights look like exposures if the average amount would be repeated this many times, or if the
# residuals shrink with the weight by this many standard errors.
_UNLIKELY_COPIES, _EXPOSURE_Z = 4, 2.5
# The design effect is estimated from so many evenly spaced candidate columns, within so many entries.
_MAX_COLUMNS, _MAX_ENTRIES = 200, 2**22
# It is a high quantile over them: columns that are constant within a cluster suffer most, and may be few.
_EFFECT_QUANTILE = 0.9
# It counts if it is large enough to change choices, and exceeds 1 by this many of its standard errors.
_HARMLESS_EFFECT, _EFFECT_Z = 1.5, 4.0


def check_fit(training: Training) -> None:
    """Check the model that the criterion chose. Others of the path are known to lack terms."""
    _check_dispersion(training)
    _check_exposures(training)
    _check_clusters(training)
    _check_aliasing(training)


def _check_dispersion(training: Training) -> None:
    """Warn if counts vary more than the family allows, since the search then takes noise for signal."""
    problem, chosen = training.dataset.problem, training.model
    if not (chosen.family.if_overdispersed and chosen.converged):
        return

    def ratio_around(model: Model) -> float | None:
        df = len(model.columns) + problem.intercept
        return chosen.family.overdispersion(problem.y, problem.weights, training.eta_of(model), df)

    advice = f"Use family={' or '.join(map(repr, chosen.family.if_overdispersed))}"
    if ratio := ratio_around(chosen):
        warn(
            DataWarning,
            f"The counts are overdispersed: around this model their variance is {ratio:.3g} times what the "
            f"{chosen.family.name} family assumes. Unless the model lacks real terms, it takes noise for "
            f"signal and its standard errors are too small. {advice}.",
        )
    elif (cautious := _with_free_dispersion(training)) is not chosen and (ratio := ratio_around(cautious)):
        warn(
            DataWarning,
            f"The counts may be overdispersed: around the model of size {len(cautious.terms)} their variance "
            f"is {ratio:.3g} times what the family assumes, and the chosen model of size {len(chosen.terms)} "
            f"improves on it no more than noise of that variance would. {advice} to tell.",
        )


def _with_free_dispersion(training: Training) -> Model:
    """The model, no larger than the chosen one, that the path supports when the dispersion is left free.

    Among many candidates the search adds noise until what remains fits the family, so the chosen
    model's own residuals may show nothing.
    """
    problem, selection, chosen = training.dataset.problem, training.selection, training.model
    if not (chosen.unpenalised and len(chosen.terms) > 1):
        return chosen
    n, p = chosen.family.n_observations(problem.weights), len(problem.terms)
    smaller = [selection.models[row] for row in np.flatnonzero(selection.sizes < len(chosen.terms)).tolist()]
    reference = max([model.deviance for model in smaller], default=0)
    if not reference > chosen.deviance > 0:
        return chosen

    def scale_free_ebic(model: Model) -> float:
        df = len(model.columns)
        misfit = (n - df - 1) * math.log(max(model.deviance / reference, 1e-300))
        return misfit + df * math.log(n) + 2 * log_subsets(p, len(model.terms))

    return min([chosen, *smaller], key=scale_free_ebic)


def _check_exposures(training: Training) -> None:
    """Warn if whole weights look like exposures. Read as counts of rows, they overstate the evidence."""
    problem, family = training.dataset.problem, training.model.family
    if not (family.exponential_mean and (family.has_dispersion or family.has_nuisance)):
        return
    rows = problem.weights > 0
    y, weights = problem.y[rows], problem.weights[rows]
    if not (family.weights_are_counts and are_whole(weights) and weights.max() > 1):
        return
    if are_whole(y) and not family.takes_amounts:  # a frequency table of counts
        return
    with np.errstate(all="ignore"):  # a longer exposure has a smaller residual, and a repeated row does not
        deviances = family.unit_deviances(y, weights, training.eta[:, rows])
        z = np.corrcoef(np.sqrt(deviances), 1 / weights)[0, 1] * math.sqrt(len(y))
    if (copies := weights[y > 0].mean()) >= _UNLIKELY_COPIES or z > _EXPOSURE_Z:
        warn(
            DataWarning,
            f"The weights are whole numbers, so they are taken as counts of equal rows, {copies:.3g} on "
            "average, and not as exposures. If they are exposures, such as months or numbers of claims, that "
            "makes noise look real: pass weights / weights.mean().",
        )


def _check_clusters(training: Training) -> None:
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
    count = min(len(columns), _MAX_COLUMNS, max(_MAX_ENTRIES // eta.size, 5))
    z = problem.design.columns(np.sort(columns[np.linspace(0, len(columns) - 1, count).astype(np.intp)]))
    z = np.where(weights > 0, z - (z @ weights / weights.sum())[:, None], 0)
    eta, n_slopes = np.where(weights > 0, eta, 0), len(eta) * count
    with np.errstate(all="ignore"):
        by_cluster = unit_scores(family, y, weights, eta, z, problem.clusters, "HC0")[:n_slopes]
        by_row = unit_scores(family, y, weights, eta, z, None, "HC0")[:n_slopes]
        assumed = np.square(by_row).sum(axis=1)
        if family.takes_survival:  # the likelihood already allows for the dependence within a risk set
            assumed = np.maximum(assumed, family.information(y, weights, eta, z).diagonal())
        ratios = np.square(by_cluster).sum(axis=1) / assumed
    ratios = ratios[np.isfinite(ratios)]
    effect = float(np.quantile(ratios, _EFFECT_QUANTILE, method="higher")) if len(ratios) else 1.0
    standard_error = math.sqrt(2 / by_cluster.shape[1])
    return effect if effect > max(_HARMLESS_EFFECT, 1 + _EFFECT_Z * standard_error) else 1.0


def _check_aliasing(training: Training) -> None:
    """Warn of columns that the search could not tell apart, unless the model has and determines them all."""
    columns = training.selection.nearly_aliased
    if not columns:
        return
    if np.isin(columns, training.model.columns).all():
        covariance = training.statistics.covariance
        if covariance is not None and not np.isnan(covariance).any():
            return
    warn(
        DataWarning,
        f"The columns {listed([training.dataset.coding.column_names[j] for j in columns])} lie far from zero "
        "and are so nearly dependent that the search may miss what tells them apart. For powers of one "
        "variable use poly(x, degree), which is orthogonal, or centre the variable first.",
    )
