"""The two terms that add most to a model together, though each alone may add nothing.

With the model's columns regressed out and the rest scaled to length 1, let a be the columns' products with
the residual and c_ij their products with each other. Columns i and j together lower the residual sum of
squares by a_i^2 + (a_j - c_ij a_i)^2 / (1 - c_ij^2). Other losses use the working weights.
"""

import numpy as np

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# A column with less than this share of its length left over depends on the others.
_DEPENDENT = 1e-9
# Comparing a pair costs as much as this many more rows would in its product.
_ROWS_PER_COMPARISON = 100
# So many pairs stay in the processor's cache.
_PAIRS_AT_ONCE = 2**16


def best_pair(workspace: Workspace, fit: Fit, work: float, rng: np.random.Generator) -> Ints:
    """Of the working set, or of as many pairs of it as `work` multiplications allow, drawn at random.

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
