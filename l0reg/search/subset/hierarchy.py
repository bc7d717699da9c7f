"""The search in which an interaction enters only with the terms that it contains."""

import math
import time
from collections.abc import Sequence

import numpy as np

from l0reg.options.subset import Auto, Exact, Thorough
from l0reg.search.subset.auto import AutoSearch
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.search.subset.hierarchy_beam import Beam, Pool
from l0reg.search.subset.hierarchy_screen import Screen
from l0reg.search.subset.solvers import solver_for
from l0reg.search.subset.thorough import ThoroughSearch
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import distinct

# The fits that are kept at each size.
_WIDTH = 2
# Least squares with every term in memory makes a move so cheap that more can be kept.
_CHEAP_WIDTH = 4
# A thorough search of effort 1 keeps this many.
_THOROUGH_WIDTH = 32
# Every term is searched at once if there are so few columns, and their Gram matrix is so little work.
_WHOLE_COLUMNS = 400
_WHOLE_WORK = 1e9
# Otherwise a pass over the design finds so many terms for each length of move, for each of so many fits.
_CANDIDATES = 8
_FITS_PER_PASS = 4
# A stage of the climb adds at least so many sizes, with at most so many passes.
_STAGE = 8
_PASSES_PER_STAGE = 3
# The passes that the preferred size may take before no term of the design improves it.
_FINAL_PASSES = 10
# A pair and its two parents reach a size from this far below.
_REACH = 3


def under_hierarchy(search: SubsetSearch, solver: object) -> SubsetSearch:
    """`search`, or one in its place that obeys `Problem.parents`."""
    if search.workspace.problem.parents is None:
        return search
    if not isinstance(solver, Auto | Thorough | Exact):
        raise ValueError(
            f"hierarchy=True cannot be used with the solver {solver_for(solver).name(solver, 1)}: "
            "use 'auto', 'thorough' or 'exact'."
        )
    tuned = search.exchanging if isinstance(search, AutoSearch) and search.for_prediction else None
    return HierarchySearch(search.workspace, search.paths, exchanging=tuned)


def thorough_search(workspace: Workspace, effort: float = 1.0) -> ThoroughSearch:
    """The long search that suits the problem."""
    return (ThoroughSearch if workspace.problem.parents is None else _WideBeams)(workspace, effort)


class HierarchySearch(SubsetSearch):
    """Beams climb through every size. Passes over the design supply them with terms.

    If the ridges are tuned for prediction, only the paths in `exchanging` go beyond forward steps.
    """

    def __init__(
        self,
        workspace: Workspace,
        paths: list[SizePath],
        width: int = _WIDTH,
        exchanging: list[SizePath] | None = None,
    ) -> None:
        self.workspace, self.paths, self.screen = workspace, paths, Screen(workspace)
        self.for_prediction, self.exchanging = (
            exchanging is not None,
            paths if exchanging is None else exchanging,
        )
        self.candidates = math.ceil(_CANDIDATES * math.sqrt(max(width / _WIDTH, 1)))
        columns = int(workspace.widths[workspace.usable].sum())
        self.whole = columns <= _WHOLE_COLUMNS and columns**2 * len(workspace.share) <= _WHOLE_WORK
        if self.for_prediction:
            width = 1
        elif self.whole and workspace.loss.quadratic:
            width = max(width, _CHEAP_WIDTH)
        self.beams, self.top = [Beam(path, width, path not in self.exchanging) for path in paths], 0

    def reach(self, sizes: Sequence[int]) -> None:
        self.climb(sizes[-1])
        progress.advance(len(sizes))

    def climb(self, top: int, deadline: float = math.inf) -> None:
        while self.top < top and time.monotonic() < deadline:
            low, self.top = self.top, min(top, self.top + max(_STAGE, self.top // 2))
            count = max(_FITS_PER_PASS // len(self.beams), 2)
            sizes = np.linspace(low, self.top - 1, count).round().astype(int).tolist()
            self._search(self.beams, sizes, low - _REACH, _PASSES_PER_STAGE, deadline)

    def settle(self, path: SizePath, size: int, deadline: float = math.inf) -> bool:
        before = dict(path.fits)
        if not self.whole and size:
            sizes = range(max(size - _REACH, 0), size + 1)
            self._search([self.beams[self.paths.index(path)]], sizes, sizes[0], _FINAL_PASSES, deadline)
        return path.changed_since(before)

    def _search(
        self, beams: list[Beam], sizes: Sequence[int], low: int, passes: int, deadline: float
    ) -> None:
        """Search on from the size `low`, with the terms that would most help the best fits of `sizes`."""
        workspace, checked = self.workspace, list[Fit]()
        for _ in range(1 if self.whole else passes):
            held = [fit for beam in self.beams for fit in beam.every_fit()]
            leaders = [
                beam.fits[max(k for k in beam.fits if k <= size)][0] for beam in beams for size in sizes
            ]
            if not (leaders := [fit for fit in dict.fromkeys(leaders) if fit not in checked]):
                break
            checked += leaders
            terms = np.flatnonzero(workspace.usable)
            if not self.whole:
                terms = self.screen.strongest(leaders, self.candidates + self.top // _STAGE)
                terms = distinct(np.concatenate([terms, *(fit.terms for fit in held)]))
            workspace.admit(terms)
            pool = Pool(workspace, terms)
            for beam in beams:
                beam.reopen(low, self.top)
                beam.search(pool, self.top, deadline)
                beam.path.trim()
            if time.monotonic() >= deadline:
                break


class _WideBeams(ThoroughSearch):
    """The same search with far more fits kept at each size. One climb serves every size of a path."""

    def __init__(self, workspace: Workspace, effort: float) -> None:
        super().__init__(workspace, effort)
        self._searches: dict[SizePath, HierarchySearch] = {}

    def improve(self, path: SizePath, size: int, deadline: float = math.inf, share: float = 1.0) -> bool:
        if (first := path.fits.get(size)) is None or first.optimal:
            return False
        width, search = (
            max(round(_THOROUGH_WIDTH * self.effort * share), 2 * _CHEAP_WIDTH),
            self._searches.get(path),
        )
        if search is None or search.beams[0].width < width:
            search = self._searches[path] = HierarchySearch(self.workspace, [path], width=width)
        search.climb(size, deadline)
        if share == 1 and time.monotonic() < deadline:
            search.settle(path, size, deadline)
        return path.fits.get(size) is not first
