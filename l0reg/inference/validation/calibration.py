"""The calibration curve: what happened in groups of rows with like forecasts."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.families.cox import Cox
from l0reg.families.huber import weighted_median
from l0reg.inference.validation.estimates import Estimate, Sample, observations_of
from l0reg.inference.validation.predictions import Predicted
from l0reg.utils.arrays import Floats, Ints

_FEWEST_GROUPS, _MOST_GROUPS = 3, 10


def horizon_of(*problems: Problem) -> float:
    """For Cox's model, the time by which half the events of each of `problems` have happened."""
    if not problems[0].family.takes_survival:
        return math.nan
    events = [(own.y[:, 0], own.weights * own.y[:, 1]) for own in problems]
    return min(weighted_median(times, weights) for times, weights in events if weights.any())


def calibration_curves(problem: Problem, repeats: Sequence[Predicted], horizon: float) -> list[pd.DataFrame]:
    """One for each class or response: ``predicted``, ``observed``, ``lower`` and ``upper`` by group."""
    family = problem.family
    bounds = "share" if family.takes_labels else "free"
    found: list[dict[int, list[tuple[float, Estimate]]]] = [
        defaultdict(list) for _ in family.mean_labels or [0]
    ]
    for own in repeats:
        everyone, places, observed = observations_of(problem, own)
        for c, curve in enumerate(found):
            forecast = own.forecast.reshape(len(own.rows), -1)[places, c]
            known = everyone.within(np.isfinite(forecast))
            groups = _groups(forecast, known)
            for group in np.unique(groups[known.weights > 0]).tolist():
                sample = known.within(groups == group)
                if isinstance(family, Cox):
                    outcome = _risk_by(horizon, family, own.y, sample)
                else:
                    outcome = sample.mean(observed.reshape(len(places), -1)[:, c], bounds)
                curve[group].append((sample.mean(forecast, "free").value, outcome))
    return [_curve(list(curve.values())) for curve in found]


def _groups(forecast: Floats, sample: Sample) -> Ints:
    """Of equal weight, but with equal forecasts together."""
    count = min(max(round(math.sqrt(sample.size) / 2), _FEWEST_GROUPS), _MOST_GROUPS)
    rank = np.unique(np.nan_to_num(forecast), return_inverse=True)[1]
    tied = np.bincount(rank, sample.weights)
    return np.minimum(count * (np.cumsum(tied) - tied / 2) / (tied.sum() or 1), count - 1).astype(np.intp)[
        rank
    ]


def _risk_by(horizon: float, family: Cox, y: Floats, sample: Sample) -> Estimate:
    """Kaplan and Meier's, with Greenwood's variance."""
    times, at_risk, hazards = family.risk_table(y, sample.weights)
    at_risk, hazards = at_risk[times <= horizon], hazards[times <= horizon]
    survival = float(np.prod(1 - hazards))
    variance = survival**2 * float(np.sum(hazards / (at_risk * (1 - hazards)))) if survival else 0.0
    return Estimate(1 - survival, variance, sample.size, "share")


def _curve(groups: list[list[tuple[float, Estimate]]]) -> pd.DataFrame:
    rows = []
    for repeats in groups:
        outcome = Estimate.over_repeats([outcome for _, outcome in repeats])
        rows.append([np.mean([forecast for forecast, _ in repeats]), outcome.value, *outcome.interval()])
    return pd.DataFrame(sorted(rows), columns=["predicted", "observed", "lower", "upper"])
