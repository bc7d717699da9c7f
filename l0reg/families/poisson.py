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
        if ratio := overdispersion(y, weights, eta, df):
            warn(
                DataWarning,
                f"The counts are overdispersed: around this model their variance is {ratio:.3g} times their "
                "mean, where the poisson family assumes 1. Unless the model lacks real terms, it takes "
                "noise for signal and its standard errors are too small. Use family='negbin'.",
            )

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        from statsmodels.genmod import families

        return fit_glm(families.Poisson(), pd.Series(y, exog.index, name=name), weights, offset, exog)


def overdispersion(y: Floats, weights: Floats, eta: Floats, df: int) -> float | None:
    """The ratio of variance to mean around a fit of `df` coefficients, if it is clearly above 1.

    The rows' terms (y - mu)^2 - y have mean 0 and variance 2 mu^2 under the Poisson law. Dividing them
    by mu + 1, not by mu as Pearson does, keeps a row with a tiny mean from deciding alone.
    """
    rows = weights > 0
    y, weights, mean = y[rows], weights[rows], np.exp(np.clip(eta[0, rows], -30, 300))
    n = float(weights.sum())
    if n - df < 5:
        return None
    expected = weights * mean / (mean + 1)
    excess = weights @ (((y - mean) ** 2 * (n / (n - df)) - y) / (mean + 1))
    ratio = float(1 + excess / expected.sum())
    spread = math.sqrt(2 * (expected @ expected) * n / (n - df))
    return ratio if ratio > 1.15 and excess > 3.5 * spread else None
