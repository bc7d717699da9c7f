"""Starts that fail in other ways than a greedy one."""

from collections.abc import Iterator, Sequence

import numpy as np

from l0reg.arrays import Ints
from l0reg.options.subset import SlowKill
from l0reg.paths.slow_kill import lipschitz, slow_kill
from l0reg.penalties.rule import SizeLimit
from l0reg.solvers.active import Active
from l0reg.solvers.fit import Fit
from l0reg.solvers.message_passing import inclusion_probabilities
from l0reg.solvers.operator import WorkingSet
from l0reg.solvers.spectral import Spectral
from l0reg.solvers.workspace import Workspace

_SLOW_KILL = SlowKill(steps=50)
_SPECTRAL_STEPS, _SWEEPS = 40, 80
# Message passing relies on averages over many true terms; with fewer, exchanges do as well.
_MANY_TERMS = 40


def restarts(workspace: Workspace, best: Fit, protected: Sequence[Fit]) -> Iterator[Active]:
    """Fitted models of the size of `best`, or a little less. Use each before drawing the next."""
    size = len(best.terms)
    if size >= np.count_nonzero(workspace.usable):
        return

    def fitted(terms: Ints, pool: Ints) -> Active:
        workspace.admit(pool, protected)
        return Active(workspace, best.ridge).with_terms(terms[workspace.usable[terms]]).fitted()

    pool_size = 100 + 4 * size
    plain = workspace.loss.quadratic and workspace.loss.m == 1 and workspace.problem.terms.all_single
    if plain and _MANY_TERMS <= size < workspace.budget // 2:
        chances = _message_passing(workspace, size)
        yield fitted(workspace.largest(chances, size), workspace.largest(chances, pool_size))

    candidates = workspace.largest(workspace.null_scores, max(2 * workspace.budget, 4 * size))
    rho = lipschitz(workspace) * (1 + len(candidates) / workspace.total)
    survivors = slow_kill(workspace, size, _SLOW_KILL, rho, candidates, hasty=True)
    yield fitted(survivors[-1], next(terms for terms in survivors if len(terms) <= pool_size))

    working = workspace.working
    coef = working.spread(workspace.null)
    Spectral(working, workspace.loss, SizeLimit(size), best.ridge, "nspg").run(coef, _SPECTRAL_STEPS, 1e-4)
    terms = working.terms[working.support(coef)]
    yield fitted(terms, terms)


def _message_passing(workspace: Workspace, size: int) -> np.ndarray:
    terms = workspace.largest(workspace.null_scores, workspace.budget)
    columns = workspace.working if workspace.complete else workspace.operator(terms)
    assert isinstance(columns, WorkingSet)
    gradient = workspace.active(workspace.null).derivatives()[0][0]
    residual = np.divide(-gradient, workspace.share, out=np.zeros_like(gradient), where=workspace.share > 0)
    chances = np.full(len(workspace.usable), -np.inf)
    chances[columns.terms] = inclusion_probabilities(columns, residual, size, workspace.total, _SWEEPS)
    return chances
