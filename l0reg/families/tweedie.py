"""The Tweedie family: amounts that are zero or positive, such as the sum of a year's insurance claims."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from l0reg.families.log_link import Rates, draw_counts, exponential, stirling_error
from l0reg.families.quasi import Quasi
from l0reg.families.response import are_whole
from l0reg.families.rowwise import TweedieLoss
from l0reg.utils.arrays import Floats

# The terms of the density's series that are summed on either side of the largest.
_SERIES_TERMS = 40


@dataclass(frozen=True)
class Tweedie(Quasi, Rates):
    """A Poisson number of gamma amounts. The variance is the dispersion times mean ** power.

    Weights that are not whole numbers are exposures, which divide the variance.
    """

    name = "tweedie"
    takes_amounts = True

    power: float = 1.5

    def __post_init__(self) -> None:
        if not 1 < self.power < 2:
            raise ValueError(
                f"The Tweedie family needs a var_power between 1 and 2, not {self.power:g}. "
                "For 1 use family='quasipoisson', and for 2 family='gamma'."
            )

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        return replace(super()._learn_coding(response, weights), exposures=not are_whole(weights))

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> TweedieLoss:
        return TweedieLoss(y, weights / weights.sum(), offset, self.power)

    def describe(self) -> dict[str, str]:
        return super().describe() | {"Variance power": f"{self.power:g}"}

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return exponential(self.power * eta[0])

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return weights * exponential((2 - self.power) * eta[0])

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        dispersion = float(self.dispersion(y, weights, eta, df)[0, 0])
        if not 0 < dispersion < math.inf:
            return math.inf if dispersion == 0 else math.nan
        rows = (y > 0) & (weights > 0)
        exposure = weights[rows] if self.exposures else 1.0
        saturated = (weights[rows] / exposure) @ self._log_density_at_mean(y[rows], dispersion / exposure)
        return float(saturated - self.deviance(y, weights, eta) / (2 * dispersion))

    def _log_density_at_mean(self, y: Floats, dispersion: Any) -> Floats:
        """A series in the number of amounts. Where many terms matter, every `stride`-th stands for all.

        Dunn and Smyth, "Series evaluation of Tweedie exponential dispersion model densities".
        """
        shape, rate = self._gamma_shape, y ** (2 - self.power) / (dispersion * (2 - self.power))
        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2), 1)
        total = np.full(len(y), -np.inf)
        for place in range(-_SERIES_TERMS, _SERIES_TERMS + 1):
            count = np.round(rate) + place * stride
            j = np.maximum(count, 1)
            # The Poisson and the gamma density in Stirling's form, which does not cancel at a large rate.
            distance = j * np.log1p((j - rate) / rate) - (j - rate)
            term = -(1 + shape) * distance - stirling_error(j) - stirling_error(j * shape)
            total = np.logaddexp(total, np.where(count >= 1, term, -np.inf))
        return total + np.log(stride * math.sqrt(shape) / (2 * math.pi * y))

    @property
    def _gamma_shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        dispersion = np.maximum(dispersion, 1e-100)
        count = draw_counts(rng, exponential((2 - self.power) * eta[0]) / (dispersion * (2 - self.power)))
        unit = dispersion * (self.power - 1) * exponential((self.power - 1) * eta[0])
        return unit * rng.standard_gamma(count * self._gamma_shape)

    def _in_statsmodels(self, families: Any) -> Any:
        return families.Tweedie(var_power=self.power)
