"""From a search's fit to the coefficients that are reported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.view import ColumnView
from l0reg.estimation.separation import Separation
from l0reg.estimation.unpenalised import fit_unpenalised, with_profile
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, warn
from l0reg.options.penalised import L0, MCP, SCAD
from l0reg.options.settings import Settings
from l0reg.search.tuning.ridges import guard_ridge
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import listed

# A linear predictor that varies less than this has not run off, so no penalised fit needs a test.
_MODERATE = 5.0


def report(
    problem: Problem, settings: Settings, model: Model, columns: Design, names: Callable[[Ints], list[Any]]
) -> Model:
    """The maximum-likelihood fit in place of one under the slight ridge, where it exists; and the warnings.

    `columns` holds ``model.columns`` alone, and `names` gives the terms that own some of the design's.
    """
    family, total = model.family, float(problem.weights.sum())
    guarded = settings.ridges is None and family.separable and model.ridge <= guard_ridge(total)
    penalty = settings.penalty
    penalised = penalty is not None and penalty.shrinks and (bool(model.alpha) or isinstance(penalty, L0))
    shrunken = len(model.terms) > 0 and (penalised or (model.ridge > 0 and not guarded))
    own, separation = _restricted(problem, model, columns), None
    if shrunken:
        model = with_profile(own, model)
    elif model.polished and family.least_squares:
        model = replace(model, unpenalised=True, ridge=0.0)
    else:
        model, separation = _unpenalised(own, settings, model)
    if not family.free_scale:
        eta = model.intercept[:, None] + columns.times(model.coef)
        extreme = not model.converged or np.ptp(eta) > _MODERATE or np.abs(eta).max() > 2 * _MODERATE
        if separation or (shrunken and extreme):
            model = _review_separation(problem, settings, model, columns, separation, names)
        if family.has_nuisance:  # the loss that the solvers saw may have left out a constant
            eta = eta if problem.offset is None else eta + problem.offset
            model = replace(model, deviance=model.family.deviance(problem.y, problem.weights, eta))
    if not (model.converged or model.separated):
        warn(ConvergenceWarning, "The solver stopped at its limit before it converged; the fit is its last.")
    return model


def _unpenalised(problem: Problem, settings: Settings, model: Model) -> tuple[Model, Separation | None]:
    own, separation = fit_unpenalised(problem, settings.standardize)
    model = replace(
        model,
        coef=own.coef,
        intercept=own.intercept,
        family=own.family,
        ridge=own.ridge,
        deviance=own.deviance,
        converged=model.converged and own.converged,
        unpenalised=not own.ridge,
        diverging=tuple(np.flatnonzero(separation.diverging).tolist())
        if separation and not own.ridge
        else (),
    )
    return model, separation


def _review_separation(
    problem: Problem,
    settings: Settings,
    model: Model,
    columns: Design,
    separation: Separation | None,
    names: Callable[[Ints], list[Any]],
) -> Model:
    """Warn of coefficients that run off. A penalty prevents that only for those it holds back."""

    def causes(terms: Ints) -> Ints | None:
        """The design's columns that separate, among the kept ones and those of `terms`."""
        own = np.union1d(problem.terms.kept, problem.terms.columns_of(terms))
        view = ColumnView(columns, np.searchsorted(model.columns, own))
        found = fit_unpenalised(_restricted(problem, replace(model, terms=terms, columns=own), view), True)[1]
        return None if found is None else own[found.columns]

    def opening(kind: str, own: Ints) -> str:
        return f"The {kind} separate the responses" + (f" ({listed(names(own))})" if len(own) else "")

    limit = "The other coefficients and their standard errors are those of the limit."
    if len(problem.terms.kept) and (found := causes(model.terms[:0])) is not None:
        message = (
            f"{opening('terms in keep', found)}, so no maximum-likelihood fit exists. They are never "
            "penalised, so the size of their coefficients is arbitrary. Take them out of keep."
        )
    elif separation is not None:
        message = f"{opening('selected terms', model.columns[separation.columns])}, so no maximum-likelihood "
        if model.unpenalised:
            message += f"fit exists. Some coefficients run off, and have no standard errors. {limit}"
        else:
            message += (
                f"fit exists. The coefficients are those of a slight ridge ({model.ridge:.2g}), and have no "
                "p-values."
            )
    else:
        loose = _unshrunken(problem, settings, model, columns)
        found = model.columns if model.saturated else causes(loose) if len(loose) else None
        if found is None:
            return model
        message = (
            f"{opening('selected terms', found)}, and the penalty does not hold their coefficients back, so "
            "the objective has no minimum. A positive ridge gives it one."
        )
    warn(SeparationWarning, message)
    return replace(model, separated=True)


def _unshrunken(problem: Problem, settings: Settings, model: Model, columns: Design) -> Ints:
    """The model's terms that have no penalty, or lie where MCP or SCAD is flat."""
    penalty, given = settings.penalty, problem.penalty_factors
    factors = np.ones(len(model.terms)) if given is None else given[model.terms]
    if model.ridge or not isinstance(penalty, MCP | SCAD):
        return model.terms[(factors == 0) & (not model.ridge)]
    share, flat = problem.weights / problem.weights.sum(), []
    for term, factor in zip(model.terms, factors, strict=True):
        own = np.searchsorted(model.columns, problem.terms.columns_of(np.array([term])))
        square = np.square(model.coef[:, own]).sum()
        if settings.standardize or len(own) > 1:
            part = model.coef[:, own] @ columns.columns(own)
            if problem.centred:
                part -= (part @ share)[:, None]
            square = (np.square(part) @ share).sum()
        flat.append(square >= len(own) * (penalty.gamma * factor * (model.alpha or 0)) ** 2)
    return model.terms[flat]


def _restricted(problem: Problem, model: Model, columns: Design) -> Problem:
    """The problem that has only the model's terms."""
    return replace(problem.restricted(model.terms, model.columns, columns), family=model.family)
