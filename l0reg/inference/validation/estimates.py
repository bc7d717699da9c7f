"""Figures with standard errors, and the intervals that keep them within their ranges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.families.two_classes import TwoClasses
from l0reg.inference.validation.predictions import Predicted
from l0reg.search.tuning.folds import groups_of
from l0reg.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Estimate:
    value: float
    variance: float
    size: float  # the independent observations behind it
    #: "share" lies in [0, 1], "positive" above 0, "r2" below 1, and "free" anywhere.
    bounds: str = "free"

    @classmethod
    def over_repeats(cls, repeats: Sequence["Estimate"]) -> "Estimate":
        """Repeats score the same rows, so they do not shrink the variance. Their disagreement adds to it."""
        defined = [own for own in repeats if not math.isnan(own.value)]
        if not defined:
            return repeats[0]
        values, variances, sizes = np.array([(own.value, own.variance, own.size) for own in defined]).T
        between = values.var(ddof=1) if len(values) > 1 else 0
        return cls(values.mean(), variances.mean() + between, sizes.mean(), defined[0].bounds)

    def interval(self) -> tuple[float, float]:
        """Of level 95%."""
        value, critical = self.value, -scipy.special.stdtrit(max(self.size - 1, 1), 0.025)
        if not (math.isfinite(value) and self.variance >= 0):
            return math.nan, math.nan
        reach = critical * math.sqrt(self.variance)
        if self.bounds == "share":
            # Wilson's, on as many trials as the variance implies. Without one mistake, that is `size`.
            value = min(max(value, 0), 1)
            pull = critical**2 * (self.variance + self.size**-2) / (value * (1 - value) + 1 / self.size)
            reach = math.sqrt(pull * value * (1 - value) + pull**2 / 4)
            low, high = ((value + pull / 2 + side * reach) / (1 + pull) for side in (-1, 1))
            return min(max(low, 0), value), max(min(high, 1), value)
        if self.bounds == "free":
            return value - reach, value + reach
        gap = value if self.bounds == "positive" else 1 - value
        factor = math.exp(min(reach / gap, 700)) if gap > 0 else 1
        return (
            (gap / factor, gap * factor)
            if self.bounds == "positive"
            else (1 - gap * factor, 1 - gap / factor)
        )


@dataclass(frozen=True)
class Sample:
    """Weighted observations, and the independent units that they belong to."""

    weights: Floats
    units: Ints
    copies: Floats  # of each unit, if a weight stands for so many independent ones

    @classmethod
    def of_rows(cls, problem: Problem, rows: Ints, weights: Floats, copies: Floats) -> "Sample":
        if (groups := groups_of(problem)) is None:
            return cls(weights, np.arange(len(rows)), copies)
        return cls(weights, groups[rows], np.ones(groups[rows].max() + 1))

    def within(self, chosen: np.ndarray) -> "Sample":
        return replace(self, weights=self.weights * chosen)

    @property
    def size(self) -> float:
        return float(self.copies[np.bincount(self.units, self.weights, len(self.copies)) > 0].sum())

    def estimate(self, value: float, slopes: Floats, bounds: str) -> Estimate:
        """By the infinitesimal jackknife, given the slopes of `value` in the weights."""
        pulls = np.bincount(
            self.units, np.where(self.weights > 0, self.weights * slopes, 0), len(self.copies)
        )
        size, squares = self.size, float(pulls**2 @ (1 / np.maximum(self.copies, 1)))
        return Estimate(value, squares * size / (size - 1) if size > 1 else math.nan, size, bounds)

    def mean(self, values: Floats, bounds: str) -> Estimate:
        total = self.weights.sum()
        value = float(self.weights @ np.where(self.weights > 0, values, 0) / total)
        return self.estimate(value, (values - value) / total, bounds)


def observations_of(problem: Problem, own: Predicted) -> tuple[Sample, Ints, Floats]:
    """The observations, the place of each in `own`, and its response. A row of two classes is two of them."""
    family, places = problem.family, np.arange(len(own.rows))
    counts = family.counts(own.y, own.weights)
    sample = Sample.of_rows(
        problem, own.rows, own.weights, np.ones(len(places)) if counts is None else counts[:, 0]
    )
    if not isinstance(family, TwoClasses):
        return sample, places, family.observed(own.y)
    places, outcomes = np.repeat(places, 2), family.outcomes(own.y, own.weights).ravel()
    if counts is not None and counts.shape[1] == 2:  # every trial is an observation
        sample = Sample.of_rows(problem, own.rows[places], outcomes, counts.ravel())
    else:
        sample = Sample(outcomes, sample.units[places], sample.copies)
    return sample, places, np.tile([0.0, 1.0], len(own.rows))
