"""What the families share whose loss is a sum over rows."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.families.base import Family
from l0reg.families.rowwise import RowLoss
from l0reg.utils.arrays import Floats


@dataclass(frozen=True)
class RowFamily(Family):
    @abstractmethod
    def loss(self, y: Floats, weights: Floats, offset: Floats) -> RowLoss: ...

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance

    def row_information(self, y: Floats, weights: Floats, eta: Floats) -> Floats | None:
        return self.working_weights(y, weights, eta)[None, None]

    def information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        rooted = z * np.sqrt(self.working_weights(y, weights, eta))
        of_one: Any = rooted @ rooted.T
        return np.kron(np.eye(self.n_predictors), of_one) if self.n_predictors > 1 else of_one

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        deviances = self.loss(y, weights, eta).unit_deviances()
        return deviances[0] if self.labels is None else deviances.T


def fit_glm(
    family: Any,
    endog: Any,
    weights: Floats,
    offset: Floats | None,
    exog: pd.DataFrame,
    own: Family,
    start: Any,
) -> Any:
    """statsmodels' GLM, with the weights and the tests of the family `own`."""
    from statsmodels.genmod.generalized_linear_model import GLM

    kind = "freq_weights" if own.n_observations(weights) == weights.sum() else "var_weights"
    model = GLM(endog, exog, family, offset=offset, **{} if np.all(weights == 1) else {kind: weights})
    # Its default least squares takes the rounding error of aliased columns for data.
    options = {"tol": 1e-10, "use_t": own.has_dispersion, "wls_method": "pinv"}
    results = model.fit(start, **options)
    if own.has_dispersion and results.scale == 1:
        # Under scale="X2", statsmodels forgets the trials of a binomial response.
        results = model.fit(start, scale=float(results.pearson_chi2 / results.df_resid), **options)
    return results


def fit_by_newton(model: Any, start: Floats) -> Any:
    """None where aliased or separating columns throw statsmodels' Newton method off `start`."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        results = model.fit(start_params=start, maxiter=100, disp=False)
        if results.llf >= model.loglike(start) - 1e-6 and np.isfinite(np.asarray(results.params)).all():
            return results
    return None


def repeated_rows(weights: Floats, model: str) -> Any:
    """Positions that repeat each row by its weight, for a statsmodels class that takes no weights."""
    if np.any(weights != np.round(weights)) or weights.sum() > max(1e7, len(weights)):
        raise ValueError(
            f"refit() has to repeat rows, since statsmodels' {model} takes no weights; that needs whole "
            "weights that sum to at most ten million."
        )
    return np.repeat(np.arange(len(weights)), weights.astype(np.intp))
