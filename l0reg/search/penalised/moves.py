"""Additions, removals and exchanges for an L0 objective in which terms differ in cost.

Best subsets compare terms as equals, and coordinate descent holds the other coefficients still. These
moves are ranked by what they would gain after a refit, on a quadratic model of the loss. That is exact
for least squares on single columns; a wide term is credited with the sum over its columns.
"""

import numpy as np

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# Only so many outside terms, those of the largest gradients for their cost, are candidates.
_CANDIDATES = 256
# The ranking can be wrong where the model is not exact, so this many moves are refitted.
_TRIALS = 6
# A column of which the model leaves less than this share is taken to depend on it.
_DEPENDENT = 1e-10


def promising_subsets(workspace: Workspace, fit: Fit, alpha: float) -> list[Ints]:
    """The terms of the best few models that are one move from `fit`, which is optimal on its own."""
    working, limits, free = workspace.working, workspace.limits, len(workspace.free)
    gradient, curvature = workspace.active(fit).derivatives()
    widths, slopes = np.diff(working.starts), working.backward(gradient)
    costs = alpha * widths * (1 if limits is None else limits.penalty_factors[working.terms])
    inside = working.places(fit.terms)
    merits = _by_term(np.square(slopes[:, free:]).sum(axis=0), widths) / np.maximum(costs, alpha * _DEPENDENT)
    outside = np.setdiff1d(np.argsort(-merits, kind="stable")[: _CANDIDATES + len(inside)], inside)
    columns = working.columns_of(outside)[free:]
    own, others = working.columns[working.columns_of(inside)], working.columns[columns]

    weighted = own * curvature
    hessian, cross = weighted @ own.T, weighted @ others.T
    diagonal = np.diag_indices_from(hessian)
    hessian[diagonal] = hessian[diagonal] * (1 + _DEPENDENT) + fit.ridge * (diagonal[0] >= free) + 1e-300
    inverse = np.linalg.inv(hessian)
    explained, whole = inverse @ cross, np.square(others) @ curvature + fit.ridge + 1e-300
    left = np.maximum(whole - (cross * explained).sum(axis=0), _DEPENDENT * whole)
    variances, explained, coef = inverse.diagonal()[free:], explained[free:], fit.coef[:, free:]

    # Row 0 is the fit itself, and row i + 1 the fit without its column i.
    pulls = np.concatenate(
        [np.zeros((len(coef), 1, len(columns))), (coef / variances)[..., None] * explained], 1
    )
    pulls -= slopes[:, None, columns]
    if limits is not None:
        low, high = limits.of_columns(working.terms[outside], widths[outside])[:, free:]
        pulls[((pulls < 0) & (low == 0)) | ((pulls > 0) & (high == 0))] = 0
    gains = np.square(pulls).sum(axis=0) / np.vstack([left, left + explained**2 / variances[:, None]]) / 2
    gains = _by_term(gains, widths[outside])
    entering = np.vstack([gains[0], gains[0] + _by_term((gains[1:] - gains[0]).T, widths[inside]).T])
    leaving = costs[inside] - _by_term(np.square(coef).sum(axis=0) / variances / 2, widths[inside])
    # In this table, row 0 removes nothing and column 0 adds nothing.
    savings = np.pad(entering - costs[outside], ((0, 0), (1, 0))) + np.append(0, leaving)[:, None]
    savings[0, 0] = -np.inf
    best = np.argsort(-savings, axis=None, kind="stable")[: min(_TRIALS, savings.size - 1)]
    if workspace.loss.quadratic and working.all_single and not (limits and limits.bounded):
        best = best[:1][savings.flat[best[:1]] > 0]
    return [
        working.terms[np.append(np.delete(inside, row - 1) if row else inside, outside[column - 1 : column])]
        for row, column in zip(*np.unravel_index(best, savings.shape), strict=True)
    ]


def _by_term(values: Floats, widths: Ints) -> Floats:
    """Sums over each term's columns, along the last axis."""
    return np.add.reduceat(values, np.cumsum(widths) - widths, axis=-1)
