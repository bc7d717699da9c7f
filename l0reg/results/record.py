"""A fit as plain data, with no training rows: all that `predict` and `summary` need."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from l0reg.arrays import Floats
from l0reg.results.predictor import Predictor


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


@dataclass(frozen=True)
class Statistics:
    """How the model fits the training rows."""

    nobs: int
    total_weight: float
    df_resid: float
    deviance: float
    null_deviance: float
    llf: float
    aic: float
    bic: float
    #: Of `params`, one response or class after another; NaN for an aliased coefficient.
    covariance: Floats | None
    why_no_covariance: str | None
    #: Further lines for the summary: a scale, events, a concordance.
    extras: dict[str, float]
    #: For Cox's model: the event times, and the log of the cumulative baseline hazard there.
    baseline: tuple[Floats, Floats] | None


@dataclass(frozen=True)
class Record:
    """`Training` has these same four attributes, and computes each when it is first asked for."""

    predictor: Predictor
    search: Search
    statistics: Statistics
    path: pd.DataFrame
