"""Overdispersion that a Poisson search has hidden by selecting noise."""

import math

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.exceptions import DataWarning, warn
from l0reg.families.poisson import Poisson, overdispersion
from l0reg.model import Model
from l0reg.results.training import Training


def review_dispersion(training: Training) -> None:
    """Test the model that the path supports when the dispersion is left free.

    Among many candidates the search adds noise until what remains looks Poisson, so the chosen
    model's own residuals, which `Poisson.diagnose` tests, may show nothing.
    """
    problem, selection, chosen = training.dataset.problem, training.selection, training.model
    if not (isinstance(chosen.family, Poisson) and chosen.unpenalised and len(chosen.terms) > 1):
        return
    n, p = float(problem.weights.sum()), len(problem.terms)
    smaller = [selection.models[row] for row in np.flatnonzero(selection.sizes < len(chosen.terms)).tolist()]
    reference = max([model.deviance for model in smaller], default=0)
    if not reference > chosen.deviance > 0:
        return

    def scale_free_ebic(model: Model) -> float:
        k, df = len(model.terms), len(model.columns)
        subsets = (
            scipy.special.gammaln(p + 1) - scipy.special.gammaln(k + 1) - scipy.special.gammaln(p - k + 1)
        )
        return (
            (n - df - 1) * math.log(max(model.deviance / reference, 1e-300)) + df * math.log(n) + 2 * subsets
        )

    def ratio_around(model: Model) -> float | None:
        eta = training.predictor_of(model).linear(training.held.view(model.columns), problem.offset)
        return overdispersion(problem.y, problem.weights, eta, len(model.columns) + problem.intercept)

    cautious = min([chosen, *smaller], key=scale_free_ebic)
    if cautious is not chosen and (ratio := ratio_around(cautious)) and not ratio_around(chosen):
        warn(
            DataWarning,
            f"The counts may be overdispersed: around the model of size {len(cautious.terms)} their variance "
            f"is {ratio:.3g} times their mean, and the chosen model of size {len(chosen.terms)} improves on "
            "it no more than noise of that variance would. Use family='negbin' to tell.",
        )
