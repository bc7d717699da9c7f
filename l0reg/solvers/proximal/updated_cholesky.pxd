cimport cython

from l0reg.kernels.buffer cimport Buffer


# The upper triangular R with R'R = A, kept up to date as rows and columns of A come and go.
@cython.final
cdef class UpdatedCholesky:
    cdef int size, stride
    cdef double* r  # row-major, rows `stride` apart
    cdef Buffer store, copy_store

    # Makes room for a matrix of this order, which may empty the factor.
    cdef int reserve(self, int order) except -1 nogil
    cdef void delete(self, int position) noexcept nogil
    # Takes in A's next `count` columns, which the caller has written in `r` down to the diagonal.
    # A pivot that is not positive is made so, and its entry of `marks` is set to NaN.
    cdef int extend(self, int count, double* marks) except -1 nogil
    # Overwrites b with the solution of R'R x = b.
    cdef void solve(self, double* b) noexcept nogil
