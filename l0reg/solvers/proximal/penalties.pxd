from libc.math cimport INFINITY, sqrt

from l0reg.solvers.state.operator cimport Operator


# What a penalty needs to know of a term.
cdef struct Term:
    double root_width  # the square root of its number of columns; 0 for a free column
    double factor  # its penalty factor, which multiplies alpha
    double low, high  # the bounds of a single coefficient, and infinite for any other term


cdef inline Term term_at(Operator columns, int term) noexcept nogil:
    cdef int first = columns.start[term], width = columns.start[term + 1] - first
    cdef double root = 1 if width == 1 else sqrt(width)
    if columns.bounded:
        return Term(root, columns.penalty_factor[term], columns.low[first], columns.high[first])
    return Term(root, columns.penalty_factor[term], -INFINITY, INFINITY)


cdef inline Term free_column(Operator columns, int column) noexcept nogil:
    if columns.bounded:
        return Term(0, 0, columns.low[column], columns.high[column])
    return Term(0, 0, -INFINITY, INFINITY)


cdef inline double max_norm(Term term, double direction) noexcept nogil:
    """How far from zero the term's bounds let it go in this direction."""
    return term.high if direction > 0 else -term.low


# A penalty on each term, as a function of the norm t of its coefficients.
cdef class Penalty:
    cdef readonly double alpha  # the slope just above zero, for one column of factor 1
    cdef readonly double l1  # a further slope, which no penalty factor multiplies
    cdef readonly double l0  # the cost of not being zero, for one column of factor 1
    cdef readonly double concavity  # the most that `curvature` falls below zero

    # The whole penalty. `coef` is m x columns, and free columns are left alone.
    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil
    # The proximal map: overwrites `coef` with the b, within the bounds, that minimises
    # penalty(b) + sum_t |b_t - coef_t|^2 / (2 steps[t]). A `stride` of 0 makes steps[0] every term's step.
    cdef int prox(self, Operator columns, double* coef, int m, const double* steps, int stride) except -1 nogil

    # The term's slope just above zero, and its cost of not being zero.
    cdef double l1_weight(self, Term term) noexcept nogil
    cdef double l0_cost(self, Term term) noexcept nogil
    cdef double cost(self, double t, Term term) noexcept nogil
    # The first and second derivatives of the cost, from the right.
    cdef double slope(self, double t, Term term) noexcept nogil
    cdef double curvature(self, double t, Term term) noexcept nogil
    # The t >= 0 that minimises  v t^2 / 2 - u t + cost(t),  whether or not that is convex.
    cdef double threshold(self, double u, double v, Term term) noexcept nogil
    # The same over t <= limit.
    cdef double bounded_threshold(self, double u, double v, Term term, double limit) noexcept nogil
