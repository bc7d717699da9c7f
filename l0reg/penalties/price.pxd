from l0reg.penalties.rule cimport Rule


# A charge on each term, as a function of the norm t of its coefficients. `root` is the square root
# of the term's number of columns; a root of 0 makes it free.
cdef class Price(Rule):
    cdef readonly double level  # the slope just above zero, for one column
    cdef readonly double jump  # what one column pays for not being zero
    cdef readonly double concavity  # the most that `bend` falls below zero

    cdef double cost(self, double t, double root) noexcept nogil
    # The first and second derivatives of the cost, from the right.
    cdef double slope(self, double t, double root) noexcept nogil
    cdef double bend(self, double t, double root) noexcept nogil
    # The t >= 0 that minimises  v t^2 / 2 - u t + cost(t),  whether or not that is convex.
    cdef double shrink(self, double u, double v, double root) noexcept nogil
