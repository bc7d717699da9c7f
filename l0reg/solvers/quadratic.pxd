cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.penalties.price cimport Price


cdef struct Block:
    int first, size  # its entries of x
    double root  # as in `Price`
    double unit  # the root mean square of its columns
    double curvature  # a bound on its part of the Hessian


# The problem  min  gradient . (x - start) + (x - start)' H (x - start) / 2 + price(x).
# x is order x copies, and its copies share the order x order matrix H. The owner fills in the fields.
@cython.final
cdef class Quadratic:
    cdef int order, copies, stride, n_blocks
    cdef double* hessian  # both triangles, rows `stride` apart
    cdef Block* blocks
    cdef double* x
    cdef double* gradient  # of the quadratic, kept up to date as x moves
    # The quadratic is the loss itself, so it can be trusted far from the start.
    cdef bint exact
    cdef int sweeps
    cdef Buffer work_store, index_store, matrix_store
    cdef double due

    # Sweeps until no block moves its gradient by `tolerance`, or `sweeps` reaches `most`.
    cdef int minimise(self, Price price, double tolerance, int most, bint newton) except -1 nogil
    cdef double penalty(self, Price price, const double* x) noexcept nogil

    cdef void bound_curvatures(self) noexcept nogil
    cdef double sweep(self, Price price, double* work) noexcept nogil
    cdef void add_rows(self, int first, int size, const double* change, double* out) noexcept nogil
    cdef int newton_direction(self, Price price, double* direction) except -1 nogil
    cdef int newton_step(self, Price price, double* work) except -1 nogil
