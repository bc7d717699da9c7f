"""The default search for the L0 penalty: the lower convex hull of the best subsets of every size.

The minimiser of ``objective + alpha * columns`` is the best subset of its own size, and it is the vertex
of that hull whose two slopes lie either side of alpha.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from l0reg.search.penalised.l0 import L0Search
from l0reg.search.penalised.rows import AlphaTracer, Row, WarmStart
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.search.subset.path import SizeTracer, largest_size
from l0reg.search.tuning.tuner import Tuner, well_past
from l0reg.solvers.state.fit import Fit
from l0reg.utils import progress

# For given alphas, this many sizes are searched at first, and at least this many more at a time.
_FIRST_HORIZON = 8
# For models with more terms than this share of the rows, the subset search costs much and gains little.
_MAX_SHARE_OF_ROWS = 0.75


def follow_hull(tracer: AlphaTracer[L0Search], ridges: Sequence[float]) -> None:
    tuner, settings = tracer.tuner, tracer.settings
    sizes = SizeTracer(tuner, settings, ridges)
    if settings.alphas is not None:
        _reach_alphas(sizes, [alpha for alpha in settings.alphas if alpha])
    else:
        if settings.max_size is None:
            sizes.reach_until_turned()
        else:
            sizes.reach(range(min(settings.max_size, largest_size(tuner, settings.ridges)) + 1))
        sizes.settle()
    # As under a size cap, a deeper search does not pay where ridges are tuned for prediction.
    if not (settings.holds_out and len(ridges) > 1):
        for search in tracer.searches:
            search.nearby_up_to = max(sizes.sizes, default=0)
    starts = []
    for i, path in enumerate(sizes.searches[0].paths):
        complete = path.top >= tuner.full.n_usable
        alphas = settings.alphas or _vertex_alphas(path, 100 * tuner.full.negligible, complete)
        starts += _warm_starts(tracer, sizes, i, alphas)
    with progress.hidden():  # these models were counted as sizes
        for (row,) in tracer.follow(starts):
            tracer.keep(row)
        for ridge in ridges if settings.alphas is None else ():
            _reach_null(tracer, ridge)


def _reach_null(tracer: AlphaTracer[L0Search], ridge: float) -> None:
    """Raise alpha to the null model: a narrow term in no best subset may outlast the hull's first alpha."""
    rows = tracer.rows(ridge)
    if rows and not rows[0].size:
        return
    origin = tracer.origin(ridge)
    alpha = rows[0].alpha if rows else origin.fit.objective
    while alpha <= origin.fit.objective:  # no model can pay more
        tracer.keep(row := tracer.step(origin, alpha := 2 * alpha))
        if not row.size or not alpha:
            return


def offer_subsets(tracer: AlphaTracer[L0Search], ridges: Sequence[float]) -> None:
    """Solve each row of a path again from one of the best subsets, and keep the lower objective."""
    tuner, rows = tracer.tuner, tracer.rows()
    sizes = SizeTracer(tuner, tracer.settings, ridges)
    sizes.reach(range(min(max(row.size for row in rows), _max_subset_size(tuner)) + 1))
    for search in tracer.searches:
        search.methods.clear()
    starts = []
    for i, ridge in enumerate(ridges):
        starts += _warm_starts(tracer, sizes, i, [row.alpha for row in tracer.rows(ridge)])
    for row, (rival,) in zip(rows, tracer.follow(starts), strict=True):
        if tracer.allows(rival):
            full, *folds = map(_lower, row.fits, rival.fits)
            tracer.keep(Row(row.alpha, full or row.fit, folds))


def _lower(fit: Fit | None, rival: Fit | None) -> Fit | None:
    return rival if not fit or (rival and rival.objective < fit.objective * (1 - 1e-10)) else fit


def _warm_starts(
    tracer: AlphaTracer[L0Search], sizes: SizeTracer, ridge: int, alphas: Sequence[float]
) -> list[WarmStart]:
    """Each alpha, from the subset that is cheapest at it."""
    starts = [_cheapest(search, ridge, alphas, tracer.penalty.l1) for search in sizes.searches]
    return [(Row(alpha, full, folds), [alpha]) for alpha, full, *folds in zip(alphas, *starts, strict=True)]


def _vertex_alphas(path: SizePath, negligible: float, complete: bool) -> list[float]:
    """An alpha for each vertex of the hull, from the null model down. A `complete` path has every term."""
    points = sorted((fit.coef.shape[1], fit.objective) for fit in path.fits.values())
    hull = points[:1]  # by the monotone chain algorithm
    for point in points[1:]:
        if point[1] < hull[-1][1] - negligible:
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) <= (1 + 1e-6) * _slope(hull[-1], point):
                hull.pop()
            hull.append(point)
    slopes = [_slope(*pair) for pair in pairwise(hull)]
    if not slopes:
        return [2 * path.fits[0].objective]  # no model can pay this
    # While terms are left, the slope after the last vertex is unknown, so its alpha stays close to the one
    # before. Otherwise it lies well below: at the threshold, half the folds would drop the last term.
    inner = [math.sqrt(before) * math.sqrt(after) for before, after in pairwise(slopes)]
    return [2 * slopes[0], *inner, (0.1 if complete else 0.999) * slopes[-1]]


def _slope(left: tuple[int, float], right: tuple[int, float]) -> float:
    """The fall in the objective for each column added."""
    return (left[1] - right[1]) / (right[0] - left[0])


def _cheapest(search: SubsetSearch, ridge: int, alphas: Sequence[float], l1: float = 0) -> list[Fit]:
    """For each alpha, the best subset of least penalised objective. `ridge` is an index."""
    workspace = search.workspace
    fits = [fit for _, fit in sorted(search.paths[ridge].fits.items())]
    costs = workspace.widths * (1 if workspace.limits is None else workspace.limits.penalty_factors)
    totals = np.outer(alphas, [costs[fit.terms].sum() for fit in fits]) + [fit.objective for fit in fits]
    if l1:
        totals += [
            l1 * np.sqrt(workspace.widths[fit.terms] * workspace.term_squares(fit)).sum() for fit in fits
        ]
    return [fits[i] for i in totals.argmin(axis=1)]


def _reach_alphas(sizes: SizeTracer, alphas: Sequence[float]) -> None:
    """Search sizes until the lowest alpha has its model well inside them."""
    if not alphas:
        return
    tuner, search = sizes.tuner, sizes.searches[0]
    most = _max_subset_size(tuner)
    horizon = min(_FIRST_HORIZON, most)
    while True:
        sizes.reach(range(len(sizes.sizes), horizon + 1))
        best = max(len(_cheapest(search, i, alphas)[-1].terms) for i in range(len(search.paths)))
        if sizes.exhausted or horizon >= most or well_past(horizon + 1, best):
            break
        horizon = min(horizon + max(_FIRST_HORIZON, horizon // 2), most)
    if len(alphas) > 1:
        sizes.settle()
    for i, path in enumerate(search.paths):
        search.settle(path, len(_cheapest(search, i, alphas)[-1].terms))


def _max_subset_size(tuner: Tuner) -> int:
    """Coordinate descent finds any larger model."""
    return min(largest_size(tuner), max(int(_MAX_SHARE_OF_ROWS * tuner.sample_size), _FIRST_HORIZON))
