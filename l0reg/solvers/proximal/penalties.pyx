"""The lasso, L0, MCP and SCAD penalties, each with its exact threshold."""

from libc.math cimport copysign, fabs, sqrt

from l0reg.solvers.state.operator cimport Operator, scale_term, squared_norm


cdef class Penalty:
    """The lasso: ``level * t``. The others start out like it."""

    def __init__(self, double alpha, double l1=0):
        self.alpha, self.l1 = alpha, l1

    cdef double level(self, Term term) noexcept nogil:
        return (self.alpha * term.factor + self.l1) * term.root

    cdef double jump(self, Term term) noexcept nogil:
        return self.l0 * term.factor * term.root * term.root

    cdef double cost(self, double t, Term term) noexcept nogil:
        return self.level(term) * t

    cdef double slope(self, double t, Term term) noexcept nogil:
        return self.level(term)

    cdef double bend(self, double t, Term term) noexcept nogil:
        return 0

    cdef double shrink(self, double u, double v, Term term) noexcept nogil:
        return max(u - self.level(term), 0) / v

    cdef double shrink_within(self, double u, double v, Term term, double most) noexcept nogil:
        cdef double t = self.shrink(u, v, term), near, at_near, at_bound
        if t <= most:
            return t
        # Short of the bound, a minimum can only lie at zero or on the stretch where SCAD is a lasso.
        near = min(max(u - self.level(term), 0) / v, self.level(term), most)
        at_near = near * (v * near / 2 - u) + self.cost(near, term)
        at_bound = most * (v * most / 2 - u) + self.cost(most, term)
        return most if at_bound <= min(at_near, 0) else near if at_near < 0 else 0

    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil:
        cdef double total = 0, square
        cdef int t
        for t in range(columns.n_terms):
            square = squared_norm(columns, coef, m, t)
            if square != 0:
                total += self.cost(sqrt(square), term_at(columns, t))
        return total

    cdef int threshold(
        self, Operator columns, double* coef, int m, const double* steps, int stride
    ) except -1 nogil:
        """Also brings every coefficient within its bounds."""
        cdef double norm, v
        cdef double* own
        cdef Term term
        cdef int t
        for t in range(columns.n_free if columns.bounded else 0):
            coef[t] = min(max(coef[t], columns.low[t]), columns.high[t])
        for t in range(columns.n_terms):
            term, v, own = term_at(columns, t), 1 / steps[t * stride], coef + columns.start[t]
            if m == 1 and term.root == 1:
                own[0] = copysign(self.shrink_within(v * fabs(own[0]), v, term, reach(term, own[0])), own[0])
            else:
                norm = sqrt(squared_norm(columns, coef, m, t))
                if norm > 0:
                    scale_term(columns, coef, m, t, self.shrink(v * norm, v, term) / norm)
        return 0


cdef class L0Penalty(Penalty):
    """``l0`` for each column of a term that is not zero, on top of a lasso."""

    def __init__(self, double l0, double l1):
        self.l0, self.l1 = l0, l1

    cdef double cost(self, double t, Term term) noexcept nogil:
        return self.jump(term) + self.level(term) * t if t > 0 else 0

    cdef double shrink(self, double u, double v, Term term) noexcept nogil:
        u -= self.level(term)
        return u / v if u > 0 and u * u > 2 * v * self.jump(term) else 0


cdef class McpPenalty(Penalty):
    """The slope falls from ``level`` at zero to nothing at ``gamma * level``."""

    cdef double gamma

    def __init__(self, double alpha, double gamma):
        self.alpha, self.gamma, self.concavity = alpha, gamma, 1 / gamma

    cdef double cost(self, double t, Term term) noexcept nogil:
        cdef double level = self.level(term)
        t = min(t, self.gamma * level)
        return t * (level - self.concavity * t / 2)

    cdef double slope(self, double t, Term term) noexcept nogil:
        return max(self.level(term) - self.concavity * t, 0)

    cdef double bend(self, double t, Term term) noexcept nogil:
        return -self.concavity if t < self.gamma * self.level(term) else 0

    cdef double shrink(self, double u, double v, Term term) noexcept nogil:
        cdef double level = self.level(term)
        if v <= self.concavity:
            return u / v if u * u > v * self.gamma * level * level else 0
        return u / v if u >= v * self.gamma * level else max(u - level, 0) / (v - self.concavity)


cdef class ScadPenalty(Penalty):
    """The slope is ``level`` up to ``level``, and then falls to nothing at ``gamma * level``."""

    cdef double gamma

    def __init__(self, double alpha, double gamma):
        self.alpha, self.gamma, self.concavity = alpha, gamma, 1 / (gamma - 1)

    cdef double cost(self, double t, Term term) noexcept nogil:
        cdef double level = self.level(term)
        t = min(t, self.gamma * level)
        return level * t - self.concavity * max(t - level, 0) ** 2 / 2

    cdef double slope(self, double t, Term term) noexcept nogil:
        cdef double level = self.level(term)
        return min(level, self.concavity * max(self.gamma * level - t, 0))

    cdef double bend(self, double t, Term term) noexcept nogil:
        cdef double level = self.level(term)
        return -self.concavity if level <= t < self.gamma * level else 0

    cdef double shrink(self, double u, double v, Term term) noexcept nogil:
        cdef double level = self.level(term)
        cdef double near = min(max(u - level, 0) / v, level), far = max(u / v, self.gamma * level)
        if v <= self.concavity:
            if far * (v * far / 2 - u) + self.cost(far, term) < near * (v * near / 2 - u + level):
                return far
            return near
        if u <= (1 + v) * level:
            return near
        if u >= v * self.gamma * level:
            return far
        return (u - self.concavity * self.gamma * level) / (v - self.concavity)
