"""The working-set method of `screening.py` for the L0 penalty.

A step of length 1 / v along a term with gradient g gains  |g|^2 / (2 v),  and the term costs alpha times its
width and penalty factor. That gives its entry alpha. A term with coefficients b is worth  v |b|^2 / 2.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np

from l0reg.search.penalised.plan import KKT_TOLERANCE, PenaltyPlan, SolverPlan
from l0reg.search.penalised.screening import NEAR_ENTRY, AlphaSearch, KktPoint, Segment, SizeCap, Solution
from l0reg.search.subset.base import SizePath
from l0reg.solvers.proximal.descent import Descent
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.proximal.pgccd import Pgccd
from l0reg.solvers.proximal.spectral import Spectral
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.moves import priced_moves
from l0reg.utils.arrays import Floats, Ints

# Every move lowers the objective, so this only guards against a cycle in rounding error.
_MAX_MOVES = 10_000
# NSPG hands over to the refit once its support has been the same for this many iterations.
_PATIENCE = 100
# Beyond least squares a gain is only an estimate, so a term is admitted if it is this share of the cost.
_TRIAL_SHARE = 0.6
# Two sizes either side let one wide term give way to three narrow ones, and the reverse.
_NEARBY_SIZES = 2
# Where the predicted gain of a move is not exact, this many of the best moves are refitted.
_N_TRIALS = 6


class L0Method:
    """NSPG, PGCCD or both, then a refit on the support, repeated for as long as some move improves that.

    A model with wide terms, of size at most `nearby_up_to`, also has the sizes nearby searched.
    """

    def __init__(
        self,
        workspace: Workspace,
        ridge: float,
        penalty: PenaltyPlan,
        solver: SolverPlan,
        nearby_up_to: int = 0,
    ) -> None:
        self.workspace, self.ridge, self.penalty, self.solver = workspace, ridge, penalty, solver
        self.kernel = Pgccd(workspace, ridge)
        self.nearby_up_to = 0 if workspace.working.all_single else nearby_up_to
        self._needs_check = not workspace.complete
        self._descent: Descent | None = None

    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solution:
        """`nudge` lets terms enter and leave one at a time before the search."""
        workspace, kernel, penalty = self.workspace, self.kernel, self.penalty.at(alpha)
        # No term may enter for a gain that is rounding error.
        floored = self.penalty.at(max(alpha, 10 * workspace.negligible))
        kernel.load(workspace.spread(start))
        if nudge:
            kernel.improve(floored)
        is_best_subset = self.solver.from_subsets and alpha > 0
        refitted, n_iter, converged = start, start.n_iter * is_best_subset, True
        for move in range(_MAX_MOVES):
            if move or not is_best_subset:
                iterations, converged = self._search(floored, alpha)
                n_iter += iterations
                if not cap.allows(refitted := kernel.fit(penalty)):
                    break
                if self.penalty.l1:
                    refitted = self._lasso(grow=False).fit(Penalty(0, self.penalty.l1))
                else:
                    refitted = workspace.active(refitted).fitted(True).snapshot()
                    kernel.load(workspace.working.spread(refitted))
            if not (alpha and self._move(floored)):
                break
        else:
            converged = False
        fit = kernel.fit(penalty)
        fit.alpha, fit.n_iter, fit.converged = alpha, n_iter, converged and refitted.converged
        fit.polished, fit.singular, fit.saturated = refitted.polished, refitted.singular, False
        if not (self._needs_check and cap.allows(fit)):
            return Solution(fit)
        points = [KktPoint(*kernel.derivatives())]
        if self.solver.exchanges and alpha:
            points += [KktPoint(*point) for point in kernel.without_each(penalty)]
        return Solution(fit, points)

    def _search(self, penalty: Penalty, alpha: float) -> tuple[int, bool]:
        """Returns the iterations, and whether they converged."""
        kernel, solver = self.kernel, self.solver
        if not alpha:  # the problem is convex, so there is no support to search for
            descent = self._lasso(grow=True)
            return descent.n_iter, descent.converged or descent.saturated
        if solver.from_subsets:
            return 1, True
        n_iter, converged = 0, False
        if solver.spectral:
            spectral = Spectral(self.workspace, self.ridge, solver.spectral)
            spectral.load(kernel.values)
            spectral.solve(penalty, solver.max_iter, solver.tol, _PATIENCE)
            kernel.load(spectral.values)
            n_iter, converged = spectral.n_iter, spectral.converged
        if solver.coordinatewise:
            kernel.solve(penalty, solver.max_iter, solver.tol)
            n_iter, converged = n_iter + kernel.n_iter, kernel.converged or kernel.saturated
        return n_iter, converged

    def _lasso(self, grow: bool) -> Descent:
        """Minimise without the L0 cost: over every term if `grow`, and otherwise on the support."""
        self._descent = descent = self._descent or Descent(self.workspace, self.ridge, KKT_TOLERANCE, True)
        descent.load(self.kernel.values)
        descent.solve(Penalty(0, self.penalty.l1), SolverPlan.max_iter, grow)
        self.kernel.load(descent.values)
        return descent

    def _move(self, penalty: Penalty) -> bool:
        """Try the kinds of move that the plan allows, cheapest first. Returns whether one helped."""
        kernel, solver = self.kernel, self.solver
        if solver.coordinatewise and kernel.improve(penalty):
            return True
        if 0 < self.nearby_up_to >= len(self.workspace.working.support(kernel.values)):
            return self._move_to_nearby_size(penalty)
        if solver.exchanges and kernel.exchange(penalty):
            return True
        return solver.refitted_moves and self._move_with_refit(penalty)

    def _move_to_nearby_size(self, penalty: Penalty) -> bool:
        """The subset search charged for width by a criterion. Run it on the sizes nearby, charging alpha."""
        fit, charged = self.kernel.fit(penalty), copy(self.workspace)
        charged.column_rate, charged.log_scale, charged.null_df = penalty.l0, False, 0
        path, size = SizePath(charged, fit.ridge), len(fit.terms)
        path.driver.search_from(fit, max(size - _NEARBY_SIZES, 0), size + _NEARBY_SIZES)
        rivals = list(path.fits.values())
        totals = [rival.objective + penalty.l0 * charged.df(rival) for rival in rivals]
        if not min(totals) < fit.objective * (1 - 1e-9) - charged.negligible:
            return False
        self.kernel.load(charged.working.spread(rivals[int(np.argmin(totals))]))
        return True

    def _move_with_refit(self, penalty: Penalty) -> bool:
        """The best addition, removal or exchange, as the subset search's `Moves` ranks them."""
        workspace, kernel, working = copy(self.workspace), self.kernel, self.workspace.working
        fit = best = kernel.fit(penalty)
        workspace.column_rate = workspace.null_df = 0  # the prices charge for width
        factors = 1 if workspace.limits is None else workspace.limits.penalty_factors[working.terms]
        prices = np.append(penalty.l0 * factors * np.diff(working.starts), 0.0)
        exact = workspace.loss.quadratic and not working.bounded
        for _, leaving, entering in priced_moves(workspace.active(fit), prices, 1 if exact else _N_TRIALS):
            terms = np.delete(fit.terms, leaving) if leaving >= 0 else fit.terms
            terms = np.append(terms, working.terms[entering]) if entering >= 0 else terms
            rival = workspace.active(workspace.null, self.ridge).with_terms(terms).fitted().snapshot()
            kernel.load(workspace.working.spread(rival))
            if (rival := kernel.fit(penalty)).objective < best.objective * (1 - 1e-9) - workspace.negligible:
                best = rival
        kernel.load(workspace.working.spread(best))
        return best is not fit


class L0Search(AlphaSearch):
    """Published L0 methods owe their answers to seeing every term, so they do wherever memory allows."""

    def __init__(self, workspace: Workspace, penalty: PenaltyPlan, solver: SolverPlan) -> None:
        super().__init__(workspace, penalty, solver)
        self.nearby_up_to = 0  # see `L0Method`
        if solver.from_subsets:
            self.max_unscreened_entries = -1

    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        return self._gains(self._scores_at(fit), self._curvatures(fit, spectral)) * self.inverse_factors

    def next_exit(self, fit: Fit, spectral: bool) -> float:
        """The alpha above which a penalised term would leave `fit`."""
        curvatures = np.broadcast_to(self._curvatures(fit, spectral), self.workspace.usable.shape)
        squares = self.workspace.term_squares(fit) / self.workspace.widths[fit.terms]
        exits = curvatures[fit.terms] * squares / 2 * self.inverse_factors[fit.terms]
        return float(exits[self.factors[fit.terms] > 0].min())

    def _new_method(self, ridge: float) -> L0Method:
        return L0Method(self.workspace, ridge, self.penalty, self.solver, self.nearby_up_to)

    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        if self.solver.from_subsets and min(segment.alphas):
            return np.arange(0)
        merits = self._scores_at(segment.start) / self._mean_square * self.inverse_factors
        return self.workspace.largest(merits, self.workspace.budget // (2 * n_segments))

    def _check(self, solutions: Sequence[Solution]) -> None:
        workspace, batch = self.workspace, self._vectors_per_pass
        points = [(solution, point) for solution in solutions for point in solution.points]
        for first in range(0, len(points), batch):
            some = points[first : first + batch]
            all_scores = workspace.term_scores([point.gradient for _, point in some])
            for (solution, point), scores in zip(some, all_scores, strict=True):
                fit = solution.fit
                scores[fit.terms] = -1
                if point is solution.points[0]:
                    self._last_scores[fit.ridge] = fit, scores
                gains = self._gains(scores, point.curvature * self._mean_square + fit.ridge)
                costs = (fit.alpha or 0.0) * self.factors + point.margin / workspace.widths
                costs *= 1 if workspace.loss.quadratic else _TRIAL_SHARE
                near = np.flatnonzero(gains > NEAR_ENTRY**2 * costs)
                near = near[scores[near] > self._negligible_scores[near]]
                near = near[np.argsort(costs[near] - gains[near], kind="stable")[: solution.max_entrants]]
                near = near[~workspace.admitted[near]]
                solution.failed |= bool((gains[near] > costs[near]).any())
                solution.entrants.append(near)

    def _curvatures(self, fit: Fit, spectral: bool) -> float | Floats:
        """v for each term: one over the step that the solver would take from `fit`."""
        workspace = self.workspace
        self._screen([Segment(fit, [0.0])])
        if spectral and self.solver.spectral:
            method = Spectral(workspace, fit.ridge, self.solver.spectral)
            method.load(workspace.spread(fit))
            ridge = fit.ridge / workspace.null_curvature
            return (self._mean_square + ridge) / (1 + ridge) / method.first_step()
        total = workspace.active(fit).derivatives()[1].sum()
        return max(total, 1e-10 * workspace.null_curvature) * self._mean_square + fit.ridge

    def _gains(self, scores: Floats, curvatures: float | Floats) -> Floats:
        """What a step along each term takes off the objective, for each of its columns."""
        if self.penalty.l1:
            scores = np.square(np.maximum(np.sqrt(np.maximum(scores, 0)) - self.penalty.l1, 0))
        return np.maximum(scores, 0) / (2 * np.maximum(curvatures, 1e-300))
