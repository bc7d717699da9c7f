"""A posterior as plain data, in memory and in a file. docs/saving.md has the format."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from l0reg.families.cox import Cox
from l0reg.inference.posterior.average import Scatter
from l0reg.inference.posterior.baselines import Baselines, draw_baselines
from l0reg.inference.posterior.evidence import Evidence
from l0reg.inference.posterior.run import PosteriorRun
from l0reg.inputs.labels import expect, from_json, names_from_json, names_to_json, to_json
from l0reg.results import saving
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Ints


@dataclass(frozen=True)
class Facts:
    """What the summary says beside the probabilities."""

    labels: Any  # of the terms
    kept: list[Any]
    notes: list[str]
    response: str
    family: str
    event: str  # which way a positive effect points, where that needs saying
    nobs: int
    expected_size: float | None
    prior_weights: bool = False
    summarised: bool = False


@dataclass(frozen=True)
class Average:
    predictor: Predictor
    scatter: Scatter
    dense_weight: float
    mean_row: float | None = None  # a Cox model's linear predictor at the training means


@dataclass(frozen=True)
class PosteriorRecord:
    evidence: Evidence
    facts: Facts
    average: Average
    baselines: Baselines | None = None  # of a Cox model


class LivePosterior:
    """It has the attributes of a `PosteriorRecord`, and the training rows."""

    def __init__(self, run: PosteriorRun) -> None:
        self.run, self.evidence, dataset = run, run.evidence, run.training.dataset
        problem = dataset.problem
        self.facts = Facts(
            dataset.term_labels,
            run.training.term_names(problem.terms.kept),
            [*dataset.notes, *run.notes],
            dataset.coding.response_name,
            problem.family.name,
            problem.family.describe().get("Event", ""),
            problem.nobs,
            run.settings.expected_size,
            run.settings.prior_weights is not None,
            problem.summarised,
        )

    @cached_property
    def average(self) -> Average:
        (mean, scatter, weight), dataset = self.run.average, self.run.training.dataset
        fitted = mean.family, mean.columns, mean.coef, mean.intercept
        problem, mean_row = dataset.problem, None
        if problem.family.takes_survival:
            mean_row = (mean.intercept + mean.coef @ problem.moments()[0][mean.columns]).item()
        return Average(Predictor(dataset.coding, *fitted, problem.intercept), scatter, weight, mean_row)

    @cached_property
    def baselines(self) -> Baselines | None:
        (mean, scatter, weight), training = self.run.average, self.run.training
        if not isinstance(mean.family, Cox):
            return None
        problem = replace(training.dataset.problem, design=training.held.design())
        return draw_baselines(problem, mean.family, mean.linear(problem), scatter, 1 - weight)

    def record(self) -> PosteriorRecord:
        return PosteriorRecord(self.evidence, self.facts, self.average, self.baselines)


def to_state(record: PosteriorRecord) -> dict[str, Any]:
    evidence, facts, scatter = record.evidence, record.facts, record.average.scatter
    coef, upper = scatter.coef.tocoo(), np.triu_indices(len(evidence.members), 1)
    return saving.predictor_state(saving.POSTERIOR_FORMAT, record.average.predictor) | {
        "search": {
            **{field.name: to_json(getattr(facts, field.name)) for field in fields(facts)[1:]},
            "labels": names_to_json(facts.labels),
        },
        "statistics": {
            "inclusion": evidence.inclusion.tolist(),
            "subsets": [list(subset) for subset in evidence.subsets],
            "counts": evidence.counts.tolist(),
            "members": evidence.members,
            "correlations": evidence.correlations[upper].tolist(),
            "effects": [list(evidence.effects), list(evidence.effects.values())],
            **{name: getattr(evidence, name) for name in ("disagreement", "outside", "smooth")},
        },
        "path": {
            "dense_weight": record.average.dense_weight,
            "mean_row": record.average.mean_row,
            "columns": scatter.columns.tolist(),
            "entries": [coef.row.tolist(), coef.col.tolist(), coef.data.tolist()],
            **{name: getattr(scatter, name).tolist() for name in ("intercepts", "profiles", "dispersions")},
            "baselines": None if record.baselines is None else saving.plain_numbers(vars(record.baselines)),
        },
    }


def from_state(state: Any, functions: Any) -> PosteriorRecord:
    predictor = saving.restore_predictor(state, functions)
    with saving.reporting_damage():
        about = state["search"]
        facts = Facts(
            names_from_json(about["labels"]),
            from_json(expect(about["kept"], list)),
            [expect(note, str) for note in expect(about["notes"], list)],
            **saving.plain_fields(Facts, about),
        )
        average = Average(
            predictor, _scatter(state["path"], predictor), **saving.plain_fields(Average, state["path"])
        )
        evidence = _evidence(state["statistics"], len(facts.labels))
        return PosteriorRecord(evidence, facts, average, _baselines(state["path"].get("baselines")))


def _baselines(data: Any) -> Baselines | None:
    if data is None:
        return None
    steps, ends = saving.baseline_from(data["steps"]), saving.array(data["follow_up"], len(data["follow_up"]))
    pairs = max(len(data["log_hazards"]) // 2, 1)
    return Baselines(steps, saving.array(data["log_hazards"], 2 * pairs, len(steps[0])), tuple(ends.tolist()))


def _positions(data: Any, count: int) -> Ints:
    if not all(type(position) is int and 0 <= position < count for position in expect(data, list)):
        raise ValueError("a position is out of range")
    return np.array(data, np.intp)


def _evidence(data: Any, n_terms: int) -> Evidence:
    subsets = [tuple(_positions(subset, n_terms).tolist()) for subset in expect(data["subsets"], list)]
    members = [_positions(copies, n_terms).tolist() for copies in expect(data["members"], list)]
    counts, (terms, effects) = _positions(data["counts"], 2**40), data["effects"]
    if len(counts) != len(subsets) or not counts.sum():
        raise ValueError("its draws and their counts do not agree")
    upper = saving.array(data["correlations"], len(members) * (len(members) - 1) // 2)
    correlations = np.eye(len(members)) / 2
    correlations[np.triu_indices(len(members), 1)] = upper
    return Evidence(
        saving.array(data["inclusion"], n_terms),
        subsets,
        counts,
        members,
        correlations + correlations.T,
        dict(
            zip(_positions(terms, n_terms).tolist(), saving.array(effects, len(terms)).tolist(), strict=True)
        ),
        expect(data["disagreement"], float),
        expect(data.get("outside", 0.0), float),
        expect(data.get("smooth", False), bool),
    )


def _scatter(data: Any, predictor: Predictor) -> Scatter:
    from scipy import sparse

    count, m, (rows, places, values) = len(data["dispersions"]), len(predictor.coef), data["entries"]
    columns = _positions(data["columns"], len(predictor.coding.column_names))
    if not (count and np.isin(columns, predictor.columns).all()):
        raise ValueError("its draws do not belong to its model")
    where = _positions(rows, count * m), _positions(places, len(columns))
    return Scatter(
        columns,
        sparse.csr_array((saving.array(values, len(rows)), where), shape=(count * m, len(columns))),
        saving.array(data["intercepts"], count, m),
        saving.array(data["profiles"], count, len(predictor.family.profile)),
        saving.array(data["dispersions"], count, *([m] if np.ndim(data["dispersions"]) > 1 else [])),
    )
