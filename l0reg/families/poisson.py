"""Counts whose variance is their mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.arrays import Floats
from l0reg.exceptions import DataWarning, warn
from l0reg.families.glm import fit_glm
from l0reg.families.log_link import Counts
from l0reg.families.log_losses import PoissonLoss


@dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> PoissonLoss:
        return PoissonLoss(y, weights / weights.sum(), offset)

    def variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self.mean(eta)

    def diagnose(self, y: Floats, weights: Floats, eta: Floats, df: int) -> None:
        rows = weights > 0
        y, weights, mean = y[rows], weights[rows], np.exp(np.clip(eta[0, rows], -30, 300))
        n = float(weights.sum())
        if n - df < 5:
            return
        ratio = (
            float(weights @ ((y - mean) ** 2 / (mean + 1)))
            / float(weights @ (mean / (mean + 1)))
            * n
            / (n - df)
        )
        if ratio > 1 + 3 * math.sqrt(2 / (n - df)):
            warn(DataWarning, f"The counts are overdispersed ({ratio:.3g}). Use family='negbin'.")

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        from statsmodels.genmod import families

        return fit_glm(families.Poisson(), pd.Series(y, exog.index, name=name), weights, offset, exog)
