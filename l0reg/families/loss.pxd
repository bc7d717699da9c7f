cdef class Loss:
    # deviance / (2N) as a function of the linear predictor. Weights and offsets live inside.
    # `eta` and `gradient` hold m vectors of n rows, one after the other. A row of weight zero adds
    # nothing, whatever its eta. A Loss may own scratch space, so each thread has its own.
    cdef readonly int n
    cdef readonly int m
    # The curvature is the same at every eta: least squares.
    cdef readonly bint quadratic
    # The Hessian in eta is diag(curvature) for each of the m vectors, with no cross terms.
    cdef readonly bint diagonal
    # A bound on the Hessian in eta over the rows' shares of the weight (1 for gaussian, 1/4 for
    # binomial); inf where there is none.
    cdef readonly double lipschitz
    # Where the loss is straight, Newton's step for a rare column can overshoot a thousandfold, and so hold
    # back every other coefficient. A curvature of at least this times each row's share prevents that.
    cdef double damping

    # The value: never NaN, and inf on overflow.
    cdef double value(self, const double* eta) noexcept nogil

    # The value, its gradient in eta and, unless `curvature` is NULL, a non-negative weight for each
    # row: the Hessian if `diagonal`, otherwise a stand-in of the same scale.
    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil

    # Only where not `diagonal`: the Hessian in the coefficients of the k columns in z (n values
    # each), into the full symmetric (m k) x (m k) matrix `out`. Coefficient j of vector c is c k + j.
    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil
