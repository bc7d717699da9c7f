"""What the families share whose loss is a sum over rows."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.arrays import Floats
from l0reg.families.base import Family
from l0reg.families.rowwise import RowLoss


@dataclass(frozen=True)
class RowFamily(Family):
    @abstractmethod
    def loss(self, y: Floats, weights: Floats, offset: Floats) -> RowLoss: ...

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        deviances = self.loss(y, weights, eta).unit_deviances()
        return deviances[0] if self.labels is None else deviances.T


def fit_glm(family: Any, endog: Any, weights: Floats, offset: Floats | None, exog: pd.DataFrame) -> Any:
    """statsmodels' GLM, with the tests that our own summary uses."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    model = GLM(endog, exog, family, offset=offset, freq_weights=None if np.all(weights == 1) else weights)
    return model.fit(tol=1e-10, use_t=isinstance(family, families.Gaussian | families.Gamma))


def repeated_rows(weights: Floats, model: str) -> Any:
    """Positions that repeat each row by its weight, for a statsmodels class that takes no weights."""
    if np.any(weights != np.round(weights)) or weights.sum() > max(1e7, len(weights)):
        raise ValueError(
            f"refit() has to repeat rows, since statsmodels' {model} takes no weights; that needs whole "
            "weights that sum to at most ten million."
        )
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))
