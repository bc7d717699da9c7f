"""Minimising over one term, with every other coefficient held."""

from libc.math cimport copysign, sqrt
from libc.string cimport memcpy

from l0reg.kernels.blas cimport dot
from l0reg.kernels.rows cimport add_columns, weighted_square
from l0reg.solvers.proximal.penalties cimport reach, term_at

# A step that still raises the objective after so many dampings is given up.
cdef int MAX_DAMPINGS = 30


cdef class Coordinate(Iterate):
    """`aim` at a term and `take_up` its present value; `put` then tries others."""

    def __init__(self, workspace, double ridge):
        Iterate.__init__(self, workspace, ridge, 0)
        cdef size_t length = <size_t>self.m * self.width
        self.term_store = Buffer()
        self.origin = self.term_store.doubles(4 * length)
        self.current, self.trial = self.origin + length, self.origin + 2 * length
        self.pull = self.origin + 3 * length

    cdef void aim(self, int first, int span, Term term) noexcept nogil:
        self.first, self.span, self.term, self.own_ridge = first, span, term, self.ridge if term.root else 0

    cdef void aim_at(self, int term) noexcept nogil:
        cdef int first = self.working.start[term]
        self.aim(first, self.working.start[term + 1] - first, term_at(self.working, term))

    cdef double* own(self, int c) noexcept nogil:
        """Its coefficients in predictor c."""
        return self.coef + <size_t>c * self.width + self.first

    cdef const double* column(self, int j) noexcept nogil:
        return &self.working.z[self.first + j, 0]

    cdef void take_up(self) noexcept nogil:
        self.read(self.origin)
        memcpy(self.spare_eta, self.eta, <size_t>self.m * self.n * sizeof(double))

    cdef void take_term(self, int term) noexcept nogil:
        self.aim_at(term)
        self.take_up()

    cdef void read(self, double* out) noexcept nogil:
        cdef int c
        for c in range(self.m):
            memcpy(out + c * self.span, self.own(c), self.span * sizeof(double))

    cdef void put(self, const double* values) noexcept nogil:
        """Eta is always moved from where it was taken up, so that a wild trial leaves no rounding error."""
        cdef int c, j
        cdef double change
        memcpy(self.eta, self.spare_eta, <size_t>self.m * self.n * sizeof(double))
        for c in range(self.m):
            for j in range(self.span):
                self.own(c)[j] = values[c * self.span + j]
                change = values[c * self.span + j] - self.origin[c * self.span + j]
                add_columns(self.n, self.column(j), NULL, 1, &change, 1, self.eta + <size_t>c * self.n)
        self.measure()

    cdef void clear(self) noexcept nogil:
        self.put_along_pull(0, 0)

    cdef void put_along_pull(self, double norm, double length) noexcept nogil:
        cdef int i
        for i in range(self.m * self.span):
            self.trial[i] = self.pull[i] * (norm / length) if norm > 0 else 0
        if norm > 0 and self.m * self.span == 1:  # exactly, since it may be a bound
            self.trial[0] = copysign(norm, self.pull[0])
        self.put(self.trial)

    cdef double find_pull(self, double v) noexcept nogil:
        """Sets `pull` to v times the coefficients, less the loss's gradient. Returns its norm."""
        cdef double total = 0, value
        cdef int c, j
        for c in range(self.m):
            for j in range(self.span):
                value = v * self.own(c)[j]
                value -= dot(self.n, self.column(j), self.eta_gradient + <size_t>c * self.n)
                self.pull[c * self.span + j] = value
                total += value * value
        return sqrt(total)

    cdef double own_curvature(self) noexcept nogil:
        cdef double total = 0
        cdef int j
        if self.loss.quadratic:
            return self.working.mean_square[self.first]
        for j in range(self.first, self.first + self.span):
            total += weighted_square(self.n, &self.working.z[j, 0], self.curvature)
        return max(total / self.span, 1e-10 * self.null_curvature * self.working.mean_square[self.first])

    cdef double gain(self, Penalty penalty, double u, double v, double direction) noexcept nogil:
        """What the quadratic model expects from a term that is zero, before its jump is paid."""
        u = max(u - penalty.level(self.term), 0)
        cdef double t = min(u / v, reach(self.term, direction)) if v > 0 else 0
        return t * (u - v * t / 2)

    cdef double own_objective(self, Penalty penalty) noexcept nogil:
        """The objective, less what the other terms pay."""
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + penalty.cost(sqrt(square), self.term)

    cdef double without_jump(self, Penalty penalty) noexcept nogil:
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + penalty.level(self.term) * sqrt(square)

    cdef double own_square(self) noexcept nogil:
        cdef double square = 0
        cdef int c
        for c in range(self.m):
            square += dot(self.span, self.own(c), self.own(c))
        return square

    cdef void descend(self, Penalty penalty, int steps) noexcept nogil:
        """Minimise over the term as if its jump were paid in any case."""
        cdef double value = self.without_jump(penalty), last, v, u, t
        cdef int _step, _tries
        for _step in range(1 if self.loss.quadratic else steps):
            self.read(self.current)
            v, last = self.own_curvature(), value
            for _tries in range(MAX_DAMPINGS):
                u = self.find_pull(v)
                t = max(u - penalty.level(self.term), 0) / (v + self.own_ridge)
                self.put_along_pull(min(t, reach(self.term, self.pull[0])), u)
                value = self.without_jump(penalty)
                if self.loss.quadratic or value <= last * (1 + 1e-14) + self.negligible:
                    break
                self.put(self.current)
                v, value = 4 * v, last
            if last - value <= 1e-5 * penalty.l0 + 1e-13 * last:
                return
