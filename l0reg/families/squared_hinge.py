"""The squared hinge of the linear support vector machine."""

from dataclasses import dataclass

import numpy as np

from l0reg.families.base import Family
from l0reg.families.binomial import Binomial
from l0reg.families.classes import TwoClasses
from l0reg.families.rowwise import SquaredHingeLoss
from l0reg.utils.arrays import Floats


@dataclass(frozen=True)
class SquaredHinge(TwoClasses):
    """The deviance is max(0, 1 - s eta)^2, with s = 1 for the event and -1 otherwise."""

    name = "squared_hinge"
    has_likelihood = False
    tests_own_coefficients = False

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> SquaredHingeLoss:
        return SquaredHingeLoss(y, weights / weights.sum(), offset)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return (2 * y - 1 - offset) @ weights / weights.sum()

    def tested_as(self, y: Floats, weights: Floats) -> tuple[Family, Floats, Floats]:
        """It has no likelihood, and the logistic model asks the same question of the same classes."""
        return Binomial(), y, weights

    def mean(self, eta: Floats) -> Floats:
        """The probability of the event at which `eta` minimises the expected loss."""
        return np.clip((1 + eta[0]) / 2, 0, 1)
