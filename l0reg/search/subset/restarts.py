"""Starts that fail in other ways than a greedy one."""

from collections.abc import Iterator, Sequence

import numpy as np

from l0reg.options.subset import SlowKill
from l0reg.search.subset.base import exchanges
from l0reg.search.subset.slow_kill import lipschitz, slow_kill
from l0reg.solvers.proximal.spectral import Spectral
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.rule import SizeLimit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.exchange import Exchange
from l0reg.solvers.subset.message_passing import inclusion_probabilities
from l0reg.utils.arrays import Ints

# As starts, these methods need fewer steps than they do to converge.
_SLOW_KILL = SlowKill(steps=50)
_SPECTRAL_STEPS = 40
_SWEEPS = 80
# Message passing relies on averages over many true terms; with fewer, exchanges do as well.
_MANY_TERMS = 40
# Its columns are converted to single precision through a buffer of this size.
_ENTRIES_AT_ONCE = 2**18
# A start that lowers the score by this share has found another basin, and ends the restarts.
_DECISIVE = 0.02


def restarted(
    workspace: Workspace,
    best: Fit,
    protected: Sequence[Fit],
    passed_messages: bool = False,
    every: bool = False,
) -> Iterator[tuple[Fit, Exchange]]:
    """The other subsets of its size than `best` that the starts lead to, each with the search that found it.

    Unless `every` start is wanted, they end when one agrees with the best so far, or wins outright.
    """
    size, least = len(best.terms), best.score
    for start in _starts(workspace, best, protected, passed_messages):
        search = exchanges(workspace, start.snapshot())
        fit = search.improved(size)
        if len(fit.terms) < size:
            continue
        agrees = abs(fit.score - least) <= 1e-8 * least
        if not agrees:
            yield fit, search
        if not every and (agrees or fit.score < least * (1 - _DECISIVE)):
            return
        least = min(least, fit.score)


def _starts(
    workspace: Workspace, best: Fit, protected: Sequence[Fit], passed_messages: bool
) -> Iterator[Active]:
    """Fitted models of the size of `best`, or a little less. Use each before drawing the next."""
    size, ridge = len(best.terms), best.ridge
    if size >= workspace.n_usable or workspace.working.bounded:  # these methods know no bounds
        return
    if suits_message_passing(workspace, size) and not passed_messages:
        yield message_passing(workspace, size, ridge, protected)

    candidates = workspace.largest(workspace.null_scores, max(2 * workspace.budget, 4 * size))
    rho = lipschitz(workspace) * (1 + len(candidates) / workspace.total)
    survivors = slow_kill(workspace, size, _SLOW_KILL, rho, candidates, hasty=True)
    pool = next(terms for terms in survivors if len(terms) <= _pool_size(size))
    yield _fitted(workspace, survivors[-1], pool, ridge, protected)

    if suits_message_passing(workspace, size):  # which finds whatever the last start would
        return
    working = workspace.working
    coef = working.spread(workspace.null)
    Spectral(working, workspace.loss, SizeLimit(size), ridge, "nspg").run(coef, _SPECTRAL_STEPS, 1e-4)
    terms = working.terms[working.support(coef)]
    yield _fitted(workspace, terms, terms, ridge, protected)


def suits_message_passing(workspace: Workspace, size: int) -> bool:
    plain = workspace.loss.quadratic and workspace.loss.m == 1 and workspace.problem.terms.all_single
    most = min(workspace.budget, workspace.n_usable) // 2
    return plain and not workspace.working.bounded and _MANY_TERMS <= size < most and workspace.null.loss > 0


def message_passing(workspace: Workspace, size: int, ridge: float, protected: Sequence[Fit]) -> Active:
    terms, root = workspace.largest(workspace.null_scores, 2 * workspace.budget), np.sqrt(workspace.share)
    columns = np.empty((len(terms), len(root)), np.float32)
    batch = np.empty((max(_ENTRIES_AT_ONCE // len(root), 1), len(root)))
    for first in range(0, len(terms), len(batch)):
        some = terms[first : first + len(batch)]
        workspace.scaling.columns(some, block := batch[: len(some)])
        if workspace.scaling.mean_square is not None:
            block /= np.sqrt(workspace.scaling.mean_square[some, None])
        np.multiply(block, root, out=columns[first : first + len(some)])
    gradient = workspace.active(workspace.null).derivatives()[0][0]
    residual = np.divide(-gradient, root, out=np.zeros_like(root), where=root > 0)
    target = (residual / np.linalg.norm(residual)).astype(np.float32)
    chances = np.full(len(workspace.usable), -np.inf)
    chances[terms] = inclusion_probabilities(columns, target, size, workspace.total, _SWEEPS)
    pool = workspace.largest(chances, _pool_size(size))
    return _fitted(workspace, workspace.largest(chances, size), pool, ridge, protected)


def _pool_size(size: int) -> int:
    """How many of a start's runners-up join the working set for its exchanges."""
    return 100 + 2 * size


def _fitted(workspace: Workspace, terms: Ints, pool: Ints, ridge: float, protected: Sequence[Fit]) -> Active:
    workspace.admit(pool, protected)
    return Active(workspace, ridge).with_terms(terms[workspace.usable[terms]]).fitted()
