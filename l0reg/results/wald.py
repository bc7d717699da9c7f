"""Wald tests and intervals, which take the model as given."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.results.predictor import Predictor
from l0reg.results.record import Statistics
from l0reg.utils.arrays import Floats


@dataclass(frozen=True)
class Wald:
    """Every array is m x the number of parameters."""

    estimates: Floats
    covariance: Floats
    df: float | None  # of Student's t, where the scale is estimated

    @classmethod
    def of(cls, predictor: Predictor, statistics: Statistics) -> "Wald":
        if statistics.covariance is None:
            raise ValueError(f"This fit has no standard errors. {statistics.why_no_covariance}")
        df = statistics.n_clusters - 1 if statistics.n_clusters else statistics.df_resid
        return cls(
            predictor.param_values(), statistics.covariance, df if predictor.family.has_dispersion else None
        )

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(self.estimates.shape)

    @property
    def ratios(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimates / self.errors

    @property
    def pvalues(self) -> Floats:
        below = -np.abs(self.ratios)
        return 2 * (scipy.special.ndtr(below) if self.df is None else scipy.special.stdtr(self.df, below))

    def critical(self, alpha: float) -> float:
        """How many standard errors an interval reaches on each side."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha}.")
        return -float(
            scipy.special.ndtri(alpha / 2) if self.df is None else scipy.special.stdtrit(self.df, alpha / 2)
        )

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        reach = self.critical(alpha) * self.errors
        return self.estimates - reach, self.estimates + reach
