"""The search for the lasso, MCP and SCAD."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from l0reg.options.penalised import AG
from l0reg.search.penalised.plan import STATIONARY, PenaltyPlan, SolverPlan
from l0reg.search.penalised.screening import NEARLY, AlphaSearch, KktPoint, Method, Segment, SizeCap, Solved
from l0reg.solvers.proximal.accelerated import Accelerated
from l0reg.solvers.proximal.descent import Descent
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.norm import largest_eigenvalue
from l0reg.solvers.state.operator import WorkingSet
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# With so few entries, or so few terms, screening costs more than it saves.
_UNSCREENED_ENTRIES = 2**16
_UNSCREENED_TERMS = 128
# Over many alphas the strong rule passes most terms, so it admits only this many more than the model has.
_MOST_SCREENED = 100
# A concave path jumps, so its checks often fail, and beyond least squares its fits are dear to make again.
# It is checked whenever the fits at risk have cost as much as so many passes over the design.
_PASSES_AT_RISK = 1
# An estimate of the step's constant is enough, because the solver doubles one that is too low.
_LANCZOS_STEPS = 12
# A named solver that has run this long may be chasing separated classes, which takes it for ever.
_SUSPICIOUS_ITERATIONS = 500
# A linear predictor of this size puts a probability within 1e-6 of 0 or 1.
_RUN_OFF = 14
# The bound on the error, as a share of alpha. A smaller one takes more vectors; a larger, more terms.
_SLACK = 0.1
# So many directions are carried over from one batch to the next, in which they explain most of g.
_CARRIED = 4


class ShrinkingMethod(Method):
    def __init__(self, workspace: Workspace, ridge: float, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        super().__init__(workspace, ridge, penalty, solver)
        self.kernel = Descent(workspace, ridge, solver.tol, solver.automatic)
        self._last: Fit | None = None
        # The lasso's path is continuous, so each solve can start from an extrapolation.
        self._smooth = solver.automatic and penalty.convex and not workspace.working.bounded
        self._last_step = math.inf  # in alpha

    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solved:
        kernel, penalty = self.kernel, self.penalty.at(alpha)
        if start is not self._last:
            kernel.load(self.spread(start))
            self._last_step = math.inf
        if start.saturated:  # no lower alpha can improve on it
            self._last = None
            return Solved(replace(start, alpha=alpha, objective=kernel.fit(penalty).objective))
        if self._smooth:
            step = (start.alpha or math.inf) - alpha
            kernel.anticipate(step / self._last_step if 0 < step < 2 * self._last_step else 0)
            self._last_step = step
        if self.solver.automatic:
            fit = self._descend(penalty, self.solver.max_iter)
        elif options := self.solver.accelerated:
            fit = self._watch(penalty, lambda most: self._accelerate(penalty, start.alpha, options, most))
        else:
            fit = self._watch(penalty, lambda most: self._descend(penalty, most))
        self._last, fit.alpha, fit.n_iter = fit, alpha, max(fit.n_iter, 1)
        checked = self.needs_check and not fit.saturated and cap.allows(fit)
        return Solved(fit, [KktPoint(*kernel.derivatives())] if checked else [])

    def _descend(self, penalty: Penalty, max_iter: int) -> Fit:
        self.kernel.solve(penalty, max_iter)
        return self.kernel.fit(penalty)

    def _watch(self, penalty: Penalty, run: Callable[[int], Fit]) -> Fit:
        """`run` a named solver. If it is slow because the classes are separated, Newton's method finishes."""
        workspace, most = self.workspace, self.solver.max_iter
        if self.ridge or not workspace.problem.family.separable:
            return run(most)
        spent = 0
        while True:
            fit = run(allowed := min(max(_SUSPICIOUS_ITERATIONS, 3 * spent), most - spent))
            stopped, spent = fit.n_iter < allowed, spent + fit.n_iter
            if stopped or fit.converged or fit.saturated or spent >= most:
                return replace(fit, n_iter=spent)
            newton = Descent(workspace, self.ridge, STATIONARY, True)
            newton.load(self.kernel.values)
            newton.solve(penalty, most - spent)
            if newton.saturated or np.abs(workspace.working.forward(newton.values)).max() > _RUN_OFF:
                self.kernel.load(newton.values)
                return replace(newton.fit(penalty), n_iter=spent + newton.n_iter)

    def _accelerate(self, penalty: Penalty, previous: float | None, options: AG, max_iter: int) -> Fit:
        """On the strong set of this alpha alone: the fewer the columns, the longer the steps may be."""
        kernel, workspace, working = self.kernel, self.workspace, self.workspace.working
        violations = kernel.violations(Penalty(min(2 * penalty.alpha - (previous or 0), penalty.alpha)))
        strong = violations >= min(violations.max(), 0)
        strong[working.support(kernel.values)] = True
        n_iter = 0
        while True:  # the strong set grows in every round
            places = np.flatnonzero(strong)
            part, columns = _part_of(workspace, places), working.columns_of(places)
            bound = workspace.lipschitz * _standardised_eigenvalue(workspace, part)
            method = Accelerated(workspace, part, self.ridge, bound, options)
            method.load(kernel.values[:, columns])
            method.solve(penalty, max_iter - n_iter)
            n_iter += method.n_iter
            kernel.values[:, columns] = method.values
            kernel.load(kernel.values)
            violators = (kernel.violations(penalty) > 0) & ~strong
            if not (method.converged and violators.any()):
                break
            strong |= violators
        fit = kernel.fit(penalty)
        fit.converged, fit.n_iter, fit.saturated = method.converged, n_iter, method.saturated
        return fit


def _standardised_eigenvalue(workspace: Workspace, part: WorkingSet) -> float:
    if (square := workspace.scaling.mean_square) is not None:
        part = _part_of(workspace, workspace.working.places(part.terms))
        part.columns[part.n_free :] /= np.repeat(np.sqrt(square[part.terms]), np.diff(part.starts))[:, None]
    return largest_eigenvalue(part, workspace.share, _LANCZOS_STEPS)


def _part_of(workspace: Workspace, places: Ints) -> WorkingSet:
    """A copy of some terms of the working set."""
    working = workspace.working
    terms, columns = working.terms[places], working.columns_of(places)[working.n_free :]
    part = workspace.empty_set(len(columns))
    working.columns.take(columns, axis=0, out=part.vacant, mode="clip")
    part.append(terms, workspace.widths[terms])
    return part


class ShrinkingSearch(AlphaSearch):
    def __init__(self, workspace: Workspace, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        super().__init__(workspace, penalty, solver)
        self._interpolated = InterpolatedScores(workspace, self._per_factor)
        #: Like `_latest`, but only good enough for screening.
        self._estimated: dict[float, tuple[Fit, Floats]] = {}

    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        return self._entry_alphas(self._scores_at(fit))

    def _entry_alphas(self, scores: Floats) -> Floats:
        return np.sqrt(np.maximum(scores, 0)) * self._per_factor

    def _new_method(self, ridge: float) -> Method:
        return ShrinkingMethod(self.workspace, ridge, self.penalty, self.solver)

    def _most_entries_unscreened(self) -> float:
        return math.inf if len(self.workspace.usable) <= _UNSCREENED_TERMS else _UNSCREENED_ENTRIES

    @property
    def _most_work_unchecked(self) -> float:
        if self.penalty.convex or not self.solver.automatic or self.workspace.loss.quadratic:
            return math.inf
        return _PASSES_AT_RISK * len(self.workspace.usable)

    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        """The strong rule, from the segment's start to its lowest alpha."""
        workspace, start = self.workspace, segment.start
        known, scores = self._estimated.get(start.ridge, (None, None))
        entries = self._entry_alphas(
            scores if known is start and scores is not None else self._scores_at(start)
        )
        entries[start.terms] = 0
        strong = 2 * min(segment.alphas) - min(entries.max(), start.alpha or np.inf)
        count = min(_MOST_SCREENED + len(start.terms), workspace.budget // 2 + 1)
        return np.append(workspace.largest(entries, count, max(strong, 0)), workspace.largest(entries, 1))

    def _check(self, run: Sequence[Solved]) -> Iterator[tuple[bool, Ints]]:
        checked, batch = [solved for solved in run if solved.points], self._vectors_per_pass
        verdicts = (
            verdict
            for first in range(0, len(checked), batch)
            for verdict in self._check_together(checked[first : first + batch])
        )
        return (next(verdicts) if solved.points else (False, np.arange(0)) for solved in run)

    def _check_together(self, run: Sequence[Solved]) -> Iterator[tuple[bool, Ints]]:
        alphas = np.array([solved.fit.alpha for solved in run], float)
        scores = self._interpolated([solved.points[0].gradient for solved in run], alphas)
        self._estimated |= {
            solved.fit.ridge: (solved.fit, own) for solved, own in zip(run, scores, strict=True)
        }
        # A solver that stopped short leaves violators inside the working set too, but they are no news.
        near = self._entry_alphas(scores.max(axis=0)) > NEARLY * alphas.min()
        near = np.flatnonzero(near & ~self.workspace.admitted)
        scores = scores[:, near]
        entries = np.sqrt(np.where(scores > self._zero[near], scores, 0)) * self._per_factor[near]
        failures = entries.max(axis=1, initial=0) > alphas
        for solved, own, alpha, fails in zip(run, entries, alphas, failures, strict=True):
            strongest = near[:0]
            if failures.any():
                strongest = np.argsort(-own, kind="stable")[: self._most_admitted(solved.fit)]
                strongest = near[strongest[own[strongest] > NEARLY * alpha]]
            yield bool(fails), strongest


class InterpolatedScores:
    """The design's products with the many gradients of a path, from its products with a few.

    Neighbouring fits have gradients g that lie close to a small subspace, so only its basis is multiplied
    by the design. If r is the rest of g, the Cauchy-Schwarz inequality bounds a column's error by its norm
    times that of r. The few terms that this leaves in doubt are read and multiplied exactly.
    `per_factor` is one over each term's penalty factor.
    """

    def __init__(self, workspace: Workspace, per_factor: Floats) -> None:
        self.workspace, self.per_factor = workspace, per_factor
        square, m = workspace.scaling.mean_square, workspace.loss.m
        #: What turns the norm of r into a bound on the error in a term's entry alpha.
        self._error_rate = per_factor if square is None else per_factor * np.sqrt(square)
        self._typical_rate = float(self._error_rate.mean()) if len(per_factor) else 0.0
        # Gradients are held divided by this, so that their plain norm is the one that the bound needs.
        self._root_share = np.tile(np.sqrt(workspace.share), m)
        self._basis = np.empty((0, len(self._root_share)))  # orthonormal rows
        self._products = np.empty((0, m * len(workspace.problem.terms.columns)))

    def __call__(self, gradients: Sequence[Floats], alphas: Floats) -> Floats:
        """`Workspace.term_scores`, exact for any term outside the working set that may enter at its alpha."""
        workspace, stacked = self.workspace, np.concatenate(gradients)
        if len(gradients) <= _CARRIED or not alphas.min() > 0:
            return workspace.term_scores(gradients)
        scaled = stacked.reshape(len(gradients), -1) / np.where(self._root_share > 0, self._root_share, 1)
        self._extend_basis(scaled * (self._typical_rate / _SLACK / alphas)[:, None])
        coef = scaled @ self._basis.T
        errors = np.linalg.norm(scaled - coef @ self._basis, axis=1)
        scores = workspace.term_scores(gradients, (coef @ self._products).reshape(len(stacked), -1))
        highest = (np.maximum(scores, 0) / np.square(alphas)[:, None]).max(axis=0)
        possible = np.sqrt(highest) * self.per_factor + (errors / alphas).max() * self._error_rate
        doubtful = np.flatnonzero((possible >= 1) & workspace.usable & ~workspace.admitted)
        if len(doubtful):
            products = (coef @ self._products).reshape(len(stacked), -1)
            exact = workspace.operator(doubtful).backward(stacked)[:, len(workspace.free) :]
            products[:, workspace.scaling.positions(doubtful)] = exact
            scores = workspace.term_scores(gradients, products)
        leading = np.linalg.svd(coef, full_matrices=False)[2][:_CARRIED]
        self._basis, self._products = leading @ self._basis, leading @ self._products
        return scores

    def _extend_basis(self, vectors: Floats) -> None:
        """By the fewest directions that leave each of `vectors` a rest of norm below 1."""
        rest = vectors - (vectors @ self._basis.T) @ self._basis
        squares, mixes = np.linalg.eigh(rest @ rest.T)
        left_out = np.cumsum(np.square(mixes) * squares, axis=1).max(axis=0) < 1
        if left_out.all():
            return
        new = mixes[:, ~left_out].T @ rest
        new /= np.linalg.norm(new, axis=1, keepdims=True)
        products = self.workspace.scaling.crossprod(
            (new * self._root_share).reshape(-1, len(self.workspace.share))
        )
        self._basis = np.vstack([self._basis, new])
        self._products = np.vstack([self._products, products.reshape(len(new), -1)])
