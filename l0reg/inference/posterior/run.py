"""From a fit to the posterior of its data."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from l0reg.estimation.diagnostics import design_effect
from l0reg.estimation.training import Training
from l0reg.exceptions import ConvergenceWarning, DataWarning, muted_warnings, warn
from l0reg.inference.posterior.average import Coefficients, Scatter, draw_scatter, posterior_mean
from l0reg.inference.posterior.dense import dense_part
from l0reg.inference.posterior.evidence import LEVEL, PURITY, gather_evidence
from l0reg.inference.posterior.pool import MAX_NEGLECTED, log_bayes_factors
from l0reg.inference.posterior.prior import PriorSettings
from l0reg.inference.posterior.sampling import AGREEMENT, N_CHAINS, Sampler
from l0reg.inputs.coding import Dataset
from l0reg.inputs.terms import term_numbers
from l0reg.options.checks import check_integer, check_number
from l0reg.utils import progress
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import listed
from l0reg.utils.parallel import threads

# One chain starts from a model of about this size, in case the criterion chose too few terms.
_MIDDLE_SIZE = 10
# The summary tells of terms outside the pool if their probabilities come to this.
_MIN_OUTSIDE = 0.05
# It warns of them only if there is a set of this level.
_WARNING_LEVEL = 0.9
# A prior variance so many times the typical one costs each term a factor of its square root in odds.
_DOMINANT_VARIANCE = 25
# The warning of that names the terms that would otherwise have these odds.
_CLEAR_ODDS = 9


class PosteriorRun:
    """Samples the posterior, and keeps its `evidence` and `notes`. Predictions are prepared on demand."""

    def __init__(
        self, training: Training, draws: int | None, expected_size: float | None, prior_weights: Any = None
    ) -> None:
        self.training, options, problem = training, training.settings, training.dataset.problem
        training.refuse_shapes("posterior()")
        if not problem.family.has_likelihood:
            raise ValueError(f"posterior() needs a likelihood, which the {problem.family.name} family lacks.")
        for name in ["complex data"] if training.dataset.is_complex else problem.constraints:
            raise ValueError(f"posterior() is not available with {name}.")
        if draws is not None:
            draws = check_integer("draws", draws, 2 * N_CHAINS)
        if expected_size is not None:
            expected_size = check_number("expected_size", expected_size, strict=True)
        weights = None if prior_weights is None else _checked_weights(training.dataset, prior_weights)
        self.settings = PriorSettings(expected_size, getattr(options.criterion, "candidates", None), weights)
        problem = replace(problem, design=training.held.design(), family=training.model.family)

        # The chains start from the fit's own model, the empty one, the largest of its path, and one between.
        selection, selected = training.selection, training.model.terms
        middle = np.abs(selection.sizes - max(len(selected) + 3, _MIDDLE_SIZE)).argmin()
        starts = [selected, np.arange(0)]
        starts += [selection.models[int(row)].terms for row in (selection.sizes.argmax(), middle)]
        with threads(options.n_jobs), progress.bar(options.progress, "Sampling", " draws"):
            self._sampler = Sampler(problem, starts, self.settings, options.random_state)
            self._sampler.run(draws)
            self.evidence = gather_evidence(self._sampler)
        self.notes = self._review()

    def _review(self) -> list[str]:
        """Warn of what makes the probabilities doubtful, and return the same for the summary."""
        evidence, training, sampler, notes = self.evidence, self.training, self._sampler, []
        if evidence.disagreement > AGREEMENT:
            notes.append(
                f"The chains disagree: they put one term's probability {evidence.disagreement:.2f} apart, so "
                f"these probabilities are rough. Raise draws, which was {evidence.counts.sum():,}."
            )
            warn(ConvergenceWarning, notes[-1])
        share = 0.0 if sampler.screen is None else sampler.screen.neglected(sampler.pool.terms)
        if share > MAX_NEGLECTED and evidence.credible_sets(_WARNING_LEVEL, PURITY):
            notes.append(
                f"The chains had room for {len(sampler.pool.terms):,} terms, and others deserve about "
                f"{share:.0%} of a likely term's probability. Its set lacks them, and so holds less "
                "than it says. Thin out the near copies."
            )
            warn(DataWarning, notes[-1])
        elif max(evidence.outside, share) >= _MIN_OUTSIDE:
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
        """The terms that are in no set, but would be likely if others had not inflated the prior variance."""
        pool, prior, labels = self._sampler.pool, self._sampler.prior, self.training.dataset.term_labels
        ridge = np.median(prior.ridges[self._sampler.ridge_indices])
        if not ridge * _DOMINANT_VARIANCE < prior.typical_ridge:
            return []
        sets = [found.terms for found in self.evidence.credible_sets(LEVEL, PURITY)]
        signals, unexplained = np.array([terms[0] for terms in sets], np.intp), np.ones(len(labels))
        unexplained[pool.terms] = pool.unexplained(signals)
        model = pool.fitted(signals, 1e-12 * ridge)
        (log_odds,) = log_bayes_factors(pool.workspace, prior, [model], [prior.typical_ridge], unexplained)
        log_odds += np.diff(prior.log_subset)[min(len(signals), prior.max_size)]
        log_odds[[term for terms in sets for term in terms]] = -np.inf
        return [labels[term] for term in np.flatnonzero(log_odds > np.log(_CLEAR_ODDS)).tolist()]

    @cached_property
    def average(self) -> tuple[Coefficients, Scatter, float]:
        """The mean coefficients, draws around them, and the weight of a ridge regression in that mean."""
        sampler, options = self._sampler, self.training.settings
        self.training.held.design()  # an error if the caller has overwritten it
        with threads(options.n_jobs), progress.bar(options.progress, "Averaging", " draws"), muted_warnings():
            mean = posterior_mean(sampler)
            scatter = draw_scatter(sampler, mean)
            dense = dense_part(sampler, np.flatnonzero(self.evidence.inclusion >= LEVEL))
        mean = (mean if dense is None else mean.mixed(*dense)).scaled(sampler.noise)
        if not (mean.family.has_intercept or mean.family.has_profile):
            # Relative risks have no origin of their own. The mean row gets the fit's.
            fit, centre = self.training.model, sampler.problem.moments()[0]
            mean = replace(mean, intercept=fit.coef @ centre[fit.columns] - mean.coef @ centre[mean.columns])
        return mean, scatter, 0.0 if dense is None else dense[1]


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
