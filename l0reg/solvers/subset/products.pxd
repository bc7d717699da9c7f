cimport cython

from l0reg.kernels.buffer cimport Buffer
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
