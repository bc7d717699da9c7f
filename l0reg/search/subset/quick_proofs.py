"""The proofs that `Auto` makes because they cost next to nothing. No decision here looks at the clock."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.search.subset import proofs
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.solvers.exact.convexity import tangent
from l0reg.solvers.exact.tree import Scores

# The work that may be spent on a path, and again on its preferred size.
_WORK = 1e7
# With tuned ridges the aim is prediction, which a proof does little for.
_WORK_WITH_TUNED_RIDGES = 2e6
# With few terms, the preferred size may take at least so many Newton steps for each term.
_STEPS_PER_TERM = 8


class QuickProofs(SubsetSearch):
    """Proves a path if that is little work, or else its preferred size.

    `deep` are the paths that an enumeration may change: one that is meant to be forward steps stays so.
    """

    def __init__(self, inner: SubsetSearch, n_searches: int) -> None:
        self.inner, self.workspace, self.paths = inner, inner.workspace, inner.paths
        terms = self.workspace.problem.terms
        self.few = len(terms) <= proofs.FEW_TERMS and len(terms.columns) <= proofs.FEW_COLUMNS
        self.deep, self.allowance = inner.paths, proofs.LITTLE_WORK if self.few else _WORK
        if inner.goal.for_prediction:
            self.deep, self.allowance, self.few = inner.exchanging, _WORK_WITH_TUNED_RIDGES, False
        self.path_allowance = self.allowance / (n_searches * max(len(self.deep), 1))
        self.alone = n_searches * len(self.paths) == 1

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        if len(sizes) > 1 and proofs.likely_work(self.workspace, sizes[-1]) <= self.path_allowance:
            for path in self.deep:
                self._enumerate(path, sizes, self.path_allowance)
        if len(sizes) > 1 and self.alone:
            self._prove_by_gradient(self.paths[0], sizes)

    def settle(self, path: SizePath, size: int) -> bool:
        if path.fits[size].optimal:
            return False
        workspace, changed = self.workspace, self.inner.settle(path, size)
        before = path.fits[size]
        if size == 1 and path in self.deep:
            proofs.mark_proved(workspace, path, proofs.bound_of_one_term(workspace, path))
        self._prove_by_gradient(path, [size])
        if path in self.deep and self.few:
            steps = _STEPS_PER_TERM * len(workspace.usable)
            self._enumerate(path, [size], max(self.allowance, steps * proofs.newton_work(workspace, size)))
        elif path in self.deep and proofs.likely_work(workspace, size, alone=True) <= self.allowance:
            self._enumerate(path, [size], self.allowance)
        return changed or path.fits[size] is not before

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        self.inner.deepen(path, sizes, effort, deadline)

    def _enumerate(self, path: SizePath, sizes: Sequence[int], work: float) -> None:
        workspace, sizes = self.workspace, proofs.unproved(path, sizes)
        if sizes and proofs.few_entries(workspace, len(workspace.problem.terms.columns)):
            workspace.admit(np.flatnonzero(workspace.usable))
            bounds = proofs.enumerate_subsets(workspace, path, sizes, workspace.working.terms, work, math.inf)
            proofs.mark_proved(workspace, path, bounds)

    def _prove_by_gradient(self, path: SizePath, sizes: Sequence[int]) -> None:
        """Only a fit that the working set cannot fault is worth a pass over the design."""
        workspace = self.workspace
        sizes = [
            size for size in proofs.unproved(path, sizes) if path.ridge and self._held_firmly(path, size)
        ]
        if not sizes:
            return
        workspace.admit(np.concatenate([path.fits[size].terms for size in sizes]), path.fits.values())
        tangents, scores = [tangent(workspace, path.fits[size]) for size in sizes], Scores(workspace)
        bounds = proofs.bounds_by_gradient(workspace, tangents, workspace.working)
        if not workspace.complete:
            hopeful = {
                size for size, bound in bounds.items() if bound >= scores.to_beat(path.fits[size].score)
            }
            tangents = [one for one in tangents if len(one.point.terms) in hopeful]
            bounds = proofs.bounds_by_gradient(workspace, tangents) if tangents else {}
        proofs.mark_proved(workspace, path, bounds)

    def _held_firmly(self, path: SizePath, size: int) -> bool:
        """A cheap test: if the gradient proves a fit, no new term gains more than the ridge on an old one."""
        fit, above = path.fits[size], path.fits.get(size + 1)
        if self.workspace.limits is not None:
            return True
        gain = fit.objective - above.objective if above else path.driver.margins(size)[1]
        squares = np.square(fit.coef[:, len(self.workspace.free) :]).sum(axis=0)
        weakest = squares.min() if len(squares) == size else squares.sum() / size
        return bool(gain <= path.ridge / 2 * weakest)
