"""Slow kill's cooling schedules, and the squeezing between its steps."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.options.subset import SlowKill
from l0reg.search.subset.base import Goal, SubsetSearch
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.norm import largest_eigenvalue
from l0reg.solvers.state.operator import Operator, Streamed, WorkingSet
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.slow_kill import SlowKillSteps
from l0reg.utils import progress
from l0reg.utils.arrays import Ints


class SlowKillSearch(SubsetSearch):
    """Each size starts from zero. The ridges differ only in the refit."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float], options: SlowKill, goal: Goal) -> None:
        super().__init__(workspace, ridges, goal)
        self.options = options
        self._rho = 0.0

    @staticmethod
    def name(options: SlowKill, _: int) -> str:
        return "IHT" if options.cooling == "constant" else "slow kill"

    def reach(self, sizes: Sequence[int]) -> None:
        workspace = self.workspace
        for size in filter(None, sizes):
            if (size := min(size, workspace.n_usable)) <= self.paths[0].top:
                return
            self._rho = self._rho or first_rho(workspace)
            terms = slow_kill(workspace, size, self.options, self._rho)
            workspace.admit(terms)
            # A twin, or a gradient of exactly zero, leaves a place for the next strongest term.
            while len(terms := terms[workspace.usable[terms]]) < min(size, workspace.n_usable):
                fit = Active(workspace, 0.0).with_terms(terms).fitted()
                scores = workspace.term_scores([fit.derivatives()[0]])[0]
                scores[terms] = -1
                terms = np.concatenate([terms, workspace.largest(scores, size - len(terms))])
                workspace.admit(terms)
            for path in self.paths:
                model = Active(workspace, path.ridge).with_terms(terms).fitted()
                path.offer([model.snapshot(self.options.steps)])
            progress.advance()


def cooling(p: int, size: int, steps: int, kind: str) -> Ints:
    """How many of p terms each step keeps. The last keeps `size`."""
    t = np.arange(steps + 1)
    if kind == "constant" or p <= size:
        return np.full(steps + 1, size)
    if kind == "sigmoidal":
        excess = (p - size) / (1 + np.exp(t * math.log(2 * p) / steps))
    else:
        # The paper's schedule starts at p/2, which needs p > 2 size; otherwise start half way down.
        first = p - 2 * size if p > 2 * size else p - size
        excess = (steps - t) / (t * steps / (p - size) + 2 * steps / first)
    return (size + excess + 1e-9).astype(np.intp)


def first_rho(workspace: Workspace) -> float:
    """L |Z|^2 / N. The line search mends an error in it, so a large design gets a rough value."""
    everything = Streamed(workspace.scaling, workspace.free, np.flatnonzero(workspace.usable))
    steps = 12 if everything.n * everything.n_columns < 2**22 else 3
    return workspace.lipschitz * largest_eigenvalue(everything, workspace.share, steps)


def slow_kill(workspace: Workspace, size: int, options: SlowKill, rho: float) -> Ints:
    """The terms left after the final step. `rho` is where its search starts."""
    terms = np.flatnonzero(workspace.usable)
    p, n, squeeze = len(terms), workspace.total, options.squeeze and options.cooling != "constant"
    counts = cooling(p, size, options.steps, options.cooling)
    sparsity = min(size, n * workspace.lipschitz**2 / math.log(math.e * p))
    steps = SlowKillSteps(workspace.loss, size, rho, options.shrinkage / n, sparsity, size >= n / 2)
    levels = np.floor(np.log2(p / counts)).astype(int) if squeeze else np.zeros_like(counts)
    ends = [*(np.flatnonzero(np.diff(levels, prepend=0)[:-1] > 0) + 1), len(counts)]
    if ends[0] == 1:  # from zero, the first step keeps the largest gradients whatever its length
        terms = workspace.largest(workspace.null_scores, counts[0])
    columns = workspace.operator(terms)
    coef = np.zeros((workspace.loss.m, columns.n_columns))
    coef[:, : columns.n_free] = workspace.null.coef
    for start, end in zip([0, *ends], ends, strict=False):
        if start:
            columns, coef = _squeezed(workspace, columns, coef)
        if columns.n_terms:
            steps.run(columns, coef, counts[start:end])
    return columns.terms[columns.support(coef)]


def _squeezed(workspace: Workspace, columns: Operator, coef: np.ndarray) -> tuple[Operator, np.ndarray]:
    places = columns.support(coef)
    coef = coef.take(columns.columns_of(places), axis=1)
    if not isinstance(columns, WorkingSet):
        return workspace.operator(columns.terms[places]), coef
    if len(places) < columns.n_terms:
        columns.retain(places)
    return columns, coef
