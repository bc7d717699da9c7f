from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.operator cimport Operator


# What a proximal method needs of a penalty. `coef` is m x columns, and free columns are left alone.
cdef class Rule:
    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil

    # Overwrites `coef` with the b that minimises  penalty(b) + sum_t |b_t - coef_t|^2 / (2 steps[t]).
    # A `stride` of 0 makes steps[0] every term's step.
    cdef int threshold(self, Operator columns, double* coef, int m, const double* steps, int stride) except -1 nogil


cdef class SizeLimit(Rule):
    cdef public int size
    cdef Buffer score_store, label_store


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
