"""A few rows whose least-squares problem is that of the study. docs/genetics.md has the method.

Least squares depends on the data only through X'X / n = R, X'y / n = r and y'y / n = 1. So the rows of a
Cholesky factor of that bordered matrix serve as data, once `spread_over_rows` has given them the mean zero.
"""

import math

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpstrf

from l0reg.solvers.state.compression import spread_over_rows
from l0reg.sumstats.locus import Locus, factor_in_place
from l0reg.sumstats.mismatch import JITTERS, MIN_UNEXPLAINED, Leads, noise_variance
from l0reg.utils.arrays import Floats

Rows = tuple[Floats, Floats]  # X and y

# A variant of which the others leave less than this share is their combination.
_PIVOT_TOLERANCE = 1e-11
# The study's own R and z agree to this, in correlations.
_AGREEMENT = 1e-5
# What all the variants explain may exceed their clear effects by this chi-square and this tail of noise.
_FAINT_EFFECTS, _NOISE_TAIL = 50, 1e-4
# Given the leads, correlations are shrunk by this many people over the panel's, within these limits.
_SHRINKAGE_PEOPLE, _SHRINKAGE_LIMITS = 150, (0.03, 0.4)
# Among fewer variants, that shrinkage could hide an eigenvalue that is to be refused.
_FEW_VARIANTS = 200
# A close proxy of the leads is taken for noisy enough to have at most this chi-square beside them.
_MAX_PROXY_CHI_SQUARE = 6.0


def own_rows(locus: Locus, trusted: bool) -> Rows | None:
    """With exactly these correlations, or None if one sample cannot have both R and z.

    Unless R is `trusted`, also if the variants explain far more than their clear effects and noise would.
    """
    r = locus.scores / math.sqrt(locus.n)
    factor, pivots, rank, _ = dpstrf(locus.R.T, tol=_PIVOT_TOLERANCE)
    X, y = np.zeros((rank + 2, len(r))), np.zeros(rank + 2)
    X[1:-1] = np.triu(factor[:rank])[:, np.argsort(pivots)]
    y[1:-1] = solve_triangular(factor[:rank, :rank], r[pivots[:rank] - 1], trans="T")
    unexplained, variances = 1 - y @ y, np.einsum("ij,ij->j", X, X)
    if max(np.abs(y @ X - r).max(), np.abs(variances - 1).max(), -unexplained) > _AGREEMENT:
        return None
    if not trusted:
        leads = Leads.of(locus, None)
        by_chance = scipy.special.chdtri(max(rank - len(leads.scores), 1), _NOISE_TAIL)
        by_chance *= 1 - leads.chi_square / locus.n
        if locus.n * (1 - unexplained) > leads.chi_square + _FAINT_EFFECTS + by_chance:
            return None
    y[-1] = math.sqrt(max(unexplained, 0))
    # With as many variants as people, they determine the trait, and another row would be one too many.
    rows = slice(-1 if rank >= locus.n - 1 and unexplained < _AGREEMENT else None)
    return spread_over_rows(X[rows]), spread_over_rows(y[rows, None])[:, 0]


def panel_rows(locus: Locus, leads: Leads, panel: float) -> tuple[Rows, float]:
    """The rows, and the variance of their noise given the leads, over the trait's.

    They keep every z, and R's correlations with the leads, and shrink the others. After the leads' rows, one
    carries the residuals of z, which need not lie in R's span. It changes R by O(1 / n).
    """
    p, count, explained = len(locus.z), len(leads.scores), leads.chi_square / locus.n
    noise = 1 - explained if panel == math.inf and explained < 1 else noise_variance(leads.chi_square, panel)
    X = np.zeros((count + 2 + p, p))
    X[1 : count + 1], X[count + 1] = leads.loadings, leads.residuals / math.sqrt(locus.n * noise)
    y = np.concatenate([[0], leads.scores / math.sqrt(locus.n), [math.sqrt(noise)], np.zeros(p)])

    # The other rows are a Cholesky factor of R given the leads, shrunk until it is positive definite.
    rest, unexplained = X[count + 2 :], np.maximum(leads.unexplained, 0)
    of_proxies = (unexplained <= MIN_UNEXPLAINED) * leads.residuals**2 / noise / _MAX_PROXY_CHI_SQUARE
    variances = np.maximum(unexplained + 1 / panel + locus.rounding, of_proxies)
    shrinkage = np.clip(_SHRINKAGE_PEOPLE / panel, *_SHRINKAGE_LIMITS)
    # The check of R's eigenvalues costs a factorisation, so it waits until there is a reason for it.
    check_at = JITTERS[0] if p < _FEW_VARIANTS or leads.unexplained.min() < -0.1 else JITTERS[2]
    for jitter in JITTERS:
        if jitter == check_at:
            locus.refuse_indefinite()
        rest[:] = locus.R
        if count:
            dgemm(-1, leads.loadings, leads.loadings, 1, rest.T, trans_a=True, overwrite_c=True)
        scale = np.sqrt((1 - shrinkage) * unexplained / (unexplained + jitter))
        rest *= scale
        rest *= scale[:, None]
        np.fill_diagonal(rest, variances + JITTERS[0] ** 2)
        if factor_in_place(rest):
            break
    return (spread_over_rows(X), spread_over_rows(y[:, None])[:, 0]), noise
