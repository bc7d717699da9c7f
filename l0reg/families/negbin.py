"""The negative binomial family: counts of variance mu + mu^2 / theta."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.families.log_link import LogLink, draw_counts, stirling_error, stirling_error_derivatives
from l0reg.families.loss import diagonal_hessian
from l0reg.families.refits import repeated_rows
from l0reg.families.rowwise import NegativeBinomialLoss
from l0reg.utils.arrays import Floats

_MIN_THETA = 1e-6


@dataclass(frozen=True)
class FixedNegativeBinomial(LogLink):
    """With the dispersion that a statsmodels family object fixes."""

    name = "negbin (fixed alpha)"

    theta: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.theta < math.inf:
            raise ValueError(f"The negative binomial's theta must be positive and finite, not {self.theta}.")

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> NegativeBinomialLoss:
        return NegativeBinomialLoss(y, weights / weights.sum(), offset, self.theta)

    def describe(self) -> dict[str, str]:
        return super().describe() | {"Dispersion": f"alpha = {1 / self.theta:.4g} (theta = {self.theta:.4g})"}

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 + mean / self.theta)

    def _saturated_gap(self, y: Floats, weights: Floats) -> float:
        """Twice the log-likelihood by which the saturated Poisson model exceeds this one."""
        stirling = stirling_error(y + self.theta) - stirling_error(self.theta)
        return float(weights @ (np.log1p(y / self.theta) - 2 * stirling))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return super().log_likelihood(y, weights, eta, df) - self._saturated_gap(y, weights) / 2

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return weights * self.theta * scipy.special.expit(eta[0] - math.log(self.theta))

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        return draw_counts(rng, self.mean(eta) * rng.gamma(self.theta, 1 / self.theta, eta.shape[1]))

    def _in_statsmodels(self, families: Any) -> Any:
        return families.NegativeBinomial(alpha=1 / self.theta)


@dataclass(frozen=True)
class NegativeBinomial(FixedNegativeBinomial):
    """With theta by maximum likelihood."""

    name = "negbin"
    has_nuisance = True
    has_diagonal_information = False  # estimating theta ties the rows together

    @property
    def nuisance(self) -> float:
        return self.theta

    def with_first_estimate(self, y: Floats, weights: Floats) -> Self:
        zeros = np.zeros((1, len(weights)))
        return replace(self, theta=1.0).reestimate(y, weights, zeros + self.start(y, weights, zeros), 1)

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        return replace(self, theta=_ThetaLikelihood(y, weights, eta).maximiser(self.theta))

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        assert eta is not None
        best = self.reestimate(y, weights, eta, 0)
        return best.deviance(y, weights, eta) + best._saturated_gap(y, weights)

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        # Measured from the saturated Poisson model, so that fits with different thetas compare.
        return super().held_out_deviance(y, train, test, eta) + self._saturated_gap(y, test)

    def sandwich_information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """The expected information with theta taken as known, as in R's sandwich."""
        return diagonal_hessian(z, self.working_weights(y, weights, eta), 1)

    def information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """The observed information, less what estimating theta costs, as in statsmodels."""
        information = super().information(y, weights, eta, z)
        likelihood = _ThetaLikelihood(y, weights, eta)
        curvature = -likelihood.derivatives(self.theta)[1]
        if self.theta >= likelihood.max_theta or not curvature > 0:
            return information
        mean = np.exp(np.minimum(eta[0], 300))
        cross = z @ (weights * (mean / (mean + self.theta)) * ((y - mean) / (mean + self.theta)))
        return information - np.outer(cross, cross) / curvature

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.discrete.discrete_model import NegativeBinomial as Model

        rows = repeated_rows(weights, "NegativeBinomial")
        endog = pd.Series(y, exog.index, name=name).iloc[rows]
        model = Model(endog, exog.iloc[rows], offset=None if offset is None else offset[rows])
        return model.fit(np.append(start, 1 / self.theta), maxiter=500, disp=False)


class _ThetaLikelihood:
    """The log-likelihood as a function of theta, at fixed means."""

    def __init__(self, y: Floats, weights: Floats, eta: Floats) -> None:
        rows = weights > 0
        self.y, self.weights, self.mean = y[rows], weights[rows], np.exp(np.minimum(eta[0, rows], 300))
        values, codes = np.unique(self.y, return_inverse=True)
        # Terms in y + theta are summed over the distinct y. A last y of 0 subtracts those in theta alone.
        self.values = np.append(values, 0)
        self.counts = np.append(np.bincount(codes, self.weights), -self.weights.sum())
        # At this theta the variance exceeds Poisson's by a millionth.
        self.max_theta = 1e6 * max(1.0, float(self.weights @ self.y / self.weights.sum()))

    def derivatives(self, theta: float) -> tuple[float, float]:
        """The first and second derivatives of the log-likelihood in theta."""
        shifted = self.values + theta
        first, second = stirling_error_derivatives(shifted)
        gap = 0.5 * self.values / (theta * shifted)
        excess = (self.y - self.mean) / (self.mean + theta)
        log_ratio = np.log1p(np.maximum(excess, -1 + 1e-16))
        return (
            self.counts @ (first + gap) + self.weights @ (log_ratio - excess),
            self.counts @ (second - gap * (1 / theta + 1 / shifted))
            + self.weights @ (excess**2 / (self.y + theta)),
        )

    def maximiser(self, theta: float) -> float:
        """Newton's method in log theta, inside a bracket that bisection falls back on."""
        low, high = math.log(_MIN_THETA), math.log(self.max_theta)
        at = min(max(math.log(theta), low), high)
        max_tried = False
        for _ in range(100):
            theta = math.exp(at)
            slope, curve = self.derivatives(theta)
            low, high = (at, high) if slope > 0 else (low, at)
            curve = slope + theta * curve  # both are now the derivatives in log theta, over theta
            step = -slope / curve if curve < 0 else math.copysign(math.inf, slope)
            # Towards the Poisson limit Newton's steps tend to 1, which is slow, so try the limit itself.
            if (step > 0.9 or at > math.log(self.max_theta) - 1) and not max_tried:
                max_tried = True
                if high == math.log(self.max_theta) and self.derivatives(self.max_theta)[0] >= 0:
                    return self.max_theta
            if abs(step) < 1e-6:
                return math.exp(at + step)
            if high - low < 1e-9:
                break
            at += min(max(step, -2), 2)
            at = at if low < at < high else (low + high) / 2
        return theta
