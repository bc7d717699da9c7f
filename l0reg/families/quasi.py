"""Families whose variance has a free dispersion, estimated from the Pearson residuals."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from l0reg.families.base import Family
from l0reg.families.glm import RowFamily
from l0reg.utils.arrays import Floats

# A dispersion below this share of the null model's is the rounding error of a perfect fit.
_PERFECT = 1e-14
# Overdispersion is worth a warning from this ratio, and this many standard errors.
_HARMLESS, _CLEAR = 1.15, 3.5


def clear_overdispersion(excess: Any, expected: Any, variance: Any) -> float | None:
    """The dispersion, if squared residuals are clearly in `excess` of their `expected` sum."""
    ratio = float(1 + excess / expected)
    return ratio if ratio > _HARMLESS and excess > _CLEAR * math.sqrt(variance) else None


@dataclass(frozen=True)
class Dispersed(RowFamily):
    """The dispersion is no part of the loss, but the criteria measure the deviance in its units.

    deviance / n would not do for it: where most responses are zero, that is far too small.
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
        """It errs low, since a large one would hide the signal that inflates it."""
        zeros = np.zeros((1, len(weights)))
        eta = zeros + self.start(y, weights, zeros)
        null = replace(self, scale=1.0, least_scale=1e-300, scaled_deviance=1.0).reestimate(
            y, weights, eta, 1
        )
        informative = max(self.n_observations(weights * (self.observed(y) > 0)), null.scaled_deviance)
        scale = null.scale * null.scaled_deviance / informative
        return replace(self, scale=scale, least_scale=_PERFECT * scale, scaled_deviance=informative)

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        rows = weights > 0
        y, weights, eta = y[rows], weights[rows], eta[:, rows]
        with np.errstate(over="ignore", invalid="ignore"):
            pearson = float(self.dispersion(y, weights, eta, df)[0, 0]) * max(
                1.0, self._tilt(y, weights, eta)
            )
        if not pearson < math.inf:  # no residual degrees of freedom, or a mean that overflows
            return self
        scale = max(pearson, self.least_scale)
        scaled = self.deviance(y, weights, eta) / scale
        if scale == self.least_scale or not 0 < scaled < math.inf:
            scaled = self.n_observations(weights)
        return replace(self, scale=scale, scaled_deviance=scaled)

    def _tilt(self, y: Floats, weights: Floats, eta: Floats) -> float:
        """Pearson's dispersion with each row weighed by its information, over the plain one.

        A noise column gains in proportion to the first. It is the larger if the variance grows faster with
        the mean than the family says.
        """
        squares, working = (
            weights * self.resid_pearson(y, weights, eta) ** 2,
            self.working_weights(y, weights, eta),
        )
        each = working / weights if self.n_observations(weights) == weights.sum() else working
        return float(each @ squares / squares.sum() * self.n_observations(weights) / working.sum())

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        """deviance / scale near the model that gave the scale. Further off, the scale follows suit."""
        ratio = deviance / self.scale / self.scaled_deviance
        return self.scaled_deviance * (1 + math.log(max(ratio, 1e-300)))

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        dispersion, spare = RowFamily.test_dispersion(self, y, weights, eta, df)
        return max(dispersion, self.scale), spare

    def tested_as(self, y: Floats, weights: Floats) -> tuple[Family, Floats, Floats]:
        return self, y, weights


@dataclass(frozen=True)
class Quasi(Dispersed):
    """A mean and a variance, and no distribution."""

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return math.nan

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        return RowFamily.sample(self, rng, eta)
