"""From a problem and its settings to a path, a choice, and the model to report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np

from l0reg.core.model import Model, Selection
from l0reg.core.problem import Problem
from l0reg.exceptions import L0Warning, TuningWarning, muted_warnings, warn
from l0reg.families.base import Family
from l0reg.families.nuisance import alternate
from l0reg.options.criteria import PIC
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.collinearity import nearly_aliased
from l0reg.search.subset.exact import one_time_limit
from l0reg.search.subset.path import trace_sizes
from l0reg.search.tuning.tuner import Traced, Tuner
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Units
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints, distinct

# A scale that is right to this share changes few choices.
_NUISANCE_TOLERANCE = 0.1
_MOST_ROUNDS = 6


def select(problem: Problem, settings: Settings) -> Selection:
    """Search, and choose. A dispersion or scale in the loss is learned from the chosen model, in rounds."""
    with one_time_limit():
        return (_select_in_rounds if problem.family.has_nuisance else _select_once)(problem, settings)


def _select_in_rounds(problem: Problem, settings: Settings) -> Selection:
    def search(family: Family) -> tuple[Selection, dict[type[L0Warning], list[str]]]:
        with muted_warnings() as held:
            return _select_once(replace(problem, family=family), settings), held

    def measure(found: tuple[Selection, object]) -> tuple[Floats, int]:
        model = found[0].models[found[0].chosen]
        eta = model.linear_predictor(problem.design.columns(model.columns), problem.offset)
        return eta, len(model.columns) + problem.intercept

    family, y, weights = problem.family, problem.y, problem.weights
    if settings.penalty is None and (pilot := family.pilot(y, weights)):
        quick = replace(settings, solver=Auto(prove=False), criterion="auto")
        with muted_warnings(), progress.hidden():
            first = _select_once(replace(problem, family=pilot[0], y=pilot[1]), quick)
        if (learned := family.reestimate(y, weights, *measure((first, None)))).nuisance < family.nuisance:
            family = learned
    selection, held = alternate(family, y, weights, search, measure, _NUISANCE_TOLERANCE, _MOST_ROUNDS)
    for category, messages in held.items():
        for message in messages:
            warn(category, message)
    return selection


def _select_once(problem: Problem, settings: Settings) -> Selection:
    tuner = Tuner(problem, settings)
    if not math.isfinite(tuner.full.null.loss):
        raise ValueError("The deviance of the null model overflows. Rescale the response or the offset.")
    if tuner.full.null.loss < 1e-290 and 0 < np.ptp(problem.y) < 1e-140:
        raise ValueError("The response has values too small to square. Rescale it.")
    if settings.penalty is None:
        traced = trace_sizes(tuner, settings)
    else:
        from l0reg.search.penalised.path import trace_alphas

        traced = trace_alphas(tuner, settings)
    fits = [fit for fit in traced.table[0] if fit]
    sizes = np.array([len(fit.terms) for fit in fits], np.intp)
    values, errors = tuner.judge(traced.table)
    if len(fits) > 1 and not np.isfinite(values).any():
        raise ValueError(f"The criterion, {tuner.name}, rules out every model tried. Try smaller models.")
    chosen = tuner.choose(sizes, values, errors) if len(fits) > 1 else 0
    _warn_of_edges(settings, traced, sizes, values, chosen)
    _polish(tuner, fits[chosen], settings)
    terms = distinct(np.concatenate([fit.terms for fit in fits]))
    blurred = terms[:0] if problem.screening else nearly_aliased(problem, *tuner.moments)
    if len(blurred):
        fits = [_unproved_without(blurred, problem, fit) for fit in fits]
    return Selection(
        _Models(tuner.full.units, fits),
        sizes,
        np.array([np.nan if fit.alpha is None else fit.alpha for fit in fits]),
        np.array([fit.ridge for fit in fits]),
        values,
        errors,
        chosen,
        np.sort(np.concatenate([problem.terms.kept, problem.terms.columns_of(terms)])),
        traced.penalty_name,
        traced.solver_name,
        tuner.name,
        traced.notes,
        tuple(blurred.tolist()),
    )


def _unproved_without(columns: Ints, problem: Problem, fit: Fit) -> Fit:
    """A proof is of nearly aliased `columns` as the search saw them, so it fails a fit that lacks some."""
    held = np.append(problem.terms.kept, problem.terms.columns_of(fit.terms))
    if not len(fit.terms) or np.isin(columns, held).all():
        return fit
    return replace(fit, optimal=False, lower_bound=math.nan)


def _polish(tuner: Tuner, fit: Fit, settings: Settings) -> None:
    """Finish a fit that is reported as it stands, while its columns are at hand."""
    workspace = tuner.full
    if fit.ridge > 0:  # `report` refits without the slight ridge that guards against separation
        meant = settings.holds_out or settings.ridges or tuner.problem.screening
        stands = settings.penalty is None and not tuner.factors and bool(meant)
    else:
        stands = (
            workspace.loss.quadratic and workspace.problem.y is tuner.problem.y and fit.objective <= fit.loss
        )
    if stands and not fit.polished:
        final = workspace.active(fit).fitted(True).snapshot()
        fit.coef, fit.polished, fit.singular = final.coef, True, final.singular


def _warn_of_edges(
    settings: Settings, traced: Traced, sizes: np.ndarray, values: np.ndarray, chosen: int
) -> None:
    size, larger = sizes[chosen], values[sizes > sizes[chosen]]
    if isinstance(settings.criterion, PIC) and len(larger) and np.isinf(larger).all():
        warn(
            TuningWarning,
            f"PIC rules out models of more than {size} terms with so few rows, and chose that size. "
            "The best model may be larger: try criterion='auto' or 'cv'.",
        )
    elif traced.cut_short and size == sizes.max() and size > sizes.min():
        wider = "size" if settings.sizes else "alpha" if settings.alphas else "max_size"
        message = (
            f"The criterion chose the largest model tried, of {size} terms; {wider} can allow larger ones."
        )
        if not (settings.holds_out or settings.criterion == "auto"):
            message += " It may also be rewarding a fit to noise, which criterion='auto' and 'cv' resist."
        warn(TuningWarning, message)
    if not settings.holds_out and len(settings.ridges or ()) > 1:
        warn(TuningWarning, "An information criterion favours the least ridge; tune it with criterion='cv'.")


class _Models(Sequence[Model]):
    """Most of a path is never looked at, so its fits are converted on demand."""

    def __init__(self, units: Units, fits: list[Fit]) -> None:
        self.units, self.fits = units, fits

    def __len__(self) -> int:
        return len(self.fits)

    @overload
    def __getitem__(self, index: int) -> Model: ...
    @overload
    def __getitem__(self, index: slice) -> list[Model]: ...
    def __getitem__(self, index: int | slice) -> Model | list[Model]:
        if isinstance(index, slice):
            return [self.units.model(fit) for fit in self.fits[index]]
        return self.units.model(self.fits[index])
