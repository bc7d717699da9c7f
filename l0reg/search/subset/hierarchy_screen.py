"""Which terms of the whole design are worth a closer look under a hierarchy."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from l0reg.kernels.rows import small_grams
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.parents import parents_among
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints, distinct, ranges

# The values of one batch of interactions: few enough to stay in the cache.
_BATCH_ENTRIES = 2**17
# An interaction with more columns than this, with its parents', is judged by its own gradient.
_WIDEST_BLOCK = 256
# This share of a column's variance is added to it, so that dependent columns can be factored.
_JITTER = 1e-10
# Moves that bring in this many terms or more are ranked together.
_LONGEST_MOVE = 3


class Screen:
    """Ranks each term by its gain together with the parents that it would bring.

    The product of columns with large means is nearly a sum of them, which hides a pure interaction from the
    gradient. So an interaction is judged by the part of it that its parents do not explain.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, count = workspace, len(workspace.usable)
        self.starts, self.parents = parents_among(workspace.problem.parents or {}, np.arange(count))
        self.children = np.repeat(np.arange(count), np.diff(self.starts))
        # A constant cannot enter a model, so neither can a term that contains it.
        workspace.usable[self.children[~workspace.usable[self.parents]]] = False
        self._residual_map: sparse.csr_array | None = None

    def with_parents(self, terms: Ints) -> Ints:
        return distinct(np.concatenate([terms, self._parents_of(terms)]))

    def strongest(self, fits: Sequence[Fit], count: int) -> Ints:
        """In one pass: for each fit and each length of move, the `count` best terms, with their parents."""
        workspace, terms = self.workspace, self.workspace.problem.terms
        if self._residual_map is None:
            self._residual_map = self._map_to_residuals()
        derivatives = [workspace.active(fit).derivatives() for fit in fits]
        products = workspace.scaling.crossprod(np.concatenate([gradient for gradient, _ in derivatives]))
        products = np.ascontiguousarray((self._residual_map @ products.T).T)
        if workspace.limits is not None:
            workspace.limits.drop_blocked(products)
        squares = np.square(products).reshape(len(fits), workspace.loss.m, -1).sum(axis=1)
        squares = squares if terms.all_single else np.add.reduceat(squares, terms.starts[:-1], axis=1)
        wanted = []
        for fit, square, (_, curvature) in zip(fits, squares, derivatives, strict=True):
            gains = square / (2 * curvature.sum() or 1) - workspace.width_charges(fit)
            gains[workspace.oversized & (gains <= 0)] = -np.inf
            missing = self.children[outside := ~np.isin(self.parents, fit.terms)]
            gains = gains + np.bincount(missing, gains[self.parents[outside]], len(gains))
            gains[fit.terms] = -np.inf
            lengths = np.minimum(1 + np.bincount(missing, minlength=len(gains)), _LONGEST_MOVE)
            for length in range(1, _LONGEST_MOVE + 1):
                wanted.append(workspace.largest(np.where(lengths == length, gains, -np.inf), count, -np.inf))
        return self.with_parents(np.concatenate(wanted))

    def _parents_of(self, terms: Ints) -> Ints:
        return self.parents[ranges(self.starts[terms], self.starts[terms + 1] - self.starts[terms])]

    def _map_to_residuals(self) -> sparse.csr_array:
        """From products with the columns to those with their orthonormal residuals, given their parents."""
        scaling, total = self.workspace.scaling, len(self.workspace.problem.terms.columns)
        diagonal = np.ones(total)
        if scaling.mean_square is not None:
            diagonal[self.workspace.problem.terms.starts[:-1]] = scaling.mean_square**-0.5
        rows, columns, values = [np.arange(total)], [np.arange(total)], [diagonal]
        for children, width, order in self._alike():
            own = scaling.positions(children).reshape(-1, width)
            positions = np.hstack([scaling.positions(self._parents_of(children)).reshape(len(own), -1), own])
            grams = self._grams(children, positions)
            grams += np.eye(order) * (_JITTER * grams.diagonal(axis1=1, axis2=2)[:, None] + 1e-300)
            diagonal[own] = 0
            rows.append(np.repeat(own, order))
            columns.append(np.repeat(positions, width, axis=0).ravel())
            values.append(np.linalg.inv(np.linalg.cholesky(grams))[:, -width:].ravel())
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), places), (total, total))

    def _alike(self) -> Iterator[tuple[Ints, int, int]]:
        """The interactions in groups of one shape: their columns, and those together with their parents'."""
        widths = self.workspace.widths
        orders = widths + np.bincount(self.children, widths[self.parents], len(widths)).astype(np.intp)
        children = np.flatnonzero((widths < orders) & (orders <= _WIDEST_BLOCK) & self.workspace.usable)
        shapes = widths[children] * (_WIDEST_BLOCK + 1) + orders[children]
        for shape in distinct(shapes).tolist():
            yield children[shapes == shape], *divmod(shape, _WIDEST_BLOCK + 1)

    def _grams(self, children: Ints, positions: Ints) -> Floats:
        """The Gram matrix of the columns at each row of `positions`, which are a child's and its parents'."""
        workspace, parents = self.workspace, distinct(self._parents_of(children))
        scaling, order, root = workspace.scaling, positions.shape[1], np.sqrt(workspace.share)
        held, half = scaling.positions(parents), len(children) // 2
        if len(held) > workspace.budget and half:
            halves = (slice(half), slice(half, None))
            return np.concatenate([self._grams(children[some], positions[some]) for some in halves])
        # The parents are read once, and the children pass through the rows that follow them.
        width = int(workspace.widths[children[0]])
        step = max(_BATCH_ENTRIES // (width * len(root)), 1)
        columns = np.empty((len(held) + min(step, len(children)) * width, len(root)))
        scaling.columns(parents, columns[: len(held)])
        columns[: len(held)] *= root
        rows, grams = np.searchsorted(held, positions), np.empty((len(children), order, order))
        rows[:, -width:] = len(held) + np.arange(len(children) * width).reshape(-1, width) % (step * width)
        for first in range(0, len(children), step):
            some = slice(first, first + step)
            batch = columns[len(held) : len(held) + len(children[some]) * width]
            scaling.columns(children[some], batch)
            batch *= root
            small_grams(columns, rows[some], grams[some])
        return grams
