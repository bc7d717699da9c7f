"""Bounds for least squares, by orthogonal updates of a square root of the Gram matrix.

With vectors a_j for the columns and r for the residual, all orthogonal to the forced terms, adding
column j lowers twice the objective by (a_j . r)^2 / |a_j|^2. With the union's dual basis w_j (the rows of
R^-1) and t = Q'r, dropping it raises that by (w_j . t)^2 / |w_j|^2. So forcing a term and dropping one are
the same operation on two sets of vectors. Its error grows with the condition of X, not of X'X.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dgeqrf, dtrtri

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.simd cimport vectorised
from l0reg.solvers.exact.bounds cimport Bounds, Node

import numpy as np
from scipy.linalg import lapack

# Shares of a column's mean square. With less than the first to spare it adds nothing to the forced
# terms; with less than the second, its union has no trustworthy dual basis.
cdef double DEPENDENT = 1e-14
cdef double ILL_CONDITIONED = 1e-12
cdef double ROUNDING = 1e-14
cdef int MOST_FACTORED = 1000

cdef enum:
    LANES = 8  # vectors are padded with zeros to a multiple of this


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
    double ridge, double floor,
) noexcept nogil:
    """Takes the vector `pivot` out of the vectors `rows`.

    A ridge gives each vector a coordinate of its own. Reflecting the pivot onto that keeps the length fixed.
    """
    cdef const double* along = source + <size_t>pivot * length
    cdef const double* old
    cdef double* new
    cdef double square = inner(length, along, along) + ridge, scale = 0, share
    cdef int i, j
    if square > floor:
        scale = 1 / (square + sqrt(square * ridge))
    for i in range(count):
        old, new = source + <size_t>rows[i] * length, out + <size_t>rows[i] * length
        share = scale * inner(length, along, old)
        for j in range(length):
            new[j] = old[j] - share * along[j]
    return 0


cdef vectorised explain(
    int length, const double* vector, const double* targets, int m, double ridge, double floor, double* total
) noexcept nogil:
    """Adds to `total` half the sum of squares of `targets` that `vector` accounts for."""
    cdef double square = inner(length, vector, vector) + ridge, product
    cdef int c
    for c in range(m if square > floor else 0):
        product = inner(length, vector, targets + <size_t>c * length)
        total[0] += product * product / (2 * square)
    return 0


def _vectors(workspace):
    """A vector for each column and each response's residual, with the inner products of the weighted rows."""
    root, columns, free = np.sqrt(workspace.share), workspace.working.columns, len(workspace.free)
    gradient = workspace.active(workspace.null).derivatives()[0]
    vectors = np.concatenate([columns, gradient])
    vectors[: len(columns)] *= root
    vectors[len(columns) :] /= np.where(root > 0, root, 1)
    if len(columns) > MOST_FACTORED or len(vectors) >= len(root):
        # Kept columns that have bounds are not orthonormal.
        basis = np.linalg.qr(vectors[:free].T)[0]
        vectors[free:] -= vectors[free:] @ basis @ basis.T
        return vectors
    factor = lapack.dgeqrf(vectors.T, lwork=64 * len(vectors), overwrite_a=True)[0]
    return np.triu(factor[: len(vectors)])[free:].T


@cython.final
cdef class LinearBounds(Bounds):
    """Both sets of vectors have a row for each column of the working set, and then one for each response."""

    cdef int n_columns, n_rows, dimension, length, ready
    cdef size_t level_size, slot_size
    cdef Buffer levels  # for each number of forced terms, the vectors a and r
    cdef Buffer scratch
    cdef int[::1] ends  # each level's candidates
    cdef double[::1] objectives  # of each level's forced terms
    cdef int[::1] rows
    cdef const int[::1] counting

    def __init__(self, workspace, double ridge, order):
        Bounds.__init__(self, workspace, ridge, order)
        self.cheap_leaves = True
        vectors = _vectors(workspace)
        self.n_columns, (self.n_rows, self.dimension) = self.working.n_columns, vectors.shape
        self.length = padded(self.dimension)
        self.level_size = <size_t>self.n_rows * self.length
        self.slot_size = <size_t>self.n_rows * padded(self.n_columns) + self.working.n_terms
        self.levels, self.scratch = Buffer(), Buffer()
        first = np.asarray(<double[:self.n_rows, :self.length]>self.levels.doubles(self.level_size))
        first[:, : self.dimension], first[:, self.dimension :] = vectors, 0
        self.ends, self.objectives = np.zeros(len(order) + 1, np.intc), np.zeros(len(order) + 1)
        self.rows, self.counting = np.zeros(self.n_rows, np.intc), np.arange(self.n_rows, dtype=np.intc)
        self.objectives[0] = np.square(vectors[self.n_columns :]).sum() / 2

    cdef void enter(self, Node* node) noexcept nogil:
        self.ready = max(min(self.ready, node.forced - 1), 0)
        self.ends[node.forced] = node.end

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        if not self.force(node.forced):
            return target
        cdef double gain = self.worth(self.level(node.forced), self.length, term, True)
        return self.objectives[node.forced] * (1 - ROUNDING) - gain

    cdef const double* exact_costs(self, Node* node) noexcept nogil:
        return self.costs(node.slot) if node.slot >= 0 else NULL

    cdef int drop(self, Node* node, int term) except -1 nogil:
        if node.slot < 0:
            return 0
        node.bound += self.costs(node.slot)[term]
        if node.bound < node.decisive and self.reserve(self.slots, (node.own_slot + 1) * self.slot_size):
            self.eliminate(
                self.duals(node.slot), self.duals(node.own_slot), node.length, term, node.forced, node.end,
                False,
            )
            node.slot = node.own_slot
            self.rank_candidates(node)
        else:
            node.slot = -1
        return 0

    cdef int tighten(self, Node* node) except -1 nogil:
        # Trying every pair of candidates costs no more than factoring them.
        if node.slot >= 0 or node.high - node.forced < 3 or self.n_columns > MOST_FACTORED:
            return 0
        if not self.ridge and self.union_columns(node) - node.columns >= self.dimension:
            return 0
        if self.force(node.forced) and self.reserve(self.slots, (node.own_slot + 1) * self.slot_size):
            self.factor_union(node)
        return 0

    cdef inline double* level(self, int forced) noexcept nogil:
        return <double*>self.levels.data + forced * self.level_size

    cdef inline double* costs(self, int slot) noexcept nogil:
        return <double*>self.slots.data + slot * self.slot_size

    cdef inline double* duals(self, int slot) noexcept nogil:
        return self.costs(slot) + self.working.n_terms

    cdef inline double floor(self, int column, bint primal) noexcept nogil:
        return DEPENDENT * self.working.mean_square[column] if primal else 0

    cdef bint force(self, int forced) except -1 nogil:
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
        """Takes `term` out of the responses and of the terms order[first:end]."""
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
            reflect(length, source, out, &self.rows[0], count, column, ridge, self.floor(column, primal))
            source = out
            self.work += count * (8 + 0.4 * length)
        return 0

    cdef double worth(self, const double* vectors, int length, int term, bint primal) except? -1 nogil:
        """How much the objective changes when `term` is added, or (with the dual vectors) dropped."""
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first, j
        cdef const double* targets = vectors + <size_t>self.n_columns * length
        cdef double* copy
        cdef double total = 0, ridge = self.ridge * primal, floor = self.floor(first, primal)
        self.work += width * (width + self.m) * (6 + 0.2 * length)
        if width == 1:
            explain(length, vectors + <size_t>first * length, targets, self.m, ridge, floor, &total)
            return total
        copy = self.scratch.doubles(<size_t>(width + self.m) * length)
        memcpy(copy, vectors + <size_t>first * length, <size_t>width * length * sizeof(double))
        memcpy(copy + <size_t>width * length, targets, <size_t>self.m * length * sizeof(double))
        targets = copy + <size_t>width * length
        for j in range(width):
            explain(length, copy + <size_t>j * length, targets, self.m, ridge, floor, &total)
            reflect(length, copy, copy, &self.counting[j + 1], width + self.m - j - 1, j, ridge, floor)
        return total

    cdef int rank_candidates(self, Node* node) except -1 nogil:
        cdef double* costs = self.costs(node.slot)
        cdef int i
        for i in range(node.forced, node.end):
            costs[self.order[i]] = self.worth(self.duals(node.slot), node.length, self.order[i], False)
        self.sort_candidates(node, costs)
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
                count += inner(self.length, vector, vector) + self.ridge > self.floor(column, True)
        cdef int width = count + self.m, height = max(self.dimension + (count if self.ridge else 0), width)
        cdef int spare = 32 * width
        cdef double* r = self.scratch.doubles(<size_t>width * (height + 1) + spare)  # by columns
        cdef double* tau = r + <size_t>width * height
        memset(r, 0, <size_t>width * height * sizeof(double))
        for j in range(width):
            column = self.rows[j] if j < count else self.n_columns + j - count
            vector = vectors + <size_t>column * self.length
            memcpy(r + <size_t>j * height, vector, self.dimension * sizeof(double))
            if self.ridge and j < count:
                r[<size_t>j * height + self.dimension + j] = sqrt(self.ridge)
        dgeqrf(&height, &width, r, &height, tau, tau + width, &spare, &info)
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
        """From R^-1 beside Q'r. Returns the first column that depends on the others, or -1."""
        cdef double* duals = self.duals(node.own_slot)
        cdef double* dual
        cdef double inflation
        cdef int i, j
        node.length = padded(count)
        memset(duals, 0, <size_t>self.n_rows * node.length * sizeof(double))
        for i in range(count):
            dual = duals + <size_t>self.rows[i] * node.length
            for j in range(i, count):
                dual[j] = inverse[<size_t>j * height + i]
            inflation = inner(node.length, dual, dual) * self.working.mean_square[self.rows[i]]
            if not inflation * ILL_CONDITIONED < 1:
                return self.rows[i]
        for i in range(self.m):
            dual = duals + <size_t>(self.n_columns + i) * node.length
            memcpy(dual, inverse + <size_t>(count + i) * height, count * sizeof(double))
        return -1
