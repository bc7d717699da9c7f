"""Fits at a run of alphas in one workspace: screen, solve in the working set, check every other term."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from l0reg.search.penalised.plan import STATIONARY, PenaltyPlan, SolverPlan
from l0reg.solvers.proximal.descent import Descent
from l0reg.solvers.proximal.iterate import gradient_tolerance
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

#: Once a check fails, terms whose gradient is this share of the threshold come in too, to spare the next.
NEARLY = 0.8
# A failed check admits this many terms, and half as many more as the model has.
_FEWEST_ADMITTED = 32
# Every failed check admits a term, but on a full working set two terms could evict each other for ever.
_MOST_CHECKS = 200
# One pass yields at most this many products, to bound its memory, unless that is too few vectors to share it.
_MOST_PRODUCTS = 2**22
_FEWEST_VECTORS = 8
# An alpha that no penalised term can overcome, and whose square is still finite.
_PROHIBITIVE = 1e150


@dataclass(frozen=True)
class SizeCap:
    """How large a model of the path may be."""

    terms: float = math.inf
    columns: float = math.inf  # the free ones included

    def allows(self, fit: Fit) -> bool:
        return len(fit.terms) <= self.terms and fit.coef.shape[1] <= self.columns


@dataclass(slots=True)
class KktPoint:
    """A point at which no term outside the working set may gain more than its penalty plus `margin`."""

    gradient: Floats  # of the loss, in eta
    curvature: float  # the sum over the rows
    margin: float = 0.0


@dataclass(slots=True)
class Solved:
    fit: Fit
    points: list[KktPoint] = field(default_factory=list)  # the first is the fit itself


@dataclass
class Segment:
    """Alphas to solve in turn, each from the fit before."""

    start: Fit
    alphas: Sequence[float]
    nudge: bool = False  # see `L0Method.solve`
    fits: list[Fit] = field(default_factory=list)
    #: Iterations spent on the next alpha before the working set was enlarged.
    spent: int = 0


class Method(ABC):
    """One fit at a time on the working set. It is valid until the workspace admits a term."""

    def __init__(self, workspace: Workspace, ridge: float, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        self.workspace, self.ridge, self.penalty, self.solver = workspace, ridge, penalty, solver
        self.needs_check = not workspace.complete

    @abstractmethod
    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solved: ...

    def spread(self, fit: Fit) -> Floats:
        """`fit` on the working set's columns, less any term whose twin has since taken its place."""
        workspace = self.workspace
        whole = workspace.admitted[fit.terms].all()
        return workspace.working.spread(fit if whole else workspace.active(fit).snapshot())


class AlphaSearch(ABC):
    """A term's *entry alpha* at a fit is the alpha below which it would enter that fit.

    Terms whose penalty factor is 0 have none: they are always in the working set.
    """

    def __init__(self, workspace: Workspace, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        self.workspace, self.penalty, self.solver = workspace, penalty, solver
        self._methods: dict[float, Method] = {}  # by ridge
        self._latest: dict[float, tuple[Fit, Floats]] = {}  # for each ridge, a fit and its term scores
        square, limits = workspace.scaling.mean_square, workspace.limits
        self._square = 1.0 if square is None else square
        self._zero = np.broadcast_to(
            gradient_tolerance(workspace, STATIONARY) ** 2 * self._square, workspace.usable.shape
        )
        self.factors = np.ones(len(workspace.usable)) if limits is None else limits.penalty_factors
        self.unpenalised = np.flatnonzero(self.factors == 0)
        #: One over each factor, and 0 for the unpenalised terms.
        self._per_factor = np.divide(1, self.factors, out=np.zeros_like(self.factors), where=self.factors > 0)

    @property
    def _most_work_unchecked(self) -> float:
        """Iterations times columns, after which a run is checked before it goes on."""
        return math.inf

    def origin(self, ridge: float) -> Fit:
        """The fit at an infinite alpha: the null model, with any unpenalised terms."""
        workspace = self.workspace
        if not workspace.usable[self.unpenalised].any():
            return replace(workspace.null, ridge=ridge)
        self._admit(self.unpenalised)
        descent, penalty = Descent(workspace, ridge, STATIONARY, True), Penalty(_PROHIBITIVE, self.penalty.l1)
        descent.load(workspace.working.spread(workspace.null))
        descent.solve(penalty, SolverPlan.max_iter)
        return descent.fit(penalty)

    def walk(self, segments: Sequence[Segment], cap: SizeCap) -> None:
        """Fill in each segment's fits. A segment ends early with the first fit that is past `cap`."""
        self._screen(segments)
        failures = 0
        while segments:
            runs = [self._run(segment, cap) for segment in segments]
            lacking = self._check([solved for run in runs for solved in run])
            unfinished, wanted = [], [np.arange(0)]
            for segment, run in zip(segments, runs, strict=True):
                verdicts = [next(lacking) for _ in run]
                good = next((i for i, (fails, _) in enumerate(verdicts) if fails), len(run))
                if run:
                    run[0].fit.n_iter += segment.spent
                if failures >= _MOST_CHECKS:
                    for solved in run[good:]:
                        solved.fit.converged = False
                    good = len(run)
                segment.fits += [solved.fit for solved in run[:good]]
                if good < len(run):
                    segment.start = run[good].fit
                    segment.spent = 0 if self.solver.from_subsets else segment.start.n_iter
                    unfinished.append(segment)
                    wanted += [terms for _, terms in verdicts[good:]]
                    wanted += [solved.fit.terms for solved in run[good:]]
                elif len(segment.fits) < len(segment.alphas) and cap.allows(run[-1].fit):
                    segment.start, segment.spent = run[-1].fit, 0
                    unfinished.append(segment)
            if len(wanted) > 1:
                failures += 1
                self._admit(np.concatenate([*wanted, *(segment.start.terms for segment in unfinished)]))
            segments = unfinished

    def next_entry(self, fit: Fit, spectral: bool = False) -> float:
        """The highest entry alpha at `fit`; 0 if every gradient is rounding error.

        For L0 it is that of a step along one term or, if `spectral`, of NSPG's first step.
        """
        if not ((self._scores_at(fit) > self._zero) & (self.factors > 0)).any():
            return 0.0
        return float(self.entry_alphas(fit, spectral).max())

    def forget_kernels(self) -> None:
        """Call this whenever the working set may have changed."""
        self._methods.clear()

    @abstractmethod
    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        """Every term's; 0 for those of `fit`."""

    @abstractmethod
    def _new_method(self, ridge: float) -> Method: ...

    @abstractmethod
    def _most_entries_unscreened(self) -> float:
        """A design of up to so many entries goes into the working set whole."""

    @abstractmethod
    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        """The terms that may enter in the course of `segment`."""

    @abstractmethod
    def _check(self, run: Sequence[Solved]) -> Iterator[tuple[bool, Ints]]:
        """For each fit: whether a term outside the working set would change it, and the terms to admit."""

    def _method(self, ridge: float) -> Method:
        if ridge not in self._methods:
            self._methods[ridge] = self._new_method(ridge)
        return self._methods[ridge]

    def _admit(self, terms: Ints) -> None:
        workspace, terms = self.workspace, np.concatenate([terms, self.unpenalised])
        if (workspace.usable[terms] & ~workspace.admitted[terms]).any():
            self.forget_kernels()
            workspace.admit(terms)

    def _screen(self, segments: Sequence[Segment]) -> None:
        workspace = self.workspace
        if workspace.complete:
            return
        if workspace.admit_all(self._most_entries_unscreened()):
            self.forget_kernels()
            return
        wanted = [segment.start.terms for segment in segments]
        wanted += [self._likely_terms(each, len(segments)) for each in segments if not each.start.saturated]
        self._admit(np.concatenate(wanted))

    def _run(self, segment: Segment, cap: SizeCap) -> list[Solved]:
        run: list[Solved] = []
        fit, work = segment.start, 0
        for alpha in segment.alphas[len(segment.fits) :]:
            if self.workspace.working.n_terms:
                run.append(self._method(fit.ridge).solve(fit, alpha, cap, segment.nudge))
            else:  # every gradient is zero, or the screen would have admitted a term
                run.append(Solved(replace(fit, alpha=alpha, judged=None)))
            fit = run[-1].fit
            work += fit.n_iter * fit.coef.shape[1]
            if not cap.allows(fit) or work > self._most_work_unchecked:
                break
        return run

    @staticmethod
    def _most_admitted(fit: Fit) -> int:
        return _FEWEST_ADMITTED + len(fit.terms) // 2

    @property
    def _vectors_per_pass(self) -> int:
        workspace = self.workspace
        products = workspace.loss.m * max(len(workspace.problem.terms.columns), 1)
        return max(_MOST_PRODUCTS // products, _FEWEST_VECTORS)

    def _scores_at(self, fit: Fit) -> Floats:
        """`Workspace.term_scores`, with -1 for the terms of `fit`, by a pass only where none is at hand."""
        workspace = self.workspace
        if not len(fit.terms):
            return workspace.null_scores
        known, scores = self._latest.get(fit.ridge, (None, None))
        if known is fit and scores is not None:
            return scores
        self._admit(fit.terms)
        gradient = workspace.active(fit).derivatives()[0]
        if workspace.complete and workspace.limits is None:
            working = workspace.working
            squares = np.square(working.backward(gradient)).sum(axis=0)
            scores = np.full(len(workspace.usable), -1.0)
            scores[working.terms] = np.add.reduceat(squares, working.starts[:-1]) / np.diff(working.starts)
        else:
            scores = workspace.term_scores([gradient])[0]
        scores[fit.terms] = -1
        self._latest[fit.ridge] = fit, scores
        return scores
