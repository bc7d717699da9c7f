"""One fit at one price, on the terms that are now in the working set."""

import math
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from l0reg.arrays import Floats, Ints
from l0reg.options.priced import AG, CD, L0, MCP, NSPG, SCAD, SPECTRAL_VARIANTS, PricedPenalty, PricedSolver
from l0reg.options.subset import Auto
from l0reg.penalties.price import L0Price, McpPrice, Price, ScadPrice
from l0reg.solvers.accelerated import Accelerated
from l0reg.solvers.descent import Descent
from l0reg.solvers.exchange import Exchange
from l0reg.solvers.fit import Fit
from l0reg.solvers.norm import largest_eigenvalue
from l0reg.solvers.operator import WorkingSet
from l0reg.solvers.pgccd import Pgccd
from l0reg.solvers.spectral import Spectral
from l0reg.solvers.workspace import Workspace

STATIONARY = 1e-10
_SETTLED = 1e-7
_MOST_SWEEPS = CD().max_iter
_MOST_MOVES = 10_000
# NSPG hands over to the refit once its support has stood for this many iterations.
_PATIENCE = 100
_NEARBY, _TRIALS = 2, 3  # sizes either side, and exchanges refitted where the quadratic model is not exact
_LANCZOS_STEPS = 12


@dataclass(frozen=True)
class Limit:
    """How large a model of the path may be."""

    terms: float = math.inf
    columns: float = math.inf  # the free ones included

    def allows(self, fit: Fit) -> bool:
        return len(fit.terms) <= self.terms and fit.coef.shape[1] <= self.columns


@dataclass(slots=True)
class Probe:
    """A point at which no term outside the working set may be worth its price and `handicap` besides."""

    gradient: Floats  # of the loss, in eta
    curvature: float  # the sum over the rows
    handicap: float = 0.0


@dataclass(slots=True)
class Solved:
    fit: Fit
    probes: list[Probe] = field(default_factory=list)  # the first is at the fit itself


def price_of(penalty: PricedPenalty, alpha: float) -> Price:
    if isinstance(penalty, L0):
        return L0Price(alpha, penalty.l1)
    if isinstance(penalty, MCP):
        return McpPrice(alpha, penalty.gamma)
    return ScadPrice(alpha, penalty.gamma) if isinstance(penalty, SCAD) else Price(alpha)


def spread(workspace: Workspace, fit: Fit) -> Floats:
    """`fit` on the working set's columns, less any term whose twin has since taken its place."""
    whole = workspace.admitted[fit.terms].all()
    return workspace.working.spread(fit if whole else workspace.active(fit).snapshot())


class ShrinkingMethod:
    """The lasso, MCP or SCAD. Like the next class, it is valid until the workspace admits a term."""

    def __init__(self, workspace: Workspace, ridge: float, penalty: PricedPenalty, solver: PricedSolver):
        self.workspace, self.ridge, self.penalty, self.solver = workspace, ridge, penalty, solver
        self.checked = not workspace.complete
        tolerance = solver.tol if isinstance(solver, CD) else None
        self.kernel = Descent(workspace, ridge, tolerance or STATIONARY, newton=isinstance(solver, Auto))
        self._last: Fit | None = None

    def solve(self, start: Fit, alpha: float, limit: Limit, nudge: bool) -> Solved:
        kernel, price, solver = self.kernel, price_of(self.penalty, alpha), self.solver
        if start is not self._last:
            kernel.load(spread(self.workspace, start))
        if isinstance(solver, AG):
            fit, saturated = self._accelerate(price, start.alpha, solver)
        else:
            kernel.solve(price, _MOST_SWEEPS if isinstance(solver, Auto) else solver.max_iter)
            fit, saturated = kernel.fit(price), kernel.saturated
        self._last, fit.alpha, fit.n_iter = fit, alpha, max(fit.n_iter, 1)
        if saturated:
            return Solved(replace(fit, saturated=True))
        return Solved(fit, [Probe(*kernel.derivatives())] if self.checked and limit.allows(fit) else [])

    def repriced(self, fit: Fit, alpha: float) -> Fit:
        """The same coefficients, with their objective at `alpha`."""
        self.kernel.load(spread(self.workspace, fit))
        self._last = None
        return replace(fit, alpha=alpha, objective=self.kernel.fit(price_of(self.penalty, alpha)).objective)

    def _accelerate(self, price: Price, previous: float | None, solver: AG) -> tuple[Fit, bool]:
        """On the strong set of this alpha alone: the fewer the columns, the longer the steps may be."""
        kernel, workspace, working = self.kernel, self.workspace, self.workspace.working
        norms = kernel.gradient_norms()
        strong = norms >= min(2 * price.level - (previous or norms.max()), price.level, norms.max())
        strong[working.support(kernel.values)] = True
        n_iter = 0
        while True:  # the strong set grows in every round
            places = np.flatnonzero(strong)
            part, columns = _part_of(workspace, places), working.columns_of(places)
            bound = workspace.loss.lipschitz if workspace.loss.lipschitz < math.inf else workspace.curvature
            bound *= _standardised_eigenvalue(workspace, part)
            method = Accelerated(workspace, part, self.ridge, bound, solver)
            method.load(kernel.values[:, columns])
            method.solve(price, solver.max_iter - n_iter)
            n_iter += method.n_iter
            kernel.values[:, columns] = method.values
            kernel.load(kernel.values)
            violators = (kernel.gradient_norms() > price.level) & ~strong
            if not (method.converged and violators.any()):
                break
            strong |= violators
        fit = kernel.fit(price)
        fit.converged, fit.n_iter = method.converged, n_iter
        return fit, method.saturated


def _standardised_eigenvalue(workspace: Workspace, part: WorkingSet) -> float:
    if (square := workspace.scaling.mean_square) is not None:
        part = _part_of(workspace, workspace.working.places(part.terms))
        part.columns[part.n_free :] /= np.repeat(np.sqrt(square[part.terms]), np.diff(part.starts))[:, None]
    return largest_eigenvalue(part, workspace.share, _LANCZOS_STEPS)


def _part_of(workspace: Workspace, places: Ints) -> WorkingSet:
    """A copy of some terms of the working set."""
    working = workspace.working
    terms, columns = working.terms[places], working.columns_of(places)[working.n_free :]
    part = WorkingSet(workspace.share, workspace.free, len(columns))
    working.columns.take(columns, axis=0, out=part.vacant, mode="clip")
    part.append(terms, workspace.widths[terms])
    return part


class L0Method:
    """NSPG, PGCCD or both, a refit, and exchanges.

    `Auto` runs neither: its start comes from the subset search, and is only made a coordinate-wise minimum.
    A model of wide terms, of size at most `nearby_up_to`, also has the sizes nearby searched.
    """

    def __init__(
        self, workspace: Workspace, ridge: float, penalty: L0, solver: Auto | CD | NSPG, nearby_up_to: int = 0
    ) -> None:
        self.workspace, self.ridge, self.penalty, self.solver = workspace, ridge, penalty, solver
        self.checked = not workspace.complete
        self.kernel = Pgccd(workspace, ridge)
        self.coordinatewise = not isinstance(solver, NSPG) or solver.cd
        self.exchanges = not isinstance(solver, Auto) and solver.exchanges
        self.nearby_up_to = 0 if workspace.working.all_single else nearby_up_to
        self._descent: Descent | None = None

    def solve(self, start: Fit, alpha: float, limit: Limit, nudge: bool) -> Solved:
        """`nudge` lets terms enter and leave one at a time before the search."""
        kernel, price = self.kernel, L0Price(alpha, self.penalty.l1)
        # No term may enter for a gain that is rounding error.
        floored = L0Price(max(alpha, 10 * self.workspace.negligible), self.penalty.l1)
        kernel.load(spread(self.workspace, start))
        if nudge:
            kernel.improve(floored)
        inherited = isinstance(self.solver, Auto) and alpha > 0
        refitted, n_iter, converged = start, start.n_iter * inherited, False
        for move in range(_MOST_MOVES):
            if move or not inherited:
                iterations, converged = self._search(floored) if alpha else self._fit_all()
                n_iter += iterations
                if not limit.allows(refitted := kernel.fit(price)):
                    break
                refitted = self._refit(refitted)
            else:
                converged = True
            if not (alpha and self._move(floored)):
                break
        else:
            converged = False
        fit = kernel.fit(price)
        fit.alpha, fit.n_iter, fit.converged = alpha, n_iter, converged and refitted.converged
        fit.polished, fit.singular = refitted.polished, refitted.singular
        if not (self.checked and limit.allows(fit)):
            return Solved(fit)
        probes = [Probe(*kernel.derivatives())]
        if self.exchanges and alpha:
            probes += [Probe(gradient, total, rise) for rise, gradient, total in kernel.without_each(price)]
        return Solved(fit, probes)

    def spectral_step(self, fit: Fit) -> float:
        """The length of NSPG's first step from `fit`, on a column of mean square 1."""
        spectral = self._spectral(Price(0))
        spectral.run(spread(self.workspace, fit), 0, 0)
        return spectral.first_step

    def _spectral(self, price: Price) -> Spectral:
        assert isinstance(self.solver, NSPG)
        workspace, variant = self.workspace, SPECTRAL_VARIANTS[self.solver.step]
        return Spectral(workspace.working, workspace.loss, price, self.ridge, variant)

    def _search(self, price: Price) -> tuple[int, bool]:
        kernel, solver = self.kernel, self.solver
        if isinstance(solver, Auto):
            return 1, True
        n_iter, converged = 0, False
        if isinstance(solver, NSPG):
            spectral = self._spectral(price)
            spectral.run(kernel.values, solver.max_iter, solver.tol, _PATIENCE)
            kernel.load(kernel.values)
            n_iter, converged = spectral.n_iter, spectral.converged
        if self.coordinatewise:
            kernel.solve(price, solver.max_iter, solver.tol or _SETTLED)
            n_iter, converged = n_iter + kernel.n_iter, kernel.converged or kernel.saturated
        return n_iter, converged

    def _move(self, price: Price) -> bool:
        if self.coordinatewise and self.kernel.improve(price):
            return True
        if 0 < self.nearby_up_to >= len(self.workspace.working.support(self.kernel.values)):
            return self._move_at_own_price(price)
        return self.exchanges and self.kernel.exchange(price)

    def _move_at_own_price(self, price: Price) -> bool:
        """The subset search charged wide terms by BIC. Search the sizes nearby again, charging alpha."""
        fit, priced = self.kernel.fit(price), copy(self.workspace)
        priced.column_rate, priced.log_scale = price.jump, False
        size = len(fit.terms)
        unbeaten = np.full(size + _NEARBY + 1, np.inf)
        rivals = [Exchange(priced, priced.active(fit), _TRIALS).improved()]
        for stop in (size + _NEARBY, max(size - _NEARBY, 0)):
            rivals += Exchange(priced, priced.active(fit), _TRIALS).walk(stop, unbeaten, _NEARBY, True)
        totals = [rival.objective + price.jump * priced.df(rival) for rival in rivals]
        if not min(totals) < fit.objective * (1 - 1e-9) - priced.negligible:
            return False
        self.kernel.load(priced.working.spread(rivals[int(np.argmin(totals))]))
        return True

    def _fit_all(self) -> tuple[int, bool]:
        """Without a price the problem is convex, and there is nothing to search."""
        descent = self._lasso(grow=True)
        return descent.n_iter, descent.converged or descent.saturated

    def _lasso(self, grow: bool) -> Descent:
        self._descent = descent = self._descent or Descent(self.workspace, self.ridge, STATIONARY, True)
        descent.load(self.kernel.values)
        descent.solve(Price(self.penalty.l1), _MOST_SWEEPS, grow)
        self.kernel.load(descent.values)
        return descent

    def _refit(self, fit: Fit) -> Fit:
        """The best coefficients on the support of `fit`, which the kernel takes up."""
        if self.penalty.l1:
            return self._lasso(grow=False).fit(Price(self.penalty.l1))
        fit = self.workspace.active(fit).fitted(True).snapshot()
        self.kernel.load(self.workspace.working.spread(fit))
        return fit


def term_squares(workspace: Workspace, fit: Fit) -> Floats:
    """The squared norm of each term's coefficients."""
    widths = workspace.widths[fit.terms]
    squares = np.square(fit.coef[:, len(workspace.free) :]).sum(axis=0)
    return np.add.reduceat(squares, np.cumsum(widths) - widths)
