"""Branch and bound over the terms of a working set: every size in one tree, for any convex loss.

A node either forces its most valuable candidate or drops it. Dropping raises the objective of the
node's union, which no subset of the union can beat (Furnival and Wilson, "Regressions by leaps and bounds").
"""

cimport cython
from cpython.time cimport monotonic
from libc.math cimport INFINITY
from libc.string cimport memmove, memset

from l0reg.solvers.state.active cimport Active
from l0reg.solvers.exact.bounds cimport Bounds, Node, step_work

import numpy as np

from l0reg.solvers.state.parents import parents_among

# A subset must lower the score by this share.
cdef double GAIN = 1e-10
# A GLM's objective is rounded by this share of the null model's.
cdef double ROUNDING = 1e-16
# The share of a reported bound that is given up for the rounding in a factorisation.
cdef double MARGIN = 1e-9
# Keeps the recursion within the smallest stack that a thread may have.
cdef int DEEPEST = 1500

cdef enum:
    ABSENT
    AVAILABLE
    COUNTED


@cython.final
cdef class Scores:
    """What every proof compares. `columns` are those of a subset's terms, without the free ones."""

    cdef Active null
    cdef double slack

    def __init__(self, workspace):
        self.null, self.slack = Active(workspace, 0), workspace.negligible
        if not workspace.loss.quadratic:
            self.slack += ROUNDING * workspace.null.objective

    cpdef double to_beat(self, double score) noexcept nogil:
        """A score that is not below this one is no better than `score`, but for rounding."""
        return score * (1 - GAIN) - self.slack

    cpdef double of(self, double objective, int size, int columns) noexcept nogil:
        return self.null.score_at(objective, size, columns - size)

    cpdef double target(self, double score, int size, int columns) noexcept nogil:
        """The objective that a subset of this many terms and columns has to get below."""
        return self.null.objective_at(self.to_beat(score), size, columns - size)


@cython.final
cdef class Tree:
    """Looks for subsets that score below `to_beat[size]`. A size with a score of zero is not wanted."""

    cdef Bounds bounds
    cdef Active model, null
    cdef int* order
    cdef const int* start
    cdef double[::1] to_beat
    cdef Scores scores
    # Under bounds or a hierarchy, the subset that the bounds prefer need not be the best one allowed.
    cdef bint constrained, hierarchical
    cdef const Py_ssize_t[::1] parent_starts, parents
    cdef unsigned char[::1] marks
    cdef double[::1] root_bounds
    # By size, the fewest columns that a subset of the present node can have.
    cdef int[::1] fewest_columns
    cdef int[::1] width_counts
    #: The best `Fit` of each size that was beaten.
    cdef readonly dict found
    # Sizes at which a subset could be neither fitted nor ruled out.
    cdef set doubtful
    cdef bint finished

    def __init__(self, workspace, Bounds bounds, to_beat):
        self.bounds, self.order, self.start = bounds, &bounds.order[0], &bounds.working.start[0]
        self.model, self.null = Active(workspace, bounds.ridge), Active(workspace, bounds.ridge)
        self.null.load(workspace.null)
        self.to_beat = np.array(to_beat, float)
        self.scores, self.root_bounds = Scores(workspace), np.zeros(len(to_beat))
        self.hierarchical = workspace.problem.parents is not None
        self.constrained = self.hierarchical or bounds.working.bounded
        if self.hierarchical:
            self.parent_starts, self.parents = parents_among(workspace.problem.parents, bounds.working.terms)
            self.marks = np.zeros(bounds.working.n_terms, np.uint8)
        self.fewest_columns = np.zeros(len(to_beat), np.intc)
        self.width_counts = np.zeros(np.diff(bounds.working.starts).max() + 1, np.intc)
        self.found, self.doubtful = {}, set()

    def lower_bound(self, int size):
        """On the score of every subset of this size, however early the search stopped."""
        if self.finished and size not in self.doubtful:
            return self.to_beat[size]
        return min(self.root_bounds[size] * (1 - MARGIN), self.to_beat[size])

    def search(self, double work, double seconds):
        """Stops after this much work or time."""
        cdef Node root
        memset(&root, 0, sizeof(Node))
        root.end, root.columns, root.slot = self.bounds.order.shape[0], self.null.k, -1
        root.low, root.high = 1, self.to_beat.shape[0] - 1
        self.bounds.work_limit, self.bounds.deadline = work, monotonic() + seconds
        with nogil:
            self.finished = self.explore(root)

    cdef int explore(self, Node node) except -1 nogil:
        cdef Node child
        cdef int* first = self.order + node.forced
        cdef int term, i
        self.bounds.enter(&node)
        if node.forced > DEEPEST:
            self.bounds.out_of_memory = True
        while self.narrow(&node):
            if self.bounds.must_stop():
                return False
            if node.high == node.forced + 1 and self.bounds.cheap_leaves:
                for i in range(node.forced, node.end):
                    self.try_term(&node, self.order[i])
                break
            self.bounds.tighten(&node)
            if not self.narrow(&node):
                break
            term = self.order[node.forced]
            if node.low == node.forced + 1:
                self.try_term(&node, term)
            if node.high > node.forced + 1:
                child = node
                child.forced, child.columns = node.forced + 1, node.columns + self.width(term)
                child.low, child.own_slot = max(node.low, node.forced + 2), node.slot + 1
                if not self.explore(child):
                    return False
            node.end -= 1
            memmove(first, first + 1, (node.end - node.forced) * sizeof(int))
            self.order[node.end] = term
            if node.end >= node.low:
                self.bounds.drop(&node, term)
        return not self.bounds.stopped

    cdef int narrow(self, Node* node) except -1 nogil:
        """Closes the node's range of sizes on those that its bounds leave open. Returns whether any are."""
        cdef const double* costs = self.bounds.exact_costs(node)
        cdef int low = node.end + 1, high = 0, size
        cdef double target, bound
        cdef int droppable = 1 if self.bounds.working.all_single and not self.constrained else 0
        node.high = min(node.high, node.end)
        if self.hierarchical:
            node.low = max(node.low, self.with_parents(node.forced, -1, node.end))
        self.count_fewest_columns(node)
        node.useful, node.decisive = INFINITY, 0
        for size in range(node.low, node.high + 1):
            target, bound = self.target(size, self.fewest_columns[size]), node.bound
            if costs != NULL and size < node.end:
                # Of the candidates that must go, one costs at least as much as this one.
                bound += costs[self.order[size]]
            if not (node.forced or self.bounds.stopped) and node.end == self.bounds.order.shape[0]:
                self.root_bounds[size] = self.scores.of(bound, size, self.fewest_columns[size] - self.null.k)
            if bound >= target:
                continue
            if costs != NULL and node.end - size <= droppable:
                self.fit(size - 1, self.order[size - 1])  # the bound is this subset's objective
                continue
            low, high = min(low, size), size
            node.useful, node.decisive = min(node.useful, target), max(node.decisive, target)
        self.bounds.work += 40 + 4 * max(node.high - node.low, 0)
        node.low, node.high = low, high
        return low <= high

    cdef void count_fewest_columns(self, Node* node) noexcept nogil:
        cdef int columns = node.columns, width = 1, size, i
        if self.bounds.working.all_single:
            for size in range(node.low, node.high + 1):
                self.fewest_columns[size] = columns + size - node.forced
            return
        self.width_counts[:] = 0
        for i in range(node.forced, node.end):
            self.width_counts[self.width(self.order[i])] += 1
        for size in range(node.forced + 1, node.high + 1):
            while not self.width_counts[width]:
                width += 1
            self.width_counts[width] -= 1
            columns += width
            self.fewest_columns[size] = columns

    cdef inline int width(self, int term) noexcept nogil:
        return self.start[term + 1] - self.start[term]

    cdef inline double target(self, int size, int columns) noexcept nogil:
        return self.scores.target(self.to_beat[size], size, columns - self.null.k)

    cdef int with_parents(self, int count, int last, int end) noexcept nogil:
        """How many the first `count` terms and `last` (-1 for none) are, together with their parents.

        If a parent is neither `last` nor among the first `end` terms, it is more than there are terms.
        """
        cdef int total = count + (last >= 0), members = total, term, i
        cdef Py_ssize_t j, parent
        self.marks[:] = ABSENT
        for i in range(end):
            self.marks[self.order[i]] = COUNTED if i < count else AVAILABLE
        if last >= 0:
            self.marks[last] = COUNTED
        self.bounds.work += end
        for i in range(members):
            term = self.order[i] if i < count else last
            for j in range(self.parent_starts[term], self.parent_starts[term + 1]):
                parent = self.parents[j]
                if parent < 0 or self.marks[parent] == ABSENT:
                    return self.marks.shape[0] + 1
                total += self.marks[parent] == AVAILABLE
                self.marks[parent] = COUNTED
        return total

    cdef int try_term(self, Node* node, int term) except -1 nogil:
        cdef double target = self.target(node.forced + 1, node.columns + self.width(term))
        if target > node.bound and self.bounds.with_term(node, term, target) < target:
            self.fit(node.forced, term)
        return 0

    cdef int fit(self, int count, int last) except -1 nogil:
        """Fits the first `count` terms and `last` on the rows: only such a fit may replace the best."""
        cdef int size = count + 1, i
        if self.bounds.must_stop() or (self.hierarchical and self.with_parents(count, last, count) > size):
            return 0
        self.model.copy_from(self.null)
        for i in range(count):
            self.model.add(self.order[i])
        self.model.add(last)
        self.model.refit(INFINITY, True)
        self.bounds.work += self.model.newton_steps * step_work(self.model.n, self.model.k, self.model.m)
        if self.model.objective < self.target(size, self.model.k):
            self.to_beat[size] = self.model.score_of(self.model.objective, self.model.k)
            with gil:
                self.found[size] = self.model.snapshot()
        if not self.model.converged:
            with gil:
                self.doubtful.add(size)
        return 0
