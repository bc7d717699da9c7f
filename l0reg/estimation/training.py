"""One model of a path, with the rows it was fitted to."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.core.model import Model, Selection, linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView
from l0reg.estimation.refit import fit_unpenalised, reported_model, restricted_to
from l0reg.estimation.sandwich import KINDS
from l0reg.estimation.statistics import Statistics, compute_statistics, held_at_bounds
from l0reg.exceptions import ConvergenceWarning, warn
from l0reg.inputs.coding import Dataset
from l0reg.options.checks import check_choice
from l0reg.options.settings import Settings
from l0reg.utils.arrays import Floats, Ints

#: This many values (16 MB) are always worth a copy.
SMALL = 1 << 21
# Two fits whose linear predictors differ by less than this share of their range are one.
_SAME_FIT = 0.01
_CHANGED = (
    "This needs the training data, which was not copied and has been changed since the fit. Fit again, or "
    "fit on a copy."
)


class HeldColumns:
    """The design, with a copy of its columns `index` if that is affordable, since the caller may change X."""

    def __init__(self, design: Design, fingerprint: str, index: Ints) -> None:
        n, p = design.shape
        self._design, self._fingerprint, self._index = design, fingerprint, index
        self._block = design.columns(index) if len(index) * n <= max(SMALL, n * p / 50) else None

    def holds(self, columns: Ints) -> bool:
        return self._block is not None and (
            columns is self._index or set(columns.tolist()) <= set(self._index.tolist())
        )

    def for_model(self, columns: Ints) -> "HeldColumns":
        """What the results of another model of the path hold."""
        return self if self.holds(columns) else HeldColumns(self.design(), self._fingerprint, columns)

    def design(self) -> Design:
        """All of X, if it is still what was fitted."""
        if self._design.fingerprint() != self._fingerprint:
            raise ValueError(_CHANGED)
        return self._design

    def view(self, columns: Ints) -> Design:
        """A design of just `columns`."""
        if self._block is None or not self.holds(columns):
            return ColumnView(self.design(), columns)
        whole = len(columns) == len(self._index)
        return as_design((self._block if whole else self._block[np.searchsorted(self._index, columns)]).T)


class Training:
    """Row `position` of a selection's path. Only the coefficients are worked out in advance."""

    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        selection: Selection,
        position: int,
        held: HeldColumns | None = None,
    ) -> None:
        self.dataset, self.settings, self.selection, self.position = dataset, settings, selection, position
        problem, found = dataset.problem, selection.models[position]
        self.from_at = held is not None
        if held is None:  # the whole path's columns if they are small, so that `at` need not read X again
            small = len(selection.columns) * problem.design.shape[0] <= SMALL
            index = selection.columns if small else found.columns
            self.held = HeldColumns(problem.design, problem.design.fingerprint(), index)
        else:
            self.held = held.for_model(found.columns)
        self.model = reported_model(problem, settings, found, self.held.view(found.columns), self.term_names)
        self.sandwich: str | None = None  # the kind that `robust` asked for

    def at(self, position: int) -> Self:
        other = type(self)(self.dataset, self.settings, self.selection, position, self.held)
        other.sandwich = self.sandwich
        return other

    def robust(self, kind: str) -> Self:
        check_choice("kind", kind, tuple(KINDS))
        other = copy(self)
        other.sandwich = kind
        vars(other).pop("statistics", None)
        if reason := other.statistics.why_no_covariance:
            raise ValueError(f"robust() is not available, since this fit has no standard errors. {reason}")
        return other

    def term_names(self, columns: Ints) -> list[Any]:
        return self.dataset.coding.term_names(np.sort(columns)) if len(columns) else []

    @cached_property
    def statistics(self) -> Statistics:
        in_memory = self.held.holds(self.model.columns)
        with np.errstate(over="ignore", invalid="ignore"):  # means that overflow are reported as such
            return compute_statistics(
                self.dataset, self.model, self.columns(), self.eta, in_memory, self.sandwich
            )

    def columns(self) -> Design:
        return self.held.view(self.model.columns)

    @cached_property
    def eta(self) -> Floats:
        return self.eta_of(self.model)

    def eta_of(self, model: Model) -> Floats:
        columns, offset = self.held.view(model.columns), self.dataset.problem.offset
        return linear_predictor(columns, model.coef, model.intercept, offset)

    @property
    def index(self) -> pd.Index:
        """The labels of the training rows. Complex data is fitted with each row twice."""
        index = self.dataset.index
        return index[: len(index) // 2] if self.dataset.is_complex else index

    def table(self, columns: Ints) -> pd.DataFrame:
        """The problem's rows of a formula's table, if they still give these columns of the design."""
        dataset, counted = self.dataset, self.dataset.problem.weights > 0
        assert dataset.table is not None
        # The columns are compared by their products with one fixed vector, which needs no dense copy.
        probe = np.cos(np.arange(1.0, len(counted) + 1))[None] * counted
        design = self.held.view(columns)
        with suppress(ValueError, TypeError):
            table = dataset.table if dataset.used_rows is None else dataset.table[dataset.used_rows]
            again = dataset.coding.encode(table if counted.all() else table[counted], columns, "nan")[0]
            (mean,), (variance,) = design.moments(counted[None] / counted.sum())
            # A column that had no values is zeros in the design.
            change = np.nan_to_num(again.crossprod(probe[:, counted])) - design.crossprod(probe)
            if (np.abs(change) <= 1e-6 * (np.abs(mean) + np.sqrt(variance)) * math.sqrt(counted.sum())).all():
                return table
        raise ValueError(_CHANGED)

    def refuse_shapes(self, member: str) -> None:
        if self.dataset.problem.screening:
            raise ValueError(
                f"{member} is not available with shapes, whose candidates were picked by the response. "
                "validate() repeats that in each fold, and says how often each variable is chosen."
            )

    def require_rows(self, member: str) -> None:
        if self.dataset.problem.summarised:
            raise ValueError(f"{member} needs the training rows, which summary statistics do not have.")

    def term_places(self) -> dict[Any, Ints]:
        """The places among the model's columns of each kept term, and of each selected term or group."""
        dataset, terms = self.dataset, self.dataset.problem.terms
        owned = {label: terms.kept[own] for label, own in dataset.coding.by_term(terms.kept).items()}
        owned |= {dataset.term_labels[t]: terms.columns_of(np.array([t])) for t in self.model.terms.tolist()}
        ordered = sorted(owned, key=lambda label: owned[label][0])
        return {label: np.searchsorted(self.model.columns, owned[label]) for label in ordered}

    def unconstrained(self, member: str) -> Problem:
        """The problem of the model's columns alone, for a `member` that fits them with no penalty."""
        problem = self.dataset.problem
        if held_at_bounds(problem, self.model).any():
            raise ValueError(f"{member} is not available: a coefficient is at its bound.")
        if self.dataset.is_complex:
            raise ValueError(f"{member} is not available for complex data.")
        return replace(restricted_to(problem, self.model, self.columns()), bounds=None)

    def without_penalty(self, problem: Problem) -> Model:
        """The fit of least deviance to what `unconstrained` gave, even if its coefficients run off."""
        return self.model if self.model.unpenalised else fit_unpenalised(problem, True, diagnose=False)[0]

    def refit(self, names: pd.Index) -> Any:
        """The fit by statsmodels, started from ours. `names` are those of the intercept and the columns."""
        problem = self.unconstrained("refit()")
        if not len(names):
            raise ValueError("refit() has nothing to fit: the model has no columns and no intercept.")
        rows = np.flatnonzero(problem.weights)
        if self.model.family.free_scale and not np.ptp(problem.y[rows], axis=0).all():
            raise ValueError("refit() is not available: statsmodels cannot fit a constant response.")
        block = problem.design.columns(np.arange(len(self.model.columns)))[:, rows]
        if problem.intercept:
            block = np.vstack([np.ones(len(rows)), block])
        model, separation = self.model, None
        if not (model.unpenalised or model.separated):
            model, separation = fit_unpenalised(problem, True)
        family = model.family
        coef = np.column_stack([model.intercept, model.coef]) if problem.intercept else model.coef
        results = family.refit(
            problem.y[rows],
            problem.weights[rows],
            None if problem.offset is None else problem.offset[..., rows],
            pd.DataFrame(block.T, self.index[rows], names),
            self.dataset.coding.response_name,
            np.append(family.as_params(coef), list(family.profile.values())),
        )
        if not (model.separated or separation):
            _check_refit(results, family.as_params(coef), block)
        return results


def _check_refit(results: Any, ours: Floats, block: Floats) -> None:
    fits = results.values() if isinstance(results, dict) else [results]
    theirs = np.column_stack([np.asarray(fit.params)[: len(block)] for fit in fits]).T
    if not np.ptp((theirs - ours) @ block, axis=1).max() <= _SAME_FIT * (1 + np.ptp(ours @ block)):
        warn(
            ConvergenceWarning,
            "statsmodels did not keep the maximum-likelihood fit that it was started from. It does not "
            "standardise: centre and rescale the columns, and drop any that are aliased.",
        )


def find_position(selection: Selection, size: Any, alpha: Any) -> int:
    """The row of the path with this size and alpha that is best by the criterion."""
    if size is None and alpha is None:
        raise TypeError("at() needs size= or alpha=.")
    if alpha is not None and np.isnan(selection.alphas).all():
        raise ValueError("This path limits the size and has no alpha; use at(size=).")
    rows = np.arange(len(selection.sizes))
    for name, wanted, values in (("alpha", alpha, selection.alphas), ("size", size, selection.sizes)):
        if wanted is None:
            continue
        if isinstance(wanted, bool) or not isinstance(wanted, int | float | np.integer | np.floating):
            raise TypeError(f"{name} must be one number, not {wanted!r}.")
        if not np.isfinite(wanted):
            raise ValueError(f"{name} must be finite, not {wanted}.")
        gaps = np.abs(values[rows] - float(wanted))
        if gaps.min() > 1e-6 * abs(float(wanted)):
            nearest = values[rows[gaps.argmin()]].item()
            raise ValueError(f"The path has no model with {name}={wanted}; the nearest is {name}={nearest}.")
        rows = rows[gaps == gaps.min()]
    return int(rows[np.argmin(np.nan_to_num(selection.criterion[rows], nan=np.inf, posinf=np.inf))])
