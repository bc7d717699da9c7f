"""The test of whether a Cox model's hazard ratios stay the same over time."""

import math
from typing import Any

import numpy as np
import pandas as pd

from l0reg.estimation.deletion import Test, chi_square_tail, table_of, warn_of_clusters
from l0reg.estimation.factors import MOST_COEFFICIENTS
from l0reg.estimation.refit import eta_on
from l0reg.estimation.statistics import MOST_DENSE_ENTRIES
from l0reg.estimation.training import Training
from l0reg.families.cox import Cox
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import unused_name

# Of standardised columns, information below this share of the largest is rounding error.
_LEAST_INFORMATION = 1e-9


def proportionality_tests(training: Training) -> pd.DataFrame:
    """Score tests for adding x g(t) to the model, where g is one less the Kaplan-Meier curve before t."""
    family, model = training.model.family, training.model
    assert isinstance(family, Cox)
    if not len(model.columns):
        raise ValueError("proportional_hazards() has nothing to test: the model has no terms.")
    problem = training.unconstrained("proportional_hazards()")
    if math.prod(problem.design.shape) > MOST_DENSE_ENTRIES or len(model.columns) > MOST_COEFFICIENTS:
        raise ValueError(
            f"proportional_hazards() is not computed for {len(model.columns):,} columns on so many rows. "
            "Make a factor of many levels a stratum."
        )
    warn_of_clusters(training, "proportional_hazards()")
    y, weights = problem.y, problem.weights
    eta = eta_on(problem, training.without_penalty(problem))
    mean, variance = problem.moments()
    z = problem.design.columns(np.arange(len(mean))) - mean[:, None]
    z *= (weights > 0) / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]

    times, _, hazards = family.risk_table(y, weights)
    fallen = 1 - np.append(1, np.cumprod(1 - hazards))
    # Neither its scale nor its origin changes the tests. The loss needs it positive.
    clock = 1 + fallen[np.searchsorted(times, y[:, 0])] / (fallen[-2] or 1)
    loss, scores, blocks = family.loss(y, weights, eta), [], []
    for power in range(3):
        expected = weights.sum() * loss.derivatives_at(0 * eta)[2]
        scores.append(z @ (weights * y[:, 1] * clock**power - expected))
        blocks.append(weights.sum() * loss.hessian_at(0 * eta, z))
        loss.weigh_times(clock)
    floor = _LEAST_INFORMATION * np.abs(blocks[0]).max()
    root = _inverse_root(blocks[0], floor)
    explained = blocks[1] @ root
    score, information = scores[1] - explained @ (scores[0] @ root), blocks[2] - explained @ explained.T

    def test(own: Ints) -> Test:
        parts = score[own] @ _inverse_root(information[np.ix_(own, own)], floor)
        statistic = float(parts @ parts) if len(parts) else math.nan
        return len(parts), statistic, chi_square_tail(statistic, len(parts))

    tests: dict[Any, Test] = {label: test(own) for label, own in training.units().items()}
    return table_of(tests | {unused_name("GLOBAL", tests): test(np.arange(len(z)))})


def _inverse_root(information: Floats, floor: float) -> Floats:
    """With a column for each direction that the data inform."""
    values, directions = np.linalg.eigh(information)
    return directions[:, values > floor] / np.sqrt(values[values > floor])
