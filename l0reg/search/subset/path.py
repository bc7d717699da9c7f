"""Which sizes to try under a size limit, and when to stop."""

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from l0reg.exceptions import TuningWarning, warn
from l0reg.kernels.cholesky import whiten
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.stopping import has_turned, still_falls
from l0reg.search.subset.base import Goal, SizePath, SubsetSearch
from l0reg.search.subset.exact import proving
from l0reg.search.subset.factors import FactorSearch
from l0reg.search.subset.solvers import solver_for
from l0reg.search.tuning.ridges import automatic_ridges
from l0reg.search.tuning.tuner import Table, Traced, Tuner
from l0reg.solvers.state.factors import FactorWorkspace
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints

logger = logging.getLogger("l0reg")

# An automatic path first goes to this size. Held-out error, under a ridge, makes use of more terms.
_FIRST_HORIZON = 16
_FIRST_HELD_OUT_HORIZON = 24
# Under shapes it ends here. On many rows there is always a finer curve, which nobody could read.
_MOST_PIECES = 100
# It never goes further by fewer sizes than this.
_SHORTEST_EXTENSION = 4
# From so many rows, it ends this many sizes after the least value. Held-out error, being noisy, may get more.
_MANY_ROWS, _MARGIN = 20_000, 8
# Each extra search around the preferred model may change the preference, but seldom more often than this.
_MOST_SETTLINGS = 5
# Under `Thorough`, the sizes of a long path, and its folds, share the effort that so many sizes would get.
_FEW_SIZES = 8
# The rank of more columns would cost more than the fit.
_MOST_COLUMNS_FOR_RANK = 3000


def trace_sizes(tuner: Tuner, settings: Settings) -> Traced:
    ridges = settings.ridges or automatic_ridges(tuner, settings.holds_out)
    tracer = SizeTracer(tuner, settings, ridges)
    if settings.sizes is not None:
        _check_size(tuner, settings.sizes[-1], settings.ridges)
        for workspace in tuner.workspaces:
            workspace.oversized &= settings.sizes[-1] <= np.count_nonzero(
                workspace.usable & ~workspace.oversized
            )
        tracer.reach(settings.sizes)
        if not tracer.bounded:
            _check_reached(tracer.searches[0], settings.sizes[-1], settings.ridges)
    elif settings.max_size is not None:
        tracer.reach(range(min(settings.max_size, largest_size(tuner, settings.ridges)) + 1))
    else:
        tracer.reach_until_turned()
    tracer.settle()
    sizes, notes = tracer.sizes, []
    top = max(path.top for path in tracer.searches[0].paths)
    if tracer.bounded and settings.sizes is not None and top < settings.sizes[-1]:
        notes.append(
            f"size={settings.sizes[-1]} was asked for, but the bounds let only {top} enter: any other term "
            "would have a coefficient of zero."
        )
        warn(TuningWarning, notes[0])
    cut_short = len(sizes) > 1 and sizes[-1] < tuner.full.n_selectable and not tracer.exhausted
    name = tracer.solver.name(settings.solver, len(sizes))
    return Traced(tracer.table(), "subset", name, cut_short, tuple(notes))


def largest_size(tuner: Tuner, ridges: Sequence[float] | None = None) -> int:
    """The most terms that there are, or that the rows can determine where a ridge does not."""
    full = tuner.full
    rows = int(np.count_nonzero(tuner.problem.weights)) - full.n_free
    terms = full.n_selectable
    return terms if ridges and min(ridges) > 0 else max(min(terms, rows), 0)


class SizeTracer:
    """The same sizes and ridges, searched in each of the tuner's workspaces."""

    def __init__(self, tuner: Tuner, settings: Settings, ridges: Sequence[float]) -> None:
        self.tuner, self.settings = tuner, settings
        self.solver, options = solver_for(settings.solver), settings.solver
        self.bounded = tuner.full.working.bounded
        constraint = "bounds" if self.bounded else "hierarchy=True" if tuner.problem.parents else None
        if constraint and not self.solver.honours_constraints:
            name = self.solver.name(options, 1)
            raise ValueError(
                f"{constraint} cannot be used with the solver {name}: use 'auto', 'thorough' or 'exact'."
            )
        searches = [_search(workspace, ridges, settings, tuner.sample_size) for workspace in tuner.workspaces]
        provable = not (tuner.factors or tuner.problem.screening)
        self.searches = proving(searches, Auto() if self.solver.effort else options) if provable else searches
        self._asked: list[int] = []

    @property
    def sizes(self) -> list[int]:
        """Those that have a model."""
        return sorted({size for _, size in self._rows()})

    @property
    def exhausted(self) -> bool:
        """Whether the terms ran out: no further one is independent of those selected, or can enter."""
        return not any(self._asked[-1] in path.fits for path in self.searches[0].paths)

    def reach(self, sizes: Sequence[int]) -> None:
        self.tuner.map(lambda search: search.reach(sizes), self.searches)
        self._asked += sizes
        logger.debug("Reached size %d with %d terms in memory", sizes[-1], self.tuner.full.working.n_terms)

    def reach_until_turned(self) -> None:
        """To n / log n, unless the criterion turns earlier or is still falling there."""
        n, holds_out = self.tuner.sample_size, self.settings.holds_out
        # Held-out error cannot be fooled by a model that nearly interpolates; a criterion can.
        room = (min(n, self.tuner.rows_to_interpolate()) - self.tuner.full.n_free) * (
            0.75 if holds_out else 0.5
        )
        most = min(largest_size(self.tuner), max(int(room), 1))
        most = min(most, _MOST_PIECES) if self.tuner.problem.screening else most
        usual = min(max(int(n / math.log(max(n, 3))), 1), most)
        horizon = min(_FIRST_HELD_OUT_HORIZON if holds_out else _FIRST_HORIZON, most)
        if not holds_out and most > _FIRST_HORIZON:
            horizon = min(horizon, usual)
        while True:
            self.reach(range(len(self._asked), horizon + 1))
            if self.exhausted or horizon >= most:
                return
            sizes, values, errors = self._best_by_size()
            best = int(sizes[values.argmin()])
            if horizon < usual and not has_turned(sizes, values, errors):
                further, limit = _further(horizon, best, len(self.tuner.full.share), holds_out), usual
                if further <= 0:
                    return
            elif still_falls(values, errors) or best == horizon:
                further, limit = horizon // 2, most
            else:
                return
            horizon = min(horizon + max(further, _SHORTEST_EXTENSION), limit)

    def settle(self) -> None:
        """Finish the search, once every size has been reached."""
        self._settle(self.searches[0].settle)
        self._run_second_stage()

    def _settle(self, improve: Callable[[SizePath, int], bool]) -> None:
        """Spend more effort on the preferred model of the full data, until the preference holds."""
        settled = set()
        for _ in range(_MOST_SETTLINGS):
            rows, row = self._rows(), 0
            if len(rows) > 1:
                row = self.tuner.choose(np.array([size for _, size in rows]), *self.tuner.judge(self.table()))
            if rows[row] in settled:
                return
            settled.add(rows[row])
            path = self.searches[0].paths[rows[row][0]]
            if not improve(path, _within(path, rows[row][1])):
                return

    def _run_second_stage(self) -> None:
        if self.solver.effort is None:
            return
        effort = self.solver.effort(self.settings.solver)
        full, sizes = self.searches[0], [size for size in self._asked if size]
        share = min(_FEW_SIZES / max(len(sizes) * len(full.paths), 1), 1)

        def deepen(search: SubsetSearch) -> None:
            for path in search.paths:
                for size in sizes:
                    search.deepen(
                        path, [size], effort * share / (1 if search is full else len(self.searches))
                    )
                    progress.advance()

        def deepen_preferred(path: SizePath, size: int) -> bool:
            before = dict(path.fits)
            full.deepen(path, [size], effort)
            return path.changed_since(before)

        self.tuner.map(deepen, self.searches)
        if share < 1:
            self._settle(deepen_preferred)

    def _rows(self) -> list[tuple[int, int]]:
        """The ridge's number and the size of each model of the table."""
        rows = []
        for i, path in enumerate(self.searches[0].paths):
            if self.bounded:  # a size is then a limit, and several limits may give one model
                sizes = sorted({_within(path, size): size for size in reversed(self._asked)}.values())
            else:
                sizes = [size for size in self._asked if size in path.fits]
            rows += [(i, size) for size in sizes]
        return rows

    def table(self) -> Table:
        rows = self._rows()
        return [[self._fit(search.paths[i], size) for i, size in rows] for search in self.searches]

    def _fit(self, path: SizePath, size: int) -> Fit | None:
        """A fold with too few terms for even the least size asked for uses all that it has."""
        return path.fits.get(_within(path, size) if self.bounded or size == self._asked[0] else size)

    def _best_by_size(self) -> tuple[Ints, Floats, Floats | None]:
        """The sizes, and the criterion and its standard error at each one's best ridge."""
        values, errors = self.tuner.judge(self.table())
        sizes = np.array([size for _, size in self._rows()])
        order = np.lexsort((values, sizes))
        best = order[np.diff(sizes[order], prepend=-1) > 0]
        return sizes[best], values[best], None if errors is None else errors[best]


def _search(workspace: Workspace, ridges: Sequence[float], settings: Settings, n: float) -> SubsetSearch:
    goal = Goal(settings.sizes is not None, settings.holds_out and len(ridges) > 1, n)
    search = solver_for(settings.solver).search(workspace, ridges, settings.solver, goal)
    return FactorSearch(search, settings) if isinstance(workspace, FactorWorkspace) else search


def _further(horizon: int, best: int, rows: int, holds_out: bool) -> int:
    """How many more sizes to try, if the criterion is least at `best` and has not clearly turned."""
    if rows >= _MANY_ROWS:  # each size is dear, and a criterion that rises keeps rising
        if holds_out:
            return horizon // 2 if best == horizon else best + max(best // 4, _MARGIN) - horizon
        return max(horizon // 4, _MARGIN) if best == horizon else best + _MARGIN - horizon
    if best + _SHORTEST_EXTENSION >= horizon:
        return horizon
    return max(int(1.25 * best) + 6 - horizon, horizon // 4)


def _within(path: SizePath, size: int) -> int:
    """The largest size on the path that is no larger than `size`."""
    return size if size in path.fits else max(other for other in path.fits if other < size)


def _check_size(tuner: Tuner, size: int, ridges: Sequence[float] | None) -> None:
    full, terms = tuner.full, len(tuner.problem.terms)
    if size > terms:
        raise ValueError(f"size={size} is more than the {terms} candidate terms.")
    if size > full.n_selectable:
        raise ValueError(f"size={size} is more than the {full.n_selectable} terms that are not constant.")
    if size > (most := largest_size(tuner, ridges)):
        raise ValueError(
            f"size={size} is above the rank of the data: its rows can determine at most {most} terms. "
            "Lower the size, or give a positive ridge."
        )


def _check_reached(search: SubsetSearch, size: int, ridges: Sequence[float] | None) -> None:
    """An error if the columns are so dependent that no `size` of them are independent."""
    workspace, fit = search.workspace, search.paths[0].fits.get(size)
    rank = size if fit else search.paths[0].top
    suspect = fit and (fit.singular or fit.ridge > 0) and not (ridges and min(ridges) > 0)
    if fit and suspect and _rank(workspace, fit.terms) < size:
        terms = np.flatnonzero(workspace.usable)
        rank = _rank(workspace, terms) if len(terms) <= _MOST_COLUMNS_FOR_RANK else size
    if rank < size:
        raise ValueError(
            f"size={size} is above the rank of the data: only {rank} terms are independent, the others "
            "being duplicates or combinations of them. Lower the size. If they are powers of a variable that "
            "lies far from zero, such as a year, use poly(x, degree)."
        )


def _rank(workspace: Workspace, terms: np.ndarray) -> int:
    columns = np.empty((len(workspace.free) + workspace.widths[terms].sum(), len(workspace.share)))
    columns[: len(workspace.free)] = workspace.free
    workspace.scaling.columns(terms, columns[len(workspace.free) :])
    columns *= np.sqrt(workspace.share)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    return int(whiten((columns @ columns.T)[None], 1e-11)[1][0]) - len(workspace.free) if len(terms) else 0
