"""The summary's sentences on terms and levels that one or two rows decide."""

from typing import Any

import numpy as np

from l0reg.core.problem import Problem
from l0reg.estimation.influence import FEW_ROWS, LEVEL, Fragile, fragile_terms, observations
from l0reg.estimation.refit import restricted_to
from l0reg.estimation.training import Training
from l0reg.inputs.names import listed as quoted
from l0reg.results.predictor import Predictor
from l0reg.results.wald import Wald
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import listed


def few_rows_notes(training: Training, predictor: Predictor) -> list[str]:
    if training.dataset.is_complex or training.dataset.problem.summarised or not len(training.model.columns):
        return []
    problem = restricted_to(training.dataset.problem, training.model, training.columns())
    spans, copies = problem.terms.spans(), observations(problem)
    fragile = fragile_terms(training, problem, spans, copies)
    explained = {int(one.columns[0]) for one in fragile if len(one.columns) == 1}
    others = [own for own in spans if own[0] not in explained]
    notes = [_on_term(training, problem, copies, one) for one in fragile]
    return notes + _on_levels(training, problem, copies, predictor, others)


def _on_term(training: Training, problem: Problem, copies: Floats, fragile: Fragile) -> str:
    columns, rows = training.model.columns[fragile.columns], np.sort(fragile.rows)
    count, where = copies[rows].sum(), quoted(training.index[rows].tolist())
    if levels := training.dataset.coding.levels(columns):
        numbers = np.zeros((1, len(training.model.columns)))
        numbers[0, fragile.columns] = np.arange(1, len(levels))
        codes = np.unique(problem.design.times(numbers)[0, rows].round()).astype(np.intp)
        where += f", at the level {quoted([levels[code] for code in codes])}"
    return (
        f"The evidence for {listed(training.term_names(columns))} rests on "
        f"{_rows(count)} (index {where}): without {'it' if count == 1 else 'them'}, "
        f"the likelihood-ratio statistic falls from {fragile.statistic:.1f} to {fragile.remaining:.1f}."
    )


def _on_levels(
    training: Training, problem: Problem, copies: Floats, predictor: Predictor, spans: list[Ints]
) -> list[str]:
    """Dummies of so few rows that are significant or selected alone, and reference levels of so few."""
    coding, model, statistics = training.dataset.coding, training.model, training.statistics
    (mean,), (variance,) = problem.design.moments(copies[None] / copies.sum())
    counts = np.where(np.isclose(variance, mean * (1 - mean), 1e-9, 0), (mean * copies.sum()).round(), np.nan)
    significant = np.zeros(len(mean), bool)
    if statistics.covariance is not None:
        significant |= (Wald.of(predictor, statistics).pvalues[:, predictor.slopes] < LEVEL).any(axis=0)
    notes, rare = [], dict[int, list[Any]]()
    for own in spans:
        columns = model.columns[own]
        selected_alone = len(own) == 1 and own[0] not in problem.terms.kept
        for j in own[(counts[own] > 0) & (counts[own] <= FEW_ROWS) & (significant[own] | selected_alone)]:
            rare.setdefault(int(counts[j]), []).append(coding.column_names[model.columns[j]])
        left = copies.sum() - counts[own].sum()
        if (
            0 < left <= FEW_ROWS
            and (significant[own].any() or selected_alone)
            and (levels := coding.levels(columns))
        ):
            notes.append(
                f"The coefficients of {listed(training.term_names(columns))} are measured from the level "
                f"{quoted(levels[:1])}, which has only {_rows(left)}. relevel() chooses another reference."
            )
    return notes + [
        f"{'Each of ' if len(names) > 1 else ''}{listed(names, 5)} is estimated from only {_rows(count)}."
        for count, names in sorted(rare.items())
    ]


def _rows(count: float) -> str:
    return "one row" if count == 1 else "two rows"
