cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.proximal.penalties cimport Penalty, Term
from l0reg.solvers.proximal.updated_cholesky cimport UpdatedCholesky


cdef struct Block:
    int first, size  # its entries of x
    Term term
    double unit  # the root mean square of its columns
    double curvature  # a bound on its part of the Hessian
    bint moves  # Newton's step may move it: it is neither held at zero nor at a bound
    bint factored  # the factor has it as it now is


# The problem  min  gradient . (x - start) + (x - start)' H (x - start) / 2 + penalty(x).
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
    cdef int waited  # sweeps since the last Newton step

    # Newton's matrix on the blocks that move. For each of its rows: the entry of x, that entry's block,
    # and the penalty's second derivative when it was factored, or NaN if it must be factored again.
    cdef UpdatedCholesky factor
    cdef int* entries
    cdef int* owners
    cdef double* bends
    cdef Buffer work_store, entry_store, owner_store, bend_store
    cdef double due

    # Sweeps until no block moves its gradient by `tolerance`, or `sweeps` reaches `most`.
    cdef int minimise(self, Penalty penalty, double tolerance, int most, bint newton) except -1 nogil
    # Call this when H has changed other than by growing.
    cdef void forget_factor(self) noexcept nogil
    cdef double penalty_at(self, Penalty penalty, const double* x) noexcept nogil

    cdef void bound_curvatures(self) noexcept nogil
    cdef double sweep(self, Penalty penalty, double least, double* work) noexcept nogil
    cdef void add_rows(self, int first, int size, const double* change, double* out) noexcept nogil
    cdef double norm_of(self, Block* block) noexcept nogil
    cdef int count_unfactored(self, Penalty penalty) noexcept nogil
    cdef void drop_stale_rows(self) noexcept nogil
    cdef int factor_new_rows(self, Penalty penalty) except -1 nogil
    cdef void add_penalty_hessian(self, Penalty penalty, Block* block, int row) noexcept nogil
    cdef void newton_direction(self, Penalty penalty, double* direction, double* work) noexcept nogil
    cdef double advance(self, Penalty penalty, const double* direction, double fraction, double* out) noexcept nogil
    cdef int newton_step(self, Penalty penalty, double* work) except -1 nogil
