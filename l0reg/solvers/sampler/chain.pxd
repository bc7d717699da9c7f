from libc.stdint cimport uint64_t

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet


cdef class Chain:
    cdef readonly Active model
    cdef Active trial
    cdef WorkingSet working
    cdef const double[::1] log_size_prior, ridges, log_ridge_prior
    cdef readonly int rung  # the present ridge's place in `ridges`
    # The log likelihood is -weight times the objective, or times its logarithm where the scale is free.
    cdef double weight
    cdef double evidence  # the log marginal likelihood of `model`
    cdef double[::1] tally  # for each term, the sum of its conditional probabilities
    cdef Buffer slot_store, hessian_store
    cdef uint64_t state
    cdef double due

    # The one step that a subclass supplies. It takes out the model's term number `leaving` (-1: none),
    # and draws what to put in from its conditional distribution: a term, or nothing if `log_odds`, the
    # prior odds of one given term against nothing, are finite. If they are not, it adds to `tally`.
    cdef int replace(self, int leaving, double log_odds) except -1 nogil
    # `model` was refitted from outside.
    cdef int restart(self) except -1 nogil

    cdef double uniform(self) noexcept nogil
    cdef double log_likelihood(self, double objective) noexcept nogil
    cdef double* factored(self, Active model) except NULL nogil
    cdef double evidence_of(self, Active model) except? -1 nogil
    cdef int resize(self) except -1 nogil
    cdef int renew_each(self) except -1 nogil
    cdef int update_ridge(self) except -1 nogil
