"""From a search's fit to the coefficients that are reported."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0reg.core.model import Model, linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.view import ColumnView
from l0reg.estimation.newton import minimise
from l0reg.estimation.separation import Separation, find_separation
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, warn
from l0reg.families.base import Family
from l0reg.families.gaussian import Gaussian
from l0reg.families.nuisance import alternate
from l0reg.options.penalised import L0, MCP, SCAD
from l0reg.options.settings import Settings
from l0reg.search.tuning.ridges import guard_ridge, least_tuned_ridge
from l0reg.solvers.state.bulk import heavy_tailed
from l0reg.solvers.state.compression import compress
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import listed

# A linear predictor that varies less than this has not run off, so no penalised fit needs a test.
_MODERATE = 5.0
# A Newton step that moves every row less than 1 proves that the fit exists. This leaves room for rounding.
_DRIFT = 0.02
# A row's move counts for less where its linear predictor is beyond the inverse of this.
_FAR = 1e-2
# Below this share of the null model's loss there is none left to lower, and Newton's steps prove nothing.
_NO_LOSS = 1e-9
_NUISANCE_TOLERANCE = 1e-9
_MOST_NUISANCE_ROUNDS = 100
_MOST_ENTRIES_COPIED = 2**21
# Each rescaling lets Newton's method see past one more order of far values.
_RESCALINGS = 3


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
    own, separation = restricted_to(problem, model, columns), None
    # Counts and events are tuned from a slight ridge if any candidate needs it, which this model may not.
    spare = settings.ridges is None and model.ridge == least_tuned_ridge(family, total)
    spare = spare and shrunken and not (penalised or family.separable)
    if spare and (refitted := _unpenalised(own, settings, model))[1] is None:
        model, shrunken = refitted[0], False
    elif shrunken:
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
        recession=separation.directions if separation else None,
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
        found = fit_unpenalised(restricted_to(problem, replace(model, terms=terms, columns=own), view), True)[
            1
        ]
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


def restricted_to(problem: Problem, model: Model, columns: Design) -> Problem:
    """The problem that has only the model's terms."""
    return replace(problem.restricted(model.terms, model.columns, columns), family=model.family)


@dataclass(frozen=True)
class _Attempt:
    workspace: Workspace
    rough: Fit  # at the search's tolerance
    fit: Fit
    drifted: bool  # between the two

    @property
    def lossless(self) -> bool:
        return self.fit.loss <= _NO_LOSS * self.workspace.null.loss

    @property
    def in_doubt(self) -> bool:
        ended = self.fit.converged and self.fit.loss < np.inf
        settled = ended and not (self.drifted or self.fit.singular or self.lossless)
        return not (settled or self.workspace.loss.quadratic)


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
    large = not factors and problem.family.least_squares and n * k > _MOST_ENTRIES_COPIED and n > 8 * k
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
            return _Attempt(workspace, rough, rough, False)
        before = fitted.linear_predictor()
        moves = np.abs(fitted.fitted(True).linear_predictor() - before)
        if bulk:  # a far value magnifies the last correction, and here no linear programme has the last word
            moves /= 1 + _FAR * np.abs(before)
        drift = moves[:, workspace.share > 0].max()
        return _Attempt(workspace, rough, fitted.snapshot(), drift > _DRIFT)

    def as_model(workspace: Workspace, fit: Fit) -> Model:
        model = workspace.units.model(fit)
        coef = np.zeros((len(model.coef), k))
        coef[:, model.columns] = model.coef
        return with_profile(problem, replace(model, columns=np.arange(k), coef=coef))

    def measure(last: _Attempt) -> tuple[Floats, int]:
        return eta_on(problem, as_model(last.workspace, last.fit)), k + problem.intercept

    family, limits = problem.family, (_NUISANCE_TOLERANCE, _MOST_NUISANCE_ROUNDS if reestimate else 1)
    last = alternate(family, problem.y, problem.weights, attempt, measure, *limits)
    workspace, model = last.workspace, as_model(last.workspace, last.fit)
    # A loss that is no likelihood reaches its minimum, but the hinge reaches zero in many places.
    if not last.in_doubt or not (family.has_likelihood or last.lossless):
        return model, None
    earlier = as_model(workspace, last.rough) if last.drifted else None
    enough = 2 * workspace.total * _NO_LOSS * workspace.loss.value_at(0 * problem.offsets())
    if diagnose and earlier and factors and model.deviance > enough:
        earlier = _by_fewest_terms(problem, model, earlier)
    separation = find_separation(problem, model, earlier, bool(factors)) if diagnose else None
    if separation is None:
        stuck = last.fit.singular or last.drifted or not last.fit.converged
        return _past_far_values(
            problem, model
        ) if stuck and not factors and problem.bounds is None else model, None
    if not separation.total and last.fit.loss < np.inf:
        return model, separation
    guarded = as_model(
        workspace, workspace.with_every_term(guard_ridge(workspace.total)).fitted(True).snapshot()
    )
    if model.deviance <= enough:
        separation = replace(separation, columns=_fewest_that_separate(problem, guarded, enough))
    return guarded, separation


def with_profile(problem: Problem, model: Model) -> Model:
    """With the cut points that go with its coefficients. The problem's design has just its columns."""
    if not model.family.has_profile:
        return model
    return replace(model, family=model.family.profiled(problem.y, problem.weights, eta_on(problem, model)))


def eta_on(problem: Problem, model: Model) -> Floats:
    """For a problem whose design has just the model's columns. A row that does not count gets 0."""
    eta = linear_predictor(problem.design, model.coef, model.intercept, problem.offset)
    return np.where(problem.weights > 0, eta, 0)


def _fewest_that_separate(problem: Problem, model: Model, enough: float) -> Ints:
    """The columns of the model's strongest terms, as many as it takes to bring the deviance to `enough`."""

    spans = problem.terms.spans()

    def strength(own: Ints) -> float:
        part = ColumnView(problem.design, own).times(model.coef[:, own])
        return float(part[:, problem.weights > 0].var(axis=1).sum() / len(own))

    def separate(count: int) -> bool:
        return fit_unpenalised(problem.of_spans(spans[:count]), True, False)[0].deviance <= enough

    if len(spans) > 1:
        spans.sort(key=strength, reverse=True)
        if separate(len(spans) - 1):  # a criterion seldom selects more than it takes
            spans = spans[: bisect_left(range(len(spans) - 1), True, key=separate)]
    return np.sort(np.concatenate([np.arange(0), *spans]))


def _by_fewest_terms(problem: Problem, model: Model, earlier: Model) -> Model:
    """`earlier`, in a coding in which no term has drifted only because it is aliased with one that did."""
    drift = model.coef - earlier.coef
    spans = [own for own in problem.terms.spans() if np.abs(drift[:, own]).max() > _DRIFT]
    for idle in sorted(spans, key=len, reverse=True):
        if not (others := [own for own in spans if own is not idle]):
            break
        moved = np.zeros_like(drift)
        moved[:, np.concatenate(spans)] = drift[:, np.concatenate(spans)]
        linear = replace(problem.of_spans(others), family=Gaussian(), offset=None, intercept=problem.centred)
        fits = [fit_unpenalised(replace(linear, y=y), True)[0] for y in problem.design.times(moved)]
        if sum(fit.deviance for fit in fits) < _DRIFT**2:
            drift[:, idle], spans = 0, others
            drift[:, np.concatenate(others)] = np.vstack([fit.coef for fit in fits])
            shift = np.concatenate([fit.intercept for fit in fits]) * problem.intercept
            earlier = replace(earlier, coef=model.coef - drift, intercept=earlier.intercept - shift)
    return earlier


def _past_far_values(problem: Problem, model: Model) -> Model:
    """Finish a fit that stalled because a far value, fitted well, sets the centre and scale of its column."""
    family, y, weights, first = model.family, problem.y, problem.weights, int(problem.intercept)
    x = problem.design.columns(model.columns)
    for _ in range(_RESCALINGS):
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
        model = replace(model, coef=model.coef + step[:, first:], intercept=intercept, converged=ended)
        model = replace(model, deviance=2 * weights.sum() * value)
    return with_profile(problem, model)
