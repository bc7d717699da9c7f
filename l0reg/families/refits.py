"""Help for `Family.refit`, which fits the chosen model again with statsmodels."""

from contextlib import suppress
from typing import Any

import numpy as np

from l0reg.families.base import Family
from l0reg.utils.arrays import Floats


def fit_glm(
    family: Any, endog: Any, weights: Floats, offset: Floats | None, exog: Any, own: Family, start: Any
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
    """statsmodels' Newton fit, or None if aliased or separating columns make it diverge from `start`."""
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
