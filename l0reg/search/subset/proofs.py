"""Proofs that cost little, which `Auto` makes and `Exact` begins with; and what an enumeration costs."""

import math
import time
from collections.abc import Mapping, Sequence

import numpy as np

from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.solvers.exact.bounds import Bounds, step_work
from l0reg.solvers.exact.convexity import ROUNDING, Tangent, minorants, tangent
from l0reg.solvers.exact.linear import LinearBounds
from l0reg.solvers.exact.newton import NewtonBounds
from l0reg.solvers.exact.tree import Scores, Tree
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.operator import Operator, Streamed
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Ints

#: With so few terms, enumeration is always worth a try.
FEW_TERMS = 16
#: So few columns are held in memory however many the rows.
FEW_COLUMNS = 100
#: Work is in units of about a nanosecond. This much is hardly noticed.
LITTLE_WORK = 2e8
# Enumeration holds all its columns in memory, several times over.
_FEW_ENTRIES = 2**24
# The gradients that share one pass over the design.
_GRADIENTS_PER_PASS = 16
# Where y is noise, a tree of p terms has about this to the power p nodes: measured on 10 to 40 terms.
_NODE_GROWTH = 1.35
_MOST_TERMS_FOR_GROWTH = 60
# There are too many subsets to count if this many terms are both in and out.
_COUNTLESS = 20

#: By size, a score that no subset is below.
LowerBounds = dict[int, float]
# The work that may be spent on a path, and again on its preferred size.
_WORK = 1e7
# With tuned ridges the aim is prediction, which a proof does little for.
_WORK_WITH_TUNED_RIDGES = 2e6
# With few terms, the preferred size may take at least so many Newton steps for each term.
_STEPS_PER_TERM = 8


def mark_proved(workspace: Workspace, path: SizePath, bounds: Mapping[int, float]) -> None:
    """The one place where a fit becomes `optimal`: when a lower bound reaches its score."""
    scores = Scores(workspace)
    for size in path.unproved(bounds):
        if bounds[size] >= scores.to_beat((fit := path.fits[size]).score):
            fit.optimal, fit.lower_bound = True, fit.score


def bound_of_one_term(workspace: Workspace, path: SizePath) -> LowerBounds:
    """For least squares with nothing kept, the null model's gradient bounds every column's gain."""
    terms, mean_square = workspace.problem.terms, workspace.scaling.mean_square
    if not workspace.loss.quadratic or not terms.all_single or len(terms.kept):
        return {}
    gains = workspace.null_scores / ((1 if mean_square is None else mean_square) + path.ridge) / 2
    gains[[*path.fits[1].terms, *(workspace.problem.parents or ())]] = 0
    best_other = workspace.null.objective * (1 - ROUNDING) - gains[workspace.usable].max()
    return {1: min(best_other, path.fits[1].score)}


def bounds_by_gradient(
    workspace: Workspace, tangents: Sequence[Tangent], columns: Operator | None = None
) -> LowerBounds:
    """What the ridge implies at each tangent, for its point's size: among `columns`, or all the terms."""
    if columns is None:
        usable = np.flatnonzero(workspace.usable)
        columns = (
            workspace.working if workspace.complete else Streamed(workspace.scaling, workspace.free, usable)
        )
    scores, widths, bounds = Scores(workspace), workspace.widths[columns.terms], {}
    for first in range(0, len(tangents), _GRADIENTS_PER_PASS):
        some = tangents[first : first + _GRADIENTS_PER_PASS]
        for one, minorant in zip(some, minorants(workspace, columns, some, some[0].point.ridge), strict=True):
            size = len(one.point.terms)
            fewest = size if columns.all_single else np.partition(widths, size - 1)[:size].sum()
            bounds[size] = scores.of(max(minorant.least(size), 0), size, fewest)
    return bounds


def enumerate_subsets(
    workspace: Workspace, path: SizePath, sizes: Sequence[int], terms: Ints, work: float, deadline: float
) -> LowerBounds:
    """Improve `path` at these ascending sizes with subsets of `terms`, which must be in the working set."""
    to_beat = np.zeros(sizes[-1] + 1)
    to_beat[sizes] = [path.fits[size].score for size in sizes]
    terms = terms[workspace.usable[terms]]
    if not len(terms):
        return {size: to_beat[size] for size in sizes}
    order = workspace.working.places(terms[np.argsort(-workspace.null_scores[terms], kind="stable")])
    bounds: Bounds
    if workspace.loss.quadratic:
        bounds = LinearBounds(workspace, path.ridge, order)
    else:
        bounds = NewtonBounds(workspace, path.ridge, order, workspace.problem.family.newton_reach)
    tree = Tree(workspace, bounds, to_beat)
    tree.search(work, deadline - time.monotonic())
    adopt(workspace, path, list(tree.found.values()))
    return {size: tree.lower_bound(size) for size in sizes}


def adopt(workspace: Workspace, path: SizePath, found: Sequence[Fit]) -> None:
    """Put on the path what a proof has found, and see that no larger size is left fitting worse."""
    hierarchical = workspace.problem.parents is not None
    kept = []
    for fit in found:
        if workspace.limits is not None:  # a term that its bound holds at zero does not count in the size
            workspace.admit(fit.terms, path.fits.values())
            used = workspace.working.fit_of(workspace.working.spread(fit), fit.loss, fit.objective, fit.ridge)
            if len(used.terms) < len(fit.terms):
                if hierarchical:
                    continue
                fit = workspace.active(used).fitted().snapshot()
        kept += path.offer([fit])
    lowest = min((len(fit.terms) for fit in kept), default=path.top)
    for size in range(lowest, path.top):
        below, above = path.fits.get(size), path.fits.get(size + 1)
        if below and above and not above.optimal and above.objective > below.objective:
            path.driver.climb(size, size + 1)
    path.trim()


def few_entries(workspace: Workspace, columns: int) -> bool:
    return columns * len(workspace.share) <= _FEW_ENTRIES


def newton_work(workspace: Workspace, size: int) -> float:
    """The work of one Newton step for a typical model of this size."""
    return step_work(len(workspace.share), _columns(workspace, size), workspace.loss.m)


def most_work(workspace: Workspace, size: int) -> float:
    """About the work of enumerating one size if no bound helps."""
    n, p = len(workspace.share), len(workspace.usable)
    if min(size, p - size) > _COUNTLESS:
        return math.inf
    subsets = math.comb(p, size)
    if not workspace.loss.quadratic:
        return subsets * _node_work(workspace, size)
    # A node tries a whole row of subsets; before the first comes the factorisation.
    return (subsets / max(p, 1) + n / 2) * _node_work(workspace, size)


def likely_work(workspace: Workspace, size: int, alone: bool = False) -> float:
    """About the work of enumerating the sizes up to this one, or this one `alone`, where y is noise."""
    p = len(workspace.usable)
    if p > _MOST_TERMS_FOR_GROWTH:
        return most_work(workspace, size) if alone or size < p / 2 else math.inf
    nodes = p + _NODE_GROWTH**p + workspace.loss.quadratic * len(workspace.share) / 2
    likely = nodes * _node_work(workspace, (p + size) // 2)
    return min(likely, most_work(workspace, size if alone else min(size, p // 2)))


def _columns(workspace: Workspace, size: int) -> float:
    """Those of a typical model of this size."""
    return len(workspace.free) + size * len(workspace.problem.terms.columns) / max(len(workspace.usable), 1)


def _node_work(workspace: Workspace, size: int) -> float:
    if not workspace.loss.quadratic:
        return 3 * newton_work(workspace, size)
    columns = _columns(workspace, len(workspace.usable))
    return columns * workspace.loss.m * (10 + 0.4 * min(len(workspace.share), columns))


class QuickProofs(SubsetSearch):
    """Proves a path if that is little work, or else its preferred size. No decision looks at the clock.

    `deep` are the paths that an enumeration may change: one that is meant to be forward steps stays so.
    """

    def __init__(self, inner: SubsetSearch, n_searches: int) -> None:
        self.inner, self.workspace, self.paths = inner, inner.workspace, inner.paths
        terms = self.workspace.problem.terms
        self.few = len(terms) <= FEW_TERMS and len(terms.columns) <= FEW_COLUMNS
        self.deep, self.allowance = inner.paths, LITTLE_WORK if self.few else _WORK
        if inner.goal.for_prediction:
            self.deep, self.allowance, self.few = inner.exchanging, _WORK_WITH_TUNED_RIDGES, False
        self.path_allowance = self.allowance / (n_searches * max(len(self.deep), 1))
        self.alone = n_searches * len(self.paths) == 1

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        if len(sizes) > 1 and likely_work(self.workspace, sizes[-1]) <= self.path_allowance:
            for path in self.deep:
                self._enumerate(path, sizes, self.path_allowance)
        if len(sizes) > 1 and self.alone:
            self._prove_by_gradient(self.paths[0], sizes)

    def settle(self, path: SizePath, size: int) -> bool:
        if path.fits[size].optimal:
            return False
        workspace, changed = self.workspace, self.inner.settle(path, size)
        before = path.fits[size]
        if size == 1 and path in self.deep:
            mark_proved(workspace, path, bound_of_one_term(workspace, path))
        self._prove_by_gradient(path, [size])
        if path in self.deep and self.few:
            steps = _STEPS_PER_TERM * len(workspace.usable)
            self._enumerate(path, [size], max(self.allowance, steps * newton_work(workspace, size)))
        elif path in self.deep and likely_work(workspace, size, alone=True) <= self.allowance:
            self._enumerate(path, [size], self.allowance)
        return changed or path.fits[size] is not before

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        self.inner.deepen(path, sizes, effort, deadline)

    def _enumerate(self, path: SizePath, sizes: Sequence[int], work: float) -> None:
        workspace, sizes = self.workspace, path.unproved(sizes)
        if sizes and few_entries(workspace, len(workspace.problem.terms.columns)):
            workspace.admit(np.flatnonzero(workspace.usable))
            bounds = enumerate_subsets(workspace, path, sizes, workspace.working.terms, work, math.inf)
            mark_proved(workspace, path, bounds)

    def _prove_by_gradient(self, path: SizePath, sizes: Sequence[int]) -> None:
        """Only a fit that the working set cannot fault is worth a pass over the design."""
        workspace = self.workspace
        sizes = [size for size in path.unproved(sizes) if path.ridge and self._held_firmly(path, size)]
        if not sizes:
            return
        workspace.admit(np.concatenate([path.fits[size].terms for size in sizes]), path.fits.values())
        tangents, scores = [tangent(workspace, path.fits[size]) for size in sizes], Scores(workspace)
        bounds = bounds_by_gradient(workspace, tangents, workspace.working)
        if not workspace.complete:
            hopeful = {
                size for size, bound in bounds.items() if bound >= scores.to_beat(path.fits[size].score)
            }
            tangents = [one for one in tangents if len(one.point.terms) in hopeful]
            bounds = bounds_by_gradient(workspace, tangents) if tangents else {}
        mark_proved(workspace, path, bounds)

    def _held_firmly(self, path: SizePath, size: int) -> bool:
        """A cheap test: if the gradient proves a fit, no new term gains more than the ridge on an old one."""
        fit, above = path.fits[size], path.fits.get(size + 1)
        if self.workspace.limits is not None:
            return True
        gain = fit.objective - above.objective if above else path.driver.margins(size)[1]
        squares = np.square(fit.coef[:, len(self.workspace.free) :]).sum(axis=0)
        weakest = squares.min() if len(squares) == size else squares.sum() / size
        return bool(gain <= path.ridge / 2 * weakest)
