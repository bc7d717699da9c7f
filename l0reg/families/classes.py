"""What the families share whose response is a class: its coding, the likeliest class, and the scores."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.families.base import Family, Recession
from l0reg.families.response import decode_levels, factorise, only_part, subject
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import quoted


@dataclass(frozen=True)
class Classes(Family):
    """`y` is the position of each row's class in `levels`."""

    takes_labels = True
    separable = True

    levels: tuple[Any, ...] = (0, 1)
    idle_levels: tuple[Any, ...] = ()  # found only in rows of weight zero

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.levels

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        part = only_part(response, self.name)
        family = self._with_levels(part, weights)
        family._check_levels(part, weights)
        return family

    def _with_levels(self, part: pd.Series, weights: Floats) -> Self:
        codes, levels = factorise(part)
        totals = np.bincount(codes, weights, len(levels)).tolist()
        used = tuple(level for level, total in zip(levels, totals, strict=True) if total > 0)
        idle = tuple(level for level, total in zip(levels, totals, strict=True) if not total > 0)
        return replace(self, levels=used, idle_levels=idle)

    def _check_levels(self, part: pd.Series, weights: Floats) -> None:
        if len(self.levels) < 2:
            raise ValueError(
                f"{subject(part)} has only one class ({quoted(self.levels)}); a fit needs at least two."
            )

    def read(self, response: Any) -> Floats:
        part = only_part(response, self.name)
        # The idle classes have no weight, so any code will do for them.
        known = dict.fromkeys(self.idle_levels, 0) | {level: code for code, level in enumerate(self.levels)}
        codes, found = factorise(part)
        for level in found:
            if level not in known:
                raise ValueError(
                    f"{subject(part)} holds {level!r}, which is not a class of the training rows "
                    f"({quoted(self.levels)})."
                )
        return np.array([known[level] for level in found], dtype=float)[codes]

    def fold_classes(self, y: Floats) -> Ints:
        return y.astype(np.intp)

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 - mean)


@dataclass(frozen=True)
class TwoClasses(Classes):
    """`y` is 1 for the second level, the event, and 0 for the first. `mean` is the event's probability."""

    metrics = ("mse", "mae", "misclassification", "auc")

    def _check_levels(self, part: pd.Series, weights: Floats) -> None:
        super()._check_levels(part, weights)
        if len(self.levels) > 2:
            raise ValueError(
                f"{subject(part)} has {len(self.levels)} classes ({quoted(self.levels)}), but the "
                f"{self.name} family takes two. For more classes use family='multinomial', or 'ordinal' if "
                "they have an order."
            )

    def outcomes(self, y: Floats, weights: Floats) -> Floats:
        """n x 2: each row's weight of the first class, and of the event."""
        return np.column_stack([1 - y, y]) * weights[:, None]

    def recession(self, y: Floats, weights: Floats) -> Recession:
        others, events = self.outcomes(y, weights).T
        return Recession.of_rows(1.0 * (others == 0) - (events == 0), others + events)

    def classify(self, eta: Floats) -> Any:
        return decode_levels(self.levels, (eta[0] > self.boundary()).astype(np.intp), np.isnan(eta[0]))

    def _score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        events = share * self.observed(y)
        if metric == "misclassification":
            return float(np.where(eta[0] > self.boundary(), share - events, events).sum())
        if metric == "auc":
            area = area_under_curve(eta[0], np.column_stack([share - events, events]))[0]
            if np.isnan(area):
                raise ValueError("metric='auc' needs both classes in every held-out set; use fewer folds.")
            return 1 - area
        return super()._score(metric, y, share, eta)

    def describe(self) -> dict[str, str]:
        return {"Event": f"{self.levels[1]} (against {self.levels[0]})"}


@dataclass(frozen=True)
class ManyClasses(Classes):
    """Any number of classes. `mean` has a column for each one's probability."""

    has_diagonal_information = False
    metrics = ("mse", "mae", "misclassification")
    ratio_name = "odds ratio"

    @property
    def mean_labels(self) -> tuple[Any, ...]:
        return self.levels

    def _check_levels(self, part: pd.Series, weights: Floats) -> None:
        super()._check_levels(part, weights)
        if len(self.levels) > min(max(10, weights.sum() / 2), 1000):
            raise ValueError(
                f"{subject(part)} has {len(self.levels)} different values ({quoted(self.levels)}), too many "
                f"to be the classes of the {self.name} family."
            )

    def _score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        if metric == "misclassification":
            return float(share @ (self.mean(eta).argmax(axis=1) != y))
        return super()._score(metric, y, share, eta)

    def observed(self, y: Floats) -> Floats:
        return np.eye(len(self.levels))[y.astype(np.intp)]

    def classify(self, eta: Floats) -> Any:
        return decode_levels(self.levels, self.mean(eta).argmax(axis=1), np.isnan(eta).any(axis=0))

    def resid_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.sqrt(self.unit_deviances(y, weights, eta))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return -self.deviance(y, weights, eta) / 2


def area_under_curve(eta: Floats, outcomes: Floats) -> tuple[float, Floats]:
    """The area under the ROC curve, and its derivative in each of the `TwoClasses.outcomes`.

    Harrell's `concordance` gives the same, but is slower in cross-validation.
    """
    pairs, ranks = outcomes.sum(axis=0).prod(), np.unique(eta, return_inverse=True)[1]
    if not pairs > 0:
        return math.nan, np.zeros(outcomes.shape)
    others, events = (np.bincount(ranks, own) for own in outcomes.T)
    below, above = np.cumsum(others) - others / 2, events.sum() - np.cumsum(events) + events / 2
    area = float(events @ below / pairs)
    return area, np.column_stack([above - area * events.sum(), below - area * others.sum()])[ranks] / pairs
