"""Going back to the whole design for terms that the working set lacks."""

from collections.abc import Sequence

import numpy as np

from l0reg.arrays import Floats
from l0reg.paths.sizes import SizePath
from l0reg.solvers.exchange import Exchange
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace

_FITS_CHECKED = 4
_TERMS_PER_FIT = 32
# The most products of the model's columns with the design's that may be held at once.
_MOST_PRODUCTS = 2**24


def admit_by_gradient(
    workspace: Workspace, paths: Sequence[SizePath], starts: Sequence[int], high: int
) -> list[int]:
    """In one pass, admit the strongest terms for some fits of each path from its start to `high`.

    Returns, for each path, the size to walk on from: `high` if the working set held the best terms.
    """
    again = [high] * len(paths)
    if workspace.complete:
        return again
    checked = []
    for i, (path, start) in enumerate(zip(paths, starts, strict=True)):
        last = min(high, path.top)
        if start < high:
            count = _FITS_CHECKED if len(paths) == 1 else 2
            sizes = sorted({start + -((start - last) * (j + 1) // count) for j in range(count)})
            checked += [(i, before, size) for before, size in zip([start, *sizes], sizes, strict=False)]
    gradients = [workspace.active(paths[i].fits[size]).derivatives()[0] for i, _, size in checked]
    wanted = []
    for (i, before, size), scores in zip(checked, _comparable(workspace, gradients), strict=True):
        scores[paths[i].fits[size].terms] = -1
        inside = scores[workspace.working.terms].max(initial=-1)
        strongest = workspace.largest(scores, _TERMS_PER_FIT)
        wanted.append(strongest)
        if paths[i].top < high or scores[strongest].max(initial=-1) > inside:
            again[i] = min(again[i], before)
    protected = (fit for path in paths for fit in path.fits.values())
    return again if workspace.admit(np.concatenate(wanted), protected) else [high] * len(paths)


def _comparable(workspace: Workspace, gradients: Sequence[Floats]) -> Floats:
    scores = workspace.term_scores(gradients)
    if workspace.scaling.mean_square is not None:
        scores /= workspace.scaling.mean_square
    return scores


def admit_by_exchange(workspace: Workspace, search: Exchange, fit: Fit, known: dict[int, Floats]) -> int:
    """In one pass, admit the terms that would gain most by an exchange with `fit`, the model of `search`.

    For least squares and single columns this misses no exchange that helps; `known` then keeps the
    products of the model's columns between calls. Returns how many terms were admitted.
    """
    terms, scaling, exact = workspace.problem.terms, workspace.scaling, workspace.loss.quadratic
    gradient, curvature = search.model.derivatives()
    count = _TERMS_PER_FIT + len(fit.terms) // 2
    if fit.coef.shape[1] * len(terms.columns) > _MOST_PRODUCTS:
        scores = _comparable(workspace, [gradient])[0]
        scores[fit.terms] = -1
        return workspace.admit(workspace.largest(scores, 2 * count), [fit])
    columns = workspace.working.columns_of(workspace.working.places(fit.terms))
    keys = [*range(-len(workspace.free), 0), *scaling.positions(fit.terms).tolist()]
    if not exact:
        known.clear()
    new = [i for i, key in enumerate(keys) if key not in known]
    vectors = workspace.working.columns[columns[new]] * curvature
    products = scaling.crossprod(np.concatenate([vectors, gradient]))
    known.update(zip([keys[i] for i in new], products, strict=False))
    rows = [*(known[key] for key in keys), *products[len(new) :]]
    whole = np.full(len(terms.columns), curvature.sum())
    if scaling.mean_square is not None:
        whole[terms.starts[:-1]] *= scaling.mean_square
    exchanges, additions = search.outside_merits(rows, whole)
    if not terms.all_single:  # a wide term is judged as the sum of its columns, less their price
        price = workspace.column_rate * (fit.objective if workspace.log_scale else 1) * (workspace.widths - 1)
        additions = np.add.reduceat(np.maximum(additions, 0), terms.starts[:-1]) - price
        additions[workspace.bulky & (additions <= 0)] = -np.inf
        exchanges = np.where(workspace.widths == 1, exchanges[terms.starts[:-1]], -np.inf)
    exchanges[fit.terms] = additions[fit.terms] = -np.inf
    outside = np.where(workspace.admitted, -np.inf, exchanges)
    if exact and terms.all_single and outside.max() <= 1e-10 * fit.objective + workspace.negligible:
        count = 4  # nothing helps, but the strongest addition tells whether the fit is in doubt
    wanted = [workspace.largest(merit, count, -np.inf) for merit in (outside, additions)]
    return workspace.admit(np.concatenate(wanted), [fit])
