"""A fit as plain data, with no training rows: all that `predict` and `summary` need.

A new field needs a default, which is what files and pickles written without it will have.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from l0reg.estimation.statistics import Statistics
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Floats

__all__ = ["Record", "Search", "Statistics"]  # pickles name all three by this module


@dataclass(frozen=True)
class Search:
    """How the model was found."""

    selected: list[Any]
    units: list[Any]  # the same, with a group's name in place of its members
    kept: list[Any]
    size: int
    n_candidates: int
    n_models: int
    row: int  # of the path
    rows_dropped: int
    penalty: str
    solver: str
    criterion: str
    chosen: bool  # by the criterion, and not by `at`
    alpha: float | None
    ridge: float
    converged: bool
    n_iter: int
    optimal: bool
    separated: bool
    notes: tuple[str, ...]
    gap: float = math.nan
    constrained: bool = False  # by bounds, penalty factors or hierarchy
    wald_collapsed: bool = False  # one of `notes` says where
    shaped: bool = False  # the terms are pieces, and `n_candidates` those that were left after the screen
    summarised: bool = False  # fitted to summary statistics


@dataclass(frozen=True)
class Record:
    """`Reported` has these same attributes, and computes each when it is first asked for."""

    predictor: Predictor
    search: Search
    statistics: Statistics
    path: pd.DataFrame
    #: `Cox.hazard_errors`, of the model's columns less their means.
    hazard_errors: Floats | None = None

    def completed(self) -> "Record":
        """With what older versions did not store: a proof implies a gap of zero."""
        if "gap" in self.path:
            return self
        path, gap = self.path.copy(), 0.0 if self.search.optimal else math.nan
        path.insert(len(path.columns) - 1, "gap", math.nan)
        path.loc[self.search.row, "gap"] = gap
        return replace(self, search=replace(self.search, gap=gap), path=path)
