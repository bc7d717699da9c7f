"""What the families share whose response is one of two classes."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from l0reg.families.glm import RowFamily
from l0reg.families.recession import Recession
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
class TwoClasses(RowFamily):
    """`y` is 1 for the second level, the event, and 0 for the first."""

    takes_labels = True
    separable = True

    levels: tuple[Any, ...] = (0, 1)
    idle_levels: tuple[Any, ...] = ()  # found only in rows of weight zero

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.levels

    def learn(self, response: Any, weights: Floats) -> Self:
        part = only_part(response, self.name)
        return self.with_levels(part, *learn_levels(part, weights))

    def with_levels(self, part: Any, levels: tuple[Any, ...], idle: tuple[Any, ...]) -> Self:
        require_classes(part, levels)
        if len(levels) > 2:
            raise ValueError(
                f"{subject(part)} has {len(levels)} classes ({listed(levels)}), but the {self.name} family "
                "takes two. For more classes use family='multinomial', or 'ordinal' if they have an order."
            )
        return replace(self, levels=levels, idle_levels=idle)

    def read(self, response: Any) -> Floats:
        return code_levels(only_part(response, self.name), self.levels, self.idle_levels)

    def fold_classes(self, y: Floats) -> Ints | None:
        return y.astype(np.intp)

    def outcomes(self, y: Floats, weights: Floats) -> Floats:
        """n x 2: each row's weight of the first class, and of the event."""
        return np.column_stack([1 - y, y]) * weights[:, None]

    def recession(self, y: Floats, weights: Floats) -> Recession | None:
        return Recession.of_rows(2 * y - 1, weights)

    def classify(self, eta: Floats) -> Any:
        return decode_levels(self.levels, (eta[0] > self.boundary()).astype(np.intp), np.isnan(eta[0]))

    def score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        events = share * self.observed(y)
        if metric == "misclassification":
            return float(np.where(eta[0] > self.boundary(), share - events, events).sum())
        if metric == "auc":
            area = area_under_curve(eta[0], np.column_stack([share - events, events]))[0]
            if np.isnan(area):
                raise ValueError("metric='auc' needs both classes in every held-out set; use fewer folds.")
            return 1 - area
        return super().score(metric, y, share, eta)

    def describe(self) -> dict[str, str]:
        return {"Event": f"{self.levels[1]} (against {self.levels[0]})"}


def area_under_curve(eta: Floats, outcomes: Floats) -> tuple[float, Floats]:
    """And its slope in each of the `outcomes`. `concordance` gives the same, but is slower in CV."""
    pairs, ranks = outcomes.sum(axis=0).prod(), np.unique(eta, return_inverse=True)[1]
    if not pairs > 0:
        return math.nan, np.zeros(outcomes.shape)
    others, events = (np.bincount(ranks, own) for own in outcomes.T)
    below, above = np.cumsum(others) - others / 2, events.sum() - np.cumsum(events) + events / 2
    area = float(events @ below / pairs)
    return area, np.column_stack([above - area * events.sum(), below - area * others.sum()])[ranks] / pairs
