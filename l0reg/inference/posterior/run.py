"""From a fit to the posterior of its data."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from l0reg.estimation.clusters import design_effect
from l0reg.estimation.training import Training
from l0reg.exceptions import ConvergenceWarning, DataWarning, muted_warnings, warn
from l0reg.inference.posterior.average import Coefficients, Scatter, draw_scatter, posterior_mean
from l0reg.inference.posterior.dense import dense_part
from l0reg.inference.posterior.evidence import LEVEL, PURITY
from l0reg.inference.posterior.gathering import gather_evidence
from l0reg.inference.posterior.sampling import AGREEMENT, N_CHAINS, Sampler, Settings
from l0reg.inference.posterior.survey import NEGLECTED
from l0reg.inputs.by_term import term_numbers
from l0reg.inputs.coding import Dataset
from l0reg.options.checks import check_integer, check_number
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import listed
from l0reg.utils.parallel import threads

# One chain starts from a model of about this size, in case the criterion chose too few terms.
_MIDDLE_SIZE = 10
# The summary tells of terms outside the pool if their probabilities come to this.
_REMARKABLE = 0.05
# It warns of them only if there is a set of this level.
_AT_STAKE = 0.9


class PosteriorRun:
    """The chains' verdict on the terms. What only predictions need is worked out when they first need it."""

    def __init__(
        self, training: Training, draws: int | None, expected_size: float | None, prior_weights: Any = None
    ) -> None:
        _refuse_unsupported(training)
        self.training, options = training, training.settings
        if draws is not None:
            draws = check_integer("draws", draws, 2 * N_CHAINS)
        if expected_size is not None:
            expected_size = check_number("expected_size", expected_size, strict=True)
        candidates = getattr(options.criterion, "candidates", None)
        weights = None if prior_weights is None else _checked_weights(training.dataset, prior_weights)
        self.settings = Settings(expected_size, candidates, options.random_state, weights)
        problem = replace(
            training.dataset.problem, design=training.held.design(), family=training.model.family
        )
        with threads(options.n_jobs), progress.bar(options.progress, "Sampling", " draws"):
            self._sampler = Sampler(problem, _starts(training), self.settings)
            self._draws = self._sampler.run(draws)
            self.evidence = gather_evidence(self._sampler, self._draws)
        self.notes = self._review()

    def _review(self) -> list[str]:
        """Warn of what makes the probabilities doubtful, and return the same for the summary."""
        evidence, training, notes = self.evidence, self.training, []
        if evidence.disagreement > AGREEMENT:
            notes.append(
                f"The chains disagree: they put one term's probability {evidence.disagreement:.2f} apart, so "
                f"these probabilities are rough. Raise draws, which was {evidence.counts.sum():,}."
            )
            warn(ConvergenceWarning, notes[-1])
        sampler = self._sampler
        share = 0.0 if sampler.survey is None else sampler.survey.neglected(sampler.pool.terms)
        if share > NEGLECTED and evidence.credible_sets(_AT_STAKE, PURITY):
            notes.append(
                f"The chains had room for {len(sampler.pool.terms):,} terms, and others deserve about "
                f"{share:.0%} of a likely term's probability. Its set lacks them, and so holds less "
                "than it says. Thin out the near copies."
            )
            warn(DataWarning, notes[-1])
        elif max(evidence.outside, share) >= _REMARKABLE:
            notes.append(
                f"The chains chose among the likeliest {len(sampler.pool.terms):,} terms. The others have "
                f"rough probabilities, {evidence.outside:.2f} in all. With room for them, models would be a "
                "little larger, and a doubtful term's probability could differ."
            )
        if names := self._overshadowed():
            notes.append(
                "One effect dwarfs the noise. All terms share one prior variance, so beside it a modest term "
                f"looks less likely than it should ({listed(names)}). Put the dominant terms in keep."
            )
            warn(DataWarning, notes[-1])
        if training.dataset.problem.clusters is not None:
            effect = design_effect(training.dataset.problem, training.model.family, training.eta)
            notes.append("The posterior takes the rows as independent, and ignores their clusters.")
            if effect > 1:
                notes[-1] += (
                    f" Noise can look {effect:.2g} times as strong as it is; inference() allows for that."
                )
                warn(DataWarning, notes[-1])
        return notes

    def _overshadowed(self) -> list[Any]:
        """The names of clear terms that are in no set, because others have taught the prior their size."""
        if (ridge := self._sampler.dominant_ridge(self._draws)) is None:
            return []
        sets = self.evidence.credible_sets(LEVEL, PURITY)
        found = {term for own in sets for term in own.terms}
        clear = self._sampler.overshadowed(np.array([own.terms[0] for own in sets], np.intp), ridge)
        return [self.training.dataset.term_labels[term] for term in clear.tolist() if term not in found]

    @cached_property
    def average(self) -> tuple[Coefficients, Scatter, float]:
        """The mean coefficients, draws around them, and the weight of a ridge regression in that mean."""
        sampler, options = self._sampler, self.training.settings
        self.training.held.design()  # an error if the caller has overwritten it
        with threads(options.n_jobs), progress.bar(options.progress, "Averaging", " draws"), muted_warnings():
            mean = posterior_mean(sampler, self._draws)
            scatter = draw_scatter(sampler, self._draws, mean)
            dense = dense_part(
                sampler.problem, self.settings, np.flatnonzero(self.evidence.inclusion >= LEVEL)
            )
        mean = (mean if dense is None else mean.mixed(*dense)).scaled(sampler.noise)
        if not (mean.family.has_intercept or mean.family.has_profile):
            # Relative risks have no origin of their own. The mean row gets the fit's.
            fit, centre = self.training.model, sampler.problem.moments()[0]
            mean = replace(mean, intercept=fit.coef @ centre[fit.columns] - mean.coef @ centre[mean.columns])
        return mean, scatter, 0.0 if dense is None else dense[1]


def _refuse_unsupported(training: Training) -> None:
    problem = training.dataset.problem
    training.refuse_shapes("posterior()")
    if not problem.family.has_likelihood:
        raise ValueError(f"posterior() needs a likelihood, which the {problem.family.name} family lacks.")
    for name in ["complex data"] if training.dataset.is_complex else problem.constraints:
        raise ValueError(f"posterior() is not available with {name}.")


def _checked_weights(dataset: Dataset, given: Any) -> Floats | None:
    """None if all are equal. An array may have a number for each column of X, the kept ones too."""
    terms, labels = dataset.problem.terms, dataset.term_labels
    by_column = terms.all_single and np.shape(given) == (len(terms) + len(terms.kept),)
    if by_column and isinstance(given, np.ndarray | list):
        given = np.asarray(given)[terms.columns]
    weights = term_numbers(given, labels, "prior_weights")
    if len(negative := np.flatnonzero(weights < 0).tolist()):
        raise ValueError(
            f"prior_weights is negative for {listed([labels[j] for j in negative])}. Give odds, and not "
            "their logarithms."
        )
    if len(weights) and not weights.any():
        raise ValueError("prior_weights are all 0, which leaves no term.")
    return weights if (weights != weights[:1]).any() else None


def _starts(training: Training) -> list[Ints]:
    """The fit's own model, the empty one, the largest of its path, and one in between."""
    selection, own = training.selection, training.model.terms
    middle = np.abs(selection.sizes - max(len(own) + 3, _MIDDLE_SIZE)).argmin()
    return [
        own,
        np.arange(0),
        *(selection.models[int(row)].terms for row in (selection.sizes.argmax(), middle)),
    ]
