"""A fit in the search's own units."""

from dataclasses import dataclass

from l0reg.arrays import Floats, Ints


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
    #: The loss falls without end, and the penalty no longer holds the coefficients back.
    saturated: bool = False
    #: The criterion's value on this fit's rows, once it is known.
    judged: float | None = None
    #: In the data's units, the coefficients of an absorbed factor's dummies, if the fit has it.
    effects: Floats | None = None
