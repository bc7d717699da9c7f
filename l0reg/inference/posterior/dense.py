"""A ridge regression on every column, to mix into the posterior's predictions.

A prior of few terms cannot express many faint effects that point the same way, as thousands of genes may.
Zhou, Carbonetto and Stephens ("Polygenic modeling with Bayesian sparse linear mixed models") add a dense
component for them. Here it is fitted apart, and cross-validation says how much of it to believe.
"""

from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem, Terms
from l0reg.design.dense import DenseDesign
from l0reg.inference.posterior.average import Coefficients, posterior_mean
from l0reg.inference.posterior.sampling import Sampler, Settings
from l0reg.search.tuning.folds import make_folds
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.scaling import Scaling
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

# With fewer terms than this, or than a tenth of the rows, faint effects can be told apart one by one.
_FEWEST_TERMS = 30
_ROWS_PER_TERM = 10
# The folds read a copy of the design, which may have this many entries.
_MOST_ENTRIES = 2**24
# The ridge is fitted on the leading directions of the columns, with this many coefficients in all.
_MOST_COEFFICIENTS = 300
_FOLDS = 5
# Each ridge is the last over this. The descent ends after two that predict worse, or after so many.
_RIDGE_RATIO = 3.0
_MOST_RIDGES = 20
# The folds' fits share most of their rows, so their errors are correlated and their likelihood is too sure
# (Bengio and Grandvalet, "No unbiased estimator of the variance of k-fold cross-validation").
_OVERSTATEMENT = 2
# A smaller weight is not worth needing every column for.
_LEAST_WEIGHT = 0.03


def dense_part(problem: Problem, settings: Settings, sure: Ints) -> tuple[Coefficients, float] | None:
    """The ridge fit and its weight, if it has any. `sure` are the terms that the posterior is sure of."""
    (n, p), count = problem.design.shape, len(problem.terms)
    if problem.summarised or count < max(_FEWEST_TERMS, n / _ROWS_PER_TERM) or n * p > _MOST_ENTRIES:
        return None
    if settings.prior_weights is not None and not settings.prior_weights.all():
        return None  # it would give a coefficient to terms that the caller has ruled out
    problem = replace(problem, design=DenseDesign(problem.design.columns(np.arange(p)).T))
    try:
        folds = make_folds(problem, _FOLDS, settings.seed)
    except ValueError:  # too few rows, or a class of one row
        return None

    def held_out(fold: tuple[Problem, Problem], eta: Floats) -> float:
        train, test = fold
        family = train.family.profiled(train.y, train.weights, eta)
        return float(family.held_out_deviance(test.y, train.weights, test.weights, eta[None])[0])

    ridges = _RidgePath(problem, [problem, *(train for train, _ in folds)], settings.seed)
    tried: list[tuple[float, list[Coefficients]]] = []
    while len(tried) < _MOST_RIDGES and (
        len(tried) < 3 or min(own for own, _ in tried[-2:]) <= 1.01 * tried[-3][0]
    ):
        fits = ridges.descend()
        tried.append(
            (
                sum(held_out(fold, fit.linear(problem)) for fold, fit in zip(folds, fits[1:], strict=True)),
                fits,
            )
        )
    whole, *dense = min(tried, key=lambda own: own[0])[1]
    with progress.hidden():
        sparse = thread_map(lambda fold: _short_run(fold[0], settings, sure), folds)
    weights, deviances = np.linspace(0, 1, 21), np.zeros(21)
    for fold, *pair in zip(folds, sparse, dense, strict=True):
        few, many = (fit.linear(problem) for fit in pair)
        deviances += [held_out(fold, (1 - weight) * few + weight * many) for weight in weights]
    weight = _believed(problem, weights, deviances)
    return (whole.profiled(problem), weight) if weight >= _LEAST_WEIGHT else None


def _believed(problem: Problem, weights: Floats, deviances: Floats) -> float:
    """The mean weight under the held-out likelihood. A priori it is 0 half the time, and else uniform."""
    family = problem.family
    log_likelihood = -deviances / (2 * family.deviance_unit)
    if family.free_scale:
        log_likelihood = (
            -family.n_predictors * problem.weights.sum() / 2 * np.log(np.maximum(deviances, 1e-300))
        )
    log_likelihood /= _OVERSTATEMENT
    log_likelihood[0] += np.log(len(weights) - 1)
    return (
        float(scipy.special.softmax(log_likelihood) @ weights) if np.isfinite(log_likelihood.max()) else 0.0
    )


def _short_run(problem: Problem, settings: Settings, sure: Ints) -> Coefficients:
    """The posterior mean on a fold. Its pool owes nothing to the held-out rows.

    A short chain might never find many terms that help only together, so it starts from those. It
    soon drops any that the fold's own rows do not bear out.
    """
    workspace = workspace_for(problem)
    if not (workspace.n_usable and workspace.null.loss > 100 * workspace.negligible):
        null = workspace.units.model(workspace.null)
        return Coefficients(problem.family, null.columns, null.coef, null.intercept)
    sampler = Sampler(problem, [sure], replace(settings, brief=True))
    return posterior_mean(sampler, sampler.run(None)).scaled(sampler.noise)


class _RidgePath:
    """The ridge fits of the same leading directions under each of some weights, from heavy to light."""

    def __init__(self, problem: Problem, parts: list[Problem], seed: int) -> None:
        share, kept = problem.weights / problem.weights.sum(), problem.terms.kept
        self.scaling = Scaling(problem, share, *problem.moments(), True)
        self.directions = _leading_directions(self.scaling, problem.family.n_predictors, seed)
        count = len(self.directions)
        design = DenseDesign(np.vstack([self.scaling.times(self.directions), problem.design.columns(kept)]).T)
        terms = Terms(np.arange(count), np.arange(count + 1), count + np.arange(len(kept)))
        self.workspaces = [
            workspace_for(replace(part, design=design, terms=terms), standardize=False) for part in parts
        ]
        self.models = []
        for workspace in self.workspaces:
            workspace.admit(np.arange(count))
            self.models.append(workspace.with_every_term(0.0).snapshot())
        full = self.workspaces[0]
        # At first all the columns together are expected to explain a small part of what the noise does.
        self.ridge = 30 * full.curvature * len(problem.terms.columns) / full.total

    def descend(self) -> list[Coefficients]:
        self.ridge /= _RIDGE_RATIO
        pairs = list(zip(self.workspaces, self.models, strict=True))
        self.models = thread_map(
            lambda pair: pair[0].active(pair[1], self.ridge).fitted(quickly=True).snapshot(), pairs
        )
        return [self._on_the_columns(i) for i in range(len(self.models))]

    def _on_the_columns(self, i: int) -> Coefficients:
        model, scaling, count = (
            self.workspaces[i].units.model(self.models[i]),
            self.scaling,
            len(self.directions),
        )
        own = np.zeros((len(model.coef), count + len(scaling.terms.kept)))
        own[:, model.columns] = model.coef
        coef, shift = scaling.on_design(own[:, :count] @ self.directions)
        coef[:, scaling.terms.kept] = own[:, count:]
        columns: Ints = np.flatnonzero(coef.any(axis=0))
        return Coefficients(
            model.family, columns, coef[:, columns], model.intercept + shift * scaling.intercept
        )


def _leading_directions(scaling: Scaling, m: int, seed: int) -> Floats:
    """Orthonormal rows that span the standardised design or, if it has many rows, most of its variance.

    Halko, Martinsson and Tropp, "Finding structure with randomness".
    """
    rows, p = int(np.count_nonzero(scaling.share)), len(scaling.terms.columns)
    count = min(max(_MOST_COEFFICIENTS // m, _FEWEST_TERMS), rows, p)
    sketch = np.random.default_rng(seed).standard_normal((count, len(scaling.share))) * np.sqrt(scaling.share)
    directions = np.linalg.qr(scaling.crossprod(sketch).T)[0].T
    if count < min(rows, p):
        directions = np.linalg.qr(scaling.crossprod(scaling.times(directions) * scaling.share).T)[0].T
    return directions
