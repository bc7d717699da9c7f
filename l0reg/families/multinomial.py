"""Multinomial logistic regression, for classes in no order."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use
from scipy import sparse
from scipy.linalg import helmert

from l0reg.families.base import Recession
from l0reg.families.classes import ManyClasses
from l0reg.families.refits import fit_by_newton, repeated_rows
from l0reg.families.softmax import SoftmaxLoss
from l0reg.utils.arrays import Floats


@cache
def _contrasts(classes: int) -> Floats:
    return np.ascontiguousarray(helmert(classes).T)


@dataclass(frozen=True)
class Multinomial(ManyClasses):
    """The K classes' scores sum to zero, and the linear predictors are K - 1 contrasts of them.

    The contrasts are orthonormal. So no class is a reference, and no penalty depends on their order.
    """

    name = "multinomial"
    takes_offset = False  # one added to every class would cancel

    @property
    def n_predictors(self) -> int:
        return len(self.levels) - 1

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.levels

    @property
    def curvature_radius(self) -> float:
        # Under a log-sum-exp, two classes' scores may move 1 apart.
        return 1 / math.sqrt(2 * max(self.n_predictors, 2))

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> SoftmaxLoss:
        return SoftmaxLoss(y, weights / weights.sum(), offset, _contrasts(len(self.levels)))

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        share = weights / weights.sum()
        frequencies = np.bincount(y.astype(np.intp), share, len(self.levels))
        return np.log(np.maximum(frequencies, 1e-10)) @ _contrasts(len(self.levels)) - offset @ share

    def recession(self, y: Floats, weights: Floats) -> Recession:
        """Each row's own class must score no less than any other."""
        n, count = len(y), len(self.levels)
        rivals, rows = np.nonzero((np.arange(count)[:, None] != y) & (weights > 0))
        own = y[rows].astype(np.intp)
        pairs = Recession.of_pairs(own * n + rows, rivals * n + rows, np.zeros(len(rows), bool), count * n)
        return replace(
            pairs, margins=pairs.margins @ sparse.kron(_contrasts(count), sparse.identity(n), "csr")
        )

    def row_information(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        # A sum over pairs of classes, in which nothing cancels when one class is nearly certain.
        contrasts, m = _contrasts(len(self.levels)), self.n_predictors
        first, second = np.triu_indices(m + 1, 1)
        gaps, mean = (contrasts[first] - contrasts[second]).T, self.mean(eta).T
        outer = (gaps[:, None] * gaps).reshape(m * m, -1)
        return (outer @ (mean[first] * mean[second] * weights)).reshape(m, m, -1)

    def by_label(self, coef: Floats) -> Floats:
        return _contrasts(len(self.levels)) @ coef

    def as_params(self, coef: Floats) -> Floats:
        scores = self.by_label(coef)
        return scores[1:] - scores[0]

    def describe(self) -> dict[str, str]:
        return {"Link": "logit", "Classes": f"{len(self.levels)}, each against {self.levels[0]}"}

    def mean(self, eta: Floats) -> Floats:
        return scipy.special.softmax(self.by_label(eta), axis=0).T

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return (
            -2 * scipy.special.log_softmax(self.by_label(eta), axis=0)[y.astype(np.intp), np.arange(len(y))]
        )

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit

        rows = repeated_rows(weights, "MNLogit")
        endog = pd.Series(y.astype(np.intp), exog.index, name=name)
        model = MNLogit(endog.iloc[rows], exog.iloc[rows])
        return fit_by_newton(model, start) or model.fit(start, "bfgs", disp=False)
