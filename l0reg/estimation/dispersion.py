"""Scatter that the model takes for signal: overdispersion, and exposures that were read as counts of rows."""

import math

import numpy as np

from l0reg.core.model import Model
from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, warn
from l0reg.families.response import are_whole
from l0reg.search.tuning.information import log_subsets

# An amount is seldom met this many times.
_UNLIKELY_COPIES = 4
_CLEAR = 2.5  # standard errors


def review_dispersion(training: Training) -> None:
    """Test the chosen model. Any other of the path, or an unfinished one, is known to lack terms."""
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


def review_exposures(training: Training) -> None:
    """Beside amounts or rates, whole weights may be exposures. As counts they overstate the evidence."""
    problem, family = training.dataset.problem, training.model.family
    if not (family.exponential_mean and (family.has_dispersion or family.has_nuisance)):
        return
    rows = problem.weights > 0
    y, weights = problem.y[rows], problem.weights[rows]
    if not (family.weights_are_counts and are_whole(weights) and weights.max() > 1):
        return
    if are_whole(y) and not family.takes_amounts:  # a table of counts
        return
    with np.errstate(all="ignore"):  # a longer exposure has less scatter, and a repeated row does not
        scatter = family.unit_deviances(y, weights, training.eta[:, rows])
        evidence = np.corrcoef(np.sqrt(scatter), 1 / weights)[0, 1] * math.sqrt(len(y))
    if (copies := weights[y > 0].mean()) >= _UNLIKELY_COPIES or evidence > _CLEAR:
        warn(
            DataWarning,
            f"The weights are whole numbers, so they are taken as counts of equal rows, {copies:.3g} on "
            "average, and not as exposures. If they are exposures, such as months or numbers of claims, that "
            "makes noise look real: pass weights / weights.mean().",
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
