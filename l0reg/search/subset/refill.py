"""Going back to the whole design for terms that the working set lacks."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.search.subset.base import SizePath
from l0reg.search.subset.hierarchy_screen import Screen
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.moves import outside_merits
from l0reg.utils.arrays import Floats, Ints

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
        for fit, model, rows in zip(fits, models, self._products_of(models), strict=True):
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

    def _products_of(self, models: Sequence[Active]) -> list[list[Floats]]:
        """For each model: the design's products with its columns, and then with its negative gradient."""
        workspace, known = self.workspace, self._products
        working, width, m = workspace.working, len(workspace.problem.terms.columns), workspace.loss.m
        if len(known) * width > _PRODUCTS_KEPT:
            known.clear()
        if workspace.problem.intercept and -working.n_free not in known:
            known[-working.n_free] = np.zeros(width)  # the columns are centred
        keys, new = [], {}
        for terms in (model.snapshot().terms for model in models):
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
