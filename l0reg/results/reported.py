"""A model with its training rows, in the caller's names."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.core.model import Model
from l0reg.design.pieces import cuts
from l0reg.estimation.deletion import collapsed_terms
from l0reg.estimation.training import SMALL, Training
from l0reg.families.cox import Cox
from l0reg.inputs.complex import join_halves
from l0reg.results.few_rows import few_rows_notes
from l0reg.results.predictor import Predictor, labelled
from l0reg.results.record import Record, Search
from l0reg.results.summary import collapse_note
from l0reg.utils.arrays import Floats
from l0reg.utils.parallel import threads

#: A file holds the intervals of survival curves while event times by columns come to no more than this.
MOST_HAZARD_ERRORS = 10**6


class Reported(Training):
    """It has the attributes of a `Record`, and works each out when it is first asked for."""

    @cached_property
    def predictor(self) -> Predictor:
        model, coding, has_intercept = self.model, self.dataset.coding, self.dataset.problem.intercept
        return Predictor(coding, model.family, model.columns, model.coef, model.intercept, has_intercept)

    def robust(self, kind: str) -> Self:
        other = super().robust(kind)
        vars(other).pop("reviewed_search", None)  # its notes go by the p-values
        return other

    def record(self) -> Record:
        baseline = self.statistics.baseline
        small = baseline is not None and len(baseline[0]) * len(self.model.columns) <= MOST_HAZARD_ERRORS
        errors = self.hazard_errors if small else None
        return Record(self.predictor, self.reviewed_search, self.statistics, self.path, errors)

    @cached_property
    def hazard_errors(self) -> Floats | None:
        family, problem, columns = self.model.family, self.dataset.problem, self.columns()
        if not isinstance(family, Cox) or self.statistics.covariance is None:
            return None
        means, parts = np.array(self.statistics.means), []
        for some in cuts(0, len(means), SMALL // len(problem.weights)):
            z = columns.columns(np.arange(len(means))[some]) - means[some, None]
            parts.append(family.hazard_errors(problem.y, problem.weights, self.eta, z))
        return np.vstack([parts[0][:1], *(part[1:] for part in parts)])

    def _selected(self, model: Model) -> list[Any]:
        return self.term_names(self.dataset.problem.terms.columns_of(model.terms))

    @cached_property
    def search(self) -> Search:
        model, selection, terms = self.model, self.selection, self.dataset.problem.terms
        used = self.dataset.used_rows
        return Search(
            selected=self._selected(model),
            units=[self.dataset.term_labels[term] for term in model.terms.tolist()],
            kept=self.term_names(terms.kept),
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
            gap=float(model.gap),
            constrained=bool(self.dataset.problem.constraints),
            shaped=self.dataset.problem.screening is not None,
            separated=bool(model.separated),
            summarised=self.dataset.problem.summarised,
            notes=(*self.dataset.notes, *selection.notes),
        )

    @cached_property
    def reviewed_search(self) -> Search:
        """With the notes that need the training rows."""
        with threads(self.settings.n_jobs):
            notes, collapsed = few_rows_notes(self, self.predictor), collapsed_terms(self)
        notes += [collapse_note(collapsed)] if collapsed else []
        return replace(self.search, notes=(*self.search.notes, *notes), wald_collapsed=bool(collapsed))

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
        table["gap"] = [model.gap for model in models]
        table["selected"] = pd.Series([self._selected(model) for model in models], dtype=object)
        return pd.DataFrame(table)

    def linear(self) -> tuple[Any, pd.Index]:
        return join_halves(self.eta) if self.dataset.is_complex else self.eta, self.index

    def residuals(self, kind: str) -> Any:
        """`kind` names the family's method."""
        problem, family = self.dataset.problem, self.model.family
        values = getattr(family, kind)(problem.y, problem.weights, self.eta)
        if kind != "resid_response" and not family.weights_are_counts:  # they divide the row's variance
            values = values * np.sqrt(problem.weights)
        return labelled(
            join_halves(values, 0) if self.dataset.is_complex else values, self.index, family.mean_labels
        )
