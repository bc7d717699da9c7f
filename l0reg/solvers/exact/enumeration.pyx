"""Depth-first branch and bound over the terms of a working set: every size in one tree, for any convex loss.

A node either forces its most valuable candidate into the subset, or drops it. Dropping raises the objective of the
node's union, the model of all its terms, which none of its subsets can beat (Furnival and Wilson, "Regressions by
leaps and bounds"). `Tree` does the branching. It asks `Bounds` for the objectives, which come from `LinearBounds`
for least squares and from `NewtonBounds` for other losses.
"""

cimport cython
from cpython.time cimport monotonic
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_lapack cimport dgeqrf, dtrtri

from l0reg.kernels.blas cimport dot, rank_one
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.cholesky cimport factor, invert, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_columns, add_scaled
from l0reg.kernels.simd cimport vectorised
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet

import numpy as np
from scipy.linalg import lapack

from l0reg.solvers.state.workspace import parents_among

# A subset must lower the score by this share to count as better.
cdef double MIN_GAIN = 1e-10
# The rounding error of a GLM's objective, as a share of the null model's; and of a sum of squares, of itself.
cdef double GLM_ROUNDING = 1e-16, LINEAR_ROUNDING = 1e-14
# The share of a reported bound that is given up for the rounding in a factorisation.
cdef double BOUND_MARGIN = 1e-9
# Keeps the recursion within the smallest stack that a thread may have.
cdef int MAX_DEPTH = 1500
# The values in one stack of matrices. A tree that needs more is far too large to finish.
cdef size_t MAX_VALUES = 1 << 24
# With more coefficients than this, no union is factored.
cdef int MAX_FACTORED = 1000
# Shares of a column's mean square that other columns leave unexplained. Below the first it adds nothing to the
# forced terms. Below the second, its union has no trustworthy dual basis.
cdef double DEPENDENT = 1e-14, ILL_CONDITIONED = 1e-12
cdef int MAX_NEWTON_STEPS = 100
cdef double NEWTON_TOLERANCE = 1e-11
# A union that shows no promise is fitted anyway if fitting all its subsets would be this many times the work.
cdef double UNION_WORK_RATIO = 30

cdef enum:
    LANES = 8  # vectors are padded with zeros to a multiple of this

cdef enum:  # the marks of `Tree.count_with_parents`
    ABSENT
    AVAILABLE
    COUNTED


# The subsets that hold order[:forced], lie within the union order[:end], and have from `low` to `high` terms.
# The terms between `forced` and `end` are the node's candidates.
cdef struct Node:
    int forced, end, low, high
    int columns  # of the forced terms and the free ones
    double bound  # no subset has a lower objective
    # The least and the greatest objective that one of the node's sizes must beat. A bound below the first rules
    # out no size, and one above the second rules out all.
    double min_target, max_target
    # The slot that holds what is known of the union (-1 for none), and the slot that this node may write.
    int slot, own_slot
    int dual_length  # for `LinearBounds`
    # For `NewtonBounds`: the `end` and the objective of the last union fitted, and the present one's estimate.
    int fitted_end
    double fitted_objective, estimate


cpdef double step_work(double n, double columns, double m) noexcept nogil:
    """The work of one Newton step, in units of about a nanosecond."""
    cdef double order = columns * m
    return 1000 + n * (20 * m + order * (2 + order / 8)) + order * order * (20 + order / 16)


@cython.final
cdef class Scores:
    """What every proof compares: objectives with a charge for wide terms. `columns` excludes the free ones."""

    cdef Active null
    cdef double slack

    def __init__(self, workspace):
        self.null, self.slack = Active(workspace, 0), workspace.negligible
        if not workspace.loss.quadratic:
            self.slack += GLM_ROUNDING * workspace.null.objective

    cpdef double to_beat(self, double score) noexcept nogil:
        """A score that is not below this one is no better than `score`, but for rounding."""
        return score * (1 - MIN_GAIN) - self.slack

    cpdef double of(self, double objective, int size, int columns) noexcept nogil:
        return self.null.score_at(objective, size, columns - size)

    cpdef double target(self, double score, int size, int columns) noexcept nogil:
        """The objective that a subset of this many terms and columns has to get below."""
        return self.null.objective_at(self.to_beat(score), size, columns - size)


@cython.final
cdef class Tree:
    """Looks for subsets that score below `to_beat[size]`. A size with a score of zero is not wanted.

    `order` has the candidates' places in the working set, the most promising first.
    """

    cdef Bounds bounds
    cdef Active model, null
    cdef int* order
    cdef const int* start
    cdef double[::1] to_beat, root_bounds
    cdef Scores scores
    # Under bounds or a hierarchy, the subset of least unconstrained objective need not be the best one allowed.
    cdef bint constrained, hierarchical
    cdef const Py_ssize_t[::1] parent_starts, parents
    cdef unsigned char[::1] marks
    # By size, the fewest columns that a subset of the present node can have; by width, the node's candidates.
    cdef int[::1] fewest_columns, width_counts
    #: The best `Fit` of each size that was beaten.
    cdef readonly dict found
    # Sizes at which a subset could be neither fitted nor ruled out.
    cdef set doubtful
    cdef bint finished

    def __init__(self, workspace, double ridge, order, to_beat):
        cdef WorkingSet working = workspace.working
        self.bounds = (LinearBounds if workspace.loss.quadratic else NewtonBounds)(workspace, ridge, order)
        self.order, self.start = &self.bounds.order[0], &working.start[0]
        self.model, self.null = Active(workspace, ridge), self.bounds.null
        self.to_beat, self.root_bounds = np.array(to_beat, float), np.zeros(len(to_beat))
        self.scores = Scores(workspace)
        self.hierarchical = workspace.problem.parents is not None
        self.constrained = self.hierarchical or working.bounded
        if self.hierarchical:
            self.parent_starts, self.parents = parents_among(workspace.problem.parents, working.terms)
            self.marks = np.zeros(working.n_terms, np.uint8)
        self.fewest_columns = np.zeros(len(to_beat), np.intc)
        self.width_counts = np.zeros(np.diff(working.starts).max() + 1, np.intc)
        self.found, self.doubtful = {}, set()

    def lower_bound(self, int size):
        """On the score of every subset of this size, however early the search stopped."""
        if self.finished and size not in self.doubtful:
            return self.to_beat[size]
        return min(self.root_bounds[size] * (1 - BOUND_MARGIN), self.to_beat[size])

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
        """Recurses to force each candidate in turn, and then drops it. Returns whether nothing was skipped."""
        cdef Node child
        cdef int* first = self.order + node.forced
        cdef int term, i
        self.bounds.enter(&node)
        self.bounds.too_deep |= node.forced > MAX_DEPTH
        while self.prune_sizes(&node):
            if self.bounds.must_stop():
                return False
            if node.high == node.forced + 1 and self.bounds.cheap_leaves:
                for i in range(node.forced, node.end):
                    self.try_term(&node, self.order[i])
                break
            self.bounds.tighten(&node)
            if not self.prune_sizes(&node):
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

    cdef int prune_sizes(self, Node* node) except -1 nogil:
        """Narrows the node's range of sizes to those that its bounds leave open. Returns whether any are."""
        cdef const double* costs = self.bounds.exact_costs(node)
        cdef int low = node.end + 1, high = 0, size
        cdef double target, bound
        # With exact costs, the best subset that lacks at most this many terms of the union is known.
        cdef int droppable = 1 if self.bounds.working.all_single and not self.constrained else 0
        node.high = min(node.high, node.end)
        if self.hierarchical:
            node.low = max(node.low, self.count_with_parents(node.forced, -1, node.end))
        self.count_fewest_columns(node)
        node.min_target, node.max_target = INFINITY, 0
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
                self.fit(size - 1, self.order[size - 1])
                continue
            low, high = min(low, size), size
            node.min_target, node.max_target = min(node.min_target, target), max(node.max_target, target)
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

    cdef int count_with_parents(self, int count, int last, int end) noexcept nogil:
        """How many the first `count` terms and `last` (-1 for none) are, together with their parents.

        If a parent is neither `last` nor among the first `end` terms, the answer is more than there are terms.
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
        cdef int size = count + 1
        if self.bounds.must_stop() or (self.hierarchical and self.count_with_parents(count, last, count) > size):
            return 0
        self.bounds.set_terms(self.model, count, last)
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


cdef class Bounds:
    """What `Tree` asks of a loss, and the limits on its work, time and memory.

    What is known of a union is kept in a slot, which a child shares until it drops a term. A slot has each term's
    cost, the rise in the union's objective without it, and then whatever data the subclass needs.
    """

    cdef WorkingSet working
    cdef Active null
    cdef int[::1] order
    cdef int m, n_columns
    cdef double ridge
    # Trying each candidate beside the forced terms costs no more than bounding them.
    cdef bint cheap_leaves
    # Work is counted, in units of about a nanosecond. The clock is only for a time limit.
    cdef double work, work_limit, deadline, due
    # Once `stopped`, some work has been skipped, so nothing is proved.
    cdef bint too_deep, stopped
    cdef Buffer slots, scratch
    cdef size_t slot_size

    def __init__(self, workspace, double ridge, order):
        self.working, self.null = workspace.working, Active(workspace, ridge).load(workspace.null)
        self.m, self.n_columns, self.ridge = workspace.loss.m, self.working.n_columns, ridge
        self.order, self.slots, self.scratch = np.array(order, np.intc), Buffer(), Buffer()

    cdef void enter(self, Node* node) noexcept nogil:
        """The node has just been made, by forcing one more term."""

    cdef int tighten(self, Node* node) except -1 nogil:
        """Raises the node's bound if that seems worth the work, and puts the candidate to branch on first."""
        return 0

    cdef const double* exact_costs(self, Node* node) noexcept nogil:
        """The costs by term, which descend along `order`; or NULL if they are unknown or only estimates."""
        return NULL

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        """A lower bound on the objective of the forced terms and `term`, tight unless it is clear of `target`."""
        return 0

    cdef int drop(self, Node* node, int term) except -1 nogil:
        """`term` has just left the node's union."""
        return 0

    cdef int must_stop(self) except -1 nogil:
        check_interrupt(&self.due)
        self.stopped |= self.too_deep or self.work > self.work_limit
        self.stopped |= self.deadline < INFINITY and monotonic() >= self.deadline
        return self.stopped

    cdef bint reserve(self, Buffer store, size_t count) except -1 nogil:
        if count > MAX_VALUES:
            self.stopped = True
            return False
        store.doubles(count)
        return True

    cdef inline bint reserve_slot(self, Node* node) except -1 nogil:
        return self.reserve(self.slots, (node.own_slot + 1) * self.slot_size)

    cdef inline double* costs(self, int slot) noexcept nogil:
        return <double*>self.slots.data + slot * self.slot_size

    cdef inline double* slot_data(self, int slot) noexcept nogil:
        return self.costs(slot) + self.working.n_terms

    cdef int set_terms(self, Active model, int count, int last) except -1 nogil:
        """Makes `model` the null model, with zero coefficients for the first `count` terms and `last`."""
        cdef int i
        model.copy_from(self.null)
        for i in range(count):
            model.add(self.order[i])
        return model.add(last)

    cdef void sort_candidates(self, Node* node) noexcept nogil:
        """The costliest to drop first. By insertion, since one deletion changes the order little."""
        cdef const double* costs = self.costs(node.slot)
        cdef int i, j, term
        for i in range(node.forced + 1, node.end):
            term, j = self.order[i], i
            while j > node.forced and costs[self.order[j - 1]] < costs[term]:
                self.order[j] = self.order[j - 1]
                j -= 1
            self.order[j] = term

    cdef int union_columns(self, Node* node) noexcept nogil:
        cdef int columns = node.columns, i
        if self.working.all_single:
            return columns + node.end - node.forced
        for i in range(node.forced, node.end):
            columns += self.working.start[self.order[i] + 1] - self.working.start[self.order[i]]
        return columns


cdef inline int padded(int length) noexcept nogil:
    return (max(length, 1) + LANES - 1) // LANES * LANES


cdef inline double inner(int length, const double* x, const double* y) noexcept nogil:
    """These vectors are so short that a call to BLAS would cost more than the sum."""
    cdef double[LANES] lanes
    cdef int lane
    for lane in range(LANES):
        lanes[lane] = 0
    for _ in range(length // LANES):
        for lane in range(LANES):
            lanes[lane] += x[lane] * y[lane]
        x += LANES
        y += LANES
    return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]))


cdef vectorised reflect(
    int length, const double* source, double* out, const int* rows, int count, int pivot,
    double ridge, double tolerance,
) noexcept nogil:
    """Makes the vectors `rows` orthogonal to the vector `pivot`, unless its square is within `tolerance`.

    A ridge gives each vector an implicit coordinate of its own. A Householder reflection of the pivot onto that
    coordinate does the job without making the stored vectors longer.
    """
    cdef const double* along = source + <size_t>pivot * length
    cdef const double* old
    cdef double* new
    cdef double square = inner(length, along, along) + ridge, scale = 0, share
    cdef int i, j
    if square > tolerance:
        scale = 1 / (square + sqrt(square * ridge))
    for i in range(count):
        old, new = source + <size_t>rows[i] * length, out + <size_t>rows[i] * length
        share = scale * inner(length, along, old)
        for j in range(length):
            new[j] = old[j] - share * along[j]
    return 0


cdef vectorised add_explained(
    int length, const double* vector, const double* targets, int m, double ridge, double tolerance, double* total
) noexcept nogil:
    """Adds to `total` half the sum of squares of `targets` that `vector` accounts for."""
    cdef double square = inner(length, vector, vector) + ridge, product
    cdef int c
    for c in range(m if square > tolerance else 0):
        product = inner(length, vector, targets + <size_t>c * length)
        total[0] += product * product / (2 * square)
    return 0


def _primal_vectors(workspace):
    """A vector for each column and each response's residual, with the inner products of the weighted rows."""
    root, columns, free = np.sqrt(workspace.share), workspace.working.columns, len(workspace.free)
    gradient = workspace.active(workspace.null).derivatives()[0]
    vectors = np.concatenate([columns, gradient])
    vectors[: len(columns)] *= root
    vectors[len(columns) :] /= np.where(root > 0, root, 1)
    if len(columns) > MAX_FACTORED or len(vectors) >= len(root):
        # Kept columns that have bounds are not orthonormal.
        basis = np.linalg.qr(vectors[:free].T)[0]
        vectors[free:] -= vectors[free:] @ basis @ basis.T
        return vectors
    r = lapack.dgeqrf(vectors.T, lwork=64 * len(vectors), overwrite_a=True)[0]
    return np.triu(r[: len(vectors)])[free:].T


@cython.final
cdef class LinearBounds(Bounds):
    """Bounds for least squares, by orthogonal updates of a square root of the Gram matrix.

    With primal vectors a_j for the columns and r for the residual, all orthogonal to the forced terms, adding
    column j lowers twice the objective by (a_j . r)^2 / |a_j|^2. With the union's dual basis w_j (the rows of
    R^-1) and t = Q'r, dropping it raises that by (w_j . t)^2 / |w_j|^2. So forcing a term and dropping one are
    the same operation on two sets of vectors. Its error grows with the condition of X, not of X'X.

    Each set has a row for each column of the working set, and then one for each response. Slots hold the duals.
    """

    cdef int n_rows, dimension, length  # the primal vectors' dimension, and the same with padding
    cdef Buffer levels  # the primal vectors for each number of forced terms
    cdef size_t level_size
    cdef int ready  # the last level that is up to date
    cdef int[::1] ends  # where each level's candidates end in `order`
    cdef double[::1] objectives  # of each level's forced terms
    cdef int[::1] rows  # scratch space for a list of vectors
    cdef const int[::1] all_rows  # 0, 1, 2, ...

    def __init__(self, workspace, double ridge, order):
        Bounds.__init__(self, workspace, ridge, order)
        self.cheap_leaves = True
        vectors = _primal_vectors(workspace)
        self.n_rows, self.dimension = vectors.shape
        self.length = padded(self.dimension)
        self.level_size = <size_t>self.n_rows * self.length
        self.slot_size = <size_t>self.n_rows * padded(self.n_columns) + self.working.n_terms
        self.levels = Buffer()
        first = np.asarray(<double[:self.n_rows, :self.length]>self.levels.doubles(self.level_size))
        first[:, : self.dimension], first[:, self.dimension :] = vectors, 0
        self.ends, self.objectives = np.zeros(len(order) + 1, np.intc), np.zeros(len(order) + 1)
        self.rows, self.all_rows = np.zeros(self.n_rows, np.intc), np.arange(self.n_rows, dtype=np.intc)
        self.objectives[0] = np.square(vectors[self.n_columns :]).sum() / 2

    cdef void enter(self, Node* node) noexcept nogil:
        self.ready = max(min(self.ready, node.forced - 1), 0)
        self.ends[node.forced] = node.end

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        if not self.update_levels(node.forced):
            return target
        cdef double gain = self.change_by(self.level(node.forced), self.length, term, True)
        return self.objectives[node.forced] * (1 - LINEAR_ROUNDING) - gain

    cdef const double* exact_costs(self, Node* node) noexcept nogil:
        return self.costs(node.slot) if node.slot >= 0 else NULL

    cdef int drop(self, Node* node, int term) except -1 nogil:
        if node.slot < 0:
            return 0
        node.bound += self.costs(node.slot)[term]
        if node.bound < node.max_target and self.reserve_slot(node):
            self.eliminate(
                self.slot_data(node.slot), self.slot_data(node.own_slot), node.dual_length, term, node.forced, node.end,
                False,
            )
            node.slot = node.own_slot
            self.rank_candidates(node)
        else:
            node.slot = -1
        return 0

    cdef int tighten(self, Node* node) except -1 nogil:
        # Trying every pair of candidates costs no more than factoring them.
        if node.slot >= 0 or node.high - node.forced < 3 or self.n_columns > MAX_FACTORED:
            return 0
        # Without a ridge, a union that spans the rows fits exactly, and so bounds nothing.
        if not self.ridge and self.union_columns(node) - node.columns >= self.dimension:
            return 0
        if self.update_levels(node.forced) and self.reserve_slot(node):
            self.factor_union(node)
        return 0

    cdef inline double* level(self, int forced) noexcept nogil:
        return <double*>self.levels.data + forced * self.level_size

    cdef inline double tolerance(self, int column, bint primal) noexcept nogil:
        return DEPENDENT * self.working.mean_square[column] if primal else 0

    cdef bint update_levels(self, int forced) except -1 nogil:
        """Brings the levels up to date as far as this one. Most nodes are ruled out without needing it."""
        cdef double* residuals
        if self.ready < forced and not self.reserve(self.levels, (forced + 1) * self.level_size):
            return False
        while self.ready < forced:
            self.ready += 1
            self.eliminate(
                self.level(self.ready - 1), self.level(self.ready), self.length, self.order[self.ready - 1],
                self.ready, self.ends[self.ready], True,
            )
            residuals = self.level(self.ready) + <size_t>self.n_columns * self.length
            self.objectives[self.ready] = inner(self.m * self.length, residuals, residuals) / 2
        return True

    cdef int eliminate(
        self, const double* source, double* out, int length, int term, int first, int end, bint primal
    ) except -1 nogil:
        """Makes the vectors of the responses and of the terms order[first:end] orthogonal to those of `term`."""
        cdef int count = 0, i, other, column
        cdef double ridge = self.ridge * primal
        for column in range(self.n_columns, self.n_rows):
            self.rows[count] = column
            count += 1
        for i in range(first, end + 1):
            other = self.order[i] if i < end else term
            for column in range(self.working.start[other], self.working.start[other + 1]):
                self.rows[count] = column
                count += 1
        for i in range(self.working.start[term + 1] - self.working.start[term]):
            if i and self.must_stop():
                break
            count -= 1
            column = self.rows[count]
            reflect(length, source, out, &self.rows[0], count, column, ridge, self.tolerance(column, primal))
            source = out
            self.work += count * (8 + 0.4 * length)
        return 0

    cdef double change_by(self, const double* vectors, int length, int term, bint primal) except? -1 nogil:
        """How much the objective changes when `term` is added, or (with the dual vectors) dropped."""
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first, j
        cdef const double* targets = vectors + <size_t>self.n_columns * length
        cdef double* copy
        cdef double total = 0, ridge = self.ridge * primal, tolerance = self.tolerance(first, primal)
        self.work += width * (width + self.m) * (6 + 0.2 * length)
        if width == 1:
            add_explained(length, vectors + <size_t>first * length, targets, self.m, ridge, tolerance, &total)
            return total
        copy = self.scratch.doubles(<size_t>(width + self.m) * length)
        memcpy(copy, vectors + <size_t>first * length, <size_t>width * length * sizeof(double))
        memcpy(copy + <size_t>width * length, targets, <size_t>self.m * length * sizeof(double))
        targets = copy + <size_t>width * length
        for j in range(width):
            add_explained(length, copy + <size_t>j * length, targets, self.m, ridge, tolerance, &total)
            reflect(length, copy, copy, &self.all_rows[j + 1], width + self.m - j - 1, j, ridge, tolerance)
        return total

    cdef int rank_candidates(self, Node* node) except -1 nogil:
        cdef double* costs = self.costs(node.slot)
        cdef int i
        for i in range(node.forced, node.end):
            costs[self.order[i]] = self.change_by(self.slot_data(node.slot), node.dual_length, self.order[i], False)
        self.sort_candidates(node)
        return 0

    cdef int factor_union(self, Node* node) except -1 nogil:
        """Bounds the node by a QR factorisation and, if its candidates are independent, finds their duals.

        Q spans at least what dependent columns do, so the bound needs no decision on rank.
        """
        cdef const double* vectors = self.level(node.forced)
        cdef const double* vector
        cdef int count = 0, info = 0, i, j, column
        for i in range(node.forced, node.end):
            for column in range(self.working.start[self.order[i]], self.working.start[self.order[i] + 1]):
                vector = vectors + <size_t>column * self.length
                self.rows[count] = column
                count += inner(self.length, vector, vector) + self.ridge > self.tolerance(column, True)
        cdef int width = count + self.m, height = max(self.dimension + (count if self.ridge else 0), width)
        cdef int n_work = 32 * width
        cdef double* r = self.scratch.doubles(<size_t>width * (height + 1) + n_work)  # by columns
        cdef double* tau = r + <size_t>width * height
        memset(r, 0, <size_t>width * height * sizeof(double))
        for j in range(width):
            column = self.rows[j] if j < count else self.n_columns + j - count
            vector = vectors + <size_t>column * self.length
            memcpy(r + <size_t>j * height, vector, self.dimension * sizeof(double))
            if self.ridge and j < count:
                r[<size_t>j * height + self.dimension + j] = sqrt(self.ridge)
        dgeqrf(&height, &width, r, &height, tau, tau + width, &n_work, &info)
        self.work += 2000 + width * (200 + 0.5 * width * height)
        cdef double objective = 0
        for j in range(count, width):
            for i in range(count, j + 1):
                objective += r[<size_t>j * height + i] ** 2 / 2
        node.bound = max(node.bound, objective)
        dtrtri("U", "N", &count, r, &height, &info)
        column = self.rows[info - 1] if info else self.store_duals(node, r, height, count)
        if column < 0:
            node.slot, node.bound = node.own_slot, objective
            return self.rank_candidates(node)
        # Forcing a dependent term shortens the dependence, and dropping it ends it.
        for i in range(node.forced, node.end):
            if self.working.start[self.order[i]] <= column < self.working.start[self.order[i] + 1]:
                self.order[node.forced], self.order[i] = self.order[i], self.order[node.forced]
                break
        return 0

    cdef int store_duals(self, Node* node, const double* inverse, int height, int count) noexcept nogil:
        """`inverse` has R^-1 and then Q'r. Returns the first column that depends on the others, or -1."""
        cdef double* duals = self.slot_data(node.own_slot)
        cdef double* dual
        cdef double inflation  # the variance inflation factor
        cdef int i, j
        node.dual_length = padded(count)
        memset(duals, 0, <size_t>self.n_rows * node.dual_length * sizeof(double))
        for i in range(count):
            dual = duals + <size_t>self.rows[i] * node.dual_length
            for j in range(i, count):
                dual[j] = inverse[<size_t>j * height + i]
            inflation = inner(node.dual_length, dual, dual) * self.working.mean_square[self.rows[i]]
            if not inflation * ILL_CONDITIONED < 1:
                return self.rows[i]
        for i in range(self.m):
            dual = duals + <size_t>(self.n_columns + i) * node.dual_length
            memcpy(dual, inverse + <size_t>(count + i) * height, count * sizeof(double))
        return -1


@cython.final
cdef class NewtonBounds(Bounds):
    """Bounds for any convex loss, by Newton's method on the rows.

    If a Newton step moves no row's eta by more than the family's `curvature_radius`, its decrement bounds the fall to
    the minimum. The quadratic model around the last fit of a union orders its candidates, starts the next fit, and
    says when one is worth making. Only a fit rules anything out.

    A slot's data are the union's coefficients and then its inverse Hessian. In both, column j of the working set
    has the number c * n_columns + j for the linear predictor c.
    """

    cdef Active model
    cdef double reach
    cdef int n_coef
    cdef bint factored  # `root` is the Cholesky factor of the model's Hessian
    cdef double* root
    cdef double[::1] last_leaf  # the coefficients from the last `with_term`, numbered as in a slot
    cdef double[::1] move
    cdef Buffer hessian_store, step_store

    def __init__(self, workspace, double ridge, order):
        Bounds.__init__(self, workspace, ridge, order)
        self.model, self.reach = Active(workspace, ridge), workspace.problem.family.curvature_radius
        self.n_coef = self.n_columns * self.m
        self.slot_size = self.working.n_terms + <size_t>self.n_coef * (self.n_coef + 1)
        self.last_leaf, self.move = self.working.spread(workspace.null).ravel(), np.empty(self.working.n)
        self.hessian_store, self.step_store = Buffer(), Buffer()

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        self.begin(node.forced, term, &self.last_leaf[0])
        cdef double bound = self.descend(target, target)
        memset(&self.last_leaf[0], 0, self.n_coef * sizeof(double))
        self.store_coefficients(&self.last_leaf[0])
        return bound

    cdef int tighten(self, Node* node) except -1 nogil:
        if self.n_coef > MAX_FACTORED or not self.worth_fitting(node) or not self.reserve_slot(node):
            return 0
        self.begin(node.end - 1, self.order[node.end - 1], self.slot_data(node.slot) if node.slot >= 0 else NULL)
        # Under a time limit, the bound on all the terms is wanted for the gap even if it rules nothing out.
        cdef bint for_gap = self.deadline < INFINITY and not node.forced and node.end == self.order.shape[0]
        node.bound = max(node.bound, self.descend(0 if for_gap else node.min_target, node.max_target))
        node.estimate = node.fitted_objective = self.model.objective
        node.fitted_end = node.end
        if node.bound < node.max_target and self.factored:
            node.slot = node.own_slot
            self.store_model(node.slot)
            self.rank_candidates(node)
        return 0

    cdef int drop(self, Node* node, int term) except -1 nogil:
        """Moves the quadratic model to its minimum without `term`."""
        if node.slot < 0 or not self.reserve_slot(node):
            return 0
        if node.slot != node.own_slot:
            memcpy(self.costs(node.own_slot), self.costs(node.slot), self.slot_size * sizeof(double))
            node.slot = node.own_slot
        cdef double* coef = self.slot_data(node.slot)
        cdef double* inverse = coef + self.n_coef
        cdef double* row = self.scratch.doubles(self.n_coef)
        cdef int c, column, i
        for c in range(self.m):
            for column in range(self.working.start[term], self.working.start[term + 1]):
                i = c * self.n_columns + column
                memcpy(row, inverse + <size_t>i * self.n_coef, self.n_coef * sizeof(double))
                if row[i] > 0:
                    node.estimate += coef[i] * coef[i] / (2 * row[i])
                    add_scaled(self.n_coef, coef, -coef[i] / row[i], row, coef)
                    rank_one(self.n_coef, self.n_coef, -1 / row[i], row, row, inverse, self.n_coef)
                self.work += 100 + 0.5 * self.n_coef * self.n_coef
        return self.rank_candidates(node)

    cdef bint worth_fitting(self, Node* node) noexcept nogil:
        """Whether a fit of the node's union is likely to save more work than it costs."""
        cdef int candidates = node.end - node.forced, places = node.high - node.forced
        cdef int columns = self.union_columns(node), n = self.working.n, i
        cdef double subsets = 0, ways = 1, leaf_columns
        if node.fitted_end == node.end:  # this union has been fitted
            return False
        # Fit a union that is itself wanted, or whose estimated rise since the last fit, if doubled, closes a size.
        if node.high == node.end or (node.slot >= 0 and 2 * node.estimate - node.fitted_objective >= node.min_target):
            return True
        if columns >= n and places < 3:
            return False
        for i in range(1, places + 1):
            ways *= (candidates - i + 1.0) / i
            subsets += ways if node.forced + i >= node.low else 0
        leaf_columns = node.columns + (columns - node.columns) * places / <double>candidates
        return subsets * step_work(n, leaf_columns, self.m) > UNION_WORK_RATIO * step_work(n, columns, self.m)

    cdef int begin(self, int count, int last, const double* coef) except -1 nogil:
        """Makes the model the first `count` terms and `last`, at `coef` unless the null model fits better."""
        cdef int i, c
        self.set_terms(self.model, count, last)
        if coef != NULL:
            for i in range(self.model.k):
                for c in range(self.m):
                    self.model.coef[i * self.m + c] = coef[c * self.n_columns + self.model.columns[i]]
            self.model.evaluate()
            if self.model.objective <= self.null.objective:
                return 0
            memset(self.model.coef, 0, self.model.k * self.m * sizeof(double))
            memcpy(self.model.coef, self.null.coef, self.null.k * self.m * sizeof(double))
        self.model.evaluate()
        return 0

    cdef double descend(self, double min_target, double max_target) except? -1 nogil:
        """A lower bound on the model's least objective, refined until it is clear which targets it passes.

        `Active.refit` gives up on a target by a rule of thumb, which a proof cannot rest on.
        """
        cdef int order = self.model.k * self.m, state  # see `factor`
        cdef double* hessian = self.hessian_store.doubles(2 * <size_t>order * order)
        cdef double* step = self.step_store.doubles(2 * <size_t>order)
        cdef double decrement, objective, bound
        self.root, self.factored = hessian + <size_t>order * order, False
        for _ in range(MAX_NEWTON_STEPS):
            if self.must_stop():
                break
            self.work += step_work(self.model.n, self.model.k, self.m)
            self.model.form_hessian(hessian)
            state = factor(order, hessian, self.root)
            self.factored = state < 2
            if not self.factored:
                break
            decrement, objective = self.model.newton_step(self.root, step), self.model.objective
            bound = objective - decrement
            if not 0 <= decrement < INFINITY:
                break
            if decrement <= NEWTON_TOLERANCE * objective + self.model.negligible:
                return max(bound, 0)
            if decrement < 0.2 * (min_target - objective):
                break
            if bound >= max_target or decrement < 0.01 * (max_target - min_target):
                if state == 0 and self.within_reach(step):
                    return max(bound, 0)
            if not self.model.take_step(step, decrement):
                self.factored = False
                break
        return 0

    cdef bint within_reach(self, const double* step) noexcept nogil:
        """If so, the gradient that the step predicts is a dual point whose gap is at most the decrement."""
        cdef int n = self.model.n, k = self.model.k, c, i
        if not self.reach:
            return False
        for c in range(self.m):
            self.move[:] = 0
            add_columns(n, &self.working.z[0, 0], self.model.columns, k, step + c * k, 1, &self.move[0])
            for i in range(n):
                if fabs(self.move[i]) > self.reach and self.working.share[i] > 0:
                    return False
        return True

    cdef void store_coefficients(self, double* out) noexcept nogil:
        cdef int j, c
        for j in range(self.model.k):
            for c in range(self.m):
                out[c * self.n_columns + self.model.columns[j]] = self.model.coef[j * self.m + c]

    cdef int store_model(self, int slot) except -1 nogil:
        cdef int k = self.model.k, order = k * self.m, i, j
        cdef double* inverse = self.slot_data(slot) + self.n_coef
        cdef int* number = self.scratch.ints(order)
        memset(self.costs(slot), 0, self.slot_size * sizeof(double))
        self.store_coefficients(self.slot_data(slot))
        invert(order, self.root)
        for i in range(order):
            number[i] = i // k * self.n_columns + self.model.columns[i % k]
        for i in range(order):
            for j in range(order):
                inverse[<size_t>number[i] * self.n_coef + number[j]] = self.root[<size_t>i * order + j]
        return 0

    cdef int rank_candidates(self, Node* node) except -1 nogil:
        cdef int i
        for i in range(node.forced, node.end):
            self.costs(node.slot)[self.order[i]] = self.wald(self.slot_data(node.slot), self.order[i])
        self.sort_candidates(node)
        return 0

    cdef double wald(self, const double* coef, int term) except? -1 nogil:
        """The Wald statistic b'V^-1 b of a term in a slot, which estimates twice its cost."""
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first
        cdef int order = width * self.m, i, j, row
        cdef const double* inverse = coef + self.n_coef
        if order == 1:
            return coef[first] * coef[first] / max(inverse[<size_t>first * (self.n_coef + 1)], 1e-300)
        cdef double* block = self.scratch.doubles(2 * <size_t>order * (order + 1))
        cdef double* root = block + order * order
        cdef double* own = root + order * order
        for i in range(order):
            row = i // width * self.n_columns + first + i % width
            own[i] = own[order + i] = coef[row]
            for j in range(order):
                block[i * order + j] = inverse[
                    <size_t>row * self.n_coef + j // width * self.n_columns + first + j % width
                ]
        if factor(order, block, root) == 2:
            return 0
        solve(order, root, own, 1)
        return dot(order, own, own + order)
