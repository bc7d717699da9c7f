"""The two sources of an `L0Results`: a `LiveRecord` has the training rows, and a `Record` is plain data.

Pickles name `Record`, `Search` and `Statistics` by this module. A new field needs a default, which is what
files and pickles written without it will have.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.core.model import Model
from l0reg.design.base import cuts
from l0reg.estimation.hypotheses import collapsed_terms
from l0reg.estimation.influence import few_rows_notes
from l0reg.estimation.statistics import Statistics
from l0reg.estimation.training import SMALL, Training
from l0reg.families.cox import Cox
from l0reg.inputs.complex import join_halves
from l0reg.results.intervals import Wald
from l0reg.results.layout import probability
from l0reg.results.predictor import Predictor, labelled
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import listed
from l0reg.utils.parallel import threads

#: A file holds the intervals of survival curves while event times by columns come to no more than this.
MAX_HAZARD_ERRORS = 10**6


@dataclass(frozen=True)
class Search:
    """How the model was found."""

    selected: list[Any]
    units: list[Any]  # the same, with a group's name in place of its members
    kept: list[Any]
    size: int
    n_candidates: int
    n_models: int
    row: int  # of the path
    rows_dropped: int
    penalty: str
    solver: str
    criterion: str
    chosen: bool  # by the criterion, and not by `at`
    alpha: float | None
    ridge: float
    converged: bool
    n_iter: int
    optimal: bool
    separated: bool
    notes: tuple[str, ...]
    gap: float = math.nan
    constrained: bool = False  # by bounds, penalty factors or hierarchy
    wald_collapsed: bool = False  # one of `notes` says where
    shaped: bool = False  # the terms are pieces, and `n_candidates` those that were left after the screen
    summarised: bool = False  # fitted to summary statistics


@dataclass(frozen=True)
class Record:
    """All that `predict` and `summary` need, with no training rows."""

    predictor: Predictor
    search: Search
    statistics: Statistics
    path: pd.DataFrame
    #: `Cox.hazard_errors`, of the model's columns less their means.
    hazard_errors: Floats | None = None

    def completed(self) -> "Record":
        """Fill in the gaps to optimality, which older releases did not store. A proof implies a gap of 0."""
        if "gap" in self.path:
            return self
        path, gap = self.path.copy(), 0.0 if self.search.optimal else math.nan
        path.insert(len(path.columns) - 1, "gap", math.nan)
        path.loc[self.search.row, "gap"] = gap
        return replace(self, search=replace(self.search, gap=gap), path=path)


class LiveRecord(Training):
    """A model with its training rows. It has the attributes of a `Record`, and computes each on first use."""

    @cached_property
    def predictor(self) -> Predictor:
        model, coding, has_intercept = self.model, self.dataset.coding, self.dataset.problem.intercept
        return Predictor(coding, model.family, model.columns, model.coef, model.intercept, has_intercept)

    def robust(self, kind: str) -> Self:
        other = super().robust(kind)
        vars(other).pop("search_with_diagnostics", None)  # its notes depend on the p-values
        return other

    def record(self) -> Record:
        baseline = self.statistics.baseline
        small = baseline is not None and len(baseline[0]) * len(self.model.columns) <= MAX_HAZARD_ERRORS
        errors = self.hazard_errors if small else None
        return Record(self.predictor, self.search_with_diagnostics, self.statistics, self.path, errors)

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
    def search_with_diagnostics(self) -> Search:
        """`search`, with the notes on influential rows and on Wald's test. They may cost some refits."""
        with threads(self.settings.n_jobs):
            pvalues = None
            if self.statistics.covariance is not None:
                pvalues = Wald(self.predictor, self.statistics).pvalues[:, self.predictor.slopes]
            notes, collapsed = few_rows_notes(self, pvalues), collapsed_terms(self)
        if collapsed:
            worst = min(collapsed, key=lambda label: collapsed[label][1] / collapsed[label][0])
            wald, ratio = map(probability, collapsed[worst])
            notes.append(
                f"The p-values above understate the evidence for {listed(list(collapsed), 5)}: the responses "
                f"are nearly separated, and there Wald's test and its intervals fail. For {listed([worst])} "
                f"it gives {wald}, where the likelihood ratio gives {ratio}. Use drop1()."
            )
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
        values = join_halves(values, 0) if self.dataset.is_complex else values
        return labelled(values, self.index, family.mean_labels)
