"""The default search for an L0 price: the lower convex hull of the best subsets of every size.

The minimiser of ``objective + alpha * columns`` is the best subset of its own size, and it is the vertex
of that hull whose two slopes lie either side of alpha.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from l0reg import progress
from l0reg.paths.price_methods import term_squares
from l0reg.paths.price_rows import PriceTracer, Route, Row
from l0reg.paths.sizes import SizePath, SubsetSearch
from l0reg.paths.subset import SizeTracer, largest_size
from l0reg.solvers.fit import Fit
from l0reg.tuning.tuner import Tuner

_FIRST_HORIZON = 8


def follow_hull(tracer: PriceTracer, ridges: Sequence[float]) -> None:
    tuner, settings = tracer.tuner, tracer.settings
    sizes = SizeTracer(tuner, settings, ridges)
    if settings.alphas is not None:
        _reach_prices(sizes, [alpha for alpha in settings.alphas if alpha])
    else:
        if settings.max_size is None:
            sizes.reach_until_turned()
        else:
            sizes.reach(range(min(settings.max_size, largest_size(tuner, settings.ridges)) + 1))
        sizes.settle()
    # As under a size limit, a deeper search does not pay where ridges are tuned for prediction.
    if not (settings.holds_out and len(ridges) > 1):
        for search in tracer.searches:
            search.nearby_up_to = max(sizes.sizes, default=0)
    routes = []
    for i, path in enumerate(sizes.searches[0].paths):
        complete = path.top >= tuner.full.n_usable
        alphas = settings.alphas or vertex_prices(path, 100 * tuner.full.negligible, complete)
        routes += _routes(sizes, i, alphas)
    with progress.bar(False, "", ""):  # these models were counted as sizes
        for (row,) in tracer.follow(routes):
            tracer.keep(row)
        for ridge in ridges if settings.alphas is None else ():
            _reach_null(tracer, ridge)


def _reach_null(tracer: PriceTracer, ridge: float) -> None:
    """Where widths differ, a narrow term that no best subset holds may outlast the hull's first price."""
    rows = tracer.rows(ridge)
    if rows and not rows[0].size:
        return
    origin = tracer.origin(ridge)
    alpha = rows[0].alpha if rows else origin.fit.objective
    while alpha <= origin.fit.objective:  # no model can pay more
        tracer.keep(row := tracer.step(origin, alpha := 2 * alpha))
        if not row.size or not alpha:
            return


def offer_subsets(tracer: PriceTracer, ridges: Sequence[float], l1: float) -> None:
    """Solve each row of an L0L1 path again from one of the best subsets, and keep the lower objective."""
    tuner, rows = tracer.tuner, tracer.rows()
    sizes = SizeTracer(tuner, tracer.settings, ridges)
    sizes.reach(range(min(max(row.size for row in rows), _most_size(tuner)) + 1))
    for search in tracer.searches:
        search.forget_kernels()
    routes = []
    for i, ridge in enumerate(ridges):
        routes += _routes(sizes, i, [row.alpha for row in tracer.rows(ridge)], l1)
    for row, (rival,) in zip(rows, tracer.follow(routes), strict=True):
        if tracer.allows(rival):
            full, *folds = map(_lower, row.fits, rival.fits)
            tracer.keep(Row(row.alpha, full or row.fit, folds))


def _lower(fit: Fit | None, rival: Fit | None) -> Fit | None:
    return rival if not fit or (rival and rival.objective < fit.objective * (1 - 1e-10)) else fit


def _routes(sizes: SizeTracer, ridge: int, alphas: Sequence[float], l1: float = 0) -> list[Route]:
    """Each alpha, from the subset that is cheapest at it."""
    starts = [_cheapest(search, ridge, alphas, l1) for search in sizes.searches]
    return [(Row(alpha, full, folds), [alpha]) for alpha, full, *folds in zip(alphas, *starts, strict=True)]


def vertex_prices(path: SizePath, negligible: float, complete: bool) -> list[float]:
    """An alpha for each vertex of the hull, from the null model down. A `complete` path has every term."""
    points = sorted((fit.coef.shape[1], fit.objective) for fit in path.fits.values())
    hull = points[:1]
    for point in points[1:]:
        if point[1] < hull[-1][1] - negligible:
            while len(hull) > 1 and _fall(hull[-2], hull[-1]) <= (1 + 1e-6) * _fall(hull[-1], point):
                hull.pop()
            hull.append(point)
    falls = [_fall(*pair) for pair in pairwise(hull)]
    if not falls:
        return [2 * path.fits[0].objective]  # no model can pay this
    # While terms are left, the slope after the last vertex is unknown, so its alpha stays close to the one
    # before. Otherwise it lies well below: at the brink, half the folds would drop the last term.
    inner = [math.sqrt(before) * math.sqrt(after) for before, after in pairwise(falls)]
    return [2 * falls[0], *inner, (0.1 if complete else 0.999) * falls[-1]]


def _fall(left: tuple[int, float], right: tuple[int, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])


def _cheapest(search: SubsetSearch, ridge: int, alphas: Sequence[float], l1: float = 0) -> list[Fit]:
    workspace = search.workspace
    fits = [fit for _, fit in sorted(search.paths[ridge].fits.items())]
    columns = np.array([fit.coef.shape[1] for fit in fits])
    totals = np.outer(alphas, columns - columns[0]) + [fit.objective for fit in fits]
    if l1:
        totals += [
            l1 * np.sqrt(workspace.widths[fit.terms] * term_squares(workspace, fit)).sum() for fit in fits
        ]
    return [fits[i] for i in totals.argmin(axis=1)]


def _reach_prices(sizes: SizeTracer, alphas: Sequence[float]) -> None:
    """Search sizes until the lowest price has its model well inside them."""
    if not alphas:
        return
    tuner, search = sizes.tuner, sizes.searches[0]
    most = _most_size(tuner)
    horizon = min(_FIRST_HORIZON, most)
    while True:
        sizes.reach(range(len(sizes.sizes), horizon + 1))
        best = max(len(_cheapest(search, i, alphas)[-1].terms) for i in range(len(search.paths)))
        if sizes.exhausted or horizon >= most or best + 4 + best // 4 <= horizon:
            break
        horizon = min(horizon + max(8, horizon // 2), most)
    if len(alphas) > 1:
        sizes.settle()
    for i, path in enumerate(search.paths):
        search.settle(path, len(_cheapest(search, i, alphas)[-1].terms))


def _most_size(tuner: Tuner) -> int:
    """Nearer to interpolation than this the search costs much, and coordinate descent does the rest."""
    return min(largest_size(tuner), max(int(0.75 * tuner.sample_size), _FIRST_HORIZON))
