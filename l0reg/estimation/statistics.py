"""A model's likelihood, criteria and covariance on its training rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView
from l0reg.estimation.covariance import Basis, Covariance, blanked
from l0reg.estimation.factors import MOST_COEFFICIENTS, FactorBasis
from l0reg.estimation.newton import minimise
from l0reg.estimation.sandwich import lone_directions, unit_scores
from l0reg.families.base import Family
from l0reg.inputs.coding import Dataset
from l0reg.solvers.state.factors import wide_factors
from l0reg.utils.arrays import Bools, Floats, Ints

# A sandwich, or information that ties the rows together, needs a wide factor's dummies as dense columns.
MOST_DENSE_ENTRIES = 2**27


@dataclass(frozen=True)
class Statistics:
    """How the model fits the training rows. A new field needs a default, for the files written without it."""

    nobs: int
    total_weight: float
    df_resid: float
    deviance: float
    null_deviance: float
    llf: float
    aic: float
    bic: float
    #: Of `params`, one response or class after another; NaN where a coefficient has no standard error.
    covariance: Floats | None
    why_no_covariance: str | None
    #: Further lines for the summary: a scale, events, a concordance.
    extras: dict[str, float]
    #: For Cox's model: the event times, the log of the cumulative baseline hazard there, and any strata.
    baseline: tuple[Floats, ...] | None
    sandwich: str | None = None  # the kind, unless the covariance is the model's own
    n_clusters: int = 0
    weighted: bool = False
    dispersions: tuple[float, ...] = ()  # of each response, with `has_dispersion`
    spreads: tuple[float, ...] = ()  # the standard deviation of each of the model's columns
    means: tuple[float, ...] = ()  # and the mean of each
    #: Places in the flat `params`: those that run off under separation, and those held at a bound.
    diverging: tuple[int, ...] = ()
    at_bound: tuple[int, ...] = ()
    follow_up: tuple[float, ...] = ()  # for Cox's model: the last time of each stratum
    lone: tuple[int, ...] = ()  # places of those that rest on a unit of leverage 1, under a sandwich
    #: As in `Covariance`, over the flat `params`.
    root: Floats | None = None
    free: Floats | None = None


def compute_statistics(
    dataset: Dataset, model: Model, columns: Design, eta: Floats, in_memory: bool, sandwich: str | None
) -> Statistics:
    """`columns` is a design of just the model's columns."""
    problem, family = dataset.problem, model.family
    y, weights, m = problem.y, problem.weights, family.n_predictors
    parts = 2 if dataset.is_complex else 1
    offset = problem.offsets()
    # Complex data has an intercept for its real rows and one for its imaginary rows.
    halves = [slice(i * len(weights) // parts, (i + 1) * len(weights) // parts) for i in range(parts)]
    rows = ((y[half], weights[half], offset[:, half]) for half in halves)
    null = sum(family.deviance(*own[:2], null_predictor(family, *own)) for own in rows)
    eta = np.where(weights > 0, eta, 0)  # a row that does not count may hold anything
    means, variances = np.zeros((2, 0))
    if len(model.columns) and not dataset.is_complex:
        (means,), (variances,) = columns.moments(weights[None] / weights.sum())

    n_clusters = 0 if problem.clusters is None else len(np.unique(problem.clusters[weights > 0]))
    if n_clusters and sandwich is None:
        sandwich = "HC1" if family.least_squares else "HC0"  # as in R's vcovCL
    held = held_at_bounds(problem, model)
    columns = ColumnView(columns, np.flatnonzero(~held)) if held.any() else columns
    restricted = replace(problem.restricted(model.terms, model.columns, columns), family=family)
    basis, rank = basis_of(restricted, in_memory or not family.least_squares)
    n_cuts = len(family.profile)
    n = family.sample_size(y, weights) if family.has_dispersion else family.n_observations(weights)
    df_resid = n - n_cuts - rank * (1 if family.takes_several_responses else m)
    llf = family.log_likelihood(y, weights, eta, rank)
    n_params = m * rank + n_cuts + (family.has_nuisance and not family.has_dispersion)

    extras = family.fit_measures(y, weights, eta)
    dispersion = family.dispersion(y, weights, eta, rank) if family.has_dispersion else np.ones((1, 1))
    if family.has_dispersion and m == 1:
        extras["Scale"] = parts * float(dispersion[0, 0])

    covariance, lone = None, np.arange(0)
    reason = _why_no_covariance(dataset, model, df_resid, basis, sandwich, n_clusters, eta)
    at_bound = np.array(([False] * problem.intercept + held.tolist()) * m + [False] * n_cuts, bool)
    if reason is None:
        try:
            own, alone = _covariance(dataset, model, columns, basis, eta, dispersion, sandwich)
            covariance, lone = _over_all_params(own, at_bound, model), np.flatnonzero(~at_bound)[alone]
        except FloatingPointError:
            reason = "The fitted means overflow. Is the offset on the scale of the link?"

    return Statistics(
        nobs=problem.nobs // parts,
        total_weight=float(problem.nobs if problem.summarised else weights.sum()) / parts,
        df_resid=df_resid / parts,
        deviance=float(model.deviance),
        null_deviance=null,
        llf=llf,
        aic=-2 * llf + 2 * n_params,
        bic=-2 * llf + math.log(family.sample_size(y, weights)) * n_params,
        covariance=None if covariance is None else covariance.matrix,
        root=None if covariance is None else covariance.root,
        free=None if covariance is None or covariance.root is None else covariance.free,
        lone=tuple(sorted(set(lone.tolist()).difference(model.diverging))),
        why_no_covariance=reason,
        extras=extras,
        baseline=family.baseline(y, weights, eta),
        follow_up=family.follow_up(y, weights),
        sandwich=sandwich,
        n_clusters=n_clusters,
        weighted=not problem.summarised and bool((weights[weights > 0] != 1).any()),
        dispersions=tuple(dispersion.diagonal().tolist()) if family.has_dispersion else (),
        spreads=tuple(np.sqrt(variances).tolist()),
        means=tuple(means.tolist()),
        diverging=model.diverging,
        at_bound=tuple(np.flatnonzero(at_bound).tolist()),
    )


def _over_all_params(own: Covariance, at_bound: Bools, model: Model) -> Covariance:
    """With the coefficients that are held at a bound, and with those that run off set free."""

    def padded(rows: Floats) -> Floats:
        whole = np.zeros((len(at_bound), rows.shape[1]))
        whole[~at_bound] = rows
        return whole

    if at_bound.any():
        matrix = blanked(padded(padded(own.matrix).T), at_bound)
        own = Covariance(matrix, None if own.root is None else padded(own.root), padded(own.free))
    if not (places := list(model.diverging)):
        return own
    running = model.recession
    if running is None:
        running = np.equal.outer(np.arange(len(at_bound)), places).astype(float)
    return Covariance(blanked(own.matrix, places), own.root, np.hstack([own.free, running]))


def onto_bounds(problem: Problem, model: Model) -> Model:
    """Undo the rounding by which a change of units takes a coefficient off its bound."""
    for ends in () if problem.bounds is None else problem.bounds[:, model.columns]:
        model = replace(model, coef=np.where(np.isclose(model.coef, ends, 1e-9, 0), ends, model.coef))
    return model


def held_at_bounds(problem: Problem, model: Model) -> Bools:
    """Which of the model's columns have a coefficient at one of its bounds."""
    if problem.bounds is None:
        return np.zeros(len(model.columns), bool)
    return (model.coef == problem.bounds[:, None, model.columns]).sum(axis=(0, 1)) > 0


def basis_of(problem: Problem, hold: bool) -> tuple[Basis | FactorBasis, int]:
    """Of all the columns, and their rank with any intercept. Only dense ones show what strata take."""
    family, columns = problem.family, problem.design
    may_tabulate = columns.shape[1] and problem.bounds is None and not family.stratum_labels
    if not (may_tabulate and (factors := wide_factors(problem))):
        dense = _basis(problem, family, columns, problem.weights, hold)
        return dense, dense.rank
    others = np.setdiff1d(np.arange(columns.shape[1]), np.concatenate([factor.columns for factor in factors]))
    basis = FactorBasis(factors, others, columns.columns(others), problem.weights, problem.centred)
    return basis, basis.rank - (not family.has_intercept)


def _basis(problem: Problem, family: Family, columns: Design, weights: Floats, hold: bool) -> Basis:
    if family.stratum_labels and columns.shape[1]:
        block = columns.columns(np.arange(columns.shape[1])).copy()
        family.centre_columns(problem.y, weights, block)
        columns = as_design(block.T)
    return Basis(columns, weights, problem.intercept, problem.centred, hold)


def _covariance(
    dataset: Dataset,
    model: Model,
    columns: Design,
    basis: Basis | FactorBasis,
    eta: Floats,
    dispersion: Floats,
    sandwich: str | None,
) -> tuple[Covariance, Ints]:
    """And the places of the coefficients that a sandwich cannot judge."""
    problem, family, none = dataset.problem, model.family, np.arange(0)
    y, weights, m = problem.y, problem.weights, family.n_predictors
    if sandwich is None and family.least_squares and isinstance(basis, Basis):
        information = weights.sum() * np.eye(basis.rank)
        return basis.covariance(information, family.as_params, 1).times(dispersion), none
    working = family.working_weights(y, weights, eta)
    if not working.sum() + dispersion.sum() < math.inf:
        raise FloatingPointError
    # Under the working weights a far value that is fitted well has no say in the centre or the scale.
    working = working if working.any() else weights
    if sandwich is None and isinstance(basis, FactorBasis):
        by_row, others = family.row_information(y, weights, eta), basis.others
        if by_row is not None:
            basis = FactorBasis(
                basis.columns.factors, others, columns.columns(others), working, basis.centred
            )
            coding = family.as_params(np.eye(len(by_row)))
            return basis.covariance(by_row, coding, model.separated).times(dispersion), none
    basis = _basis(problem, family, columns, working, True)
    z = basis.vectors
    assert z is not None
    information = (family.joint_information if sandwich is None else family.score_slope)(y, weights, eta, z)
    if not np.isfinite(information).all():
        raise FloatingPointError
    if sandwich is None:
        return basis.covariance(information, family.as_params, m).times(dispersion[:1, :1]), none
    scores = unit_scores(family, y, weights, eta, z, problem.clusters, sandwich)
    own = basis.covariance(information, family.as_params, m, scores)
    strata = None if dataset.strata is None else dataset.strata.codes
    directions = lone_directions(problem, family, z, working, strata)
    moved, free = basis.in_callers_units(directions, m, len(family.profile))
    lone = np.flatnonzero(moved & ~np.isnan(own.matrix.diagonal()))
    return Covariance(blanked(own.matrix, moved), own.root, np.hstack([own.free, free])), lone


def _why_no_covariance(
    dataset: Dataset,
    model: Model,
    df_resid: float,
    basis: Basis | FactorBasis,
    sandwich: str | None,
    n_clusters: int,
    eta: Floats,
) -> str | None:
    family, wide = model.family, isinstance(basis, FactorBasis)
    if dataset.is_complex:
        return "They are not computed for complex data."
    if not family.has_likelihood:
        advice = " refit() gives statsmodels' estimates of them." if family.has_refit else ""
        return f"The {family.name} loss is not a likelihood.{advice}"
    if model.separated and not model.unpenalised:
        return (
            "The model's columns separate the outcomes, so no maximum-likelihood fit exists: the likelihood "
            "rises as the coefficients grow without bound. Their size here is set by the ridge or by where "
            "the solver stopped, not by the data."
        )
    if not model.unpenalised:
        return "These coefficients are shrunk by a penalty. refit() gives the same model without it."
    if (family.has_dispersion or sandwich) and df_resid <= 0:
        return "The model has as many coefficients as observations, so none is left to estimate the scale."
    if n_clusters == 1:
        return "All the rows are in one cluster, and the sandwich needs at least two."
    if wide and model.coef.size > MOST_COEFFICIENTS:
        return f"They are not computed for a model of more than {MOST_COEFFICIENTS:,} coefficients."
    problem = dataset.problem
    if wide and len(model.columns) * len(problem.weights) > MOST_DENSE_ENTRIES:
        if sandwich:
            return "The sandwich is not computed for a factor with so many levels, on so many rows."
        if family.row_information(problem.y, problem.weights, eta) is None:
            return f"For the {family.name} family they are not computed with so many levels, on so many rows."
    return None


def null_predictor(family: Family, y: Floats, weights: Floats, offset: Floats) -> Floats:
    """The offset and an intercept, even for a model without one, as in statsmodels. Cox's has none."""
    offset = offset + family.start(y, weights, offset)[:, None]
    if family.least_squares or not family.has_intercept:  # then the start is the fit
        return offset
    loss, ones = family.loss(y, weights, offset), np.ones((1, len(weights)))
    return offset + minimise(loss, ones, np.zeros((len(offset), 1)))[0]
