"""A few rows whose least-squares problem is that of the study. docs/genetics.md has the method."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpstrf

from l0reg.solvers.state.compression import spread_over_rows
from l0reg.sumstats.locus import Locus, factor_in_place
from l0reg.sumstats.mismatch import DISTINCT, Leads, noise_variance
from l0reg.utils.arrays import Floats

# A variant of which the others leave less than this share is their combination.
_DEPENDENT = 1e-11
# The study's own R and z agree to this, in correlations.
_AGREEMENT = 1e-5
# What all the variants explain may exceed their clear effects by this chi-square and this tail of noise.
_FAINT_EFFECTS, _UNLIKELY = 50, 1e-4
# Given the leads, correlations are shrunk by this many people over the panel's, within these limits.
_SHRINKAGE_PEOPLE, _SHRINKAGE_LIMITS = 150, (0.03, 0.4)
# Among fewer variants, that shrinkage could hide an eigenvalue that is to be refused.
_FEW_VARIANTS = 200
# A variant that is not distinct from the leads is taken for noisy enough to have at most this chi-square.
_MOST_OF_COPY = 6.0
#: What is tried in turn to make up for R's negative eigenvalues.
SLACKS = (1e-4, 2e-3, 0.016, 0.064, 0.25, 1, 4, 16, 64)


@dataclass(frozen=True)
class Rows:
    X: Floats
    y: Floats
    noise: float | None = (
        None  # unless R is the study's own: the variance that the leads leave, over the trait's
    )


def own_rows(locus: Locus, trusted: bool) -> Rows | None:
    """With exactly these correlations, or None if one sample cannot have both R and z.

    Unless R is `trusted`, also if the variants explain far more than their clear effects and noise would.
    """
    r = locus.scores / math.sqrt(locus.n)
    factor, pivots, rank, _ = dpstrf(locus.R.T, tol=_DEPENDENT)
    X = np.zeros((rank + 2, len(r)))
    X[1:-1] = np.triu(factor[:rank])[:, np.argsort(pivots)]
    y = np.concatenate([[0], solve_triangular(factor[:rank, :rank], r[pivots[:rank] - 1], trans="T"), [0]])
    left, variances = 1 - y @ y, np.einsum("ij,ij->j", X, X)
    if max(np.abs(y @ X - r).max(), np.abs(variances - 1).max(), -left) > _AGREEMENT:
        return None
    leads = Leads.of(locus, None)
    by_chance = scipy.special.chdtri(max(rank - len(leads.strengths), 1), _UNLIKELY)
    by_chance *= 1 - leads.chi_square / locus.n
    if not trusted and locus.n * (1 - left) > leads.chi_square + _FAINT_EFFECTS + by_chance:
        return None
    y[-1] = math.sqrt(max(left, 0))
    # With as many variants as people, they determine the trait, and another row would be one too many.
    rows = slice(-1 if rank >= locus.n - 1 and left < _AGREEMENT else None)
    return Rows(spread_over_rows(X[rows]), spread_over_rows(y[rows, None])[:, 0])


def panel_rows(locus: Locus, panel: float) -> Rows:
    """With every z as it is, R's correlations with the leads as they are, and the others shrunk.

    One more row carries the residuals of z, which need not lie in R's span. It changes R by O(1 / n).
    """
    leads, p = Leads.of(locus, panel), len(locus.z)
    count, explained = len(leads.strengths), leads.chi_square / locus.n
    exact = panel == math.inf and explained < 1
    noise = 1 - explained if exact else noise_variance(leads.chi_square, panel)
    left = np.maximum(leads.unexplained, 0)
    variances = np.maximum(
        left + 1 / panel + locus.rounding, (left <= DISTINCT) * leads.residuals**2 / noise / _MOST_OF_COPY
    )
    X = np.zeros((count + 2 + p, p))
    X[1 : count + 1], X[count + 1] = leads.loadings, leads.residuals / math.sqrt(locus.n * noise)
    y = np.concatenate([[0], leads.strengths / math.sqrt(locus.n), [math.sqrt(noise)], np.zeros(p)])
    rest, kept = X[count + 2 :], 1 - np.clip(_SHRINKAGE_PEOPLE / panel, *_SHRINKAGE_LIMITS)
    for slack in SLACKS:
        if slack == (SLACKS[0] if p < _FEW_VARIANTS or leads.unexplained.min() < -0.1 else SLACKS[2]):
            locus.refuse_indefinite()
        rest[:] = locus.R
        if count:
            dgemm(-1, leads.loadings, leads.loadings, 1, rest.T, trans_a=True, overwrite_c=True)
        trust = np.sqrt(kept * left / (left + slack))
        rest *= trust
        rest *= trust[:, None]
        np.fill_diagonal(rest, variances + SLACKS[0] ** 2)
        if factor_in_place(rest):
            break
    return Rows(spread_over_rows(X), spread_over_rows(y[:, None])[:, 0], noise)
