"""Proofs that a search's fits are the best of their sizes: for `Exact`, and where quick for `Auto`."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from l0reg.arrays import Ints
from l0reg.exceptions import ConvergenceWarning, warn
from l0reg.families.binary_losses import LogitLoss
from l0reg.families.log_losses import GammaLoss, NegativeBinomialLoss, PoissonLoss
from l0reg.options.subset import Auto, Exact
from l0reg.paths.auto import AutoSearch
from l0reg.paths.sizes import SizePath, SubsetSearch
from l0reg.solvers.exact import Tree
from l0reg.solvers.exact_bounds import Bounds, step_work
from l0reg.solvers.exact_linear import LinearBounds
from l0reg.solvers.exact_newton import NewtonBounds
from l0reg.solvers.exchange import Exchange
from l0reg.solvers.workspace import Workspace

# A proof holds every column in memory, so there must be so few columns, or so few entries.
_FEW_COLUMNS, _FEW_ENTRIES = 100, 2**24
# A path's proofs leave this share of the time for the size that the criterion then prefers.
_RESERVED = 0.1
# The work (about nanoseconds) that `Auto` may spend on a path, and again on its preferred size.
_WORK, _WORK_WITH_TUNED_RIDGES = 1e7, 2e6
# With few terms it may spend more: on the preferred size, at least so many Newton steps for each term.
_FEW_TERMS, _WORK_ON_FEW_TERMS, _STEPS_PER_TERM = 16, 2e8, 8

_call_started: ContextVar[float | None] = ContextVar("call_started", default=None)


@contextmanager
def one_time_limit() -> Iterator[None]:
    """The searches made inside share the time limit of `Exact`, counted from the outermost entry."""
    token = _call_started.set(_call_started.get() or time.monotonic())
    try:
        yield
    finally:
        _call_started.reset(token)


def proving(searches: list[SubsetSearch], solver: object) -> list[SubsetSearch]:
    """The searches of all the rows and of each fold, followed by whatever proofs `solver` asks for."""
    if isinstance(solver, Exact):
        started = _call_started.get() or time.monotonic()
        return [ExactSearch(search, solver.time_limit, started) for search in searches]
    if isinstance(solver, Auto) and solver.prove:
        return [QuickProofs(search, len(searches)) for search in searches]
    return searches


class ExactSearch(SubsetSearch):
    """Proves every size that `inner` reaches, until the time is up."""

    def __init__(self, inner: SubsetSearch, time_limit: float, started: float) -> None:
        self.inner, self.workspace, self.paths = inner, inner.workspace, inner.paths
        self.time_limit, self.started = time_limit, started

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        share = 1 - _RESERVED if len(sizes) * len(self.paths) > 1 else 1
        # A tree that is cut short proves nothing, so the sizes that are sure to finish go first.
        quick = [
            size for size in sizes if _most_work(self.workspace, size) <= _WORK_ON_FEW_TERMS or size == 1
        ]
        for some in (quick, sizes) if len(self.workspace.usable) > _FEW_TERMS else (sizes,):
            for path in self.paths:
                self._prove(path, some, share)

    def settle(self, path: SizePath, size: int) -> bool:
        if path.fits[size].optimal:
            return False
        changed = self.inner.settle(path, size)
        before = path.fits[size]
        self._prove(path, [size], 1)
        return changed or path.fits[size] is not before

    def _prove(self, path: SizePath, sizes: Sequence[int], share: float) -> None:
        workspace, deadline = self.workspace, self.started + share * self.time_limit
        if not (sizes := _unproved(path, sizes)):
            return
        fits_in_memory = len(workspace.problem.terms.columns) <= _FEW_COLUMNS or _few_entries(workspace)
        if 1 in sizes and not _prove_by_gradient(workspace, path) and not fits_in_memory:
            self._prove_one_term(path, deadline)
        if fits_in_memory and (sizes := _unproved(path, sizes)) and time.monotonic() < deadline:
            workspace.admit(np.flatnonzero(workspace.usable))
            _mark(path, _branch_and_bound(workspace, path, sizes, math.inf, deadline))
        if _unproved(path, sizes):
            if time.monotonic() >= deadline:
                cause = f"ran out of time (time_limit={self.time_limit:g} seconds)"
            else:
                cause = "has too many columns, or fits that do not converge, to finish"
            warn(
                ConvergenceWarning,
                f"The exact search {cause}. Where `optimal` is false, the subset is only the best found.",
            )

    def _prove_one_term(self, path: SizePath, deadline: float) -> None:
        """Size 1 needs no two terms in memory together, so they can pass through the working set."""
        workspace = self.workspace
        terms = np.flatnonzero(workspace.usable)
        batches = np.cumsum(workspace.widths[terms]) // max(workspace.budget // 2, 1)
        for batch in np.split(terms, np.flatnonzero(np.diff(batches)) + 1):
            if time.monotonic() >= deadline:
                return
            workspace.admit(batch, [fit for other in self.paths for fit in other.fits.values()])
            if not _branch_and_bound(workspace, path, [1], math.inf, deadline):
                return
        _mark(path, [1])


class QuickProofs(SubsetSearch):
    """Proves a path if that is little work, or else its preferred size. No decision looks at the clock."""

    def __init__(self, inner: SubsetSearch, n_searches: int) -> None:
        self.inner, self.workspace, self.paths = inner, inner.workspace, inner.paths
        terms = self.workspace.problem.terms
        self.few = len(terms) <= _FEW_TERMS and len(terms.columns) <= _FEW_COLUMNS
        self.deep, self.allowance = inner.paths, _WORK_ON_FEW_TERMS if self.few else _WORK
        if isinstance(inner, AutoSearch) and inner.for_prediction:
            self.deep, self.allowance, self.few = inner.exchanging, _WORK_WITH_TUNED_RIDGES, False
        self.path_allowance = self.allowance / (n_searches * max(len(self.deep), 1))

    def reach(self, sizes: Sequence[int]) -> None:
        self.inner.reach(sizes)
        if len(sizes) > 1 and _likely_work(self.workspace, sizes[-1]) <= self.path_allowance:
            for path in self.deep:
                self._prove(path, sizes, self.path_allowance)

    def settle(self, path: SizePath, size: int) -> bool:
        if path.fits[size].optimal:
            return False
        workspace, changed = self.workspace, self.inner.settle(path, size)
        before = path.fits[size]
        if path in self.deep and not (size == 1 and _prove_by_gradient(workspace, path)):
            if self.few:
                step = step_work(len(workspace.share), _columns(workspace, size), workspace.loss.m)
                self._prove(path, [size], max(self.allowance, _STEPS_PER_TERM * len(workspace.usable) * step))
            elif _likely_work(workspace, size, alone=True) <= self.allowance:
                self._prove(path, [size], self.allowance)
        return changed or path.fits[size] is not before

    def _prove(self, path: SizePath, sizes: Sequence[int], work: float) -> None:
        if (sizes := _unproved(path, sizes)) and _few_entries(self.workspace):
            self.workspace.admit(np.flatnonzero(self.workspace.usable))
            _mark(path, _branch_and_bound(self.workspace, path, sizes, work, math.inf))


def _few_entries(workspace: Workspace) -> bool:
    return len(workspace.problem.terms.columns) * len(workspace.share) <= _FEW_ENTRIES


def _unproved(path: SizePath, sizes: Sequence[int]) -> list[int]:
    return [size for size in sizes if size in path.fits and not path.fits[size].optimal]


def _mark(path: SizePath, sizes: Sequence[int]) -> None:
    for size in sizes:
        path.fits[size].optimal = True


def _branch_and_bound(
    workspace: Workspace, path: SizePath, sizes: Sequence[int], work: float, deadline: float
) -> list[int]:
    """Improve `path` at these ascending sizes. Returns those that the working set can improve no more."""
    to_beat = np.zeros(sizes[-1] + 1)
    to_beat[sizes] = [path.fits[size].score for size in sizes]
    order = np.argsort(-workspace.null_scores[workspace.working.terms], kind="stable")
    tree = Tree(workspace, _bounds(workspace, path.ridge, order), to_beat)
    finished = tree.search(work, deadline - time.monotonic())
    path.fits.update(tree.found)
    for size in range(min(tree.found, default=path.top), path.top):
        fit, above = path.fits.get(size), path.fits.get(size + 1)
        if fit and above and not above.optimal and above.objective > fit.objective:  # a path must not rise
            search = Exchange(workspace, workspace.active(fit), trials=1)
            path.offer(search.walk(size + 1, path.scores(size + 1), 1, False))
    return [size for size in sizes if finished and size not in tree.doubtful]


def _bounds(workspace: Workspace, ridge: float, order: Ints) -> Bounds:
    loss, name = workspace.loss, workspace.problem.family.name
    if loss.quadratic:
        return LinearBounds(workspace, ridge, order)
    # The reach is 1 where a row's third derivative is no larger than its second. For a log-sum-exp,
    # the scores may move 1 apart. A fit of any other loss rules nothing out until it has converged.
    reach = 0.0
    if isinstance(loss, LogitLoss | PoissonLoss | GammaLoss | NegativeBinomialLoss):
        reach = 1.0
    elif name in ("multinomial", "cox"):
        reach = 1 / math.sqrt(2 * max(loss.m, 2))
    return NewtonBounds(workspace, ridge, order, reach)


def _prove_by_gradient(workspace: Workspace, path: SizePath) -> bool:
    """For least squares with nothing kept, the null model's gradient gives every column's gain."""
    terms, mean_square = workspace.problem.terms, workspace.scaling.mean_square
    if not workspace.loss.quadratic or not terms.all_single or len(terms.kept):
        return False
    gains = (
        np.maximum(workspace.null_scores, 0) / ((1 if mean_square is None else mean_square) + path.ridge) / 2
    )
    fit = path.fits[1]
    fit.optimal = bool(gains.max() <= gains[fit.terms[0]] + 1e-10 * fit.objective + workspace.negligible)
    return fit.optimal


def _columns(workspace: Workspace, size: int) -> float:
    """Those of a typical model of this size."""
    return len(workspace.free) + size * len(workspace.problem.terms.columns) / max(len(workspace.usable), 1)


def _node_work(workspace: Workspace, size: int) -> float:
    n, m, columns = len(workspace.share), workspace.loss.m, _columns(workspace, len(workspace.usable))
    if workspace.loss.quadratic:
        return columns * m * (10 + 0.4 * min(n, columns))
    return 3 * step_work(n, _columns(workspace, size), m)


def _most_work(workspace: Workspace, size: int) -> float:
    """About the work of proving one size if no bound helps."""
    n, p = len(workspace.share), len(workspace.usable)
    if min(size, p - size) > 20:
        return math.inf
    subsets = math.comb(p, size)
    if not workspace.loss.quadratic:
        return subsets * _node_work(workspace, size)
    # A node tries a whole row of subsets; before the first comes the factorisation.
    return (subsets / max(p, 1) + n / 2) * _node_work(workspace, size)


def _likely_work(workspace: Workspace, size: int, alone: bool = False) -> float:
    """About the work of proving the sizes up to this one, or this one `alone`, where y is noise."""
    p = len(workspace.usable)
    if p > 60:
        return _most_work(workspace, size) if alone or size < p / 2 else math.inf
    nodes = p + 1.35**p  # measured, on 10 to 40 terms
    likely = (nodes + workspace.loss.quadratic * len(workspace.share) / 2) * _node_work(
        workspace, (p + size) // 2
    )
    return min(likely, _most_work(workspace, size if alone else min(size, p // 2)))
