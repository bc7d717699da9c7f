"""The schedule of `Exact`: which proofs get which share of the time limit.

Enumeration suits few terms, and the perspective relaxation (`solvers/exact/best_first.py`) suits a strongly
convex objective on any number. Both need a good subset to beat, so a thorough search comes between a short
attempt with them and a long one.
"""

import math
import time
from collections.abc import Mapping, Sequence

import numpy as np

from l0reg.exceptions import ConvergenceWarning, warn
from l0reg.search.subset import proofs
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.solvers.exact.best_first import MAX_COEFFICIENTS, BestFirstTree
from l0reg.solvers.exact.convexity import bounds_by_gradient, moduli_of_loss, tangent
from l0reg.solvers.state.fit import Fit
from l0reg.utils.arrays import Floats, Ints, distinct

# A path's proofs get this share of the time. The rest is for the size that the criterion then prefers.
_PATH_SHARE = 0.9
# Shares of the time that is left: for a short attempt; for the thorough search; and for the relaxation,
# while enumeration may still succeed.
_SHORT_SHARE, _THOROUGH_SHARE, _RELAXATION_SHARE = 0.25, 0.5, 0.5
# The short attempt has this many nodes of the relaxation for each size.
_SHORT_NODES = 32
# Enumeration has useful bounds for at most this many coefficients.
_MAX_ENUMERATED = 1000
_WORK_PER_SECOND = 1e9


class ExactSearch(proofs.ProvingSearch):
    """Bounds every size that `inner` reaches, until each is proved or the time is up."""

    def __init__(self, inner: SubsetSearch, n_searches: int, time_limit: float, started: float) -> None:
        super().__init__(inner, n_searches)
        self.time_limit, self.started = time_limit, started
        # The best bound for each size is kept here, since it outlives the fit that it was found for.
        self._bounds: dict[SizePath, dict[int, float]] = {path: {} for path in self.paths}
        self._moduli: Floats | None = None

    def prove_path(self, sizes: Sequence[int]) -> None:
        self._prove(self.paths, sizes, _PATH_SHARE if len(sizes) * len(self.paths) > 1 else 1)

    def prove_preferred(self, path: SizePath, size: int) -> None:
        self._prove([path], [size], 1)

    def _prove(self, paths: Sequence[SizePath], sizes: Sequence[int], share: float) -> None:
        workspace, deadline = self.workspace, self.started + share * self.time_limit
        for path in paths:
            self._record(path, dict.fromkeys(path.unproved(sizes), 0.0))
            if 1 in path.unproved(sizes):
                self._record(path, proofs.bound_of_size_one(path))
            if path.ridge and (fits := [path.fits[size] for size in path.unproved(sizes)]):
                workspace.admit(np.concatenate([fit.terms for fit in fits]), self._fits())
                self._record(path, bounds_by_gradient(workspace, [tangent(workspace, fit) for fit in fits]))
        for stage in (self._short_attempt, self._search_thoroughly, self._long_attempt):
            for path in paths:
                if (unproved := path.unproved(sizes)) and time.monotonic() < deadline:
                    stage(path, unproved, deadline)
        if any(path.unproved(sizes) for path in paths):
            if time.monotonic() >= deadline:
                cause = f"ran out of time (time_limit={self.time_limit:g} seconds)"
            else:
                cause = "has too many columns, or fits that do not converge, to finish"
                if workspace.working.bounded:
                    cause += "; or a subset fits better with a term that its bound holds at zero"
            warn(
                ConvergenceWarning,
                f"The exact search {cause}. Where `optimal` is false, the subset is only the best found, "
                "and `gap` says how much better another could be.",
            )

    def _short_attempt(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        workspace, usable = self.workspace, np.flatnonzero(self.workspace.usable)
        if workspace.widths[usable].sum() <= proofs.FEW_COLUMNS:
            self._enumerate(path, sizes, usable, deadline, proofs.LITTLE_WORK)
        if self._within_memory(usable):
            self._enumerate(path, self._sure_to_finish(sizes, proofs.LITTLE_WORK), usable, deadline)
        stop = _share_of(deadline, _SHORT_SHARE)
        for size in path.unproved(sizes):
            if time.monotonic() < stop and (tree := self._tree(path, size)):
                self._grow(path, tree, stop, _SHORT_NODES)
        if 1 in path.unproved(sizes) and not self._within_memory(usable):
            self._enumerate_size_one(path, deadline)

    def _search_thoroughly(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        stop = _share_of(deadline, _THOROUGH_SHARE)
        for done, size in enumerate(sizes):
            self.inner.deepen(path, [size], 1, _share_of(stop, 1 / (len(sizes) - done)))
        self._record(path, {})  # a better fit may have reached its bound

    def _long_attempt(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        # 1. The relaxation, for as long as it seems likely to finish.
        workspace, trees, stop = self.workspace, [], _share_of(deadline, _RELAXATION_SHARE)
        for done, size in enumerate(sizes):
            if time.monotonic() < stop and (tree := self._tree(path, size)):
                self._grow_while_promising(path, tree, _share_of(stop, 1 / (len(sizes) - done)))
                trees += [] if tree.finished else [tree]
        if not (sizes := path.unproved(sizes)):
            return
        # 2. Enumeration, among the terms that the relaxation has not ruled out.
        terms, seconds = np.flatnonzero(workspace.usable), deadline - time.monotonic()
        if set(sizes) <= {tree.size for tree in trees}:
            terms = distinct(np.concatenate([tree.terms for tree in trees]))
        if self._within_memory(terms):
            self._enumerate(path, self._sure_to_finish(sizes, seconds * _WORK_PER_SECOND), terms, deadline)
            if not trees or workspace.widths[terms].sum() * workspace.loss.m <= _MAX_ENUMERATED:
                # One tree for all sizes is the least work, but among many terms only the small sizes finish.
                apart = len(sizes) > 1 and len(terms) > proofs.FEW_COLUMNS
                self._enumerate(path, sizes, terms, _share_of(deadline, _SHORT_SHARE) if apart else deadline)
                for size in sizes if apart else ():
                    self._enumerate(path, [size], terms, deadline)
        # 3. The relaxation again, which narrows the gap for as long as it runs.
        while time.monotonic() < deadline and (
            trees := [tree for tree in trees if not tree.finished and path.unproved([tree.size])]
        ):
            for done, tree in enumerate(trees):
                self._grow(path, tree, _share_of(deadline, 1 / (len(trees) - done)))

    def _record(self, path: SizePath, bounds: Mapping[int, float]) -> None:
        known = self._bounds[path]
        known.update({size: max(known.get(size, 0.0), bound) for size, bound in bounds.items()})
        for size in path.unproved(known):
            path.fits[size].lower_bound = min(known[size], path.fits[size].score)
        proofs.mark_proved(path, known)

    def _fits(self) -> list[Fit]:
        return [fit for path in self.paths for fit in path.fits.values()]

    def _sure_to_finish(self, sizes: list[int], work: float) -> list[int]:
        """An enumeration that is cut short proves nothing, so the sizes that must fit in `work` go first."""
        return [size for size in sizes if size == 1 or proofs.worst_case_work(self.workspace, size) <= work]

    def _within_memory(self, terms: Ints) -> bool:
        columns = int(self.workspace.widths[terms].sum())
        return columns <= proofs.FEW_COLUMNS or columns * len(self.workspace.share) <= proofs.MAX_ENTRIES

    def _enumerate(
        self, path: SizePath, sizes: list[int], terms: Ints, deadline: float, work: float = math.inf
    ) -> None:
        """`terms` must include those of every subset that could beat the path at these sizes."""
        workspace = self.workspace
        if (sizes := path.unproved(sizes)) and time.monotonic() < deadline:
            workspace.admit(terms, self._fits())
            if workspace.working.n_terms > len(terms):
                workspace.retain(np.concatenate([terms, *(fit.terms for fit in self._fits())]))
            self._record(path, proofs.enumerate_subsets(path, sizes, terms, work, deadline))

    def _enumerate_size_one(self, path: SizePath, deadline: float) -> None:
        """Size 1 needs no two terms in memory together, so batches can pass through the working set."""
        workspace, terms, bound = self.workspace, np.flatnonzero(self.workspace.usable), math.inf
        if workspace.widths[terms].max() > max(workspace.budget, MAX_COEFFICIENTS):
            return
        batches = np.cumsum(workspace.widths[terms]) // max(workspace.budget // 2, 1)
        for batch in np.split(terms, np.flatnonzero(np.diff(batches)) + 1):
            if time.monotonic() >= deadline:
                return
            workspace.admit(batch, self._fits())
            bound = min(bound, proofs.enumerate_subsets(path, [1], batch, math.inf, deadline)[1])
        self._record(path, {1: bound})

    def _tree(self, path: SizePath, size: int) -> BestFirstTree | None:
        """None if the size is proved, the objective is not strongly convex, or a term is too wide."""
        workspace = self.workspace
        if not path.unproved([size]):
            return None
        if self._moduli is None:
            self._moduli = moduli_of_loss(workspace, np.flatnonzero(workspace.usable), self._fits())
        convex = path.ridge > 0 or self._moduli[workspace.usable].all()
        if not convex or workspace.widths[workspace.usable].max() * workspace.loss.m > MAX_COEFFICIENTS:
            return None
        return BestFirstTree(workspace, path.fits[size], self._moduli, self._fits())

    def _grow(
        self, path: SizePath, tree: BestFirstTree, deadline: float, max_nodes: float = math.inf
    ) -> None:
        tree.search(deadline, max_nodes)
        proofs.adopt(path, [tree.best])
        self._record(path, {tree.size: tree.lower_bound})

    def _grow_while_promising(self, path: SizePath, tree: BestFirstTree, deadline: float) -> None:
        """Stop if the gap would outlast the time, given that each doubling closes as much as the last."""
        started, gap = time.monotonic(), math.inf
        while not tree.finished and time.monotonic() < deadline:
            self._grow(path, tree, deadline, 2 * max(tree.n_nodes, _SHORT_NODES))
            last_gap, gap = gap, tree.best.score - tree.lower_bound
            doublings_left = math.log2(1 + (deadline - started) / max(time.monotonic() - started, 1e-9))
            if gap > (last_gap - gap) * doublings_left:
                return


def _share_of(deadline: float, share: float) -> float:
    """When this share of the time until `deadline` will have passed."""
    now = time.monotonic()
    return now + share * (deadline - now)
