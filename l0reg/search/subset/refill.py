"""Going back to the whole design for terms that the working set lacks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from l0reg.kernels.rows import small_grams
from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.parents import parents_among
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.moves import outside_merits
from l0reg.utils.arrays import Floats, Ints, distinct, ranges

# A working set begins with this many terms; twice as many for least squares, whose moves cost less.
_FIRST_TERMS = 64
# A pass with a few gradients costs little more than with one, so it checks this many fits of a stage.
_FITS_CHECKED = 4
# How many terms each checked fit brings into the working set.
_TERMS_PER_FIT = 32
# The most products of models' columns with the design's that are held at once, and between checks.
_MOST_PRODUCTS, _PRODUCTS_KEPT = 2**24, 2**21
# The work of a check that does not depend on the data, in multiplications.
_OVERHEAD = 5e5
# The values of one batch of interactions: few enough to stay in the cache.
_BATCH_ENTRIES = 2**17
# An interaction with more columns than this, with its parents', is judged by its own gradient.
_WIDEST_BLOCK = 256
# This share of a column's variance is added to it, so that dependent columns can be factored.
_JITTER = 1e-10
# Moves that bring in this many terms or more are ranked together.
_LONGEST_MOVE = 3


class Refill:
    """Each method checks several fits in one pass. No term of a fit on `paths` has to make room."""

    def __init__(self, workspace: Workspace, paths: Sequence[SizePath]) -> None:
        self.workspace, self.paths = workspace, paths
        #: The multiplications made so far, roughly.
        self.work = 0.0
        self._screen = Screen(workspace) if workspace.problem.parents else None
        self._exact = workspace.loss.quadratic and not self._screen
        self._checked: set[tuple[float, frozenset[int]]] = set()
        # For least squares: some columns' products with the design, by their positions.
        self._products: dict[int, Floats] = {}

    def begin(self) -> None:
        workspace = self.workspace
        if not workspace.complete:
            count = min(_FIRST_TERMS * (1 + workspace.loss.quadratic), workspace.budget // 2 + 1)
            if self._screen:
                self._admit([self._screen.strongest([workspace.null], count // 4 + 1)])
            else:
                self._admit([workspace.largest(workspace.null_scores, count)])

    def for_stage(self, starts: Sequence[int], high: int) -> list[int]:
        """Admit the terms of largest gradient at some fits of each path, from its start to the size `high`.

        Returns, for each path, the size to walk on from: `high` if the working set held the best terms.
        """
        workspace, again = self.workspace, [high] * len(self.paths)
        if workspace.complete:
            return again
        checked = []
        for i, (path, start) in enumerate(zip(self.paths, starts, strict=True)):
            if start < high:
                last, count = min(high, path.top), _FITS_CHECKED if len(self.paths) == 1 else 2
                spaced = {start + math.ceil((last - start) * (j + 1) / count) for j in range(count)}
                sizes = sorted(spaced & path.fits.keys())
                checked += [
                    (i, before, path.fits[k]) for before, k in zip([start, *sizes], sizes, strict=False)
                ]
        fits = [fit for *_, fit in checked]
        if self._screen:
            return list(starts) if self._admit([self._screen.strongest(fits, _TERMS_PER_FIT // 4)]) else again
        wanted = []
        for (i, before, _), scores in zip(checked, self._gradient_scores(fits), strict=True):
            wanted.append(workspace.largest(scores, _TERMS_PER_FIT))
            inside = scores[workspace.working.terms].max(initial=-1)
            if self.paths[i].top < high or scores[wanted[-1]].max(initial=-1) > inside:
                again[i] = min(again[i], before)
        return again if self._admit(wanted) else [high] * len(self.paths)

    def by_gradient(self, fits: Sequence[Fit], count: int = 0) -> int:
        """Admit the terms of largest gradient at each of `fits`, and return how many were new."""
        workspace = self.workspace
        if workspace.complete:
            return 0
        count = min(
            max(count, _TERMS_PER_FIT + len(fits[0].terms) // 2), workspace.budget // (2 * len(fits)) + 1
        )
        self.work += self._work_of_pass(len(fits))
        if self._screen:
            return self._admit([self._screen.strongest(fits, count // 3 + 1)], fits)
        return self._admit([workspace.largest(scores, count) for scores in self._gradient_scores(fits)], fits)

    def unchecked(self, fits: Sequence[Fit]) -> list[Fit]:
        """Those that `by_exchange` has not seen."""
        return [fit for fit in fits if _identity(fit) not in self._checked]

    def work_of_check(self, size: int) -> float:
        """About what `by_exchange` costs for each of several fits."""
        if not self._exact:
            return self._work_of_pass(4) / 4
        return self._work_of_pass(size) + len(self.workspace.usable) * size * (size + 10)

    def by_exchange(self, fits: Sequence[Fit]) -> int:
        """Admit the terms that would gain most by an exchange with any of `fits` not checked before.

        For least squares and single columns this misses no exchange that helps. Other losses go by the
        gradient, which serves them as well. Returns how many terms were new.
        """
        workspace = self.workspace
        if workspace.complete or not (fits := self.unchecked(fits)):
            return 0
        self._checked.update(map(_identity, fits))
        products = sum(fit.coef.shape[1] for fit in fits) * len(workspace.problem.terms.columns)
        if not self._exact and not self._screen:  # a pair's exchanges are additions to either term alone
            fits = [one for fit in fits for one in (self._halves(fit) if len(fit.terms) == 2 else [fit])]
        if not self._exact or products > _MOST_PRODUCTS:
            return self.by_gradient(fits)
        self._admit([fit.terms for fit in fits], fits)
        models = [workspace.active(fit) for fit in fits]
        count, wanted = _TERMS_PER_FIT * 3 // 4 + len(fits[0].terms) // 2, []
        for fit, model, rows in zip(fits, models, self._products_of(fits, models), strict=True):
            swaps, additions = self._merits(fit, model, rows)
            wanted += [
                workspace.largest(swaps, count, -np.inf),
                workspace.largest(additions, count // 3, -np.inf),
            ]
        return self._admit(wanted, fits)

    def _halves(self, pair: Fit) -> list[Fit]:
        self._admit([pair.terms])
        terms = pair.terms[self.workspace.admitted[pair.terms], None]
        return [Active(self.workspace, pair.ridge).with_terms(one).fitted().snapshot() for one in terms]

    def _work_of_pass(self, vectors: int) -> float:
        """Reading an entry costs as much as multiplying it by several vectors at once."""
        return _OVERHEAD + (vectors + 3) / 4 * math.prod(self.workspace.problem.design.shape)

    def _admit(self, wanted: list[Ints], others: Sequence[Fit] = ()) -> int:
        protected = (fit for fits in (others, *(path.fits.values() for path in self.paths)) for fit in fits)
        return self.workspace.admit(np.concatenate(wanted), protected)

    def _gradient_scores(self, fits: Sequence[Fit]) -> Floats:
        workspace = self.workspace
        scores = workspace.term_scores([workspace.active(fit).derivatives()[0] for fit in fits])
        if workspace.scaling.mean_square is not None:
            scores /= workspace.scaling.mean_square
        for own, fit in zip(scores, fits, strict=True):
            own[fit.terms] = -1
        return scores

    def _products_of(self, fits: Sequence[Fit], models: Sequence[Active]) -> list[list[Floats]]:
        """For each model: the design's products with its columns, and then with its negative gradient."""
        workspace, known = self.workspace, self._products
        working, width, m = workspace.working, len(workspace.problem.terms.columns), workspace.loss.m
        if len(known) * width > _PRODUCTS_KEPT:
            known.clear()
        if workspace.problem.intercept and -working.n_free not in known:
            known[-working.n_free] = np.zeros(width)  # the columns are centred
        keys, new = [], {}
        for terms in (fit.terms for fit in fits):
            keys.append([*range(-working.n_free, 0), *workspace.scaling.positions(terms).tolist()])
            columns = zip(keys[-1], working.columns_of(working.places(terms)).tolist(), strict=True)
            new.update({key: column for key, column in columns if key not in known})
        vectors = [working.columns[list(new.values())] * workspace.share]
        products = workspace.scaling.crossprod(
            np.concatenate(vectors + [-one.derivatives()[0] for one in models])
        )
        self.work += self._work_of_pass(len(products))
        known.update(zip(new, products, strict=False))
        gradients = products[len(new) :].reshape(len(models), m, width)
        return [[*(known[key] for key in own), *rows] for own, rows in zip(keys, gradients, strict=True)]

    def _merits(self, fit: Fit, model: Active, products: list[Floats]) -> tuple[Floats, Floats]:
        """For each term outside the model: its best exchange, and its addition."""
        workspace, terms = self.workspace, self.workspace.problem.terms
        squares = np.ones(len(terms.columns))
        if workspace.scaling.mean_square is not None:
            squares[terms.starts[:-1]] = workspace.scaling.mean_square
        bounds = None
        if workspace.limits is not None and workspace.limits.bounded:
            bounds = np.ascontiguousarray(np.repeat(workspace.limits.bounds, np.diff(terms.starts), axis=1))
        swaps, additions = outside_merits(model, products, squares, bounds)
        self.work += _OVERHEAD / 2 + len(squares) * len(products) * (len(products) + 10)
        if not terms.all_single:  # a wide term is judged as the sum of its columns, less their charge
            additions = np.add.reduceat(np.maximum(additions, 0), terms.starts[:-1])
            additions -= workspace.width_charges(fit)
            additions[workspace.oversized & (additions <= 0)] = -np.inf
            swaps = np.where(workspace.widths == 1, swaps[terms.starts[:-1]], -np.inf)
        swaps[fit.terms] = additions[fit.terms] = -np.inf
        return swaps, additions


def _identity(fit: Fit) -> tuple[float, frozenset[int]]:
    return fit.ridge, frozenset(fit.terms.tolist())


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
