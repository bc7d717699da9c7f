"""Random responses of each family, given the linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from l0reg.families.tweedie import Tweedie
from l0reg.utils.arrays import Floats

CONTINUOUS = ("gaussian", "huber")
CLASSES = ("binomial", "squared_hinge", "multinomial", "ordinal")
DISPERSED = ("gamma", "negbin", "tweedie")
FAMILIES = (*CONTINUOUS, *CLASSES, *DISPERSED, "poisson", "cox")
LARGEST_LOG_MEAN = 35  # counts beyond e^35 are no longer exact in float64


@dataclass(frozen=True)
class Responses:
    family: str
    noise: float | Floats  # one for each response
    separable: bool
    dispersion: float
    censoring_rate: float
    cuts: tuple[float, ...] = (0.0,)  # where the latent score passes from one ordered class to the next

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        if self.family == "huber":
            # A t variate with 3 degrees of freedom has a variance of 3.
            return eta + self.noise * rng.standard_t(3, eta.shape) / np.sqrt(3)
        eta = eta + self.noise * rng.standard_normal(eta.shape)
        if self.family == "gaussian":
            return eta
        if self.family == "multinomial":
            # The largest of eta plus Gumbel noise has the softmax probabilities.
            return (eta if self.separable else eta + rng.gumbel(size=eta.shape)).argmax(axis=1).astype(float)
        if self.family in CLASSES:
            latent = eta if self.separable else eta + rng.logistic(size=eta.shape)
            return np.searchsorted(self.cuts, latent).astype(float)
        if np.abs(eta).max() > LARGEST_LOG_MEAN:
            raise ValueError(
                f"The linear predictor reaches {np.abs(eta).max():.0f}, which is too large for the log "
                f"link of family={self.family!r}. Use a smaller coef."
            )
        mean = np.exp(eta)
        if self.family == "cox":
            event = rng.standard_exponential(len(eta)) / mean
            if not self.censoring_rate:
                return np.column_stack([event, np.ones(len(eta))])
            censor = rng.standard_exponential(len(eta)) / self.censoring_rate
            return np.column_stack([np.minimum(event, censor), event <= censor])
        if self.family == "tweedie":
            return Tweedie().sample(rng, eta[None], self.dispersion)
        if self.family != "poisson":
            mean = rng.gamma(1 / self.dispersion, mean * self.dispersion)
        return mean if self.family == "gamma" else rng.poisson(mean).astype(float)


def censoring_rate(share: float, mean: float, sd: float) -> float:
    """The rate of exponential censoring that hides `share` of the events, for normal log hazards."""
    from scipy.optimize import brentq

    if not share:
        return 0.0
    log_hazards = mean + sd * ndtri((np.arange(1000) + 0.5) / 1000)
    bounds = log_hazards[0] - 750, log_hazards[-1] + 750
    log_rate = brentq(lambda log_rate: expit(log_rate - log_hazards).mean() - share, *bounds)
    return float(np.exp(np.clip(log_rate, -700, 700)))
