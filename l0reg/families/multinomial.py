"""Three or more classes."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use
from scipy.linalg import helmert

from l0reg.arrays import Floats, Ints
from l0reg.families.base import Family
from l0reg.families.glm import repeated_rows
from l0reg.families.response import (
    code_levels,
    decode_levels,
    learn_levels,
    listed,
    only_part,
    require_classes,
    subject,
)
from l0reg.families.softmax import SoftmaxLoss


@cache
def _contrasts(classes: int) -> Floats:
    return np.ascontiguousarray(helmert(classes).T)


@dataclass(frozen=True)
class Multinomial(Family):
    """`y` is the position of the class in `levels`.

    The K classes' scores sum to zero, and the linear predictors are K - 1 orthonormal contrasts of
    them. So no class is a reference, and no penalty depends on the order of the classes.
    """

    name = "multinomial"
    separable = True
    metrics = ("mse", "mae", "misclassification")

    levels: tuple[Any, ...] = (0, 1)
    idle_levels: tuple[Any, ...] = ()  # found only in rows of weight zero

    @property
    def n_predictors(self) -> int:
        return len(self.levels) - 1

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.levels

    def learn(self, response: Any, weights: Floats) -> Self:
        part = only_part(response, self.name)
        levels, idle = learn_levels(part, weights)
        require_classes(part, levels)
        if len(levels) > max(10, weights.sum() / 2) or len(levels) > 1000:
            raise ValueError(
                f"{subject(part)} has {len(levels)} different values ({listed(levels)}), too many to be "
                "the classes of the multinomial family."
            )
        return replace(self, levels=levels, idle_levels=idle)

    def read(self, response: Any) -> Floats:
        return code_levels(only_part(response, self.name), self.levels, self.idle_levels)

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> SoftmaxLoss:
        return SoftmaxLoss(y, weights / weights.sum(), offset, _contrasts(len(self.levels)))

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        share = weights / weights.sum()
        frequencies = np.bincount(y.astype(np.intp), share, len(self.levels))
        return np.log(np.maximum(frequencies, 1e-10)) @ _contrasts(len(self.levels)) - offset @ share

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance

    def strata(self, y: Floats) -> Ints:
        return y.astype(np.intp)

    def score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        if metric == "misclassification":
            return float(share @ (self.by_label(eta).argmax(axis=0) != y))
        return super().score(metric, y, share, eta)

    def by_label(self, coef: Floats) -> Floats:
        return _contrasts(len(self.levels)) @ coef

    def as_params(self, coef: Floats) -> Floats:
        scores = self.by_label(coef)
        return scores[1:] - scores[0]

    def describe(self) -> dict[str, str]:
        return {"Link": "logit", "Classes": f"{len(self.levels)}, each against {self.levels[0]}"}

    def mean(self, eta: Floats) -> Floats:
        return scipy.special.softmax(self.by_label(eta), axis=0).T

    def observed(self, y: Floats) -> Floats:
        return np.eye(len(self.levels))[y.astype(np.intp)]

    def classify(self, eta: Floats) -> Any:
        return decode_levels(self.levels, self.by_label(eta).argmax(axis=0), np.isnan(eta).any(axis=0))

    def variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 - mean)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return (
            -2 * scipy.special.log_softmax(self.by_label(eta), axis=0)[y.astype(np.intp), np.arange(len(y))]
        )

    def resid_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.sqrt(self.unit_deviances(y, weights, eta))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return -self.deviance(y, weights, eta) / 2

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit

        rows = repeated_rows(weights, "MNLogit")
        endog = pd.Series(y.astype(np.intp), exog.index, name=name)
        return MNLogit(endog.iloc[rows], exog.iloc[rows]).fit(maxiter=100, disp=False)
