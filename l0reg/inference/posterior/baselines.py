"""Survival curves averaged over the posterior. Each draw of the coefficients has its own baseline hazard."""

from dataclasses import dataclass

import numpy as np

from l0reg.core.problem import Problem
from l0reg.families.cox import Cox
from l0reg.inference.posterior.average import Scatter
from l0reg.utils.arrays import Floats

# Pairs of draws. Many rows or events leave little doubt to average over, and get fewer.
_FEWEST_PAIRS, _MOST_PAIRS = 2, 125
_MOST_HAZARDS, _MOST_VALUES = 2**15, 2**21


@dataclass(frozen=True)
class Baselines:
    """`Cox.baseline` and `Cox.follow_up`, with a row of log hazards for each of `Scatter.thinned`'s draws."""

    steps: tuple[Floats, ...]  # those of the first draw
    log_hazards: Floats
    follow_up: tuple[float, ...]

    def survival(self, family: Cox, etas: Floats, times: Floats, strata: Floats) -> Floats:
        """Rows by times, given each draw's linear predictor."""
        steps, total = family.steps_at(times, self.steps, strata), np.zeros((len(strata), len(times)))
        for eta, log_hazard in zip(etas, self.log_hazards, strict=True):
            total += np.exp(-family.hazard_at(eta, steps, log_hazard, strata))
        return total / len(etas)


def draw_baselines(problem: Problem, family: Cox, eta: Floats, scatter: Scatter, spread: float) -> Baselines:
    """`eta` is the posterior's mean on the problem's rows."""
    y, weights = problem.y, problem.weights
    eta = np.where(weights > 0, eta, 0)
    affordable = min(_MOST_HAZARDS // len(family.baseline(y, weights, eta)[0]), _MOST_VALUES // len(y))
    thinned = scatter.thinned(min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS))
    each = [
        family.baseline(y, weights, own)
        for own in thinned.linear(eta, problem.design, scatter.columns, spread)
    ]
    return Baselines(each[0], np.array([own[1] for own in each]), family.follow_up(y, weights))
