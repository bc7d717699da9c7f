"""What a penalty and a solver ask of the search. No other module tells their option classes apart."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch

from l0reg.options.penalised import (
    AG,
    CD,
    L0,
    MCP,
    NSPG,
    SCAD,
    SPECTRAL_VARIANTS,
    AlphaPenalty,
    PenalisedSolver,
)
from l0reg.solvers.proximal.penalties import L0Penalty, McpPenalty, Penalty, ScadPenalty

#: The usual distance from stationarity at which the lasso, MCP and SCAD stop, relative to the null gradient.
STATIONARY = 1e-10
# The usual relative change in the objective at which an L0 solver hands over to the exact refit.
_SETTLED = 1e-7


@dataclass(frozen=True)
class PenaltyPlan:
    name: str
    at: Callable[[float], Penalty]  # the kernel for an alpha
    is_l0: bool = False
    convex: bool = False
    l1: float = 0.0


@dataclass(frozen=True)
class SolverPlan:
    name: str
    tol: float
    max_iter: int = CD.max_iter
    #: The caller left the method to us, so hidden alphas, Newton steps and best subsets may all be used.
    automatic: bool = False
    accelerated: AG | None = None
    #: The rest is for L0: NSPG's variant, whether PGCCD and CPSI(1) run, and the order of the alphas.
    spectral: str | None = None
    coordinatewise: bool = True
    exchanges: bool = False
    order: str = "decreasing"
    #: Every start is a best subset, which need only be made a coordinate-wise minimum.
    from_subsets: bool = False
    #: Terms are also added, removed and exchanged by what that gains after a refit.
    refitted_moves: bool = False


@singledispatch
def plan_penalty(penalty: AlphaPenalty) -> PenaltyPlan:
    """The lasso's plan; the other penalties register theirs."""
    return PenaltyPlan("lasso", Penalty, convex=True)


@plan_penalty.register
def _plan_l0(penalty: L0) -> PenaltyPlan:
    name = f"L0 (l1={penalty.l1:g})" if penalty.l1 else "L0"
    return PenaltyPlan(name, lambda alpha: L0Penalty(alpha, penalty.l1), is_l0=True, l1=penalty.l1)


@plan_penalty.register
def _plan_mcp(penalty: MCP) -> PenaltyPlan:
    return PenaltyPlan(f"MCP (gamma={penalty.gamma:g})", lambda alpha: McpPenalty(alpha, penalty.gamma))


@plan_penalty.register
def _plan_scad(penalty: SCAD) -> PenaltyPlan:
    return PenaltyPlan(f"SCAD (gamma={penalty.gamma:g})", lambda alpha: ScadPenalty(alpha, penalty.gamma))


@singledispatch
def plan_solver(solver: PenalisedSolver, penalty: PenaltyPlan, weighted: bool) -> SolverPlan:
    """The default solver's plan; the named ones register theirs. `weighted` terms differ in their factors."""
    if not penalty.is_l0:
        return SolverPlan("auto", STATIONARY, automatic=True)
    if not (penalty.l1 or weighted):
        return SolverPlan("auto", _SETTLED, automatic=True, from_subsets=True)
    # The subset search knows neither a lasso nor factors, so the strongest named solver finds the alphas.
    strongest = _plan_nspg(NSPG(cd=True, exchanges=True, path="decreasing"), penalty, weighted)
    return replace(strongest, name="auto", automatic=True, refitted_moves=not penalty.l1)


@plan_solver.register
def _plan_cd(solver: CD, penalty: PenaltyPlan, weighted: bool) -> SolverPlan:
    if not penalty.is_l0:
        return SolverPlan("CD", solver.tol or STATIONARY, solver.max_iter)
    return SolverPlan(
        "PGCCD" + "+CPSI(1)" * solver.exchanges,
        solver.tol or _SETTLED,
        solver.max_iter,
        exchanges=solver.exchanges,
        order=solver.path or "decreasing",
    )


@plan_solver.register
def _plan_nspg(solver: NSPG, penalty: PenaltyPlan, weighted: bool) -> SolverPlan:
    variant = SPECTRAL_VARIANTS[solver.step]
    return SolverPlan(
        variant.upper() + "+PGCCD" * solver.cd + "+CPSI(1)" * solver.exchanges,
        solver.tol,
        solver.max_iter,
        spectral=variant,
        coordinatewise=solver.cd,
        exchanges=solver.exchanges,
        order=solver.path or ("adaptive" if solver.cd else "increasing"),
    )


@plan_solver.register
def _plan_ag(solver: AG, penalty: PenaltyPlan, weighted: bool) -> SolverPlan:
    name = {"optimal": "AG", "ghadimi-lan": "AG (Ghadimi-Lan)", "none": "ISTA"}[solver.momentum]
    return SolverPlan(name, solver.tol, solver.max_iter, accelerated=solver)
