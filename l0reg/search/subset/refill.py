"""Passes over the whole design, which bring into the working set the terms most likely to improve a fit."""

import math
from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from l0reg.kernels.rows import small_grams
from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace, parents_among
from l0reg.solvers.subset.moves import outside_gains
from l0reg.utils.arrays import Floats, Ints, distinct, ranges

# A working set begins with this many terms; twice as many for least squares, whose moves cost less.
_INITIAL_TERMS = 64
# A pass with a few gradients costs little more than with one, so it checks this many fits of a stage.
_FITS_PER_STAGE = 4
# Each checked fit brings about this many terms into the working set.
_TERMS_PER_FIT = 32
# The most products of models' columns with the design's that are held during a check, and between checks.
_MAX_PRODUCTS, _MAX_CACHED_PRODUCTS = 2**24, 2**21
# The work of a check that does not depend on the data, in multiplications.
_OVERHEAD = 5e5

# A batch of interactions has this many entries, which stay in the processor's cache.
_BATCH_ENTRIES = 2**17
# An interaction is judged by its plain gradient if it and its parents have more columns than this.
_MAX_GRAM_ORDER = 256
# This share of a column's variance is added to it, so that dependent columns can be factored.
_JITTER = 1e-10
# Moves that bring in this many terms or more are ranked together.
_MAX_MOVE_LENGTH = 3


class Refill:
    """Each method checks several fits in one pass. It never evicts a term that a fit on `paths` uses."""

    def __init__(self, workspace: Workspace, paths: Sequence[SizePath]) -> None:
        self.workspace, self.paths = workspace, paths
        #: The multiplications made so far, roughly.
        self.work = 0.0
        self._hierarchy = HierarchyScreen(workspace) if workspace.problem.parents else None
        # Least squares can score every exchange exactly. Other losses do as well by the gradient.
        self._scores_exchanges = workspace.loss.quadratic and not self._hierarchy
        self._checked: set[tuple[float, frozenset[int]]] = set()  # ridges and terms
        # Some columns' products with the design, by their positions. Those of free columns are negative.
        self._products: dict[int, Floats] = {}

    def begin(self) -> None:
        """Admit the terms of largest gradient at the null model."""
        workspace = self.workspace
        if not workspace.complete:
            count = min(_INITIAL_TERMS * (1 + workspace.loss.quadratic), workspace.budget // 2 + 1)
            if self._hierarchy:
                self._admit([self._hierarchy.strongest([workspace.null], count // 4 + 1)])
            else:
                self._admit([workspace.largest(workspace.null_scores, count)])

    def for_stage(self, origins: list[int], high: int) -> list[int]:
        """Check a stage of forward selection, which took each path from its origin to the size `high`.

        Admits the terms of largest gradient at a few fits of each. Returns for each path the size from which
        to repeat the stage, which is `high` if the working set already held the best terms.
        """
        workspace, finished = self.workspace, [high] * len(self.paths)
        if workspace.complete:
            return finished
        checks = []  # the path's number, the size checked before, and the fit
        for i, (path, origin) in enumerate(zip(self.paths, origins, strict=True)):
            if origin < high:
                length, count = min(high, path.top) - origin, _FITS_PER_STAGE if len(self.paths) == 1 else 2
                spaced = {origin + math.ceil(length * (j + 1) / count) for j in range(count)}
                sizes = [origin, *sorted(spaced & path.fits.keys())]
                checks += [(i, previous, path.fits[size]) for previous, size in pairwise(sizes)]
        fits = [fit for *_, fit in checks]
        if self._hierarchy:
            return (
                origins if self._admit([self._hierarchy.strongest(fits, _TERMS_PER_FIT // 4)]) else finished
            )
        wanted, repeat_from = [], list(finished)
        for (i, previous, _), scores in zip(checks, self._gradient_scores(fits), strict=True):
            wanted.append(workspace.largest(scores, _TERMS_PER_FIT))
            best_held = scores[workspace.working.terms].max(initial=-1)
            if self.paths[i].top < high or scores[wanted[-1]].max(initial=-1) > best_held:
                repeat_from[i] = min(repeat_from[i], previous)
        return repeat_from if self._admit(wanted) else finished

    def by_gradient(self, fits: Sequence[Fit], count: int = 0) -> int:
        """Admit the terms of largest gradient at each of `fits`, and return how many were new."""
        workspace = self.workspace
        if workspace.complete:
            return 0
        count = max(count, _TERMS_PER_FIT + len(fits[0].terms) // 2)
        count = min(count, workspace.budget // (2 * len(fits)) + 1)
        self.work += self._work_of_pass(len(fits))
        if self._hierarchy:
            return self._admit([self._hierarchy.strongest(fits, count // 3 + 1)], fits)
        return self._admit([workspace.largest(scores, count) for scores in self._gradient_scores(fits)], fits)

    def by_exchange(self, fits: Sequence[Fit]) -> int:
        """Admit the terms that would gain most by an exchange with any of `fits` not checked before.

        For least squares and single columns this misses no exchange that helps. Returns how many were new.
        """
        workspace = self.workspace
        if workspace.complete or not (fits := self.unchecked(fits)):
            return 0
        self._checked.update((fit.ridge, frozenset(fit.terms.tolist())) for fit in fits)
        if not (self._scores_exchanges or self._hierarchy):
            return self.by_gradient([part for fit in fits for part in self._split_if_pair(fit)])
        n_products = sum(fit.coef.shape[1] for fit in fits) * len(workspace.problem.terms.columns)
        if self._hierarchy or n_products > _MAX_PRODUCTS:
            return self.by_gradient(fits)
        self._admit([fit.terms for fit in fits], fits)
        models = [workspace.active(fit) for fit in fits]
        count, wanted = _TERMS_PER_FIT * 3 // 4 + len(fits[0].terms) // 2, []
        for fit, model, products in zip(fits, models, self._products_of(fits, models), strict=True):
            exchanges, additions = self._gains(fit, model, products)
            wanted.append(workspace.largest(exchanges, count, -np.inf))
            wanted.append(workspace.largest(additions, count // 3, -np.inf))
        return self._admit(wanted, fits)

    def unchecked(self, fits: Sequence[Fit]) -> list[Fit]:
        """Those that `by_exchange` has not seen."""
        return [fit for fit in fits if (fit.ridge, frozenset(fit.terms.tolist())) not in self._checked]

    def work_of_check(self, size: int) -> float:
        """About what `by_exchange` costs for each of several fits."""
        if not self._scores_exchanges:
            return self._work_of_pass(4) / 4
        return self._work_of_pass(size) + len(self.workspace.usable) * size * (size + 10)

    def _work_of_pass(self, n_vectors: int) -> float:
        """Reading an entry costs as much as multiplying it by several vectors at once."""
        return _OVERHEAD + (n_vectors + 3) / 4 * math.prod(self.workspace.problem.design.shape)

    def _admit(self, wanted: list[Ints], others: Sequence[Fit] = ()) -> int:
        protected = chain(others, *(path.fits.values() for path in self.paths))
        return self.workspace.admit(np.concatenate(wanted), protected)

    def _split_if_pair(self, fit: Fit) -> list[Fit]:
        """An exchange in a pair is an addition to one of its terms, so each term is checked alone."""
        if len(fit.terms) != 2:
            return [fit]
        self._admit([fit.terms])
        singles = fit.terms[self.workspace.admitted[fit.terms], None]
        return [Active(self.workspace, fit.ridge).with_terms(term).fitted().snapshot() for term in singles]

    def _gradient_scores(self, fits: Sequence[Fit]) -> Floats:
        """For each fit and term, the squared gradient over the mean square; -1 for the fit's own terms."""
        workspace = self.workspace
        scores = workspace.term_scores([workspace.active(fit).derivatives()[0] for fit in fits])
        if workspace.scaling.mean_square is not None:
            scores /= workspace.scaling.mean_square
        for row, fit in zip(scores, fits, strict=True):
            row[fit.terms] = -1
        return scores

    def _products_of(self, fits: Sequence[Fit], models: Sequence[Active]) -> list[list[Floats]]:
        """For each model: the design's products with its columns, and then with its negative gradient."""
        workspace, working, cache = self.workspace, self.workspace.working, self._products
        n_columns = len(workspace.problem.terms.columns)
        if len(cache) * n_columns > _MAX_CACHED_PRODUCTS:
            cache.clear()
        if workspace.problem.intercept and -working.n_free not in cache:
            cache[-working.n_free] = np.zeros(n_columns)  # centred columns are orthogonal to the intercept
        keys, missing = [], {}  # each fit's keys in the cache; and the working set's column for each new key
        for fit in fits:
            keys.append([*range(-working.n_free, 0), *workspace.scaling.positions(fit.terms).tolist()])
            columns = zip(keys[-1], working.columns_of(working.places(fit.terms)).tolist(), strict=True)
            missing.update({key: column for key, column in columns if key not in cache})
        vectors = [working.columns[list(missing.values())] * workspace.share]
        vectors += [-model.derivatives()[0] for model in models]
        products = workspace.scaling.crossprod(np.concatenate(vectors))
        self.work += self._work_of_pass(len(products))
        cache.update(zip(missing, products, strict=False))
        gradients = products[len(missing) :].reshape(len(models), workspace.loss.m, n_columns)
        return [[*(cache[key] for key in own), *rows] for own, rows in zip(keys, gradients, strict=True)]

    def _gains(self, fit: Fit, model: Active, products: list[Floats]) -> tuple[Floats, Floats]:
        """For each term outside the model, the gain from its best exchange and from its addition."""
        workspace, terms = self.workspace, self.workspace.problem.terms
        squares = np.ones(len(terms.columns))
        if workspace.scaling.mean_square is not None:
            squares[terms.starts[:-1]] = workspace.scaling.mean_square
        bounds = None
        if workspace.limits is not None and workspace.limits.bounded:
            bounds = np.ascontiguousarray(np.repeat(workspace.limits.bounds, np.diff(terms.starts), axis=1))
        exchanges, additions = outside_gains(model, products, squares, bounds)
        self.work += _OVERHEAD / 2 + len(squares) * len(products) * (len(products) + 10)
        if not terms.all_single:  # a wide term is judged by its columns' total gain, less their charge
            additions = np.add.reduceat(np.maximum(additions, 0), terms.starts[:-1])
            additions -= workspace.width_charges(fit)
            additions[workspace.oversized & (additions <= 0)] = -np.inf
            exchanges = np.where(workspace.widths == 1, exchanges[terms.starts[:-1]], -np.inf)
        exchanges[fit.terms] = additions[fit.terms] = -np.inf
        return exchanges, additions


class HierarchyScreen:
    """Under a hierarchy, ranks each term by its gain together with that of the parents that it would bring.

    The product of columns with large means is nearly a sum of them, which hides a pure interaction from the
    gradient. So an interaction is judged by its residual on its parents.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, n_terms = workspace, len(workspace.usable)
        # Edge e of the hierarchy joins children[e] to parents[e]. Term t's edges begin at starts[t].
        self.starts, self.parents = parents_among(workspace.problem.parents or {}, np.arange(n_terms))
        self.children = np.repeat(np.arange(n_terms), np.diff(self.starts))
        # A constant cannot enter a model, so neither can a term that contains it.
        workspace.usable[self.children[~workspace.usable[self.parents]]] = False
        self._residual_map: sparse.csr_array | None = None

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
            absent = ~np.isin(self.parents, fit.terms)  # the edges whose parent would have to enter too
            gains = gains + np.bincount(self.children[absent], gains[self.parents[absent]], len(gains))
            gains[fit.terms] = -np.inf
            lengths = np.minimum(
                1 + np.bincount(self.children[absent], minlength=len(gains)), _MAX_MOVE_LENGTH
            )
            for length in range(1, _MAX_MOVE_LENGTH + 1):
                wanted.append(workspace.largest(np.where(lengths == length, gains, -np.inf), count, -np.inf))
        best = np.concatenate(wanted)
        return distinct(np.concatenate([best, self._parents_of(best)]))

    def _parents_of(self, terms: Ints) -> Ints:
        return self.parents[ranges(self.starts[terms], self.starts[terms + 1] - self.starts[terms])]

    def _map_to_residuals(self) -> sparse.csr_array:
        """The matrix that turns products with the columns into products with their orthonormal residuals.

        If L L' is the Gram matrix of a child's parents and then the child, its rows are the last of L^-1.
        """
        workspace, scaling, widths = self.workspace, self.workspace.scaling, self.workspace.widths
        n_columns = len(workspace.problem.terms.columns)
        diagonal = np.ones(n_columns)
        if scaling.mean_square is not None:
            diagonal[workspace.problem.terms.starts[:-1]] = scaling.mean_square**-0.5
        rows, columns, values = [np.arange(n_columns)], [np.arange(n_columns)], [diagonal]
        orders = widths + np.bincount(self.children, widths[self.parents], len(widths)).astype(np.intp)
        interactions = np.flatnonzero((widths < orders) & (orders <= _MAX_GRAM_ORDER) & workspace.usable)
        # Interactions of one width, whose Gram matrices have one order, are factored together.
        shapes = widths[interactions] * (_MAX_GRAM_ORDER + 1) + orders[interactions]
        for shape in distinct(shapes).tolist():
            children, (width, order) = interactions[shapes == shape], divmod(shape, _MAX_GRAM_ORDER + 1)
            own = scaling.positions(children).reshape(-1, width)
            positions = np.hstack([scaling.positions(self._parents_of(children)).reshape(len(own), -1), own])
            grams = self._grams(children, positions)
            grams += np.eye(order) * (_JITTER * grams.diagonal(axis1=1, axis2=2)[:, None] + 1e-300)
            diagonal[own] = 0
            rows.append(np.repeat(own, order))
            columns.append(np.repeat(positions, width, axis=0).ravel())
            values.append(np.linalg.inv(np.linalg.cholesky(grams))[:, -width:].ravel())
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), places), (n_columns, n_columns))

    def _grams(self, children: Ints, positions: Ints) -> Floats:
        """The Gram matrix of the columns at each row of `positions`: a child's parents', and then its own."""
        workspace, parents = self.workspace, distinct(self._parents_of(children))
        scaling, order, root = workspace.scaling, positions.shape[1], np.sqrt(workspace.share)
        held, half = scaling.positions(parents), len(children) // 2
        if len(held) > workspace.budget and half:  # the parents do not fit in memory together
            halves = (slice(half), slice(half, None))
            return np.concatenate([self._grams(children[some], positions[some]) for some in halves])
        # The parents fill the first rows of `columns` once. Batches of children take turns in the rest.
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
