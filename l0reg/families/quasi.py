"""A free dispersion that is estimated from the Pearson residuals, and the test for overdispersion.

Wedderburn, "Quasi-likelihood functions, generalized linear models, and the Gauss-Newton method".
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from l0reg.families.base import Family
from l0reg.utils.arrays import Floats

# A dispersion below this share of the null model's is the rounding error of a perfect fit.
_PERFECT_FIT = 1e-14
# Overdispersion draws a warning above this ratio, if it is also this many standard errors above 1.
_WARNING_RATIO, _WARNING_Z = 1.15, 3.5


def clear_overdispersion(excess: Any, expected: Any, variance: Any) -> float | None:
    """1 + excess / expected, if a sum of squared residuals has a large and significant `excess`."""
    ratio = float(1 + excess / expected)
    return ratio if ratio > _WARNING_RATIO and excess > _WARNING_Z * math.sqrt(variance) else None


@dataclass(frozen=True)
class Quasi(Family):
    """Frees the dispersion of the family that follows it among the bases, which loses its distribution.

    The dispersion, `scale`, is no part of the loss, but the criteria measure the deviance in its units.
    deviance / n would be a poor estimate: where most responses are zero, it is far too small.
    """

    has_dispersion = True
    has_nuisance = True
    misfit_is_log_scale = True
    if_overdispersed: ClassVar[tuple[str, ...]] = ()

    scale: float = 1.0
    least_scale: float = 1e-300
    #: The deviance of the model that `scale` was estimated on, in units of `scale`.
    scaled_deviance: float = 1.0

    @property
    def nuisance(self) -> float:
        return self.scale

    @property
    def deviance_unit(self) -> float:
        return self.scale

    def with_first_estimate(self, y: Floats, weights: Floats) -> Self:
        """An estimate that errs low. Signal inflates the null model's dispersion, which would hide it."""
        zeros = np.zeros((1, len(weights)))
        fresh = replace(self, scale=1.0, least_scale=1e-300, scaled_deviance=1.0)
        null = fresh.reestimate(y, weights, zeros + self.start(y, weights, zeros), 1)
        informative = max(self.n_observations(weights * (self.observed(y) > 0)), null.scaled_deviance)
        scale = null.scale * null.scaled_deviance / informative
        return replace(self, scale=scale, least_scale=_PERFECT_FIT * scale, scaled_deviance=informative)

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        rows = weights > 0
        y, weights, eta = y[rows], weights[rows], eta[:, rows]
        n = self.n_observations(weights)
        with np.errstate(over="ignore", invalid="ignore"):
            # A noise column gains in proportion to the mean squared residual with each row weighted by its
            # information. That exceeds the plain mean if the variance grows faster than the family says.
            squares = weights * self.resid_pearson(y, weights, eta) ** 2
            working = self.working_weights(y, weights, eta)
            per_observation = working / weights if n == weights.sum() else working
            inflation = float(per_observation @ squares / squares.sum() * n / working.sum())
            pearson = float(self.dispersion(y, weights, eta, df)[0, 0]) * max(1.0, inflation)
        if not pearson < math.inf:  # no residual degrees of freedom, or a mean that overflows
            return self
        scale = max(pearson, self.least_scale)
        scaled = self.deviance(y, weights, eta) / scale
        if scale == self.least_scale or not 0 < scaled < math.inf:
            scaled = n
        return replace(self, scale=scale, scaled_deviance=scaled)

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        """About deviance / scale near the model that gave the scale, and logarithmic far from it."""
        ratio = deviance / self.scale / self.scaled_deviance
        return self.scaled_deviance * (1 + math.log(max(ratio, 1e-300)))

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        dispersion, residual_df = super().test_dispersion(y, weights, eta, df)
        return max(dispersion, self.scale), residual_df

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return math.nan

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        return Family.sample(self, rng, eta)  # which refuses
