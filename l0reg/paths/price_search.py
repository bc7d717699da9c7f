"""Fits at a run of prices in one workspace: screen, solve in the working set, recheck every term."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from l0reg.arrays import Floats, Ints
from l0reg.options.priced import AG, L0, PricedPenalty, PricedSolver
from l0reg.options.subset import Auto
from l0reg.paths.price_methods import (
    STATIONARY,
    L0Method,
    Limit,
    Probe,
    ShrinkingMethod,
    Solved,
    term_squares,
)
from l0reg.solvers.fit import Fit
from l0reg.solvers.iterate import gradient_tolerance
from l0reg.solvers.workspace import Workspace

# With this few entries or terms, nothing is screened out.
_WHOLE_ENTRIES, _WHOLE_TERMS = 2**16, 128
_MOST_RECHECKS = 200
_MOST_PRODUCTS = 2**22  # held at once by a recheck
_SCREENED, _ADMITTED = 100, 32  # terms, and more for a large model
# Once a recheck fails, terms whose entry price is this share of alpha come in too.
_NEARLY = 0.8
# Beyond least squares an L0 entry price is an estimate, so this share of alpha earns a trial.
_PROMISING = 0.6


@dataclass
class Leg:
    """Alphas to solve in turn, each from the fit before."""

    start: Fit
    alphas: Sequence[float]
    nudge: bool = False  # see `L0Method.solve`
    fits: list[Fit] = field(default_factory=list)
    #: Iterations spent on the next alpha before the working set was enlarged.
    spent: int = 0


class PriceSearch:
    """A term's *entry price* at a fit is the alpha below which it would enter that fit."""

    def __init__(self, workspace: Workspace, penalty: PricedPenalty, solver: PricedSolver) -> None:
        self.workspace, self.penalty, self.solver = workspace, penalty, solver
        self._methods: dict[float, L0Method | ShrinkingMethod] = {}
        self._latest: dict[float, tuple[Fit, Floats]] = {}  # for each ridge, a fit and its term scores
        self.nearby_up_to = 0  # see `L0Method`
        square = workspace.scaling.mean_square
        self._square = 1.0 if square is None else square
        self._zero = gradient_tolerance(workspace, STATIONARY) ** 2 * self._square

    def walk(self, legs: Sequence[Leg], limit: Limit) -> None:
        """Fill in each leg's fits. A leg ends early with the first fit that is past `limit`."""
        self._screen(legs)
        for attempt in range(1, _MOST_RECHECKS + 1):
            runs = [self._run(leg, limit) for leg in legs]
            lacking = self._recheck([solved for run in runs for solved in run])
            failed, wanted = [], []
            for leg, run in zip(legs, runs, strict=True):
                verdicts = [next(lacking) for _ in run]
                good = next((i for i, (fails, _) in enumerate(verdicts) if fails), len(run))
                if run:
                    run[0].fit.n_iter += leg.spent
                if attempt == _MOST_RECHECKS:
                    for solved in run[good:]:
                        solved.fit.converged = False
                    good = len(run)
                leg.fits += [solved.fit for solved in run[:good]]
                if good < len(run):
                    leg.start = run[good].fit
                    leg.spent = 0 if self._from_subsets else leg.start.n_iter
                    failed.append(leg)
                    wanted += [terms for _, terms in verdicts[good:]]
                    wanted += [solved.fit.terms for solved in run[good:]]
            if not failed:
                return
            self._admit(np.concatenate(wanted))
            legs = failed

    def next_entry(self, fit: Fit, spectral: bool = False) -> float:
        """The highest entry price at `fit`; 0 if every gradient is rounding error.

        An L0 price is that of a step along one term or, if `spectral`, of NSPG's first step.
        """
        scores = self._scores_at(fit)
        if not (scores > self._zero).any():
            return 0.0
        return float(self._entry_prices(scores, self._curvatures(fit, spectral)).max())

    def entry_of_rank(self, fit: Fit, rank: int, spectral: bool) -> float:
        """The entry price that about `rank` terms reach."""
        prices = np.sort(self._entry_prices(self._scores_at(fit), self._curvatures(fit, spectral)))
        prices = prices[prices > 0]
        return float(prices[-min(max(rank, 1), len(prices))])

    def next_exit(self, fit: Fit, spectral: bool) -> float:
        """The L0 price above which a term would leave `fit`."""
        curvatures = np.broadcast_to(self._curvatures(fit, spectral), self.workspace.usable.shape)
        squares = term_squares(self.workspace, fit) / self.workspace.widths[fit.terms]
        return float((curvatures[fit.terms] * squares).min() / 2)

    def forget_kernels(self) -> None:
        """Call this whenever the working set may have changed."""
        self._methods.clear()

    @property
    def _from_subsets(self) -> bool:
        return isinstance(self.penalty, L0) and isinstance(self.solver, Auto)

    def _method(self, ridge: float) -> L0Method | ShrinkingMethod:
        if ridge not in self._methods:
            if isinstance(self.penalty, L0):
                assert not isinstance(self.solver, AG)
                self._methods[ridge] = L0Method(
                    self.workspace, ridge, self.penalty, self.solver, self.nearby_up_to
                )
            else:
                self._methods[ridge] = ShrinkingMethod(self.workspace, ridge, self.penalty, self.solver)
        return self._methods[ridge]

    def _admit(self, terms: Ints) -> None:
        workspace = self.workspace
        if (workspace.usable[terms] & ~workspace.admitted[terms]).any():
            self.forget_kernels()
            workspace.admit(terms)

    def _admit_all(self) -> bool:
        """Published L0 methods owe their answers to seeing every term, so they do wherever memory allows."""
        workspace = self.workspace
        if not workspace.complete and not self._from_subsets:
            always = isinstance(self.penalty, L0) or len(workspace.usable) <= _WHOLE_TERMS
            if workspace.admit_all(np.inf if always else _WHOLE_ENTRIES):
                self.forget_kernels()
        return workspace.complete

    def _screen(self, legs: Sequence[Leg]) -> None:
        """The strong rule, from each leg's start to its lowest alpha."""
        workspace = self.workspace
        if self._admit_all():
            return
        wanted = [leg.start.terms for leg in legs]
        for leg in legs:
            start, lowest = leg.start, min(leg.alphas)
            if start.saturated or (self._from_subsets and lowest):
                continue
            scores = self._scores_at(start)
            if isinstance(self.penalty, L0):
                wanted.append(workspace.largest(scores / self._square, workspace.budget // (2 * len(legs))))
                continue
            prices = np.sqrt(np.maximum(scores, 0))
            strong = 2 * lowest - min(prices.max(), start.alpha or np.inf)
            count = min(_SCREENED + len(start.terms), workspace.budget // 2 + 1)
            wanted += [workspace.largest(prices, count, max(strong, 0)), workspace.largest(prices, 1)]
        self._admit(np.concatenate(wanted))

    def _run(self, leg: Leg, limit: Limit) -> list[Solved]:
        run: list[Solved] = []
        fit = leg.start
        for alpha in leg.alphas[len(leg.fits) :]:
            if fit.saturated:  # no lower price can improve on it
                method = self._method(fit.ridge)
                assert isinstance(method, ShrinkingMethod)
                run.append(Solved(method.repriced(fit, alpha)))
            elif not self.workspace.working.n_terms:
                run.append(Solved(replace(fit, alpha=alpha, judged=None)))
            else:
                run.append(self._method(fit.ridge).solve(fit, alpha, limit, leg.nudge))
            if not limit.allows(fit := run[-1].fit):
                break
        return run

    def _recheck(self, run: Sequence[Solved]) -> Iterator[tuple[bool, Ints]]:
        """For each fit: whether a term outside the working set would change it, and the terms to admit."""
        workspace = self.workspace
        scores = self._scores([probe for solved in run for probe in solved.probes])
        for solved in run:
            fit, fails, wanted = solved.fit, False, [np.arange(0)]
            count = _ADMITTED + len(fit.terms) // 2
            for probe in solved.probes:
                own = next(scores)
                own[fit.terms] = -1
                if probe is solved.probes[0]:
                    self._latest[fit.ridge] = fit, own
                terms, urgent = self._tempted(fit, probe, own, count)
                fails |= urgent
                wanted.append(terms[~workspace.admitted[terms]])
            yield fails, np.concatenate(wanted)

    def _tempted(self, fit: Fit, probe: Probe, scores: Floats, count: int) -> tuple[Ints, bool]:
        """The strongest terms that are near entering, and whether one outside the working set would."""
        workspace, alpha = self.workspace, fit.alpha or 0.0
        bar: float | Floats = alpha**2
        merits = scores
        if isinstance(self.penalty, L0):
            merits = self._entry_prices(scores, probe.curvature * self._square + fit.ridge)
            bar = (alpha + probe.handicap / workspace.widths) * (
                1 if workspace.loss.quadratic else _PROMISING
            )
        near = np.flatnonzero(merits > _NEARLY**2 * bar)
        zero = self._zero[near] if isinstance(self._zero, np.ndarray) else self._zero
        near = near[scores[near] > zero]
        excess = merits[near] - (bar[near] if isinstance(bar, np.ndarray) else bar)
        if not isinstance(self.penalty, L0):  # a solver that stopped short leaves violators inside too
            excess[workspace.admitted[near]] = -np.inf
        strongest = np.argsort(-excess, kind="stable")[:count]
        near = near[strongest]
        return near, bool(((excess[strongest] > 0) & ~workspace.admitted[near]).any())

    def _scores(self, probes: Sequence[Probe]) -> Iterator[Floats]:
        workspace = self.workspace
        batch = max(_MOST_PRODUCTS // (workspace.loss.m * max(len(workspace.problem.terms.columns), 1)), 8)
        for first in range(0, len(probes), batch):
            yield from workspace.term_scores([probe.gradient for probe in probes[first : first + batch]])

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
        if workspace.complete:
            working = workspace.working
            squares = np.square(working.backward(gradient)).sum(axis=0)
            scores = np.full(len(workspace.usable), -1.0)
            scores[working.terms] = np.add.reduceat(squares, working.starts[:-1]) / np.diff(working.starts)
        else:
            scores = workspace.term_scores([gradient])[0]
        scores[fit.terms] = -1
        self._latest[fit.ridge] = fit, scores
        return scores

    def _curvatures(self, fit: Fit, spectral: bool) -> float | Floats:
        """One over the step that an L0 solver would take from `fit` along each term."""
        if not isinstance(self.penalty, L0):
            return 1.0
        self._screen([Leg(fit, [0.0])])
        if spectral and isinstance(method := self._method(fit.ridge), L0Method):
            ridge = fit.ridge / self.workspace.curvature
            return (self._square + ridge) / (1 + ridge) / method.spectral_step(fit)
        total = self.workspace.active(fit).derivatives()[1].sum()
        return max(total, 1e-10 * self.workspace.curvature) * self._square + fit.ridge

    def _entry_prices(self, scores: Floats, curvatures: float | Floats) -> Floats:
        if not isinstance(self.penalty, L0):
            return np.sqrt(np.maximum(scores, 0))
        if self.penalty.l1:
            scores = np.square(np.maximum(np.sqrt(np.maximum(scores, 0)) - self.penalty.l1, 0))
        return np.maximum(scores, 0) / (2 * np.maximum(curvatures, 1e-300))
