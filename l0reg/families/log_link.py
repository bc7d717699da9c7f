"""What the families share whose mean is exp(eta)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from l0reg.families.glm import RowFamily
from l0reg.families.log_losses import PoissonLoss
from l0reg.families.recession import Recession
from l0reg.families.response import as_numbers, only_part, require, subject
from l0reg.families.stirling import remainder
from l0reg.utils.arrays import Bools, Floats

# NumPy draws no Poisson count above about 1e18, and long before that the normal law is as good.
_LARGEST_DRAWN_MEAN = 1e15


def exponential(eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def draw_counts(rng: np.random.Generator, mean: Floats) -> Floats:
    ordinary = mean < _LARGEST_DRAWN_MEAN
    counts = rng.poisson(np.where(ordinary, mean, 0))
    spread = rng.normal(size=mean.shape) / np.sqrt(np.maximum(mean, 1)) if not ordinary.all() else 0
    return np.where(ordinary, counts, mean * (1 + spread))


def log_mean_exp(values: Floats, weights: Floats) -> float:
    rows = weights > 0
    values, largest = values[rows], values[rows].max()
    return float(largest + math.log(weights[rows] @ np.exp(values - largest) / weights.sum()))


@dataclass(frozen=True)
class LogLink(RowFamily):
    takes_negatives = False
    takes_log_offset = True
    exponential_mean = True

    @property
    def weights_note(self) -> str:
        return "The weights are taken as frequencies, not as exposures: a weight of 2 is the row twice."

    @property
    def newton_reach(self) -> float:
        return 1.0  # no row's third derivative exceeds its second

    @property
    def ratio_name(self) -> str:
        return "mean ratio" if self.takes_amounts else "rate ratio"

    def offset_misfit(self, y: Floats, weights: Floats, offset: Floats) -> float:
        """Poisson's deviance serves every family here, since it has no dispersion to absorb the error."""
        eta = offset + math.log(weights @ y / weights.sum()) - log_mean_exp(offset[0], weights)
        return PoissonLoss(y, weights, eta).value_at(0 * eta)

    def describe(self) -> dict[str, str]:
        return {"Link": "log"}

    def mean(self, eta: Floats) -> Floats:
        return exponential(eta[0])

    def eta_of(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, 1e-300))[None]


@dataclass(frozen=True)
class Counts(LogLink):
    """Counts, or amounts that may be zero."""

    def learn(self, response: Any, weights: Floats) -> Self:
        if not weights @ self.read(response) > 0:
            part = only_part(response, self.name)
            raise ValueError(f"{subject(part)} is zero in every row, so no {self.name} fit exists.")
        return self

    def read(self, response: Any) -> Floats:
        part = only_part(response, self.name)
        y = as_numbers(part, self.name)
        require(part, y, y >= 0, f"a response of the {self.name} family cannot be negative")
        return y

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        mean = weights @ y / weights.sum() or 1e-10
        return np.array([math.log(mean) - log_mean_exp(offset[0], weights)])

    def events(self, y: Floats) -> Bools:
        return y > 0

    def recession(self, y: Floats, weights: Floats) -> Recession | None:
        return Recession.of_rows(-1.0 * (y == 0), weights) if weights @ (y == 0) else None

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        # A true term that the screen missed shows as overdispersion, which must not pass for evidence.
        return max(float(self.dispersion(y, weights, eta, df)[0, 0]), 1.0), self.n_observations(weights) - df

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        """Poisson's, given this family's deviance."""
        rows = y > 0
        saturated = -remainder(y[rows]) - 0.5 * np.log(2 * np.pi * y[rows])
        return float(weights[rows] @ saturated - self.deviance(y, weights, eta) / 2)


@dataclass(frozen=True)
class Rates(Counts):
    """With `exposures`, `y` is a rate, and its weight is the exposure that it was measured over."""

    exposures: bool = False

    @property
    def weights_are_counts(self) -> bool:
        return not self.exposures

    @property
    def weights_note(self) -> str:
        rates = "The response is taken as a rate, and each weight as the exposure of one observation."
        return rates if self.exposures else super().weights_note

    def n_observations(self, weights: Floats) -> float:
        return float(np.count_nonzero(weights) if self.exposures else weights.sum())
