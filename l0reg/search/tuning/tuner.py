"""The workspaces that a criterion needs, its verdict on the fits made in them, and the ridges to try."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from l0reg.core.problem import NonFiniteColumnError, Problem
from l0reg.design.lockstep import LockstepDesign
from l0reg.families.base import Family
from l0reg.inputs.holdout import HeldOut
from l0reg.options.criteria import CV, Holdout
from l0reg.options.settings import Settings
from l0reg.search.tuning.folds import Fold, automatic_repeats, make_folds, n_units
from l0reg.search.tuning.information import InformationCriterion, perfect_share
from l0reg.solvers.state.compression import needs_few_products, worth_compressing
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.scaling import heavy_tailed
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

Item = TypeVar("Item")
Result = TypeVar("Result")
#: For each workspace, its fit for each row of the path; None where it has none.
Table = Sequence[Sequence[Fit | None]]

# From this many entries a pass is bound by memory, so folds gain by sharing it, this many at a time.
_MIN_LOCKSTEP_ENTRIES, _MAX_LOCKSTEP_FOLDS = 2**23, 16
# Below this many entries, threads would only wait for each other.
_MIN_THREADED_ENTRIES = 2**18
# A design of up to this many entries is searched for repeated rows.
_MAX_ENTRIES_FOR_REPEATS = 2**18
_PREDICTIONS_AT_ONCE = 2**21
# Smaller values lose their squares to underflow, and would pass for a constant.
_TINY = 1e-150
# One fit may be a poor local minimum, so a criterion's trend is read from this many.
_TREND_LENGTH = 4


@dataclass(frozen=True)
class Traced:
    """What a path of sizes or of alphas hands back."""

    table: Table  # no row of ``table[0]`` is None
    penalty_name: str
    solver_name: str
    #: Larger models exist than the largest tried, so a choice of that one deserves a warning.
    cut_short: bool
    notes: tuple[str, ...] = ()


class Tuner:
    """``workspaces[0]``, or `full`, has all the rows. Under cross-validation, one for each fold follows."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.criterion = problem, settings.criterion
        criterion, family, subset = settings.criterion, problem.family, settings.penalty is None
        self.sample_size = family.sample_size(problem.y, problem.weights)
        automatic_ridge = settings.ridges is None and settings.selects_subsets

        # 1. The folds.
        self.folds: list[Fold] = []
        if isinstance(criterion, CV):
            if criterion.metric not in ("deviance", *family.metrics):
                known = ", ".join(map(repr, ("deviance", *family.metrics)))
                raise ValueError(f"metric={criterion.metric!r} does not apply to {family.name}; use {known}.")
            # More folds more often include one that fails, and the "1se" rule would then drop real terms.
            may_repeat = automatic_ridge and criterion.rule == "min"
            self._repeats = criterion.repeats or (
                automatic_repeats(problem, criterion.folds) if may_repeat else 1
            )
            self.folds = make_folds(problem, criterion.folds, settings.random_state, self._repeats)

        # 2. The problem of each workspace, and its columns' moments.
        compressed = worth_compressing(problem, not (subset or settings.selects_subsets))
        if settings.traits.few_passes and settings.sizes and len(settings.sizes) == 1:
            compressed = compressed and not needs_few_products(problem, settings.sizes[0])
        screen_again = problem.screening.repeat if problem.screening else None
        self._design, self._entries = problem.design, math.prod(problem.design.shape)
        if self.folds and self._entries >= _MIN_LOCKSTEP_ENTRIES and not (compressed or screen_again):
            self._design = LockstepDesign(problem.design)
        parts = [
            replace(part, design=self._design) for part in (problem, *(train for train, _ in self.folds))
        ]
        if screen_again:  # the held-out rows must have no say in a fold's candidates
            parts[1:] = self.map(screen_again, parts[1:])
            moments = [part.moments() for part in parts]
        else:
            weights = np.array([part.weights for part in parts])
            moments = list(
                zip(*self._design.moments(weights / weights.sum(axis=1, keepdims=True)), strict=True)
            )
        self._designs, self.moments = [part.design for part in parts], moments[0]
        _check_moments(*self.moments)

        # 3. The workspaces.
        #: The terms that are held as level codes. If there are any, each workspace is a `FactorWorkspace`.
        self.factors = (
            wide_factors(problem, self.moments) if subset and settings.traits.implicit_columns else []
        )
        # A ridge that the caller did not ask for must not depend on a column's units, or on one outlier.
        standardize, ridge_given = settings.standardize or automatic_ridge, any(settings.ridges or ())
        bulk = None
        if settings.selects_subsets and not (family.least_squares or ridge_given or problem.screening):
            # But among more terms than rows, a long tail that a tuned ridge spares gives wild predictions.
            isolated_only = automatic_ridge and settings.holds_out and len(problem.terms) > n_units(problem)
            bulk = heavy_tailed(problem, self.moments[1], isolated_only)

        def prepare(i: int) -> Workspace:
            workspace = workspace_for(parts[i], moments[i], standardize, bulk, self.factors, compressed)
            if subset and not ridge_given:  # nothing charges for a scale, so a rescaled copy is a duplicate
                workspace.twins.any_scale = True
            return workspace

        self.workspaces = self.map(prepare, range(len(parts)))
        self.full = full = self.workspaces[0]

        # 4. An information criterion, which also sets the charge for a wide term's columns.
        self._information = None
        if not isinstance(criterion, CV | Holdout):
            self._information = InformationCriterion(
                criterion,
                problem,
                2 * full.total * full.null.loss,
                2 * full.total * full.loss_scale,
                lambda: next(self._predictions(0, [full.null]))[0],
                full.n_free - problem.intercept,
            )
            if subset and (criterion != "auto" or len(settings.sizes or ()) != 1):
                full.charge_for_width(self._information.per_coefficient, self._information.residual_df)

    @property
    def name(self) -> str:
        if isinstance(self.criterion, CV):
            rule = ", 1se" if self.criterion.rule == "1se" else ""
            times = f"{self._repeats} x " if self._repeats > 1 else ""
            return f"{times}{len(self.folds) // self._repeats}-fold CV ({self.criterion.metric}{rule})"
        return self._information.name if self._information else "hold-out deviance"

    def rows_to_interpolate(self) -> float:
        """The number of distinct rows, if the columns outnumber them; otherwise inf.

        Repeating or weighting a row makes an exact fit no more telling.
        """
        design, rows = self.problem.design, self.problem.weights > 0
        count, p = int(rows.sum()), design.shape[1]
        if self._entries <= _MAX_ENTRIES_FOR_REPEATS:
            # An irregular combination of the columns tells the rows apart.
            sums = design.times(np.cos(np.arange(1.0, p + 1))[None] * self.full.scaling.unit)[0, rows]
            count = 1 + int(np.count_nonzero(np.diff(np.sort(sums)) > 1e-9))
        return count if p >= count else np.inf

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `function` to an item for each of some workspaces, on threads that share their passes."""
        if len(items) > 1 and isinstance(self._design, LockstepDesign):
            batches = (items[i : i + _MAX_LOCKSTEP_FOLDS] for i in range(0, len(items), _MAX_LOCKSTEP_FOLDS))
            return [result for batch in batches for result in self._design.map(function, batch)]
        return thread_map(function, items, 1 if self._entries < _MIN_THREADED_ENTRIES else None)

    def judge(self, table: Table) -> tuple[Floats, Floats | None]:
        """Each row's criterion and, under cross-validation, its standard error.

        A row that some workspace could not fit gets inf, so that it never wins.
        """
        scored = range(1, len(table)) if self.folds else range(1)
        self.map(lambda i: self._score(i, [fit for fit in table[i] if fit and fit.criterion is None]), scored)
        values = np.array([[fit.criterion if fit else np.inf for fit in table[i]] for i in scored], float)
        finite = np.isfinite(values).all(axis=0) & np.array([fit is not None for fit in table[0]])
        if not self.folds:
            return np.where(finite, values[0], np.inf), None
        share = np.array([test.weights.sum() for _, test in self.folds])
        share, values = share / share.sum(), np.where(finite, values, 0)
        mean = share @ values
        with np.errstate(over="ignore"):
            # Repeats hold out the same rows again, so they do not count as more folds.
            error = np.sqrt(share @ (values - mean) ** 2 / max(len(share) // self._repeats - 1, 1))
        return np.where(finite, mean, np.inf), np.where(finite, error, np.nan)

    def choose(self, sizes: Ints, values: Floats, errors: Floats | None) -> int:
        """The best row; of rows that tie, or that the "1se" rule allows, the smallest model."""
        bound = values.min()
        if isinstance(self.criterion, CV) and self.criterion.rule == "1se":
            bound += _error_at_best(values, errors)
        good = np.flatnonzero(values <= bound + 1e-12 * abs(bound))
        return int(good[np.lexsort((values[good], sizes[good]))[0]])

    def _score(self, index: int, fits: list[Fit]) -> None:
        """Set `criterion` for these fits of ``workspaces[index]``."""
        if not fits:
            return
        workspace = self.workspaces[index]
        if self._information is None:
            # Exact fits differ by rounding alone; the floor lets the smallest of them win.
            floor = perfect_share(self.problem) * self.full.loss_scale
            for fit, value in zip(fits, self._held_out_scores(index, fits), strict=True):
                fit.criterion = max(value, floor)
            return
        etas = chain.from_iterable(self._predictions(index, fits))  # made only if they are asked for
        for fit in fits:
            eta = next(etas) if self.problem.family.has_nuisance else None
            fit.criterion = self._information(
                2 * workspace.total * fit.loss, fit.terms, workspace.df(fit), eta
            )

    def _held_out_scores(self, index: int, fits: list[Fit]) -> Floats:
        if isinstance(self.criterion, CV):
            fitted, held = self.folds[index - 1]
            train, test, y, metric = fitted.weights, held.weights, held.y, self.criterion.metric
            batches = self._predictions(index, fits)
        else:
            assert isinstance(self.criterion, Holdout)
            rows = self.criterion.data
            train, test, y, metric = rows.weights * 0, rows.weights, rows.y, "deviance"
            batches = self._predictions(index, fits, rows)

        def score(family: Family, eta: Floats) -> Floats:
            if metric == "deviance":
                return family.held_out_deviance(y, train, test, eta) / test.sum()
            return family.held_out_score(metric, y, test, eta)

        family, own = self.problem.family, self.workspaces[index].problem
        if not family.has_profile:
            return np.concatenate([score(family, eta) for eta in batches])
        # Cut points are parameters too, so they come from the rows that each fit was made on.
        fitted_etas = chain.from_iterable(self._predictions(index, fits))
        families = (family.profiled(own.y, own.weights, eta) for eta in fitted_etas)
        return np.concatenate(list(map(score, families, (eta[None] for eta in chain.from_iterable(batches)))))

    def _predictions(
        self, index: int, fits: Sequence[Fit], held_out: HeldOut | None = None
    ) -> Iterator[Floats]:
        """The linear predictors of `fits` in batches (fits x m x n), on the problem's rows or others."""
        workspace, dummies = self.workspaces[index], {}
        columns, coef, intercepts = workspace.stacked(fits)
        if held_out is None:
            block, offset = self._designs[index].columns(columns), self.problem.offset
        else:  # a factor's level codes are for the problem's rows, so these rows need its dummies
            block, offset = held_out.encode(columns).columns(np.arange(len(columns))), held_out.offset
            factors = {factor for fit in fits for factor in fit.effects or ()}
            dummies = {factor: held_out.encode(factor.columns) for factor in factors}
        workspace.scaling.neutralise_unseen(columns, block)
        step = max(_PREDICTIONS_AT_ONCE // (block.shape[1] * coef.shape[1]), 1)
        for first in range(0, len(fits), step):
            some = coef[first : first + step]
            etas = some.reshape(len(some) * some.shape[1], len(columns)) @ block
            etas = etas.reshape(*some.shape[:2], -1) + intercepts[first : first + step, :, None]
            for i, fit in enumerate(fits[first : first + step]):
                for factor, effects in fit.effects.items() if fit.effects else ():
                    if held_out is None:
                        etas[i] += effects.T.take(factor.codes, axis=1)
                    else:
                        etas[i] += effects[:1].T + dummies[factor].times((effects[1:] - effects[0]).T)
            yield etas if offset is None else etas + offset


def _check_moments(mean: Floats, variance: Floats) -> None:
    if np.isfinite(mean.sum() + variance.sum()) and variance.min(initial=1) > _TINY**2:
        return
    underflows = (variance <= _TINY**2) & (mean != 0) & (np.abs(mean) < _TINY)
    for column in np.flatnonzero(underflows | ~np.isfinite(mean) | ~np.isfinite(variance))[:1]:
        raise NonFiniteColumnError(int(column))


def guard_ridge(total_weight: float) -> float:
    """Slight enough to leave an ordinary fit alone, yet it gives separated classes a finite one."""
    return 0.1 / total_weight


def least_tuned_ridge(family: Family, total_weight: float) -> float:
    """Under the guard alone a separated fit is so confident that one held-out error is ruinous."""
    return 5 * guard_ridge(total_weight) * family.deviance_unit


def automatic_ridges(tuner: Tuner, tuned: bool) -> tuple[float, ...]:
    """What ``ridge="auto"`` means for a size limit or the L0 penalty. Held-out rows make it `tuned`."""
    family, total, p = tuner.problem.family, tuner.full.total, tuner.problem.design.shape[1]
    if tuner.problem.screening:
        return (tuner.problem.screening.ridge,)
    if not tuned:
        # By Cover's theorem, chance separates classes only if there are half as many columns as rows. With
        # fewer, a far slighter guard serves, and spares the large coefficients of nearly collinear columns.
        share = 1e-7 if 2 * p < tuner.sample_size else 1
        return (guard_ridge(total) * share if family.separable else 0.0,)
    least = least_tuned_ridge(family, total) if family.separable or _lacks_events(tuner) else 0.0
    # A ridge is a prior, so beyond 200 rows it falls as 1 / N. The curvature makes it suit every family.
    unit = tuner.full.null_curvature * min(1, 200 / total)
    # Below a quarter of that, terms are picked as erratically as with no ridge, which would only give noise
    # more chances to win. On many rows, the step at a quarter changes nothing either.
    multiples = (1.0,) if total >= min(max(1000, p), 20_000) else (0.25, 1.0)
    grid = [float(f"{multiple * unit:.2g}") for multiple in multiples]
    return (least, *(ridge for ridge in grid if ridge > 2 * least))


def _lacks_events(tuner: Tuner) -> bool:
    """Whether the whole data or some fold has a level or a dummy without events.

    Its coefficient would diverge, and its held-out rows would be scored wherever the solver stopped.
    """
    problem, terms = tuner.problem, tuner.problem.terms
    events = problem.family.events(problem.y)
    if events is None or events.all() or not len(terms):
        return False
    weights = np.array([part.weights * events for part in (problem, *(train for train, _ in tuner.folds))])
    if not weights.any(axis=1).all():
        return True
    # Such a dummy is constant among the rows with an event.
    means, variances = problem.design.moments(weights / weights.sum(axis=1, keepdims=True))
    mean, variance = (moment[terms.columns] for moment in tuner.moments)
    if ((variances[:, terms.columns] <= 1e-20 * variance) & (variance > 0)).any():
        return True
    # Where the reference level has none, a factor's dummies sum to 1 in those rows, but not in all rows.
    sums = np.add.reduceat(np.vstack([mean, means[:, terms.columns]]), terms.starts[:-1], axis=1)
    is_one = np.abs(sums - 1) < 1e-12
    return bool((is_one[1:] > is_one[0]).any())


def well_past(size: int, best_size: int) -> bool:
    """Whether a model is too large to be a near miss of the best one."""
    return size >= 1.25 * best_size + 5


def far_past(size: int, best_size: int) -> bool:
    """Whether a model is so large that terms which help only together would have entered by now."""
    return size >= 1.5 * best_size + 10


def has_turned(sizes: Ints, values: Floats, errors: Floats | None) -> bool:
    """Whether a path's criterion is well past its least value, and rising steadily or clearly above it."""
    if len(values) <= _TREND_LENGTH:
        return False
    best, recent = int(values.argmin()), values[-_TREND_LENGTH:]
    if recent.min() == np.inf:
        return True
    if not well_past(sizes[-1], sizes[best]):
        return False
    # The folds differ far more than their curves do, so a steady rise counts within the error too.
    if (recent > values[-_TREND_LENGTH - 1 : -1]).all():
        return True
    error = _error_at_best(values, errors)
    return bool(recent.min() > values[best] + error and (error > 0 or far_past(sizes[-1], sizes[best])))


def still_falls(values: Floats, errors: Floats | None) -> bool:
    """Whether the last quarter of a path has lowered the criterion by more than noise would."""
    earlier = values[: max(len(values) - 1 - (len(values) - 1) // 4, 1)]
    return bool(earlier.min() > values.min() + _error_at_best(values, errors) / 2)


def _error_at_best(values: Floats, errors: Floats | None) -> float:
    return 0.0 if errors is None else float(np.nan_to_num(errors[values.argmin()]))
