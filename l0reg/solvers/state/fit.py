"""A fit in the search's own units."""

import math
from dataclasses import dataclass

from l0reg.design.factor import Factor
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
    singular: bool = False
    optimal: bool = False
    #: A proved lower bound on the score of every subset of this size; NaN if none was sought.
    lower_bound: float = math.nan
    #: The loss falls without end, and the penalty no longer holds the coefficients back.
    saturated: bool = False
    #: The criterion's value on this fit's rows, once it is known.
    judged: float | None = None
    #: For each tabulated factor in the fit, what its levels add to the linear predictor (levels x m).
    effects: dict[Factor, Floats] | None = None

    @property
    def gap(self) -> float:
        """The most by which a subset of this size could score lower, as a share of this score."""
        if self.optimal or self.lower_bound >= self.score:
            return 0.0
        return 1 - self.lower_bound / self.score if self.score else math.nan
