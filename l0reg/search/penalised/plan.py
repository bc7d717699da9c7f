"""Turns the caller's penalty and solver into plans. The other modules of this package read only those."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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

#: The lasso, MCP and SCAD stop at this violation of the KKT conditions, relative to the null gradient.
KKT_TOLERANCE = 1e-10
# An L0 solver hands over to the exact refit at this relative change in the objective.
_L0_TOLERANCE = 1e-7


@dataclass(frozen=True)
class PenaltyPlan:
    name: str
    at: Callable[[float], Penalty]  # the compiled penalty for an alpha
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


def plan_penalty(penalty: AlphaPenalty) -> PenaltyPlan:
    match penalty:
        case L0(l1=l1):
            name = f"L0 (l1={l1:g})" if l1 else "L0"
            return PenaltyPlan(name, lambda alpha: L0Penalty(alpha, l1), is_l0=True, l1=l1)
        case MCP(gamma=gamma):
            return PenaltyPlan(f"MCP (gamma={gamma:g})", lambda alpha: McpPenalty(alpha, gamma))
        case SCAD(gamma=gamma):
            return PenaltyPlan(f"SCAD (gamma={gamma:g})", lambda alpha: ScadPenalty(alpha, gamma))
    return PenaltyPlan("lasso", Penalty, convex=True)


def plan_solver(solver: PenalisedSolver, penalty: PenaltyPlan, weighted: bool) -> SolverPlan:
    """`weighted` says that some term's penalty factor is not 1."""
    match solver:
        case AG():
            name = {"optimal": "AG", "ghadimi-lan": "AG (Ghadimi-Lan)", "none": "ISTA"}[solver.momentum]
            return SolverPlan(name, solver.tol, solver.max_iter, accelerated=solver)
        case CD() if not penalty.is_l0:
            return SolverPlan("CD", solver.tol or KKT_TOLERANCE, solver.max_iter)
        case CD():
            return SolverPlan(
                "PGCCD" + "+CPSI(1)" * solver.exchanges,
                solver.tol or _L0_TOLERANCE,
                solver.max_iter,
                exchanges=solver.exchanges,
                order=solver.path or "decreasing",
            )
        case NSPG():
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
    if not penalty.is_l0:
        return SolverPlan("auto", KKT_TOLERANCE, automatic=True)
    if not (penalty.l1 or weighted):
        return SolverPlan("auto", _L0_TOLERANCE, automatic=True, from_subsets=True)
    # The subset search knows neither a lasso nor penalty factors, so the strongest named solver is used.
    strongest = plan_solver(NSPG(cd=True, exchanges=True, path="decreasing"), penalty, weighted)
    return replace(strongest, name="auto", automatic=True, refitted_moves=not penalty.l1)
