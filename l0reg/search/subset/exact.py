"""`Exact`: proofs that a search's fits are the best of their sizes, or else of how far off they can be."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from l0reg.exceptions import ConvergenceWarning, warn
from l0reg.options.subset import Auto, Exact
from l0reg.search.subset import proofs
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.solvers.exact.best_first import MOST_COEFFICIENTS, BestFirstTree
from l0reg.solvers.exact.convexity import moduli_of_loss, tangent
from l0reg.solvers.state.fit import Fit
from l0reg.utils.arrays import Floats, Ints, distinct

# A path's proofs leave this share of the time for the size that the criterion then prefers.
_RESERVED = 0.1
# The first attempt at a proof has so many nodes of the relaxation for each size, and this share of the time.
_SHORT_NODES = 32
_SHORT_SHARE = 0.25
# The thorough search has at most this share of the time that is left then.
_THOROUGH_SHARE = 0.5
# Where enumeration may still succeed, the relaxation has at most this share of the time that is left.
_RELAXATION_SHARE = 0.5
# Enumeration has useful bounds for at most this many coefficients.
_ENUMERABLE = 1000
_WORK_PER_SECOND = 1e9

_call_started: ContextVar[float | None] = ContextVar("call_started", default=None)


@contextmanager
def one_time_limit() -> Iterator[None]:
    """The searches made inside share the time limit of `Exact`, counted from the outermost entry."""
    token = _call_started.set(_call_started.get() or time.monotonic())
    try:
        yield
    finally:
        _call_started.reset(token)


def proving(searches: list[SubsetSearch], solver: object) -> list[SubsetSearch]:
    """The searches of all the rows and of each fold, followed by whatever proofs `solver` asks for."""
    if isinstance(solver, Exact):
        started = _call_started.get() or time.monotonic()
        return [ExactSearch(search, solver.time_limit, started) for search in searches]
    if isinstance(solver, Auto) and solver.prove:
        return [proofs.QuickProofs(search, len(searches)) for search in searches]
    return searches


class ExactSearch(SubsetSearch):
    """Bounds every size that `inner` reaches, until each is proved or the time is up.

    Enumeration suits few terms, and the relaxation a strongly convex objective on any number. Both need a
    good subset to beat, so a thorough search comes between a short attempt with them and a long one.
    """

    def __init__(self, inner: SubsetSearch, time_limit: float, started: float) -> None:
        self.inner, self.workspace, self.paths = inner, inner.workspace, inner.paths
        self.time_limit, self.started = time_limit, started
        # A bound outlives the fit that it was found for.
        self._bounds: dict[SizePath, proofs.LowerBounds] = {path: {} for path in self.paths}
        self._moduli: Floats | None = None

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        self._prove(self.paths, sizes, 1 - _RESERVED if len(sizes) * len(self.paths) > 1 else 1)

    def settle(self, path: SizePath, size: int) -> bool:
        if path.fits[size].optimal:
            return False
        before = dict(path.fits)
        self.inner.settle(path, size)
        self._prove([path], [size], 1)
        return path.changed_since(before)

    def _prove(self, paths: Sequence[SizePath], sizes: Sequence[int], share: float) -> None:
        workspace, deadline = self.workspace, self.started + share * self.time_limit
        for path in paths:
            self._record(path, dict.fromkeys(path.unproved(sizes), 0.0))
            if 1 in path.unproved(sizes):
                self._record(path, proofs.bound_of_one_term(workspace, path))
            if path.ridge and (left := path.unproved(sizes)):
                workspace.admit(np.concatenate([path.fits[size].terms for size in left]), self._fits())
                tangents = [tangent(workspace, path.fits[size]) for size in left]
                self._record(path, proofs.bounds_by_gradient(workspace, tangents))
        for stage in (self._short_attempt, self._search_thoroughly, self._long_attempt):
            for path in paths:
                if (left := path.unproved(sizes)) and time.monotonic() < deadline:
                    stage(path, left, deadline)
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

    def _record(self, path: SizePath, bounds: Mapping[int, float]) -> None:
        known = self._bounds[path]
        known.update({size: max(known.get(size, 0.0), bound) for size, bound in bounds.items()})
        for size in path.unproved(known):
            path.fits[size].lower_bound = min(known[size], path.fits[size].score)
        proofs.mark_proved(self.workspace, path, known)

    def _fits(self) -> list[Fit]:
        return [fit for path in self.paths for fit in path.fits.values()]

    def _short_attempt(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        workspace, usable = self.workspace, np.flatnonzero(self.workspace.usable)
        if workspace.widths[usable].sum() <= proofs.FEW_COLUMNS:
            self._enumerate(path, sizes, usable, deadline, proofs.LITTLE_WORK)
        if self._fits_in_memory(usable):
            self._enumerate(path, self._sure_within(sizes, proofs.LITTLE_WORK), usable, deadline)
        stop = _share_of(deadline, _SHORT_SHARE)
        for size in path.unproved(sizes):
            if time.monotonic() < stop and (tree := self._tree(path, size)):
                self._grow(path, tree, stop, _SHORT_NODES)
        if 1 in path.unproved(sizes) and not self._fits_in_memory(usable):
            self._enumerate_single_terms(path, deadline)

    def _search_thoroughly(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        stop = _share_of(deadline, _THOROUGH_SHARE)
        for done, size in enumerate(sizes):
            self.inner.deepen(path, [size], 1, _share_of(stop, 1 / (len(sizes) - done)))
        self._record(path, {})

    def _long_attempt(self, path: SizePath, sizes: list[int], deadline: float) -> None:
        workspace, trees = self.workspace, []
        stop = _share_of(deadline, _RELAXATION_SHARE)
        for done, size in enumerate(sizes):
            if time.monotonic() < stop and (tree := self._tree(path, size)):
                self._grow_while_promising(path, tree, _share_of(stop, 1 / (len(sizes) - done)))
                trees += [] if tree.finished else [tree]
        if not (sizes := path.unproved(sizes)):
            return
        terms, seconds = np.flatnonzero(workspace.usable), deadline - time.monotonic()
        if set(sizes) <= {tree.size for tree in trees}:  # the relaxation may have ruled some terms out
            terms = distinct(np.concatenate([tree.terms for tree in trees]))
        if self._fits_in_memory(terms):
            self._enumerate(path, self._sure_within(sizes, seconds * _WORK_PER_SECOND), terms, deadline)
            if not trees or workspace.widths[terms].sum() * workspace.loss.m <= _ENUMERABLE:
                self._enumerate_to_the_end(path, sizes, terms, deadline)
        while time.monotonic() < deadline and (
            trees := [tree for tree in trees if not tree.finished and path.unproved([tree.size])]
        ):
            for done, tree in enumerate(trees):
                self._grow(path, tree, _share_of(deadline, 1 / (len(trees) - done)))

    def _enumerate_to_the_end(self, path: SizePath, sizes: list[int], terms: Ints, deadline: float) -> None:
        """One tree for all sizes is the least work, but among many terms only the small sizes end."""
        apart = len(sizes) > 1 and len(terms) > proofs.FEW_COLUMNS
        self._enumerate(path, sizes, terms, _share_of(deadline, _SHORT_SHARE) if apart else deadline)
        for size in sizes if apart else ():
            self._enumerate(path, [size], terms, deadline)

    def _sure_within(self, sizes: list[int], work: float) -> list[int]:
        """An enumeration that is cut short proves nothing, so the sizes that are sure to finish go first."""
        return [size for size in sizes if size == 1 or proofs.most_work(self.workspace, size) <= work]

    def _fits_in_memory(self, terms: Ints) -> bool:
        columns = int(self.workspace.widths[terms].sum())
        return columns <= proofs.FEW_COLUMNS or proofs.few_entries(self.workspace, columns)

    def _enumerate(
        self, path: SizePath, sizes: list[int], terms: Ints, deadline: float, work: float = math.inf
    ) -> None:
        """No subset with a term beyond `terms` may be able to beat the path at these sizes."""
        workspace = self.workspace
        if (sizes := path.unproved(sizes)) and time.monotonic() < deadline:
            workspace.admit(terms, self._fits())
            if workspace.working.n_terms > len(terms):
                workspace.retain(np.concatenate([terms, *(fit.terms for fit in self._fits())]))
            self._record(path, proofs.enumerate_subsets(workspace, path, sizes, terms, work, deadline))

    def _enumerate_single_terms(self, path: SizePath, deadline: float) -> None:
        """Size 1 needs no two terms in memory together, so they can pass through the working set."""
        workspace, least = self.workspace, math.inf
        terms = np.flatnonzero(workspace.usable)
        if workspace.widths[terms].max() > max(workspace.budget, MOST_COEFFICIENTS):
            return
        batches = np.cumsum(workspace.widths[terms]) // max(workspace.budget // 2, 1)
        for batch in np.split(terms, np.flatnonzero(np.diff(batches)) + 1):
            if time.monotonic() >= deadline:
                return
            workspace.admit(batch, self._fits())
            least = min(least, proofs.enumerate_subsets(workspace, path, [1], batch, math.inf, deadline)[1])
        self._record(path, {1: least})

    def _tree(self, path: SizePath, size: int) -> BestFirstTree | None:
        """None if none is needed, the objective is not strongly convex, or a term is too wide to relax."""
        workspace = self.workspace
        if not path.unproved([size]):
            return None
        if self._moduli is None:
            self._moduli = moduli_of_loss(workspace, np.flatnonzero(workspace.usable), self._fits())
        convex = path.ridge > 0 or self._moduli[workspace.usable].all()
        if not convex or workspace.widths[workspace.usable].max() * workspace.loss.m > MOST_COEFFICIENTS:
            return None
        return BestFirstTree(workspace, path.fits[size], self._moduli, self._fits())

    def _grow(
        self, path: SizePath, tree: BestFirstTree, deadline: float, most_nodes: float = math.inf
    ) -> None:
        tree.search(deadline, most_nodes)
        proofs.adopt(self.workspace, path, [tree.best])
        self._record(path, {tree.size: tree.lower_bound})

    def _grow_while_promising(self, path: SizePath, tree: BestFirstTree, deadline: float) -> None:
        """Each doubling of a tree closes about as much of the gap as the last, which foretells its end."""
        started, gap = time.monotonic(), math.inf
        while not tree.finished and time.monotonic() < deadline:
            self._grow(path, tree, deadline, 2 * max(tree.n_nodes, _SHORT_NODES))
            last, gap = gap, tree.best.score - tree.lower_bound
            doublings_left = math.log2(1 + (deadline - started) / max(time.monotonic() - started, 1e-9))
            if gap > (last - gap) * doublings_left:
                return


def _share_of(deadline: float, share: float) -> float:
    """When this share of the time until `deadline` will have passed."""
    now = time.monotonic()
    return now + share * (deadline - now)
