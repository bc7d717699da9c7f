cimport cython
from libc.math cimport log

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau


cdef inline double log_likelihood(Active model, double weight, double objective) noexcept nogil:
    return -weight * (log(max(objective, 1e-300)) if model.log_scale else objective)


@cython.final
cdef class Conditional:
    cdef Tableau tableau
    cdef Active model
    cdef WorkingSet working
    cdef double weight
    # Each column's prior weight, or None if all are equal. Here a Bayes factor includes it.
    cdef const double[::1] prior_weights
    # For each column: in proportion to its term's Bayes factor if it is the term's first, and otherwise 0.
    cdef double[::1] chances
    cdef double total, log_total  # the sum of `chances`, and the log of the sum of the Bayes factors
    cdef int widest  # a term of more columns gets no chance
    cdef int[::1] term_of  # each column's

    # Once the leaving term is gone: the objective, each column's h, and its g (m x width).
    cdef double objective
    cdef double[::1] spare, pull
    # What the leaving term gives back to the Schur complement is `across` V'V, for the `span` rows of V.
    cdef const double* rows
    cdef int span
    cdef double across, own_log_factor
    cdef int[::1] blocks  # the terms that are weighed one at a time
    cdef Py_ssize_t[::1] block_starts
    cdef double[::1] block_logs
    cdef Buffer row_store, block_store

    # Weighs every term as an addition to the model without its term number `leaving` (-1: none).
    cdef int weigh(self, int leaving) except -1 nogil
    # The term at this share of the total. `likeliest`, unless it is -1, is looked at first.
    cdef int draw(self, double share, int likeliest) noexcept nogil
    # The log Bayes factor of `term`, which is the model's term number `leaving`; or if that is -1, is to be added.
    cdef double log_factor(self, int leaving, int term) except? -1 nogil
    # The logarithm of a term's prior weight; 0 for -1.
    cdef double log_prior(self, int term) noexcept nogil

    cdef int release(self, int leaving, bint every_column) except -1 nogil
    cdef double weigh_single_columns(self, int leaving) noexcept nogil
    cdef double block_log_factor(self, int term, const double* spare, const double* pull) except? -1 nogil
