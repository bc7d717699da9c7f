"""The working-set method of `screening.py` for the lasso, MCP and SCAD.

A term of width w and penalty factor f stays at zero while its gradient g has  |g| <= alpha f sqrt(w).
Its entry alpha is therefore  |g| / (f sqrt(w)).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0reg.search.penalised.plan import KKT_TOLERANCE, PenaltyPlan, SolverPlan
from l0reg.search.penalised.screening import NEAR_ENTRY, AlphaSearch, KktPoint, Segment, SizeCap, Solution
from l0reg.solvers.proximal.accelerated import Accelerated
from l0reg.solvers.proximal.descent import Descent
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.operator import WorkingSet, largest_eigenvalue
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# Up to this many entries, or this many terms, screening costs more than it saves.
_UNSCREENED_ENTRIES, _UNSCREENED_TERMS = 2**16, 128
# Over many alphas the strong rule passes most terms, so it admits only this many more than the model has.
_MAX_SCREENED = 100
# An estimate of the Lipschitz constant is enough, because the solver doubles one that is too low.
_LANCZOS_STEPS = 12
# After this many iterations a named solver is tested for separated classes, on which it would never end.
_SEPARATION_CHECK_ITERATIONS = 500
# A linear predictor of this size puts a probability within 1e-6 of 0 or 1.
_SEPARATED_ETA = 14
# `InterpolatedScores` keeps its error below this share of alpha. A lower bound needs more basis vectors,
# and a higher one leaves more terms to compute exactly.
_INTERPOLATION_ERROR = 0.1
# It carries this many basis vectors over to the next batch, where they explain most of the gradients.
_CARRIED_VECTORS = 4


class ShrinkingMethod:
    """Coordinate descent or accelerated gradient. `kernel` holds the coefficients in either case."""

    def __init__(self, workspace: Workspace, ridge: float, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        self.workspace, self.ridge, self.penalty, self.solver = workspace, ridge, penalty, solver
        self.kernel = Descent(workspace, ridge, solver.tol, solver.automatic)
        self._needs_check = not workspace.complete
        self._last: Fit | None = None
        # The lasso's path is continuous, so each solve can start from an extrapolation.
        self._extrapolates = solver.automatic and penalty.convex and not workspace.working.bounded
        self._last_step = math.inf  # in alpha

    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solution:
        kernel, penalty = self.kernel, self.penalty.at(alpha)
        if start is not self._last:
            kernel.load(self.workspace.spread(start))
            self._last_step = math.inf
        if start.saturated:  # no lower alpha can improve on it
            self._last = None
            return Solution(replace(start, alpha=alpha, objective=kernel.fit(penalty).objective))
        if self._extrapolates:
            step = (start.alpha or math.inf) - alpha
            kernel.extrapolate_path(step / self._last_step if 0 < step < 2 * self._last_step else 0)
            self._last_step = step
        if self.solver.automatic or self.ridge or not self.workspace.problem.family.separable:
            fit = self._run(penalty, start.alpha, self.solver.max_iter)
        else:
            fit = self._run_unless_separated(penalty, start.alpha)
        self._last, fit.alpha, fit.n_iter = fit, alpha, max(fit.n_iter, 1)
        checked = self._needs_check and not fit.saturated and cap.allows(fit)
        return Solution(fit, [KktPoint(*kernel.derivatives())] if checked else [])

    def _run_unless_separated(self, penalty: Penalty, last_alpha: float | None) -> Fit:
        """Run a named solver in stages. If it is slow because classes separate, Newton's method finishes."""
        workspace, max_iter, spent = self.workspace, self.solver.max_iter, 0
        while True:
            allowed = min(max(_SEPARATION_CHECK_ITERATIONS, 3 * spent), max_iter - spent)
            fit = self._run(penalty, last_alpha, allowed)
            spent += fit.n_iter
            if fit.n_iter < allowed or fit.converged or fit.saturated or spent >= max_iter:
                return replace(fit, n_iter=spent)
            newton = Descent(workspace, self.ridge, KKT_TOLERANCE, True)
            newton.load(self.kernel.values)
            newton.solve(penalty, max_iter - spent)
            if newton.saturated or np.abs(workspace.working.forward(newton.values)).max() > _SEPARATED_ETA:
                self.kernel.load(newton.values)
                return replace(newton.fit(penalty), n_iter=spent + newton.n_iter)

    def _run(self, penalty: Penalty, last_alpha: float | None, max_iter: int) -> Fit:
        kernel, workspace, working = self.kernel, self.workspace, self.workspace.working
        if not self.solver.accelerated:
            kernel.solve(penalty, max_iter)
            return kernel.fit(penalty)
        # Accelerated gradient runs on this alpha's strong set alone, since fewer columns allow longer steps.
        violations = kernel.violations(Penalty(min(2 * penalty.alpha - (last_alpha or 0), penalty.alpha)))
        strong = violations >= min(violations.max(), 0)
        strong[working.support(kernel.values)] = True
        n_iter = 0
        while True:  # the strong set grows in every round
            places = np.flatnonzero(strong)
            part, columns = workspace.in_memory(working.terms[places]), working.columns_of(places)
            bound = _lipschitz_constant(workspace, part)
            method = Accelerated(workspace, part, self.ridge, bound, self.solver.accelerated)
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


def _lipschitz_constant(workspace: Workspace, part: WorkingSet) -> float:
    """Of the loss's gradient, if the columns of `part` were standardised."""
    if (square := workspace.scaling.mean_square) is not None:
        part = workspace.in_memory(part.terms)
        part.columns[part.n_free :] /= np.repeat(np.sqrt(square[part.terms]), np.diff(part.starts))[:, None]
    return workspace.lipschitz * largest_eigenvalue(part, workspace.share, _LANCZOS_STEPS)


class ShrinkingSearch(AlphaSearch):
    def __init__(self, workspace: Workspace, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        super().__init__(workspace, penalty, solver)
        if len(workspace.usable) > _UNSCREENED_TERMS:
            self.max_unscreened_entries = _UNSCREENED_ENTRIES
        # A concave path jumps, so its checks often fail, and beyond least squares its fits are costly to
        # repeat. So it is checked whenever the unchecked fits have cost as much as a pass over the design.
        if solver.automatic and not penalty.convex and not workspace.loss.quadratic:
            self.max_unchecked_work = len(workspace.usable)
        self._interpolated = InterpolatedScores(workspace, self.inverse_factors)
        #: Like `_last_scores`, but only accurate enough for screening.
        self._last_estimates: dict[float, tuple[Fit, Floats]] = {}

    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        return self._as_alphas(self._scores_at(fit))

    def _as_alphas(self, scores: Floats) -> Floats:
        return np.sqrt(np.maximum(scores, 0)) * self.inverse_factors

    def _new_method(self, ridge: float) -> ShrinkingMethod:
        return ShrinkingMethod(self.workspace, ridge, self.penalty, self.solver)

    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        """The sequential strong rule: entry alphas above twice the lowest alpha, less the start's alpha."""
        workspace, start = self.workspace, segment.start
        last = self._last_estimates.get(start.ridge)
        entries = self._as_alphas(last[1] if last and last[0] is start else self._scores_at(start))
        entries[start.terms] = 0
        bar = 2 * min(segment.alphas) - min(entries.max(), start.alpha or np.inf)
        count = min(_MAX_SCREENED + len(start.terms), workspace.budget // 2 + 1)
        return np.append(workspace.largest(entries, count, max(bar, 0)), workspace.largest(entries, 1))

    def _check(self, solutions: Sequence[Solution]) -> None:
        for first in range(0, len(solutions), self._vectors_per_pass):
            batch = solutions[first : first + self._vectors_per_pass]
            alphas = np.array([solution.fit.alpha for solution in batch], float)
            scores = self._interpolated([solution.points[0].gradient for solution in batch], alphas)
            for solution, own in zip(batch, scores, strict=True):
                self._last_estimates[solution.fit.ridge] = solution.fit, own
            # A solver that stopped short leaves violators inside the working set too. Those do not count.
            near = self._as_alphas(scores.max(axis=0)) > NEAR_ENTRY * alphas.min()
            near = np.flatnonzero(near & ~self.workspace.admitted)
            scores = scores[:, near]
            scores[~(scores > self._negligible_scores[near])] = 0
            entries = np.sqrt(scores) * self.inverse_factors[near]
            failures = entries.max(axis=1, initial=0) > alphas
            if not failures.any():
                continue
            for solution, own, alpha, failed in zip(batch, entries, alphas, failures, strict=True):
                strongest = np.argsort(-own, kind="stable")[: solution.max_entrants]
                solution.failed = failed
                solution.entrants.append(near[strongest[own[strongest] > NEAR_ENTRY * alpha]])


class InterpolatedScores:
    """The design's products with the many gradients of a path, from its products with a few.

    Neighbouring fits have gradients g that lie close to a small subspace, so only its basis is multiplied
    by the design. If r is the part of g outside it, a column z has the error  |z'r| <= |z| |r|.  The few
    terms that this bound leaves in doubt are read and multiplied exactly.
    """

    def __init__(self, workspace: Workspace, inverse_factors: Floats) -> None:
        self.workspace, self.inverse_factors = workspace, inverse_factors
        square, m = workspace.scaling.mean_square, workspace.loss.m
        #: What turns the norm of r into a bound on the error in a term's entry alpha.
        self._error_rate = inverse_factors if square is None else inverse_factors * np.sqrt(square)
        self._typical_rate = float(self._error_rate.mean()) if len(inverse_factors) else 0.0
        # Gradients are held divided by this, so that their plain norm is the one that the bound needs.
        self._root_share = np.tile(np.sqrt(workspace.share), m)
        self._basis = np.empty((0, len(self._root_share)))  # orthonormal rows
        self._products = np.empty((0, m * len(workspace.problem.terms.columns)))

    def __call__(self, gradients: Sequence[Floats], alphas: Floats) -> Floats:
        """`Workspace.term_scores`, exact for any term outside the working set that may enter at its alpha."""
        workspace, stacked = self.workspace, np.concatenate(gradients)
        if len(gradients) <= _CARRIED_VECTORS or not alphas.min() > 0:
            return workspace.term_scores(gradients)
        scaled = stacked.reshape(len(gradients), -1) / np.where(self._root_share > 0, self._root_share, 1)
        self._extend_basis(scaled * (self._typical_rate / _INTERPOLATION_ERROR / alphas)[:, None])
        coef = scaled @ self._basis.T
        errors = np.linalg.norm(scaled - coef @ self._basis, axis=1)
        scores = workspace.term_scores(gradients, (coef @ self._products).reshape(len(stacked), -1))
        highest = (np.maximum(scores, 0) / np.square(alphas)[:, None]).max(axis=0)
        possible = np.sqrt(highest) * self.inverse_factors + (errors / alphas).max() * self._error_rate
        doubtful = np.flatnonzero((possible >= 1) & workspace.usable & ~workspace.admitted)
        if len(doubtful):
            products = (coef @ self._products).reshape(len(stacked), -1)
            exact = workspace.operator(doubtful).backward(stacked)[:, len(workspace.free) :]
            products[:, workspace.scaling.positions(doubtful)] = exact
            scores = workspace.term_scores(gradients, products)
        leading = np.linalg.svd(coef, full_matrices=False)[2][:_CARRIED_VECTORS]
        self._basis, self._products = leading @ self._basis, leading @ self._products
        return scores

    def _extend_basis(self, vectors: Floats) -> None:
        """By the fewest directions that leave each of `vectors` a residual of norm below 1."""
        residuals = vectors - (vectors @ self._basis.T) @ self._basis
        squares, eigenvectors = np.linalg.eigh(residuals @ residuals.T)
        left_out = np.cumsum(np.square(eigenvectors) * squares, axis=1).max(axis=0) < 1
        if left_out.all():
            return
        new = eigenvectors[:, ~left_out].T @ residuals
        new /= np.linalg.norm(new, axis=1, keepdims=True)
        products = self.workspace.scaling.crossprod(
            (new * self._root_share).reshape(-1, len(self.workspace.share))
        )
        self._basis = np.vstack([self._basis, new])
        self._products = np.vstack([self._products, products.reshape(len(new), -1)])
