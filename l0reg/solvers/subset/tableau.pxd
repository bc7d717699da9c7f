cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport GramRows, WorkingSet


# The Hessian of a working set's columns under the rows' curvature at some recent model. Least squares has only one.
@cython.final
cdef class Products:
    cdef double* weights  # that curvature; NULL for least squares
    cdef double* squares  # the diagonal
    cdef size_t block_values  # in the blocks of all the wide terms, one square after another
    cdef int n_terms
    cdef GramRows gram
    cdef Buffer weight_store, square_store, block_store

    # Covers the model's working set. Takes the model's curvature if `exactly`, or if the last is no longer near it.
    cdef int update(self, Active model, bint exactly) except -1 nogil
    # Makes `row` valid for these columns, and may forget others.
    cdef int need_rows(self, WorkingSet working, const int* columns, int count) except -1 nogil
    cdef const double* row(self, WorkingSet working, int column) noexcept nogil
    # Writes the upper triangle of a term's block, which starts at `at` among the blocks.
    cdef void write_block(self, Active model, int term, size_t at, double* out, int stride) noexcept nogil


# The quadratic model of the objective around a fit, with the fit's own columns eliminated.
@cython.final
cdef class Tableau:
    cdef Active model
    cdef WorkingSet working
    cdef Products products
    cdef int k, m, width  # the model's columns and predictors; the working set's columns
    cdef bint singular
    # The rounding error that pivots have added since the last build, counted in well-conditioned pivots.
    cdef double wear
    cdef double log_determinant  # of the model's Hessian
    cdef double* inverse  # H, k x k: the inverse of the model's Hessian
    cdef double* root  # the inverse of that Hessian's Cholesky factor, until the first pivot
    cdef double* slopes  # U, k x width: each column regressed on the model's
    cdef double* residual_curvature  # h: the diagonal of the Schur complement
    cdef double* pivot_tolerance  # a column with a smaller h depends on the model's
    cdef double* negative_gradient  # g, m x width
    cdef double* blocks  # the Schur complement's block for each wide term, one square after another
    cdef double* stiffness  # under bounds: what holds each of the model's columns at its bound, or 0
    cdef Buffer inverse_store, root_store, slope_store, column_store, block_store, scratch

    # The model must be evaluated. For least squares without bounds, it is moved to its optimum as by a pivot.
    # Unless `exactly`, the curvature may be that of an earlier model near this one.
    cdef int build(self, bint exactly) except -1 nogil
    cdef size_t block_of(self, int term) noexcept nogil
    # The blocks of the model's terms are zero, and are passed over, but for that of the column `moving`.
    cdef void add_to_blocks(self, double times, const double* x, const double* y, int moving) noexcept nogil
    # Writes the Hessian, by `products`, of a model that has some of this one's terms and then at most one more.
    cdef bint write_hessian(self, Active other, int entering) except -1 nogil
    # Writes a column's row of the Schur complement. Its Gram row must be at hand.
    cdef void residual_row(self, int column, double* out) noexcept nogil
    # Twice what the objective rises by if this single column of the model leaves.
    cdef double removal_cost(self, int column) noexcept nogil

    # For least squares. Both move the model to its new optimum and objective, but do not `evaluate` it.
    cdef int pivot_in(self, int term) except -1 nogil
    cdef int pivot_out(self, int i) except -1 nogil
    cdef int take_column(self, int column, double damping) except -1 nogil
    cdef int release_column(self, int gone, int skipped) except -1 nogil


# out += times x^2
cdef vectorised add_squares(int count, double times, const double* x, unaliased out) noexcept nogil

# From `rows` (k x width) of products with the model's columns: the slopes, in place, and h less what they explain.
cdef void eliminate(int k, const double* root, double* rows, int width, double* residual_curvature) noexcept nogil


cdef inline double tolerance_for(double curvature) noexcept nogil:
    """A column with less than this left of its curvature depends on the model's columns."""
    return 1e-10 * curvature + 1e-300
