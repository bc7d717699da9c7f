"""Intervals around predictions, for a model that is taken as fixed."""

from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.families.base import Family
from l0reg.results.predictor import Predictor
from l0reg.results.record import Statistics
from l0reg.results.wald import Wald
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index

# Simulated responses for each row. A tail of 2.5% is then right to about a tenth of itself.
_DRAWS = 4000
_ROWS_AT_ONCE = 256
_DIFFERENCE = 1e-5
# A free direction that moves a row by less than this does not reach it.
_MOVED = 1e-4


def interval_table(lower: Floats, upper: Floats, index: pd.Index, labels: Any) -> pd.DataFrame:
    """With `labels`, the ends are n x len(labels) and the columns are (end, label)."""
    if labels is None:
        return pd.DataFrame({"lower": lower, "upper": upper}, index)
    ends = {"lower": lower, "upper": upper}
    return pd.concat({end: pd.DataFrame(own, index, as_index(labels)) for end, own in ends.items()}, axis=1)


def prediction_interval(
    predictor: Predictor, statistics: Statistics, x: Floats, eta: Floats, alpha: float, kind: str
) -> tuple[Floats, Floats]:
    """Its ends, shaped as the mean, for rows with the model's columns `x` (k x n)."""
    family, wald = predictor.family, Wald.of(predictor, statistics)
    critical, m = wald.critical(alpha), len(eta)
    dispersion = np.array(statistics.dispersions or [statistics.extras.get("Scale", np.nan)])
    if kind == "observation":
        family.sample(np.random.default_rng(0), np.zeros((m, 1)))  # a family that cannot, says so
    x = np.vstack([np.ones((int(predictor.has_intercept), x.shape[1])), x])
    if family.classes and family.mean_labels:
        log_odds, errors = _log_odds_and_errors(family, x, eta, statistics)
        return scipy.special.expit(log_odds - critical * errors), scipy.special.expit(
            log_odds + critical * errors
        )
    blocks = (slice(c * len(x), (c + 1) * len(x)) for c in range(m))
    errors = np.array([standard_errors(x, statistics, own) for own in blocks])
    if kind == "observation" and not family.least_squares:
        return _simulated(family, eta, errors, dispersion, wald.df, alpha)
    if kind == "observation":
        errors = np.hypot(errors, np.sqrt(dispersion)[:, None])
    return family.mean(eta - critical * errors), family.mean(eta + critical * errors)


def standard_errors(gradients: Floats, statistics: Statistics, own: slice = slice(None)) -> Floats:
    """For each column of `gradients` in the parameters `own`; NaN where the data do not determine it."""
    if statistics.root is not None and statistics.free is not None:
        undetermined = (np.abs(statistics.free[own].T @ gradients) > _MOVED).any(axis=0)
        return np.where(undetermined, np.nan, np.linalg.norm(statistics.root[own].T @ gradients, axis=0))
    assert statistics.covariance is not None
    unknown = np.isnan(statistics.covariance.diagonal())
    unknown[list(statistics.at_bound)] = False
    variances = (np.nan_to_num(statistics.covariance[own, own]) @ gradients * gradients).sum(axis=0)
    return np.where((gradients[unknown[own]] != 0).any(axis=0), np.nan, np.sqrt(np.maximum(variances, 0)))


def _log_odds_and_errors(
    family: Family, x: Floats, eta: Floats, statistics: Statistics
) -> tuple[Floats, Floats]:
    """Of each class against the rest, by the delta method."""
    m, cuts = len(eta), np.array(list(family.profile.values()))
    if len(cuts):  # a column far from zero makes both so large that the differences below would be lost
        eta, cuts = eta - cuts[0], cuts - cuts[0]
    from_params = np.linalg.inv(family.as_params(np.eye(m)))

    def log_odds(move: Floats) -> Floats:
        mean = family.with_profile(cuts + move[m:]).mean(eta + (from_params @ move[:m])[:, None])
        mean = np.maximum(mean, 1e-300)
        return np.log(mean / (mean @ (1 - np.eye(mean.shape[1]))))

    moves = _DIFFERENCE * np.eye(m + len(cuts))
    slopes = np.array([log_odds(move) - log_odds(-move) for move in moves]) / (2 * _DIFFERENCE)
    if len(cuts):  # exactly, since the two cancel
        slopes[0] = -slopes[1:].sum(axis=0)
    errors = [
        standard_errors(np.vstack([*(slope * x for slope in own[:m]), own[m:]]), statistics)
        for own in slopes.transpose(2, 0, 1)
    ]
    return log_odds(0 * moves[0]), np.transpose(errors)


def _simulated(
    family: Family, eta: Floats, errors: Floats, dispersion: Floats, df: float | None, alpha: float
) -> tuple[Floats, Floats]:
    """Quantiles of responses drawn around means that are themselves drawn from their sampling error."""
    rng, ends = np.random.default_rng(0), np.full((2, eta.shape[1]), np.nan)
    levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
    shifts = scipy.special.ndtri(levels) if df is None else scipy.special.stdtrit(df, levels)
    known = np.flatnonzero(np.isfinite(eta[0] + errors[0]))
    for first in range(0, len(known), _ROWS_AT_ONCE):
        rows = known[first : first + _ROWS_AT_ONCE]
        means = (eta[0, rows, None] + errors[0, rows, None] * shifts).reshape(1, -1)
        drawn = family.sample(rng, np.minimum(means, 300), dispersion[0]).reshape(len(rows), -1)
        ends[:, rows] = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")
    return ends[0], ends[1]
