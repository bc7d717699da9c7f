"""SDARL over the whole design, of which its kernel sees only the terms that could enter."""

from collections.abc import Sequence

import numpy as np

from l0reg.options.subset import SDARL
from l0reg.search.subset.base import Goal, SubsetSearch
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.sdarl import Sdarl
from l0reg.utils import progress
from l0reg.utils.arrays import Floats

# Below this many entries, copying every column costs less than going back for a few.
SMALL_DESIGN = 2**15


class SdarlSearch(SubsetSearch):
    """ASDARL: each size starts from the one before."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float], options: SDARL, goal: Goal) -> None:
        super().__init__(workspace, ridges, goal)
        self.options = options
        self._scores: dict[float, np.ndarray | None] = {}

    @staticmethod
    def name(options: SDARL, n_sizes: int) -> str:
        return ("ASDARL" if n_sizes > 1 else "SDARL") if options.line_search else "SDAR"

    def reach(self, sizes: Sequence[int]) -> None:
        for size in filter(None, sizes):
            for path in self.paths:
                start, scores = path.fits[path.top], self._scores.get(path.ridge)
                fit, self._scores[path.ridge] = _sdarl(
                    self.workspace, start, size, path.ridge, self.options, scores
                )
                path.offer([fit])
            progress.advance()


def _sdarl(
    workspace: Workspace, start: Fit, size: int, ridge: float, options: SDARL, scores: Floats | None
) -> tuple[Fit, Floats | None]:
    """The fit of `size` terms from a `start` with no more, and its `term_scores` if they were needed.

    `scores` are those of `start`, if known.
    """

    def kernel(fit: Fit) -> Sdarl:
        return Sdarl(
            workspace.active(fit, ridge), options.line_search, options.nu, options.sigma, options.tau
        )

    if workspace.admit_all(SMALL_DESIGN):
        steps = kernel(start)
        steps.start(size)
        taken = steps.run(options.max_iter)
        fit, scores = steps.model.snapshot(taken + 1), None
    else:
        _admit_strongest(workspace, start, size, workspace.null_scores if scores is None else scores, -1.0)
        steps, taken = kernel(start), 0
        steps.start(size)
        while True:
            fit = steps.model.snapshot(taken + 1)
            scores = workspace.term_scores([steps.model.derivatives()[0]])[0]
            if _admit_strongest(workspace, fit, size, scores, _weakest(workspace, fit) / options.tau**2):
                steps = kernel(fit)
            if taken == options.max_iter or not steps.run(1):
                break
            taken += 1
    fit.converged &= taken < options.max_iter
    return fit, scores


def _weakest(workspace: Workspace, fit: Fit) -> float:
    """The least mean squared coefficient of a term: no outsider with a lower score can replace it."""
    return float((workspace.term_squares(fit) / workspace.widths[fit.terms]).min(initial=np.inf))


def _admit_strongest(workspace: Workspace, fit: Fit, count: int, scores: Floats, above: float) -> int:
    scores = scores.copy()
    scores[fit.terms] = -1
    admitted = 0
    while True:
        strongest = workspace.largest(scores, count, above)
        admitted += workspace.admit(strongest, [fit])
        if workspace.usable[strongest].all():  # otherwise a twin took up a place
            return admitted
