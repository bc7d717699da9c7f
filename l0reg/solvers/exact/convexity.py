"""Lower bounds on the objective of every subset, from strong convexity.

Minimised over the free columns, the objective F lies above a quadratic that touches it at any point b and
is a sum over terms t: ``F(b + d) >= F(b) + sum(G_t . d_t + modulus_t |d_t|^2 / 2)``, G being the gradient.
The best subset for that quadratic is found by sorting. See Liu, Rosen, Zhong and Rudin, "OKRidge".
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh, orth

from l0reg.solvers.exact.enumeration import Scores
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.operator import Operator, Streamed
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

#: The share of a sum that is allowed for its rounding error.
ROUNDING = 1e-13
# Newton's method on the free columns ends at this decrement, as a share of the objective. Rounding can stall
# it earlier; if that happens above the second share, no bound is given.
_NEWTON_TOLERANCE, _STALL_TOLERANCE, _MAX_NEWTON_STEPS = 1e-28, 1e-12, 30
# The gradient that is left in the free columns is charged for a move of this many residual lengths.
_MAX_FREE_MOVE = 1e3
# This many gradients share one pass over the design.
_GRADIENTS_PER_PASS = 16
# The least eigenvalue costs the cube of the columns, and needs them all in memory.
_MAX_EIGEN_COLUMNS, _MAX_EIGEN_ENTRIES = 2500, 2**26
# It is lowered by this margin, which is far above its rounding error at that order.
_EIGEN_MARGIN = 1e-8
# The Gram matrix is summed over blocks of rows with this many entries, to avoid a copy of all the columns.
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


@dataclass(frozen=True)
class Tangent:
    """F(b) at `point`, less a margin for rounding, and the loss's gradient in eta there."""

    point: Fit
    level: float
    gradient: Floats


def bounds_by_gradient(
    workspace: Workspace, tangents: Sequence[Tangent], columns: Operator | None = None
) -> dict[int, float]:
    """For each tangent's size, the lower bound that its ridge implies: among `columns`, or all terms."""
    if columns is None:
        usable = np.flatnonzero(workspace.usable)
        columns = (
            workspace.working if workspace.complete else Streamed(workspace.scaling, workspace.free, usable)
        )
    scores, widths, bounds = Scores(workspace), workspace.widths[columns.terms], {}
    for first in range(0, len(tangents), _GRADIENTS_PER_PASS):
        some = tangents[first : first + _GRADIENTS_PER_PASS]
        for one, minorant in zip(some, minorants(workspace, columns, some, some[0].point.ridge), strict=True):
            size = len(one.point.terms)
            objective = minorant.on(np.argpartition(-minorant.gains, size - 1)[:size])
            fewest_columns = size if columns.all_single else np.partition(widths, size - 1)[:size].sum()
            bounds[size] = scores.of(max(objective, 0), size, fewest_columns)
    return bounds


def tangent(workspace: Workspace, point: Fit) -> Tangent:
    """Minimise over the free coefficients of any `point`. Ignoring their bounds only lowers the level."""
    model, loss, free = workspace.active(point), workspace.loss, workspace.free
    point, eta = model.snapshot(), model.linear_predictor()
    penalty = point.ridge / 2 * float(np.square(point.coef[:, len(free) :]).sum())
    last = math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        value, gradient, _ = loss.derivatives_at(eta)
        objective = value + penalty
        if not (math.isfinite(objective) and np.isfinite(gradient).all()):
            break
        slope = (gradient @ free.T).ravel()
        step = solve_semidefinite(loss.hessian_at(eta, free), slope)
        decrement = float(slope @ step)
        if decrement <= _NEWTON_TOLERANCE * objective or last / 2 < decrement <= _STALL_TOLERANCE * objective:
            margin = _MAX_FREE_MOVE * math.sqrt(abs(decrement)) * math.sqrt(objective)
            # Each eta is rounded, which matters where the signal dwarfs the residual.
            margin += ROUNDING * objective + 4 * np.finfo(float).eps * np.abs(eta * gradient).sum()
            return Tangent(point, objective - margin, gradient)
        last, move = decrement, step.reshape(loss.m, -1) @ free
        while loss.value_at(eta - move) > value + math.sqrt(_STALL_TOLERANCE) * objective and move.any():
            move /= 4
        eta = eta - move
    return Tangent(point, -math.inf, np.zeros_like(eta))


def solve_semidefinite(matrix: Floats, right: Floats) -> Floats:
    """Eigenvalues that are lost in rounding are raised to its level, so a flat direction gets a long step."""
    if not (len(matrix) and np.isfinite(matrix).all()):
        return right / ROUNDING
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(values, ROUNDING * values[-1] + 1e-100) @ (vectors.T @ right)


def minorants(
    workspace: Workspace, columns: Operator, tangents: Sequence[Tangent], moduli: Floats | float
) -> list[Minorant]:
    """Each tangent's quadratic in the terms of `columns`, which must include those of its point."""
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
            move = -gradient / modulus  # the best d for a term in the subset; outside it, d is -b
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
    """For each term of the problem, the loss's own modulus of strong convexity while only `terms` are used.

    For least squares it is the least eigenvalue of their correlations given the free columns, in each
    term's own scale. It is 0 for other losses, and where the eigenvalue would be zero or too costly.
    """
    moduli, loss = np.zeros(len(workspace.usable)), workspace.loss
    most = min(_MAX_EIGEN_COLUMNS, _MAX_EIGEN_ENTRIES // loss.n)
    rows = np.count_nonzero(workspace.share) - len(workspace.free)
    if not loss.quadratic or workspace.widths[terms].sum() > min(most, rows):
        return moduli
    workspace.admit(terms, protected)  # this rules out duplicates, which would make the eigenvalue zero
    terms, working, n_free = terms[workspace.usable[terms]], workspace.working, len(workspace.free)
    root = np.sqrt(loss.derivatives_at(np.zeros((loss.m, loss.n)))[2])
    basis = orth((workspace.free * root).T, 0).T if n_free else workspace.free
    columns = working.columns_of(working.places(terms))[n_free:]
    gram, step = np.zeros((len(columns), len(columns))), max(_BLOCK_ENTRIES // max(len(columns), 1), 1)
    for first in range(0, loss.n, step):
        block = working.columns[columns, first : first + step]
        block *= root[first : first + step]
        gram += block @ block.T
    along_free = (working.columns @ (basis * root).T)[columns]
    gram -= along_free @ along_free.T
    mean_square = workspace.scaling.mean_square
    scale = np.ones(len(terms)) if mean_square is None else mean_square[terms]
    unit = np.repeat(scale**-0.5, workspace.widths[terms])
    gram *= unit
    gram *= unit[:, None]
    least = eigvalsh(gram, subset_by_index=(0, 0), overwrite_a=True, check_finite=False)[0]
    moduli[terms] = max(least - _EIGEN_MARGIN, 0) * scale
    return moduli
