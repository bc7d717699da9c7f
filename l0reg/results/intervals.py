"""Wald tests, and intervals for coefficients and predictions. They take the model as fixed in advance."""

from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.estimation.statistics import Statistics
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index

# Simulated responses for each row. A tail of 2.5% is then right to about a tenth of itself.
_DRAWS = 4000
_ROWS_AT_ONCE = 256
_DIFFERENCE_STEP = 1e-5
# A prediction is undetermined if a direction that the data leave free moves it by more than this.
_MAX_FREE_MOVE = 1e-4


class Wald:
    """Inference from the covariance of `params`. Arrays over the parameters are m x len(param_names)."""

    def __init__(self, predictor: Predictor, statistics: Statistics) -> None:
        if statistics.covariance is None:
            raise ValueError(f"This fit has no standard errors. {statistics.why_no_covariance}")
        self._predictor, self._statistics, self.covariance = predictor, statistics, statistics.covariance
        df = statistics.n_clusters - 1 if statistics.n_clusters else statistics.df_resid
        #: The degrees of freedom of Student's t, which is used where a dispersion is estimated.
        self.df = df if predictor.family.has_dispersion else None
        self.estimates = predictor.param_values()
        self.errors = np.sqrt(np.diag(self.covariance)).reshape(self.estimates.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.ratios = self.estimates / self.errors

    @property
    def pvalues(self) -> Floats:
        below = -np.abs(self.ratios)
        return 2 * (scipy.special.ndtr(below) if self.df is None else scipy.special.stdtr(self.df, below))

    def _quantile(self, level: Any) -> Any:
        return scipy.special.ndtri(level) if self.df is None else scipy.special.stdtrit(self.df, level)

    def critical(self, alpha: float) -> float:
        """How many standard errors an interval reaches on each side."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha}.")
        return -float(self._quantile(alpha / 2))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        half_width = self.critical(alpha) * self.errors
        return self.estimates - half_width, self.estimates + half_width

    def errors_of(self, gradients: Floats, own: slice = slice(None)) -> Floats:
        """sqrt(g' V g) for each column g of `gradients` in the parameters `own`; NaN if undetermined."""
        root, free = self._statistics.root, self._statistics.free
        if root is not None and free is not None:
            undetermined = (np.abs(free[own].T @ gradients) > _MAX_FREE_MOVE).any(axis=0)
            return np.where(undetermined, np.nan, np.linalg.norm(root[own].T @ gradients, axis=0))
        # Most models with wide factors, and older files, have only the matrix.
        unknown = np.isnan(self.covariance.diagonal())
        unknown[list(self._statistics.at_bound)] = False
        variances = (np.nan_to_num(self.covariance[own, own]) @ gradients * gradients).sum(axis=0)
        return np.where((gradients[unknown[own]] != 0).any(axis=0), np.nan, np.sqrt(np.maximum(variances, 0)))

    def prediction_interval(self, x: Floats, eta: Floats, alpha: float, kind: str) -> tuple[Floats, Floats]:
        """The two ends, shaped as the mean, for rows with the model's columns `x` (k x n)."""
        family, statistics, critical = self._predictor.family, self._statistics, self.critical(alpha)
        if kind == "observation":  # a family that cannot draw a response raises its error here
            family.sample(np.random.default_rng(0), np.zeros((len(eta), 1)))
        x = np.vstack([np.ones((int(self._predictor.has_intercept), x.shape[1])), x])
        if family.classes and family.mean_labels:
            log_odds, errors = self._log_odds(x, eta)
            half_width = critical * errors
            return scipy.special.expit(log_odds - half_width), scipy.special.expit(log_odds + half_width)
        errors = np.array([self.errors_of(x, slice(c * len(x), (c + 1) * len(x))) for c in range(len(eta))])
        if kind == "observation":
            dispersion = np.array(statistics.dispersions or [statistics.extras.get("Scale", np.nan)])
            if not family.least_squares:
                return self._simulated(eta[0], errors[0], dispersion[0], alpha)
            errors = np.hypot(errors, np.sqrt(dispersion)[:, None])
        return family.mean(eta - critical * errors), family.mean(eta + critical * errors)

    def _log_odds(self, x: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The log-odds of each class against the rest, and their standard errors by the delta method."""
        family, m = self._predictor.family, len(eta)
        cuts = np.array(list(family.profile.values()))
        if len(cuts):  # a column far from zero makes both so large that the differences below would be lost
            eta, cuts = eta - cuts[0], cuts - cuts[0]
        from_params = np.linalg.inv(family.as_params(np.eye(m)))

        def log_odds(move: Floats) -> Floats:
            mean = family.with_profile(cuts + move[m:]).mean(eta + (from_params @ move[:m])[:, None])
            mean = np.maximum(mean, 1e-300)
            return np.log(mean / (mean @ (1 - np.eye(mean.shape[1]))))

        moves = _DIFFERENCE_STEP * np.eye(m + len(cuts))
        slopes = np.array([log_odds(move) - log_odds(-move) for move in moves]) / (2 * _DIFFERENCE_STEP)
        if len(cuts):  # moving eta and all the cut points together changes nothing, and this makes that exact
            slopes[0] = -slopes[1:].sum(axis=0)
        errors = [
            self.errors_of(np.vstack([*(slope * x for slope in own[:m]), own[m:]]))
            for own in slopes.transpose(2, 0, 1)
        ]
        return log_odds(0 * moves[0]), np.transpose(errors)

    def _simulated(self, eta: Floats, errors: Floats, dispersion: Any, alpha: float) -> tuple[Floats, Floats]:
        """Quantiles of responses drawn around means that are themselves drawn from their sampling error."""
        rng, ends = np.random.default_rng(0), np.full((2, len(eta)), np.nan)
        shifts = self._quantile((np.arange(_DRAWS) + 0.5) / _DRAWS)
        known = np.flatnonzero(np.isfinite(eta + errors))
        for first in range(0, len(known), _ROWS_AT_ONCE):
            rows = known[first : first + _ROWS_AT_ONCE]
            etas = (eta[rows, None] + errors[rows, None] * shifts).reshape(1, -1)
            drawn = self._predictor.family.sample(rng, np.minimum(etas, 300), dispersion).reshape(
                len(rows), -1
            )
            ends[:, rows] = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")
        return ends[0], ends[1]


def interval_table(lower: Floats, upper: Floats, index: pd.Index, labels: Any) -> pd.DataFrame:
    """With `labels`, the ends are n x len(labels) and the columns are (end, label)."""
    ends = {"lower": lower, "upper": upper}
    if labels is None:
        return pd.DataFrame(ends, index)
    return pd.concat({end: pd.DataFrame(own, index, as_index(labels)) for end, own in ends.items()}, axis=1)
