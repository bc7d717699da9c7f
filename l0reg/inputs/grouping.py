"""Rows that belong together: the strata of a Cox model, and the clusters of any model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.inputs.names import shown
from l0reg.utils.arrays import Ints

#: Strata of up to this many rows on average are matched sets, which lose their meaning if they are split.
MOST_ROWS_IN_MATCHED_SET = 25
#: With fewer strata than this, there are too few to deal whole to the folds.
FEWEST_MATCHED_SETS = 10


@dataclass(frozen=True)
class Grouping:
    codes: Ints  # from 0, or -1 where a value is missing
    labels: tuple[Any, ...]  # by code

    def row_labels(self) -> np.ndarray:
        """None where a value is missing."""
        return np.array([*self.labels, None], dtype=object)[self.codes]


def group_rows(names: Sequence[Any], parts: Sequence[Any]) -> Grouping:
    """The combinations of the values of some Series, in sorted order.

    One part's values are the labels. Several give text such as ``"sex=f, site=2"``.
    """
    codes, levels = zip(*map(_levels, names, parts), strict=True)
    if len(parts) == 1:
        return Grouping(codes[0], tuple(levels[0]))
    cells = np.column_stack(codes)
    complete = (cells >= 0).all(axis=1)
    found, members = np.unique(cells[complete], axis=0, return_inverse=True)
    combined = np.full(len(cells), -1, np.intp)
    combined[complete] = members.ravel()
    labels = (", ".join(f"{names[k]}={levels[k][c]}" for k, c in enumerate(cell)) for cell in found.tolist())
    return Grouping(combined, tuple(labels))


def _levels(name: Any, part: Any) -> tuple[Ints, list[Any]]:
    try:
        codes, found = pd.factorize(part, sort=True)
    except (TypeError, ValueError):
        raise TypeError(f"{shown(name)} must be one label for each row, all of one kind.") from None
    return codes, [_plain_label(level) for level in found.tolist()]


def _plain_label(level: Any) -> Any:
    """A label that survives saving, and is the same if a missing value has made integers floats."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def with_groupings(problem: Problem, strata: Grouping | None, clusters: Grouping | None) -> Problem:
    """The problem with its clusters, and with the rows that a fold must keep together."""
    if clusters is not None:
        if np.ptp(clusters.codes[problem.weights > 0]) == 0:
            raise ValueError("cluster puts every row in one cluster. It must tell the subjects apart.")
        return replace(problem, clusters=clusters.codes, row_groups=clusters.codes)
    if strata is not None:
        count = len(strata.labels)
        if count >= FEWEST_MATCHED_SETS and len(strata.codes) <= MOST_ROWS_IN_MATCHED_SET * count:
            return replace(problem, row_groups=strata.codes)
    return problem
