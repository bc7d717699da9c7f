"""A fit on the standardised columns, as the solvers pass it around, and its conversion to a `Model`."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.core.model import Model
from l0reg.design.factor import Factor
from l0reg.families.base import Family
from l0reg.solvers.state.scaling import Scaling
from l0reg.utils.arrays import Floats, Ints


@dataclass(slots=True, eq=False)
class Fit:
    """`coef` is m x columns: the free columns, then the standardised columns of `terms` in their order."""

    terms: Ints  # positions in the problem's `Terms`, in any order
    coef: Floats
    loss: float  # deviance / (2N)
    objective: float  # with the ridge and the penalty
    ridge: float
    converged: bool = True
    n_iter: int = 0
    alpha: float | None = None
    #: What subsets of one size are compared by: the objective, adjusted for their width.
    score: float = 0.0
    #: The coefficients minimise the objective on these columns to full precision.
    polished: bool = False
    #: The columns are linearly dependent.
    singular: bool = False
    #: No subset of this size has a lower score, and that is proved.
    optimal: bool = False
    #: A proved lower bound on the score of every subset of this size; NaN if none was sought.
    lower_bound: float = math.nan
    #: The responses are separated, and the penalty is too flat to keep the coefficients finite.
    saturated: bool = False
    #: The criterion's value on this fit's rows, once it is known.
    criterion: float | None = None
    #: For each tabulated factor in the fit, what its levels add to the linear predictor (levels x m).
    effects: dict[Factor, Floats] | None = None

    @property
    def gap(self) -> float:
        """The most by which a subset of this size could score lower, as a share of this score."""
        if self.optimal or self.lower_bound >= self.score:
            return 0.0
        return 1 - self.lower_bound / self.score if self.score else math.nan


@dataclass(frozen=True)
class Units:
    """Converts fits to the data's units. Results keep this, so that the workspace can be freed."""

    scaling: Scaling
    shift: Floats
    family: Family
    total: float

    def model(self, fit: Fit) -> Model:
        columns, coef, intercept = self.scaling.in_data_units(fit.terms, fit.coef)
        intercept = intercept + self.shift
        if fit.effects:  # a dummy's coefficient is its level's effect less the reference level's
            dense, dense_coef = columns, coef
            columns = np.union1d(dense, np.concatenate([factor.columns for factor in fit.effects]))
            coef = np.zeros((len(coef), len(columns)))
            coef[:, np.searchsorted(columns, dense)] = dense_coef
            for factor, effects in fit.effects.items():
                coef[:, np.searchsorted(columns, factor.columns)] = (effects[1:] - effects[0]).T
                intercept += effects[0] * self.scaling.intercept
        return Model(
            np.sort(fit.terms),
            columns,
            coef,
            intercept,
            self.family,
            fit.alpha,
            fit.ridge,
            2 * self.total * fit.loss,
            fit.objective,
            fit.converged,
            fit.n_iter,
            fit.optimal,
            fit.gap,
            polished=fit.polished and not fit.singular,
            saturated=fit.saturated,
        )
