"""The search for the point whose minorant gives the highest bound: the perspective relaxation.

See Liu, Shafiee and Lodi, "Scalable first-order method for certifying optimal k-sparse GLMs".
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from l0reg.solvers.exact.convexity import solve_semidefinite
from l0reg.solvers.exact.perspective import Perspective
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Bools, Floats, Ints

_MOST_NEWTON_STEPS = 6
_MOST_HALVINGS = 30
# A step is accepted if the loss bends by less than this share of the fall that convexity promises.
_ARMIJO = 0.9
# The products of one Newton step's inner iterations: about a tenth of a second, so deadlines are kept.
_INNER_WORK = 3e8
_FEWEST_INNER_STEPS = 100
_MOST_INNER_STEPS = 3000


@dataclass(frozen=True)
class Relaxed:
    point: Fit
    shares: Floats  # of a place in the model, for each of the point's terms
    ceiling: float  # the relaxation's least value is no higher


class Hessians:
    """Least squares has one Hessian, and successive nodes share most terms, so only new rows are formed."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self._positions, self._gram = workspace, np.arange(0), np.empty((0, 0))

    def at(self, eta: Floats, terms: Ints, columns: Floats) -> Floats:
        """`columns` are the free ones, and then those of `terms`."""
        workspace, loss = self.workspace, self.workspace.loss
        if not loss.quadratic:
            return loss.hessian_at(eta, columns)
        positions = np.concatenate([np.arange(-len(workspace.free), 0), workspace.scaling.positions(terms)])
        _, known, before = np.intersect1d(positions, self._positions, True, return_indices=True)
        new, gram = np.delete(np.arange(len(positions)), known), np.empty((len(positions), len(positions)))
        gram[np.ix_(known, known)] = self._gram[np.ix_(before, before)]
        gram[new] = rows = (columns[new] * loss.derivatives_at(eta)[2]) @ columns.T
        gram[:, new] = rows.T
        self._positions, self._gram = positions, gram
        return gram if loss.m == 1 else np.kron(np.eye(loss.m), gram).astype(float, copy=False)


def moved_to(workspace: Workspace, point: Fit, terms: Ints, protected: Iterable[Fit]) -> Fit:
    """`point` with its coefficients laid out for `terms`. Those of other terms are dropped."""
    workspace.admit(np.concatenate([point.terms, terms]), protected)
    working, terms = workspace.working, terms[workspace.usable[terms]]
    if not workspace.usable[point.terms].all():
        point = replace(workspace.null, ridge=point.ridge)
    coef = working.spread(point).take(working.columns_of(working.places(terms)), axis=1)
    return Fit(terms, coef, math.nan, math.nan, point.ridge)


def relax(
    hessians: Hessians, point: Fit, moduli: Floats, forced: Bools, places: int, tolerance: float
) -> Relaxed:
    """Proximal Newton steps on the terms of `point`, which must be in the working set.

    `moduli` and `forced` go by those terms, and the ones not forced divide `places`.
    """
    workspace = hessians.workspace
    loss, working, m, ridge = workspace.loss, workspace.working, workspace.loss.m, point.ridge
    columns = working.columns[working.columns_of(working.places(point.terms))]
    widths, free = m * workspace.widths[point.terms], m * len(workspace.free)
    # In these units every modulus is 1. A term's coefficients for all the predictors stand together.
    scale, starts = np.repeat(np.sqrt(moduli), widths), np.concatenate([[0], np.cumsum(widths)])
    order = np.arange(point.coef.size).reshape(point.coef.shape).T.ravel()
    signs = np.tile([[-np.inf], [np.inf]], len(scale))
    if workspace.limits is not None:
        signs[np.repeat(workspace.limits.bounds[:, point.terms], widths, axis=1) == 0] = 0
    solver = Perspective(starts, forced, places, *signs)
    steps = int(np.clip(_INNER_WORK / len(scale) ** 2, _FEWEST_INNER_STEPS, _MOST_INNER_STEPS))

    def predictor(coef: Floats) -> Floats:
        return coef.reshape(-1, m).T @ columns

    coef, fraction = point.coef.T.flatten(), 1.0
    if not (value := loss.value_at(predictor(coef))) < workspace.null.loss:
        coef[:free], coef[free:] = workspace.null.coef.T.ravel(), 0
    for _ in range(1 if loss.quadratic else _MOST_NEWTON_STEPS):
        eta = predictor(coef)
        before, gradient, _ = loss.derivatives_at(eta)
        slope, hessian = (columns @ gradient.T).ravel(), hessians.at(eta, point.terms, columns)
        hessian = hessian[np.ix_(order, order)] if m > 1 else hessian
        # The free coefficients follow the others, so they are eliminated.
        cross = hessian[:free, free:]
        follow = solve_semidefinite(hessian[:free, :free], np.column_stack([slope[:free], cross]))
        reduced = (hessian[free:, free:] - cross.T @ follow[:, 1:]) / scale / scale[:, None]
        reduced[np.diag_indices_from(reduced)] += ridge / scale**2 - 1
        x = coef[free:] * scale
        pull = (slope[free:] - cross.T @ follow[:, 0] + ridge * coef[free:]) / scale - x
        move = (solver.minimise(reduced, pull, x, tolerance, steps) - x) / scale
        move = np.concatenate([-follow[:, 0] - follow[:, 1:] @ move, move])
        bend, shift, fraction = move @ hessian @ move, predictor(move), 1.0
        for _ in range(_MOST_HALVINGS):
            value = loss.value_at(eta + fraction * shift)
            if value - before <= fraction * (slope @ move + _ARMIJO * bend) + tolerance or loss.quadratic:
                break
            fraction /= 2
        else:
            break
        coef += fraction * move
        if bend <= tolerance:
            break
    shares, squares = solver.shares, np.add.reduceat(np.square(coef[free:]), starts[:-1])
    ceiling = value + float(squares @ (ridge + moduli * (1 / np.where(shares > 0, shares, 1) - 1))) / 2
    return Relaxed(replace(point, coef=coef.reshape(-1, m).T), shares, ceiling if fraction == 1 else math.inf)
