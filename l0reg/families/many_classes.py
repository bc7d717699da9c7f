"""What the families share whose response is one of any number of classes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from l0reg.families.base import Family
from l0reg.families.response import (
    code_levels,
    decode_levels,
    learn_levels,
    listed,
    only_part,
    require_classes,
    subject,
)
from l0reg.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class ManyClasses(Family):
    """`y` is the position of the class in `levels`, and `mean` has each class's probability."""

    takes_labels = True
    separable = True
    metrics = ("mse", "mae", "misclassification")

    levels: tuple[Any, ...] = (0, 1)
    idle_levels: tuple[Any, ...] = ()  # found only in rows of weight zero

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.levels

    @property
    def mean_labels(self) -> tuple[Any, ...]:
        return self.levels

    @property
    def ratio_name(self) -> str:
        return "odds ratio"

    def learn(self, response: Any, weights: Floats) -> Self:
        part = only_part(response, self.name)
        levels, idle = learn_levels(part, weights)
        require_classes(part, levels)
        if len(levels) > max(10, weights.sum() / 2) or len(levels) > 1000:
            raise ValueError(
                f"{subject(part)} has {len(levels)} different values ({listed(levels)}), too many to be "
                f"the classes of the {self.name} family."
            )
        return replace(self, levels=levels, idle_levels=idle)

    def read(self, response: Any) -> Floats:
        return code_levels(only_part(response, self.name), self.levels, self.idle_levels)

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance

    def fold_classes(self, y: Floats) -> Ints:
        return y.astype(np.intp)

    def score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        if metric == "misclassification":
            return float(share @ (self.mean(eta).argmax(axis=1) != y))
        return super().score(metric, y, share, eta)

    def observed(self, y: Floats) -> Floats:
        return np.eye(len(self.levels))[y.astype(np.intp)]

    def classify(self, eta: Floats) -> Any:
        return decode_levels(self.levels, self.mean(eta).argmax(axis=1), np.isnan(eta).any(axis=0))

    def variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 - mean)

    def resid_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.sqrt(self.unit_deviances(y, weights, eta))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return -self.deviance(y, weights, eta) / 2
