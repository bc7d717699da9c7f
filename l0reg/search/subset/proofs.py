"""Proofs that a search's fits are the best of their sizes, and the default's choice of the cheap ones.

There are three kinds: a formula for size 1, one gradient under a ridge (`solvers/exact/convexity.py`), and
enumeration by branch and bound (`solvers/exact/enumeration.pyx`). Each gives, for some sizes, a lower bound
on the score of every subset. Work is counted in units of about a nanosecond, and never timed.
"""

import math
import time
from collections.abc import Mapping, Sequence

import numpy as np

from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.solvers.exact.convexity import ROUNDING, bounds_by_gradient, tangent
from l0reg.solvers.exact.enumeration import Scores, Tree, step_work
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Ints

#: With this few terms, enumeration is always worth a try.
FEW_TERMS = 16
#: This few columns are held in memory however many the rows.
FEW_COLUMNS = 100
#: Enumeration holds all its columns in memory several times over, so it is limited to this many entries.
MAX_ENTRIES = 2**24
#: This much work is hardly noticed. A problem with few terms may spend it.
LITTLE_WORK = 2e8
# What other problems may spend on a path, and again on its preferred size. Prediction gains little by proofs.
_USUAL_WORK, _WORK_FOR_PREDICTION = 1e7, 2e6
# With few terms, the preferred size may take at least this many Newton steps for each term.
_STEPS_PER_TERM = 8


class ProvingSearch(SubsetSearch):
    """The search `inner`, followed by proofs of the whole path if they are cheap, and of the preferred size.

    `ExactSearch` replaces that schedule by overriding `prove_path` and `prove_preferred`.
    """

    def __init__(self, inner: SubsetSearch, n_searches: int) -> None:
        self.inner, self.workspace, self.n_searches = inner, inner.workspace, n_searches
        # An enumeration may change a fit, so it must keep off a path that is meant to be forward selection.
        self.paths, self.exchange_paths = inner.paths, inner.exchange_paths
        terms, for_prediction = self.workspace.problem.terms, inner.goal.for_prediction
        self._few = len(terms) <= FEW_TERMS and len(terms.columns) <= FEW_COLUMNS and not for_prediction
        self._work = _WORK_FOR_PREDICTION if for_prediction else LITTLE_WORK if self._few else _USUAL_WORK

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        self.prove_path(sizes)

    def settle(self, path: SizePath, size: int) -> None:
        if not path.fits[size].optimal:
            self.inner.settle(path, size)
            self.prove_preferred(path, size)

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        self.inner.deepen(path, sizes, effort, deadline)

    def prove_path(self, sizes: Sequence[int]) -> None:
        if len(sizes) < 2:  # it will be the preferred size
            return
        work = self._work / (self.n_searches * len(self.exchange_paths))
        if _likely_work(self.workspace, sizes[-1]) <= work:
            for path in self.exchange_paths:
                self._enumerate_all_terms(path, sizes, work)
        if self.n_searches == len(self.paths) == 1:
            self._prove_by_gradient(self.paths[0], sizes)

    def prove_preferred(self, path: SizePath, size: int) -> None:
        workspace, exchanges = self.workspace, path in self.exchange_paths
        if size == 1 and exchanges:
            mark_proved(path, bound_of_size_one(path))
        self._prove_by_gradient(path, [size])
        if exchanges and self._few:
            steps = _STEPS_PER_TERM * len(workspace.usable)
            self._enumerate_all_terms(path, [size], max(self._work, steps * _newton_work(workspace, size)))
        elif exchanges and _likely_work(workspace, size, alone=True) <= self._work:
            self._enumerate_all_terms(path, [size], self._work)

    def _enumerate_all_terms(self, path: SizePath, sizes: Sequence[int], work: float) -> None:
        workspace, sizes = self.workspace, path.unproved(sizes)
        if sizes and len(workspace.problem.terms.columns) * len(workspace.share) <= MAX_ENTRIES:
            workspace.admit(np.flatnonzero(workspace.usable))
            mark_proved(path, enumerate_subsets(path, sizes, workspace.working.terms, work, math.inf))

    def _prove_by_gradient(self, path: SizePath, sizes: Sequence[int]) -> None:
        """Only a fit that the bound proves within the working set is worth a pass over the design."""
        workspace = self.workspace
        sizes = [size for size in path.unproved(sizes) if path.ridge and _gradient_may_prove(path, size)]
        if not sizes:
            return
        workspace.admit(np.concatenate([path.fits[size].terms for size in sizes]), path.fits.values())
        tangents = {size: tangent(workspace, path.fits[size]) for size in sizes}
        bounds = bounds_by_gradient(workspace, list(tangents.values()), workspace.working)
        if not workspace.complete:
            passed = [tangents[size] for size in _proved_sizes(path, bounds)]
            bounds = bounds_by_gradient(workspace, passed) if passed else {}
        mark_proved(path, bounds)


def _gradient_may_prove(path: SizePath, size: int) -> bool:
    """A cheap test: if the gradient proves a fit, no new term gains more than the ridge on an old one."""
    fit, larger = path.fits[size], path.fits.get(size + 1)
    if path.workspace.limits is not None:
        return True
    gain = fit.objective - larger.objective if larger else path.driver.margins(size)[1]
    squares = np.square(fit.coef[:, len(path.workspace.free) :]).sum(axis=0)
    weakest = squares.min() if len(squares) == size else squares.sum() / size
    return bool(gain <= path.ridge / 2 * weakest)


def _proved_sizes(path: SizePath, bounds: Mapping[int, float]) -> list[int]:
    scores = Scores(path.workspace)
    return [size for size in path.unproved(bounds) if bounds[size] >= scores.to_beat(path.fits[size].score)]


def mark_proved(path: SizePath, bounds: Mapping[int, float]) -> None:
    """The one place where a fit becomes `optimal`: when the lower bound for its size reaches its score."""
    for size in _proved_sizes(path, bounds):
        path.fits[size].optimal, path.fits[size].lower_bound = True, path.fits[size].score


def bound_of_size_one(path: SizePath) -> dict[int, float]:
    """For least squares with nothing kept, a column x gains exactly gradient^2 / (2 (mean(x^2) + ridge))."""
    workspace = path.workspace
    terms, mean_square = workspace.problem.terms, workspace.scaling.mean_square
    if not workspace.loss.quadratic or not terms.all_single or len(terms.kept):
        return {}
    gains = workspace.null_scores / ((1 if mean_square is None else mean_square) + path.ridge) / 2
    gains[[*path.fits[1].terms, *(workspace.problem.parents or ())]] = 0  # an interaction cannot enter alone
    best_other = workspace.null.objective * (1 - ROUNDING) - gains[workspace.usable].max()
    return {1: min(best_other, path.fits[1].score)}


def enumerate_subsets(
    path: SizePath, sizes: Sequence[int], terms: Ints, work: float, deadline: float
) -> dict[int, float]:
    """Improve and bound `path` at these ascending sizes by the subsets of `terms`, which must be admitted."""
    workspace, to_beat = path.workspace, np.zeros(sizes[-1] + 1)
    to_beat[sizes] = [path.fits[size].score for size in sizes]
    terms = terms[workspace.usable[terms]]
    if not len(terms):
        return {size: to_beat[size] for size in sizes}
    order = workspace.working.places(terms[np.argsort(-workspace.null_scores[terms], kind="stable")])
    tree = Tree(workspace, path.ridge, order, to_beat)
    tree.search(work, deadline - time.monotonic())
    adopt(path, list(tree.found.values()))
    return {size: tree.lower_bound(size) for size in sizes}


def adopt(path: SizePath, found: Sequence[Fit]) -> None:
    """Put on the path what a proof has found, and see that no larger size is left fitting worse."""
    workspace, kept = path.workspace, []
    for fit in found:
        if workspace.limits is not None:  # a term that its bound holds at zero does not count in the size
            workspace.admit(fit.terms, path.fits.values())
            used = workspace.working.fit_of(workspace.working.spread(fit), fit.loss, fit.objective, fit.ridge)
            if len(used.terms) < len(fit.terms):
                if workspace.problem.parents is not None:  # that term may be another's parent
                    continue
                fit = workspace.active(used).fitted().snapshot()
        kept += path.offer([fit])
    for size in range(min((len(fit.terms) for fit in kept), default=path.top), path.top):
        smaller, larger = path.fits.get(size), path.fits.get(size + 1)
        if smaller and larger and not larger.optimal and larger.objective > smaller.objective:
            path.driver.forward(size, size + 1)
    path.trim()


def worst_case_work(workspace: Workspace, size: int) -> float:
    """About the work of enumerating one size if no bound helps."""
    n, p = len(workspace.share), len(workspace.usable)
    if min(size, p - size) > 20:  # there are then too many subsets to be worth counting
        return math.inf
    if not workspace.loss.quadratic:
        return math.comb(p, size) * _node_work(workspace, size)
    # A node of least squares tries about p subsets. The factorisation at the start costs n / 2 nodes.
    return (math.comb(p, size) / max(p, 1) + n / 2) * _node_work(workspace, size)


def _likely_work(workspace: Workspace, size: int, alone: bool = False) -> float:
    """About the work of enumerating the sizes up to this one, or this one `alone`, where y is noise."""
    n, p = len(workspace.share), len(workspace.usable)
    if p > 60:
        return worst_case_work(workspace, size) if alone or size < p / 2 else math.inf
    nodes = p + 1.35**p + workspace.loss.quadratic * n / 2  # measured on 10 to 40 terms
    likely = nodes * _node_work(workspace, (p + size) // 2)
    return min(likely, worst_case_work(workspace, size if alone else min(size, p // 2)))


def _node_work(workspace: Workspace, size: int) -> float:
    if not workspace.loss.quadratic:
        return 3 * _newton_work(workspace, size)
    columns = _typical_columns(workspace, len(workspace.usable))
    return columns * workspace.loss.m * (10 + 0.4 * min(len(workspace.share), columns))


def _newton_work(workspace: Workspace, size: int) -> float:
    return step_work(len(workspace.share), _typical_columns(workspace, size), workspace.loss.m)


def _typical_columns(workspace: Workspace, size: int) -> float:
    return len(workspace.free) + size * len(workspace.problem.terms.columns) / max(len(workspace.usable), 1)
