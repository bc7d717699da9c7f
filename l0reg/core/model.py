"""What a search returns: models in the data's own units, and the choice among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from l0reg.design.base import Design
from l0reg.families.base import Family
from l0reg.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Model:
    """One fit. Its linear predictor is ``intercept[:, None] + coef @ X[:, columns].T + offset``."""

    terms: Ints  # ascending positions in `Terms`
    columns: Ints  # ascending columns of the design, the kept ones included
    coef: Floats  # m x len(columns)
    intercept: Floats  # m; zeros without an intercept
    family: Family  # with the nuisance parameter of this fit
    alpha: float | None
    ridge: float
    deviance: float
    objective: float
    converged: bool
    n_iter: int
    optimal: bool = False
    gap: float = math.nan  # see `Fit.gap`
    #: The coefficients minimise the objective on these columns to full precision.
    polished: bool = False
    #: A penalised fit whose coefficients were diverging when it was stopped.
    saturated: bool = False
    #: The coefficients minimise the deviance on these columns. Set by `estimation.refit`.
    unpenalised: bool = False
    #: No unpenalised fit exists on these columns, and no penalty supplies one. Set by `estimation.refit`.
    separated: bool = False
    #: Under separation with `unpenalised`: the flat `params` that diverge. The others are at their limits.
    diverging: tuple[int, ...] = ()
    recession: Floats | None = None  # params x any: the directions of recession, if they are known

    def linear_predictor(self, columns: Floats, offset: Floats | None) -> Floats:
        """m x n, given a row of values for each of `self.columns`."""
        eta = self.intercept[:, None] + self.coef @ columns
        return eta if offset is None else eta + offset


def linear_predictor(columns: Design, coef: Floats, intercept: Floats, offset: Floats | None) -> Floats:
    """eta (m x n) for a design of just a model's columns."""
    eta = columns.times(coef) if min(columns.shape) else np.zeros((len(coef), columns.shape[0]))
    eta += intercept[:, None]
    return eta if offset is None else eta + offset


@dataclass(frozen=True)
class Selection:
    """Every model tried, as the search left it, and which one the criterion chose."""

    models: Sequence[Model]  # converted from the search's units when asked for
    sizes: Ints
    alphas: Floats  # NaN under a size limit
    ridges: Floats
    criterion: Floats  # lower is better
    criterion_se: Floats | None  # under cross-validation
    chosen: int
    columns: Ints  # ascending: every column that some model uses
    penalty_name: str  # these three are for the summary
    solver_name: str
    criterion_name: str
    notes: tuple[str, ...] = ()  # sentences for the summary
    nearly_aliased: tuple[int, ...] = ()  # columns that the search could not tell from dependent ones
