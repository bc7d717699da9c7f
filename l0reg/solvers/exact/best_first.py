"""Branch and bound on the perspective relaxation, for one size among any number of terms.

The open node of least bound is always taken next, so whenever the search stops, that bound holds for every
subset. A node's relaxation is solved only roughly, on a few terms. Its solution serves as the point at which
`convexity.py` gives a bound that is valid for all terms. See Hazimeh, Mazumder and Saab, "Sparse regression
at scale"; and Liu, Shafiee and Lodi, "Scalable first-order method for certifying optimal k-sparse GLMs".
"""

import heapq
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from l0reg.solvers.exact.convexity import (
    ROUNDING,
    Minorant,
    minorants,
    moduli_of_loss,
    solve_semidefinite,
    tangent,
)
from l0reg.solvers.exact.enumeration import Scores
from l0reg.solvers.exact.perspective import Perspective
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace, parents_among
from l0reg.utils.arrays import Bools, Floats, Ints

_OUT, _OPEN, _IN = -1, 0, 1
#: The most coefficients in a relaxation, whose Hessian is formed.
MAX_COEFFICIENTS = 1500
# A relaxation takes in at least this many of the strongest terms, beside those that it already uses.
_NEW_TERMS = 24
# A node gets at most this many relaxations.
_MAX_ROUNDS = 12
# Shares of the gap between a node's bound and the incumbent. A relaxation is solved to within the first,
# and the node is split once more work could close no more than the second.
_RELAXATION_TOLERANCE, _SPLIT_TOLERANCE = 0.01, 0.1
# The search stops if its open nodes need more memory than this. Each takes the second, and a byte a term.
_MAX_BYTES, _NODE_BYTES = 2**28, 2000
_MAX_NEWTON_STEPS, _MAX_HALVINGS = 6, 30
# A step d is accepted if the loss exceeds its tangent by less than this share of d'H d.
_ARMIJO = 0.9
# The products of one Newton step's inner iterations take about a tenth of a second, so deadlines are kept.
_INNER_WORK, _MIN_INNER_STEPS, _MAX_INNER_STEPS = 3e8, 100, 3000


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


def relax(
    hessians: Hessians, point: Fit, moduli: Floats, forced: Bools, k: int, tolerance: float
) -> tuple[Fit, Floats, float]:
    """Solve the relaxation by proximal Newton steps, on the terms of `point`, which must be admitted.

    It replaces each term's modulus |b|^2 / 2 in the objective by modulus |b|^2 / (2 z), where the shares z
    are 1 for `forced` terms and otherwise sum to k. Returns the new point, the shares, and an upper
    bound on the relaxation's least value.
    """
    workspace = hessians.workspace
    loss, working, m, ridge = workspace.loss, workspace.working, workspace.loss.m, point.ridge
    columns = working.columns[working.columns_of(working.places(point.terms))]
    widths, free = m * workspace.widths[point.terms], m * len(workspace.free)
    # In these units every modulus is 1. A term's coefficients for all the predictors stand together.
    scale, starts = np.repeat(np.sqrt(moduli), widths), np.concatenate([[0], np.cumsum(widths)])
    by_term = np.arange(point.coef.size).reshape(point.coef.shape).T.ravel()
    signs = np.tile([[-np.inf], [np.inf]], len(scale))
    if workspace.limits is not None:  # only the bounds at zero are kept, which relaxes the problem further
        signs[np.repeat(workspace.limits.bounds[:, point.terms], widths, axis=1) == 0] = 0
    solver = Perspective(starts, forced, k, *signs)
    steps = int(np.clip(_INNER_WORK / len(scale) ** 2, _MIN_INNER_STEPS, _MAX_INNER_STEPS))

    def predictor(coef: Floats) -> Floats:
        return coef.reshape(-1, m).T @ columns

    coef, fraction = point.coef.T.flatten(), 1.0
    if not (value := loss.value_at(predictor(coef))) < workspace.null.loss:
        coef[:free], coef[free:] = workspace.null.coef.T.ravel(), 0
    for _ in range(1 if loss.quadratic else _MAX_NEWTON_STEPS):
        eta = predictor(coef)
        before, gradient, _ = loss.derivatives_at(eta)
        slope, hessian = (columns @ gradient.T).ravel(), hessians.at(eta, point.terms, columns)
        hessian = hessian[np.ix_(by_term, by_term)] if m > 1 else hessian
        # The free coefficients are eliminated, which leaves the Schur complement.
        cross = hessian[:free, free:]
        solved = solve_semidefinite(hessian[:free, :free], np.column_stack([slope[:free], cross]))
        reduced = (hessian[free:, free:] - cross.T @ solved[:, 1:]) / scale / scale[:, None]
        reduced[np.diag_indices_from(reduced)] += ridge / scale**2 - 1
        x = coef[free:] * scale  # the perspective takes over |x|^2 / 2, so the quadratic goes without it
        reduced_slope = (slope[free:] - cross.T @ solved[:, 0] + ridge * coef[free:]) / scale - x
        move = (solver.minimise(reduced, reduced_slope, x, tolerance, steps) - x) / scale
        move = np.concatenate([-solved[:, 0] - solved[:, 1:] @ move, move])
        curvature, shift, fraction = move @ hessian @ move, predictor(move), 1.0
        for _ in range(_MAX_HALVINGS):
            value = loss.value_at(eta + fraction * shift)
            allowed = fraction * (slope @ move + _ARMIJO * curvature) + tolerance
            if value - before <= allowed or loss.quadratic:
                break
            fraction /= 2
        else:
            break
        coef += fraction * move
        if curvature <= tolerance:
            break
    shares, squares = solver.shares, np.add.reduceat(np.square(coef[free:]), starts[:-1])
    upper = value + float(squares @ (ridge + moduli * (1 / np.where(shares > 0, shares, 1) - 1))) / 2
    return replace(point, coef=coef.reshape(-1, m).T), shares, upper if fraction == 1 else math.inf


@dataclass(order=True)
class _Node:
    """The subsets that have every term whose `state` is `_IN`, and none whose state is `_OUT`."""

    score: float  # none of them scores lower
    bound: float = field(compare=False)  # the same for the objective
    state: np.ndarray = field(compare=False)
    point: Fit = field(compare=False)  # its terms, which may have zero coefficients, start the relaxation


class BestFirstTree:
    """Looks for a subset that beats `incumbent`, while the terms of `protected` stay in the working set.

    `moduli` are the loss's. With the ridge they must be positive for every usable term. A term's *place* is
    its position in `terms`.
    """

    def __init__(self, workspace: Workspace, incumbent: Fit, moduli: Floats, protected: list[Fit]) -> None:
        self.workspace, self.best, self.size = workspace, incumbent, len(incumbent.terms)
        self.scores, self.protected, self._hessians = Scores(workspace), protected, Hessians(workspace)
        self._restrict_to(np.flatnonzero(workspace.usable), moduli)
        self._open = [_Node(0.0, 0.0, np.zeros(len(self.terms), np.int8), incumbent)]
        self._fitted: dict[bytes, bool] = {}  # whether each subset's fit converged
        self._unresolved = math.inf  # the least bound on a subset whose fit did not converge
        self.n_nodes = 0

    @property
    def lower_bound(self) -> float:
        return min(self._open[0].score if self._open else math.inf, self._unresolved, self.best.score)

    @property
    def finished(self) -> bool:
        """Whether more time would change nothing."""
        return not self._open or len(self._open) * (len(self.terms) + _NODE_BYTES) > _MAX_BYTES

    def search(self, deadline: float, max_nodes: float = math.inf) -> None:
        """Go on until the clock reads `deadline`, or `max_nodes` have been seen in all."""
        while not self.finished and self.n_nodes < max_nodes and time.monotonic() < deadline:
            node = heapq.heappop(self._open)
            place = self._tighten(node, deadline)
            self.n_nodes += 1
            for side in () if place is None else (_IN, _OUT):
                child = replace(node, state=node.state.copy())
                child.state[place] = side
                heapq.heappush(self._open, child)

    def _restrict_to(self, terms: Ints, moduli: Floats) -> None:
        """Forget all but these ascending terms: no subset that holds another can beat the incumbent."""
        self.terms, self.moduli = terms, self.best.ridge + moduli[terms]
        self.columns, self.widths = self.workspace.operator(terms), self.workspace.widths[terms]
        self._children = self._parents = terms[:0]  # the places at the two ends of each edge of a hierarchy
        if self.workspace.problem.parents is not None:
            starts, self._parents = parents_among(self.workspace.problem.parents, terms)
            self._children = np.repeat(np.arange(len(terms)), np.diff(starts))

    def _tighten(self, node: _Node, deadline: float) -> int | None:
        """Raise the node's bound. Returns the place of the term to split it on, or None if it is closed."""
        workspace, relaxation_gap = self.workspace, math.inf
        for step in range(_MAX_ROUNDS):
            if self._closed(node):
                return None
            if not self.n_nodes and 2 * np.count_nonzero(node.state >= _OPEN) <= len(self.terms):
                self._forget_excluded(node)
            self._move(node, np.intersect1d(node.point.terms, self.terms[node.state >= _OPEN], True))
            relaxed_terms, shares, upper = self.terms[:0], np.zeros(0), math.inf
            if (step or self.n_nodes) and len(node.point.terms):  # the root is first tried at the incumbent
                relaxed_terms, places = node.point.terms, np.searchsorted(self.terms, node.point.terms)
                forced, n_forced = node.state[places] == _IN, int(np.count_nonzero(node.state == _IN))
                tolerance = _RELAXATION_TOLERANCE * min(relaxation_gap, self._target(node) - node.bound)
                node.point, shares, upper = relax(
                    self._hessians, node.point, self.moduli[places], forced, self.size - n_forced, tolerance
                )
            (minorant,) = minorants(workspace, self.columns, [tangent(workspace, node.point)], self.moduli)
            if self._closed(node):  # the working set may have shown a term to be a duplicate
                return None
            ranked = self._bound_and_fix(node, minorant)
            if self._closed(node):
                return None
            self._renew_terms(node, ranked)
            relaxation_gap, gap = upper - node.bound, self._target(node) - node.bound
            if relaxation_gap <= _SPLIT_TOLERANCE * gap or time.monotonic() >= deadline:
                break
        if self._closed(node):
            return None
        # Try the strongest terms as a new incumbent, and split on the term with the most fractional share.
        ranked = ranked[node.state[ranked] == _OPEN]
        self._fit(np.concatenate([np.flatnonzero(node.state == _IN), ranked])[: self.size])
        fractional = np.zeros(len(self.terms))
        fractional[np.searchsorted(self.terms, relaxed_terms)] = shares * (1 - shares)
        return int(ranked[np.argmax(fractional[ranked])])

    def _forget_excluded(self, root: _Node) -> None:
        """Fewer terms make a pass cheaper, and raise the least eigenvalue."""
        kept = root.state >= _OPEN
        moduli = moduli_of_loss(self.workspace, self.terms[kept], [self.best, *self.protected])
        known = self.moduli[kept]
        self._restrict_to(self.terms[kept], moduli)
        # The old and the new moduli are multiples of the same scales, so the larger are valid together.
        self.moduli, root.state = np.maximum(self.moduli, known), root.state[kept]

    def _renew_terms(self, node: _Node, ranked: Ints) -> None:
        """The next relaxation has the terms that this one used, and the strongest of the others."""
        point, n_free = node.point, len(self.workspace.free)
        used = np.repeat(point.terms, self.workspace.widths[point.terms])[point.coef[:, n_free:].any(axis=0)]
        used = np.searchsorted(self.terms, used)
        wanted = np.concatenate(
            [np.flatnonzero(node.state == _IN), used, ranked[: 2 * len(used) + self.size + _NEW_TERMS]]
        )
        wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
        wanted = wanted[np.cumsum(self.widths[wanted]) * self.workspace.loss.m <= MAX_COEFFICIENTS]
        self._move(node, self.terms[wanted])

    def _move(self, node: _Node, terms: Ints) -> None:
        """Lay out the coefficients of the node's point for `terms`, and drop those of other terms."""
        workspace, point = self.workspace, node.point
        workspace.admit(np.concatenate([point.terms, terms]), [self.best, *self.protected])
        working, terms = workspace.working, terms[workspace.usable[terms]]
        start = point if workspace.usable[point.terms].all() else workspace.null
        coef = working.spread(start).take(working.columns_of(working.places(terms)), axis=1)
        node.point = Fit(terms, coef, math.nan, math.nan, point.ridge)

    def _bound_and_fix(self, node: _Node, minorant: Minorant) -> Ints:
        """Bound the node, and decide each term whose other choice could not beat the incumbent.

        Returns the terms that were open, the strongest first.
        """
        state, gains = node.state, minorant.gains
        forced, ranked = np.flatnonzero(state == _IN), np.flatnonzero(state == _OPEN)
        ranked, n_left = ranked[np.argsort(-gains[ranked], kind="stable")], self.size - len(forced)
        chosen, others = ranked[:n_left], ranked[n_left:]
        bound, target = minorant.on(np.concatenate([forced, chosen])), self._target(node)
        node.bound = max(node.bound, bound)
        # A wider term brings a larger charge, so a subset with it must reach a lower objective.
        targets = np.full(len(others), target)
        narrowest = np.sort(self.widths[ranked])[n_left - 1]
        for width in np.unique(self.widths[others][self.widths[others] > narrowest]):
            columns = self._fewest_columns(node) + width - narrowest
            targets[self.widths[others] == width] = self.scores.target(self.best.score, self.size, columns)
        # Exchanging a chosen term for another raises the bound by the difference of their gains.
        low, high = gains * (1 - ROUNDING), gains * (1 + ROUNDING)
        state[chosen[bound + (low[chosen] - high[others[0]]) >= target]] = _IN
        state[others[bound + (low[chosen[-1]] - high[others]) >= targets]] = _OUT
        return ranked

    def _closed(self, node: _Node) -> bool:
        """Apply the hierarchy to the node's choices. Returns whether no subset in it is left to look at."""
        state, children, parents = node.state, self._children, self._parents
        barred = ~self.workspace.usable[self.terms] | (state == _OUT)
        barred[children[barred[parents] | (parents < 0)]] = True
        needed = state == _IN
        if (needed & barred).any():
            return True
        needed[parents[needed[children]]] = True
        state[barred], state[needed] = _OUT, _IN
        forced, allowed = np.count_nonzero(needed), len(state) - np.count_nonzero(barred)
        if not forced <= self.size <= allowed or node.bound >= self._target(node):
            return True
        node.score = self.scores.of(node.bound, self.size, self._fewest_columns(node))
        if self.size not in (forced, allowed):
            return False
        if not self._fit(np.flatnonzero(needed if forced == self.size else ~barred)):  # the only subset left
            self._unresolved = min(self._unresolved, node.score)
        return True

    def _fewest_columns(self, node: _Node) -> int:
        if self.workspace.problem.terms.all_single:
            return self.size
        forced = self.widths[node.state == _IN]
        return int(forced.sum() + np.sort(self.widths[node.state == _OPEN])[: self.size - len(forced)].sum())

    def _target(self, node: _Node) -> float:
        """The objective that a subset of the node must get below to beat the incumbent."""
        return self.scores.target(self.best.score, self.size, self._fewest_columns(node))

    def _fit(self, places: Ints) -> bool:
        """Keep this subset if it is allowed and the best so far. False if its fit does not converge."""
        terms, workspace = self.terms[np.sort(places)], self.workspace
        if (key := terms.tobytes()) not in self._fitted:
            workspace.admit(terms, [self.best, *self.protected])
            orphans = np.isin(self._children, places) & ~np.isin(self._parents, places)
            if orphans.any() or not workspace.usable[terms].all():
                return True
            fit = Active(workspace, self.best.ridge).with_terms(terms).fitted(True).snapshot()
            self._fitted[key] = fit.converged
            if fit.score < self.scores.to_beat(self.best.score):
                self.best = fit
        return self._fitted[key]
