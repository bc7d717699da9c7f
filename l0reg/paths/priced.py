"""Which path a priced penalty takes, and what the user is told about its end."""

import numpy as np

from l0reg.exceptions import TuningWarning, warn
from l0reg.options.priced import AG, CD, L0, MCP, NSPG, SCAD, SPECTRAL_VARIANTS, PricedPenalty, PricedSolver
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.paths.price_grid import follow_given, follow_grid, ran_out
from l0reg.paths.price_hull import follow_hull, offer_subsets
from l0reg.paths.price_rows import PriceTracer
from l0reg.paths.price_steps import PriceSteps, compare_with_cold_start
from l0reg.paths.traced import Traced
from l0reg.tuning.ridges import automatic_ridges
from l0reg.tuning.tuner import Tuner

# The subset search knows no lasso, so with one "auto" takes its prices from this solver.
_L0L1_SOLVER = NSPG(cd=True, exchanges=True, path="decreasing")


def trace_prices(tuner: Tuner, settings: Settings) -> Traced:
    penalty, solver = settings.penalty, settings.solver
    assert penalty is not None
    assert isinstance(solver, PricedSolver)
    names = _penalty_name(penalty), _solver_name(penalty, solver)
    if isinstance(penalty, L0) and penalty.l1 and isinstance(solver, Auto):
        solver = _L0L1_SOLVER
    tracer = PriceTracer(tuner, settings, penalty, solver)
    if isinstance(penalty, L0):
        _follow_l0(tracer, solver)
    elif settings.alphas is None:
        follow_grid(tracer, settings.ridges or (0.0,))
    else:
        follow_given(tracer, settings.ridges or (0.0,), settings.alphas)
    notes = () if isinstance(penalty, L0) else _saturation(tracer)
    return Traced(tracer.table(tracer.rows()), *names, not notes and _cut_short(tracer), notes)


def _follow_l0(tracer: PriceTracer, solver: PricedSolver) -> None:
    settings = tracer.settings
    ridges = settings.ridges or automatic_ridges(tracer.tuner.full, settings.holds_out)
    if not isinstance(solver, CD | NSPG):
        follow_hull(tracer, ridges)
        return
    usual = "decreasing" if isinstance(solver, CD) else "adaptive" if solver.cd else "increasing"
    for ridge in ridges:
        if settings.alphas is None:
            PriceSteps(tracer, ridge).follow(solver.path or usual)
        else:
            PriceSteps(tracer, ridge).follow_given(solver.path or usual, settings.alphas)
    if isinstance(settings.solver, Auto) and isinstance(settings.penalty, L0):
        offer_subsets(tracer, ridges, settings.penalty.l1)
    else:
        compare_with_cold_start(tracer)


def _cut_short(tracer: PriceTracer) -> bool:
    """Whether the criterion was still falling at the lowest price, with terms left to add."""
    rows = tracer.rows(tracer.chosen().fit.ridge)
    if len(rows) < 2 or rows[-1].size >= np.count_nonzero(tracer.tuner.full.usable):
        return False
    values = tracer.values(rows)
    falling = values[-1] + 1e-6 * abs(values[-1]) < values[:-1].min()
    return bool(falling and tracer.searches[0].next_entry(rows[-1].fit))


def _saturation(tracer: PriceTracer) -> tuple[str, ...]:
    given, last = tracer.settings.alphas, tracer.rows(min(tracer.kept))[-1]
    if not (last.saturated if given else ran_out(tracer, last)):
        return ()
    note = f"The path ends at alpha={last.alpha:.4g}, where the model saturates: its fit is almost perfect."
    if given and (left := sum(alpha < last.alpha for alpha in given)):
        warn(
            TuningWarning,
            f"{note} {left} of the {len(given)} alphas were left out; a ridge would reach them.",
        )
    return (note,)


def _penalty_name(penalty: PricedPenalty) -> str:
    if isinstance(penalty, MCP | SCAD):
        return f"{type(penalty).__name__} (gamma={penalty.gamma:g})"
    if isinstance(penalty, L0):
        return f"L0 (l1={penalty.l1:g})" if penalty.l1 else "L0"
    return "lasso"


def _solver_name(penalty: PricedPenalty, solver: PricedSolver) -> str:
    if isinstance(solver, Auto):
        return "auto"
    if isinstance(solver, AG):
        return {"optimal": "AG", "ghadimi-lan": "AG (Ghadimi-Lan)", "none": "ISTA"}[solver.momentum]
    if isinstance(solver, NSPG):
        name = SPECTRAL_VARIANTS[solver.step].upper() + "+PGCCD" * solver.cd
    else:
        name = "PGCCD" if isinstance(penalty, L0) else "CD"
    return name + "+CPSI(1)" * solver.exchanges
