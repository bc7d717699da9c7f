"""The workspaces that a criterion needs, and its verdict on the fits made in them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from l0reg.core.problem import NonFiniteColumnError, Problem
from l0reg.design.base import Design
from l0reg.design.lockstep import LockstepDesign
from l0reg.families.base import Family
from l0reg.options.criteria import CV, Holdout
from l0reg.options.settings import Settings
from l0reg.options.subset import SDARL, Auto, Thorough
from l0reg.search.tuning.folds import automatic_repeats, make_folds, n_units
from l0reg.search.tuning.information import InformationCriterion, perfect_share
from l0reg.solvers.state.bulk import heavy_tailed
from l0reg.solvers.state.compression import needs_few_products, worth_compressing
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

Item = TypeVar("Item")
Result = TypeVar("Result")
#: For each workspace, its fit for each row of the path; None where it has none.
Table = Sequence[Sequence[Fit | None]]

# From this many entries a pass is bound by memory, and folds gain by sharing it; below the
# second, threads would only wait for each other.
_SHARED_PASSES, _THREADED = 2**23, 2**18
# Smaller values lose their squares to underflow, and would pass for a constant.
_TINY = 1e-150
_MOST_FOLDS_IN_STEP = 16
_SEARCHED_FOR_REPEATS = 2**18
_PREDICTIONS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Traced:
    """What a path of either kind hands back."""

    table: Table  # no row of ``table[0]`` is None
    penalty_name: str
    solver_name: str
    #: Larger models exist than the largest tried, so a choice of that one deserves a warning.
    cut_short: bool
    notes: tuple[str, ...] = ()


class Tuner:
    """``workspaces[0]`` has all the rows. Under cross-validation, one for each fold follows."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.criterion = problem, settings.criterion
        criterion, family = settings.criterion, problem.family
        automatic = settings.ridges is None and settings.selects_subsets
        self.folds, self._repeats = [], 1
        if isinstance(criterion, CV):
            if criterion.metric not in ("deviance", *family.metrics):
                known = ", ".join(map(repr, ("deviance", *family.metrics)))
                raise ValueError(f"metric={criterion.metric!r} does not apply to {family.name}; use {known}.")
            # More folds more often hold one that fails, and the "1se" rule would then drop real terms.
            usual = (
                automatic_repeats(problem, criterion.folds) if automatic and criterion.rule == "min" else 1
            )
            self._repeats = criterion.repeats or usual
            self.folds = make_folds(problem, criterion.folds, settings.random_state, self._repeats)
        design = problem.design
        self._entries = design.shape[0] * design.shape[1]
        small = worth_compressing(problem, not (settings.penalty is None or settings.selects_subsets))
        if isinstance(settings.solver, SDARL) and settings.sizes and len(settings.sizes) == 1:
            small = small and not needs_few_products(problem, settings.sizes[0])
        repeat = problem.screening.repeat if problem.screening else None
        if self.folds and self._entries >= _SHARED_PASSES and not (small or repeat):
            design = LockstepDesign(design)
        self._design = design
        parts = [replace(part, design=design) for part in (problem, *(train for train, _ in self.folds))]
        if repeat:  # the held-out rows must have no say in a fold's candidates
            parts[1:] = self.map(repeat, parts[1:])
            means, variances = zip(*(part.moments() for part in parts), strict=True)
        else:
            weights = np.array([part.weights for part in parts])
            means, variances = map(tuple, design.moments(weights / weights.sum(axis=1, keepdims=True)))
        self._designs = [part.design for part in parts]
        _check_moments(means[0], variances[0])
        self.moments = means[0], variances[0]
        tabulates = settings.penalty is None and isinstance(settings.solver, Auto | Thorough)
        #: The terms that are held as level codes. If there are any, each workspace is a `FactorWorkspace`.
        self.factors = wide_factors(problem, self.moments) if tabulates else []

        # A ridge that the caller did not ask for must not go by a column's units, or by one far value.
        standardize = settings.standardize or automatic
        rescaled = settings.selects_subsets and not (family.least_squares or any(settings.ridges or ()))
        # But among more terms than rows, a long tail that a tuned ridge spares gives wild predictions.
        isolated = automatic and settings.holds_out and len(problem.terms) > n_units(problem)
        bulk = heavy_tailed(problem, variances[0], isolated) if rescaled and not problem.screening else None

        def prepare(i: int) -> Workspace:
            workspace = workspace_for(
                parts[i], (means[i], variances[i]), standardize, bulk, self.factors, small
            )
            if settings.penalty is None and not any(settings.ridges or ()):  # nothing charges for a scale
                workspace.twins.any_scale = True
            return workspace

        self.workspaces = self.map(prepare, range(len(parts)))
        self.full = full = self.workspaces[0]
        self._information = None
        if not isinstance(criterion, CV | Holdout):
            n_kept = full.n_free - problem.intercept
            self._information = InformationCriterion(
                criterion,
                problem,
                2 * full.total * full.null.loss,
                lambda: next(predictions(full, [full.null], design.columns, problem.offset))[0],
                n_kept,
            )
            if settings.penalty is None and (criterion != "auto" or len(settings.sizes or ()) != 1):
                full.charge_for_width(self._information.per_coefficient, self._information.spare_rows)

    @property
    def name(self) -> str:
        if isinstance(self.criterion, CV):
            rule = ", 1se" if self.criterion.rule == "1se" else ""
            times = f"{self._repeats} x " if self._repeats > 1 else ""
            return f"{times}{len(self.folds) // self._repeats}-fold CV ({self.criterion.metric}{rule})"
        return self._information.name if self._information else "hold-out deviance"

    @property
    def sample_size(self) -> float:
        return self.problem.family.sample_size(self.problem.y, self.problem.weights)

    def rows_to_interpolate(self) -> float:
        """The distinct rows, if the columns outnumber them; otherwise inf.

        Repeating or weighting a row makes an exact fit no more telling. Only a small design is read
        for repeats.
        """
        problem = self.problem
        rows, p = problem.weights > 0, problem.design.shape[1]
        count = int(rows.sum())
        if self._entries <= _SEARCHED_FOR_REPEATS:
            sums = problem.design.times(np.cos(np.arange(1.0, p + 1))[None] * self.full.scaling.unit)[0, rows]
            count = 1 + int(np.count_nonzero(np.diff(np.sort(sums)) > 1e-9))
        return count if p >= count else np.inf

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `function` to an item for each of some workspaces, on threads that share their passes."""
        if len(items) > 1 and isinstance(self._design, LockstepDesign):
            batches = (items[i : i + _MOST_FOLDS_IN_STEP] for i in range(0, len(items), _MOST_FOLDS_IN_STEP))
            return [result for batch in batches for result in self._design.map(function, batch)]
        return thread_map(function, items, 1 if self._entries < _THREADED else None)

    def judge(self, table: Table) -> tuple[Floats, Floats | None]:
        """Each row's criterion and, under cross-validation, its standard error.

        A row that some workspace could not fit gets inf, so that it never wins.
        """
        judged = range(1, len(table)) if self.folds else range(1)
        self.map(lambda i: self._score(i, [fit for fit in table[i] if fit and fit.judged is None]), judged)
        values = np.array([[fit.judged if fit else np.inf for fit in table[i]] for i in judged], float)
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
        """The best row; of rows that tie, the smallest model."""
        bound = values.min()
        if isinstance(self.criterion, CV) and self.criterion.rule == "1se" and errors is not None:
            bound += np.nan_to_num(errors[values.argmin()])
        good = np.flatnonzero(values <= bound + 1e-12 * abs(bound))
        return int(good[np.lexsort((values[good], sizes[good]))[0]])

    def _score(self, index: int, fits: list[Fit]) -> None:
        if not fits:
            return
        workspace, problem = self.workspaces[index], self.problem
        if self._information is None:
            # Exact fits differ by rounding alone; the floor lets the smallest of them win.
            floor = perfect_share(problem) * self.full.null.loss
            for fit, value in zip(fits, self._held_out_scores(index, fits), strict=True):
                fit.judged = max(value, floor)
            return
        etas: Iterator[Floats | None] = (None for _ in fits)
        if problem.family.has_nuisance:
            batches = predictions(workspace, fits, problem.design.columns, problem.offset)
            etas = (eta for batch in batches for eta in batch)
        for fit, eta in zip(fits, etas, strict=True):
            fit.judged = self._information(2 * workspace.total * fit.loss, fit.terms, workspace.df(fit), eta)

    def _held_out_scores(self, index: int, fits: list[Fit]) -> Floats:
        problem, family, workspace = self.problem, self.problem.family, self.workspaces[index]
        read = self._designs[index].columns
        if isinstance(self.criterion, CV):
            fitted, held = self.folds[index - 1]
            train, test, y, metric = fitted.weights, held.weights, held.y, self.criterion.metric
            batches = predictions(workspace, fits, read, problem.offset)
        else:
            assert isinstance(self.criterion, Holdout)
            rows = self.criterion.data
            train, test, y, metric = rows.weights * 0, rows.weights, rows.y, "deviance"
            batches = predictions(
                workspace, fits, lambda some: _all_columns(rows.encode(some)), rows.offset, rows.encode
            )

        def score(family: Family, eta: Floats) -> Floats:
            if metric == "deviance":
                return family.held_out_deviance(y, train, test, eta) / test.sum()
            return family.held_out_score(metric, y, test, eta)

        if not family.has_profile:
            return np.concatenate([score(family, eta) for eta in batches])
        # Cut points are parameters too, so they come from the rows that each fit was made on.
        own = workspace.problem
        fitted_etas = chain.from_iterable(predictions(workspace, fits, read, problem.offset))
        families = (family.profiled(own.y, own.weights, eta) for eta in fitted_etas)
        return np.concatenate(list(map(score, families, (eta[None] for eta in chain.from_iterable(batches)))))


def _check_moments(mean: Floats, variance: Floats) -> None:
    if np.isfinite(mean.sum() + variance.sum()) and variance.min(initial=1) > _TINY**2:
        return
    underflows = (variance <= _TINY**2) & (mean != 0) & (np.abs(mean) < _TINY)
    for column in np.flatnonzero(underflows | ~np.isfinite(mean) | ~np.isfinite(variance))[:1]:
        raise NonFiniteColumnError(int(column))


def predictions(
    workspace: Workspace,
    fits: Sequence[Fit],
    read: Callable[[Ints], Floats],
    offset: Floats | None,
    encode: Callable[[Ints], Design] | None = None,
) -> Iterator[Floats]:
    """The linear predictors of `fits`, f x m x n at a time, on the rows whose columns `read` gives.

    If those are not the workspace's own rows, `encode` gives a design of a wide factor's dummies.
    """
    factors = {factor for fit in fits for factor in fit.effects or ()}
    dummies = {factor: encode(factor.columns) for factor in factors} if encode else {}
    columns, coef, intercepts = workspace.stacked(fits)
    block = read(columns)
    workspace.scaling.neutralise_unseen(columns, block)
    step = max(_PREDICTIONS_AT_ONCE // (block.shape[1] * coef.shape[1]), 1)
    for first in range(0, len(fits), step):
        some = coef[first : first + step]
        eta = some.reshape(len(some) * some.shape[1], len(columns)) @ block
        eta = eta.reshape(*some.shape[:2], -1) + intercepts[first : first + step, :, None]
        for own, fit in zip(eta, fits[first : first + step], strict=True) if factors else ():
            for factor, effects in (fit.effects or {}).items():
                if encode:
                    own += effects[:1].T + dummies[factor].times((effects[1:] - effects[0]).T)
                else:
                    own += effects.T.take(factor.codes, axis=1)
        yield eta if offset is None else eta + offset


def _all_columns(design: Design) -> Floats:
    return design.columns(np.arange(design.shape[1]))
