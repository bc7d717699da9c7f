"""Trying the terms that one far value hides.

A far value takes nearly all of its column's curvature, so the gradient and the quadratic model see a
useless term. Yet once the coefficient leaves zero that row may be fitted perfectly, and the rest decide.
"""

import numpy as np

from l0reg.search.subset.base import PATIENCE, SizePath, exchanges
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats

# A clipped column must promise this fall in the deviance, about that of the best of a hundred noise columns.
_PROMISING = 6.0
_TERMS_TRIED = 3
# Of very many heavy-tailed terms, as many of the most extreme are held as have this many entries.
_MOST_ENTRIES = 2**22


def try_heavy_tailed(workspace: Workspace, path: SizePath) -> None:
    """Improve `path` by the heavy-tailed terms that would gain most if their far values were clipped."""
    bulk, square = workspace.scaling.bulk, workspace.scaling.mean_square
    if bulk is None or square is None or workspace.working.bounded or not path.top:
        return
    terms = bulk.terms[np.argsort(-square[bulk.terms], kind="stable")]
    terms = terms[workspace.usable[terms]][: max(_MOST_ENTRIES // len(workspace.share), 1)]
    clipped = np.empty((len(terms), len(workspace.share)))
    workspace.scaling.columns(terms, clipped)
    np.clip(clipped, -1, 1, out=clipped)  # they are scaled by a few times the spread of their bulk
    contiguous = len(path.fits) > path.top
    for size in sorted({0, path.top} | {2**power for power in range(path.top.bit_length()) if contiguous}):
        while len(terms) and _improve(workspace, path, path.fits[size], terms, clipped, contiguous):
            pass


def _improve(
    workspace: Workspace, path: SizePath, fit: Fit, terms: np.ndarray, clipped: Floats, contiguous: bool
) -> bool:
    """Returns whether the fit of this size was replaced."""
    gradient, curvature = workspace.active(fit).derivatives()
    total = max(curvature.sum(), 1e-300)
    spreads = np.einsum("ji,ji,i->j", clipped, clipped, curvature) - (clipped @ curvature) ** 2 / total
    pulls = -gradient @ clipped.T
    slopes = pulls / np.maximum(spreads + fit.ridge, 1e-12 * total)
    gains = workspace.total * (slopes * pulls).sum(axis=0) / workspace.problem.family.deviance_unit
    gains /= 2 * fit.loss + 1e-300 if workspace.log_scale else 1
    gains[np.isin(terms, fit.terms)] = 0
    for j in np.argsort(-gains, kind="stable")[:_TERMS_TRIED].tolist():
        workspace.admit(np.append(fit.terms, terms[j]), path.fits.values())
        if gains[j] < _PROMISING or not workspace.admitted[np.append(fit.terms, terms[j])].all():
            continue
        start = Fit(np.append(fit.terms, terms[j]), np.c_[fit.coef, slopes[:, j]], 0, 0, fit.ridge)
        larger = Active(workspace, fit.ridge).load(start).fitted().snapshot()
        wanted = [larger] if len(larger.terms) in path.fits else []
        for stop in (1, path.top) if contiguous else (path.top,):
            search = exchanges(workspace, larger)
            patience = PATIENCE if contiguous else path.top + 1
            found = search.walk(stop, path.scores(path.top + 1), patience, True)
            wanted += [other for other in found if len(other.terms) in path.fits]
        path.offer(wanted)
    return path.fits[len(fit.terms)] is not fit
