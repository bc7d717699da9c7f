"""What the Poisson, negative binomial, gamma and Tweedie families share: the mean is exp(eta)."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.families.base import Family, Recession
from l0reg.families.refits import fit_glm
from l0reg.families.response import as_numbers, only_part, require, subject
from l0reg.families.rowwise import PoissonLoss
from l0reg.utils.arrays import Bools, Floats

# NumPy draws no Poisson count above about 1e18, and long before that the normal law is as good.
_LARGEST_DRAWN_MEAN = 1e15
# From this argument on, four terms of Stirling's series are exact to rounding.
_SERIES_FROM = 30.0


@dataclass(frozen=True)
class LogLink(Family):
    """Counts or amounts, which cannot be negative."""

    takes_negatives = False
    takes_log_offset = True
    exponential_mean = True
    curvature_radius = 1.0  # no row's third derivative exceeds its second

    @property
    def ratio_name(self) -> str:
        return "mean ratio" if self.takes_amounts else "rate ratio"

    @property
    def weights_note(self) -> str:
        if self.weights_are_counts:
            return "The weights are taken as frequencies, not as exposures: a weight of 2 is the row twice."
        return "The response is taken as a rate, and each weight as the exposure of one observation."

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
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

    def offset_misfit(self, y: Floats, weights: Floats, offset: Floats) -> float:
        """Poisson's deviance serves every family here, since it has no dispersion to absorb the error."""
        eta = offset + LogLink.start(self, y, weights, offset)
        return PoissonLoss(y, weights, eta).value_at(0 * eta)

    def events(self, y: Floats) -> Bools:
        return y > 0

    def recession(self, y: Floats, weights: Floats) -> Recession | None:
        return Recession.of_rows(-1.0 * (y == 0), weights) if weights @ (y == 0) else None

    def describe(self) -> dict[str, str]:
        return {"Link": "log"}

    def mean(self, eta: Floats) -> Floats:
        return exponential(eta[0])

    def eta_of(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, 1e-300))[None]

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        """That of the saturated Poisson model, less half of this family's deviance."""
        rows = y > 0
        saturated = -stirling_error(y[rows]) - 0.5 * np.log(2 * np.pi * y[rows])
        return float(weights[rows] @ saturated - self.deviance(y, weights, eta) / 2)

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        if self.has_dispersion:
            return super().test_dispersion(y, weights, eta, df)
        # A true term that the screen missed shows as overdispersion, which must not pass for evidence.
        return max(float(self.dispersion(y, weights, eta, df)[0, 0]), 1.0), self.n_observations(weights) - df

    @abstractmethod
    def _in_statsmodels(self, families: Any) -> Any:
        """This family as an object of the module `statsmodels.genmod.families`."""

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.genmod import families

        endog = pd.Series(y, exog.index, name=name)
        return fit_glm(self._in_statsmodels(families), endog, weights, offset, exog, self, start)


@dataclass(frozen=True)
class Rates(LogLink):
    """With `exposures`, `y` is a rate, and its weight is the exposure that it was measured over."""

    exposures: bool = False

    @property
    def weights_are_counts(self) -> bool:
        return not self.exposures

    def n_observations(self, weights: Floats) -> float:
        return float(np.count_nonzero(weights) if self.exposures else weights.sum())


def exponential(eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def log_mean_exp(values: Floats, weights: Floats) -> float:
    rows = weights > 0
    values, largest = values[rows], values[rows].max()
    return float(largest + math.log(weights[rows] @ np.exp(values - largest) / weights.sum()))


def draw_counts(rng: np.random.Generator, mean: Floats) -> Floats:
    ordinary = mean < _LARGEST_DRAWN_MEAN
    counts = rng.poisson(np.where(ordinary, mean, 0))
    spread = rng.normal(size=mean.shape) / np.sqrt(np.maximum(mean, 1)) if not ordinary.all() else 0
    return np.where(ordinary, counts, mean * (1 + spread))


def stirling_error(x: Any) -> Any:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, for x > 0.

    A likelihood that is written with it, in place of log Gamma, loses no digits at counts of 1e9.
    """
    small, u = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    v = u * u
    direct = scipy.special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    return np.where(x < _SERIES_FROM, direct, u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680))))


def stirling_error_derivatives(x: Any) -> tuple[Any, Any]:
    """The first two derivatives of `stirling_error`."""
    small, u = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    v = u * u
    first = scipy.special.digamma(small) - np.log(small) + 0.5 / small
    second = scipy.special.zeta(2, small) - 1 / small - 0.5 / small**2
    return (
        np.where(x < _SERIES_FROM, first, -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))),
        np.where(x < _SERIES_FROM, second, u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))),
    )
