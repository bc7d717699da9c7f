"""The lasso, L0, MCP and SCAD penalties, each with its exact thresholding rule.

Below, t is the norm of a term's coefficients and `a` is its `l1_weight`: alpha times its penalty factor, times
the square root of its number of columns. `penalties.pxd` describes the methods.
"""

from libc.math cimport copysign, fabs, sqrt

from l0reg.solvers.state.operator cimport Operator, scale_term, squared_norm


cdef class Penalty:
    """The lasso, a t, with soft thresholding. The other penalties override what differs."""

    def __init__(self, double alpha, double l1=0):
        self.alpha, self.l1 = alpha, l1

    cdef double l1_weight(self, Term term) noexcept nogil:
        return (self.alpha * term.factor + self.l1) * term.root_width

    cdef double l0_cost(self, Term term) noexcept nogil:
        return self.l0 * term.factor * term.root_width * term.root_width

    cdef double cost(self, double t, Term term) noexcept nogil:
        return self.l1_weight(term) * t

    cdef double slope(self, double t, Term term) noexcept nogil:
        return self.l1_weight(term)

    cdef double curvature(self, double t, Term term) noexcept nogil:
        return 0

    cdef double threshold(self, double u, double v, Term term) noexcept nogil:
        return max(u - self.l1_weight(term), 0) / v

    cdef double bounded_threshold(self, double u, double v, Term term, double limit) noexcept nogil:
        cdef double t = self.threshold(u, v, term), inner, at_inner, at_bound
        if t <= limit:
            return t
        # Short of the bound, a minimum can only lie at zero or on the stretch where SCAD is a lasso.
        inner = min(max(u - self.l1_weight(term), 0) / v, self.l1_weight(term), limit)
        at_inner = inner * (v * inner / 2 - u) + self.cost(inner, term)
        at_bound = limit * (v * limit / 2 - u) + self.cost(limit, term)
        return limit if at_bound <= min(at_inner, 0) else inner if at_inner < 0 else 0

    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil:
        cdef double total = 0, square
        cdef int t
        for t in range(columns.n_terms):
            square = squared_norm(columns, coef, m, t)
            if square != 0:
                total += self.cost(sqrt(square), term_at(columns, t))
        return total

    cdef int prox(
        self, Operator columns, double* coef, int m, const double* steps, int stride
    ) except -1 nogil:
        cdef double norm, v
        cdef double* own
        cdef Term term
        cdef int t
        for t in range(columns.n_free if columns.bounded else 0):
            coef[t] = min(max(coef[t], columns.low[t]), columns.high[t])
        for t in range(columns.n_terms):
            term, v, own = term_at(columns, t), 1 / steps[t * stride], coef + columns.start[t]
            if m == 1 and term.root_width == 1:
                norm = self.bounded_threshold(v * fabs(own[0]), v, term, max_norm(term, own[0]))
                own[0] = copysign(norm, own[0])
            else:
                norm = sqrt(squared_norm(columns, coef, m, t))
                if norm > 0:
                    scale_term(columns, coef, m, t, self.threshold(v * norm, v, term) / norm)
        return 0


cdef class L0Penalty(Penalty):
    """`l0` for each column of a term that is not zero, on top of a lasso. Its rule is hard thresholding."""

    def __init__(self, double l0, double l1):
        self.l0, self.l1 = l0, l1

    cdef double cost(self, double t, Term term) noexcept nogil:
        return self.l0_cost(term) + self.l1_weight(term) * t if t > 0 else 0

    cdef double threshold(self, double u, double v, Term term) noexcept nogil:
        u -= self.l1_weight(term)
        return u / v if u > 0 and u * u > 2 * v * self.l0_cost(term) else 0


cdef class McpPenalty(Penalty):
    """Zhang's minimax concave penalty:  a t - t^2 / (2 gamma)  up to t = gamma a, and then constant."""

    cdef double gamma

    def __init__(self, double alpha, double gamma):
        self.alpha, self.gamma, self.concavity = alpha, gamma, 1 / gamma

    cdef double cost(self, double t, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        t = min(t, self.gamma * a)
        return t * (a - self.concavity * t / 2)

    cdef double slope(self, double t, Term term) noexcept nogil:
        return max(self.l1_weight(term) - self.concavity * t, 0)

    cdef double curvature(self, double t, Term term) noexcept nogil:
        return -self.concavity if t < self.gamma * self.l1_weight(term) else 0

    cdef double threshold(self, double u, double v, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        if v <= self.concavity:  # not convex, so the minimum is at zero or beyond gamma a
            return u / v if u * u > v * self.gamma * a * a else 0
        return u / v if u >= v * self.gamma * a else max(u - a, 0) / (v - self.concavity)


cdef class ScadPenalty(Penalty):
    """Fan and Li's SCAD:  a t - max(t - a, 0)^2 / (2 (gamma - 1))  up to t = gamma a, and then constant."""

    cdef double gamma

    def __init__(self, double alpha, double gamma):
        self.alpha, self.gamma, self.concavity = alpha, gamma, 1 / (gamma - 1)

    cdef double cost(self, double t, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        t = min(t, self.gamma * a)
        return a * t - self.concavity * max(t - a, 0) ** 2 / 2

    cdef double slope(self, double t, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        return min(a, self.concavity * max(self.gamma * a - t, 0))

    cdef double curvature(self, double t, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        return -self.concavity if a <= t < self.gamma * a else 0

    cdef double threshold(self, double u, double v, Term term) noexcept nogil:
        cdef double a = self.l1_weight(term)
        cdef double inner = min(max(u - a, 0) / v, a), outer = max(u / v, self.gamma * a)
        if v <= self.concavity:  # not convex, so compare the minima below a and beyond gamma a
            if outer * (v * outer / 2 - u) + self.cost(outer, term) < inner * (v * inner / 2 - u + a):
                return outer
            return inner
        if u <= (1 + v) * a:
            return inner
        if u >= v * self.gamma * a:
            return outer
        return (u - self.concavity * self.gamma * a) / (v - self.concavity)
