"""The search for the L0 penalty."""

import math
from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from l0reg.search.penalised.plan import STATIONARY, PenaltyPlan, SolverPlan
from l0reg.search.penalised.screening import NEARLY, AlphaSearch, KktPoint, Method, Segment, SizeCap, Solved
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
_MOST_MOVES = 10_000
# NSPG hands over to the refit once its support has stood for this many iterations.
_PATIENCE = 100
# Beyond least squares an entry alpha is an estimate, so this share of alpha earns a trial.
_PROMISING = 0.6
# Two sizes either side let one wide term give way to three narrow ones, and the reverse.
_NEARBY = 2
# Where the tableau is not exact, this many of its best moves are refitted.
_TRIALS = 6


class L0Method(Method):
    """NSPG, PGCCD or both, a refit, and exchanges.

    A model of wide terms, of size at most `nearby_up_to`, also has the sizes nearby searched.
    """

    def __init__(
        self,
        workspace: Workspace,
        ridge: float,
        penalty: PenaltyPlan,
        solver: SolverPlan,
        nearby_up_to: int = 0,
    ) -> None:
        super().__init__(workspace, ridge, penalty, solver)
        self.kernel = Pgccd(workspace, ridge)
        self.nearby_up_to = 0 if workspace.working.all_single else nearby_up_to
        self._descent: Descent | None = None

    def solve(self, start: Fit, alpha: float, cap: SizeCap, nudge: bool) -> Solved:
        """`nudge` lets terms enter and leave one at a time before the search."""
        kernel, penalty = self.kernel, self.penalty.at(alpha)
        # No term may enter for a gain that is rounding error.
        floored = self.penalty.at(max(alpha, 10 * self.workspace.negligible))
        kernel.load(self.spread(start))
        if nudge:
            kernel.improve(floored)
        inherited = self.solver.from_subsets and alpha > 0
        refitted, n_iter, converged = start, start.n_iter * inherited, False
        for move in range(_MOST_MOVES):
            if move or not inherited:
                iterations, converged = self._search(floored) if alpha else self._fit_all()
                n_iter += iterations
                if not cap.allows(refitted := kernel.fit(penalty)):
                    break
                refitted = self._refit(refitted)
            else:
                converged = True
            if not (alpha and self._move(floored)):
                break
        else:
            converged = False
        fit = kernel.fit(penalty)
        fit.alpha, fit.n_iter, fit.converged = alpha, n_iter, converged and refitted.converged
        fit.polished, fit.singular, fit.saturated = refitted.polished, refitted.singular, False
        if not (self.needs_check and cap.allows(fit)):
            return Solved(fit)
        points = [KktPoint(*kernel.derivatives())]
        if self.solver.exchanges and alpha:
            points += [
                KktPoint(gradient, total, rise) for rise, gradient, total in kernel.without_each(penalty)
            ]
        return Solved(fit, points)

    def spectral_step(self, fit: Fit) -> float:
        """The length of NSPG's first step from `fit`, on a column of mean square 1."""
        spectral = self._spectral(Penalty(0))
        spectral.run(self.spread(fit), 0, 0)
        return spectral.first_step

    def _spectral(self, penalty: Penalty) -> Spectral:
        assert self.solver.spectral
        return Spectral(
            self.workspace.working, self.workspace.loss, penalty, self.ridge, self.solver.spectral
        )

    def _search(self, penalty: Penalty) -> tuple[int, bool]:
        kernel, solver = self.kernel, self.solver
        if solver.from_subsets:
            return 1, True
        n_iter, converged = 0, False
        if solver.spectral:
            spectral = self._spectral(penalty)
            spectral.run(kernel.values, solver.max_iter, solver.tol, _PATIENCE)
            kernel.load(kernel.values)
            n_iter, converged = spectral.n_iter, spectral.converged
        if solver.coordinatewise:
            kernel.solve(penalty, solver.max_iter, solver.tol)
            n_iter, converged = n_iter + kernel.n_iter, kernel.converged or kernel.saturated
        return n_iter, converged

    def _move(self, penalty: Penalty) -> bool:
        kernel, solver = self.kernel, self.solver
        if solver.coordinatewise and kernel.improve(penalty):
            return True
        if 0 < self.nearby_up_to >= len(self.workspace.working.support(kernel.values)):
            return self._move_to_nearby_size(penalty)
        if solver.exchanges and kernel.exchange(penalty):
            return True
        return solver.refitted_moves and self._move_with_refit(penalty)

    def _move_to_nearby_size(self, penalty: Penalty) -> bool:
        """The subset search charged wide terms by a criterion. Search the sizes nearby, charging alpha."""
        fit, charged = self.kernel.fit(penalty), copy(self.workspace)
        charged.column_rate, charged.log_scale, charged.spare_rows = penalty.l0, False, 0
        path, size = SizePath(charged, fit.ridge), len(fit.terms)
        path.driver.follow(fit, max(size - _NEARBY, 0), size + _NEARBY)
        rivals = list(path.fits.values())
        totals = [rival.objective + penalty.l0 * charged.df(rival) for rival in rivals]
        if not min(totals) < fit.objective * (1 - 1e-9) - charged.negligible:
            return False
        self.kernel.load(charged.working.spread(rivals[int(np.argmin(totals))]))
        return True

    def _move_with_refit(self, penalty: Penalty) -> bool:
        """For terms that differ in cost, which best subsets compare as equals."""
        workspace, kernel, working = copy(self.workspace), self.kernel, self.workspace.working
        fit = best = kernel.fit(penalty)
        workspace.column_rate = workspace.spare_rows = 0  # the prices charge for width
        factors = 1 if workspace.limits is None else workspace.limits.penalty_factors[working.terms]
        prices = np.append(penalty.l0 * factors * np.diff(working.starts), 0.0)
        exact = workspace.loss.quadratic and not working.bounded
        for _, leaving, entering in priced_moves(workspace.active(fit), prices, 1 if exact else _TRIALS):
            terms = np.delete(fit.terms, leaving) if leaving >= 0 else fit.terms
            terms = np.append(terms, working.terms[entering]) if entering >= 0 else terms
            rival = workspace.active(workspace.null, self.ridge).with_terms(terms).fitted().snapshot()
            kernel.load(workspace.working.spread(rival))
            if (rival := kernel.fit(penalty)).objective < best.objective * (1 - 1e-9) - workspace.negligible:
                best = rival
        kernel.load(workspace.working.spread(best))
        return best is not fit

    def _fit_all(self) -> tuple[int, bool]:
        """At an alpha of 0 the problem is convex, and there is nothing to search."""
        descent = self._lasso(grow=True)
        return descent.n_iter, descent.converged or descent.saturated

    def _lasso(self, grow: bool) -> Descent:
        self._descent = descent = self._descent or Descent(self.workspace, self.ridge, STATIONARY, True)
        descent.load(self.kernel.values)
        descent.solve(Penalty(0, self.penalty.l1), SolverPlan.max_iter, grow)
        self.kernel.load(descent.values)
        return descent

    def _refit(self, fit: Fit) -> Fit:
        """The best coefficients on the support of `fit`, which the kernel takes up."""
        if self.penalty.l1:
            return self._lasso(grow=False).fit(Penalty(0, self.penalty.l1))
        fit = self.workspace.active(fit).fitted(True).snapshot()
        self.kernel.load(self.workspace.working.spread(fit))
        return fit


class L0Search(AlphaSearch):
    nearby_up_to = 0  # see `L0Method`

    def entry_alphas(self, fit: Fit, spectral: bool) -> Floats:
        return self._gains(self._scores_at(fit), self._curvatures(fit, spectral)) * self._per_factor

    def entry_of_rank(self, fit: Fit, rank: int, spectral: bool) -> float:
        """The entry alpha that about `rank` terms reach."""
        entries = np.sort(self.entry_alphas(fit, spectral))
        entries = entries[entries > 0]
        return float(entries[-min(max(rank, 1), len(entries))])

    def next_exit(self, fit: Fit, spectral: bool) -> float:
        """The alpha above which a penalised term would leave `fit`."""
        curvatures = np.broadcast_to(self._curvatures(fit, spectral), self.workspace.usable.shape)
        squares = self.workspace.term_squares(fit) / self.workspace.widths[fit.terms]
        exits = curvatures[fit.terms] * squares / 2 * self._per_factor[fit.terms]
        return float(exits[self.factors[fit.terms] > 0].min())

    def prohibitive_alpha(self, origin: Fit) -> float:
        """An alpha at which any penalised term costs more than the whole objective of `origin`."""
        return 2 * origin.objective * float(self._per_factor.max(initial=1))

    def _new_method(self, ridge: float) -> L0Method:
        return L0Method(self.workspace, ridge, self.penalty, self.solver, self.nearby_up_to)

    def _most_entries_unscreened(self) -> float:
        """Published L0 methods owe their answers to seeing every term, so they do wherever memory allows."""
        return -1 if self.solver.from_subsets else math.inf

    def _likely_terms(self, segment: Segment, n_segments: int) -> Ints:
        workspace = self.workspace
        if self.solver.from_subsets and min(segment.alphas):
            return np.arange(0)
        merits = self._scores_at(segment.start) / self._square * self._per_factor
        return workspace.largest(merits, workspace.budget // (2 * n_segments))

    def _check(self, run: Sequence[Solved]) -> Iterator[tuple[bool, Ints]]:
        workspace, batch = self.workspace, self._vectors_per_pass
        gradients = [point.gradient for solved in run for point in solved.points]
        batches = (workspace.term_scores(gradients[i : i + batch]) for i in range(0, len(gradients), batch))
        scores = (own for some in batches for own in some)
        for solved in run:
            fit, fails, wanted = solved.fit, False, [np.arange(0)]
            for point in solved.points:
                own = next(scores)
                own[fit.terms] = -1
                if point is solved.points[0]:
                    self._latest[fit.ridge] = fit, own
                terms, urgent = self._near_entering(fit, point, own)
                fails |= urgent
                wanted.append(terms[~workspace.admitted[terms]])
            yield fails, np.concatenate(wanted)

    def _near_entering(self, fit: Fit, point: KktPoint, scores: Floats) -> tuple[Ints, bool]:
        """The strongest terms that are near entering, and whether one outside the working set would."""
        workspace = self.workspace
        gains = self._gains(scores, point.curvature * self._square + fit.ridge)
        costs = (fit.alpha or 0.0) * self.factors + point.margin / workspace.widths
        costs *= 1 if workspace.loss.quadratic else _PROMISING
        near = np.flatnonzero(gains > NEARLY**2 * costs)
        near = near[scores[near] > self._zero[near]]
        near = near[np.argsort(costs[near] - gains[near], kind="stable")[: self._most_admitted(fit)]]
        return near, bool(((gains[near] > costs[near]) & ~workspace.admitted[near]).any())

    def _curvatures(self, fit: Fit, spectral: bool) -> float | Floats:
        """One over the step that the solver would take from `fit` along each term."""
        self._screen([Segment(fit, [0.0])])
        if spectral:
            ridge = fit.ridge / self.workspace.curvature
            return (self._square + ridge) / (1 + ridge) / self._new_method(fit.ridge).spectral_step(fit)
        total = self.workspace.active(fit).derivatives()[1].sum()
        return max(total, 1e-10 * self.workspace.curvature) * self._square + fit.ridge

    def _gains(self, scores: Floats, curvatures: float | Floats) -> Floats:
        """What a step along each term takes off the objective, for each of its columns."""
        if self.penalty.l1:
            scores = np.square(np.maximum(np.sqrt(np.maximum(scores, 0)) - self.penalty.l1, 0))
        return np.maximum(scores, 0) / (2 * np.maximum(curvatures, 1e-300))
