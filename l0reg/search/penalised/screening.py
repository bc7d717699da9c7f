"""Fits at a sequence of alphas in one workspace, by the working-set method.

1. Screen: admit the terms that are likely to enter.
2. Solve a run of alphas on the working set alone, each from the fit before.
3. Check the KKT conditions of all other terms, for the whole run in one pass over the design.
4. From the first fit that fails, admit the violators and go back to 2.

`shrinking.py` fills in these steps for the lasso, MCP and SCAD, and `l0.py` for the L0 penalty.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from l0reg.search.penalised.plan import KKT_TOLERANCE, PenaltyPlan, SolverPlan
from l0reg.solvers.proximal.descent import Descent
from l0reg.solvers.proximal.iterate import gradient_tolerance
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

#: A failed check also admits terms whose gradient is this share of the threshold, so that the next may pass.
NEAR_ENTRY = 0.8
# A failed check admits up to this many terms, plus half as many as the model has.
_MIN_ENTRANTS = 32
# Every failed check admits a term, but on a full working set two terms could evict each other for ever.
_MAX_FAILED_CHECKS = 200
# To bound its memory, one pass yields at most this many products, but it always takes this many vectors.
_MAX_PRODUCTS, _MIN_VECTORS = 2**22, 8
# An alpha that no penalised term can overcome, and whose square is still finite.
_PROHIBITIVE_ALPHA = 1e150


@dataclass(frozen=True)
class SizeCap:
    """How large a model of the path may be."""

    terms: float = math.inf
    columns: float = math.inf  # the free ones included

    def allows(self, fit: Fit) -> bool:
        return len(fit.terms) <= self.terms and fit.coef.shape[1] <= self.columns


class KktPoint(NamedTuple):
    """A point at which no term outside the working set may gain more than its penalty plus `margin`."""

    gradient: Floats  # of the loss, in eta
    curvature: float  # the sum over the rows
    margin: float = 0.0


@dataclass(slots=True)
class Solution:
    fit: Fit
    #: What must be checked, if anything. The first point is the fit itself.
    points: Sequence[KktPoint] = ()
    #: The check sets these: whether a term outside the working set would change the fit, and what to admit.
    failed: bool = False
    entrants: list[Ints] = field(default_factory=list)

    @property
    def max_entrants(self) -> int:
        return _MIN_ENTRANTS + len(self.fit.terms) // 2


@dataclass
class Segment:
    """Alphas to solve in turn, each from the fit before."""

    start: Fit
    alphas: Sequence[float]
    nudge: bool = False  # see `L0Method.solve`
    fits: list[Fit] = field(default_factory=list)
    #: Iterations spent on the next alpha before the working set was enlarged.
    spent: int = 0


class Method(Protocol):
    """Solves one alpha at a time on the working set. It is valid until the workspace admits a term."""

    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solution: ...


class AlphaSearch(ABC):
    """A term's *entry alpha* at a fit is the alpha below which it would enter that fit.

    Terms whose penalty factor is 0 have none: they are always in the working set.
    """

    #: A design of up to this many entries goes into the working set whole, if the budget allows.
    max_unscreened_entries = math.inf
    #: A run is checked before it goes on, once its iterations times its columns exceed this.
    max_unchecked_work = math.inf

    def __init__(self, workspace: Workspace, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        self.workspace, self.penalty, self.solver = workspace, penalty, solver
        square, limits, n_terms = workspace.scaling.mean_square, workspace.limits, len(workspace.usable)
        self.factors = np.ones(n_terms) if limits is None else limits.penalty_factors
        self.unpenalised = np.flatnonzero(self.factors == 0)
        self.inverse_factors = np.divide(1, self.factors, out=np.zeros(n_terms), where=self.factors > 0)
        self._mean_square = 1.0 if square is None else square
        rounding = gradient_tolerance(workspace, KKT_TOLERANCE) ** 2 * self._mean_square
        self._negligible_scores = np.broadcast_to(rounding, n_terms)
        products = workspace.loss.m * max(len(workspace.problem.terms.columns), 1)
        self._vectors_per_pass = max(_MAX_PRODUCTS // products, _MIN_VECTORS)
        #: By ridge. Clear this whenever the working set may have changed.
        self.methods: dict[float, Method] = {}
        self._last_scores: dict[float, tuple[Fit, Floats]] = {}  # by ridge

    def origin(self, ridge: float) -> Fit:
        """The fit at an infinite alpha: the null model, with any unpenalised terms."""
        workspace = self.workspace
        if not workspace.usable[self.unpenalised].any():
            return replace(workspace.null, ridge=ridge)
        self._admit(self.unpenalised)
        descent = Descent(workspace, ridge, KKT_TOLERANCE, True)
        descent.load(workspace.working.spread(workspace.null))
        descent.solve(penalty := Penalty(_PROHIBITIVE_ALPHA, self.penalty.l1), SolverPlan.max_iter)
        return descent.fit(penalty)

    def solve(self, segments: Sequence[Segment], cap: SizeCap) -> None:
        """Fill in each segment's fits. A segment ends early with the first fit that is past `cap`."""
        self._screen(segments)
        n_failures = 0
        while segments:
            runs = [self._run(segment, cap) for segment in segments]
            self._check([solution for run in runs for solution in run if solution.points])
            unfinished, wanted = [], []
            for segment, run in zip(segments, runs, strict=True):
                n_passed = next((i for i, solution in enumerate(run) if solution.failed), len(run))
                if run:
                    run[0].fit.n_iter += segment.spent
                if n_failures >= _MAX_FAILED_CHECKS:
                    for solution in run[n_passed:]:
                        solution.fit.converged = False
                    n_passed = len(run)
                segment.fits += [solution.fit for solution in run[:n_passed]]
                if n_passed < len(run):
                    segment.start = run[n_passed].fit
                    segment.spent = 0 if self.solver.from_subsets else segment.start.n_iter
                    unfinished.append(segment)
                    for solution in run[n_passed:]:
                        wanted += [solution.fit.terms, *solution.entrants]
                elif len(segment.fits) < len(segment.alphas) and cap.allows(run[-1].fit):
                    segment.start, segment.spent = run[-1].fit, 0
                    unfinished.append(segment)
            if wanted:
                n_failures += 1
                self._admit(*wanted, *(segment.start.terms for segment in unfinished))
            segments = unfinished

    def next_entry(self, fit: Fit, spectral: bool = False) -> float:
        """The highest entry alpha at `fit`; 0 if every gradient is rounding error.

        For L0 it is that of a step along one term or, if `spectral`, of NSPG's first step.
        """
        if not ((self._scores_at(fit) > self._negligible_scores) & (self.factors > 0)).any():
            return 0.0
        return float(self.entry_alphas(fit, spectral).max())

    @abstractmethod
    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        """Of every term; 0 for those of `fit`."""

    @abstractmethod
    def _new_method(self, ridge: float) -> Method: ...

    @abstractmethod
    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        """The terms that may enter in the course of `segment`."""

    @abstractmethod
    def _check(self, solutions: Sequence[Solution]) -> None:
        """Set each solution's `failed` and `entrants`."""

    def _admit(self, *groups: Ints) -> None:
        workspace, terms = self.workspace, np.concatenate([*groups, self.unpenalised])
        if (workspace.usable[terms] & ~workspace.admitted[terms]).any():
            self.methods.clear()
            workspace.admit(terms)

    def _screen(self, segments: Sequence[Segment]) -> None:
        if self.workspace.complete:
            return
        if self.workspace.admit_all(self.max_unscreened_entries):
            self.methods.clear()
            return
        likely = [self._likely_terms(each, len(segments)) for each in segments if not each.start.saturated]
        self._admit(*(segment.start.terms for segment in segments), *likely)

    def _run(self, segment: Segment, cap: SizeCap) -> list[Solution]:
        run: list[Solution] = []
        fit, work = segment.start, 0
        for alpha in segment.alphas[len(segment.fits) :]:
            if self.workspace.working.n_terms:
                if fit.ridge not in self.methods:
                    self.methods[fit.ridge] = self._new_method(fit.ridge)
                run.append(self.methods[fit.ridge].solve(fit, alpha, cap, segment.nudge))
            else:  # every gradient is zero, or the screen would have admitted a term
                run.append(Solution(replace(fit, alpha=alpha, criterion=None)))
            fit = run[-1].fit
            work += fit.n_iter * fit.coef.shape[1]
            if not cap.allows(fit) or work > self.max_unchecked_work:
                break
        return run

    def _scores_at(self, fit: Fit) -> Floats:
        """`Workspace.term_scores`, with -1 for the terms of `fit`. The last are kept, to save a pass."""
        workspace = self.workspace
        if not len(fit.terms):
            return workspace.null_scores
        if (last := self._last_scores.get(fit.ridge)) and last[0] is fit:
            return last[1]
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
        self._last_scores[fit.ridge] = fit, scores
        return scores
