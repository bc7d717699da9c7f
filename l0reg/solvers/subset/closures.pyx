"""Moves that keep a hierarchy: a term enters with the parents it lacks, and leaves with the terms that need it.

Once the Hessian A is swept on a model's columns, with r holding their coefficients and the other columns'
downhill slopes, moving any set T of columns in or out changes a quadratic objective by -r_T' A_TT^-1 r_T / 2.
"""

cimport cython
from libc.math cimport INFINITY

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.solvers.state.active cimport Active

import numpy as np

# A move's cost is the cube of its columns, so wider terms enter and leave in separate moves.
cdef int WIDEST_EXCHANGE = 64


@cython.final
cdef class Closures:
    """The moves among some terms, which include all of each other's parents.

    Term t has the columns from ``starts[t]`` to ``starts[t + 1]``, and the `parents` in the same stretch of
    `parent_starts`. A column with less than `floor` to spare depends on the model. `signs` is 2 x columns: the
    least and greatest coefficients. `optimism` is the share by which the quadratic may misjudge a move.
    """

    cdef const Py_ssize_t[::1] starts, parent_starts, parents
    cdef const double[::1] floor
    cdef const double[:, :] signs
    cdef const double[:, ::1] swept, right
    cdef const unsigned char[::1] inside
    cdef int[::1] terms, columns
    cdef int n_terms
    cdef double optimism, due
    cdef Buffer block

    def __init__(self, starts, parent_starts, parents, floor, signs, double optimism):
        self.starts, self.parent_starts, self.parents = starts, parent_starts, parents
        self.floor, self.signs, self.optimism, self.n_terms = floor, signs, optimism, len(starts) - 1
        self.terms, self.columns = np.zeros(self.n_terms + 1, np.intc), np.zeros(len(floor) + 1, np.intc)
        self.block = Buffer()

    def moves(self, Active model, const Py_ssize_t[::1] places, swept, right, bint forward_only):
        """The predicted score and the size after each move of `model`, whose terms are at `places`.

        Row i is for ``places[i]`` leaving, and column t for term t entering; the last of each is for none.
        """
        inside = np.zeros(self.n_terms, np.uint8)
        inside[places] = 1
        self.swept, self.right, self.inside = swept, right, inside
        shape = (model.size + 1, self.n_terms + 1)
        scores, sizes = np.full(shape, np.inf), np.zeros(shape, np.intp)
        cdef double[:, ::1] score = scores
        cdef Py_ssize_t[:, ::1] size = sizes
        cdef int i, t, leaving, moving, gone, order, after
        cdef double change
        with nogil:
            for i in range(model.size if forward_only else 0, model.size + 1):
                leaving = self.list_leaving(places, places[i]) if i < model.size else 0
                gone = self.list_columns(0, leaving, 0)
                for t in range(self.n_terms + 1):
                    moving = self.list_entering(t, leaving) if t < self.n_terms else leaving
                    if moving <= 0:
                        continue
                    order = self.list_columns(leaving, moving, gone)
                    if 0 < gone < order and order > WIDEST_EXCHANGE:
                        continue
                    if (change := self.change(leaving, moving, order)) < INFINITY:
                        size[i, t] = after = model.size + moving - 2 * leaving
                        score[i, t] = model.score_at(
                            max(model.objective + change, 0), after,
                            model.k - model.working.n_free + order - 2 * gone - after,
                        )
                check_interrupt(&self.due)
        return scores, sizes

    cdef bint needs(self, int term, int other) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.parent_starts[term], self.parent_starts[term + 1]):
            if self.parents[j] == other:
                return True
        return False

    cdef int list_leaving(self, const Py_ssize_t[::1] places, int term) noexcept nogil:
        cdef int count = 0, i
        for i in range(places.shape[0]):
            if places[i] == term or self.needs(places[i], term):
                self.terms[count] = places[i]
                count += 1
        return count

    cdef int list_entering(self, int term, int leaving) noexcept nogil:
        """Lists `term` and its missing parents after those that leave. Returns the total, or -1 if it cannot enter."""
        cdef int count = leaving, i
        cdef Py_ssize_t j
        if self.inside[term]:
            return -1
        for i in range(leaving):
            if self.needs(term, self.terms[i]):
                return -1
        for j in range(self.parent_starts[term], self.parent_starts[term + 1]):
            self.terms[count] = self.parents[j]
            count += not self.inside[self.parents[j]]
        self.terms[count] = term
        return count + 1

    cdef int list_columns(self, int first, int end, int count) noexcept nogil:
        cdef int i, column
        for i in range(first, end):
            for column in range(self.starts[self.terms[i]], self.starts[self.terms[i] + 1]):
                self.columns[count] = column
                count += 1
        return count

    cdef double change(self, int leaving, int moving, int order) except? -1 nogil:
        """By elimination. It is infinite if an entering term adds nothing, or would have the wrong sign."""
        cdef int m = self.right.shape[0], length = order + m, j = 0, i, a, b
        cdef double* block = self.block.doubles(<size_t>order * length)
        cdef double* row
        cdef double total = 0, ratio = 0, weight
        cdef bint independent
        for a in range(order):
            row = block + <size_t>a * length
            for b in range(a, order):
                row[b] = self.swept[self.columns[a], self.columns[b]]
            for b in range(m):
                row[order + b] = self.right[b, self.columns[a]]
        for i in range(moving):
            independent, weight = False, 1 - self.optimism if i < leaving else 1 + self.optimism
            for _ in range(self.starts[self.terms[i] + 1] - self.starts[self.terms[i]]):
                row = block + <size_t>j * length
                if (row[j] < 0) if i < leaving else (row[j] > self.floor[self.columns[j]]):
                    independent = True
                    for b in range(order, length):
                        total -= weight * row[b] * row[b] / (2 * row[j])
                    for a in range(j + 1, order):
                        ratio = row[a] / row[j]
                        for b in range(a, length):
                            block[<size_t>a * length + b] -= ratio * row[b]
                j += 1
            if i >= leaving and not independent:
                return INFINITY
        if moving > leaving:
            ratio = block[<size_t>(order - 1) * length + order]
            if self.signs[1 if ratio > 0 else 0, self.columns[order - 1]] == 0:
                return INFINITY
        return total


def small_grams(const double[:, ::1] columns, const Py_ssize_t[:, ::1] sets, double[:, :, ::1] out):
    """Writes the Gram matrix of the columns in each row of `sets`, without gathering them."""
    cdef Py_ssize_t i, a, b
    with nogil:
        for i in range(sets.shape[0]):
            for a in range(sets.shape[1]):
                for b in range(a + 1):
                    out[i, a, b] = dot(columns.shape[1], &columns[sets[i, a], 0], &columns[sets[i, b], 0])
                    out[i, b, a] = out[i, a, b]
