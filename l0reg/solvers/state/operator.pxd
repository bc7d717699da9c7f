from l0reg.kernels.buffer cimport Buffer


# Standardised columns that a gradient method can multiply by. The first `n_free` are unpenalised.
# Term t owns columns start[t] to start[t + 1], and is term ids[t] of the problem.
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


# Columns held in memory, each a row of `z`. Terms are only appended, so their numbers last.
cdef class WorkingSet(Operator):
    cdef double[:, ::1] z
    cdef const double[::1] share  # each row's weight over N
    cdef double[::1] mean_square
    cdef dict place_of
    cdef object limits
    # The rows of the Gram matrix that have been asked for: see `gram_row`.
    cdef int[::1] slot_of
    cdef int n_slots, gram_columns
    cdef Buffer gram, slot_columns, weighted

    cdef look_up_limits(self)
    # From the problem's terms to their places. Built on demand, as most scratch sets never need it.
    cdef dict index(self)
    # Makes `gram_row` valid for these columns, and may forget others.
    cdef int need_gram(self, const int* columns, int count) except -1 nogil
    # sum(share * z[column] * z[j]) for every column j.
    cdef const double* gram_row(self, int column) noexcept nogil
    # out (count x (n_columns - first), rows `stride` apart) = sum(weights * z[columns[i]] * z[first + j])
    cdef int weighted_products(
        self, const int* columns, int count, const double* weights, int first, double* out, int stride
    ) except -1 nogil
