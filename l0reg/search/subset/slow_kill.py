"""Slow kill's cooling schedules, and the squeezing between its compiled steps.

See She, Shen and Barbu, "Slow kill for big data learning", whose names these are.
"""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.options.subset import SlowKill
from l0reg.search.subset.base import SubsetSearch
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.operator import Streamed, WorkingSet, largest_eigenvalue
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.slow_kill import SlowKillSteps
from l0reg.utils import progress
from l0reg.utils.arrays import Ints


class SlowKillSearch(SubsetSearch):
    """Each size starts from zero. The ridges differ only in the refit."""

    options: SlowKill
    _rho = 0.0  # `first_rho`, once it has been needed

    def reach(self, sizes: Sequence[int]) -> None:
        workspace = self.workspace
        for size in filter(None, sizes):
            if (size := min(size, workspace.n_usable)) <= self.paths[0].top:
                return
            self._rho = self._rho or first_rho(workspace)
            terms = self._survivors(size)
            workspace.admit(terms)
            # A duplicate, or a gradient of exactly zero, leaves a place for the next strongest term.
            while len(terms := terms[workspace.usable[terms]]) < min(size, workspace.n_usable):
                model = Active(workspace, 0.0).with_terms(terms).fitted()
                scores = workspace.term_scores([model.derivatives()[0]])[0]
                scores[terms] = -1
                terms = np.concatenate([terms, workspace.largest(scores, size - len(terms))])
                workspace.admit(terms)
            for path in self.paths:
                model = Active(workspace, path.ridge).with_terms(terms).fitted()
                path.offer([model.snapshot(self.options.steps)])
            progress.advance()

    def _survivors(self, size: int) -> Ints:
        """The terms that are left after the final step."""
        workspace, options, terms = self.workspace, self.options, np.flatnonzero(self.workspace.usable)
        p, n, squeeze = len(terms), workspace.total, options.squeeze and options.cooling != "constant"
        counts = cooling(p, size, options.steps, options.cooling)
        sparsity = min(size, n * workspace.lipschitz**2 / math.log(math.e * p))
        steps = SlowKillSteps(workspace.loss, size, self._rho, options.shrinkage / n, sparsity, size >= n / 2)
        # Squeezing discards the zero columns each time that the count passes p / 2^j.
        halvings = np.floor(np.log2(p / counts)).astype(int) if squeeze else np.zeros_like(counts)
        ends = [*(np.flatnonzero(np.diff(halvings, prepend=0)[:-1] > 0) + 1), len(counts)]
        if ends[0] == 1:  # from zero, the first step keeps the largest gradients whatever its length
            terms = workspace.largest(workspace.null_scores, counts[0])
        columns = workspace.operator(terms)
        coef = np.zeros((workspace.loss.m, columns.n_columns))
        coef[:, : columns.n_free] = workspace.null.coef
        for start, end in zip([0, *ends], ends, strict=False):
            if start:
                nonzero = columns.support(coef)
                coef = coef.take(columns.columns_of(nonzero), axis=1)
                if not isinstance(columns, WorkingSet):  # streamed columns may now fit in memory
                    columns = workspace.operator(columns.terms[nonzero])
                elif len(nonzero) < columns.n_terms:
                    columns.retain(nonzero)
            if columns.n_terms:
                steps.run(columns, coef, counts[start:end])
        return columns.terms[columns.support(coef)]


def cooling(p: int, size: int, steps: int, kind: str) -> Ints:
    """How many of p terms each step keeps. The last keeps `size`. `SlowKill` gives the formulas."""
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
    """The first inverse step length, L |Z|^2 / N, for the loss's Lipschitz constant L and the columns Z.

    The line search mends an error in it, so a large design gets only a few Lanczos steps.
    """
    everything = Streamed(workspace.scaling, workspace.free, np.flatnonzero(workspace.usable))
    steps = 12 if everything.n * everything.n_columns < 2**22 else 3
    return workspace.lipschitz * largest_eigenvalue(everything, workspace.share, steps)
