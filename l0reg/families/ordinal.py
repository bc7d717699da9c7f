"""Ordered classes under proportional odds (McCullagh, "Regression models for ordinal data")."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.families.base import Family, Recession
from l0reg.families.classes import ManyClasses
from l0reg.families.cumulative_logit import CumulativeLogitLoss
from l0reg.families.refits import repeated_rows
from l0reg.families.response import only_part, subject
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import quoted


@dataclass(frozen=True)
class Ordinal(ManyClasses):
    """P(class <= c) = expit(cuts[c] - eta). The cut points take the place of an intercept.

    The loss finds the best cut points for each eta. Whatever predicts, and so whatever scores held-out
    rows, uses those in `cuts`, which `profiled` sets.
    """

    name = "ordinal"
    has_intercept = False
    has_profile = True
    needs_every_class = False

    cuts: tuple[float, ...] = ()

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        part = only_part(response, self.name)
        family = super()._learn_coding(response, weights)
        ordered = isinstance(part.dtype, pd.CategoricalDtype) and part.dtype.ordered
        if not ordered and not all(isinstance(level, int | float) for level in family.levels):
            raise ValueError(
                f"{subject(part)} has the classes {quoted(family.levels)}, in no stated order. The ordinal "
                "family needs numbers, or pd.Categorical(values, categories=[lowest, ...], ordered=True)."
            )
        family = family if ordered else replace(family, levels=tuple(sorted(family.levels)))
        return family.profiled(family.read(response), weights, np.zeros((1, len(weights))))

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> CumulativeLogitLoss:
        return CumulativeLogitLoss(y, weights / weights.sum(), offset)

    def profiled(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        found = self.loss(y, weights, eta).cut_points(np.zeros(eta.shape))
        # A class of no weight has two equal cut points, and so a probability of zero.
        present = np.bincount(y.astype(np.intp), weights, len(self.levels)) > 0
        return self.with_profile(np.concatenate([[-np.inf], found, [np.inf]])[np.cumsum(present)[:-1]])

    @property
    def profile(self) -> dict[str, float]:
        names = (f"{lower}|{upper}" for lower, upper in pairwise(self.levels))
        return dict(zip(names, self.cuts, strict=True))

    def with_profile(self, values: Floats) -> Self:
        return replace(self, cuts=tuple(values.tolist()))

    @property
    def _edges(self) -> Floats:
        return np.array([-np.inf, *self.cuts, np.inf])

    def nearest_fitted_class(self, y: Floats) -> Floats:
        """A class that the fit never saw is scored as a neighbour that it did see."""
        seen = np.flatnonzero(self._edges[1:] > self._edges[:-1])
        return seen[np.minimum(np.searchsorted(seen, y), len(seen) - 1)].astype(float)

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        rows = np.flatnonzero(test)
        classes = self.nearest_fitted_class(y[rows])
        return np.array([self.unit_deviances(classes, test, fit) for fit in eta[:, :, rows]]) @ test[rows]

    def recession(self, y: Floats, weights: Floats) -> Recession:
        """No cut point may move past a row of the class below it or of the class above it."""
        rows, n = np.flatnonzero(weights), len(y)
        classes = y[rows].astype(np.intp)
        capped, floored = classes < len(self.cuts), classes > 0
        higher = np.append(n + classes[capped], rows[floored])
        lower = np.append(rows[capped], n + classes[floored] - 1)
        return Recession.of_pairs(higher, lower, np.zeros(len(higher), bool), n + len(self.cuts))

    def tested_as(self, y: Floats, weights: Floats) -> tuple[Family, Floats, Floats]:
        """Without the classes that these rows lack."""
        present = np.unique(y[weights > 0])
        family = replace(self, levels=tuple(self.levels[int(code)] for code in present))
        return family, np.minimum(np.searchsorted(present, y), len(present) - 1).astype(float), weights

    def describe(self) -> dict[str, str]:
        return {"Link": "cumulative logit", "Classes": f"{len(self.levels)}, from {self.levels[0]} up"}

    def mean(self, eta: Floats) -> Floats:
        """P(class <= c) P(class >= c) (1 - exp(-gap)), in which nothing cancels."""
        cuts = np.array(self.cuts)[:, None]
        chances = np.ones((len(cuts) + 1, eta.shape[1]))
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            chances[1:-1] = np.fmax(-np.expm1(cuts[:-1] - cuts[1:]), 0)  # equal cuts may be infinite
            odds = np.exp(eta - cuts)
            chances[:-1] /= 1 + odds
            chances[1:] /= 1 + 1 / odds
        return chances.T

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        lower, upper = self._edges[y.astype(np.intp)], self._edges[y.astype(np.intp) + 1]
        tails = np.logaddexp(0, eta[0] - upper) + np.logaddexp(0, lower - eta[0])
        return 2 * (tails - np.log(-np.expm1(lower - upper)))

    def _sides(self, y: Floats, eta: Floats) -> tuple[Any, Floats, Floats, Floats]:
        """The classes; for each row the chance of a higher class, and of a lower; and 1 / expm1(gap)."""
        classes, edges = y.astype(np.intp), self._edges
        above, below = eta[0] - edges[classes + 1], edges[classes] - eta[0]
        with np.errstate(over="ignore"):
            odds = 1 / np.expm1(np.diff(edges))
        return classes, scipy.special.expit(above), scipy.special.expit(below), odds

    def joint_information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        classes, above, below, odds = self._sides(y, eta)
        upper, lower = weights * above * (1 - above), weights * below * (1 - below)

        def by_cut(values: Any) -> Floats:
            below_it, above_it = (np.bincount(classes, side * values, len(odds)) for side in (upper, lower))
            return np.add(below_it[:-1], above_it[1:], dtype=float)

        coupling = self.class_totals(y, weights)[: len(odds)] * odds * (1 + odds)
        of_cuts = np.diag(by_cut(1) + coupling[:-1] + coupling[1:])
        of_cuts -= np.diag(coupling[1:-1], 1) + np.diag(coupling[1:-1], -1)
        cross = -np.array([by_cut(column) for column in z]).reshape(len(z), len(self.cuts))
        return np.block([[(z * (upper + lower)) @ z.T, cross], [cross.T, of_cuts]])

    def scores(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        classes, above, below, odds = self._sides(y, eta)
        of_edges, rows = np.zeros((len(self.levels) + 1, len(y))), np.arange(len(y))
        of_edges[classes + 1, rows], of_edges[classes, rows] = above + odds[classes], -below - odds[classes]
        return weights * np.vstack([z * (below - above), of_edges[1:-1]])

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.miscmodels.ordinal_model import OrderedModel

        rows = repeated_rows(weights, "OrderedModel")
        classes = pd.Categorical.from_codes(y.astype(np.intp), pd.Index(self.levels), ordered=True)
        endog = pd.Series(classes, exog.index, name=name).iloc[rows]
        model = OrderedModel(endog, exog.iloc[rows], None if offset is None else offset[rows], "logit")
        slopes, cuts = np.split(start, [exog.shape[1]])
        start = np.concatenate([slopes, cuts[:1], np.log(np.diff(cuts))])
        return model.fit(start, method="bfgs", gtol=1e-8, maxiter=1000, disp=False, warn_convergence=False)
