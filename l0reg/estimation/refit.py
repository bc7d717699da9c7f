"""From a search's fit to the coefficients that are reported: the maximum-likelihood refit, if it exists."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from l0reg.core.model import Model, linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.view import ColumnView
from l0reg.estimation.separation import Separation, find_separation
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, warn
from l0reg.families.base import Family, alternate
from l0reg.families.gaussian import Gaussian
from l0reg.families.loss import Loss
from l0reg.options.penalised import L0, MCP, SCAD
from l0reg.options.settings import Settings
from l0reg.search.tuning.tuner import guard_ridge, least_tuned_ridge
from l0reg.solvers.state.compression import compress
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.scaling import heavy_tailed
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import listed

# If the linear predictor varies less than this, a penalised fit has not run off and needs no test.
_MODERATE_RANGE = 5.0
# A Newton step that moves every row less than 1 proves that the fit exists. This leaves room for rounding.
_DRIFT = 0.02
# Beside heavy-tailed columns, a row's move counts for less once its linear predictor exceeds this.
_LARGE_ETA = 100.0
# Below this share of the null model's loss there is none left to lower, and Newton's steps prove nothing.
_ZERO_LOSS = 1e-9
_NUISANCE_TOLERANCE, _MAX_NUISANCE_ROUNDS = 1e-9, 100
_MAX_ENTRIES_COPIED = 2**21
# Each recentring lets Newton's method get past outliers of one more order of magnitude.
_RECENTRINGS = 3
_MAX_NEWTON_STEPS = 200


def reported_model(
    problem: Problem, settings: Settings, model: Model, columns: Design, names: Callable[[Ints], list[Any]]
) -> Model:
    """The search's `model`, refitted unless a penalty or ridge shrinks it. Any warnings are given here.

    `columns` holds ``model.columns`` alone, and `names` gives the terms that own some of the design's.
    """
    family, penalty, total = model.family, settings.penalty, float(problem.weights.sum())
    penalised = penalty is not None and penalty.shrinks and (bool(model.alpha) or isinstance(penalty, L0))
    # Classes are searched under a slight ridge, which only guards against separation.
    guarded = settings.ridges is None and family.separable and model.ridge <= guard_ridge(total)
    shrunken = len(model.terms) > 0 and (penalised or (model.ridge > 0 and not guarded))
    # Counts and events are tuned from a slight ridge if any candidate needs it, which this model may not.
    slightest = settings.ridges is None and model.ridge == least_tuned_ridge(family, total)
    may_drop_ridge = slightest and shrunken and not (penalised or family.separable)

    own, separation = restricted_to(problem, model, columns), None
    if may_drop_ridge and (refitted := _refitted(own, settings, model))[1] is None:
        model, shrunken = refitted[0], False
    elif shrunken:
        model = _with_cut_points(own, model)
    elif model.polished and family.least_squares:
        model = replace(model, unpenalised=True, ridge=0.0)
    else:
        model, separation = _refitted(own, settings, model)
    if not family.free_scale:
        eta = model.intercept[:, None] + columns.times(model.coef)
        extreme = np.ptp(eta) > _MODERATE_RANGE or np.abs(eta).max() > 2 * _MODERATE_RANGE
        if separation or (shrunken and (extreme or not model.converged)):
            model = _check_separation(problem, settings, model, columns, separation, names)
        if family.has_nuisance:  # the loss that the solvers saw may have left out a constant
            eta = eta if problem.offset is None else eta + problem.offset
            model = replace(model, deviance=model.family.deviance(problem.y, problem.weights, eta))
    if not (model.converged or model.separated):
        warn(ConvergenceWarning, "The solver stopped at its limit before it converged; the fit is its last.")

    if problem.summarised:  # everything has mean zero, so any other intercept is rounding error
        model = replace(model, intercept=np.zeros(1))
    if problem.bounds is not None:  # the change of units can round a coefficient off its bound
        for ends in problem.bounds[:, model.columns]:
            model = replace(model, coef=np.where(np.isclose(model.coef, ends, 1e-9, 0), ends, model.coef))
    return model


def _refitted(problem: Problem, settings: Settings, model: Model) -> tuple[Model, Separation | None]:
    """The search's `model`, with the coefficients of `fit_unpenalised`."""
    own, separation = fit_unpenalised(problem, settings.standardize)
    diverging = np.flatnonzero(separation.diverging).tolist() if separation and not own.ridge else []
    model = replace(
        model,
        coef=own.coef,
        intercept=own.intercept,
        family=own.family,
        ridge=own.ridge,
        deviance=own.deviance,
        converged=model.converged and own.converged,
        unpenalised=not own.ridge,
        diverging=tuple(diverging),
        recession=separation.directions if separation else None,
    )
    return model, separation


def _check_separation(
    problem: Problem,
    settings: Settings,
    model: Model,
    columns: Design,
    separation: Separation | None,
    names: Callable[[Ints], list[Any]],
) -> Model:
    """Warn of coefficients that run off. A penalty prevents that only for those it holds back."""

    def separating_columns(terms: Ints) -> Ints | None:
        """The design's columns that separate, among the kept ones and those of `terms`."""
        own = np.union1d(problem.terms.kept, problem.terms.columns_of(terms))
        view = ColumnView(columns, np.searchsorted(model.columns, own))
        _, found = fit_unpenalised(
            restricted_to(problem, replace(model, terms=terms, columns=own), view), True
        )
        return None if found is None else own[found.columns]

    def opening(kind: str, own: Ints) -> str:
        return f"The {kind} separate the responses" + (f" ({listed(names(own))})" if len(own) else "")

    if len(problem.terms.kept) and (found := separating_columns(model.terms[:0])) is not None:
        message = (
            f"{opening('terms in keep', found)}, so no maximum-likelihood fit exists. They are never "
            "penalised, so the size of their coefficients is arbitrary. Take them out of keep."
        )
    elif separation is not None:
        message = f"{opening('selected terms', model.columns[separation.columns])}, so no maximum-likelihood "
        if model.unpenalised:
            message += (
                "fit exists. Some coefficients run off, and have no standard errors. The other coefficients "
                "and their standard errors are those of the limit."
            )
        else:
            message += (
                f"fit exists. The coefficients are those of a slight ridge ({model.ridge:.2g}), and have no "
                "p-values."
            )
    else:
        unshrunken = _unshrunken_terms(problem, settings, model, columns)
        found = model.columns if model.saturated else None
        if found is None and len(unshrunken):
            found = separating_columns(unshrunken)
        if found is None:
            return model
        message = (
            f"{opening('selected terms', found)}, and the penalty does not hold their coefficients back, so "
            "the objective has no minimum. A positive ridge gives it one."
        )
    warn(SeparationWarning, message)
    return replace(model, separated=True)


def _unshrunken_terms(problem: Problem, settings: Settings, model: Model, columns: Design) -> Ints:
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


def restricted_to(problem: Problem, model: Model, columns: Design) -> Problem:
    """The problem that has only the model's terms."""
    return replace(problem.restricted(model.terms, model.columns, columns), family=model.family)


class _Attempt(NamedTuple):
    workspace: Workspace
    fit: Fit
    earlier: Fit | None  # the fit at the search's tolerance, if further Newton steps drifted away from it


def fit_unpenalised(
    problem: Problem, standardize: bool, diagnose: bool = True, reestimate: bool = True
) -> tuple[Model, Separation | None]:
    """The model of all the problem's terms, with a coefficient for every column of its design.

    Under separation, the coefficients that have a limit are at it. If it is total, a slight ridge is used.
    Without `diagnose` no separation is sought, which leaves the deviance as it is. Without `reestimate`
    the family keeps its nuisance parameter.
    """
    n, k = problem.design.shape
    factors = wide_factors(problem)
    large = not factors and problem.family.least_squares and n * k > _MAX_ENTRIES_COPIED and n > 8 * k
    if isinstance(problem.design, ColumnView) and not (large or factors):
        problem = replace(problem, design=DenseDesign(problem.design.columns(np.arange(k)).T))
    mean, variance = problem.moments()
    bulk = heavy_tailed(problem, variance) if factors and not problem.family.least_squares else None
    if large:
        problem = compress(problem, mean, variance)

    def attempt(family: Family) -> _Attempt:
        own = replace(problem, family=family)
        workspace = workspace_for(own, (mean, variance), standardize, bulk, factors, compressed=False)
        workspace.admit(np.arange(len(problem.terms)))
        fitted = workspace.with_every_term(0.0).fitted(workspace.loss.quadratic)
        rough = fitted.snapshot()
        if workspace.loss.quadratic:
            return _Attempt(workspace, rough, None)
        before = fitted.linear_predictor()
        moves = np.abs(fitted.fitted(True).linear_predictor() - before)
        if bulk:  # an outlier magnifies the last step, and with wide factors no linear programme checks that
            moves /= 1 + np.abs(before) / _LARGE_ETA
        drifted = moves[:, workspace.share > 0].max() > _DRIFT
        return _Attempt(workspace, fitted.snapshot(), rough if drifted else None)

    def as_model(workspace: Workspace, fit: Fit) -> Model:
        model = workspace.units.model(fit)
        coef = np.zeros((len(model.coef), k))
        coef[:, model.columns] = model.coef
        return _with_cut_points(problem, replace(model, columns=np.arange(k), coef=coef))

    def measure(last: _Attempt) -> tuple[Floats, int]:
        return eta_on(problem, as_model(last.workspace, last.fit)), k + problem.intercept

    family, rounds = problem.family, _MAX_NUISANCE_ROUNDS if reestimate else 1
    last = alternate(family, problem.y, problem.weights, attempt, measure, _NUISANCE_TOLERANCE, rounds)
    workspace, fit, model = last.workspace, last.fit, as_model(last.workspace, last.fit)
    stalled = last.earlier is not None or fit.singular or not fit.converged
    lossless = fit.loss <= _ZERO_LOSS * workspace.null.loss
    # A loss that is no likelihood reaches its minimum, but the hinge reaches zero in many places.
    in_doubt = lossless or (family.has_likelihood and (stalled or not fit.loss < np.inf))
    # Classes that are fitted without loss are separated, and more Newton steps would only run further off.
    if workspace.loss.quadratic or not in_doubt or (lossless and family.separable and not diagnose):
        return model, None

    zero_deviance = 2 * workspace.total * _ZERO_LOSS * workspace.loss.value_at(0 * problem.offsets())
    separation = None
    if diagnose:
        earlier = None if last.earlier is None else as_model(workspace, last.earlier)
        if earlier and factors and model.deviance > zero_deviance:
            earlier = _without_aliased_drift(problem, model, earlier)
        separation = find_separation(problem, model, earlier, bool(factors))
    if separation is None:
        if stalled and not factors and problem.bounds is None:
            model = _finish_beside_outliers(problem, model)
        return model, None
    if not separation.total and fit.loss < np.inf:
        return model, separation
    with_ridge = workspace.with_every_term(guard_ridge(workspace.total)).fitted(True)
    guarded = as_model(workspace, with_ridge.snapshot())
    if model.deviance <= zero_deviance:
        separation = replace(separation, columns=_fewest_that_separate(problem, guarded, zero_deviance))
    return guarded, separation


def _with_cut_points(problem: Problem, model: Model) -> Model:
    """An ordinal model with the cut points for its coefficients. The design has just the model's columns."""
    if not model.family.has_profile:
        return model
    return replace(model, family=model.family.profiled(problem.y, problem.weights, eta_on(problem, model)))


def eta_on(problem: Problem, model: Model) -> Floats:
    """The linear predictor, if the design has just the model's columns. A row of weight zero gets 0."""
    eta = linear_predictor(problem.design, model.coef, model.intercept, problem.offset)
    return np.where(problem.weights > 0, eta, 0)


def _fewest_that_separate(problem: Problem, model: Model, enough: float) -> Ints:
    """The columns of the model's strongest terms, as many as it takes to bring the deviance to `enough`."""
    spans = problem.terms.spans()

    def strength(own: Ints) -> float:
        part = ColumnView(problem.design, own).times(model.coef[:, own])
        return float(part[:, problem.weights > 0].var(axis=1).sum() / len(own))

    def separate(count: int) -> bool:
        return fit_unpenalised(problem.of_spans(spans[:count]), True, diagnose=False)[0].deviance <= enough

    if len(spans) > 1:
        spans.sort(key=strength, reverse=True)
        if separate(len(spans) - 1):  # a criterion seldom selects more than it takes
            spans = spans[: bisect_left(range(len(spans) - 1), True, key=separate)]
    return np.sort(np.concatenate([np.arange(0), *spans]))


def _without_aliased_drift(problem: Problem, model: Model, earlier: Model) -> Model:
    """`earlier`, recoded so that no term drifts only because it is aliased with one that does.

    A term is taken to stand still if least squares on the other terms reproduces the drift of eta.
    """
    drift = model.coef - earlier.coef
    spans = [own for own in problem.terms.spans() if np.abs(drift[:, own]).max() > _DRIFT]
    for still in sorted(spans, key=len, reverse=True):
        if not (others := [own for own in spans if own is not still]):
            break
        moved = np.zeros_like(drift)
        moved[:, np.concatenate(spans)] = drift[:, np.concatenate(spans)]
        linear = replace(problem.of_spans(others), family=Gaussian(), offset=None, intercept=problem.centred)
        fits = [fit_unpenalised(replace(linear, y=y), True)[0] for y in problem.design.times(moved)]
        if sum(fit.deviance for fit in fits) < _DRIFT**2:
            drift[:, still], spans = 0, others
            drift[:, np.concatenate(others)] = np.vstack([fit.coef for fit in fits])
            shift = np.concatenate([fit.intercept for fit in fits]) * problem.intercept
            earlier = replace(earlier, coef=model.coef - drift, intercept=earlier.intercept - shift)
    return earlier


def _finish_beside_outliers(problem: Problem, model: Model) -> Model:
    """Finish a fit that stalled because an outlier, fitted well, sets the centre and scale of its column."""
    family, y, weights, first = model.family, problem.y, problem.weights, int(problem.intercept)
    x = problem.design.columns(model.columns)
    for _ in range(_RECENTRINGS):
        eta = eta_on(problem, model)
        working = family.working_weights(y, weights, eta)
        if not 0 < working.sum() < np.inf:
            break
        centre = x @ working / working.sum() * problem.centred
        z = np.vstack([np.ones((first, len(weights))), (x - centre[:, None]) * (weights > 0)])
        step, value, ended = minimise(family.loss(y, weights, eta), z, np.zeros((len(eta), len(z))))
        if not step.any():
            break
        intercept = model.intercept + first * (step[:, 0] - step[:, first:] @ centre)
        coef, deviance = model.coef + step[:, first:], 2 * weights.sum() * value
        model = replace(model, coef=coef, intercept=intercept, deviance=deviance, converged=ended)
    return _with_cut_points(problem, model)


def minimise(loss: Loss, z: Floats, coef: Floats, enough: float = 0.0) -> tuple[Floats, float, bool]:
    """Newton's method on the k rows of any `z`, from `coef` (m x k). It needs no workspace.

    It returns the coefficients, their loss, and whether it ended, which it does when a step would gain less
    than `enough`. Under separation the coefficients have no limit, but the loss has.
    """
    eta = coef @ z
    value, gradient, _ = loss.derivatives_at(eta)
    if not len(z):
        return coef, value, True
    for _ in range(_MAX_NEWTON_STEPS):
        slope, hessian = (gradient @ z.T).ravel(), loss.hessian_at(eta, z)
        if not (np.isfinite(hessian).all() and np.isfinite(slope).all()):
            break
        # Huber's loss and the hinge can be flat or straight in every row, and then the step is a gradient's.
        unit = 1 / np.sqrt(np.where(hessian.diagonal() > 1e-100, hessian.diagonal(), 1e-6))
        # The damping gives aliased columns a step.
        step = unit * (damped_inverse(hessian * unit * unit[:, None], 1e-10) @ (unit * slope))
        if not slope @ step > max(1e-14 * value, enough):
            return coef, value, bool(np.isfinite(value))
        step = step.reshape(coef.shape)
        move, lengths = step @ z, (0.5**halvings for halvings in range(100))
        length = next((t for t in lengths if loss.value_at(eta - t * move) < value), 0)
        if not length:
            return coef, value, True
        coef, eta = coef - length * step, eta - length * move
        value, gradient, _ = loss.derivatives_at(eta)
    return coef, value, False


def damped_inverse(matrix: Floats, damping: float) -> Floats:
    """The inverse of a symmetric matrix plus `damping` I. Negative eigenvalues count as zero."""
    root, failed = dpotrf(matrix + damping * np.eye(len(matrix)))
    if not failed:
        half = dtrtri(root)[0]
        return half @ half.T
    values, vectors = np.linalg.eigh(matrix)
    return vectors / (np.maximum(values, 0) + damping) @ vectors.T
