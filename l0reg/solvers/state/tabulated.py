"""Newton's method on factors and dense columns. `Active` does the same, compiled, for dense columns alone.

Each step solves H s = g through `Elimination`. Where the rows' losses are not independent, as in Cox's model,
H cannot be tabulated. Conjugate gradients then find s, preconditioned by a tabulated approximation of H.
"""

import math
from typing import Self

import numpy as np

from l0reg.design.factor import Factor, Gram, Tabulated
from l0reg.families.base import Family
from l0reg.solvers.state.elimination import HELD, Elimination
from l0reg.solvers.state.workspace import rounding
from l0reg.utils.arrays import Bools, Floats
from l0reg.utils.parallel import raise_if_cancelled

_MAX_STEPS, _MAX_HALVINGS = 200, 40
_SEARCH_TOLERANCE, _POLISH_TOLERANCE = 1e-7, 1e-13
# A level's step is capped, since one level can overshoot into a flat tail while the total loss still falls.
_MAX_LEVEL_STEP = 8.0
# Conjugate gradients end when they have cut the squared residual to this share.
_MAX_CG_STEPS, _CG_TOLERANCE = 30, 1e-6
# The Hessian times a vector is a finite difference of gradients, over this change in eta.
_DIFFERENCE_STEP = 1e-6
# A row dominates a column if it has this share of the column's curvature, and its eta still moves this much.
_DOMINANT_ROW, _MIN_ROW_MOVE = 0.2, 0.1


class Rows:
    """A family's loss on some rows. `offset` (m x n) should put the null model near an eta of zero."""

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, centred: bool) -> None:
        self.family, self.y, self.offset, self.centred = family, y, offset, centred
        self.share, self.loss = weights / weights.sum(), family.loss(y, weights, offset)
        #: The Hessian in eta has a block for each row. Otherwise risk sets or cut points tie the rows.
        self.independent = self.loss.diagonal or family.row_information(y, self.share, offset) is not None
        #: The order of those blocks.
        self.b = self.loss.m if self.independent and not self.loss.diagonal else 1
        self.max_step = math.inf if self.loss.quadratic else _MAX_LEVEL_STEP
        value, gradient, _ = self.loss.derivatives_at(0 * offset)
        #: Differences in the objective below this are rounding error.
        self.negligible = rounding(self.loss) * value if math.isfinite(value) else 0.0
        if not family.has_likelihood:  # eta may then have the units of the response
            self.max_step *= max(value, 1e-150) / max(np.abs(gradient).sum(), 1e-150)
        self._shares: dict[Factor, Floats] = {}

    def level_share(self, factor: Factor) -> Floats:
        """Each level's share of the weight, if it has a coefficient of its own."""
        if factor not in self._shares:
            self._shares[factor] = factor.sums(self.share)
            self._shares[factor][0] *= self.centred
        return self._shares[factor]

    def hessians(self, eta: Floats, curvature: Floats) -> Floats:
        """Each row's Hessian in eta, b x b x n. Unless `independent`, the loss's diagonal approximation."""
        if self.loss.diagonal or not self.independent:
            return curvature[None, None]
        hessians = self.family.row_information(
            self.y, self.share, np.where(self.share > 0, eta + self.offset, 0)
        )
        assert hessians is not None
        return hessians


class TabulatedModel:
    """`coef` is columns x m. `ridge` has a value for each column, and the `held` ones never move."""

    def __init__(self, rows: Rows, columns: Tabulated, coef: Floats, ridge: Floats, held: Bools) -> None:
        self.rows, self.columns, self.coef, self.ridge, self.held = rows, columns, coef, ridge[:, None], held
        self.converged, self.polished, self.steps = False, False, 0
        #: The dense columns that are heavy-tailed.
        self.heavy_columns = np.arange(0)
        self._evaluate(columns.times(coef))
        #: The least objective that the last Newton step predicted.
        self.predicted_minimum = self.objective

    def _evaluate(self, eta: Floats) -> None:
        self.eta = eta
        self.loss, self.gradient, self.curvature = self.rows.loss.derivatives_at(eta)
        self.objective = self.loss + float(np.vdot(self.ridge * self.coef, self.coef)) / 2

    def linear_predictor(self) -> Floats:
        return self.eta

    def derivatives(self) -> tuple[Floats, Floats]:
        return self.gradient, self.curvature

    def coef_gradient(self) -> Floats:
        """The objective's gradient in the coefficients."""
        slope = self.columns.crossprod(self.gradient) + self.ridge * self.coef
        slope[self.held] = 0
        return slope

    def gram(self) -> Gram:
        return Gram(self.columns.dense, self.rows.hessians(self.eta, self.curvature))

    def extra(self, slope: Floats) -> Floats:
        """What the Hessian's diagonal gains: the ridge, and enough damping to cap each level's step."""
        damping = np.abs(slope).max(axis=1) / self.rows.max_step
        if self.rows.family.has_likelihood:  # other losses may have no curvature in a dense column
            damping[self.columns.n_levels :] = 0
        return np.where(self.held, HELD, self.ridge[:, 0] + damping)

    def fitted(self, polish: bool = False, target: float = math.inf) -> Self:
        """Gives up early if it cannot get below `target`."""
        rows, hessian, dominated = self.rows, None, False
        tolerance = _POLISH_TOLERANCE if polish else _SEARCH_TOLERANCE
        if not math.isfinite(self.objective):  # a start that overflows tells Newton's method nothing
            self.coef = 0 * self.coef
            self._evaluate(self.columns.times(self.coef))
        self.converged, self.polished, self.steps = False, polish, 0
        while self.steps < _MAX_STEPS and math.isfinite(self.objective):
            self.steps += 1
            raise_if_cancelled()
            slope, before = self.coef_gradient(), self.objective
            enough = tolerance * before + rows.negligible
            step = None if hessian is None or dominated or not rows.independent else hessian.solve(slope)
            # The old Hessian is kept if it is exact, or if it shows that this step is the last.
            if step is None or not (rows.loss.quadratic or np.vdot(step, slope) <= enough / 10):
                try:
                    hessian = Elimination(self.columns, self.gram(), self.extra(slope))
                except FloatingPointError:
                    break
                step = self.solve(hessian, slope)
            decrement = float(np.vdot(step, slope))
            self.predicted_minimum = before - decrement / 2
            dominated = self.steps < _MAX_STEPS // 2 and self._has_dominant_row(step)
            if self.steps > 1 and before - 2 * decrement > target and not dominated:
                break
            moved = self._line_search(step, decrement)
            self.converged = decrement <= (enough if moved else _SEARCH_TOLERANCE * before + rows.negligible)
            if (self.converged and not dominated) or not moved:
                break
        return self

    def _has_dominant_row(self, step: Floats) -> bool:
        """Once such a row is fitted its curvature vanishes, so the objective can fall more than predicted."""
        for j in self.heavy_columns.tolist():
            column = self.columns.dense[j]
            row = (parts := self.curvature * column**2).argmax()
            move = np.abs(column[row] * step[self.columns.n_levels + j]).max()
            if parts[row] > _DOMINANT_ROW * parts.sum() and move > _MIN_ROW_MOVE:
                return True
        return False

    def solve(self, hessian: Elimination, slope: Floats) -> Floats:
        """inverse(H) times `slope`. Unless the rows are independent, `hessian` only approximates H."""
        step, residual, direction = 0 * slope, slope, hessian.solve(slope)
        if self.rows.independent:
            return direction
        square = first_square = np.vdot(slope, direction)  # of the residual, in the preconditioner's norm
        for count in range(_MAX_CG_STEPS):
            move = self.columns.times(direction)
            length = _DIFFERENCE_STEP / max(np.abs(move[:, self.rows.share > 0]).max(), 1e-100)
            change = self.rows.loss.derivatives_at(self.eta + length * move)[1] - self.gradient
            product = self.columns.crossprod(change / length) + hessian.extra[:, None] * direction
            if not (curvature := np.vdot(direction, product)) > _DIFFERENCE_STEP * square:
                return step if count else direction
            step, residual = step + square / curvature * direction, residual - square / curvature * product
            preconditioned, last_square = hessian.solve(residual), square
            if (square := np.vdot(residual, preconditioned)) <= _CG_TOLERANCE * first_square:
                break
            direction = preconditioned + square / last_square * direction
        return step

    def _line_search(self, step: Floats, decrement: float) -> bool:
        """Backtrack along minus `step` until Armijo's condition holds. Returns whether it did."""
        coef, eta, before, fraction = self.coef, self.eta, self.objective, 1.0
        step[self.held] = 0
        move, slack = self.columns.times(step), 1e-14 * before + self.rows.negligible
        for _ in range(_MAX_HALVINGS if math.isfinite(decrement) else 0):
            self.coef = coef - fraction * step
            self._evaluate(eta - fraction * move)
            if self.objective <= before - 1e-4 * fraction * decrement + slack:
                return True
            fraction *= 0.5 if self.objective < 10 * before else 0.1
        self.coef = coef
        self._evaluate(eta)
        return False
