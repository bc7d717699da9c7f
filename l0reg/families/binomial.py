"""The binomial and quasi-binomial families: two classes, proportions, or successes out of trials."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family
from l0reg.families.classes import TwoClasses
from l0reg.families.quasi import Quasi, clear_overdispersion
from l0reg.families.refits import fit_glm
from l0reg.families.response import are_whole, as_numbers, only_part, parts_of, require, subject
from l0reg.families.rowwise import BinomialLoss, CloglogLoss, LogitLoss, ProbitLoss
from l0reg.utils.arrays import Floats, Ints

# Proportions are often stored rounded, so one times its trials may miss the count by this much.
_ROUNDED_COUNT = 0.01
# The p-value of Pearson's statistic below which tests allow for overdispersion.
_OVERDISPERSION_P = 0.05


class Link(NamedTuple):
    kernel: type[BinomialLoss]
    lipschitz: float  # the largest curvature of one trial's loss
    of_mean: Callable[[Any], Any]
    mean: Callable[[Floats], Floats]
    in_statsmodels: str
    ratio_name: str | None


def _special(name: str) -> Callable[[Any], Any]:
    """A function of scipy.special, which is slow to import, looked up when it is first called."""
    return lambda values: getattr(scipy.special, name)(values)


LINKS = {
    "logit": Link(LogitLoss, 0.25, _special("logit"), _special("expit"), "Logit", "odds ratio"),
    "probit": Link(ProbitLoss, 1.0, _special("ndtri"), _special("ndtr"), "Probit", None),
    "cloglog": Link(
        CloglogLoss,
        math.inf,
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 10))),
        "CLogLog",
        "hazard ratio",
    ),
}


@dataclass(frozen=True)
class Binomial(TwoClasses):
    """`y` is the proportion of events; in the form "trials" it is n x 2, with the trials beside it."""

    name = "binomial"
    takes_proportions = True
    takes_log_offset = True
    if_overdispersed: ClassVar[tuple[str, ...]] = ("quasibinomial",)

    link: str = "logit"
    form: str = "classes"  # or "proportions", or "trials"

    def __post_init__(self) -> None:
        if self.link not in LINKS or self.form not in ("classes", "proportions", "trials"):
            raise ValueError(f"The binomial family has no link {self.link!r} with the form {self.form!r}.")

    @property
    def weights_are_counts(self) -> bool:
        return self.form != "proportions"

    @property
    def _trials_are_observations(self) -> bool:
        """Whether rows hold independent trials. Under a free dispersion, a row is one observation."""
        return self.form != "classes" and not self.has_dispersion

    @property
    def curvature_radius(self) -> float:
        return 1.0 if self.link == "logit" else 0.0

    @property
    def ratio_name(self) -> str | None:
        return LINKS[self.link].ratio_name

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.levels if self.form == "classes" else ()

    @property
    def weights_note(self) -> str:
        trials = "The weights are taken as the numbers of trials behind the proportions."
        return super().weights_note if self.weights_are_counts else trials

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        parts = parts_of(response)
        if len(parts) == 2:
            family = replace(self, form="trials")
        elif len(parts) == 1:
            family = replace(self, form="classes")._with_levels(parts[0], weights)
            if not _are_proportions(family.levels):
                family._check_levels(parts[0], weights)
                return family
            family = replace(self, form="proportions")
        else:
            raise ValueError(
                "The binomial family takes a response of one column, or of two (successes, failures), "
                f"not {len(parts)}."
            )
        failures, successes = family.outcomes(family.read(response), weights).T
        if not (successes.any() and failures.any()):
            raise ValueError(f"{subject(parts[0])} has only one class: all successes, or all failures.")
        are_counts = are_whole(successes, _ROUNDED_COUNT)
        if family.form == "proportions" and not (self.has_dispersion or are_counts):
            warn(
                DataWarning,
                f"{subject(parts[0])} holds proportions, and each counts as one trial for each unit of "
                "weight. Give the trials, as cbind(successes, failures) or as weights.",
            )
        return family

    def read(self, response: Any) -> Floats:
        if self.form == "classes":
            return super().read(response)
        if self.form == "proportions":
            part = only_part(response, self.name)
            y = as_numbers(part, self.name)
            require(part, y, (y >= 0) & (y <= 1), "a proportion lies between 0 and 1")
            return y
        parts = parts_of(response)
        if len(parts) != 2:
            raise ValueError(f"The response needs two columns (successes, failures), not {len(parts)}.")
        counts = [as_numbers(part, self.name) for part in parts]
        for part, count in zip(parts, counts, strict=True):
            require(part, count, count >= 0, "successes and failures cannot be negative")
        trials = counts[0] + counts[1]
        return np.column_stack([counts[0] / np.where(trials > 0, trials, 1), trials])

    def _split(self, y: Floats) -> tuple[Floats, Any]:
        """Each row's proportion of events, and its trials."""
        return (y[:, 0], y[:, 1]) if self.form == "trials" else (y, 1.0)

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> BinomialLoss:
        proportion, trials = self._split(y)
        link = LINKS[self.link]
        most_trials = max(trials[weights > 0].max(), 1) if self.form == "trials" else 1
        share = weights * (trials / weights.sum())
        return link.kernel(proportion, share, offset, link.lipschitz * most_trials)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        proportion, trials = self._split(y)
        counts = weights * trials
        total = counts.sum() or 1.0
        mean = min(max(counts @ proportion / total, 1e-10), 1 - 1e-10)
        return LINKS[self.link].of_mean(mean) - offset @ counts / total

    def sample_size(self, y: Floats, weights: Floats) -> float:
        return self.n_observations(weights * (y[:, 1] > 0) if self.form == "trials" else weights)

    def fold_classes(self, y: Floats) -> Ints:
        return np.round(self.observed(y)).astype(np.intp)

    def outcomes(self, y: Floats, weights: Floats) -> Floats:
        proportion, trials = self._split(y)
        return super().outcomes(proportion, weights * trials)

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        if not self._trials_are_observations:
            return super().counts(y, weights)
        outcomes = self.outcomes(y, weights)
        return np.round(outcomes) if are_whole(outcomes, _ROUNDED_COUNT) else None

    def from_counts(self, y: Floats, weights: Floats, counts: Floats) -> tuple[Floats, Floats]:
        if not self._trials_are_observations:
            return super().from_counts(y, weights, counts)
        taken = counts.sum(axis=1)
        proportion = counts[:, 1] / np.maximum(taken, 1)
        if self.form == "proportions":
            return proportion, taken
        # The weight shrinks and the trials stay, so that a penalty means the same as on all the rows.
        return np.column_stack([proportion, y[:, 1]]), taken / np.where(y[:, 1] > 0, y[:, 1], 1)

    def class_totals(self, y: Floats, weights: Floats) -> Floats:
        return self.outcomes(y, weights).sum(axis=0)

    def boundary(self) -> float:
        return LINKS[self.link].of_mean(0.5)

    def _score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        counts = share * self._split(y)[1]
        return super()._score(metric, y, counts / (counts.sum() or 1), eta)

    def describe(self) -> dict[str, str]:
        events = {"trials": "the first column, out of the sum of both", "proportions": "a proportion"}
        event = super().describe() if self.form == "classes" else {"Event": events[self.form]}
        return {"Link": self.link} | event

    def mean(self, eta: Floats) -> Floats:
        return LINKS[self.link].mean(eta[0])

    def eta_of(self, mean: Floats) -> Floats:
        return LINKS[self.link].of_mean(np.clip(mean, 1e-15, 1 - 1e-15))[None]

    def observed(self, y: Floats) -> Floats:
        return self._split(y)[0]

    def resid_response(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self._split(y)[1] * super().resid_response(y, weights, eta)

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self._split(y)[1] * super()._variance(y, weights, eta)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self._split(y)[1] * super().unit_deviances(y, weights, eta)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        proportion, trials = self._split(y)
        hits, misses = trials * proportion, trials * (1 - proportion)
        log_gamma, xlogy = scipy.special.gammaln, scipy.special.xlogy
        log_choices = log_gamma(trials + 1) - log_gamma(hits + 1) - log_gamma(misses + 1)
        saturated = log_choices + xlogy(hits, proportion) + xlogy(misses, 1 - proportion)
        return float(weights @ saturated - self.deviance(y, weights, eta) / 2)

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        # The curvature is linear in y, so at y = mu it is the expected one, which R and statsmodels use.
        expected = np.column_stack([self.mean(eta), y[:, 1]]) if self.form == "trials" else self.mean(eta)
        return super().working_weights(expected, weights, eta)

    def overdispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float | None:
        """As `Poisson.overdispersion`, from the rows of several trials, each divided by its variance + 1."""
        if self.form == "classes":
            return None
        proportion, trials = self._split(y) if self.form == "trials" else (y, weights)
        copies = weights * (trials > 0) if self.form == "trials" else np.sign(weights)
        n, rows = float(copies.sum()), (trials > 1) & (weights > 0)
        mean, trials, copies = self.mean(eta[:, rows]), trials[rows], copies[rows]
        variance = trials * mean * (1 - mean)
        if n - df < 5 or not variance.any():
            return None
        inflation, weight = n / (n - df), copies / (variance + 1)
        excess = weight @ (inflation * (trials * (proportion[rows] - mean)) ** 2 - variance)
        spread = weight**2 @ (variance * (2 * variance + 1 - 6 * mean * (1 - mean)))
        return clear_overdispersion(excess, weight @ variance, inflation * spread)

    def tested_as(self, y: Floats, weights: Floats) -> tuple[Family, Floats, Floats]:
        """Tests count observations by the weights, so the trials move into them."""
        if self.form != "trials" or not self._trials_are_observations:
            return self, y, weights
        return replace(self, form="proportions"), y[:, 0].copy(), weights * y[:, 1]

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        """Pearson's dispersion, if it is significantly above 1, so that it does not pass for evidence."""
        residual_df = np.count_nonzero(weights) - df
        if self._trials_are_observations and residual_df > 0:
            pearson = float(weights @ self.resid_pearson(y, weights, eta) ** 2)
            if scipy.special.chdtrc(residual_df, pearson) < _OVERDISPERSION_P:
                return pearson / residual_df, float(residual_df)
        return super().test_dispersion(y, weights, eta, df)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        """One trial for each row."""
        return (rng.random(eta.shape[1]) < self.mean(eta)).astype(float)

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.genmod import families

        family = families.Binomial(getattr(families.links, LINKS[self.link].in_statsmodels)())
        if self.form != "trials":
            return fit_glm(family, pd.Series(y, exog.index, name=name), weights, offset, exog, self, start)
        rows = y[:, 1] > 0
        proportion, trials = y[rows].T
        counts = {"successes": proportion * trials, "failures": (1 - proportion) * trials}
        offset = None if offset is None else offset[rows]
        endog = pd.DataFrame(counts, exog.index[rows])
        return fit_glm(family, endog, weights[rows], offset, exog[rows], self, start)


@dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):
    """A row of trials is one observation: its trials share whatever makes it overdispersed."""

    name = "quasibinomial"

    def n_observations(self, weights: Floats) -> float:
        return float(weights.sum() if self.weights_are_counts else np.count_nonzero(weights))


def _are_proportions(levels: tuple[Any, ...]) -> bool:
    in_range = all(isinstance(level, int | float) and 0 <= level <= 1 for level in levels)
    return in_range and any(0 < level < 1 for level in levels)
