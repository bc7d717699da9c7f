"""Starting subsets for the default search, each for a kind of best subset that single moves do not reach."""

from collections.abc import Iterator, Sequence

import numpy as np

from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.message_passing import inclusion_probabilities
from l0reg.utils.arrays import Floats, Ints

# Message passing relies on averages over many true terms. Below this size, exchanges do as well.
_MIN_MESSAGE_PASSING_SIZE = 40
# As a start, it needs fewer sweeps than it does to converge.
_SWEEPS = 80
# Its columns are converted to single precision through a buffer of this many entries.
_BUFFER_ENTRIES = 2**18

# The search for a pair is a matrix product, which does this many times a restart's work in the same time.
_PAIR_SPEEDUP = 4
# Comparing a pair costs as much as this many more rows would in its product.
_ROWS_PER_COMPARISON = 100
# This many pairs stay in the processor's cache.
_PAIRS_AT_ONCE = 2**16
# A column depends on others if they leave less than this share of its squared length.
_DEPENDENCE_TOLERANCE = 1e-9

# A clipped column must promise this fall in the deviance, about that of the best of 100 noise columns.
_MIN_DEVIANCE_GAIN = 6.0
# At each size, at most this many clipped columns are tried.
_MAX_CLIPPED_STARTS = 3
# Of very many heavy-tailed columns, the most extreme are clipped, up to this many entries.
_MAX_CLIPPED_ENTRIES = 2**22


def suits_message_passing(workspace: Workspace, size: int) -> bool:
    problem = workspace.problem
    plain = workspace.loss.quadratic and workspace.loss.m == 1 and problem.terms.all_single
    unconstrained = not (workspace.working.bounded or problem.parents)
    large = _MIN_MESSAGE_PASSING_SIZE <= size < min(workspace.budget, workspace.n_usable) // 2
    return plain and unconstrained and large and workspace.null.loss > 0


def by_message_passing(path: SizePath, size: int) -> Fit:
    """The most probable terms. Weighing all at once finds many true ones where forward steps go astray.

    See Manoel, Krzakala, Tramel and Zdeborova, "Swept approximate message passing for sparse estimation".
    """
    probabilities = _inclusion_probabilities(path.workspace, size)
    path.workspace.admit(path.workspace.largest(probabilities, 100 + 2 * size), path.fits.values())
    return _zero_start(path, path.workspace.largest(probabilities, size))


def _inclusion_probabilities(workspace: Workspace, size: int) -> Floats:
    """For each term; or -inf, if its gradient is too small to earn it a place in memory."""
    terms, root = workspace.largest(workspace.null_scores, 2 * workspace.budget), np.sqrt(workspace.share)
    columns = np.empty((len(terms), len(root)), np.float32)
    buffer = np.empty((max(_BUFFER_ENTRIES // len(root), 1), len(root)))
    for first in range(0, len(terms), len(buffer)):
        some = terms[first : first + len(buffer)]
        workspace.scaling.columns(some, block := buffer[: len(some)])
        if workspace.scaling.mean_square is not None:
            block /= np.sqrt(workspace.scaling.mean_square[some, None])
        np.multiply(block, root, out=columns[first : first + len(some)])
    gradient = workspace.active(workspace.null).derivatives()[0][0]
    residual = np.divide(-gradient, root, out=np.zeros_like(root), where=root > 0)
    target = (residual / np.linalg.norm(residual)).astype(np.float32)
    probabilities = np.full(len(workspace.usable), -np.inf)
    probabilities[terms] = inclusion_probabilities(columns, target, size, workspace.total, _SWEEPS)
    return probabilities


def with_best_pair(path: SizePath, sizes: Sequence[int], work: float) -> Fit | None:
    """The best subset of one of `sizes`, with two random terms replaced by the best pair of the working set.

    With the other terms regressed out and the columns scaled to length 1, let a be their products with the
    residual and c_ij those with each other. Columns i and j together lower the residual sum of squares by
    a_i^2 + (a_j - c_ij a_i)^2 / (1 - c_ij^2). Other losses use the working weights. Pairs are tried in
    random order for as long as `work` lasts. A wide term is judged by its best column, so it may enter alone.
    """
    workspace, rng = path.workspace, np.random.default_rng(int(path.driver.work))
    if (size := sizes[int(rng.integers(len(sizes)))]) < 2 or workspace.problem.parents:
        return None
    rest = _zero_start(path, rng.choice(path.fits[size].terms, size - 2, replace=False))
    columns, a, terms = _residual_columns(workspace, workspace.active(rest).fitted().snapshot(), rng)
    first, work, best_gain, pair = 0, _PAIR_SPEEDUP * work, 0.0, terms[:0]
    while first < len(terms) and work > 0:
        last = first + max(_PAIRS_AT_ONCE // (len(terms) - first), 32)
        c = columns[first:last] @ columns[first:].T
        second_gains = sum(np.square(row[first:] - row[first:last, None] * c) for row in a)
        unexplained = np.subtract(1, np.square(c, out=c), out=c)
        second_gains /= np.maximum(unexplained, _DEPENDENCE_TOLERANCE, out=unexplained)
        gains = second_gains.max(axis=1) + np.square(a[:, first:last]).sum(axis=0)
        if gains[i := gains.argmax()] > best_gain:
            best_gain, pair = gains[i], np.unique(terms[[first + i, first + second_gains[i].argmax()]])
        work -= second_gains.size * (columns.shape[1] + _ROWS_PER_COMPARISON * len(a))
        first = last
    return _zero_start(path, np.append(rest.terms, pair))


def _residual_columns(
    workspace: Workspace, fit: Fit, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """In random order: the columns' unit residuals on `fit`, their negative gradients, and their terms."""
    gradient, curvature = workspace.active(fit).derivatives()
    working, root = workspace.working, np.sqrt(np.maximum(curvature, 0))
    in_model = working.columns[working.columns_of(working.places(fit.terms))]
    order = rng.permutation(np.arange(working.n_free, working.n_columns))
    terms = np.repeat(working.terms, np.diff(working.starts))[order - working.n_free]
    columns, basis = working.columns[order], np.linalg.qr((in_model * root).T)[0]
    columns *= root
    squares = np.einsum("ij,ij->i", columns, columns)
    columns -= columns @ basis @ basis.T
    residual_squares = np.einsum("ij,ij->i", columns, columns)
    independent = residual_squares > _DEPENDENCE_TOLERANCE * squares
    scale = 1 / np.sqrt(residual_squares[independent] + fit.ridge)
    columns = columns[independent]
    columns *= scale[:, None]
    return columns, -working.backward(gradient)[:, order[independent]] * scale, terms[independent]


def heavy_tailed_terms(workspace: Workspace) -> Ints:
    """The terms whose variance comes from a few outliers, the most extreme first."""
    bulk, mean_square = workspace.scaling.bulk, workspace.scaling.mean_square
    if bulk is None or mean_square is None:
        return np.arange(0)
    return bulk.terms[np.argsort(-mean_square[bulk.terms], kind="stable")]


def with_clipped_outliers(path: SizePath, low: int) -> Iterator[Fit]:
    """Fits of `path`, each with one more term that would gain much if its outliers were clipped.

    An outlier holds nearly all of its column's curvature, so a quadratic approximation sees a useless term.
    Yet once the coefficient leaves zero that row may be fitted perfectly, and then the other rows decide.
    """
    workspace, n = path.workspace, len(path.workspace.share)
    terms = heavy_tailed_terms(workspace)
    terms = terms[workspace.usable[terms]][: max(_MAX_CLIPPED_ENTRIES // n, 1)]
    if not (len(terms) and path.top) or workspace.working.bounded or workspace.problem.parents:
        return
    clipped = np.empty((len(terms), n))
    workspace.scaling.columns(terms, clipped)
    np.clip(clipped, -1, 1, out=clipped)  # such columns are scaled by a few times the spread of their bulk
    powers_of_two = (2**power for power in range(path.top.bit_length()) if 2**power >= low)
    for size in sorted({low - 1, path.top, *powers_of_two} & path.fits.keys()):
        fit = None
        while path.fits[size] is not fit:  # again, if the caller has improved this size with a start
            fit = path.fits[size]
            # One Newton step in each clipped column, beside an intercept.
            gradient, curvature = workspace.active(fit).derivatives()
            total, descent = max(curvature.sum(), 1e-300), -gradient @ clipped.T
            hessian = (
                np.einsum("ji,ji,i->j", clipped, clipped, curvature) - (clipped @ curvature) ** 2 / total
            )
            steps = descent / np.maximum(hessian + fit.ridge, 1e-12 * total)
            gains = (steps * descent).sum(axis=0) / 2
            gains[np.isin(terms, fit.terms)] = 0
            # It must promise half the gain of the term that the path adds here, or of the last that it added.
            below = min(size, path.top - 1)
            rival_gain = path.fits.get(below, fit).loss - path.fits.get(below + 1, fit).loss
            dispersion = (2 * fit.loss if workspace.log_scale else 1) * workspace.problem.family.deviance_unit
            least_gain = max(_MIN_DEVIANCE_GAIN * (dispersion / (2 * workspace.total)), rival_gain / 2)
            for j in np.argsort(-gains, kind="stable")[:_MAX_CLIPPED_STARTS].tolist():
                if gains[j] >= least_gain:
                    yield Fit(np.append(fit.terms, terms[j]), np.c_[fit.coef, steps[:, j]], 0, 0, fit.ridge)


def _zero_start(path: SizePath, terms: Ints) -> Fit:
    """The null model, with zero coefficients for those of `terms` that can be admitted."""
    workspace = path.workspace
    workspace.admit(terms, path.fits.values())
    terms = terms[workspace.admitted[terms]]
    coef = np.pad(workspace.null.coef, ((0, 0), (0, workspace.widths[terms].sum())))
    return Fit(terms, coef, 0, 0, path.ridge)
