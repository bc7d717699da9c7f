cimport cython

from l0reg.kernels.buffer cimport Buffer


# A matrix Z of standardised columns that a solver can multiply by. The first `n_free` are in every model.
# The term at *place* t has the columns start[t] to start[t + 1], and is term ids[t] of the problem.
cdef class Operator:
    cdef readonly int n, n_free, n_terms, n_columns
    cdef readonly bint all_single
    cdef int[::1] start
    cdef Py_ssize_t[::1] ids
    # Each column's least and greatest coefficient, and what multiplies each term's alpha.
    cdef readonly bint bounded
    cdef double[::1] low, high, penalty_factor
    cdef double due

    # out (m x n) = coef (m x n_columns) Z'
    cdef int times(self, const double* coef, int m, double* out) except -1 nogil
    # out (m x n_columns) = vectors (m x n) Z
    cdef int crossprod(self, const double* vectors, int m, double* out) except -1 nogil


# A cache of the rows of Z' diag(weights) Z, computed as they are asked for.
@cython.final
cdef class GramRows:
    cdef int width, n_rows
    cdef int n_sweeps  # passes over the columns since their number last changed
    cdef int* row_of  # for each column, or -1
    cdef Buffer values, row_store, column_store, weighted
    cdef double work  # the multiplications made so far
    cdef double due

    cdef void forget(self) noexcept nogil
    # Makes `row` valid for these of the `width` columns in z, and may forget others.
    cdef int need(
        self, const double* z, int n, int width, const double* weights, const int* columns, int count
    ) except -1 nogil
    cdef int compute(self, const double* z, int n, const double* weights, int first_row, int first) except -1 nogil
    cdef int compute_all(self, const double* z, int n, const double* weights) except -1 nogil
    # sum(weights * z[column] * z[j]) for every column j.
    cdef const double* row(self, int column) noexcept nogil


# Columns held in memory, each a row of `z`. A term keeps its place until `retain` is called.
cdef class WorkingSet(Operator):
    cdef double[:, ::1] z
    cdef const double[::1] share  # each row's weight over N
    cdef double[::1] mean_square
    cdef dict place_of
    cdef object limits
    cdef const double[::1] charges  # `Screening.charges`, for each of the problem's terms
    cdef bint charged
    cdef GramRows gram
    cdef bint whole_gram  # every `gram_row` is always valid, and a term's columns need not be orthonormal
    cdef object products  # the `HessianCache` that the subset searches share, once one has run

    cdef void push_term(self, Py_ssize_t term, int source, int width) noexcept nogil
    cdef look_up_limits(self)
    # From the problem's terms to their places. Built on demand, as most scratch sets never need it.
    cdef dict index(self)
    # Makes `gram_row` valid for these columns, and may forget others.
    cdef int need_gram(self, const int* columns, int count) except -1 nogil
    # sum(share * z[column] * z[j]) for every column j.
    cdef const double* gram_row(self, int column) noexcept nogil


cdef inline double squared_norm(Operator columns, const double* coef, int m, int term) noexcept nogil:
    cdef double total = 0
    cdef int c, j
    for c in range(m):
        for j in range(columns.start[term], columns.start[term + 1]):
            total += coef[<size_t>c * columns.n_columns + j] * coef[<size_t>c * columns.n_columns + j]
    return total


cdef inline void scale_term(Operator columns, double* coef, int m, int term, double factor) noexcept nogil:
    cdef int c, j
    for c in range(m):
        for j in range(columns.start[term], columns.start[term + 1]):
            coef[<size_t>c * columns.n_columns + j] *= factor
