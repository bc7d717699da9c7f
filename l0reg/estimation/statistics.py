"""A model's likelihood, criteria and covariance on its training rows."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.base import Design, cuts
from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView
from l0reg.estimation.covariance import MAX_COEFFICIENTS, Basis, Covariance, FactorBasis, blanked
from l0reg.estimation.refit import minimise, restricted_to
from l0reg.estimation.sandwich import lone_directions, unit_scores
from l0reg.families.base import Family
from l0reg.inputs.coding import Dataset
from l0reg.solvers.state.factors import wide_factors
from l0reg.utils.arrays import Bools, Floats, Ints

#: A sandwich, or information that is no sum over rows, needs a wide factor's dummies as dense columns.
MAX_DENSE_ENTRIES = 2**27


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
    """`columns` is a design of just the model's columns, and `in_memory` says that they are a small copy."""
    problem, family = dataset.problem, model.family
    y, weights, offset, m = problem.y, problem.weights, problem.offsets(), family.n_predictors
    eta = np.where(weights > 0, eta, 0)  # a row that does not count may hold anything
    # Complex data has an intercept for its real rows and one for its imaginary rows.
    parts, null_deviance = 2 if dataset.is_complex else 1, 0.0
    for rows in cuts(0, len(weights), len(weights) // parts):
        null_eta = null_predictor(family, y[rows], weights[rows], offset[:, rows])
        null_deviance += family.deviance(y[rows], weights[rows], null_eta)
    means, variances = np.zeros((2, 0))
    if len(model.columns) and not dataset.is_complex:
        (means,), (variances,) = columns.moments(weights[None] / weights.sum())

    # A coefficient at its bound is taken as fixed, so from here on its column is left out.
    held, n_cuts = held_at_bounds(problem, model), len(family.profile)
    at_bound = np.array(([False] * problem.intercept + held.tolist()) * m + [False] * n_cuts, bool)
    own = restricted_to(problem, model, ColumnView(columns, np.flatnonzero(~held)) if held.any() else columns)
    basis, rank = basis_of(own, in_memory or not family.least_squares)
    n = family.sample_size(y, weights) if family.has_dispersion else family.n_observations(weights)
    df_resid = n - n_cuts - rank * (1 if family.takes_several_responses else m)
    llf = family.log_likelihood(y, weights, eta, rank)
    n_params = m * rank + n_cuts + (family.has_nuisance and not family.has_dispersion)
    extras = family.fit_measures(y, weights, eta)
    dispersion = family.dispersion(y, weights, eta, rank) if family.has_dispersion else np.ones((1, 1))
    if family.has_dispersion and m == 1:
        extras["Scale"] = parts * float(dispersion[0, 0])

    n_clusters = 0 if problem.clusters is None else len(np.unique(problem.clusters[weights > 0]))
    if n_clusters and sandwich is None:
        sandwich = "HC1" if family.least_squares else "HC0"  # as in R's vcovCL
    covariance, lone = None, np.arange(0)
    reason = _why_no_covariance(dataset, model, df_resid, sandwich, n_clusters)
    if reason is None and isinstance(basis, FactorBasis):
        reason = _why_too_wide(own, eta, sandwich)
    if reason is None:
        try:
            covariance, lone = _covariance(own, basis, eta, dispersion, sandwich, model.separated)
            covariance, lone = _over_all_params(covariance, at_bound, model), np.flatnonzero(~at_bound)[lone]
        except FloatingPointError:
            reason = "The fitted means overflow. Is the offset on the scale of the link?"

    return Statistics(
        nobs=problem.nobs // parts,
        total_weight=float(problem.nobs if problem.summarised else weights.sum()) / parts,
        df_resid=df_resid / parts,
        deviance=float(model.deviance),
        null_deviance=null_deviance,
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
    """Put back the coefficients that are held at a bound, and mark those that run off as undetermined."""

    def padded(rows: Floats) -> Floats:
        whole = np.zeros((len(at_bound), rows.shape[1]))
        whole[~at_bound] = rows
        return whole

    if at_bound.any():
        matrix = blanked(padded(padded(own.matrix).T), at_bound)
        own = Covariance(matrix, None if own.root is None else padded(own.root), padded(own.free))
    if not (places := list(model.diverging)):
        return own
    directions = model.recession
    if directions is None:
        directions = np.equal.outer(np.arange(len(at_bound)), places).astype(float)
    return own.without(places, directions)


def held_at_bounds(problem: Problem, model: Model) -> Bools:
    """Which of the model's columns have a coefficient at one of its bounds."""
    if problem.bounds is None:
        return np.zeros(len(model.columns), bool)
    return (model.coef == problem.bounds[:, None, model.columns]).sum(axis=(0, 1)) > 0


def basis_of(problem: Problem, hold: bool) -> tuple[Basis | FactorBasis, int]:
    """A basis of all the columns, and their rank with any intercept. `hold` is as for `Basis`."""
    family, columns = problem.family, problem.design
    # Only dense columns can be centred within strata, which shows what the strata absorb.
    may_tabulate = columns.shape[1] and problem.bounds is None and not family.stratum_labels
    if not (may_tabulate and (factors := wide_factors(problem))):
        dense = _dense_basis(problem, problem.weights, hold)
        return dense, dense.rank
    others = np.setdiff1d(np.arange(columns.shape[1]), np.concatenate([factor.columns for factor in factors]))
    basis = FactorBasis(factors, others, columns.columns(others), problem.weights, problem.centred)
    return basis, basis.rank - (not family.has_intercept)


def _dense_basis(problem: Problem, weights: Floats, hold: bool) -> Basis:
    columns = problem.design
    if problem.family.stratum_labels and columns.shape[1]:
        block = columns.columns(np.arange(columns.shape[1])).copy()
        problem.family.centre_columns(problem.y, weights, block)
        columns = as_design(block.T)
    return Basis(columns, weights, problem.intercept, problem.centred, hold)


def _covariance(
    problem: Problem,
    basis: Basis | FactorBasis,
    eta: Floats,
    dispersion: Floats,
    sandwich: str | None,
    separated: bool,
) -> tuple[Covariance, Ints]:
    """The covariance for the problem's columns, and the places of coefficients that no sandwich can judge."""
    family, y, weights, none = problem.family, problem.y, problem.weights, np.arange(0)
    if sandwich is None and family.least_squares and isinstance(basis, Basis):
        return basis.covariance(weights.sum() * np.eye(basis.rank), np.eye(1)).times(dispersion), none
    working = family.working_weights(y, weights, eta)
    if not working.sum() + dispersion.sum() < math.inf:
        raise FloatingPointError
    # The basis is made again under the working weights, where a well-fitted outlier cannot set the scale.
    working = working if working.any() else weights
    if sandwich is None and isinstance(basis, FactorBasis):
        by_row, factors, others = family.row_information(y, weights, eta), basis.columns.factors, basis.others
        if by_row is not None:
            basis = FactorBasis(factors, others, problem.design.columns(others), working, basis.centred)
            coding = family.as_params(np.eye(len(by_row)))
            return basis.covariance(by_row, coding, separated).times(dispersion), none
    basis = _dense_basis(problem, working, True)
    z, coding = basis.vectors, family.as_params(np.eye(family.n_predictors))
    assert z is not None
    information = (family.joint_information if sandwich is None else family.sandwich_information)(
        y, weights, eta, z
    )
    if not np.isfinite(information).all():
        raise FloatingPointError
    if sandwich is None:
        return basis.covariance(information, coding).times(dispersion[:1, :1]), none
    scores = unit_scores(family, y, weights, eta, z, problem.clusters, sandwich)
    covariance = basis.covariance(information, coding, scores)
    moved, free = basis.in_data_units(lone_directions(problem, z, working), len(coding), len(family.profile))
    lone = np.flatnonzero(moved & ~np.isnan(covariance.matrix.diagonal()))
    return covariance.without(moved, free), lone


def _why_no_covariance(
    dataset: Dataset, model: Model, df_resid: float, sandwich: str | None, n_clusters: int
) -> str | None:
    family = model.family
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
    return None


def _why_too_wide(problem: Problem, eta: Floats, sandwich: str | None) -> str | None:
    """Why the covariance of a model with wide factors would take too much memory, if it would."""
    family, (n, k) = problem.family, problem.design.shape
    if family.n_predictors * k > MAX_COEFFICIENTS:
        return f"They are not computed for a model of more than {MAX_COEFFICIENTS:,} coefficients."
    if n * k > MAX_DENSE_ENTRIES:
        if sandwich:
            return "The sandwich is not computed for a factor with so many levels, on so many rows."
        if family.row_information(problem.y, problem.weights, eta) is None:
            return f"For the {family.name} family they are not computed with so many levels, on so many rows."
    return None


def null_predictor(family: Family, y: Floats, weights: Floats, offset: Floats) -> Floats:
    """The null model's eta. As in statsmodels, it has an intercept whenever the family allows one."""
    offset = offset + family.start(y, weights, offset)[:, None]
    if family.least_squares or not family.has_intercept:  # then the start is the fit
        return offset
    loss, ones = family.loss(y, weights, offset), np.ones((1, len(weights)))
    return offset + minimise(loss, ones, np.zeros((len(offset), 1)))[0]
