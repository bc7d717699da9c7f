"""How far R is from the correlations of the people behind z. docs/genetics.md has the method."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.design.pieces import SCRATCH, cuts
from l0reg.sumstats.locus import Locus
from l0reg.utils.arrays import Floats, Ints

#: A variant is told apart from the leading ones only if they leave this share of its variance.
DISTINCT = 0.3
# With the study's own correlations, this share is enough.
_INDEPENDENT = 1e-3
_MOST_LEADS = 100
# The error of a panel's correlations has heavy tails, so it is allowed this many times its mean square;
_TAILS = 1.3
# but signals of no more than this chi-square in all are too weak for those tails to matter.
_HARMLESS = 30.0
# The leads that a panel's size is estimated beside are picked as if it were this.
_USUAL_PANEL = 500
_PANELS = np.geomspace(30, 1e7, 80)
# The residuals of pairs are taken for Student's t. At this squared scale it fits normal ones best.
_DEGREES, _NORMAL_SCALE = 4, 0.69
# Between variants that a panel of m finds identical, the variance of a difference is about this over m.
_BETWEEN_COPIES = 3
# Twice the log likelihood ratio at which a mismatch is believed.
_EVIDENT = 6.0


def noise_variance(chi_square: float, panel: float) -> float:
    """Of a z-score given signals of so much `chi_square`, when the correlations come from `panel` people."""
    return 1 + _TAILS * max(chi_square - _HARMLESS, 0) / panel


@dataclass(frozen=True)
class Leads:
    """The clear signals, by forward selection, as the first rows of a Cholesky factor of R and the scores."""

    loadings: Floats  # leads x p
    strengths: Floats  # each lead's score, given those before it
    residuals: Floats  # each variant's score, less what the leads imply
    unexplained: Floats  # the share of each variant that they leave

    @classmethod
    def of(cls, locus: Locus, panel: float | None) -> "Leads":
        """With no `panel`, R is taken for the study's own."""
        p, distinct = len(locus.z), DISTINCT if panel else _INDEPENDENT
        leads = cls(np.zeros((0, p)), np.zeros(0), locus.scores, np.ones(p))
        while len(leads.strengths) < _MOST_LEADS:
            loadings, residuals, left = leads.loadings, leads.residuals, leads.unexplained
            gains = residuals**2 / np.where(left > distinct, left, np.inf)
            j = int(gains.argmax())
            noise = noise_variance(leads.chi_square, panel) if panel else 1 - leads.chi_square / locus.n
            if gains[j] <= max(noise, 0) * (2 * math.log(p) + 4):
                break
            row = (locus.R[j] - loadings[:, j] @ loadings) / math.sqrt(left[j])
            strength = residuals[j] / math.sqrt(left[j])
            strengths = np.append(leads.strengths, strength)
            leads = cls(np.vstack([loadings, row]), strengths, residuals - strength * row, left - row**2)
        return leads

    @property
    def chi_square(self) -> float:
        return float(self.strengths @ self.strengths)


def estimate_panel(locus: Locus) -> float:
    """The size of a panel whose errors would be like R's, or inf if z shows none.

    Beside the leads, each variant is regressed on its best proxy. With the variance v under R, the
    residual has about ``(1 + chi-square / m)(v + 3 / m)``.
    """
    leads, R, (j, k) = Leads.of(locus, _USUAL_PANEL), locus.R, _proxies(locus.R)
    left, shared = leads.unexplained, R[j, k] - (leads.loadings[:, j] * leads.loadings[:, k]).sum(axis=0)
    slopes = shared / np.maximum(left[k], 1e-3)
    squares = (leads.residuals[j] - slopes * leads.residuals[k]) ** 2
    variances = np.maximum(left[j] - 2 * slopes * shared + slopes**2 * left[k], 0)
    # Copies in both samples say nothing of the rest, and would outvote them.
    telling = variances + squares > 1e-5
    panels, variances = _PANELS[:, None], variances + locus.rounding
    scales = _NORMAL_SCALE * (1 + leads.chi_square / panels) * (variances[telling] + _BETWEEN_COPIES / panels)
    misfits = (np.log(scales) + (_DEGREES + 1) * np.log1p(squares[telling] / scales / _DEGREES)).sum(axis=1)
    return float(_PANELS[misfits.argmin()]) if misfits[-1] - misfits.min() > _EVIDENT else math.inf


def _proxies(R: Floats) -> Ints:
    """2 x pairs: each variant with the one most correlated to it, and no pair twice."""
    best = np.empty(len(R), np.intp)
    for some in cuts(0, len(R), SCRATCH // len(R)):
        block = np.abs(R[some])
        np.fill_diagonal(block[:, some], -1)
        best[some] = block.argmax(axis=1)
    return np.unique(np.sort([np.arange(len(R)), best], axis=0), axis=1)
