"""Starts that fail in other ways than a greedy one."""

from collections.abc import Iterator, Sequence

import numpy as np

from l0reg.options.subset import SlowKill
from l0reg.paths.slow_kill import lipschitz, slow_kill
from l0reg.penalties.rule import SizeLimit
from l0reg.solvers.active import Active
from l0reg.solvers.fit import Fit
from l0reg.solvers.spectral import Spectral
from l0reg.solvers.workspace import Workspace


def restarts(workspace: Workspace, best: Fit, protected: Sequence[Fit]) -> Iterator[Active]:
    """Fitted models with the size of `best` or a little less. Each must be used before the next is drawn."""
    size = len(best.terms)
    candidates = workspace.largest(workspace.null_scores, 2 * workspace.budget)
    if size >= len(candidates):
        return
    rho = lipschitz(workspace) * (1 + len(candidates) / workspace.total)
    survivors = slow_kill(workspace, size, SlowKill(), rho, candidates)
    pool = next(terms for terms in survivors if len(terms) <= 100 + 4 * size)
    workspace.admit(pool, protected)
    yield _fitted(workspace, survivors[-1], best.ridge)

    working = workspace.working
    coef = working.spread(workspace.null)
    Spectral(working, workspace.loss, SizeLimit(size), best.ridge, "nspg").run(coef, 60, 1e-5)
    yield _fitted(workspace, working.terms[working.support(coef)], best.ridge)


def _fitted(workspace: Workspace, terms: np.ndarray, ridge: float) -> Active:
    workspace.admit(terms)
    return Active(workspace, ridge).with_terms(terms[workspace.usable[terms]]).fitted()
