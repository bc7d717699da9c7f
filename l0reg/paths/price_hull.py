"""The default search for an L0 price: the lower convex hull of the best subsets of every size.

The minimiser of ``objective + alpha * columns`` is the best subset of its own size, and it is the vertex
of that hull whose two slopes lie either side of alpha.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

from l0reg import progress
from l0reg.paths.price_rows import PriceTracer, Row
from l0reg.paths.sizes import SizePath
from l0reg.paths.subset import SizeTracer, largest_size
from l0reg.solvers.fit import Fit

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
    routes = []
    for i, path in enumerate(sizes.searches[0].paths):
        for alpha in settings.alphas or vertex_prices(path, 100 * tuner.full.negligible):
            full, *folds = (_cheapest(search.paths[i], alpha) for search in sizes.searches)
            routes.append((Row(alpha, full, folds), [alpha]))
    with progress.bar(False, "", ""):  # these models were counted as sizes
        for (row,) in tracer.follow(routes):
            tracer.keep(row)


def vertex_prices(path: SizePath, negligible: float) -> list[float]:
    """An alpha for each vertex of the hull, descending from the null model's."""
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
    # Nothing is known of the slope after the last vertex, so its alpha stays close to the one before.
    inner = [math.sqrt(before) * math.sqrt(after) for before, after in pairwise(falls)]
    return [2 * falls[0], *inner, 0.999 * falls[-1]]


def _fall(left: tuple[int, float], right: tuple[int, float]) -> float:
    return (left[1] - right[1]) / (right[0] - left[0])


def _cheapest(path: SizePath, alpha: float) -> Fit:
    return min(
        path.fits.values(), key=lambda fit: (fit.objective + alpha * fit.coef.shape[1], len(fit.terms))
    )


def _reach_prices(sizes: SizeTracer, alphas: Sequence[float]) -> None:
    """Search sizes until the lowest price has its model well inside them."""
    if not alphas:
        return
    tuner, search = sizes.tuner, sizes.searches[0]
    # Nearer to interpolation than this, the search costs much and coordinate descent does the rest.
    most = min(largest_size(tuner), max(int(0.75 * tuner.sample_size), _FIRST_HORIZON))
    horizon = min(_FIRST_HORIZON, most)
    while True:
        sizes.reach(range(len(sizes.sizes), horizon + 1))
        best = max(len(_cheapest(path, alphas[-1]).terms) for path in search.paths)
        if sizes.exhausted or horizon >= most or best + 4 + best // 4 <= horizon:
            break
        horizon = min(horizon + max(8, horizon // 2), most)
    if len(alphas) > 1:
        sizes.settle()
    for path in search.paths:
        search.settle(path, len(_cheapest(path, alphas[-1]).terms))
