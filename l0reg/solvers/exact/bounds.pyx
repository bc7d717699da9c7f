"""What branch and bound asks of a loss, and the limits on its work, time and memory."""

from cpython.time cimport monotonic
from libc.math cimport INFINITY

from l0reg.kernels.interrupt cimport check_interrupt

import numpy as np

# Values in one stack of matrices. A tree that needs more is far too large to finish.
cdef size_t MOST_VALUES = 1 << 24


cpdef double step_work(double n, double columns, double m) noexcept nogil:
    """The work of one Newton step."""
    cdef double order = columns * m
    return 1000 + n * (20 * m + order * (2 + order / 8)) + order * order * (20 + order / 16)


cdef class Bounds:
    """Knows only that no objective is negative, so that every subset has to be fitted."""

    def __init__(self, workspace, double ridge, order):
        self.working, self.m, self.ridge = workspace.working, workspace.loss.m, ridge
        self.order = np.array(order, np.intc)
        self.work_limit = self.deadline = INFINITY
        self.slots = Buffer()

    cdef void enter(self, Node* node) noexcept nogil:
        pass

    cdef int tighten(self, Node* node) except -1 nogil:
        return 0

    cdef const double* exact_costs(self, Node* node) noexcept nogil:
        return NULL

    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil:
        return 0

    cdef int drop(self, Node* node, int term) except -1 nogil:
        return 0

    cdef int must_stop(self) except -1 nogil:
        check_interrupt(&self.due)
        self.stopped |= self.out_of_memory or self.work > self.work_limit
        self.stopped |= self.deadline < INFINITY and monotonic() >= self.deadline
        return self.stopped

    cdef bint reserve(self, Buffer store, size_t count) except -1 nogil:
        if count > MOST_VALUES:
            self.out_of_memory = self.stopped = True
            return False
        store.doubles(count)
        return True

    cdef void sort_candidates(self, Node* node, const double* costs) noexcept nogil:
        """The costliest to drop first. By insertion, since one deletion changes the order little."""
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
