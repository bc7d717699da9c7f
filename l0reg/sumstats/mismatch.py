"""How far R is from the correlations of the people behind z, as a whole and variant by variant.

An error in a panel's correlation is multiplied by the signal beside it. So the noise is taken to grow with
the chi-square of the clear signals, over the panel's size m. docs/genetics.md has the method.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dtrtri

from l0reg.design.base import SCRATCH, cuts
from l0reg.sumstats.locus import Locus, factor_in_place
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index

#: A variant is told apart from the leads only if they leave this share of its variance.
MIN_UNEXPLAINED = 0.3
# With the study's own correlations, this share is enough.
_MIN_UNEXPLAINED_OF_OWN = 1e-3
_MAX_LEADS = 100
# The error of a panel's correlations has heavy tails, so it is allowed this many times its mean square.
_TAIL_FACTOR = 1.3
# Signals of no more than this chi-square in all are too weak for those tails to matter.
_HARMLESS_CHI_SQUARE = 30.0
#: What is tried in turn to make up for R's negative eigenvalues.
JITTERS = (1e-4, 2e-3, 0.016, 0.064, 0.25, 1, 4, 16, 64)

# The sizes of panel that are tried, and the one that the leads assume meanwhile.
_PANELS, _USUAL_PANEL = np.geomspace(30, 1e7, 80), 500
# The residuals of pairs are taken for Student's t. At this squared scale it fits normal ones best.
_T_DEGREES, _T_SCALE = 4, 0.69
# Twice the log likelihood ratio at which a mismatch is believed.
_MIN_EVIDENCE = 6.0


def noise_variance(chi_square: float, panel: float) -> float:
    """Of a z-score given signals of so much `chi_square`, when the correlations come from `panel` people."""
    return 1 + _TAIL_FACTOR * max(chi_square - _HARMLESS_CHI_SQUARE, 0) / panel


@dataclass(frozen=True)
class Leads:
    """The clear signals, by forward selection. That is the start of a pivoted Cholesky factor of R."""

    loadings: Floats  # leads x p: the factor's first rows
    scores: Floats  # each lead's, given those before it
    chi_square: float  # the sum of their squares
    residuals: Floats  # each variant's score, less what the leads imply
    unexplained: Floats  # the share of each variant's variance that they leave

    @classmethod
    def of(cls, locus: Locus, panel: float | None) -> "Leads":
        """With no `panel`, R is taken for the study's own."""
        p, least = len(locus.z), MIN_UNEXPLAINED if panel else _MIN_UNEXPLAINED_OF_OWN
        loadings, scores, residuals, unexplained = np.zeros((0, p)), np.zeros(0), locus.scores, np.ones(p)
        while len(scores) < _MAX_LEADS:
            gains = residuals**2 / np.where(unexplained > least, unexplained, np.inf)
            j, chi_square = int(gains.argmax()), float(scores @ scores)
            noise = noise_variance(chi_square, panel) if panel else 1 - chi_square / locus.n
            if gains[j] <= max(noise, 0) * (2 * math.log(p) + 4):
                break
            pivot = math.sqrt(unexplained[j])
            row, score = (locus.R[j] - loadings[:, j] @ loadings) / pivot, residuals[j] / pivot
            loadings, scores = np.vstack([loadings, row]), np.append(scores, score)
            residuals, unexplained = residuals - score * row, unexplained - row**2
        return cls(loadings, scores, float(scores @ scores), residuals, unexplained)


def estimate_panel(locus: Locus) -> float:
    """The size m of a panel whose errors would be like R's, by maximum likelihood; or inf if z shows none.

    Given the leads, each variant's score is regressed on its best proxy's. If R gives the residual the
    variance v, it has about ``(1 + chi-square / m)(v + 3 / m)``. The last term is that of two variants which
    are copies in the panel alone.
    """
    leads, R = Leads.of(locus, _USUAL_PANEL), locus.R
    proxies = np.empty(len(R), np.intp)
    for some in cuts(0, len(R), SCRATCH // len(R)):
        block = np.abs(R[some])
        np.fill_diagonal(block[:, some], -1)
        proxies[some] = block.argmax(axis=1)
    j, k = np.unique(np.sort([np.arange(len(R)), proxies], axis=0), axis=1)  # no pair twice

    covariances = R[j, k] - (leads.loadings[:, j] * leads.loadings[:, k]).sum(axis=0)
    slopes = covariances / np.maximum(leads.unexplained[k], 1e-3)
    squares = (leads.residuals[j] - slopes * leads.residuals[k]) ** 2
    v = np.maximum(leads.unexplained[j] - 2 * slopes * covariances + slopes**2 * leads.unexplained[k], 0)
    # Pairs that are copies in both samples say nothing of the rest, and would outvote them.
    informative, m = v + squares > 1e-5, _PANELS[:, None]
    scales = _T_SCALE * (1 + leads.chi_square / m) * (v[informative] + locus.rounding + 3 / m)
    deviances = np.log(scales) + (_T_DEGREES + 1) * np.log1p(squares[informative] / scales / _T_DEGREES)
    deviances = deviances.sum(axis=1)
    return float(_PANELS[deviances.argmin()]) if deviances[-1] - deviances.min() > _MIN_EVIDENCE else math.inf


def conditional_scores(locus: Locus, leads: Leads, panel: float, variants: Ints) -> pd.DataFrame:
    """The table of `ld_check`, which gives the formulas and thresholds, among these `variants`."""
    for jitter in JITTERS:
        root = locus.R[np.ix_(variants, variants)]
        root[np.diag_indices_from(root)] += 5 / panel + jitter
        if factor_in_place(root):
            break
    else:  # an R that passed for the study's own was factored only as far as its apparent rank
        locus.refuse_indefinite()
    # The precision matrix P is the product of this one with its transpose.
    inverse = dtrtri(root.T, lower=True, overwrite_c=True)[0].T
    scores, precisions = locus.scores[variants], np.einsum("ij,ij->i", inverse, inverse)
    expected = scores - inverse @ (scores @ inverse) / precisions
    differences = (scores - expected) / np.sqrt(noise_variance(leads.chi_square, panel) / precisions)
    # A panel overfits when the variants are many beside its people. Then the differences' own spread is the
    # unit, by their median over that of a normal variable's absolute value.
    if len(variants) > 0.1 * panel and len(variants) >= 50:
        differences /= max(np.median(np.abs(differences)) / 0.6745, 1)
    flipped = (np.abs(locus.z[variants]) > 2) & (np.abs(differences) > 7)
    flipped &= 4 * np.abs(scores + expected) < np.abs(scores - expected)
    as_z = expected * np.sqrt((locus.n - 2) / np.maximum(locus.n - expected**2, 1))
    index = as_index([locus.names[j] for j in variants.tolist()]).rename("variant")
    return pd.DataFrame({"expected": as_z, "standardised": differences, "flipped": flipped}, index)
