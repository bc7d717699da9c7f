"""A floating beam search among the subsets that obey a hierarchy."""

import math
import time
from bisect import insort
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.gram import weighted_gram
from l0reg.solvers.state.parents import parents_among
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.closures import Closures
from l0reg.utils.arrays import Floats, Ints, ranges

# The search goes so many sizes beyond the largest wanted, since some terms are found only on the way down.
_OVERSHOOT = 2
# A column depends on a model that leaves less than this share of its curvature.
_DEPENDENT = 1e-11
# Keeps the Hessian of a model with dependent columns invertible.
_JITTER = 1e-13
# The share by which a GLM's quadratic approximation may misjudge a move.
_OPTIMISM = 0.15
# A GLM's Hessian is formed again once the objective has changed by this share.
_STALE = 0.1
# Under bounds, so many more moves to each size may be tried, as some end with a zero coefficient.
_SPARE_TRIALS = 10


class Pool:
    """Ascending `terms` of the working set, with their parents. It lasts until more are admitted."""

    def __init__(self, workspace: Workspace, terms: Ints) -> None:
        self.workspace, self.terms, working = workspace, terms, workspace.working
        self.columns = working.columns_of(working.places(terms))
        self.starts = np.cumsum(np.concatenate([[len(workspace.free)], workspace.widths[terms]]))
        self.parent_starts, self.parents = parents_among(workspace.problem.parents or {}, terms)
        self._hessian, self._formed_at = np.empty(0), math.nan
        self._signs = np.full((2, len(self.columns)), np.inf)
        if workspace.limits is not None:
            self._signs = workspace.limits.of_columns(terms, workspace.widths[terms])

    def moves(self, fit: Fit, forward_only: bool) -> tuple[Floats, Ints]:
        """As `Closures.moves` gives them."""
        workspace, working = self.workspace, self.workspace.working
        model = workspace.active(fit)
        gradient, curvature = model.derivatives()
        fresh = workspace.loss.quadratic or abs(fit.objective - self._formed_at) <= _STALE * fit.objective
        if not (fresh and self._hessian.size):
            self._hessian, self._formed_at = (
                weighted_gram(working.columns, self.columns, curvature),
                fit.objective,
            )
        swept, diagonal = self._hessian.copy(), self._hessian.diagonal()
        swept[np.diag_indices_from(swept)] += _JITTER * diagonal + 1e-200
        slopes = np.arange(len(workspace.free), len(swept))
        swept[slopes, slopes] += fit.ridge
        places = np.searchsorted(self.terms, fit.terms)
        own = np.concatenate(
            [np.arange(self.starts[0]), ranges(self.starts[places], workspace.widths[fit.terms])]
        )
        inverse = np.linalg.inv(swept[np.ix_(own, own)])
        regressed = inverse @ swept[own]
        swept -= swept[own].T @ regressed
        swept[own], swept[:, own] = regressed, regressed.T
        swept[np.ix_(own, own)] = -inverse
        right = -working.backward(gradient).take(self.columns, axis=1)
        right[:, own] = fit.coef
        optimism = 0 if workspace.loss.quadratic else _OPTIMISM
        closures = Closures(
            self.starts, self.parent_starts, self.parents, _DEPENDENT * diagonal, self._signs, optimism
        )
        return closures.moves(model, places, swept, right, forward_only)


class Beam:
    """Keeps the `width` best fits of each size, and tries every move from each of them."""

    def __init__(self, path: SizePath, width: int, forward_only: bool) -> None:
        self.path, self.workspace, self.width, self.forward_only = path, path.workspace, width, forward_only
        self.parents = self.workspace.problem.parents or {}
        self.fits: dict[int, list[Fit]] = {}
        self._seen: set[frozenset[int]] = set()
        self._waiting: set[Fit] = set()

    def every_fit(self) -> list[Fit]:
        """After taking in what others, such as a proof, have put on the path."""
        for fit in self.path.fits.values():
            if (key := frozenset(fit.terms.tolist())) not in self._seen:
                self._seen.add(key)
                self._keep(fit)
        return [fit for fits in self.fits.values() for fit in fits]

    def reopen(self, low: int, high: int) -> None:
        """Try the best fits of these sizes again: there are new terms, or new sizes, to move to."""
        self._waiting.update(fits[0] for size, fits in self.fits.items() if low <= size <= high)

    def search(self, pool: Pool, top: int, deadline: float) -> None:
        """Until no move to a size up to `top` is left to try. The small and good fits go first."""
        while time.monotonic() < deadline:
            ready = (fit for size in sorted(self.fits) for fit in self.fits[size] if fit in self._waiting)
            if (fit := next(ready, None)) is None:
                break
            self._waiting.remove(fit)
            self._expand(pool, fit, top if self.forward_only else top + _OVERSHOOT)
        self.path.offer(fits[0] for size, fits in sorted(self.fits.items()) if size <= top)

    def _to_beat(self, size: int) -> float:
        fits = self.fits.get(size, [])
        return (
            fits[-1].score * (1 - 1e-10) - self.workspace.negligible if len(fits) == self.width else math.inf
        )

    def _keep(self, fit: Fit) -> None:
        if fit.score < self._to_beat(len(fit.terms)):
            insort(fits := self.fits.setdefault(len(fit.terms), []), fit, key=lambda one: one.score)
            self._waiting.add(fit)
            self._waiting.difference_update(fits[self.width :])
            del fits[self.width :]

    def _expand(self, pool: Pool, fit: Fit, top: int) -> None:
        scores, sizes = pool.moves(fit, self.forward_only)
        to_beat = np.array([self._to_beat(k) if 0 < k <= top else -math.inf for k in range(sizes.max() + 1)])
        hopeful = np.flatnonzero(scores < to_beat[sizes])
        bounded = self.workspace.working.bounded
        trials = self.width + (not self.workspace.loss.quadratic) + _SPARE_TRIALS * bounded
        for size in np.unique(sizes.flat[hopeful]).tolist():
            moves = hopeful[sizes.flat[hopeful] == size]
            moves = moves[np.argsort(scores.flat[moves], kind="stable")]
            for _, subset in zip(
                range(trials), self._new_subsets(pool, fit, moves, scores, size), strict=False
            ):
                new = self._refit(fit, subset)
                # A term that its bound holds at zero is not in the model, so it is no one's parent.
                if (
                    not bounded
                    or len(self.workspace.working.support(self.workspace.working.spread(new))) == size
                ):
                    self._keep(new)

    def _new_subsets(
        self, pool: Pool, fit: Fit, moves: Ints, scores: Floats, size: int
    ) -> Iterator[frozenset[int]]:
        """Those that `moves` lead to and that have not been fitted, while they are predicted to be kept."""
        terms = fit.terms.tolist()
        for move in moves:
            if not scores.flat[move] < self._to_beat(size):
                return
            leaving, entering = divmod(int(move), scores.shape[1])
            subset = frozenset(terms)
            if leaving < len(terms):
                gone = terms[leaving]
                subset -= {gone, *(t for t in terms if t in self.parents and gone in self._parents_of(t))}
            if entering < len(pool.terms):
                subset = subset.union([term := int(pool.terms[entering])], self._parents_of(term))
            if subset not in self._seen:
                self._seen.add(subset)
                yield subset

    def _parents_of(self, term: int) -> list[int]:
        return self.parents[term].tolist() if term in self.parents else []

    def _refit(self, fit: Fit, subset: frozenset[int]) -> Fit:
        """From the coefficients of the terms that stay, unless they are far off without the others."""
        workspace, stays = self.workspace, np.array([term in subset for term in fit.terms.tolist()], bool)
        columns = np.concatenate(
            [np.ones(len(workspace.free), bool), stays.repeat(workspace.widths[fit.terms])]
        )
        model = Active(workspace, fit.ridge).load(
            replace(fit, terms=fit.terms[stays], coef=fit.coef[:, columns])
        )
        held = fit.terms[stays].tolist()
        if not model.objective <= workspace.null.objective:
            model, held = model.load(workspace.null), []
        return model.with_terms(np.array(sorted(subset.difference(held)), np.intp)).fitted().snapshot()
