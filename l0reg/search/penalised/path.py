"""The entry point: which path of alphas a penalty takes, and what the user is told about its end.

`grid.py`, `steps.py` and `hull.py` choose the alphas. `rows.py` solves them on the data and on each fold,
with one search of `screening.py` for each.
"""

from dataclasses import replace
from typing import Any

from l0reg.exceptions import TuningWarning, warn
from l0reg.options.penalised import PenalisedSolver
from l0reg.options.settings import Settings
from l0reg.search.penalised.grid import follow_given, follow_grid, is_saturated
from l0reg.search.penalised.hull import follow_hull, offer_subsets
from l0reg.search.penalised.l0 import L0Search
from l0reg.search.penalised.plan import plan_penalty, plan_solver
from l0reg.search.penalised.rows import AlphaTracer
from l0reg.search.penalised.shrinking import ShrinkingSearch
from l0reg.search.penalised.steps import L0Steps, compare_with_cold_start
from l0reg.search.tuning.tuner import Traced, Tuner, automatic_ridges

# A fold's fit is only scored, and this tolerance gives its score about six correct digits.
_FOLD_TOLERANCE = 1e-6


def trace_alphas(tuner: Tuner, settings: Settings) -> Traced:
    assert settings.penalty is not None
    assert isinstance(settings.solver, PenalisedSolver)
    limits, penalty = tuner.full.limits, plan_penalty(settings.penalty)
    solver = plan_solver(settings.solver, penalty, limits is not None and limits.weighted)
    if penalty.is_l0:
        l0 = AlphaTracer(tuner, settings, [L0Search(each, penalty, solver) for each in tuner.workspaces])
        _follow_l0(l0)
        return Traced(l0.table(l0.rows()), penalty.name, solver.name, _cut_short(l0), ())
    in_folds = replace(solver, tol=_FOLD_TOLERANCE) if solver.automatic and penalty.convex else solver
    searches = [
        ShrinkingSearch(each, penalty, solver if each is tuner.full else in_folds)
        for each in tuner.workspaces
    ]
    tracer = AlphaTracer(tuner, settings, searches)
    if settings.alphas is None:
        follow_grid(tracer, settings.ridges or (0.0,))
    else:
        follow_given(tracer, settings.ridges or (0.0,), settings.alphas)
    notes = _saturation_notes(tracer)
    cut_short = not notes and _cut_short(tracer)
    return Traced(tracer.table(tracer.rows()), penalty.name, solver.name, cut_short, notes)


def _follow_l0(tracer: AlphaTracer[L0Search]) -> None:
    settings, solver = tracer.settings, tracer.solver
    ridges = settings.ridges or automatic_ridges(tracer.tuner, settings.holds_out)
    if solver.from_subsets:
        follow_hull(tracer, ridges)
        return
    for ridge in ridges:
        if settings.alphas is None:
            L0Steps(tracer, ridge).follow(solver.order)
        else:
            L0Steps(tracer, ridge).follow_given(solver.order, settings.alphas)
    if solver.automatic:
        offer_subsets(tracer, ridges)
    else:
        compare_with_cold_start(tracer)


def _cut_short(tracer: AlphaTracer[Any]) -> bool:
    """Whether the criterion was still falling at the lowest alpha, with terms left to add."""
    rows = tracer.rows(tracer.chosen().fit.ridge)
    if len(rows) < 2 or rows[-1].size >= tracer.tuner.full.n_usable:
        return False
    values = tracer.values(rows)
    falling = values[-1] + 1e-6 * abs(values[-1]) < values[:-1].min()
    return bool(falling and tracer.searches[0].next_entry(rows[-1].fit))


def _saturation_notes(tracer: AlphaTracer[Any]) -> tuple[str, ...]:
    given, last = tracer.settings.alphas, tracer.rows(min(tracer.kept))[-1]
    if not (last.fit.saturated if given else is_saturated(tracer, last)):
        return ()
    note = f"The path ends at alpha={last.alpha:.4g}, where the model saturates: its fit is almost perfect."
    if given and (left := sum(alpha < last.alpha for alpha in given)):
        warn(
            TuningWarning,
            f"{note} {left} of the {len(given)} alphas were left out; a ridge would reach them.",
        )
    return (note,)
