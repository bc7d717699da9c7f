"""From a search's fit to the coefficients that are reported."""

import math
from dataclasses import replace

import numpy as np

from l0reg.arrays import Ints
from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.view import ColumnView
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, warn
from l0reg.model import Model
from l0reg.options.priced import L0, MCP, SCAD
from l0reg.options.settings import Settings
from l0reg.problem import Problem, Terms
from l0reg.separation import separates, unpenalised_fit
from l0reg.solvers.absorbed import FactorWorkspace, large_factor
from l0reg.solvers.compression import compress
from l0reg.solvers.workspace import Workspace
from l0reg.tuning.ridges import guard_ridge

# A linear predictor that varies less than this has not run off, so no penalised fit needs a test.
_MODERATE = 5.0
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
    if not family.free_scale:
        eta = model.intercept[:, None] + columns.times(model.coef)
        extreme = not model.converged or np.ptp(eta) > _MODERATE or np.abs(eta).max() > 2 * _MODERATE
        if model.separated or (shrunken and extreme):
            model = _review_separation(problem, settings, model, columns, shrunken)
        eta = eta if problem.offset is None else eta + problem.offset
        model.family.diagnose(problem.y, problem.weights, eta, len(model.columns) + problem.intercept)
    if not (model.converged or model.separated):
        warn(ConvergenceWarning, "The solver stopped at its limit before it converged; the fit is its last.")
    return model


def _review_separation(
    problem: Problem, settings: Settings, model: Model, columns: Design, shrunken: bool
) -> Model:
    """Warn of coefficients that run off. A penalty prevents that only for those it holds back."""

    def runs_off(terms: Ints) -> bool:
        return separates(_restricted(problem, replace(model, terms=terms), columns))

    if len(problem.terms.kept) and runs_off(model.terms[:0]):
        message = (
            "The terms in keep separate the responses, so no maximum-likelihood fit exists. They are never "
            "penalised, so the size of their coefficients is arbitrary. Take them out of keep."
        )
    elif not shrunken:
        message = (
            "The selected terms separate the responses, so no maximum-likelihood fit exists. The "
            f"coefficients are those of a slight ridge ({model.ridge:.2g}), and have no p-values."
        )
    elif model.saturated or (
        len(loose := _unshrunken(problem, settings, model, columns)) and runs_off(loose)
    ):
        message = (
            "The selected terms separate the responses, and the penalty does not hold their coefficients "
            "back, so the objective has no minimum. A positive ridge gives it one."
        )
    else:
        return model
    warn(SeparationWarning, message)
    return replace(model, separated=True)


def _unshrunken(problem: Problem, settings: Settings, model: Model, columns: Design) -> Ints:
    """The model's terms that lie where MCP or SCAD is flat."""
    penalty = settings.penalty
    if model.ridge or not isinstance(penalty, MCP | SCAD):
        return model.terms[:0]
    share, flat = problem.weights / problem.weights.sum(), []
    for term in model.terms:
        own = np.searchsorted(model.columns, problem.terms.columns_of(np.array([term])))
        square = np.square(model.coef[:, own]).sum()
        if settings.standardize or len(own) > 1:
            part = model.coef[:, own] @ columns.columns(own)
            if problem.intercept or not problem.family.has_intercept:
                part -= (part @ share)[:, None]
            square = (np.square(part) @ share).sum()
        flat.append(square >= len(own) * (penalty.gamma * (model.alpha or 0)) ** 2)
    return model.terms[flat]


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
    factor = large_factor(problem)
    large = not factor and problem.family.name == "gaussian" and n * k > _MOST_ENTRIES_COPIED and n > 8 * k
    if isinstance(problem.design, ColumnView) and not (large or factor):
        problem = replace(problem, design=DenseDesign(problem.design.columns(np.arange(k)).T))
    (mean,), (variance,) = problem.design.moments(weights[None] / weights.sum())
    if large:
        problem = compress(problem, mean, variance)
    for _ in range(_MOST_NUISANCE_ROUNDS):
        scaling = mean, variance, settings.standardize
        workspace = FactorWorkspace(problem, factor, *scaling) if factor else Workspace(problem, *scaling)
        workspace.admit(np.arange(len(problem.terms)))
        fitted, separated = unpenalised_fit(workspace)
        if separated:
            fitted = workspace.with_every_term(guard_ridge(workspace.total)).fitted(True)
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
