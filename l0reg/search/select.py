"""From a problem and its settings to a path, a choice, and the model to report."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np
from scipy.linalg import qr

from l0reg.core.model import Model, Selection
from l0reg.core.problem import Problem
from l0reg.exceptions import L0Warning, TuningWarning, muted_warnings, warn
from l0reg.families.base import Family, alternate
from l0reg.options.criteria import PIC
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.subset.path import trace_sizes
from l0reg.search.tuning.tuner import Traced, Tuner
from l0reg.solvers.state.fit import Fit, Units
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints, distinct

# A dispersion or scale that is right to this share changes few choices.
_NUISANCE_TOLERANCE, _MAX_NUISANCE_ROUNDS = 0.1, 6
# The search works on cross-products, so a column looks aliased if others leave this share of its length.
_ALIAS_TOLERANCE = 1.5e-5
# The check for such columns reads at most this many of them, and this many rows.
_MAX_ALIAS_COLUMNS, _MAX_ALIAS_ROWS = 50, 2000


def select(problem: Problem, settings: Settings) -> Selection:
    """Search, and choose. A dispersion or scale in the loss is learned from the chosen model, in rounds."""
    settings = replace(settings, started=time.monotonic())
    return (_select_in_rounds if problem.family.has_nuisance else _select_once)(problem, settings)


def _select_in_rounds(problem: Problem, settings: Settings) -> Selection:
    last_warnings: dict[type[L0Warning], list[str]] = {}  # only those of the last round reach the caller

    def search(family: Family) -> Selection:
        nonlocal last_warnings
        with muted_warnings() as last_warnings:
            return _select_once(replace(problem, family=family), settings)

    def measure(selection: Selection) -> tuple[Floats, int]:
        model = selection.models[selection.chosen]
        eta = model.linear_predictor(problem.design.columns(model.columns), problem.offset)
        return eta, len(model.columns) + problem.intercept

    family, y, weights = problem.family, problem.y, problem.weights
    # A search in a cheaper family may give a better first value.
    if settings.penalty is None and (pilot := family.pilot(y, weights)):
        quick = replace(settings, solver=Auto(prove=False), criterion="auto")
        with muted_warnings(), progress.hidden():
            first = _select_once(replace(problem, family=pilot[0], y=pilot[1]), quick)
        if (learned := family.reestimate(y, weights, *measure(first))).nuisance < family.nuisance:
            family = learned
    selection = alternate(family, y, weights, search, measure, _NUISANCE_TOLERANCE, _MAX_NUISANCE_ROUNDS)
    for category, messages in last_warnings.items():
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
    aliased = terms[:0] if problem.screening else _nearly_aliased(problem, *tuner.moments)
    # A proof saw those columns as dependent, so it does not hold for a fit that lacks some of them.
    for fit in fits if len(aliased) else ():
        columns = np.append(problem.terms.kept, problem.terms.columns_of(fit.terms))
        if len(fit.terms) and not np.isin(aliased, columns).all():
            fit.optimal, fit.lower_bound = False, math.nan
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
        tuple(aliased.tolist()),
    )


def _polish(tuner: Tuner, fit: Fit, settings: Settings) -> None:
    """Bring a fit that will be reported without a refit to full precision, while its columns are at hand."""
    workspace = tuner.full
    if fit.ridge > 0:  # a slight ridge that only guards against separation is dropped in a refit
        intended = settings.holds_out or settings.ridges or tuner.problem.screening
        final = settings.penalty is None and not tuner.factors and bool(intended)
    else:  # least squares on the caller's own rows, not compressed ones, with no penalty in the objective
        final = (
            workspace.loss.quadratic and workspace.problem.y is tuner.problem.y and fit.objective <= fit.loss
        )
    if final and not fit.polished:
        polished = workspace.active(fit).fitted(True).snapshot()
        fit.coef, fit.polished, fit.singular = polished.coef, True, polished.singular


def _warn_of_edges(settings: Settings, traced: Traced, sizes: Ints, values: Floats, chosen: int) -> None:
    """Warn if the choice lies at an edge of what was tried, so that a better model may lie beyond."""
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


def _nearly_aliased(problem: Problem, mean: Floats, variance: Floats) -> Ints:
    """Columns that the search takes for dependent although they are not, such as raw powers of a year.

    A pivoted QR factorisation finds one such set, if there is any. Only a mean of 10 standard deviations or
    more makes distinct functions of a variable so much alike, so other columns are not read.
    """
    suspects = np.flatnonzero((mean**2 > 10**2 * variance) & (variance > 1e-24 * mean**2))
    if len(suspects) < 2:
        return suspects[:0]
    rows, squared_ratio = np.flatnonzero(problem.weights), mean[suspects] ** 2 / variance[suspects]
    rows = rows[:: len(rows) // _MAX_ALIAS_ROWS + 1]
    suspects = np.sort(
        suspects[np.argsort(-squared_ratio)[: min(_MAX_ALIAS_COLUMNS, max(len(rows) // 2, 1))]]
    )
    z = problem.design.columns(suspects)[:, rows] - mean[suspects, None]
    z /= np.sqrt(variance[suspects, None] * len(rows))
    r, order = qr((z - z.mean(axis=1, keepdims=True)).T, mode="r", pivoting=True)
    pivots, rounding = np.abs(r.diagonal()), 100 * np.finfo(float).eps * np.sqrt(squared_ratio.max())
    for j in np.flatnonzero((pivots < _ALIAS_TOLERANCE) & (pivots > rounding))[:1]:
        coef = np.linalg.solve(r[:j, :j], r[:j, j])  # of column j on those before it
        return np.sort(suspects[order[np.append(np.flatnonzero(np.abs(coef) > 1e-3), j)]])
    return suspects[:0]


class _Models(Sequence[Model]):
    """Most of a path is never looked at, so its fits are converted to the data's units on demand."""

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
