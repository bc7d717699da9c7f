cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport GramRows, WorkingSet


@cython.final
cdef class HessianCache:
    cdef double* weights  # D, the rows' curvature; NULL for least squares, whose Hessian the working set holds
    cdef double* diagonal
    cdef GramRows gram  # the rows that have been asked for
    cdef int n_terms  # how many of the working set's terms are covered
    # The diagonal blocks of the wide terms are stored one square after another.
    cdef size_t* block_start
    cdef size_t n_block_values
    cdef Buffer weight_store, diagonal_store, start_store, block_store

    cdef int update(self, Active model, bint exactly) except -1 nogil


@cython.final
cdef class Tableau:
    cdef Active model
    cdef WorkingSet working
    cdef HessianCache hessian
    cdef int k, m, width  # the model's columns and linear predictors, and the working set's columns
    cdef bint singular
    cdef double error_growth  # the rounding error since the last build, in units of one well-conditioned sweep
    cdef double log_determinant  # of the model's Hessian
    cdef double* inverse  # H, k x k
    cdef double* inverse_root  # the inverse of the Cholesky factor of the model's Hessian, until the first sweep
    cdef double* slopes  # U, k x width
    cdef double* residual_curvature  # h, the diagonal of S
    cdef double* blocks  # the diagonal blocks of S for the wide terms, as upper triangles
    cdef double* pivot_tolerance  # a column with a smaller h is linearly dependent on the model's
    cdef double* negative_gradient  # g, m x width
    cdef double* bound_penalty  # the curvature that was added to hold each coefficient at its bound, or 0
    cdef double* leaving_root  # see `removal_cost`
    cdef Buffer inverse_store, root_store, slope_store, column_store, block_store, scratch

    cdef int build(self, bint exactly) except -1 nogil
    cdef int need_rows(self, const int* columns, int count) except -1 nogil
    cdef const double* hessian_row(self, int column) noexcept nogil
    cdef void write_block(self, int term, double* out, int stride) noexcept nogil
    cdef bint write_hessian(self, Active other, int entering) except -1 nogil
    cdef double* schur_block(self, int term) noexcept nogil
    cdef void schur_row(self, int column, double* out) noexcept nogil
    cdef void add_to_blocks(self, double times, const double* x, const double* y, int swept) noexcept nogil
    cdef double column_removal_cost(self, int position) noexcept nogil
    cdef double removal_cost(self, int i) except? -1 nogil
    cdef int add_term(self, int term) except -1 nogil
    cdef int remove_term(self, int i) except -1 nogil
    cdef int sweep(self, int column, double damping) except -1 nogil
    cdef int reverse_sweep(self, int position, int skipped) except -1 nogil


cdef vectorised add_squares(int count, double times, const double* x, unaliased out) noexcept nogil
cdef void eliminate(int k, const double* inverse_root, double* rows, int width, double* h) noexcept nogil
cdef double inverse_form(int w, int m, const double* a, double* root, double* x) noexcept nogil


cdef inline int term_width(WorkingSet working, int term) noexcept nogil:
    return working.start[term + 1] - working.start[term]


cdef inline double pivot_tolerance_for(double curvature) noexcept nogil:
    return 1e-10 * curvature + 1e-300


cdef inline double short_dot(int count, const double* x, const double* y) noexcept nogil:
    """For vectors so short that a call to BLAS would cost more than the sum."""
    cdef double total = 0
    cdef int a
    for a in range(count):
        total += x[a] * y[a]
    return total
