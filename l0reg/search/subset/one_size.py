"""The default search for one size, without its neighbours."""

import math

from l0reg.options.subset import SDARL
from l0reg.search.subset.base import SizePath, exchanges
from l0reg.search.subset.doubt import is_clear, looks_clear
from l0reg.search.subset.refill import exchanged_with_design
from l0reg.search.subset.restarts import message_passing, restarted, suits_message_passing
from l0reg.search.subset.sdarl import sdarl
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.tabu import Tabu
from l0reg.utils.arrays import Floats

# A short tabu search pays up to this size, or up to this many terms: beyond, it sees too few of the subsets.
_TABU_SIZE = 8
_TABU_TERMS = 64
# Its limits: steps, work for each entry of the working set, and work in all (about ten milliseconds).
_TABU_STEPS = 400
_TABU_WORK_PER_ENTRY = 1000
_TABU_WORK = 1.5e8
# Terms that help only together can hide behind a clear subset, but seldom, so it gets this share.
_SHARE_IF_CLEAR = 0.2
# Each step refits a GLM, so it gets none if its weakest term is worth this many times any outsider.
_BEYOND_DOUBT = 4
# Up to this many entries it searches every term, so that earlier searches cannot affect it.
_SMALL_DATA = 2**19
# SDARL only has to give a start, so it ends once a pass lowers the objective by less than this share.
_SDARL_GAIN = 0.15
# Message passing replaces SDARL's fit outright if its objective is lower by this share.
_FAR_BETTER = 0.1
# The exchanges begin among this many outsiders, and two more for each term of the model.
_RIVALS = 60


def suits_tabu(workspace: Workspace, size: int) -> bool:
    return size <= _TABU_SIZE or len(workspace.usable) <= _TABU_TERMS


def is_small(workspace: Workspace, size: int) -> bool:
    """Whether `search_one_size` is quick, and gives the same subset whatever has been searched before."""
    return suits_tabu(workspace, size) and math.prod(workspace.problem.design.shape) <= _SMALL_DATA


def search_one_size(workspace: Workspace, ridge: float, size: int) -> Fit:
    """The fit has fewer terms only if no more can enter."""
    null = SizePath(workspace, ridge).fits[0]
    if is_small(workspace, size) and workspace.admit_all():
        search = exchanges(workspace, null)
        fit = search.improved(size)
        weakest, strongest = search.margins()
        if not workspace.loss.quadratic and weakest > _BEYOND_DOUBT * strongest:
            return fit
        return after_tabu(workspace, fit, _SHARE_IF_CLEAR if is_clear(workspace, search) else 1)
    many, passed = suits_message_passing(workspace, size), False
    fit = null
    scores: Floats | None = workspace.null_scores
    if not workspace.working.bounded:  # SDARL knows no bounds, and the exchanges can start from nothing
        fit, scores = sdarl(workspace, null, size, ridge, SDARL(), least_gain=_SDARL_GAIN)
        fit.converged = True  # the exchanges finish what SDARL began
    # Exchanges among many terms are dear, so first see whether message passing is a far better start.
    if many and scores is not None and not looks_clear(workspace, fit, scores):
        rival, passed = message_passing(workspace, size, ridge, [fit]), True
        if rival.size == size and rival.objective < (1 - _FAR_BETTER) * fit.objective:
            return exchanged_with_design(workspace, rival.snapshot(), size)
    if scores is not None:
        workspace.admit(workspace.largest(scores, min(_RIVALS + 2 * size, workspace.budget // 2)), [fit])
    search = exchanges(workspace, fit)
    fit = search.improved(size)
    if len(fit.terms) < size or is_clear(workspace, search):
        fit = exchanged_with_design(workspace, fit, size)
        if len(fit.terms) < size or is_clear(workspace, exchanges(workspace, fit)):
            return fit
    fit = _after_restarts(workspace, fit, size, passed)
    return exchanged_with_design(workspace, after_tabu(workspace, fit), size)


def after_tabu(workspace: Workspace, fit: Fit, share: float = 1) -> Fit:
    """`fit`, or a better subset that a short tabu search of the working set finds."""
    size, working = len(fit.terms), workspace.working
    if size < 2 or not suits_tabu(workspace, size):
        return fit
    # Among a handful of terms, a few steps see most of the subsets that matter.
    steps = min(_TABU_STEPS, size * (working.n_terms - size) ** 2 // 10)
    work = min(share * _TABU_WORK, _TABU_WORK_PER_ENTRY * working.n * working.n_columns)
    return Tabu(workspace, workspace.active(fit)).run(steps, work)


def _after_restarts(workspace: Workspace, fit: Fit, size: int, passed_messages: bool) -> Fit:
    for rival, _ in restarted(workspace, fit, [fit], passed_messages):
        fit = min(fit, rival, key=lambda fit: fit.score)
    return fit
