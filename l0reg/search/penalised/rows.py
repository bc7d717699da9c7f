"""The rows of a penalised path: the same alphas and ridges, solved in each of the tuner's workspaces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from l0reg.options.settings import Settings
from l0reg.search.penalised.plan import PenaltyPlan
from l0reg.search.penalised.screening import AlphaSearch, Segment, SizeCap
from l0reg.search.tuning.tuner import Table, Tuner, far_past, has_turned
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats

Search = TypeVar("Search", bound=AlphaSearch)

# A term that has just entered is shrunk so much that it hardly helps yet. So a path with shrinkage goes on
# to this share of its best alpha, or until it has twice the best size and this many terms more.
_FURTHER_ALPHA = 0.25
_FURTHER_TERMS = 50
# It stops sooner if the held-out error is this many standard errors above its least.
_CLEAR_ERRORS = 5
# The most columns of an automatic path, as a share of the rows. Held-out error cannot be fooled by a
# model that nearly interpolates; an information criterion can.
_MAX_SHARE_HELD_OUT = 0.75
_MAX_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Row:
    """One alpha and ridge. A fold has no fit if its path ended at a higher alpha."""

    alpha: float
    fit: Fit  # on all the rows
    folds: Sequence[Fit | None]

    @property
    def size(self) -> int:
        return len(self.fit.terms)

    @property
    def fits(self) -> list[Fit | None]:
        return [self.fit, *self.folds]


#: A row to start from, and the alphas to solve after it.
WarmStart = tuple[Row, Sequence[float]]


class AlphaTracer(Generic[Search]):
    """Solves rows on request. Only those passed to `keep` are part of the path."""

    def __init__(self, tuner: Tuner, settings: Settings, searches: Sequence[Search]) -> None:
        self.tuner, self.settings, self.searches = tuner, settings, searches
        self.penalty, self.solver = searches[0].penalty, searches[0].solver
        self.caps = [_size_cap(tuner, workspace, settings, self.penalty) for workspace in tuner.workspaces]
        self.kept: dict[float, dict[float, Row]] = {}  # by ridge, then by alpha

    def origin(self, ridge: float) -> Row:
        """The fits at an infinite alpha, to start from."""
        full, *folds = (search.origin(ridge) for search in self.searches)
        if len(full.terms) > self.caps[0].terms:
            raise ValueError(
                f"max_size={self.settings.max_size} is below the {len(full.terms)} terms whose "
                "penalty_factor is 0, which count in the size. Raise it, or put them in keep."
            )
        return Row(math.inf, full, folds)

    def first_entry(self, origins: Sequence[Row]) -> float:
        """The alpha at which the first penalised term would enter one of `origins`."""
        return max(self.searches[0].next_entry(row.fit) for row in origins)

    def is_null(self, row: Row) -> bool:
        """Whether `row` has no penalised term."""
        return not self.searches[0].factors[row.fit.terms].any()

    def follow(self, starts: Sequence[WarmStart], nudge: bool = False) -> list[list[Row]]:
        """From each row, solve its alphas in turn, as far as the first fit that is too large."""

        def solve(index: int) -> list[list[Fit]]:
            segments = [
                Segment(start, alphas, nudge) if (start := row.fits[index]) else None
                for row, alphas in starts
            ]
            if any(segments):
                self.searches[index].solve([segment for segment in segments if segment], self.caps[index])
            return [segment.fits if segment else [] for segment in segments]

        full, *folds = self.tuner.map(solve, range(len(self.searches)))
        progress.advance(sum(map(len, full)))
        return [
            [
                Row(alphas[i], fit, [fold[run][i] if i < len(fold[run]) else None for fold in folds])
                for i, fit in enumerate(full[run])
            ]
            for run, (_, alphas) in enumerate(starts)
        ]

    def step(self, row: Row, alpha: float, nudge: bool = False) -> Row:
        return self.follow([(row, [alpha])], nudge)[0][0]

    def allows(self, row: Row) -> bool:
        return self.caps[0].allows(row.fit)

    def keep(self, row: Row) -> None:
        """Add `row`, or put it in the place of the one with its alpha, unless it is too large."""
        if self.allows(row):
            self.kept.setdefault(row.fit.ridge, {})[row.alpha] = row

    def rows(self, ridge: float | None = None) -> list[Row]:
        """By ascending ridge, then descending alpha."""
        paths = [path for own, path in sorted(self.kept.items()) if ridge in (None, own)]
        return [path[alpha] for path in paths for alpha in sorted(path, reverse=True)]

    def table(self, rows: Sequence[Row]) -> Table:
        columns = zip(*(row.fits for row in rows), strict=True)
        return [
            [fit if fit and cap.allows(fit) else None for fit in fits]
            for fits, cap in zip(columns, self.caps, strict=True)
        ]

    def values(self, rows: Sequence[Row]) -> Floats:
        """The criterion at each row."""
        return self.tuner.judge(self.table(rows))[0]

    def chosen(self) -> Row:
        """The row that the criterion picks, over all ridges."""
        rows = self.rows()
        if len(rows) == 1:
            return rows[0]
        sizes = np.array([row.size for row in rows])
        return rows[self.tuner.choose(sizes, *self.tuner.judge(self.table(rows)))]

    def best(self, ridge: float) -> Row:
        rows = self.rows(ridge)
        return rows[self.values(rows).argmin()]

    def near_end(self, ridge: float) -> bool:
        """Whether an automatic path has gone so far past its best model that it may soon end."""
        return self.settings.max_size is None and far_past(self.rows(ridge)[-1].size, self.best(ridge).size)

    def turned(self, ridge: float) -> bool:
        """Whether an automatic path may end, because its criterion is well past its least value."""
        rows = self.rows(ridge)
        if self.settings.max_size is not None or len(rows) < 2:
            return False
        values, errors = self.tuner.judge(self.table(rows))
        if not has_turned(np.array([row.size for row in rows]), values, errors):
            return False
        best = int(values.argmin())
        margin = 0.0 if errors is None else np.nan_to_num(errors[best])
        clearly_worse = values[-1] == math.inf or (
            margin > 0 and values[-2:].min() > values[best] + _CLEAR_ERRORS * margin
        )
        if clearly_worse or self.penalty.is_l0:
            return True
        last = rows[-1]
        further = (
            last.alpha <= _FURTHER_ALPHA * rows[best].alpha
            or last.size >= 2 * rows[best].size + _FURTHER_TERMS
        )
        return further and far_past(last.size, rows[best].size)


def _size_cap(tuner: Tuner, workspace: Workspace, settings: Settings, penalty: PenaltyPlan) -> SizeCap:
    """Given alphas are all solved. An automatic path stays clear of models that interpolate."""
    if settings.alphas is not None:
        return SizeCap()
    limits, free = workspace.limits, len(workspace.free)
    if limits is not None:  # every model has the unpenalised terms too
        free += int(workspace.widths[limits.penalty_factors == 0].sum())
    n_rows = int(np.count_nonzero(tuner.problem.weights))
    regularised = penalty.convex or min(settings.ridges or (0,)) > 0
    if settings.max_size is not None:
        terms = settings.max_size if workspace is tuner.full else math.inf
        return SizeCap(terms, math.inf if regularised else max(n_rows - 1, free))
    if settings.holds_out and regularised and not penalty.is_l0:
        return SizeCap()
    rows = tuner.sample_size - free
    room = int(rows * (_MAX_SHARE_HELD_OUT if settings.holds_out else _MAX_SHARE))
    return SizeCap(columns=max(min(free + room, n_rows - 1), free + 1))
