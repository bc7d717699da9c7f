"""Huber's loss: least squares that a few gross errors in the response cannot move far."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.arrays import Floats
from l0reg.families.glm import RowFamily, repeated_rows
from l0reg.families.response import as_numbers, only_part
from l0reg.families.rowwise import HuberLoss

_TUNING = 1.345  # 95% efficient under normal errors
_NORMAL_MAD = 0.6744897501960817


@dataclass(frozen=True)
class Huber(RowFamily):
    """The deviance is r^2 up to the threshold t = 1.345 `scale`, and 2 t |r| - t^2 beyond it."""

    name = "huber"
    has_nuisance = True
    has_likelihood = False

    scale: float = 1.0
    #: E psi^2 / E psi': an idle column lowers the deviance by this times a chi-squared variable.
    unit: float = 1.0

    @property
    def nuisance(self) -> float:
        return self.scale

    def learn(self, response: Any, weights: Floats) -> Self:
        y = self.read(response)
        return self.reestimate(y, weights, np.full((1, len(y)), weighted_median(y, weights)), 1)

    def read(self, response: Any) -> Floats:
        return as_numbers(only_part(response, self.name), self.name)

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> HuberLoss:
        return HuberLoss(y, weights / weights.sum(), offset, _TUNING * self.scale)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.array([weighted_median(y - offset[0], weights)])

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance / self.unit

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        rows = weights > 0
        y, weights, errors = y[rows], weights[rows], np.abs(y[rows] - eta[0, rows])
        n = float(weights.sum())
        distances = np.abs(y - weighted_median(y, weights))
        if not distances.any():
            distances = errors if errors.any() else np.ones(len(y))
        # Where most of y is one value, its median error would shrink to nothing: go by the other rows.
        telling = weights * (distances > 0) if weights @ (distances == 0) >= n / 2 else weights
        inflation = n / max(n - df, min(n, 1))
        scale = weighted_median(errors, telling) / _NORMAL_MAD * math.sqrt(inflation)
        least = 1e-6 * weighted_median(distances, telling)
        if scale <= least:
            return replace(self, scale=least, unit=least**2)
        threshold = _TUNING * scale
        unit = weights @ np.minimum(errors, threshold) ** 2 / (weights @ (errors <= threshold))
        return replace(self, scale=scale, unit=float(unit * inflation))

    def describe(self) -> dict[str, str]:
        return {"Robust scale": f"{self.scale:.4g} (threshold {_TUNING * self.scale:.4g})"}

    def mean(self, eta: Floats) -> Floats:
        return eta[0]

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        from statsmodels.robust.robust_linear_model import RLM

        rows = repeated_rows(weights, "RLM")
        endog = pd.Series(y if offset is None else y - offset, exog.index, name=name)
        model = RLM(endog.iloc[rows], exog.iloc[rows])
        return model.fit(maxiter=500, tol=1e-12, scale_est=lambda *_: self.scale)


def weighted_median(values: Floats, weights: Floats) -> float:
    """The median of the values repeated by their weights."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    half = below[-1] / 2
    lower, upper = np.searchsorted(below, half, "left"), np.searchsorted(below, half, "right")
    return float(values[order[lower]] + values[order[upper]]) / 2
