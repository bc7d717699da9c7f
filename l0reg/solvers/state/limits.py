"""The caller's bounds and penalty factors, in the solvers' units."""

import numpy as np

from l0reg.core.problem import Problem
from l0reg.solvers.state.scaling import Scaling
from l0reg.utils.arrays import Floats, Ints


class Limits:
    """`bounds` (2 x terms) and `free_bounds` are infinite where there is none, as for any wide term."""

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        factors = np.ones(len(problem.terms)) if problem.penalty_factors is None else problem.penalty_factors
        #: Finite: a term that an infinite factor leaves out is struck off the usable ones instead.
        self.penalty_factors = np.where(np.isinf(factors), 1.0, factors)
        self.weighted = bool((self.penalty_factors != 1).any())
        self.bounded = problem.bounds is not None
        bounds = problem.bounds if problem.bounds is not None else np.array([[-np.inf], [np.inf]])
        bounds = np.broadcast_to(bounds, (2, problem.design.shape[1]))
        self.free_bounds, self.bounds = scaling.standardised_bounds(bounds)
        scaling.usable &= np.isfinite(factors) & self.bounds.any(axis=0)
        self._first_positions = problem.terms.starts[:-1]

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Limits | None":
        return None if problem.bounds is None and problem.penalty_factors is None else cls(problem, scaling)

    def of_columns(self, terms: Ints, widths: Ints) -> Floats:
        """The bounds of the free columns, and then of the columns of `terms`."""
        return np.hstack([self.free_bounds, np.repeat(self.bounds[:, terms], widths, axis=1)])

    def drop_blocked(self, gradients: Floats) -> None:
        """Zero the gradients (v x positions) that would move a coefficient from zero across its bound."""
        low, high = self.bounds
        for bound, clip in ((low, np.minimum), (high, np.maximum)):
            blocked = self._first_positions[bound == 0]
            gradients[:, blocked] = clip(gradients[:, blocked], 0)
