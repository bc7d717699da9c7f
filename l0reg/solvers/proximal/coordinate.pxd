from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.proximal.penalties cimport Penalty, Term
from l0reg.solvers.proximal.iterate cimport Iterate


# Moves of one term, the *term in hand*, with every other coefficient held.
cdef class Coordinate(Iterate):
    cdef int first, span  # the columns of the term in hand
    cdef Term term
    cdef double own_ridge
    cdef double* origin  # its coefficients (m x span) when it was taken up; `spare_eta` is eta then
    cdef double* current
    cdef double* trial
    cdef double* pull  # minus the loss's gradient
    cdef Buffer term_store

    cdef void aim(self, int first, int span, Term term) noexcept nogil
    cdef void aim_at(self, int term) noexcept nogil
    cdef double* own(self, int c) noexcept nogil
    cdef const double* column(self, int j) noexcept nogil
    cdef void take_up(self) noexcept nogil
    cdef void take_term(self, int term) noexcept nogil
    cdef void read(self, double* out) noexcept nogil
    cdef void put(self, const double* values) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef void put_along_pull(self, double norm, double length) noexcept nogil
    cdef double find_pull(self, double v) noexcept nogil
    cdef double own_curvature(self) noexcept nogil
    cdef double gain(self, Penalty penalty, double u, double v, double direction) noexcept nogil
    cdef double own_objective(self, Penalty penalty) noexcept nogil
    cdef double without_jump(self, Penalty penalty) noexcept nogil
    cdef double own_square(self) noexcept nogil
    cdef void descend(self, Penalty penalty, int steps) noexcept nogil
