"""Branch and bound on the perspective relaxation, for one size among any number of terms.

The open node of least bound is always taken next, so whenever the search stops, that bound holds for every
subset. See Hazimeh, Mazumder and Saab, "Sparse regression at scale".
"""

import heapq
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from l0reg.solvers.exact.convexity import ROUNDING, Minorant, minorants, moduli_of_loss, tangent
from l0reg.solvers.exact.relaxation import Hessians, Relaxed, moved_to, relax
from l0reg.solvers.exact.tree import Scores
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.parents import parents_among
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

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
