"""Least squares on many rows, restated on p + m + 1 rows with the same means and covariances.

Least squares depends on the data only through these and the total weight, so every solver gives the same
fit. The new rows are a rotation of R, where R'R is the covariance matrix of (X, y).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.lapack import dpstrf

from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.design.factor import check_dense_block
from l0reg.utils.arrays import Floats

# The Gram matrix costs n p^2, so past this many columns a working set is cheaper.
_MAX_COLUMNS = 1000
# A residual variance below this share of the response's cannot be recovered accurately from covariances.
_MIN_RESIDUAL_SHARE = 1e-8
# The Gram matrix of this many columns costs about as much as a dozen passes over the design.
_COLUMNS_WORTH_PASSES = 250
# With this many columns for each selected term, the Gram matrix costs about as much as the refits.
_COLUMNS_PER_TERM = 10


def worth_compressing(problem: Problem, many_passes: bool = False) -> bool:
    """With `many_passes` over the columns, as on a path of alphas, it pays even on fewer rows."""
    n, p = problem.design.shape
    if (
        not problem.family.least_squares
        or n < max(4 * p, 500 if many_passes else 4000)
        or not len(problem.terms)
    ):
        return False
    # A term that is most of the design would put it all in the working set anyway.
    return p <= _MAX_COLUMNS or (not problem.terms.all_single and 2 * np.diff(problem.terms.starts).max() > p)


def needs_few_products(problem: Problem, size: int) -> bool:
    """Whether a few passes over the design, and refits of `size` columns, cost less than the Gram matrix."""
    return problem.terms.all_single and len(problem.terms) >= max(
        _COLUMNS_PER_TERM * size, _COLUMNS_WORTH_PASSES
    )


def compress(problem: Problem, mean: Floats, variance: Floats, refine: bool = True) -> Problem:
    """The problem on few rows. `refine` keeps the residuals accurate when the fit is nearly perfect."""
    check_dense_block(0, int(np.diff(problem.terms.starts).max(initial=0)))
    design, total = problem.design, problem.weights.sum()
    share, p = problem.weights / total, design.shape[1]
    target = problem.y.reshape(len(share), -1).T - (0 if problem.offset is None else problem.offset)
    centre = problem.family.start(target.T, share, np.zeros_like(target))
    target = target - centre[:, None]
    weighted = target * share
    weighted -= share * weighted.sum(axis=1, keepdims=True)
    cross = design.crossprod(weighted) - weighted.sum(axis=1)[:, None] * mean
    for column in np.flatnonzero(mean**2 > 1e4 * variance):  # the subtraction above has lost digits
        cross[:, column] = weighted @ (design.columns(np.array([column]))[0] - mean[column])
    covariance = np.block([[design.gram(np.arange(p), share, mean), cross.T], [cross, weighted @ target.T]])
    spread = np.sqrt(np.concatenate([variance, covariance.diagonal()[p:]]))
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    covariance *= unit
    covariance *= unit[:, None]
    factor, pivots, rank, _ = dpstrf(covariance.T, tol=1e-15, overwrite_a=True)
    if refine and (
        rank < np.count_nonzero(spread) or factor.diagonal()[:rank].min(initial=1) ** 2 < _MIN_RESIDUAL_SHARE
    ):
        root = np.triu(factor[:rank])[:, np.argsort(pivots)]
        coef = lstsq(root[:, :p], root[:, p:], cond=1e-6, lapack_driver="gelsy")[0]
        if (np.square(root[:, p:] - root[:, :p] @ coef).sum(axis=0) < _MIN_RESIDUAL_SHARE).any():
            # Compress the residuals of that fit instead, and add the fit back to the few rows.
            coef = coef.T * spread[p:, None] * unit[:p]
            offset = design.times(coef) + (0 if problem.offset is None else problem.offset)
            small = compress(replace(problem, offset=offset), mean, variance, refine=False)
            return replace(small, y=small.y + small.design.times(coef).T.reshape(small.y.shape))
    n = len(spread) + 1
    rows = np.zeros((n, n - 1))
    rows[1 : rank + 1, pivots - 1] = np.triu(factor[:rank])
    rows = spread_over_rows(rows) * spread
    rows += np.concatenate([mean, centre])
    y = rows[:, p:].reshape(n, *problem.y.shape[1:])
    return replace(problem, design=DenseDesign(rows[:, :p]), y=y, weights=np.full(n, total / n), offset=None)


def spread_over_rows(root: Floats) -> Floats:
    """Overwrite `root`, whose first row is empty, with rows of mean 0 and covariance ``root' root``."""
    # A Householder reflection takes the first axis to the vector of ones, and so makes the means zero.
    householder = np.full(len(root), -1 / np.sqrt(len(root)))
    householder[0] += 1
    along = householder @ root
    root[0] = -along
    root[1:] -= householder[1] / householder[0] * along
    root *= np.sqrt(len(root))
    return root
