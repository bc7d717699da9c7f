"""Going back to the whole design for terms that the working set lacks."""

from collections.abc import Sequence

import numpy as np

from l0reg.search.subset.base import SizePath, exchanges
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.exchange import Exchange
from l0reg.utils.arrays import Floats

# A pass with a few gradients costs little more than with one, so it checks this many fits of a stage.
_FITS_CHECKED = 4
# How many terms each checked fit brings into the working set.
_TERMS_PER_FIT = 32
# A safeguard: a fit seldom needs more than three passes before no exchange improves it.
_MOST_PASSES = 50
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


def exchanged_with_design(workspace: Workspace, fit: Fit, size: int) -> Fit:
    """`fit` after exchanges, and additions up to `size`, with every term of the design."""
    known: dict[int, Floats] = {}
    steps = fit.n_iter
    for passes in range(_MOST_PASSES):
        search = exchanges(workspace, fit)
        fit = search.improved(size)
        steps += fit.n_iter - 1
        unmoved = passes and fit.n_iter == 1
        if unmoved or workspace.complete or not _admit_by_exchange(workspace, search, fit, size, known):
            break
    fit.n_iter = steps
    return fit


def _admit_by_exchange(
    workspace: Workspace, search: Exchange, fit: Fit, size: int, known: dict[int, Floats]
) -> int:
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
    products = scaling.crossprod(np.concatenate([vectors, -gradient]))
    known.update(zip([keys[i] for i in new], products, strict=False))
    rows = [*(known[key] for key in keys), *products[len(new) :]]
    whole = np.full(len(terms.columns), curvature.sum())
    if scaling.mean_square is not None:
        whole[terms.starts[:-1]] *= scaling.mean_square
    bounds = None
    if workspace.limits is not None and workspace.limits.bounded:
        bounds = np.ascontiguousarray(np.repeat(workspace.limits.bounds, np.diff(terms.starts), axis=1))
    swaps, additions = search.outside_merits(rows, whole, bounds)
    if not terms.all_single:  # a wide term is judged as the sum of its columns, less their charge
        additions = np.add.reduceat(np.maximum(additions, 0), terms.starts[:-1])
        additions -= workspace.width_charges(fit)
        additions[workspace.oversized & (additions <= 0)] = -np.inf
        swaps = np.where(workspace.widths == 1, swaps[terms.starts[:-1]], -np.inf)
    swaps[fit.terms] = additions[fit.terms] = -np.inf
    outside = np.where(workspace.admitted, -np.inf, swaps)
    helps = len(fit.terms) < size or outside.max() > 1e-10 * fit.objective + workspace.negligible
    if exact and terms.all_single and not helps:
        count = 4  # nothing helps, but the strongest addition tells whether the fit is in doubt
    wanted = [workspace.largest(merit, count, -np.inf) for merit in (outside, additions)]
    return workspace.admit(np.concatenate(wanted), [fit])
