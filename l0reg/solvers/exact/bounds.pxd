from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.operator cimport WorkingSet


# The subsets that hold order[:forced], lie within order[:end] (the node's *union*), and have from `low` to
# `high` terms. The terms between `forced` and `end` are its *candidates*.
cdef struct Node:
    int forced, end, low, high
    int columns  # of the forced terms and the free ones
    double bound  # no subset has a lower objective
    # Below the first objective a bound rules out no size; above the second it rules out all.
    double useful, decisive
    # Where what is known of the union is stored (-1: nowhere), and where this node may write.
    int slot, own_slot
    # For the use of the bounds, and inherited with the slot.
    int length
    double estimate, fitted


cpdef double step_work(double n, double columns, double m) noexcept nogil


cdef class Bounds:
    cdef WorkingSet working
    cdef int[::1] order  # the working set's terms
    cdef int m
    cdef double ridge
    # Trying each candidate beside the forced terms costs no more than bounding them.
    cdef bint cheap_leaves
    # Work is counted, in units of about a nanosecond. The clock is only for a time limit.
    cdef readonly double work
    cdef double work_limit, deadline, due
    cdef readonly bint out_of_memory
    # Some work was skipped, so nothing is proved.
    cdef bint stopped
    cdef Buffer slots

    # The node has just been made, by forcing one more term.
    cdef void enter(self, Node* node) noexcept nogil
    # Raises the node's bound if that seems worth the work, and puts the candidate to branch on first.
    cdef int tighten(self, Node* node) except -1 nogil
    # By term, the exact rise in the union's objective without it, descending along `order`; or NULL.
    cdef const double* exact_costs(self, Node* node) noexcept nogil
    # A lower bound on the objective of the forced terms and `term`, tight unless it is clear of `target`.
    cdef double with_term(self, Node* node, int term, double target) except? -1 nogil
    # `term` has just left the node's union.
    cdef int drop(self, Node* node, int term) except -1 nogil

    cdef int must_stop(self) except -1 nogil
    cdef bint reserve(self, Buffer store, size_t count) except -1 nogil
    cdef void sort_candidates(self, Node* node, const double* costs) noexcept nogil
    cdef int union_columns(self, Node* node) noexcept nogil
