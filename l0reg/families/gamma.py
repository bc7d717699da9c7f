"""The gamma family: positive amounts with a constant coefficient of variation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0reg.families.log_link import LogLink, log_mean_exp, stirling_error
from l0reg.families.response import as_numbers, only_part, require
from l0reg.families.rowwise import GammaLoss
from l0reg.utils.arrays import Floats


@dataclass(frozen=True)
class Gamma(LogLink):
    name = "gamma"
    takes_amounts = True
    free_scale = True
    has_dispersion = True

    def read(self, response: Any) -> Floats:
        part = only_part(response, self.name)
        y = as_numbers(part, self.name)
        require(part, y, y > 0, "the gamma family needs positive values")
        return y

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> GammaLoss:
        return GammaLoss(y, weights / weights.sum(), offset)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.array([log_mean_exp(np.log(y) - offset[0], weights)])

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        n = float(weights.sum())
        return _misfit_at(max(deviance / n, 1e-300), deviance, n)

    def resid_pearson(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.expm1(np.log(y) - eta[0])

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        dispersion = float(self.dispersion(y, weights, eta, df)[0, 0])
        if dispersion == 0:
            return math.inf
        misfit = _misfit_at(dispersion, self.deviance(y, weights, eta), float(weights.sum()))
        return float(-misfit / 2 - weights @ np.log(y))

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return weights

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        dispersion = np.maximum(dispersion, 1e-300)
        return self.mean(eta) * rng.gamma(1 / dispersion, dispersion, eta.shape[1])

    def _in_statsmodels(self, families: Any) -> Any:
        return families.Gamma(families.links.Log())


def _misfit_at(dispersion: float, deviance: float, n: float) -> float:
    """-2 log-likelihood, without 2 sum(log y)."""
    normaliser = math.log(2 * math.pi * dispersion) + 2 * float(stirling_error(1 / dispersion))
    return deviance / dispersion + n * normaliser
