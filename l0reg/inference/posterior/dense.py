"""A ridge regression on every column, to mix into the posterior's predictions.

A prior of few terms cannot express many faint effects that point the same way, as thousands of genes may.
Zhou, Carbonetto and Stephens ("Polygenic modeling with Bayesian sparse linear mixed models") add a dense
component for them. Here it is fitted apart, and cross-validation gives it its weight.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem, Terms
from l0reg.design.dense import DenseDesign
from l0reg.inference.posterior.average import Coefficients, posterior_mean
from l0reg.inference.posterior.prior import PriorSettings
from l0reg.inference.posterior.sampling import Sampler
from l0reg.search.tuning.folds import make_folds
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.scaling import Scaling
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

# With fewer terms than this, or than a tenth of the rows, faint effects can be told apart one by one.
_MIN_TERMS, _ROWS_PER_TERM = 30, 10
# The folds read a copy of the design, which may have this many entries.
_MAX_ENTRIES = 2**24
# The ridge is fitted on the leading principal components, with this many coefficients in all.
_MAX_COEFFICIENTS = 300
_FOLDS = 5
# Each ridge is the last over this. The path ends after two that predict worse, or after so many.
_RIDGE_RATIO, _MAX_RIDGES = 3.0, 20
# The folds' fits share most of their rows, so their errors are correlated and their likelihood is too sure
# (Bengio and Grandvalet, "No unbiased estimator of the variance of k-fold cross-validation").
_VARIANCE_INFLATION = 2
# A smaller weight is not worth needing every column for.
_MIN_WEIGHT = 0.03


def dense_part(sampler: Sampler, sure: Ints) -> tuple[Coefficients, float] | None:
    """The ridge fit and its weight, if it has any. `sure` are the terms that the posterior is sure of."""
    problem, settings, seed = sampler.problem, sampler.settings, sampler.seed
    (n, p), family = problem.design.shape, problem.family
    if problem.summarised or len(problem.terms) < max(_MIN_TERMS, n / _ROWS_PER_TERM) or n * p > _MAX_ENTRIES:
        return None
    if settings.prior_weights is not None and not settings.prior_weights.all():
        return None  # it would give a coefficient to terms that the caller has ruled out
    problem = replace(problem, design=DenseDesign(problem.design.columns(np.arange(p)).T))
    try:
        folds = make_folds(problem, _FOLDS, seed)
    except ValueError:  # too few rows, or a class of one row
        return None
    trains = [train for train, _ in folds]

    def held_out_deviance(etas: list[Floats]) -> float:
        total = 0.0
        for (train, test), eta in zip(folds, etas, strict=True):
            profiled = train.family.profiled(train.y, train.weights, eta)
            total += profiled.held_out_deviance(test.y, train.weights, test.weights, eta[None])[0]
        return total

    # 1. Choose the ridge.
    path, deviances = [], []
    for fits in _ridge_path(problem, trains, seed):
        path.append(fits)
        deviances.append(held_out_deviance([fit.linear(problem) for fit in fits[1:]]))
        if len(path) >= 3 and not min(deviances[-2:]) <= 1.01 * deviances[-3]:
            break
    whole, *dense = path[deviances.index(min(deviances))]

    # 2. Score each weight of the ridge fit in a mixture with each fold's own posterior mean.
    with progress.hidden():
        sparse = thread_map(lambda train: _brief_mean(train, settings, seed, sure), trains)
    etas = [(few.linear(problem), many.linear(problem)) for few, many in zip(sparse, dense, strict=True)]
    weights = np.linspace(0, 1, 21)
    mixed = np.array([held_out_deviance([(1 - w) * few + w * many for few, many in etas]) for w in weights])

    # 3. Take the weight's posterior mean. A priori it is 0 half the time, and otherwise uniform.
    log_posterior = -mixed / (2 * family.deviance_unit)
    if family.free_scale:
        log_posterior = -family.n_predictors * problem.weights.sum() / 2 * np.log(np.maximum(mixed, 1e-300))
    log_posterior /= _VARIANCE_INFLATION
    log_posterior[0] += np.log(len(weights) - 1)
    weight = float(scipy.special.softmax(log_posterior) @ weights) if np.isfinite(log_posterior.max()) else 0
    return (whole.profiled(problem), weight) if weight >= _MIN_WEIGHT else None


def _brief_mean(problem: Problem, settings: PriorSettings, seed: int, sure: Ints) -> Coefficients:
    """The posterior mean on a fold. Its pool owes nothing to the held-out rows.

    A short chain might never find many terms that help only together, so it starts from the `sure` ones. It
    soon drops any that the fold's own rows do not bear out.
    """
    workspace = workspace_for(problem)
    if not (workspace.n_usable and workspace.null.loss > 100 * workspace.negligible):
        null = workspace.units.model(workspace.null)
        return Coefficients(problem.family, null.columns, null.coef, null.intercept)
    sampler = Sampler(problem, [sure], settings, seed, brief=True)
    sampler.run(None)
    return posterior_mean(sampler).scaled(sampler.noise)


def _ridge_path(problem: Problem, trains: list[Problem], seed: int) -> Iterator[list[Coefficients]]:
    """For each ridge, from heavy to light: the fits of the whole problem and of each of `trains`."""
    kept = problem.terms.kept
    scaling = Scaling(problem, problem.weights / problem.weights.sum(), *problem.moments(), True)
    directions = _leading_directions(scaling, problem.family.n_predictors, seed)
    count = len(directions)
    design = DenseDesign(np.vstack([scaling.times(directions), problem.design.columns(kept)]).T)
    terms = Terms(np.arange(count), np.arange(count + 1), count + np.arange(len(kept)))
    workspaces, fits = [], []
    for part in (problem, *trains):
        workspaces.append(workspace_for(replace(part, design=design, terms=terms), standardize=False))
        workspaces[-1].admit(np.arange(count))
        fits.append(workspaces[-1].with_every_term(0.0).snapshot())
    # At first all the columns together are expected to explain a small part of what the noise does.
    ridge = 30 * workspaces[0].null_curvature * len(problem.terms.columns) / workspaces[0].total

    def refit(i: int) -> Coefficients:
        fits[i] = workspaces[i].active(fits[i], ridge).fitted(quickly=True).snapshot()
        model = workspaces[i].units.model(fits[i])
        on_components = np.zeros((len(model.coef), count + len(kept)))
        on_components[:, model.columns] = model.coef
        coef, shift = scaling.on_design(on_components[:, :count] @ directions)
        coef[:, kept] = on_components[:, count:]
        columns = np.flatnonzero(coef.any(axis=0))
        return Coefficients(
            model.family, columns, coef[:, columns], model.intercept + shift * scaling.intercept
        )

    for _ in range(_MAX_RIDGES):
        ridge /= _RIDGE_RATIO
        yield thread_map(refit, range(len(fits)))


def _leading_directions(scaling: Scaling, m: int, seed: int) -> Floats:
    """Orthonormal rows that span the standardised design or, if it has many rows, most of its variance.

    This is the randomised range finder of Halko, Martinsson and Tropp, "Finding structure with randomness".
    """
    rows, p = int(np.count_nonzero(scaling.share)), len(scaling.terms.columns)
    count = min(max(_MAX_COEFFICIENTS // m, _MIN_TERMS), rows, p)
    sketch = np.random.default_rng(seed).standard_normal((count, len(scaling.share))) * np.sqrt(scaling.share)
    directions = np.linalg.qr(scaling.crossprod(sketch).T)[0].T
    if count < min(rows, p):  # one power iteration
        directions = np.linalg.qr(scaling.crossprod(scaling.times(directions) * scaling.share).T)[0].T
    return directions
