from l0reg.families.loss cimport Loss
from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.proximal.penalties cimport Penalty
from l0reg.solvers.state.operator cimport WorkingSet


# Coefficients on every column of a working set, as a penalised solver moves them.
cdef class Iterate:
    cdef WorkingSet working
    cdef Loss loss
    cdef double ridge, negligible
    cdef double null_loss, null_curvature
    # A gradient of this size, on a column of mean square 1, counts as zero.
    cdef double tolerance
    cdef int n, m, width

    cdef readonly object values  # `coef` as an array
    cdef double* coef  # m x width
    cdef double* gradient  # of the loss and the ridge, m x width
    cdef double* eta  # m x n, as are the next two
    cdef double* eta_gradient
    cdef double* scratch_eta
    cdef double* curvature  # n
    cdef double loss_value
    cdef bint differentiated  # `gradient` is up to date in every column

    cdef readonly int n_iter
    cdef readonly bint converged, saturated
    cdef Buffer store
    cdef double due

    # Sets eta from the coefficients, and then calls `evaluate_loss`.
    cdef int evaluate(self) except -1 nogil
    # Sets the loss, its gradient in eta and the curvature from eta.
    cdef void evaluate_loss(self) noexcept nogil
    cdef int differentiate(self) except -1 nogil
    cdef double objective(self, Penalty penalty) except? -1 nogil
    # The projected derivative: zero if the coefficient is at a bound and the descent direction points out.
    cdef double projected(self, double derivative, int column) noexcept nogil
    # A term's violation of the KKT conditions, for columns of mean square 1. With the penalty P(|b|), it is
    # |g + P'(|b|) b / |b||  if b is not zero, and  |g| - P'(0)  if it is.
    cdef double violation(self, Penalty penalty, int term) noexcept nogil
    # The largest over the free columns and the terms listed; NULL lists the first `count`.
    cdef double worst_violation(self, Penalty penalty, const int* terms, int count) noexcept nogil
    # Whether the responses are separated and the penalty is too flat to keep the coefficients finite.
    cdef bint diverges(self, Penalty penalty) noexcept nogil
