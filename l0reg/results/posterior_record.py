"""The two sources of a `Posterior`, as `record` has them for a fit. Pickles name this module."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from l0reg.families.cox import Cox
from l0reg.inference.posterior.average import Baselines, Scatter, draw_baselines
from l0reg.inference.posterior.evidence import Evidence
from l0reg.inference.posterior.run import PosteriorRun
from l0reg.results.predictor import Predictor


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
    predictor: Predictor  # with the mean coefficients
    scatter: Scatter
    dense_weight: float  # of the ridge regression on all the terms that is mixed into the mean
    mean_row: float | None = None  # a Cox model's linear predictor at the training means


@dataclass(frozen=True)
class PosteriorRecord:
    evidence: Evidence
    facts: Facts
    average: Average
    baselines: Baselines | None = None  # of a Cox model

    @property
    def predictor(self) -> Predictor:
        return self.average.predictor


class LivePosterior:
    """A posterior with its training rows. It has the attributes of a `PosteriorRecord`."""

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
