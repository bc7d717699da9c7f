"""What the families share whose mean is exp(eta)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from l0reg.arrays import Floats
from l0reg.families.glm import RowFamily
from l0reg.families.response import as_numbers, only_part, require, subject
from l0reg.families.stirling import remainder


def exponential(eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def log_mean_exp(values: Floats, weights: Floats) -> float:
    rows = weights > 0
    values, largest = values[rows], values[rows].max()
    return float(largest + math.log(weights[rows] @ np.exp(values - largest) / weights.sum()))


@dataclass(frozen=True)
class Counts(RowFamily):
    def learn(self, response: Any, weights: Floats) -> Self:
        if not weights @ self.read(response) > 0:
            part = only_part(response, self.name)
            raise ValueError(f"{subject(part)} is zero in every row, so no {self.name} fit exists.")
        return self

    def read(self, response: Any) -> Floats:
        part = only_part(response, self.name)
        y = as_numbers(part, self.name)
        require(part, y, y >= 0, f"the counts of the {self.name} family cannot be negative")
        return y

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        mean = weights @ y / weights.sum() or 1e-10
        return np.array([math.log(mean) - log_mean_exp(offset[0], weights)])

    def describe(self) -> dict[str, str]:
        return {"Link": "log"}

    def mean(self, eta: Floats) -> Floats:
        return exponential(eta[0])

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        """Poisson's, given this family's deviance."""
        rows = y > 0
        saturated = -remainder(y[rows]) - 0.5 * np.log(2 * np.pi * y[rows])
        return float(weights[rows] @ saturated - self.deviance(y, weights, eta) / 2)
