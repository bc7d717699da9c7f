"""Lower bounds from strong convexity.

Minimised over the free columns, the objective F lies above a quadratic that touches it at any point b and
is a sum over terms: ``F(b + d) >= F(b) + sum(G_t . d_t + modulus_t |d_t|^2 / 2)``, G being the gradient.
The best subset for that quadratic is found by sorting. See Liu, Rosen, Zhong and Rudin, "OKRidge".
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh, orth

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.operator import Operator
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

#: The share of a sum that is allowed for its rounding error.
ROUNDING = 1e-13
# Newton's method on the free columns ends at this decrement, as a share of the objective.
_FREE_TOLERANCE = 1e-28
# Rounding can stall it earlier. If it stalls above this share, no bound is given.
_FREE_STALL = 1e-12
_MOST_FREE_STEPS = 30
# The gradient left in the free columns is charged for a move of this many times the residual's length.
_FREE_REACH = 1e3
# The eigenvalue costs the cube of the columns, and needs them all in memory.
_MOST_EIGEN_COLUMNS = 2500
_MOST_EIGEN_ENTRIES = 2**26
# Far above the rounding error in an eigenvalue of a correlation matrix of that order.
_EIGEN_MARGIN = 1e-8
# The most values that are copied at once.
_BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class Minorant:
    """The quadratic's least value on a subset: `level`, plus `inside` or `outside` for each term."""

    level: float
    inside: Floats
    outside: Floats

    @property
    def gains(self) -> Floats:
        return self.outside - self.inside

    def on(self, subset: Ints) -> float:
        parts = self.outside.copy()
        parts[subset] = self.inside[subset]
        return float(self.level + parts.sum() - ROUNDING * np.abs(parts).sum())

    def least(self, size: int) -> float:
        """No subset of this size has a lower objective."""
        return self.on(np.argpartition(-self.gains, size - 1)[:size])


@dataclass(frozen=True)
class Tangent:
    """The objective, less a margin, and the loss's gradient in eta, at `point` with its best free part."""

    point: Fit
    level: float
    gradient: Floats


def tangent(workspace: Workspace, point: Fit) -> Tangent:
    """`point` may have any coefficients. Bounds on the kept ones are ignored, which only lowers the level."""
    model, loss, free = workspace.active(point), workspace.loss, workspace.free
    point, eta = model.snapshot(), model.linear_predictor()
    penalty = point.ridge / 2 * float(np.square(point.coef[:, len(free) :]).sum())
    last = math.inf
    for _ in range(_MOST_FREE_STEPS):
        value, gradient, _ = loss.derivatives_at(eta)
        objective = value + penalty
        if not (math.isfinite(objective) and np.isfinite(gradient).all()):
            break
        slope = (gradient @ free.T).ravel()
        step = solve_semidefinite(loss.hessian_at(eta, free), slope)
        decrement = float(slope @ step)
        if decrement <= _FREE_TOLERANCE * objective or last / 2 < decrement <= _FREE_STALL * objective:
            margin = _FREE_REACH * math.sqrt(abs(decrement)) * math.sqrt(objective)
            # Each eta is rounded, which matters where the signal dwarfs the residual.
            margin += ROUNDING * objective + 4 * np.finfo(float).eps * np.abs(eta * gradient).sum()
            return Tangent(point, objective - margin, gradient)
        last, move = decrement, step.reshape(loss.m, -1) @ free
        while loss.value_at(eta - move) > value + math.sqrt(_FREE_STALL) * objective and move.any():
            move /= 4
        eta = eta - move
    return Tangent(point, -math.inf, np.zeros_like(eta))


def solve_semidefinite(matrix: Floats, right: Floats) -> Floats:
    """Eigenvalues that are lost in rounding are raised to its level, so a flat direction gets a long step."""
    if not (len(matrix) and np.isfinite(matrix).all()):
        return np.zeros_like(right) if not len(matrix) else right / ROUNDING
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(values, ROUNDING * values[-1] + 1e-100) @ (vectors.T @ right)


def minorants(
    workspace: Workspace, columns: Operator, tangents: Sequence[Tangent], moduli: Floats | float
) -> list[Minorant]:
    """Over the terms of `columns`, which must include those of each point. One product serves them all."""
    terms, m, n_free = columns.terms, workspace.loss.m, len(workspace.free)
    widths, order = np.diff(columns.starts), np.argsort(terms, kind="stable")
    modulus = np.repeat(np.broadcast_to(moduli, len(terms)), widths)
    gradients = columns.backward(np.concatenate([one.gradient for one in tangents]))
    found = []
    for one, gradient in zip(tangents, gradients.reshape(len(tangents), m, -1), strict=True):
        coef = np.zeros_like(gradient)
        places = order[np.searchsorted(terms, one.point.terms, sorter=order)]
        coef[:, columns.columns_of(places)] = one.point.coef
        coef, gradient = coef[:, n_free:], gradient[:, n_free:] + one.point.ridge * coef[:, n_free:]
        with np.errstate(over="ignore", invalid="ignore"):
            move = -gradient / modulus
            if workspace.limits is not None:
                low, high = workspace.limits.of_columns(terms, widths)[:, n_free:]
                move = np.clip(move, low - coef, high - coef)
            parts = np.array([(d * (gradient + modulus * d / 2)).sum(axis=0) for d in (move, -coef)])
            if len(modulus) > len(terms):
                parts = np.add.reduceat(parts, columns.starts[:-1] - n_free, axis=1)
            finite = np.isfinite(np.abs(parts).sum())
        found.append(Minorant(one.level, *parts) if finite else Minorant(-math.inf, *np.zeros_like(parts)))
    return found


def moduli_of_loss(workspace: Workspace, terms: Ints, protected: Iterable[Fit]) -> Floats:
    """For each term of the problem, what least squares adds to the ridge while only `terms` may be used.

    It is the least eigenvalue of their correlations, given the free columns, in each term's own scale.
    """
    moduli, loss = np.zeros(len(workspace.usable)), workspace.loss
    most = min(_MOST_EIGEN_COLUMNS, _MOST_EIGEN_ENTRIES // loss.n)
    rows = np.count_nonzero(workspace.share) - len(workspace.free)
    if not loss.quadratic or workspace.widths[terms].sum() > min(most, rows):
        return moduli
    workspace.admit(terms, protected)  # this strikes off twins, which would make the eigenvalue zero
    terms, working, n_free = terms[workspace.usable[terms]], workspace.working, len(workspace.free)
    weights = loss.derivatives_at(np.zeros((loss.m, loss.n)))[2]
    root = np.sqrt(weights)
    basis = orth((workspace.free * root).T, 0).T if n_free else workspace.free
    columns = working.columns_of(working.places(terms))[n_free:]
    gram, along = (
        weighted_gram(working.columns, columns, weights),
        (working.columns @ (basis * root).T)[columns],
    )
    mean_square = workspace.scaling.mean_square
    scale = np.ones(len(terms)) if mean_square is None else mean_square[terms]
    unit = np.repeat(scale**-0.5, workspace.widths[terms])
    gram -= along @ along.T
    gram *= unit
    gram *= unit[:, None]
    least = eigvalsh(gram, subset_by_index=(0, 0), overwrite_a=True, check_finite=False)[0]
    moduli[terms] = max(least - _EIGEN_MARGIN, 0) * scale
    return moduli


def weighted_gram(columns: Floats, chosen: Ints, weights: Floats) -> Floats:
    """``(columns[chosen] * weights) @ columns[chosen].T``, without a copy of all those columns."""
    gram, step = np.zeros((len(chosen), len(chosen))), max(_BLOCK_ENTRIES // max(len(chosen), 1), 1)
    for first in range(0, len(weights), step):
        block = columns[chosen, first : first + step]
        block *= np.sqrt(weights[first : first + step])
        gram += block @ block.T
    return gram
