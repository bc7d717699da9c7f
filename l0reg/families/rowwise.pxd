from l0reg.families.loss cimport Loss


cdef struct Rows:
    # A run of rows that fits in the first-level cache.
    int count
    const double* y
    const double* anchor  # a number for each row that the loss worked out from y
    const double* eta  # with the offset
    double* value  # half the unit deviance
    double* slope  # its first and second derivatives in eta
    double* curve


cdef class RowLoss(Loss):
    # A weighted sum of one function of each row's (y, eta). A subclass supplies `fill`.
    cdef const double[::1] y, anchor, share, offset

    cdef void fill(self, Rows rows) noexcept nogil
    cdef double sweep(
        self, const double* eta, double* gradient, double* curvature, double* by_row
    ) noexcept nogil
