"""Huber's loss: least squares that a few gross errors in the response cannot move far.

Huber, "Robust estimation of a location parameter".
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.families.base import Family
from l0reg.families.gaussian import Gaussian
from l0reg.families.refits import repeated_rows
from l0reg.families.response import as_numbers, only_part
from l0reg.families.rowwise import HuberLoss
from l0reg.utils.arrays import Floats

_TUNING = 1.345  # 95% efficient under normal errors
_NORMAL_MAD = 0.6744897501960817  # the median absolute value of a standard normal variable
_STUDENT_DF = 3  # a quarter of the rows can be gross errors before its scale follows them
# A response is clipped once it lies this many times the range of the fitted values beyond them. Its gradient
# stays the same, and its deviance no longer drowns that of the other rows in rounding error.
_CLIPPING_DISTANCE = 1e4
_PILOT_CLIPPING = 4  # robust standard deviations of the response


@dataclass(frozen=True)
class Huber(Family):
    """The deviance is r^2 up to the threshold t = 1.345 `scale`, and 2 t |r| - t^2 beyond it."""

    name = "huber"
    has_nuisance = True
    misfit_is_log_scale = True
    has_likelihood = False

    scale: float = 1.0
    least_scale: float = 1e-6  # errors below it count as a perfect fit
    window: tuple[float, ...] = ()  # the least and the greatest response that the loss sees

    @property
    def nuisance(self) -> float:
        return self.scale

    @property
    def deviance_unit(self) -> float:
        return self.scale**2

    def with_first_estimate(self, y: Floats, weights: Floats) -> Self:
        median = weighted_median(y, weights)
        spread = _median_error(y, weights, np.abs(y - median)) or 1.0
        family = replace(self, least_scale=1e-6 * spread)
        # Nothing is clipped before the first fit, since an extreme column may explain an extreme response.
        return replace(family.reestimate(y, weights, np.full((1, len(y)), median), 1), window=())

    def read(self, response: Any) -> Floats:
        return as_numbers(only_part(response, self.name), self.name)

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> HuberLoss:
        y = np.clip(y, self.window[0], self.window[1]) if self.window else y
        return HuberLoss(y, weights / weights.sum(), offset, _TUNING * self.scale)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.array([weighted_median(y - offset[0], weights)])

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        """-2 log-likelihood of the residuals under Student's t, at their own best scale.

        Huber's deviance would select badly. It rewards a fit to a gross error in proportion to the error,
        which lets noise columns in; and at the scale of a smaller model it undervalues real ones.
        """
        assert eta is not None
        rows = weights > 0
        weights, n = weights[rows], float(weights.sum())
        errors = np.minimum(np.abs(y[rows] - eta[0, rows]) / self.least_scale, 1e100)
        squares = (errors**2 + 1) / _STUDENT_DF
        # Newton's method for the log of the squared scale, inside a bracket that bisection falls back on.
        log_variance = float(weights @ np.log(squares)) / n + 2
        low, high = -math.inf, math.inf
        for _ in range(100):
            influence = squares / (squares + math.exp(log_variance))
            score = float(weights @ influence) - n / (_STUDENT_DF + 1)
            low, high = (log_variance, high) if score > 0 else (low, log_variance)
            step = min(max(score / (float(weights @ (influence * (1 - influence))) + 1e-300), -4), 4)
            log_variance += step
            if abs(step) < 1e-4:
                break
            if not low < log_variance < high:
                log_variance = (low + high) / 2
        tails = (_STUDENT_DF + 1) * float(weights @ np.log1p(squares * math.exp(-log_variance)))
        return tails + n * (log_variance + 2 * math.log(self.least_scale))

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        n = float(weights.sum())
        scale = _median_error(y, weights, np.abs(y - eta[0])) / _NORMAL_MAD
        scale = max(scale * math.sqrt(n / max(n - df, min(n, 1))), self.least_scale)
        fitted, y = eta[0, weights > 0], y[weights > 0]
        margin = _CLIPPING_DISTANCE * max(float(np.ptp(fitted)), scale)
        low, high = float(fitted.min()) - margin, float(fitted.max()) + margin
        return replace(self, scale=scale, window=(low, high) if y.min() < low or y.max() > high else ())

    def pilot(self, y: Floats, weights: Floats) -> tuple[Gaussian, Floats]:
        """Least squares, on a response whose gross errors are clipped."""
        median, reach = weighted_median(y, weights), _PILOT_CLIPPING * self.scale
        return Gaussian(), np.clip(y, median - reach, median + reach)

    def is_near(self, other: Self, tolerance: float) -> bool:
        narrow, wide = sorted(np.ptp(own) if own else math.inf for own in (self.window, other.window))
        return super().is_near(other, tolerance) and wide <= 10 * narrow

    def deviance(self, y: Floats, weights: Floats, eta: Floats) -> float:
        return Family.deviance(replace(self, window=()), y, weights, eta)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return Family.unit_deviances(replace(self, window=()), y, weights, eta)

    def describe(self) -> dict[str, str]:
        return {"Robust scale": f"{self.scale:.4g} (threshold {_TUNING * self.scale:.4g})"}

    def mean(self, eta: Floats) -> Floats:
        return eta[0]

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Errors do not depend on the columns, so every row has the mean curvature."""
        return weights * max(super().working_weights(y, weights, eta).sum(), 1) / weights.sum()

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        """Schrader and Hettmansperger's, with Huber's small-sample factor."""
        n, threshold = float(weights.sum()), _TUNING * self.scale
        inside = float(self.working_weights(y, weights, eta).sum()) / n
        factor = 1 + df / n * (1 - inside) / inside
        squares = float(weights @ np.clip(y - eta[0], -threshold, threshold) ** 2) / (n - df)
        return max(factor * squares / inside, self.least_scale**2), n - df

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.robust.robust_linear_model import RLM
        from statsmodels.robust.scale import HuberScale

        rows = repeated_rows(weights, "RLM")
        endog = pd.Series(y if offset is None else y - offset, exog.index, name=name)
        model = RLM(endog.iloc[rows], exog.iloc[rows])
        # statsmodels 0.14.2 calls no other kind of scale estimate.
        fixed = type("FixedScale", (HuberScale,), {"__call__": lambda *_: self.scale})()
        return model.fit(maxiter=500, tol=1e-12, scale_est=fixed)


def _median_error(y: Floats, weights: Floats, errors: Floats) -> float:
    """The median of `errors`. If most of y is one value it could be 0, so those rows are left out."""
    others = weights * (y != weighted_median(y, weights))
    return weighted_median(errors, others if 0 < others.sum() <= weights.sum() / 2 else weights)


def weighted_median(values: Floats, weights: Floats) -> float:
    """The median of the values repeated by their weights."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    half = below[-1] / 2
    lower, upper = np.searchsorted(below, half, "left"), np.searchsorted(below, half, "right")
    return float(values[order[lower]] + values[order[upper]]) / 2
