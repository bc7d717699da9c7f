"""A path of sizes: which solver searches it, which sizes it tries, and when it stops."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from l0reg.exceptions import TuningWarning, warn
from l0reg.kernels.cholesky import whiten
from l0reg.options.settings import Settings
from l0reg.options.subset import SDARL, Auto, Exact, SlowKill, SubsetSolver, Thorough
from l0reg.search.subset.auto import AutoSearch
from l0reg.search.subset.base import Goal, SizePath, SubsetSearch
from l0reg.search.subset.exact import ExactSearch
from l0reg.search.subset.factors import FactorSearch
from l0reg.search.subset.proofs import ProvingSearch
from l0reg.search.subset.sdarl import SdarlSearch
from l0reg.search.subset.slow_kill import SlowKillSearch
from l0reg.search.tuning.tuner import Table, Traced, Tuner, automatic_ridges, has_turned, still_falls
from l0reg.solvers.state.factors import FactorWorkspace
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints

logger = logging.getLogger("l0reg")

#: The search that each option class runs. All else about a solver is in the `Traits` of its option class.
SEARCHES: dict[type[SubsetSolver], type[SubsetSearch]] = {
    Auto: AutoSearch,
    Thorough: AutoSearch,
    Exact: AutoSearch,
    SDARL: SdarlSearch,
    SlowKill: SlowKillSearch,
}

# An automatic path first goes to this size. Held-out error, under a ridge, makes use of more terms.
_FIRST_HORIZON, _FIRST_HELD_OUT_HORIZON = 16, 24
# It is never extended by fewer sizes than this.
_MIN_EXTENSION = 4
# With shapes it ends at this size. On many rows there is always a finer curve, which nobody could read.
_MAX_PIECES = 100
# With this many rows, it ends about this many sizes after the criterion's least value.
_MANY_ROWS, _SIZES_PAST_BEST = 20_000, 8
# Each extra search around the preferred model may change the preference, but seldom more often than this.
_MAX_SETTLING_ROUNDS = 5
# Under `Thorough`, the sizes of a long path, and its folds, share the effort that this many sizes would get.
_FULL_EFFORT_SIZES = 8
# The rank of more terms than this would cost more than the fit.
_MAX_TERMS_FOR_RANK = 3000


def trace_sizes(tuner: Tuner, settings: Settings) -> Traced:
    tracer = SizeTracer(tuner, settings, settings.ridges or automatic_ridges(tuner, settings.holds_out))
    if settings.sizes is not None:
        largest = settings.sizes[-1]
        _check_size(tuner, largest, settings.ridges)
        # Terms that are too wide for the working set must be let in if the size needs them.
        for workspace in tuner.workspaces:
            workspace.oversized &= largest <= np.count_nonzero(workspace.usable & ~workspace.oversized)
        tracer.reach(settings.sizes)
        if not tracer.bounded:
            _check_rank(tracer.searches[0].paths[0], largest, settings.ridges)
    elif settings.max_size is not None:
        tracer.reach(range(min(settings.max_size, largest_size(tuner, settings.ridges)) + 1))
    else:
        tracer.reach_until_turned()
    tracer.settle()
    sizes, notes = tracer.sizes, []
    top = max(path.top for path in tracer.searches[0].paths)
    if tracer.bounded and settings.sizes is not None and top < largest:
        notes.append(
            f"size={largest} was asked for, but the bounds let only {top} enter: any other term "
            "would have a coefficient of zero."
        )
        warn(TuningWarning, notes[0])
    cut_short = len(sizes) > 1 and sizes[-1] < tuner.full.n_selectable and not tracer.exhausted
    name = (len(sizes) > 1 and tracer.traits.path_name) or tracer.traits.name
    return Traced(tracer.table(), "subset", name, cut_short, tuple(notes))


def largest_size(tuner: Tuner, ridges: Sequence[float] | None = None) -> int:
    """The number of terms; or, without a positive ridge, as many of them as the rows can determine."""
    terms, rows = tuner.full.n_selectable, int(np.count_nonzero(tuner.problem.weights)) - tuner.full.n_free
    return terms if ridges and min(ridges) > 0 else max(min(terms, rows), 0)


class SizeTracer:
    """Searches the same sizes and ridges in each of the tuner's workspaces, the whole data's first."""

    def __init__(self, tuner: Tuner, settings: Settings, ridges: Sequence[float]) -> None:
        self.tuner, self.settings, self.traits = tuner, settings, settings.traits
        self.bounded = tuner.full.working.bounded
        constraint = "bounds" if self.bounded else "hierarchy=True" if tuner.problem.parents else None
        if constraint and not self.traits.honours_constraints:
            raise ValueError(
                f"{constraint} cannot be used with the solver {self.traits.name}: "
                "use 'auto', 'thorough' or 'exact'."
            )
        named, holds_out = settings.sizes is not None, settings.holds_out
        open_ended = not (named or holds_out or settings.screens or settings.max_size)
        goal = Goal(named, holds_out and len(ridges) > 1, open_ended, tuner.sample_size)
        searches = [_search(workspace, ridges, settings.solver, goal) for workspace in tuner.workspaces]
        # A proof needs every candidate as dense columns.
        proofs = None if tuner.factors or tuner.problem.screening else self.traits.proofs
        if proofs == "exact":
            time_limit, started = self.traits.time_limit, settings.started
            searches = [ExactSearch(search, len(searches), time_limit, started) for search in searches]
        elif proofs:
            searches = [ProvingSearch(search, len(searches)) for search in searches]
        self.searches = searches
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
        """Go to the size n / log n, unless the criterion turns earlier or is still falling there."""
        tuner, n, holds_out = self.tuner, self.tuner.sample_size, self.settings.holds_out
        # An information criterion can be fooled by a model that nearly interpolates. Held-out error cannot.
        rows = min(n, tuner.rows_to_interpolate()) - tuner.full.n_free
        limit = min(largest_size(tuner), max(int(rows * (0.75 if holds_out else 0.5)), 1))
        limit = min(limit, _MAX_PIECES) if tuner.problem.screening else limit
        usual_limit = min(max(int(n / math.log(max(n, 3))), 1), limit)
        horizon = min(_FIRST_HELD_OUT_HORIZON if holds_out else _FIRST_HORIZON, limit)
        if not holds_out and limit > _FIRST_HORIZON:
            horizon = min(horizon, usual_limit)
        while True:
            self.reach(range(len(self._asked), horizon + 1))
            if self.exhausted or horizon >= limit:
                return
            sizes, values, errors = self._best_by_size()
            best = int(sizes[values.argmin()])
            if horizon < usual_limit and not has_turned(sizes, values, errors):
                if (extension := self._extension(horizon, best)) <= 0:
                    return
                horizon = min(horizon + max(extension, _MIN_EXTENSION), usual_limit)
            elif still_falls(values, errors) or best == horizon:
                horizon = min(horizon + max(horizon // 2, _MIN_EXTENSION), limit)
            else:
                return

    def _extension(self, horizon: int, best: int) -> int:
        """How many more sizes to try, if the criterion is least at `best` and has not clearly turned."""
        if len(self.tuner.full.share) < _MANY_ROWS:
            if best + _MIN_EXTENSION >= horizon:
                return horizon
            return max(int(1.25 * best) + 6 - horizon, horizon // 4)  # far enough to be `well_past`
        # On many rows each size is costly, and a criterion that rises keeps rising.
        if self.settings.holds_out:  # held-out error is noisy, so it gets more sizes
            return horizon // 2 if best == horizon else best + max(best // 4, _SIZES_PAST_BEST) - horizon
        return max(horizon // 4, _SIZES_PAST_BEST) if best == horizon else best + _SIZES_PAST_BEST - horizon

    def settle(self) -> None:
        """Finish the search, once every size has been reached. An `effort` buys a second stage."""
        full, effort = self.searches[0], self.traits.effort
        self._improve_preferred(full.settle)
        if not effort:
            return
        sizes = [size for size in self._asked if size]
        share = min(_FULL_EFFORT_SIZES / max(len(sizes) * len(full.paths), 1), 1)

        def deepen(search: SubsetSearch) -> None:
            own_effort = effort * share / (1 if search is full else len(self.searches))
            for path, size in itertools.product(search.paths, sizes):
                search.deepen(path, [size], own_effort)
                progress.advance()

        self.tuner.map(deepen, self.searches)
        if share < 1:
            self._improve_preferred(lambda path, size: full.deepen(path, [size], effort))

    def _improve_preferred(self, improve: Callable[[SizePath, int], None]) -> None:
        """Apply `improve` to the whole data's preferred model, until the preference stops changing."""
        done = set()
        for _ in range(_MAX_SETTLING_ROUNDS):
            rows, row = self._rows(), 0
            if len(rows) > 1:
                row = self.tuner.choose(np.array([size for _, size in rows]), *self.tuner.judge(self.table()))
            if rows[row] in done:
                return
            done.add(rows[row])
            path = self.searches[0].paths[rows[row][0]]
            before = dict(path.fits)
            improve(path, path.size_within(rows[row][1]))
            if path.fits == before:  # fits compare by identity
                return

    def _rows(self) -> list[tuple[int, int]]:
        """For each model of the table, the number of its ridge and its size."""
        rows = []
        for i, path in enumerate(self.searches[0].paths):
            if self.bounded:  # a size is then a limit; of several that give one model, keep the least
                sizes = sorted({path.size_within(size): size for size in reversed(self._asked)}.values())
            else:
                sizes = [size for size in self._asked if size in path.fits]
            rows += [(i, size) for size in sizes]
        return rows

    def table(self) -> Table:
        def fit(path: SizePath, size: int) -> Fit | None:
            # A fold with too few terms for even the least size asked for uses all that it has.
            return path.fits.get(path.size_within(size) if self.bounded or size == self._asked[0] else size)

        rows = self._rows()
        return [[fit(search.paths[i], size) for i, size in rows] for search in self.searches]

    def _best_by_size(self) -> tuple[Ints, Floats, Floats | None]:
        """The sizes, and the criterion and its standard error at each one's best ridge."""
        values, errors = self.tuner.judge(self.table())
        sizes = np.array([size for _, size in self._rows()])
        order = np.lexsort((values, sizes))
        best = order[np.diff(sizes[order], prepend=-1) > 0]
        return sizes[best], values[best], None if errors is None else errors[best]


def _search(workspace: Workspace, ridges: Sequence[float], options: object, goal: Goal) -> SubsetSearch:
    search_class = next(search for kind, search in SEARCHES.items() if isinstance(options, kind))
    search = search_class(workspace, ridges, options, goal)
    return FactorSearch(search) if isinstance(workspace, FactorWorkspace) else search


def _check_size(tuner: Tuner, size: int, ridges: Sequence[float] | None) -> None:
    if size > (terms := len(tuner.problem.terms)):
        raise ValueError(f"size={size} is more than the {terms} candidate terms.")
    if size > (varying := tuner.full.n_selectable):
        raise ValueError(f"size={size} is more than the {varying} terms that are not constant.")
    if size > (largest := largest_size(tuner, ridges)):
        raise ValueError(
            f"size={size} is above the rank of the data: its rows can determine at most {largest} terms. "
            "Lower the size, or give a positive ridge."
        )


def _check_rank(path: SizePath, size: int, ridges: Sequence[float] | None) -> None:
    """Raise an error if the search found the columns so dependent that no `size` terms are independent."""
    workspace, fit = path.workspace, path.fits.get(size)
    rank = size if fit else path.top
    # A ridge that the caller did not ask for can hide a dependence.
    suspect = fit and (fit.singular or fit.ridge > 0) and not (ridges and min(ridges) > 0)
    if fit and suspect and _rank(workspace, fit.terms) < size:
        terms = np.flatnonzero(workspace.usable)
        rank = _rank(workspace, terms) if len(terms) <= _MAX_TERMS_FOR_RANK else size
    if rank < size:
        raise ValueError(
            f"size={size} is above the rank of the data: only {rank} terms are independent, the others "
            "being duplicates or combinations of them. Lower the size. If they are powers of a variable that "
            "lies far from zero, such as a year, use poly(x, degree)."
        )


def _rank(workspace: Workspace, terms: Ints) -> int:
    """The rank that the columns of `terms` add to the free ones."""
    n_free = len(workspace.free)
    columns = np.empty((n_free + workspace.widths[terms].sum(), len(workspace.share)))
    columns[:n_free] = workspace.free
    workspace.scaling.columns(terms, columns[n_free:])
    columns *= np.sqrt(workspace.share)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    return int(whiten((columns @ columns.T)[None], 1e-11)[1][0]) - n_free if len(terms) else 0
