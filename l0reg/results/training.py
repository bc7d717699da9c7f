"""One model of a path, with the rows it was fitted to."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from l0reg.arrays import Floats, Ints
from l0reg.coding import Dataset
from l0reg.design.base import Design
from l0reg.inputs.complex import join_halves
from l0reg.model import Model, Selection
from l0reg.options.settings import Settings
from l0reg.reporting import report
from l0reg.results.columns import HeldColumns
from l0reg.results.predictor import Predictor, labelled
from l0reg.results.record import Record, Search, Statistics
from l0reg.results.statistics import compute_statistics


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
        if held is None:
            self.held = HeldColumns.at_fit(problem.design, selection.columns, found.columns)
        else:
            self.held = held.for_model(found.columns)
        self.model = report(problem, settings, found, self.held.view(found.columns))
        self.predictor = self.predictor_of(self.model)

    def predictor_of(self, model: Model) -> Predictor:
        coding, has_intercept = self.dataset.coding, self.dataset.problem.intercept
        return Predictor(coding, model.family, model.columns, model.coef, model.intercept, has_intercept)

    def record(self) -> Record:
        return Record(self.predictor, self.search, self.statistics, self.path)

    def at(self, position: int) -> "Training":
        return Training(self.dataset, self.settings, self.selection, position, self.held)

    def _selected(self, model: Model) -> list[Any]:
        return self._term_names(self.dataset.problem.terms.columns_of(model.terms))

    def _term_names(self, columns: Ints) -> list[Any]:
        return self.dataset.coding.term_names(np.sort(columns)) if len(columns) else []

    @cached_property
    def search(self) -> Search:
        model, selection, terms = self.model, self.selection, self.dataset.problem.terms
        used = self.dataset.used_rows
        return Search(
            selected=self._selected(model),
            units=[self.dataset.term_labels[term] for term in model.terms.tolist()],
            kept=self._term_names(terms.kept),
            size=len(model.terms),
            n_candidates=len(terms),
            n_models=len(selection.sizes),
            row=int(self.position),
            rows_dropped=0 if used is None else int(len(used) - used.sum()),
            penalty=selection.penalty_name,
            solver=selection.solver_name,
            criterion=selection.criterion_name,
            chosen=bool(self.position == selection.chosen),
            alpha=None if model.alpha is None else float(model.alpha),
            ridge=float(model.ridge),
            converged=bool(model.converged),
            n_iter=int(model.n_iter),
            optimal=bool(model.optimal),
            separated=bool(model.separated),
            notes=tuple(selection.notes),
        )

    @cached_property
    def path(self) -> pd.DataFrame:
        selection, models = self.selection, list(self.selection.models)
        table: dict[str, Any] = {
            "size": selection.sizes,
            "alpha": selection.alphas,
            "ridge": selection.ridges,
            "deviance": [model.deviance for model in models],
            "objective": [model.objective for model in models],
            "criterion": selection.criterion,
        }
        if selection.criterion_se is not None:
            table["criterion_se"] = selection.criterion_se
        table["selected"] = pd.Series([self._selected(model) for model in models], dtype=object)
        return pd.DataFrame(table)

    @cached_property
    def statistics(self) -> Statistics:
        in_memory = self.held.holds(self.model.columns)
        return compute_statistics(self.dataset, self.model, self.columns(), self.eta, in_memory)

    def columns(self) -> Design:
        return self.held.view(self.model.columns)

    @cached_property
    def eta(self) -> Floats:
        return self.predictor.linear(self.columns(), self.dataset.problem.offset)

    @property
    def index(self) -> pd.Index:
        """Of the caller's rows."""
        index = self.dataset.index
        return index[: len(index) // 2] if self.dataset.is_complex else index

    def linear(self) -> tuple[Any, pd.Index]:
        return join_halves(self.eta) if self.dataset.is_complex else self.eta, self.index

    def residuals(self, kind: str) -> Any:
        """`kind` names the family's method."""
        problem, family = self.dataset.problem, self.model.family
        values = getattr(family, kind)(problem.y, problem.weights, self.eta)
        return labelled(
            join_halves(values, 0) if self.dataset.is_complex else values, self.index, family.labels
        )

    def refit(self) -> Any:
        problem, names = self.dataset.problem, self.predictor.param_names()
        if self.dataset.is_complex:
            raise ValueError("refit() is not available: statsmodels has no model for complex data.")
        if not len(names):
            raise ValueError("refit() has nothing to fit: the model has no columns and no intercept.")
        rows = np.flatnonzero(problem.weights)
        if self.model.family.free_scale and not np.ptp(problem.y[rows], axis=0).all():
            raise ValueError("refit() is not available: statsmodels cannot fit a constant response.")
        block = self.columns().columns(np.arange(len(self.model.columns)))[:, rows]
        if problem.intercept:
            block = np.vstack([np.ones(len(rows)), block])
        return self.model.family.refit(
            problem.y[rows],
            problem.weights[rows],
            None if problem.offset is None else problem.offset[..., rows],
            pd.DataFrame(block.T, self.index[rows], names),
            self.dataset.coding.response_name,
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
