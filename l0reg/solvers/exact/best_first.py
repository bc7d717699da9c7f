"""Branch and bound on the perspective relaxation, for one size among any number of terms.

The open node of least bound is always taken next, so whenever the search stops, that bound holds for every
subset. See Hazimeh, Mazumder and Saab, "Sparse regression at scale"; and for the relaxation, Liu, Shafiee
and Lodi, "Scalable first-order method for certifying optimal k-sparse GLMs".
"""

import heapq
import math
import time
from collections.abc import Iterable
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
from l0reg.solvers.exact.perspective import Perspective
from l0reg.solvers.exact.tree import Scores
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.parents import parents_among
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Bools, Floats, Ints

_OUT, _OPEN, _IN = -1, 0, 1
#: The most coefficients in a relaxation, whose Hessian is formed.
MOST_COEFFICIENTS = 1500
# A relaxation takes in at least this many of the strongest terms, beside those that it already uses.
_NEWCOMERS = 24
_MOST_ROUNDS = 12
# A relaxation is solved to this share of the way from its bound to the incumbent.
_ACCURACY = 0.01
# A node is split once more work could close no more than this share of that way.
_NEAR_ENOUGH = 0.1
# The search stops if its open nodes need more memory. Each takes about so much beside its terms.
_MOST_BYTES = 2**28
_NODE_BYTES = 2000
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


@dataclass(order=True)
class _Node:
    """The subsets with every term whose `state` is in, and none that is out."""

    score: float  # none of them scores lower
    bound: float = field(compare=False)  # the same for the objective
    state: np.ndarray = field(compare=False)
    point: Fit = field(compare=False)  # its terms, which may have zero coefficients, start the relaxation


class BestFirstTree:
    """Looks for a subset that beats `incumbent`, while the terms of `protected` stay in the working set.

    `moduli` are the loss's. With the ridge they must be positive for every usable term.
    """

    def __init__(self, workspace: Workspace, incumbent: Fit, moduli: Floats, protected: list[Fit]) -> None:
        self.workspace, self.best, self.size = workspace, incumbent, len(incumbent.terms)
        self.scores, self.protected, self._hessians = Scores(workspace), protected, Hessians(workspace)
        self._use(np.flatnonzero(workspace.usable), moduli)
        self._open = [_Node(0.0, 0.0, np.zeros(len(self.terms), np.int8), incumbent)]
        self._fitted: dict[bytes, bool] = {}  # whether each subset's fit converged
        self._unresolved = math.inf  # the least bound on a subset whose fit did not
        self.n_nodes = 0

    @property
    def lower_bound(self) -> float:
        return min(self._open[0].score if self._open else math.inf, self._unresolved, self.best.score)

    @property
    def finished(self) -> bool:
        """Whether more time would change nothing."""
        return not self._open or len(self._open) * (len(self.terms) + _NODE_BYTES) > _MOST_BYTES

    def search(self, deadline: float, most_nodes: float = math.inf) -> None:
        """Go on until the clock reads `deadline`, or so many nodes have been seen in all."""
        while not self.finished and self.n_nodes < most_nodes and time.monotonic() < deadline:
            node = heapq.heappop(self._open)
            place = self._tighten(node, deadline)
            self.n_nodes += 1
            for side in () if place is None else (_IN, _OUT):
                child = replace(node, state=node.state.copy())
                child.state[place] = side
                heapq.heappush(self._open, child)

    def _use(self, terms: Ints, moduli: Floats) -> None:
        """Forget all but these ascending terms: no subset that holds another can beat the incumbent."""
        self.terms, self.moduli = terms, self.best.ridge + moduli[terms]
        self.columns, self.widths = self.workspace.operator(terms), self.workspace.widths[terms]
        self._children = self._parents = terms[:0]
        if self.workspace.problem.parents is not None:
            starts, self._parents = parents_among(self.workspace.problem.parents, terms)
            self._children = np.repeat(np.arange(len(terms)), np.diff(starts))

    def _tighten(self, node: _Node, deadline: float) -> int | None:
        """Raise the node's bound. Returns the place of the term to split it on, or None if it is closed."""
        relaxed, room = None, math.inf
        for step in range(_MOST_ROUNDS):
            if self._closed(node):
                return None
            if not self.n_nodes and 2 * np.count_nonzero(node.state >= _OPEN) <= len(self.terms):
                self._forget_excluded(node)
            self._move(node, np.intersect1d(node.point.terms, self.terms[node.state >= _OPEN], True))
            if step or self.n_nodes:  # the root is first tried at the incumbent
                relaxed = self._relax(node, _ACCURACY * min(room, self._target(node) - node.bound))
                node.point = relaxed.point
            (minorant,) = minorants(
                self.workspace, self.columns, [tangent(self.workspace, node.point)], self.moduli
            )
            if self._closed(node):  # the working set may have shown a term to be a twin
                return None
            ranked = self._fix(node, minorant)
            if self._closed(node):
                return None
            self._renew_terms(node, ranked)
            room = relaxed.ceiling - node.bound if relaxed else math.inf
            if room <= _NEAR_ENOUGH * (self._target(node) - node.bound) or time.monotonic() >= deadline:
                break
        if self._closed(node):
            return None
        ranked = ranked[node.state[ranked] == _OPEN]
        self._fit(np.concatenate([np.flatnonzero(node.state == _IN), ranked])[: self.size])
        shares = np.zeros(len(self.terms))
        if relaxed:
            shares[np.searchsorted(self.terms, relaxed.point.terms)] = relaxed.shares
        return int(ranked[np.argmax((shares * (1 - shares))[ranked])])

    def _forget_excluded(self, root: _Node) -> None:
        """Fewer terms make a pass cheaper, and raise the least eigenvalue."""
        kept = root.state >= _OPEN
        moduli = moduli_of_loss(self.workspace, self.terms[kept], [self.best, *self.protected])
        known = self.moduli[kept]
        self._use(self.terms[kept], moduli)
        # Each of the two is a multiple of the terms' scales, so the larger is one of them throughout.
        self.moduli, root.state = np.maximum(self.moduli, known), root.state[kept]

    def _relax(self, node: _Node, tolerance: float) -> Relaxed:
        point = node.point
        if not len(point.terms):
            return Relaxed(point, np.zeros(0), math.inf)
        places = np.searchsorted(self.terms, point.terms)
        spare = self.size - int(np.count_nonzero(node.state == _IN))
        return relax(self._hessians, point, self.moduli[places], node.state[places] == _IN, spare, tolerance)

    def _renew_terms(self, node: _Node, ranked: Ints) -> None:
        """The next relaxation has the terms that this one used, and the strongest of the others."""
        point, n_free = node.point, len(self.workspace.free)
        used = np.repeat(point.terms, self.workspace.widths[point.terms])[point.coef[:, n_free:].any(axis=0)]
        used = np.searchsorted(self.terms, used)
        wanted = np.concatenate(
            [np.flatnonzero(node.state == _IN), used, ranked[: 2 * len(used) + self.size + _NEWCOMERS]]
        )
        wanted = wanted[np.sort(np.unique(wanted, return_index=True)[1])]
        wanted = wanted[np.cumsum(self.widths[wanted]) * self.workspace.loss.m <= MOST_COEFFICIENTS]
        self._move(node, self.terms[wanted])

    def _move(self, node: _Node, terms: Ints) -> None:
        node.point = moved_to(self.workspace, node.point, terms, [self.best, *self.protected])

    def _fix(self, node: _Node, minorant: Minorant) -> Ints:
        """Bound the node, and decide each term whose other choice could not beat the incumbent.

        Returns the terms that were open, the strongest first.
        """
        state, gains = node.state, minorant.gains
        forced, ranked = np.flatnonzero(state == _IN), np.flatnonzero(state == _OPEN)
        ranked, spare = ranked[np.argsort(-gains[ranked], kind="stable")], self.size - len(forced)
        chosen, others = ranked[:spare], ranked[spare:]
        bound, target = minorant.on(np.concatenate([forced, chosen])), self._target(node)
        node.bound = max(node.bound, bound)
        least, most = gains * (1 - ROUNDING), gains * (1 + ROUNDING)
        targets = np.full(len(others), target)
        narrowest = np.sort(self.widths[ranked])[spare - 1]
        for width in np.unique(self.widths[others][self.widths[others] > narrowest]):
            columns = self._fewest_columns(node) + width - narrowest
            targets[self.widths[others] == width] = self.scores.target(self.best.score, self.size, columns)
        state[chosen[bound + (least[chosen] - most[others[0]]) >= target]] = _IN
        state[others[bound + (least[chosen[-1]] - most[others]) >= targets]] = _OUT
        return ranked

    def _closed(self, node: _Node) -> bool:
        """Follow what the node's choices imply. Returns whether nothing in it is left to look at."""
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
        if not self._fit(np.flatnonzero(needed if forced == self.size else ~barred)):
            self._unresolved = min(self._unresolved, node.score)
        return True

    def _fewest_columns(self, node: _Node) -> int:
        if self.workspace.problem.terms.all_single:
            return self.size
        forced = self.widths[node.state == _IN]
        return int(forced.sum() + np.sort(self.widths[node.state == _OPEN])[: self.size - len(forced)].sum())

    def _target(self, node: _Node) -> float:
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
