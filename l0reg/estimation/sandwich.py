"""The scores of independent units, from which sandwich standard errors are made.

The kinds are those of MacKinnon and White, "Some heteroskedasticity-consistent covariance matrix estimators
with improved finite sample properties".
"""

import math

import numpy as np
from scipy import sparse

from l0reg.core.problem import Problem
from l0reg.families.base import Family
from l0reg.families.response import are_whole
from l0reg.utils.arrays import Floats, Ints

#: For each kind, the power of 1 - leverage that divides a score.
KINDS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
# A unit with a leverage this close to 1 is fitted exactly, and its score is rounding error.
_FITTED_EXACTLY = 1e-8


def unit_scores(
    family: Family, y: Floats, weights: Floats, eta: Floats, z: Floats, clusters: Ints | None, kind: str
) -> Floats:
    """Parameters x units, so that ``scores @ scores.T`` is the meat of R's vcovHC or vcovCL.

    A unit is a cluster, or else a row. Whole weights that count rows are so many copies of one unit.
    Leverage is that of least squares on `z` under the working weights.
    """
    scores, power = family.scores(y, weights, eta, z), KINDS[kind]
    copies = row_copies(family, weights)
    # Each of several responses has residuals of its own, which only its own coefficients use up.
    n, n_responses = copies.sum(), family.n_predictors if family.takes_several_responses else 1
    df_resid = max(n - len(scores) / n_responses, 1)
    if power:
        weighted = z * np.sqrt(family.working_weights(y, weights, eta))
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        used = values > 1e-13 * values.max(initial=0)
        vectors, roots = vectors[:, used], np.sqrt(values[used])
        weighted = (vectors / roots).T @ weighted  # its rows are now orthonormal
    if clusters is None:
        copies = np.maximum(copies, 1)
        if power:
            scores = scores * inflation(np.square(weighted).sum(axis=0) / copies, power)
        return scores / np.sqrt(copies) * math.sqrt(n / df_resid if kind == "HC1" else 1)

    rows = np.flatnonzero(weights)
    member = np.unique(clusters[rows], return_inverse=True)[1]
    count = int(member.max()) + 1
    sums = _group_sums(member, scores.T[rows])
    if power:
        width = family.n_predictors * len(z)
        slopes = sums[:, :width].reshape(count, family.n_predictors, len(z)) @ (vectors / roots)
        _inflate_clusters(slopes, weighted[:, rows].T, member, power)
        sums[:, :width] = (slopes @ (vectors * roots).T).reshape(count, width)
        return sums.T
    # R's coxph makes no correction for the number of clusters.
    correction = 1 if family.takes_survival else count / max(count - 1, 1)
    return sums.T * math.sqrt(correction * ((n - 1) / df_resid if kind == "HC1" else 1))


def lone_directions(problem: Problem, z: Floats, working: Floats) -> Floats:
    """The directions of the coefficients of `z`, and of any cut points, that one unit alone determines.

    Such a unit has a leverage of 1, and no residual from which a sandwich could learn their variance.
    `z` is orthonormal under the `working` weights.
    """
    family, share = problem.family, working / working.sum()
    member = np.arange(len(share)) if problem.clusters is None else problem.clusters
    if problem.clusters is None:
        share = share * (row_copies(family, problem.weights) == 1)
    orthonormal, owner = (z * np.sqrt(share)).T, member
    # Without an intercept each stratum absorbs its own mean, and deleting a unit moves that mean too.
    if not family.has_intercept:
        strata = family.stratum_codes(problem.y)
        totals = np.bincount(strata, working) / working.sum()
        cells, within = np.unique(member * len(totals) + strata, return_inverse=True)
        rest = totals[cells % len(totals)] - np.bincount(within, share)
        means = _group_sums(within, (z * share).T) / np.sqrt(np.where(rest > 1e-12, rest, np.inf))[:, None]
        orthonormal, owner = np.vstack([orthonormal, means]), np.append(member, cells // len(totals))
    found = [np.zeros((len(z) + len(family.profile), 0))]
    for unit in np.flatnonzero(np.bincount(owner, np.square(orthonormal).sum(axis=1)) > 1 - _FITTED_EXACTLY):
        _, values, axes = np.linalg.svd(orthonormal[owner == unit], full_matrices=False)
        axes = axes[values**2 > 1 - _FITTED_EXACTLY]
        # Such a direction shifts all the other rows equally, and the cut points must follow them.
        shift = axes @ z[:, np.argmax(working * (member != unit))]
        found.append(np.vstack([axes.T, np.tile(shift, (len(family.profile), 1))]))
    return np.hstack(found)


def row_copies(family: Family, weights: Floats) -> Floats:
    """How many independent rows each one stands for. A row of binomial trials is one."""
    return weights if family.weights_are_counts and are_whole(weights, 0) else np.sign(weights)


def _group_sums(member: Ints, rows: Floats) -> Floats:
    return sparse.csr_array((np.ones(len(member)), (member, np.arange(len(member))))) @ rows


def inflation(leverage: Floats, power: float) -> Floats:
    """``(1 - leverage) ** -power``, and 0 for a unit that is fitted exactly."""
    return np.where(leverage < 1 - _FITTED_EXACTLY, np.maximum(1 - leverage, _FITTED_EXACTLY) ** -power, 0)


def _inflate_clusters(sums: Floats, orthonormal: Floats, member: Ints, power: float) -> None:
    """Multiply each cluster's sums (m x k) by (I - its rows' Gram matrix) ** -power, a size at a time."""
    order, sizes = np.argsort(member, kind="stable"), np.bincount(member)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        rows = order[starts[own, None] + np.arange(size)]
        _, values, axes = np.linalg.svd(orthonormal[rows], full_matrices=False)
        sums[own] += (sums[own] @ axes.transpose(0, 2, 1) * (inflation(values**2, power) - 1)[:, None]) @ axes
