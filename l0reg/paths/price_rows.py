"""The rows of a priced path: the same alphas and ridges, solved in each of the tuner's workspaces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from l0reg import progress
from l0reg.arrays import Floats
from l0reg.options.priced import L0, Lasso, PricedPenalty, PricedSolver
from l0reg.options.settings import Settings
from l0reg.paths.price_methods import Limit
from l0reg.paths.price_search import Leg, PriceSearch
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace
from l0reg.tuning.tuner import Table, Tuner


@dataclass(frozen=True, eq=False)
class Row:
    alpha: float
    fit: Fit  # on all the rows
    folds: Sequence[Fit | None]

    @property
    def size(self) -> int:
        return len(self.fit.terms)

    @property
    def saturated(self) -> bool:
        return self.fit.saturated

    @property
    def fits(self) -> list[Fit | None]:
        return [self.fit, *self.folds]

    def well_past(self, best: "Row") -> bool:
        return self.size >= 1.5 * best.size + 10


#: A row to start from, and the alphas to solve after it.
Route = tuple[Row, Sequence[float]]


class PriceTracer:
    """Solves rows on request. Only those passed to `keep` are part of the path."""

    def __init__(
        self, tuner: Tuner, settings: Settings, penalty: PricedPenalty, solver: PricedSolver
    ) -> None:
        self.tuner, self.settings = tuner, settings
        self.searches = [PriceSearch(workspace, penalty, solver) for workspace in tuner.workspaces]
        self.limits = [_limit(tuner, workspace, settings) for workspace in tuner.workspaces]
        self.kept: dict[float, dict[float, Row]] = {}  # by ridge, then by alpha

    def origin(self, ridge: float) -> Row:
        """The null models, to start from."""
        full, *folds = (replace(workspace.null, ridge=ridge) for workspace in self.tuner.workspaces)
        return Row(math.inf, full, folds)

    def follow(self, routes: Sequence[Route], nudge: bool = False) -> list[list[Row]]:
        """From each row, solve its alphas in turn, as far as the first fit that is too large."""

        def walk(index: int) -> list[list[Fit]]:
            legs = [
                Leg(start, alphas, nudge) if (start := row.fits[index]) else None for row, alphas in routes
            ]
            if any(legs):
                self.searches[index].walk([leg for leg in legs if leg], self.limits[index])
            return [leg.fits if leg else [] for leg in legs]

        full, *folds = self.tuner.map(walk, range(len(self.searches)))
        progress.advance(sum(map(len, full)))
        return [
            [
                Row(alphas[i], fit, [fold[route][i] if i < len(fold[route]) else None for fold in folds])
                for i, fit in enumerate(full[route])
            ]
            for route, (_, alphas) in enumerate(routes)
        ]

    def step(self, row: Row, alpha: float, nudge: bool = False) -> Row:
        return self.follow([(row, [alpha])], nudge)[0][0]

    def allows(self, row: Row) -> bool:
        return self.limits[0].allows(row.fit)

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
            [fit if fit and limit.allows(fit) else None for fit in fits]
            for fits, limit in zip(columns, self.limits, strict=True)
        ]

    def values(self, rows: Sequence[Row]) -> Floats:
        return self.tuner.judge(self.table(rows))[0]

    def chosen(self) -> Row:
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
        return self.settings.max_size is None and self.rows(ridge)[-1].well_past(self.best(ridge))

    def turned(self, ridge: float) -> bool:
        """Whether an automatic path may end, because its criterion is well past its least value."""
        rows = self.rows(ridge)
        if self.settings.max_size is not None or len(rows) < 2:
            return False
        values, errors = self.tuner.judge(self.table(rows))
        best = int(values.argmin())
        if values[-3:].min() == math.inf and len(rows) > 3:
            return True
        margin = 0.0 if errors is None else np.nan_to_num(errors[best])
        last, size = rows[-1], rows[best].size
        # The folds differ far more than their curves do, so a steady rise counts within the margin too.
        rising = len(rows) > best + 5 and (values[-5:] > values[-6:-1]).all()
        if not last.well_past(rows[best]) or not (rising or values[-3:].min() > values[best] + margin):
            return False
        hopeless = margin > 0 and values[-2:].min() > values[best] + 5 * margin
        if hopeless or isinstance(self.settings.penalty, L0):
            return True
        # Shrinkage hides a term's worth for a while after it enters, so such a path looks further.
        return last.alpha <= rows[best].alpha / 4 or last.size >= 2 * size + 50


def _limit(tuner: Tuner, workspace: Workspace, settings: Settings) -> Limit:
    """Given alphas are all solved. An automatic path stays clear of models that interpolate."""
    if settings.alphas is not None:
        return Limit()
    free, penalty = len(workspace.free), settings.penalty
    distinct = int(np.count_nonzero(tuner.problem.weights))
    held_back = isinstance(penalty, Lasso) or min(settings.ridges or (0,)) > 0
    if settings.max_size is not None:
        terms = settings.max_size if workspace is tuner.full else math.inf
        return Limit(terms, math.inf if held_back else max(distinct - 1, free))
    if settings.holds_out and held_back and not isinstance(penalty, L0):
        return Limit()
    # Held-out error cannot be fooled by a model that nearly interpolates; a criterion can.
    rows = tuner.sample_size - free
    room = int(rows * (0.75 if settings.holds_out else 0.5))
    return Limit(columns=max(min(free + room, distinct - 1), free + 1))
