"""Least squares on many rows, restated on as few rows as it has columns."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.lapack import dpstrf

from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.design.factor import check_dense_block
from l0reg.utils.arrays import Floats

# The Gram matrix costs n p^2, so past this many columns a working set is cheaper.
_MOST_COLUMNS = 1000
# Covariances lose a residual that is less than this share of its response's variance.
_RESOLVED = 1e-8
# The Gram matrix of so many columns costs about as much as a dozen passes,
_FEWEST_COLUMNS = 250
# and that of so many for each term as much as the refits.
_COLUMNS_PER_TERM = 10


def worth_compressing(problem: Problem, many_passes: bool = False) -> bool:
    """A path of alphas makes `many_passes` over its columns, and so gains on fewer rows."""
    n, p = problem.design.shape
    if (
        not problem.family.least_squares
        or n < max(4 * p, 500 if many_passes else 4000)
        or not len(problem.terms)
    ):
        return False
    # A term that is most of the design would put it all in the working set anyway.
    return p <= _MOST_COLUMNS or (
        not problem.terms.all_single and 2 * np.diff(problem.terms.starts).max() > p
    )


def needs_few_products(problem: Problem, size: int) -> bool:
    """Whether a few passes over the design, and refits of `size` columns, cost less than the Gram matrix."""
    return problem.terms.all_single and len(problem.terms) >= max(_COLUMNS_PER_TERM * size, _FEWEST_COLUMNS)


def compress(problem: Problem, mean: Floats, variance: Floats, refine: bool = True) -> Problem:
    """A problem with the same total weight and the same means and covariances of X and y.

    Least squares depends on nothing else, so every solver gives it the same fit.
    """
    check_dense_block(0, int(np.diff(problem.terms.starts).max(initial=0)))
    design, total = problem.design, problem.weights.sum()
    share, p = problem.weights / total, design.shape[1]
    target = problem.y.reshape(len(share), -1).T - (0 if problem.offset is None else problem.offset)
    centre = problem.family.start(target.T, share, np.zeros_like(target))
    target = target - centre[:, None]
    weighted = target * share
    weighted -= share * weighted.sum(axis=1, keepdims=True)
    cross = design.crossprod(weighted) - weighted.sum(axis=1)[:, None] * mean
    if (mean**2 > 1e4 * variance).any():  # the subtraction above has lost digits
        far = np.flatnonzero(mean**2 > 1e4 * variance)
        for column in far:
            cross[:, column] = weighted @ (design.columns(np.array([column]))[0] - mean[column])
    covariance = np.block([[design.gram(np.arange(p), share, mean), cross.T], [cross, weighted @ target.T]])
    spread = np.sqrt(np.concatenate([variance, covariance.diagonal()[p:]]))
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    covariance *= unit
    covariance *= unit[:, None]
    factor, pivots, rank, _ = dpstrf(covariance.T, tol=1e-15, overwrite_a=True)
    if refine and (
        rank < np.count_nonzero(spread) or factor.diagonal()[:rank].min(initial=1) ** 2 < _RESOLVED
    ):
        root = np.triu(factor[:rank])[:, np.argsort(pivots)]
        coef = lstsq(root[:, :p], root[:, p:], cond=1e-6, lapack_driver="gelsy")[0]
        if (np.square(root[:, p:] - root[:, :p] @ coef).sum(axis=0) < _RESOLVED).any():
            return _compress_residuals(problem, mean, variance, coef.T * spread[p:, None] * unit[:p])
    n = len(spread) + 1
    rows = np.zeros((n, n - 1))
    rows[1 : rank + 1, pivots - 1] = np.triu(factor[:rank])
    rows = spread_over_rows(rows) * spread
    rows += np.concatenate([mean, centre])
    y = rows[:, p:].reshape(n, *problem.y.shape[1:])
    return replace(problem, design=DenseDesign(rows[:, :p]), y=y, weights=np.full(n, total / n), offset=None)


def spread_over_rows(root: Floats) -> Floats:
    """Overwrite `root`, whose first row is empty, with rows of mean 0 and covariance ``root' root``."""
    # Reflect the first row onto the vector of ones.
    mirror = np.full(len(root), -1 / np.sqrt(len(root)))
    mirror[0] += 1
    along = mirror @ root
    root[0] = -along
    root[1:] -= mirror[1] / mirror[0] * along
    root *= np.sqrt(len(root))
    return root


def _compress_residuals(problem: Problem, mean: Floats, variance: Floats, coef: Floats) -> Problem:
    """Compress what the fit `coef` leaves of the response, and add that fit back to the few rows."""
    offset = problem.design.times(coef) + (0 if problem.offset is None else problem.offset)
    small = compress(replace(problem, offset=offset), mean, variance, refine=False)
    return replace(small, y=small.y + small.design.times(coef).T.reshape(small.y.shape))
