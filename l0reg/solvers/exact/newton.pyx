"""Bounds for any convex loss, by Newton's method on the rows.

The quadratic model around the last fit of a union orders its candidates, starts the next fit, and says
when one is worth making. Only a fit rules anything out.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot, rank_one
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.cholesky cimport factor, invert, solve
from l0reg.kernels.rows cimport add_columns, add_scaled
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.exact.bounds cimport Bounds, Node, step_work

import numpy as np

cdef int MAX_STEPS = 100
cdef double TOLERANCE = 1e-11
cdef int MOST_FACTORED = 1000
# A union is fitted on the off chance if fitting all its subsets would be this many times the work.
cdef double LONG_SHOT = 30


@cython.final
cdef class NewtonBounds(Bounds):
    """If a Newton step moves no row's eta beyond `reach`, its decrement bounds the fall to the minimum.

    A slot holds the candidates' costs, then the union's coefficients and its inverse Hessian, in which
    column j of the working set is number c * n_columns + j for predictor c.
    """

    cdef Active model, null
    cdef double reach
    cdef int n_columns, full
    cdef size_t slot_size
    cdef bint factored  # `root` is the factor of the model's Hessian
    cdef double* root
    cdef double[::1] last_leaf  # its coefficients, numbered as in a slot
    cdef double[::1] move
    cdef Buffer hessian_store, step_store, scratch

    def __init__(self, workspace, double ridge, order, double reach):
        Bounds.__init__(self, workspace, ridge, order)
        self.model, self.null = Active(workspace, ridge), Active(workspace, ridge).load(workspace.null)
        self.reach, self.n_columns = reach, self.working.n_columns
        self.full = self.n_columns * self.m
        self.slot_size = self.working.n_terms + <size_t>self.full * (self.full + 1)
        self.last_leaf, self.move = self.working.spread(workspace.null).ravel(), np.empty(self.working.n)
        self.hessian_store, self.step_store, self.scratch = Buffer(), Buffer(), Buffer()

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        self.begin(node.forced, term, &self.last_leaf[0])
        cdef double bound = self.descend(target, target)
        memset(&self.last_leaf[0], 0, self.full * sizeof(double))
        self.store_coefficients(&self.last_leaf[0])
        return bound

    cdef int tighten(self, Node* node) except -1 nogil:
        if self.full > MOST_FACTORED or not self.worth_fitting(node):
            return 0
        if not self.reserve(self.slots, (node.own_slot + 1) * self.slot_size):
            return 0
        self.begin(node.end - 1, self.order[node.end - 1], self.coef(node.slot) if node.slot >= 0 else NULL)
        # Under a time limit, the bound on all the terms is wanted for the gap even if it rules nothing out.
        cdef bint for_gap = self.deadline < INFINITY and not node.forced and node.end == self.order.shape[0]
        node.bound = max(node.bound, self.descend(0 if for_gap else node.useful, node.decisive))
        node.estimate = node.fitted = self.model.objective
        node.length = node.end
        if node.bound < node.decisive and self.factored:
            node.slot = node.own_slot
            self.store_model(node.slot)
            self.rank_candidates(node)
        return 0

    cdef int drop(self, Node* node, int term) except -1 nogil:
        """Moves the quadratic model to its minimum without `term`."""
        if node.slot < 0 or not self.reserve(self.slots, (node.own_slot + 1) * self.slot_size):
            return 0
        if node.slot != node.own_slot:
            memcpy(self.costs(node.own_slot), self.costs(node.slot), self.slot_size * sizeof(double))
            node.slot = node.own_slot
        cdef double* coef = self.coef(node.slot)
        cdef double* inverse = coef + self.full
        cdef double* row = self.scratch.doubles(self.full)
        cdef int c, column, i
        for c in range(self.m):
            for column in range(self.working.start[term], self.working.start[term + 1]):
                i = c * self.n_columns + column
                memcpy(row, inverse + <size_t>i * self.full, self.full * sizeof(double))
                if row[i] > 0:
                    node.estimate += coef[i] * coef[i] / (2 * row[i])
                    add_scaled(self.full, coef, -coef[i] / row[i], row, coef)
                    rank_one(self.full, self.full, -1 / row[i], row, row, inverse, self.full)
                self.work += 100 + 0.5 * self.full * self.full
        return self.rank_candidates(node)

    cdef inline double* costs(self, int slot) noexcept nogil:
        return <double*>self.slots.data + slot * self.slot_size

    cdef inline double* coef(self, int slot) noexcept nogil:
        return self.costs(slot) + self.working.n_terms

    cdef bint worth_fitting(self, Node* node) noexcept nogil:
        cdef int candidates = node.end - node.forced, places = node.high - node.forced
        cdef int columns = self.union_columns(node), n = self.working.n, i
        cdef double subsets = 0, ways = 1, leaf_columns
        if node.length == node.end:  # this union has been fitted
            return False
        if node.high == node.end or (node.slot >= 0 and 2 * node.estimate - node.fitted >= node.useful):
            return True
        if columns >= n and places < 3:
            return False
        for i in range(1, places + 1):
            ways *= (candidates - i + 1.0) / i
            subsets += ways if node.forced + i >= node.low else 0
        leaf_columns = node.columns + (columns - node.columns) * places / <double>candidates
        return subsets * step_work(n, leaf_columns, self.m) > LONG_SHOT * step_work(n, columns, self.m)

    cdef int begin(self, int count, int last, const double* coef) except -1 nogil:
        """Makes the model the first `count` terms and `last`, at `coef` unless the null model fits better."""
        cdef int i, c
        self.model.copy_from(self.null)
        for i in range(count):
            self.model.add(self.order[i])
        self.model.add(last)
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

    cdef double descend(self, double useful, double decisive) except? -1 nogil:
        """A lower bound on the model's least objective, refined until its place among these two is clear.

        `Active.refit` gives up on a target by a rule of thumb, which a proof cannot rest on.
        """
        cdef int order = self.model.k * self.m, state
        cdef double* hessian = self.hessian_store.doubles(2 * <size_t>order * order)
        cdef double* step = self.step_store.doubles(2 * <size_t>order)
        cdef double decrement, objective, bound
        self.root, self.factored = hessian + <size_t>order * order, False
        for _ in range(MAX_STEPS):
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
            if decrement <= TOLERANCE * objective + self.model.negligible:
                return max(bound, 0)
            if decrement < 0.2 * (useful - objective):
                break
            if bound >= decisive or decrement < 0.01 * (decisive - useful):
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
        cdef double* inverse = self.coef(slot) + self.full
        cdef int* number = self.scratch.ints(order)
        memset(self.costs(slot), 0, self.slot_size * sizeof(double))
        self.store_coefficients(self.coef(slot))
        invert(order, self.root)
        for i in range(order):
            number[i] = i // k * self.n_columns + self.model.columns[i % k]
        for i in range(order):
            for j in range(order):
                inverse[<size_t>number[i] * self.full + number[j]] = self.root[<size_t>i * order + j]
        return 0

    cdef int rank_candidates(self, Node* node) except -1 nogil:
        cdef int i
        for i in range(node.forced, node.end):
            self.costs(node.slot)[self.order[i]] = self.wald(self.coef(node.slot), self.order[i])
        self.sort_candidates(node, self.costs(node.slot))
        return 0

    cdef double wald(self, const double* coef, int term) except? -1 nogil:
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first
        cdef int order = width * self.m, i, j, row
        cdef const double* inverse = coef + self.full
        if order == 1:
            return coef[first] * coef[first] / max(inverse[<size_t>first * (self.full + 1)], 1e-300)
        cdef double* block = self.scratch.doubles(2 * <size_t>order * (order + 1))
        cdef double* root = block + order * order
        cdef double* own = root + order * order
        for i in range(order):
            row = i // width * self.n_columns + first + i % width
            own[i] = own[order + i] = coef[row]
            for j in range(order):
                block[i * order + j] = inverse[
                    <size_t>row * self.full + j // width * self.n_columns + first + j % width
                ]
        if factor(order, block, root) == 2:
            return 0
        solve(order, root, own, 1)
        return dot(order, own, own + order)
