"""From a search's fit to the coefficients that are reported."""

import math
from dataclasses import replace

import numpy as np

from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.view import ColumnView
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, warn
from l0reg.model import Model
from l0reg.options.priced import L0
from l0reg.options.settings import Settings
from l0reg.problem import Problem, Terms
from l0reg.solvers.active import Active
from l0reg.solvers.compression import compress
from l0reg.solvers.workspace import Workspace
from l0reg.tuning.ridges import guard_ridge

# A fit that exists has stopped moving when Newton's tolerance is tightened; one that runs off has not.
_DRIFT = 0.02
_MOST_NUISANCE_ROUNDS = 100
_MOST_ENTRIES_COPIED = 2**21


def report(problem: Problem, settings: Settings, model: Model, columns: Design) -> Model:
    """The maximum-likelihood fit in place of one under the slight ridge, where it exists; and the warnings.

    `columns` holds ``model.columns`` alone.
    """
    family, total = model.family, float(problem.weights.sum())
    guarded = settings.ridges is None and family.separable and model.ridge == guard_ridge(total)
    penalty = settings.penalty
    priced = penalty is not None and penalty.shrinks and (bool(model.alpha) or isinstance(penalty, L0))
    shrunken = len(model.terms) > 0 and (priced or (model.ridge > 0 and not guarded))
    if not shrunken:
        if not (model.polished and family.name == "gaussian"):
            model = _unpenalised(_restricted(problem, model, columns), settings, model)
        model = replace(model, unpenalised=not model.separated, ridge=model.ridge * model.separated)
    if model.separated:
        warn(
            SeparationWarning,
            "The selected terms separate the responses, so no maximum-likelihood fit exists. The "
            f"coefficients are those of a slight ridge ({model.ridge:.2g}), and have no p-values.",
        )
    elif not model.converged and not model.saturated:
        warn(ConvergenceWarning, "The solver stopped at its limit before it converged; the fit is its last.")
    if not family.free_scale:
        eta = model.intercept[:, None] + columns.times(model.coef)
        eta = eta if problem.offset is None else eta + problem.offset
        model.family.diagnose(problem.y, problem.weights, eta, len(model.columns) + problem.intercept)
    return model


def _restricted(problem: Problem, model: Model, columns: Design) -> Problem:
    """The problem that has only the model's terms."""
    terms = problem.terms
    spans = terms.starts[model.terms + 1] - terms.starts[model.terms]
    own = Terms(
        np.searchsorted(model.columns, terms.columns_of(model.terms)),
        np.concatenate([[0], np.cumsum(spans)]),
        np.searchsorted(model.columns, terms.kept),
    )
    return replace(problem, design=columns, terms=own, family=model.family)


def _unpenalised(problem: Problem, settings: Settings, model: Model) -> Model:
    n, k = problem.design.shape
    weights = problem.weights
    large = problem.family.name == "gaussian" and n * k > _MOST_ENTRIES_COPIED and n > 8 * k
    if isinstance(problem.design, ColumnView) and not large:
        problem = replace(problem, design=DenseDesign(problem.design.columns(np.arange(k)).T))
    (mean,), (variance,) = problem.design.moments(weights[None] / weights.sum())
    if large:
        problem = compress(problem, mean, variance)
    for _ in range(_MOST_NUISANCE_ROUNDS):
        workspace = Workspace(problem, mean, variance, settings.standardize)
        workspace.admit(np.arange(len(problem.terms)))
        fitted, separated = _maximum_likelihood(workspace)
        own = workspace.units.model(fitted.snapshot())
        if separated or not problem.family.has_nuisance:
            break
        eta = own.linear_predictor(problem.design.columns(own.columns), problem.offset)
        learned = problem.family.reestimate(problem.y, weights, eta, k + problem.intercept)
        if abs(math.log(learned.nuisance / problem.family.nuisance)) < 1e-9:
            break
        problem = replace(problem, family=learned)
    coef = np.zeros_like(model.coef)
    coef[:, own.columns] = own.coef
    return replace(
        model,
        coef=coef,
        intercept=own.intercept,
        family=own.family,
        ridge=own.ridge,
        deviance=own.deviance,
        converged=model.converged and own.converged,
        separated=separated,
    )


def _maximum_likelihood(workspace: Workspace) -> tuple[Active, bool]:
    """The fit on every term of the workspace, and whether it had to be a ridge fit."""
    terms, loss = workspace.working.terms, workspace.loss
    fitted = Active(workspace, 0.0).with_terms(terms).fitted(loss.quadratic)
    if loss.quadratic:
        return fitted, False
    before = fitted.linear_predictor()
    drift = np.abs(fitted.fitted(True).linear_predictor() - before)[:, workspace.share > 0].max()
    family = workspace.problem.family
    perfect = (
        family.separable and fitted.objective < 1e-10 * workspace.null.objective and not family.has_likelihood
    )
    if not (perfect or (family.has_likelihood and drift > _DRIFT)):
        return fitted, False
    return Active(workspace, guard_ridge(workspace.total)).with_terms(terms).fitted(True), True
