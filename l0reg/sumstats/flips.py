"""Each z-score beside what the others imply."""

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dtrtri

from l0reg.sumstats.locus import Locus, factor_in_place
from l0reg.sumstats.mismatch import Leads, noise_variance
from l0reg.sumstats.restate import SLACKS
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import as_index

# R is shrunk towards the identity by this many people over the panel's.
_SHRINKAGE_PEOPLE = 5
# A flipped variant has a z beyond this, so many standard errors from its expectation,
_LEAST_Z, _LEAST_DIFFERENCE = 2, 7
# and the other allele's is at least so many times nearer.
_NEARER = 4
# A panel overfits when the variants are many beside its people. Then the differences' own spread is the unit.
_SHARE_OF_PANEL, _ENOUGH, _NORMAL_MEDIAN = 0.1, 50, 0.6745


def conditional_scores(locus: Locus, panel: float, variants: Ints) -> pd.DataFrame:
    """`ld_check`'s table, among these `variants`."""
    scores = locus.scores[variants]
    for slack in SLACKS:
        root = locus.R[np.ix_(variants, variants)]
        root[np.diag_indices_from(root)] += _SHRINKAGE_PEOPLE / panel + slack
        if factor_in_place(root):
            break
    else:
        locus.refuse_indefinite()
    # The precision matrix is the product of this one with its transpose.
    inverse = dtrtri(root.T, lower=True, overwrite_c=True)[0].T
    precisions = np.einsum("ij,ij->i", inverse, inverse)
    expected = scores - inverse @ (scores @ inverse) / precisions
    errors = np.sqrt(noise_variance(Leads.of(locus, panel).chi_square, panel) / precisions)
    differences = (scores - expected) / errors
    if len(variants) > _SHARE_OF_PANEL * panel and len(variants) >= _ENOUGH:
        differences /= max(np.median(np.abs(differences)) / _NORMAL_MEDIAN, 1)
    flipped = (np.abs(locus.z[variants]) > _LEAST_Z) & (np.abs(differences) > _LEAST_DIFFERENCE)
    flipped &= _NEARER * np.abs(scores + expected) < np.abs(scores - expected)
    as_z = expected * np.sqrt((locus.n - 2) / np.maximum(locus.n - expected**2, 1))
    index = as_index([locus.names[j] for j in variants.tolist()]).rename("variant")
    return pd.DataFrame({"expected": as_z, "standardised": differences, "flipped": flipped}, index)
