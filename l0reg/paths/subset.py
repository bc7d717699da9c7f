"""Which sizes to try under a size limit, and when to stop."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from l0reg.arrays import Floats
from l0reg.kernels.cholesky import whiten
from l0reg.options.settings import Settings
from l0reg.options.subset import SDARL, Exact, SlowKill
from l0reg.paths.absorbing import AbsorbingSearch
from l0reg.paths.auto import MANY_ROWS, AutoSearch
from l0reg.paths.exact import proving
from l0reg.paths.sizes import SdarlSearch, SizePath, SlowKillSearch, SubsetSearch
from l0reg.paths.traced import Traced
from l0reg.solvers.absorbed import FactorWorkspace
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace
from l0reg.tuning.ridges import automatic_ridges
from l0reg.tuning.tuner import Table, Tuner

logger = logging.getLogger("l0reg")

# A ridge makes use of more terms than an information criterion would take.
_FIRST_HORIZON, _FIRST_HELD_OUT_HORIZON = 16, 24
# With fewer rows, held-out error is too noisy to tell when a deep search has overfitted.
_ROWS_TO_JUDGE_DEPTH = 100
_MOST_SETTLINGS = 5
_MOST_COLUMNS_FOR_RANK = 3000


def trace_sizes(tuner: Tuner, settings: Settings) -> Traced:
    ridges = settings.ridges or automatic_ridges(tuner.full, settings.holds_out)
    tracer = SizeTracer(tuner, settings, ridges)
    if settings.sizes is not None:
        _check_size(tuner, settings.sizes[-1], settings.ridges)
        for workspace in tuner.workspaces:
            workspace.bulky &= settings.sizes[-1] <= np.count_nonzero(workspace.usable & ~workspace.bulky)
        tracer.reach(settings.sizes)
        _check_reached(tracer.searches[0], settings.sizes[-1], settings.ridges)
    elif settings.max_size is not None:
        tracer.reach(range(min(settings.max_size, largest_size(tuner, settings.ridges)) + 1))
    else:
        tracer.reach_until_turned()
    tracer.settle()
    sizes = tracer.sizes
    cut_short = len(sizes) > 1 and sizes[-1] < tuner.full.n_selectable and not tracer.exhausted
    return Traced(tracer.table(), "subset", _solver_name(settings.solver, len(sizes)), cut_short)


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
        searches = [_search(workspace, ridges, settings, tuner.sample_size) for workspace in tuner.workspaces]
        self.searches = searches if tuner.factor else proving(searches, settings.solver)
        self.sizes: list[int] = []
        self.exhausted = False  # no further term is independent of those selected

    def reach(self, sizes: Sequence[int]) -> None:
        self.tuner.map(lambda search: search.reach(sizes), self.searches)
        reached = [size for size in sizes if any(size in path.fits for path in self.searches[0].paths)]
        self.exhausted = len(reached) < len(sizes)
        self.sizes += reached
        logger.debug("Reached size %d with %d terms in memory", sizes[-1], self.tuner.full.working.n_terms)

    def reach_until_turned(self) -> None:
        """To n / log n, unless the criterion turns earlier or is still falling there."""
        n, holds_out = self.tuner.sample_size, self.settings.holds_out
        # Held-out error cannot be fooled by a model that nearly interpolates; a criterion can.
        room = (min(n, self.tuner.rows_to_interpolate()) - self.tuner.full.n_free) * (
            0.75 if holds_out else 0.5
        )
        most = min(largest_size(self.tuner), max(int(room), 1))
        usual = min(max(int(n / math.log(max(n, 3))), 1), most)
        horizon = min(_FIRST_HELD_OUT_HORIZON if holds_out else _FIRST_HORIZON, most)
        if not holds_out and most > _FIRST_HORIZON:
            horizon = min(horizon, usual)
        while True:
            self.reach(range(len(self.sizes), horizon + 1))
            if self.exhausted or horizon >= most:
                return
            values, noise = self._best_by_size()
            best = int(values.argmin())
            if horizon < usual and not _turned(values, best, noise):
                nearly = len(self.tuner.full.share) >= MANY_ROWS and best + 4 < horizon
                horizon = min(max(int(1.25 * best) + 6, horizon + 4) if nearly else 2 * horizon, usual)
            elif values[: horizon - horizon // 4].min() > values[best] + noise / 2:
                horizon = min(horizon + max(4, horizon // 2), most)
            elif best == horizon:
                horizon = min(horizon + max(4, horizon // 8), most)
            else:
                return

    def settle(self) -> None:
        """Let the full-data search work on the preferred model until the preference holds."""
        search, settled = self.searches[0], set()
        for _ in range(_MOST_SETTLINGS):
            rows = self._rows()
            row = 0
            if len(rows) > 1:
                row = self.tuner.choose(np.array([size for _, size in rows]), *self.tuner.judge(self.table()))
            if row in settled:
                return
            settled.add(row)
            if not search.settle(search.paths[rows[row][0]], rows[row][1]):
                return

    def _rows(self) -> list[tuple[int, int]]:
        paths = self.searches[0].paths
        return [(i, size) for i, path in enumerate(paths) for size in self.sizes if size in path.fits]

    def table(self) -> Table:
        rows = self._rows()
        return [[self._fit(search.paths[i], size) for i, size in rows] for search in self.searches]

    def _fit(self, path: SizePath, size: int) -> Fit | None:
        """A fold with too few terms for even the least size asked for uses all that it has."""
        return path.fits.get(size) or (path.fits[path.top] if size == self.sizes[0] else None)

    def _best_by_size(self) -> tuple[Floats, float]:
        """The criterion at each size's best ridge, and the standard error of the least (0 if it has none)."""
        values, errors = self.tuner.judge(self.table())
        best = np.full(len(self.sizes), np.inf)
        np.minimum.at(best, [size for _, size in self._rows()], values)
        return best, 0.0 if errors is None else float(np.nan_to_num(errors[values.argmin()]))


def _turned(values: Floats, best: int, noise: float) -> bool:
    """Whether the criterion is well past its least value, and either still rising or clearly above it."""
    if len(values) - 1 < 1.25 * best + 5:
        return False
    if noise or values[-1] == np.inf:
        return bool(values[-4:].min() > values[best] + noise)
    return bool((np.diff(values[-5:]) > 0).all())


def _search(workspace: Workspace, ridges: Sequence[float], settings: Settings, n: float) -> SubsetSearch:
    solver = settings.solver
    if isinstance(solver, SDARL):
        return SdarlSearch(workspace, ridges, solver)
    if isinstance(solver, SlowKill):
        return SlowKillSearch(workspace, ridges, solver)
    for_prediction = settings.holds_out and len(ridges) > 1
    few_rows = n < min(_ROWS_TO_JUDGE_DEPTH, 2 * len(workspace.usable))
    search = AutoSearch(workspace, ridges, for_prediction, for_prediction and few_rows)
    return AbsorbingSearch(workspace, search) if isinstance(workspace, FactorWorkspace) else search


def _solver_name(solver: object, n_sizes: int) -> str:
    if isinstance(solver, SDARL):
        return ("ASDARL" if n_sizes > 1 else "SDARL") if solver.line_search else "SDAR"
    if isinstance(solver, SlowKill):
        return "IHT" if solver.cooling == "constant" else "slow kill"
    return "exact" if isinstance(solver, Exact) else "auto"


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
            "being duplicates or combinations of them. Lower the size."
        )


def _rank(workspace: Workspace, terms: np.ndarray) -> int:
    columns = np.empty((len(workspace.free) + workspace.widths[terms].sum(), len(workspace.share)))
    columns[: len(workspace.free)] = workspace.free
    workspace.scaling.columns(terms, columns[len(workspace.free) :])
    columns *= np.sqrt(workspace.share)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    return int(whiten((columns @ columns.T)[None], 1e-11)[1][0]) - len(workspace.free) if len(terms) else 0
