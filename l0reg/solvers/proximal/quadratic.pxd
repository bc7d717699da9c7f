cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.proximal.penalties cimport Penalty, Term


# The entries of x that belong to one term, or to one free column.
cdef struct Block:
    int first, size
    Term term
    double scale  # the root mean square of its columns
    double curvature  # an upper bound on the eigenvalues of its part of H
    bint active  # a Newton step may move it: it is neither held at zero nor at a bound
    bint factored  # the Cholesky factor has it, and is up to date for it


# What a row of the Cholesky factor stands for.
cdef struct FactorRow:
    int entry, block
    double penalty_curvature  # when the row was factored; NaN if it must be factored again


# x is order x copies, and its copies share the order x order matrix H. The owner fills in the first fields.
@cython.final
cdef class Quadratic:
    cdef int order, copies, stride, n_blocks
    cdef double* hessian  # both triangles, with rows `stride` apart
    cdef Block* blocks
    cdef double* x
    cdef double* gradient  # of the quadratic, kept up to date as x moves
    cdef bint exact  # the quadratic is the loss itself, so it can be trusted far from the start
    cdef int sweeps

    cdef int sweeps_since_newton, n_factored, factor_stride
    cdef double* factor  # upper triangular, with rows `factor_stride` apart
    cdef FactorRow* rows
    cdef Buffer work_store, factor_store, row_store, corner_store
    cdef double due

    # Sweeps until no block changes its gradient by `tolerance`, or `sweeps` reaches `max_sweeps`.
    cdef int minimise(self, Penalty penalty, double tolerance, int max_sweeps, bint newton) except -1 nogil
    # Call this when H has changed other than by growing.
    cdef void forget_factor(self) noexcept nogil
    cdef double penalty_at(self, Penalty penalty, const double* x) noexcept nogil

    cdef double sweep(self, Penalty penalty, double min_change, double* work) noexcept nogil
    cdef void add_product(self, int first, int size, const double* change, double* out) noexcept nogil
    cdef int newton_step(self, Penalty penalty, double* work) except -1 nogil
    cdef double advance(self, Penalty penalty, const double* direction, double fraction, double* out) noexcept nogil
    cdef int count_unfactored(self, Penalty penalty) noexcept nogil
    cdef void drop_stale_rows(self) noexcept nogil
    cdef int factor_new_rows(self, Penalty penalty) except -1 nogil
    cdef void add_penalty_hessian(self, Penalty penalty, Block* block, int row) noexcept nogil
