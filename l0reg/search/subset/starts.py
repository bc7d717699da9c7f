"""Starts for the driver, each for a kind of subset that single moves do not reach."""

from collections.abc import Iterator, Sequence

import numpy as np

from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.message_passing import inclusion_probabilities
from l0reg.utils.arrays import Floats, Ints

# As a start, message passing needs fewer sweeps than it does to converge.
_SWEEPS = 80
# It relies on averages over many true terms; with fewer, exchanges do as well.
_MANY_TERMS = 40
# Its columns are converted to single precision through a buffer of this size.
_ENTRIES_AT_ONCE = 2**18
# The search for a pair is one matrix product, which does this many times a restart's work in the same time.
_PAIR_SPEED = 4
# A clipped column must promise this fall in the deviance, about that of the best of a hundred noise columns,
# and this share of its rival's.
_PROMISING, _RIVAL = 6.0, 0.5
_TERMS_TRIED = 3
# Of very many heavy-tailed terms, as many of the most extreme are held as have this many entries.
_MOST_ENTRIES = 2**22
# A column with less than this share of its length left over depends on the others.
_DEPENDENT = 1e-9
# Comparing a pair costs as much as this many more rows would in its product.
_ROWS_PER_COMPARISON = 100
# So many pairs stay in the processor's cache.
_PAIRS_AT_ONCE = 2**16


def suits_message_passing(workspace: Workspace, size: int) -> bool:
    problem = workspace.problem
    plain = workspace.loss.quadratic and workspace.loss.m == 1 and problem.terms.all_single
    free = not (workspace.working.bounded or problem.parents) and workspace.null.loss > 0
    return plain and free and _MANY_TERMS <= size < min(workspace.budget, workspace.n_usable) // 2


def by_message_passing(workspace: Workspace, path: SizePath, size: int) -> Fit:
    """Weighing all the terms at once finds many true ones where forward steps go astray."""
    chances = _message_passing(workspace, size)
    workspace.admit(workspace.largest(chances, 100 + 2 * size), path.fits.values())
    return _start(workspace, path, workspace.largest(chances, size))


def _message_passing(workspace: Workspace, size: int) -> Floats:
    terms, root = workspace.largest(workspace.null_scores, 2 * workspace.budget), np.sqrt(workspace.share)
    columns = np.empty((len(terms), len(root)), np.float32)
    batch = np.empty((max(_ENTRIES_AT_ONCE // len(root), 1), len(root)))
    for first in range(0, len(terms), len(batch)):
        some = terms[first : first + len(batch)]
        workspace.scaling.columns(some, block := batch[: len(some)])
        if workspace.scaling.mean_square is not None:
            block /= np.sqrt(workspace.scaling.mean_square[some, None])
        np.multiply(block, root, out=columns[first : first + len(some)])
    gradient = workspace.active(workspace.null).derivatives()[0][0]
    residual = np.divide(-gradient, root, out=np.zeros_like(root), where=root > 0)
    target = (residual / np.linalg.norm(residual)).astype(np.float32)
    chances = np.full(len(workspace.usable), -np.inf)
    chances[terms] = inclusion_probabilities(columns, target, size, workspace.total, _SWEEPS)
    return chances


def with_best_pair(workspace: Workspace, path: SizePath, sizes: Sequence[int], work: float) -> Fit | None:
    """The best subset of one of `sizes`, with two random terms replaced by the best pair."""
    rng = np.random.default_rng(int(path.driver.work))
    if (size := sizes[int(rng.integers(len(sizes)))]) < 2 or workspace.problem.parents:
        return None
    part = _start(workspace, path, rng.choice(path.fits[size].terms, size - 2, replace=False))
    pair = best_pair(workspace, workspace.active(part).fitted().snapshot(), _PAIR_SPEED * work, rng)
    return _start(workspace, path, np.append(part.terms, pair))


def with_far_values(workspace: Workspace, path: SizePath, low: int) -> Iterator[Fit]:
    """Fits of `path` with a heavy-tailed term that would gain much if its far values were clipped.

    A far value takes nearly all of its column's curvature, so the tableau sees a useless term. Yet once the
    coefficient leaves zero that row may be fitted perfectly, and the rest decide.
    """
    bulk, square = workspace.scaling.bulk, workspace.scaling.mean_square
    if bulk is None or square is None or workspace.working.bounded or workspace.problem.parents:
        return
    terms = bulk.terms[np.argsort(-square[bulk.terms], kind="stable")]
    terms = terms[workspace.usable[terms]][: max(_MOST_ENTRIES // len(workspace.share), 1)]
    clipped = np.empty((len(terms), len(workspace.share)))
    workspace.scaling.columns(terms, clipped)
    np.clip(clipped, -1, 1, out=clipped)  # they are scaled by a few times the spread of their bulk
    powers = (2**power for power in range(path.top.bit_length()) if 2**power >= low)
    for size in sorted({low - 1, path.top, *powers} & path.fits.keys()) if path.top and len(terms) else ():
        fit = None
        while path.fits[size] is not fit:
            fit = path.fits[size]
            gains, slopes = _clipped_gains(workspace, fit, clipped)
            gains[np.isin(terms, fit.terms)] = 0
            # It must be able to beat the term that the path adds here, or the last that it added.
            below = min(size, path.top - 1)
            step = path.fits.get(below, fit).loss - path.fits.get(below + 1, fit).loss
            for j in np.argsort(-gains, kind="stable")[:_TERMS_TRIED].tolist():
                if gains[j] >= max(_PROMISING * _deviance_unit(workspace, fit), _RIVAL * step):
                    yield Fit(np.append(fit.terms, terms[j]), np.c_[fit.coef, slopes[:, j]], 0, 0, fit.ridge)


def _clipped_gains(workspace: Workspace, fit: Fit, clipped: Floats) -> tuple[Floats, Floats]:
    """For each column, the fall in the loss by one Newton step beside an intercept, and that step."""
    gradient, curvature = workspace.active(fit).derivatives()
    total = max(curvature.sum(), 1e-300)
    spreads = np.einsum("ji,ji,i->j", clipped, clipped, curvature) - (clipped @ curvature) ** 2 / total
    downhill = -gradient @ clipped.T
    slopes = downhill / np.maximum(spreads + fit.ridge, 1e-12 * total)
    return (slopes * downhill).sum(axis=0) / 2, slopes


def _deviance_unit(workspace: Workspace, fit: Fit) -> float:
    """The fall in the loss that lowers the scaled deviance by 1."""
    scale = 2 * fit.loss if workspace.log_scale else 1
    return scale * workspace.problem.family.deviance_unit / (2 * workspace.total)


def _start(workspace: Workspace, path: SizePath, terms: Ints) -> Fit:
    """The null model, with zero coefficients for those of `terms` that can be admitted."""
    workspace.admit(terms, path.fits.values())
    terms = terms[workspace.admitted[terms]]
    coef = np.pad(workspace.null.coef, ((0, 0), (0, workspace.widths[terms].sum())))
    return Fit(terms, coef, 0, 0, path.ridge)


def best_pair(workspace: Workspace, fit: Fit, work: float, rng: np.random.Generator) -> Ints:
    """The two terms that add most to `fit`, of as many pairs of the working set as `work` allows.

    With the model's columns regressed out and the rest scaled to length 1, let a be the columns' products
    with the residual and c_ij those with each other. Columns i and j together lower the residual sum of
    squares by a_i^2 + (a_j - c_ij a_i)^2 / (1 - c_ij^2). Other losses use the working weights.
    A wide term is judged by its best column, so one term may come back alone, or none if none can enter.
    """
    columns, pulls, terms = _unexplained(workspace, fit, rng)
    count, first, most, pair = len(terms), 0, 0.0, terms[:0]
    while first < count and work > 0:
        last = first + max(_PAIRS_AT_ONCE // (count - first), 32)
        products = columns[first:last] @ columns[first:].T
        gains = sum(np.square(pull[first:] - pull[first:last, None] * products) for pull in pulls)
        spare = np.subtract(1, np.square(products, out=products), out=products)
        gains /= np.maximum(spare, _DEPENDENT, out=spare)
        best = gains.max(axis=1) + np.square(pulls[:, first:last]).sum(axis=0)
        if best[i := best.argmax()] > most:
            most, pair = best[i], np.unique(terms[[first + i, first + gains[i].argmax()]])
        work -= gains.size * (columns.shape[1] + _ROWS_PER_COMPARISON * len(pulls))
        first = last
    return pair


def _unexplained(workspace: Workspace, fit: Fit, rng: np.random.Generator) -> tuple[Floats, Floats, Ints]:
    """What `fit` leaves of the other columns, at length 1; their negative gradients; and their terms."""
    gradient, curvature = workspace.active(fit).derivatives()
    working, root = workspace.working, np.sqrt(np.maximum(curvature, 0))
    own = working.columns[working.columns_of(working.places(fit.terms))]
    order = rng.permutation(np.arange(working.n_free, working.n_columns))
    terms = np.repeat(working.terms, np.diff(working.starts))[order - working.n_free]
    columns, basis = working.columns[order], np.linalg.qr((own * root).T)[0]
    columns *= root
    whole = np.einsum("ij,ij->i", columns, columns)
    columns -= columns @ basis @ basis.T
    spare = np.einsum("ij,ij->i", columns, columns)
    free = spare > _DEPENDENT * whole
    scale = 1 / np.sqrt(spare[free] + fit.ridge)
    columns = columns[free]
    columns *= scale[:, None]
    return columns, -working.backward(gradient)[:, order[free]] * scale, terms[free]
